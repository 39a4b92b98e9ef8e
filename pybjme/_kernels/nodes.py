"""Quadrature nodes around each respondent's Gaussian posterior, and the gradients at them.

A state has shape (tiles, K + triangle, width), with one column for each respondent. It holds the
mean μ and the packed lower triangle of the covariance V of their Gaussian posterior q. The θ of M
nodes have shape (tiles × M, K, width): M layers for each tile, one after the other. A node's
*share* is its posterior probability.

A *complete-data gradient* is that of log P(answers, θ) in the parameters, at one node's θ. Louis's
identity needs its posterior covariance, which the kernels after `draw_points` help to compute.

`load(array, row, lane)` reads WIDTH values of a row, from that lane on or at a vector of positions.
`store` writes them, `add` adds to them, and `total` sums them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.allocation import zeros
from pybjme._kernels.cell import add, allocate_workspace, item_terms, list_state_rows
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.dispatch import eta_derivatives, intercept_derivatives
from pybjme._kernels.elementary import log
from pybjme._kernels.lanes import WIDTH, broadcast, load, store, total
from pybjme._kernels.layout import (
    Cells,
    Floats,
    ItemTable,
    KernelKinds,
    NormalPrior,
    column_of,
    dense_count,
    respondents_at,
    triangle_position,
)
from pybjme._kernels.respondents import factorize


class Sketch(NamedTuple):
    """A sparse matrix with M rows for each respondent of a tile, stored column by column.

    It takes a vector of values at the M nodes to a few weighted sums of them, one for each column.
    All respondents share the positions of the entries.
    """

    starts: NDArray[np.int64]  # (columns + 1,): where each column's entries begin
    nodes: NDArray[np.int64]  # (entries,): each entry's row
    values: Floats  # (entries, width): each entry's value for each respondent

    def times(self, node_factors: Floats) -> "Sketch":
        """The sketch with each node's row multiplied by `node_factors`, shape (M, width)."""
        return self._replace(values=self.values * node_factors[self.nodes])


