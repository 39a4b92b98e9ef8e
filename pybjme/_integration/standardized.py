"""The standard errors of the standardised loadings, by the delta method.

Item j's standardised loading on factor k is λ = a σ / s, where a is its slope, σ the factor's
standard deviation, and s the item's `response_scale`. That scale depends on the variance aᵀΣa of
the item's η and, in some families, on its intercepts at η's mean. All are those of the reference
group. There are J items, K factors and P numbered parameters.

Derivatives are first taken in the rows of the `Chain`: the items' slopes and intercepts, and then
the `pairs`, of which those with two indices under K are entries of Σ.
"""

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
    parameters: Parameters, table: ParameterTable, numbering: Blocks, uncertainty: Uncertainty
) -> Floats:
    """The standard errors of the standardised loadings, shape (J, K).

    They are NaN for the zeros. If the estimates' correlations were not kept, they are also NaN for
    every loading that depends on more than one parameter.
    """
    errors = to_vector(uncertainty.errors, numbering)
    shape = parameters.loadings.shape
    if len(errors) and np.isnan(errors).all():
        return np.full(shape, np.nan)
    # With the parameters in units of their standard errors, their covariances are correlations.
    to_unit_errors = sparse.diags_array(np.nan_to_num(errors, nan=1))
    jacobian = _loading_jacobian(parameters, table, numbering) @ to_unit_errors
    jacobian.eliminate_zeros()
    if uncertainty.correlations is None:
        n_parameters_used = np.diff(sparse.csr_array(jacobian).indptr)
        one_or_nan = np.where(np.isfinite(errors), 1.0, np.nan)
        loading_errors = np.where(n_parameters_used > 1, np.nan, np.abs(jacobian @ one_or_nan))
    else:
        loading_errors = propagated(jacobian, uncertainty.correlations)
    return np.where(parameters.loadings != 0, loading_errors.reshape(shape), np.nan)


def _loading_jacobian(
    parameters: Parameters, table: ParameterTable, numbering: Blocks
) -> sparse.csr_array:
    """The derivatives of the standardised loadings in the numbered parameters, shape (J K, P).

    The change of λ = a σ / s is that at a fixed scale s, less λ times the change of log s.
    """
    chain = Chain(parameters, table, numbering, is_marginal=True)
    n_items, n_factors = parameters.loadings.shape
    item_of_loading = np.arange(n_items).repeat(n_factors)
    log_scale_jacobian = _log_scale_jacobian(parameters, chain)[item_of_loading]
    through_scales = sparse.diags_array(parameters.standardized.ravel()) @ log_scale_jacobian
    direct = _jacobian_at_fixed_scales(parameters, chain)
    numbers, chain_matrix = chain.of_group(0)
    identity = sparse.eye_array(count_parameters(numbering), format="csr")
    # The chain's last rows are any careless shares, on which no loading depends.
    return (direct - through_scales) @ chain_matrix[: direct.shape[1]] @ identity[numbers]


def _log_scale_jacobian(parameters: Parameters, chain: Chain) -> sparse.csr_array:
    """The derivatives of each item's log s, shape (J, item parameters + pairs).

    Those in the variance of η and in the intercepts are forward differences. The variance aᵀΣa then
    has the derivatives 2 Σa in the slopes, aₖ² in a variance, and 2 aₖaₘ in a covariance. The mean
    aᵀμ of η acts as a shift of the intercepts does.
    """
    slopes = parameters.loadings
    n_items, n_factors = slopes.shape

    def forward_difference(stepped: Parameters) -> Floats:
        return np.log(stepped.response_scale / parameters.response_scale) / _STEP

    larger_variance = parameters.other_variance + np.full(n_items, _STEP)
    in_eta_variance = forward_difference(replace(parameters, other_variance=larger_variance))
    in_intercepts = np.column_stack(
        [
            forward_difference(replace(parameters, intercepts=parameters.intercepts + step))
            for step in _STEP * np.eye(parameters.intercepts.shape[1])
        ]
    )
    in_slopes = 2 * in_eta_variance[:, None] * (slopes @ parameters.covariance)
    in_eta_mean = (in_intercepts * parameters.kinds.eta_multiples).sum(axis=1, keepdims=True)
    in_slopes += in_eta_mean * parameters.prior.means[0]
    items, positions = np.nonzero(chain.item_parameter_mask)
    values = np.hstack([in_slopes, in_intercepts])[items, positions]
    in_item_parameters = sparse.csr_array((values, (items, np.arange(len(items)))))

    # A pair stands twice in Σ if it is a covariance, once if a variance, and not at all if a mean.
    first, second = chain.pairs
    is_in_covariance = second < n_factors
    second = np.minimum(second, n_factors - 1)
    n_entries = is_in_covariance * np.where(first == second, 1, 2)
    in_pairs = in_eta_variance[:, None] * n_entries * slopes[:, first] * slopes[:, second]
    in_pairs += in_eta_mean * slopes[:, first] * ~is_in_covariance
    return sparse.hstack([in_item_parameters, sparse.csr_array(in_pairs)], "csr")


def _jacobian_at_fixed_scales(parameters: Parameters, chain: Chain) -> sparse.csr_array:
    """The derivatives of λ = a σ / s with s held fixed, shape (J K, item parameters + pairs).

    They are σ / s in the loading's slope, and λ / (2 σ²) in its factor's variance.
    """
    n_items, n_factors = parameters.loadings.shape
    variances = parameters.covariance.diagonal()
    items, positions = np.nonzero(chain.item_parameter_mask)
    first, second = chain.pairs
    shape = (n_items * n_factors, len(items) + len(first))

    slope_columns = np.flatnonzero(positions < n_factors)
    slope_items, slope_factors = items[slope_columns], positions[slope_columns]
    in_slopes = np.sqrt(variances)[slope_factors] / parameters.response_scale[slope_items]
    slope_rows = slope_items * n_factors + slope_factors
    jacobian = sparse.csr_array((in_slopes, (slope_rows, slope_columns)), shape)
    for pair in np.flatnonzero(first == second):
        factor = first[pair]
        rows = np.arange(n_items) * n_factors + factor
        columns = np.full(n_items, len(items) + pair)
        in_variance = parameters.standardized[:, factor] / variances[factor] / 2
        jacobian = jacobian + sparse.csr_array((in_variance, (rows, columns)), shape)
    return jacobian
