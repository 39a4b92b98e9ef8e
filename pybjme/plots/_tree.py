"""How the factors split as their number grows.

A level is the solution with one number of factors K. Each is a row of boxes, one for each factor,
and y grows downward. An item's main factor is the one on which it loads most.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Polygon, Rectangle

from pybjme._appearance import ACCENT, FAINT, INK, WARM, caption
from pybjme._control import DEFAULT
from pybjme._errors import InputError
from pybjme._naming import factor_names
from pybjme._result.fit import FitTables, levels_of
from pybjme._result.levels import LevelTables
from pybjme._wording import arg, listing
from pybjme.plots._style import LITERAL, axes
from pybjme.plots._tables import described, distinct

_MOST_LEVELS = 10
_ITEMS_IN_A_BOX = 3
# In inches, which are the units of both axes.
_MARGIN = 0.85  # on the left, for a level's K and its score
_ROW = 0.98  # from one level to the next
_BOX = 0.62  # the height of a factor's box
_NARROWEST, _WIDEST = 1.1, 2.6  # the width for a box and the gap beside it
_LETTER = 0.053  # the width of a character


class _Row(NamedTuple):
    """One level as it was drawn."""

    centres: np.ndarray  # the x of the middle of each factor's box
    names: list[Hashable]  # of the factors
    main_factors: pd.Series  # the name of each item's main factor


def factor_tree(
    source: FitTables | LevelTables,
    ax: Axes | None = None,
    *,
    n_factors: Iterable[int] | None = None,
) -> Axes:
    """The solutions from one factor downward, with each factor's strongest items in its box.

    A band is as wide as the number of items that pass from one factor to the next, and a minus
    marks a reversed item. A factor with under three items is grey. The bar beside a level is its
    score, and the chosen level is shaded.

    Parameters
    ----------
    source : Exploration or Fit
        A fit must have chosen its number of factors, by the default criterion.
    ax : matplotlib.axes.Axes, optional
    n_factors : iterable of int, optional
        The levels to show. By default they are the ten nearest to the chosen one.

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = factor_tree_values(source, n_factors=n_factors)
    shown = values.n_factors.unique().tolist()
    width, height = _size(shown)
    ax = axes(ax, width, height)
    scores = values.drop_duplicates("n_factors").set_index("n_factors").score
    mains = values.pivot(index="item", columns="n_factors", values="factor")
    boxes, bands = [], []
    above: _Row | None = None
    for row, k in enumerate(shown):
        y = row * _ROW
        slot_width = min((width - _MARGIN) / k, _WIDEST)
        lefts = (width + _MARGIN - slot_width * k) / 2 + slot_width * np.arange(k) + 0.03
        level = values[values.n_factors == k]
        is_chosen = level.chosen.iloc[0]
        ax.text(0, y + 0.2, f"K = {k}", weight="bold" if is_chosen else None, va="center", size=9)
        if np.isfinite(scores[k]):
            length = 0.45 * max(scores[k], 0) / max(scores.max(), 1e-9)
            boxes.append(Rectangle((0, y + 0.36), length, 0.12, color=WARM, linewidth=0))
            ax.text(length + 0.03, y + 0.43, f"{scores[k]:.2f}", va="center", size=7)
        # The table lists the factors so that each stands under its parent. Empty ones come last.
        names = distinct([*level.factor, *factor_names(k)])
        for left, name in zip(lefts, names, strict=True):
            own = level[level.factor == name]
            n, strongest = len(own), own[:_ITEMS_IN_A_BOX]
            texts = np.where(strongest.loading < 0, "−", "").astype(object) + strongest.label
            has_enough_items = n >= DEFAULT.fewest_main_items
            edge = ACCENT if has_enough_items else FAINT
            fill = "white" if has_enough_items else "#f1f2f4"
            if is_chosen:
                fill = "#dcebf7"
            boxes.append(Rectangle((left, y), slot_width - 0.06, _BOX, fc=fill, ec=edge, lw=0.8))
            lines = [f"{name}: {n} item" if n == 1 else f"{name}: {n} items"]
            lines += [caption(text, int((slot_width - 0.12) / _LETTER)) for text in texts]
            ax.text(left + 0.04, y + 0.05, "\n".join(lines), va="top", size=6.5, c=INK, **LITERAL)
        here = _Row(lefts + (slot_width - 0.06) / 2, names, mains[k])
        if above is not None:
            widths = _n_passing(above, here) * (1.6 / len(mains))
            bands += _bands(widths, above.centres, here.centres, y - _ROW + _BOX, y)
        above = here
    ax.add_collection(PatchCollection(bands, facecolor=ACCENT, alpha=0.4, linewidth=0))
    ax.add_collection(PatchCollection(boxes, match_original=True))
    ax.set(xlim=(-0.05, width), ylim=(height - 0.05, -0.05))
    ax.set_axis_off()
    return ax


