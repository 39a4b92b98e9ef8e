"""The M-step of the factors' distribution, with the factors' origin and unit moved as well.

Plain EM changes those two very slowly. Estimating them as if they were free, and then moving them
into the items, is parameter expansion (Liu, Rubin and Wu, 1998).
"""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate, Sums
from pybjme._kernels.layout import Floats
from pybjme._kernels.scale import best_scale
from pybjme._model.prior import positive_definite
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._refinement.item_models import inverse_within


def step_prior(
    iterate: Iterate,
    by_group: list[Sums],
    gradient: Floats,
    curvature: Floats,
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
    # The origin is the mean where that is fixed. The free means follow by regression.
    has_mean = table.statuses["coefficients"] == FREE
    precisions = inverse_within(old.covariances, ~has_mean)
    weighted = sizes[:, None, None] * precisions
    pull = (weighted @ means[..., None]).sum(axis=0)[:, 0] + gradient
    origin = np.linalg.solve(weighted.sum(axis=0) + curvature, pull)
    missed = old.covariances @ precisions @ (means - origin)[..., None]
    means = (means - origin - missed[..., 0]) * has_mean
    scatters += missed * missed.mT
    # One respondent's worth of the common covariance keeps that of a tiny group regular.
    shares = (sizes / sizes.sum())[:, None, None]
    scatters += ((shares * scatters).sum(axis=0) - scatters) / (sizes + 1)[:, None, None]
    # The exact E-step's correction could take a variance near zero below it.
    variances = scatters.diagonal(axis1=1, axis2=2)
    deviations = np.sqrt(np.maximum(variances, old.covariances.diagonal(axis1=1, axis2=2) / 100))
    observed = scatters / (deviations[:, :, None] * deviations[:, None])

    # The prior is on the groups' average, so that their differences are left alone.
    weight = table.prior_weight / (1 + table.prior_weight)
    correlations = observed + weight * (table.covariance_values - (shares * observed).sum(axis=0))
    used, identity = old.in_use, np.eye(table.n_factors)
    is_free = (statuses != FIXED) & np.outer(used, used) & (identity == 0)
    correlations = np.array(
        [
            positive_definite(matrix, control.smallest_eigenvalue)
            for matrix in np.where(is_free, correlations, identity)
        ]
    )
    first = correlations[0] if table.fixed_covariance is None else table.fixed_covariance
    none, is_standard = np.zeros(len(used)), statuses.diagonal(axis1=1, axis2=2) == FIXED
    unit = np.sqrt(np.average(deviations**2, axis=0, weights=sizes[:, None] * is_standard))
    unit *= best_scale(np.linalg.inv(first) * observed[0], none, none, 1.0)
    relative = np.where(used & ~is_standard, deviations / unit, np.sqrt(first.diagonal()))
    covariances = correlations * (relative[:, :, None] * relative[:, None])
    covariances[0] = first
    parameters = replace(old, covariances=covariances).with_means(means / unit * used)
    return replace(iterate, parameters=parameters).restandardized(origin, unit)
