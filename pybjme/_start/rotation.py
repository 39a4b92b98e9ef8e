"""Oblique rotation by gradient projection (Jennrich, 2002), from several starts at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._model.factors import assign, match_columns
from pybjme._model.normal import positive_definite

# Takes loadings of shape (starts, J, K); returns a value a start, and the gradient.
Criterion = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Solution:
    """Standardised loadings with their factor correlations."""

    loadings: Floats  # (J, K)
    correlations: Floats  # (K, K)

    @classmethod
    def of(cls, axes: Floats, loadings: Floats) -> "Solution":
        """One of the `Rotated`."""
        return cls(loadings, positive_definite(axes.T @ axes, 0.02))

    @property
    def n_factors(self) -> int:
        """K."""
        return len(self.correlations)

    @cached_property
    def mains(self) -> NDArray[np.intp]:
        """The factor of each item's largest loading, or −1 if it has none; shape (J,)."""
        return np.where(self.loadings.any(axis=1), np.abs(self.loadings).argmax(axis=1), -1)

    @property
    def communalities(self) -> Floats:
        """Shape (J,)."""
        return ((self.loadings @ self.correlations) * self.loadings).sum(axis=1)

    @property
    def strengths(self) -> Floats:
        """What each factor explains beyond the others, in items' variances; shape (K,)."""
        return (self.loadings**2).sum(axis=0) / np.linalg.inv(self.correlations).diagonal()

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> "Solution":
        """The factors `order`, each multiplied by its sign."""
        correlations = self.correlations[np.ix_(order, order)] * np.outer(signs, signs)
        return Solution(self.loadings[:, order] * signs, correlations)

    def with_facets(self, loadings: Floats) -> "Solution":
        """With uncorrelated factors that have these loadings, shape (J, F)."""
        k = len(self.correlations)
        correlations = np.eye(k + loadings.shape[1])
        correlations[:k, :k] = self.correlations
        return Solution(np.hstack([self.loadings, loadings]), correlations)

    def matched(self, target: Floats) -> "Solution":
        """The factors in the order and with the signs of the loadings `target`."""
        return self.reordered(*match_columns(self.loadings, target))


class Rotated(NamedTuple):
    """Rotations of one matrix, best first."""

    axes: Floats  # (starts, K, K), with unit columns; the factor correlations are axesᵀ axes
    loadings: Floats  # (starts, J, K)


def quartimin(loadings: Floats) -> tuple[Floats, Floats]:
    """Direct oblimin with γ = 0, the default of `psych::fa`."""
    squares = loadings**2
    others = squares.sum(axis=2, keepdims=True) - squares
    return (squares * others).sum(axis=(1, 2)) / 4, loadings * others


def oblique_varimax(loadings: Floats) -> tuple[Floats, Floats]:
    """Crawford and Ferguson's criterion with κ = 1 / J, which counts against a large factor."""
    squares, kappa = loadings**2, 1 / loadings.shape[1]
    in_row, in_column = (squares.sum(axis=axis, keepdims=True) - squares for axis in (2, 1))
    others = (1 - kappa) * in_row + kappa * in_column
    return (squares * others).sum(axis=(1, 2)) / 4, loadings * others


def power_criterion(power: float, smoothing: float, pattern: Floats | None = None) -> Criterion:
    """Σ |a|^power, smoothed, for power 1 or ½; a pattern frees its ones and squeezes its zeros."""

    def criterion(loadings: Floats) -> tuple[Floats, Floats]:
        smoothed = loadings * loadings + smoothing
        terms = np.sqrt(smoothed if power == 1 else np.sqrt(smoothed))
        gradient = power * loadings * terms / smoothed
        if pattern is not None:
            squeeze = 20 * (pattern == 0)
            terms = np.where(np.isnan(pattern), terms, squeeze * loadings**2 / 2)
            gradient = np.where(np.isnan(pattern), gradient, squeeze * loadings)
        return terms.sum(axis=(1, 2)), gradient

    return criterion


def random_axes(count: int, n_factors: int, rng: np.random.Generator) -> Floats:
    """Uniformly random orthogonal matrices, shape (count, K, K)."""
    axes, triangle = np.linalg.qr(rng.standard_normal((count, n_factors, n_factors)))
    return axes * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None, :]


