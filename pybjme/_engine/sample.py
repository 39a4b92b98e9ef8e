"""A sample is blocks of respondents, and a way to map a function over them and add the results."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pybjme._engine.blocks import Block, by_group, make_group_blocks, stack
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats, count_categories
from pybjme._responses.parts import Codes, MemoryPart, Part

Result = TypeVar("Result")

# One entry a block, on whichever machine holds the block. A pass makes new states and never changes
# old ones, so a state can start several fits, and a lost one can be computed again.
States = Sequence[Any]
# Takes a block, its state and further arguments; returns the new state and something to add up.
Pass = Callable[..., tuple[Any, Any]]

# Data that is read block by block is kept packed in a temporary file from this many cells on.
SPILL_FROM = 200_000_000


class ByGroup(dict[int, Any]):
    """Results of a pass by the number of the group, which are added group by group."""

    def __add__(self, other: "ByGroup") -> "ByGroup":
        both = ByGroup(self)
        for group, result in other.items():
            both[group] = both[group] + result if group in both else result
        return both


class Piece(NamedTuple):
    """A part, with its share of what is known about the respondents."""

    part: Part
    weights: Floats | None
    groups: NDArray[np.intp] | None
    first_row: int


class Subsample(NamedTuple):
    """Some rows of a sample, sorted, with weights to replace their own."""

    rows: NDArray[np.intp]
    weights: Floats | None = None
    keeps_groups: bool = False  # if not, the subsample is of one group

    @classmethod
    def everyone(cls, sample: "Sample") -> "Subsample":
        """All rows as they are."""
        return cls(np.arange(sample.n_rows))


class Sample(ABC):
    """Respondents that the solvers can pass over, wherever they are."""

    n_categories: NDArray[np.int64]
    n_rows: int
    dtype: DTypeLike
    workers: Workers
    # The row of each respondent, if they were sorted by group, or those with one pattern share a
    # row.
    positions: NDArray[np.intp] | None = None

    @abstractmethod
    def map(self, work: Pass, states: States | None, *arguments: Any) -> tuple[States, Any]:
        """Run a pass over all blocks. Its results are added in the blocks' order."""

    @abstractmethod
    def on_rows(self, rows: Subsample, work: Callable[..., Result], *arguments: Any) -> Result:
        """Call `work` with a `LocalSample` of the `rows`, where the data is."""

    @abstractmethod
    def reweighted(self, factors: Floats) -> "Sample":
        """The same rows with their weights multiplied by `factors`, shape (n_rows,)."""

    def add_up(self, work: Pass, states: States | None, *arguments: Any) -> Any:
        """The summed results of a pass whose states are not needed."""
        return self.map(work, states, *arguments)[1]

    @cached_property
    def _tallies(self) -> Floats:
        by_number = self.add_up(_tally, None, int(self.n_categories.max()))
        nothing = 0 * next(iter(by_number.values()))
        return np.array([by_number.get(g, nothing) for g in range(max(by_number) + 1)])

    @property
    def counts_by_group(self) -> Floats:
        """Weighted counts of the categories, shape (G, J, C)."""
        return self._tallies[:, :, 1:]

    @property
    def sizes_by_group(self) -> Floats:
        """Each group's part of `size`, shape (G,)."""
        return self._tallies[:, 0, 0]

    @cached_property
    def counts(self) -> Floats:
        """Weighted counts of the categories, shape (J, C)."""
        return self.counts_by_group.sum(axis=0)

    def counts_for(self, n_groups: int) -> Floats:
        """The counts for each group's item models, in a model that has one group or all of them.

        The families add half an answer to a category without any. Only one that all groups lack
        may get that, and only once.
        """
        counts = self.counts_by_group if n_groups > 1 else self.counts[None]
        return np.maximum(counts, np.where(self.counts > 0, 1e-30, 0.5 / n_groups))

    @cached_property
    def size(self) -> float:
        """The summed weight of the respondents who gave any answer: N in every formula."""
        return float(self.sizes_by_group.sum())

    def by_respondent(self, values: NDArray) -> NDArray:
        """Values with one entry for each row, in the order of the respondents."""
        return values if self.positions is None else values[self.positions]

    def by_row(self, values: NDArray) -> NDArray:
        """The inverse of `by_respondent`."""
        if self.positions is None:
            return values
        of_rows = np.empty(self.n_rows, values.dtype)
        of_rows[self.positions] = values
        return of_rows


