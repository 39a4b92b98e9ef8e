"""Guess which sheet of a workbook holds the answers, and whether a cell lies outside its table."""

from pybjme._files.records import CELL, Record

_WIDEST_GAP = 1000  # empty rows or columns within a table


def stray_row(rows: list[Record], widths: list[int]) -> int | None:
    """Return the position in `rows` of one whose last cell is far beside or below the others.

    `rows` are the records that hold anything, and `widths` their numbers of cells. Far means beyond
    `_WIDEST_GAP` empty columns or rows. If the sheet is huge and nearly empty it is the last row,
    and otherwise None.
    """
    widest, *narrower = sorted(set(widths), reverse=True)
    beside = widths.index(widest)
    if narrower and widest - narrower[0] > _WIDEST_GAP and CELL * _WIDEST_GAP in rows[beside][1]:
        return beside
    for i in range(1, len(rows)):
        if rows[i][0] - rows[i - 1][0] > _WIDEST_GAP:
            return i
    characters = sum(len(text) - text.count(CELL) for _, text in rows)
    is_mostly_empty = rows[-1][0] * widest > max(10**7, _WIDEST_GAP * characters)
    return len(rows) - 1 if is_mostly_empty else None


def holds_answers(records: list[Record]) -> bool:
    """Return whether the first 200 rows have over twice as many filled cells as different ones."""
    cells = [cell for _, text in records[:200] for cell in text.split(CELL) if cell]
    return len(set(cells)) < len(cells) / 2
