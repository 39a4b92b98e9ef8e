"""Contingency tables of item pairs, and the polychoric correlation that makes each most likely.

Each answer is seen as a standard normal variable that is cut at thresholds, and the variables of
two items have correlation ρ. Φ is the normal distribution function, and Φ₂(h, k; ρ) and φ₂ are the
bivariate distribution function and density. A *corner* is a pair (h, k) of one threshold of each
item, so a cell of their table is a rectangle between four corners. The categories of all J items
are numbered in one sequence, item after item.
"""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from pybjme._kernels.allocation import zeros
from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.elementary import exp
from pybjme._kernels.lanes import WIDTH, load, maximum, store, total
from pybjme._kernels.layout import Floats

LARGEST_CORRELATION = 0.999

# Gauss-Legendre nodes (row 0) and weights (row 1) on (0, 1), one for each of the WIDTH lanes.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(WIDTH)
LEGENDRE = np.array([(_NODES + 1) / 2, _WEIGHTS / 2])


@kernel
def cross_tabulate(
    row_starts: NDArray[np.int64],
    answers: NDArray[np.int32],
    weights: Floats,
    first: int,
    stop: int,
) -> Floats:
    """Sum the weights of the respondents who chose both of two categories, for pairs of them.

    `answers[row_starts[i]:row_starts[i + 1]]` lists respondent i's categories in rising order,
    numbered in one sequence over all items. Returns the rows `first:stop` of the table of all
    categories by all categories, filled only below the diagonal; shape (stop − first, stop).
    """
    table = zeros((stop - first, stop), np.float64)
    for i in range(len(weights)):
        weight = weights[i]
        for p in range(row_starts[i], row_starts[i + 1]):
            if answers[p] >= stop:
                break
            if answers[p] >= first:
                row = table[answers[p] - first]
                for q in range(np.uint64(row_starts[i]), np.uint64(p)):
                    row[np.uint32(answers[q])] += weight
    return table


@intrinsic
def _count_ones(typing: Any, word: Any) -> Any:
    """Count the bits that are set in an integer. This exists only inside compiled code."""
    return word(word), lambda context, builder, _, args: builder.ctpop(args[0])


@kernel
def cross_count(marks: NDArray[np.int64], first: int, stop: int, table: Floats) -> None:
    """Count the respondents who chose both of two categories, from sets of bits.

    `marks` (categories, words) has one bit for each respondent, which is set if they chose that
    category. For each category `row` in `first:stop` and each earlier category `column`, the
    unweighted count is written to `table[row − first, column]`.
    """
    for row in range(first, stop):
        for column in range(row):
            count = 0
            for word in range(marks.shape[1]):
                count += _count_ones(marks[row, word] & marks[column, word])
            table[row - first, column] = count


@helper
def _corner_terms(
    rho: float,
    cuts: Floats,
    n_rows: int,
    n_columns: int,
    legendre: Floats,
    workspace: Floats,
    corners: Floats,
) -> None:
    """Write Φ₂(h, k; ρ) − Φ(h) Φ(k) and its first two derivatives in ρ at a table's corners.

    `corners[order, a, b]` gets the derivative of that order (0, 1 or 2) at h = cuts[0, a] and
    k = cuts[1, b], the lower thresholds of row a and column b. On the table's edges a threshold is
    infinite and all three are zero: row `n_rows` and column `n_columns` are cleared here, and row 0
    and column 0 must be zero already.

    The first derivative is the density φ₂(h, k; ρ), so the value is the integral of the density
    over the correlation r from 0 to ρ. With r = 2u / (1 + u²) the integrand is smooth, and the
    lanes hold the nodes of the Gauss-Legendre rule `legendre` (2, WIDTH).
    """
    u_end = rho / (1 + math.sqrt(1 - rho * rho))
    u = load(legendre, 0, 0) * u_end
    r = 2 * u / (1 + u * u)
    weight = load(legendre, 1, 0) * (u_end / math.pi) / (1 + u * u)
    scale = 1 / (1 - r * r)
    one_minus_rho2 = 1 - rho * rho
    for order in range(3):
        for a in range(max(n_rows, n_columns) + 1):
            corners[order, a, n_columns] = corners[order, n_rows, a] = 0
    n_corners = 0
    for a in range(1, n_rows):
        for b in range(1, n_columns):
            h, k = cuts[0, a], cuts[1, b]
            half_squares = (h * h + k * k) / 2
            exponents = maximum((r * (h * k) - half_squares) * scale, -600)
            corners[0, a, b] = total(weight * exp(exponents)) if rho else 0.0
            workspace[0, n_corners] = (rho * h * k - half_squares) / one_minus_rho2
            n_corners += 1
    # Row 0 of the workspace lists the exponents of φ₂, so that row 1 can take them WIDTH at a time.
    for offset in range(0, n_corners, WIDTH):
        store(workspace, 1, offset, exp(maximum(load(workspace, 0, offset), -600)))
    n_corners = 0
    constant = 1 / (2 * math.pi * math.sqrt(one_minus_rho2))
    for a in range(1, n_rows):
        for b in range(1, n_columns):
            corners[1, a, b] = constant * workspace[1, n_corners]
            log_density_slope = (
                rho + cuts[0, a] * cuts[1, b] + 2 * rho * workspace[0, n_corners]
            ) / one_minus_rho2
            corners[2, a, b] = corners[1, a, b] * log_density_slope
            n_corners += 1


