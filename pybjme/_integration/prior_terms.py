"""The parts of Louis's identity that belong to the factors' covariances."""

import numpy as np

from pybjme._engine.passes import Sums
from pybjme._integration.posterior import Nodes
from pybjme._kernels.layout import Floats, triangle_positions
from pybjme._model.parameters import Parameters
from pybjme._model.table import Numbering


def prior_information(parameters: Parameters, numbering: Numbering, sums: Sums) -> Floats:
    """The complete-data information."""
    precision, (k, m) = parameters.prior.precisions[0], numbering.pairs
    scatter = precision @ sums.second_moments @ precision

    def paired(left: Floats, right: Floats) -> Floats:
        return left[np.ix_(k, k)] * right[np.ix_(m, m)] + left[np.ix_(k, m)] * right[np.ix_(m, k)]

    both = paired(precision, scatter) + paired(scatter, precision)
    return both - sums.size * paired(precision, precision)


class PriorScores:
    """The complete-data scores at the nodes of one tile. With u = Σ⁻¹θ, Σₖₘ has uₖuₘ − Σ⁻¹ₖₘ."""

    def __init__(self, nodes: Nodes, numbering: Numbering) -> None:
        self._nodes, self._pairs = nodes, numbering.pairs
        self._weights = nodes.posterior.block.weights[0]
        self._precision = nodes.posterior.parameters.prior.precisions[0]
        pulled = (self._precision.astype(nodes.thetas.dtype) @ nodes.thetas).swapaxes(0, 1)
        self._scores = pulled[self._pairs[0]] * pulled[self._pairs[1]]

    def means(self, shares: Floats) -> Floats:
        """The marginal scores, shape (parameters, width)."""
        return np.einsum("pmi,mi->pi", self._scores, shares) - self._precision[self._pairs][:, None]

    def deviations(self, shares: Floats) -> Floats:
        """As `score_deviations`, shape (parameters, M × width)."""
        centred = self._scores - np.einsum("pmi,mi->pi", self._scores, shares)[:, None]
        return (centred * np.sqrt(shares * self._weights)).reshape(len(centred), shares.size)

    def rule_error(self) -> Floats:
        """The nodes' error in the scores' covariance under the Gaussian, where that is known.

        Nearly all the information on a factor is missing for those who were not asked about it.
        What the others give would be lost in this error.
        """
        state, (k, m) = self._nodes.posterior.state[0].astype(np.float64), self._pairs
        n_factors, weights = len(self._precision), self._weights[0]
        means = (self._precision @ state[:n_factors]).T
        covariances = (
            self._precision
            @ state.T[:, n_factors + triangle_positions(n_factors)]
            @ self._precision
        )
        moments = (covariances + means[:, :, None] * means[:, None])[:, *np.tril_indices(n_factors)]
        products, place = (moments.T * weights) @ moments, triangle_positions(n_factors)
        of_means = means[:, k] * means[:, m]
        exact = products[place[np.ix_(k, k)], place[np.ix_(m, m)]]
        exact += products[place[np.ix_(k, m)], place[np.ix_(m, k)]]
        exact -= 2 * (of_means.T * weights) @ of_means
        even = np.broadcast_to(self._nodes.rule_weights, self._scores.shape[1:])
        by_rule = self.deviations(even.astype(self._scores.dtype))
        return by_rule @ by_rule.T - exact
