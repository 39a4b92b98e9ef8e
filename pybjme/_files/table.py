"""A table as it was found, before any answer is interpreted."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import pandas as pd


@dataclass
class Table:
    """The cells of a file, and what the file says about them.

    Attributes
    ----------
    frame
        One row a respondent. Cells may still be text.
    notes, warnings
        What was read and skipped, and what had to be guessed.
    labels
        Question text by column.
    value_labels
        What the codes stand for, by column.
    metadata
        The columns that the file itself marks as not being questions.
    missing, missing_ranges
        User-missing codes, and closed ranges of them, by column.
    lines
        The line of the file on which each row starts, where a user can look it up.
    named
        False if the file has no column names, so that the names are made up.
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    labels: dict[Hashable, str] = field(default_factory=dict)
    missing: dict[Hashable, list[object]] = field(default_factory=dict)
    missing_ranges: dict[Hashable, list[tuple[float, float]]] = field(default_factory=dict)
    lines: Sequence[int] | None = None
    named: bool = True
    value_labels: dict[Hashable, dict[object, str]] = field(default_factory=dict)
    metadata: frozenset[Hashable] = frozenset()
