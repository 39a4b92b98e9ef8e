"""The hierarchy of factors, facets and items."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray

from pybjme._appearance import ACCENT, FAINT, WARM, caption
from pybjme._errors import InputError
from pybjme._model.factors import facet_traits
from pybjme._result.fit import FitTables, results_of
from pybjme._result.record import Record
from pybjme._result.sorting import main_factors, sorting_loadings
from pybjme._wording import Term, arg
from pybjme.plots._style import LITERAL, axes, legend
from pybjme.plots._tables import described, distinct, refuse_waves

_FACETS_TABLE = Term("fit.facets", r="fit$facets")
# Where the levels of the tree stand, left of the bars.
_GENERAL, _TRAITS, _FACETS = -1.25, -0.8, -0.3
_BOX = {"boxstyle": "round", "facecolor": "white", "linewidth": 1}


def facets(fit: FitTables, ax: Axes | None = None) -> Axes:
    """Each factor with its facets and their items, and what those items owe to either.

    Parameters
    ----------
    fit : Fit
        One with facets.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = facets_values(fit)
    ax = axes(ax, *facets_size(fit))
    rows = np.arange(len(values))
    bars = [ax.barh(rows, values.factor_share, 0.7, color=ACCENT)]
    bars.append(ax.barh(rows, values.facet_share, 0.7, left=values.factor_share, color=WARM))
    _draw_tree(ax, values)
    ax.yaxis.tick_right()
    ax.set_yticks(rows, [caption(text, 48) for text in values["items"]], size=8, **LITERAL)
    ax.tick_params(axis="y", length=0)
    leftmost = _GENERAL if values.attrs["general"] else _TRAITS
    ax.set(xlim=(leftmost - 0.25, 1), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xticks([0, 0.25, 0.5, 0.75, 1])
    ax.set_xlabel("Share of the items' variance", loc="right")
    ax.spines[["top", "left", "right"]].set_visible(False)
    ax.spines["bottom"].set_bounds(0, 1)
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 2}
    legend(ax, [series[0] for series in bars], ["Factors", "Facet"], **place)
    return ax


def facets_values(fit: FitTables) -> pd.DataFrame:
    """A row for each `facet` of each `factor`, with its `items` as text.

    A factor's items that are in no facet are one more row, whose facet is None. `factor_share` and
    `facet_share` are the mean shares of the items' variance that the factors and the facet explain.
    The attr `general` is the name of any general factor, and otherwise empty.
    """
    refuse_waves(fit, "facets", f"The items' stable parts are in {_FACETS_TABLE}.")
    record = results_of(fit).record
    if not record.facets:
        cure = f"Fit with {arg.facets(True)}; if you did, none was found."
        if record.table.banked.any():
            cure = f"Name those of the new items in {arg.facets}."
        raise InputError(f"This fit has no facets. {cure}")
    traits, names, members = zip(*_rows(record), strict=True)
    factors = [*record.factors, None]  # the last is that of the items without any loading
    squares = (record.parameters.standardized[:, record.parameters.n_dense :] ** 2).sum(axis=1)
    items = record.codebook.items
    table = pd.DataFrame({"factor": [factors[k] for k in traits], "facet": names}, dtype=object)
    table = table.assign(
        items=[", ".join(str(items[j]) for j in np.flatnonzero(mask)) for mask in members],
        factor_share=[record.on_unit_scale.communalities[mask].mean() for mask in members],
        facet_share=[squares[mask].mean() for mask in members],
    )
    return described(table, general=str(factors[0]) if record.table.has_general else "")


def _draw_tree(ax: Axes, values: pd.DataFrame) -> None:
    """Draw the boxes of any general factor, the traits and the facets, and the lines between."""

    def draw_box(x: float, y: float, name: object, colour: str) -> None:
        box = _BOX | {"edgecolor": colour}
        ax.text(x, y, caption(name, 14), ha="center", va="center", bbox=box, size=8, **LITERAL)

    rows = np.arange(len(values))
    general = values.attrs["general"]
    for factor in distinct(values.factor.dropna()):
        trait_rows = rows[[name == factor for name in values.factor]]
        is_general = str(factor) == general
        x, y = (_GENERAL, rows.mean()) if is_general else (_TRAITS, trait_rows.mean())
        for row in trait_rows:
            ax.plot([x, _FACETS - 0.15, -0.02], [y, row, row], color=FAINT, linewidth=1)
        if not is_general:
            draw_box(x, y, factor, ACCENT)
        if general:
            ax.plot([_GENERAL, x], [rows.mean(), y], color=FAINT, linewidth=1)
    if general:
        draw_box(_GENERAL, rows.mean(), general, ACCENT)
    for row, name in enumerate(values.facet):
        if name is not None:
            draw_box(_FACETS, row, name, WARM)


def facets_size(fit: FitTables) -> tuple[float, float]:
    """The width and the height in inches that the plot of the facets needs."""
    return 9, 1.1 + 0.27 * len(_rows(results_of(fit).record))


def _rows(record: Record) -> list[tuple[int, object, NDArray[np.bool_]]]:
    """The plot's rows, sorted by trait: the trait's position, the facet's name, a mask of items.

    Each facet is a row. A trait's items that are in no facet are one more row, whose name is None.
    """
    members = record.table.facets
    mains = main_factors(sorting_loadings(record))
    rows = list(
        zip(facet_traits(record.parameters).tolist(), record.facets, members.T, strict=True)
    )
    in_no_facet = ~members.any(axis=1)
    rows += [(k, None, in_no_facet & (mains == k)) for k in np.unique(mains[in_no_facet]).tolist()]
    return sorted(rows, key=lambda row: row[0])
