"""The likelihood of a dense block without facets, integrated over a rule's nodes, and its gradient.

A respondent has K factors θ and a Gaussian posterior q. A rule has M nodes with weights w, in
opposite pairs. The *ratio* at a node is r = likelihood × prior / q, and its *share* w r / Σ w r is
its posterior probability. `pairs.py` has the steps, and says how their arrays are laid out.

A step's first factors depend only on its first coordinates. On a grid, an item that loads on no
later factor is therefore the same along a whole *run* of pairs, and is evaluated once for the run.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.allocation import zeros
from pybjme._kernels.cell import add
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.lanes import WIDTH, absolute, broadcast, largest, load, store
from pybjme._kernels.layout import Cells, Floats, ItemTable, NormalPrior
from pybjme._kernels.nodes import place_nodes
from pybjme._kernels.pairs import (
    PAIRS_AT_ONCE,
    add_gradients,
    add_moments,
    copy_lanes,
    jackknife_lanes,
    to_pairs,
    to_shares,
    write_log_likelihoods,
)

# Nodes with a smaller share are lost in the rounding of float32.
_SMALLEST_SHARE = 1e-9


class GridRuns(NamedTuple):
    """Sets of items, each with the runs of pairs along which its items' η stay the same.

    In the last set each pair is a run of its own.
    """

    items: NDArray[np.intp]  # set after set: the items' numbers
    edges: NDArray[np.intp]  # set after set: the pair where each run begins, and the last one's end
    starts: NDArray[np.intp]  # (sets + 1, 2): where each set begins in `items` and in `edges`


@helper
def _merge_runs(
    steps: Floats,
    shares: Floats,
    edges: Any,
    negligible: float,
    run_steps: Floats,
    run_shares: Floats,
) -> int:
    """Merge each run of pairs into one pair, and return the number of runs that are kept.

    Run i has the pairs from `edges[i]` up to `edges[i + 1]`. `run_steps` gets the step of its
    first pair, and `run_shares` its summed shares at μ + step and at μ − step. A run is left out
    if the sizes of those two add up to no more than `negligible` in every lane.
    """
    n_factors = 2 * len(steps) // len(shares)
    n_kept = 0
    for run in range(len(edges) - 1):
        plus = minus = broadcast(0, shares)
        for pair in range(edges[run], edges[run + 1]):
            plus = plus + load(shares, 2 * pair, 0)
            minus = minus + load(shares, 2 * pair + 1, 0)
        if largest(absolute(plus) + absolute(minus)) > negligible:
            store(run_shares, 2 * n_kept, 0, plus)
            store(run_shares, 2 * n_kept + 1, 0, minus)
            for k in range(n_factors):
                step = load(steps, edges[run] * n_factors + k, 0)
                store(run_steps, n_kept * n_factors + k, 0, step)
            n_kept += 1
    return n_kept


@kernel
def integrate(
    cells: Cells,
    table: ItemTable,
    state: Floats,
    prior: NormalPrior,
    shifts: Floats,
    points: Floats,
    item_sets: GridRuns,
    rule_weights: Floats,
    subtracted: Floats,
    respondent_weights: Floats,
) -> tuple[Floats, ...]:
    """Integrate each respondent's ratio r = likelihood × prior / q over a rule's nodes.

    Parameters
    ----------
    cells, table
        The answers of a dense block, and the items' parameters.
    state : (tiles, K + triangle, width)
        The means and covariances of the Gaussians q. The means lack the `shifts`.
    prior, shifts : (tiles, K, width)
        The factors' distribution, and what any covariates add to each respondent's θ.
    points : (1 or tiles, M / 2, K, WIDTH or width)
        One standard normal point for each pair of nodes.
    item_sets
        The runs of pairs for which an item needs to be evaluated only once.
    rule_weights : (2, M)
        The nodes' weights w, and their logs.
    subtracted : (M,) or empty
        What is subtracted from each node's share. If it is empty, only `halves` is computed and
        the other results are zero. If it is positive, the nodes are taken to be random, and the
        shares are first jackknifed.
    respondent_weights : (tiles, 1, width)
        They multiply the shares after that.

    Returns
    -------
    halves : (tiles, 4, width)
        log Σ w r over each half of the nodes, and then Σ w log r / Σ w over each half. Both lack
        the families' constants and the prior's −½ log det Σ.
    loading_gradients : (J, K)
        Σ share × ∂ log P / ∂a over nodes and respondents, for the slopes that are not zero.
    intercept_gradients : (J, C − 1)
        Σ share × ∂ log P / ∂d over nodes and respondents.
    first_moments : (tiles, K, width)
        Each respondent's Σ share × θ.
    second_moments : (1, triangle)
        Σ share × θθᵀ over nodes and respondents.
    """
    n_items, n_factors = table.loadings.shape
    n_intercepts = table.n_intercepts
    n_tiles, n_state_rows, width = state.shape
    n_pairs = points.shape[1]
    set_starts = item_sets.starts
    n_sets = len(set_starts) - 1

    halves = zeros((n_tiles, 4, width), state.dtype)
    first_moments = zeros((n_tiles, n_factors, width), state.dtype)
    loading_gradients = zeros((n_items, n_factors), np.float64)
    intercept_gradients = zeros((n_items, n_intercepts), np.float64)
    second_moments = zeros((1, n_state_rows - n_factors), np.float64)

    # These hold the WIDTH respondents at hand.
    workspace = zeros((2, 2 * max(PAIRS_AT_ONCE, n_intercepts + 1), WIDTH), state.dtype)
    lane_state = zeros((1, n_state_rows, WIDTH), state.dtype)
    lane_points = zeros((1, n_pairs * n_factors, WIDTH), state.dtype)
    codes = zeros((n_items, WIDTH), state.dtype)
    run_steps = zeros((n_pairs * n_factors, WIDTH), state.dtype)
    node_arrays = zeros((2, 2 * n_pairs, WIDTH), state.dtype)
    shares = node_arrays[0]  # the nodes' log ratios, until `to_shares`
    run_values = node_arrays[1]  # the runs' log-likelihoods, and later their shares
    means = lane_state[0][:n_factors]

    for tile in range(n_tiles):
        tile_points = points[tile % len(points)].reshape(n_pairs * n_factors, points.shape[3])
        for lane in range(0, width, WIDTH):
            # 1. Copy the respondents' states, points and answers.
            copy_lanes(cells, state, tile_points, tile, lane, lane_state[0], lane_points[0], codes)

            # 2. Place the nodes, and start their log ratios with log(prior / q).
            placed = place_nodes(
                lane_state, prior, lane_points.reshape(1, n_pairs, n_factors, WIDTH)
            )
            steps = placed[0].reshape(n_pairs * n_factors, WIDTH)
            to_pairs(means, prior, steps, placed[1][0], run_steps, shares)
            if len(prior.regression):
                for k in range(n_factors):
                    add(means, k, 0, load(shifts[tile], k, lane))

            # 3. Add each set's log-likelihood, which is evaluated once for each of its runs.
            for item_set in range(n_sets):
                items = item_sets.items[set_starts[item_set, 0] : set_starts[item_set + 1, 0]]
                edges = item_sets.edges[set_starts[item_set, 1] : set_starts[item_set + 1, 1]]
                n_runs = len(edges) - 1
                if n_runs < n_pairs:
                    # Only the runs' steps are wanted here, and the negative limit keeps them all.
                    _merge_runs(steps, shares, edges, -1.0, run_steps, run_values)
                set_steps = run_steps if n_runs < n_pairs else steps
                run_logs = run_values[: 2 * n_runs]
                write_log_likelihoods(table, items, codes, means, set_steps, run_logs, workspace)
                for run in range(n_runs):
                    for pair in range(edges[run], edges[run + 1]):
                        add(shares, 2 * pair, 0, load(run_values, 2 * run, 0))
                        add(shares, 2 * pair + 1, 0, load(run_values, 2 * run + 1, 0))
            to_shares(shares, rule_weights, halves[tile], lane)
            if len(subtracted) == 0:
                continue

            # 4. Turn the shares into the weights of the sums.
            if subtracted[0] > 0:
                jackknife_lanes(shares, 0)
            for node in range(len(shares)):
                share = load(shares, node, 0) - subtracted[node]
                store(shares, node, 0, share * load(respondent_weights[tile], 0, lane))

            # 5. Sum the gradients set by set, over the runs whose shares matter.
            n_runs = 0
            for item_set in range(n_sets):
                items = item_sets.items[set_starts[item_set, 0] : set_starts[item_set + 1, 0]]
                edges = item_sets.edges[set_starts[item_set, 1] : set_starts[item_set + 1, 1]]
                n_runs = _merge_runs(steps, shares, edges, _SMALLEST_SHARE, run_steps, run_values)
                add_gradients(
                    table,
                    items,
                    codes,
                    means,
                    run_steps,
                    run_values[: 2 * n_runs],
                    workspace,
                    loading_gradients,
                    intercept_gradients,
                )

            # 6. The last set's runs are single pairs, as the moments need. `shares` is now spare.
            add_moments(
                means,
                run_steps,
                run_values[: 2 * n_runs],
                shares[:n_runs],
                first_moments[tile],
                lane,
                second_moments[0],
            )
    return halves, loading_gradients, intercept_gradients, first_moments, second_moments
