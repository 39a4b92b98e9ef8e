"""Text for the user: messages that know the options they name, lists, counts and summaries.

Python, R and the command each spell an option in their own way, so a message names one through
`arg` in an f-string, and a `Term` stands for any other words that differ:

>>> message = Message(f"{arg.n_factors:name} is odd. Give {arg.missing([-9])} or {arg.items}.")
>>> message
'n_factors is odd. Give missing=[-9] or items=.'
>>> [(option.name, option.value) for option in ("Warning: " + message).options]
[('n_factors', None), ('missing', [-9]), ('items', None)]

The f-string itself holds marks in place of the options, and can be joined to other text in any way.
`Message` reads the marks. `InputError` and `warn` call it themselves, and text that is kept, such
as a note, must be passed to it. A `Message` keeps its options through `+`, `Message.join`, `str`
and pickling, and in another f-string if it is written ``{message:advice}``.
"""

import ast
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from numbers import Real
from typing import Any, Self

# Unicode keeps these two code points for a program's own use, and JSON escapes them.
_MARK = re.compile("\ufdd0(.*?)\ufdd1")


@dataclass(frozen=True)
class Option:
    """An option that a message names, which Python spells `items=`, `missing=[-9]` or `items`.

    Calling it gives it a value. In an f-string it becomes a mark for `Message` to read, and the
    format "name" makes it `bare`, which is the spelling without the equals sign.
    """

    name: str
    literal: str = ""  # the value, as Python writes it
    bare: bool = False

    @property
    def value(self) -> Any:
        """The value that `literal` spells; None if it is empty or is no Python literal."""
        try:
            return ast.literal_eval(self.literal)
        except (ValueError, TypeError, SyntaxError):
            return None

    def __call__(self, value: Any) -> Self:
        """The same option with a value, which is kept as the text that Python would need."""
        if isinstance(value, Real):
            literal = str(value)  # the repr of a NumPy number would name its type
        elif isinstance(value, str):
            literal = json.dumps(value, ensure_ascii=False)  # in double quotes
        else:
            literal = repr(value)
        return replace(self, literal=literal)

    def __format__(self, style: str) -> str:
        return _marked(replace(self, bare=True) if style == "name" else self)

    def __str__(self) -> str:
        return self.name if self.bare else f"{self.name}={self.literal}"


@dataclass(frozen=True)
class Term:
    """Words that differ among Python, the command and R. None means that Python's words hold.

    In an f-string it becomes a mark for `Message` to read.
    """

    python: str
    shell: str | None = None
    r: str | None = None

    def __format__(self, style: str) -> str:
        return _marked(self)

    def __str__(self) -> str:
        return self.python


class _Options:
    """The type of `arg`, of which any attribute `arg.name` is `Option("name")`."""

    def __getattr__(self, name: str) -> Option:
        if name.startswith("_"):  # doctest and copy probe for special methods
            raise AttributeError(name)
        return Option(name)


arg = _Options()
DEFAULT_METHOD = Term("pybjme.fit with refine=True", "the default method", "refine = TRUE")
DATA_FRAME = Term("DataFrame", r="data frame")
BY_ITEM = Term(
    "a mapping from items to such", "one for some items", "a list of such, named by item"
)

Piece = str | Option | Term


class Message(str):
    """Text in Python's spelling, with the `pieces` from which another interface spells it."""

    pieces: tuple[Piece, ...]

    def __new__(cls, *texts: Piece) -> Self:
        """Join texts, options and terms, reading any marks that f-strings left in the texts."""
        pieces = tuple(piece for text in texts for piece in _pieces(text) if piece != "")
        message = super().__new__(cls, "".join(map(str, pieces)))
        message.pieces = pieces
        return message

    @property
    def options(self) -> list[Option]:
        """The options that the message names, in their order."""
        return [piece for piece in self.pieces if isinstance(piece, Option)]

    def spelled(self, spell: Callable[[Option | Term], str]) -> str:
        """The message as plain text, with each option and term as `spell` writes it."""
        return "".join(piece if isinstance(piece, str) else spell(piece) for piece in self.pieces)

    def to_json(self) -> str | list[Any]:
        """Encode the message as plain text or, if it has options or terms, as a list of pieces."""
        if all(isinstance(piece, str) for piece in self.pieces):
            return self.spelled(str)
        return [piece if isinstance(piece, str) else dict(vars(piece)) for piece in self.pieces]

    @classmethod
    def from_json(cls, saved: str | list[Any]) -> Self:
        """Rebuild a message from plain text, or from a list of texts and of pieces' fields."""
        pieces = saved if isinstance(saved, list) else [str(saved)]
        return cls(*(piece if isinstance(piece, str) else _from_fields(piece) for piece in pieces))

    def join(self, texts: Iterable[str]) -> "Message":
        """Join texts with this message between them, as `str.join` does, and keep all options."""
        return Message(*[part for text in texts for part in (self, text)][1:])

    def __add__(self, other: str) -> "Message":
        return Message(self, other) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> "Message":
        return Message(other, self) if isinstance(other, str) else NotImplemented

    def __format__(self, style: str) -> str:
        """Format as plain text or, with the style "advice", with marks that keep the options."""
        return self.spelled(_marked) if style == "advice" else format(self.spelled(str), style)

    def __str__(self) -> str:
        return self


def _marked(piece: Option | Term) -> str:
    """Write an option or a term as a mark: its fields as JSON between two reserved characters."""
    return f"\ufdd0{json.dumps(vars(piece))}\ufdd1"


def _from_fields(fields: dict[str, Any]) -> Option | Term:
    """Rebuild an `Option` from its fields, or a `Term` if they have no "name"."""
    return Option(**fields) if "name" in fields else Term(**fields)


def _pieces(text: Piece) -> Iterable[Piece]:
    """Split a text at its marks into plain strings, options and terms.

    A `Message` gives its pieces, and an option or a term itself. A text with a mark that cannot be
    read stays whole.
    """
    if isinstance(text, Message):
        return text.pieces
    if not isinstance(text, str):
        return [text]
    pieces: list[Any] = _MARK.split(text)
    try:
        pieces[1::2] = (_from_fields(json.loads(mark)) for mark in pieces[1::2])
    except (ValueError, TypeError):  # the marks came from a damaged file
        return [text]
    return pieces


class Summary(str):
    """Text that shows as text at the prompt, without `print`."""

    def __repr__(self) -> str:
        return str(self)


def plain(value: object) -> str:
    """Write a value by `str`, but a date without its time if that is midnight."""
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime) else str(value)


def show(value: object) -> str:
    """Write a value for a message: text in quotes and cut to 60 characters, all else `plain`."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return plain(value)


def listing(values: Iterable[object], limit: int = 12) -> str:
    """Write the first `limit` values with commas, text in quotes, and then "and n more"."""
    values = list(values)
    text = ", ".join(map(show, values[:limit]))
    return text if len(values) <= limit else f"{text} and {len(values) - limit:,} more"


def first_clauses(clauses: list[str], limit: int) -> str:
    """Write the first `limit` clauses with semicolons, and then "and n more"."""
    more = [f"and {len(clauses) - limit} more"] if clauses[limit:] else []
    return "; ".join(clauses[:limit] + more)


def in_a_row(words: Iterable[str]) -> str:
    """Write "a", "a and b" or "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def count(n: int, noun: str) -> str:
    """Write "1 item" or "2 items"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"
