"""Long data, with one row for each answer, straight into a sparse matrix."""

from collections.abc import Hashable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pybjme._errors import InputError
from pybjme._files.formats import FileOptions
from pybjme._limits import MAX_CATEGORIES
from pybjme._responses.answers import Answers, declared_missing, interpret
from pybjme._responses.codebook import Codebook
from pybjme._responses.deciding import decide, make_codebook, refuse_too_many_items
from pybjme._responses.encoding import encode_cells
from pybjme._responses.log import Log
from pybjme._responses.opening import open_source
from pybjme._responses.parts import MemoryPart
from pybjme._responses.recoding import Recoding
from pybjme._responses.respondents import as_labels, empty_row_notes, names_a_column, read_weights
from pybjme._responses.responses import Responses
from pybjme._responses.selection import Columns
from pybjme._responses.sources import Source, refuse_no_rows
from pybjme._responses.tally import MAX_DISTINCT, Tally, declared_levels
from pybjme._wording import count, show


def read_long(
    data: Any,
    roles: tuple[Hashable, Hashable, Hashable],
    items: Any,
    missing: Any,
    weights: Any,
    categories: Any,
    file_options: dict[str, Any],
) -> Responses:
    """Do the work of `Responses.from_long`; `roles` name the respondent, item and response."""
    source = open_source(data, FileOptions(**file_options))
    columns = Columns(source.names)
    who, what, answer = map(columns.find, roles, ("respondent", "item", "response"))
    if len({who, what, answer}) < 3:
        raise InputError("respondent=, item= and response= must name three different columns.")
    rows, index = _number(source, who)
    item_numbers, item_index = _number(source, what)
    names = item_index.tolist()
    positions = list(range(len(names))) if items is None else Columns(names).select(items)
    refuse_too_many_items(len(positions))
    cells = _Cells(source, answer, rows, item_numbers, index, names)

    log = Log(list(source.about.notes), list(source.about.warnings))
    log.note(f"Read {count(len(rows), 'row')} of long data.")
    own = source.user_missing(answer)
    declared = [codes | own for codes in declared_missing(missing, names)]
    answers = [interpret(names[j], j, cells.tallies[j], declared[j]) for j in positions]
    decision = decide(answers, names, {}, items is not None, categories, log, cells.locate)
    codebook = make_codebook(decision.items, decision.categories, declared, {})

    # A few new respondents make most items constant, so all items are kept aside for scoring.
    kept = [column for column in answers if len(column.counts) <= MAX_CATEGORIES]
    orders = {c.position: o for c, o in zip(decision.items, decision.categories, strict=True)}
    scales = [orders.get(column.position, tuple(column.counts)) for column in kept]
    whole = make_codebook(kept, scales, declared, {})
    everything = Responses(whole, (MemoryPart(cells.encode(kept, whole)),), index)
    parts = everything.parts
    if len(kept) > len(orders):
        places = [c for c, column in enumerate(kept) if column.position in orders]
        parts = (Recoding.keeping(places, codebook.n_categories).apply(parts[0]),)
    log.notes += empty_row_notes(everything.parts, index)
    if names_a_column(weights):
        weights = _weights_by_respondent(source, columns.find(weights, "weights"), rows, index)
    elif weights is not None:
        weights = read_weights(weights, [index], lambda row: f"place {row + 1:,}")
    return Responses(codebook, parts, index, *log.close(), weights, _long=everything)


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


class _Cells:
    """The rows of long data, sorted by respondent and item, with a tally of each item."""

    def __init__(
        self,
        source: Source,
        position: int,
        rows: NDArray[np.intp],
        items: NDArray[np.intp],
        index: pd.Index,
        names: list[Hashable],
    ) -> None:
        self.source, self.position, self.rows, self.items = source, position, rows, items
        self.n_rows = len(index)
        self._refuse_repeats(index, names)
        column = source.column(position)
        numbers, values = pd.factorize(column)
        # Each (item, value) that occurs gets a number; value 0 is the blank.
        width = len(values) + 1
        self.pairs, found = pd.factorize(items * width + (numbers + 1), sort=True)
        counts = np.bincount(self.pairs)
        starts = np.searchsorted(found, np.arange(len(names) + 1) * width).tolist()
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

    def encode(self, columns: list[Answers], codebook: Codebook) -> csr_array:
        """Return the codes of the columns that are the codebook's items."""
        code_of = np.zeros(self.n_pairs, dtype=np.int8)
        place_of = np.zeros(len(self.tallies), dtype=np.int32)
        for j, column in enumerate(columns):
            start, cells = self.starts[column.position], column.tally.counts
            code_of[start : start + len(cells)] = encode_cells(cells, codebook, j)
            place_of[column.position] = j
        codes = code_of[self.pairs]
        seen = codes > 0
        places = (self.rows[seen].astype(np.int32), place_of[self.items[seen]])
        return csr_array((codes[seen], places), shape=(self.n_rows, len(columns)))


def _weights_by_respondent(
    source: Source, position: int, rows: NDArray[np.intp], index: pd.Index
) -> NDArray[np.float64]:
    by_row = read_weights(source.column(position).to_numpy(), [pd.Index(rows)], source.place)
    weights = np.empty(len(index))
    weights[rows] = by_row
    if len(odd := np.flatnonzero(weights[rows] != by_row)):
        raise InputError(
            f"Respondent {show(index[rows[odd[0]]])} has different weights in different rows "
            f"(see {source.place(int(odd[0]))}). Give each respondent one weight."
        )
    return weights
