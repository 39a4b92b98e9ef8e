"""Tables of a fit as colours.

The cell in row r and column c of a table is drawn around the point (`left` + c, r), with the first
row at the top. `limit` is the value that gets the strongest colour. J counts the items and K the
factors.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from pybjme._appearance import FAINT, INK, caption, number, text_colour_on
from pybjme._errors import DataWarning, InputError, warn
from pybjme._kernels.layout import Floats
from pybjme._model.factors import optimal_assignment
from pybjme._result.fit import FitTables, results_of
from pybjme._result.sorting import by_main_factor, sorting_loadings
from pybjme._wording import arg, count, listing
from pybjme.plots._style import DIVERGING, LITERAL, SEQUENTIAL, axes
from pybjme.plots._tables import crossed, described, wide

_SMALLEST_TYPE = 5.0  # points
_MOST_NAMED = 150  # items on a new figure


def loadings(
    fit: FitTables,
    ax: Axes | None = None,
    *,
    key: Any = None,
    sort: bool = True,
    standardized: bool = True,
    labels: bool | Mapping[Any, str] = False,
) -> Axes:
    """The loadings as a heatmap: blue if positive, red if negative and blank if exactly zero.

    Items are named, and values printed, where the axes have space for them.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib.axes.Axes, optional
    key : DataFrame or array of shape (J, scales), or Series of shape (J,), optional
        The design, drawn on the left: 1 where an item belongs to a scale (−1 if it is reversed)
        and 0 elsewhere, or each item's scale. The factors are put in the order of the scales that
        they match; one that had to be reflected is labelled like "−F2".
    sort : bool
        Group the items by their scale in `key`, or else by their largest loading.
    standardized : bool
        False shows the logistic slopes.
    labels : bool or mapping
        True shows the items' question text in place of their names; a mapping gives the text.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = loadings_values(fit, key=key, sort=sort, standardized=standardized, labels=labels)
    design, estimates = table[table.is_key], table[~table.is_key]
    values = wide(estimates, "loading", "item")
    items = [caption(label) for label in wide(estimates, "label", "item")[:, 0]]
    first = estimates[: values.shape[1]]
    signs = np.where(first.reflected, "−", "")
    names = [sign + caption(name, 24) for sign, name in zip(signs, first.factor, strict=True)]
    n_scales = len(design) // len(items)

    # The loadings stand to the right of any key, after a gap.
    left = n_scales * 1.08 + 0.2 if n_scales else 0.0
    ax = _item_axes(ax, items, left + len(names))
    limit = 1.0 if standardized else float(np.abs(values).max()) or 1.0
    image = _paint(ax, values, limit, left)
    ticks = [*range(n_scales), *(left + np.arange(len(names)))]
    if n_scales:
        _paint(ax, wide(design, "loading", "item"), 1.0, 0)
        names = [*(caption(scale, 24) for scale in design.factor[:n_scales]), *names]
        ax.xaxis.set_label_position("top")
        ax.set_xlabel("Design key (left) and estimated loadings (right)")
    _frame(ax, image, ticks, names, "Standardised loading" if standardized else "Slope")
    _print_values(ax, values, limit, left)
    _name_rows(ax, items, "item")
    return ax


def loadings_values(
    fit: FitTables,
    *,
    key: Any = None,
    sort: bool = True,
    standardized: bool = True,
    labels: bool | Mapping[Any, str] = False,
) -> pd.DataFrame:
    """A row for each `item` and `factor`: the `loading`, and the `label` that the item is given.

    A factor that is `reflected` has its signs turned. Any key's cells follow, marked by `is_key`,
    with the scale in place of the factor. The attr `standardized` is the argument.
    """
    table = fit.standardized_loadings if standardized else fit.loadings
    values = table.to_numpy()
    grouping = sorting_loadings(results_of(fit).record)
    order, reflected = np.arange(table.shape[1]), np.zeros(table.shape[1], bool)
    design = None if key is None else _read_key(key, table.index)
    if design is not None:
        grouping = design.to_numpy()
        order, reflected = _match_with_key(values, grouping)
    rows = by_main_factor(grouping) if sort else np.arange(len(values))
    items = table.index[rows]
    cells = crossed(item=items, factor=table.columns[order]).assign(
        loading=(values * np.where(reflected, -1, 1))[rows][:, order].ravel(),
        reflected=np.tile(reflected[order], len(items)),
        is_key=False,
    )
    if design is not None:
        scales = crossed(item=items, factor=design.columns)
        scales = scales.assign(loading=grouping[rows].ravel(), reflected=False, is_key=True)
        cells = pd.concat([cells, scales])
    text = _item_text(fit, labels)
    cells["label"] = [str(text.get(item, item)) for item in cells["item"]]
    return described(cells, standardized=bool(standardized))


