"""Hashes, counts and sums of each respondent's answers, which need no model.

There are J items with at most C categories. A block's respondents are cut into tiles of `width`
each, and the results have one row for each place in a tile, padding included. A cell's code is its
category number plus one, or 0 if the answer is missing.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.allocation import zeros
from pybjme._kernels.compiling import kernel
from pybjme._kernels.layout import Cells, Floats, respondent_of


@kernel
def pattern_keys(
    cells: Cells, width: int, salts: NDArray[np.uint64], rates: Floats
) -> tuple[NDArray[np.uint64], Floats]:
    """Hash each respondent's pattern of answers, and find the largest rate among those answers.

    `salts` and `rates` have shape (J, 1 + C) and are indexed by item and code, with zeros for a
    missing answer. Returns two arrays of shape (tiles × width,): the keys Σⱼ salts[j, codeⱼ] modulo
    2⁶⁴, which are equal for equal patterns, and maxⱼ rates[j, codeⱼ].
    """
    n_tiles, n_items = cells.starts.shape[0], cells.starts.shape[1] - 1
    keys = zeros(n_tiles * width, np.uint64)
    largest_rates = zeros(n_tiles * width, np.float64)
    for tile in range(n_tiles):
        for j in range(n_items):
            start = cells.starts[tile, j]
            for cell in range(cells.starts[tile, j + 1] - start):
                # Unsigned indices spare Numba's check for negative ones.
                respondent = np.uint64(tile * width + respondent_of(cells.columns, start, cell))
                code = np.uint8(cells.codes[np.uint64(start + cell)])
                keys[respondent] += salts[j, code]
                largest_rates[respondent] = max(largest_rates[respondent], rates[j, code])
    return keys, largest_rates


@kernel
def answer_sums(
    cells: Cells, width: int, columns: NDArray[np.int64], values: Floats
) -> tuple[NDArray[np.int32], Floats]:
    """Count each respondent's answers in bins, and add up a value for each answer.

    `columns` and `values` have shape (J, C). An answer in category c of item j adds one to the
    respondent's count in column `columns[j, c]`, and `values[j, c]` to their sum. Missing answers
    add nothing. Returns the counts, shape (tiles × width, number of columns), and the sums, shape
    (tiles × width,).
    """
    n_tiles, n_items = cells.starts.shape[0], cells.starts.shape[1] - 1
    n_columns = 0
    for j in range(n_items):
        n_columns = max(n_columns, columns[j, -1] + 1)
    counts = zeros((n_tiles * width, n_columns), np.int32)
    sums = zeros(n_tiles * width, np.float64)
    for tile in range(n_tiles):
        for j in range(n_items):
            start = cells.starts[tile, j]
            for cell in range(cells.starts[tile, j + 1] - start):
                code = cells.codes[start + cell]
                if code > 0:
                    respondent = tile * width + respondent_of(cells.columns, start, cell)
                    counts[respondent, columns[j, code - 1]] += 1
                    sums[respondent] += values[j, code - 1]
    return counts, sums
