"""The arrays that kernels take, and how a kernel walks over an item's cells in either layout.

A block's respondents are cut into tiles that fit the processor's cache. A state has shape
(tiles, rows, width) with one column a respondent: K rows of means and, if posteriors are Gaussian,
the lower triangle of the covariance matrix row by row.

The factors after the first `n_dense` are facets. They are independent given the others, and an item
has at most one, so every precision is an arrow matrix. A triangle leaves out the entries between
two facets, and so grows only in proportion to their number.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import DTypeLike, NDArray

from pybjme._kernels.compiling import by_type, helper, kernel
from pybjme._kernels.lanes import load

Floats = NDArray[np.floating]
NodeCounts = int | NDArray[np.int64]  # for all items, or for each


class Cells(NamedTuple):
    """A block's responses, by tile and then by item, each item padded to whole lanes."""

    codes: NDArray[np.int8]  # category number plus one; 0 is missing or padding
    starts: NDArray[np.int64]  # (tiles, J + 1): where each item begins in `codes`
    columns: NDArray[np.int32] | None  # sparse layout: each cell's respondent within the tile


class KernelKinds(NamedTuple):
    """What kind each item is."""

    families: tuple[Any, ...]  # those in use
    codes: NDArray[np.int64]  # (J,): each item's family
    n_categories: NDArray[np.int64]  # (J,)
    n_term_rows: int  # how many rows of terms the families need
    needs_pair_sums: bool


class ItemTable(NamedTuple):
    """Item parameters in the kernels' precision, each with its quadrature rule over η."""

    loadings: Floats  # (J, K)
    categories: Floats  # (J, 3, more than C): from the families' `tabulate`
    kinds: KernelKinds
    n_nodes: NDArray[np.int64]  # (J,): all are one, or all are even
    rules: Floats  # from `hermite_rules`
    logit_slopes: Floats  # (J, K): the most that a difference of two logits moves with θ
    n_dense: int
    n_intercepts: int  # C − 1


class NormalPrior(NamedTuple):
    """The distribution of θ in one group."""

    mean: Floats  # (K,)
    precision: Floats  # (K, K)
    # (P, K): how a respondent's covariates move the mean. The kernels' callers allow for that.
    regression: Floats


@cache
def hermite_rule(n_nodes: int) -> Floats:
    """Gauss-Hermite nodes and weights for a standard normal variable, shape (n_nodes, 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return np.column_stack([nodes, weights / weights.sum()])


@cache
def hermite_rules(most: int, dtype: DTypeLike) -> Floats:
    """Row n begins with the `hermite_rule` of n nodes; shape (most + 1, most, 2)."""
    rules = np.zeros((most + 1, most, 2), dtype)
    for n in (1, *range(2, most + 1, 2)):
        rules[n, :n] = hermite_rule(n)
    return rules


@cache
def triangle_positions(n_factors: int) -> NDArray[np.intp]:
    """The index, shape (K, K), that turns a packed lower triangle into a symmetric matrix."""
    positions = np.zeros((n_factors, n_factors), dtype=np.intp)
    rows, columns = np.tril_indices(n_factors)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


@helper
def triangle_position(k: int, m: int, n_dense: int) -> int:
    """The position of entry (k, m), m ≤ k, in a triangle. That of (K, 0) is the triangle's size."""
    n = min(k, n_dense)
    return n * (n + 1) // 2 + (k - n) * (n_dense + 1) + min(m, n_dense)


@helper
def column_of(k: int, p: int, n_dense: int) -> int:
    """The column of the pth entry in row k of a triangle, which has min(k, n_dense) + 1 of them."""
    return p if p < n_dense else k


@helper
def dense_count(n_factors: int, size: int) -> int:
    """The `n_dense` of a triangle with this many entries. A single facet counts as dense."""
    n_dense = n_factors
    while n_dense and triangle_position(n_factors, 0, n_dense) > size:
        n_dense -= 1
    return n_dense


@cache
def triangle_entries(n_factors: int, size: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The row and the column of each entry in a triangle of this size."""
    rows, columns = np.tril_indices(n_factors)
    kept = (columns < dense_count(n_factors, size)) | (rows == columns)
    return rows[kept], columns[kept]


def symmetric(triangles: Floats, n_factors: int) -> Floats:
    """The matrices of triangles along the last axis, with zeros between facets; (..., K, K)."""
    rows, columns = triangle_entries(n_factors, triangles.shape[-1])
    matrices = np.zeros((*triangles.shape[:-1], n_factors, n_factors), triangles.dtype)
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
    return matrices


def posterior_covariances(triangles: Floats, n_factors: int) -> Floats:
    """The same for posteriors, in which facets covary through the other factors; (n, K, K)."""
    matrices, n = symmetric(triangles, n_factors), dense_count(n_factors, triangles.shape[-1])
    if n < n_factors:
        # The addition keeps the padding, whose state may be zero, finite.
        dense, cross = matrices[:, :n, :n] + 1e-10 * np.eye(n), matrices[:, :n, n:]
        matrices[:, n:, n:] += (
            cross.mT @ np.linalg.solve(dense, cross) * (1 - np.eye(n_factors - n))
        )
    return matrices


@by_type
def respondents_at(columns: Any, start: int, offset: int) -> Any:
    """Where in the state the respondents of WIDTH cells are."""
    if isinstance(columns, types.NoneType):
        return lambda columns, start, offset: offset
    return lambda columns, start, offset: load(columns, 0, start + offset)


@by_type
def respondent_of(columns: Any, start: int, cell: int) -> Any:
    """The same for one cell."""
    if isinstance(columns, types.NoneType):
        return lambda columns, start, cell: cell
    return lambda columns, start, cell: columns[start + cell]


@partial(by_type, _nrt=True)  # it returns an array, so it must keep its reference counts
def gather(columns: Any, start: int, size: int, rows: Floats, listed: Any, buffer: Floats) -> Any:
    """The `listed` of `rows` with a column for each of an item's cells."""

    def copy(columns: Any, start: Any, size: Any, rows: Any, listed: Any, buffer: Any) -> Any:
        for row in listed:
            for cell in range(size):
                buffer[row, cell] = rows[row, np.uint32(columns[np.uint64(start + cell)])]
        return buffer

    if isinstance(columns, types.NoneType):
        return lambda columns, start, size, rows, listed, buffer: rows
    return copy


@kernel
def count_categories(cells: Cells, weights: Floats, n_categories: int) -> Floats:
    """Weighted counts of the responses, shape (J, 1 + n_categories), missing first."""
    n_tiles, n_items = cells.starts.shape[0], cells.starts.shape[1] - 1
    counts = np.zeros((n_items, n_categories + 1))
    for tile in range(n_tiles):
        for j in range(n_items):
            start = cells.starts[tile, j]
            for cell in range(cells.starts[tile, j + 1] - start):
                weight = weights[tile, 0, respondent_of(cells.columns, start, cell)]
                counts[j, cells.codes[start + cell]] += weight
    return counts
