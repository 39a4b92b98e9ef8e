"""What one cell means, however it was spelled, and which codes mean "no answer"."""

import math
import numbers
import re
import sys
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

import numpy as np
import pandas as pd

Value = int | float | str | bool

# "None" is absent on purpose: it is the lowest answer of many symptom scales.
_BLANKS = frozenset(
    {"", ".", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "<na>", "null", "\\n"}
    | {"#n/a", "#na", "#null!"}
)
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]{1,3})?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def tidy(text: str) -> str:
    """Drop padding and invisible marks, and make every run of white space one space."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def parse(cell: object) -> Value | None:
    """Return the value of a cell, or None if it is blank. Whole numbers come as `int`.

    Marks such as NA or "." are blank too. Text that spells a number or true or false becomes that,
    with a comma read as a decimal point, and other text is tidied.
    """
    if type(cell) is int:
        return cell
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return _parse_text(tidy(cell))
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, numbers.Integral):
        return int(cell)
    if isinstance(cell, numbers.Real | Decimal):
        return _whole(float(cell))
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    return str(cell)


def _whole(number: float) -> int | float | None:
    """Return a float as an `int` if it is whole, None if it is NaN, and otherwise as it is."""
    if math.isnan(number):
        return None
    return int(number) if number.is_integer() else number


def _parse_text(text: str) -> Value | None:
    """Return tidied text as None if it marks a blank, as a Boolean or a number, or unchanged."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    if folded in _BLANKS:
        return None
    if folded in ("true", "false"):
        return folded == "true"
    # Spreadsheets guard a number as '3 or ="3", and typeset its minus sign.
    folded = folded.strip("'=\"").replace("−", "-").replace("–", "-")
    if len(folded) < 100 and _NUMBER.fullmatch(folded):
        whole = folded.lstrip("+-").isdigit()
        return int(folded) if whole else _whole(float(folded.replace(",", ".")))
    if folded.lstrip("+-") in ("inf", "infinity"):
        return -math.inf if folded.startswith("-") else math.inf
    return text


def fold(value: Value) -> Value:
    """Return the form in which answers are compared: text in lower case, with plain apostrophes."""
    return value.casefold().replace("’", "'") if isinstance(value, str) else value


def labels_by_value(value_labels: Mapping[object, object]) -> dict[Value | None, str]:
    """Return a column's value labels as text, under their parsed codes."""
    return {parse(code): str(text) for code, text in value_labels.items()}


def stated_number(answer: Value) -> int | None:
    """Return the whole number in a label such as "4 - Agree", "Agree (4)" or "4", or else None."""
    text = str(answer)
    match = re.fullmatch(r"\(?([+-]?\d{1,3})(?:\s*[-–=:.)(]\s*|\s+)[^\W\d].*", text)
    match = match or re.fullmatch(r"\D+[(\[]([+-]?\d{1,3})[)\]]|([+-]?\d{1,3})", text)
    return int(match[1] or match[2]) if match else None


@dataclass(frozen=True)
class MissingCodes:
    """The codes of one column, and the closed ranges of them, that were declared as "no answer"."""

    codes: tuple[Value, ...] = ()
    ranges: tuple[tuple[float, float], ...] = ()

    def __contains__(self, value: Value) -> bool:
        """Return whether a value is one of the codes, in any spelling, or in one of the ranges."""
        if isinstance(value, str):
            return any(fold(value) == fold(code) for code in self.codes)
        return value in self.codes or any(low <= value <= high for low, high in self.ranges)

    def __bool__(self) -> bool:
        return bool(self.codes or self.ranges)

    def __or__(self, other: "MissingCodes") -> "MissingCodes":
        """Return the union of the codes and of the ranges, in the order of first appearance."""
        return MissingCodes(
            tuple(dict.fromkeys(self.codes + other.codes)),
            tuple(dict.fromkeys(self.ranges + other.ranges)),
        )

    @classmethod
    def of(cls, cells: Iterable[object], ranges: Iterable[tuple[float, float]] = ()) -> Self:
        """Read codes as they were spelled. An infinite one becomes a range, as JSON has none."""
        values = dict.fromkeys(map(parse, cells))
        largest = sys.float_info.max
        infinite = {math.inf: (largest, math.inf), -math.inf: (-math.inf, -largest)}
        codes = tuple(value for value in values if value is not None and value not in infinite)
        return cls(codes, (*ranges, *(ends for end, ends in infinite.items() if end in values)))


NO_CODES = MissingCodes()