def _item_text(fit: FitTables, labels: bool | Mapping[Any, str]) -> Mapping[Any, str]:
    """The text that `labels` asks for, by item, with a warning if no item has any."""
    if labels is False:
        return {}
    given = fit.labels if labels is True else labels
    text = {item: label for item, label in given.items() if label is not None}
    if not any(item in text for item in fit.loadings.index):
        warn(
            f"{arg.labels:name} found no text for any item, so the names are shown. Give it the "
            "items' text by their names.",
            DataWarning,
        )
    return text


def factor_correlations(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The factor correlations as a heatmap.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = factor_correlations_values(fit)
    values = wide(table, "correlation", "factor")
    names = [caption(name, 24) for name in table.factor_2[: len(values)]]
    side = min(2 + 0.4 * len(values), 10)
    ax = axes(ax, side + 1.2, side)
    _frame(ax, _paint(ax, values, 1.0, 0), range(len(names)), names, "Factor correlation")
    _print_values(ax, values, 1.0, 0)
    _name_rows(ax, names, "factor")
    return ax


def factor_correlations_values(fit: FitTables) -> pd.DataFrame:
    """A row for each `factor` and `factor_2`, with their `correlation`."""
    table = fit.factor_correlations
    pairs = crossed(factor=table.index, factor_2=table.columns)
    return pairs.assign(correlation=table.to_numpy().ravel())


def stability(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The share of the resamples in which each loading is not zero, as a heatmap.

    A dot marks the loadings that are not zero in the fit. The resamples are those of the latest
    call of `Fit.stability`, which is made with its defaults if there was none.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = stability_values(fit)
    shares = wide(table, "selected", "item")
    names = [caption(name, 24) for name in table.factor[: shares.shape[1]]]
    items = [caption(item) for item in wide(table, "item", "item")[:, 0]]
    ax = _item_axes(ax, items, len(names))
    image = _paint(ax, shares, 1.0, 0)
    image.set(cmap=SEQUENTIAL, clim=(0, 1))
    _frame(ax, image, range(len(names)), names, "Share of resamples with a non-zero loading")
    down, across = np.nonzero(wide(table, "in_fit", "item"))
    size = min(4, 0.6 * _points(ax)[1] / len(items))
    ax.plot(across, down, "o", color="white", markersize=size, mec=INK, mew=size / 8)
    ax.set_xlabel("A dot marks a non-zero loading of the fit")
    _name_rows(ax, items, "item")
    return ax


def stability_values(fit: FitTables) -> pd.DataFrame:
    """A row for each `item` and `factor`: the share `selected`, and whether it is `in_fit`."""
    computed = results_of(fit).post.known
    table = fit.standardized_loadings
    if "stability" not in computed:
        from pybjme._fitting.resampling import resample  # no other plot needs the estimation

        computed["stability"] = resample(results_of(fit), 200, 0, None, None)
    rows = by_main_factor(sorting_loadings(results_of(fit).record))
    return crossed(item=table.index[rows], factor=table.columns).assign(
        selected=computed["stability"].tables[0][rows].ravel(),
        in_fit=table.to_numpy()[rows].ravel() != 0,
    )


def _item_axes(ax: Axes | None, items: list[str], span: float) -> Axes:
    """The given axes, or a new figure's that fit a row for each of `items` and `span` columns."""
    n_rows = len(items)
    if n_rows <= _MOST_NAMED:
        names_width = 0.065 * max(map(len, items))
        height = 1.4 + min(0.24 * n_rows, 3.5 + 0.085 * n_rows)
    else:
        names_width, height = 0, 7
    width = 1.6 + names_width + min(1 + 0.45 * span, 10)
    return axes(ax, width, height)


def _read_key(key: Any, items: pd.Index) -> pd.DataFrame:
    """The user's design key as a table of 1, −1 and 0, with a row for each of the `items`.

    The key is a table of items by scales, or gives each item's scale. Its rows are matched with the
    items by name or, if they are only numbered, by position.
    """
    try:
        if isinstance(key, Mapping) or np.ndim(key) == 1:
            scales = pd.Series(key)
            key = pd.DataFrame({s: scales == s for s in scales.dropna().unique()})
        table = pd.DataFrame(key).astype(float).fillna(0)
    except (TypeError, ValueError):
        raise InputError(
            "key must be a table of 0, 1 and −1 with one row for each item, or a Series of the "
            "items' scales."
        ) from None
    if not table.index.is_unique or table.empty:
        raise InputError("key is empty, or names an item twice. Give one row for each item.")
    if items.isin(table.index).all():
        table = table.iloc[table.index.get_indexer(items)]
    elif not isinstance(table.index, pd.RangeIndex):
        absent = listing(items[~items.isin(table.index)])
        raise InputError(f"key has no row for {absent}. Add the rows, with zeros if need be.")
    elif len(table) != len(items):
        raise InputError(f"key has {len(table)} rows. Give one for each of the {len(items)} items.")
    return table.apply(np.sign)


def _match_with_key(values: Floats, key: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The factors in the order of the key's scales, and a mask of those that point against theirs.

    Each factor of the loadings `values` (J, K) is matched with one column of `key` (J, scales), and
    any spare factors come last.
    """
    n_factors = values.shape[1]
    padded = np.pad(key, [(0, 0), (0, max(n_factors - key.shape[1], 0))])
    # Sizes decide the match, since a key of ones may stand for items that were never reversed.
    scale = optimal_assignment(np.abs(values).T @ np.abs(padded))
    reflected = (values * padded[:, scale]).sum(axis=0) < 0
    return np.argsort(scale), reflected


def _paint(ax: Axes, values: Floats, limit: float, left: float) -> AxesImage:
    """Draw a table as colours from −`limit` to `limit`, with its first column at x = `left`.

    Zeros stay blank, and thin lines part the columns.
    """
    n_rows, n_columns = values.shape
    edges = left - 0.5 + np.arange(n_columns + 1)
    ax.vlines(edges, -0.5, n_rows - 0.5, color=FAINT, linewidth=0.5, clip_on=False)
    ax.hlines([-0.5, n_rows - 0.5], edges[0], edges[-1], color=FAINT, linewidth=0.5, clip_on=False)
    extent = (edges[0], edges[-1], n_rows - 0.5, -0.5)
    shown = np.ma.masked_equal(values, 0)
    layout: dict[str, Any] = {"aspect": "auto", "origin": "upper", "interpolation": "nearest"}
    return ax.imshow(shown, DIVERGING, vmin=-limit, vmax=limit, extent=extent, **layout)


def _frame(ax: Axes, image: AxesImage, ticks: Any, names: list[str], meaning: str) -> None:
    """Fit the axes to the columns at `ticks`, name those, and add a colour bar titled `meaning`.

    The names are slanted or stood upright if they are wider than a column.
    """
    span = ticks[-1] + 1
    ax.set(xlim=(-0.5, span - 0.5), ylim=image.get_extent()[2:])
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)
    bar = ax.figure.colorbar(image, ax=ax, shrink=min(3.2 * 72 / _points(ax)[1], 1), pad=0.03)
    bar.set_ticks(MaxNLocator(6, steps=[1, 2, 5, 10], symmetric=True))
    bar.set_label(meaning)
    bar.outline.set_visible(False)
    column_width = _points(ax)[0] / span
    style: dict[str, Any] = {"fontsize": min(9, column_width), **LITERAL}
    if 6 * max(map(len, names)) > column_width:
        angle = 40 if column_width > 18 else 90
        style |= {"rotation": angle, "rotation_mode": "anchor", "ha": "right", "va": "center"}
        ax.tick_params(axis="x", pad=6)
    ax.set_xticks(ticks, names, **style)


def _points(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes in points, of which an inch has 72."""
    return ax.bbox.width * 72 / ax.figure.dpi, ax.bbox.height * 72 / ax.figure.dpi


def _name_rows(ax: Axes, names: list[str], noun: str) -> None:
    """Name the rows if the names could be read, and otherwise count them, as in "300 items"."""
    size = min(9, 0.95 * _points(ax)[1] / len(names))
    if size < _SMALLEST_TYPE:
        ax.set(yticks=[], ylabel=count(len(names), noun))
    else:
        ax.set_yticks(range(len(names)), names, fontsize=size, **LITERAL)


def _print_values(ax: Axes, values: Floats, limit: float, left: float) -> None:
    """Write each non-zero value into its cell, unless the type would be too small to read."""
    width, height = _points(ax)
    size = min(8, 0.8 * height / len(values), width / (left + values.shape[1]) / 4.5)
    if size < _SMALLEST_TYPE:
        return
    style: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False, **LITERAL}
    for row, column in np.argwhere(values):
        value = values[row, column]
        ax.text(
            left + column,
            row,
            number(value),
            color=text_colour_on(value / limit),
            size=size,
            **style,
        )
