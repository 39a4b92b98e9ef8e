"""Guess the encoding and the separator of a text file."""

import codecs
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from pybjme._errors import InputError
from pybjme._files.cells import parse
from pybjme._files.records import CELL, split_records

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, UTF-16 and UTF-32 show by which of every four bytes are zeros.
_ZEROS = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
_SAMPLE = 100  # records that show the separator


def find_encoding(data: bytes) -> str:
    """Return the encoding that a byte-order mark or the pattern of zero bytes shows, else UTF-8."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    zeros = "".join("0" if data[i:400:4].count(0) > len(data[:400]) / 10 else "x" for i in range(4))
    return marked or _ZEROS.get(zeros, "utf-8")


def most_cells(lines: list[str], separator: str | None) -> int:
    """Return a bound on the number of cells in any of the first lines, without parsing them.

    It counts the `separator`, or else each line's commonest candidate. A line without any is split
    at white space.
    """
    marks = [mark for mark in ([separator] if separator else SEPARATORS) if mark != " "]
    return max(
        1 + max(map(line.count, marks))
        if any(mark in line for mark in marks)
        else len(line.split())
        for line in lines[:_SAMPLE]
    )


def find_separator(lines: list[str], name: str) -> str:
    """Choose the separator that gives rows of one length and the most plain cells.

    Each of the `SEPARATORS` that splits the first rows is ranked by whether it is trusted, then by
    its number of plain cells, and then by its number of rows of the commonest length. If none
    splits them, it is the comma.
    """
    scores = {}
    some_are_even = False
    for separator in SEPARATORS:
        rows = []
        with suppress(InputError):  # reported if this separator wins on the rows before the fault
            filled = (text for _, text in split_records(lines, separator, name) if text.strip())
            for text in islice(filled, _SAMPLE):
                rows.append(text.split(CELL))
        width, n_usual_rows = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        if width > 1 or sum(len(row) > 1 for row in rows) > len(rows) / 2:
            cells = Counter(cell for row in rows for cell in row[:200])
            plain = sum(k for cell, k in cells.items() if _is_plain(cell))
            # Text is full of spaces, so they count only if they alone give rows of one length.
            is_trusted = separator != " " or (n_usual_rows == len(rows) and not some_are_even)
            some_are_even |= n_usual_rows == len(rows)
            scores[separator] = (is_trusted, plain, n_usual_rows)
    return max(scores, key=scores.__getitem__, default=",")


def _is_plain(cell: str) -> bool:
    """Return whether a cell is no text, or is text without a tab, semicolon, bar or bare comma."""
    # A comma before a space is that of a phrase, such as "Yes, often".
    return not re.search(r"[\t;|]|,(?! )", cell.strip()) or not isinstance(parse(cell), str)
