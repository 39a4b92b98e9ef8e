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
from numbers import Real
from typing import Any, Self

# Unicode keeps these two code points for a program's own use, and JSON escapes them.
_MARK = re.compile("\ufdd0(.*?)\ufdd1")


@dataclass(frozen=True)
class Option:
    """An option in a message: `items=`, with a value `missing=[-9]`, or if `bare` its name."""

    name: str
    literal: str = ""  # the value, as Python writes it
    bare: bool = False

    @property
    def value(self) -> Any:
        """The value; None if there is none, or if it is an object that no literal can give."""
        try:
            return ast.literal_eval(self.literal)
        except (ValueError, TypeError, SyntaxError):
            return None

    def __call__(self, value: Any) -> Self:
        literal = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
        return replace(self, literal=str(value) if isinstance(value, Real) else literal)

    def __format__(self, style: str) -> str:
        return _marked(replace(self, bare=True) if style == "name" else self)

    def __str__(self) -> str:
        return self.name if self.bare else f"{self.name}={self.literal}"


@dataclass(frozen=True)
class Term:
    """Words that the command or R put otherwise; None where they are Python's."""

    python: str
    shell: str | None = None
    r: str | None = None

    def __format__(self, style: str) -> str:
        return _marked(self)

    def __str__(self) -> str:
        return self.python


class _Options:
    def __getattr__(self, name: str) -> Option:
        if name.startswith("_"):  # doctest and copy probe for special methods
            raise AttributeError(name)
        return Option(name)


arg = _Options()
DEFAULT_METHOD = Term("pybjme.fit with refine=True", "the default method", "refine = TRUE")
DATA_FRAME = Term("DataFrame", r="data frame")

Piece = str | Option | Term


class Message(str):
    """Text in Python's spelling, with the `pieces` from which another interface spells it."""

    pieces: tuple[Piece, ...]

    def __new__(cls, *texts: Piece) -> Self:
        pieces = tuple(piece for text in texts for piece in _pieces(text) if piece != "")
        message = super().__new__(cls, "".join(map(str, pieces)))
        message.pieces = pieces
        return message

    @property
    def options(self) -> list[Option]:
        """The options that it names, in order."""
        return [piece for piece in self.pieces if isinstance(piece, Option)]

    def spelled(self, spell: Callable[[Option | Term], str]) -> str:
        """Plain text, with each option and term as `spell` writes it."""
        return "".join(p if isinstance(p, str) else spell(p) for p in self.pieces)

    def to_json(self) -> str | list[Any]:
        """The text if it names nothing, and otherwise the list of its pieces."""
        if all(isinstance(piece, str) for piece in self.pieces):
            return self.spelled(str)
        return [piece if isinstance(piece, str) else dict(vars(piece)) for piece in self.pieces]

    @classmethod
    def from_json(cls, saved: str | list[Any]) -> Self:
        """The inverse of `to_json`."""
        pieces = saved if isinstance(saved, list) else [str(saved)]
        return cls(*(piece if isinstance(piece, str) else _from_fields(piece) for piece in pieces))

    def join(self, texts: Iterable[str]) -> "Message":
        """As `str.join`, keeping the options."""
        return Message(*[part for text in texts for part in (self, text)][1:])

    def __add__(self, other: str) -> "Message":
        return Message(self, other) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> "Message":
        return Message(other, self) if isinstance(other, str) else NotImplemented

    def __format__(self, style: str) -> str:
        return self.spelled(_marked) if style == "advice" else format(self.spelled(str), style)

    def __str__(self) -> str:
        return self


def _marked(piece: Option | Term) -> str:
    return f"\ufdd0{json.dumps(vars(piece))}\ufdd1"


def _from_fields(fields: dict[str, Any]) -> Option | Term:
    return Option(**fields) if "name" in fields else Term(**fields)


def _pieces(text: Piece) -> Iterable[Piece]:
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


def show(value: object) -> str:
    """Quote a name or a value, cut short if it is long."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return str(value)


def listing(values: Iterable[object], limit: int = 12) -> str:
    """List the first few values and count the rest."""
    values = list(values)
    text = ", ".join(map(show, values[:limit]))
    return text if len(values) <= limit else f"{text} and {len(values) - limit:,} more"


def count(n: int, noun: str) -> str:
    """Write "1 item" or "2 items"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"
