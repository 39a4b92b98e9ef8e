"""Runs of respondents as category numbers: all that the engine sees of the data.

N is the number of respondents, and J that of the items.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

# Respondents × items, int8. A cell holds its category number plus one and 0 means "missing", so
# that the dense and the sparse form are the same matrix.
Codes = NDArray[np.int8] | csr_array
Result = TypeVar("Result")


@dataclass(frozen=True)
class MemoryPart:
    """Codes that are in memory already."""

    codes: Codes

    @property
    def n_rows(self) -> int:
        """The number of respondents."""
        return self.codes.shape[0]

    def load(self) -> Codes:
        """Return the codes, shape (n_rows, J)."""
        return self.codes


@dataclass(frozen=True)
class LazyPart:
    """Rows that are read and encoded whenever they are loaded."""

    load: Callable[[], Codes]
    n_rows: int


@dataclass(frozen=True)
class DaskPart:
    """A partition of a Dask collection; `delayed` computes its codes."""

    delayed: Any
    n_rows: int

    def load(self) -> NDArray[np.int8]:
        """Return the codes, shape (n_rows, J)."""
        return self.delayed.compute()


# A run of consecutive respondents. It can be pickled, so that a worker can load it.
Part = MemoryPart | LazyPart | DaskPart
Parts = tuple[Part, ...]


def dense(codes: Codes) -> NDArray[np.int8]:
    """Return codes in the dense form."""
    return codes if isinstance(codes, np.ndarray) else codes.toarray()


def all_codes(parts: Iterable[Part]) -> NDArray[np.int8]:
    """Load every part into one dense matrix, shape (N, J)."""
    return np.concatenate([dense(part.load()) for part in parts])


def map_parts(
    function: Callable[..., Result], parts: Sequence[Part], *by_part: Any
) -> list[Result]:
    """Return `function(codes, *entries)` for each part, in their order.

    Each of `by_part` is a list with one entry for each part. Dask parts are worked on where they
    are.
    """
    calls: list[Any] = list(zip(parts, *by_part, strict=True))
    if not isinstance(parts[0], DaskPart):
        return [function(part.load(), *arguments) for part, *arguments in calls]
    import dask

    tasks = (dask.delayed(function)(part.delayed, *arguments) for part, *arguments in calls)
    return list(dask.compute(*tasks))


def recode(parts: Sequence[Part], columns: list[int], codes: Iterable[Sequence[int]]) -> Parts:
    """Make item j of old column `columns[j]` (-1 for none), with `codes[j]` for its categories.

    Each part keeps its layout, and stays as lazy as it was.
    """
    table = np.zeros((len(columns), 128), dtype=np.int8)
    for j, new in enumerate(codes):
        table[j, 1 : len(new) + 1] = new
    return tuple(_then(partial(_recoded, columns, table), part, part.n_rows) for part in parts)


def rows_of(parts: Sequence[Part], kept: NDArray[np.bool_]) -> Parts:
    """Return the parts with only the rows in the mask `kept` (N,). Each stays as lazy as it was."""
    pairs = zip(parts, split_rows(kept, [part.n_rows for part in parts]), strict=True)
    return tuple(_then(itemgetter(rows), part, len(rows)) for part, rows in pairs if len(rows))


def split_rows(kept: NDArray[np.bool_], sizes: Sequence[int]) -> list[NDArray[np.intp]]:
    """Split a mask into consecutive blocks of these `sizes`; return the kept positions in each."""
    return [np.flatnonzero(block_mask) for block_mask in np.split(kept, np.cumsum(sizes)[:-1])]


def _then(change: Callable[[Codes], Codes], part: Part, n_rows: int) -> Part:
    """Return the part, of `n_rows` rows, whose codes are `change` of this part's codes.

    A part in memory is changed now, and any other whenever it is loaded.
    """
    if isinstance(part, DaskPart):
        import dask

        return DaskPart(dask.delayed(change)(part.delayed), n_rows)
    lazy = LazyPart(partial(_load_and, change, part), n_rows)
    return MemoryPart(lazy.load()) if isinstance(part, MemoryPart) else lazy


def _load_and(change: Callable[[Codes], Codes], part: Part) -> Codes:
    """Load a part, and return `change` of its codes."""
    return change(part.load())


def _recoded(columns: list[int], table: NDArray[np.int8], codes: Codes) -> Codes:
    """Return the codes whose cell (i, j) is `table[j, codes[i, columns[j]]]`, in the same layout.

    `table` has the shape (J, 128). Where `columns[j]` is −1 its row is all zeros, so the item is
    missing throughout.
    """
    n, width = codes.shape
    if isinstance(codes, np.ndarray):
        result = np.empty((n, len(columns)), dtype=np.int8)
        for j, column in enumerate(columns):
            result[:, j] = table[j, codes[:, column]]
        return result
    # Column -1 is a further, empty one.
    new = csr_array((codes.data, codes.indices, codes.indptr), shape=(n, width + 1))[:, columns]
    new.data = table[new.indices, new.data]
    new.eliminate_zeros()
    new.sort_indices()
    return new


def some_parts(parts: Sequence[Part], most: int = 4) -> list[tuple[Part, slice]]:
    """Return at most `most` evenly spaced parts, each with its rows among all respondents."""
    starts = np.cumsum([0, *(part.n_rows for part in parts)]).tolist()
    chosen = evenly_spaced_positions(len(parts), most)
    return [(parts[i], slice(starts[i], starts[i + 1])) for i in chosen]


def evenly_spaced_positions(n: int, most: int) -> list[int]:
    """Return at most `most` of the positions 0 to n − 1, evenly spaced from first to last."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(int).tolist()
