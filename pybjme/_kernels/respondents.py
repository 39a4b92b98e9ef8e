"""The Newton step of every respondent, WIDTH of the K × K systems at a time."""

import numpy as np

from pybjme._kernels.compiling import brief_kernel, helper, kernel
from pybjme._kernels.elementary import log
from pybjme._kernels.lanes import (
    WIDTH,
    absolute,
    broadcast,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    total,
)
from pybjme._kernels.layout import Floats, Normal, packed


@brief_kernel
def restandardize(state: Floats, shift: Floats, scale: Floats) -> Floats:
    """The state of (θ − shift) / scale."""
    n_factors = len(shift)
    moved = np.zeros(state.shape, state.dtype)
    for tile in range(state.shape[0]):
        old, new = state[tile], moved[tile]
        for k in range(n_factors):
            for at in range(0, state.shape[2], WIDTH):
                store(new, k, at, (load(old, k, at) - shift[k]) * (1 / scale[k]))
            for m in range(k + 1 if state.shape[1] > n_factors else 0):
                row = n_factors + packed(k, m)
                for at in range(0, state.shape[2], WIDTH):
                    store(new, row, at, load(old, row, at) * (1 / (scale[k] * scale[m])))
    return moved


@helper
def factorize(triangle: Floats, n_factors: int) -> None:
    """Cholesky in place, with the reciprocals of the diagonal."""
    for k in range(n_factors):
        for m in range(k + 1):
            entry = load(triangle, packed(k, m), 0)
            for p in range(m):
                entry -= load(triangle, packed(k, p), 0) * load(triangle, packed(m, p), 0)
            if m < k:
                entry *= load(triangle, packed(m, m), 0)
            else:
                # Only rounding can make a pivot this small, as the prior is part of the matrix.
                entry = 1 / sqrt(maximum(entry, 1e-6 * load(triangle, packed(k, k), 0)))
            store(triangle, packed(k, m), 0, entry)


@helper
def _solve(triangle: Floats, vector: Floats, n_factors: int) -> None:
    for k in range(n_factors):
        entry = load(vector, k, 0)
        for m in range(k):
            entry -= load(triangle, packed(k, m), 0) * load(vector, m, 0)
        store(vector, k, 0, entry * load(triangle, packed(k, k), 0))
    for k in range(n_factors - 1, -1, -1):
        entry = load(vector, k, 0)
        for m in range(k + 1, n_factors):
            entry -= load(triangle, packed(m, k), 0) * load(vector, m, 0)
        store(vector, k, 0, entry * load(triangle, packed(k, k), 0))


@helper
def _invert(triangle: Floats, n_factors: int, state: Floats, at: int) -> None:
    """Write (LLᵀ)⁻¹ into the state's triangle, by way of L⁻¹ in place."""
    for k in range(n_factors):
        for m in range(k):
            entry = broadcast(0, triangle)
            for p in range(m, k):
                entry -= load(triangle, packed(k, p), 0) * load(triangle, packed(p, m), 0)
            store(triangle, packed(k, m), 0, entry * load(triangle, packed(k, k), 0))
    for k in range(n_factors):
        for m in range(k + 1):
            entry = broadcast(0, triangle)
            for p in range(k, n_factors):
                entry += load(triangle, packed(p, k), 0) * load(triangle, packed(p, m), 0)
            store(state, n_factors + packed(k, m), at, entry)


@kernel
def newton_step(
    state: Floats, sums: Floats, weights: Floats, prior: Normal, loadings: Floats
) -> tuple[Floats, float]:
    """Move every mean uphill, and set a Gaussian state's covariance to the inverse curvature.

    A logistic term's curvature grows by at most eˣ when η moves by x. So if the Newton step moves
    no η by more than δ, the part of it that moves η by min(δ, 0.6 + log(1 + δ)) is sure to gain,
    and no line search is needed. With the table's `logit_slopes` as `loadings`, the same holds for
    every family.

    Returns the new state and the weighted sum of ½ log det V.
    """
    mean, precision = prior
    n_factors = len(precision)
    steepest = np.zeros(n_factors + 1)
    for j in range(loadings.shape[0]):
        length = 0.0
        for k in range(n_factors):
            steepest[k] = max(steepest[k], abs(loadings[j, k]))
            length += abs(loadings[j, k])
        steepest[n_factors] = max(steepest[n_factors], length)

    moved = np.zeros(state.shape, state.dtype)
    triangle = np.zeros((packed(n_factors, 0), WIDTH), state.dtype)
    step = np.zeros((n_factors, WIDTH), state.dtype)
    entropy = 0.0
    for tile in range(state.shape[0]):
        old, new, tile_sums = state[tile], moved[tile], sums[tile]
        for at in range(0, state.shape[2], WIDTH):
            for k in range(n_factors):
                gradient = load(tile_sums, k, at)
                for m in range(n_factors):
                    gradient -= precision[k, m] * (load(old, m, at) - mean[m])
                store(step, k, 0, gradient)
                for m in range(k + 1):
                    curvature = load(tile_sums, n_factors + packed(k, m), at) + precision[k, m]
                    store(triangle, packed(k, m), 0, curvature)
            factorize(triangle, n_factors)
            _solve(triangle, step, n_factors)

            by_factor = longest = half_log_det = broadcast(0, state)
            for k in range(n_factors):
                by_factor += steepest[k] * absolute(load(step, k, 0))
                longest = maximum(longest, absolute(load(step, k, 0)))
            distance = minimum(by_factor, steepest[n_factors] * longest)
            fraction = minimum((0.6 + log(1 + distance)) / maximum(distance, 0.1), 1)
            for k in range(n_factors):
                store(new, k, at, load(old, k, at) + fraction * load(step, k, 0))

            if state.shape[1] > n_factors:
                for k in range(n_factors):
                    half_log_det += log(load(triangle, packed(k, k), 0))
                entropy += total(half_log_det * load(weights[tile], 0, at))
                _invert(triangle, n_factors, new, at)
    return moved, entropy
