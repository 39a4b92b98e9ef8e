"""Each item's quadratic model in its loadings and intercepts, and the steps taken on it.

There are J items with at most C categories, K factors θ and G groups. An item has K loadings a and
up to C − 1 intercepts d, and its linear predictor is η = aᵀθ. Its *model* is the second-order
expansion of its log-likelihood, with the intercepts' prior, at the present values: a step s gains
gᵀs − ½ sᵀHs, for the gradient g and the negative Hessian H. A model is stored as the bordered
matrix [[H, g], [gᵀ, 0]], with the loadings before the intercepts.

`largest_means` (K + 1,) holds the largest |μₖ| of each factor among the respondents' posterior
means μ, and then the largest ‖μ‖. A *damping* multiplies H, and so shortens a step.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.allocation import zeros
from pybjme._kernels.compiling import brief_kernel, helper, kernel
from pybjme._kernels.dispatch import intercept_model, step_length
from pybjme._kernels.layout import Floats, KernelKinds, dense_count, triangle_position

INTERCEPT_VARIANCE = 100.0**2  # of the paper's diffuse normal prior, whose mean is zero


@brief_kernel
def quadratic_models(
    intercept_sums: Floats,
    pair_sums: Floats,
    working_sums: Floats,
    curvature_sums: Floats,
    counts: Floats,
    loadings: Floats,
    intercepts: Floats,
    kinds: KernelKinds,
) -> Floats:
    """Assemble each item's gradient g and negative Hessian H; shape (J, K + C, K + C).

    Each matrix is [[H, g], [gᵀ, 0]] in the K loadings and then the C − 1 intercepts, and includes
    the intercepts' normal prior. The rows of intercepts that an item lacks are zero.

    The first four arguments are the sums over respondents from `item_sums`. `curvature_sums`
    (J, triangle) is the loadings' block of H, packed, and their gradient is `working_sums` (J, K)
    less that block times the loadings. `intercept_sums` (J, C − 1, K + 2) has each intercept's
    curvature with the K loadings, its curvature with η, and its gradient. The item's family adds
    the intercepts' block of H, for which it may use `pair_sums` and the category `counts` (J, C).
    """
    n_items, n_factors = loadings.shape
    last = n_factors + intercepts.shape[1]
    models = zeros((n_items, last + 1, last + 1), np.float64)
    n_dense = dense_count(n_factors, curvature_sums.shape[1])
    for j in range(n_items):
        model = models[j]
        for k in range(n_factors):
            model[last, k] = working_sums[j, k]
            for m in range(n_factors):
                if m == k or min(k, m) < n_dense:
                    model[k, m] = curvature_sums[
                        j, triangle_position(max(k, m), min(k, m), n_dense)
                    ]
                model[last, k] -= model[k, m] * loadings[j, m]
        for t in range(kinds.n_intercepts[j]):
            row = n_factors + t
            for k in range(n_factors):
                model[row, k] = model[k, row] = intercept_sums[j, t, k]
            model[row, row] = 1 / INTERCEPT_VARIANCE
            model[last, row] = intercept_sums[j, t, n_factors + 1]
            model[last, row] -= intercepts[j, t] / INTERCEPT_VARIANCE
        eta_curvatures = intercept_sums[j, :, n_factors]
        intercept_block = model[n_factors:, n_factors:]
        intercept_model(
            kinds.families,
            kinds.codes[j],
            intercepts[j],
            kinds.n_categories[j],
            counts[j],
            eta_curvatures,
            pair_sums[j],
            intercept_block,
        )
        for row in range(last):
            model[row, last] = model[last, row]
    return models


@kernel
def pivot(matrix: Floats, p: int) -> None:
    """Apply the sweep operator to a square matrix M in place, with the pivot M[p, p].

    For r, c ≠ p, M[r, c] becomes M[r, c] − M[r, p] M[p, c] / M[p, p]. Row p is divided by the
    pivot, column p by minus the pivot, and the pivot becomes its reciprocal. In normal equations
    this brings parameter p into the regression, and a second sweep takes it out again.
    """
    scale = 1 / matrix[p, p]
    for row in range(len(matrix)):
        if row != p:
            multiple = matrix[row, p] * scale
            for column in range(len(matrix)):
                matrix[row, column] -= multiple * matrix[p, column]
            matrix[row, p] = -multiple
    for column in range(len(matrix)):
        matrix[p, column] *= scale
    matrix[p, p] = scale


@kernel
def profile_intercepts(models: Floats, n_factors: int, n_intercepts: NDArray[np.int64]) -> None:
    """Solve the intercepts out of the models in place, leaving K × K problems in the loadings.

    Every intercept is swept. The loadings' block of H and their gradient are then those with the
    intercepts at their best. An intercept's row holds, in the last column, its Newton step for
    unchanged loadings, and in column k how far that step falls for each unit that loading k rises.
    """
    for j in range(len(models)):
        for t in range(n_intercepts[j]):
            pivot(models[j], n_factors + t)


@helper
def _coordinate_descent(
    model: Floats, damping: float, old: Floats, lasso: Floats, ridge: Floats, new: Floats
) -> None:
    """Find one item's penalised loadings by coordinate descent with soft thresholding.

    With s = new − old, it maximises gᵀs − ½ damping sᵀHs − Σₖ (lassoₖ |newₖ| + ½ ridgeₖ newₖ²),
    where H is the first K × K block of `model` and g is in its last column. `new` (K,) holds the
    start and gets the result. A loading with an infinite `lasso` keeps its value in `new`. The
    descent ends when a round moves no loading by 1e-8, or after 500 rounds.
    """
    last = len(model) - 1
    for _ in range(500):
        largest_change = 0.0
        for k in range(len(old)):
            if lasso[k] == math.inf:
                continue
            linear_term = damping * model[k, k] * old[k] + model[k, last]
            for m in range(len(old)):
                if m != k:
                    linear_term -= damping * model[k, m] * (new[m] - old[m])
            shrunk = max(abs(linear_term) - lasso[k], 0.0)
            value = math.copysign(shrunk, linear_term) / (damping * model[k, k] + ridge[k] + 1e-12)
            largest_change = max(largest_change, abs(value - new[k]))
            new[k] = value
        if largest_change < 1e-8:
            break


@helper
def _largest_eta_change(old: Floats, new: Floats, largest_means: Floats) -> float:
    """Bound how far any respondent's η = aᵀμ moves when an item's slopes go from `old` to `new`.

    For the change Δ this is the smaller of Σₖ |Δₖ| max |μₖ| and ‖Δ‖ max ‖μ‖. `largest_means`
    (K + 1,) holds those maxima over the respondents.
    """
    factorwise_bound = squares = 0.0
    for k in range(len(old)):
        factorwise_bound += abs(new[k] - old[k]) * largest_means[k]
        squares += (new[k] - old[k]) ** 2
    return min(factorwise_bound, math.sqrt(squares) * float(largest_means[len(old)]))


@helper
def _is_safe(
    kinds: KernelKinds, j: int, old: Floats, new: Floats, eta_change: float, damping: float
) -> bool:
    """Whether a step of item j, taken with its curvature times `damping`, is sure to gain.

    The step takes the intercepts from `old` to `new` and moves no η by more than `eta_change`. From
    those the item's family gives a δ such that the curvature grows by at most e^δ, or infinity if
    it forbids the step. The curvature along the step then averages at most 2 (e^δ − δ − 1) / δ²
    times the model's. The step gains if that is under twice the damping; 1.9 times is allowed here.
    """
    n = kinds.n_categories[j]
    delta = step_length(kinds.families, kinds.codes[j], old, new, n, eta_change)
    # No damping allows a step of 50, and for an enormous one both sides would overflow.
    return delta < 50 and math.expm1(delta) - delta <= 0.95 * damping * delta * delta + 1e-12


@kernel
def safe_steps(
    old: Floats, new: Floats, kinds: KernelKinds, damping: Floats, largest_means: Floats
) -> NDArray[np.bool_]:
    """Whether each item's step from `old` to `new` is sure to gain in every group; shape (J,).

    `old` and `new` hold each group's slopes and then its intercepts, shape (G, J, K + C − 1). The
    step must have been taken with the item's curvature multiplied by `damping` (J,). It is safe if
    the true curvature along it cannot average more than 1.9 times that.
    """
    n_factors = len(largest_means) - 1
    is_safe = np.ones(len(damping), np.bool_)
    for g in range(len(old)):
        for j in range(len(damping)):
            old_slopes, new_slopes = old[g, j, :n_factors], new[g, j, :n_factors]
            eta_change = _largest_eta_change(old_slopes, new_slopes, largest_means)
            old_intercepts, new_intercepts = old[g, j, n_factors:], new[g, j, n_factors:]
            if not _is_safe(kinds, j, old_intercepts, new_intercepts, eta_change, damping[j]):
                is_safe[j] = False
    return is_safe


@kernel
def proximal_newton_step(
    models: Floats,
    loadings: Floats,
    intercepts: Floats,
    kinds: KernelKinds,
    lasso: Floats,
    ridge: Floats,
    held: Floats,
    largest_means: Floats,
) -> tuple[Floats, Floats]:
    """Take one penalised Newton step for every item, and return the new loadings and intercepts.

    The `models` must have been through `profile_intercepts`. The loadings a maximise the model less
    Σₖ (lassoₖ |aₖ| + ½ ridgeₖ aₖ²), and the intercepts follow them. A loading with an infinite
    `lasso` goes to its value in `held`. Those three arrays have shape (J, K).

    If a step moves no η by more than δ, the curvature along it averages at most
    2 (e^δ − δ − 1) / δ² times the model's, and the step gains as long as that is under twice the
    curvature it assumed. So the assumed curvature is raised until it is, and until the item's
    family calls the step safe. Unlike a shortened step this keeps zeros exact, and it takes no pass
    over the data.
    """
    n_items, n_factors = loadings.shape
    last = models.shape[1] - 1
    new_loadings, new_intercepts = (
        zeros(loadings.shape, np.float64),
        zeros(intercepts.shape, np.float64),
    )
    for j in range(n_items):
        model, old, new = models[j], loadings[j], new_loadings[j]
        for k in range(n_factors):
            new[k] = held[j, k] if lasso[j, k] == math.inf else old[k]
        damping = 1.0
        for _ in range(60):
            _coordinate_descent(model, damping, old, lasso[j], ridge[j], new)
            for t in range(kinds.n_intercepts[j]):
                step = model[n_factors + t, last] / damping
                for k in range(n_factors):
                    step -= model[n_factors + t, k] * (new[k] - old[k])
                new_intercepts[j, t] = intercepts[j, t] + step
            eta_change = _largest_eta_change(old, new, largest_means)
            if _is_safe(kinds, j, intercepts[j], new_intercepts[j], eta_change, damping):
                break
            damping *= 1.3
        else:
            # Damping does not slow a loading that is held, and does not help where a few
            # respondents leave the model without a maximum. So only the held loadings move now,
            # and the other parameters may follow next time.
            for k in range(n_factors):
                new[k] = held[j, k] if lasso[j, k] == math.inf else old[k]
            for t in range(kinds.n_intercepts[j]):
                new_intercepts[j, t] = intercepts[j, t]
    return new_loadings, new_intercepts


@brief_kernel
def intercept_step_is_safe(old: Floats, new: Floats, kinds: KernelKinds) -> bool:
    """Whether every item's family allows its intercepts (J, C − 1) to move from `old` to `new`.

    A family forbids a move by giving it an infinite `step_length`, as the graded one does if a gap
    between two intercepts more than halves. An allowed move need not gain.
    """
    longest = 0.0
    for j in range(len(old)):
        n = kinds.n_categories[j]
        longest = max(longest, step_length(kinds.families, kinds.codes[j], old[j], new[j], n, 0.0))
    return longest < math.inf


@kernel
def add_or_drop(
    models: Floats, values: Floats, ridge: float, penalty: Floats
) -> tuple[Floats, Floats]:
    """Choose which parameters are not zero, by stepwise selection on n quadratic models.

    Each model has K parameters, now at `values` (n, K), with the negative Hessian H in its first
    K × K block and the gradient g in its last column. A subset's worth is the maximum of
    bᵀx − ½ xᵀ(H + ridge I)x, with b = g + H values and x zero outside the subset, less its members'
    `penalty` (n, K). The penalty is 0 for a free parameter and infinite for a fixed zero.

    A greedy search adds or drops whichever parameter gains most, until none gains. It runs from the
    present choice (the non-zero and the free parameters) and from the full model, and the better
    end wins. Returns 1 for a parameter that is kept and 0 for one that is not, shape (n, K), and
    what each choice gains over the present one, shape (n,).
    """
    n_models, size = values.shape
    last = models.shape[1] - 1
    chosen = zeros((n_models, size), np.float64)
    gains = zeros(n_models, np.float64)
    regression = zeros((size + 1, size + 1), np.float64)
    is_included = zeros(size, np.float64)  # 1 or 0
    for j in range(n_models):
        # The normal equations, bordered by their right side b. Once some parameters are swept in,
        # the last diagonal entry is minus twice the best value of the model in those alone.
        for k in range(size):
            right_side = models[j, k, last]
            for m in range(size):
                regression[k, m] = models[j, k, m]
                right_side += models[j, k, m] * values[j, m]
            regression[k, k] += ridge + 1e-9
            regression[k, size] = regression[size, k] = right_side
            is_included[k] = 0
        regression[size, size] = 0
        best_cost = present_cost = math.inf
        for from_full in range(2):
            for k in range(size):
                starts_included = from_full == 1 or values[j, k] != 0 or penalty[j, k] == 0
                if is_included[k] == 0 and starts_included and penalty[j, k] < math.inf:
                    pivot(regression, k)
                    is_included[k] = 1
            cost = float(regression[size, size]) / 2
            for k in range(size):
                cost += penalty[j, k] if is_included[k] else 0.0
            if not from_full:
                present_cost = cost
            for _ in range(10 * size):
                # No flip is `size`. For a constant, Numba would compile a second `pivot`.
                best_flip, best_gain = size, 1e-9
                for k in range(size):
                    flip_gain = regression[k, size] ** 2 / regression[k, k] / 2 - penalty[j, k]
                    if is_included[k]:  # dropping it loses that fit, and saves its penalty
                        flip_gain = -flip_gain
                    if flip_gain > best_gain:
                        best_flip, best_gain = k, flip_gain
                if best_flip == size:
                    break
                pivot(regression, best_flip)
                is_included[best_flip] = 1 - is_included[best_flip]
                cost -= best_gain
            if cost < best_cost:
                best_cost = cost
                for k in range(size):
                    chosen[j, k] = is_included[k]
        gains[j] = present_cost - best_cost
    return chosen, gains
