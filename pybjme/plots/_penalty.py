"""How λ, the weight of the joint stage's lasso, was chosen: the held-out error and the slopes.

Each plot draws one tidy table of values, from which R draws its own. There are L values of λ, J
items and K factors. A fold's error is −log P summed over its held-out cells.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from pybjme._appearance import ACCENT, FAINT, INK
from pybjme._errors import InputError
from pybjme._joint.tuning import ValidationCurve, merged
from pybjme._kernels.layout import Floats
from pybjme._model.factors import matched_loadings
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import arg
from pybjme.plots._style import legend, open_axes, plain_numbers

_MOST_IN_A_LEGEND = 10


def cv_curve_values(fit: FitTables) -> pd.DataFrame:
    """The held-out error by λ, with one row for each value, in rising order.

    `error` is the mean of the folds' errors, and `chosen` marks the fit's `penalty`. `low` and
    `high` are the least and the greatest of the folds' errors, after each fold has been shifted to
    meet the mean at the best λ of its grid. Folds hold different cells, so their levels differ far
    more than their verdicts on λ, which the shift leaves to be seen.
    """
    penalty = fit.penalty
    grids = []
    for grid, at_best in _grids(fit):
        shifted = grid.errors - at_best + at_best.mean()
        columns = {
            "penalty": grid.penalties,
            "error": grid.errors.mean(axis=1),
            "low": shifted.min(axis=1),
            "high": shifted.max(axis=1),
            "chosen": grid.penalties == penalty,
        }
        grids.append(pd.DataFrame(columns))
    values = pd.concat(grids).drop_duplicates("penalty", keep="last")
    return values.sort_values("penalty", ignore_index=True)


def regularization_path_values(fit: FitTables) -> pd.DataFrame:
    """The first fold's slopes by λ, with a row for each factor, item and λ, in that order.

    The columns are `factor`, `item`, `penalty`, `slope`, and `chosen`, which marks the fit's λ.
    """
    record = results_of(fit).record
    # Of a λ that both published grids have, the second one's slopes are shown.
    slopes: dict[float, Floats] = {}
    for grid, _ in _grids(fit):
        slopes.update(zip(grid.penalties, grid.path, strict=True))
    penalties = np.array(sorted(slopes))
    path = np.array([slopes[penalty] for penalty in penalties])
    factors, items, rows = np.indices(path.T.shape).reshape(3, -1)
    return pd.DataFrame(
        {
            "factor": [record.factors[k] for k in factors],
            "item": [record.codebook.items[j] for j in items],
            "penalty": penalties[rows],
            "slope": path.T.ravel(),
            "chosen": penalties[rows] == fit.penalty,
        }
    )


def cv_curve(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The mean held-out error of the folds against the penalty λ, with their spread as a band.

    The band is the range of the folds' errors, each measured from its own value at the best λ.
    Where it stays above the minimum, all folds agree that λ is worse.

    Parameters
    ----------
    fit : Fit
        One whose penalty was chosen by cross-validation.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = cv_curve_values(fit)
    ax = open_axes(ax, "Held-out −log likelihood")
    band = ax.fill_between(values.penalty, values.low, values.high, color=FAINT, alpha=0.5, lw=0)
    (mean,) = ax.plot(values.penalty, values.error, "o-", color=ACCENT, markersize=4)
    chosen = _penalty_axis(ax, values)
    plain_numbers(ax)
    names = ["Mean of the folds", "Their range", f"λ = {fit.penalty:,.4g}"]
    legend(ax, [mean, band, chosen], names)
    return ax


def regularization_path(fit: FitTables, ax: Axes | None = None) -> Axes:
    """Every slope of the joint stage against the penalty λ, in the first fold of the validation.

    That fold lacks some of the answers, and in the published protocol has the other half of the
    respondents. So its slopes and zeros at the chosen λ can differ from the fit's.

    Parameters
    ----------
    fit : Fit
        One whose penalty was chosen by cross-validation.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = regularization_path_values(fit)
    factors = results_of(fit).record.factors
    points = values[["penalty", "slope"]].to_numpy()
    by_factor = points.reshape(len(factors), -1, values.penalty.nunique(), 2)
    is_crowded = len(factors) * by_factor.shape[1] > 200
    ax = open_axes(ax, "Slope in the first fold")
    ax.set_title("One fold's path: the fit's slopes and zeros can differ", fontsize="medium")
    colours = colormaps["tab10" if len(factors) <= 10 else "tab20"]
    handles = []
    for k, lines in enumerate(by_factor):
        colour = colours(k % colours.N)
        paths = LineCollection(list(lines), colors=colour, linewidths=0.5 if is_crowded else 0.9)
        paths.set(alpha=0.4 if is_crowded else 0.8, rasterized=is_crowded)
        ax.add_collection(paths)
        handles.append(Line2D([], [], color=colour))
    _penalty_axis(ax, values)
    ax.autoscale_view()
    if len(factors) <= _MOST_IN_A_LEGEND:
        legend(ax, handles, factors, loc="upper right", ncols=2 if len(factors) > 5 else 1)
    return ax


def _grids(fit: FitTables) -> list[tuple[ValidationCurve, Floats]]:
    """All that was measured on each set of folds, with those folds' errors at their best λ.

    It raises an InputError if λ was given.
    """
    curve = results_of(fit.joint).record.curve
    if curve is None:
        raise InputError(
            f"The penalty was given, so no others were tried. Fit with {arg.penalty('cv')}."
        )
    if curve.filling is None:
        return [(grid, grid.errors_at_best) for grid in curve.grids()]
    # The further values' factors are still in the order of the start.
    slopes = fit.joint.loadings.to_numpy()
    path = np.array([matched_loadings(loadings, slopes) for loadings in curve.filling.path])
    return [(merged(curve, replace(curve.filling, path=path)), curve.errors_at_best)]


def _penalty_axis(ax: Axes, values: pd.DataFrame) -> Line2D:
    """Make the x axis a logarithmic one of λ, and return a dashed line drawn at the chosen λ."""
    ax.set_xscale("log")
    ax.set_xlabel("Penalty λ")
    ax.minorticks_off()
    n_decades = np.log10(values.penalty.max() / values.penalty.min())
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if n_decades < 3 else (1,)))
    # Powers of ten would start Matplotlib's formula parser, which takes longer than the plot.
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    chosen = values.penalty[values.chosen].iloc[0]
    return ax.axvline(chosen, color=INK, linestyle="--", linewidth=0.8)
