"""The likelihood of a dense block with facets, integrated over a rule's nodes, and its gradient.

Of the K factors θ, D are *dense* and the others are facets, of which an item has at most one. A
rule has M nodes for the dense factors, in opposite pairs μ ± step around the mean of a respondent's
Gaussian posterior q. At each of them a facet has Q nodes of its own, which lie x standard
deviations from its mean under q given the dense factors. The x are symmetric about zero, so these
M Q *joint* nodes are opposite pairs too: joint pair p Q + i is μ ± (step p + deviation × xᵢ).

The *ratio* at a node is r = likelihood × prior / q, and its *share* is its posterior probability.
`pairs.py` has the steps for WIDTH respondents, and says how their arrays are laid out. They take a
facet's items as a test in D + 1 factors, of which the facet is the last.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.allocation import zeros
from pybjme._kernels.cell import add
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.elementary import exp, log
from pybjme._kernels.lanes import WIDTH, broadcast, load, maximum, store, total
from pybjme._kernels.layout import Cells, Floats, ItemTable, NormalPrior, triangle_position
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


class FacetSets(NamedTuple):
    """The items and the rule of each of F facets."""

    items: NDArray[np.intp]  # those without a facet, and then facet after facet
    item_starts: NDArray[np.intp]  # (F + 1,): where each facet begins in `items`, and the end
    rules: Floats  # (Σ Q, 2): facet after facet, the standard normal points x and their weights
    rule_starts: NDArray[np.intp]  # (F + 1,): where each facet begins in `rules`, and the end


@helper
def _to_joint_pairs(
    means: Floats,
    steps: Floats,
    k: int,
    deviation: Any,
    rule: Floats,
    joint_means: Floats,
    joint_steps: Floats,
) -> None:
    """Write the means and the steps of the joint pairs of facet k, in its D + 1 factors."""
    n_factors, n_dense = len(means), len(joint_means) - 1
    for m in range(n_dense):
        store(joint_means, m, 0, load(means, m, 0))
    store(joint_means, n_dense, 0, load(means, k, 0))
    for pair in range(len(steps) // n_factors):
        for i in range(len(rule)):
            row = (pair * len(rule) + i) * (n_dense + 1)
            for m in range(n_dense):
                store(joint_steps, row + m, 0, load(steps, pair * n_factors + m, 0))
            step = load(steps, pair * n_factors + k, 0) + deviation * rule[i, 0]
            store(joint_steps, row + n_dense, 0, step)


@helper
def _integrate_out(
    means: Floats,
    steps: Floats,
    prior: NormalPrior,
    k: int,
    deviation: Any,
    rule: Floats,
    values: Floats,
    log_ratios: Floats,
    gaps: Floats,
) -> None:
    """Integrate facet k out at each dense node, from its items' log-likelihoods `values`.

    The log of the mean ratio over the facet's nodes is added to `log_ratios` (M, WIDTH), and its
    excess over the mean of the logs to `gaps`. `values` (M Q, WIDTH) become the shares of the joint
    nodes given the dense one.
    """
    for node in range(len(log_ratios)):
        pair, side = node // 2, node % 2
        first_row, sign = 2 * pair * len(rule) + side, 1 - 2 * side
        from_prior = sign * (load(means, k, 0) - prior.mean[k])
        from_prior += load(steps, pair * len(means) + k, 0)
        peak, mean_log = broadcast(-1e30, values), broadcast(0, values)
        for i in range(len(rule)):
            # A move lowers the log prior by its length times the prior's slope half way along it,
            # and lowers log q by half the square of its standard normal point.
            move = deviation * rule[i, 0]
            of_prior = prior.precision[k, k] * (from_prior + move * 0.5) * move
            log_ratio = load(values, first_row + 2 * i, 0) - of_prior + rule[i, 0] ** 2 / 2
            store(values, first_row + 2 * i, 0, log_ratio)
            peak = maximum(peak, log_ratio)
            mean_log += log_ratio * rule[i, 1]
        mass = broadcast(0, values)
        for i in range(len(rule)):
            share = rule[i, 1] * exp(maximum(load(values, first_row + 2 * i, 0) - peak, -60))
            store(values, first_row + 2 * i, 0, share)
            mass += share
        normaliser = 1 / mass
        for i in range(len(rule)):
            store(values, first_row + 2 * i, 0, load(values, first_row + 2 * i, 0) * normaliser)
        log_mean = peak + log(mass)
        add(log_ratios, node, 0, log_mean)
        add(gaps, node, 0, log_mean - mean_log)


@helper
def _subtract_gaps(gaps: Floats, weights: Floats, halves: Floats, lane: int) -> None:
    """Turn rows 2 and 3 of `halves` into means of log r over the facets' nodes as well."""
    middle = len(gaps) // 2
    for half in range(2):
        weighted_gaps = broadcast(0, gaps)
        half_weight = 0.0
        for node in range(half * middle, (half + 1) * middle):
            weighted_gaps += load(gaps, node, 0) * weights[node]
            half_weight += weights[node]
        add(halves, 2 + half, lane, weighted_gaps * (-1 / half_weight))


