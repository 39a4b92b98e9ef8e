"""Nodes of integration around each respondent's Gaussian posterior, and the scores at them.

With M nodes a state has M layers for each tile, one after the other, each a point state.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.cell import add, item_terms, list_products, workspace
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.dispatch import eta_derivatives, intercept_derivatives
from pybjme._kernels.elementary import log
from pybjme._kernels.lanes import WIDTH, broadcast, load, store, total
from pybjme._kernels.layout import (
    Cells,
    Floats,
    ItemTable,
    NormalPrior,
    column_of,
    dense_count,
    respondents_at,
    triangle_position,
)
from pybjme._kernels.respondents import factorize


class Sketch(NamedTuple):
    """A sparse matrix for each respondent of a tile, which takes M nodes to some columns."""

    starts: NDArray[np.int64]  # (columns + 1,): where each column's entries begin
    nodes: NDArray[np.int64]  # (entries,)
    values: Floats  # (entries, width)

    def times(self, roots: Floats) -> "Sketch":
        """With the nodes first multiplied by `roots`, shape (M, width)."""
        return self._replace(values=self.values * roots[self.nodes])


@kernel
def place_nodes(state: Floats, prior: NormalPrior, points: Floats) -> tuple[Floats, ...]:
    """Carry standard normal `points`, shape (1 or tiles, M, K, width), to the posteriors.

    Returns θ, shape (tiles × M, K, width); log(prior / posterior) there, shape (tiles, M, width);
    and the exact expectation of that, shape (tiles, width). Both lack the prior's −½ log det Σ.
    Last comes each factor's standard deviation given those before it, shape (tiles, K, width).

    The points may lack the facets, which are then put at their means given the other factors.
    """
    mean, precision, (_, n_nodes, n_given, width) = prior.mean, prior.precision, points.shape
    n_factors = len(mean)
    n = dense_count(n_factors, state.shape[1] - n_factors)
    thetas = np.zeros((len(state) * n_nodes, n_factors, width), state.dtype)
    log_ratios = np.zeros((len(state), n_nodes, width), state.dtype)
    expected = np.zeros((len(state), width), state.dtype)
    deviations = np.zeros((len(state), n_factors, width), state.dtype)
    root = np.zeros((triangle_position(n_factors, 0, n), WIDTH), state.dtype)
    for tile in range(len(state)):
        own, zero = state[tile], broadcast(0, state)
        for at in range(0, width, WIDTH):
            squares = log_volume = zero
            for k in range(n_factors):
                for p in range(min(k, n) + 1):
                    entry, m = (
                        load(own, n_factors + triangle_position(k, p, n), at),
                        column_of(k, p, n),
                    )
                    # The addition keeps the padding, whose state may be zero, finite.
                    store(root, triangle_position(k, m, n), 0, entry + (1e-10 if k == m else 0.0))
                    entry += (load(own, k, at) - mean[k]) * (load(own, m, at) - mean[m])
                    squares += entry * (precision[k, m] * (1 if k == m else 2))
            factorize(root, n_factors, n)
            for k in range(n_factors):
                diagonal = 1 / load(root, triangle_position(k, k, n), 0)
                store(root, triangle_position(k, k, n), 0, diagonal)
                store(deviations[tile], k, at, diagonal)
                log_volume += log(diagonal)
            store(expected, tile, at, log_volume + (n_factors - squares) * 0.5)

            for node in range(n_nodes):
                standard, theta = points[tile % len(points), node], thetas[tile * n_nodes + node]
                squares = zero
                for k in range(n_factors):
                    point, pull = load(standard, k, at) if k < n_given else zero, zero
                    row = triangle_position(k, 0, n)
                    value = load(own, k, at) + load(root, row + min(k, n), 0) * point
                    for m in range(min(k, n)):
                        value += load(root, row + m, 0) * load(standard, m, at)
                        pull += precision[k, m] * (load(theta, m, at) - mean[m])
                    store(theta, k, at, value)
                    value -= mean[k]
                    squares += point * point - value * (2 * pull + precision[k, k] * value)
                store(log_ratios[tile], node, at, log_volume + squares * 0.5)
    return thetas, log_ratios, expected, deviations


@kernel
def draw_points(pool: Floats, keys: NDArray[np.uint64], points: Floats) -> None:
    """Fill `points` (tiles, n, width) from a pool whose size is a power of two.

    A respondent's key, shape (tiles, width), gives the start and the stride of a walk through it.
    """
    n_tiles, n, width = points.shape
    mask = np.uint64(len(pool) - 1)
    for tile in range(n_tiles):
        for step in range(n):
            for i in range(width):
                key = keys[tile, i]
                start, stride = key >> np.uint64(44), (key >> np.uint64(24)) | np.uint64(1)
                points[tile, step, i] = pool[(start + np.uint64(step) * stride) & mask]


@helper
def _mean(scores: Floats, first: int, size: int, at: Any, shares: Floats) -> Any:
    """That of the M scores from `first` on, `size` apart."""
    mean = broadcast(0, scores)
    for node in range(len(shares)):
        mean += load(shares, node, at) * load(scores, 0, first + node * size)
    return mean


@kernel
def project(
    scores: Floats,
    columns: NDArray[np.int32] | None,
    start: int,
    size: int,
    shares: Floats,
    sketch: Sketch,
    projected: Floats,
    means: Floats,
) -> None:
    """Take the deviations of `scores` (P, M × size) from their `means` (P, width) to columns.

    Both those and `projected` (P × columns, width) are filled, for the respondents of the cells
    from `start` on. The `columns` are those of `Cells`.
    """
    (starts, nodes, values), last = sketch, len(scores) - 1
    n_columns = len(starts) - 1
    # Three rows at a time share the loads of the coefficients, and keep three sums in flight.
    for p in range(0, len(scores), 3):
        q, r = min(p + 1, last), min(p + 2, last)
        for offset in range(0, size, WIDTH):
            at = respondents_at(columns, start, offset)
            mean_p = mean_q = mean_r = zero = broadcast(0, values)
            for node in range(len(shares)):
                share, place = load(shares, node, at), node * size + offset
                mean_p += share * load(scores, p, place)
                mean_q += share * load(scores, q, place)
                mean_r += share * load(scores, r, place)
            store(means, p, at, mean_p)
            store(means, q, at, mean_q)
            store(means, r, at, mean_r)
            for column in range(n_columns):
                sum_p = sum_q = sum_r = zero
                for entry in range(starts[column], starts[column + 1]):
                    value, place = load(values, entry, at), nodes[entry] * size + offset
                    sum_p += value * (load(scores, p, place) - mean_p)
                    sum_q += value * (load(scores, q, place) - mean_q)
                    sum_r += value * (load(scores, r, place) - mean_r)
                store(projected, p * n_columns + column, at, sum_p)
                store(projected, q * n_columns + column, at, sum_q)
                store(projected, r * n_columns + column, at, sum_r)


@kernel
def gradient_deviations(
    cells: Cells,
    table: ItemTable,
    thetas: Floats,
    shares: Floats,
    roots: Floats,
    n_estimated: NDArray[np.int64],
    scores: Floats,
    sketch: Sketch,
    projected: Floats,
    means: Floats,
    own: Floats,
) -> None:
    """The complete-data scores of one tile, less their posterior means.

    An item has a score for each of its non-zero loadings and then for each intercept, which makes
    `n_estimated[j]`. `shares` (M, width) are the nodes' posterior probabilities, and `roots` the
    square roots of those times the respondents' weights.

    `scores` (D, M × width) is room for one item. If `own` is empty, `project` fills `projected` and
    `means` for the stored cells. Otherwise the products of each item's deviations times `roots` are
    added to `own` (J, D, D).
    """
    n_items, n_factors = table.loadings.shape
    kinds, n_nodes = table.kinds, len(shares)
    terms, rows, factors = workspace(thetas, n_factors, table.n_dense, kinds.n_term_rows)
    first = 0  # the row of the item's first score
    for j in range(n_items):
        n_means, n_listed = list_products(table, j, n_factors, rows, factors)
        start, code = cells.starts[0, j], kinds.codes[j]
        size = cells.starts[0, j + 1] - start
        stride = n_nodes * size
        for node in range(n_nodes):
            theta = thetas[node]
            item_terms(cells, table, 0, j, theta, (rows, factors, n_means, n_listed), False, terms)
            for offset in range(0, size, WIDTH):
                at = respondents_at(cells.columns, start, offset)
                place = node * size + offset
                g = eta_derivatives(kinds.families, code, terms, offset)[0]
                for p in range(n_means):
                    store(scores, p, place, g * load(theta, rows[p], at))
                for t in range(n_estimated[j] - n_means):
                    g = intercept_derivatives(kinds.families, code, terms, t, offset)[0]
                    store(scores, n_means + t, place, g)
        if len(own) == 0:
            outputs = projected[first * (len(sketch.starts) - 1) :], means[first:]
            project(scores[: n_estimated[j]], cells.columns, start, size, shares, sketch, *outputs)
            first += n_estimated[j]
            continue
        for p in range(n_estimated[j]):
            for offset in range(0, size, WIDTH):
                at = respondents_at(cells.columns, start, offset)
                mean = _mean(scores[p], offset, size, at, shares)
                for node in range(n_nodes):
                    deviation = load(scores, p, node * size + offset) - mean
                    store(scores, p, node * size + offset, deviation * load(roots, node, at))
        for p in range(n_estimated[j]):
            for q in range(p + 1):
                running = broadcast(0, scores)
                for offset in range(0, stride, WIDTH):
                    running += load(scores, p, offset) * load(scores, q, offset)
                own[j, p, q] = own[j, q, p] = own[j, p, q] + total(running)


@kernel
def seen_products(
    scores: Floats, is_seen: NDArray[np.bool_], starts: NDArray[np.int64], lower: Floats
) -> None:
    """Add the triangle of Σ ssᵀ over the columns and respondents of `scores` (P, columns, width).

    Only the scores that `is_seen` (P, n) marks are read. They are listed WIDTH to a vector, and
    `starts` (n + 1,) has each respondent's first. The last column of `lower` (P, P + 1) is spare.
    """
    n_scores, n_columns, _ = scores.shape
    listed = np.zeros((starts[-1], n_columns, WIDTH), scores.dtype)
    rows = np.full((starts[-1], WIDTH), n_scores, np.int32)
    places = starts * WIDTH
    # One row of the sums stays in the cache while all respondents add to it.
    for p in range(n_scores):
        for i in range(is_seen.shape[1]):
            if not is_seen[p, i]:
                continue
            last, lane = places[i] // WIDTH, places[i] % WIDTH
            rows[last, lane], places[i] = p, places[i] + 1
            for column in range(n_columns):
                listed[last, column, lane] = scores[p, column, i]
            for vector in range(starts[i], last + 1):
                running = broadcast(0, scores)
                for column in range(n_columns):
                    running += listed[last, column, lane] * load(
                        listed, vector * n_columns + column, 0
                    )
                add(lower, p, load(rows, vector, 0), running)
