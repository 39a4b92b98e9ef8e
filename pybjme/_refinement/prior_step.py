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
from pybjme._model.table import FIXED, ParameterTable


def step_prior(
    iterate: Iterate,
    by_group: list[Sums],
    gradient: Floats,
    curvature: Floats,
    table: ParameterTable,
    control: Control,
) -> Iterate:
    """Make the factors standard in the first group, and give the others their posteriors' moments.

    `gradient` and `curvature` are the items' part in the origin; see `ItemModels.step_effects`.
    """
    sizes = np.array([sums.size for sums in by_group])
    means = np.array([sums.first_moments for sums in by_group]) / sizes[:, None]
    scatters = np.array([sums.second_moments for sums in by_group]) / sizes[:, None, None]
    scatters -= means[:, :, None] * means[:, None]
    # One respondent's worth of the common covariance keeps that of a tiny group regular.
    shares = (sizes / sizes.sum())[:, None, None]
    scatters += ((shares * scatters).sum(axis=0) - scatters) / (sizes + 1)[:, None, None]
    deviations = np.sqrt(scatters.diagonal(axis1=1, axis2=2))
    observed = scatters / (deviations[:, :, None] * deviations[:, None])

    # The prior is on the groups' average, so that their differences are left alone.
    pull = table.prior_weight / (1 + table.prior_weight)
    correlations = observed + pull * (table.covariance_values - (shares * observed).sum(axis=0))
    used, identity = iterate.parameters.in_use, np.eye(table.n_factors)
    is_free = (table.statuses["covariances"] != FIXED) & np.outer(used, used) & (identity == 0)
    correlations = np.array(
        [
            positive_definite(matrix, control.smallest_eigenvalue)
            for matrix in np.where(is_free, correlations, identity)
        ]
    )
    first = correlations[0] if table.fixed_covariance is None else table.fixed_covariance
    none = np.zeros(len(used))
    unit = deviations[0] * best_scale(np.linalg.inv(first) * observed[0], none, none, 1.0)
    relative = np.where(used, deviations / unit, 1)
    covariances = correlations * (relative[:, :, None] * relative[:, None])
    covariances[0] = first

    precision = sizes[0] * np.linalg.inv(scatters[0])
    means[0] += np.linalg.solve(precision + curvature, gradient - curvature @ means[0])
    parameters = replace(iterate.parameters, covariances=covariances)
    parameters = parameters.with_means((means - means[0]) / unit * used)
    return replace(iterate, parameters=parameters).restandardized(means[0], unit)
