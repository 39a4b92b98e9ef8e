"""The likelihood of a dense block integrated over a rule's nodes, and its gradient.

WIDTH respondents go through all their nodes together. Their arrays then stay in the cache, and a
cell's category is looked up once for many nodes. θ has a row for each node and factor.

A node's first factors depend only on its first coordinates. On a grid, an item that loads on no
later factor is therefore the same along a whole run of nodes, and is evaluated once for the run.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.cell import add
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.dispatch import node_likelihoods, node_slopes
from pybjme._kernels.elementary import exp, log
from pybjme._kernels.lanes import WIDTH, absolute, broadcast, largest, load, maximum, store, total
from pybjme._kernels.layout import Cells, Floats, ItemTable, Normal, packed
from pybjme._kernels.nodes import place_nodes

_NODES_AT_ONCE = 64
# Nodes with a smaller share are lost in the rounding of float32.
_SMALLEST_SHARE = 1e-9


class Levels(NamedTuple):
    """Sets of items, each with the runs of nodes along which they stay the same.

    In the last set each node is a run of its own.
    """

    items: NDArray[np.intp]  # set after set
    edges: NDArray[np.intp]  # set after set: where each run begins, and where the last ends
    starts: NDArray[np.intp]  # (sets + 1, 2): where each set begins in those two


@helper
def _etas(table: ItemTable, j: int, thetas: Floats, first: int, n: int, etas: Floats) -> None:
    """Item j's η at n nodes from `first` on."""
    n_factors, is_first = table.loadings.shape[1], True
    for k in range(n_factors):
        loading = table.loadings[j, k]
        if is_first and (loading != 0 or k == n_factors - 1):
            for node in range(n):
                store(etas, node, 0, loading * load(thetas, (first + node) * n_factors + k, 0))
            is_first = False
        elif loading != 0:
            for node in range(n):
                add(etas, node, 0, loading * load(thetas, (first + node) * n_factors + k, 0))


@helper
def _log_likelihoods(
    table: ItemTable, items: Any, codes: Floats, thetas: Floats, logs: Floats, room: Floats
) -> None:
    """Write Σ log P of the `items`, without the constants, to `logs` (M, WIDTH)."""
    etas, linear, product, zero = room[0], room[1], room[2], broadcast(0, logs)
    families, kinds = table.kinds.families, table.kinds.codes
    for first in range(0, len(logs), _NODES_AT_ONCE):
        n = min(len(logs) - first, _NODES_AT_ONCE)
        for node in range(n):
            store(linear, node, 0, zero)
            store(product, node, 0, zero + 1)
        for j in items:
            _etas(table, j, thetas, first, n, etas)
            code = load(codes, j, 0)
            node_likelihoods(families, kinds[j], table, j, code, n, etas, linear, product)
        for node in range(n):
            store(logs, first + node, 0, load(linear, node, 0) - log(load(product, node, 0)))


