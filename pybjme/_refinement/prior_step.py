"""The M-step of the factors' distribution, with the factors' origin and unit moved as well.

Plain EM changes those two very slowly. Estimating them as if they were free, and then moving them
into the items, is parameter expansion (Liu, Rubin and Wu, 1998).
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.passes import Iterate, Sums
from pybjme._kernels.layout import Floats
from pybjme._kernels.scale import best_scale
from pybjme._model.prior import positive_definite
from pybjme._model.table import FIXED, PENALISED, ParameterTable


def step_prior(
    iterate: Iterate,
    sums: Sums,
    table: ParameterTable,
    penalties: Floats,
    control: Control,
    anchored: bool,
) -> Iterate:
    """Move the posteriors' mean and variances into the items, and their correlations into Σ.

    `penalties` (K,) is the L1 penalty that each factor's loadings pay. If `anchored`, the penalised
    correlations have a prior at the table's values, which is worth a share of the respondents.
    """
    mean = sums.first_moments / sums.size
    scatter = sums.second_moments / sums.size - mean[:, None] * mean
    covariance = table.fixed_covariance
    is_restricted = covariance is not None or anchored
    if covariance is None:
        scatter = _penalised(scatter, penalties / sums.size)
        scale = np.sqrt(scatter.diagonal())
        used = iterate.parameters.in_use  # empty factors stand apart
        estimates = scatter * np.outer(used / scale, used / scale)
        if anchored:
            pull = control.anchor_share * (table.covariances == PENALISED) * np.outer(used, used)
            estimates += pull * (table.covariance_values - estimates)
        covariance = np.where(table.covariances == FIXED, table.covariance_values, estimates)
        covariance = positive_definite(covariance, control.smallest_eigenvalue)
    moved = replace(iterate, parameters=iterate.parameters.with_covariance(covariance))
    if is_restricted:
        scale = best_unit(covariance, scatter)
    return moved.restandardized(mean, scale)


def best_unit(covariance: Floats, scatter: Floats) -> Floats:
    """What to divide factors with this `scatter` by, so that the `covariance` suits them best."""
    none = np.zeros(len(scatter))
    return best_scale(np.linalg.inv(covariance) * scatter, none, none, 1.0)


def has_strayed(
    correlations: Floats, used: NDArray[np.bool_], table: ParameterTable, control: Control
) -> bool:
    """Whether a penalised correlation of two factors in use is far from the table's value."""
    watched = (table.covariances == PENALISED) & np.outer(used, used)
    distances = np.abs(correlations - table.covariance_values)[watched]
    return bool(distances.max(initial=0) > control.anchor_beyond)


def _penalised(scatter: Floats, penalties: Floats) -> Floats:
    """A wider factor has larger loadings, and so more penalty: Σ = S − Σ diag(penalties) Σ.

    With S = L Lᵀ and Σ = L X Lᵀ this is a quadratic in each eigenvalue of Lᵀ diag(penalties) L.
    Iterating it instead would not converge where the items far outnumber the respondents.
    """
    if not penalties.any():
        return scatter
    root = np.linalg.cholesky(scatter)
    values, vectors = np.linalg.eigh((root.T * penalties) @ root)
    axes = root @ vectors
    return (axes * 2 / (1 + np.sqrt(1 + 4 * values))) @ axes.T