@kernel
def place_nodes(state: Floats, prior: NormalPrior, points: Floats) -> tuple[Floats, ...]:
    """Carry standard normal points z to each respondent's nodes θ = μ + L z, where L Lᵀ = V.

    `points` has shape (1 or tiles, M, K, width). It may lack the facets, which are then put at
    their means given the other factors.

    Returns
    -------
    thetas : (tiles × M, K, width)
    log_ratios : (tiles, M, width)
        log(prior / q) at the nodes, without the prior's −½ log det Σ.
    expected_log_ratios : (tiles, width)
        The exact expectation of that under q.
    conditional_deviations : (tiles, K, width)
        The diagonal of L, which is each factor's standard deviation given those before it.
    """
    mean, precision = prior.mean, prior.precision
    _, n_nodes, n_coordinates, width = points.shape
    n_factors = len(mean)
    n_dense = dense_count(n_factors, state.shape[1] - n_factors)
    thetas = zeros((len(state) * n_nodes, n_factors, width), state.dtype)
    log_ratios = zeros((len(state), n_nodes, width), state.dtype)
    expected_log_ratios = zeros((len(state), width), state.dtype)
    conditional_deviations = zeros((len(state), n_factors, width), state.dtype)
    cholesky = zeros((triangle_position(n_factors, 0, n_dense), WIDTH), state.dtype)
    for tile in range(len(state)):
        tile_state = state[tile]
        zero = broadcast(0, state)
        for lane in range(0, width, WIDTH):
            # Copy V, and sum E (θ − m)ᵀ Σ⁻¹ (θ − m) under q, for the prior's m and Σ.
            expected_square = zero
            for k in range(n_factors):
                for p in range(min(k, n_dense) + 1):
                    m = column_of(k, p, n_dense)
                    entry = load(tile_state, n_factors + triangle_position(k, p, n_dense), lane)
                    # The addition keeps the padding, whose state may be zero, finite.
                    jitter = 1e-10 if k == m else 0.0
                    store(cholesky, triangle_position(k, m, n_dense), 0, entry + jitter)
                    centred_k = load(tile_state, k, lane) - mean[k]
                    centred_m = load(tile_state, m, lane) - mean[m]
                    entry += centred_k * centred_m
                    expected_square += entry * (precision[k, m] * (1 if k == m else 2))

            # `factorize` leaves the reciprocals of L's diagonal, which are turned back here.
            factorize(cholesky, n_factors, n_dense, mean[:0])
            log_det_cholesky = zero
            for k in range(n_factors):
                diagonal = 1 / load(cholesky, triangle_position(k, k, n_dense), 0)
                store(cholesky, triangle_position(k, k, n_dense), 0, diagonal)
                store(conditional_deviations[tile], k, lane, diagonal)
                log_det_cholesky += log(diagonal)
            expected = log_det_cholesky + (n_factors - expected_square) * 0.5
            store(expected_log_ratios, tile, lane, expected)

            for node in range(n_nodes):
                point = points[tile % len(points), node]
                theta = thetas[tile * n_nodes + node]
                squares = zero  # zᵀz − (θ − m)ᵀ Σ⁻¹ (θ − m)
                for k in range(n_factors):
                    z = load(point, k, lane) if k < n_coordinates else zero
                    row = triangle_position(k, 0, n_dense)
                    value = load(tile_state, k, lane) + load(cholesky, row + min(k, n_dense), 0) * z
                    off_diagonal = zero  # row k of Σ⁻¹ times the earlier factors of θ − m
                    for m in range(min(k, n_dense)):
                        value += load(cholesky, row + m, 0) * load(point, m, lane)
                        off_diagonal += precision[k, m] * (load(theta, m, lane) - mean[m])
                    store(theta, k, lane, value)
                    centred = value - mean[k]
                    squares += z * z - centred * (2 * off_diagonal + precision[k, k] * centred)
                store(log_ratios[tile], node, lane, log_det_cholesky + squares * 0.5)
    return thetas, log_ratios, expected_log_ratios, conditional_deviations


@kernel
def draw_points(pool: Floats, keys: NDArray[np.uint64], points: Floats) -> None:
    """Fill `points` (tiles, n, width) with n values of the `pool` for each respondent.

    The bits of a respondent's key, in `keys` (tiles, width), give the start and the stride of a
    cyclic walk through the pool. Its size must be a power of two, so that the odd stride visits
    every value before it repeats one.
    """
    n_tiles, n_values, width = points.shape
    index_bits = np.uint64(len(pool) - 1)
    for tile in range(n_tiles):
        for step in range(n_values):
            for i in range(width):
                key = keys[tile, i]
                start = key >> np.uint64(44)
                stride = (key >> np.uint64(24)) | np.uint64(1)
                points[tile, step, i] = pool[(start + np.uint64(step) * stride) & index_bits]


@helper
def _posterior_mean(
    gradients: Floats, offset: int, n_cells: int, respondents: Any, shares: Floats
) -> Any:
    """Σ share × gradient over the M nodes, for the WIDTH cells from `offset` on.

    `gradients` holds one parameter's `n_cells` values for each node, node after node.
    `respondents` says where in `shares` (M, width) those cells' respondents are.
    """
    mean = broadcast(0, gradients)
    for node in range(len(shares)):
        mean += load(shares, node, respondents) * load(gradients, 0, offset + node * n_cells)
    return mean