class LocalSample(Sample):
    """Blocks in this process, mapped by threads."""

    def __init__(
        self, blocks: list[Block], n_categories: NDArray[np.int64], workers: Workers
    ) -> None:
        self.blocks, self.n_categories, self.workers = blocks, n_categories, workers
        self.n_rows = sum(block.n_rows for block in blocks)
        self.dtype = blocks[0].weights.dtype

    @classmethod
    def from_parts(
        cls,
        parts: Sequence[Part],
        weights: Floats | None,
        n_categories: NDArray[np.int64],
        workers: Workers,
        dtype: DTypeLike = np.float32,
        groups: NDArray[np.intp] | None = None,
    ) -> "LocalSample":
        """Load and pack the parts, a few at a time."""
        pieces = place_parts(parts, weights, groups)
        # Threads share out the parts or, if there is only one, its blocks.
        over_parts, over_blocks = (
            (workers.over_blocks, map) if pieces[1:] else (map, workers.over_blocks)
        )

        def pack(piece: Piece) -> list[Block]:
            return make_group_blocks(piece.part.load(), *piece[1:], dtype, over_blocks)

        batches = (pieces[i : i + workers.threads] for i in range(0, len(pieces), workers.threads))
        packed = (several for batch in batches for several in over_parts(pack, batch))
        lazy_rows = sum(part.n_rows for part in parts if not isinstance(part, MemoryPart))
        blocks = (block for several in packed for block in several)
        spill = lazy_rows * len(n_categories) >= SPILL_FROM
        sample = cls(_spilled(blocks) if spill else list(blocks), n_categories, workers)
        sample.positions = packed_positions(pieces)
        return sample

    def map(self, work: Pass, states: States | None, *arguments: Any) -> tuple[States, Any]:
        """Run a pass over all blocks. Its results are added in the blocks' order."""
        return map_blocks(self.blocks, self.workers, work, states, arguments)

    def on_rows(self, rows: Subsample, work: Callable[..., Result], *arguments: Any) -> Result:
        """Call `work` with a `LocalSample` of the `rows`."""
        return work(self.subset(rows), *arguments)

    def reweighted(self, factors: Floats) -> "LocalSample":
        """The same rows with their weights multiplied by `factors`, shape (n_rows,)."""
        return self.with_blocks(lambda b: b.reweighted(factors[b.first_row :][: b.n_rows]))

    def subset(self, rows: Subsample) -> "LocalSample":
        """Some of the rows."""
        if len(rows.rows) == self.n_rows and rows.weights is None:
            return self
        blocks = blocks_of(self.add_up(take_rows, None, rows.rows), rows, self.dtype)
        return LocalSample(blocks, self.n_categories, self.workers)

    def take(self, rows: NDArray[np.intp] | None = None) -> tuple[Codes, Floats]:
        """The codes, shape (n, J), and the weights of the sorted `rows`, or of all."""
        wanted = np.arange(self.n_rows) if rows is None else rows
        return join_rows(self.add_up(take_rows, None, wanted))

    def with_blocks(self, change: Callable[[Block], Block]) -> "LocalSample":
        """The same respondents with every block changed, as for dealing or masking folds."""
        changed = LocalSample([change(b) for b in self.blocks], self.n_categories, self.workers)
        changed.positions = self.positions
        return changed


def place_parts(
    parts: Sequence[Part], weights: Floats | None, groups: NDArray[np.intp] | None
) -> list[Piece]:
    """Each part that has rows."""
    pieces, first = [], 0
    for part in (part for part in parts if part.n_rows):
        rows = slice(first, first + part.n_rows)
        own_weights = None if weights is None else weights[rows]
        pieces.append(Piece(part, own_weights, None if groups is None else groups[rows], first))
        first = rows.stop
    return pieces


