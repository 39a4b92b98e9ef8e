"""A model's regressions as a path diagram.

`arrows` is a table of coefficients, each drawn from its `term` to its `factor`, and `centres` maps
each variable's name to its point (x, y). An arrow is a quadratic Bézier curve. Its `arc` is how far
the control point lies to the side of the straight line, as a share of that line's length.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, FancyArrowPatch, Patch, Rectangle

from pybjme._appearance import ACCENT, FAINT, INK, caption
from pybjme._errors import InputError
from pybjme._model.factor_model import generations
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import arg
from pybjme.plots._style import LITERAL, axes
from pybjme.plots._tables import described, refuse_waves

_MOST_ARROWS = 30
# In inches, which are the diagram's units.
_BOX_WIDTH, _BOX_HEIGHT, _COLUMN, _ROW = 1.25, 0.5, 2.6, 1.15
_BOX = _BOX_WIDTH, _BOX_HEIGHT
_PLACES_ON_ARROW = (0.5, 0.38, 0.62, 0.28, 0.72, 0.2, 0.8)
_ARCS = (0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45)


def paths(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The regressions as a path diagram, with at most the 30 clearest coefficients.

    Factors are ovals and observed variables boxes. An arrow has the estimate of `Fit.regression`,
    in the reference group, and is dashed if its 95 % interval includes zero.

    Parameters
    ----------
    fit : Fit
        One with covariates, or with regressions in its `model`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = paths_values(fit)
    arrows = values.to_dict("records")
    ax = axes(ax, *_size(values))
    variables = {
        row[end]: (row[f"{end}_x"], row[f"{end}_y"], row[f"{end}_observed"])
        for end in ("term", "factor")
        for row in arrows
    }
    shapes: dict[Hashable, Patch] = {}
    for name, (x, y, is_observed) in variables.items():
        if is_observed:
            shapes[name] = Rectangle((x - _BOX_WIDTH / 2, y - _BOX_HEIGHT / 2), *_BOX)
        else:
            shapes[name] = Ellipse((x, y), 1.1 * _BOX_WIDTH, 1.3 * _BOX_HEIGHT)
        shapes[name].set(facecolor="white", edgecolor=INK, linewidth=1, zorder=3)
        ax.add_patch(shapes[name])
        ax.text(x, y, caption(name, 16), ha="center", va="center", zorder=4, **LITERAL)

    for row in arrows:
        arrow = FancyArrowPatch(
            (row["term_x"], row["term_y"]),
            (row["factor_x"], row["factor_y"]),
            patchA=shapes[row["term"]],
            patchB=shapes[row["factor"]],
            connectionstyle=f"arc3,rad={row['arc']}",
            arrowstyle="-|>",
            mutation_scale=12,
            color=ACCENT if row["clear"] else FAINT,
            linestyle="-" if row["clear"] else "--",
        )
        ax.add_patch(arrow)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        spot = row["label_x"], row["label_y"]
        ax.text(*spot, _rounded(row["estimate"]), ha="center", va="center", bbox=box, zorder=5)

    ax.set(xlim=values.attrs["xlim"], ylim=values.attrs["ylim"])
    # Matplotlib curves an arrow on the page, so its label meets it only if the axes have one scale.
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def paths_values(fit: FitTables) -> pd.DataFrame:
    """A row for each arrow from a `term` to a `factor`: its `estimate`, and whether it is `clear`.

    The other columns lay the diagram out, in inches: the centre of either end and whether it is
    observed, the `arc`, and the place of the label. The attrs are the diagram's `xlim` and `ylim`,
    and the width and height of a `box`.
    """
    refuse_waves(fit, "paths", 'The plot "regression" has the effects of any covariates.')
    record = results_of(fit).record
    arrows = _arrows(fit)
    centres = _layout(arrows)
    routes = _routes(arrows, centres)
    observed = set(record.terms.names if record.terms else ())
    # A fixed coefficient has a p value of NaN, and counts as clear.
    is_clear = ~(arrows.p_value > record.control.flag_level)
    table = arrows[["term", "factor", "estimate"]].assign(clear=is_clear)
    for end in ("term", "factor"):
        table[[f"{end}_x", f"{end}_y"]] = np.array([centres[name] for name in table[end]])
        table[f"{end}_observed"] = [name in observed for name in table[end]]
    table["arc"] = [float(arc) for arc, _ in routes]
    occupied = list(centres.values())  # the points that a new label must keep away from
    for term, factor, (arc, curve) in zip(table.term, table.factor, routes, strict=True):
        spots = _curve(centres[term], centres[factor], arc, np.array(_PLACES_ON_ARROW))
        other_arrows = [points for _, points in routes if points is not curve]
        occupied.append(_label_spot(spots, occupied, other_arrows))
    table[["label_x", "label_y"]] = np.array(occupied[len(centres) :])
    xlim, ylim = _limits(centres, routes).T.tolist()
    return described(table, xlim=xlim, ylim=ylim, box=list(_BOX))


def paths_size(fit: FitTables) -> tuple[float, float]:
    """The width and the height in inches that the path diagram needs."""
    return _size(paths_values(fit))


def _size(values: pd.DataFrame) -> tuple[float, float]:
    """The width and the height in inches of the diagram with these values."""
    return np.ptp(values.attrs["xlim"]) + 0.2, np.ptp(values.attrs["ylim"]) + 0.2


def _routes(
    arrows: pd.DataFrame, centres: dict[Hashable, np.ndarray]
) -> list[tuple[float, np.ndarray]]:
    """Each arrow's arc, and the points along it.

    Of the arcs that pass clear of the other variables, an arrow takes the one that runs beside the
    earlier arrows for the shortest stretch, and then the slightest.
    """
    routes: list[tuple[float, np.ndarray]] = []
    for start, end in zip(arrows.term, arrows.factor, strict=True):
        others = [centre for name, centre in centres.items() if name not in (start, end)]
        earlier = [points for _, points in routes]
        curves = [_curve(centres[start], centres[end], arc) for arc in _ARCS]
        merits = []
        for arc, curve in zip(_ARCS, curves, strict=True):
            middle = curve[len(curve) // 4 : -len(curve) // 4]
            crowded_share = np.mean(_distances(middle, earlier) < _BOX_HEIGHT / 3)
            merits.append((min(_clearance(curve, others), 1), -crowded_share - 2 * abs(arc)))
        best = merits.index(max(merits))
        routes.append((_ARCS[best], curves[best]))
    return routes


def _label_spot(
    spots: np.ndarray, occupied: list[np.ndarray], other_arrows: list[np.ndarray]
) -> np.ndarray:
    """The point among `spots` (n, 2) that best keeps clear of `occupied` points and other arrows.

    Distance counts only up to a limit, so of several points that are clear the first is taken.
    """
    to_arrows = np.minimum(_distances(spots, other_arrows), _BOX_HEIGHT / 2)
    to_labels = [min(_clearance(spot[None], occupied), 0.9) for spot in spots]
    return spots[np.argmax(to_arrows + to_labels)]


def _distances(points: np.ndarray, curves: list[np.ndarray]) -> np.ndarray:
    """How far each of the `points` (n, 2) is from the nearest point of any curve; shape (n,)."""
    apart = np.linalg.norm(points[:, None] - np.reshape(curves, (-1, 2)), axis=2)
    return apart.min(axis=1, initial=np.inf)


def _limits(
    centres: dict[Hashable, np.ndarray], routes: list[tuple[float, np.ndarray]]
) -> np.ndarray:
    """The lower left and the upper right corner of the diagram, shape (2, 2)."""
    points = np.vstack([*centres.values(), *(curve for _, curve in routes)])
    margin = np.array([0.6 * _BOX_WIDTH, 0.8 * _BOX_HEIGHT])
    return np.array([np.min(points, axis=0) - margin, np.max(points, axis=0) + margin])


def _arrows(fit: FitTables) -> pd.DataFrame:
    """The rows of `Fit.regression` that are drawn: the 30 with the smallest p values.

    A coefficient that differs among the groups is that of the reference group, and one that is not
    identified is left out.
    """
    table = fit.regression
    if table is None or table.estimate.isna().all():
        raise InputError(
            f"This fit has no regressions. Fit with {arg.covariates}, or write ~ in {arg.model}."
        )
    table = table.drop_duplicates(["factor", "term"]).dropna(subset="estimate")
    return table.loc[table.p_value.fillna(0).nsmallest(_MOST_ARROWS).index].sort_index()


def _layout(arrows: pd.DataFrame) -> dict[Hashable, np.ndarray]:
    """Each variable's centre (x, y) by name. It stands in the column after its last predictor's."""
    names = list(dict.fromkeys([*arrows.term, *arrows.factor]))
    has_parent = np.zeros((len(names),) * 2, bool)
    has_parent[list(map(names.index, arrows.factor)), list(map(names.index, arrows.term))] = True
    heights = np.zeros(len(names))
    centres: dict[Hashable, np.ndarray] = {}
    for column, members in enumerate(generations(has_parent)):
        # Fewer arrows cross if the variables keep the order of their predictors.
        n_parents = np.maximum(has_parent[members].sum(axis=1), 1)
        mean_parent_heights = has_parent[members] @ heights / n_parents
        members = members[np.argsort(-mean_parent_heights, kind="stable")]
        heights[members] = _ROW * ((len(members) - 1) / 2 - np.arange(len(members)))
        centres |= {names[n]: np.array([_COLUMN * column, heights[n]]) for n in members}
    return centres


def _curve(
    start: np.ndarray, end: np.ndarray, arc: float, shares: np.ndarray | None = None
) -> np.ndarray:
    """Points along the Bézier curve from `start` to `end` that is Matplotlib's "arc3"; (n, 2).

    `shares` are the values of the curve's parameter, by default 61 from 0 to 1.
    """
    t = (np.linspace(0, 1, 61) if shares is None else shares)[:, None]
    control = (start + end) / 2 + arc * (end - start)[::-1] * [1, -1]
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end


def _clearance(points: np.ndarray, centres: list[np.ndarray]) -> float:
    """How near any of the `points` comes to any of the `centres`, in sizes of a variable's box.

    A distance is the larger of the horizontal and the vertical one, so 1 or more is clear of the
    box.
    """
    box = np.array([0.65 * _BOX_WIDTH, _BOX_HEIGHT])
    apart = np.abs(points[:, None] - np.reshape(centres, (-1, 2))) / box
    return float(apart.max(axis=2).min(initial=np.inf))


def _rounded(value: float) -> str:
    """A number as text with two decimals, but none from 100 on and two digits under 0.1."""
    size = abs(value)
    if size >= 100:
        text = f"{value:,.0f}"
    elif size >= 0.1:
        text = f"{value:.2f}"
    else:
        text = f"{value:.2g}"
    return text.replace("-", "−", 1) if value < 0 else text
