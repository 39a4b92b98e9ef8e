"""Make a `Source` of whatever a user passes as data."""

import mmap
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import issparse

from pybjme._errors import InputError
from pybjme._files.formats import map_array, read_table, reading
from pybjme._files.parquet import is_parquet, open_parquet, parquet_files
from pybjme._files.table import FileOptions, Table
from pybjme._naming import item_names
from pybjme._paths import as_path
from pybjme._responses.sources import BlockSource, DaskSource, MemorySource, Source, take
from pybjme._wording import DATA_FRAME, count

# The largest block of a table on disk.
BLOCK_ROWS, BLOCK_CELLS = 32_768, 1 << 24


def open_source(data: Any, options: FileOptions) -> Source:
    """Open a path, an open file, a frame or an array."""
    if isinstance(data, str | os.PathLike):
        return _open_path(os.fsdecode(data), options)
    if hasattr(type(data), "read"):
        name = Path(str(getattr(data, "name", "the file"))).name
        with reading(name):
            content = data.read()
            content = content.encode() if isinstance(content, str) else content
            return _from_table(read_table(content, name, options))
    options.allow("data that is not a file")
    library = type(data).__module__.partition(".")[0]
    if library in ("dask", "dask_expr"):
        _refuse_shape(getattr(data, "ndim", 0))
        return DaskSource(data)
    if library == "polars":
        data = _from_polars(data)
    elif library == "pyarrow" and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    elif issparse(data):
        raise InputError(
            "A sparse matrix does not say whether its zeros are answers or missing. Pass "
            "matrix.toarray() if they are answers, and otherwise use Responses.from_long."
        )
    elif not isinstance(data, pd.DataFrame | np.ndarray):
        data = _from_python(data)
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        data = pd.DataFrame({name: pd.Series(data[name].tolist()) for name in data.dtype.names})
    _refuse_shape(data.ndim)
    return _from_table(Table(data)) if isinstance(data, pd.DataFrame) else _from_array(data, [])


def _refuse_shape(n_dimensions: int) -> None:
    if n_dimensions != 2:
        raise InputError(
            f"The data have {count(n_dimensions, 'dimension')}. Give a table with one row for "
            "each respondent and one column for each item; one respondent is frame.iloc[[i]] or "
            "array[[i]]."
        )


def _from_table(table: Table) -> Source:
    return MemorySource(table.frame, table)


def _from_python(data: Any) -> pd.DataFrame | NDArray[Any]:
    """Convert a dict of columns, a list of rows, or anything that NumPy takes as an array."""
    if isinstance(data, Mapping):
        lengths = {name: len(cells) for name, cells in data.items() if np.ndim(cells)}
        for name, n in lengths.items():
            if n != (first := next(iter(lengths.values()))):
                raise InputError(
                    f"Column {name!r} has {n} values, but the first has {first}. Fill the gaps "
                    "with None."
                )
        return pd.DataFrame(dict(data) if lengths else [data])
    if isinstance(data, list | tuple):
        if not data or all(isinstance(row, Mapping | pd.Series) for row in data):
            return pd.DataFrame(data)
        for i, row in enumerate(data):
            if np.shape(row) != np.shape(data[0]):
                raise InputError(
                    f"Row {i + 1} has {count(np.size(row), 'value')}, but the first has "
                    f"{np.size(data[0])}. Write None for a missing answer."
                )
    elif not hasattr(data, "__array__"):
        raise InputError(
            f"The data are of type {type(data).__name__}. Give a {DATA_FRAME}, an array or a path."
        )
    return np.asarray(data)


def _from_polars(data: Any) -> Any:
    """Convert column by column, since `to_pandas` needs pyarrow."""
    import polars as pl

    data = data.collect() if isinstance(data, pl.LazyFrame) else data
    if not isinstance(data, pl.DataFrame):
        return data.to_numpy()
    columns: dict[str, Any] = {}
    for column in data.get_columns():
        if isinstance(column.dtype, pl.Enum):
            levels = column.dtype.categories.to_list()
            columns[column.name] = pd.Categorical(column.to_list(), levels, ordered=True)
        elif column.dtype.is_nested():
            columns[column.name] = pd.Series(column.to_list(), dtype=object)
        else:
            columns[column.name] = column.to_numpy()
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class _MappedRows:
    """Rows of an array file. Mapping it anew for each read lets the system drop the pages."""

    path: str
    dtype: np.dtype[Any]
    offset: int
    shape: tuple[int, ...]
    order: Any
    rows: slice

    def __call__(self, positions: list[int]) -> Any:
        with reading(self.path):
            cells = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return take(np.asarray(cells[self.rows]), positions)


def _from_array(array: NDArray[Any], notes: list[str]) -> Source:
    about = Table(pd.DataFrame(), notes, named=False)
    n, width = array.shape
    size = max(1, min(BLOCK_ROWS, BLOCK_CELLS // max(1, width)))
    if not isinstance(array, np.memmap) or n <= size:
        return MemorySource(array if np.ma.isMaskedArray(array) else np.asarray(array), about)
    runs = [slice(start, min(start + size, n)) for start in range(0, n, size)]
    path = str(array.filename)
    # A view or a copy-on-write map differs from its file, so it is read through itself.
    if isinstance(array.base, mmap.mmap) and array.mode != "c" and os.path.isfile(path):
        order = "C" if array.flags.c_contiguous else "F"
        layout = (path, array.dtype, array.offset, array.shape, order)
        blocks: list[Any] = [_MappedRows(*layout, rows) for rows in runs]
    else:
        blocks = [partial(take, np.asarray(array[rows])) for rows in runs]
    return BlockSource(item_names(width), about, blocks, [r.stop - r.start for r in runs])


def _open_path(text: str, options: FileOptions) -> Source:
    if "://" in text or "\n" in text:
        raise InputError(
            "The data must be a file on this machine. Download a URL first, and wrap a table "
            "that is held in a string in io.StringIO."
        )
    path = as_path(text)
    with reading(path):
        if path.is_dir():
            if not (files := parquet_files(path)):
                raise InputError(f"{path} is a folder without Parquet files. Name a file in it.")
            return _from_parquet(files, path.name, options)
        if path.is_file():  # a pipe can be read only once
            if is_parquet(path):
                return _from_parquet([path], path.name, options)
            if (array := map_array(path)) is not None:
                options.allow("a .npy file")
                _refuse_shape(array.ndim)
                return _from_array(array, [f"Read {path.name}: a NumPy array."])
        return _from_table(read_table(path.read_bytes(), path.name, options))


def _from_parquet(files: list[Path], name: str, options: FileOptions) -> Source:
    options.allow("Parquet")
    table = open_parquet(files, BLOCK_CELLS, BLOCK_ROWS)
    about = Table(pd.DataFrame(), [f"Read {name}: Parquet, {count(len(files), 'file')}."])
    width, index = len(table.names) - table.n_index, table.index
    sizes = [block.n_rows for block in table.blocks]
    labels: pd.Index | None = index
    if table.n_index and sizes:
        stored = list(range(width, len(table.names)))
        frame = pd.concat([read(stored) for read in table.blocks], ignore_index=True)
        levels = [None if key.startswith("__") else key for key in table.names[width:]]
        labels = frame.set_index(table.names[width:]).index.set_names(levels)
        if levels == [None] and len(files) > 1 and not labels.is_unique:
            labels = None  # each file's own row numbers
    return BlockSource(table.names[:width], about, table.blocks, sizes, labels)
