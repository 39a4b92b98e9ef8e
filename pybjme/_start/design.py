"""Who answered what: the structure of an incomplete design."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._start.correlations import ObservedAnswers
from pybjme._start.factoring import eigenvalues


class Design:
    """The pattern of observed cells."""

    def __init__(self, answers: ObservedAnswers, control: Control) -> None:
        codes, self._control = answers.codes, control
        self._seen = sparse.csr_array(
            (np.ones(codes.nnz), codes.indices, codes.indptr), codes.shape
        )
        self._by_item = np.maximum(self._seen.sum(axis=0), 1)
        self._by_respondent = np.maximum(self._seen.sum(axis=1), 1)

    def core(self) -> NDArray[np.bool_]:
        """Items that are often answered together: all, unless the design is a loose chain."""
        root, n_items = np.sqrt(self._by_item)[:, None], len(self._by_item)

        def walk(columns: NDArray) -> NDArray:
            return (
                self._seen.T @ (self._seen @ (columns / root) / self._by_respondent[:, None]) / root
            )

        busiest = np.arange(n_items) == self._by_item.argmax()
        together = self._seen.T @ (self._seen @ busiest)
        if eigenvalues(walk, n_items, 2)[1] >= self._control.loose_design:
            return together >= np.median(together[together > 0])
        # Booklets can be well mixed and still keep two sets of items apart. Correlations that are
        # taken as zero for all those pairs may reflect a factor in one of the sets.
        rows = np.flatnonzero(self._seen @ busiest)
        fullest = self._seen[[rows[self._by_respondent[rows].argmax()]]].toarray()[0] > 0
        n_alike = np.count_nonzero(self._seen @ fullest == fullest.sum())
        is_booklet = n_alike >= self._control.rough_answers and not together.all()
        return fullest if is_booklet else np.ones(n_items, bool)

    def waves(self, placed: NDArray[np.bool_]) -> Iterator[NDArray[np.bool_]]:
        """Growing sets of items, each adding those best tied by their respondents to the last."""
        while not placed.all():
            shares = self._seen @ placed / self._by_respondent
            ties = np.where(placed, 0, self._seen.T @ shares / self._by_item)
            if not ties.any():
                return
            placed = placed | (ties >= ties.max() / 2)
            yield placed
