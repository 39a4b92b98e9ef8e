"""Long data, with one row for each answer, straight into a sparse matrix.

N is the number of respondents, and J that of the items.
"""

from collections.abc import Hashable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES
from pybjme._files.table import Table
from pybjme._responses.codebook import Codebook
from pybjme._responses.options import Options
from pybjme._responses.parts import MemoryPart, Parts
from pybjme._responses.respondents import Respondents, numbered
from pybjme._responses.selection import Columns
from pybjme._responses.sources import TableSource
from pybjme._responses.tally import MAX_DISTINCT, Tally, declared_levels
from pybjme._responses.waves import read_occasions
from pybjme._wording import arg, count, show

# The options that name the three columns, and their defaults.
_ROLES = {"respondent": "respondent", "item_column": "item", "response_column": "response"}


def roles_in(source: TableSource, options: Options) -> list[int]:
    """Return the positions of the columns of the respondent, the item and the response."""
    find, given = Columns(source.names).find, vars(options)
    positions = [find(_ROLES[o] if given[o] is None else given[o], o) for o in _ROLES]
    if len(set(positions)) < 3:
        raise InputError("The respondent, the item and the response need a column each.")
    return positions


class LongCells:
    """Rows of long data, which stand for their items as a `TableSource` does for its columns.

    `rows` and `items` have the respondent's and the item's number for each row of the data, and
    `index` and `names` their labels. `position` is that of the column of responses. With waves,
    `rows` and `index` are those of the `occasions`.
    """

    def __init__(self, source: TableSource, options: Options) -> None:
        respondent_position, item_position, position = roles_in(source, options)
        self.source, self.position = source, position
        self.items, item_index = numbered(source, item_position)
        self.names: list[Hashable] = item_index.tolist()
        self.occasions = None
        if options.waves is None:
            self.rows, self.index = numbered(source, respondent_position)
            self.respondents = Respondents(self.index, source, self.rows)
        else:
            self.occasions, self.rows, self.respondents = read_occasions(
                source, options, [*self.names, options.waves]
            )
            self.index = self.occasions.index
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
        """Make each item's tally from the column of responses, in one pass over all rows.

        Each pair of item and value that occurs gets a number, in the order of the items. This sets
        `pairs`, that number for each row; `n_pairs`; `tallies`; and `starts`, the number of each
        item's first pair that is no blank.
        """
        value_of_row, values = pd.factorize(column)
        # A pair's key is item × width + value, where the value 0 is the blank.
        width = len(values) + 1
        self.pairs, pair_keys = pd.factorize(self.items * width + (value_of_row + 1), sort=True)
        counts = np.bincount(self.pairs)
        starts = np.searchsorted(pair_keys, np.arange(len(self.names) + 1) * width).tolist()
        cells = [None, *values.tolist()]
        levels = declared_levels(column)
        is_time = column.dtype.kind in "mM"
        self.tallies, self.starts = [], []
        for start, stop in pairwise(starts):
            n_blank = 0
            if pair_keys[start] % width == 0:
                n_blank = int(counts[start])
                start += 1
            run = slice(start, min(stop, start + MAX_DISTINCT))
            tally = zip((pair_keys[run] % width).tolist(), counts[run].tolist(), strict=True)
            has_many = stop > run.stop
            by_cell = {cells[v]: n for v, n in tally}
            self.tallies.append(Tally(by_cell, has_many, levels, is_time, n_blank))
            self.starts.append(start)
        self.n_pairs = len(pair_keys)

    def _refuse_repeats(self) -> None:
        """Refuse data in which a respondent has two rows for the same item."""
        keys = self.rows * len(self.names) + self.items
        ordered = np.sort(keys)
        if len(repeats := ordered[1:][ordered[1:] == ordered[:-1]]):
            first, second = np.flatnonzero(keys == repeats[0])[:2].tolist()
            raise InputError(
                f"Respondent {show(self.index[self.rows[first]])} has a duplicate answer to item "
                f"{show(self.names[self.items[first]])}, in {self.source.place(first)} and "
                f"{self.source.place(second)} ({count(len(repeats), 'repeat')} in all). Keep one "
                f"row for each pair, or give the column of occasions as {arg.waves}."
            )

    def locate(self, j: int, cell: object) -> str:
        """Return text such as " (first in row 7)" for where item j first has a value, or ""."""
        return self.source.locate(self.position, cell, np.flatnonzero(self.items == j))

    def parts(self, places: Sequence[int], codebook: Codebook) -> Parts:
        """Return the codes of the codebook's items as one sparse part, shape (N, J).

        `places` has each of those items' positions among `names`, or −1 for one that is absent.
        """
        code_of_pair = np.zeros(self.n_pairs, dtype=np.int8)
        column_of_item = np.zeros(len(self.tallies), dtype=np.int32)
        for j, place in enumerate(places):
            if place >= 0:
                start, cells = self.starts[place], self.tallies[place].counts
                code_of_pair[start : start + len(cells)] = codebook.encode(j, cells)
                if self.tallies[place].n_blank:
                    code_of_pair[start - 1] = codebook.code_of_blank(j)
                column_of_item[place] = j
        codes = code_of_pair[self.pairs]
        is_answered = codes > 0
        coordinates = (
            self.rows[is_answered].astype(np.int32),
            column_of_item[self.items[is_answered]],
        )
        shape = (len(self.index), len(places))
        return (MemoryPart(csr_array((codes[is_answered], coordinates), shape=shape)),)
