"""The order, signs and scales of factors, none of which the likelihood determines."""

import numpy as np
from numpy.typing import NDArray

from .._kernels.layout import Floats
from .constraints import Constraints
from .parameters import Parameters


def assign(benefit: Floats) -> NDArray[np.intp]:
    """For each row the column that optimal assignment gives it; needs no more rows than columns."""
    favourites = benefit.argmax(axis=1)
    if len(set(favourites)) == len(favourites):
        return favourites
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    return linear_sum_assignment(benefit, maximize=True)[1]


def match_columns(loadings: Floats, target: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The order and signs that bring the columns of `loadings` closest to `target`'s."""
    products = target.T @ loadings
    order = assign(np.abs(products))
    return order, np.where(products[np.arange(len(order)), order] < 0, -1.0, 1.0)


def canonical_order(
    parameters: Parameters, constraints: Constraints
) -> tuple[NDArray[np.intp], Floats]:
    """Largest factor first, each with a positive sum of loadings, as far as the constraints allow."""
    order = np.arange(parameters.n_factors)
    marked = np.where(constraints.free.any(axis=0), constraints.free, True)
    sums = (parameters.loadings * marked).sum(axis=0)
    by_size = np.argsort(-(parameters.standardized**2).sum(axis=0), kind="stable")
    fixed = constraints.covariance
    if fixed is not None:
        # Factors that a fixed correlation ties together can only change sign together.
        tied = fixed != 0
        for _ in range(parameters.n_factors.bit_length()):
            tied = tied @ tied
        sums = tied @ sums
    may_swap = fixed is None or np.array_equal(fixed[np.ix_(by_size, by_size)], fixed)
    if constraints.is_exploratory and may_swap:
        order = by_size
    return order, np.where(sums[order] < 0, -1.0, 1.0)


def best_scale(scatter: Floats, linear: Floats, quadratic: Floats, log_weight: float) -> Floats:
    """The s > 0 that minimises ½ Σ scatterₖₘ / (sₖ sₘ) + Σ (linear s + ½ quadratic s² + c log s).

    Dividing θ by s and multiplying the loadings by it leaves the likelihood alone, so the priors
    settle s without a pass over the data. Returns ones if no better s is found.
    """

    def cost(s: Floats) -> float:
        own = linear @ s + quadratic @ s**2 / 2 + log_weight * np.log(s).sum()
        return float((1 / s) @ scatter @ (1 / s) / 2 + own)

    ones = np.ones(len(scatter))
    # Nothing holds the scale of a factor without loadings.
    held = (linear + quadratic + log_weight > 0) & (np.diag(scatter) > 1e-8)
    scale = ones
    for _ in range(4):
        scaled = scatter / np.outer(scale, scale)
        pull = scaled.sum(axis=1)
        gradient = linear * scale + quadratic * scale**2 + log_weight - pull
        bend = np.maximum(pull, 0) + linear * scale + 2 * quadratic * scale**2
        hessian = scaled * np.outer(held, held) + np.diag(np.where(held, bend, 1))
        step = np.clip(np.linalg.solve(hessian, -gradient * held), -0.5, 0.5)
        scale = scale * np.exp(step)
        if np.abs(step).max() < 0.05:
            break
    return scale if cost(scale) <= cost(ones) else ones
