"""Records, the form in which the rows of a text file or a sheet are held.

A record is one row: the number of the line on which it starts, and its cells as one string.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from pybjme._errors import InputError

# A record is a line's number, and its cells joined by a character that no cell holds. One string
# a row takes far less time and memory than one a cell.
Record = tuple[int, str]
CELL = "\x1f"
BLANK_RECORD = re.compile(rf"[\s{CELL}]*")
HEAD_ROWS = 120  # rows that show the layout


def join_cells(cells: Iterable[str]) -> str:
    """Return cells as the text of one record: joined by `CELL`, with spaces for line breaks."""
    return CELL.join(cells).replace("\n", " ").replace("\r", " ")


def split_records(lines: list[str], separator: str, name: str) -> Iterator[Record]:
    """Yield the records of a text file's `lines`, numbered from 1. `name` is for messages.

    A quoted cell may run over several lines. If the separator is a space, any run of white space
    counts as one.
    """
    numbered = enumerate(lines, start=1)
    for number, line in numbered:
        if separator == " ":
            line = " ".join(line.split())
        if '"' not in line or (line.startswith("#") and line.count('"') % 2):
            yield number, line.replace(separator, CELL)
        else:
            following = (line for _, line in numbered)
            yield number, join_cells(_quoted(line, following, separator, f"{number} of {name}"))


def _quoted(first: str, following: Iterator[str], separator: str, place: str) -> list[str]:
    """Return the cells of a record with quotes that starts with the line `first`.

    If a quoted cell runs on, further lines are consumed from `following`. A quote that is not
    closed is refused, with `place` in the message.
    """
    taken = []

    def lines() -> Iterator[str]:
        """Yield lines as the CSV reader asks for them, and note them; raise at the file's end."""
        for line in chain([first], following):
            taken.append(line + "\n")
            yield taken[-1]
        raise csv.Error

    try:
        cells = next(csv.reader(lines(), delimiter=separator, skipinitialspace=True))
        if len(taken) > 1:  # a stray quote would swallow rows up to the next one
            next(csv.reader(taken, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(
            f'Line {place} opens a quotation mark (") that is not closed. Close or remove it.'
        ) from None
    return cells
