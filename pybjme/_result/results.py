"""The one interface through which saving, plots, the report and R read a fit."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from pybjme._result.post_estimation import PostEstimation
from pybjme._result.record import Record


@dataclass(frozen=True)
class Results:
    """One stage of a fit: what was estimated, and what is computed from it on first use."""

    record: Record
    post: PostEstimation

    def with_remarks(self, notes: tuple[str, ...], warnings: tuple[str, ...]) -> Self:
        """A copy of these results whose record has the given notes and warnings instead."""
        return replace(self, record=replace(self.record, notes=notes, warnings=warnings))


class Attributes:
    """The base of each part of `FitTables`: the results, and the labels of their tables."""

    def __init__(self, results: Results) -> None:
        self._record, self._post = results.record, results.post
        self._items = pd.Index(results.record.codebook.items, tupleize_cols=False)
        self._factors = pd.Index(results.record.factors, tupleize_cols=False)