@kernel
def project(
    gradients: Floats,
    cell_columns: NDArray[np.int32] | None,
    first_cell: int,
    n_cells: int,
    shares: Floats,
    sketch: Sketch,
    projected: Floats,
    means: Floats,
) -> None:
    """Centre P gradients on their posterior means, and multiply them by each respondent's sketch.

    `gradients` (P, M × n_cells) holds the values of `n_cells` cells for each node, node after node.
    In a sparse block, `cell_columns` from `first_cell` on gives each cell's respondent. If it is
    None, cell i is respondent i. For those respondents only, two results are written:

    - `means` (P, width) gets Σ share × gradient over the nodes;
    - `projected` (P × columns, width) gets, in row p × columns + c, the sum over the nodes of
      sketch[node, c] × (gradient p − its mean).

    The products of these few columns stand in for the gradients' posterior covariance.
    """
    starts, nodes, values = sketch
    n_columns = len(starts) - 1
    last_row = len(gradients) - 1
    # Three rows at a time share the loads of the coefficients, and keep three sums in flight. At
    # the end the last row stands in for those that are lacking.
    for p in range(0, len(gradients), 3):
        q, r = min(p + 1, last_row), min(p + 2, last_row)
        for offset in range(0, n_cells, WIDTH):
            respondents = respondents_at(cell_columns, first_cell, offset)
            mean_p = mean_q = mean_r = zero = broadcast(0, values)
            for node in range(len(shares)):
                share = load(shares, node, respondents)
                position = node * n_cells + offset
                mean_p += share * load(gradients, p, position)
                mean_q += share * load(gradients, q, position)
                mean_r += share * load(gradients, r, position)
            store(means, p, respondents, mean_p)
            store(means, q, respondents, mean_q)
            store(means, r, respondents, mean_r)
            for column in range(n_columns):
                sum_p = sum_q = sum_r = zero
                for entry in range(starts[column], starts[column + 1]):
                    value = load(values, entry, respondents)
                    position = nodes[entry] * n_cells + offset
                    sum_p += value * (load(gradients, p, position) - mean_p)
                    sum_q += value * (load(gradients, q, position) - mean_q)
                    sum_r += value * (load(gradients, r, position) - mean_r)
                store(projected, p * n_columns + column, respondents, sum_p)
                store(projected, q * n_columns + column, respondents, sum_q)
                store(projected, r * n_columns + column, respondents, sum_r)


@helper
def store_gradients(
    kinds: KernelKinds,
    j: int,
    terms: Floats,
    offset: int,
    theta: Floats,
    factors: Any,
    respondents: Any,
    gradients: Floats,
    columns: Any,
) -> None:
    """Write the gradients of the WIDTH cells of item j at `offset` in `terms` to these `columns`.

    The first rows of `gradients` are for the slopes on the `factors`, and the others for the
    intercepts. `respondents` are those cells' columns of `theta` (K, width).
    """
    in_eta = eta_derivatives(kinds.families, kinds.codes[j], terms, offset)[0]
    for p in range(len(factors)):
        store(gradients, p, columns, in_eta * load(theta, factors[p], respondents))
    for t in range(len(gradients) - len(factors)):
        in_intercept = intercept_derivatives(kinds.families, kinds.codes[j], terms, t, offset)[0]
        store(gradients, len(factors) + t, columns, in_intercept)


