"""Contingency tables of item pairs, and the correlation that makes each most likely."""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from pybjme._kernels.compiling import helper, kernel
from pybjme._kernels.elementary import exp
from pybjme._kernels.lanes import WIDTH, load, maximum, store, total
from pybjme._kernels.layout import Floats

LARGEST_CORRELATION = 0.999

# Gauss-Legendre nodes and weights on (0, 1), one a lane.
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
    """Rows `first:stop` of the lower triangle of the table of all categories by all categories.

    `answers` numbers the categories of all items in one sequence, and lists each respondent's in
    rising order from `row_starts`.
    """
    table = np.zeros((stop - first, stop))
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
    return word(word), lambda context, builder, _, args: builder.ctpop(args[0])


@kernel
def cross_count(marks: NDArray[np.int64], first: int, stop: int, table: Floats) -> None:
    """As `cross_tabulate` with weights of one, into `table`. A category has a bit a respondent."""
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
    work: Floats,
    out: Floats,
) -> None:
    """Write Φ₂(h, k; ρ) − Φ(h) Φ(k), and its first and second derivative in ρ, at inner corners.

    The first is the integral of the density over the correlation r from 0 to ρ. With
    r = 2u / (1 + u²) the integrand is smooth, and the lanes hold the quadrature nodes.
    """
    end = rho / (1 + math.sqrt(1 - rho * rho))
    u = load(legendre, 0, 0) * end
    r = 2 * u / (1 + u * u)
    weight = load(legendre, 1, 0) * (end / math.pi) / (1 + u * u)
    scale = 1 / (1 - r * r)
    spare = 1 - rho * rho
    for order in range(3):
        for a in range(max(n_rows, n_columns) + 1):
            out[order, a, n_columns] = out[order, n_rows, a] = 0
    n_corners = 0
    for a in range(1, n_rows):
        for b in range(1, n_columns):
            h, k = cuts[0, a], cuts[1, b]
            half_squares = (h * h + k * k) / 2
            exponents = maximum((r * (h * k) - half_squares) * scale, -600)
            out[0, a, b] = total(weight * exp(exponents)) if rho else 0.0
            work[0, n_corners] = (rho * h * k - half_squares) / spare
            n_corners += 1
    for at in range(0, n_corners, WIDTH):
        store(work, 1, at, exp(maximum(load(work, 0, at), -600)))
    n_corners, constant = 0, 1 / (2 * math.pi * math.sqrt(spare))
    for a in range(1, n_rows):
        for b in range(1, n_columns):
            out[1, a, b] = constant * work[1, n_corners]
            log_slope = (rho + cuts[0, a] * cuts[1, b] + 2 * rho * work[0, n_corners]) / spare
            out[2, a, b] = out[1, a, b] * log_slope
            n_corners += 1


@helper
def _rectangle(corners: Floats, order: int, a: int, b: int) -> float:
    inner = corners[order, a + 1, b + 1] + corners[order, a, b]
    return inner - corners[order, a + 1, b] - corners[order, a, b + 1]


@helper
def _normal_quantile(p: float, guess: float) -> float:
    """Φ⁻¹(p) by Halley's method, from the item's own threshold, which is near."""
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
def _margins(cells: Floats, thresholds: Floats, places: Any, cuts: Floats, shares: Floats) -> int:
    """Write the used rows of a table with their lower thresholds and shares, and count them."""
    n, found, below = 0.0, 0, 0.0
    for a in range(len(cells)):
        margin = 0.0
        for b in range(cells.shape[1]):
            margin += cells[a, b]
        if margin > 0:
            places[found], shares[found] = a, margin
            found, n = found + 1, n + margin
    for a in range(found):
        if a > 0:
            share = min(max(below, 1e-12), 1 - 1e-12)
            cuts[a] = _normal_quantile(share, thresholds[places[a - 1]])
        shares[a] /= n
        below += shares[a]
    return found


@kernel
def correlate_pairs(
    tables: Floats,
    offsets: NDArray[np.int64],
    thresholds: Floats,
    first_item: int,
    stop_item: int,
    legendre: Floats,
) -> Floats:
    """Two-step estimates for items `first_item:stop_item` with all earlier items.

    `tables` has each group's `cross_tabulate`, `offsets` (J + 1,) says where each item's categories
    begin, and `thresholds` has each category's upper threshold among all respondents. A pair has
    one correlation for all groups, and in each group the thresholds of its own table. It gets NaN
    if there is no group in which both items vary.
    Returns the correlations and the pairs' sample sizes, shape (2, items, stop_item).
    """
    size, n_groups = 2, len(tables)
    for j in range(stop_item):
        size = max(size, offsets[j + 1] - offsets[j] + 1)
    result = np.zeros((2, stop_item - first_item, stop_item))
    shares, cuts = np.zeros((n_groups, 2, size)), np.zeros((n_groups, 2, size))
    used, n_used = np.zeros((n_groups, 2, size), np.int64), np.zeros((n_groups, 2), np.int64)
    corners, work = np.zeros((3, size, size)), np.zeros((2, size * size + WIDTH))
    base = offsets[first_item]

    for j in range(first_item, stop_item):
        rows = tables[:, offsets[j] - base : offsets[j + 1] - base]
        for m in range(j):
            cells = rows[:, :, offsets[m] : offsets[m + 1]]
            n, varies = 0.0, False
            for g in range(n_groups):
                for side in range(2):
                    own, guesses = cells[g].T if side else cells[g], offsets[m if side else j]
                    n_used[g, side] = _margins(
                        own, thresholds[guesses:], used[g, side], cuts[g, side], shares[g, side]
                    )
                for a in range(cells.shape[1]):
                    for b in range(cells.shape[2]):
                        n += cells[g, a, b]
                varies |= min(n_used[g, 0], n_used[g, 1]) > 1
            result[1, j - first_item, m] = n
            if not varies:
                result[0, j - first_item, m] = math.nan
                continue

            rho, low, high = 0.0, -LARGEST_CORRELATION, LARGEST_CORRELATION
            for iteration in range(60):
                gradient = information = 0.0
                for g in range(n_groups):
                    n_rows, n_columns = n_used[g, 0], n_used[g, 1]
                    if n_rows < 2 or n_columns < 2:
                        continue
                    _corner_terms(rho, cuts[g], n_rows, n_columns, legendre, work, corners)
                    for a in range(n_rows):
                        for b in range(n_columns):
                            count = cells[g, used[g, 0, a], used[g, 1, b]]
                            if count <= 0:
                                continue
                            p = shares[g, 0, a] * shares[g, 1, b] + _rectangle(corners, 0, a, b)
                            if p < 1e-14:
                                # Lost to rounding: an answer far off the ridge, which pulls ρ in.
                                gradient -= 30 * count * rho / (1 - rho * rho)
                                continue
                            score = _rectangle(corners, 1, a, b) / p
                            gradient += count * score
                            information += count * (score**2 - _rectangle(corners, 2, a, b) / p)
                # With an empty cell the likelihood rises to the edge, ever more flatly.
                if gradient > 0 or (abs(gradient) < 1e-13 * n and rho > 0):
                    low = rho
                else:
                    high = rho
                step = gradient / information if information > 0 else 2.0
                newton = low <= rho + step <= high and iteration < 12
                rho = rho + step if newton else (low + high) / 2
                if (newton and abs(step) < 1e-3 * (1 - abs(rho))) or high - low < 1e-6:
                    break
            result[0, j - first_item, m] = rho
    return result
