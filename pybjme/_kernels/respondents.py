"""The Newton step of every respondent, WIDTH of the K × K systems at a time.

A state (tiles, rows, width) has a column for each respondent: the K means μ of the factors θ and,
if it is Gaussian, the triangle of their covariance V. `load(array, row, column)` and `store` move
WIDTH neighbouring columns, called lanes, so each lane here is one respondent's system.

A triangle is the lower triangle of a symmetric matrix, packed row by row, and `triangle_position`
finds entry (k, m) in it. The first `n_dense` factors are dense and the others are facets, between
which a triangle has no entries. So a respondent's negative Hessian is H = [[A, Bᵀ], [B, D]], with A
for the dense factors and a diagonal D for the facets. Its Schur complement is S = A − BᵀD⁻¹B.
"""

import numpy as np

from pybjme._kernels.allocation import zeros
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
    """Return a new state that describes the factors (θ − shift) / scale instead of θ.

    A mean becomes (μₖ − shiftₖ) / scaleₖ, and any covariance Vₖₘ / (scaleₖ scaleₘ).
    """
    n_factors = len(shift)
    new_state = zeros(state.shape, state.dtype)
    n_dense = dense_count(n_factors, state.shape[1] - n_factors)
    for tile in range(state.shape[0]):
        old, new = state[tile], new_state[tile]
        for k in range(n_factors):
            for column in range(0, state.shape[2], WIDTH):
                store(new, k, column, (load(old, k, column) - shift[k]) * (1 / scale[k]))
            if state.shape[1] == n_factors:  # points have no covariances
                continue
            for p in range(min(k, n_dense) + 1):
                row = n_factors + triangle_position(k, p, n_dense)
                m = column_of(k, p, n_dense)
                for column in range(0, state.shape[2], WIDTH):
                    store(new, row, column, load(old, row, column) * (1 / (scale[k] * scale[m])))
    return new_state


@helper
def factorize(triangle: Floats, n_rows: int, n_dense: int, least_pivots: Floats) -> None:
    """Replace the first `n_rows` rows of `triangle` (entries, WIDTH) by their Cholesky factor L.

    The diagonal is stored as its reciprocals 1 / Lₖₖ. A squared pivot is kept at or above 1e-6
    times the matrix's diagonal entry, and its entry of any `least_pivots`. The factor of a
    posterior covariance is zero between facets, so it fits into the triangle.
    """
    for k in range(n_rows):
        row_k = triangle_position(k, 0, n_dense)
        for place in range(min(k, n_dense) + 1):
            entry = load(triangle, row_k + place, 0)
            m = column_of(k, place, n_dense)
            row_m = triangle_position(m, 0, n_dense)
            for p in range(place):
                entry -= load(triangle, row_k + p, 0) * load(triangle, row_m + p, 0)
            if m < k:
                entry *= load(triangle, row_m + m, 0)
            else:
                if len(least_pivots):
                    entry = maximum(entry, least_pivots[k])
                # Only rounding can make a pivot this small, as the prior is part of the matrix.
                entry = 1 / sqrt(maximum(entry, 1e-6 * load(triangle, row_k + place, 0)))
            store(triangle, row_k + place, 0, entry)


@helper
def _solve(triangle: Floats, vector: Floats, n_dense: int) -> None:
    """Solve LLᵀx = b by forward and back substitution, in the first `n_dense` rows of `vector`.

    Those rows hold b and are overwritten with x. `triangle` holds the Cholesky factor L, with the
    reciprocals of its diagonal.
    """
    for k in range(n_dense):
        entry = load(vector, k, 0)
        for m in range(k):
            entry -= load(triangle, triangle_position(k, m, n_dense), 0) * load(vector, m, 0)
        store(vector, k, 0, entry * load(triangle, triangle_position(k, k, n_dense), 0))
    for k in range(n_dense - 1, -1, -1):
        entry = load(vector, k, 0)
        for m in range(k + 1, n_dense):
            entry -= load(triangle, triangle_position(m, k, n_dense), 0) * load(vector, m, 0)
        store(vector, k, 0, entry * load(triangle, triangle_position(k, k, n_dense), 0))


