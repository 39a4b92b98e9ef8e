"""From answers to category numbers by a codebook alone, and from those to another's.

No row depends on another.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pybjme._errors import InputError
from pybjme._files.cells import fold, parse
from pybjme._responses.answers import MissingCodes
from pybjme._responses.codebook import Category, Codebook
from pybjme._responses.parts import Codes, DaskPart, LazyPart, MemoryPart, Part
from pybjme._responses.tally import Block, KeyedBlock
from pybjme._wording import show


def stored_missing(codebook: Codebook, j: int) -> MissingCodes:
    """Return the codes that a codebook declares as missing for item j."""
    item = codebook.items[j]
    return MissingCodes(codebook.missing.get(item, ()), codebook.missing_ranges.get(item, ()))


def known_answers(codebook: Codebook, j: int) -> dict[Category, int]:
    """Return the answers that item j can have, each with its category number plus 1."""
    codes = {category: c for c, category in enumerate(codebook.categories[j], start=1)}
    if key := codebook.keys.get(codebook.items[j]):
        scores = dict.fromkeys(key.wrong, 0) | dict.fromkeys(key.right, 1)
        return {option: codes[score] for option, score in scores.items() if score in codes}
    return codes


def encode_cells(cells: Iterable[Any], codebook: Codebook, j: int) -> list[int]:
    """Return the codes of some distinct cells of item j: 0 if missing, else the category plus 1."""
    answers, missing = known_answers(codebook, j), stored_missing(codebook, j)
    if not missing and (cells := list(cells)) == list(answers):
        return list(answers.values())
    known = {fold(answer): code for answer, code in answers.items()}
    codes = []
    for value in map(parse, cells):
        if value is None or value in missing:
            codes.append(0)
        elif fold(value) in known:
            codes.append(known[fold(value)])
        else:
            raise InputError(
                f"Item {show(codebook.items[j])} has the code {show(value)}, which it did not have "
                "when the data were opened. Read them again."
            )
    return codes


def encode_keyed(keyed: KeyedBlock, columns: list[int], codebook: Codebook) -> NDArray[np.int8]:
    """Encode the columns of a block that are the codebook's items."""
    codes = [encode_cells(keyed.tallies[c].counts, codebook, j) for j, c in enumerate(columns)]
    return keyed.translate(columns, codes)


def encode_block(block: Block, codebook: Codebook) -> NDArray[np.int8]:
    """Encode a block whose columns are the codebook's items."""
    return encode_keyed(KeyedBlock(block), list(range(block.shape[1])), codebook)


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
        return LazyPart(partial(self._load, part), part.n_rows)

    def _load(self, part: Part) -> Codes:
        return self(part.load())
