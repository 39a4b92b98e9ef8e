"""Plots of a fit with groups: their means, and the items that differ among them.

G counts the groups, of which the first is the reference, and K the factors. DIF is differential
item functioning: an effect that a group adds to an item's parameter.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pybjme._appearance import ACCENT, FAINT, INK, WARM, caption, number, text_colour_on
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._result.curves import centred
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import arg, plain
from pybjme.plots._style import (
    BESIDE,
    DIVERGING,
    LITERAL,
    MOST_COLOURS,
    axes,
    group_colour,
    item_axes,
    legend,
)
from pybjme.plots._tables import (
    about_item,
    crossed,
    described,
    distinct,
    find,
    item_grid,
    refuse_waves,
    wide,
)

_MOST_EFFECTS = 50  # rows of the DIF plot


def group_means(fit: FitTables, ax: Axes | None = None, *, factor: Hashable | None = None) -> Axes:
    """The groups' factor means with 95 % intervals. The line at zero is the reference group.

    Up to nine groups are told apart by colour. With more, each group has a row and each factor a
    column, and the rows are sorted by the first factor shown.

    Parameters
    ----------
    fit : Fit
        One with groups.
    ax : matplotlib.axes.Axes, optional
    factor : factor name, optional
        Show this factor alone.

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = group_means_values(fit, factor=factor)
    groups = pd.Index(distinct(values.group), tupleize_cols=False)
    means = pd.DataFrame(wide(values, "mean", "group"), groups, distinct(values.factor))
    ax = axes(ax, *means_size(*means.shape))
    draw = _means_by_colour if len(groups) - 1 <= MOST_COLOURS else _means_by_row
    draw(ax, means, wide(values, "margin", "group"))
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    unit = f"standard deviations from group {caption(groups[0], 24)}"
    if values.attrs["own_units"]:
        unit = "the model's units"
    ax.set_xlabel(f"Mean, in {unit}", **LITERAL)
    return ax


def group_means_values(fit: FitTables, *, factor: Hashable | None = None) -> pd.DataFrame:
    """A row for each `group` and `factor`: the `mean`, and the `margin` of its 95 % interval.

    The attr `own_units` says that the model, and not the reference group, sets the scale.
    """
    refuse_waves(fit, "group_means", 'The plot "wave_means" has any groups at each wave.')
    labels = _labels(fit)
    means, errors = fit.group_means, fit.group_means_se
    assert means is not None
    assert errors is not None
    if factor is not None:
        k = find(factor, tuple(means.columns), "factor")
        means, errors = means.iloc[:, [k]], errors.iloc[:, [k]]
    record = results_of(fit).record
    table = crossed(group=labels, factor=means.columns).assign(
        mean=means.to_numpy().ravel(), margin=record.margin_95 * errors.to_numpy().ravel()
    )
    return described(table, own_units=record.has_stated_scale)


def means_size(n_groups: int, n_factors: int) -> tuple[float, float]:
    """The width and the height in inches that the plot of the groups' means needs."""
    if n_groups - 1 <= MOST_COLOURS:
        return 7, 1.4 + n_factors * (0.2 + 0.1 * n_groups)
    return max(7, 1.5 + 0.7 * n_factors), 1.2 + 0.14 * n_groups


def _means_by_colour(ax: Axes, means: pd.DataFrame, margins: Floats) -> None:
    """Draw the `means` ± `margins` (G, K). Each factor has a row and each group a colour."""
    n_groups, n_factors = means.shape
    handles = []
    # The line at zero stands for the reference group, unless the model frees its means.
    first = 0 if means.iloc[0].any() else 1
    for g in range(first, n_groups):
        offset = 0.8 * ((g + 1 - first) / (n_groups + 1 - first) - 0.5)  # within a factor's row
        rows = np.arange(n_factors) + offset
        colour = group_colour(g - 1) if g else INK
        style: dict[str, Any] = {"fmt": "o", "color": colour, "markersize": 4}
        handles.append(ax.errorbar(means.iloc[g], rows, xerr=margins[g], **style)[0])
    for row in range(1, n_factors):
        ax.axhline(row - 0.5, color=FAINT, linewidth=0.5)
    if first:
        ax.axvline(0, color=INK, linewidth=0.8)
    ax.set_yticks(range(n_factors), [caption(name, 24) for name in means.columns], **LITERAL)
    ax.set_ylim(n_factors - 0.5, -0.5)
    legend(ax, handles, means.index[first:], title="Group", **BESIDE)


