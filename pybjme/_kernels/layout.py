"""The arrays that kernels take, and how a kernel walks over an item's cells in either layout.

There are J items with at most C categories, and K factors θ. An item's linear predictor is η = aᵀθ.
A cell is one respondent's answer to one item. The dense layout stores a cell for every respondent
and item, and the sparse layout only those that were observed.

A block's respondents are cut into tiles that fit the processor's cache. A state has shape
(tiles, rows, width) with one column a respondent: K rows of means and, if posteriors are Gaussian,
the *triangle* of the covariance matrix, which is its lower triangle packed row by row.

The factors after the first `n_dense` are facets. They are independent given the others, and an item
has at most one, so every precision is an arrow matrix. A triangle leaves out the entries between
two facets, and so grows only in proportion to their number. A facet's row thus holds its entries
with the dense factors, and then its diagonal.

A function marked `by_type` gets its arguments' types when a kernel is compiled, and returns the
body for them. Its docstring describes the call as a kernel makes it.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import DTypeLike, NDArray

from pybjme._kernels.allocation import zeros
from pybjme._kernels.compiling import by_type, helper, kernel
from pybjme._kernels.lanes import load

Floats = NDArray[np.floating]
NodeCounts = int | NDArray[np.int64]  # for all items, or for each


class Cells(NamedTuple):
    """A block's responses, by tile and then by item, each item padded to whole lanes."""

    codes: NDArray[np.int8]  # category number plus one; 0 is missing or padding
    starts: NDArray[np.int64]  # (tiles, J + 1): where each item begins in `codes`
    columns: NDArray[np.int32] | None  # each cell's respondent within the tile; None if dense


class KernelKinds(NamedTuple):
    """Each item's family and number of categories, in the form that compiled code takes."""

    families: tuple[Any, ...]  # the `Family` objects in use
    codes: NDArray[np.int64]  # (J,): the `code` of each item's family
    n_categories: NDArray[np.int64]  # (J,)
    n_intercepts: NDArray[np.int64]  # (J,): C − 1, and any further parameters of the family
    n_term_rows: int  # how many rows the workspace `terms` needs for these families
    needs_pair_sums: bool  # whether any family's Hessian needs sums over pairs of categories


class ItemTable(NamedTuple):
    """Item parameters in the kernels' precision, each with its quadrature rule over η."""

    loadings: Floats  # (J, K)
    categories: Floats  # (J, 3, more than C): from the families' `tabulate`
    kinds: KernelKinds
    n_nodes: NDArray[np.int64]  # (J,): the size of each item's rule; all are one, or all are even
    rules: Floats  # from `hermite_rules`: rules[n, i] is node i of the n-node rule, and its weight
    logit_slopes: Floats  # (J, K): the most that a difference of two logits moves with θ
    n_dense: int  # how many factors are not facets
    n_intercepts: int  # C − 1


class NormalPrior(NamedTuple):
    """The normal distribution of the factors θ in one group."""

    mean: Floats  # (K,)
    precision: Floats  # (K, K)
    # (P, K): how a respondent's covariates move the mean. The kernels' callers allow for that.
    regression: Floats
    least_pivots: Floats  # (K,): half the squared diagonal of the precision's Cholesky factor

    @classmethod
    def of(cls, mean: Floats, precision: Floats, regression: Floats) -> "NormalPrior":
        """Build the prior, with the least pivots that a respondent's Newton step may have."""
        return cls(mean, precision, regression, np.linalg.cholesky(precision).diagonal() ** 2 / 2)


@cache
def hermite_rule(n_nodes: int) -> Floats:
    """Gauss-Hermite nodes and weights for a standard normal variable, shape (n_nodes, 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return np.column_stack([nodes, weights / weights.sum()])


@cache
def hermite_rules(max_nodes: int, dtype: DTypeLike) -> Floats:
    """Tabulate the standard normal Gauss-Hermite rules of one node and of every even size.

    Entry [n, i] holds node i of the rule with n nodes, and its weight. All other entries are zero.
    The shape is (max_nodes + 1, max_nodes, 2).
    """
    rules = np.zeros((max_nodes + 1, max_nodes, 2), dtype)
    for n in (1, *range(2, max_nodes + 1, 2)):
        rules[n, :n] = hermite_rule(n)
    return rules


@cache
def triangle_positions(n_factors: int) -> NDArray[np.intp]:
    """Return the position of each entry (k, m) in a full packed lower triangle; shape (K, K).

    Indexing such a triangle with the result gives its symmetric matrix. No facets are allowed for.
    """
    positions = np.zeros((n_factors, n_factors), dtype=np.intp)
    rows, columns = np.tril_indices(n_factors)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


@helper
def triangle_position(k: int, m: int, n_dense: int) -> int:
    """Return the position of the matrix entry (k, m), m ≤ k, in a packed triangle.

    Above row k lie dense rows of 1, 2, … entries and facets' rows of `n_dense` + 1 entries each.
    The position of (K, 0) is the size of the triangle for K factors.
    """
    dense_rows = min(k, n_dense)
    row_start = dense_rows * (dense_rows + 1) // 2 + (k - dense_rows) * (n_dense + 1)
    return row_start + min(m, n_dense)


@helper
def column_of(k: int, p: int, n_dense: int) -> int:
    """Return the matrix column of the pth stored entry in row k of a packed triangle.

    The row has min(k, n_dense) + 1 entries. The last of a facet's row is its diagonal, column k.
    """
    return p if p < n_dense else k


@helper
def dense_count(n_factors: int, size: int) -> int:
    """Infer the number of dense factors from the number of entries, `size`, in a triangle.

    A single facet counts as dense, since the triangle is then full. An empty triangle gives 0.
    """
    n_dense = n_factors
    while n_dense and triangle_position(n_factors, 0, n_dense) > size:
        n_dense -= 1
    return n_dense


@cache
def triangle_entries(n_factors: int, size: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the matrix row and column of each entry in a triangle that has `size` entries."""
    rows, columns = np.tril_indices(n_factors)
    kept = (columns < dense_count(n_factors, size)) | (rows == columns)
    return rows[kept], columns[kept]


