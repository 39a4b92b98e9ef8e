"""What is said about a file, and the table as it was found, before any answer is interpreted."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from pybjme._errors import DataWarning, InputError, warn
from pybjme._files.cells import MissingCodes
from pybjme._limits import MAX_COLUMNS
from pybjme._wording import Message, Option

FILE_OPTIONS = ("sheet", "table", "separator", "encoding", "header_line")


@dataclass(frozen=True)
class FileOptions:
    """The arguments of `read_responses` that are about a file, and the most columns to accept."""

    sheet: str | int | None = None
    table: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    max_columns: int = MAX_COLUMNS  # set by the reader

    @property
    def group_column(self) -> Hashable | None:
        """The column in which a mark such as NA may be a name, and must stay as it is written."""
        return None

    def allow(self, kind: str, *allowed: str) -> None:
        """Refuse any file option that is set and not `allowed` for this `kind` of data."""
        for option in FILE_OPTIONS:
            if option not in allowed and getattr(self, option) is not None:
                raise InputError(f"{Option(option)} does not apply to {kind}. Leave it out.")


@dataclass
class Log:
    """What a reading has to say. Warnings wait for its end, so that a refusal comes alone."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def close(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Raise the warnings, and return the notes and the warnings."""
        for text in self.warnings:
            warn(text, DataWarning)
        return tuple(map(Message, self.notes)), tuple(map(Message, self.warnings))


@dataclass
class Table:
    """The cells of a file, and what the file says about them.

    Attributes
    ----------
    frame
        One row a respondent. Cells may still be text. It is empty if they are kept elsewhere.
    log
        What was read and skipped, and what had to be guessed.
    labels
        Question text by column.
    value_labels
        What the codes stand for, by column.
    metadata
        The columns that the file itself marks as not being questions.
    missing
        User-missing codes by column.
    lines
        The line of the file on which each row starts, where a user can look it up.
    named
        False if the file has no column names, so that the names are made up.
    """

    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    log: Log = field(default_factory=Log)
    labels: dict[Hashable, str] = field(default_factory=dict)
    missing: dict[Hashable, MissingCodes] = field(default_factory=dict)
    lines: Sequence[int] | None = None
    named: bool = True
    value_labels: dict[Hashable, dict[object, str]] = field(default_factory=dict)
    metadata: frozenset[Hashable] = frozenset()
