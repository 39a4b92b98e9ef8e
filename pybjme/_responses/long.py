"""Long data, with one row for each answer, straight into a sparse matrix."""

from collections.abc import Hashable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES
from pybjme._files.table import Table
from pybjme._responses.codebook import Codebook
from pybjme._responses.options import Options
from pybjme._responses.parts import MemoryPart, Parts
from pybjme._responses.respondents import as_labels
from pybjme._responses.selection import Columns
from pybjme._responses.sources import TableSource, refuse_no_rows
from pybjme._responses.tally import MAX_DISTINCT, Tally, declared_levels
from pybjme._wording import count, show

# The options that name the three columns, and their defaults.
_ROLES = {"respondent": "respondent", "item_column": "item", "response_column": "response"}


def numbered(source: TableSource, position: int) -> tuple[NDArray[np.intp], pd.Index]:
    """Number the respondents or the items in the order in which they first appear."""
    numbers, spellings = pd.factorize(source.column(position))
    refuse_no_rows(len(numbers))
    merged, labels = pd.factorize(as_labels(spellings))
    numbers = np.append(merged, -1)[numbers]
    if numbers.min() < 0:
        raise InputError(
            f"{show(source.names[position])} is blank in {source.place(int(numbers.argmin()))}. "
            "Fill it in, or remove the row."
        )
    return numbers, pd.Index(labels).rename(source.names[position])


def roles_in(source: TableSource, options: Options) -> list[int]:
    """The positions of the columns of the respondent, the item and the response."""
    find, given = Columns(source.names).find, vars(options)
    positions = [find(_ROLES[o] if given[o] is None else given[o], o) for o in _ROLES]
    if len(set(positions)) < 3:
        raise InputError("The respondent, the item and the response need a column each.")
    return positions


class LongCells:
    """Rows of long data, which stand for their items as a `TableSource` does for its columns."""

    def __init__(self, source: TableSource, options: Options) -> None:
        who, what, position = roles_in(source, options)
        self.source, self.position = source, position
        self.rows, self.index = numbered(source, who)
        self.items, item_index = numbered(source, what)
        self.names: list[Hashable] = item_index.tolist()
        self._refuse_repeats()
        self._tally(source.column(position))
        # What the file says about the column of responses holds for every item.
        about, name = source.about, source.names[position]
        about.log.notes.append(f"Read {count(len(self.rows), 'row')} of long data.")
        self.about = Table(log=about.log)
        self.about.missing = dict.fromkeys(self.names, about.missing.get(name, NO_CODES))
        self.about.value_labels = dict.fromkeys(self.names, about.value_labels.get(name, {}))

    def tally(self, positions: list[int]) -> list[Tally]:
        """Return the tallies of some items."""
        return [self.tallies[j] for j in positions]

    def _tally(self, column: pd.Series) -> None:
        numbers, values = pd.factorize(column)
        # Each (item, value) that occurs gets a number; value 0 is the blank.
        width = len(values) + 1
        self.pairs, found = pd.factorize(self.items * width + (numbers + 1), sort=True)
        counts = np.bincount(self.pairs)
        starts = np.searchsorted(found, np.arange(len(self.names) + 1) * width).tolist()
        cells, levels = [None, *values.tolist()], declared_levels(column)
        self.tallies, self.starts = [], []
        for start, stop in pairwise(starts):
            start += int(found[start] % width == 0)
            run = slice(start, min(stop, start + MAX_DISTINCT))
            tally = zip((found[run] % width).tolist(), counts[run].tolist(), strict=True)
            many, is_time = stop > run.stop, column.dtype.kind in "mM"
            self.tallies.append(Tally({cells[v]: n for v, n in tally}, many, levels, is_time))
            self.starts.append(start)
        self.n_pairs = len(found)

    def _refuse_repeats(self) -> None:
        keys = self.rows * len(self.names) + self.items
        ordered = np.sort(keys)
        if len(repeats := ordered[1:][ordered[1:] == ordered[:-1]]):
            first, second = np.flatnonzero(keys == repeats[0])[:2].tolist()
            raise InputError(
                f"Respondent {show(self.index[self.rows[first]])} has a duplicate answer to item "
                f"{show(self.names[self.items[first]])}, in {self.source.place(first)} and "
                f"{self.source.place(second)} ({count(len(repeats), 'repeat')} in all). Keep one "
                "row for each pair, or give each occasion its own respondent id."
            )

    def locate(self, j: int, cell: object) -> str:
        """Say where item j first has a value."""
        return self.source.locate(self.position, cell, np.flatnonzero(self.items == j))

    def parts(self, places: Sequence[int], codebook: Codebook) -> Parts:
        """Encode the codebook's items, which are at these places; -1 is absent."""
        code_of = np.zeros(self.n_pairs, dtype=np.int8)
        place_of = np.zeros(len(self.tallies), dtype=np.int32)
        for j, place in enumerate(places):
            if place >= 0:
                start, cells = self.starts[place], self.tallies[place].counts
                code_of[start : start + len(cells)] = codebook.encode(j, cells)
                place_of[place] = j
        codes = code_of[self.pairs]
        seen = codes > 0
        where = (self.rows[seen].astype(np.int32), place_of[self.items[seen]])
        shape = (len(self.index), len(places))
        return (MemoryPart(csr_array((codes[seen], where), shape=shape)),)
