"""Tell a file's format from its content, whatever its extension says, and read it."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from pybjme._errors import InputError, require
from pybjme._files.packing import unpack
from pybjme._files.r_data import read_r_data
from pybjme._files.sheets import read_workbook
from pybjme._files.statistical import STATISTICAL, read_statistical
from pybjme._files.table import FileOptions, Log, Table
from pybjme._files.text import read_text

_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel file. Save it as xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed with zstd, 7z or rar. Unpack it first",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code. Save the table as CSV or Parquet",
}
_FAILURES = {
    MemoryError: "{} does not fit in memory. Convert it to Parquet, which is read in blocks.",
    FileNotFoundError: "There is no file {}. Check the name and the folder.",
    PermissionError: "{} may not be read. Close it elsewhere, or check its rights.",
}


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Report a failure to read a file as bad input. Each library has its own errors for that."""
    try:
        yield
    except (InputError, ImportError, Warning):
        raise
    except Exception as error:
        for kind, text in _FAILURES.items():
            if isinstance(error, kind):
                raise InputError(text.format(name)) from None
        raise InputError(
            f"{name} cannot be read ({type(error).__name__}: {error}). It may be damaged or cut "
            "short: copy or export it again."
        ) from error


def read_table(data: bytes, name: str, options: FileOptions) -> Table:
    """Return the table in the bytes of a file, unpacked and read in the format that they show.

    `name` is for messages. Options that do not apply to that format are refused.
    """
    data, member = unpack(data, name, options.table)
    if member:
        name, options = f"{member} in {name}", replace(options, table=None)
    if data.startswith(b"PK\x03\x04"):
        options.allow("an Excel file", "sheet", "header_line")
        return read_workbook(data, name, options)
    if re.match(rb"RD[XAB][23]\n|[XB]\n\x00|A\r?\n[23]\r?\n\d{6}", data):
        options.allow("an R file", "table", "encoding")
        return read_r_data(data, name, options.table, options.encoding)
    for mark in STATISTICAL:
        if re.match(mark, data):
            return read_statistical(data, name, mark, options)
    if data.startswith(b"ARROW1\0") or data[:4] == data[-4:] == b"PAR1":
        options.allow("an Arrow or Parquet file")
        require("pyarrow", "files", "Reading Arrow or Parquet")
        read: Any = pd.read_parquet if data[:4] == b"PAR1" else pd.read_feather
        return Table(read(io.BytesIO(data)), Log([f"Read {name}."]))
    for mark, what in _UNREAD.items():
        if re.match(mark, data):
            raise InputError(f"{name} is {what}.")
    options.allow("a text file", "separator", "encoding", "header_line")
    return read_text(data, name, options)
