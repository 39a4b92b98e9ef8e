"""The likelihood of a dense block integrated over a rule's nodes, and its gradient.

WIDTH respondents go through all their nodes together. Their arrays then stay in the cache, and a
cell's category is looked up once for many nodes. The nodes come in pairs θ = μ ± step. `steps` has
a row for each pair and factor, and what belongs to the nodes has two rows for each pair.

A step's first factors depend only on its first coordinates. On a grid, an item that loads on no
later factor is therefore the same along a whole run of pairs, and is evaluated once for the run.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.cell import add
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.dispatch import node_gradients, node_likelihoods
from pybjme._kernels.elementary import exp, log
from pybjme._kernels.lanes import WIDTH, absolute, broadcast, largest, load, maximum, store, total
from pybjme._kernels.layout import Cells, Floats, ItemTable, NormalPrior, triangle_position
from pybjme._kernels.nodes import place_nodes

_PAIRS_AT_ONCE = 32
# Nodes with a smaller share are lost in the rounding of float32.
_SMALLEST_SHARE = 1e-9


class GridRuns(NamedTuple):
    """Sets of items, each with the runs of pairs along which they stay the same.

    In the last set each pair is a run of its own.
    """

    items: NDArray[np.intp]  # set after set
    edges: NDArray[np.intp]  # set after set: where each run begins, and where the last ends
    starts: NDArray[np.intp]  # (sets + 1, 2): where each set begins in those two


@helper
def _etas(table: ItemTable, j: int, means: Floats, steps: Floats, first: int, etas: Floats) -> Any:
    """Item j's η at the means. `etas` gets its steps, for the pairs from `first` on."""
    n_factors, is_first, eta = len(means), True, broadcast(0, means)
    for k in range(n_factors):
        loading = table.loadings[j, k]
        if is_first and (loading != 0 or k == n_factors - 1):
            for pair in range(len(etas)):
                store(etas, pair, 0, loading * load(steps, (first + pair) * n_factors + k, 0))
            eta, is_first = loading * load(means, k, 0), False
        elif loading != 0:
            for pair in range(len(etas)):
                add(etas, pair, 0, loading * load(steps, (first + pair) * n_factors + k, 0))
            eta += loading * load(means, k, 0)
    return eta


