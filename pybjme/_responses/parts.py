"""Runs of respondents as category numbers: all that the engine sees of the data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

# Respondents × items, int8. A cell holds its category number plus one and 0 means "missing", so
# that the dense and the sparse form are the same matrix.
Codes = NDArray[np.int8] | csr_array
Result = TypeVar("Result")


class Part(Protocol):
    """A run of consecutive respondents. It can be pickled, so that a worker can load it.

    A part of a Dask collection also has `delayed`, a `dask.delayed` of its codes.
    """

    @property
    def n_rows(self) -> int:
        """The number of respondents."""

    def load(self) -> Codes:
        """Return the codes, shape (n_rows, J)."""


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


def dense(codes: Codes) -> NDArray[np.int8]:
    """Return codes in the dense form."""
    return codes if isinstance(codes, np.ndarray) else codes.toarray()


def all_codes(parts: Iterable[Part]) -> NDArray[np.int8]:
    """Load every part into one dense matrix, shape (N, J)."""
    return np.concatenate([dense(part.load()) for part in parts])


def map_parts(
    function: Callable[..., Result], parts: Sequence[Part], *by_part: Any
) -> list[Result]:
    """Call a function on each part's codes, and its entry of each list; on Dask, where they are."""
    calls = list(zip(parts, *by_part, strict=True))
    if not hasattr(parts[0], "delayed"):
        return [function(part.load(), *rest) for part, *rest in calls]
    import dask

    return list(
        dask.compute(*(dask.delayed(function)(part.delayed, *rest) for part, *rest in calls))
    )


def spread_out(n: int, most: int) -> list[int]:
    """Choose at most so many of n places, evenly from the first to the last."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(int).tolist()
