"""Oblique rotation by gradient projection (Jennrich, 2002), from several starts at once.

Notation: J items and K factors. `unrotated` (J, K) holds orthogonal standardised loadings A. A
rotation is given by its *axes* T (K, K), whose columns have unit length. Its loadings are
L = A T⁻ᵀ, with entries l, and its factors have the correlations Φ = TᵀT. A *pattern* (J, K) has 0
for a loading that is to be zero, 1 for a free one, and NaN where the data decide.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._model.factors import match_columns, optimal_assignment
from pybjme._model.normal import positive_definite

# Takes loadings of shape (starts, J, K). Returns each start's value, which is to be minimised, and
# the gradient in the loadings.
Criterion = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Solution:
    """Standardised loadings with their factor correlations."""

    loadings: Floats  # (J, K)
    correlations: Floats  # (K, K)

    @classmethod
    def of(cls, axes: Floats, loadings: Floats) -> "Solution":
        """Return one rotation's solution: its loadings, and TᵀT with small eigenvalues raised."""
        return cls(loadings, positive_definite(axes.T @ axes, 0.02))

    @property
    def n_factors(self) -> int:
        """The number of factors, K."""
        return len(self.correlations)

    @cached_property
    def mains(self) -> NDArray[np.intp]:
        """The factor of each item's largest loading, or −1 if it has none; shape (J,)."""
        return np.where(self.loadings.any(axis=1), np.abs(self.loadings).argmax(axis=1), -1)

    @property
    def communalities(self) -> Floats:
        """The variance that the factors explain of each item, the diagonal of LΦLᵀ; shape (J,)."""
        return ((self.loadings @ self.correlations) * self.loadings).sum(axis=1)

    @property
    def strengths(self) -> Floats:
        """What each factor explains beyond the others, Σⱼ lⱼₖ² / (Φ⁻¹)ₖₖ, in items' variances."""
        return (self.loadings**2).sum(axis=0) / np.linalg.inv(self.correlations).diagonal()

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> "Solution":
        """Return the solution with the factors `order`, each then multiplied by its sign."""
        correlations = self.correlations[np.ix_(order, order)] * np.outer(signs, signs)
        return Solution(self.loadings[:, order] * signs, correlations)

    def with_facets(self, loadings: Floats) -> "Solution":
        """Append F factors that have these `loadings` (J, F) and correlate with no other."""
        k = len(self.correlations)
        correlations = np.eye(k + loadings.shape[1])
        correlations[:k, :k] = self.correlations
        return Solution(np.hstack([self.loadings, loadings]), correlations)

    def matched(self, target: Floats) -> "Solution":
        """Return the factors in the order and with the signs that best match loadings `target`."""
        return self.reordered(*match_columns(self.loadings, target))


class Rotated(NamedTuple):
    """Rotations of one matrix from several starts, with the least value of the criterion first."""

    axes: Floats  # (starts, K, K), with unit columns; the factor correlations are axesᵀ axes
    loadings: Floats  # (starts, J, K)


def quartimin(loadings: Floats) -> tuple[Floats, Floats]:
    """Return ¼ Σⱼ Σₖ≠ₘ lⱼₖ² lⱼₘ² for each start's loadings (starts, J, K), and its gradient.

    This is direct oblimin with γ = 0, the default of `psych::fa`.
    """
    squares = loadings**2
    others_in_row = squares.sum(axis=2, keepdims=True) - squares
    return (squares * others_in_row).sum(axis=(1, 2)) / 4, loadings * others_in_row


def oblique_varimax(loadings: Floats) -> tuple[Floats, Floats]:
    """Return Crawford and Ferguson's criterion with κ = 1 / J for each start, and its gradient.

    It is ¼ Σ l² × ((1 − κ) × the other squares in l's row + κ × the other squares in its column).
    The second term counts against a large factor.
    """
    squares = loadings**2
    kappa = 1 / loadings.shape[1]
    others_in_row = squares.sum(axis=2, keepdims=True) - squares
    others_in_column = squares.sum(axis=1, keepdims=True) - squares
    weights = (1 - kappa) * others_in_row + kappa * others_in_column
    return (squares * weights).sum(axis=(1, 2)) / 4, loadings * weights


def power_criterion(power: float, smoothing: float, pattern: Floats | None = None) -> Criterion:
    """Return the criterion Σ (l² + smoothing)^(power / 2), a smooth Σ |l|^power, for power 1 or ½.

    With a `pattern` that term holds only where it has NaN. Its ones cost nothing, and its zeros
    cost 10 l², which presses them toward zero.
    """

    def criterion(loadings: Floats) -> tuple[Floats, Floats]:
        smoothed = loadings * loadings + smoothing
        terms = np.sqrt(smoothed if power == 1 else np.sqrt(smoothed))
        gradient = power * loadings * terms / smoothed
        if pattern is not None:
            ridge = 20 * (pattern == 0)
            terms = np.where(np.isnan(pattern), terms, ridge * loadings**2 / 2)
            gradient = np.where(np.isnan(pattern), gradient, ridge * loadings)
        return terms.sum(axis=(1, 2)), gradient

    return criterion


def random_axes(count: int, n_factors: int, rng: np.random.Generator) -> Floats:
    """Draw uniformly random orthogonal matrices, shape (count, K, K)."""
    axes, triangle = np.linalg.qr(rng.standard_normal((count, n_factors, n_factors)))
    return axes * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None, :]


