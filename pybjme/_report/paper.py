"""The report's tables for a paper as data, for those who lay them out by other means.

The template apa.html is their one source. While it writes a table, it also adds a `PaperTable` to
the list `paper_tables`. Its headings, cells and notes are text, or `Markup` if they hold tags.
"""

import html
import re
from dataclasses import dataclass, field

from markupsafe import escape

_SCRIPTS = {"<sup>2</sup>": "²", "<sub>2</sub>": "₂"}


@dataclass(frozen=True)
class PaperTable:
    """One table, with its figures rounded and written as APA style has them."""

    name: str
    title: str
    head: list[object]
    note: str
    rows: list[list[object]] = field(default_factory=list)
    bold: list[int | None] = field(default_factory=list)  # by row, the position of any bold cell

    @property
    def full_note(self) -> str:
        """The note for a medium that shows bold type."""
        has_bold = any(column is not None for column in self.bold)
        return self.note + " Each item's largest loading is in bold." if has_bold else self.note


def as_plain_text(cell: object) -> str:
    """A heading, cell or note as a browser would show it, on one line and without italics."""
    return html.unescape(re.sub("</?i>", "", _one_line(cell)))


def as_markdown(cell: object) -> str:
    """A heading or note in Markdown, with its italics, and with nothing else read as markup."""
    pieces = map(html.unescape, re.split("</?i>", _one_line(cell)))
    return "*".join(re.sub(r"[\\`*_<>$^~@&]", r"\\\g<0>", piece) for piece in pieces)


def _one_line(cell: object) -> str:
    """The HTML of a cell with single spaces, in which the only tags left are those of italics."""
    text = " ".join(str(escape(cell)).split())
    for tagged, character in _SCRIPTS.items():
        text = text.replace(tagged, character)
    return text
