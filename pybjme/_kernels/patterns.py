"""Figures of each respondent's answers that need no model."""

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.compiling import kernel
from pybjme._kernels.layout import Cells, Floats, respondent_of


@kernel
def pattern_keys(
    cells: Cells, width: int, salts: NDArray[np.uint64], rates: Floats
) -> tuple[NDArray[np.uint64], Floats]:
    """For each respondent, the sum of the `salts` and the largest of the `rates` of their answers.

    Both tables have shape (J, 1 + C), with zeros for a missing answer. Returns (tiles × width,).
    """
    n_tiles, n_items = cells.starts.shape[0], cells.starts.shape[1] - 1
    keys, largest = np.zeros(n_tiles * width, np.uint64), np.zeros(n_tiles * width)
    for tile in range(n_tiles):
        for j in range(n_items):
            start = cells.starts[tile, j]
            for cell in range(cells.starts[tile, j + 1] - start):
                row = np.uint64(tile * width + respondent_of(cells.columns, start, cell))
                code = np.uint8(cells.codes[np.uint64(start + cell)])
                keys[row] += salts[j, code]
                largest[row] = max(largest[row], rates[j, code])
    return keys, largest


@kernel
def answer_sums(
    cells: Cells, width: int, columns: NDArray[np.int64], values: Floats
) -> tuple[NDArray[np.int32], Floats]:
    """For each respondent, their answers counted in `columns`, and the sum of their `values`.

    Both tables have shape (J, C). Returns shapes (tiles × width, columns) and (tiles × width,).
    """
    n_tiles, n_items = cells.starts.shape[0], cells.starts.shape[1] - 1
    n_columns = 0
    for j in range(n_items):
        n_columns = max(n_columns, columns[j, -1] + 1)
    counts, sums = np.zeros((n_tiles * width, n_columns), np.int32), np.zeros(n_tiles * width)
    for tile in range(n_tiles):
        for j in range(n_items):
            start = cells.starts[tile, j]
            for cell in range(cells.starts[tile, j + 1] - start):
                code = cells.codes[start + cell]
                if code > 0:
                    row = tile * width + respondent_of(cells.columns, start, cell)
                    counts[row, columns[j, code - 1]] += 1
                    sums[row] += values[j, code - 1]
    return counts, sums
