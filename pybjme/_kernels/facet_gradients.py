"""The complete-data gradients of one tile, with each facet integrated out at the dense nodes.

The *complete-data gradient* g is that of log P(answers, θ) in the parameters. Given the *dense*
factors the facets are independent, so its posterior covariance has two parts: the covariance of
E(g | dense factors), and the mean of Cov(g | dense factors). The second joins only parameters of
the same facet, which are its items' and its own.

The dense factors have M nodes, and at each of them a facet has Q. The P parameters of the items
come first, each item's non-zero slopes before its intercepts. Two rows follow for each of the F
facets: u and u² / 2, with u = (θ − m) / σ² for its prior's mean m and variance σ². Up to a constant
they are the log prior's gradients in m and in σ².
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.allocation import zeros
from pybjme._kernels.cell import allocate_workspace, item_terms, list_state_rows
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.facets import FacetSets
from pybjme._kernels.lanes import WIDTH, broadcast, load, sqrt, store, total
from pybjme._kernels.layout import Cells, Floats, ItemTable, NormalPrior, respondents_at
from pybjme._kernels.nodes import store_gradients


@helper
def _write_gradients(
    cells: Cells, table: ItemTable, j: int, theta: Floats, workspace: Any, gradients: Floats
) -> None:
    """Write item j's gradients at `theta` (K, width) to the rows of `gradients`, by respondent.

    The columns of respondents who have no stored cell are left alone.
    """
    terms, rows, factors = workspace
    n_slopes, n_listed = list_state_rows(table, j, len(theta), rows, factors)
    item_terms(cells, table, 0, j, theta, (rows, factors, n_slopes, n_listed), False, terms)
    slopes, first_cell = rows[:n_slopes], cells.starts[0, j]
    for offset in range(0, cells.starts[0, j + 1] - first_cell, WIDTH):
        respondents = respondents_at(cells.columns, first_cell, offset)
        store_gradients(
            table.kinds, j, terms, offset, theta, slopes, respondents, gradients, respondents
        )


@helper
def _centre(
    gradients: Floats,
    shares: Floats,
    weights: Floats,
    lane: int,
    rows: Any,
    means: Floats,
    deviations: Floats,
) -> None:
    """Centre WIDTH respondents' `gradients` (Q, n, width) on their means under `shares` (Q, width).

    The means go to the `rows` of `means`. `deviations` (n, Q × WIDTH) gets what is left, times the
    root of the share and of the respondent's entry in `weights` (1, width).
    """
    for p in range(len(rows)):
        mean = broadcast(0, means)
        for i in range(len(shares)):
            mean += load(shares, i, lane) * load(gradients[i], p, lane)
        store(means, rows[p], lane, mean)
    for i in range(len(shares)):
        root = sqrt(load(shares, i, lane) * load(weights, 0, lane))
        for p in range(len(rows)):
            deviation = load(gradients[i], p, lane) - load(means, rows[p], lane)
            store(deviations, p, i * WIDTH, deviation * root)


@helper
def _add_products(deviations: Floats, n_rows: int, n_values: int, sums: Floats) -> None:
    """Add to `sums` the lanes' products of every two rows of `deviations`, over `n_values`.

    Rows p ≥ q have the WIDTH columns of `sums[p]` from q × WIDTH on. The rows are taken two by two,
    which halves the loads, so both arrays need a spare row and `sums` spare columns too.
    """
    for p in range(0, n_rows, 2):
        for q in range(0, p + 1, 2):
            left, right = q * WIDTH, (q + 1) * WIDTH
            upper_left, upper_right = load(sums, p, left), load(sums, p, right)
            lower_left, lower_right = load(sums, p + 1, left), load(sums, p + 1, right)
            for offset in range(0, n_values, WIDTH):
                upper, lower = load(deviations, p, offset), load(deviations, p + 1, offset)
                first, second = load(deviations, q, offset), load(deviations, q + 1, offset)
                upper_left += upper * first
                upper_right += upper * second
                lower_left += lower * first
                lower_right += lower * second
            store(sums, p, left, upper_left)
            store(sums, p, right, upper_right)
            store(sums, p + 1, left, lower_left)
            store(sums, p + 1, right, lower_right)


@kernel
def conditional_gradients(
    cells: Cells,
    table: ItemTable,
    prior: NormalPrior,
    thetas: Floats,
    weights: Floats,
    facets: FacetSets,
    steps: Floats,
    shares: Floats,
    first_rows: NDArray[np.int64],
) -> tuple[Floats, Floats]:
    """Return the gradients' means given each dense node, and their summed covariances given it.

    Parameters
    ----------
    thetas : (M, K, width)
        The dense nodes, with each facet at the centre of its own.
    weights : (M, 1, width)
        Their posterior probabilities, times the respondents' weights.
    steps : (Σ Q, width)
        Facet after facet, how far its nodes lie from their centre.
    shares : (M, Σ Q, width)
        Those nodes' posterior probabilities, given the dense node.
    first_rows : (J + 1,)
        Where each item's parameters begin among all P.

    Returns
    -------
    means : (M, P + 2 F, width)
        They are zero for an item that the respondent did not answer.
    covariances : (P + 2 F, P + 2 F)
        The sum over the dense nodes and the respondents, under the `weights`.
    """
    n_nodes, n_factors, width = thetas.shape
    n_dense, item_starts, rule_starts = table.n_dense, facets.item_starts, facets.rule_starts
    n_rows = first_rows[-1] + 2 * (n_factors - n_dense)
    means = zeros((n_nodes, n_rows, width), thetas.dtype)
    covariances = zeros((n_rows, n_rows), thetas.dtype)
    workspace = allocate_workspace(thetas, n_factors, n_dense, table.kinds.n_term_rows)
    theta = zeros((n_factors, width), thetas.dtype)
    all_rows = zeros(n_rows, np.int64)

    for node in range(n_nodes):
        for j in facets.items[: item_starts[0]]:
            of_item = means[node, first_rows[j] : first_rows[j + 1]]
            _write_gradients(cells, table, j, thetas[node], workspace, of_item)

    for f in range(n_factors - n_dense):
        # 1. List the facet's rows among all: those of its items, and then its own two.
        k, items = n_dense + f, facets.items[item_starts[f] : item_starts[f + 1]]
        n_own = 0
        for j in items:
            for row in range(first_rows[j], first_rows[j + 1]):
                all_rows[n_own] = row
                n_own += 1
        all_rows[n_own], all_rows[n_own + 1] = first_rows[-1] + 2 * f, first_rows[-1] + 2 * f + 1
        rows = all_rows[: n_own + 2]
        n_points = rule_starts[f + 1] - rule_starts[f]
        # The extra lanes keep the rows from competing for the same cache sets.
        gradients = zeros((n_points, len(rows), width + WIDTH), thetas.dtype)
        deviations = zeros((len(rows) + 1, n_points * WIDTH), thetas.dtype)
        sums = zeros((len(rows) + 1, (len(rows) + 1) * WIDTH), thetas.dtype)

        for node in range(n_nodes):
            # 2. The gradients at the facet's nodes.
            for m in range(n_dense):
                for lane in range(0, width, WIDTH):
                    store(theta, m, lane, load(thetas[node], m, lane))
            for i in range(n_points):
                for lane in range(0, width, WIDTH):
                    value = load(thetas[node], k, lane) + load(steps, rule_starts[f] + i, lane)
                    u = prior.precision[k, k] * (value - prior.mean[k])
                    store(theta, k, lane, value)
                    store(gradients[i], n_own, lane, u)
                    store(gradients[i], n_own + 1, lane, u * u * 0.5)
                first = 0
                for j in items:
                    last = first + first_rows[j + 1] - first_rows[j]
                    _write_gradients(cells, table, j, theta, workspace, gradients[i, first:last])
                    first = last

            # 3. Their means, and the products of what is left.
            given = shares[node, rule_starts[f] : rule_starts[f + 1]]
            for lane in range(0, width, WIDTH):
                _centre(gradients, given, weights[node], lane, rows, means[node], deviations)
                _add_products(deviations, len(rows), n_points * WIDTH, sums)

        for p in range(len(rows)):
            for q in range(p + 1):
                covariance = total(load(sums, p, q * WIDTH))
                covariances[rows[p], rows[q]] = covariances[rows[q], rows[p]] = covariance
    return means, covariances
