"""Each item's quadratic model in its loadings and intercepts, and the steps taken on it."""

import math

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.compiling import brief_kernel, helper, kernel
from pybjme._kernels.dispatch import intercept_model, step_length
from pybjme._kernels.layout import Floats, KernelKinds, dense_count, triangle_position

INTERCEPT_VARIANCE = 100.0**2  # the paper's diffuse prior


@brief_kernel
def quadratic_models(
    thresholds: Floats,
    pairs: Floats,
    working: Floats,
    curvature: Floats,
    counts: Floats,
    loadings: Floats,
    intercepts: Floats,
    kinds: KernelKinds,
) -> Floats:
    """Assemble `item_sums` and the intercepts' prior, shape (J, K + C, K + C).

    Rows and columns are the K loadings and the C − 1 intercepts, with the negative Hessian in them
    and the gradient in the last row and column.
    """
    n_items, n_factors = loadings.shape
    last = n_factors + intercepts.shape[1]
    models = np.zeros((n_items, last + 1, last + 1))
    n_dense = dense_count(n_factors, curvature.shape[1])
    for j in range(n_items):
        model = models[j]
        for k in range(n_factors):
            model[last, k] = working[j, k]
            for m in range(n_factors):
                if m == k or min(k, m) < n_dense:
                    model[k, m] = curvature[j, triangle_position(max(k, m), min(k, m), n_dense)]
                model[last, k] -= model[k, m] * loadings[j, m]
        n = kinds.n_categories[j]
        for t in range(n - 1):
            row = n_factors + t
            for k in range(n_factors):
                model[row, k] = model[k, row] = thresholds[j, t, k]
            model[row, row] = 1 / INTERCEPT_VARIANCE
            model[last, row] = thresholds[j, t, n_factors + 1]
            model[last, row] -= intercepts[j, t] / INTERCEPT_VARIANCE
        with_eta, own = thresholds[j, :, n_factors], model[n_factors:, n_factors:]
        intercept_model(
            kinds.families, kinds.codes[j], intercepts[j], n, counts[j], with_eta, pairs[j], own
        )
        for row in range(last):
            model[row, last] = model[last, row]
    return models


@kernel
def pivot(matrix: Floats, p: int) -> None:
    """The sweep operator: bring parameter p into the regression, or take it out again."""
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
def profile_intercepts(models: Floats, n_factors: int, n_categories: NDArray[np.int64]) -> None:
    """Solve the intercepts out of the models in place, leaving K × K problems in the loadings."""
    for j in range(len(models)):
        for t in range(n_categories[j] - 1):
            pivot(models[j], n_factors + t)


@helper
def _descend(
    model: Floats, damping: float, old: Floats, lasso: Floats, ridge: Floats, new: Floats
) -> None:
    """Coordinate descent on the penalised model, with its curvature multiplied by `damping`."""
    last = len(model) - 1
    for _ in range(500):
        change = 0.0
        for k in range(len(old)):
            if lasso[k] == math.inf:
                continue
            pull = damping * model[k, k] * old[k] + model[k, last]
            for m in range(len(old)):
                if m != k:
                    pull -= damping * model[k, m] * (new[m] - old[m])
            shrunk = max(abs(pull) - lasso[k], 0.0)
            value = math.copysign(shrunk, pull) / (damping * model[k, k] + ridge[k] + 1e-12)
            change = max(change, abs(value - new[k]))
            new[k] = value
        if change < 1e-8:
            break


@helper
def _largest_eta_change(old: Floats, new: Floats, largest_means: Floats) -> float:
    """A bound on how far any respondent's η moves when an item's slopes do."""
    by_factor = squares = 0.0
    for k in range(len(old)):
        by_factor += abs(new[k] - old[k]) * largest_means[k]
        squares += (new[k] - old[k]) ** 2
    return min(by_factor, math.sqrt(squares) * float(largest_means[len(old)]))


@helper
def _is_safe(
    kinds: KernelKinds, j: int, old: Floats, new: Floats, eta_change: float, damping: float
) -> bool:
    """Whether item j's step to `new` intercepts is sure to gain; see `proximal_newton_step`."""
    n = kinds.n_categories[j]
    delta = step_length(kinds.families, kinds.codes[j], old, new, n, eta_change)
    # No damping allows a step of 50, and for an enormous one both sides would overflow.
    return delta < 50 and math.expm1(delta) - delta <= 0.95 * damping * delta * delta + 1e-12


