"""The one interface through which saving, plots, the report and R read a fit."""

from dataclasses import dataclass, replace
from typing import Self

from pybjme._result.post_estimation import PostEstimation
from pybjme._result.record import Record


@dataclass(frozen=True)
class Results:
    """One stage of a fit: what was estimated, and what is computed from it on first use."""

    record: Record
    post: PostEstimation

    def with_remarks(self, notes: tuple[str, ...], warnings: tuple[str, ...]) -> Self:
        """The same results with other notes and warnings."""
        return replace(self, record=replace(self.record, notes=notes, warnings=warnings))
