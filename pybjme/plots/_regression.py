"""The covariates' effects on the factors."""

import numpy as np
from matplotlib.axes import Axes

from pybjme._appearance import ACCENT, INK, caption
from pybjme._errors import InputError
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import arg
from pybjme.plots._style import LITERAL, axes

_MOST_ROWS = 60


def regression(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The covariates' effects with 95 % intervals, by term and factor; at most the 60 clearest.

    To make the terms comparable, each effect is that of one standard deviation of its term. That of
    a term of zeros and ones, such as a category, is the whole difference.

    Parameters
    ----------
    fit : Fit
        One with covariates.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    record, table = results_of(fit).record, fit.regression
    if table is None or record.terms is None or record.parameters.covariates is None:
        raise InputError(f"This fit has no covariates. Fit with {arg.covariates}.")
    (means, covariances), shares = record.parameters.covariates, record.sizes / record.sizes.sum()
    mean = shares @ means
    variances = shares @ (covariances.diagonal(axis1=1, axis2=2) + (means - mean) ** 2)
    is_binary = np.isclose(variances, mean * (1 - mean))
    places = [record.terms.names.index(term) for term in table.term]
    units = np.where(is_binary, 1, np.sqrt(variances))[places]
    margins = record.margin_95 * table.se * units
    table = table.assign(size=table.estimate * units, margin=margins, place=places)
    table = table.dropna(subset="size").sort_values("p_value")[:_MOST_ROWS]
    table = table.sort_index().sort_values("place", kind="stable")

    ax, rows = axes(ax, *regression_size(fit)), np.arange(len(table))
    for number, (_, own) in enumerate(table.assign(row=rows).groupby("place")):
        if number % 2 == 0:
            ax.axhspan(own.row.min() - 0.5, own.row.max() + 0.5, color="#f3f4f6", linewidth=0)
    ax.errorbar(table["size"], rows, xerr=table.margin, fmt="o", color=ACCENT, markersize=4)
    ax.axvline(0, color=INK, linewidth=0.8)
    names = [f"{caption(row.term, 32)} → {caption(row.factor, 16)}" for row in table.itertuples()]
    ax.set_yticks(rows, names, **LITERAL)
    ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    per = "for a category or for one standard deviation of the term"
    ax.set_xlabel(f"Standard deviations of the factor,\n{per}")
    return ax


def regression_size(fit: FitTables) -> tuple[float, float]:
    """The inches that `regression` needs."""
    n_effects = len(results_of(fit).record.parameters.regression) * fit.n_factors
    return 7, 1.1 + 0.2 * min(n_effects, _MOST_ROWS)
