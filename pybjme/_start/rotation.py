"""Oblique rotation by gradient projection (Jennrich, 2002), from several starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats

# Takes loadings of shape (starts, J, K); returns a value a start, and the gradient.
Criterion = Callable[[Floats], tuple[Floats, Floats]]


class Rotated(NamedTuple):
    """Rotations of one matrix, best first."""

    axes: Floats  # (starts, K, K), with unit columns; the factor correlations are axesᵀ axes
    loadings: Floats  # (starts, J, K)


def quartimin(loadings: Floats) -> tuple[Floats, Floats]:
    """Direct oblimin with γ = 0, the default of `psych::fa`."""
    squares = loadings**2
    others = squares.sum(axis=2, keepdims=True) - squares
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
        moving = np.flatnonzero(steepness > (2e-4 * size) ** 2 / unrotated.shape[1])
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
    axes = axes[np.argsort(values, kind="stable")]
    return Rotated(axes, unrotated @ np.linalg.inv(axes).mT)
