"""What a reading has to tell the user."""

from dataclasses import dataclass, field

from pybjme._errors import DataWarning, warn
from pybjme._files.table import Table
from pybjme._wording import Message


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
