"""Tables in memory, on disk and on Dask workers, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import parse
from pybjme._files.table import Table
from pybjme._naming import item_names
from pybjme._responses.answers import MissingCodes
from pybjme._responses.codebook import Codebook
from pybjme._responses.dask_workers import check_default_workers
from pybjme._responses.encoding import encode_block, encode_keyed
from pybjme._responses.parts import DaskPart, LazyPart, MemoryPart, Part
from pybjme._responses.tally import Block, KeyedBlock, Tally, column_of, merge

Reader = Callable[[list[int]], Block]  # a picklable function from positions to those columns


class Source(ABC):
    """A table with one row for each respondent. `about` holds all but its cells."""

    def __init__(self, names: Sequence[Hashable], about: Table) -> None:
        self.names = list(names)
        self.about = about

    @abstractmethod
    def tally(self, positions: list[int]) -> list[Tally]:
        """Tally some columns. This comes before `index` and `parts`."""

    @abstractmethod
    def column(self, position: int) -> pd.Series:
        """Return one column of all rows."""

    @abstractmethod
    def index(self) -> pd.Index:
        """Return the table's own row labels."""

    @abstractmethod
    def parts(self, positions: list[int], codebook: Codebook) -> tuple[Part, ...]:
        """Encode the tallied columns that are the codebook's items."""

    def user_missing(self, position: int) -> MissingCodes:
        """Return the missing codes that the file itself declares for a column."""
        name = self.names[position]
        if name not in self.about.missing and name not in self.about.missing_ranges:
            return MissingCodes()
        ranges = self.about.missing_ranges.get(name, ())
        return MissingCodes.of(self.about.missing.get(name, ()), ranges)

    def place(self, row: int) -> str:
        """Say where a row is, in the terms in which a user can look it up."""
        lines = self.about.lines
        return f"row {row + 1:,}" if lines is None else f"line {lines[row]:,}"

    def locate(self, position: int, cell: object, rows: np.ndarray | None = None) -> str:
        """Say where a value first occurs. It reads the column again, so it is for errors."""
        value, column = parse(cell), self.column(position).reset_index(drop=True)
        column = column if rows is None else column.iloc[rows]
        for row, found in zip(column.index, column, strict=True):
            if parse(found) == value:
                return f" (first in {self.place(row)})"
        return ""


def take(block: Block, positions: list[int]) -> Block:
    """Return some columns of a block, without a copy where they are neighbours."""
    if positions == list(range(block.shape[1])):
        return block
    run = list(range(positions[0], positions[0] + len(positions)))
    columns: Any = slice(run[0], run[-1] + 1) if positions == run else positions
    return block.iloc[:, columns] if isinstance(block, pd.DataFrame) else block[:, columns]


def refuse_no_rows(n_rows: int) -> None:
    """Refuse a table without rows."""
    if not n_rows:
        raise InputError("The data have no rows. Give one row for each respondent.")


class MemorySource(Source):
    """A frame or an array in memory, whose cells are gone through only once."""

    def __init__(self, block: Block, about: Table) -> None:
        if isinstance(block, pd.DataFrame):
            super().__init__(block.columns.tolist(), about)
        else:
            super().__init__(item_names(block.shape[1]), about)
        refuse_no_rows(len(block))
        self.block = block

    def tally(self, positions: list[int]) -> list[Tally]:
        """Tally some columns, and keep their keys for `parts`."""
        self._keyed = KeyedBlock(take(self.block, positions))
        self._places = {position: c for c, position in enumerate(positions)}
        return self._keyed.tallies

    def column(self, position: int) -> pd.Series:
        """Return one column."""
        return column_of(self.block, position)

    def index(self) -> pd.Index:
        """Return the frame's index, or row numbers."""
        block = self.block
        return block.index if isinstance(block, pd.DataFrame) else pd.RangeIndex(len(block))

    def parts(self, positions: list[int], codebook: Codebook) -> tuple[Part, ...]:
        """Encode all rows as one part."""
        columns = [self._places[position] for position in positions]
        return (MemoryPart(encode_keyed(self._keyed, columns, codebook)),)


