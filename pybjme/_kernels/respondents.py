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
from pybjme._kernels.layout import Floats, NormalPrior, column_of, dense_count, triangle_position


@brief_kernel
def restandardize(state: Floats, shift: Floats, scale: Floats) -> Floats:
    """The state of (θ − shift) / scale."""
    n_factors = len(shift)
    moved, n = (
        np.zeros(state.shape, state.dtype),
        dense_count(n_factors, state.shape[1] - n_factors),
    )
    for tile in range(state.shape[0]):
        old, new = state[tile], moved[tile]
        for k in range(n_factors):
            for at in range(0, state.shape[2], WIDTH):
                store(new, k, at, (load(old, k, at) - shift[k]) * (1 / scale[k]))
            for p in range(min(k, n) + 1 if state.shape[1] > n_factors else 0):
                row, m = n_factors + triangle_position(k, p, n), column_of(k, p, n)
                for at in range(0, state.shape[2], WIDTH):
                    store(new, row, at, load(old, row, at) * (1 / (scale[k] * scale[m])))
    return moved


@helper
def factorize(triangle: Floats, n_rows: int, n: int) -> None:
    """Cholesky of the first rows in place, with the reciprocals of the diagonal; n is `n_dense`.

    The factor of a posterior covariance is zero between facets, so it fits into the triangle.
    """
    for k in range(n_rows):
        row = triangle_position(k, 0, n)
        for place in range(min(k, n) + 1):
            entry, m = load(triangle, row + place, 0), column_of(k, place, n)
            other = triangle_position(m, 0, n)
            for p in range(place):
                entry -= load(triangle, row + p, 0) * load(triangle, other + p, 0)
            if m < k:
                entry *= load(triangle, other + m, 0)
            else:
                # Only rounding can make a pivot this small, as the prior is part of the matrix.
                entry = 1 / sqrt(maximum(entry, 1e-6 * load(triangle, row + place, 0)))
            store(triangle, row + place, 0, entry)


@helper
def _solve(triangle: Floats, vector: Floats, n: int) -> None:
    for k in range(n):
        entry = load(vector, k, 0)
        for m in range(k):
            entry -= load(triangle, triangle_position(k, m, n), 0) * load(vector, m, 0)
        store(vector, k, 0, entry * load(triangle, triangle_position(k, k, n), 0))
    for k in range(n - 1, -1, -1):
        entry = load(vector, k, 0)
        for m in range(k + 1, n):
            entry -= load(triangle, triangle_position(m, k, n), 0) * load(vector, m, 0)
        store(vector, k, 0, entry * load(triangle, triangle_position(k, k, n), 0))


@helper
def _invert(triangle: Floats, n: int, state: Floats, first: int, at: int) -> None:
    """Write (LLᵀ)⁻¹ into the state's rows from `first` on, by way of L⁻¹ in place."""
    # The inner loops go down columns, where each row begins p + 1 entries after the one before.
    for k in range(n):
        row = triangle_position(k, 0, n)
        for m in range(k):
            entry, down = broadcast(0, triangle), triangle_position(m, m, n)
            for p in range(m, k):
                entry -= load(triangle, row + p, 0) * load(triangle, down, 0)
                down += p + 1
            store(triangle, row + m, 0, entry * load(triangle, row + k, 0))
    for k in range(n):
        row = triangle_position(k, 0, n)
        for m in range(k + 1):
            entry, down = broadcast(0, triangle), row
            for p in range(k, n):
                entry += load(triangle, down + k, 0) * load(triangle, down + m, 0)
                down += p + 1
            store(state, first + row + m, at, entry)


@helper
def _eliminate_facets(triangle: Floats, vector: Floats, n: int) -> None:
    """Solve the facets out of the first n rows. Their own rows are divided by their diagonals."""
    for f in range(n, len(vector)):
        variance = 1 / load(triangle, triangle_position(f, f, n), 0)
        store(triangle, triangle_position(f, f, n), 0, variance)
        for k in range(n - 1, -1, -1):
            ratio = load(triangle, triangle_position(f, k, n), 0) * variance
            for m in range(k + 1):
                entry = load(triangle, triangle_position(k, m, n), 0)
                store(
                    triangle,
                    triangle_position(k, m, n),
                    0,
                    entry - ratio * load(triangle, triangle_position(f, m, n), 0),
                )
            store(vector, k, 0, load(vector, k, 0) - ratio * load(vector, f, 0))
            store(triangle, triangle_position(f, k, n), 0, ratio)
        store(vector, f, 0, load(vector, f, 0) * variance)


