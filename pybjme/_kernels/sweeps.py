"""Passes over a block's cells that sum the terms of `cell` by respondent or by item."""

from typing import Any

import numpy as np

from pybjme._kernels.cell import (
    CODE,
    ETA,
    L_CURVATURE,
    LOG_P,
    N_TERMS,
    ONE_MINUS_U,
    U_CURVATURE,
    L,
    add,
    item_terms,
    list_products,
    workspace,
)
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.lanes import (
    WIDTH,
    absolute,
    largest,
    load,
    maximum,
    spread,
    sqrt,
    store,
    total,
    where,
)
from pybjme._kernels.layout import Cells, Floats, ItemTable, gather, packed, respondents_at


@kernel
def respondent_sums(cells: Cells, table: ItemTable, state: Floats) -> Floats:
    """Each respondent's gradient Σⱼ g aⱼ and curvature Σⱼ w aⱼaⱼᵀ, laid out as a Gaussian state."""
    n_items, n_factors = table.loadings.shape
    terms, rows, factors = workspace(state, n_factors)
    sums = np.zeros((state.shape[0], len(rows), state.shape[2]), state.dtype)
    for tile in range(state.shape[0]):
        tile_state, tile_sums = state[tile], sums[tile]
        for j in range(n_items):
            n_means, n_listed = list_products(table.loadings, j, len(rows), rows, factors)
            products = (rows, factors, n_means, n_listed)
            item_terms(cells, table, tile, j, tile_state, products, False, terms)
            start = cells.starts[tile, j]
            for offset in range(0, cells.starts[tile, j + 1] - start, WIDTH):
                at = respondents_at(cells.columns, start, offset)
                g = load(terms, ONE_MINUS_U, offset) - load(terms, L, offset)
                w = load(terms, U_CURVATURE, offset) + load(terms, L_CURVATURE, offset)
                for p in range(n_means):
                    add(tile_sums, rows[p], at, factors[0, p] * g)
                for p in range(n_means, n_listed):
                    add(tile_sums, rows[p], at, factors[0, p] * w)
    return sums


@helper
def _weighted_moments(state: Floats, weights: Floats, n_factors: int, moments: Floats) -> None:
    """Rows of weight × (μ, 1, μμᵀ + V): what every item-side sum is a dot product with."""
    for at in range(0, state.shape[1], WIDTH):
        weight = load(weights, 0, at)
        store(moments, n_factors, at, weight)
        for k in range(n_factors):
            mean = load(state, k, at)
            store(moments, k, at, weight * mean)
            for m in range(k + 1):
                second = mean * load(state, m, at)
                if state.shape[0] > n_factors:
                    second += load(state, n_factors + packed(k, m), at)
                store(moments, n_factors + 1 + packed(k, m), at, weight * second)


@helper
def _add_dots(
    terms: Floats, row: int, moments: Floats, first: int, size: int, sums: Floats, n_sums: int
) -> None:
    """`sums[:n_sums] += moments[first:first + n_sums] @ terms[row]`, three rows at a time."""
    last = first + n_sums - 1
    for p in range(first, last + 1, 3):
        q, r = min(p + 1, last), min(p + 2, last)
        sum_p = sum_q = sum_r = spread(0, terms)
        for offset in range(0, size, WIDTH):
            term = load(terms, row, offset)
            sum_p += term * load(moments, p, offset)
            sum_q += term * load(moments, q, offset)
            sum_r += term * load(moments, r, offset)
        sums[p - first] += total(sum_p)
        if q > p:
            sums[q - first] += total(sum_q)
        if r > q:
            sums[r - first] += total(sum_r)


@helper
def _extend_reach(state: Floats, n_factors: int, reach: Floats) -> None:
    """Raise `reach` to the largest |μₖ| for each factor and, last, the largest ‖μ‖."""
    for at in range(0, state.shape[1], WIDTH):
        squares = spread(0, state)
        for k in range(n_factors):
            mean = load(state, k, at)
            squares += mean * mean
            store(reach, k, 0, maximum(load(reach, k, 0), absolute(mean)))
        store(reach, n_factors, 0, maximum(load(reach, n_factors, 0), sqrt(squares)))


