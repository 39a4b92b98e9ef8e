"""A sample is blocks of respondents, and a way to map a function over them and add the results.

Such a sweep is a "pass". It calls `work(block, state, *arguments)` for every block, which returns
the block's new state and a result. Results are added with `+`, so lists are joined.

A sample's "rows" need not be its respondents in their original order: they are sorted by group, and
respondents with the same answers may share one weighted row. Shapes use G groups, J items, C
categories at most and P covariates x.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pybjme._engine.blocks import Piece, RespondentBlock, stack_codes
from pybjme._engine.workers import Workers
from pybjme._families.protocol import ABSENT_COUNT
from pybjme._kernels.layout import Floats, count_categories
from pybjme._responses.parts import Codes, MemoryPart
from pybjme._responses.survey import Survey

Result = TypeVar("Result")

# The count of a category that is to get no probability. It costs this much log-likelihood. With
# none, the gap between the category's intercepts would close for ever and stall all other steps.
TRACE_COUNT = 0.002

# One entry a block, on whichever machine holds the block. A pass makes new states and never changes
# old ones, so a state can start several fits, and a lost one can be computed again.
States = Sequence[Any]
# Takes a block, its state and further arguments; returns the new state and something to add up.
Pass = Callable[..., tuple[Any, Any]]


class ByGroup(dict[int, Any]):
    """Results of a pass by the number of the group, which are added group by group."""

    def __add__(self, other: "ByGroup") -> "ByGroup":
        """Add the results of groups that are in both dicts, and keep those that are in one."""
        total = ByGroup(self)
        for group, result in other.items():
            total[group] = total[group] + result if group in total else result
        return total


class Subsample(NamedTuple):
    """The sorted indices of some rows of a sample, with any weights that are to replace theirs."""

    rows: NDArray[np.intp]
    weights: Floats | None = None

    @classmethod
    def everyone(cls, sample: "Sample") -> "Subsample":
        """Select all rows of the sample, with their present weights."""
        return cls(np.arange(sample.n_rows))

    def piece(self, row_data: list[tuple[Codes, Floats, int, Any]]) -> Piece:
        """Join the data of these rows into one `Piece`, which can be packed into new blocks.

        `row_data` is the result of the pass `take_rows`: the codes, weights, group and covariates
        from each block that has any of the rows. This subsample's weights, if any, replace those.
        """
        codes, block_weights, block_groups, block_covariates = zip(*row_data, strict=True)
        weights = self.weights
        if weights is None:
            weights = np.concatenate(block_weights).astype(np.float64)
        groups = None
        if any(block_groups):
            groups = np.repeat(block_groups, list(map(len, block_weights)))
        covariates = None if block_covariates[0] is None else np.concatenate(block_covariates)
        return Piece(MemoryPart(stack_codes(list(codes))), weights, groups, 0, covariates)


class Sample(ABC):
    """Blocks of respondents that the solvers can pass over, in this process or on a cluster."""

    n_categories: NDArray[np.int64]
    n_rows: int
    dtype: DTypeLike
    workers: Workers
    # The row of each respondent, if they were sorted by group or those with the same answers share
    # a row. None means that respondent i is row i.
    positions: NDArray[np.intp] | None = None
    survey: Survey | None = None  # in the order of the rows

    @abstractmethod
    def map(self, work: Pass, states: States | None, *arguments: Any) -> tuple[States, Any]:
        """Run a pass. Return the new states, and the results added in the blocks' order."""

    @abstractmethod
    def on_rows(self, rows: Subsample, work: Callable[..., Result], *arguments: Any) -> Result:
        """Call `work(sample, *arguments)` on a `LocalSample` of the `rows`, where the data is."""

    @abstractmethod
    def reweighted(self, multipliers: Floats) -> "Sample":
        """The same rows with their weights multiplied by `multipliers`, shape (n_rows,)."""

    def add_up(self, work: Pass, states: States | None, *arguments: Any) -> Any:
        """Run a pass and return only its summed results, without the new states."""
        return self.map(work, states, *arguments)[1]

    @cached_property
    def _tallies(self) -> Floats:
        """Each group's weighted category counts, after a first column; shape (G, J, 1 + C).

        The entry [g, 0, 0] is the group's summed weight. A group without respondents has zeros.
        """
        by_group = self.add_up(_block_tallies, None, int(self.n_categories.max()))
        zeros = np.zeros_like(next(iter(by_group.values())))
        return np.array([by_group.get(g, zeros) for g in range(max(by_group) + 1)])

    @property
    def counts_by_group(self) -> Floats:
        """Each group's weighted counts of every item's categories, shape (G, J, C)."""
        return self._tallies[:, :, 1:]

    @property
    def sizes_by_group(self) -> Floats:
        """The summed weight of each group's respondents who gave any answer, shape (G,)."""
        return self._tallies[:, 0, 0]

    @cached_property
    def covariate_sums(self) -> Floats:
        """Each group's weighted sums of the products of (1, x), shape (G, 1 + P, 1 + P)."""
        by_group = self.add_up(_covariate_sums, None)
        return np.array([by_group[g] for g in range(len(by_group))])

    @cached_property
    def counts(self) -> Floats:
        """The weighted counts of every item's categories, over all groups; shape (J, C)."""
        return self.counts_by_group.sum(axis=0)

    def counts_for(self, n_groups: int, unused: Sequence[tuple[int, int]]) -> Floats:
        """The category counts for the items' M-step, with every zero raised; (n_groups, J, C).

        The model has either all groups of the sample, or one that pools them. An empty category of
        a graded item needs some count to keep its two intercepts in order. One that the whole
        sample lacks, as a fold or a subsample can by chance, gets half an answer, shared among the
        groups. One that only some groups lack gets `TRACE_COUNT`. So does one that nobody in the
        full data chose, which `unused` lists as (item, intercept), and one that only respondents
        of next to no weight chose, such as the careless.
        """
        counts = self.counts_by_group if n_groups > 1 else self.counts[None]
        substitutes = np.where(self.counts > 0, TRACE_COUNT, ABSENT_COUNT / n_groups)
        for item, intercept in unused:
            substitutes[item, intercept + 1] = TRACE_COUNT
        return np.where(counts > 0, np.maximum(counts, TRACE_COUNT), substitutes)

    @cached_property
    def size(self) -> float:
        """The summed weight of the respondents who gave any answer: N in every formula."""
        return float(self.sizes_by_group.sum())

    def by_respondent(self, values: NDArray) -> NDArray:
        """Turn values for each row into values for each respondent, in their original order."""
        return values if self.positions is None else values[self.positions]

    def by_row(self, values: NDArray) -> NDArray:
        """Turn a vector with an entry for each respondent into one with an entry for each row.

        A row that several respondents share gets the value of the last of them.
        """
        if self.positions is None:
            return values
        row_values = np.empty(self.n_rows, values.dtype)
        row_values[self.positions] = values
        return row_values


