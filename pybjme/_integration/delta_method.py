"""The standard errors of figures that are functions of the estimates."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks, in_any_group
from pybjme._model.chain import group_steps, in_table_metric, item_chains
from pybjme._model.factor_derivatives import derivative
from pybjme._model.factor_model import FactorModel
from pybjme._model.labels import defined_values
from pybjme._model.normal import as_correlations
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import from_vector, to_vector

_STEP = 1e-5


def propagated(jacobian: Floats | sparse.csr_array, covariance: Floats) -> Floats:
    """The standard errors of the Jacobian's rows; NaN for those that lean on a NaN variance."""
    rows = sparse.csr_array(jacobian)
    rows.eliminate_zeros()
    used = np.unique(rows.indices)
    rows, covariance = rows[:, used], covariance[np.ix_(used, used)]
    # The product of a sparse row leaves out the covariances that it does not need.
    variances = rows.multiply(rows @ np.nan_to_num(covariance)).sum(axis=1)
    leans_on_nan = abs(rows) @ np.isnan(covariance.diagonal()) > 0
    return np.where(leans_on_nan, np.nan, np.sqrt(np.abs(variances)))


def derived_errors(
    parameters: Parameters, table: ParameterTable, numbering: Blocks, covariance: Floats
) -> dict[str, Floats]:
    """Those that a fit reports of figures that are no parameters of its own model.

    They are the factors' whole "covariances" (G, K, K), the reference group's "correlations"
    (K, K), the effects in "dif" and what the model has "defined".
    """
    derived, factors = {}, in_table_metric(parameters.factors, table)

    def of_group(group: int, figure: Callable[[FactorModel], NDArray]) -> Floats:
        shape = (parameters.n_factors,) * 2
        jacobian: sparse.csr_array = sparse.csr_array((shape[0] * shape[1], len(covariance)))
        for numbers, stepped in group_steps(factors, numbering, group):
            moves = derivative(figure(stepped)).reshape(len(numbers), -1)
            columns, rows = np.nonzero(moves)
            entries = moves[columns, rows], (rows, numbers[columns])
            jacobian = jacobian + sparse.csr_array(entries, jacobian.shape)
        return propagated(jacobian, covariance).reshape(shape)

    if table.is_structured or parameters.observed is not None:
        groups = range(parameters.n_groups)
        derived["covariances"] = np.array([of_group(g, _covariances) for g in groups])
        derived["correlations"] = of_group(0, lambda own: as_correlations(_covariances(own)))
    if table.by_group.any():
        derived["dif"] = _of_effects(parameters, table, numbering, covariance)
    if table.named is not None and table.named.definitions:
        derived["defined"] = _of_definitions(parameters, table, numbering, covariance)
    return derived


def _covariances(factors: FactorModel) -> NDArray:
    return factors.marginal.covariances


def _of_effects(
    parameters: Parameters, table: ParameterTable, numbering: Blocks, covariance: Floats
) -> Floats:
    """Those of the differences between each group's own values and the reference group's."""
    chains, shape = item_chains(parameters, table, numbering, len(covariance)), table.by_group.shape
    rows = np.flatnonzero(np.delete(table.by_group, parameters.n_factors, axis=2))
    errors = np.full(shape, np.nan)
    differences = chains[rows] - chains[rows % parameters.item_values_by_group[0].size]
    errors[table.by_group] = propagated(differences, covariance)
    return errors


def _of_definitions(
    parameters: Parameters, table: ParameterTable, numbering: Blocks, covariance: Floats
) -> Floats:
    """By central differences in the parameters that a label can depend on."""
    is_labelled = {name: own > 0 for name, own in table.labels.items()}
    is_own, k = in_any_group(is_labelled["dif"]), parameters.n_factors
    is_labelled["loadings"] = is_labelled["loadings"] | is_own[:, :k]
    is_labelled["intercepts"] = is_labelled["intercepts"] | is_own[:, k + 1 :]
    used = np.unique(np.concatenate([numbering[n][own] for n, own in is_labelled.items()]))
    vector, values = to_vector(parameters.blocks, numbering), defined_values(parameters, table)
    jacobian = np.zeros((len(values), len(vector)))
    for number in used[used >= 0]:
        # A parameter in an outcome's units can be of any size.
        size = _STEP * np.nan_to_num(np.sqrt(covariance[number, number]), nan=1)
        step = size * (np.arange(len(vector)) == number)
        up, down = (from_vector(vector + s, parameters, table, numbering) for s in (step, -step))
        jacobian[:, number] = (defined_values(up, table) - defined_values(down, table)) / (2 * size)
    return propagated(jacobian, covariance) + 0 * values
