"""Scores that maximise something: the posterior (MAP), the likelihood (ML) or Warm's (WLE).

The weighted likelihood is the likelihood times the root of the information's determinant. ML and
WLE have no prior on the factors that users see, but acquiescence and facets keep theirs. A score's
standard error comes from the curvature of what was maximised.

There are n respondents, J items and K factors of all roles. `codes` (n, J) is sparse, and holds
each answer's category number plus one; a cell is one of its entries. Derivatives in η = aᵀθ are
central differences of the families' probabilities, so any family will do, concave or not.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pybjme._bank.grid import SMALLEST_PROBABILITY
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

_ETA_STEP = 1e-3  # of the central differences
_TOLERANCE = 1e-4  # a respondent has converged when a step would move no η by more
_MOST_STEPS = 200
_FIRST_RADIUS = 2.0  # the most that the first step moves an η
# ML and WLE keep this share of the prior's precision, so that every search ends somewhere. It moves
# a finite estimate by a millionth, and an infinite one is known by how much it depends on it.
_TRACE_OF_PRIOR = 1e-6
_LARGEST_DRIFT = 1e-3  # of a finite estimate with the logarithm of that trace, in the prior's units
# With guessing there may be several peaks, so the search starts again with each factor in turn this
# many standard deviations from its mean.
_RESTARTS = (-4.0, -1.5, 1.5, 4.0)


class _Point(NamedTuple):
    """What is maximised, at one θ for each respondent."""

    value: Floats  # (n,)
    gradient: Floats  # (n, K)
    curvature: Floats  # (n, K, K): minus the Hessian, without that of WLE's weight
    step_matrix: Floats  # (n, K, K): positive definite, and usually close to minus the Hessian


class Modes:
    """Finds the scores of one `method`, "map", "ml" or "wle", under a model of one group."""

    def __init__(self, parameters: Parameters, method: str) -> None:
        self._parameters, self._method = parameters, method
        covariance, k = parameters.conditional.covariances[0], parameters.n_traits
        self._units = np.sqrt(covariance.diagonal())
        self.precision = np.linalg.inv(covariance)
        if method != "map":
            self.precision = np.diag(_TRACE_OF_PRIOR / covariance.diagonal())
            self.precision[k:, k:] = np.linalg.inv(covariance[k:, k:])

    @cached_property
    def _products(self) -> Floats:
        """Each item's a aᵀ as a row, shape (J, K²)."""
        slopes = self._parameters.loadings
        return (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)

    def scores(self, codes: csr_array, means: Floats, start: Floats) -> tuple[Floats, Floats]:
        """The estimates and their standard errors, from the priors' `means`; all of shape (n, K).

        Without a prior, a factor that the answered items do not measure is NaN, and one whose
        likelihood rises for ever is infinite. Neither has a standard error.
        """
        theta, point = self._highest(codes, means, start)
        curvature = point.curvature
        if self._method == "wle":
            curvature = self._differenced_curvature(codes, means, theta, point)
        # Where the top is too flat for its curvature to be measured, the steps' matrix stands in.
        is_peak = np.linalg.eigvalsh(curvature)[:, :1, None] > 0
        covariance = np.linalg.inv(np.where(is_peak, curvature, point.step_matrix))
        errors = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
        if self._method == "map":
            return theta, errors
        if self._method == "ml":
            k = self._parameters.n_traits
            pull = (theta - means)[:, :k] * self.precision.diagonal()[:k]
            drift = np.vecdot(covariance[:, :k, :k], pull[:, None]) / self._units[:k]
            is_infinite = np.abs(drift) > _LARGEST_DRIFT
            theta[:, :k][is_infinite] = np.copysign(np.inf, drift[is_infinite])
        theta[self._is_unmeasured(codes)] = np.nan
        return theta, np.where(np.isfinite(theta), errors, np.nan)

    def _is_unmeasured(self, codes: csr_array) -> NDArray[np.bool_]:
        """Mark the factors (n, K) that the slopes of a respondent's items do not tell apart.

        With a far weaker prior still, such a factor keeps a good part of that prior's variance.
        """
        weaker = self.precision * _TRACE_OF_PRIOR**0.5
        variances = np.linalg.inv(self._weighted_products(codes, np.ones(codes.nnz)) + weaker)
        shares = variances.diagonal(axis1=1, axis2=2) * weaker.diagonal()
        return (shares > 1e-3) & (np.arange(len(weaker)) < self._parameters.n_traits)

    def _highest(self, codes: csr_array, means: Floats, start: Floats) -> tuple[Floats, _Point]:
        """Climb from the `start` and, with guessing, from several points along each factor."""
        theta, point = self._climb(codes, means, start)
        # With one factor the start is at the highest peak already.
        if self._parameters.n_factors == 1 or not self._parameters.kinds.has_guessing.any():
            return theta, point
        for k, distance in product(range(self._parameters.n_traits), _RESTARTS):
            moved = theta.copy()
            moved[:, k] = means[:, k] + distance * self._units[k]
            other, reached = self._climb(codes, means, moved)
            is_higher = reached.value > point.value
            for kept, new in zip((theta, *point), (other, *reached), strict=True):
                kept[is_higher] = new[is_higher]
        return theta, point

    def _climb(self, codes: csr_array, means: Floats, start: Floats) -> tuple[Floats, _Point]:
        """Take Newton steps, each within a respondent's own trust radius, until all have converged.

        The radius doubles after a step that it has shortened, and shrinks after one that failed.
        """
        slopes = self._parameters.loadings
        theta = start.copy()
        point = self._at(codes, means, theta)
        radii = np.full(len(theta), _FIRST_RADIUS)
        rows = np.arange(len(theta))
        for _ in range(_MOST_STEPS):
            steps = np.linalg.solve(point.step_matrix[rows], point.gradient[rows, :, None])[:, :, 0]
            lengths = np.abs(steps @ slopes.T).max(axis=1)
            is_moving = np.minimum(lengths, radii[rows]) > _TOLERANCE
            rows, steps, lengths = rows[is_moving], steps[is_moving], lengths[is_moving]
            if not len(rows):
                break
            taken = np.minimum(lengths, radii[rows])
            trial = theta[rows] + steps * (taken / lengths)[:, None]
            reached = self._at(codes[rows], means[rows], trial)
            is_higher = reached.value >= point.value[rows]
            theta[rows[is_higher]] = trial[is_higher]
            for kept, new in zip(point, reached, strict=True):
                kept[rows[is_higher]] = new[is_higher]
            radii[rows] = np.where(is_higher, np.maximum(radii[rows], 2 * taken), taken / 4)
        return theta, point

    def _differenced_curvature(
        self, codes: csr_array, means: Floats, theta: Floats, point: _Point
    ) -> Floats:
        """Minus the Hessian (n, K, K) at `theta`, by forward differences of the gradient."""
        steps = _ETA_STEP * self._units
        moved = [self._at(codes, means, theta + step).gradient for step in np.diag(steps)]
        columns = (point.gradient[:, :, None] - np.stack(moved, axis=2)) / steps
        return (columns + columns.mT) / 2

    def _at(self, codes: csr_array, means: Floats, theta: Floats) -> _Point:
        """Evaluate what is maximised, with its derivatives, at `theta` (n, K)."""
        slopes, n = self._parameters.loadings, len(theta)
        rows, items = np.repeat(np.arange(n), np.diff(codes.indptr)), codes.indices
        eta = (theta @ slopes.T)[rows, items]
        logs, first, curvatures, *information = self._cell_terms(items, codes.data - 1, eta)
        pull = (theta - means) @ self.precision
        value = np.bincount(rows, logs, n) - np.vecdot(pull, theta - means) / 2
        step_weights = np.abs(curvatures)
        if information:
            informations, information_slopes = information
            total = self._weighted_products(codes, informations) + self.precision
            value += np.linalg.slogdet(total)[1] / 2
            eta_variances = (np.linalg.inv(total).reshape(n, -1) @ self._products.T)[rows, items]
            first = first + information_slopes * eta_variances / 2
            # The weight acts as a further answer to each item, worth its leverage (Firth, 1993).
            step_weights = step_weights + informations**2 * eta_variances
        return _Point(
            value,
            csr_array((first, items, codes.indptr), codes.shape) @ slopes - pull,
            self._weighted_products(codes, curvatures) + self.precision,
            self._weighted_products(codes, step_weights) + self.precision,
        )

    def _weighted_products(self, codes: csr_array, weights: Floats) -> Floats:
        """Each respondent's Σ w a aᵀ over their cells, which have the `weights`; (n, K, K)."""
        by_item = csr_array((weights, codes.indices, codes.indptr), codes.shape)
        return np.asarray(by_item @ self._products).reshape(-1, *self.precision.shape)

    def _cell_terms(self, items: NDArray, categories: NDArray, eta: Floats) -> Floats:
        """For each cell, log P, its derivative in η and minus its second; shape (3, cells).

        For WLE two rows follow: the Fisher information about η, and its derivative.
        """
        kinds, intercepts = self._parameters.kinds, self._parameters.intercepts
        is_weighted = self._method == "wle"
        terms = np.empty((5 if is_weighted else 3, len(eta)))
        for family, members in kinds.members.items():
            cells = np.flatnonzero(np.isin(items, members))
            around = eta[cells] + _ETA_STEP * np.array([[-1], [0], [1]])
            p = family.probabilities(
                around, intercepts[items[cells]], kinds.n_categories[items[cells]]
            )
            p = np.maximum(p, SMALLEST_PROBABILITY)
            terms[:3, cells] = _log_derivatives(p[:, np.arange(len(cells)), categories[cells]])
            if is_weighted:
                _, first, curvatures = _log_derivatives(p)
                terms[3, cells] = np.vecdot(p[1], first**2)
                terms[4, cells] = np.vecdot(p[1] * first, first**2 - 2 * curvatures)
        return terms


def _log_derivatives(probabilities: Floats) -> tuple[Floats, Floats, Floats]:
    """Log P, its derivative and minus its second, from P a step below η, at η and a step above."""
    below, here, above = np.log(probabilities)
    return here, (above - below) / (2 * _ETA_STEP), (2 * here - below - above) / _ETA_STEP**2
