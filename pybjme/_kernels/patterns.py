"""A key for each respondent's pattern of answers."""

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