@helper
def _rectangle(corners: Floats, order: int, a: int, b: int) -> float:
    """Difference `corners[order]` over the four corners of the cell in row a and column b.

    For order 0 that is the cell's probability less the product of its margins. For orders 1 and 2
    it is the first and the second derivative of the cell's probability in ρ.
    """
    main_diagonal = corners[order, a + 1, b + 1] + corners[order, a, b]
    return main_diagonal - corners[order, a + 1, b] - corners[order, a, b + 1]


@helper
def _normal_quantile(p: float, guess: float) -> float:
    """Return Φ⁻¹(p) by Halley's method from `guess`, with steps of at most 1.

    The guess is the item's threshold among all respondents, which is near. The error falls with the
    cube of the step, so the iteration stops after a step of under 1e-3.
    """
    x = guess
    for _ in range(100):
        density = math.exp(-x * x / 2) / math.sqrt(2 * math.pi)
        error = (math.erfc(-x / math.sqrt(2)) / 2 - p) / density
        step = min(max(error / max(1 + x * error / 2, 0.5), -1.0), 1.0)
        x -= step
        if abs(step) < 1e-3:
            break
    return x


@helper
def _margins(
    table: Floats, thresholds: Floats, used_rows: Any, cuts: Floats, shares: Floats
) -> int:
    """Find the rows of a contingency table that are not empty, and return their number.

    For the ath such row, `used_rows[a]` gets its index, `shares[a]` its share of the table's total,
    and `cuts[a]` its lower threshold, Φ⁻¹ of the share of the rows before it. `cuts[0]` would be −∞
    and is not written. `thresholds`, each row's upper threshold among all respondents, serves only
    as the starting guess for Φ⁻¹.
    """
    grand_total = 0.0
    n_used = 0
    for a in range(len(table)):
        margin = 0.0
        for b in range(table.shape[1]):
            margin += table[a, b]
        if margin > 0:
            used_rows[n_used] = a
            shares[n_used] = margin
            n_used += 1
            grand_total += margin
    share_below = 0.0
    for a in range(n_used):
        if a > 0:
            share = min(max(share_below, 1e-12), 1 - 1e-12)
            cuts[a] = _normal_quantile(share, thresholds[used_rows[a - 1]])
        shares[a] /= grand_total
        share_below += shares[a]
    return n_used


