"""Sums over respondents for every pair of items, from dense or sparse blocks.

There are J items with at most C categories. A cell is one respondent's answer to one item. Its code
is its category's number plus one, and zero if the answer is missing.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._engine.blocks import RespondentBlock, suits_sparse_layout
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import dense

_CELLS_AT_ONCE = 1_000_000


class AnswerList:
    """The observed cells of a run of n respondents, listed by respondent.

    `rows`, `items` and `categories` (from 0) have one entry for each cell, and `places` has its
    flat position in the table of `shape` (n, J). `weights` (n,) are the respondents', and `span` is
    their slice of the block.
    """

    def __init__(self, codes: NDArray[np.int8], weights: Floats, span: slice) -> None:
        self.shape, self.span, self.weights = codes.shape, span, weights
        self.places = np.flatnonzero(codes)
        self.rows, self.items = np.divmod(self.places, codes.shape[1])
        self.categories = codes.ravel()[self.places].astype(np.intp) - 1

    def matrix(self, values: Floats) -> Floats | sparse.csr_array:
        """Lay out one value for each cell as an (n, J) table, with zeros for missing answers.

        The table is sparse if few of its cells are observed.
        """
        size = self.shape[0] * self.shape[1]
        # A sparse product costs about thirty dense ones a term, and has the share squared of them.
        if suits_sparse_layout(2 * len(values), size):
            starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
            return sparse.csr_array((values, self.items, starts), self.shape)
        table = np.zeros(size, values.dtype)
        table[self.places] = values
        return table.reshape(self.shape)

    def pair_sums(self, first: Floats, second: Floats | None = None) -> Floats:
        """Σᵢ wᵢ firstᵢⱼ secondᵢₖ over the respondents i who answered both items, shape (J, J).

        `first` and `second` have one value for each cell, and `second` is `first` by default.
        """
        roots = np.sqrt(self.weights).astype(first.dtype)[self.rows]
        left = self.matrix(first * roots)
        product = left.T @ (left if second is None else self.matrix(second * roots))
        return np.asarray(
            product if isinstance(product, np.ndarray) else product.toarray(), np.float64
        )


def answer_lists(block: RespondentBlock) -> Iterator[AnswerList]:
    """Yield a block's observed cells, in runs of respondents small enough to lay out in full."""
    codes, weights = block.codes(np.arange(block.n_rows)), block.row_weights
    length = max(_CELLS_AT_ONCE // codes.shape[1], 1)
    for first in range(0, block.n_rows, length):
        span = slice(first, first + length)
        yield AnswerList(dense(codes[span]), weights[span], span)


def as_values(block: RespondentBlock, values: Floats) -> tuple[Any, Any, Floats]:
    """A block's answers as numbers (n, J), a table of which were given (n, J), and its weights.

    The categories count as `values` (J, C), and a missing answer as zero. The second table has one
    for an answer and zero for none. Both are sparse if the block is.
    """
    codes, weights = block.codes(np.arange(block.n_rows)), block.unpack(block.weights)
    weights = weights.astype(np.float64)
    table = np.pad(values, [(0, 0), (1, 0)])  # indexed by the code
    if isinstance(codes, np.ndarray):
        return table[np.arange(len(table)), codes], 1.0 * (codes > 0), weights
    answers, is_answered = (
        sparse.csr_array((entries, codes.indices, codes.indptr), codes.shape)
        for entries in (table[codes.indices, codes.data], np.ones(codes.nnz))
    )
    return answers, is_answered, weights


def pair_moments(block: RespondentBlock, _: None, values: Floats) -> tuple[None, Floats]:
    """One block's weighted Σ 1, Σ xⱼ, Σ xⱼ² and Σ xⱼxₖ over those who answered both j and k.

    The shape is (4, J, J), and x is the answer's entry in `values` (J, C). The None is the block's
    state, which this pass does not use.
    """
    answers, is_answered, weights = as_values(block, values)
    weighted = answers * weights
    terms = is_answered * weights, weighted, weighted * answers
    if isinstance(is_answered, np.ndarray) and is_answered.all():
        sums = [term.sum(axis=0)[:, None].repeat(len(values), axis=1) for term in terms]
    else:
        sums = [term.T @ is_answered for term in terms]
    sums.append(weighted.T @ answers)
    return None, np.array(
        [term if isinstance(term, np.ndarray) else term.toarray() for term in sums]
    )