@helper
def _invert(triangle: Floats, n_dense: int, state: Floats, n_factors: int, column: int) -> None:
    """Write (LLᵀ)⁻¹ to a tile's `state` as the covariance of the dense factors.

    The first `n_dense` rows of `triangle` hold the Cholesky factor L, with the reciprocals of its
    diagonal. The first loop overwrites them with L⁻¹. The second writes the triangle of L⁻ᵀL⁻¹ to
    the state's rows after the `n_factors` means, for the WIDTH respondents from `column` on.
    """
    # The inner loops go down columns, where each row begins p + 1 entries after the one before.
    for k in range(n_dense):
        row = triangle_position(k, 0, n_dense)
        for m in range(k):
            entry = broadcast(0, triangle)
            below = triangle_position(m, m, n_dense)
            for p in range(m, k):
                entry -= load(triangle, row + p, 0) * load(triangle, below, 0)
                below += p + 1
            store(triangle, row + m, 0, entry * load(triangle, row + k, 0))
    for k in range(n_dense):
        row = triangle_position(k, 0, n_dense)
        for m in range(k + 1):
            entry = broadcast(0, triangle)
            below = row
            for p in range(k, n_dense):
                entry += load(triangle, below + k, 0) * load(triangle, below + m, 0)
                below += p + 1
            store(state, n_factors + row + m, column, entry)


@helper
def _eliminate_facets(triangle: Floats, vector: Floats, n_dense: int, least_pivots: Floats) -> None:
    """Eliminate the facets from the system Hx = b in place, leaving one in the dense factors.

    `triangle` holds H = [[A, Bᵀ], [B, D]] with a diagonal D, and `vector` holds b = (b₁, b₂).
    Afterwards A is replaced by A − BᵀD⁻¹B, B by D⁻¹B and D by D⁻¹, and the vector holds
    (b₁ − BᵀD⁻¹b₂, D⁻¹b₂). D is first raised to the facets' `least_pivots`.
    """
    for f in range(n_dense, len(vector)):
        variance = 1 / maximum(load(triangle, triangle_position(f, f, n_dense), 0), least_pivots[f])
        store(triangle, triangle_position(f, f, n_dense), 0, variance)
        # Going down from the last k leaves the entries (f, m ≤ k) undivided while they are needed.
        for k in range(n_dense - 1, -1, -1):
            ratio = load(triangle, triangle_position(f, k, n_dense), 0) * variance
            for m in range(k + 1):
                position = triangle_position(k, m, n_dense)
                entry = load(triangle, position, 0)
                entry -= ratio * load(triangle, triangle_position(f, m, n_dense), 0)
                store(triangle, position, 0, entry)
            store(vector, k, 0, load(vector, k, 0) - ratio * load(vector, f, 0))
            store(triangle, triangle_position(f, k, n_dense), 0, ratio)
        store(vector, f, 0, load(vector, f, 0) * variance)


@helper
def _invert_facets(
    triangle: Floats, n_dense: int, state: Floats, n_factors: int, column: int
) -> None:
    """Write the facets' rows of the covariance V = H⁻¹, for WIDTH respondents from `column` on.

    The tile's `state` must already hold the dense factors' covariance S⁻¹, and the facets' rows of
    `triangle` must hold R = D⁻¹B and D⁻¹, as `_eliminate_facets` leaves them. The facets'
    covariances with the dense factors are then −RS⁻¹, and their variances the diagonal of
    D⁻¹ + RS⁻¹Rᵀ.
    """
    for f in range(n_dense, n_factors):
        variance = load(triangle, triangle_position(f, f, n_dense), 0)
        for k in range(n_dense):
            covariance = broadcast(0, triangle)
            for m in range(n_dense):
                dense_row = n_factors + triangle_position(max(k, m), min(k, m), n_dense)
                dense_covariance = load(state, dense_row, column)
                covariance -= load(triangle, triangle_position(f, m, n_dense), 0) * dense_covariance
            store(state, n_factors + triangle_position(f, k, n_dense), column, covariance)
            variance -= covariance * load(triangle, triangle_position(f, k, n_dense), 0)
        store(state, n_factors + triangle_position(f, f, n_dense), column, variance)


