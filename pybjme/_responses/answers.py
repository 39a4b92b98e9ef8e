"""A column's tally as answers: spellings merged, and blanks and missing codes taken out."""

import math
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pybjme._errors import InputError
from pybjme._files.cells import Value, fold, parse
from pybjme._responses.selection import by_column
from pybjme._responses.tally import Tally
from pybjme._wording import arg

# From a column's position and a value to where that value first occurs, for a message.
Locate = Callable[[int, object], str]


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
                    f"{arg.missing} holds {code!r}. Give a code, a list of codes such as [-9, 99], "
                    "or a dict of such lists by item."
                )
            value = parse(code)
            if isinstance(value, float) and math.isinf(value):  # JSON has no infinity
                largest = sys.float_info.max
                ranges.append((largest, value) if value > 0 else (value, -largest))
            elif value is not None:
                codes.append(value)
        return cls(tuple(dict.fromkeys(codes)), tuple(ranges))


_NONE = MissingCodes()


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
    order_is_given
        The order comes from `categories=`, and not from the column's own levels.
    given, missing
        The missing codes in `missing=`; and all of them, with those that the file declares.
    right, wrong
        The options of a multiple-choice item that `key=` names; and the others, once it is scored.
    """

    name: Hashable
    position: int
    counts: dict[Any, int]
    tally: Tally
    removed: dict[Value, int] = field(default_factory=dict)
    order: Sequence[Value] | None = None
    texts: list[str] = field(default_factory=list)
    fractions: list[float] = field(default_factory=list)
    order_is_given: bool = False
    given: MissingCodes = _NONE
    missing: MissingCodes = _NONE
    right: tuple[Value, ...] = ()
    wrong: tuple[Value, ...] = ()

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

    def recount(self, counts: dict[Any, int]) -> None:
        """Replace the answers."""
        self.counts = counts
        self.texts = [value for value in counts if isinstance(value, str)]
        self.fractions = [value for value in counts if isinstance(value, float)]

    def remove(self, codes: Sequence[Value]) -> None:
        """Read some more codes as missing."""
        self.missing |= MissingCodes(tuple(codes))
        self.removed |= {value: n for value, n in self.counts.items() if value in self.missing}
        self.recount({value: n for value, n in self.counts.items() if value not in self.missing})


def interpret(
    name: Hashable, position: int, tally: Tally, given: MissingCodes, own: MissingCodes = _NONE
) -> Answers:
    """Turn a tally of cells into one of answers, without the `given` and the file's `own` codes."""
    missing = given | own if own else given
    answers = Answers(name, position, {}, tally, given=given, missing=missing)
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
    answers.recount(answers.counts)
    return answers
