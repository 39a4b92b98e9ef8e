"""The parts of Louis's identity that belong to the factors' distribution in one group.

With u = Σ⁻¹(θ − m), the score of a mean is uₖ, that of a covariance uₖuₘ − Σ⁻¹ₖₘ, and that of a
variance half of that. A 1 is added to u as its last element, so that a mean is a pair too.
"""

import numpy as np

from pybjme._engine.passes import Sums
from pybjme._integration.posterior import Nodes
from pybjme._kernels.layout import Floats, posterior_covariances, triangle_positions
from pybjme._kernels.nodes import Sketch, project
from pybjme._model.chain import Pairs
from pybjme._model.parameters import Parameters


def prior_information(parameters: Parameters, pairs: Pairs, sums: Sums) -> Floats:
    """The complete-data information."""
    (k, m), first = pairs, sums.first_moments
    moments = np.block([[sums.second_moments, first[:, None]], [first, sums.size]])
    pulling, precision = _pulling(parameters), np.pad(parameters.prior.precisions[0], (0, 1))
    scatter = pulling @ moments @ pulling.T

    def paired(left: Floats, right: Floats) -> Floats:
        return left[np.ix_(k, k)] * right[np.ix_(m, m)] + left[np.ix_(k, m)] * right[np.ix_(m, k)]

    both = paired(precision, scatter) + paired(scatter, precision)
    return (both - sums.size * paired(precision, precision)) * np.outer(*2 * [_halves(pairs)])


class PriorScores:
    """The complete-data scores at the nodes of one tile."""

    def __init__(self, nodes: Nodes, pairs: Pairs, sketch: Sketch) -> None:
        self._sketch = sketch
        self._nodes, self._pairs, self._halves = nodes, pairs, _halves(pairs)
        self._weights = nodes.posterior.block.weights[0]
        self._pulling = _pulling(nodes.posterior.parameters)
        pulling = self._pulling.astype(nodes.thetas.dtype)
        pulled = (pulling[:, :-1] @ nodes.thetas + pulling[:, -1:]).swapaxes(0, 1)
        self._scores = pulled[pairs[0]] * pulled[pairs[1]]
        self._scores[self._halves < 1] /= 2

    def means(self, shares: Floats) -> Floats:
        """The marginal scores, shape (parameters, width)."""
        constants = np.pad(self._pulling[:-1, :-1], (0, 1))[self._pairs] * self._halves
        return np.einsum("pmi,mi->pi", self._scores, shares) - constants[:, None]

    def deviations(self, shares: Floats) -> Floats:
        """As `score_deviations`, shape (parameters, columns × width)."""
        centred = self._scores - np.einsum("pmi,mi->pi", self._scores, shares)[:, None]
        centred *= np.sqrt(shares * self._weights)
        n_columns = (len(self._sketch.starts) - 1) * shares.shape[1]
        projected = np.empty((len(centred), n_columns), centred.dtype)
        project(np.ascontiguousarray(centred.reshape(-1, shares.size)), self._sketch, projected)
        return projected

    def rule_error(self) -> Floats:
        """The nodes' error in the scores' covariance under the Gaussian, where that is known.

        Nearly all the information on a factor is missing for those who were not asked about it.
        What the others give would be lost in this error.
        """
        state, (k, m) = self._nodes.posterior.state[0].T.astype(np.float64), self._pairs
        pulling, weights, n_factors = (
            self._pulling[:, :-1],
            self._weights[0],
            len(self._pulling) - 1,
        )
        means = state[:, :n_factors] @ pulling.T + self._pulling[:, -1]
        covariances = pulling @ posterior_covariances(state[:, n_factors:], n_factors) @ pulling.T
        moments = (covariances + means[:, :, None] * means[:, None])[
            :, *np.tril_indices(n_factors + 1)
        ]
        products, place = (moments.T * weights) @ moments, triangle_positions(n_factors + 1)
        of_means = means[:, k] * means[:, m]
        exact = products[place[np.ix_(k, k)], place[np.ix_(m, m)]]
        exact += products[place[np.ix_(k, m)], place[np.ix_(m, k)]]
        exact -= 2 * (of_means.T * weights) @ of_means
        even = np.broadcast_to(self._nodes.rule_weights, self._scores.shape[1:])
        by_rule = self.deviations(even.astype(self._scores.dtype))
        return by_rule @ by_rule.T - exact * np.outer(self._halves, self._halves)


def _pulling(parameters: Parameters) -> Floats:
    """The matrix that takes (θ, 1) to (u, 1)."""
    mean, precision = parameters.prior.normal()
    return np.block([[precision, -(precision @ mean)[:, None]], [0 * mean, 1]])


def _halves(pairs: Pairs) -> Floats:
    return np.where(pairs[0] == pairs[1], 0.5, 1.0)