def packed_positions(pieces: list[Piece]) -> NDArray[np.intp] | None:
    """The row of each respondent, once every piece is sorted by group."""
    places = [p.first_row + np.argsort(by_group(p.groups)) for p in pieces if p.groups is not None]
    return np.concatenate(places) if places else None


def take_rows(block: Block, _: None, rows: NDArray[np.intp]) -> tuple[None, list]:
    """A pass that lists the codes, weights and group of those sorted `rows` that a block holds."""
    first, stop = np.searchsorted(rows, [block.first_row, block.first_row + block.n_rows])
    own = rows[first:stop] - block.first_row
    if not len(own):
        return None, []
    return None, [(block.codes(own), block.unpack(block.weights)[own, 0], block.group)]


def join_rows(pieces: list[tuple[Codes, Floats, int]]) -> tuple[Codes, Floats]:
    """Join what `take_rows` listed."""
    weights = np.concatenate([piece[1] for piece in pieces]).astype(np.float64)
    return stack([piece[0] for piece in pieces]), weights


def groups_of_rows(pieces: list[tuple[Codes, Floats, int]]) -> NDArray[np.intp] | None:
    """The group of each row that `take_rows` listed; None if there is only the first."""
    groups = np.repeat([piece[2] for piece in pieces], [len(piece[1]) for piece in pieces])
    return groups if groups.any() else None


def blocks_of(
    pieces: list[tuple[Codes, Floats, int]], rows: Subsample, dtype: DTypeLike
) -> list[Block]:
    """Pack what `take_rows` listed of a subsample."""
    codes, own = join_rows(pieces)
    groups = groups_of_rows(pieces) if rows.keeps_groups else None
    return make_group_blocks(codes, own if rows.weights is None else rows.weights, groups, 0, dtype)


def map_blocks(
    blocks: list[Block], workers: Workers, work: Pass, states: States | None, arguments: tuple
) -> tuple[States, Any]:
    """The new states of a pass over `blocks`, and its results added in order."""
    pairs = list(zip(blocks, states or [None] * len(blocks), strict=True))
    new_states, total = [], None

    def consume(outcome: tuple[Any, Any]) -> None:
        nonlocal total
        new_states.append(outcome[0])
        total = outcome[1] if total is None else total + outcome[1]

    workers.stream(lambda pair: work(*pair, *arguments), pairs, consume)
    return new_states, total


def _tally(block: Block, _: None, n_categories: int) -> tuple[None, ByGroup]:
    """Category counts; the first column holds the summed weight."""
    tallies = count_categories(block.cells, block.weights, n_categories)
    tallies[:, 0] = 0
    tallies[0, 0] = block.weights.sum(dtype=np.float64)
    return None, ByGroup({block.group: tallies})


def _spilled(blocks: Iterable[Block]) -> list[Block]:
    """The blocks with their cells in a temporary file, which the system pages in and out."""
    nothing = np.zeros(0, np.int8)
    placed: list[tuple[Block, int, int, int]] = []
    with tempfile.TemporaryFile() as file:
        for block in blocks:
            cells, first = block.cells, file.tell()
            middle = first + file.write(cells.codes.tobytes())
            stop = middle + (0 if cells.columns is None else file.write(cells.columns.tobytes()))
            columns = None if cells.columns is None else np.zeros(0, np.int32)
            emptied = cells._replace(codes=nothing, folds=nothing, columns=columns)
            placed.append((replace(block, cells=emptied), first, middle, stop))
        file.write(b"\0")  # an empty file cannot be mapped
        file.flush()
        mapped = np.asarray(np.memmap(file, np.int8, "r+"))

    def restored(block: Block, first: int, middle: int, stop: int) -> Block:
        codes = mapped[first:middle]
        columns = None if block.cells.columns is None else mapped[middle:stop].view(np.int32)
        return replace(block, cells=block.cells._replace(codes=codes, folds=codes, columns=columns))

    return [restored(*place) for place in placed]