class LocalSample(Sample):
    """A sample whose blocks are in this process, and whose passes run on threads."""

    def __init__(
        self,
        blocks: list[RespondentBlock],
        n_categories: NDArray,
        workers: Workers,
        positions: Any = None,
        survey: Survey | None = None,
    ) -> None:
        self.blocks = blocks
        self.n_categories = n_categories
        self.workers = workers
        self.positions = positions
        self.survey = survey
        self.n_rows = sum(block.n_rows for block in blocks)
        self.dtype = blocks[0].weights.dtype

    def map(self, work: Pass, states: States | None, *arguments: Any) -> tuple[States, Any]:
        """Run a pass. Return the new states, and the results added in the blocks' order."""
        return self.workers.run_pass(work, self.blocks, states, arguments)

    def on_rows(self, rows: Subsample, work: Callable[..., Result], *arguments: Any) -> Result:
        """Return `work(sample, *arguments)` for a `LocalSample` of the `rows`."""
        return work(self.subset(rows), *arguments)

    def reweighted(self, multipliers: Floats) -> "LocalSample":
        """The same rows with their weights multiplied by `multipliers`, shape (n_rows,)."""
        return self.with_blocks(lambda block: block.reweighted(multipliers))

    def subset(self, rows: Subsample) -> "LocalSample":
        """Repack some of the rows as a new sample, or return this one if nothing would change."""
        if len(rows.rows) == self.n_rows and rows.weights is None:
            return self
        row_data = self.add_up(take_rows, None, rows.rows)
        blocks = rows.piece(row_data).blocks(self.dtype)
        survey = None if self.survey is None else self.survey.of_rows(rows.rows)
        return LocalSample(blocks, self.n_categories, self.workers, survey=survey)

    @property
    def groups(self) -> NDArray[np.intp]:
        """The number of each row's group, shape (n_rows,)."""
        return np.concatenate([np.full(block.n_rows, block.group) for block in self.blocks])

    def of_group(self, group: int) -> "LocalSample":
        """One group's rows as a sample without groups, in which they are numbered from 0."""
        group_blocks = [block for block in self.blocks if block.group == group]
        first_rows = accumulate((block.n_rows for block in group_blocks), initial=0)
        blocks = [
            replace(block, first_row=first_row, group=0)
            for block, first_row in zip(group_blocks, first_rows, strict=False)
        ]
        survey = None
        if self.survey is not None:
            survey = self.survey.of_rows(np.flatnonzero(self.groups == group))
        return LocalSample(blocks, self.n_categories, self.workers, survey=survey)

    def take(self) -> tuple[Codes, Floats]:
        """Unpack all rows, and return their codes, shape (n_rows, J), and their weights."""
        rows = Subsample.everyone(self)
        piece = rows.piece(self.add_up(take_rows, None, rows.rows))
        return piece.part.load(), np.asarray(piece.weights)

    def with_blocks(self, change: Callable[[RespondentBlock], RespondentBlock]) -> "LocalSample":
        """Return a sample of the same rows, with `change` applied to every block."""
        blocks = [change(block) for block in self.blocks]
        return LocalSample(blocks, self.n_categories, self.workers, self.positions, self.survey)


