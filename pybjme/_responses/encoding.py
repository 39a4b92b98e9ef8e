"""From answers to category numbers, by a codebook alone: no row depends on another."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import fold, parse
from pybjme._responses.answers import MissingCodes
from pybjme._responses.codebook import Category, Codebook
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
class LazyPart:
    """Rows of a file, which are read and encoded whenever they are loaded."""

    read: Callable[[list[int]], Block]
    positions: list[int]
    codebook: Codebook
    n_rows: int

    def load(self) -> NDArray[np.int8]:
        """Return the codes, shape (n_rows, J)."""
        block = self.read(self.positions)
        if len(block) != self.n_rows:
            raise InputError("The data file changed after it was opened. Read it again.")
        return encode_block(block, self.codebook)


@dataclass(frozen=True)
class DaskPart:
    """A partition of a Dask collection; `delayed` computes its codes."""

    delayed: Any
    n_rows: int

    def load(self) -> NDArray[np.int8]:
        """Return the codes, shape (n_rows, J)."""
        return self.delayed.compute()
