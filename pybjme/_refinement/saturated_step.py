"""The M-step of the factors in closed form, for a table that is not `is_structured`.

Each group gets the moments of its posteriors. It is a shortcut for `structured_step.py`, which
reaches the same maximum by iteration. Only here can the correlations have a prior.
"""

from typing import NamedTuple

import numpy as np

from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._kernels.scale import best_scale
from pybjme._model.factor_model import FactorModel
from pybjme._model.normal import CrossProducts, diagonals, outer_products, positive_definite
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._refinement.item_models import OriginTerms, inverse_within


class FactorUpdate(NamedTuple):
    """Where an M-step of the factors ends. The model is that of (θ − origin) / unit."""

    factors: FactorModel
    origin: Floats  # (K,)
    unit: Floats  # (K,)


def saturated_step(
    old: Parameters,
    residuals: CrossProducts,
    of_items: OriginTerms,
    table: ParameterTable,
    control: Control,
) -> FactorUpdate:
    """From the posteriors' sums for what the `old` effects of any covariates leave of θ."""
    sizes = np.maximum(residuals.sizes, 1e-9)
    effects = old.regression
    if len(effects):
        change = _change_of_effects(old, residuals, table)
        effects, residuals = effects + change[1:], residuals.of_residuals(change)
    means: Floats = residuals.cross[:, 0] / sizes[:, None]
    scatters: Floats = residuals.squares / sizes[:, None, None] - outer_products(means)
    origin, means, scatters = _about_origin(old, sizes, means, scatters, of_items, table)
    scatters = with_common_share(scatters, sizes)

    explained = np.zeros(scatters.shape)
    if old.observed is not None:
        explained = effects.T @ old.observed.covariances @ effects
    # The exact E-step's correction could take a variance near zero below it.
    variances = np.maximum(diagonals(scatters), diagonals(old.conditional.covariances) / 100)
    correlations = _correlations(scatters, variances, explained, sizes, old, table, control)
    covariances, unit = _in_new_unit(scatters, variances, correlations, sizes, old, table)

    # The unit is that of a whole factor, with what the covariates explain.
    explained, fixed_variances = explained / outer_products(unit), covariances[0].diagonal()
    growth = np.sqrt(1 + explained[0].diagonal() / fixed_variances)
    covariances, unit = (covariances + explained) / outer_products(growth), unit * growth
    np.fill_diagonal(covariances[0], fixed_variances)
    regression = np.repeat((effects / unit * old.in_use)[None], len(sizes), axis=0)
    means = means / unit * old.in_use + 0.0
    return FactorUpdate(
        FactorModel.saturated(means, covariances, regression, old.observed), origin, unit
    )


def with_common_share(scatters: Floats, sizes: Floats) -> Floats:
    """With one respondent's worth of all groups' scatter, which keeps a tiny group's regular."""
    common = np.tensordot(sizes / sizes.sum(), scatters, 1)
    return scatters + (common - scatters) / (sizes + 1)[:, None, None]


def _change_of_effects(old: Parameters, residuals: CrossProducts, table: ParameterTable) -> Floats:
    """The covariates' step by generalised least squares, as coefficients of (1, x); (1 + P, K)."""
    sizes, totals = residuals.sizes[:, None, None], residuals.design[:, 1:, :1]
    spreads = residuals.design[:, 1:, 1:] - totals * totals.mT / sizes
    crosses = residuals.cross[:, 1:] - totals * residuals.cross[:, :1] / sizes
    precisions = old.conditional.precisions
    terms, factors = np.nonzero((table.statuses["regression"][0] != FIXED) & old.in_use)
    hessian = sum(
        spread[np.ix_(terms, terms)] * precision[np.ix_(factors, factors)]
        for spread, precision in zip(spreads, precisions, strict=True)
    )
    gradient = (crosses @ precisions).sum(axis=0)[terms, factors]
    change = np.zeros(residuals.cross.shape[1:])
    change[1 + terms, factors] = np.linalg.solve(hessian, gradient)
    return change


def _about_origin(
    old: Parameters,
    sizes: Floats,
    means: Floats,
    scatters: Floats,
    of_items: OriginTerms,
    table: ParameterTable,
) -> tuple[Floats, Floats, Floats]:
    """The origin that suits the means that are fixed, the free means, and the scatters about all.

    What a fixed mean misses goes into the scatter, and into the free means by their regression.
    """
    has_mean, covariances = table.statuses["means"] == FREE, old.conditional.covariances
    precisions = inverse_within(covariances, ~has_mean)
    weighted = sizes[:, None, None] * precisions
    gradient = (weighted @ means[..., None]).sum(axis=0)[:, 0] + of_items.gradient
    origin = np.linalg.solve(weighted.sum(axis=0) + of_items.curvature, gradient)
    missed = (covariances @ precisions @ (means - origin)[..., None])[..., 0]
    return origin, (means - origin - missed) * has_mean, scatters + outer_products(missed)


def _correlations(
    scatters: Floats,
    variances: Floats,
    explained: Floats,
    sizes: Floats,
    old: Parameters,
    table: ParameterTable,
    control: Control,
) -> Floats:
    """Each group's correlations of what the covariates leave, shape (G, K, K)."""
    if table.prior_weight:
        # The prior is on the groups' average, so that their differences are left alone.
        whole_scales = outer_products(np.sqrt(variances + diagonals(explained)))
        average = np.tensordot(sizes / sizes.sum(), (scatters + explained) / whole_scales, 1)
        scatters = scatters + table.prior_share * (table.covariance_values - average) * whole_scales
    identity = np.eye(table.n_factors)
    both_used = np.outer(old.in_use, old.in_use)
    is_free = (table.statuses["covariances"] != FIXED) & both_used & (identity == 0)
    correlations = np.where(is_free, scatters / outer_products(np.sqrt(variances)), identity)
    return np.array([positive_definite(own, control.smallest_eigenvalue) for own in correlations])


def _in_new_unit(
    scatters: Floats,
    variances: Floats,
    correlations: Floats,
    sizes: Floats,
    old: Parameters,
    table: ParameterTable,
) -> tuple[Floats, Floats]:
    """The groups' covariances in the unit that suits the fixed variances, and that unit."""
    reference = correlations[0] if table.fixed_covariance is None else table.fixed_covariance
    is_fixed = diagonals(table.statuses["covariances"]) == FIXED
    weights, no_prior = sizes[:, None] * is_fixed, np.zeros(table.n_factors)
    unit = np.sqrt((weights * variances).sum(axis=0) / weights.sum(axis=0))
    # Where the correlations are not the observed ones, the best unit is not the observed one.
    observed = scatters[0] / outer_products(np.sqrt(variances[0]))
    unit *= best_scale(np.linalg.inv(reference) * observed, no_prior, no_prior, 1.0)
    deviations = np.sqrt(
        np.where(old.in_use & ~is_fixed, variances / unit**2, reference.diagonal())
    )
    covariances = correlations * outer_products(deviations)
    covariances[0] = reference
    return covariances, unit