def take_rows(block: RespondentBlock, _: None, rows: NDArray[np.intp]) -> tuple[None, list]:
    """A pass that extracts those of the sample's sorted `rows` that are in this block.

    Its result is a list with one tuple (codes, weights, group, covariates), or an empty list if the
    block has none of the rows.
    """
    first, stop = np.searchsorted(rows, [block.first_row, block.first_row + block.n_rows])
    block_rows = rows[first:stop] - block.first_row
    if not len(block_rows):
        return None, []
    weights = block.row_weights[block_rows]
    return None, [(block.codes(block_rows), weights, block.group, block.covariates_of(block_rows))]


def _covariate_sums(block: RespondentBlock, _: None) -> tuple[None, ByGroup]:
    """A pass that gives a block's weighted sum of (1, x)(1, x)ᵀ, under the number of its group."""
    assert block.covariates is not None
    terms = np.column_stack([np.ones(block.n_rows), block.unpack(block.covariates)])
    return None, ByGroup({block.group: (terms * block.unpack(block.weights)).T @ terms})


def _block_tallies(block: RespondentBlock, _: None, n_categories: int) -> tuple[None, ByGroup]:
    """A pass that gives a block's weighted category counts (J, 1 + C), under its group's number.

    The first column is zero, except that its first entry holds the block's summed weight.
    """
    tallies = count_categories(block.cells, block.weights, n_categories)
    tallies[:, 0] = 0
    tallies[0, 0] = block.weights.sum(dtype=np.float64)
    return None, ByGroup({block.group: tallies})
