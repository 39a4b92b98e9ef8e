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
from pybjme._kernels.lanes import WIDTH, broadcast, load, sqrt, store, total
from pybjme._kernels.layout import (
    Cells,
    Floats,
    ItemTable,
    Normal,
    column_of,
    dense_count,
    packed,
    respondents_at,
)
from pybjme._kernels.respondents import factorize


class Sketch(NamedTuple):
    """A sparse matrix for each respondent of a tile, which takes M nodes to some columns."""

    starts: NDArray[np.int64]  # (columns + 1,): where each column's entries begin
    nodes: NDArray[np.int64]  # (entries,)
    values: Floats  # (entries, width)


@kernel
def place_nodes(state: Floats, prior: Normal, points: Floats) -> tuple[Floats, ...]:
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
    root = np.zeros((packed(n_factors, 0, n), WIDTH), state.dtype)
    for tile in range(len(state)):
        own, zero = state[tile], broadcast(0, state)
        for at in range(0, width, WIDTH):
            squares = log_volume = zero
            for k in range(n_factors):
                for p in range(min(k, n) + 1):
                    entry, m = load(own, n_factors + packed(k, p, n), at), column_of(k, p, n)
                    # The addition keeps the padding, whose state may be zero, finite.
                    store(root, packed(k, m, n), 0, entry + (1e-10 if k == m else 0.0))
                    entry += (load(own, k, at) - mean[k]) * (load(own, m, at) - mean[m])
                    squares += entry * (precision[k, m] * (1 if k == m else 2))
            factorize(root, n_factors, n)
            for k in range(n_factors):
                diagonal = 1 / load(root, packed(k, k, n), 0)
                store(root, packed(k, k, n), 0, diagonal)
                store(deviations[tile], k, at, diagonal)
                log_volume += log(diagonal)
            store(expected, tile, at, log_volume + (n_factors - squares) * 0.5)

            for node in range(n_nodes):
                standard, theta = points[tile % len(points), node], thetas[tile * n_nodes + node]
                squares = zero
                for k in range(n_factors):
                    point, pull = load(standard, k, at) if k < n_given else zero, zero
                    value = load(own, k, at) + load(root, packed(k, k, n), 0) * point
                    for m in range(min(k, n)):
                        value += load(root, packed(k, m, n), 0) * load(standard, m, at)
                        pull += precision[k, m] * (load(theta, m, at) - mean[m])
                    store(theta, k, at, value)
                    value -= mean[k]
                    squares += point * point - value * (2 * pull + precision[k, k] * value)
                store(log_ratios[tile], node, at, log_volume + squares * 0.5)
    return thetas, log_ratios, expected, deviations


@helper
def _centre(scores: Floats, first: int, size: int, at: Any, shares: Floats, weight: Any) -> Any:
    """Turn the M scores from `first` on, `size` apart, into weighted deviations from their mean."""
    mean = broadcast(0, scores)
    for node in range(len(shares)):
        mean += load(shares, node, at) * load(scores, 0, first + node * size)
    for node in range(len(shares)):
        place = first + node * size
        deviation = load(scores, 0, place) - mean
        store(scores, 0, place, deviation * sqrt(load(shares, node, at) * weight))
    return mean


@kernel
def project(deviations: Floats, sketch: Sketch, projected: Floats) -> None:
    """Take each row of `deviations` (P, M × width) to one of `projected` (P, columns × width)."""
    (starts, nodes, values), width = sketch, sketch.values.shape[1]
    for row in range(len(deviations)):
        for column in range(len(starts) - 1):
            for at in range(0, width, WIDTH):
                running = broadcast(0, values)
                for entry in range(starts[column], starts[column + 1]):
                    deviation = load(deviations, row, nodes[entry] * width + at)
                    running += load(values, entry, at) * deviation
                store(projected, row, column * width + at, running)


@kernel
def score_deviations(
    cells: Cells,
    table: ItemTable,
    thetas: Floats,
    shares: Floats,
    weights: Floats,
    n_estimated: NDArray[np.int64],
    scores: Floats,
    sketch: Sketch,
    projected: Floats,
    means: Floats,
    own: Floats,
) -> None:
    """The complete-data scores of one tile, less their posterior means, times √(weight × share).

    An item has a score for each of its non-zero loadings and then for each intercept, which makes
    `n_estimated[j]`. `shares` (M, width) are the nodes' posterior probabilities.

    `scores` (D, M × width) is room for one item. If `own` is empty, the tile is dense: `projected`
    gets the deviations as by `project`, and `means` (P, width) the means. Otherwise the products of
    each item's deviations are added to `own` (J, D, D).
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
        for p in range(n_estimated[j]):
            for offset in range(0, size, WIDTH):
                at = respondents_at(cells.columns, start, offset)
                mean = _centre(scores[p], offset, size, at, shares, load(weights, 0, at))
                if len(own) == 0:
                    add(means, first + p, offset, mean)
            if len(own) == 0:
                project(scores[p : p + 1], sketch, projected[first + p :])
        if len(own) == 0:
            first += n_estimated[j]
            continue
        for p in range(n_estimated[j]):
            for q in range(p + 1):
                running = broadcast(0, scores)
                for offset in range(0, stride, WIDTH):
                    running += load(scores, p, offset) * load(scores, q, offset)
                own[j, p, q] = own[j, q, p] = own[j, p, q] + total(running)
