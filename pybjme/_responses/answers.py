"""A column's tally as answers: spellings merged, and blanks and missing codes taken out."""

import math
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pybjme._errors import InputError
from pybjme._files.cells import Value, fold, parse
from pybjme._responses.selection import by_column
from pybjme._responses.tally import Tally


@dataclass(frozen=True)
class MissingCodes:
    """The codes of one column that were declared as "no answer"."""

    codes: tuple[Value, ...] = ()
    ranges: tuple[tuple[float, float], ...] = ()

    def __contains__(self, value: Value) -> bool:
        if isinstance(value, str):
            return any(fold(value) == fold(code) for code in self.codes)
        return value in self.codes or any(low <= value <= high for low, high in self.ranges)

    def __bool__(self) -> bool:
        return bool(self.codes or self.ranges)

    def __or__(self, other: "MissingCodes") -> "MissingCodes":
        return MissingCodes(
            tuple(dict.fromkeys(self.codes + other.codes)),
            tuple(dict.fromkeys(self.ranges + other.ranges)),
        )

    @classmethod
    def of(cls, declared: Any, ranges: Iterable[tuple[float, float]] = ()) -> "MissingCodes":
        """Read one code or a collection of codes."""
        single = isinstance(declared, str | bytes) or not isinstance(declared, Iterable)
        codes, ranges = [], list(ranges)
        for code in [declared] if single or getattr(declared, "ndim", 1) == 0 else declared:
            if callable(code) or (isinstance(code, Iterable) and not isinstance(code, str | bytes)):
                raise InputError(
                    f"missing= holds {code!r}. Give a code, a list of codes such as [-9, 99], "
                    "or a dict of such lists by item."
                )
            value = parse(code)
            if isinstance(value, float) and math.isinf(value):  # JSON has no infinity
                largest = sys.float_info.max
                ranges.append((largest, value) if value > 0 else (value, -largest))
            elif value is not None:
                codes.append(value)
        return cls(tuple(dict.fromkeys(codes)), tuple(ranges))


def declared_missing(missing: Any, names: Sequence[Hashable]) -> list[MissingCodes]:
    """Return what the `missing=` argument declares for each column."""
    if not isinstance(missing, Mapping):
        return [MissingCodes.of(missing)] * len(names)
    result = [MissingCodes()] * len(names)
    for j, codes in by_column(missing, names, "missing"):
        result[j] |= MissingCodes.of(codes)
    return result


@dataclass
class Answers:
    """What one column holds.

    Attributes
    ----------
    name, position
        The column's name, and its place in the table.
    counts
        Cells by answer.
    tally
        The cells as they were spelled.
    removed
        Cells by code, for the codes that were read as missing.
    order
        The declared order of the answers, if there is one.
    """

    name: Hashable
    position: int
    counts: dict[Any, int]
    tally: Tally
    removed: dict[Value, int] = field(default_factory=dict)
    order: Sequence[Value] | None = None
    texts: list[str] = field(default_factory=list)
    fractions: list[float] = field(default_factory=list)

    @property
    def total(self) -> int:
        """The number of answers."""
        return sum(self.counts.values())

    @property
    def is_whole(self) -> bool:
        """Whether every answer is a whole number."""
        return not (self.texts or self.fractions)

    def share(self, values: Iterable[Value]) -> float:
        """Return the share of the answers that are one of these."""
        return sum(self.counts[value] for value in values) / self.total


def interpret(name: Hashable, position: int, tally: Tally, missing: MissingCodes) -> Answers:
    """Turn a tally of cells into a tally of answers."""
    answers = Answers(name, position, {}, tally)
    if tally.levels is not None:
        answers.order = [value for value in map(parse, tally.levels) if value is not None]
    if not missing and set(map(type, tally.counts)) <= {int}:
        answers.counts = tally.counts
        return answers
    spelling: dict[Value, Value] = {}
    # The commonest spelling names the answer; ties must not depend on the order of the rows.
    for cell, n in sorted(tally.counts.items(), key=lambda pair: (-pair[1], str(pair[0]))):
        value = parse(cell)
        if value is None:
            if isinstance(cell, str) and cell.strip():
                answers.removed[cell.strip()] = answers.removed.get(cell.strip(), 0) + n
        elif value in missing:
            answers.removed[value] = answers.removed.get(value, 0) + n
        else:
            value = spelling.setdefault(fold(value), value)
            answers.counts[value] = answers.counts.get(value, 0) + n
    answers.texts = [value for value in answers.counts if isinstance(value, str)]
    answers.fractions = [value for value in answers.counts if isinstance(value, float)]
    return answers
