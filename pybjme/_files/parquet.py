"""Parquet files and folders, read one block of rows at a time.

A file is stored in row groups. A "run" is some consecutive row groups of one file, and is read in
blocks of equal size.
"""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pybjme._errors import InputError, require
from pybjme._wording import listing

_Run = tuple[Path, tuple[int, ...], int]  # a file, some of its row groups, and the rows of a block


class _ParquetReader:
    """Reads the blocks of a table, and remembers where it stopped.

    A row group can only be decoded from its start. Going on from the last block keeps a pass over
    a large group linear in its size.
    """

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self._paused: dict[object, Iterator[Any]] = {}

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        """Pickle only the names, since a paused reading holds an open file."""
        return _ParquetReader, (self.names,)

    def read(self, run: _Run, number: int, positions: list[int]) -> pd.DataFrame:
        """Return the columns at `positions` of the block with this `number`, from 0, in a run."""
        names = [self.names[j] for j in positions]
        # `pop` gives the entry to one thread alone, without a lock that a fork could leave held.
        blocks = self._paused.pop((run, number, *names), None)
        blocks = blocks or islice(_blocks(*run, names), number, None)
        self._paused = {}  # or two row groups would be in memory at once
        try:
            block = next(blocks)
        except (OSError, ValueError, StopIteration) as error:
            raise InputError(f"{run[0]} is damaged, or changed after it was opened.") from error
        self._paused = {(run, number + 1, *names): blocks}
        return block.select(names).replace_schema_metadata().to_pandas(use_threads=False)


def _blocks(path: Path, groups: tuple[int, ...], size: int, names: list[str]) -> Iterator[Any]:
    """Yield the columns `names` of some row groups as tables of `size` rows; the last may be short.

    Arrow's batches may end early at a row group, so they are gathered and cut anew.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    with pq.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
        held: list[Any] = []
        for batch in file.iter_batches(size, groups, names, use_threads=False):
            held.append(batch)
            if sum(map(len, held)) >= size:
                table = pa.Table.from_batches(held)
                held = table.slice(size).to_batches()
                yield table.slice(0, size)
        if held:
            yield pa.Table.from_batches(held)


def first_bytes(path: Path) -> bytes:
    """Return the start of a file; or nothing for a folder, or a pipe that can be read only once."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(6)


def parquet_files(path: Path) -> list[Path]:
    """List the Parquet files at or under a path, with part.2 before part.10."""
    under = (p for p in path.rglob("*") if not any(s[0] in "._" for s in p.relative_to(path).parts))
    files = filter(_is_parquet, under if path.is_dir() else [path])
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), str(file)))


def _is_parquet(path: Path) -> bool:
    """Return whether a path is a file that starts with Parquet's mark or ends in .parquet."""
    start = first_bytes(path)
    # Text may begin with these letters too, but not with a control byte after them.
    marked = start[:4] == b"PAR1" and start[4:5] not in b",;|\t _0123456789"
    return marked or (path.is_file() and path.suffix.lower() == ".parquet")


def open_parquet(
    files: list[Path], block_rows: Callable[[int], int]
) -> tuple[list[str], list[Any], pd.Index | None]:
    """Return the columns' names, a function that reads each block, and a stored pandas index.

    The blocks are planned from the footers alone. `block_rows` gives their limit at some width.
    """
    pq = require("pyarrow.parquet", "files", "Reading Parquet")
    schema = pq.read_schema(files[0])
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    index_names = [name for name in index if isinstance(name, str)]
    names = [name for name in schema.names if name not in index_names]
    reader = _ParquetReader(names + index_names)
    limit = block_rows(len(schema.names))
    blocks = []
    for path in files:
        footer = pq.read_metadata(path)
        if differing := sorted(set(footer.schema.to_arrow_schema().names) ^ set(schema.names)):
            raise InputError(
                f"{path} and {files[0]} differ in the columns {listing(differing)}. Keep only "
                "the files of one table in the folder."
            )
        sizes = [footer.row_group(g).num_rows for g in range(footer.num_row_groups)]
        for groups in _runs(sizes, limit):
            n = sum(sizes[g] for g in groups)
            block_size = math.ceil(n / math.ceil(n / limit))
            run = (path.resolve(), groups, block_size)
            blocks += [partial(reader.read, run, i) for i in range(math.ceil(n / block_size))]
    if index_names and blocks:
        columns = list(range(len(names), len(schema.names)))
        frame = pd.concat([read(columns) for read in blocks], ignore_index=True)
        levels = [None if name.startswith("__") else name for name in index_names]
        labels = frame.set_index(index_names).index.set_names(levels)
        are_row_numbers = levels == [None] and len(files) > 1 and not labels.is_unique
        return names, blocks, None if are_row_numbers else labels
    if index and not index_names and len(files) == 1:  # a range is stored as its ends
        rows = pd.RangeIndex(*(index[0][key] for key in ("start", "stop", "step")))
        return names, blocks, rows.rename(index[0]["name"]) if len(rows) == sum(sizes) else None
    return names, blocks, None


def _runs(sizes: list[int], limit: int) -> Iterator[tuple[int, ...]]:
    """Yield the numbers of consecutive row groups that together have at most `limit` rows.

    `sizes` has each group's rows. A larger group is a run by itself, and empty ones are skipped.
    """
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
