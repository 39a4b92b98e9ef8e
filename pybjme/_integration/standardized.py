"""The standard errors of the standardised loadings, by the delta method."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pybjme._integration.delta_method import propagated
from pybjme._integration.uncertainty import Uncertainty
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.chain import Chain
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import count_parameters, to_vector

_STEP = 1e-6


def standardized_errors(
    parameters: Parameters, table: ParameterTable, numbering: Blocks, found: Uncertainty
) -> Floats:
    """Shape (J, K), with NaN for the zeros, and for what needs correlations that are not kept."""
    errors, shape = to_vector(found.errors, numbering), parameters.loadings.shape
    if np.isnan(errors).all() and len(errors):
        return np.full(shape, np.nan)
    jacobian = _jacobian(parameters, table, numbering) @ sparse.diags_array(
        np.nan_to_num(errors, nan=1)
    )
    jacobian.eliminate_zeros()
    if found.correlations is None:
        n_parameters = np.diff(sparse.csr_array(jacobian).indptr)
        own = np.where(n_parameters > 1, np.nan, np.abs(jacobian @ (1 + 0 * errors)))
    else:
        own = propagated(jacobian, found.correlations)
    return np.where(parameters.loadings != 0, own.reshape(shape), np.nan)


def _jacobian(parameters: Parameters, table: ParameterTable, numbering: Blocks) -> sparse.csr_array:
    """The derivatives of the reference group's standardised loadings, shape (J K, parameters).

    A loading is its slope times the factor's standard deviation over the item's `response_scale`,
    which depends on the variance of η and, in some families, on the intercepts.
    """
    chain, (n_items, k) = Chain(parameters, table, numbering, True), parameters.loadings.shape
    slopes, scales, loadings = (
        parameters.loadings,
        parameters.response_scale,
        parameters.standardized,
    )
    variances = parameters.covariance.diagonal()

    def log_slope(**changes: Floats) -> Floats:
        return np.log(replace(parameters, **changes).response_scale / scales) / _STEP  # type: ignore[arg-type]

    by_variance = log_slope(other_variance=parameters.other_variance + np.full(n_items, _STEP))
    steps = _STEP * np.eye(parameters.intercepts.shape[1])
    by_intercept = np.column_stack([log_slope(intercepts=parameters.intercepts + s) for s in steps])
    # The derivatives of each log scale, in the rows of the chain.
    by_own = np.hstack([2 * by_variance[:, None] * (slopes @ parameters.covariance), by_intercept])
    (items, places), (first, second) = np.nonzero(chain.in_items), chain.pairs
    of_items = sparse.csr_array((by_own[items, places], (items, np.arange(len(items)))))
    is_covariance, second = second < k, np.minimum(second, k - 1)
    n_places = is_covariance * np.where(first == second, 1, 2)
    of_pairs = by_variance[:, None] * n_places * slopes[:, first] * slopes[:, second]
    of_scales = sparse.hstack([of_items, sparse.csr_array(of_pairs)], "csr")

    through_scales = sparse.diags_array(loadings.ravel()) @ of_scales[np.arange(n_items).repeat(k)]
    own = np.flatnonzero(places < k)
    values = np.sqrt(variances)[places[own]] / scales[items[own]]
    direct = sparse.csr_array((values, (items[own] * k + places[own], own)), through_scales.shape)
    for pair in np.flatnonzero(is_covariance & (first == second)):
        factor = first[pair]
        where = np.arange(n_items) * k + factor, np.full(n_items, len(items) + pair)
        through_variance = loadings[:, factor] / variances[factor] / 2
        direct = direct + sparse.csr_array((through_variance, where), direct.shape)
    used, matrix = chain.of_group(0)
    every = sparse.eye_array(count_parameters(numbering), format="csr")
    return (direct - through_scales) @ matrix[: direct.shape[1]] @ every[used]
