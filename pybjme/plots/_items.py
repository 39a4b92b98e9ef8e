"""A test's items against its respondents: their options, and their places on the scale."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pybjme._appearance import ACCENT, FAINT, INK, caption, category_colours, option_colours
from pybjme._errors import InputError
from pybjme._result.curves import item_locations, option_curves, score_histogram
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import arg, show
from pybjme.plots._style import BESIDE, LITERAL, axes, legend, open_axes
from pybjme.plots._tables import about_item, crossed, described, distinct, find, wide

_MOST_NAMED = 60  # of the items in a map


def distractors(fit: FitTables, item: Hashable, ax: Axes | None = None) -> Axes:
    """The share of each option of a multiple-choice item, from low scorers to high ones.

    The respondents are cut into bands of equal size by their scores on the item's main factor. The
    key has a thick line, and omissions that count as wrong a dashed one.

    Parameters
    ----------
    fit : Fit
        One with a `key`.
    item : item name
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = distractors_values(fit, item)
    ax = open_axes(ax, "Share of the answers", width=6.5)
    options, is_key = distinct(values.option), wide(values, "is_key", "option")[:, 0]
    lines = ax.plot(values.theta.unique(), wide(values, "share", "option").T, "o-", markersize=3)
    for line, option, colour, is_right in zip(
        lines, options, option_colours(is_key.tolist()), is_key, strict=True
    ):
        line.set(color=colour, linewidth=2.6 if is_right else 1.2, clip_on=False)
        if option == "omitted":
            line.set(color=FAINT, linestyle="--")
    ax.set_ylim(0, 1)
    ax.set_xlabel(caption(values.attrs["factor"]), **LITERAL)
    ax.set_title(caption(values.attrs["title"], 64), fontsize="medium", **LITERAL)
    names = [f"{o} (key)" if is_right else o for o, is_right in zip(options, is_key, strict=True)]
    legend(ax, lines, names, title="Option", **BESIDE)
    return ax


def distractors_values(fit: FitTables, item: Hashable) -> pd.DataFrame:
    """The `share` for each `option`, as text, and each band's mean score `theta`, with `is_key`.

    The attrs are the item's `title`, and the `factor`.
    """
    record = results_of(fit).record
    j = find(item, record.codebook.items, "item")
    if record.codebook.items[j] not in record.codebook.keys:
        raise InputError(
            f"Item {show(record.codebook.items[j])} has no key, so its options are not known. Fit "
            f"the chosen options with {arg.key}."
        )
    curves = option_curves(fit, j)
    if not curves.options:
        raise InputError(f"Item {show(record.codebook.items[j])} has too many options to show.")
    table = crossed(option=map(str, curves.options), theta=curves.theta).astype({"theta": float})
    table["share"] = curves.shares.ravel()
    table["is_key"] = np.repeat(curves.is_key, len(curves.theta))
    factor = str(record.factors[curves.factor])
    return described(table, title=about_item(fit, j)["title"], factor=factor)


def item_map(fit: FitTables, factor: Hashable | None = None, ax: Axes | None = None) -> Axes:
    """A factor's items at their difficulties, under the distribution of the respondents' scores.

    This is a Wright map. An item has a point for each of its thresholds, from the first (purple) to
    the last (green). A triangle stands for one that lies beyond the axis.

    Parameters
    ----------
    fit : Fit
    factor : factor name, optional
        By default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = item_map_values(fit, factor)
    scores, points = values[values.part == "scores"], values[values.part == "items"]
    names = points.item[~points.row.duplicated()].tolist()
    ax = axes(ax, 6.5, 2.4 + 0.14 * min(len(names), _MOST_NAMED))
    low, high = scores.theta.iloc[[0, -1]]
    # The items take the rows from 1 down, and the histogram stands on the line above them.
    height = max(3, 0.3 * len(names))
    ax.stairs(-height * scores.height.iloc[:-1], scores.theta, fill=True, color=FAINT)
    ax.axhline(0, color=INK, linewidth=0.8)
    theta = points.theta.clip(low, high)
    spans = theta.groupby(points.row).agg(["min", "max"])
    ax.hlines(spans.index, spans["min"], spans["max"], color=FAINT, linewidth=0.8, zorder=1)
    n_thresholds = int(points.threshold.max()) if len(points) else 1
    palette = np.array(category_colours(n_thresholds) if n_thresholds > 1 else [ACCENT])
    is_named = len(names) <= _MOST_NAMED
    sides = np.sign(points.theta - theta)
    for side, marker in ((0, "o"), (-1, "<"), (1, ">")):
        shown = points[sides == side]
        colours = palette[shown.threshold.to_numpy(int) - 1]
        size = 18 if is_named else 4
        ax.scatter(theta[shown.index], shown.row, size, colours, marker=marker, clip_on=False)
    if is_named:
        labels = [caption(name, 36) for name in names]
        ax.set_yticks(range(1, len(names) + 1), labels, fontsize="small", **LITERAL)
        ax.grid(axis="y", color=FAINT, alpha=0.3, linewidth=0.5)
        ax.set_axisbelow(True)
    else:
        ax.set_yticks([len(names) / 2], [f"{len(names):,} items"])
    ax.text(low, -height / 2, " Respondents", va="center", fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.set(xlim=(low, high), ylim=(1.01 * len(names) + 0.8, -1.05 * height))
    ax.set_xlabel(caption(values.attrs["factor"]), **LITERAL)
    ax.spines[["top", "right", "left"]].set_visible(False)
    return ax


def item_map_values(fit: FitTables, factor: Hashable | None = None) -> pd.DataFrame:
    """The histogram of the scores and then the items' difficulties, as the column `part` says.

    A row of "scores" has a `height`, at most 1, that holds from its `theta` up to the next row's. A
    row of "items" has the `theta` of one `threshold` of an `item`, and the item's `row` in the map.
    Both count from 1. The attr is the `factor`.
    """
    record = results_of(fit).record
    k = 0 if factor is None else find(factor, record.factors, "factor")
    edges, heights = score_histogram(record, k)
    items, difficulties = item_locations(record, k)
    rows, thresholds = np.nonzero(~np.isnan(difficulties))
    blanks = np.full(len(edges), np.nan)
    table = {
        "part": ["scores"] * len(edges) + ["items"] * len(rows),
        "theta": np.r_[edges, difficulties[rows, thresholds]],
        "height": np.r_[heights, 0, np.full(len(rows), np.nan)],
        "item": [""] * len(edges) + [str(record.codebook.items[j]) for j in items[rows]],
        "row": np.r_[blanks, rows + 1],
        "threshold": np.r_[blanks, thresholds + 1],
    }
    return described(pd.DataFrame(table), factor=str(record.factors[k]))