@kernel
def correlate_pairs(
    tables: Floats,
    offsets: NDArray[np.int64],
    thresholds: Floats,
    first_item: int,
    stop_item: int,
    legendre: Floats,
) -> Floats:
    """Estimate polychoric correlations of items `first_item:stop_item` with all earlier items.

    These are two-step estimates: the thresholds come from the margins of the pair's table, and ρ
    then maximises the likelihood within ±0.999, by Newton's method with bisection as its safeguard.
    A pair has one correlation for all groups, and in each group the thresholds of its own table. It
    gets NaN if there is no group in which both items vary.

    `tables` (groups, categories of these items, categories up to `stop_item`) has the counts from
    `cross_tabulate`. `offsets` (J + 1,) says where each item's categories begin, and `thresholds`
    has each category's upper threshold among all respondents. `legendre` is LEGENDRE.

    Returns shape (2, items, stop_item): the correlations, and then the pairs' sample sizes. The
    pair of items m < j is at [j − first_item, m], and the other entries are zero.
    """
    n_groups = len(tables)
    size = 2  # the most thresholds of any item, counting the two infinite ones
    for j in range(stop_item):
        size = max(size, offsets[j + 1] - offsets[j] + 1)
    result = zeros((2, stop_item - first_item, stop_item), np.float64)
    # These four are indexed by group and then by side: 0 for item j, and 1 for item m.
    shares, cuts = zeros((n_groups, 2, size), np.float64), zeros((n_groups, 2, size), np.float64)
    used, n_used = zeros((n_groups, 2, size), np.int64), zeros((n_groups, 2), np.int64)
    corners = zeros((3, size, size), np.float64)
    workspace = zeros((2, size * size + WIDTH), np.float64)
    first_category = offsets[first_item]

    for j in range(first_item, stop_item):
        item_rows = tables[:, offsets[j] - first_category : offsets[j + 1] - first_category]
        for m in range(j):
            pair_tables = item_rows[:, :, offsets[m] : offsets[m + 1]]
            # 1. Take each group's thresholds from the margins of its table.
            sample_size = 0.0
            both_vary = False
            for g in range(n_groups):
                for side in range(2):
                    table = pair_tables[g].T if side else pair_tables[g]
                    guesses = thresholds[offsets[m if side else j] :]
                    n_used[g, side] = _margins(
                        table, guesses, used[g, side], cuts[g, side], shares[g, side]
                    )
                for a in range(pair_tables.shape[1]):
                    for b in range(pair_tables.shape[2]):
                        sample_size += pair_tables[g, a, b]
                both_vary |= min(n_used[g, 0], n_used[g, 1]) > 1
            result[1, j - first_item, m] = sample_size
            if not both_vary:
                result[0, j - first_item, m] = math.nan
                continue

            # 2. Maximise Σ count log p over ρ, with the maximum bracketed by `low` and `high`.
            rho = 0.0
            low, high = -LARGEST_CORRELATION, LARGEST_CORRELATION
            for iteration in range(60):
                gradient = information = 0.0
                for g in range(n_groups):
                    n_rows, n_columns = n_used[g, 0], n_used[g, 1]
                    if n_rows < 2 or n_columns < 2:
                        continue
                    _corner_terms(rho, cuts[g], n_rows, n_columns, legendre, workspace, corners)
                    for a in range(n_rows):
                        for b in range(n_columns):
                            count = pair_tables[g, used[g, 0, a], used[g, 1, b]]
                            if count <= 0:
                                continue
                            p = shares[g, 0, a] * shares[g, 1, b] + _rectangle(corners, 0, a, b)
                            if p < 1e-14:
                                # Lost to rounding: an answer far off the ridge, which shrinks |ρ|.
                                gradient -= 30 * count * rho / (1 - rho * rho)
                                continue
                            cell_gradient = _rectangle(corners, 1, a, b) / p
                            gradient += count * cell_gradient
                            cell_curvature = cell_gradient**2 - _rectangle(corners, 2, a, b) / p
                            information += count * cell_curvature
                # With an empty cell the likelihood rises to the edge, ever more flatly.
                if gradient > 0 or (abs(gradient) < 1e-13 * sample_size and rho > 0):
                    low = rho
                else:
                    high = rho
                # A step of 2 leaves any bracket, and so leads to bisection.
                step = gradient / information if information > 0 else 2.0
                takes_newton = low <= rho + step <= high and iteration < 12
                rho = rho + step if takes_newton else (low + high) / 2
                if (takes_newton and abs(step) < 1e-3 * (1 - abs(rho))) or high - low < 1e-6:
                    break
            result[0, j - first_item, m] = rho
    return result
