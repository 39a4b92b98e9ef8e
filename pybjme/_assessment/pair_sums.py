"""Sums over respondents for every pair of items, from dense or sparse blocks."""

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


def answer_lists(block: RespondentBlock) -> Iterator[AnswerList]:
    """A block's respondents in runs that are small enough to be laid out in full."""
    codes, weights = block.codes(np.arange(block.n_rows)), block.row_weights
    length = max(_CELLS_AT_ONCE // codes.shape[1], 1)
    for first in range(0, block.n_rows, length):
        span = slice(first, first + length)
        yield AnswerList(dense(codes[span]), weights[span], span)


def as_values(block: RespondentBlock, values: Floats) -> tuple[Any, Any, Floats]:
    """A block's answers with zeros for the missing, ones for the others, and its weights."""
    codes, weights = block.codes(np.arange(block.n_rows)), block.unpack(block.weights)
    table, weights = np.pad(values, [(0, 0), (1, 0)]), weights.astype(np.float64)
    if isinstance(codes, np.ndarray):
        return table[np.arange(len(table)), codes], 1.0 * (codes > 0), weights
    answers, seen = (
        sparse.csr_array((own, codes.indices, codes.indptr), codes.shape)
        for own in (table[codes.indices, codes.data], np.ones(codes.nnz))
    )
    return answers, seen, weights


def pair_moments(block: RespondentBlock, _: None, values: Floats) -> tuple[None, Floats]:
    """A pass for Σ 1, Σ xⱼ, Σ xⱼ² and Σ xⱼxₖ over those who answered both items; (4, J, J).

    The `values` (J, C) are those of the categories.
    """
    answers, seen, weights = as_values(block, values)
    weighted = answers * weights
    lefts = seen * weights, weighted, weighted * answers
    if isinstance(seen, np.ndarray) and seen.all():
        parts = [own.sum(axis=0)[:, None].repeat(len(values), axis=1) for own in lefts]
    else:
        parts = [own.T @ seen for own in lefts]
    parts.append(weighted.T @ answers)
    return None, np.array([own if isinstance(own, np.ndarray) else own.toarray() for own in parts])