def _means_by_row(ax: Axes, means: pd.DataFrame, margins: Floats) -> None:
    """Draw the `means` ± `margins` (G, K). Each group has a row and each factor a panel.

    The groups are sorted by their mean on the first factor, highest first. The panels stand side by
    side in one pair of axes, each reaching from −`limit` to `limit` about the reference's mean.
    """
    origins = means.iloc[0].fillna(0).to_numpy()
    values = means.to_numpy() - origins
    rows = np.arange(len(means))
    order = np.argsort(-values[:, 0], kind="stable")
    # The interval of a tiny group is cut off, so that it does not squeeze all the others.
    limit = 1.1 * max(np.nanmax(np.abs(values), initial=0) + np.median(np.nan_to_num(margins)), 0.1)
    tick = float(f"{0.55 * limit:.1g}")
    centres = 2.1 * limit * np.arange(values.shape[1])
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f4f6", linewidth=0)
    for centre, factor_means, margin in zip(
        centres, values[order].T, margins[order].T, strict=True
    ):
        ends = centre + np.clip([factor_means - margin, factor_means + margin], -limit, limit)
        ax.hlines(rows, ends[0], ends[1], color=ACCENT, linewidth=1)
        ax.plot(centre + factor_means, rows, "o", color=ACCENT, markersize=3)
        ax.axvline(centre, color=INK, linewidth=0.8)
    for edge in centres[1:] - 1.05 * limit:
        ax.axvline(edge, color="white", linewidth=5)
    offsets = np.array([-tick, 0, tick])
    names = [f"{value:.4g}".replace("-", "−") for value in (origins[:, None] + offsets).ravel()]
    ax.set_xticks((centres[:, None] + offsets).ravel(), names, fontsize=8)
    ax.set_yticks(rows, [caption(name, 24) for name in means.index[order]], fontsize=8, **LITERAL)
    ax.set(xlim=(-limit, centres[-1] + limit), ylim=(len(rows) - 0.5, -0.5))
    top = ax.secondary_xaxis("top")
    top.set_xticks(centres, [caption(name, 14) for name in means.columns], **LITERAL)


