"""Posterior means on a single factor, from the likelihood at evenly spaced values of θ.

All respondents share the M nodes, so their log-likelihoods are one product of a sparse matrix of
their answers with a table of log probabilities. There are n respondents, and J items with at most C
categories. `codes` (n, J) is sparse, and holds each answer's category number plus one.
"""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

SMALLEST_PROBABILITY = 1e-300  # stands in for one that underflows
_FIRST_REACH = 6.0  # of the nodes beyond the priors' means, in the prior's standard deviations
# Of the nodes, in the narrowest posterior's standard deviations. It gives moments to four digits.
_SPACING = 1.25
_NEGLIGIBLE = 1e-5  # a posterior's density at the last node, as a share of its highest


def posterior_spacing(parameters: Parameters, most_answers: int) -> float:
    """The distance between nodes that suits any posterior from at most `most_answers` answers."""
    # No item's information exceeds a third of the square of its steepest logit's slope.
    steepness = np.sort((parameters.loadings * parameters.kinds.logit_ranges)[:, 0] ** 2)[::-1]
    precision = 1 / parameters.conditional.covariances[0, 0, 0]
    return float(_SPACING / np.sqrt(precision + steepness[:most_answers].sum() / 3))


def even_nodes(
    parameters: Parameters, means: Floats, spacing: float, reach: float = _FIRST_REACH
) -> Floats:
    """The multiples of `spacing` up to `reach` standard deviations beyond the priors' `means`."""
    margin = reach * parameters.conditional.covariances[0, 0, 0] ** 0.5
    first, last = (means.min() - margin) / spacing, (means.max() + margin) / spacing
    return np.arange(np.floor(first), np.ceil(last) + 1) * spacing


class LogTable:
    """The log probability of every answer at the `nodes` (M,), in the precision `dtype`."""

    def __init__(self, parameters: Parameters, nodes: Floats, dtype: DTypeLike) -> None:
        self._nodes = nodes
        probabilities = parameters.probabilities(nodes[:, None])
        self._n_categories = probabilities.shape[2]
        logs = np.log(np.maximum(probabilities, SMALLEST_PROBABILITY))
        self._logs = np.ascontiguousarray(logs.reshape(len(logs), -1).T, dtype)  # (J C, M)

    def log_posteriors(self, codes: csr_array, means: Floats, precision: float) -> Floats:
        """The log-likelihoods plus normal log priors of these `means` (n, 1); shape (n, M)."""
        places = codes.indices * self._n_categories + codes.data - 1
        shape, dtype = (codes.shape[0], len(self._logs)), self._logs.dtype
        logs = csr_array((np.ones(len(places), dtype), places, codes.indptr), shape) @ self._logs
        is_shared = (means == means[0]).all()
        distances = (self._nodes - (means[0] if is_shared else means)).astype(dtype)
        logs -= dtype.type(precision / 2) * distances**2
        return logs


class Grid:
    """Nodes for the posteriors of respondents who answered at most `most_answers` items.

    `parameters` is a model of one group and one factor. The nodes go `reach` standard deviations
    beyond the lowest and the highest of the priors' `means`.
    """

    def __init__(
        self, parameters: Parameters, means: Floats, most_answers: int, reach: float = _FIRST_REACH
    ) -> None:
        self._parameters, self._means = parameters, means
        self._most_answers, self._reach = most_answers, reach
        self._variance = float(parameters.conditional.covariances[0, 0, 0])
        spacing = posterior_spacing(parameters, most_answers)
        self._nodes = even_nodes(parameters, means, spacing, reach)
        self._table = LogTable(parameters, self._nodes, np.float32)

    @cached_property
    def _wider(self) -> "Grid":
        """The grid that reaches twice as far."""
        return Grid(self._parameters, self._means, self._most_answers, 2 * self._reach)

    def moments(self, codes: csr_array, means: Floats) -> tuple[Floats, Floats]:
        """The posterior means and standard deviations, given the priors' `means`; all (n, 1)."""
        densities = self._table.log_posteriors(codes, means, 1 / self._variance)
        densities -= densities.max(axis=1, keepdims=True)
        # exp is many times slower where it underflows.
        np.exp(np.maximum(densities, -50, out=densities), out=densities)
        centre = self._nodes.mean()
        total, first, second = (densities @ (self._nodes[:, None] - centre) ** np.arange(3)).T
        first, second = first / total, second / total
        estimates, errors = (centre + first)[:, None], np.sqrt(second - first**2)[:, None]
        cut_off = np.flatnonzero(densities[:, [0, -1]].max(axis=1) > _NEGLIGIBLE)
        if len(cut_off):
            estimates[cut_off], errors[cut_off] = self._wider.moments(
                codes[cut_off], means[cut_off]
            )
        return estimates, errors
