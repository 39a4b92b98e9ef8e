"""The M-step of the factors' distributions in several groups."""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import ByGroup
from pybjme._kernels.layout import Floats
from pybjme._model.prior import LatentPrior, positive_definite
from pybjme._model.table import FIXED, PENALISED, ParameterTable
from pybjme._refinement.prior_step import best_unit


def step_priors(
    iterate: Iterate,
    by_group: ByGroup,
    of_origin: tuple[Floats, Floats],
    table: ParameterTable,
    control: Control,
    anchored: bool,
) -> Iterate:
    """As `step_prior`. The factors are standard in the first group, and free in the others.

    `of_origin` is from `EffectModels.origin_model`.
    """
    sums = [by_group[g] for g in range(len(by_group))]
    sizes = np.array([own.size for own in sums])
    means = np.array([own.first_moments for own in sums]) / sizes[:, None]
    scatters = np.array([own.second_moments for own in sums]) / sizes[:, None, None]
    scatters -= means[:, :, None] * means[:, None]
    # One respondent's worth of the common covariance keeps that of a tiny group regular.
    common, shares = np.average(scatters, axis=0, weights=sizes), sizes / (sizes + 1)
    scatters = common + shares[:, None, None] * (scatters - common)

    used = iterate.parameters.in_use
    deviations = np.sqrt(scatters.diagonal(axis1=1, axis2=2))
    correlations = scatters / (deviations[:, :, None] * deviations[:, None])
    if anchored:
        # The prior is on the groups' average, so that their differences are left alone.
        distances = table.covariance_values - np.average(correlations, axis=0, weights=sizes)
        correlations += control.anchor_share * (table.covariances == PENALISED) * distances
    is_zero = (table.group_covariances == FIXED) | ~np.outer(used, used)
    correlations = np.where(is_zero, np.eye(len(used)), correlations)
    correlations = np.array(
        [positive_definite(c, control.smallest_eigenvalue) for c in correlations]
    )

    first = correlations[0] if table.fixed_covariance is None else table.fixed_covariance
    is_restricted = anchored or table.fixed_covariance is not None
    unit = best_unit(first, scatters[0]) if is_restricted else deviations[0]
    relative = np.where(used, deviations / unit, 1)
    covariances = correlations * (relative[:, :, None] * relative[:, None])
    covariances[0] = first
    (gradient, curvature), pull = of_origin, sizes[0] * np.linalg.inv(scatters[0])
    origin = np.linalg.solve(pull + curvature, pull @ means[0] + gradient)
    means[0] = origin
    prior = LatentPrior((means - origin) / unit * used, covariances)
    moved = replace(iterate, parameters=replace(iterate.parameters, prior=prior))
    return moved.restandardized(origin, unit)
