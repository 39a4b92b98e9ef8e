"""Passes over a block's cells that sum the terms of `cell` by respondent or by item.

A state may have several layers for each tile, such as the nodes of a quadrature rule.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.cell import ETA, LOG_P, SPARE, add, item_terms, list_products, workspace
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
    """Each respondent's gradient Σⱼ g aⱼ and curvature Σⱼ w aⱼaⱼᵀ, laid out as a Gaussian state."""
    n_items, n_factors = table.loadings.shape
    kinds = table.kinds
    terms, rows, factors = workspace(state, n_factors, table.n_dense, kinds.n_term_rows)
    sums = np.zeros((state.shape[0], len(rows), state.shape[2]), state.dtype)
    for tile in range(state.shape[0]):
        tile_state, tile_sums = state[tile], sums[tile]
        for j in range(n_items):
            n_means, n_listed = list_products(table, j, len(rows), rows, factors)
            products = (rows, factors, n_means, n_listed)
            item_terms(cells, table, tile, j, tile_state, products, False, terms)
            start = cells.starts[tile, j]
            for offset in range(0, cells.starts[tile, j + 1] - start, WIDTH):
                at = respondents_at(cells.columns, start, offset)
                g, w = eta_derivatives(kinds.families, kinds.codes[j], terms, offset)
                for p in range(n_means):
                    add(tile_sums, rows[p], at, factors[0, p] * g)
                for p in range(n_means, n_listed):
                    add(tile_sums, rows[p], at, factors[0, p] * w)
    return sums


@helper
def _weighted_moments(state: Floats, weights: Floats, table: ItemTable, moments: Floats) -> None:
    """Rows of weight × (μ, 1, μμᵀ + V): what every item-side sum is a dot product with."""
    n_factors, n_dense = table.loadings.shape[1], table.n_dense
    for at in range(0, state.shape[1], WIDTH):
        weight = load(weights, 0, at)
        store(moments, n_factors, at, weight)
        for k in range(n_factors):
            mean = load(state, k, at)
            store(moments, k, at, weight * mean)
            for p in range(min(k, n_dense) + 1):
                second = mean * load(state, column_of(k, p, n_dense), at)
                row = n_factors + triangle_position(k, p, n_dense)
                if state.shape[0] > n_factors:
                    second += load(state, row, at)
                store(moments, row + 1, at, weight * second)


@helper
def _add_dots(
    terms: Floats, row: int, moments: Floats, size: int, listed: Any, skip: int, sums: Floats
) -> None:
    """`sums[r − skip] += moments[r] @ terms[row]` for the `listed` rows r, three at a time."""
    last = len(listed) - 1
    for first in range(0, len(listed), 3):
        p, q, r = listed[first], listed[min(first + 1, last)], listed[min(first + 2, last)]
        sum_p = sum_q = sum_r = broadcast(0, terms)
        for offset in range(0, size, WIDTH):
            term = load(terms, row, offset)
            sum_p += term * load(moments, p, offset)
            sum_q += term * load(moments, q, offset)
            sum_r += term * load(moments, r, offset)
        sums[p - skip] += total(sum_p)
        if q != p:
            sums[q - skip] += total(sum_q)
        if r != q:
            sums[r - skip] += total(sum_r)


@helper
def _list_moments(wanted: Floats, j: int, n_dense: int, listed: Any) -> tuple[int, int]:
    """List the rows of `_weighted_moments` that item j needs: means, the weight, then products."""
    n_factors, n_means = wanted.shape[1], 0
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
def _extend_max_abs_score(state: Floats, n_factors: int, largest_means: Floats) -> None:
    """Raise `largest_means` to the largest |μₖ| for each factor and, last, the largest ‖μ‖."""
    for at in range(0, state.shape[1], WIDTH):
        squares = broadcast(0, state)
        for k in range(n_factors):
            mean = load(state, k, at)
            squares += mean * mean
            store(largest_means, k, 0, maximum(load(largest_means, k, 0), absolute(mean)))
        longest = maximum(load(largest_means, n_factors, 0), sqrt(squares))
        store(largest_means, n_factors, 0, longest)


