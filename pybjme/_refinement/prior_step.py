"""The M-step of the factors' distribution, with the factors' origin and unit moved as well.

Plain EM changes those two very slowly. Estimating them as if they were free, and then moving them
into the items, is parameter expansion (Liu, Rubin and Wu, 1998).
"""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate, Sums
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._kernels.scale import best_scale
from pybjme._model.parameters import Parameters
from pybjme._model.prior import positive_definite
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._refinement.item_models import inverse_within


def step_prior(
    sample: Sample,
    iterate: Iterate,
    by_group: list[Sums],
    gradient: Floats | float,
    curvature: Floats | float,
    table: ParameterTable,
    control: Control,
) -> Iterate:
    """Give each group its posteriors' moments, with fixed means at zero and fixed variances at one.

    `gradient` and `curvature` are the items' part in the origin; see `ItemModels.step_effects`.
    """
    old, statuses = iterate.parameters, table.statuses["covariances"]
    sizes = np.maximum([sums.size for sums in by_group], 1e-9)
    means = np.array([sums.first_moments for sums in by_group]) / sizes[:, None]
    scatters = np.array([sums.second_moments for sums in by_group]) / sizes[:, None, None]
    scatters -= means[:, :, None] * means[:, None]
    regression, last, explained = old.regression, old.conditional.covariances, 0 * scatters
    if old.covariates is not None:
        known = sample.covariate_sums / sizes[:, None, None]
        crosses = np.array([sums.cross for sums in by_group]) / sizes[:, None, None]
        regression, means, scatters = _regressed(old, table, sizes, known, crosses, means, scatters)
        explained = old.covariates.explained(regression)
    # The origin is the mean where that is fixed. The free means follow by regression.
    has_mean = table.statuses["coefficients"] == FREE
    precisions = inverse_within(last, ~has_mean)
    weighted = sizes[:, None, None] * precisions
    pull = (weighted @ means[..., None]).sum(axis=0)[:, 0] + gradient
    origin = np.linalg.solve(weighted.sum(axis=0) + curvature, pull)
    missed = last @ precisions @ (means - origin)[..., None]
    means = (means - origin - missed[..., 0]) * has_mean
    scatters += missed * missed.mT
    # One respondent's worth of the common covariance keeps that of a tiny group regular.
    shares = (sizes / sizes.sum())[:, None, None]
    scatters += ((shares * scatters).sum(axis=0) - scatters) / (sizes + 1)[:, None, None]
    # The exact E-step's correction could take a variance near zero below it.
    variances = scatters.diagonal(axis1=1, axis2=2)
    deviations = np.sqrt(np.maximum(variances, last.diagonal(axis1=1, axis2=2) / 100))
    observed = scatters / _products(deviations)

    # The prior is on the groups' average, so that their differences are left alone.
    totals = _products(np.sqrt(deviations**2 + explained.diagonal(axis1=1, axis2=2)))
    pull = table.covariance_values - (shares * (scatters + explained) / totals).sum(axis=0)
    correlations = observed + table.prior_share * pull * totals / _products(deviations)
    used, identity = old.in_use, np.eye(table.n_factors)
    is_free = (statuses != FIXED) & np.outer(used, used) & (identity == 0)
    correlations = np.array(
        [
            positive_definite(matrix, control.smallest_eigenvalue)
            for matrix in np.where(is_free, correlations, identity)
        ]
    )
    paths = old.paths.copy()
    if table.named is not None and (model := table.path_model) is not None:
        own, smallest = slice(model.n_traits), control.smallest_eigenvalue
        for g, scatter in enumerate(scatters[:, own, own]):
            is_held = table.named.sharing & (g == 0)
            paths[g], deviations[g, own] = model.fitted(paths[g], scatter, is_held, smallest)
        correlations[:, own, own] = observed[:, own, own] = model.correlations(paths)
    first = correlations[0] if table.fixed_covariance is None else table.fixed_covariance
    none, is_standard = np.zeros(len(used)), statuses.diagonal(axis1=1, axis2=2) == FIXED
    counted = sizes[:, None] * is_standard
    unit = np.sqrt((counted * deviations**2).sum(axis=0) / counted.sum(axis=0))
    unit *= best_scale(np.linalg.inv(first) * observed[0], none, none, 1.0)
    relative = np.where(used & ~is_standard, deviations / unit, np.sqrt(first.diagonal()))
    covariances = correlations * _products(relative)
    covariances[0] = first
    # The unit is that of a whole factor, with what the covariates explain.
    explained = explained / _products(unit)
    growth = np.sqrt(1 + explained[0].diagonal() / first.diagonal())
    covariances, unit = (covariances + explained) / _products(growth), unit * growth
    np.fill_diagonal(covariances[0], first.diagonal())
    parameters = replace(
        old, covariances=covariances, regression=regression / unit * used, paths=paths
    )
    parameters = parameters.with_means(means / unit * used)
    return replace(iterate, parameters=parameters).restandardized(origin, unit)


def _products(deviations: Floats) -> Floats:
    return deviations[..., :, None] * deviations[..., None, :]


def _regressed(
    old: Parameters,
    table: ParameterTable,
    sizes: Floats,
    known: Floats,
    crosses: Floats,
    means: Floats,
    scatters: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The effects by generalised least squares, and the means and scatters that they leave.

    `known` has each group's mean products of (1, x), and `crosses` those of x with what the old
    effects left of θ.
    """
    centres, precisions = known[:, 0, 1:], sizes[:, None, None] * old.conditional.precisions
    spreads, crosses = (
        known[:, 1:, 1:] - _products(centres),
        crosses - centres[..., None] * means[:, None],
    )
    p, k = free = np.nonzero((table.statuses["regression"] == FREE) & old.in_use)
    curvature = sum(
        s[np.ix_(p, p)] * w[np.ix_(k, k)] for s, w in zip(spreads, precisions, strict=True)
    )
    step = np.zeros(old.regression.shape)
    step[free] = np.linalg.solve(curvature, (crosses @ precisions).sum(axis=0)[free])
    taken = step.T @ (crosses - spreads @ step / 2)
    return old.regression + step, means - centres @ step, scatters - taken - taken.mT
