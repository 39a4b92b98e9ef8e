"""Line plots: how K was chosen, and how an item is answered.

K is the number of factors, and θ a factor's value.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from pybjme._appearance import ACCENT, FAINT, INK, WARM, category_colours
from pybjme._errors import InputError
from pybjme._responses.parts import evenly_spaced_positions
from pybjme._result.curves import centred
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import arg
from pybjme.plots._style import BESIDE, item_axes, legend, open_axes, plain_numbers
from pybjme.plots._tables import about_item, crossed, described, item_grid

_MOST_IN_A_LEGEND = 10


def factor_choice(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The evidence on the number of factors: eigenvalues, parallel analysis and BIC.

    A solid line marks the chosen number, and a dashed one any finer solution. If cross-validation
    chose the number, the held-out error takes the place of BIC, with bars of one standard error.

    Parameters
    ----------
    fit : Fit
        One for which `n_factors` was a range or "auto".
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = factor_choice_values(fit)
    ax = open_axes(ax, "Eigenvalue")
    numbers = table["n_factors"]
    lines = {}  # by their names in the legend
    excess_axes = ax
    if "eigenvalue" in table:  # a fit from release 0.1 has BIC alone
        (lines["Data"],) = ax.plot(numbers, table["eigenvalue"], "o-", color=ACCENT, markersize=3)
        (lines["Shuffled answers"],) = ax.plot(numbers, table["parallel"], color=FAINT)
        ax.set_yscale("log")
        ax.minorticks_off()
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        excess_axes = ax.twinx()
        excess_axes.spines["top"].set_visible(False)
    criterion = table.attrs["criterion"]
    fitted = table.dropna(subset="excess")
    style = "s:" if len(fitted) == len(table) else "s"
    points = fitted.n_factors, fitted.excess
    (lines[criterion],) = excess_axes.plot(*points, style, color=WARM, markersize=4)
    if "cv_se" in fitted:
        excess_axes.errorbar(*points, fitted.cv_se, fmt="none", color=WARM, linewidth=0.8)
    excess_axes.set_ylabel(f"{criterion} less the lowest")
    plain_numbers(excess_axes)
    for mark, dashes in (("chosen", "-"), ("finer", "--")):
        if mark not in table:
            continue
        for k in numbers[table[mark]]:
            name = f"{mark.capitalize()}: {k}"
            lines[name] = ax.axvline(k, color=INK, linestyle=dashes, linewidth=0.8)
    ax.set_xlabel("Number of factors")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(excess_axes, list(lines.values()), lines, loc="upper right")
    return ax


def factor_choice_values(fit: FitTables) -> pd.DataFrame:
    """The table `Fit.factor_choice`, with the `excess` of the attr `criterion` over its lowest."""
    table = fit.factor_choice
    if table is None:
        raise InputError(
            "The number of factors was given, so there is no choice to plot. Fit with "
            f"{arg.n_factors('auto')} or a range."
        )
    column, criterion = ("cv_error", "Held-out error") if "cv_error" in table else ("bic", "BIC")
    excess = table[column] - table[column].min() if column in table else np.nan
    return described(table.assign(excess=excess), criterion=criterion)


def category_curves(
    fit: FitTables, item: Hashable, ax: Axes | None = None, *, factor: Hashable | None = None
) -> Axes:
    """The probability of each answer to an item along one factor, with the others at their means.

    Parameters
    ----------
    fit : Fit
    item : item name
    ax : matplotlib.axes.Axes, optional
    factor : factor name, optional
        By default the one on which the item loads most.

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = category_curves_values(fit, item, factor=factor)
    codes = values.attrs["answers"]
    ax = item_axes(ax, values, "Probability", 64)
    theta = values.theta.unique()
    lines = ax.plot(theta, values.probability.to_numpy().reshape(-1, len(theta)).T)
    for line, colour in zip(lines, category_colours(len(codes)), strict=True):
        line.set_color(colour)
    ax.set_ylim(0, 1)
    shown = evenly_spaced_positions(len(codes), _MOST_IN_A_LEGEND + 1)
    legend(ax, [lines[c] for c in shown], [codes[c] for c in shown], title="Answer", **BESIDE)
    return ax


def category_curves_values(
    fit: FitTables, item: Hashable, *, factor: Hashable | None = None
) -> pd.DataFrame:
    """The `probability` for each `answer` and `theta`.

    The attrs are the item's `title` and `answers`, and the `factor`.
    """
    record = results_of(fit).record
    j, k, theta = item_grid(fit, item, factor)
    parameters, means = centred(record.parameters)
    answers = record.codebook.categories[j]
    table = crossed(answer=answers, theta=means[k] + theta).astype({"theta": float})
    table["probability"] = parameters.category_curves(j, k, theta).T.ravel()
    return described(table, **about_item(fit, j), factor=str(record.factors[k]))
