"""Who answered what: the structure of an incomplete design.

Notation: N respondents and J items. S (N, J) has a one for each answer that was given.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._start.correlations import ObservedAnswers
from pybjme._start.factoring import eigenvalues


class Design:
    """The pattern S of observed cells, and the order in which it ties the items together."""

    def __init__(self, answers: ObservedAnswers, control: Control) -> None:
        codes = answers.codes
        self._control = control
        self._observed = sparse.csr_array(
            (np.ones(codes.nnz), codes.indices, codes.indptr), codes.shape
        )
        self._answers_by_item = np.maximum(self._observed.sum(axis=0), 1)
        self._answers_by_respondent = np.maximum(self._observed.sum(axis=1), 1)

    def core(self) -> NDArray[np.bool_]:
        """Mark a set of items that are often answered together, shape (J,). Usually that is all.

        The design is a loose chain if a random walk from item to respondent to item mixes slowly.
        The core is then the half of the busiest item's partners that meet it most often. If the
        design is of booklets, and some items never meet the busiest, it is that item's longest one.
        """
        observed = self._observed
        n_items = len(self._answers_by_item)
        roots = np.sqrt(self._answers_by_item)[:, None]

        def walk(columns: NDArray) -> NDArray:
            """Multiply by the random walk's transition matrix (J, J), in its symmetric form."""
            by_respondent = observed @ (columns / roots) / self._answers_by_respondent[:, None]
            return observed.T @ by_respondent / roots

        is_busiest = np.arange(n_items) == self._answers_by_item.argmax()
        answered_busiest = observed @ is_busiest
        n_with_busiest = observed.T @ answered_busiest
        if eigenvalues(walk, n_items, 2)[1] >= self._control.loose_design:
            return n_with_busiest >= np.median(n_with_busiest[n_with_busiest > 0])

        # Booklets can be well mixed and still keep two sets of items apart. Correlations that are
        # taken as zero for all those pairs may reflect a factor in one of the sets.
        rows = np.flatnonzero(answered_busiest)
        fullest_row = rows[self._answers_by_respondent[rows].argmax()]
        booklet = observed[[fullest_row]].toarray()[0] > 0
        n_with_booklet = np.count_nonzero(observed @ booklet == booklet.sum())
        if n_with_booklet >= self._control.rough_answers and not n_with_busiest.all():
            return booklet
        return np.ones(n_items, bool)

    def some_rows(self) -> Iterator[NDArray[np.bool_]]:
        """Yield the masks (J,) of the items that some respondents answered, taken at even steps."""
        n_respondents = self._observed.shape[0]
        rows = np.arange(0, n_respondents, max(n_respondents // self._control.rough_answers, 1))
        yield from self._observed[rows].toarray() > 0

    def rings(self, placed: NDArray[np.bool_]) -> Iterator[NDArray[np.bool_]]:
        """Yield growing masks of items (J,), outward from those that are `placed`.

        An item's tie is the mean, over its respondents, of the share of their answers that went to
        placed items. Each ring adds the items with at least half of the strongest tie. The rings
        end when all items are placed, or none of the others has any tie.
        """
        while not placed.all():
            shares = self._observed @ placed / self._answers_by_respondent
            ties = np.where(placed, 0, self._observed.T @ shares / self._answers_by_item)
            if not ties.any():
                return
            placed = placed | (ties >= ties.max() / 2)
            yield placed
