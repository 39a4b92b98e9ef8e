"""Excel workbooks."""

import io
import warnings
from typing import Any

from pybjme._errors import InputError, require
from pybjme._files.layout import CELL, Record, build_table, join_cells
from pybjme._files.table import Table
from pybjme._wording import listing, show


def read_workbook(
    data: bytes, name: str, sheet: str | int | None, header_line: int | None
) -> Table:
    """Read one sheet of an xlsx file: the one that is given, or the only one with a table."""
    openpyxl = require("openpyxl", "files", "Reading an Excel file")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {page.title: page for page in book.worksheets}
        if sheet is None:
            titles = [title for title, page in sheets.items() if page.sheet_state == "visible"]
        elif isinstance(sheet, int) and 0 <= sheet < len(sheets):
            titles = [list(sheets)[sheet]]
        elif sheet in sheets:
            titles = [str(sheet)]
        else:
            raise InputError(f"{name} has no sheet {show(sheet)}. It has {listing(sheets)}.")
        found = {title: _records(sheets[title]) for title in titles}
    # Notes and codebooks are text throughout, whereas answers are mostly numbers or repeat.
    tables = [title for title in titles if _holds_answers(found[title])]
    tables = tables or [title for title in titles if found[title]] or titles[:1]
    if len(tables) != 1:
        raise InputError(f"{name} has the sheets {listing(tables or sheets)}. Choose with sheet=.")
    table = build_table(found[tables[0]], name, header_line)
    others = [title for title in sheets if title != tables[0]]
    unread = f" (not {listing(others)})" if others else ""
    table.notes.insert(0, f"Read {name}: sheet {show(tables[0])}{unread}.")
    return table


def _records(page: Any) -> list[Record]:
    page.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    rows = [
        join_cells("" if cell is None else str(cell) for cell in row).rstrip(CELL)
        for row in page.iter_rows(values_only=True)
    ]
    while rows and not rows[-1]:
        rows.pop()
    gaps = max((row.count(CELL) for row in rows), default=0)
    return [(line, row + CELL * (gaps - row.count(CELL))) for line, row in enumerate(rows, start=1)]


def _holds_answers(records: list[Record]) -> bool:
    cells = [cell for _, text in records[:200] for cell in text.split(CELL) if cell]
    return len(set(cells)) < len(cells) / 2
