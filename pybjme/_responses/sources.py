"""Tables in memory, on disk and on Dask workers, behind one interface.

A block is a run of consecutive rows, as a frame or an array. A source is first tallied, and then
encoded into parts.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import parse
from pybjme._files.table import Table
from pybjme._naming import item_names
from pybjme._responses.codebook import Codebook
from pybjme._responses.dask_workers import check_default_workers
from pybjme._responses.parts import DaskPart, LazyPart, MemoryPart, Parts, split_rows
from pybjme._responses.tally import Block, KeyedBlock, Tally, column_of

Reader = Callable[[list[int]], Block]  # a picklable function from positions to those columns


class TableSource:
    """A table with one row for each respondent, and a `Reader` for each block of its rows.

    `about` holds all but its cells. Its row labels are known once it has been tallied.
    """

    def __init__(
        self, names: Sequence[Hashable], about: Table, blocks: list[Any], index: Any = None
    ) -> None:
        refuse_no_rows(len(blocks))
        self.names, self.about, self.blocks = list(names), about, blocks
        self.index: pd.Index = index
        self._rows: np.ndarray | None = None  # the rows' places in the table, after `keep`
        self._was_numbered = False

    @property
    def is_numbered(self) -> bool:
        """Whether the rows have no labels but their numbers."""
        return is_default_index(self.index) if self._rows is None else self._was_numbered

    def keep(self, kept: np.ndarray) -> None:
        """Keep only the rows in the mask `kept` of a tallied table, with their labels and places.

        It must be tallied again before `parts` is called.
        """
        pairs = zip(self.blocks, split_rows(kept, self._sizes), strict=True)
        self.blocks = [self._of_rows(block, rows) for block, rows in pairs if len(rows)]
        self._was_numbered = self.is_numbered
        self._rows, self.index = np.flatnonzero(kept), self.index[kept]

    def _of_rows(self, block: Any, rows: np.ndarray) -> Any:
        """Return the reader that gives only these rows of what the reader `block` gives."""
        return partial(_read_rows, block, rows)

    def _results(self, function: Callable[..., Any], *arguments: Any) -> Iterable[Any]:
        """Yield `function(reader, *arguments)` for each block, one block at a time."""
        return (function(read, *arguments) for read in self.blocks)

    def tally(self, positions: list[int]) -> list[Tally]:
        """Return the tallies of the columns at `positions`, summed over all blocks.

        This also records the blocks' sizes and the rows' labels, and so comes before `parts`.
        """
        totals, indexes = [Tally({}) for _ in positions], []
        for tallies, index in self._results(_tally, positions):
            indexes.append(index)
            for tally, block_tally in zip(totals, tallies, strict=True):
                tally.add(block_tally)
        self._sizes = list(map(len, indexes))
        refuse_no_rows(sum(self._sizes))
        if self._rows is not None:
            return totals
        if not all(map(is_default_index, indexes)):  # which start again in each block
            first, *others = filter(len, indexes)
            self.index = first.append(others)
        elif self.index is None:
            self.index = pd.RangeIndex(sum(self._sizes))
        return totals

    def column(self, position: int) -> pd.Series:
        """Return one column of all rows."""
        pieces = list(self._results(_read_column, position))
        return pd.concat([piece for piece in pieces if len(piece)] or pieces, ignore_index=True)

    def parts(self, positions: list[int], codebook: Codebook) -> Parts:
        """Encode the tallied columns that are the codebook's items, a part for each block."""
        blocks = zip(self.blocks, self._sizes, strict=True)
        return tuple(LazyPart(partial(_encode, b, positions, codebook, n), n) for b, n in blocks)

    def place(self, row: int) -> str:
        """Return "line 12" or "row 3", counted from 1, for where a row is in the original data."""
        if self._rows is not None:
            row = int(self._rows[row])
        lines = self.about.lines
        return f"row {row + 1:,}" if lines is None else f"line {lines[row]:,}"

    def locate(self, position: int, cell: object, rows: np.ndarray | None = None) -> str:
        """Return text such as " (first in line 7)" for where a column has a value, or "".

        Only `rows` are searched, if given. It reads the column again, so it is for errors.
        """
        value = parse(cell)
        column = self.column(position).reset_index(drop=True)
        column = column if rows is None else column.iloc[rows]
        for row, candidate in zip(column.index, column, strict=True):
            if parse(candidate) == value:
                return f" (first in {self.place(row)})"
        return ""