def rotate(unrotated: Floats, criterion: Criterion, axes: Floats, workers: Workers) -> Rotated:
    """Descend from each of `axes`, shape (starts, K, K), with Barzilai-Borwein step lengths."""

    def evaluate(axes: Floats) -> tuple[Floats, Floats]:
        inverse = np.linalg.inv(axes).mT
        loadings = unrotated @ inverse
        values, slope = criterion(loadings)
        gradient = -inverse @ (slope.mT @ loadings)
        return values, gradient - axes * (axes * gradient).sum(axis=1, keepdims=True)

    def inner(left: Floats, right: Floats) -> Floats:
        return np.einsum("skm,skm->s", left, right)

    axes = axes.copy()
    values, gradients = evaluate(axes)
    size = float((unrotated**2).sum())
    lengths, ceilings = np.full(len(axes), 1 / size), values.copy()
    for _ in range(400):
        workers.tick()
        steepness = inner(gradients, gradients)
        moving = np.flatnonzero(steepness > (2e-4 * size) ** 2 / axes.shape[1])
        if not len(moving):
            break
        old, gradient = axes[moving], gradients[moving]
        length = np.minimum(lengths[moving], 0.5 / np.sqrt(steepness[moving]))
        trial = old - length[:, None, None] * gradient
        trial /= np.sqrt((trial * trial).sum(axis=1, keepdims=True))
        value, new_gradient = evaluate(trial)
        # These step lengths are quick only if a value may now and then rise a little.
        better = value < ceilings[moving]
        bend = inner(trial - old, new_gradient - gradient)
        secant = inner(trial - old, trial - old) / np.maximum(bend, 1e-300)
        lengths[moving] = np.where(better, np.where(bend > 0, secant, 4 * length), length / 4)
        kept = moving[better]
        axes[kept], values[kept], gradients[kept] = (
            trial[better],
            value[better],
            new_gradient[better],
        )
        ceilings[kept] += 0.3 * (values[kept] - ceilings[kept])
    order = np.argsort(values, kind="stable")
    axes = axes[order]
    return Rotated(axes, unrotated @ np.linalg.inv(axes).mT)


def rotate_to_sparsity(
    unrotated: Floats,
    power: float,
    smoothing: float,
    pattern: Floats | None,
    axes: Floats,
    workers: Workers,
) -> Rotated:
    """Descend on `power_criterion` from each of `axes`."""
    rotated = rotate(unrotated, power_criterion(power, smoothing), axes, workers)
    if pattern is None:
        return rotated
    # Factors must begin in the pattern's order: a rotation hardly ever swaps two.
    marks = np.where(np.isnan(pattern), 0, 2 * pattern - 1)
    ordered = [a[:, assign(marks.T @ b**2)] for a, b in zip(*rotated, strict=True)]
    axes = np.stack([*ordered, _target_axes(unrotated, pattern)])
    return rotate(unrotated, power_criterion(power, smoothing, pattern), axes, workers)


def _target_axes(unrotated: Floats, pattern: Floats) -> Floats:
    """Axes that give each factor the least share of its squared loadings on the pattern's zeros."""
    basis, triangle = np.linalg.qr(unrotated)
    marks = np.where(np.isnan(pattern), 0.5, pattern)
    columns = [np.linalg.eigh((basis.T * mark) @ basis)[1][:, -1] for mark in marks.T]
    # Two factors with the same marks would get the same column.
    directions = np.linalg.solve(triangle, np.column_stack(columns) + 0.01 * np.eye(len(columns)))
    axes = np.linalg.inv(directions).T
    return axes / np.linalg.norm(axes, axis=0)


def axes_toward(target: Floats, unrotated: Floats) -> Floats:
    """The axes that bring `unrotated` closest to the loadings `target`, shape (1, K, K)."""
    # The small diagonal keeps the axes regular where a factor is empty.
    axes = np.linalg.lstsq(target, unrotated)[0].T + 1e-3 * np.eye(target.shape[1])
    return axes[None] / np.linalg.norm(axes, axis=0)


def oblimin(unrotated: Floats, workers: Workers, criterion: Criterion = quartimin) -> Solution:
    """By default the solution of `psych::fa`'s defaults, which defines the paper's plug-in Σθ."""
    axes, loadings = rotate(unrotated, criterion, np.eye(unrotated.shape[1])[None], workers)
    solution = Solution.of(axes[0], loadings[0])
    order = np.argsort(-(solution.loadings**2).sum(axis=0))
    return solution.reordered(order, np.where(solution.loadings.sum(axis=0)[order] < 0, -1.0, 1.0))
