"""What a reading has to tell the user."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from pybjme._errors import DataWarning, warn
from pybjme._files.cells import Value, fold
from pybjme._files.table import Table
from pybjme._responses.answers import Answers
from pybjme._wording import Message, arg


@dataclass
class Log:
    """Notes and warnings. Warnings wait for the end, so that a refusal comes alone."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, table: Table) -> "Log":
        """Begin with what opening a table found."""
        return cls(list(table.notes), list(table.warnings))

    def note(self, text: str) -> None:
        """Add a line to the summary."""
        self.notes.append(text)

    def warn(self, text: str) -> None:
        """Add a warning."""
        self.warnings.append(text)

    def close(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Raise the warnings, and return the notes and the warnings."""
        for text in self.warnings:
            warn(text, DataWarning)
        return tuple(map(Message, self.notes)), tuple(map(Message, self.warnings))


def advise_missing(columns: Sequence[Answers], codes: Mapping[int, Iterable[Value]]) -> str:
    """Write the `missing=` that adds some `codes`, by position, to those that `columns` were given.

    A code is declared for all columns unless it is an answer in another one. So the advice
    can be typed as it stands.
    """
    wanted = [
        dict.fromkeys([*c.given.codes, *sorted(codes.get(c.position, ()), key=_by_size)])
        for c in columns
    ]
    every = {code: None for own in wanted for code in own}
    answers = set()
    for column, own in zip(columns, wanted, strict=True):
        answers |= set(map(fold, column.counts)).difference(map(fold, own))
    shared = sorted((code for code in every if fold(code) not in answers), key=_by_size)
    if len(shared) == len(every):
        return f"{arg.missing(shared)}"
    by_items: dict[str, list[Value]] = {"*": shared} if shared else {}
    rest = [[code for code in own if fold(code) in answers] for own in wanted]
    # Neighbours in the table have the same difference between their position and their place here.
    runs = groupby(enumerate(columns), lambda pair: (rest[pair[0]], pair[1].position - pair[0]))
    for (own_codes, _), run in runs:
        if own_codes:
            by_items |= dict.fromkeys(_selectors([str(c.name) for _, c in run]), own_codes)
    return f"{arg.missing(by_items)}"


def _by_size(code: Value) -> tuple[bool, Value]:
    return isinstance(code, str), code


def _selectors(names: list[str]) -> list[str]:
    """Select neighbouring columns by a range, if their names allow it."""
    ends = names[0] + names[-1]
    is_range = len(names) > 2 and ":" not in ends and "," not in ends
    return [f"{names[0]}:{names[-1]}"] if is_range else names