@kernel
def safe_steps(
    old: Floats, new: Floats, kinds: KernelKinds, damping: Floats, largest_means: Floats
) -> NDArray[np.bool_]:
    """Whether each item's step is sure to gain in every group, if it was taken with this damping.

    `old` and `new` hold each group's slopes and then its intercepts, shape (G, J, K + C − 1).
    """
    k, is_safe = len(largest_means) - 1, np.ones(len(damping), np.bool_)
    for g in range(len(old)):
        for j in range(len(damping)):
            eta_change = _largest_eta_change(old[g, j, :k], new[g, j, :k], largest_means)
            if not _is_safe(kinds, j, old[g, j, k:], new[g, j, k:], eta_change, damping[j]):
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
    """Step every item's loadings and intercepts, from models with the intercepts profiled out.

    If a step moves no η by more than δ, the curvature along it averages at most
    2 (e^δ − δ − 1) / δ² times the model's, and the step gains as long as that is under twice the
    curvature it assumed. So the assumed curvature is raised until it is, and until the item's
    family calls the step safe. Unlike a shortened step this keeps zeros exact, and it takes no pass
    over the data. A loading with an infinite `lasso` goes to its value in `held`.
    """
    n_items, n_factors = loadings.shape
    last = models.shape[1] - 1
    new_loadings, new_intercepts = np.zeros(loadings.shape), np.zeros(intercepts.shape)
    for j in range(n_items):
        model, old, new = models[j], loadings[j], new_loadings[j]
        for k in range(n_factors):
            new[k] = held[j, k] if lasso[j, k] == math.inf else old[k]
        n, damping = kinds.n_categories[j], 1.0
        for _ in range(60):
            _descend(model, damping, old, lasso[j], ridge[j], new)
            for t in range(n - 1):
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
            # respondents leave the model without a maximum. The rest may follow next time.
            for k in range(n_factors):
                new[k] = held[j, k] if lasso[j, k] == math.inf else old[k]
            for t in range(n - 1):
                new_intercepts[j, t] = intercepts[j, t]
    return new_loadings, new_intercepts


@brief_kernel
def intercept_step_is_safe(old: Floats, new: Floats, kinds: KernelKinds) -> bool:
    """Whether every item's family allows its intercepts to move from `old` to `new`."""
    longest = 0.0
    for j in range(len(old)):
        n = kinds.n_categories[j]
        longest = max(longest, step_length(kinds.families, kinds.codes[j], old[j], new[j], n, 0.0))
    return longest < math.inf


@kernel
def add_or_drop(
    models: Floats, values: Floats, ridge: float, price: Floats
) -> tuple[Floats, Floats]:
    """Choose the parameters that are not zero, on n quadratic models in K parameters each.

    `price` (n, K) is what a parameter must gain: 0 for a free one, infinite for a fixed zero.
    Greedy search runs from the present choice and from the full model, and the better end wins.
    Returns 1 for a parameter that is kept and 0 for one that is not, shape (n, K), and what each
    choice gains over the present one, shape (n,).
    """
    n_models, size = values.shape
    last = models.shape[1] - 1
    chosen, gains = np.zeros((n_models, size)), np.zeros(n_models)
    regression, inside = np.zeros((size + 1, size + 1)), np.zeros(size)
    for j in range(n_models):
        for k in range(size):
            target = models[j, k, last]
            for m in range(size):
                regression[k, m] = models[j, k, m]
                target += models[j, k, m] * values[j, m]
            regression[k, k] += ridge + 1e-9
            regression[k, size] = regression[size, k] = target
            inside[k] = 0
        regression[size, size] = 0
        best = present = math.inf
        for from_full in range(2):
            for k in range(size):
                wanted = from_full == 1 or values[j, k] != 0 or price[j, k] == 0
                if inside[k] == 0 and wanted and price[j, k] < math.inf:
                    pivot(regression, k)
                    inside[k] = 1
            cost = float(regression[size, size]) / 2
            for k in range(size):
                cost += price[j, k] if inside[k] else 0.0
            present = present if from_full else cost
            for _ in range(10 * size):
                move, gain = -1, 1e-9
                for k in range(size):
                    worth = regression[k, size] ** 2 / regression[k, k] / 2 - price[j, k]
                    worth *= 1 - 2 * inside[k]
                    if worth > gain:
                        move, gain = k, worth
                if move < 0:
                    break
                pivot(regression, move)
                inside[move], cost = 1 - inside[move], cost - gain
            if cost < best:
                best = cost
                for k in range(size):
                    chosen[j, k] = inside[k]
        gains[j] = present - best
    return chosen, gains
