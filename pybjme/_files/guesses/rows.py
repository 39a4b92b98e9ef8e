"""Rows of a file that are no respondents: remarks and totals under the table, and empty rows."""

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
    """Remove remarks and totals under the table, and the empty rows of a spreadsheet's end."""
    end, skipped = len(body), []
    sample = [text for _, text in body[: min(HEAD_ROWS, end // 2)]]
    first_cells = [tidy(text.partition(CELL)[0]) for text in sample]
    spaced = any(" " in cell for cell in first_cells)
    while end:
        line, text = body[end - 1]
        cells = [tidy(cell) for cell in text.split(CELL)]
        apart = end > 1 and BLANK_RECORD.fullmatch(body[end - 2][1])
        remark = " " in cells[0] and not any(cells[1:]) and (apart or not spaced) and width > 1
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
        log.notes += skipped[::-1] or [f"Skipped {empty:,} empty rows at the end."] * (empty > 0)


def _holds_averages(cells: list[str], sample: list[str], first_cells: list[str]) -> bool:
    """Whether a row has fractions in most columns of whole numbers, in whatever language."""
    values = [parse(cell) for cell in cells]
    fractions = [j for j, value in enumerate(values) if isinstance(value, float)]
    n_numbers = sum(isinstance(value, int | float) for value in values)
    if len(sample) < _FEWEST_ROWS or len(fractions) <= max(1, n_numbers / 2):
        return False
    # A row with an id like the others' is a respondent whose answers were imputed.
    if type(values[0]) is int or (cells[0] and _shape(cells[0]) in map(_shape, first_cells)):
        return False
    rows = [row for text in sample if len(row := text.split(CELL)) == len(cells)]
    whole = sum(not any(isinstance(parse(row[j]), float) for row in rows) for j in fractions)
    return whole > n_numbers / 2


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def has_ids(frame: pd.DataFrame) -> bool:
    columns = (frame[j] for j in frame.columns)
    return any(len(column) > 7 and not column.hasnans and column.is_unique for column in columns)
