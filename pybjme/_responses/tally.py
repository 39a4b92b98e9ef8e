"""The distinct values of each column, with their counts. Tallies of blocks of rows add up.

A block is a run of rows, as a frame or an array. Each of its cells gets a one-byte key. In a
"small" column, which holds only whole numbers from −127 to 127, that is the number's own byte. In
any other, the distinct values get the keys in the order in which they appear. The key 128 is the
blank. A cell's code is its category's number plus 1, or 0 if it is missing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._responses.codebook import Codebook

Block = pd.DataFrame | NDArray[Any]

# A cell's key is one byte, and this one says "blank". Small whole numbers are their own keys.
_BLANK = 128
MAX_DISTINCT = 255
_KEYS = np.delete(np.arange(256, dtype=np.uint8), _BLANK)
# Wide temporaries are made one tile at a time, which also keeps them in the cache.
_TILE_CELLS, _TILE_COLUMNS = 1 << 16, 64


@dataclass
class Tally:
    """The cells of one column that are not blank.

    Attributes
    ----------
    counts
        Cells by value, as they were spelled.
    many
        The column has more distinct values than an item can have, and `counts` is a sample.
    levels
        The declared order of an ordered categorical; empty if blocks of rows disagree on it.
    is_time
        The column's type is a date, a time or a duration.
    n_blank
        The number of empty cells.
    """

    counts: dict[Any, int]
    many: bool = False
    levels: tuple[Any, ...] | None = None
    is_time: bool = False
    n_blank: int = field(default=0, compare=False)

    def add(self, further: "Tally") -> None:
        """Add the tally of further rows to this one, keeping at most `MAX_DISTINCT` values.

        If the two declare different levels, the longer list stands if the shorter is part of it in
        the same order. Otherwise the levels become empty.
        """
        for value, n in further.counts.items():
            if value in self.counts or len(self.counts) < MAX_DISTINCT:
                self.counts[value] = self.counts.get(value, 0) + n
            else:
                self.many = True
        self.n_blank += further.n_blank
        self.many |= further.many
        self.is_time |= further.is_time
        if self.levels is None or further.levels is None:
            self.levels = further.levels if self.levels is None else self.levels
        elif self.levels != further.levels:
            fewer, more = sorted((self.levels, further.levels), key=len)
            agree = fewer and fewer == tuple(level for level in more if level in fewer)
            self.levels = more if agree else ()


class KeyedBlock:
    """A block of rows with one byte a cell, which is all that tallying and encoding need.

    `keys` has the block's shape. For each column, `tallies` has its tally and `used` the key of
    each value in that tally.
    """

    def __init__(self, block: Block) -> None:
        self.keys = np.empty(block.shape, dtype=np.uint8)
        is_small_column = np.zeros(block.shape[1], dtype=bool)
        for columns, numbers in _numeric_runs(block):
            is_small_column[columns] = _key_small_numbers(numbers, self.keys[:, columns])
        self.tallies: list[Tally] = []
        self.used: list[Sequence[int]] = []  # the keys of each tally's values, in order
        self.keys[:, ~is_small_column] = _BLANK
        counts = _count_keys(self.keys)
        # Flipping the sign bit sorts the keys as signed numbers.
        column, rank = np.nonzero(counts[:, np.arange(256) ^ 128])
        keys = (rank ^ 128).tolist()
        values = (rank - 128).tolist()
        if not isinstance(block, pd.DataFrame) and block.dtype.kind == "b":
            values = [bool(value) for value in values]
        cells = counts[column, rank ^ 128].tolist()
        ends = np.searchsorted(column, np.arange(len(is_small_column) + 1)).tolist()
        for j, is_small in enumerate(is_small_column.tolist()):
            if is_small:
                run = slice(ends[j], ends[j + 1])
                self.tallies.append(Tally(dict(zip(values[run], cells[run], strict=True))))
                self.used.append(keys[run])
            else:
                self.tallies.append(_key_column(column_of(block, j), self.keys[:, j]))
                self.used.append(_KEYS[: len(self.tallies[j].counts)].tolist())
            self.tallies[j].n_blank = len(block) - sum(self.tallies[j].counts.values())

    def encode(self, columns: list[int], codebook: Codebook) -> NDArray[np.int8]:
        """Return the codes, shape (rows, items), of the codebook's items, at these `columns`."""
        codes = [codebook.encode(j, self.tallies[c].counts) for j, c in enumerate(columns)]
        code_of_key = np.zeros((len(columns), 256), dtype=np.int8)
        places = [256 * i + key for i, j in enumerate(columns) for key in self.used[j]]
        code_of_key.reshape(-1)[places] = [code for column in codes for code in column]
        code_of_key[:, _BLANK] = [codebook.code_of_blank(j) for j in range(len(columns))]
        uses_all_columns = columns == list(range(len(self.tallies)))
        result = np.empty((len(self.keys), len(columns)), dtype=np.int8)
        offsets = 256 * np.arange(len(columns))
        shifts = None if code_of_key[:, _BLANK].any() else self._shifts(columns, codes)
        for rows in _slices(len(result), max(1, _TILE_CELLS // max(1, len(columns)))):
            keys = (
                self.keys[rows] if uses_all_columns else np.take(self.keys[rows], columns, axis=1)
            )
            if shifts is None:
                np.take(code_of_key, keys + offsets, out=result[rows], mode="clip")
            else:
                np.multiply(keys + shifts, keys != _BLANK, out=result[rows].view(np.uint8))
        return result

    def _shifts(self, columns: list[int], codes: list[list[int]]) -> NDArray[np.uint8] | None:
        """Return each column's code minus key, modulo 256, or None unless it is constant in each.

        `codes` has the code of each value in each of the `columns`. Adding a shift is faster than
        looking the code up.
        """
        shifts = []
        for j, column in zip(columns, codes, strict=True):
            steps = {(code - key) % 256 for code, key in zip(column, self.used[j], strict=True)}
            if len(steps) > 1:
                return None
            shifts.append(steps.pop() if steps else 0)
        return np.array(shifts, dtype=np.uint8)


def column_of(block: Block, j: int) -> pd.Series:
    """Return one column, with the masked cells of an array blank."""
    if isinstance(block, pd.DataFrame):
        return block.iloc[:, j]
    cells = np.ma.getdata(block)[:, j]
    if not cells.dtype.isnative:
        cells = cells.astype(cells.dtype.newbyteorder("="))
    column = pd.Series(cells.astype(np.float32) if cells.dtype == np.float16 else cells)
    return column.mask(block.mask[:, j]) if np.ma.is_masked(block) else column  # type: ignore[attr-defined]


def declared_levels(column: pd.Series) -> tuple[Any, ...] | None:
    """Return the levels of an ordered categorical, and None for any other column."""
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    return tuple(column.cat.categories.tolist()) if ordered else None


def _slices(n: int, step: int) -> Iterator[slice]:
    """Yield the slices that cut 0 to n into runs of `step`, of which the last may be shorter."""
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def _numeric_runs(block: Block) -> Iterator[tuple[slice, NDArray[Any]]]:
    """Yield (columns, their cells as an array) for each run of neighbouring numeric columns.

    A numeric or Boolean array is one run. In a frame only NumPy's integers and floats count.
    """
    if not isinstance(block, pd.DataFrame):
        if block.dtype.kind in "biuf":
            yield slice(None), block
        return
    plain = [isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in block.dtypes]
    # Making an array of a run may copy it, so the runs of a long frame are narrow.
    widest = max(1, (1 << 22) // max(1, len(block)))
    start = 0
    for j in range(len(plain) + 1):
        if j == len(plain) or not plain[j] or j - start == widest:
            if j > start:
                yield slice(start, j), block.iloc[:, start:j].to_numpy()
            start = j if j < len(plain) and plain[j] else j + 1


def _key_small_numbers(numbers: NDArray[Any], keys: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Write each number's byte into `keys`, of the same shape, and 128 for NaN or a masked cell.

    Returns the mask of the columns that hold only blanks and whole numbers from −127 to 127. The
    keys of any other column mean nothing.
    """
    n, width = numbers.shape
    mask, cells = np.ma.getmask(numbers), np.asarray(np.ma.getdata(numbers))
    small = np.ones(width, dtype=bool)
    step = _TILE_COLUMNS if cells.flags.f_contiguous else width
    for columns in _slices(width, step):
        for rows in _slices(n, max(1, _TILE_CELLS // (columns.stop - columns.start))):
            tile = cells[rows, columns]
            with np.errstate(invalid="ignore"):
                byte = tile.astype(np.int8)
            does_not_fit = byte != tile
            does_not_fit |= byte == -128
            if mask is not np.ma.nomask or does_not_fit.any():
                blank = tile != tile  # NaN
                if mask is not np.ma.nomask:
                    blank |= mask[rows, columns]  # type: ignore[index]
                does_not_fit &= ~blank
                byte *= ~blank
                byte |= blank * np.int8(-128)
                if does_not_fit.any():
                    small[columns] &= ~does_not_fit.any(axis=0)
            keys[rows, columns] = byte.view(np.uint8)
    return small


def _count_keys(keys: NDArray[np.uint8]) -> NDArray[np.int64]:
    """Count each column's cells by key, shape (columns, 256), leaving the blanks out."""
    n, width = keys.shape
    counts = np.zeros((width, 256), dtype=np.int64)
    # With few distinct keys one comparison for each is several times faster than `bincount`.
    # Rows are laid side by side to make long vectors, and 255 of those can be summed in bytes.
    abreast = max(1, min(n // 255, 1024 // max(1, width)))
    n_laid_out = n - n % abreast
    long_rows = keys[:n_laid_out].reshape(n_laid_out // abreast, abreast * width)
    for rows in _slices(len(long_rows), 255):
        tile = long_rows[rows]
        # Negating leaves the blank, -128, as it is, so it is never the largest.
        low, high = -int((-tile.view(np.int8)).max()), int(tile.view(np.int8).max())
        if high - low > 12:
            _bincount(tile.reshape(-1, width), counts)
            continue
        for key in range(low, high + 1):
            matches = np.add.reduce((tile == key % 256).view(np.uint8), axis=0, dtype=np.uint8)
            counts[:, key] += matches.reshape(abreast, width).sum(axis=0, dtype=np.int64)
    _bincount(keys[n_laid_out:], counts)
    counts[:, _BLANK] = 0
    return counts


def _bincount(keys: NDArray[np.uint8], counts: NDArray[np.int64]) -> None:
    """Add to `counts[j, key]`, shape (columns, 256), how often each key occurs in column j."""
    for columns in _slices(keys.shape[1] if len(keys) else 0, _TILE_COLUMNS):
        total = counts[columns].reshape(-1)
        offsets = np.arange(0, total.size, 256, dtype=np.uint16)
        total += np.bincount((keys[:, columns] + offsets).ravel(), minlength=total.size)


def _key_column(column: pd.Series, keys: NDArray[np.uint8]) -> Tally:
    """Write the keys of a column of any type into `keys`, and return its tally.

    The first `MAX_DISTINCT` distinct values get a key each. Any further ones get that of the blank,
    and set the tally's `many`.
    """
    try:
        numbers, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that are lists or the like
        numbers, values = pd.factorize(column.map(str, na_action="ignore"))
    counts = np.bincount(numbers + 1, minlength=1)[1 : MAX_DISTINCT + 1]
    key_of_value = np.full(len(values) + 1, _BLANK, dtype=np.uint8)
    key_of_value[: len(counts)] = _KEYS[: len(counts)]
    keys[:] = key_of_value[numbers]
    return Tally(
        dict(zip(values[:MAX_DISTINCT].tolist(), counts.tolist(), strict=True)),
        many=len(values) > MAX_DISTINCT,
        levels=declared_levels(column) if len(values) else None,
        is_time=column.dtype.kind in "mM",
    )
