"""SPSS, Stata and SAS files."""

import io
import re
from dataclasses import dataclass

from pybjme._errors import require
from pybjme._files.cells import tidy
from pybjme._files.table import Table


@dataclass(frozen=True)
class Format:
    """How a kind of file begins, pyreadstat's function for it, and the options that apply."""

    program: str
    mark: bytes
    reader: str
    options: tuple[str, ...] = ("encoding",)


_FORMATS = (
    Format("SPSS", rb"\$FL[23]", "read_sav"),
    # A portable file's signature follows 456 characters of preamble, in lines of 80.
    Format("SPSS", rb"(?s).{456,470}SPSSPORT", "read_por", ()),
    Format("Stata", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "read_dta"),
    Format("SAS", rb"\x00{12}\xc2\xea\x81\x60", "read_sas7bdat"),
    Format("SAS", rb"HEADER RECORD\*{7}LIB(RARY|V8)", "read_xport"),
)


def find_format(data: bytes) -> Format | None:
    """Return the format of a file's content, if it is one of these programs'."""
    return next((known for known in _FORMATS if re.match(known.mark, data)), None)


def read_statistical(data: bytes, name: str, kind: Format, encoding: str | None) -> Table:
    """Read the codes, with the variable labels, value labels and user-missing codes."""
    pyreadstat = require("pyreadstat", "files", f"Reading a file from {kind.program}")
    options: dict[str, object] = {} if encoding is None else {"encoding": encoding}
    # In the other formats the codes that are declared as missing simply arrive as blanks.
    if kind.reader == "read_sav":
        options["user_missing"] = True
    frame, meta = getattr(pyreadstat, kind.reader)(io.BytesIO(data), **options)
    table = Table(frame, [f"Read {name}: {kind.program} data."])
    table.labels = {key: tidy(text) for key, text in meta.column_names_to_labels.items() if text}
    table.value_labels = meta.variable_value_labels
    for column, ranges in meta.missing_ranges.items():
        table.missing[column] = [r["lo"] for r in ranges if r["lo"] == r["hi"]]
        table.missing_ranges[column] = [(r["lo"], r["hi"]) for r in ranges if r["lo"] != r["hi"]]
    return table