@helper
def _invert_facets(triangle: Floats, n: int, state: Floats, first: int, at: int) -> None:
    """The facets' rows of the covariance, from the n rows that `_invert` wrote."""
    for f in range(n, first):
        variance = load(triangle, triangle_position(f, f, n), 0)
        for k in range(n):
            entry = broadcast(0, triangle)
            for m in range(n):
                of_dense = load(state, first + triangle_position(max(k, m), min(k, m), n), at)
                entry -= load(triangle, triangle_position(f, m, n), 0) * of_dense
            store(state, first + triangle_position(f, k, n), at, entry)
            variance -= entry * load(triangle, triangle_position(f, k, n), 0)
        store(state, first + triangle_position(f, f, n), at, variance)


@kernel
def newton_step(
    state: Floats, sums: Floats, weights: Floats, prior: NormalPrior, loadings: Floats
) -> tuple[Floats, float]:
    """Move every mean uphill, and set a Gaussian state's covariance to the inverse curvature.

    A logistic term's curvature grows by at most eˣ when η moves by x. So if the Newton step moves
    no η by more than δ, the part of it that moves η by min(δ, 0.6 + log(1 + δ)) is sure to gain,
    and no line search is needed. With the table's `logit_slopes` as `loadings`, the same holds for
    every family.

    Returns the new state and the weighted sum of ½ log det V.
    """
    mean, precision = prior.mean, prior.precision
    n_factors = len(precision)
    n, steepest = dense_count(n_factors, sums.shape[1] - n_factors), np.zeros(n_factors + 1)
    for j in range(loadings.shape[0]):
        length = 0.0
        for k in range(n_factors):
            steepest[k] = max(steepest[k], abs(loadings[j, k]))
            length += abs(loadings[j, k])
        steepest[n_factors] = max(steepest[n_factors], length)

    moved = np.zeros(state.shape, state.dtype)
    triangle = np.zeros((triangle_position(n_factors, 0, n), WIDTH), state.dtype)
    step = np.zeros((n_factors, WIDTH), state.dtype)
    entropy = 0.0
    for tile in range(state.shape[0]):
        old, new, tile_sums = state[tile], moved[tile], sums[tile]
        for at in range(0, state.shape[2], WIDTH):
            for k in range(n_factors):
                gradient = load(tile_sums, k, at)
                for m in range(n if k < n else 0):
                    gradient -= precision[k, m] * (load(old, m, at) - mean[m])
                if k >= n:
                    gradient -= precision[k, k] * (load(old, k, at) - mean[k])
                store(step, k, 0, gradient)
                for p in range(min(k, n) + 1):
                    curvature = load(tile_sums, n_factors + triangle_position(k, p, n), at)
                    store(
                        triangle,
                        triangle_position(k, p, n),
                        0,
                        curvature + precision[k, column_of(k, p, n)],
                    )
            _eliminate_facets(triangle, step, n)
            factorize(triangle, n, n)
            _solve(triangle, step, n)

            by_factor = by_facet = longest = half_log_det = broadcast(0, state)
            for k in range(n_factors):
                entry = load(step, k, 0)
                if k < n:
                    by_factor += steepest[k] * absolute(entry)
                else:
                    for m in range(n):
                        entry -= load(triangle, triangle_position(k, m, n), 0) * load(step, m, 0)
                    store(step, k, 0, entry)
                    by_facet = maximum(by_facet, steepest[k] * absolute(entry))
                longest = maximum(longest, absolute(entry))
            distance = minimum(by_factor + by_facet, steepest[n_factors] * longest)
            fraction = minimum((0.6 + log(1 + distance)) / maximum(distance, 0.1), 1)
            for k in range(n_factors):
                store(new, k, at, load(old, k, at) + fraction * load(step, k, 0))

            if state.shape[1] > n_factors:
                for k in range(n_factors):
                    half_log_det += log(load(triangle, triangle_position(k, k, n), 0)) * (
                        1 if k < n else 0.5
                    )
                entropy += total(half_log_det * load(weights[tile], 0, at))
                _invert(triangle, n, new, n_factors, at)
                _invert_facets(triangle, n, new, n_factors, at)
    return moved, entropy
