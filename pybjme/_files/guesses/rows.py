"""Rows of a file that are no respondents: remarks and totals under the table, and empty rows.

A record is a line's number and its cells, joined by the character `CELL`.
"""

import re

import pandas as pd

from pybjme._files.cells import parse, tidy
from pybjme._files.records import BLANK_RECORD, CELL, HEAD_ROWS, Record
from pybjme._files.table import Log
from pybjme._wording import listing

_TOTALS = re.compile(
    r"((grand|overall|group|class|item|column) )?"
    r"(totals?|sum|mean|average|median|summe|gesamt|mittelwert)( score)?:?",
    re.IGNORECASE,
)
_FEWEST_ROWS = 10  # to show that a column holds whole numbers


def drop_footer(body: list[Record], width: int, log: Log) -> None:
    """Remove remarks and totals under the table, and the empty rows of a spreadsheet's end.

    The records `body` are shortened in place, and the log gets notes. The first rows serve as a
    sample of what respondents look like.
    """
    end = len(body)
    skipped = []
    sample = [text for _, text in body[: min(HEAD_ROWS, end // 2)]]
    first_cells = [tidy(text.partition(CELL)[0]) for text in sample]
    first_cells_have_spaces = any(" " in cell for cell in first_cells)
    while end:
        line, text = body[end - 1]
        cells = [tidy(cell) for cell in text.split(CELL)]
        follows_blank = end > 1 and BLANK_RECORD.fullmatch(body[end - 2][1])
        remark = (
            " " in cells[0]
            and not any(cells[1:])
            and (follows_blank or not first_cells_have_spaces)
            and width > 1
        )
        totals = _TOTALS.fullmatch(cells[0]) and cells[0] not in first_cells
        if remark or totals or _holds_averages(cells, sample, first_cells):
            skipped.append(f"Skipped line {line} under the table ({listing(cells[:1])}).")
        elif any(cells):
            break
        end -= 1
    empty = sum(CELL in text for _, text in body[end:])
    # A single row of separators may be a respondent; it is judged with those higher up.
    if skipped or empty != 1:
        del body[end:]
        if skipped:
            log.notes += skipped[::-1]
        elif empty:
            log.notes.append(f"Skipped {empty:,} empty rows at the end.")


def _holds_averages(cells: list[str], sample: list[str], first_cells: list[str]) -> bool:
    """Return whether a row's `cells` have fractions in most columns that hold whole numbers above.

    That marks a row of averages in any language. `sample` has the texts of the table's first
    records, and `first_cells` the first cell of each.
    """
    values = [parse(cell) for cell in cells]
    fractions = [j for j, value in enumerate(values) if isinstance(value, float)]
    n_numbers = sum(isinstance(value, int | float) for value in values)
    if len(sample) < _FEWEST_ROWS or len(fractions) <= max(1, n_numbers / 2):
        return False
    # A row with an id like the others' is a respondent whose answers were imputed.
    if type(values[0]) is int or (cells[0] and _shape(cells[0]) in map(_shape, first_cells)):
        return False
    rows = [row for text in sample if len(row := text.split(CELL)) == len(cells)]
    n_whole_columns = sum(
        not any(isinstance(parse(row[j]), float) for row in rows) for j in fractions
    )
    return n_whole_columns > n_numbers / 2


def _shape(cell: str) -> str:
    """Return a cell with 0 for each run of digits, so that the ids p7 and p123 are alike."""
    return re.sub(r"\d+", "0", cell)


def has_ids(frame: pd.DataFrame) -> bool:
    """Return whether the frame has over seven rows, and a column with a different value in each."""
    columns = (frame[j] for j in frame.columns)
    return any(len(column) > 7 and not column.hasnans and column.is_unique for column in columns)
