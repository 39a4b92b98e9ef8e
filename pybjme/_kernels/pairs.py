"""The steps by which a kernel integrates a dense block over opposite pairs of nodes.

A respondent has K factors θ and a Gaussian posterior q with mean μ. Item j depends on θ through
η = aⱼᵀθ. A rule has M nodes with weights w. At each node,

- the *ratio* is r = likelihood × prior / q, so that Σ w r estimates the marginal likelihood;
- the *share* is w r / Σ w r, which is the node's posterior probability.

WIDTH respondents, one to a lane, go through all their nodes together. Their arrays then stay in the
cache, and a cell's category is looked up once for many nodes. `load(array, row, lane)` reads WIDTH
values of a row from that lane on, `store` writes them, `add` adds to them, and `total` sums them.

The nodes come in pairs θ = μ ± step. `steps` has shape (pairs × K, WIDTH), with factor k of pair p
in row p K + k. Arrays over the nodes have shape (M, WIDTH), with μ + step in row 2 p and μ − step
in row 2 p + 1. `means` (K, WIDTH) holds μ, and `codes` (J, WIDTH) the answers, with 0 for missing.
"""

from typing import Any

from pybjme._kernels.cell import add
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.dispatch import node_gradients, node_likelihoods
from pybjme._kernels.elementary import exp, log
from pybjme._kernels.lanes import WIDTH, broadcast, load, maximum, store, total
from pybjme._kernels.layout import Cells, Floats, ItemTable, NormalPrior, triangle_position

PAIRS_AT_ONCE = 32


@helper
def copy_lanes(
    cells: Cells,
    state: Floats,
    points: Floats,
    tile: int,
    lane: int,
    lane_state: Floats,
    lane_points: Floats,
    codes: Floats,
) -> None:
    """Copy the states, points and answers of WIDTH respondents of a tile, from `lane` on.

    `points` (rows, WIDTH or width) are the tile's. Points that all share are copied only once.
    """
    for row in range(len(lane_state)):
        store(lane_state, row, 0, load(state[tile], row, lane))
    if points.shape[1] > WIDTH or lane == 0:
        for row in range(len(points)):
            store(lane_points, row, 0, load(points, row, lane))
    for j in range(len(codes)):
        code = load(cells.codes, 0, cells.starts[tile, j] + lane)
        store(codes, j, 0, broadcast(code, codes))


@helper
def _linear_predictor(
    table: ItemTable, j: int, means: Floats, steps: Floats, first_pair: int, eta_steps: Floats
) -> Any:
    """Return item j's η = aᵀμ at the means, and write its steps aᵀ step to `eta_steps`.

    `eta_steps` has a row for each pair from `first_pair` on. Slopes of zero are skipped.
    """
    n_factors = len(means)
    is_first_term = True
    eta = broadcast(0, means)
    for k in range(n_factors):
        loading = table.loadings[j, k]
        # The first term overwrites `eta_steps`. If all slopes are zero, the last factor does that.
        if is_first_term and (loading != 0 or k == n_factors - 1):
            for pair in range(len(eta_steps)):
                step = load(steps, (first_pair + pair) * n_factors + k, 0)
                store(eta_steps, pair, 0, loading * step)
            eta = loading * load(means, k, 0)
            is_first_term = False
        elif loading != 0:
            for pair in range(len(eta_steps)):
                step = load(steps, (first_pair + pair) * n_factors + k, 0)
                add(eta_steps, pair, 0, loading * step)
            eta += loading * load(means, k, 0)
    return eta


@helper
def write_log_likelihoods(
    table: ItemTable,
    items: Any,
    codes: Floats,
    means: Floats,
    steps: Floats,
    log_likelihoods: Floats,
    workspace: Floats,
) -> None:
    """Write the sum of log P(answer | θ) over the `items`, at each node, to `log_likelihoods`.

    The families' constants, which do not depend on θ, are left out. A family gives log P as a
    linear term less the log of a denominator. The denominators are multiplied over the items, so
    that a node needs only one logarithm.
    """
    product = workspace[1]
    zero = broadcast(0, log_likelihoods)
    families, kinds = table.kinds.families, table.kinds.codes
    n_pairs = len(log_likelihoods) // 2
    for first_pair in range(0, n_pairs, PAIRS_AT_ONCE):
        n_in_batch = min(n_pairs - first_pair, PAIRS_AT_ONCE)
        eta_steps = workspace[0][:n_in_batch]
        linear = log_likelihoods[2 * first_pair :]
        for node in range(2 * n_in_batch):
            store(linear, node, 0, zero)
            store(product, node, 0, zero + 1)
        for j in items:
            eta = _linear_predictor(table, j, means, steps, first_pair, eta_steps)
            code = load(codes, j, 0)
            node_likelihoods(families, kinds[j], table, j, code, eta, eta_steps, linear, product)
        for node in range(2 * n_in_batch):
            add(linear, node, 0, 0 - log(load(product, node, 0)))


