"""Scores on a single factor, from the likelihood at evenly spaced values of θ.

All respondents share the M nodes, so their log-likelihoods are one product of a sparse matrix of
their answers with a table of log probabilities. There are n respondents, and J items with at most C
categories. `codes` (n, J) is sparse, and holds each answer's category number plus one.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pybjme._assessment.curves import eta_information
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

SMALLEST_PROBABILITY = 1e-300  # stands in for one that underflows
_FIRST_REACH = 6.0  # of the nodes beyond the priors' means, in the prior's standard deviations
# Of the nodes, in the narrowest posterior's standard deviations. It gives moments to four digits.
_SPACING = 1.25
_NEGLIGIBLE = 1e-5  # a posterior's density at the last node, as a share of its highest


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
        # No item's information exceeds a third of the square of its steepest logit's slope.
        steepness = np.sort((parameters.loadings * parameters.kinds.logit_ranges)[:, 0] ** 2)[::-1]
        self._spacing = _SPACING / np.sqrt(1 / self._variance + steepness[:most_answers].sum() / 3)
        margin = reach * self._variance**0.5
        first, last = (means.min() - margin) / self._spacing, (means.max() + margin) / self._spacing
        self._nodes = np.arange(np.floor(first), np.ceil(last) + 1) * self._spacing
        probabilities = parameters.probabilities(self._nodes[:, None])
        self._n_categories = probabilities.shape[2]
        logs = np.log(np.maximum(probabilities, SMALLEST_PROBABILITY))
        self._logs = np.ascontiguousarray(logs.reshape(len(logs), -1).T, np.float32)  # (J C, M)

    @cached_property
    def _wider(self) -> "Grid":
        """The grid that reaches twice as far."""
        return Grid(self._parameters, self._means, self._most_answers, 2 * self._reach)

    @cached_property
    def _informations(self) -> Floats:
        """Each item's Fisher information at the nodes, shape (J, M)."""
        slopes = self._parameters.loadings[:, 0]
        by_node = eta_information(self._parameters, np.outer(self._nodes, slopes)) * slopes**2
        return np.ascontiguousarray(by_node.T)

    def _log_posteriors(self, codes: csr_array, means: Floats, precision: float) -> Floats:
        """The log-likelihoods plus normal log priors of these `means` (n, 1); shape (n, M)."""
        places = codes.indices * self._n_categories + codes.data - 1
        shape = (codes.shape[0], len(self._logs))
        logs = (
            csr_array((np.ones(len(places), np.float32), places, codes.indptr), shape) @ self._logs
        )
        is_shared = (means == means[0]).all()
        distances = (self._nodes - (means[0] if is_shared else means)).astype(np.float32)
        logs -= np.float32(precision / 2) * distances**2
        return logs

    def moments(self, codes: csr_array, means: Floats) -> tuple[Floats, Floats]:
        """The posterior means and standard deviations, given the priors' `means`; all (n, 1)."""
        densities = self._log_posteriors(codes, means, 1 / self._variance)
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

    def peaks(self, codes: csr_array, means: Floats, precision: float, weighted: bool) -> Floats:
        """Roughly where each log posterior is highest, under priors of this `precision`; (n, 1).

        If `weighted`, half the logarithm of the information is added. A likelihood may have several
        peaks, and this finds the highest for Newton's method to climb.
        """
        logs = self._log_posteriors(codes, means, precision)
        if weighted:
            logs += np.log(codes.sign() @ self._informations + precision) / 2
        best = logs[:, 1:-1].argmax(axis=1)[:, None] + 1
        below, here, above = (np.take_along_axis(logs, best + n, axis=1) for n in (-1, 0, 1))
        # The top of the parabola through the best node and its neighbours.
        offsets = (above - below) / 2 / np.maximum(2 * here - below - above, 1e-12)
        return self._nodes[best] + self._spacing * np.clip(offsets, -1, 1)
