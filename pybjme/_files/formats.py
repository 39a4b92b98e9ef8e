"""Tell a file's format from its content, whatever its extension says, and read it."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError, require
from pybjme._files.packing import unpack
from pybjme._files.r_data import read_r_data
from pybjme._files.sheets import read_workbook
from pybjme._files.statistical import find_format, read_statistical
from pybjme._files.table import FileOptions, Table
from pybjme._files.text import read_text

_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel file. Save it as xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed with zstd, 7z or rar. Unpack it first",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code. Save the table as CSV or Parquet",
}


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Report a failure to read a file as bad input. Each library has its own errors for that."""
    try:
        yield
    except (InputError, ImportError, Warning):
        raise
    except MemoryError:
        raise InputError(
            f"{name} does not fit in memory. Convert it to Parquet, which is read in blocks."
        ) from None
    except FileNotFoundError:
        raise InputError(f"There is no file {name}. Check the name and the folder.") from None
    except PermissionError:
        raise InputError(
            f"{name} may not be read. Close it elsewhere, or check its rights."
        ) from None
    except Exception as error:
        raise InputError(
            f"{name} cannot be read ({type(error).__name__}: {error}). It may be damaged or cut "
            "short: copy or export it again."
        ) from error


def map_array(path: Path) -> NDArray[Any] | None:
    """Map a .npy file into memory; return None for any other file."""
    with path.open("rb") as file:
        return np.load(path, mmap_mode="r") if file.read(6) == b"\x93NUMPY" else None


def read_table(data: bytes, name: str, options: FileOptions) -> Table:
    """Read the whole content of a file."""
    data, member = unpack(data, name, options.table)
    chose = ("table",) if member else ()
    name = f"{member} in {name}" if member else name
    if data.startswith(b"PK\x03\x04"):
        options.allow("an Excel file", "sheet", "header_line", *chose)
        return read_workbook(data, name, options)
    if re.match(rb"RD[XAB][23]\n|[XB]\n\x00|A\r?\n[23]\r?\n\d{6}", data):
        options.allow("an R file", "table", "encoding")
        return read_r_data(data, name, None if member else options.table, options.encoding)
    if statistical := find_format(data):
        options.allow(f"a file from {statistical.program}", *statistical.options, *chose)
        return read_statistical(data, name, statistical, options.encoding)
    if data.startswith(b"ARROW1\0") or data[:4] == data[-4:] == b"PAR1":
        options.allow("an Arrow or Parquet file", *chose)
        require("pyarrow", "files", "Reading Arrow or Parquet")
        read: Any = pd.read_parquet if data[:4] == b"PAR1" else pd.read_feather
        return Table(read(io.BytesIO(data)), [f"Read {name}."])
    for mark, what in _UNREAD.items():
        if re.match(mark, data):
            raise InputError(f"{name} is {what}.")
    options.allow("a text file", "separator", "encoding", "header_line", *chose)
    return read_text(data, name, options)