def rotate(unrotated: Floats, criterion: Criterion, axes: Floats, workers: Workers) -> Rotated:
    """Minimise the criterion from each of `axes` (starts, K, K), and sort the optima, best first.

    It is projected gradient descent on axes with unit columns, with Barzilai-Borwein step lengths.
    A start stops when its gradient is small, or after 400 steps.
    """

    def value_and_gradient(axes: Floats) -> tuple[Floats, Floats]:
        """Return the criterion, and its gradient in the axes less the part along each column."""
        inverse = np.linalg.inv(axes).mT
        loadings = unrotated @ inverse
        values, in_loadings = criterion(loadings)
        gradient = -inverse @ (in_loadings.mT @ loadings)
        return values, gradient - axes * (axes * gradient).sum(axis=1, keepdims=True)

    def inner(left: Floats, right: Floats) -> Floats:
        """Return the inner product of two matrices for each start."""
        return np.einsum("skm,skm->s", left, right)

    axes = axes.copy()
    values, gradients = value_and_gradient(axes)
    common_variance = float((unrotated**2).sum())
    tolerance = (2e-4 * common_variance) ** 2 / axes.shape[1]
    step_lengths = np.full(len(axes), 1 / common_variance)
    # These step lengths are quick only if a value may now and then rise a little. So a step must
    # only get under a ceiling, which is a moving average of the values so far.
    ceilings = values.copy()
    for _ in range(400):
        workers.tick()
        squared_norms = inner(gradients, gradients)
        moving = np.flatnonzero(squared_norms > tolerance)
        if not len(moving):
            break
        old, gradient = axes[moving], gradients[moving]
        length = np.minimum(step_lengths[moving], 0.5 / np.sqrt(squared_norms[moving]))
        trial = old - length[:, None, None] * gradient
        trial /= np.sqrt((trial * trial).sum(axis=1, keepdims=True))
        trial_values, trial_gradients = value_and_gradient(trial)
        is_accepted = trial_values < ceilings[moving]

        step = trial - old
        curvature = inner(step, trial_gradients - gradient)
        secant_length = inner(step, step) / np.maximum(curvature, 1e-300)
        next_length = np.where(curvature > 0, secant_length, 4 * length)
        step_lengths[moving] = np.where(is_accepted, next_length, length / 4)

        accepted = moving[is_accepted]
        axes[accepted] = trial[is_accepted]
        values[accepted] = trial_values[is_accepted]
        gradients[accepted] = trial_gradients[is_accepted]
        ceilings[accepted] += 0.3 * (values[accepted] - ceilings[accepted])
    axes = axes[np.argsort(values, kind="stable")]
    return Rotated(axes, unrotated @ np.linalg.inv(axes).mT)


def rotate_to_sparsity(
    unrotated: Floats,
    power: float,
    smoothing: float,
    pattern: Floats | None,
    axes: Floats,
    workers: Workers,
) -> Rotated:
    """Minimise Σ (l² + smoothing)^(power / 2) from each of `axes` (starts, K, K); best first.

    With a `pattern`, each optimum's factors are then put in the pattern's order, and are rotated
    again with its ones free and its zeros pressed toward zero. One more start aims at the pattern.
    """
    optima = rotate(unrotated, power_criterion(power, smoothing), axes, workers)
    if pattern is None:
        return optima
    # Factors must begin in the pattern's order: a rotation hardly ever swaps two.
    rewards = np.where(np.isnan(pattern), 0, 2 * pattern - 1)  # 1 if free, and −1 for a zero
    starts = [
        optimum_axes[:, optimal_assignment(rewards.T @ loadings**2)]
        for optimum_axes, loadings in zip(optima.axes, optima.loadings, strict=True)
    ]
    starts.append(_axes_for_pattern(unrotated, pattern))
    return rotate(unrotated, power_criterion(power, smoothing, pattern), np.stack(starts), workers)


def _axes_for_pattern(unrotated: Floats, pattern: Floats) -> Floats:
    """Return axes (K, K) that give each factor the least share of its squares on the zeros.

    Each column of loadings is, by itself, the direction in the span of `unrotated` that has most of
    its squared length on the pattern's ones. A NaN counts half.
    """
    basis, triangle = np.linalg.qr(unrotated)
    weights = np.where(np.isnan(pattern), 0.5, pattern)
    columns = [np.linalg.eigh((basis.T * of_factor) @ basis)[1][:, -1] for of_factor in weights.T]
    # Without the small diagonal, two factors with the same pattern would get the same column.
    directions = np.linalg.solve(triangle, np.column_stack(columns) + 0.01 * np.eye(len(columns)))
    axes = np.linalg.inv(directions).T
    return axes / np.linalg.norm(axes, axis=0)


def axes_toward(target: Floats, unrotated: Floats) -> Floats:
    """Return axes that bring `unrotated` close to the loadings `target`, shape (1, K, K).

    They solve target Tᵀ ≈ unrotated by least squares, and their columns are scaled to unit length.
    """
    # The small diagonal keeps the axes regular where a factor is empty.
    axes = np.linalg.lstsq(target, unrotated)[0].T + 1e-3 * np.eye(target.shape[1])
    return axes[None] / np.linalg.norm(axes, axis=0)


def oblimin(unrotated: Floats, workers: Workers, criterion: Criterion = quartimin) -> Solution:
    """Rotate once from the unrotated axes. The largest factor comes first, and each sums to ≥ 0.

    By default it is the solution of `psych::fa`'s defaults, whose factor correlations are the
    plug-in Σθ of the BJME paper.
    """
    axes, loadings = rotate(unrotated, criterion, np.eye(unrotated.shape[1])[None], workers)
    solution = Solution.of(axes[0], loadings[0])
    order = np.argsort(-(solution.loadings**2).sum(axis=0))
    signs = np.where(solution.loadings.sum(axis=0)[order] < 0, -1.0, 1.0)
    return solution.reordered(order, signs)
