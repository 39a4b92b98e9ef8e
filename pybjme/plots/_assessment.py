"""How well an item fits, and how precisely a factor is measured."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pybjme._appearance import ACCENT, FAINT, INK, WARM, caption, number
from pybjme._errors import InputError
from pybjme._responses.parts import evenly_spaced_positions
from pybjme._result.coverage import coverage_of
from pybjme._result.curves import N_BINS, information_curves, item_curve
from pybjme._result.fit import FitTables, results_of
from pybjme._result.over_waves import whole_fit
from pybjme._wording import listing, show
from pybjme.plots._style import LITERAL, legend, open_axes
from pybjme.plots._tables import about_item, described, find


def item_fit(fit: FitTables, item: Hashable, ax: Axes | None = None) -> Axes:
    """An item's observed and expected mean answers, in the groups of `Fit.item_fit`.

    The bars reach two standard errors to each side.

    Parameters
    ----------
    fit : Fit
    item : item name
        With waves it is an item at one wave, such as "q1 @ 2".
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = item_fit_values(fit, item)
    answers = values.attrs["answers"]
    ax = open_axes(ax, "Mean answer")
    (line,) = ax.plot(values.eta, values.expected, color=ACCENT)
    points = ax.errorbar(
        values.eta, values.observed, 2 * values.se, fmt="o", color=INK, markersize=4, linewidth=0.8
    )
    shown = evenly_spaced_positions(len(answers), 11)
    ax.set_yticks(shown, [caption(answers[c], 20) for c in shown], **LITERAL)
    ax.set_xlabel("What the item measures, as the other answers predict it (SD)")
    ax.set_title(caption(values.attrs["title"], 64), fontsize="medium", **LITERAL)
    rmsd = number(values.attrs["rmsd"], 3)
    legend(ax, [points[0], line], ["Observed", "Expected"], title=f"RMSD {rmsd}")
    return ax


def item_fit_values(fit: FitTables, item: Hashable) -> pd.DataFrame:
    """A row for each bin of respondents: `eta`, the `observed` and `expected` mean answer, `se`.

    Answers count from 0. The attrs are the item's `title`, `answers` and `rmsd`.
    """
    _refuse_item_without_wave(fit, item)
    fit = whole_fit(fit)
    results = results_of(fit)
    j = find(item, results.record.codebook.items, "item")
    table = pd.DataFrame(item_curve(fit, j).T, columns=["eta", "observed", "expected", "se"])
    rmsd = float(results.post.get("item_fit").tests[j, 3])
    about = about_item(fit, j)
    if results.record.layout is not None:  # the question's text would not tell the wave
        about["title"] = str(item)
    return described(table, **about, rmsd=rmsd)


def _refuse_item_without_wave(fit: FitTables, item: Hashable) -> None:
    """In a fit over waves, raise an InputError unless `item` names an item at one wave."""
    record = results_of(fit).record
    if record.waves is None or item in (names := record.waves.whole.codebook.items):
        return
    j = find(item, record.codebook.items, "item")
    at_waves = listing(names[i] for i in np.flatnonzero(record.waves.layout.items == j))
    raise InputError(f"The fit of {show(item)} is judged at each wave. Name one of {at_waves}.")


def information(fit: FitTables, factor: Hashable | None = None, ax: Axes | None = None) -> Axes:
    """A factor's information and standard error, over the distribution of its scores.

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
    values = information_values(fit, factor)
    theta, heights, errors = values.theta.to_numpy(), values.scores.to_numpy(), values.se
    ax = open_axes(ax, "Information")
    top = max(values.information.max(), 1e-6)
    scores = ax.stairs(0.5 * top * heights[:-1], theta, fill=True, color=FAINT, alpha=0.6)
    (curve,) = ax.plot(theta, values.information, color=ACCENT)
    ax.set(xlim=(theta[0], theta[-1]), ylim=(0, 1.25 * top))
    ax.set_xlabel(caption(values.attrs["factor"]), **LITERAL)
    if title := values.attrs["title"]:
        ax.set_title(title, fontsize="medium")
    right = ax.twinx()
    (error,) = right.plot(theta, errors, "--", color=WARM)
    right.set(ylim=(0, 1.25 * min(errors.max(), 4 * errors.min())), ylabel="Standard error")
    right.spines["top"].set_visible(False)
    names = ["Information", "Standard error", "Scores"]
    legend(right, [curve, error, scores], names, loc="upper center", ncols=3)
    return ax


def information_values(fit: FitTables, factor: Hashable | None = None) -> pd.DataFrame:
    """A row for each `theta`: the `information`, its `se`, and the histogram of the `scores`.

    The histogram's height holds up to the next row, and is 1 at most. The attrs are the `factor`,
    and a `title` that is empty unless the respondents answered only a part of the items.
    """
    results = results_of(fit)
    factors = results.record.factors
    coverage = coverage_of(results.record, results.post)
    k = 0 if factor is None else find(factor, factors, "factor")
    # With three steps to each of the histogram's bins, their edges lie on the grid.
    theta, values, _, heights = information_curves(fit, 3 * N_BINS + 1)[k]
    table = pd.DataFrame({"theta": theta, "information": values})
    table = table.assign(se=np.maximum(values, 1e-6) ** -0.5, scores=np.r_[heights.repeat(3), 0])
    title = f"All items together; respondents answered {coverage.shares[k]:.0%} of them"
    return described(table, factor=str(factors[k]), title=title if coverage.is_partial[k] else "")