def factor_tree_values(
    source: FitTables | LevelTables, *, n_factors: Iterable[int] | None = None
) -> pd.DataFrame:
    """The rows of `factor_levels` for the levels that are shown.

    Each also has the item's `label`, and its level's `score` and whether that was `chosen`.
    """
    levels = source if isinstance(source, LevelTables) else levels_of(source)
    if levels is None:
        raise InputError(
            f"This fit has no levels to plot. Fit with {arg.n_factors('auto')}, or use explore."
        )
    table = levels.factor_levels
    table = table[table.n_factors.isin(_shown(levels, n_factors))]
    text = levels._codebook.labels  # noqa: SLF001
    return described(
        table.assign(
            label=[str(text.get(item, item)) for item in table["item"]],
            score=table.n_factors.map(levels.evidence.set_index("n_factors").score),
            chosen=table.n_factors == levels.n_factors,
        )
    )


def tree_size(levels: LevelTables) -> tuple[float, float]:
    """The width and the height in inches that the tree of these levels needs."""
    return _size(_shown(levels, None))


def _size(shown: list[int]) -> tuple[float, float]:
    """The width and the height in inches of a tree with these sorted numbers of factors."""
    return max(_MARGIN + _NARROWEST * shown[-1], 9), _ROW * (len(shown) - 1) + _BOX + 0.1


def _shown(levels: LevelTables, n_factors: Iterable[int] | None) -> list[int]:
    """The sorted numbers of factors to draw: those asked for, or the ten nearest to the chosen."""
    available = levels.evidence.dropna(subset="weakest").n_factors.tolist()
    if n_factors is None:
        return sorted(sorted(available, key=lambda k: abs(k - levels.n_factors))[:_MOST_LEVELS])
    wanted = sorted(set(n_factors)) if isinstance(n_factors, Iterable) else []
    if not wanted or not set(wanted) <= set(available):
        raise InputError(f"{arg.n_factors:name} must list some of the levels {listing(available)}.")
    return wanted


def _n_passing(upper: _Row, lower: _Row) -> np.ndarray:
    """How many items have each pair of an upper and a lower factor as their main factors."""
    counts = np.zeros((len(upper.names), len(lower.names)), int)
    for m, parent in enumerate(upper.names):
        for k, child in enumerate(lower.names):
            counts[m, k] = ((upper.main_factors == parent) & (lower.main_factors == child)).sum()
    return counts


def _bands(
    widths: np.ndarray, upper: np.ndarray, lower: np.ndarray, top: float, bottom: float
) -> list[Polygon]:
    """An S-shaped band from upper box m to lower box k for each non-zero `widths[m, k]`.

    `upper` and `lower` are the x of the boxes' centres, and the bands run from y = `top` to
    `bottom`. Those that meet one box lie side by side, centred on it.
    """
    # The right edge of each band, at its top and at its bottom.
    starts = upper[:, None] + widths.cumsum(axis=1) - widths.sum(axis=1, keepdims=True) / 2
    ends = lower + widths.cumsum(axis=0) - widths.sum(axis=0) / 2
    progress = np.linspace(0, 1, 12)
    heights = top + (bottom - top) * progress
    smoothstep = progress**2 * (3 - 2 * progress)
    bands = []
    for pair in zip(*np.nonzero(widths), strict=True):
        right = starts[pair] + (ends[pair] - starts[pair]) * smoothstep
        edges = np.r_[right, right[::-1] - widths[pair]], np.r_[heights, heights[::-1]]
        bands.append(Polygon(np.column_stack(edges)))
    return bands
