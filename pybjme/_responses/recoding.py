"""Coded parts under another codebook: other items, or other category numbers."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pybjme._responses.encoding import DaskPart
from pybjme._responses.parts import Codes, MemoryPart, Part


@dataclass(frozen=True)
class Recoding:
    """New item j is old column `columns[j]` (-1 for none), and its code c becomes `table[j, c]`."""

    columns: NDArray[np.intp]
    table: NDArray[np.int8]

    @classmethod
    def of(cls, columns: list[int], codes: list[list[int]]) -> "Recoding":
        """Make a recoding from the new codes of each item's old categories."""
        table = np.zeros((len(columns), 128), dtype=np.int8)
        for j, new in enumerate(codes):
            table[j, 1 : len(new) + 1] = new
        return cls(np.array(columns, dtype=np.intp), table)

    @classmethod
    def keeping(cls, columns: list[int], n_categories: Iterable[int]) -> "Recoding":
        """Make a recoding that only picks columns, which have these numbers of categories."""
        return cls.of(columns, [list(range(1, n + 1)) for n in n_categories])

    def __call__(self, codes: Codes) -> Codes:
        """Recode a matrix, in the layout that it has."""
        present = np.flatnonzero(self.columns >= 0)
        shape = (codes.shape[0], len(self.columns))
        if isinstance(codes, np.ndarray):
            result = np.zeros(shape, dtype=np.int8)
            for j in present:
                result[:, j] = self.table[j, codes[:, self.columns[j]]]
            return result
        item_of = np.full(codes.shape[1], -1)
        item_of[self.columns[present]] = present
        cells = codes.tocoo()
        items = item_of[cells.col]
        new = np.zeros(len(items), dtype=np.int8)
        new[items >= 0] = self.table[items[items >= 0], cells.data[items >= 0]]
        return csr_array((new[new > 0], (cells.row[new > 0], items[new > 0])), shape=shape)

    def apply(self, part: Part) -> Part:
        """Recode a part, which stays as lazy as it was."""
        if isinstance(part, MemoryPart):
            return MemoryPart(self(part.codes))
        if isinstance(part, DaskPart):
            import dask

            return DaskPart(dask.delayed(self.__call__)(part.delayed), part.n_rows)
        return _RecodedPart(part, self)


@dataclass(frozen=True)
class _RecodedPart:
    part: Part
    recoding: Recoding

    @property
    def n_rows(self) -> int:
        return self.part.n_rows

    def load(self) -> Codes:
        return self.recoding(self.part.load())
