"""From the bytes of a CSV or TSV file to records of cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from pybjme._errors import InputError
from pybjme._files.cells import parse
from pybjme._files.layout import CELL, Record, build_table, join_cells
from pybjme._files.table import FileOptions, Log, Table
from pybjme._limits import MAX_COLUMNS, MAX_ITEMS
from pybjme._wording import arg, show

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, UTF-16 and UTF-32 show by which of every four bytes are zeros.
_ZEROS = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
# The five bytes that this code page lacks stay distinct, as in Windows itself.
_WINDOWS_1252: Any = "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(256))
_SAMPLE = 100  # records that show the separator


def read_text(data: bytes, name: str, options: FileOptions) -> Table:
    """Read a delimited text file, finding whatever is not given."""
    text, encoding, warnings = _decode(data, name, options.encoding)
    separator = options.separator
    control = re.search(r"[\x00-\x08]", text[:4096])
    if (at := control.start() if control else text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise InputError(
            f"{name} is not a text table: line {line} holds the control character {text[at]!r}. "
            f"Remove it, give {arg.encoding}, or save the data again as CSV."
        )
    if re.match(r'\s*(<[!?a-zA-Z]+[\s>]|\[?\s*\{\s*"|\[\s*\[|%PDF|\{\\rtf)', text):
        raise InputError(f"{name} is a web page, JSON or a document, not a table. Save it as CSV.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.lstrip("\ufeff").rstrip("\x1a").replace(CELL, " ").split("\n")
    del text
    if declared := re.fullmatch(r'"?sep=(.)"?\1*', lines[0], re.IGNORECASE):  # Excel's own mark
        separator, lines[0] = separator or declared[1], ""
    separator = None if separator is None else _checked(separator)
    if (width := _most_cells(lines, separator)) > options.max_columns:
        raise InputError(
            f"{name} has {width:,} columns, and the limit is {MAX_ITEMS:,} items, which "
            f"{arg.items} may choose from {MAX_COLUMNS:,} columns. Transpose the table if its "
            "columns are respondents, or save only the columns that you need."
        )
    separator = separator or _find_separator(lines, name)
    spelled = _SEPARATORS.get(separator, repr(separator))
    log = Log([f"Read {name}: {encoding} text, separated by {spelled}."], warnings)
    return build_table(list(_records(lines, separator, name)), name, options, log)


def _decode(data: bytes, name: str, given: str | None) -> tuple[str, str, list[str]]:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    zeros = "".join("0" if data[i:400:4].count(0) > len(data[:400]) / 10 else "x" for i in range(4))
    encoding = given or marked or _ZEROS.get(zeros, "utf-8")
    try:
        return data.decode(encoding), encoding, []
    except LookupError:
        raise InputError(
            f'{arg.encoding(given)} is unknown. Give a name such as "utf-8", "cp1252" or '
            '"shift_jis".'
        ) from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        if given or encoding != "utf-8":
            raise InputError(
                f"Line {line} of {name} is not {encoding} text. Give the file's encoding with "
                f"{arg.encoding}, or save it again as UTF-8."
            ) from None
    # Digits and separators are the same in every code page, so only names and text are at stake.
    text, _ = codecs.charmap_decode(data.removeprefix(codecs.BOM_UTF8), "strict", _WINDOWS_1252)
    example = re.search(r"[\w ]{0,20}[^\x00-\x7f][\w ]{0,20}", text)
    warning = (
        f"{name} is not UTF-8 (line {line}), so it was read as Windows-1252. If "
        f"{show(example[0] if example else '')} looks wrong, give the file's encoding, as in "
        f"{arg.encoding('cp1250')} or {arg.encoding('shift_jis')}."
    )
    return text, "cp1252", [warning]


def _checked(separator: str) -> str:
    separator = {"\\t": "\t", "tab": "\t", "space": " "}.get(separator, separator)
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise InputError(f'{arg.separator(separator)} must be one character, such as ";" or "\\t".')
    return separator


def _most_cells(lines: list[str], separator: str | None) -> int:
    """Bound the width of the first lines without parsing them."""
    marks = [mark for mark in ([separator] if separator else _SEPARATORS) if mark != " "]
    return max(
        1 + max(map(line.count, marks))
        if any(mark in line for mark in marks)
        else len(line.split())
        for line in lines[:_SAMPLE]
    )


def _find_separator(lines: list[str], name: str) -> str:
    """Choose the separator that gives rows of one length and the most plain cells."""
    scores, some_are_even = {}, False
    for separator in _SEPARATORS:
        rows = []
        with suppress(InputError):  # reported if this separator wins on the rows before the fault
            filled = (text for _, text in _records(lines, separator, name) if text.strip())
            for text in islice(filled, _SAMPLE):
                rows.append(text.split(CELL))
        width, n = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        if width > 1 or sum(len(row) > 1 for row in rows) > len(rows) / 2:
            cells = Counter(cell for row in rows for cell in row[:200])
            plain = sum(k for cell, k in cells.items() if _is_plain(cell))
            # Text is full of spaces, so they count only if they alone give rows of one length.
            is_trusted = separator != " " or (n == len(rows) and not some_are_even)
            some_are_even |= n == len(rows)
            scores[separator] = (is_trusted, plain, n)
    return max(scores, key=scores.__getitem__, default=",")


def _is_plain(cell: str) -> bool:
    # A comma before a space is that of a phrase, such as "Yes, often".
    return not re.search(r"[\t;|]|,(?! )", cell.strip()) or not isinstance(parse(cell), str)


def _records(lines: list[str], separator: str, name: str) -> Iterator[Record]:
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
    """Split a record with quotes, which may run on into the following lines."""
    taken = []

    def lines() -> Iterator[str]:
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
