"""Packing respondents into blocks, in the layout that suits their share of observed cells.

A block holds the consecutive respondents of one task, all of one group. They are cut into tiles of
`width` respondents that fit the processor's cache, and the last tile is padded. An array with R
values for each respondent, such as a state, is "packed" to the shape (tiles, R, width). A lane is
one of the `WIDTH` respondents or cells that the kernels compute at once.

A cell is one respondent's answer to one item. Its code is the category's number plus one, or 0 if
it is missing. `Cells.codes` lists the codes by tile and then by item, and `Cells.starts`, of shape
(tiles, J + 1), says where each item begins. There are two layouts:

- The dense layout stores every cell, and `Cells.columns` is None.
- The sparse layout has one tile and stores only the observed cells, each item padded to whole
  lanes. `Cells.columns` gives each cell's respondent.

Shapes use N respondents in the whole sample, J items, K factors and P covariates.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from pybjme._kernels.lanes import WIDTH
from pybjme._kernels.layout import Cells, Floats
from pybjme._responses.parts import Codes, Part, dense

N_FOLDS = 5
_TILE = 256  # the most respondents in a tile of the dense layout
# Enough work to hide the cost of a call, and little enough for Ctrl-C to be heard. Blocks depend on
# the data alone, so that sums are added in the same order for any number of threads.
_BLOCK_CELLS = 150_000
_SHARED_FROM = 30_000  # cells, from which two threads are quicker than one
_SPARSE_BLOCK_ROWS = 16_384
_WORTH_REPACKING = 20_000  # cells, whose pass takes as long as packing a small block


@dataclass(frozen=True)
class RespondentBlock:
    """Consecutive respondents, packed for the kernels."""

    cells: Cells
    weights: Floats  # (tiles, 1, width), zero in the padding; its dtype is the working precision
    first_row: int  # the row of its first respondent in the whole sample
    n_rows: int
    group: int = 0  # the group of all its respondents
    covariates: Floats | None = None  # (tiles, P, width), centred at their means in the group

    @property
    def row_weights(self) -> Floats:
        """The respondents' weights without the padding, shape (n_rows,)."""
        return self.unpack(self.weights)[:, 0]

    def shifts(self, regression: Floats) -> Floats:
        """Each respondent's shift Bᵀx of the factors' prior mean, shape (tiles, K, width).

        B is `regression` (P, K), and x holds the respondent's centred covariates.
        """
        assert self.covariates is not None
        return regression.T.astype(self.covariates.dtype) @ self.covariates

    def covariates_of(self, rows: NDArray[np.intp]) -> Floats | None:
        """The covariates of some rows of the block, shape (len(rows), P); None if it has none."""
        return None if self.covariates is None else self.unpack(self.covariates)[rows]

    def pack(self, values: NDArray) -> Floats:
        """Pack values (n_rows, R) to (tiles, R, width), zero-padded, in the block's precision."""
        n_tiles, _, width = self.weights.shape
        return _tiled(values, n_tiles, width, self.weights.dtype)

    def unpack(self, state: NDArray) -> NDArray:
        """Unpack an array (tiles, R, width) to (n_rows, R), and drop the padding."""
        return state.transpose(0, 2, 1).reshape(-1, state.shape[1])[: self.n_rows]

    def weighted_totals(self, values: Floats, units: NDArray, n_units: int) -> Floats:
        """The respondents' `values` (n, R), weighted and summed by the sample's `units` (N,)."""
        places = units[self.first_row :][: self.n_rows], np.arange(self.n_rows)
        weights = self.row_weights
        return sparse.csr_array((weights, places), (n_units, self.n_rows)) @ values

    def tiles(self, first: int, stop: int) -> Self:
        """The respondents of some tiles. A sparse block has only one."""
        width, starts = self.weights.shape[2], self.cells.starts[first:stop]
        own = slice(starts[0, 0], starts[-1, -1])
        cells = self.cells._replace(codes=self.cells.codes[own], starts=starts - own.start)
        n_rows = min(stop * width, self.n_rows) - first * width
        weights, first_row = self.weights[first:stop], self.first_row + first * width
        covariates = None if self.covariates is None else self.covariates[first:stop]
        return type(self)(cells, weights, first_row, n_rows, self.group, covariates)

    def in_runs(self, length: int, may_be_sparse: bool) -> Iterator["RespondentBlock"]:
        """The same respondents in blocks of at most this many."""
        rows = np.arange(self.n_rows)
        codes, weights = self.codes(rows), self.unpack(self.weights)
        covariates = self.covariates_of(rows)
        for first in range(0, self.n_rows, length):
            own = slice(first, first + length)
            yield from make_blocks(
                codes[own],
                weights[own, 0],
                self.first_row + first,
                self.weights.dtype,
                may_be_sparse=may_be_sparse,
                group=self.group,
                covariates=None if covariates is None else covariates[own],
            )

    def of_marked(self, marks: NDArray[np.bool_]) -> tuple["RespondentBlock", tuple] | None:
        """A block of the respondents with `marks` (tiles, 1, width), and their index in a state.

        There is none unless they are so few that it saves work.
        """
        (n_tiles, _, width), cells = marks.shape, self.cells
        tiles, lanes = np.nonzero(marks[:, 0])
        n_spared = (marks.size - 2 * len(tiles)) * (cells.starts.shape[1] - 1)
        if cells.columns is not None or n_spared < _WORTH_REPACKING:
            return None
        places = tiles, slice(None), lanes
        cells, width = _pack_dense(cells.codes.reshape(n_tiles, -1, width)[places])
        weights = _tiled(self.weights[places], len(cells.starts), width, self.weights.dtype)
        few = RespondentBlock(cells, weights, 0, len(tiles), self.group)
        if self.covariates is not None:
            few = replace(few, covariates=few.pack(self.covariates[places]))
        return few, places

    def of_items(self, items: NDArray[np.intp]) -> Self:
        """The answers to some of the items."""
        (n_tiles, _, width), starts = self.weights.shape, self.cells.starts
        sizes = np.diff(starts)[:, items]
        edges = np.r_[0, sizes.cumsum()][
            len(items) * np.arange(n_tiles)[:, None] + np.arange(len(items) + 1)
        ]
        if self.cells.columns is None:
            codes, columns = self.cells.codes.reshape(n_tiles, -1, width)[:, items].ravel(), None
        else:
            cells = np.arange(edges[0, -1]) + np.repeat(starts[0, items] - edges[0, :-1], sizes[0])
            codes, columns = self.cells.codes[cells], self.cells.columns[cells]
        return replace(self, cells=Cells(codes, edges, columns))

    def positions(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The row within the block, and the item, of every stored cell, the padding included."""
        n_tiles, _, width = self.weights.shape
        sizes = np.diff(self.cells.starts)
        items = np.repeat(np.tile(np.arange(sizes.shape[1]), n_tiles), sizes.ravel())
        if self.cells.columns is not None:
            return self.cells.columns.astype(np.intp), items
        rows = np.arange(n_tiles * width).reshape(n_tiles, 1, width)
        return np.broadcast_to(rows, (*sizes.shape, width)).ravel(), items

    def codes(self, wanted: NDArray[np.intp]) -> Codes:
        """The responses of some rows of the block, shape (len(wanted), J)."""
        n_tiles, _, width = self.weights.shape
        codes, n_items = self.cells.codes, self.cells.starts.shape[1] - 1
        if self.cells.columns is None:
            return codes.reshape(n_tiles, n_items, width)[wanted // width, :, wanted % width]
        rows, items = self.positions()
        seen, shape = codes > 0, (self.n_rows, n_items)
        return sparse.csr_array((codes[seen], (rows[seen], items[seen])), shape)[wanted]

    def reweighted(self, factors: Floats, first_row: int = 0) -> Self:
        """With the weights multiplied by `factors`, which are for the rows from `first_row` on."""
        own = factors[self.first_row - first_row :][: self.n_rows]
        return replace(self, weights=self.weights * self.pack(own[:, None]))

    def folds(self, seed: int, item_keys: NDArray[np.intp]) -> NDArray[np.int8]:
        """Each stored cell's fold, from a hash, so that layout and blocking make no difference."""
        rows, items = self.positions()
        cell = (rows + self.first_row) * len(item_keys) + item_keys[items]
        hashed = mixed_bits(cell.astype(np.uint64), seed)
        return (((hashed >> np.uint64(32)) * np.uint64(N_FOLDS)) >> np.uint64(32)).astype(np.int8)

    def masked(self, is_seen: NDArray[np.bool_]) -> Self:
        """The block with every stored cell made missing where the mask `is_seen` is false."""
        return replace(self, cells=self.cells._replace(codes=self.cells.codes * is_seen))


def mixed_bits(numbers: NDArray[np.uint64], seed: int) -> NDArray[np.uint64]:
    """Hash each number with a seed, by multiplying and shifting. The high bits pass for random."""
    product = (numbers + np.uint64(seed % 2**64)) * np.uint64(0x9E3779B97F4A7C15)
    return (product ^ (product >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)


def suits_sparse_layout(n_observed: int, n_cells: int) -> bool:
    """Whether to use the sparse layout: for under 30 % observed of more than 20,000 cells.

    A cell in the sparse layout costs about three dense ones, and small data is not worth compiling
    that layout for.
    """
    return n_observed < 0.3 * n_cells and n_cells > 20_000


def make_blocks(
    codes: Codes,
    weights: Floats | None,
    first_row: int,
    dtype: DTypeLike,
    mapper: Callable[..., Iterable[RespondentBlock]] = map,
    may_be_sparse: bool = True,
    group: int = 0,
    covariates: Floats | None = None,
    is_shared: bool = True,
) -> list[RespondentBlock]:
    """Cut the respondents of `codes`, shape (n, J), into blocks of nearly equal size.

    If a pass over them `is_shared` by threads, all but the smallest data make two blocks or more.
    """
    n_rows, n_items = codes.shape
    if n_rows == 0:
        return []
    n_observed = np.count_nonzero(codes) if isinstance(codes, np.ndarray) else codes.nnz
    is_sparse = may_be_sparse and suits_sparse_layout(int(n_observed), n_rows * n_items)
    if is_sparse:
        # With few cells an item, most lanes would be padding.
        wanted = max(_BLOCK_CELLS, 4 * WIDTH * n_items) * n_rows // max(n_observed, 1)
        block_rows = min(int(wanted), _SPARSE_BLOCK_ROWS)
    else:
        block_rows = max(_BLOCK_CELLS // n_items, _TILE)
    is_shared = is_shared and int(n_observed) > _SHARED_FROM and n_rows > _TILE
    n_blocks = max(-(-n_rows // block_rows), 1 + is_shared)
    n_blocks += n_blocks % 2 if n_blocks > 1 else 0  # core counts are even
    edges = np.linspace(0, n_rows, n_blocks + 1).astype(int).tolist()

    def block_of(span: tuple[int, int]) -> RespondentBlock:
        first, stop = span
        cells, width = (_pack_sparse if is_sparse else _pack_dense)(codes[first:stop])
        weight = np.ones(stop - first) if weights is None else weights[first:stop]
        # A respondent without answers must not count in N or dilute the factor correlations.
        tiled = _tiled(weight[:, None], len(cells.starts), width, dtype) * answered(cells, width)
        block = RespondentBlock(cells, tiled, first_row + first, stop - first, group)
        if covariates is None:
            return block
        return replace(block, covariates=block.pack(covariates[first:stop]))

    return list(mapper(block_of, list(pairwise(edges))))


class Piece(NamedTuple):
    """Consecutive respondents before packing: their answers, weights, groups and covariates."""

    part: Part
    weights: Floats | None
    groups: NDArray[np.intp] | None
    first_row: int = 0
    covariates: Floats | None = None

    def blocks(
        self, dtype: DTypeLike, mapper: Callable[..., Iterable[RespondentBlock]] = map
    ) -> list[RespondentBlock]:
        """Load and pack them, in the order of `by_group` and with one group a block."""
        codes, (_, weights, groups, first_row, covariates) = self.part.load(), self
        if groups is None:
            return make_blocks(codes, weights, first_row, dtype, mapper, covariates=covariates)
        order, blocks = by_group(groups), []
        for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            own, known = (None if v is None else v[rows] for v in (weights, covariates))
            group = int(groups[rows[0]])
            blocks += make_blocks(codes[rows], own, first_row, dtype, mapper, True, group, known)
            first_row += len(rows)
        return blocks


def by_group(groups: NDArray[np.intp]) -> NDArray[np.intp]:
    """The order in which respondents are packed: a stable sort by the number of their group."""
    return np.argsort(groups, kind="stable")


def answered(cells: Cells, width: int) -> NDArray[np.bool_]:
    """Which respondents gave any answer, shape (tiles, 1, width)."""
    if cells.columns is None:
        return cells.codes.reshape(len(cells.starts), -1, width).max(axis=1, keepdims=True) > 0
    return np.bincount(cells.columns[cells.codes > 0], minlength=width).reshape(1, 1, width) > 0


def listed(codes: Codes) -> sparse.csr_array:
    """The answers of each row, in the order of the items."""
    if not isinstance(codes, np.ndarray):
        return codes.sorted_indices()
    # SciPy's own conversion takes several times as long.
    seen = codes > 0
    items = np.broadcast_to(np.arange(codes.shape[1], dtype=np.int32), codes.shape)[seen]
    starts = np.concatenate([[0], np.cumsum(np.count_nonzero(seen, axis=1))])
    # SciPy would otherwise copy the items into the wider type of the two.
    starts = starts.astype(sparse.get_index_dtype(maxval=starts[-1]))
    return sparse.csr_array((codes[seen], items, starts), codes.shape)


def stack(pieces: list[Codes]) -> Codes:
    """Stack arrays of codes, each (n, J), by rows. The result is sparse if any of them is."""
    arrays = [piece for piece in pieces if isinstance(piece, np.ndarray)]
    if len(arrays) == len(pieces):
        return np.concatenate(arrays)
    return sparse.csr_array(sparse.vstack([sparse.csr_array(piece) for piece in pieces]))


def _whole_lanes(count: NDArray | int) -> NDArray | int:
    """Round a count up to a multiple of `WIDTH`, the number of lanes."""
    return -(-count // WIDTH) * WIDTH


def _tiled(values: NDArray, n_tiles: int, width: int, dtype: DTypeLike) -> NDArray:
    """Pad values (n, R) with rows of zeros, and lay them out as (n_tiles, R, width)."""
    padded = np.zeros((n_tiles * width, values.shape[1]), dtype)
    padded[: len(values)] = values
    return padded.reshape(n_tiles, width, -1).transpose(0, 2, 1).copy()


def _pack_dense(codes: Codes) -> tuple[Cells, int]:
    n_rows, n_items = codes.shape
    n_tiles = -(-n_rows // _TILE)
    width = int(_whole_lanes(-(-n_rows // n_tiles)))
    flat = _tiled(dense(codes), n_tiles, width, np.int8).ravel()
    starts = width * (n_items * np.arange(n_tiles)[:, None] + np.arange(n_items + 1))
    return Cells(flat, starts, None), width


def _pack_sparse(codes: Codes) -> tuple[Cells, int]:
    by_item = sparse.csc_array(codes)
    # Padding points at a spare respondent, so that no real one is written twice in a store.
    width = int(_whole_lanes(by_item.shape[0] + 1))
    sizes = np.diff(by_item.indptr).astype(np.int64)
    starts = np.concatenate([[0], np.cumsum(_whole_lanes(sizes))])
    places = np.arange(by_item.nnz) + np.repeat(starts[:-1] - by_item.indptr[:-1], sizes)
    flat, columns = np.zeros(starts[-1], np.int8), np.full(starts[-1], width - 1, np.int32)
    flat[places], columns[places] = by_item.data, by_item.indices
    return Cells(flat, starts[None], columns), width
