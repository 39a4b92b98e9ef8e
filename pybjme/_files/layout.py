"""From the rows of a text file or a sheet to a table: names, answers, and what is neither.

A record is a line's number and its cells, joined by the character `CELL`. The width is the number
of columns.
"""

import csv
import io
import re
from collections.abc import Hashable
from itertools import islice

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files import guesses
from pybjme._files.cells import parse, tidy
from pybjme._files.records import BLANK_RECORD, CELL, HEAD_ROWS, Record
from pybjme._files.table import FileOptions, Log, Table
from pybjme._naming import item_names
from pybjme._wording import arg, count, listing

_DASHES = re.compile(rf"[\s{CELL}–—-]*")


def build_table(records: list[Record], name: str, options: FileOptions, log: Log) -> Table:
    """Make a table of a file's records, or refuse rows that do not fit the names.

    Titles, question text, repeated headers and footers are set aside, with notes in the `log`.
    `name` is the file's, for messages.
    """
    header_line = options.header_line
    if header_line is not None and (not isinstance(header_line, int) or header_line < 0):
        raise InputError(
            f"{arg.header_line(header_line)} must be a line number, or 0 for no names."
        )
    filled = (record for record in records if not BLANK_RECORD.fullmatch(record[1]))
    n_head_rows = HEAD_ROWS + (header_line or 0)
    head = [(line, text.split(CELL)) for line, text in islice(filled, n_head_rows)]
    if not head:
        raise InputError(f"{name} is empty. Give a file with one row for each respondent.")
    header = guesses.find_header(head, name, header_line, log)
    body = [record for record in records if record[0] > header.last_line]
    guesses.drop_footer(body, header.width, log)
    # Joined files repeat their headers; but names that are all numbers may equal a row of answers.
    header_texts = {
        CELL.join(cells)
        for line, cells in head
        if line <= header.last_line and any(isinstance(parse(cell), str) for cell in cells)
    }
    rows, empty = _fitting_rows(body, header.width, header_texts, name, log)
    if len(rows) == len(empty):
        raise InputError(f"{name} has names but no rows of answers. Check that it is complete.")

    frame = _parse([text for _, text in rows], header.width)
    lines = [line for line, _ in rows]
    # A row of bare separators is a respondent without answers, unless the others all have ids.
    if empty and guesses.has_ids(frame.drop(index=empty)):
        frame = frame.drop(index=empty)
        lines = np.delete(lines, empty).tolist()
        log.notes.append(f"Skipped {count(len(empty), 'empty row')}.")
    names, keep = _name_columns(header.names, header.width, frame)
    if options.group_column is not None and (wanted := tidy(str(options.group_column))) in names:
        # Parsing made a blank of NA, which may be the name of a group.
        j = names.index(wanted)
        written = {i: rows[i][1].split(CELL)[j] for i in frame.index[frame[j].isna()]}
        frame[j] = frame[j].astype(object).mask(frame[j].isna(), pd.Series(written, dtype=object))
    frame = frame[keep].set_axis([names[j] for j in keep], axis="columns").reset_index(drop=True)
    labels = {names[j]: text for j, text in enumerate(header.labels) if text and text != names[j]}
    metadata = frozenset(names[j] for j in header.metadata)
    return Table(frame, log, labels, lines=lines, named=header.names is not None, metadata=metadata)


def _name_columns(
    given: list[str] | None, width: int, frame: pd.DataFrame
) -> tuple[list[Hashable], list[int]]:
    """Return a name for each of the `width` columns, and the positions of those to keep.

    A column without a name is "Unnamed: j", and is dropped if it is empty. If no names are `given`
    at all, they are item1, item2, …, and only the empty columns at the end are dropped.
    """
    texts = given or [""] * width
    keep = [j for j, text in enumerate(texts) if text or frame[j].notna().any()]
    if given is None:  # an empty column within the table must keep the others in place
        return item_names(width), list(range(max(keep, default=0) + 1))
    return [text or f"Unnamed: {j}" for j, text in enumerate(texts)], keep


def _fitting_rows(
    body: list[Record], width: int, header_texts: set[str], name: str, log: Log
) -> tuple[list[Record], list[int]]:
    """Return the records of data, and the places among them of those with only blanks or dashes.

    Short blank lines are skipped, as are comments and repeats of the `header_texts`, with a note. A
    row that does not have `width` cells is refused, unless its spare cells are empty and it is
    blank or half of the rows have such cells.
    """
    # Most rows may end in spare separators. In the odd row they mean that its cells moved right.
    n_long = sum(text.count(CELL) >= width and not BLANK_RECORD.fullmatch(text) for _, text in body)
    rows: list[Record] = []
    empty, skipped = [], []
    for line, text in body:
        n = text.count(CELL) + 1
        is_blank = BLANK_RECORD.fullmatch(text)
        if is_blank and (n < width or n == 1):
            continue
        if _DASHES.fullmatch(text):  # blanks, a rule under the names, or a row of units
            empty.append(len(rows))
        elif text.lstrip("\ufeff") in header_texts or (text[0] == "#" and n < width):
            skipped.append(line)
            continue
        if n != width:
            cells = text.split(CELL)
            is_spare = n > width and (is_blank or n_long >= len(body) / 2)
            if not is_spare or "".join(cells[width:]).strip():
                raise InputError(
                    f"Line {line} of {name} has {count(n, 'cell')}, but the table has "
                    f"{count(width, 'column')}. Give each row one cell for each column, with an "
                    "empty cell for a missing answer and quotes around text that holds the "
                    f"separator. If the layout was misjudged, give {arg.separator} or "
                    f"{arg.header_line}."
                )
            text = CELL.join(cells[:width])
        rows.append((line, text))
    if skipped:
        log.notes.append(f"Skipped comments or repeated headers on lines {listing(skipped)}.")
    return rows, empty


def _parse(texts: list[str], width: int) -> pd.DataFrame:
    """Return the records' texts as a frame of the columns 0 to `width` − 1; "" and NA are NaN.

    A column stays text if one of its first rows has anything but a blank or a small whole number.
    """
    # Longer cells stay text, so that an id such as 007 keeps its spelling.
    head = zip(*(text.split(CELL) for text in texts[:HEAD_ROWS]), strict=True)
    as_text = [j for j, cells in enumerate(head) if any(map(_is_long, set(cells)))]
    chunks = pd.read_csv(
        io.BytesIO(("\n".join(texts) + "\n").encode(errors="replace")),
        sep=CELL,
        header=None,
        names=range(width),
        dtype=dict.fromkeys(as_text, object),
        quoting=csv.QUOTE_NONE,
        keep_default_na=False,
        na_values=["", "NA"],
        skip_blank_lines=False,
        low_memory=False,
        chunksize=max(1, 4_000_000 // width),
    )
    with chunks:
        return pd.concat(chunks, ignore_index=True)


def _is_long(cell: str) -> bool:
    """Return whether a cell is anything but a blank, NA or a plain integer from -100 to 100."""
    return not re.fullmatch(r"\s*(NA|-?([0-9]|[1-9][0-9]|100)?(\.0+)?)\s*", cell)
