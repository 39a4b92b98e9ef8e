"""The standard errors of figures that are functions of the estimates, by the delta method.

The P estimated parameters are numbered by a `numbering`, and their `covariance` has shape (P, P),
with NaN for those that are not identified. A figure with the gradient g has the variance gᵀ C g.
There are G groups and K factors.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks, in_any_group
from pybjme._model.chain import group_steps, in_table_metric, items_jacobian
from pybjme._model.factor_derivatives import derivative
from pybjme._model.factor_model import FactorModel
from pybjme._model.labels import defined_values
from pybjme._model.normal import as_correlations, diagonals
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import from_vector, to_vector

_STEP = 1e-5  # of a central difference, in standard errors


def propagated(jacobian: Floats | sparse.csr_array, covariance: Floats) -> Floats:
    """The standard error √(gᵀ C g) for each row g of the `jacobian`, with C the `covariance`.

    It is NaN for a row that depends on a parameter whose variance is NaN.
    """
    rows = sparse.csr_array(jacobian)
    rows.eliminate_zeros()
    used = np.unique(rows.indices)
    rows = rows[:, used]
    covariance = covariance[np.ix_(used, used)]
    # The product of a sparse row leaves out the covariances that it does not need.
    variances = rows.multiply(rows @ np.nan_to_num(covariance)).sum(axis=1)
    depends_on_nan = abs(rows) @ np.isnan(covariance.diagonal()) > 0
    return np.where(depends_on_nan, np.nan, np.sqrt(np.abs(variances)))


def derived_errors(
    parameters: Parameters,
    table: ParameterTable,
    numbering: Blocks,
    covariance: Floats,
    sizes: Floats,
) -> dict[str, Floats]:
    """The standard errors of the figures that a fit reports, but that are not its parameters.

    A structured model, or one with covariates or outcomes, gets those of the factors' marginal
    "covariances" (G, K, K) and of the reference group's "correlations" (K, K). A table that sets
    items' values by group gets "dif", and a model with definitions gets "defined". One with a
    bank's items gets "population" (2, traits), for the means and standard deviations of all groups
    together, which have these `sizes`.
    """
    derived = {}
    factors = in_table_metric(parameters.factors, table)
    if table.is_structured or parameters.observed is not None:
        shape = (parameters.n_factors, parameters.n_factors)
        derived["covariances"] = np.array(
            [
                _factor_matrix_errors(_covariances, shape, factors, numbering, g, covariance)
                for g in range(parameters.n_groups)
            ]
        )
        derived["correlations"] = _factor_matrix_errors(
            _correlations, shape, factors, numbering, 0, covariance
        )
    if table.by_group.any():
        derived["dif"] = _effect_errors(parameters, table, numbering, covariance)
    if table.named is not None and table.named.definitions:
        derived["defined"] = _definition_errors(parameters, table, numbering, covariance)
    if table.banked.any():
        derived["population"] = _population_errors(parameters, numbering, covariance, sizes)
    return derived


def _population_errors(
    parameters: Parameters, numbering: Blocks, covariance: Floats, sizes: Floats
) -> Floats:
    """The standard errors of the traits' means and standard deviations over all groups.

    With the groups' shares w, means μ and variances v, the mean is m = Σ w μ and the variance
    Σ w (v + (μ − m)²). The shares count as known. The shape is (2, traits).
    """
    k = parameters.n_traits
    pooled = parameters.pooled(sizes)
    offsets = (parameters.prior.means - pooled.prior.means)[:, :k]
    deviations = np.sqrt(pooled.covariance.diagonal()[:k])
    jacobian = np.zeros((len(covariance), 2, k))
    for g, share in enumerate(sizes / sizes.sum()):
        for numbers, stepped in group_steps(parameters.factors, numbering, g):
            in_means = derivative(stepped.marginal.means)[:, 0, :k]
            in_variances = diagonals(derivative(stepped.marginal.covariances))[:, 0, :k]
            jacobian[numbers, 0] += share * in_means
            jacobian[numbers, 1] += share * (in_variances / 2 + offsets[g] * in_means) / deviations
    return propagated(jacobian.reshape(-1, 2 * k).T, covariance).reshape(2, k)


def _covariances(factors: FactorModel) -> NDArray:
    """The factors' marginal covariances, which include what any covariates explain."""
    return factors.marginal.covariances