def dif(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The effect sizes of the items that differ from the reference group, largest first.

    Two groups give bars. More give a table of colours, in which a blank means no DIF. The 50 rows
    with the largest effects are shown. In a fit with waves, those take the place of the groups, and
    each shifted item is set against the first wave that has it.

    Parameters
    ----------
    fit : Fit
        One with groups or waves, in which some item has DIF or has shifted.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = dif_values(fit)
    kind = "wave" if "wave" in values else "group"
    labels = [values.attrs["reference"], *distinct(values[kind])]
    sizes = values.effect_size.to_numpy().reshape(-1, len(labels) - 1)
    rows = values[:: len(labels) - 1]
    names = [caption(item, 24) for item in rows["item"]]
    for row, parameter in enumerate(rows.get("parameter", ())):
        if parameter != "intercept":
            names[row] += f", {caption(parameter, 21)}"
    ax = axes(ax, *dif_size(fit))
    meaning = "Effect size, in score points"
    if len(labels) == 2:
        ax.barh(range(len(names)), sizes[:, 0], 0.7, color=np.where(sizes[:, 0] > 0, ACCENT, WARM))
        ax.axvline(0, color=INK, linewidth=0.8)
        ax.spines[["top", "right", "left"]].set_visible(False)
        focal, reference = caption(labels[1], 20), caption(labels[0], 20)
        ax.set_xlabel(f"{meaning}: {kind} {focal} against {reference}", **LITERAL)
    else:
        limit = np.nanmax(np.abs(sizes)) or 1.0
        image = ax.imshow(sizes, DIVERGING, vmin=-limit, vmax=limit, aspect="auto")
        image.set_interpolation("none")
        ax.figure.colorbar(image, ax=ax, label=meaning, fraction=0.03, pad=0.02)
        has_wide_cells = len(labels) <= 13
        text = [caption(label, 14) for label in labels[1:]]
        angle = 0 if len(labels) <= 7 else 90
        font_size = 8 if has_wide_cells else 7
        ax.set_xticks(range(len(text)), text, rotation=angle, fontsize=font_size, **LITERAL)
        against = f"Groups, against group {caption(labels[0], 24)}"
        ax.set_xlabel(against if kind == "group" else "Waves, against the item's first", **LITERAL)
        if has_wide_cells:
            for row, g in np.argwhere(~np.isnan(sizes)):
                size = sizes[row, g]
                colour = text_colour_on(size / limit)
                ax.text(g, row, number(size), ha="center", va="center", color=colour, size=8)
    ax.set_yticks(range(len(names)), names, fontsize=8, **LITERAL)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    return ax


def dif_size(fit: FitTables) -> tuple[float, float]:
    """The width and the height in inches that the plot of the DIF effects needs."""
    n_others = len(fit.waves or _labels(fit)) - 1
    n_rows = len(dif_values(fit)) // n_others
    return max(7, 2.5 + 0.11 * n_others), max(2.2 if n_others == 1 else 2.8, 1.1 + 0.2 * n_rows)


def dif_values(fit: FitTables) -> pd.DataFrame:
    """The `effect_size` of each `item`'s `parameter` with DIF in each `group` but the reference.

    It is NaN where the group does not differ from the attr `reference`. The parameters are sorted
    by their largest absolute size, and at most 50 are kept. A fit over waves has the column `wave`
    for `group`, and no `parameter`, as a size is that of all the item's changes at the wave.
    """
    if fit.waves is not None:
        return _shift_values(fit, fit.waves)
    labels = _labels(fit)
    table = fit.dif
    if table is None or table.empty:
        raise InputError(
            f"No item has DIF in this fit, so there is nothing to plot. Fit with {arg.dif(True)}; "
            "if you did, none was found."
        )
    rows: dict[tuple[Hashable, str], Floats] = {}
    columns = table[["item", "group", "parameter", "factor", "term", "effect_size"]]
    for item, group, parameter, factor, term, size in columns.itertuples(index=False):
        kinds = {"slope": f"slope on {factor}", "threshold": f"threshold {term}"}
        kind = kinds.get(parameter, parameter)
        row = rows.setdefault((item, kind), np.full(len(labels) - 1, np.nan))
        row[labels.index(group) - 1] = size
    shown = sorted(rows, key=lambda key: -np.nanmax(np.abs(rows[key])))[:_MOST_EFFECTS]
    values = crossed(item=(item for item, _ in shown), group=labels[1:])
    values.insert(1, "parameter", [kind for _, kind in shown for _ in labels[1:]])
    values["effect_size"] = np.ravel([rows[key] for key in shown])
    return described(values, reference=str(labels[0]))


def _shift_values(fit: FitTables, waves: list[Any]) -> pd.DataFrame:
    """The table of `dif_values` for a fit over these `waves`."""
    table = fit.dif
    if table is None or table.empty:
        raise InputError(
            "No item has shifted in this fit, so there is nothing to plot. Fit with "
            f"{arg.dif(True)}; if you did, none was found."
        )
    rows: dict[Hashable, Floats] = {}
    for item, wave, size in table[["item", "wave", "effect_size"]].itertuples(index=False):
        rows.setdefault(item, np.full(len(waves) - 1, np.nan))[waves.index(wave) - 1] = size
    shown = sorted(rows, key=lambda item: -np.nanmax(np.abs(rows[item])))[:_MOST_EFFECTS]
    values = crossed(item=shown, wave=map(plain, waves[1:]))
    values["effect_size"] = np.ravel([rows[item] for item in shown])
    return described(values, reference=plain(waves[0]))


def group_curves(
    fit: FitTables, item: Hashable, ax: Axes | None = None, *, factor: Hashable | None = None
) -> Axes:
    """An item's expected answer in each group along one factor, with the others at their means.

    Groups without DIF in the item share the reference group's curve. Of the others, the eight that
    lie furthest from it are named, and the rest are grey.

    Parameters
    ----------
    fit : Fit
        One with groups.
    item : item name
    ax : matplotlib.axes.Axes, optional
    factor : factor name, optional
        By default the one on which the item loads most.

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = group_curves_values(fit, item, factor=factor)
    reference, *differing = distinct(values.group)
    theta, curves = wide(values, "theta", "group")[0], wide(values, "expected", "group")
    codes, n_equal = values.attrs["answers"], values.attrs["n_equal"]
    ax = item_axes(ax, values, "Expected answer", 52)
    lines = ax.plot(theta, curves[0], color=INK, linewidth=2, zorder=4)
    names = [caption(reference, 18) + (f" and {n_equal} more" if n_equal else "")]
    for place, group in enumerate(differing[:MOST_COLOURS]):
        lines += ax.plot(theta, curves[place + 1], color=group_colour(place), zorder=3)
        names.append(caption(group, 24))
    if unnamed_curves := list(curves[MOST_COLOURS + 1 :]):
        lines.append(ax.plot(theta, np.transpose(unnamed_curves), color=FAINT, linewidth=0.8)[0])
        names.append(f"{len(unnamed_curves)} more with DIF")
    ticks = np.array(MaxNLocator(integer=True).tick_values(0, len(codes) - 1), int)
    ticks = ticks[(ticks >= 0) & (ticks < len(codes))]
    ax.set_yticks(ticks, [caption(codes[c], 16) for c in ticks], **LITERAL)
    ax.set_ylim(0, len(codes) - 1)
    legend(ax, lines, names, title="Group", **BESIDE)
    return ax


def group_curves_values(
    fit: FitTables, item: Hashable, *, factor: Hashable | None = None
) -> pd.DataFrame:
    """The `expected` answer, counted from 0, for each `group` and `theta`.

    The reference comes first, and then the groups with DIF in the item, the furthest from it first.
    The attrs are the item's `title` and `answers`, the `factor`, and `n_equal`, which counts the
    groups that share the reference's curve.
    """
    refuse_waves(fit, "group_curves", 'Groups share its items, and "dif" shows the shifted ones.')
    labels = _labels(fit)
    record = results_of(fit).record
    j, k, theta = item_grid(fit, item, factor)
    parameters, means = centred(record.parameters)
    scores = np.arange(len(record.codebook.categories[j]))
    differing = np.flatnonzero(np.asarray(parameters.dif)[:, j].any(axis=1)).tolist()
    curves = {
        g: parameters.of_group(g).category_curves(j, k, theta) @ scores for g in [0, *differing]
    }
    shown = [0, *sorted(differing, key=lambda g: -np.abs(curves[g] - curves[0]).max())]
    groups = [labels[g] for g in shown]
    table = crossed(group=groups, theta=means[k] + theta).astype({"theta": float})
    table["expected"] = np.ravel([curves[g] for g in shown])
    about = about_item(fit, j) | {"factor": str(record.factors[k])}
    return described(table, **about, n_equal=len(labels) - len(shown))


def _labels(fit: FitTables) -> tuple[Hashable, ...]:
    """The groups' labels with the reference first, or an InputError if the fit has no groups."""
    grouping = results_of(fit).record.grouping
    if grouping is None:
        raise InputError(f"This fit has no groups. Fit with {arg.groups}.")
    return grouping.groups.labels