@kernel
def item_sums(
    cells: Cells, table: ItemTable, state: Floats, weights: Floats, with_log: bool
) -> Any:
    """Sum a block's respondents out, in float64 across tiles.

    Returns
    -------
    thresholds : (J, C − 1, K + 2)
        For each intercept, its curvature with the loadings and with itself, and its gradient.
    working : (J, K)
        Σᵢ (g + w η) μ. Less `curvature` times the loadings, this is their gradient.
    curvature : (J, K (K + 1) / 2)
        Σᵢ w (μμᵀ + V).
    log_p : (J,)
        Σᵢ E log P, without the factor from `tabulate`; zero unless `with_log`.
    totals : (K + 1 + K (K + 1) / 2,)
        Σᵢ (μ, 1, μμᵀ + V).
    reach : (K + 1,)
        See `_extend_reach`.
    """
    n_items, n_factors = table.loadings.shape
    n_pairs = packed(n_factors, 0)
    thresholds = np.zeros((n_items, table.categories.shape[1] - 1, n_factors + 2))
    working, curvature = np.zeros((n_items, n_factors)), np.zeros((n_items, n_pairs))
    log_p, totals = np.zeros(n_items), np.zeros(n_factors + 1 + n_pairs)
    terms, rows, factors = workspace(state, n_factors)
    all_moments = np.zeros((len(totals), terms.shape[1]), state.dtype)
    buffer = np.zeros((len(totals), terms.shape[1]), state.dtype)
    reach_lanes = np.zeros((n_factors + 1, WIDTH), state.dtype)
    spare, zero = N_TERMS, spread(0, state)

    for tile in range(state.shape[0]):
        tile_state = state[tile]
        _weighted_moments(tile_state, weights[tile], n_factors, all_moments)
        _extend_reach(tile_state, n_factors, reach_lanes)
        for row in range(len(totals)):
            running = zero
            for at in range(0, state.shape[2], WIDTH):
                running += load(all_moments, row, at)
            totals[row] += total(running)

        for j in range(n_items):
            n_means, n_listed = list_products(table.loadings, j, state.shape[1], rows, factors)
            products = (rows, factors, n_means, n_listed)
            item_terms(cells, table, tile, j, tile_state, products, with_log, terms)
            start = cells.starts[tile, j]
            size = cells.starts[tile, j + 1] - start
            moments = gather(cells.columns, start, size, all_moments, buffer)

            running = zero
            for offset in range(0, size, WIDTH):
                g = load(terms, ONE_MINUS_U, offset) - load(terms, L, offset)
                w = load(terms, U_CURVATURE, offset) + load(terms, L_CURVATURE, offset)
                store(terms, spare, offset, g + w * load(terms, ETA, offset))
                store(terms, spare + 1, offset, w)
                running += load(terms, LOG_P, offset) * load(moments, n_factors, offset)
            log_p[j] += total(running)
            _add_dots(terms, spare, moments, 0, size, working[j], n_factors)
            _add_dots(terms, spare + 1, moments, n_factors + 1, size, curvature[j], n_pairs)

            for t in range(table.n_categories[j] - 1):
                running = zero
                for offset in range(0, size, WIDTH):
                    code = load(terms, CODE, offset)
                    above, below = code == t + 2, code == t + 1
                    g = where(above, load(terms, ONE_MINUS_U, offset), 0)
                    g -= where(below, load(terms, L, offset), 0)
                    running += g * load(moments, n_factors, offset)
                    w = where(above, load(terms, U_CURVATURE, offset), 0)
                    store(terms, spare, offset, where(below, load(terms, L_CURVATURE, offset), w))
                thresholds[j, t, n_factors + 1] += total(running)
                _add_dots(terms, spare, moments, 0, size, thresholds[j, t], n_factors + 1)

    reach = np.zeros(n_factors + 1)
    for k in range(n_factors + 1):
        reach[k] = largest(load(reach_lanes, k, 0))
    return thresholds, working, curvature, log_p, totals, reach


@kernel
def log_likelihoods(
    cells: Cells, table: ItemTable, state: Floats, weights: Floats, slopes: Floats
) -> tuple[Floats, Floats]:
    """Σ log P by respondent, (tiles, 1, width), and by item, (J,), without `tabulate`'s factor.

    If `slopes` is not empty it gets 1 − u and l of every cell, shape (2, cells).
    """
    n_items, n_factors = table.loadings.shape
    terms, rows, factors = workspace(state, n_factors)
    by_respondent = np.zeros((state.shape[0], 1, state.shape[2]), state.dtype)
    by_item = np.zeros(n_items)
    for tile in range(state.shape[0]):
        tile_state, tile_weights, tile_sums = state[tile], weights[tile], by_respondent[tile]
        for j in range(n_items):
            n_means, n_listed = list_products(table.loadings, j, state.shape[1], rows, factors)
            products = (rows, factors, n_means, n_listed)
            item_terms(cells, table, tile, j, tile_state, products, True, terms)
            start = cells.starts[tile, j]
            running = spread(0, state)
            for offset in range(0, cells.starts[tile, j + 1] - start, WIDTH):
                at = respondents_at(cells.columns, start, offset)
                log_p = load(terms, LOG_P, offset)
                add(tile_sums, 0, at, log_p)
                running += log_p * load(tile_weights, 0, at)
                if slopes.shape[1] > 0:
                    store(slopes, 0, start + offset, load(terms, ONE_MINUS_U, offset))
                    store(slopes, 1, start + offset, load(terms, L, offset))
            by_item[j] += total(running)
    return by_respondent, by_item
