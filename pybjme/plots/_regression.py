"""The covariates' effects on the factors."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pybjme._appearance import ACCENT, INK, caption
from pybjme._errors import InputError
from pybjme._result.fit import FitTables, results_of
from pybjme._result.over_waves import whole_fit
from pybjme._result.record import Record
from pybjme._result.regression import coefficients
from pybjme._wording import arg
from pybjme.plots._style import LITERAL, axes
from pybjme.plots._tables import described

_MOST_ROWS = 60


def regression(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The covariates' effects with 95 % intervals, by term and factor; at most the 60 clearest.

    To make the terms comparable, each effect is that of one standard deviation of its term. That of
    a term of zeros and ones, such as a category, is the whole difference.

    Parameters
    ----------
    fit : Fit
        One with covariates, or with regressions in its `model`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = regression_values(fit)
    ax = axes(ax, *regression_size(fit))
    rows = np.arange(len(table))
    # The rows of every other term are shaded.
    for number, (_, term_rows) in enumerate(table.assign(row=rows).groupby("term", sort=False)):
        if number % 2 == 0:
            ax.axhspan(
                term_rows.row.min() - 0.5, term_rows.row.max() + 0.5, color="#f3f4f6", linewidth=0
            )
    ax.errorbar(table.effect, rows, xerr=table.margin, fmt="o", color=ACCENT, markersize=4)
    ax.axvline(0, color=INK, linewidth=0.8)
    letters = 40 if fit.waves else 16  # a factor's name ends with its wave
    names = [f"{caption(r.term, 32)} → {caption(r.factor, letters)}" for r in table.itertuples()]
    for n, group in enumerate(table.get("group", ())):
        if group is not None:
            names[n] += f" in {caption(group, 12)}"
    ax.set_yticks(rows, names, **LITERAL)
    ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    per = "for a category or for one standard deviation of the term"
    left = "factor or outcome" if table.attrs["has_outcomes"] else "factor"
    if fit.waves:
        left += " at the first wave"
    ax.set_xlabel(f"Standard deviations of the {left},\n{per}")
    return ax


def regression_values(fit: FitTables) -> pd.DataFrame:
    """A row for each `term`, `factor` and any `group`: the `effect`, and its 95 % `margin`.

    Both are standardised as `regression` says. The attr `has_outcomes` says that some left sides
    are observed variables.
    """
    record = results_of(whole_fit(fit)).record
    table = fit.regression
    if table is None:
        raise InputError(f"This fit has no covariates. Fit with {arg.covariates}.")
    units = _units(record)
    # With waves, the factors at all of them keep the first wave's unit.
    if record.has_stated_units and not fit.waves:
        deviations = np.sqrt(record.parameters.traits.covariance.diagonal())
        units |= dict(zip(record.factors, deviations, strict=True))
    terms = list(dict.fromkeys(table.term))
    scales = [units.get(row.term, 1) / units.get(row.factor, 1) for row in table.itertuples()]
    margins = record.margin_95 * table.se * scales
    places = list(map(terms.index, table.term))
    table = table.assign(effect=table.estimate * scales, margin=margins, place=places)
    table = table.dropna(subset="effect").sort_values("p_value")[:_MOST_ROWS]
    table = table.sort_index().sort_values("place", kind="stable")
    columns = [name for name in ("term", "factor", "group", "effect", "margin") if name in table]
    return described(table[columns], has_outcomes=bool(record.table.n_outcomes))


def _units(record: Record) -> dict[Hashable, float]:
    """Each observed variable's standard deviation over all groups together, by name.

    A term of zeros and ones gets 1. It is known by its variance, which is mean × (1 − mean).
    """
    if record.terms is None or record.parameters.observed is None:
        return {}
    means, covariances = record.parameters.observed
    shares = record.sizes / record.sizes.sum()
    mean = shares @ means
    variances = shares @ (covariances.diagonal(axis1=1, axis2=2) + (means - mean) ** 2)
    is_binary = np.isclose(variances, mean * (1 - mean))
    return dict(zip(record.terms.names, np.where(is_binary, 1, np.sqrt(variances)), strict=True))


def regression_size(fit: FitTables) -> tuple[float, float]:
    """The width and the height in inches that the plot of the covariates' effects needs."""
    rows = coefficients(results_of(whole_fit(fit)).record)
    n_effects = 0 if rows is None else len(rows)
    return 7, 1.1 + 0.2 * min(n_effects, _MOST_ROWS)