def _correlations(factors: FactorModel) -> NDArray:
    """The factors' marginal correlations, which include what any covariates explain."""
    return as_correlations(factors.marginal.covariances)


def _factor_matrix_errors(
    figure: Callable[[FactorModel], NDArray],
    shape: tuple[int, int],
    factors: FactorModel,
    numbering: Blocks,
    group: int,
    covariance: Floats,
) -> Floats:
    """The standard errors of a matrix of this `shape` that `figure` makes of a group's factors.

    Its derivatives are taken by complex steps, for a few parameters at a time. In `stepped` the
    first axis runs over those parameters. `covariance` (P, P) is that of all estimates.
    """
    jacobian: sparse.csr_array = sparse.csr_array((shape[0] * shape[1], len(covariance)))
    for numbers, stepped in group_steps(factors, numbering, group):
        derivatives = derivative(figure(stepped)).reshape(len(numbers), -1)
        steps, entries = np.nonzero(derivatives)
        values = derivatives[steps, entries]
        jacobian = jacobian + sparse.csr_array((values, (entries, numbers[steps])), jacobian.shape)
    return propagated(jacobian, covariance).reshape(shape)


def _effect_errors(
    parameters: Parameters, table: ParameterTable, numbering: Blocks, covariance: Floats
) -> Floats:
    """The standard errors of a group's slopes and intercepts less those of the reference group.

    The result has the shape of the block `dif`, and is NaN outside the entries `table.by_group`.
    """
    # The derivatives of every group's slopes and intercepts, a row each, group after group.
    jacobian = items_jacobian(parameters, table, numbering, len(covariance))
    # `dif` has a further column between the slopes and the intercepts, which those rows lack.
    rows = np.flatnonzero(np.delete(table.by_group, parameters.n_factors, axis=2))
    reference_rows = rows % parameters.item_values_by_group[0].size
    errors = np.full(table.by_group.shape, np.nan)
    errors[table.by_group] = propagated(jacobian[rows] - jacobian[reference_rows], covariance)
    return errors


def _definition_errors(
    parameters: Parameters, table: ParameterTable, numbering: Blocks, covariance: Floats
) -> Floats:
    """The standard error of each value that the model's text defines from labelled parameters.

    The derivatives are central differences. A value that is not finite has an error of NaN.
    """
    estimates = to_vector(parameters.blocks, numbering)
    values = defined_values(parameters, table)
    jacobian = np.zeros((len(values), len(estimates)))
    for number in _numbers_behind_labels(table, numbering, parameters.n_factors):
        # A parameter in an outcome's units can be of any size.
        length = _STEP * np.nan_to_num(np.sqrt(covariance[number, number]), nan=1)
        step = length * (np.arange(len(estimates)) == number)
        above = defined_values(from_vector(estimates + step, parameters, table, numbering), table)
        below = defined_values(from_vector(estimates - step, parameters, table, numbering), table)
        jacobian[:, number] = (above - below) / (2 * length)
    return np.where(np.isfinite(values), propagated(jacobian, covariance), np.nan)


def _numbers_behind_labels(
    table: ParameterTable, numbering: Blocks, n_factors: int
) -> NDArray[np.intp]:
    """The sorted numbers of the estimated parameters on which some label's value can depend."""
    is_labelled = {name: labels > 0 for name, labels in table.labels.items()}
    # A group's labelled value is its effect plus the slope or intercept that the groups share.
    has_group_label = in_any_group(is_labelled["dif"])
    is_labelled["loadings"] = is_labelled["loadings"] | has_group_label[:, :n_factors]
    is_labelled["intercepts"] = is_labelled["intercepts"] | has_group_label[:, n_factors + 1 :]
    by_block = [numbering[name][mask] for name, mask in is_labelled.items()]
    numbers = np.unique(np.concatenate(by_block))
    return numbers[numbers >= 0]
