"""The parts of Louis's identity that belong to the factors' distribution in one group.

With u = Σ⁻¹(θ − m), the score of a mean is uₖ, that of a covariance uₖuₘ − Σ⁻¹ₖₘ, and that of a
variance half of that. A 1 and any covariates are added to u, so that a mean and an effect are pairs
too. Σ and m are then those given the covariates.
"""

import numpy as np

from pybjme._engine.passes import EStepSums
from pybjme._integration.nodes import Nodes
from pybjme._kernels.layout import Floats, posterior_covariances, triangle_positions
from pybjme._kernels.nodes import Sketch, project
from pybjme._model.chain import Pairs
from pybjme._model.parameters import Parameters


def prior_information(
    parameters: Parameters, pairs: Pairs, sums: EStepSums, covariate_sums: Floats
) -> Floats:
    """The complete-data information; see `Sample.covariate_sums`."""
    (k, m), cross = pairs, sums.first_moments[None]
    cross = np.vstack([cross, sums.cross]) if len(parameters.regression) else cross
    moments = np.block([[sums.second_moments, cross.T], [cross, covariate_sums]])
    pulling, precision = np.eye(len(moments)), np.pad(parameters.normal.precision, (0, len(cross)))
    pulling[: parameters.n_factors + 1, : parameters.n_factors + 1] = _pulling(parameters)
    scatter = pulling @ moments @ pulling.T

    def paired(left: Floats, right: Floats) -> Floats:
        return left[np.ix_(k, k)] * right[np.ix_(m, m)] + left[np.ix_(k, m)] * right[np.ix_(m, k)]

    both = paired(precision, scatter) + paired(scatter, precision)
    return (both - sums.size * paired(precision, precision)) * np.outer(*2 * [_halves(pairs)])


class PriorGradients:
    """The complete-data scores at the nodes of one tile."""

    def __init__(self, nodes: Nodes, pairs: Pairs, sketch: Sketch) -> None:
        self._sketch = sketch
        self._nodes, self._pairs, self._halves = nodes, pairs, _halves(pairs)
        self._weights = nodes.posterior.block.weights[0]
        self._pulling = _pulling(nodes.posterior.parameters)
        pulling = self._pulling.astype(nodes.thetas.dtype)
        pulled = pulling[:, :-1] @ nodes.thetas + pulling[:, -1:]
        block, regression = nodes.posterior.block, nodes.posterior.parameters.regression
        self._offsets: Floats = np.broadcast_to(self._pulling[:, -1:], pulled.shape[1:])
        if len(regression):
            assert block.covariates is not None
            shifts = block.shifts(regression @ self._pulling[:, :-1].T)[0]
            self._offsets, covariates = (
                self._offsets - shifts,
                block.covariates.repeat(len(pulled), 0),
            )
            pulled = np.hstack([pulled - shifts, covariates])
        pulled = np.ascontiguousarray(pulled.swapaxes(0, 1))
        self._scores = np.empty((len(pairs[0]), *pulled.shape[1:]), pulled.dtype)
        for score, k, m in zip(self._scores, *pairs, strict=True):
            np.multiply(pulled[k], pulled[m], out=score)
        self._scores[self._halves < 1] /= 2

    def means(self, shares: Floats) -> Floats:
        """The marginal scores, shape (parameters, width)."""
        (k, m), n = self._pairs, len(self._pulling) - 1
        constants = np.pad(self._pulling[:-1, :-1], (0, 1))[k, np.minimum(m, n)] * self._halves
        return np.einsum("pmi,mi->pi", self._scores, shares) - constants[:, None]

    def deviations(self, shares: Floats) -> Floats:
        """As `gradient_deviations`, shape (parameters, columns × width)."""
        scores = self._scores.reshape(-1, shares.size)
        sketch, width = self._sketch.times(np.sqrt(shares * self._weights)), shares.shape[1]
        projected = np.empty((len(scores), (len(sketch.starts) - 1) * width), scores.dtype)
        means = np.empty((len(scores), width), scores.dtype)
        project(scores, None, 0, width, shares, sketch, projected.reshape(-1, width), means)
        return projected

    def rule_error(self) -> Floats:
        """The nodes' error in the scores' covariance under the Gaussian, where that is known.

        Nearly all the information on a factor is missing for those who were not asked about it.
        What the others give would be lost in this error. The effects' scores are linear in θ, and
        have none.
        """
        state, n_factors = (
            self._nodes.posterior.state[0].T.astype(np.float64),
            len(self._pulling) - 1,
        )
        own = np.flatnonzero(self._pairs[1] <= n_factors)
        (k, m), halves = (factors[own] for factors in self._pairs), self._halves[own]
        pulling, weights = self._pulling[:, :-1], self._weights[0]
        means = state[:, :n_factors] @ pulling.T + self._offsets.T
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
        by_rule = self.deviations(even.astype(self._scores.dtype, order="C"))[own]
        error = np.zeros((len(self._halves),) * 2)
        error[np.ix_(own, own)] = by_rule @ by_rule.T - exact * np.outer(halves, halves)
        return error


def _pulling(parameters: Parameters) -> Floats:
    """The matrix that takes (θ, 1) to (u, 1)."""
    mean, precision, _ = parameters.normal
    return np.block([[precision, -(precision @ mean)[:, None]], [0 * mean, 1]])


def _halves(pairs: Pairs) -> Floats:
    return np.where(pairs[0] == pairs[1], 0.5, 1.0)