@kernel
def newton_step(
    state: Floats, sums: Floats, weights: Floats, prior: NormalPrior, loadings: Floats
) -> tuple[Floats, float]:
    """Take one damped Newton step on each respondent's log posterior, and update any covariance.

    `sums` is laid out as a Gaussian state, and holds the gradient of the log-likelihood in θ and
    the triangle of its negative Hessian. Adding the normal `prior` gives the gradient g and the
    negative Hessian H. The mean moves by a fraction of H⁻¹g, and a Gaussian state's V becomes H⁻¹.

    A logistic term's curvature grows by at most eˣ when η = aᵀθ moves by x. So if the Newton step
    moves no η by more than δ, the part of it that moves η by min(δ, 0.6 + log(1 + δ)) is sure to
    gain, and no line search is needed. `loadings` (J, K) serves only to bound δ. With the table's
    `logit_slopes` as `loadings`, the same holds for every family.

    Returns the new state, and Σ ½ log det V under the `weights` (tiles, 1, width). That sum is the
    entropy up to a constant, and is 0 for a state of points.
    """
    mean, precision = prior.mean, prior.precision
    n_factors = len(precision)
    n_dense = dense_count(n_factors, sums.shape[1] - n_factors)
    # Each factor's largest absolute loading and, last, the largest L1 norm of an item's loadings.
    steepest = zeros(n_factors + 1, np.float64)
    for j in range(loadings.shape[0]):
        l1_norm = 0.0
        for k in range(n_factors):
            steepest[k] = max(steepest[k], abs(loadings[j, k]))
            l1_norm += abs(loadings[j, k])
        steepest[n_factors] = max(steepest[n_factors], l1_norm)

    # A lucky guess has a negative curvature, and a few of them could leave H without an inverse.
    # Without guessing no pivot of H is under the prior's.
    least_pivots = prior.least_pivots

    new_state = zeros(state.shape, state.dtype)
    triangle = zeros((triangle_position(n_factors, 0, n_dense), WIDTH), state.dtype)
    step = zeros((n_factors, WIDTH), state.dtype)
    entropy = 0.0
    for tile in range(state.shape[0]):
        old, new, tile_sums = state[tile], new_state[tile], sums[tile]
        for column in range(0, state.shape[2], WIDTH):
            # 1. Put g into `step` and H into `triangle`. Facets have independent priors.
            for k in range(n_factors):
                gradient = load(tile_sums, k, column)
                if k < n_dense:
                    for m in range(n_dense):
                        gradient -= precision[k, m] * (load(old, m, column) - mean[m])
                else:
                    gradient -= precision[k, k] * (load(old, k, column) - mean[k])
                store(step, k, 0, gradient)
                for p in range(min(k, n_dense) + 1):
                    position = triangle_position(k, p, n_dense)
                    curvature = load(tile_sums, n_factors + position, column)
                    store(triangle, position, 0, curvature + precision[k, column_of(k, p, n_dense)])

            # 2. Solve for the dense factors' step.
            _eliminate_facets(triangle, step, n_dense, least_pivots)
            factorize(triangle, n_dense, n_dense, least_pivots)
            _solve(triangle, step, n_dense)

            # 3. Substitute back for the facets' step, and bound δ in two ways. An item has at most
            # one facet, so only the largest of the facets' contributions counts.
            dense_bound = facet_bound = longest_step = half_log_det = broadcast(0, state)
            for k in range(n_factors):
                entry = load(step, k, 0)
                if k < n_dense:
                    dense_bound += steepest[k] * absolute(entry)
                else:
                    for m in range(n_dense):
                        ratio = load(triangle, triangle_position(k, m, n_dense), 0)
                        entry -= ratio * load(step, m, 0)
                    store(step, k, 0, entry)
                    facet_bound = maximum(facet_bound, steepest[k] * absolute(entry))
                longest_step = maximum(longest_step, absolute(entry))
            delta = minimum(dense_bound + facet_bound, steepest[n_factors] * longest_step)
            fraction = minimum((0.6 + log(1 + delta)) / maximum(delta, 0.1), 1)
            for k in range(n_factors):
                store(new, k, column, load(old, k, column) + fraction * load(step, k, 0))

            # 4. Invert H for a Gaussian state. The diagonal of `triangle` holds a conditional
            # standard deviation for each dense factor, but a conditional variance for each facet.
            if state.shape[1] > n_factors:
                for k in range(n_factors):
                    log_diagonal = log(load(triangle, triangle_position(k, k, n_dense), 0))
                    half_log_det += log_diagonal * (1 if k < n_dense else 0.5)
                entropy += total(half_log_det * load(weights[tile], 0, column))
                _invert(triangle, n_dense, new, n_factors, column)
                _invert_facets(triangle, n_dense, new, n_factors, column)
    return new_state, entropy