@helper
def _to_shares(logs: Floats, rule: Floats, halves: Floats, at: int) -> None:
    """Turn `logs` into the nodes' posterior probabilities, and write the rows of `halves`."""
    # The outer nodes of a fine grid have weights that float32 cannot hold, and ratios to match.
    top, n_nodes = load(logs, 0, 0) + rule[1, 0], len(logs)
    for node in range(n_nodes):
        top = maximum(top, load(logs, node, 0) + rule[1, node])
    whole = zero = broadcast(0, logs)
    for half in range(2):
        mass = mean = zero
        size = 0.0
        for node in range(half * (n_nodes // 2), n_nodes if half else n_nodes // 2):
            excess, weight = load(logs, node, 0) - top, rule[0, node]
            share = exp(maximum(excess + rule[1, node], -60))
            store(logs, node, 0, share)
            mass, mean, size = mass + share, mean + excess * weight, size + weight
        store(halves, half, at, top + log(mass))
        store(halves, 2 + half, at, top + mean * (1 / size))
        whole += mass
    whole = 1 / whole
    for node in range(n_nodes):
        store(logs, node, 0, load(logs, node, 0) * whole)


@helper
def _jackknife(shares: Floats) -> None:
    """Twice the shares, less the mean of those that each half of the nodes would give alone."""
    middle = len(shares) // 2
    for first in (0, middle):
        mass = broadcast(1e-30, shares)
        for node in range(first, first + middle):
            mass += load(shares, node, 0)
        factor = 2 - 0.5 / mass
        for node in range(first, first + middle):
            store(shares, node, 0, load(shares, node, 0) * factor)


@helper
def _of_runs(
    thetas: Floats, shares: Floats, edges: Any, least: float, runs: Floats, masses: Floats
) -> int:
    """Give each run of nodes its first node's θ and its summed shares, and return their number.

    Runs whose shares are no larger than `least` are left out.
    """
    n_kept, n_factors = 0, len(thetas) // len(shares)
    for run in range(len(edges) - 1):
        mass = broadcast(0, shares)
        for node in range(edges[run], edges[run + 1]):
            mass += load(shares, node, 0)
        if largest(absolute(mass)) > least:
            store(masses, n_kept, 0, mass)
            for k in range(n_factors):
                store(runs, n_kept * n_factors + k, 0, load(thetas, edges[run] * n_factors + k, 0))
            n_kept += 1
    return n_kept


@helper
def _dot(values: Floats, thetas: Floats, first: int, n: int, n_factors: int, k: int) -> Any:
    """The sum over n nodes of `values` times factor k."""
    running = broadcast(0, values)
    for node in range(n):
        running += load(values, node, 0) * load(thetas, (first + node) * n_factors + k, 0)
    return running


@helper
def _add_gradients(
    table: ItemTable,
    items: Any,
    codes: Floats,
    thetas: Floats,
    shares: Floats,
    room: Floats,
    of_loadings: Floats,
    of_intercepts: Floats,
) -> None:
    etas, families, n_factors = room[0], table.kinds.families, table.loadings.shape[1]
    for first in range(0, len(shares), _NODES_AT_ONCE):
        n, some = min(len(shares) - first, _NODES_AT_ONCE), shares[first:]
        for j in items:
            _etas(table, j, thetas, first, n, etas)
            code, kind, sums = load(codes, j, 0), table.kinds.codes[j], of_intercepts[j]
            node_slopes(families, kind, table, j, code, n, etas, some, room[1], sums)
            for k in range(n_factors):
                if table.loadings[j, k] != 0:
                    of_loadings[j, k] += total(_dot(etas, thetas, first, n, n_factors, k))


@helper
def _add_moments(
    thetas: Floats, shares: Floats, room: Floats, firsts: Floats, at: int, seconds: Floats
) -> None:
    n_factors = len(firsts)
    for first in range(0, len(shares), _NODES_AT_ONCE):
        n, some = min(len(shares) - first, _NODES_AT_ONCE), shares[first:]
        for k in range(n_factors):
            add(firsts, k, at, _dot(some, thetas, first, n, n_factors, k))
            for node in range(n):
                theta = load(thetas, (first + node) * n_factors + k, 0)
                store(room, node, 0, theta * load(some, node, 0))
            for m in range(k + 1):
                seconds[packed(k, m, n_factors)] += total(
                    _dot(room, thetas, first, n, n_factors, m)
                )


@kernel
def integrate(
    cells: Cells,
    table: ItemTable,
    state: Floats,
    prior: Normal,
    shifts: Floats,
    points: Floats,
    levels: Levels,
    rule: Floats,
    less: Floats,
    weights: Floats,
) -> tuple[Floats, ...]:
    """Integrate the ratio of likelihood × prior to the Gaussian of `state`.

    `points` are as for `place_nodes`, and may be only WIDTH wide. `rule` (2, M) has their weights
    and the logs of those. `shifts` (tiles, K, width) are
    added to θ. The first result, (tiles, 4, width), has for each half of the nodes the log of the
    weighted sum of the ratios, and then for each half the weighted mean of their logs.

    The others are zero if `less` is empty. They are sums over the nodes, weighted by the posterior
    probabilities less `less` (M,) and by the respondents' `weights`: the gradients of the loadings
    that are not zero and of the intercepts, each respondent's θ, and the triangle of θθᵀ. If `less`
    is not zero, the nodes are random, and the probabilities are jackknifed.
    """
    (n_items, n_factors), n_nodes = table.loadings.shape, rule.shape[1]
    n_intercepts, (n_tiles, n_rows, width) = table.categories.shape[1] - 1, state.shape
    halves = np.zeros((n_tiles, 4, width), state.dtype)
    firsts = np.zeros((n_tiles, n_factors, width), state.dtype)
    of_loadings, of_intercepts = np.zeros((n_items, n_factors)), np.zeros((n_items, n_intercepts))
    seconds = np.zeros((1, n_rows - n_factors))
    room = np.zeros((3, max(_NODES_AT_ONCE, 2 * n_intercepts + 2), WIDTH), state.dtype)
    own = np.zeros((1, n_rows, WIDTH), state.dtype)
    own_points = np.zeros((1, n_nodes * n_factors, WIDTH), state.dtype)
    codes = np.zeros((1, n_items, WIDTH), state.dtype)[0]
    runs = np.zeros((1, n_nodes * n_factors, WIDTH), state.dtype)[0]
    values, n_levels = np.zeros((1, n_nodes, WIDTH), state.dtype)[0], len(levels.starts) - 1
    starts = levels.starts
    for tile in range(n_tiles):
        given = points[tile % len(points)].reshape(n_nodes * n_factors, points.shape[3])
        for at in range(0, width, WIDTH):
            for row in range(n_rows):
                store(own[0], row, 0, load(state[tile], row, at))
            for row in range(len(given) if points.shape[3] > WIDTH or at == 0 else 0):
                store(own_points[0], row, 0, load(given, row, at))
            for j in range(n_items):
                code = load(cells.codes, 0, cells.starts[tile, j] + at)
                store(codes, j, 0, broadcast(code, codes))
            placed = place_nodes(own, prior, own_points.reshape(1, n_nodes, n_factors, WIDTH))
            thetas, shares = placed[0].reshape(n_nodes * n_factors, WIDTH), placed[1][0]
            for k in range(n_factors if len(prior.regression) else 0):
                for node in range(n_nodes):
                    add(thetas, node * n_factors + k, 0, load(shifts[tile], k, at))
            for level in range(n_levels):
                items = levels.items[starts[level, 0] : starts[level + 1, 0]]
                edges = levels.edges[starts[level, 1] : starts[level + 1, 1]]
                n = len(edges) - 1
                if n < n_nodes:
                    _of_runs(thetas, shares, edges, -1.0, runs, values)
                _log_likelihoods(
                    table, items, codes, runs if n < n_nodes else thetas, values[:n], room
                )
                for run in range(n):
                    for node in range(edges[run], edges[run + 1]):
                        add(shares, node, 0, load(values, run, 0))
            _to_shares(shares, rule, halves[tile], at)
            if len(less) == 0:
                continue

            if less[0] > 0:
                _jackknife(shares)
            for node in range(n_nodes):
                store(shares, node, 0, load(shares, node, 0) - less[node])
            n = 0
            for level in range(n_levels):
                items = levels.items[starts[level, 0] : starts[level + 1, 0]]
                edges = levels.edges[starts[level, 1] : starts[level + 1, 1]]
                n = _of_runs(thetas, shares, edges, _SMALLEST_SHARE, runs, values)
                for run in range(n):
                    store(values, run, 0, load(values, run, 0) * load(weights[tile], 0, at))
                _add_gradients(
                    table, items, codes, runs, values[:n], room, of_loadings, of_intercepts
                )
            _add_moments(runs, values[:n], room[0], firsts[tile], at, seconds[0])
    return halves, of_loadings, of_intercepts, firsts, seconds
