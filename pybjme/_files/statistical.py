"""SPSS, Stata and SAS files."""

import io

from pybjme._errors import require
from pybjme._files.cells import tidy
from pybjme._files.table import Table

_READERS = {"SPSS": "read_sav", "Stata": "read_dta", "SAS": "read_sas7bdat"}


def read_statistical(data: bytes, name: str, program: str, encoding: str | None) -> Table:
    """Read the codes, not their value labels, with the variable labels and user-missing codes."""
    pyreadstat = require("pyreadstat", "files", f"Reading a file from {program}")
    # Stata's and SAS's own missing codes (.a to .z) simply arrive as blanks.
    frame, meta = getattr(pyreadstat, _READERS[program])(
        io.BytesIO(data), encoding=encoding, user_missing=program == "SPSS"
    )
    table = Table(frame, [f"Read {name}: {program} data."])
    table.labels = {key: tidy(text) for key, text in meta.column_names_to_labels.items() if text}
    for column, ranges in meta.missing_ranges.items():
        table.missing[column] = [r["lo"] for r in ranges if r["lo"] == r["hi"]]
        table.missing_ranges[column] = [(r["lo"], r["hi"]) for r in ranges if r["lo"] != r["hi"]]
    return table
