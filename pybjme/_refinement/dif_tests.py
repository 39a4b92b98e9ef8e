"""Wald tests of the DIF effects that the search proposes, with their false discovery rate held.

An *effect* is what a group adds to an item's parameter. With G groups, J items, K factors and C
categories at most, the effects have the shape (G, J, K + C). The *places* along the last axis are
the K slopes, a shift of the item's linear predictor η, and the C − 1 single intercepts.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._integration.uncertainty import Uncertainty, uncertainty
from pybjme._kernels.layout import Floats, hermite_rule
from pybjme._limits import MOST_PARAMETERS_WITH_GROUPS
from pybjme._model.parameters import Parameters
from pybjme._model.table import PENALISED, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of
from pybjme._responses.survey import design_df


class DifTests(NamedTuple):
    """The standard errors, and a mask of the effects to drop before the others are tested again."""

    uncertainty: Uncertainty
    failed: NDArray[np.bool_]  # (G, J, K + C)


def wald_tests(
    sample: Sample, parameters: Parameters, table: ParameterTable, control: Control
) -> DifTests | None:
    """Compute the standard errors, and test the effects that the search has chosen.

    Those are the penalised effects that are not zero. One fails if its adjusted p value is over the
    false discovery rate `flag_level`, and it is the least significant chosen effect of its group
    and item. A p value that is NaN counts as 1. The result is None if there is no effect to test,
    or if the model is too large for standard errors.
    """
    is_chosen = (table.statuses["dif"] == PENALISED) & (parameters.dif != 0)
    if not is_chosen.any():
        return None
    if count_parameters(numbering_of(table, parameters)) > MOST_PARAMETERS_WITH_GROUPS:
        return None
    estimated_uncertainty = uncertainty(sample, parameters, table, control)
    errors = estimated_uncertainty.errors["dif"]
    df = design_df(sample.survey, table.n_terms)
    tests = effect_tests(parameters, table, errors, sample.sizes_by_group, df)
    p_values, adjusted = np.nan_to_num(tests, nan=1)
    # Two effects on one item can hide each other, so only the weaker one goes at a time.
    is_weakest = p_values == (p_values * is_chosen).max(axis=2, keepdims=True)
    failed = is_chosen & is_weakest & (adjusted > control.flag_level)
    return DifTests(estimated_uncertainty, failed)


def effect_tests(
    parameters: Parameters, table: ParameterTable, errors: Floats, sizes: Floats, df: float
) -> Floats:
    """Return the effects' p values, stacked on their adjustment; shape (2, G, J, K + C).

    A p value is two-sided, from effect / standard error on Student's t with `df` degrees of
    freedom. For a single intercept that ratio is first shrunk toward the likelihood ratio's z, for
    groups of these `sizes`. Effects that are zero or have an error of zero get NaN.

    The adjustment is Benjamini and Hochberg's, for all effects that could have been chosen. Those
    that were not count as if their p value were one. An effect that the model itself asks for gets
    no adjusted value.
    """
    p_values = np.full(errors.shape, np.nan)
    tested = (parameters.dif != 0) & (errors != 0)
    indices = np.nonzero(tested)
    z = np.abs(parameters.dif[indices] / errors[indices])
    z *= [
        _likelihood_ratio_multiplier(parameters, sizes / sizes.sum(), g, j, place)
        for g, j, place in zip(*indices, strict=True)
    ]
    p_values[indices] = 2 * stdtr(df, -z)

    from_search = tested & ~table.by_group
    n_candidates = np.count_nonzero(table.effect_statuses * parameters.dif_possible)
    adjusted = np.full(errors.shape, np.nan)
    adjusted[from_search] = benjamini_hochberg(p_values[from_search], int(n_candidates))
    return np.array([p_values, adjusted])


def benjamini_hochberg(p_values: Floats, n_tests: int) -> Floats:
    """Adjust p values that are the smallest of `n_tests` for the false discovery rate.

    That of rank i becomes the least of p × n_tests / rank over the ranks from i on, and at most 1.
    """
    order = np.argsort(p_values)
    ranks = np.arange(1, len(order) + 1)
    raised = np.minimum(p_values[order] * n_tests / ranks, 1)
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.fmin.accumulate(raised[::-1])[::-1]
    return adjusted


def _likelihood_ratio_multiplier(
    parameters: Parameters, group_shares: Floats, g: int, j: int, place: int
) -> float:
    """Return the multiple, at most 1, that takes a Wald z to about the likelihood ratio's z.

    It is 1 unless the effect of group g on item j is on a single intercept. Where such an effect
    narrows a category, the log-likelihood is much more curved at the estimate than on the way to
    zero. Among many small groups that would give three times too many such effects.

    The multiple is √(likelihood ratio χ² / Wald χ²) in a table of two rows: the item's expected
    category shares with the effect, for this group, and without it, for all the others.
    """
    if place <= parameters.n_factors:
        return 1.0
    group = parameters.of_group(g)
    nodes, weights = hermite_rule(21).T
    eta = group.loadings[j] @ group.prior.means[0] + nodes[:, None] * np.sqrt(group.eta_variance[j])
    effect = parameters.dif[g, j, place] * parameters.effect_directions[j, group.n_factors :, place]
    kinds = group.kinds.of([j])

    def category_shares(removed: float) -> Floats:
        """Return the item's marginal probabilities with this share of the effect taken away."""
        intercepts = group.intercepts[[j]] - removed * effect
        return np.maximum(weights @ kinds.probabilities(eta, intercepts)[:, 0], 1e-12)

    step = 0.01
    rows = np.array([category_shares(0), category_shares(1)])
    nearby_rows = np.array([category_shares(step), category_shares(1 - step)])
    row_sizes = np.array([group_shares[g], 1 - group_shares[g]])
    # Under the null hypothesis both rows have their weighted mean. This is half the χ².
    log_ratio = row_sizes @ (rows * np.log(rows / (row_sizes @ rows))).sum(axis=1)
    # A Kullback-Leibler divergence over a squared step is half the information in the effect.
    half_informations = (rows * np.log(rows / nearby_rows)).sum(axis=1) / step**2
    inverse_half_wald = (1 / (row_sizes * np.abs(half_informations))).sum()
    return float(np.sqrt(min(log_ratio * inverse_half_wald, 1)))
