"""Passes over a block's cells that sum log-likelihoods and derivatives by respondent or by item.

There are J items with at most C categories, and K factors θ. A cell is one respondent's answer to
one item. Its probability P depends on the item's intercepts d and on η = aᵀθ, where a holds the
item's loadings. Its gradient is g = ∂ log P / ∂η and its curvature w = −∂² log P / ∂η².

A state (tiles, rows, width) has a column for each respondent: K means μ and, if it is Gaussian, the
triangle of the covariance V, which is its packed lower triangle without entries between facets.
Under a Gaussian state log P, g and w are expectations, and for a state of points V is zero. A state
may have several consecutive layers for each tile, such as the nodes of a quadrature rule.

`item_terms` computes one item's cells into the workspace `terms`, with one column a cell. `load`
and `store` move WIDTH neighbouring columns, called lanes, and `total` adds up the lanes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.allocation import zeros
from pybjme._kernels.cell import (
    ETA,
    LOG_P,
    SPARE,
    add,
    allocate_workspace,
    item_terms,
    list_state_rows,
)
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.dispatch import add_pair_sums, eta_derivatives, intercept_derivatives
from pybjme._kernels.lanes import (
    WIDTH,
    absolute,
    broadcast,
    largest,
    load,
    maximum,
    sqrt,
    store,
    total,
)
from pybjme._kernels.layout import (
    Cells,
    Floats,
    ItemTable,
    column_of,
    gather,
    respondents_at,
    triangle_position,
)


@kernel
def respondent_sums(cells: Cells, table: ItemTable, state: Floats) -> Floats:
    """Sum over the items to get each respondent's gradient and negative Hessian in θ.

    The result has shape (tiles, K + triangle, width), as a Gaussian state does. Its first K rows
    hold Σⱼ g aⱼ, and the others the triangle of Σⱼ w aⱼaⱼᵀ. Neither the prior nor the respondents'
    weights enter.
    """
    n_items, n_factors = table.loadings.shape
    kinds = table.kinds
    terms, rows, coefficients = allocate_workspace(
        state, n_factors, table.n_dense, kinds.n_term_rows
    )
    sums = zeros((state.shape[0], len(rows), state.shape[2]), state.dtype)
    for tile in range(state.shape[0]):
        tile_state, tile_sums = state[tile], sums[tile]
        for j in range(n_items):
            n_means, n_listed = list_state_rows(table, j, len(rows), rows, coefficients)
            products = (rows, coefficients, n_means, n_listed)
            item_terms(cells, table, tile, j, tile_state, products, False, terms)
            start = cells.starts[tile, j]
            for offset in range(0, cells.starts[tile, j + 1] - start, WIDTH):
                respondents = respondents_at(cells.columns, start, offset)
                gradient, curvature = eta_derivatives(kinds.families, kinds.codes[j], terms, offset)
                for p in range(n_means):
                    add(tile_sums, rows[p], respondents, coefficients[0, p] * gradient)
                for p in range(n_means, n_listed):
                    add(tile_sums, rows[p], respondents, coefficients[0, p] * curvature)
    return sums


@helper
def _weighted_moments(state: Floats, weights: Floats, table: ItemTable, moments: Floats) -> None:
    """Write each respondent's weight × (μ, 1, triangle of μμᵀ + V) to their column of `moments`.

    `state` (rows, width) and `weights` (1, width) are those of one layer, and `moments` has
    K + 1 + triangle rows. Every sum for an item is a dot product of its cells' terms with such a
    row.
    """
    n_factors, n_dense = table.loadings.shape[1], table.n_dense
    for column in range(0, state.shape[1], WIDTH):
        weight = load(weights, 0, column)
        store(moments, n_factors, column, weight)
        for k in range(n_factors):
            mean = load(state, k, column)
            store(moments, k, column, weight * mean)
            for p in range(min(k, n_dense) + 1):
                second_moment = mean * load(state, column_of(k, p, n_dense), column)
                row = n_factors + triangle_position(k, p, n_dense)
                if state.shape[0] > n_factors:
                    second_moment += load(state, row, column)
                store(moments, row + 1, column, weight * second_moment)


@helper
def _add_dots(
    terms: Floats,
    row: int,
    moments: Floats,
    n_cells: int,
    listed: Any,
    first_row: int,
    sums: Floats,
) -> None:
    """Add the dot product of `terms[row]` with each `listed` row of `moments` to `sums`.

    For each listed r, `sums[r − first_row] += moments[r, :n_cells] @ terms[row, :n_cells]`. Three
    rows at a time share the loads of the terms. A last group of fewer repeats its final row, whose
    sum is added only once.
    """
    last = len(listed) - 1
    for first in range(0, len(listed), 3):
        p, q, r = listed[first], listed[min(first + 1, last)], listed[min(first + 2, last)]
        sum_p = sum_q = sum_r = broadcast(0, terms)
        for offset in range(0, n_cells, WIDTH):
            term = load(terms, row, offset)
            sum_p += term * load(moments, p, offset)
            sum_q += term * load(moments, q, offset)
            sum_r += term * load(moments, r, offset)
        sums[p - first_row] += total(sum_p)
        if q != p:
            sums[q - first_row] += total(sum_q)
        if r != q:
            sums[r - first_row] += total(sum_r)


@helper
def _list_moments(wanted: Floats, j: int, n_dense: int, listed: Any) -> tuple[int, int]:
    """Write to `listed` the rows of the moments (μ, 1, triangle of μμᵀ + V) that item j needs.

    First come the means of the factors k with `wanted[j, k]` ≠ 0, then row K, which is the weight,
    and then the second moments among those factors. Returns the number of means listed, and the
    number of all rows listed. An item has at most one facet, so the triangle has all its pairs.
    """
    n_factors = wanted.shape[1]
    n_means = 0
    for k in range(n_factors):
        if wanted[j, k] != 0:
            listed[n_means] = k
            n_means += 1
    listed[n_means] = n_factors
    n_listed = n_means + 1
    for p in range(n_means):
        for q in range(p + 1):
            listed[n_listed] = n_factors + 1 + triangle_position(listed[p], listed[q], n_dense)
            n_listed += 1
    return n_means, n_listed


@helper
def _update_largest_means(state: Floats, n_factors: int, largest_means: Floats) -> None:
    """Update running maxima of the respondents' means with one layer's `state` (rows, width).

    Row k of `largest_means` (K + 1, WIDTH) is raised to the largest |μₖ|, and its last row to the
    largest Euclidean norm ‖μ‖. Each lane keeps a maximum of its own.
    """
    for column in range(0, state.shape[1], WIDTH):
        squares = broadcast(0, state)
        for k in range(n_factors):
            mean = load(state, k, column)
            squares += mean * mean
            store(largest_means, k, 0, maximum(load(largest_means, k, 0), absolute(mean)))
        largest_norm = maximum(load(largest_means, n_factors, 0), sqrt(squares))
        store(largest_means, n_factors, 0, largest_norm)


@kernel
def item_sums(
    cells: Cells, table: ItemTable, state: Floats, weights: Floats, wanted: Floats, with_log: bool
) -> Any:
    """Sum over a block's respondents all that the items' gradients and Hessians are made from.

    Each sum is weighted by `weights` (layers, 1, width), and is float64 across tiles. With
    gₜ = ∂ log P / ∂dₜ and wₜ = −∂² log P / ∂dₜ ∂η for intercept t, the results are:

    1. (J, C − 1, K + 2): for each intercept Σ wₜ μ, then Σ wₜ, then Σ gₜ.
    2. (J, C − 1, C − 1): the families' sums over pairs of categories; empty if none needs them.
    3. (J, K): Σ (g + w aᵀμ) μ. Less the next result times a, it is the loadings' gradient.
    4. (J, triangle): Σ w (μμᵀ + V), the loadings' curvature.
    5. (J,): Σ log P, or zeros unless `with_log`. This and gₜ lack the part that is free of η.
    6. (K + 1 + triangle,): Σ (μ, 1, μμᵀ + V) over all respondents.
    7. (K + 1,): no sum, but the largest |μₖ| for each factor, and then the largest ‖μ‖.

    These are the first fields of `EStepSums`. An item's sums are made only for the loadings that
    are not zero in `wanted` (J, K), which must include all that are not zero in `table`. With many
    factors that saves most of the work.
    """
    n_items, n_factors = table.loadings.shape
    triangle_size = triangle_position(n_factors, 0, table.n_dense)
    n_intercepts = table.n_intercepts
    intercept_sums = zeros((n_items, n_intercepts, n_factors + 2), np.float64)
    n_pair_rows = n_intercepts if table.kinds.needs_pair_sums else 0
    pair_sums = zeros((n_items, n_pair_rows, n_intercepts), np.float64)
    working_sums = zeros((n_items, n_factors), np.float64)
    curvature_sums = zeros((n_items, triangle_size), np.float64)
    log_p = zeros(n_items, np.float64)
    totals = zeros(n_factors + 1 + triangle_size, np.float64)
    kinds = table.kinds
    terms, rows, coefficients = allocate_workspace(
        state, n_factors, table.n_dense, kinds.n_term_rows
    )
    all_moments = zeros((len(totals), terms.shape[1]), state.dtype)
    buffer = zeros((len(totals), terms.shape[1]), state.dtype)
    largest_by_lane = zeros((n_factors + 1, WIDTH), state.dtype)
    listed = zeros(len(totals), np.int64)
    zero = broadcast(0, state)

    for layer in range(len(state)):
        tile = layer * len(cells.starts) // len(state)
        tile_state = state[layer]
        _weighted_moments(tile_state, weights[layer], table, all_moments)
        _update_largest_means(tile_state, n_factors, largest_by_lane)
        for row in range(len(totals)):
            lane_sum = zero
            for column in range(0, state.shape[2], WIDTH):
                lane_sum += load(all_moments, row, column)
            totals[row] += total(lane_sum)

        for j in range(n_items):
            n_means, n_listed = list_state_rows(table, j, state.shape[1], rows, coefficients)
            products = (rows, coefficients, n_means, n_listed)
            item_terms(cells, table, tile, j, tile_state, products, with_log, terms)
            start = cells.starts[tile, j]
            n_cells = cells.starts[tile, j + 1] - start
            n_wanted, n_moments = _list_moments(wanted, j, table.n_dense, listed)
            moments = gather(cells.columns, start, n_cells, all_moments, listed[:n_moments], buffer)

            # The sums for the loadings. Row K of the moments is the respondents' weight.
            lane_sum = zero
            for offset in range(0, n_cells, WIDTH):
                g, w = eta_derivatives(kinds.families, kinds.codes[j], terms, offset)
                store(terms, SPARE, offset, g + w * load(terms, ETA, offset))
                store(terms, SPARE + 1, offset, w)
                if with_log:
                    lane_sum += load(terms, LOG_P, offset) * load(moments, n_factors, offset)
            log_p[j] += total(lane_sum)
            _add_dots(terms, SPARE, moments, n_cells, listed[:n_wanted], 0, working_sums[j])
            second_rows = listed[n_wanted + 1 : n_moments]
            _add_dots(
                terms, SPARE + 1, moments, n_cells, second_rows, n_factors + 1, curvature_sums[j]
            )

            # The sums for the intercepts.
            family_code, n_categories = kinds.codes[j], kinds.n_categories[j]
            for t in range(kinds.n_intercepts[j]):
                lane_sum = zero
                for offset in range(0, n_cells, WIDTH):
                    g_t, w_t = intercept_derivatives(kinds.families, family_code, terms, t, offset)
                    lane_sum += g_t * load(moments, n_factors, offset)
                    store(terms, SPARE, offset, w_t)
                intercept_sums[j, t, n_factors + 1] += total(lane_sum)
                means_and_weight = listed[: n_wanted + 1]
                _add_dots(terms, SPARE, moments, n_cells, means_and_weight, 0, intercept_sums[j, t])
            add_pair_sums(
                kinds.families,
                family_code,
                terms,
                n_categories,
                n_cells,
                moments,
                n_factors,
                pair_sums[j],
            )

    largest_means = zeros(n_factors + 1, np.float64)
    for k in range(n_factors + 1):
        largest_means[k] = largest(load(largest_by_lane, k, 0))
    return intercept_sums, pair_sums, working_sums, curvature_sums, log_p, totals, largest_means


@kernel
def log_likelihoods(
    cells: Cells, table: ItemTable, state: Floats, weights: Floats, items: NDArray[np.intp]
) -> tuple[Floats, Floats]:
    """Sum log P over the cells of the listed `items`, both by respondent and by item.

    The part of log P that is free of η is left out. The sums by respondent, shape (layers, 1,
    width), are not weighted. The sums by item, shape (J,), run over all layers under the `weights`
    (tiles, 1, width), and are zero for the items that are not listed.
    """
    n_items, n_factors = table.loadings.shape
    kinds = table.kinds
    terms, rows, coefficients = allocate_workspace(
        state, n_factors, table.n_dense, kinds.n_term_rows
    )
    by_respondent = zeros((state.shape[0], 1, state.shape[2]), state.dtype)
    by_item = zeros(n_items, np.float64)
    for layer in range(len(state)):
        tile = layer * len(cells.starts) // len(state)
        tile_state, tile_weights, tile_sums = state[layer], weights[tile], by_respondent[layer]
        for j in items:
            n_means, n_listed = list_state_rows(table, j, state.shape[1], rows, coefficients)
            products = (rows, coefficients, n_means, n_listed)
            item_terms(cells, table, tile, j, tile_state, products, True, terms)
            start = cells.starts[tile, j]
            lane_sum = broadcast(0, state)
            for offset in range(0, cells.starts[tile, j + 1] - start, WIDTH):
                respondents = respondents_at(cells.columns, start, offset)
                log_p = load(terms, LOG_P, offset)
                add(tile_sums, 0, respondents, log_p)
                lane_sum += log_p * load(tile_weights, 0, respondents)
            by_item[j] += total(lane_sum)
    return by_respondent, by_item