@kernel
def gradient_deviations(
    cells: Cells,
    table: ItemTable,
    thetas: Floats,
    shares: Floats,
    root_weights: Floats,
    n_estimated: NDArray[np.int64],
    gradients: Floats,
    sketch: Sketch,
    projected: Floats,
    means: Floats,
    item_covariances: Floats,
) -> None:
    """Compute the items' complete-data gradients in one tile, less their posterior means.

    Item j has a gradient for each of its non-zero slopes and then for each intercept, which makes
    `n_estimated[j]`. D is the largest of those numbers, and P their sum. `thetas` (M, K, width) are
    the nodes, `shares` (M, width) their posterior probabilities, and `root_weights` the square
    roots of those times the respondents' weights. `gradients` (D, M × width) is a workspace.

    The results take one of two forms:

    - If `item_covariances` is empty, `means` (P, width) gets the posterior means, and `projected`
      (P × columns, width) the deviations times the `sketch`. Only stored cells are written.
    - Otherwise the posterior covariance of each item's gradients, weighted and summed over the
      respondents, is added to `item_covariances` (J, D, D).
    """
    n_items, n_factors = table.loadings.shape
    kinds = table.kinds
    n_nodes = len(shares)
    terms, rows, factors = allocate_workspace(thetas, n_factors, table.n_dense, kinds.n_term_rows)
    first_row = 0  # that of the item's first gradient among all P
    for j in range(n_items):
        # The first `n_slopes` of `rows` become the factors on which the item loads.
        n_slopes, n_listed = list_state_rows(table, j, n_factors, rows, factors)
        slopes = rows[:n_slopes]
        first_cell = cells.starts[0, j]
        n_cells = cells.starts[0, j + 1] - first_cell
        for node in range(n_nodes):
            theta = thetas[node]
            item_terms(cells, table, 0, j, theta, (rows, factors, n_slopes, n_listed), False, terms)
            for offset in range(0, n_cells, WIDTH):
                respondents = respondents_at(cells.columns, first_cell, offset)
                of_item, position = gradients[: n_estimated[j]], node * n_cells + offset
                store_gradients(
                    kinds, j, terms, offset, theta, slopes, respondents, of_item, position
                )

        if len(item_covariances) == 0:
            project(
                gradients[: n_estimated[j]],
                cells.columns,
                first_cell,
                n_cells,
                shares,
                sketch,
                projected[first_row * (len(sketch.starts) - 1) :],
                means[first_row:],
            )
            first_row += n_estimated[j]
            continue

        # Centre and weight the gradients in place, and then add up their products.
        for p in range(n_estimated[j]):
            for offset in range(0, n_cells, WIDTH):
                respondents = respondents_at(cells.columns, first_cell, offset)
                mean = _posterior_mean(gradients[p], offset, n_cells, respondents, shares)
                for node in range(n_nodes):
                    position = node * n_cells + offset
                    deviation = load(gradients, p, position) - mean
                    store(gradients, p, position, deviation * load(root_weights, node, respondents))
        for p in range(n_estimated[j]):
            for q in range(p + 1):
                running = broadcast(0, gradients)
                for offset in range(0, n_nodes * n_cells, WIDTH):
                    running += load(gradients, p, offset) * load(gradients, q, offset)
                covariance = item_covariances[j, p, q] + total(running)
                item_covariances[j, p, q] = item_covariances[j, q, p] = covariance


@kernel
def seen_products(
    deviations: Floats, is_seen: NDArray[np.bool_], starts: NDArray[np.int64], lower: Floats
) -> None:
    """Add to `lower` the lower triangle of Σ ddᵀ, for vectors d of which most entries are zero.

    `deviations` (P, columns, width) has a vector d for each column and respondent, and the sum runs
    over both. Only the entries that `is_seen` (P, n) marks for a respondent are read. They are
    packed WIDTH to a vector of lanes, and `starts` (n + 1,) has each respondent's first vector.
    `lower` has shape (P, P + 1), and its last column takes what the unfilled lanes add.
    """
    n_parameters, n_columns, _ = deviations.shape
    packed = zeros((starts[-1], n_columns, WIDTH), deviations.dtype)
    packed_parameters = np.full((starts[-1], WIDTH), n_parameters, np.int32)
    next_slots = starts * WIDTH
    # One row of the sums stays in the cache while all respondents add to it.
    for p in range(n_parameters):
        for i in range(is_seen.shape[1]):
            if not is_seen[p, i]:
                continue
            # Append entry p to the respondent's list, and multiply it by all that are listed.
            last_vector, lane = next_slots[i] // WIDTH, next_slots[i] % WIDTH
            packed_parameters[last_vector, lane] = p
            next_slots[i] += 1
            for column in range(n_columns):
                packed[last_vector, column, lane] = deviations[p, column, i]
            for vector in range(starts[i], last_vector + 1):
                running = broadcast(0, deviations)
                for column in range(n_columns):
                    listed = load(packed, vector * n_columns + column, 0)
                    running += packed[last_vector, column, lane] * listed
                add(lower, p, load(packed_parameters, vector, 0), running)