def unpack_triangles(triangles: Floats, n_factors: int) -> Floats:
    """Unpack the triangles along the last axis into symmetric matrices; shape (..., K, K).

    The entries between two facets, which a triangle does not store, are zero.
    """
    rows, columns = triangle_entries(n_factors, triangles.shape[-1])
    matrices = np.zeros((*triangles.shape[:-1], n_factors, n_factors), triangles.dtype)
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
    return matrices


def posterior_covariances(triangles: Floats, n_factors: int) -> Floats:
    """Unpack n triangles of posterior covariances V into full matrices; shape (n, K, K).

    Facets are independent given the dense factors D. So the covariance of two different facets f
    and g, which a triangle does not store, is filled in as V[f, D] V[D, D]⁻¹ V[D, g].
    """
    matrices = unpack_triangles(triangles, n_factors)
    n_dense = dense_count(n_factors, triangles.shape[-1])
    if n_dense < n_factors:
        # The addition keeps the padding, whose state may be zero, finite.
        dense = matrices[:, :n_dense, :n_dense] + 1e-10 * np.eye(n_dense)
        cross = matrices[:, :n_dense, n_dense:]
        through_dense = cross.mT @ np.linalg.solve(dense, cross)
        off_diagonal = 1 - np.eye(n_factors - n_dense)
        matrices[:, n_dense:, n_dense:] += through_dense * off_diagonal
    return matrices


@by_type
def respondents_at(columns: Any, start: int, offset: int) -> Any:
    """Return the state columns of the respondents of WIDTH cells, for `load` and `store`.

    The cells begin `offset` after the item's first, which is at `start`. In the dense layout
    (`columns` is None) the respondents are consecutive, and the result is `offset` itself. In the
    sparse layout it is lanes of indices, read from `columns`.
    """
    if isinstance(columns, types.NoneType):
        return lambda columns, start, offset: offset
    return lambda columns, start, offset: load(columns, 0, start + offset)


@by_type
def respondent_of(columns: Any, start: int, cell: int) -> Any:
    """Return the state column of the respondent of an item's cell number `cell`.

    That is `cell` itself in the dense layout (`columns` is None), and `columns[start + cell]` in
    the sparse one, where `start` is the position of the item's first cell.
    """
    if isinstance(columns, types.NoneType):
        return lambda columns, start, cell: cell
    return lambda columns, start, cell: columns[start + cell]


@partial(by_type, _nrt=True)  # it returns an array, so it must keep its reference counts
def gather(columns: Any, start: int, size: int, rows: Floats, listed: Any, buffer: Floats) -> Any:
    """Rearrange `rows`, which has a column a respondent, to have one for each cell of an item.

    In the dense layout (`columns` is None) the two are the same, and `rows` itself is returned. In
    the sparse one, the rows numbered in `listed` are copied to `buffer` for the respondents of the
    `size` cells from `start` on, and `buffer` is returned. Its other rows are left as they were.
    """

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
    """Sum the respondents' `weights` (tiles, 1, width) by item and answer.

    The result has shape (J, 1 + n_categories). Column c + 1 is for category c, and column 0 for the
    stored cells that are missing or padding.
    """
    n_tiles, n_items = cells.starts.shape[0], cells.starts.shape[1] - 1
    counts = zeros((n_items, n_categories + 1), np.float64)
    for tile in range(n_tiles):
        for j in range(n_items):
            start = cells.starts[tile, j]
            for cell in range(cells.starts[tile, j + 1] - start):
                weight = weights[tile, 0, respondent_of(cells.columns, start, cell)]
                counts[j, cells.codes[start + cell]] += weight
    return counts
