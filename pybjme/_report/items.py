"""The templates' variables on the items in the usual metric, on a test's options, and on the scale.

There are J items. None stands for what the fit lacks, or what would take long to compute.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybjme._appearance import number
from pybjme._bank.columns import ITEM_TYPE
from pybjme._fitting.choices import against_their_key
from pybjme._kernels.layout import Floats
from pybjme._result.choices import rivals_of
from pybjme._result.curves import centred, information_curves, item_locations, option_curves
from pybjme._result.fit import FitTables, offered, results_of
from pybjme._result.fixed import population_moments
from pybjme._result.record import Record


def item_findings(fit: FitTables) -> dict[str, Any]:
    """The variables of the templates on a test, a bank's scale, precision and item parameters.

    A fit is that of a test if it has a key or guessing. Its text then speaks of reversed items only
    if a sum does turn one round.
    """
    results = results_of(fit)
    record = results.record
    kinds = record.parameters.kinds
    is_test = bool(record.codebook.keys) or bool(kinds.has_guessing.any())
    estimates = fit.item_parameters.drop(columns=ITEM_TYPE, errors="ignore")
    errors = offered(fit, "item_parameters_se", quietly=True)
    shares = offered(fit, "guessing_prior_share", quietly=True)
    by_prior = [] if shares is None else list(shares.index[shares > 0.5])
    distractors = offered(fit, "distractors", quietly=True)
    rivals, options = [], {}
    if distractors is not None:
        rivals = rivals_of(record, results.post.get("distractors")["sums"])
        options = dict(list(distractors.groupby("item", sort=False)))
    return {
        "is_test": is_test,
        "may_reverse": not is_test or bool((record.keys < 0).any()),
        "usual": _with_errors(record, estimates, errors),
        "by_prior": by_prior,
        "priors": _priors(record),
        "options": options,
        "option_curves": partial(option_curves, fit),
        "rivals": {rival.item: rival for rival in rivals},
        "doubted_keys": {rival.item for rival in rivals}.union(
            against_their_key(record) if record.codebook.keys else ()
        ),
        "weak_items": _weak_items(record),
        "population": _population(fit),
        "drift": offered(fit, "drift", quietly=True),
        "precision": _precision(fit),
        "item_locations": partial(item_locations, record),
        "centred_model": centred(record.parameters.traits)[0],
    }


def _with_errors(
    record: Record, estimates: pd.DataFrame, errors: pd.DataFrame | None
) -> pd.DataFrame:
    """The items' parameters as text such as "1.52 (0.11)"; a zero slope or a NaN is left blank.

    Slopes get more decimals on a scale with a large unit, such as T scores, where they are small.
    """
    values = estimates.to_numpy(float)
    spreads = (
        np.zeros(values.shape) if errors is None else errors[estimates.columns].to_numpy(float)
    )
    deviation = np.sqrt(record.parameters.traits.covariance.diagonal().max())
    digits = np.full(values.shape[1], 2)
    digits[: len(record.factors)] += max(0, round(math.log10(deviation)))

    def cell(value: float, error: float, decimals: int) -> str:
        """An estimate, with its standard error in brackets if it has one."""
        if math.isnan(value) or value == 0:
            return ""
        return number(value, decimals) + (f" ({number(error, decimals)})" if error > 0 else "")

    rows = [list(map(cell, *pair, digits)) for pair in zip(values, spreads, strict=True)]
    return pd.DataFrame(rows, estimates.index, estimates.columns)


def _population(fit: FitTables) -> pd.DataFrame | None:
    """The table `Fit.population`, with NaN for its errors if those are not at hand."""
    record = results_of(fit).record
    population = offered(fit, "population", quietly=True)
    if population is not None or not record.table.banked.any():
        return population
    mean, sd = population_moments(record)
    columns = {"mean": mean, "sd": sd, "mean_se": np.nan, "sd_se": np.nan}
    return pd.DataFrame(columns, fit.loadings.columns)


def _priors(record: Record) -> dict[str, Any] | None:
    """What was assumed of the lower asymptotes that are not a bank's; None without guessing.

    That is the different `modes` and the `weight` of the beta priors, and the different values that
    were `fixed` in `n_fixed` items.
    """
    kinds = record.parameters.kinds
    if not kinds.has_guessing.any():
        return None
    prior, is_own = kinds.asymptote_prior, kinds.has_guessing & ~record.table.banked
    is_free, is_fixed = is_own & ~prior.is_fixed, is_own & prior.is_fixed
    return {
        "modes": np.unique(prior.modes[is_free]).tolist(),
        "weight": prior.weights[is_free].max(initial=0),
        "fixed": np.unique(prior.modes[is_fixed]).tolist(),
        "n_fixed": int(is_fixed.sum()),
    }


def _weak_items(record: Record) -> list[Hashable]:
    """The items that hardly discriminate, and those of a test whose right answer goes down."""
    loadings = record.on_unit_scale.standardized
    largest = loadings[np.arange(len(loadings)), np.abs(loadings).argmax(axis=1)]
    is_scored = record.codebook.has_key | record.parameters.kinds.has_guessing
    is_weak = np.where(is_scored, largest, np.abs(largest)) < record.control.weak_loading
    return [record.codebook.items[j] for j in np.flatnonzero(is_weak)]


class Precision(NamedTuple):
    """One factor's curves, with the ends of the axes on which they are drawn."""

    theta: Floats
    information: Floats
    edges: Floats  # of the histogram of its scores
    heights: Floats
    most_information: float
    most_error: float


def _precision(fit: FitTables) -> list[Precision]:
    """Each factor's information and scores. The axes agree for factors in the same unit.

    That of the standard error ends at the factor's standard deviation, rounded to a power of ten.
    """
    variances = results_of(fit).record.parameters.traits.covariance.diagonal()
    units = 10.0 ** np.round(np.log10(np.maximum(variances, 1e-12)) / 2)
    pairs = list(zip(information_curves(fit, 33), units.tolist(), strict=True))
    top = math.ceil(max(1, *(curve[1].max() * unit**2 for curve, unit in pairs)))
    return [Precision(*curve, top / unit**2, unit) for curve, unit in pairs]