class MemorySource(TableSource):
    """A frame or an array in memory, whose cells are gone through only once."""

    def __init__(self, block: Block, about: Table) -> None:
        super().__init__(_names_of(block), about, [block] if len(block) else [], _index_of(block))

    def tally(self, positions: list[int]) -> list[Tally]:
        """Return the tallies of the columns at `positions`, and keep their keys for `parts`."""
        self._keyed = KeyedBlock(take(self.blocks[0], positions))
        self._sizes = [len(self.blocks[0])]
        self._places = {position: c for c, position in enumerate(positions)}
        return self._keyed.tallies

    def _of_rows(self, block: Any, rows: np.ndarray) -> Any:
        """Return the rows at these positions of the frame or array `block`."""
        return _take_rows(block, rows)

    def column(self, position: int) -> pd.Series:
        """Return one column."""
        return column_of(self.blocks[0], position)

    def parts(self, positions: list[int], codebook: Codebook) -> Parts:
        """Encode all rows as one part."""
        return (MemoryPart(self._keyed.encode([self._places[p] for p in positions], codebook)),)


class DaskSource(TableSource):
    """A Dask array or frame. Only tallies, row labels and single columns leave the workers."""

    def __init__(self, collection: Any) -> None:
        check_default_workers()
        is_frame = hasattr(collection, "columns")
        if not is_frame and collection.numblocks[1] > 1:
            collection = collection.rechunk({1: -1})
        blocks = collection.to_delayed() if is_frame else collection.to_delayed().ravel()
        super().__init__(_names_of(collection), Table(named=is_frame), list(blocks))

    def _of_rows(self, block: Any, rows: np.ndarray) -> Any:
        """Return a delayed block with only the rows at these positions of the delayed `block`."""
        import dask

        return dask.delayed(_take_rows)(block, rows)

    def _tasks(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return, for each block, the delayed call `function(reader, *arguments)`."""
        import dask

        # As one node, or Dask would search every argument of every task for collections.
        shared = dask.delayed(arguments, traverse=False)
        return [dask.delayed(_call)(function, block, shared) for block in self.blocks]

    def _results(self, function: Callable[..., Any], *arguments: Any) -> Iterable[Any]:
        """Compute `function(reader, *arguments)` for all blocks on Dask, and return the results."""
        import dask

        return dask.compute(*self._tasks(function, *arguments))

    def parts(self, positions: list[int], codebook: Codebook) -> Parts:
        """Make one part of each partition that has rows."""
        tasks = zip(self._tasks(_encode, positions, codebook), self._sizes, strict=True)
        return tuple(DaskPart(task, n) for task, n in tasks if n)


def take(block: Block, positions: list[int]) -> Block:
    """Return some columns of a block, without a copy where they are neighbours."""
    if positions == list(range(block.shape[1])):
        return block
    run = list(range(positions[0], positions[0] + len(positions)))
    columns: Any = slice(run[0], run[-1] + 1) if positions == run else positions
    return block.iloc[:, columns] if isinstance(block, pd.DataFrame) else block[:, columns]


def _take_rows(block: Block, rows: np.ndarray) -> Block:
    """Return the rows at these positions of a frame or an array."""
    return block.iloc[rows] if isinstance(block, pd.DataFrame) else block[rows]


def _read_rows(read: Reader, rows: np.ndarray, positions: list[int]) -> Block:
    """Read the columns at `positions` of a block, and return only the `rows` of them."""
    return _take_rows(read(positions), rows)


def refuse_no_rows(n_rows: int) -> None:
    """Refuse a table without rows."""
    if not n_rows:
        raise InputError("The data have no rows. Give one row for each respondent.")


def is_default_index(index: pd.Index) -> bool:
    """Whether an index is only the default, 0 to N - 1."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _names_of(table: Any) -> list[Hashable]:
    """Return a frame's column names, or item1, item2, … for an array."""
    return table.columns.tolist() if hasattr(table, "columns") else item_names(table.shape[1])


def _index_of(block: Block) -> pd.Index:
    """Return a frame's row labels, or 0, 1, 2, … for an array."""
    return block.index if isinstance(block, pd.DataFrame) else pd.RangeIndex(len(block))


def _call(function: Callable[..., Any], block: Block, arguments: tuple[Any, ...]) -> Any:
    """Return `function(reader, *arguments)`, where the reader takes columns of a loaded `block`."""
    return function(partial(take, block), *arguments)


def _tally(read: Reader, positions: list[int]) -> tuple[list[Tally], pd.Index]:
    """Read the columns at `positions` of one block; return their tallies and the rows' labels."""
    block = read(positions)
    return KeyedBlock(block).tallies, _index_of(block)


def _encode(read: Reader, positions: list[int], codebook: Codebook, n_rows: int = 0) -> np.ndarray:
    """Read the codebook's items, at `positions`, from one block, and return their int8 codes.

    Unless `n_rows` is 0, a block of another length is refused, since its file has changed.
    """
    block = read(positions)
    if n_rows and len(block) != n_rows:
        raise InputError("The data file changed after it was opened. Read it again.")
    return KeyedBlock(block).encode(list(range(len(positions))), codebook)


def _read_column(read: Reader, position: int) -> pd.Series:
    """Read the column at `position` of one block, and return a copy of it."""
    return column_of(read([position]), 0).copy()  # a view would keep the whole block alive
