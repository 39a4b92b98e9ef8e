"""SPSS, Stata and SAS files."""

import io

from pybjme._errors import require
from pybjme._files.cells import MissingCodes, tidy
from pybjme._files.table import FileOptions, Log, Table

# By how a file begins: its program, and pyreadstat's function for it.
STATISTICAL = {
    rb"\$FL[23]": ("SPSS", "read_sav"),
    # A portable file's signature follows 456 characters of preamble, in lines of 80.
    rb"(?s).{456,470}SPSSPORT": ("SPSS", "read_por"),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata", "read_dta"),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB(RARY|V8)": ("SAS", "read_xport"),
}


def read_statistical(data: bytes, name: str, mark: bytes, options: FileOptions) -> Table:
    """Read a file's codes, with its variable labels, value labels and user-missing codes.

    `mark` is the key of `STATISTICAL` that the start of `data` matches.
    """
    program, reader = STATISTICAL[mark]
    allowed = [] if reader == "read_por" else ["encoding"]
    options.allow(f"a file from {program}", *allowed)
    pyreadstat = require("pyreadstat", "files", f"Reading a file from {program}")
    given: dict[str, object] = {} if options.encoding is None else {"encoding": options.encoding}
    # In the other formats the codes that are declared as missing simply arrive as blanks.
    if reader == "read_sav":
        given["user_missing"] = True
    frame, meta = getattr(pyreadstat, reader)(io.BytesIO(data), **given)
    table = Table(frame, Log([f"Read {name}: {program} data."]))
    table.labels = {key: tidy(text) for key, text in meta.column_names_to_labels.items() if text}
    table.value_labels = meta.variable_value_labels
    for column, ranges in meta.missing_ranges.items():
        spans = [(r["lo"], r["hi"]) for r in ranges if r["lo"] != r["hi"]]
        table.missing[column] = MissingCodes.of(
            (r["lo"] for r in ranges if r["lo"] == r["hi"]), spans
        )
    return table
