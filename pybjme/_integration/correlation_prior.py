"""The sampling covariance of the factors' correlations, and the precision of their prior.

The P estimated parameters are numbered by a `numbering`, which has an array for each parameter
block, with −1 for what is not estimated. N is the sample's summed weight.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import count_parameters

_FactorPairs = tuple[NDArray[np.intp], NDArray[np.intp]]


def correlation_precision(
    parameters: Parameters, table: ParameterTable, numbering: Blocks, group_sizes: Floats
) -> tuple[NDArray[np.intp], Floats]:
    """The numbers of the parameters that the correlations' prior acts on, and its precision there.

    The prior holds as much as `prior_weight` × N directly observed θ would. Without one, both
    results are empty.
    """
    k, m = np.nonzero(np.tril(numbering["covariances"][0] >= 0))
    if not table.prior_weight or not len(k):
        return np.zeros(0, np.intp), np.zeros((0, 0))
    n_parameters = count_parameters(numbering)
    jacobian = _correlation_jacobian(parameters, numbering, group_sizes, (k, m), n_parameters)
    used = np.flatnonzero(jacobian.any(axis=0))
    jacobian = jacobian[:, used]
    correlations = parameters.correlations
    in_one_observation = covariance_of_correlations(
        correlations, correlations, (k[:, None], m[:, None]), (k, m)
    )
    prior_size = table.prior_weight * group_sizes.sum()
    return used, prior_size * jacobian.T @ np.linalg.solve(in_one_observation, jacobian)


def _correlation_jacobian(
    parameters: Parameters,
    numbering: Blocks,
    group_sizes: Floats,
    pairs: _FactorPairs,
    n_parameters: int,
) -> Floats:
    """How the correlations of these `pairs` of factors move with the parameters; (pairs, P).

    The correlations are averaged over the groups, in proportion to their sizes.
    """
    k, m = pairs
    rows = np.arange(len(k))
    jacobian = np.zeros((len(k), n_parameters + 1))  # the last column takes the number −1
    group_shares = group_sizes / group_sizes.sum()
    for numbers, covariance, share in zip(
        numbering["covariances"], parameters.covariances, group_shares, strict=False
    ):
        variances = covariance.diagonal()
        in_covariance = share / np.sqrt(variances[k] * variances[m])
        jacobian[rows, numbers[k, m]] = in_covariance
        for factor in (k, m):
            in_variance = -in_covariance * covariance[k, m] / variances[factor] / 2
            jacobian[rows, numbers[factor, factor]] = in_variance
    return jacobian[:, :-1]


def covariance_of_correlations(
    correlations: Floats, moments: Floats, first: _FactorPairs, second: _FactorPairs
) -> Floats:
    """N times the covariance of the estimated correlations of the `first` and the `second` pairs.

    The factors have these `correlations`, and are seen with normal errors, with which their
    covariance is S, the `moments`. N times the covariance of the sample moments (k, m) and (p, r)
    is then SₖₚSₘᵣ + SₖᵣSₘₚ, and the delta method does the rest. The index arrays are broadcast.
    """

    def linear_terms(k: NDArray, m: NDArray) -> list[tuple[Floats | float, NDArray, NDArray]]:
        """A correlation's derivative in its covariance and two variances, with their indices."""
        return [(1, k, m), (-correlations[k, m] / 2, k, k), (-correlations[k, m] / 2, m, m)]

    return np.sum(
        [
            left * right * (moments[k, p] * moments[m, r] + moments[k, r] * moments[m, p])
            for left, k, m in linear_terms(*first)
            for right, p, r in linear_terms(*second)
        ],
        axis=0,
    )
