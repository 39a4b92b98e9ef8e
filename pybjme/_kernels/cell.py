"""The graded response model for one response. Every estimator gets its likelihood from here.

For a response in category c, u = σ(η + d_c) and l = σ(η + d_{c+1}), with u = 1 in the lowest
category and l = 0 in the highest. Then P = u (1 − l) (1 − exp(d_{c+1} − d_c)) has no cancellation,
∂ log P / ∂η = 1 − u − l, and −∂² log P / ∂η² = u (1 − u) + l (1 − l).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.compiling import brief_kernel, helper, kernel
from pybjme._kernels.elementary import exp, log
from pybjme._kernels.lanes import WIDTH, load, maximum, minimum, spread, sqrt, store, where
from pybjme._kernels.layout import Cells, Floats, ItemTable, packed, respondents_at, visible_codes

# Beyond this distance from a category's centre log P is a straight line to 17 digits, and up to
# it exp(2 × distance) fits in float32.
_LINEAR_BEYOND = 40.0
_SMALLEST_VARIANCE = 1e-6  # of η: the nodes must lie apart for their differences to mean something

# The rows that `item_terms` writes, each an expectation over η.
CODE, ETA, ONE_MINUS_U, L, U_CURVATURE, L_CURVATURE, LOG_P, N_TERMS = range(8)
_CENTRED, _DEVIATION, _INVERSE_DEVIATION, _U_RATIO, _L_RATIO, _N_ROWS = range(N_TERMS, N_TERMS + 6)


@brief_kernel
def tabulate(intercepts: Floats, n_categories: NDArray[np.int64], categories: Floats) -> Floats:
    """Fill `categories` (J, C, 2) and return log(1 − exp(d_{c+1} − d_c)), shape (J, C).

    A category is described by the midpoint of its two intercepts and exp(−half their gap), so that
    one exponential a cell gives both u and l however large the intercepts are. The factor that is
    returned does not depend on η: it is needed once a category, and stays in float64.
    """
    log_gaps = np.zeros((categories.shape[0], categories.shape[1]))
    for j in range(intercepts.shape[0]):
        last = n_categories[j] - 1
        for c in range(last + 1):
            upper, lower = intercepts[j, max(c - 1, 0)], intercepts[j, min(c, last - 1)]
            categories[j, c, 0] = (upper + lower) / 2
            categories[j, c, 1] = math.exp((lower - upper) / 2)
            if 0 < c < last:
                log_gaps[j, c] = math.log(-math.expm1(lower - upper))
    return log_gaps


@helper
def list_products(loadings: Floats, j: int, n_rows: int, rows: Any, factors: Floats) -> Any:
    """List the rows of a state that item j touches, so that zero loadings cost nothing.

    `factors[0]` gets a_k for the means and a_k a_m for the triangle; `factors[1]` gets the same
    with the off-diagonal entries doubled. Returns the number of means and of all rows listed.
    """
    n_factors = loadings.shape[1]
    n_means = 0
    for k in range(n_factors):
        if loadings[j, k] != 0:
            rows[n_means] = k
            factors[0, n_means] = loadings[j, k]
            n_means += 1
    n_listed = n_means
    if n_rows > n_factors:
        for p in range(n_means):
            for q in range(p + 1):
                rows[n_listed] = n_factors + packed(rows[p], rows[q])
                factors[0, n_listed] = factors[0, p] * factors[0, q]
                factors[1, n_listed] = factors[0, n_listed] * (1 if p == q else 2)
                n_listed += 1
    return n_means, n_listed


@helper
def item_terms(
    cells: Cells,
    table: ItemTable,
    tile: int,
    j: int,
    state: Floats,
    products: Any,
    with_log: bool,
    terms: Floats,
) -> None:
    """Write the terms of item j's cells in one tile. LOG_P lacks the factor from `tabulate`."""
    rows, factors, n_means, n_listed = products
    categories, rule = table.categories, table.rule
    n_categories = table.n_categories[j]
    start = cells.starts[tile, j]
    size = cells.starts[tile, j + 1] - start
    zero = spread(0, state)

    # Two short loops, with `terms` between them, keep more cells in flight than one long one.
    for offset in range(0, size, WIDTH):
        at = respondents_at(cells.columns, start, offset)
        eta = variance = deviation = centre = ratio = zero
        for p in range(n_means):
            eta += factors[0, p] * load(state, rows[p], at)
        if len(rule) > 1:
            for p in range(n_means, n_listed):
                variance += factors[1, p] * load(state, rows[p], at)
            deviation = sqrt(maximum(variance, _SMALLEST_VARIANCE))
            store(terms, _INVERSE_DEVIATION, offset, 1 / deviation)
        code = visible_codes(cells, start + offset, state)
        number = zero
        for c in range(n_categories):
            number += 1
            here = code == number
            centre = where(here, categories[j, c, 0], centre)
            ratio = where(here, categories[j, c, 1], ratio)
        store(terms, CODE, offset, code)
        store(terms, ETA, offset, eta)
        store(terms, _CENTRED, offset, eta + centre)
        store(terms, _DEVIATION, offset, deviation)
        # A ratio of zero gives u = 1 or l = 0. A missing cell has both, and so adds nothing.
        store(terms, _U_RATIO, offset, where(code == 1, 0, ratio))
        store(terms, _L_RATIO, offset, where(code == number, 0, ratio))
        for row in range(ONE_MINUS_U, N_TERMS):
            store(terms, row, offset, zero)

    for node in range(len(rule)):
        position, weight = rule[node, 0], rule[node, 1]
        for offset in range(0, size, WIDTH):
            z = load(terms, _CENTRED, offset) + position * load(terms, _DEVIATION, offset)
            clipped = minimum(maximum(z, -_LINEAR_BEYOND), _LINEAR_BEYOND)
            e = exp(0 - clipped)
            u_odds = load(terms, _U_RATIO, offset) * e
            l_ratio = load(terms, _L_RATIO, offset)
            reciprocal = 1 / ((1 + u_odds) * (l_ratio + e))
            u = (l_ratio + e) * reciprocal
            l_scale = (1 + u_odds) * reciprocal
            one_minus_u, lower = weight * u_odds * u, weight * l_ratio * l_scale
            add(terms, ONE_MINUS_U, offset, one_minus_u)
            add(terms, L, offset, lower)
            if len(rule) == 1:
                u_slope, l_slope = u, e * l_scale
            else:
                # Stein's identity, E f′ = E x f / s. It is the exact derivative of the quadrature
                # in the variance, so steep items, whose curvature lies between the nodes, still
                # climb the bound that is reported.
                l_slope = position * load(terms, _INVERSE_DEVIATION, offset)
                u_slope = 0 - l_slope
            add(terms, U_CURVATURE, offset, one_minus_u * u_slope)
            add(terms, L_CURVATURE, offset, lower * l_slope)
            if with_log:
                log_p = weight * log(e * reciprocal) + (one_minus_u - lower) * (z - clipped)
                add(terms, LOG_P, offset, where(load(terms, CODE, offset) == 0, 0, log_p))


@helper
def add(array: Floats, row: int, at: Any, value: Any) -> None:
    """`array[row, at] += value`, on lanes."""
    store(array, row, at, load(array, row, at) + value)


@kernel
def workspace(state: Floats, n_factors: int) -> tuple[Floats, NDArray[np.int64], Floats]:
    """The buffers of `item_terms` and `list_products`."""
    n_rows = n_factors + packed(n_factors, 0)
    # The odd row length keeps the rows from competing for the same cache sets.
    terms = np.zeros((_N_ROWS, state.shape[2] + WIDTH), state.dtype)
    return terms, np.zeros(n_rows, np.int64), np.zeros((2, n_rows), state.dtype)