@kernel
def item_sums(
    cells: Cells, table: ItemTable, state: Floats, weights: Floats, wanted: Floats, with_log: bool
) -> Any:
    """Sum a block's respondents out, in float64 across tiles, to the arrays of `passes.Sums`.

    Sums are made for the loadings that are not zero in `wanted` (J, K), which must include all
    that are not zero in `table`. With many factors that saves most of the work.
    """
    n_items, n_factors = table.loadings.shape
    n_pairs = triangle_position(n_factors, 0, table.n_dense)
    n_intercepts = table.n_intercepts
    thresholds = np.zeros((n_items, n_intercepts, n_factors + 2))
    pairs = np.zeros((n_items, n_intercepts if table.kinds.needs_pair_sums else 0, n_intercepts))
    working, curvature = np.zeros((n_items, n_factors)), np.zeros((n_items, n_pairs))
    log_p, totals = np.zeros(n_items), np.zeros(n_factors + 1 + n_pairs)
    kinds = table.kinds
    terms, rows, factors = workspace(state, n_factors, table.n_dense, kinds.n_term_rows)
    all_moments = np.zeros((len(totals), terms.shape[1]), state.dtype)
    buffer = np.zeros((len(totals), terms.shape[1]), state.dtype)
    max_abs_lanes = np.zeros((n_factors + 1, WIDTH), state.dtype)
    listed, zero = np.zeros(len(totals), np.int64), broadcast(0, state)

    for layer in range(len(state)):
        tile, tile_state = layer * len(cells.starts) // len(state), state[layer]
        _weighted_moments(tile_state, weights[layer], table, all_moments)
        _extend_max_abs_score(tile_state, n_factors, max_abs_lanes)
        for row in range(len(totals)):
            running = zero
            for at in range(0, state.shape[2], WIDTH):
                running += load(all_moments, row, at)
            totals[row] += total(running)

        for j in range(n_items):
            n_means, n_listed = list_products(table, j, state.shape[1], rows, factors)
            products = (rows, factors, n_means, n_listed)
            item_terms(cells, table, tile, j, tile_state, products, with_log, terms)
            start = cells.starts[tile, j]
            size = cells.starts[tile, j + 1] - start
            n_wanted, n_rows = _list_moments(wanted, j, table.n_dense, listed)
            moments = gather(cells.columns, start, size, all_moments, listed[:n_rows], buffer)

            running = zero
            for offset in range(0, size, WIDTH):
                g, w = eta_derivatives(kinds.families, kinds.codes[j], terms, offset)
                store(terms, SPARE, offset, g + w * load(terms, ETA, offset))
                store(terms, SPARE + 1, offset, w)
                if with_log:
                    running += load(terms, LOG_P, offset) * load(moments, n_factors, offset)
            log_p[j] += total(running)
            _add_dots(terms, SPARE, moments, size, listed[:n_wanted], 0, working[j])
            of_pairs = listed[n_wanted + 1 : n_rows]
            _add_dots(terms, SPARE + 1, moments, size, of_pairs, n_factors + 1, curvature[j])

            code, n = kinds.codes[j], kinds.n_categories[j]
            for t in range(n - 1):
                running = zero
                for offset in range(0, size, WIDTH):
                    g, w = intercept_derivatives(kinds.families, code, terms, t, offset)
                    running += g * load(moments, n_factors, offset)
                    store(terms, SPARE, offset, w)
                thresholds[j, t, n_factors + 1] += total(running)
                _add_dots(terms, SPARE, moments, size, listed[: n_wanted + 1], 0, thresholds[j, t])
            add_pair_sums(kinds.families, code, terms, n, size, moments, n_factors, pairs[j])

    largest_means = np.zeros(n_factors + 1)
    for k in range(n_factors + 1):
        largest_means[k] = largest(load(max_abs_lanes, k, 0))
    return thresholds, pairs, working, curvature, log_p, totals, largest_means


@kernel
def log_likelihoods(
    cells: Cells, table: ItemTable, state: Floats, weights: Floats, items: NDArray[np.intp]
) -> tuple[Floats, Floats]:
    """Σ log P of some `items`, less the constants: by respondent, (layers, 1, width), and (J,)."""
    n_items, n_factors = table.loadings.shape
    kinds = table.kinds
    terms, rows, factors = workspace(state, n_factors, table.n_dense, kinds.n_term_rows)
    by_respondent = np.zeros((state.shape[0], 1, state.shape[2]), state.dtype)
    by_item = np.zeros(n_items)
    for layer in range(len(state)):
        tile = layer * len(cells.starts) // len(state)
        tile_state, tile_weights, tile_sums = state[layer], weights[tile], by_respondent[layer]
        for j in items:
            n_means, n_listed = list_products(table, j, state.shape[1], rows, factors)
            products = (rows, factors, n_means, n_listed)
            item_terms(cells, table, tile, j, tile_state, products, True, terms)
            start = cells.starts[tile, j]
            running = broadcast(0, state)
            for offset in range(0, cells.starts[tile, j + 1] - start, WIDTH):
                at = respondents_at(cells.columns, start, offset)
                log_p = load(terms, LOG_P, offset)
                add(tile_sums, 0, at, log_p)
                running += log_p * load(tile_weights, 0, at)
            by_item[j] += total(running)
    return by_respondent, by_item
