"""Parquet files and folders, read one block of rows at a time."""

import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pybjme._errors import InputError, require
from pybjme._wording import listing


class _Cursor:
    """Where the last read of a table stopped.

    A row group can only be decoded from its start. Going on from the last block keeps a pass over
    a large group linear in its size.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.place: tuple[object, ...] = ()
        self.batches: Iterator[Any] = iter(())

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cursor, ()


@dataclass(frozen=True)
class ParquetBlock:
    """Block `number`, of `size` rows or the remainder, within some row groups of a file."""

    path: Path
    groups: tuple[int, ...]
    number: int
    size: int
    n_rows: int
    names: tuple[str, ...]
    cursor: _Cursor

    def __call__(self, positions: list[int]) -> pd.DataFrame:
        """Read some columns."""
        names = [self.names[j] for j in positions]
        cursor, run = self.cursor, (self.path, self.groups, names)
        # Never wait: the thread that holds the lock may have been left behind by a fork.
        if not cursor.lock.acquire(blocking=False):
            cursor = _Cursor()
            cursor.lock.acquire()
        try:
            batches, place, cursor.place = cursor.batches, cursor.place, ()
            if place != (*run, self.number):
                batches = self._batches(names)
                for _ in range(self.number):
                    next(batches)
            batch = next(batches)
            cursor.batches, cursor.place = batches, (*run, self.number + 1)
        except (OSError, ValueError, StopIteration) as error:
            raise InputError(f"{self.path} is damaged, or changed after it was opened.") from error
        finally:
            cursor.lock.release()
        return batch.select(names).replace_schema_metadata().to_pandas(use_threads=False)

    def _batches(self, names: list[str]) -> Iterator[Any]:
        """Yield tables of exactly `size` rows; Arrow's batches may end early at a row group."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        with pq.ParquetFile(self.path, buffer_size=1 << 16, pre_buffer=False) as file:
            held: list[Any] = []
            for batch in file.iter_batches(self.size, self.groups, names, use_threads=False):
                held.append(batch)
                if sum(map(len, held)) >= self.size:
                    table = pa.Table.from_batches(held)
                    held = table.slice(self.size).to_batches()
                    yield table.slice(0, self.size)
            if held:
                yield pa.Table.from_batches(held)


@dataclass
class ParquetTable:
    """The blocks of a table. The last `n_index` of its `names` hold a pandas index."""

    blocks: list[ParquetBlock]
    names: list[str]
    n_index: int
    index: pd.RangeIndex | None


def parquet_files(folder: Path) -> list[Path]:
    """List the Parquet files under a folder, with part.2 before part.10."""
    files = [
        path
        for path in folder.rglob("*")
        if path.is_file()
        and not any(part[0] in "._" for part in path.relative_to(folder).parts)
        and is_parquet(path)
    ]
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def is_parquet(path: Path) -> bool:
    """Whether a file is Parquet, or by its name ought to be."""
    with path.open("rb") as file:
        start = file.read(5)
    # Text may begin with these letters too, but not with a control byte after them.
    marked = start[:4] == b"PAR1" and start[4:] not in b",;|\t _0123456789"
    return marked or path.suffix.lower() == ".parquet"


def open_parquet(files: list[Path], block_cells: int, block_rows: int) -> ParquetTable:
    """Plan the blocks of one or more files from their footers alone."""
    pq = require("pyarrow.parquet", "files", "Reading Parquet")
    table, cursor = ParquetTable([], [], 0, None), _Cursor()
    for path in files:
        with pq.ParquetFile(path) as file:
            schema, footer = file.schema_arrow, file.metadata
        if path == files[0]:
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            stored = [name for name in index if isinstance(name, str)]
            table.names = [name for name in schema.names if name not in stored] + stored
            table.n_index = len(stored)
            if len(files) == 1 and index and not stored:
                rows = pd.RangeIndex(*(index[0][key] for key in ("start", "stop", "step")))
                table.index = (
                    rows.rename(index[0]["name"]) if len(rows) == footer.num_rows else None
                )
        elif odd := sorted(set(schema.names) ^ set(table.names)):
            raise InputError(
                f"{path} and {files[0]} differ in the columns {listing(odd)}. Keep only the files "
                "of one table in the folder."
            )
        size = max(1, min(block_rows, block_cells // max(1, len(table.names))))
        sizes = [footer.row_group(g).num_rows for g in range(footer.num_row_groups)]
        for groups in _runs(sizes, size):
            n = sum(sizes[g] for g in groups)
            even = -(-n // -(-n // size))
            table.blocks += [
                ParquetBlock(
                    path.resolve(), groups, i, even, min(even, n - start), (*table.names,), cursor
                )
                for i, start in enumerate(range(0, n, even))
            ]
    return table


def _runs(sizes: list[int], limit: int) -> Iterator[tuple[int, ...]]:
    """Gather small row groups into runs of at most `limit` rows; a large one is its own run."""
    run: list[int] = []
    total = 0
    for group, n in enumerate(sizes):
        if run and total + n > limit:
            yield tuple(run)
            run, total = [], 0
        if n:
            run.append(group)
            total += n
    if run:
        yield tuple(run)
