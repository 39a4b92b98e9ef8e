"""How well an item fits, and how precisely a factor is measured."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes

from pybjme._appearance import ACCENT, FAINT, INK, WARM, caption, number
from pybjme._responses.parts import evenly_spaced_positions
from pybjme._result.coverage import coverage_of
from pybjme._result.curves import information_curves, item_curve
from pybjme._result.fit import FitTables, results_of
from pybjme.plots._curves import find
from pybjme.plots._style import LITERAL, legend, open_axes


def item_fit(fit: FitTables, item: Hashable, ax: Axes | None = None) -> Axes:
    """An item's observed and expected mean answers, in the groups of `Fit.item_fit`.

    The bars reach two standard errors to each side.

    Parameters
    ----------
    fit : Fit
    item : item name
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    results = results_of(fit)
    codebook = results.record.codebook
    j = find(item, codebook.items, "item")
    eta, observed, expected, error = item_curve(fit, j)
    tests = results.post.get("item_fit").tests
    codes, name = codebook.categories[j], codebook.items[j]
    ax = open_axes(ax, "Mean answer")
    (line,) = ax.plot(eta, expected, color=ACCENT)
    points = ax.errorbar(eta, observed, 2 * error, fmt="o", color=INK, markersize=4, linewidth=0.8)
    shown = evenly_spaced_positions(len(codes), 11)
    ax.set_yticks(shown, [caption(codes[c], 20) for c in shown], **LITERAL)
    ax.set_xlabel("What the item measures, as the other answers predict it (SD)")
    ax.set_title(caption(fit.labels.get(name, name), 64), fontsize="medium", **LITERAL)
    rmsd = tests[j, 3]
    legend(ax, [points[0], line], ["Observed", "Expected"], title=f"RMSD {number(rmsd, 3)}")
    return ax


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
    results = results_of(fit)
    factors = results.record.factors
    coverage = coverage_of(results.record, results.post)
    k = 0 if factor is None else find(factor, factors, "factor")
    theta, values, edges, heights = information_curves(fit, 81)[k]
    ax = open_axes(ax, "Information")
    top = max(values.max(), 1e-6)
    scores = ax.stairs(0.5 * top * heights, edges, fill=True, color=FAINT, alpha=0.6)
    (curve,) = ax.plot(theta, values, color=ACCENT)
    ax.set(xlim=(theta[0], theta[-1]), ylim=(0, 1.25 * top))
    ax.set_xlabel(caption(factors[k]), **LITERAL)
    if coverage.is_partial[k]:
        title = f"All items together; respondents answered {coverage.shares[k]:.0%} of them"
        ax.set_title(title, fontsize="medium")
    right = ax.twinx()
    errors = np.maximum(values, 1e-6) ** -0.5
    (error,) = right.plot(theta, errors, "--", color=WARM)
    right.set(ylim=(0, 1.25 * min(errors.max(), 4 * errors.min())), ylabel="Standard error")
    right.spines["top"].set_visible(False)
    names = ["Information", "Standard error", "Scores"]
    legend(right, [curve, error, scores], names, loc="upper center", ncols=3)
    return ax
