"""The M-step of the factors in closed form, for a table that is not `is_structured`.

Each group gets the moments of its posteriors. It is a shortcut for `structured_step.py`, which
reaches the same maximum by iteration. Only here can the correlations have a prior.

Notation: G groups, of which the first is the reference, K factors θ, and P covariates x, centred in
each group. The *effects* B (P, K) are the regression of θ on x, which all groups share. `residuals`
holds each group's expected sums of products of (1, x) and θ − Bᵀx. A *scatter* (K, K) is a group's
mean of the outer products of those residuals about a mean. `sizes` (G,) are the summed weights.

Fixed means and variances are met by giving θ a new *origin* and *unit*, which the items then take
up. That is parameter expansion (Liu, Rubin and Wu, 1998).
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
from pybjme._refinement.item_models import OriginTerms, inverse_of_submatrices


class FactorUpdate(NamedTuple):
    """Where an M-step of the factors ends. `factors` is the model of (θ − origin) / unit."""

    factors: FactorModel
    origin: Floats  # (K,)
    unit: Floats  # (K,)


def saturated_step(
    old: Parameters,
    residuals: CrossProducts,
    origin_terms: OriginTerms,
    table: ParameterTable,
    control: Control,
) -> FactorUpdate:
    """Return the factors' new means, covariances and effects, with their new origin and unit.

    `residuals` are the posteriors' sums for what the `old` effects of any covariates leave of θ.
    `origin_terms` are the gradient and the curvature of the items' log-likelihood in the origin.
    """
    # 1. The covariates' effects.
    sizes = np.maximum(residuals.sizes, 1e-9)
    effects = old.regression
    if len(effects):
        change = _change_of_effects(old, residuals, table)
        effects = effects + change[1:]
        residuals = residuals.of_residuals(change)

    # 2. The origin and the means.
    means: Floats = residuals.cross[:, 0] / sizes[:, None]
    scatters: Floats = residuals.squares / sizes[:, None, None] - outer_products(means)
    origin, means, scatters = _origin_and_means(old, sizes, means, scatters, origin_terms, table)
    scatters = shrunk_toward_pooled(scatters, sizes)

    # 3. The covariances of what the covariates leave, and their unit.
    explained = np.zeros(scatters.shape)
    if old.observed is not None:
        explained = effects.T @ old.observed.covariances @ effects
    # The exact E-step's correction could take a variance near zero below it.
    variances = np.maximum(diagonals(scatters), diagonals(old.conditional.covariances) / 100)
    correlations = _correlations(scatters, variances, explained, sizes, old, table, control)
    covariances, unit = _covariances_and_unit(scatters, variances, correlations, sizes, old, table)

    # 4. The unit is to be that of a whole factor, with what the covariates explain.
    explained = explained / outer_products(unit)
    fixed_variances = covariances[0].diagonal()
    growth = np.sqrt(1 + explained[0].diagonal() / fixed_variances)
    covariances = (covariances + explained) / outer_products(growth)
    np.fill_diagonal(covariances[0], fixed_variances)
    unit = unit * growth

    regression = np.repeat((effects / unit * old.in_use)[None], len(sizes), axis=0)
    means = means / unit * old.in_use + 0.0  # adding zero turns −0.0 into 0.0
    factors = FactorModel.saturated(means, covariances, regression, old.observed)
    return FactorUpdate(factors, origin, unit)


def shrunk_toward_pooled(scatters: Floats, sizes: Floats) -> Floats:
    """Return (n S + pooled) / (n + 1) for each group's scatter S and size n; shape (G, K, K).

    One respondent's worth of all groups' mean scatter keeps that of a tiny group regular.
    """
    pooled = np.tensordot(sizes / sizes.sum(), scatters, 1)
    return scatters + (pooled - scatters) / (sizes + 1)[:, None, None]


def _change_of_effects(old: Parameters, residuals: CrossProducts, table: ParameterTable) -> Floats:
    """Regress the residuals on the covariates by generalised least squares, pooled over groups.

    Each group is weighted by its `old` precision matrix of θ, and keeps a free mean. The result is
    the change of the coefficients of (1, x), shape (1 + P, K). Its first row is zero, and so are
    the entries of fixed effects and of empty factors.
    """
    sizes = residuals.sizes[:, None, None]
    totals = residuals.design[:, 1:, :1]
    # The sums of products about each group's means: of x with x, and of x with the residuals.
    covariate_squares = residuals.design[:, 1:, 1:] - totals * totals.mT / sizes
    cross_products = residuals.cross[:, 1:] - totals * residuals.cross[:, :1] / sizes
    precisions = old.conditional.precisions
    terms, factors = np.nonzero((table.statuses["regression"][0] != FIXED) & old.in_use)
    information = sum(
        squares[np.ix_(terms, terms)] * precision[np.ix_(factors, factors)]
        for squares, precision in zip(covariate_squares, precisions, strict=True)
    )
    gradient = (cross_products @ precisions).sum(axis=0)[terms, factors]
    change = np.zeros(residuals.cross.shape[1:])
    change[1 + terms, factors] = np.linalg.solve(information, gradient)
    return change


def _origin_and_means(
    old: Parameters,
    sizes: Floats,
    means: Floats,
    scatters: Floats,
    origin_terms: OriginTerms,
    table: ParameterTable,
) -> tuple[Floats, Floats, Floats]:
    """Return the new origin (K,), the model's means from there (G, K), and the scatters about them.

    `means` are the groups' observed ones. The origin is the precision-weighted average of those
    that the table holds at zero, allowing for the items' `origin_terms`. What such a mean then
    misses goes into the scatter, and into the free means by their regression on it.
    """
    is_free = table.statuses["means"] == FREE
    covariances = old.conditional.covariances
    precisions = inverse_of_submatrices(covariances, ~is_free)
    informations = sizes[:, None, None] * precisions
    gradient = (informations @ means[..., None]).sum(axis=0)[:, 0] + origin_terms.gradient
    origin = np.linalg.solve(informations.sum(axis=0) + origin_terms.curvature, gradient)
    missed = (covariances @ precisions @ (means - origin)[..., None])[..., 0]
    return origin, (means - origin - missed) * is_free, scatters + outer_products(missed)


def _correlations(
    scatters: Floats,
    variances: Floats,
    explained: Floats,
    sizes: Floats,
    old: Parameters,
    table: ParameterTable,
    control: Control,
) -> Floats:
    """Return each group's correlations of what the covariates leave of θ, shape (G, K, K).

    They are the `scatters` scaled by the `variances` (G, K), and made positive definite. Those that
    are fixed or belong to an empty factor are zero. Any prior draws the whole factors'
    correlations, which include the covariances `explained` by the covariates, toward the table's
    values.
    """
    if table.prior_weight:
        # The prior is on the groups' average, so that their differences are left alone.
        whole_scales = outer_products(np.sqrt(variances + diagonals(explained)))
        average = np.tensordot(sizes / sizes.sum(), (scatters + explained) / whole_scales, 1)
        pull = table.prior_share * (table.covariance_values - average) * whole_scales
        scatters = scatters + pull_on_residuals(pull, old)
    identity = np.eye(table.n_factors)
    is_used_pair = np.outer(old.in_use, old.in_use)
    is_free = (table.statuses["covariances"] != FIXED) & is_used_pair & (identity == 0)
    correlations = np.where(is_free, scatters / outer_products(np.sqrt(variances)), identity)
    smallest = control.smallest_eigenvalue
    return np.array([positive_definite(matrix, smallest) for matrix in correlations])


def pull_on_residuals(pull: Floats, parameters: Parameters) -> Floats:
    """Carry a prior's `pull` (G, K, K) on the factors' covariances Σ to their residuals' ones, Ψ.

    The residuals are what any covariates leave. A change of their scatter has the gradient
    Ψ⁻¹ change Ψ⁻¹, and the prior has Σ⁻¹ pull Σ⁻¹. So the change is ΨΣ⁻¹ pull Σ⁻¹Ψ, off the
    diagonal. The pull itself would be ten times too strong on a factor with an R² of 0.9.
    """
    if parameters.observed is None:
        return pull
    shares_left = np.linalg.solve(parameters.covariances, parameters.conditional.covariances)
    return shares_left.mT @ pull @ shares_left * (1 - np.eye(parameters.n_factors))


def _covariances_and_unit(
    scatters: Floats,
    variances: Floats,
    correlations: Floats,
    sizes: Floats,
    old: Parameters,
    table: ParameterTable,
) -> tuple[Floats, Floats]:
    """Return the groups' covariances (G, K, K) in the new unit of θ, and that unit (K,).

    The unit starts as the pooled standard deviation of the groups whose variance is fixed, and is
    then adjusted to maximise the likelihood under the reference group's covariance. That is the
    table's fixed matrix if there is one, and otherwise the group's `correlations`.
    """
    reference = correlations[0] if table.fixed_covariance is None else table.fixed_covariance
    has_fixed_variance = diagonals(table.statuses["covariances"]) == FIXED
    weights = sizes[:, None] * has_fixed_variance
    unit = np.sqrt((weights * variances).sum(axis=0) / weights.sum(axis=0))
    # Where the correlations are not the observed ones, the best unit is not the observed one.
    observed = scatters[0] / outer_products(np.sqrt(variances[0]))
    no_prior = np.zeros(table.n_factors)
    unit *= best_scale(np.linalg.inv(reference) * observed, no_prior, no_prior, 1.0)

    is_estimated = old.in_use & ~has_fixed_variance
    new_variances = np.where(is_estimated, variances / unit**2, reference.diagonal())
    covariances = correlations * outer_products(np.sqrt(new_variances))
    covariances[0] = reference
    return covariances, unit
