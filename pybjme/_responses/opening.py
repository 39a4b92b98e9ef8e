"""Make a `TableSource` of whatever a user passes as data."""

import mmap
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import issparse

from pybjme._errors import InputError
from pybjme._files.formats import read_table, reading
from pybjme._files.parquet import first_bytes, open_parquet, parquet_files
from pybjme._files.table import FileOptions, Log, Table
from pybjme._naming import item_names
from pybjme._paths import as_path
from pybjme._responses.sources import DaskSource, MemorySource, TableSource, take
from pybjme._wording import DATA_FRAME, count

# The largest block of a table on disk.
BLOCK_ROWS, BLOCK_CELLS = 32_768, 1 << 24


def open_source(data: Any, options: FileOptions) -> TableSource:
    """Return the table behind a path, an open file, a frame, an array or Python's containers."""
    if isinstance(data, str | os.PathLike):
        return _open_path(os.fsdecode(data), options)
    if hasattr(type(data), "read"):
        name = Path(str(getattr(data, "name", "the file"))).name
        with reading(name):
            return _from_content(data.read(), name, options)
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
    return MemorySource(data, Table()) if isinstance(data, pd.DataFrame) else _from_array(data)


def _refuse_shape(n_dimensions: int) -> None:
    """Refuse data that do not have two dimensions."""
    if n_dimensions != 2:
        raise InputError(
            f"The data have {count(n_dimensions, 'dimension')}. Give a table with one row for "
            "each respondent and one column for each item; one respondent is frame.iloc[[i]] or "
            "array[[i]]."
        )


def _from_content(content: bytes | str, name: str, options: FileOptions) -> TableSource:
    """Return the table in the whole content of a file, which messages call `name`."""
    table = read_table(content.encode() if isinstance(content, str) else content, name, options)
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
    """Return a Polars frame as a pandas one, and a Polars Series as an array.

    It goes column by column, since `to_pandas` needs pyarrow. An Enum becomes an ordered
    categorical.
    """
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


def _block_rows(width: int) -> int:
    """Return the most rows of a block of so many columns, within `BLOCK_ROWS` and `BLOCK_CELLS`."""
    return max(1, min(BLOCK_ROWS, BLOCK_CELLS // max(1, width)))


def _read_mapped(path: str, layout: tuple[Any, ...], rows: slice, positions: list[int]) -> Any:
    """Return some rows and columns of an array file; `layout` has the further arguments of memmap.

    Mapping the file anew for each read lets the system drop the pages.
    """
    with reading(path):
        cells = np.memmap(path, *layout)
    return take(np.asarray(cells[rows]), positions)


def _from_array(array: NDArray[Any], *notes: str) -> TableSource:
    """Return an array as a table without names, whose log starts with the `notes`.

    A memory-mapped array of more than one block is read block by block, and any other is held
    whole.
    """
    _refuse_shape(array.ndim)
    about = Table(log=Log([*notes]), named=False)
    size = _block_rows(array.shape[1])
    if not isinstance(array, np.memmap) or len(array) <= size:
        return MemorySource(array if np.ma.isMaskedArray(array) else np.asarray(array), about)
    runs = [slice(start, start + size) for start in range(0, len(array), size)]
    path = str(array.filename)
    # A view or a copy-on-write map differs from its file, so it is read through itself.
    if isinstance(array.base, mmap.mmap) and array.mode != "c" and os.path.isfile(path):
        order = "C" if array.flags.c_contiguous else "F"
        layout = (array.dtype, "r", array.offset, array.shape, order)
        blocks = [partial(_read_mapped, path, layout, rows) for rows in runs]
    else:
        blocks = [partial(take, np.asarray(array[rows])) for rows in runs]
    return TableSource(item_names(array.shape[1]), about, blocks)


def _open_path(text: str, options: FileOptions) -> TableSource:
    """Return the table at a path. Only Parquet and large .npy files are read in blocks."""
    if "://" in text or "\n" in text:
        raise InputError(
            "The data must be a file on this machine. Download a URL first, and wrap a table "
            "that is held in a string in io.StringIO."
        )
    path = as_path(text)
    with reading(path):
        if files := parquet_files(path):
            options.allow("Parquet")
            names, blocks, index = open_parquet(files, _block_rows)
            log = Log([f"Read {path.name}: Parquet, {count(len(files), 'file')}."])
            return TableSource(names, Table(log=log), blocks, index)
        if path.is_dir():
            raise InputError(f"{path} is a folder without Parquet files. Name a file in it.")
        if first_bytes(path) == b"\x93NUMPY":
            options.allow("a .npy file")
            return _from_array(np.load(path, mmap_mode="r"), f"Read {path.name}: a NumPy array.")
        return _from_content(path.read_bytes(), path.name, options)
