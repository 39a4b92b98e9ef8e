"""Read Excel workbooks.

A record is a row's number and its cells, joined by the character `CELL`.
"""

import io
import warnings
from typing import Any

from pybjme._errors import InputError, require
from pybjme._files import guesses
from pybjme._files.layout import build_table
from pybjme._files.records import CELL, Record, join_cells
from pybjme._files.table import FileOptions, Log, Table
from pybjme._wording import arg, listing, show

_LAST_ROW = 1 << 20


def read_workbook(data: bytes, name: str, options: FileOptions) -> Table:
    """Read one sheet of an xlsx file: the one that is given, or the only one with a table."""
    openpyxl = require("openpyxl", "files", "Reading an Excel file")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheet = options.sheet
        sheets = {page.title: page for page in book.worksheets}
        if sheet is None:
            titles = [title for title, page in sheets.items() if page.sheet_state == "visible"]
        elif isinstance(sheet, int) and 0 <= sheet < len(sheets):
            titles = [list(sheets)[sheet]]
        elif sheet in sheets:
            titles = [str(sheet)]
        else:
            raise InputError(f"{name} has no sheet {show(sheet)}. It has {listing(sheets)}.")
        records_by_title = {title: _filled_rows(sheets[title], name) for title in titles}
    # Notes and codebooks are text throughout, whereas answers are mostly numbers or repeat.
    tables = [title for title in titles if guesses.holds_answers(records_by_title[title])]
    tables = tables or [title for title in titles if records_by_title[title]] or titles[:1]
    if len(tables) != 1:
        raise InputError(
            f"{name} has the sheets {listing(tables or sheets)}. Choose with {arg.sheet}."
        )
    sheet = f"sheet {show(tables[0])}"
    others = [title for title in sheets if title != tables[0]]
    log = Log([f"Read {name}: {sheet}{f' (not {listing(others)})' if others else ''}."])
    records = _rectangle(records_by_title[tables[0]], f"{sheet} in {name}")
    return build_table(records, name, options, log)


def _filled_rows(page: Any, name: str) -> list[Record]:
    """Return the records of a sheet's rows that hold anything, each up to its last value."""
    page.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    rows = []
    for line, row in enumerate(page.iter_rows(values_only=True), start=1):
        if line > _LAST_ROW:
            raise InputError(f"{name} has more rows than a sheet can hold. Save it again.")
        if row.count(None) < len(row):
            text = join_cells("" if cell is None else str(cell) for cell in row).rstrip(CELL)
            if text:
                rows.append((line, text))
    return rows


def _rectangle(rows: list[Record], sheet: str) -> list[Record]:
    """Return a record of the same width for every row from 1 to the last of the filled `rows`.

    A stray cell that would make the table enormous is refused; `sheet` is for that message.
    """
    if not rows:
        return []
    widths = [text.count(CELL) + 1 for _, text in rows]
    if (stray := guesses.stray_row(rows, widths)) is not None:
        from openpyxl.utils import get_column_letter

        raise InputError(
            f"Cell {get_column_letter(widths[stray])}{rows[stray][0]} of {sheet} lies far outside "
            "the table. Clear it and any others like it, or copy the table to a new sheet."
        )
    width = max(widths)
    texts = {line: text + CELL * (width - n) for (line, text), n in zip(rows, widths, strict=True)}
    empty = CELL * (width - 1)
    return [(line, texts.get(line, empty)) for line in range(1, rows[-1][0] + 1)]