@helper
def _to_joint_weights(
    shares: Floats, subtracted: Floats, respondent_weights: Any, rule: Floats, values: Floats
) -> None:
    """Turn the joint nodes' shares given the dense ones, in `values`, into the weights of the sums.

    A dense node's share is spread by those, and what is `subtracted` from it by the rule's weights.
    """
    for node in range(len(shares)):
        first_row = 2 * (node // 2) * len(rule) + node % 2
        for i in range(len(rule)):
            share = load(shares, node, 0) * load(values, first_row + 2 * i, 0)
            weight = (share - subtracted[node] * rule[i, 1]) * respondent_weights
            store(values, first_row + 2 * i, 0, weight)


@helper
def _facet_moments(joint_means: Floats, joint_steps: Floats, weights: Floats) -> tuple[Any, Any]:
    """For each lane, Σ weight × the facet and Σ weight × its square, over the joint nodes."""
    last = len(joint_means) - 1
    mean = load(joint_means, last, 0)
    first = second = broadcast(0, weights)
    for pair in range(len(weights) // 2):
        step = load(joint_steps, pair * len(joint_means) + last, 0)
        plus = load(weights, 2 * pair, 0) * (mean + step)
        minus = load(weights, 2 * pair + 1, 0) * (mean - step)
        first += plus + minus
        second += plus * (mean + step) + minus * (mean - step)
    return first, second


@kernel
def integrate_with_facets(
    cells: Cells,
    table: ItemTable,
    state: Floats,
    prior: NormalPrior,
    shifts: Floats,
    points: Floats,
    facets: FacetSets,
    rule_weights: Floats,
    subtracted: Floats,
    respondent_weights: Floats,
) -> tuple[Floats, ...]:
    """Integrate each respondent's ratio over the dense nodes, and over each facet at each of those.

    The arguments and results are those of `integrate` in `marginal.py`, with these differences.
    The `points` have D coordinates. The `table` has D + 1 slopes for each item, of which the last
    is on its facet, and so have the slopes' gradients. The second moments of a facet with the
    dense factors are left at zero, as no parameter needs them.
    """
    n_items, n_joint = table.loadings.shape
    n_factors, n_dense = len(prior.mean), n_joint - 1
    n_tiles, n_state_rows, width = state.shape
    n_pairs = points.shape[1]
    n_nodes = 2 * n_pairs
    item_starts, rule_starts = facets.item_starts, facets.rule_starts
    most_points = 0
    for f in range(n_factors - n_dense):
        most_points = max(most_points, rule_starts[f + 1] - rule_starts[f])

    halves = zeros((n_tiles, 4, width), state.dtype)
    first_moments = zeros((n_tiles, n_factors, width), state.dtype)
    loading_gradients = zeros((n_items, n_joint), np.float64)
    intercept_gradients = zeros((n_items, table.n_intercepts), np.float64)
    second_moments = zeros((1, n_state_rows - n_factors), np.float64)

    # These hold the WIDTH respondents at hand.
    workspace = zeros((2, 2 * max(PAIRS_AT_ONCE, table.n_intercepts + 1), WIDTH), state.dtype)
    lane_state = zeros((1, n_state_rows, WIDTH), state.dtype)
    lane_points = zeros((1, n_pairs * n_dense, WIDTH), state.dtype)
    codes = zeros((n_items, WIDTH), state.dtype)
    joint_means = zeros((n_joint, WIDTH), state.dtype)
    joint_steps = zeros((max(n_pairs * most_points * n_joint, n_factors), WIDTH), state.dtype)
    # Set by set, the joint nodes' log-likelihoods, then their shares, and last their weights.
    joint_values = zeros((n_nodes * rule_starts[-1], WIDTH), state.dtype)
    dense_steps = zeros((n_pairs * n_dense, WIDTH), state.dtype)
    shares = zeros((n_nodes, WIDTH), state.dtype)  # the log ratios, until `to_shares`
    spare = zeros((n_nodes, WIDTH), state.dtype)
    means = lane_state[0][:n_factors]
    dense_means, plain_items = means[:n_dense], facets.items[: item_starts[0]]

    for tile in range(n_tiles):
        tile_points = points[tile % len(points)].reshape(n_pairs * n_dense, points.shape[3])
        for lane in range(0, width, WIDTH):
            # 1. Place the dense nodes, and start their log ratios with log(prior / q).
            copy_lanes(cells, state, tile_points, tile, lane, lane_state[0], lane_points[0], codes)
            placed = place_nodes(lane_state, prior, lane_points.reshape(1, n_pairs, n_dense, WIDTH))
            steps, deviations = placed[0].reshape(n_pairs * n_factors, WIDTH), placed[3][0]
            to_pairs(means, prior, steps, placed[1][0], joint_steps, shares)
            if len(prior.regression):
                for k in range(n_factors):
                    add(means, k, 0, load(shifts[tile], k, lane))
            for pair in range(n_pairs):
                for k in range(n_dense):
                    store(dense_steps, pair * n_dense + k, 0, load(steps, pair * n_factors + k, 0))

            # 2. Add the log-likelihood of the items without a facet, and each facet's integral.
            write_log_likelihoods(
                table, plain_items, codes, dense_means, dense_steps, spare, workspace
            )
            for node in range(n_nodes):
                add(shares, node, 0, load(spare, node, 0))
                store(spare, node, 0, broadcast(0, spare))
            for f in range(n_factors - n_dense):
                k = n_dense + f
                items = facets.items[item_starts[f] : item_starts[f + 1]]
                rule = facets.rules[rule_starts[f] : rule_starts[f + 1]]
                values = joint_values[n_nodes * rule_starts[f] : n_nodes * rule_starts[f + 1]]
                deviation = load(deviations, k, 0)
                _to_joint_pairs(means, steps, k, deviation, rule, joint_means, joint_steps)
                write_log_likelihoods(
                    table, items, codes, joint_means, joint_steps, values, workspace
                )
                _integrate_out(means, steps, prior, k, deviation, rule, values, shares, spare)
            to_shares(shares, rule_weights, halves[tile], lane)
            _subtract_gaps(spare, rule_weights[0], halves[tile], lane)
            if len(subtracted) == 0:
                continue

            # 3. Sum the gradients of each facet's items, and the facet's moments.
            if subtracted[0] > 0:
                jackknife_lanes(shares, 0)
            weights = load(respondent_weights[tile], 0, lane)
            for f in range(n_factors - n_dense):
                k = n_dense + f
                rule = facets.rules[rule_starts[f] : rule_starts[f + 1]]
                values = joint_values[n_nodes * rule_starts[f] : n_nodes * rule_starts[f + 1]]
                deviation = load(deviations, k, 0)
                _to_joint_pairs(means, steps, k, deviation, rule, joint_means, joint_steps)
                _to_joint_weights(shares, subtracted, weights, rule, values)
                add_gradients(
                    table,
                    facets.items[item_starts[f] : item_starts[f + 1]],
                    codes,
                    joint_means,
                    joint_steps,
                    values,
                    workspace,
                    loading_gradients,
                    intercept_gradients,
                )
                first, second = _facet_moments(joint_means, joint_steps, values)
                store(first_moments[tile], k, lane, first)
                second_moments[0, triangle_position(k, k, n_dense)] += total(second)

            # 4. Sum those of the other items, and the dense factors' moments.
            for node in range(n_nodes):
                store(shares, node, 0, (load(shares, node, 0) - subtracted[node]) * weights)
            add_gradients(
                table,
                plain_items,
                codes,
                dense_means,
                dense_steps,
                shares,
                workspace,
                loading_gradients,
                intercept_gradients,
            )
            add_moments(
                dense_means,
                dense_steps,
                shares,
                spare[:n_pairs],
                first_moments[tile],
                lane,
                second_moments[0],
            )
    return halves, loading_gradients, intercept_gradients, first_moments, second_moments