@helper
def to_shares(values: Floats, rule_weights: Floats, halves: Floats, lane: int) -> None:
    """Turn the nodes' log ratios in `values` into their shares w r / Σ w r, in place.

    `rule_weights` (2, M) has w and log w. `halves` (4, width) is written from `lane` on. Its rows
    0 and 1 get log Σ w r over the first and the second half of the nodes, and its rows 2 and 3
    get Σ w log r / Σ w over the same halves.
    """
    n_nodes = len(values)
    # The outer nodes of a fine grid have weights that float32 cannot hold, and ratios to match.
    # So the two are joined as logs, and the largest log(w r) is taken out before exp.
    peak = load(values, 0, 0) + rule_weights[1, 0]
    for node in range(n_nodes):
        peak = maximum(peak, load(values, node, 0) + rule_weights[1, node])
    total_mass = zero = broadcast(0, values)
    for half in range(2):
        mass = weighted_logs = zero
        half_weight = 0.0
        for node in range(half * (n_nodes // 2), n_nodes if half else n_nodes // 2):
            log_ratio = load(values, node, 0) - peak
            weight = rule_weights[0, node]
            share = exp(maximum(log_ratio + rule_weights[1, node], -60))
            store(values, node, 0, share)
            mass = mass + share
            weighted_logs = weighted_logs + log_ratio * weight
            half_weight = half_weight + weight
        store(halves, half, lane, peak + log(mass))
        store(halves, 2 + half, lane, peak + weighted_logs * (1 / half_weight))
        total_mass += mass
    normaliser = 1 / total_mass
    for node in range(n_nodes):
        store(values, node, 0, load(values, node, 0) * normaliser)


@helper
def jackknife_lanes(shares: Floats, lane: int) -> None:
    """Take the bias of order 1 / M out of the shares of M random nodes, for WIDTH respondents.

    The result is twice the shares, less the mean of those that each half of the nodes would give
    alone. So a share s in a half whose shares add up to m becomes s (2 − 1 / (2 m)), in place.
    """
    middle = len(shares) // 2
    for first_node in (0, middle):
        mass = broadcast(1e-30, shares)
        for node in range(first_node, first_node + middle):
            mass += load(shares, node, lane)
        factor = 2 - 0.5 / mass
        for node in range(first_node, first_node + middle):
            store(shares, node, lane, load(shares, node, lane) * factor)


@kernel
def jackknife(shares: Floats) -> None:
    """Jackknife the shares (tiles, M, width) of random nodes over their two halves, in place.

    A share s in a half whose shares add up to m becomes s (2 − 1 / (2 m)).
    """
    for tile in range(len(shares)):
        for lane in range(0, shares.shape[2], WIDTH):
            jackknife_lanes(shares[tile], lane)


@helper
def _dot_steps(values: Floats, steps: Floats, first_pair: int, n_factors: int, k: int) -> Any:
    """For each lane, Σₚ values[p] × (factor k of the step of pair `first_pair` + p)."""
    running = broadcast(0, values)
    for pair in range(len(values)):
        running += load(values, pair, 0) * load(steps, (first_pair + pair) * n_factors + k, 0)
    return running


@helper
def add_gradients(
    table: ItemTable,
    items: Any,
    codes: Floats,
    means: Floats,
    steps: Floats,
    shares: Floats,
    workspace: Floats,
    loading_gradients: Floats,
    intercept_gradients: Floats,
) -> None:
    """Add the `items`' gradients of log P, weighted by `shares` and summed over nodes and lanes.

    With g = ∂ log P / ∂η, `loading_gradients` (J, K) gets Σ share × g × θₖ for each slope that is
    not zero. `intercept_gradients` (J, C − 1) gets Σ share × ∂ log P / ∂d for each of an item's
    intercepts d. A share is here any weight of a node, and includes the respondent's weight.
    """
    families = table.kinds.families
    n_factors = len(means)
    n_pairs = len(shares) // 2
    for first_pair in range(0, n_pairs, PAIRS_AT_ONCE):
        by_pair = workspace[0][: min(n_pairs - first_pair, PAIRS_AT_ONCE)]
        batch_shares = shares[2 * first_pair :]
        for j in items:
            eta = _linear_predictor(table, j, means, steps, first_pair, by_pair)
            code = load(codes, j, 0)
            kind = table.kinds.codes[j]
            sums = intercept_gradients[j]
            # This returns Σ share × g. In `by_pair` it replaces each step of η by share × g at
            # μ + step less the same at μ − step, which is what multiplies the step of θ.
            eta_gradient = node_gradients(
                families, kind, table, j, code, eta, by_pair, batch_shares, workspace[1], sums
            )
            for k in range(n_factors):
                if table.loadings[j, k] != 0:
                    from_steps = _dot_steps(by_pair, steps, first_pair, n_factors, k)
                    loading_gradients[j, k] += total(from_steps + eta_gradient * load(means, k, 0))


@helper
def add_moments(
    means: Floats,
    steps: Floats,
    shares: Floats,
    workspace: Floats,
    first_moments: Floats,
    lane: int,
    second_moments: Floats,
) -> None:
    """Compute the moments of θ under `shares`, which need not add up to one.

    Each respondent's Σ share × θ is written to `first_moments` (K, width) from `lane` on. The sum
    over all lanes of Σ share × θθᵀ is added to the packed lower triangle `second_moments`.
    `workspace` must have exactly one row for each pair.
    """
    n_factors = len(means)
    mass = broadcast(0, means)
    for node in range(len(shares)):
        mass += load(shares, node, 0)
    for k in range(n_factors):
        mean = load(means, k, 0)
        weighted_steps = broadcast(0, means)
        for pair in range(len(workspace)):
            plus, minus = load(shares, 2 * pair, 0), load(shares, 2 * pair + 1, 0)
            step = load(steps, pair * n_factors + k, 0)
            weighted_steps += (plus - minus) * step
            # share × θₖ at μ + step, less the same at μ − step.
            store(workspace, pair, 0, (plus + minus) * step + (plus - minus) * mean)
        first = weighted_steps + mass * mean
        store(first_moments, k, lane, first)
        for m in range(k + 1):
            second = _dot_steps(workspace, steps, 0, n_factors, m) + first * load(means, m, 0)
            second_moments[triangle_position(k, m, n_factors)] += total(second)


@helper
def to_pairs(
    means: Floats,
    prior: NormalPrior,
    thetas: Floats,
    plus_log_ratios: Floats,
    workspace: Floats,
    log_ratios: Floats,
) -> None:
    """Turn the nodes μ + step into pairs, and write log(prior / q) at both signs to `log_ratios`.

    `thetas` holds μ + step, and is overwritten with the steps. `plus_log_ratios` (pairs, WIDTH)
    holds log(prior / q) there. As q is symmetric about μ, the value at μ − step is larger by
    2 stepᵀ Σ⁻¹ (μ − m), where m and Σ are the prior's mean and covariance.
    """
    n_factors = len(prior.mean)
    for k in range(n_factors):
        coefficient = broadcast(0, means)
        for m in range(n_factors):
            coefficient += 2 * prior.precision[k, m] * (load(means, m, 0) - prior.mean[m])
        store(workspace, k, 0, coefficient)
    for pair in range(len(plus_log_ratios)):
        log_ratio = load(plus_log_ratios, pair, 0)
        store(log_ratios, 2 * pair, 0, log_ratio)
        for k in range(n_factors):
            step = load(thetas, pair * n_factors + k, 0) - load(means, k, 0)
            store(thetas, pair * n_factors + k, 0, step)
            log_ratio += step * load(workspace, k, 0)
        store(log_ratios, 2 * pair + 1, 0, log_ratio)
