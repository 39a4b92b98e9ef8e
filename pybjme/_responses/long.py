"""Long data, with one row for each answer, straight into a sparse matrix."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pybjme._errors import InputError
from pybjme._files.table import Table
from pybjme._limits import MAX_CATEGORIES
from pybjme._responses.answers import MissingCodes
from pybjme._responses.codebook import Codebook
from pybjme._responses.deciding import ItemOptions, answers_in, decide, make_codebook
from pybjme._responses.encoding import Recoding, encode_cells
from pybjme._responses.groups import groups_of
from pybjme._responses.log import Log
from pybjme._responses.odd_rows import check_zero_rows
from pybjme._responses.parts import MemoryPart, Part
from pybjme._responses.respondents import Respondents, as_labels, empty_row_notes
from pybjme._responses.responses import Responses
from pybjme._responses.selection import Columns
from pybjme._responses.sources import Source, refuse_no_rows
from pybjme._responses.tally import MAX_DISTINCT, Tally, declared_levels
from pybjme._responses.weights import weights_of
from pybjme._wording import arg, count, show

Roles = tuple[Hashable, Hashable, Hashable]  # the columns of the respondent, item and response


def long_roles(
    long: bool, respondent: Hashable | None, item: Hashable | None, response: Hashable | None
) -> Roles | None:
    """Return the columns of long data, or None if the data are wide."""
    if not isinstance(long, bool | np.bool_):
        raise InputError(f"{arg.long(long)} must be true or false.")
    if long:
        return (
            "respondent" if respondent is None else respondent,
            "item" if item is None else item,
            "response" if response is None else response,
        )
    if item is not None or response is not None:
        raise InputError(
            f"{arg.item_column} and {arg.response_column} describe long data. Add {arg.long(True)}."
        )
    return None


def read_long(
    source: Source, roles: Roles, options: ItemOptions, weights: Any, groups: Any = None
) -> Responses:
    """Read data with one row for each answer."""
    cells = LongCells(source, roles)
    names, index, log = cells.names, cells.respondents.index, Log.of(cells.about)
    positions = range(len(names)) if options.items is None else Columns(names).select(options.items)
    answers = answers_in(cells, list(positions), options.missing)
    decision = decide(answers, names, cells.about, options, log, cells.locate)
    codebook = make_codebook(decision.items, decision.categories, {})

    # A few new respondents make most items constant, so all items are kept aside for scoring.
    kept = [column for column in answers if len(column.counts) <= MAX_CATEGORIES]
    orders = {c.position: o for c, o in zip(decision.items, decision.categories, strict=True)}
    scales = [orders.get(column.position, tuple(column.counts)) for column in kept]
    whole = make_codebook(kept, scales, {})
    everything = Responses(whole, cells.parts([column.position for column in kept], whole), index)
    parts = everything.parts
    if len(kept) > len(orders):
        places = [c for c, column in enumerate(kept) if column.position in orders]
        parts = (Recoding.keeping(places, codebook.n_categories).apply(parts[0]),)
    log.notes += empty_row_notes(everything.parts, index)
    check_zero_rows(decision.items, codebook, parts, log)
    weights, found = weights_of(weights, cells.respondents), groups_of(groups, cells.respondents)
    return Responses(codebook, parts, index, *log.close(), weights, groups=found, _long=everything)


def _number(source: Source, position: int) -> tuple[NDArray[np.intp], pd.Index]:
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


class LongCells:
    """The rows of long data, which answer for their items as a `Source` does for its columns."""

    def __init__(self, source: Source, roles: Roles) -> None:
        arguments = ("respondent", "item_column", "response_column")
        who, what, position = map(Columns(source.names).find, roles, arguments)
        if len({who, what, position}) < 3:
            raise InputError("The respondent, the item and the response need a column each.")
        self.source, self.position = source, position
        self.rows, index = _number(source, who)
        self.respondents = Respondents(index, source, self.rows)
        self.items, item_index = _number(source, what)
        self.names: list[Hashable] = item_index.tolist()
        self._refuse_repeats(index, self.names)
        self._tally(source.column(position))
        about = source.about
        notes = [*about.notes, f"Read {count(len(self.rows), 'row')} of long data."]
        labels = dict.fromkeys(self.names, about.value_labels.get(source.names[position], {}))
        self.about = Table(pd.DataFrame(), notes, about.warnings, value_labels=labels)

    def tally(self, positions: list[int]) -> list[Tally]:
        """Return the tallies of some items."""
        return [self.tallies[j] for j in positions]

    def user_missing(self, _: int) -> MissingCodes:
        """Return the file's own missing codes, which are the same for all items."""
        return self.source.user_missing(self.position)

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

    def _refuse_repeats(self, index: pd.Index, names: list[Hashable]) -> None:
        keys = self.rows * len(names) + self.items
        ordered = np.sort(keys)
        if len(repeats := ordered[1:][ordered[1:] == ordered[:-1]]):
            first, second = np.flatnonzero(keys == repeats[0])[:2].tolist()
            raise InputError(
                f"Respondent {show(index[self.rows[first]])} has a duplicate answer to item "
                f"{show(names[self.items[first]])}, in {self.source.place(first)} and "
                f"{self.source.place(second)} ({count(len(repeats), 'repeat')} in all). Keep one "
                "row for each pair, or give each occasion its own respondent id."
            )

    def locate(self, j: int, cell: object) -> str:
        """Say where item j first has a value."""
        return self.source.locate(self.position, cell, np.flatnonzero(self.items == j))

    def parts(self, places: Sequence[int], codebook: Codebook) -> tuple[Part, ...]:
        """Encode the codebook's items, which are at these places; -1 is absent."""
        code_of = np.zeros(self.n_pairs, dtype=np.int8)
        place_of = np.zeros(len(self.tallies), dtype=np.int32)
        for j, place in enumerate(places):
            if place >= 0:
                start, cells = self.starts[place], self.tallies[place].counts
                code_of[start : start + len(cells)] = encode_cells(cells, codebook, j)
                place_of[place] = j
        codes = code_of[self.pairs]
        seen = codes > 0
        where = (self.rows[seen].astype(np.int32), place_of[self.items[seen]])
        shape = (len(self.respondents.index), len(places))
        return (MemoryPart(csr_array((codes[seen], where), shape=shape)),)
