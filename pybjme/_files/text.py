"""From the bytes of a CSV or TSV file to records of cells."""

import codecs
import re
from typing import Any

from pybjme._errors import InputError
from pybjme._files import guesses
from pybjme._files.layout import build_table
from pybjme._files.records import CELL, split_records
from pybjme._files.table import FileOptions, Log, Table
from pybjme._limits import MAX_COLUMNS, MAX_ITEMS
from pybjme._wording import arg, show

# The five bytes that this code page lacks stay distinct, as in Windows itself.
_WINDOWS_1252: Any = "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(256))


def read_text(data: bytes, name: str, options: FileOptions) -> Table:
    """Read a delimited text file, guessing any encoding, separator or header that is not given."""
    text, encoding, warnings = _decode(data, name, options.encoding)
    _refuse_other_content(text, name)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.lstrip("\ufeff").rstrip("\x1a").replace(CELL, " ").split("\n")
    del text
    separator = options.separator
    if declared := re.fullmatch(r'"?sep=(.)"?\1*', lines[0], re.IGNORECASE):  # Excel's own mark
        separator = separator or declared[1]
        lines[0] = ""
    separator = None if separator is None else _checked(separator)
    if (width := guesses.most_cells(lines, separator)) > options.max_columns:
        raise InputError(
            f"{name} has {width:,} columns, and the limit is {MAX_ITEMS:,} items, which "
            f"{arg.items} may choose from {MAX_COLUMNS:,} columns. Transpose the table if its "
            "columns are respondents, or save only the columns that you need."
        )
    separator = separator or guesses.find_separator(lines, name)
    spelled = guesses.SEPARATORS.get(separator, repr(separator))
    log = Log([f"Read {name}: {encoding} text, separated by {spelled}."], warnings)
    return build_table(list(split_records(lines, separator, name)), name, options, log)


def _refuse_other_content(text: str, name: str) -> None:
    """Refuse text with control characters, or that starts as HTML, JSON, PDF or RTF does."""
    control = re.search(r"[\x00-\x08]", text[:4096])
    position = control.start() if control else text.find("\0")
    if position >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(
            f"{name} is not a text table: line {line} holds the control character "
            f"{text[position]!r}. Remove it, give {arg.encoding}, or save the data again as CSV."
        )
    if re.match(r'\s*(<[!?a-zA-Z]+[\s>]|\[?\s*\{\s*"|\[\s*\[|%PDF|\{\\rtf)', text):
        raise InputError(f"{name} is a web page, JSON or a document, not a table. Save it as CSV.")


def _decode(data: bytes, name: str, given: str | None) -> tuple[str, str, list[str]]:
    """Return a file's text, its encoding, and a list of warnings.

    The encoding is the `given` one, or is guessed. If a guess of UTF-8 fails, the file is read as
    Windows-1252, with a warning. Any other failure is refused.
    """
    encoding = given or guesses.find_encoding(data)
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
    """Return the user's separator as one character, also for "tab" or "space", or refuse it."""
    separator = {"\\t": "\t", "tab": "\t", "space": " "}.get(separator, separator)
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise InputError(f'{arg.separator(separator)} must be one character, such as ";" or "\\t".')
    return separator
