"""The rows of a text file or a sheet, before they are known to be names, answers or remarks."""

import re
from collections.abc import Iterable

# A record is a line's number, and its cells joined by a character that no cell holds. One string
# a row takes far less time and memory than one a cell.
Record = tuple[int, str]
CELL = "\x1f"

BLANK = re.compile(rf"[\s{CELL}]*")
HEAD = 120  # rows that show the layout


def join_cells(cells: Iterable[str]) -> str:
    """Make the text of a record."""
    return CELL.join(cells).replace("\n", " ").replace("\r", " ")
