"""Each item's quadratic model in its loadings and intercepts, and the steps taken on it."""

import math

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.compiling import brief_kernel, helper, kernel
from pybjme._kernels.layout import Floats, packed

INTERCEPT_VARIANCE = 100.0**2  # the paper's diffuse prior

# A fold or a subsample can lack a category. Half a response keeps its two intercepts apart.
_ABSENT_COUNT = 0.5


@brief_kernel
def quadratic_models(
    thresholds: Floats,
    working: Floats,
    curvature: Floats,
    counts: Floats,
    loadings: Floats,
    intercepts: Floats,
    n_categories: NDArray[np.int64],
) -> Floats:
    """Assemble `item_sums` and the intercepts' prior, shape (J, K + C, K + C).

    Rows and columns are the K loadings and the C − 1 intercepts, with the negative Hessian in them
    and the gradient in the last row and column.
    """
    n_items, n_factors = loadings.shape
    last = n_factors + intercepts.shape[1]
    models = np.zeros((n_items, last + 1, last + 1))
    for j in range(n_items):
        model = models[j]
        for k in range(n_factors):
            model[last, k] = working[j, k]
            for m in range(n_factors):
                model[k, m] = curvature[j, packed(max(k, m), min(k, m))]
                model[last, k] -= model[k, m] * loadings[j, m]
        for t in range(n_categories[j] - 1):
            row = n_factors + t
            for k in range(n_factors):
                model[row, k] = model[k, row] = thresholds[j, t, k]
            model[row, row] = thresholds[j, t, n_factors] + 1 / INTERCEPT_VARIANCE
            model[last, row] = thresholds[j, t, n_factors + 1]
            model[last, row] -= intercepts[j, t] / INTERCEPT_VARIANCE
            if t > 0:
                count = counts[j, t] if counts[j, t] > 0 else _ABSENT_COUNT
                slope = 1 / math.expm1(intercepts[j, t - 1] - intercepts[j, t])
                bend = count * slope * (1 + slope)
                model[last, row - 1] += count * slope
                model[last, row] -= count * slope
                model[row - 1, row - 1] += bend
                model[row, row] += bend
                model[row, row - 1] = model[row - 1, row] = -bend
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
    model: Floats, caution: float, old: Floats, lasso: Floats, ridge: Floats, new: Floats
) -> None:
    """Coordinate descent on the penalised model, with its curvature multiplied by `caution`."""
    last = len(model) - 1
    for _ in range(500):
        change = 0.0
        for k in range(len(old)):
            pull = caution * model[k, k] * old[k] + model[k, last]
            for m in range(len(old)):
                if m != k:
                    pull -= caution * model[k, m] * (new[m] - old[m])
            shrunk = max(abs(pull) - lasso[k], 0.0)
            value = math.copysign(shrunk, pull) / (caution * model[k, k] + ridge[k] + 1e-12)
            change = max(change, abs(value - new[k]))
            new[k] = value
        if change < 1e-8:
            break


@kernel
def proximal_newton_step(
    models: Floats,
    loadings: Floats,
    intercepts: Floats,
    n_categories: NDArray[np.int64],
    lasso: Floats,
    ridge: Floats,
    reach: Floats,
) -> tuple[Floats, Floats]:
    """Step every item's loadings and intercepts, from models with the intercepts profiled out.

    If a step moves no η by more than δ, the curvature along it averages at most
    2 (e^δ − δ − 1) / δ² times the model's, and the step gains as long as that is under twice the
    curvature it assumed. So the assumed curvature is raised until it is, and until no gap between
    intercepts more than halves. Unlike a shortened step this keeps zeros exact, and it takes no
    pass over the data. An infinite `lasso` holds a loading at zero.
    """
    n_items, n_factors = loadings.shape
    last = models.shape[1] - 1
    new_loadings, new_intercepts = np.zeros(loadings.shape), np.zeros(intercepts.shape)
    for j in range(n_items):
        model, old, new = models[j], loadings[j], new_loadings[j]
        for k in range(n_factors):
            new[k] = old[k]
        caution, ordered = 1.0, True
        for _ in range(60):
            _descend(model, caution, old, lasso[j], ridge[j], new)
            by_factor = squares = shift = 0.0
            for k in range(n_factors):
                by_factor += abs(new[k] - old[k]) * reach[k]
                squares += (new[k] - old[k]) ** 2
            ordered = True
            for t in range(n_categories[j] - 1):
                step = model[n_factors + t, last] / caution
                for k in range(n_factors):
                    step -= model[n_factors + t, k] * (new[k] - old[k])
                new_intercepts[j, t] = intercepts[j, t] + step
                shift = max(shift, abs(step))
                if t > 0:
                    gap = new_intercepts[j, t - 1] - new_intercepts[j, t]
                    ordered &= gap >= (intercepts[j, t - 1] - intercepts[j, t]) / 2
            delta = shift + min(by_factor, math.sqrt(squares) * float(reach[n_factors]))
            if ordered and math.expm1(delta) - delta <= 0.95 * caution * delta * delta + 1e-12:
                break
            caution *= 1.3
        if not ordered:
            # No caution softens a loading that is forced to zero. The intercepts follow next time.
            for t in range(n_categories[j] - 1):
                new_intercepts[j, t] = intercepts[j, t]
    return new_loadings, new_intercepts


@kernel
def add_or_drop(models: Floats, loadings: Floats, ridge: Floats, price: Floats) -> Floats:
    """Choose each item's non-zero loadings on its model with the intercepts profiled out.

    `price` (J, K) is what a loading must gain: 0 for a free one, infinite for a fixed zero.
    Greedy search runs from the present choice and from the full model, and the better end wins.
    Returns 1 for a loading that is kept and 0 for one that is not, shape (J, K).
    """
    n_items, n_factors = loadings.shape
    last = models.shape[1] - 1
    chosen = np.zeros((n_items, n_factors))
    regression, inside = np.zeros((n_factors + 1, n_factors + 1)), np.zeros(n_factors)
    for j in range(n_items):
        for k in range(n_factors):
            target = models[j, k, last]
            for m in range(n_factors):
                regression[k, m] = models[j, k, m]
                target += models[j, k, m] * loadings[j, m]
            regression[k, k] += ridge[j, k] + 1e-9
            regression[k, n_factors] = regression[n_factors, k] = target
            inside[k] = 0
        regression[n_factors, n_factors] = 0
        best = math.inf
        for from_full in range(2):
            for k in range(n_factors):
                wanted = from_full == 1 or loadings[j, k] != 0 or price[j, k] == 0
                if inside[k] == 0 and wanted and price[j, k] < math.inf:
                    pivot(regression, k)
                    inside[k] = 1
            for _ in range(10 * n_factors):
                move, gain = -1, 1e-9
                for k in range(n_factors):
                    worth = regression[k, n_factors] ** 2 / regression[k, k] / 2 - price[j, k]
                    worth *= 1 - 2 * inside[k]
                    if worth > gain:
                        move, gain = k, worth
                if move < 0:
                    break
                pivot(regression, move)
                inside[move] = 1 - inside[move]
            cost = float(regression[n_factors, n_factors]) / 2
            for k in range(n_factors):
                cost += price[j, k] if inside[k] else 0.0
            if cost < best:
                best = cost
                for k in range(n_factors):
                    chosen[j, k] = inside[k]
    return chosen
