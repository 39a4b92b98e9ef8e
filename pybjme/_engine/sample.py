"""A sample is blocks of respondents, and a way to map a function over them and add the results."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pybjme._engine.blocks import Block, make_blocks, stack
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


class Sample(ABC):
    """Respondents that the solvers can pass over, wherever they are."""

    n_categories: NDArray[np.int64]
    n_rows: int
    dtype: DTypeLike
    workers: Workers

    @abstractmethod
    def map(self, work: Pass, states: States | None, *arguments: Any) -> tuple[States, Any]:
        """Run a pass over all blocks. Its results are added in the blocks' order."""

    @abstractmethod
    def on_rows(
        self, rows: NDArray[np.intp], work: Callable[..., Result], *arguments: Any
    ) -> Result:
        """Call `work` with a `LocalSample` of the sorted `rows`, where the data is."""

    def add_up(self, work: Pass, states: States | None, *arguments: Any) -> Any:
        """The summed results of a pass whose states are not needed."""
        return self.map(work, states, *arguments)[1]

    @cached_property
    def _tallies(self) -> Floats:
        return self.add_up(_tally, None, int(self.n_categories.max()))

    @cached_property
    def counts(self) -> Floats:
        """Weighted counts of the categories, shape (J, C)."""
        return np.ascontiguousarray(self._tallies[:, 1:])

    @cached_property
    def size(self) -> float:
        """The summed weight of the respondents who gave any answer: N in every formula."""
        return float(self._tallies[0, 0])

    def draw_rows(self, answers_an_item: int, seed: int) -> NDArray[np.intp]:
        """Enough random rows for nine items in ten to have this many answers; sorted."""
        answered = np.quantile(self.counts.sum(axis=1), 0.1) / self.size
        wanted = answers_an_item / max(answered * self._tallies[1, 0] / self.n_rows, 1e-12)
        # Leaving out a few rows would cost precision and save no time.
        if self.n_rows <= 1.25 * wanted:
            return np.arange(self.n_rows)
        return np.sort(np.random.default_rng(seed).choice(self.n_rows, int(wanted), replace=False))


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
    ) -> "LocalSample":
        """Load and pack the parts, a few at a time."""
        pieces = place_parts(parts, weights)
        # Threads share out the parts or, if there is only one, its blocks.
        over_parts, over_blocks = (
            (workers.over_blocks, map) if pieces[1:] else (map, workers.over_blocks)
        )

        def pack(piece: tuple[Part, Floats | None, int]) -> list[Block]:
            return make_blocks(piece[0].load(), piece[1], piece[2], dtype, over_blocks)

        groups = (pieces[i : i + workers.threads] for i in range(0, len(pieces), workers.threads))
        packed = (several for group in groups for several in over_parts(pack, group))
        lazy_rows = sum(part.n_rows for part in parts if not isinstance(part, MemoryPart))
        blocks = (block for several in packed for block in several)
        spill = lazy_rows * len(n_categories) >= SPILL_FROM
        return cls(_spilled(blocks) if spill else list(blocks), n_categories, workers)

    def map(self, work: Pass, states: States | None, *arguments: Any) -> tuple[States, Any]:
        """Run a pass over all blocks. Its results are added in the blocks' order."""
        return map_blocks(self.blocks, self.workers, work, states, arguments)

    def on_rows(
        self, rows: NDArray[np.intp], work: Callable[..., Result], *arguments: Any
    ) -> Result:
        """Call `work` with a `LocalSample` of the sorted `rows`."""
        return work(self.subset(rows), *arguments)

    def subset(self, rows: NDArray[np.intp], weights: Floats | None = None) -> "LocalSample":
        """The sorted `rows`, with their own weights unless others are given."""
        if len(rows) == self.n_rows and weights is None:
            return self
        codes, own_weights = self.take(rows)
        blocks = make_blocks(codes, own_weights if weights is None else weights, 0, self.dtype)
        return LocalSample(blocks, self.n_categories, self.workers)

    def take(self, rows: NDArray[np.intp] | None = None) -> tuple[Codes, Floats]:
        """The codes, shape (n, J), and the weights of the sorted `rows`, or of all."""
        wanted = np.arange(self.n_rows) if rows is None else rows
        return join_rows(self.add_up(take_rows, None, wanted))

    def with_blocks(self, change: Callable[[Block], Block]) -> "LocalSample":
        """The same respondents with every block changed, as for dealing or masking folds."""
        return LocalSample([change(b) for b in self.blocks], self.n_categories, self.workers)


def place_parts(
    parts: Sequence[Part], weights: Floats | None
) -> list[tuple[Part, Floats | None, int]]:
    """Each part that has rows, with its weights and the number of its first row."""
    firsts = np.cumsum([0, *(part.n_rows for part in parts)]).tolist()
    return [
        (part, None if weights is None else weights[first : first + part.n_rows], first)
        for part, first in zip(parts, firsts, strict=False)
        if part.n_rows
    ]


def take_rows(block: Block, _: None, rows: NDArray[np.intp]) -> tuple[None, list]:
    """A pass that lists the codes and weights of those of the sorted `rows` that a block holds."""
    first, stop = np.searchsorted(rows, [block.first_row, block.first_row + block.n_rows])
    own = rows[first:stop] - block.first_row
    return None, [(block.codes(own), block.unpack(block.weights)[own, 0])] if len(own) else []


def join_rows(pieces: list[tuple[Codes, Floats]]) -> tuple[Codes, Floats]:
    """Join what `take_rows` listed."""
    weights = np.concatenate([weights for _, weights in pieces]).astype(np.float64)
    return stack([codes for codes, _ in pieces]), weights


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


def _tally(block: Block, _: None, n_categories: int) -> tuple[None, Floats]:
    """Category counts; the first column holds the weight and the number of counted respondents."""
    tallies = count_categories(block.cells, block.weights, n_categories)
    tallies[:, 0] = 0
    tallies[:2, 0] = block.weights.sum(dtype=np.float64), np.count_nonzero(block.weights)
    return None, tallies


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