class BlockSource(Source):
    """A table on disk, with a reader for each block of rows."""

    def __init__(
        self,
        names: Sequence[Hashable],
        about: Table,
        blocks: Sequence[Reader],
        sizes: list[int],
        index: pd.Index | None = None,
    ) -> None:
        super().__init__(names, about)
        refuse_no_rows(sum(sizes))
        self.blocks, self.sizes = blocks, sizes
        self._index = pd.RangeIndex(sum(sizes)) if index is None else index

    def tally(self, positions: list[int]) -> list[Tally]:
        """Tally one block at a time."""
        return merge(KeyedBlock(read(positions)).tallies for read in self.blocks)

    def column(self, position: int) -> pd.Series:
        """Gather one column from all blocks."""
        return _stack([_own_column(read([position]), 0) for read in self.blocks])

    def index(self) -> pd.Index:
        """Return the stored index, or row numbers."""
        return self._index

    def parts(self, positions: list[int], codebook: Codebook) -> tuple[Part, ...]:
        """Make one lazy part of each block."""
        blocks = zip(self.blocks, self.sizes, strict=True)
        return tuple(
            LazyPart(partial(_load, read, positions, codebook, n), n) for read, n in blocks
        )


class DaskSource(Source):
    """A Dask array or frame. Only tallies, row labels and single columns leave the workers."""

    def __init__(self, collection: Any) -> None:
        check_default_workers()
        if hasattr(collection, "columns"):
            super().__init__(collection.columns.tolist(), Table(pd.DataFrame()))
            self.blocks = list(collection.to_delayed())
        else:
            super().__init__(item_names(collection.shape[1]), Table(pd.DataFrame(), named=False))
            whole_rows = collection if collection.numblocks[1] == 1 else collection.rechunk({1: -1})
            self.blocks = list(whole_rows.to_delayed().ravel())

    def _map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        import dask

        # As one node, or Dask would search every argument of every task for collections.
        shared = dask.delayed(arguments, traverse=False)
        return [dask.delayed(_call)(function, block, shared) for block in self.blocks]

    def _compute(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        import dask

        return list(dask.compute(*self._map(function, *arguments)))

    def tally(self, positions: list[int]) -> list[Tally]:
        """Tally each partition where it is."""
        results = self._compute(_tally_partition, positions)
        self._indexes = [index for _, index in results]
        refuse_no_rows(sum(map(len, self._indexes)))
        return merge(tallies for tallies, _ in results)

    def column(self, position: int) -> pd.Series:
        """Gather one column from all partitions."""
        return _stack(self._compute(_own_column, position))

    def index(self) -> pd.Index:
        """Return the frame's index; row numbers that start again in each partition are not one."""
        if all(is_row_numbers(index) for index in self._indexes):
            return pd.RangeIndex(sum(map(len, self._indexes)))
        first, *others = [index for index in self._indexes if len(index)]
        return first.append(others)

    def parts(self, positions: list[int], codebook: Codebook) -> tuple[Part, ...]:
        """Make one part of each partition that has rows."""
        tasks = zip(self._map(_encode_partition, positions, codebook), self._indexes, strict=True)
        return tuple(DaskPart(task, len(index)) for task, index in tasks if len(index))


def is_row_numbers(index: pd.Index) -> bool:
    """Whether an index is only the default, 0 to N - 1."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _load(read: Reader, positions: list[int], codebook: Codebook, n_rows: int) -> np.ndarray:
    block = read(positions)
    if len(block) != n_rows:
        raise InputError("The data file changed after it was opened. Read it again.")
    return encode_block(block, codebook)


def _call(function: Callable[..., Any], block: Block, arguments: tuple[Any, ...]) -> Any:
    return function(block, *arguments)


def _tally_partition(block: Block, positions: list[int]) -> tuple[list[Tally], pd.Index]:
    index = block.index if isinstance(block, pd.DataFrame) else pd.RangeIndex(len(block))
    return KeyedBlock(take(block, positions)).tallies, index


def _encode_partition(block: Block, positions: list[int], codebook: Codebook) -> np.ndarray:
    return encode_block(take(block, positions), codebook)


def _own_column(block: Block, position: int) -> pd.Series:
    return column_of(block, position).copy()  # a view would keep the whole block alive


def _stack(columns: list[pd.Series]) -> pd.Series:
    return pd.concat([column for column in columns if len(column)] or columns, ignore_index=True)