@helper
def _log_likelihoods(
    table: ItemTable,
    items: Any,
    codes: Floats,
    means: Floats,
    steps: Floats,
    logs: Floats,
    room: Floats,
) -> None:
    """Write Σ log P of the `items`, without the constants, to `logs` (M, WIDTH)."""
    product, zero = room[1], broadcast(0, logs)
    families, kinds = table.kinds.families, table.kinds.codes
    for first in range(0, len(logs) // 2, _PAIRS_AT_ONCE):
        n = min(len(logs) // 2 - first, _PAIRS_AT_ONCE)
        etas, linear = room[0][:n], logs[2 * first :]
        for node in range(2 * n):
            store(linear, node, 0, zero)
            store(product, node, 0, zero + 1)
        for j in items:
            eta, code = _etas(table, j, means, steps, first, etas), load(codes, j, 0)
            node_likelihoods(families, kinds[j], table, j, code, eta, etas, linear, product)
        for node in range(2 * n):
            add(linear, node, 0, 0 - log(load(product, node, 0)))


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
    steps: Floats, shares: Floats, edges: Any, least: float, runs: Floats, masses: Floats
) -> int:
    """Give each run of pairs its first step and its two summed shares, and return their number.

    Runs whose shares are no larger than `least` are left out.
    """
    n_kept, n_factors = 0, 2 * len(steps) // len(shares)
    for run in range(len(edges) - 1):
        plus = minus = broadcast(0, shares)
        for pair in range(edges[run], edges[run + 1]):
            plus, minus = plus + load(shares, 2 * pair, 0), minus + load(shares, 2 * pair + 1, 0)
        if largest(absolute(plus) + absolute(minus)) > least:
            store(masses, 2 * n_kept, 0, plus)
            store(masses, 2 * n_kept + 1, 0, minus)
            for k in range(n_factors):
                store(runs, n_kept * n_factors + k, 0, load(steps, edges[run] * n_factors + k, 0))
            n_kept += 1
    return n_kept


@helper
def _dot(values: Floats, steps: Floats, first: int, n_factors: int, k: int) -> Any:
    """The sum of `values` times factor k of the steps from `first` on."""
    running = broadcast(0, values)
    for pair in range(len(values)):
        running += load(values, pair, 0) * load(steps, (first + pair) * n_factors + k, 0)
    return running


@helper
def _add_gradients(
    table: ItemTable,
    items: Any,
    codes: Floats,
    means: Floats,
    steps: Floats,
    shares: Floats,
    room: Floats,
    of_loadings: Floats,
    of_intercepts: Floats,
) -> None:
    families, n_factors = table.kinds.families, len(means)
    for first in range(0, len(shares) // 2, _PAIRS_AT_ONCE):
        etas, some = room[0][: min(len(shares) // 2 - first, _PAIRS_AT_ONCE)], shares[2 * first :]
        for j in items:
            eta = _etas(table, j, means, steps, first, etas)
            code, kind, sums = load(codes, j, 0), table.kinds.codes[j], of_intercepts[j]
            slope = node_gradients(families, kind, table, j, code, eta, etas, some, room[1], sums)
            for k in range(n_factors):
                if table.loadings[j, k] != 0:
                    of_steps = _dot(etas, steps, first, n_factors, k)
                    of_loadings[j, k] += total(of_steps + slope * load(means, k, 0))


@helper
def _add_moments(
    means: Floats,
    steps: Floats,
    shares: Floats,
    room: Floats,
    firsts: Floats,
    at: int,
    seconds: Floats,
) -> None:
    n_factors, mass = len(means), broadcast(0, means)
    for node in range(len(shares)):
        mass += load(shares, node, 0)
    for k in range(n_factors):
        moved, mean = broadcast(0, means), load(means, k, 0)
        for pair in range(len(room)):
            plus, minus = load(shares, 2 * pair, 0), load(shares, 2 * pair + 1, 0)
            step = load(steps, pair * n_factors + k, 0)
            moved += (plus - minus) * step
            store(room, pair, 0, (plus + minus) * step + (plus - minus) * mean)
        first = moved + mass * mean
        store(firsts, k, at, first)
        for m in range(k + 1):
            second = _dot(room, steps, 0, n_factors, m) + first * load(means, m, 0)
            seconds[triangle_position(k, m, n_factors)] += total(second)


@helper
def _to_pairs(
    own: Floats, prior: NormalPrior, placed: Floats, ratios: Floats, pulls: Floats, logs: Floats
) -> None:
    """Turn the θ of `place_nodes` into steps, and give `logs` the log ratios at both signs."""
    n_factors = len(prior.mean)
    for k in range(n_factors):
        pull = broadcast(0, own)
        for m in range(n_factors):
            pull += 2 * prior.precision[k, m] * (load(own, m, 0) - prior.mean[m])
        store(pulls, k, 0, pull)
    for pair in range(len(ratios)):
        ratio = load(ratios, pair, 0)
        store(logs, 2 * pair, 0, ratio)
        for k in range(n_factors):
            step = load(placed, pair * n_factors + k, 0) - load(own, k, 0)
            store(placed, pair * n_factors + k, 0, step)
            ratio += step * load(pulls, k, 0)
        store(logs, 2 * pair + 1, 0, ratio)


@kernel
def integrate(
    cells: Cells,
    table: ItemTable,
    state: Floats,
    prior: NormalPrior,
    shifts: Floats,
    points: Floats,
    levels: GridRuns,
    rule: Floats,
    less: Floats,
    weights: Floats,
) -> tuple[Floats, ...]:
    """Integrate the ratio of likelihood × prior to the Gaussian of `state`.

    `points` are a `QuadratureRule`'s, and `rule` (2, M) has the nodes' weights and their logs.
    `shifts` (tiles, K, width) are added to θ. The first result, (tiles, 4, width), has for each
    half of the nodes the log of the weighted sum of the ratios, and then for each half the weighted
    mean of their logs.

    The others are zero if `less` is empty. They are sums over the nodes, weighted by the posterior
    probabilities less `less` (M,) and by the respondents' `weights`: the gradients of the loadings
    that are not zero and of the intercepts, each respondent's θ, and the triangle of θθᵀ. If `less`
    is not zero, the nodes are random, and the probabilities are jackknifed.
    """
    (n_items, n_factors), n_pairs = table.loadings.shape, points.shape[1]
    n_intercepts, (n_tiles, n_rows, width) = table.n_intercepts, state.shape
    halves = np.zeros((n_tiles, 4, width), state.dtype)
    firsts = np.zeros((n_tiles, n_factors, width), state.dtype)
    of_loadings, of_intercepts = np.zeros((n_items, n_factors)), np.zeros((n_items, n_intercepts))
    seconds = np.zeros((1, n_rows - n_factors))
    room = np.zeros((2, 2 * max(_PAIRS_AT_ONCE, n_intercepts + 1), WIDTH), state.dtype)
    own = np.zeros((1, n_rows, WIDTH), state.dtype)
    own_points = np.zeros((1, n_pairs * n_factors, WIDTH), state.dtype)
    codes = np.zeros((1, n_items, WIDTH), state.dtype)[0]
    runs = np.zeros((1, n_pairs * n_factors, WIDTH), state.dtype)[0]
    of_nodes = np.zeros((2, 2 * n_pairs, WIDTH), state.dtype)
    shares, values, means = of_nodes[0], of_nodes[1], own[0][:n_factors]
    starts, n_levels = levels.starts, len(levels.starts) - 1
    for tile in range(n_tiles):
        given = points[tile % len(points)].reshape(n_pairs * n_factors, points.shape[3])
        for at in range(0, width, WIDTH):
            for row in range(n_rows):
                store(own[0], row, 0, load(state[tile], row, at))
            for row in range(len(given) if points.shape[3] > WIDTH or at == 0 else 0):
                store(own_points[0], row, 0, load(given, row, at))
            for j in range(n_items):
                code = load(cells.codes, 0, cells.starts[tile, j] + at)
                store(codes, j, 0, broadcast(code, codes))
            placed = place_nodes(own, prior, own_points.reshape(1, n_pairs, n_factors, WIDTH))
            steps = placed[0].reshape(n_pairs * n_factors, WIDTH)
            _to_pairs(means, prior, steps, placed[1][0], runs, shares)
            for k in range(n_factors if len(prior.regression) else 0):
                add(means, k, 0, load(shifts[tile], k, at))
            for level in range(n_levels):
                items = levels.items[starts[level, 0] : starts[level + 1, 0]]
                edges = levels.edges[starts[level, 1] : starts[level + 1, 1]]
                n = len(edges) - 1
                if n < n_pairs:
                    _of_runs(steps, shares, edges, -1.0, runs, values)
                of_level = runs if n < n_pairs else steps
                _log_likelihoods(table, items, codes, means, of_level, values[: 2 * n], room)
                for run in range(n):
                    for pair in range(edges[run], edges[run + 1]):
                        add(shares, 2 * pair, 0, load(values, 2 * run, 0))
                        add(shares, 2 * pair + 1, 0, load(values, 2 * run + 1, 0))
            _to_shares(shares, rule, halves[tile], at)
            if len(less) == 0:
                continue

            if less[0] > 0:
                _jackknife(shares)
            for node in range(len(shares)):
                share = load(shares, node, 0) - less[node]
                store(shares, node, 0, share * load(weights[tile], 0, at))
            n = 0
            for level in range(n_levels):
                items = levels.items[starts[level, 0] : starts[level + 1, 0]]
                edges = levels.edges[starts[level, 1] : starts[level + 1, 1]]
                n = _of_runs(steps, shares, edges, _SMALLEST_SHARE, runs, values)
                kept = values[: 2 * n]
                _add_gradients(
                    table, items, codes, means, runs, kept, room, of_loadings, of_intercepts
                )
            _add_moments(means, runs, values[: 2 * n], shares[:n], firsts[tile], at, seconds[0])
    return halves, of_loadings, of_intercepts, firsts, seconds
