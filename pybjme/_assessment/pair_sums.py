"""Sums over respondents for every pair of items, from dense or sparse blocks."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._engine.blocks import Block, suits_sparse_layout
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import dense

_CELLS_AT_ONCE = 1_000_000


class AnswerList:
    """The observed cells of a run of respondents, listed by respondent."""

    def __init__(self, codes: NDArray[np.int8], weights: Floats, span: slice) -> None:
        self.shape, self.span, self.weights = codes.shape, span, weights
        self.places = np.flatnonzero(codes)
        self.rows, self.items = np.divmod(self.places, codes.shape[1])
        self.categories = codes.ravel()[self.places].astype(np.intp) - 1

    def matrix(self, values: Floats) -> Floats | sparse.csr_array:
        """One value a cell as a table of shape (n, J), with zeros for missing answers."""
        size = self.shape[0] * self.shape[1]
        # A sparse product costs about thirty dense ones a term, and has the share squared of them.
        if suits_sparse_layout(2 * len(values), size):
            starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
            return sparse.csr_array((values, self.items, starts), self.shape)
        table = np.zeros(size, values.dtype)
        table[self.places] = values
        return table.reshape(self.shape)

    def pair_sums(self, first: Floats, second: Floats | None = None) -> Floats:
        """Σᵢ wᵢ firstᵢⱼ secondᵢₖ over those who answered both, shape (J, J)."""
        roots = np.sqrt(self.weights).astype(first.dtype)[self.rows]
        left = self.matrix(first * roots)
        product = left.T @ (left if second is None else self.matrix(second * roots))
        return np.asarray(
            product if isinstance(product, np.ndarray) else product.toarray(), np.float64
        )


def answer_lists(block: Block) -> Iterator[AnswerList]:
    """A block's respondents in runs that are small enough to be laid out in full."""
    codes, weights = block.codes(np.arange(block.n_rows)), block.row_weights
    length = max(_CELLS_AT_ONCE // codes.shape[1], 1)
    for first in range(0, block.n_rows, length):
        span = slice(first, first + length)
        yield AnswerList(dense(codes[span]), weights[span], span)
