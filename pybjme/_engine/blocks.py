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
        """Sum weight × `values` (n_rows, R) over this block's respondents in each unit.

        `units` (N,) gives the unit, such as the cluster, of every row of the whole sample. The
        result has shape (n_units, R).
        """
        block_units = units[self.first_row :][: self.n_rows]
        indices = block_units, np.arange(self.n_rows)
        weights_by_unit = sparse.csr_array((self.row_weights, indices), (n_units, self.n_rows))
        return weights_by_unit @ values

    def tiles(self, first: int, stop: int) -> Self:
        """The block of the tiles from `first` up to `stop`. A sparse block has only one tile."""
        width = self.weights.shape[2]
        starts = self.cells.starts[first:stop]
        span = slice(starts[0, 0], starts[-1, -1])
        cells = self.cells._replace(codes=self.cells.codes[span], starts=starts - span.start)
        first_row = self.first_row + first * width
        n_rows = min(stop * width, self.n_rows) - first * width
        covariates = None if self.covariates is None else self.covariates[first:stop]
        return type(self)(
            cells, self.weights[first:stop], first_row, n_rows, self.group, covariates
        )

    def in_runs(self, length: int, may_be_sparse: bool) -> Iterator["RespondentBlock"]:
        """Repack the respondents, in their order, into blocks of at most `length` rows."""
        all_rows = np.arange(self.n_rows)
        codes = self.codes(all_rows)
        weights = self.row_weights
        covariates = self.covariates_of(all_rows)
        for first in range(0, self.n_rows, length):
            rows = slice(first, first + length)
            yield from make_blocks(
                codes[rows],
                weights[rows],
                self.first_row + first,
                self.weights.dtype,
                may_be_sparse=may_be_sparse,
                group=self.group,
                covariates=None if covariates is None else covariates[rows],
            )

    def repack_marked(self, mask: NDArray[np.bool_]) -> tuple["RespondentBlock", tuple] | None:
        """Repack the respondents in `mask` (tiles, 1, width) into a smaller block, if that pays.

        Returns that block and an index, with which `state[index]` gives those respondents' rows,
        shape (n_marked, R), of a state of this block. Returns None for a sparse block, or if too
        few cells would be saved. At least one respondent must be marked.
        """
        n_tiles, _, width = mask.shape
        n_items = self.cells.starts.shape[1] - 1
        tiles, columns = np.nonzero(mask[:, 0])
        n_marked = len(tiles)
        n_cells_saved = (mask.size - 2 * n_marked) * n_items
        if self.cells.columns is not None or n_cells_saved < _WORTH_REPACKING:
            return None
        index = tiles, slice(None), columns
        cells, new_width = _pack_dense(self.cells.codes.reshape(n_tiles, -1, width)[index])
        weights = _tiled(self.weights[index], len(cells.starts), new_width, self.weights.dtype)
        small_block = RespondentBlock(cells, weights, 0, n_marked, self.group)
        if self.covariates is not None:
            small_block = replace(small_block, covariates=small_block.pack(self.covariates[index]))
        return small_block, index

    def of_items(self, items: NDArray[np.intp]) -> Self:
        """The block with only the answers to these items, in this order and the same layout."""
        n_tiles, _, width = self.weights.shape
        old_starts = self.cells.starts
        sizes = np.diff(old_starts)[:, items]
        # Each tile's row of starts ends where the next tile's begins.
        offsets = np.r_[0, sizes.cumsum()]
        starts = offsets[len(items) * np.arange(n_tiles)[:, None] + np.arange(len(items) + 1)]
        if self.cells.columns is None:
            codes = self.cells.codes.reshape(n_tiles, -1, width)[:, items].ravel()
            return replace(self, cells=Cells(codes, starts, None))
        displacements = np.repeat(old_starts[0, items] - starts[0, :-1], sizes[0])
        kept = np.arange(starts[0, -1]) + displacements
        return replace(self, cells=Cells(self.cells.codes[kept], starts, self.cells.columns[kept]))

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
        """The codes of the `wanted` rows of the block, shape (len(wanted), J).

        They are a NumPy array if the layout is dense, and a CSR array if it is sparse.
        """
        n_tiles, _, width = self.weights.shape
        n_items = self.cells.starts.shape[1] - 1
        codes = self.cells.codes
        if self.cells.columns is None:
            return codes.reshape(n_tiles, n_items, width)[wanted // width, :, wanted % width]
        rows, items = self.positions()
        is_observed = codes > 0
        entries = codes[is_observed], (rows[is_observed], items[is_observed])
        return sparse.csr_array(entries, (self.n_rows, n_items))[wanted]

    def reweighted(self, multipliers: Floats, first_row: int = 0) -> Self:
        """The block with each respondent's weight multiplied by their entry of `multipliers`.

        That array has an entry for each row of the sample from `first_row` on.
        """
        block_multipliers = multipliers[self.first_row - first_row :][: self.n_rows]
        return replace(self, weights=self.weights * self.pack(block_multipliers[:, None]))

    def masked(self, is_seen: NDArray[np.bool_]) -> Self:
        """The block with every stored cell made missing where the mask `is_seen` is false."""
        return replace(self, cells=self.cells._replace(codes=self.cells.codes * is_seen))


def hash_numbers(numbers: NDArray[np.uint64], seed: int) -> NDArray[np.uint64]:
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
    """Cut the respondents of `codes`, shape (n, J), into blocks of nearly equal size and pack them.

    They are all of one `group`, and begin at `first_row` in the sample. `weights` (n,) are ones by
    default, and become zero for respondents without answers. `mapper` acts as `map` does, and may
    pack the blocks on threads. If a pass over them `is_shared` by threads, all but the smallest
    data make two blocks or more.
    """
    n_rows, n_items = codes.shape
    if n_rows == 0:
        return []
    n_observed = int(np.count_nonzero(codes) if isinstance(codes, np.ndarray) else codes.nnz)
    is_sparse = may_be_sparse and suits_sparse_layout(n_observed, n_rows * n_items)
    pack_cells = _pack_sparse if is_sparse else _pack_dense
    n_blocks = _count_blocks(n_rows, n_items, n_observed, is_sparse, is_shared)
    edges = np.linspace(0, n_rows, n_blocks + 1).astype(int).tolist()

    def pack_block(span: tuple[int, int]) -> RespondentBlock:
        """Pack the codes, weights and covariates of the rows in the span (first, stop)."""
        first, stop = span
        cells, width = pack_cells(codes[first:stop])
        row_weights = np.ones(stop - first) if weights is None else weights[first:stop]
        packed_weights = _tiled(row_weights[:, None], len(cells.starts), width, dtype)
        # A respondent without answers must not count in N or dilute the factor correlations.
        packed_weights = packed_weights * has_any_answer(cells, width)
        block = RespondentBlock(cells, packed_weights, first_row + first, stop - first, group)
        if covariates is None:
            return block
        return replace(block, covariates=block.pack(covariates[first:stop]))

    return list(mapper(pack_block, list(pairwise(edges))))


def _count_blocks(
    n_rows: int, n_items: int, n_observed: int, is_sparse: bool, is_shared: bool
) -> int:
    """Choose how many blocks to make, so that each stores about `_BLOCK_CELLS` cells.

    The number is one or even. It is at least two if threads share the pass and the data are large
    enough for that to pay.
    """
    if is_sparse:
        # With few cells for each item, most lanes would be padding.
        block_cells = max(_BLOCK_CELLS, 4 * WIDTH * n_items)
        block_rows = min(block_cells * n_rows // max(n_observed, 1), _SPARSE_BLOCK_ROWS)
    else:
        block_rows = max(_BLOCK_CELLS // n_items, _TILE)
    n_blocks = -(-n_rows // block_rows)  # rounded up
    if is_shared and n_observed > _SHARED_FROM and n_rows > _TILE:
        n_blocks = max(n_blocks, 2)
    if n_blocks > 1 and n_blocks % 2 == 1:
        n_blocks += 1  # core counts are even
    return n_blocks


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
        """Load the answers and pack them into blocks, each of which holds only one group.

        For that the respondents are sorted by group, and keep their order within a group.
        """
        codes = self.part.load()
        first_row = self.first_row
        if self.groups is None:
            return make_blocks(
                codes, self.weights, first_row, dtype, mapper, covariates=self.covariates
            )
        order = group_sort_order(self.groups)
        group_starts = np.flatnonzero(np.diff(self.groups[order])) + 1
        blocks = []
        for rows in np.split(order, group_starts):
            blocks += make_blocks(
                codes[rows],
                None if self.weights is None else self.weights[rows],
                first_row,
                dtype,
                mapper,
                group=int(self.groups[rows[0]]),
                covariates=None if self.covariates is None else self.covariates[rows],
            )
            first_row += len(rows)
        return blocks


def group_sort_order(groups: NDArray[np.intp]) -> NDArray[np.intp]:
    """The order in which respondents are packed: a stable sort by the number of their group."""
    return np.argsort(groups, kind="stable")


def has_any_answer(cells: Cells, width: int) -> NDArray[np.bool_]:
    """Which respondents gave any answer, shape (tiles, 1, width)."""
    if cells.columns is None:
        return cells.codes.reshape(len(cells.starts), -1, width).max(axis=1, keepdims=True) > 0
    return np.bincount(cells.columns[cells.codes > 0], minlength=width).reshape(1, 1, width) > 0


def as_csr(codes: Codes) -> sparse.csr_array:
    """Convert codes (n, J) to a CSR array of the observed cells, sorted by item in each row."""
    if not isinstance(codes, np.ndarray):
        return codes.sorted_indices()
    # SciPy's conversion takes several times as long.
    is_observed = codes > 0
    items = np.broadcast_to(np.arange(codes.shape[1], dtype=np.int32), codes.shape)[is_observed]
    starts = np.concatenate([[0], np.cumsum(np.count_nonzero(is_observed, axis=1))])
    # SciPy would otherwise copy the items into the wider type of the two.
    starts = starts.astype(sparse.get_index_dtype(maxval=starts[-1]))
    return sparse.csr_array((codes[is_observed], items, starts), codes.shape)


def stack_codes(pieces: list[Codes]) -> Codes:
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
    """Pack codes (n, J) in the dense layout, and return the cells and the width of a tile.

    There are as few tiles as `_TILE` allows, all of one width that is a multiple of `WIDTH`.
    """
    n_rows, n_items = codes.shape
    n_tiles = -(-n_rows // _TILE)  # both divisions round up
    width = int(_whole_lanes(-(-n_rows // n_tiles)))
    flat_codes = _tiled(dense(codes), n_tiles, width, np.int8).ravel()
    starts = width * (n_items * np.arange(n_tiles)[:, None] + np.arange(n_items + 1))
    return Cells(flat_codes, starts, None), width


def _pack_sparse(codes: Codes) -> tuple[Cells, int]:
    """Pack codes (n, J) in the sparse layout, and return the cells and the width of its one tile.

    Each item's observed cells are listed with their respondents, and padded with missing cells to a
    multiple of `WIDTH`.
    """
    by_item = sparse.csc_array(codes)
    # Padding points at a spare respondent, so that no real one is written twice in a store.
    width = int(_whole_lanes(by_item.shape[0] + 1))
    sizes = np.diff(by_item.indptr).astype(np.int64)
    starts = np.concatenate([[0], np.cumsum(_whole_lanes(sizes))])
    destinations = np.arange(by_item.nnz) + np.repeat(starts[:-1] - by_item.indptr[:-1], sizes)
    flat_codes = np.zeros(starts[-1], np.int8)
    flat_codes[destinations] = by_item.data
    columns = np.full(starts[-1], width - 1, np.int32)
    columns[destinations] = by_item.indices
    return Cells(flat_codes, starts[None], columns), width
