"""Response data, read and coded."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._files.table import FILE_OPTIONS
from pybjme._responses.choices import Choices
from pybjme._responses.codebook import Category, Codebook
from pybjme._responses.covariates import Covariates
from pybjme._responses.groups import Groups
from pybjme._responses.opening import open_source
from pybjme._responses.options import Options, refuse_unknown
from pybjme._responses.parts import Part, all_codes
from pybjme._responses.selection import Columns
from pybjme._responses.survey import Survey
from pybjme._responses.waves import Occasions
from pybjme._wording import Summary, count, listing


@dataclass(frozen=True, eq=False, repr=False)
class Responses:
    """Answers to ordinal items, ready to be fitted or scored.

    Get one from `read_responses` or `Responses.from_long`. The constructor, `codebook`, `parts`,
    `choices`, `groups`, `survey`, `covariates`, `terms` and `occasions` are internal and may
    change.

    Attributes
    ----------
    index : pandas.Index, shape (N,)
        The respondents' labels: their ids, or else their row numbers from 0. With `waves` a
        row is one respondent at one wave, and has both as its label.
    notes : tuple of str
        What was read, recoded and left out.
    warnings : tuple of str
        The text of each `DataWarning` that reading raised.
    weights : ndarray of shape (N,) or None
        Case weights.
    """

    codebook: Codebook
    parts: tuple[Part, ...]
    index: pd.Index
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    weights: NDArray[np.float64] | None = None
    choices: Choices | None = field(default=None, kw_only=True)
    groups: Groups | None = field(default=None, kw_only=True)
    survey: Survey | None = field(default=None, kw_only=True)
    covariates: Covariates | None = field(default=None, kw_only=True)
    # (N, P): what a fit makes of the covariates, less their means in each respondent's group.
    terms: NDArray[np.float64] | None = field(default=None, kw_only=True)
    # With waves: whose each row is. That also holds the weights, groups, survey and covariates.
    occasions: Occasions | None = field(default=None, kw_only=True)
    # The columns that would be items if their answers varied, each with what is the matter.
    _idle: dict[Hashable, str] = field(default_factory=dict, kw_only=True)
    # The columns that the user's `items=` did not select, and that have no other use.
    _unchosen: tuple[Hashable, ...] = field(default=(), kw_only=True)
    # Long data with all its items, since scoring needs those that a fit would leave out.
    _long: "Responses | None" = field(default=None, kw_only=True)
    # An array's names are made up, so it is scored by position.
    _is_named: bool = field(default=True, kw_only=True)

    @property
    def n_respondents(self) -> int:
        """The number of respondents, N."""
        return len(self.index if self.occasions is None else self.occasions.respondents)

    @property
    def n_items(self) -> int:
        """The number of items, J."""
        return len(self.codebook.items)

    @property
    def items(self) -> tuple[Hashable, ...]:
        """The items' names."""
        return self.codebook.items

    @property
    def categories(self) -> dict[Hashable, tuple[Category, ...]]:
        """Each item's original codes, lowest category first."""
        return dict(zip(self.items, self.codebook.categories, strict=True))

    @property
    def labels(self) -> dict[Hashable, str]:
        """Question text, for the items that have one."""
        return dict(self.codebook.labels)

    @property
    def key(self) -> dict[Hashable, tuple[Category, ...]]:
        """The right options, for the items that were scored as multiple choice."""
        return self.codebook.right_options

    def __repr__(self) -> str:
        return f"<Responses: {self._size()}>"

    def _size(self) -> str:
        """Return text such as "300 respondents, 12 items"."""
        size = f"{count(self.n_respondents, 'respondent')}, {count(self.n_items, 'item')}"
        return f"{size}, {count(len(self.occasions.waves), 'wave')}" if self.occasions else size

    def summary(self) -> str:
        """Say what was read, recoded and left out."""
        lines = [self._size(), f"Items: {listing(self.items)}"]
        scales = Counter(self.codebook.categories).most_common()
        lines += [f"Codes {listing(codes)}: {count(n, 'item')}" for codes, n in scales[:8]]
        if scales[8:]:
            lines.append(f"Other codes: {count(sum(n for _, n in scales[8:]), 'item')}")
        lines += [*self.notes, *(f"Warning: {text}" for text in self.warnings)]
        return Summary("\n".join(lines))

    def to_frame(self) -> pd.DataFrame:
        """Return the answers in their original codes, all in memory.

        Returns
        -------
        pandas.DataFrame, shape (N, J)
            Items with rising numeric codes are floats, with NaN for a missing answer. The
            others are ordered categoricals. Items with a key hold their scores, 0 and 1.
        """
        codes = all_codes(self.parts)
        columns: dict[int, Any] = {}
        for j, categories in enumerate(self.codebook.categories):
            numbers = [code for code in categories if not isinstance(code, str | bool)]
            if tuple(sorted(numbers)) == categories:
                columns[j] = np.array([np.nan, *numbers])[codes[:, j]]
            else:
                levels = pd.Index(categories)
                columns[j] = pd.Categorical.from_codes(codes[:, j] - 1, levels, ordered=True)
        frame = pd.DataFrame(columns).set_axis(self.index)
        return frame.set_axis(pd.Index(self.items), axis="columns")

    @staticmethod
    def from_long(
        frame: Any,
        respondent: Hashable = "respondent",
        item: Hashable = "item",
        response: Hashable = "response",
        *,
        items: Any = None,
        missing: Any = None,
        weights: Any = None,
        categories: Any = None,
        key: Any = None,
        omitted: Any = None,
        labels: Mapping[Any, str] | None = None,
        **file_options: Any,
    ) -> "Responses":
        """Read data with one row for each answer.

        Time and memory follow the number of rows: no respondents × items matrix is made.
        Respondents and items keep the order in which they first appear.

        Parameters
        ----------
        frame : DataFrame or path
            A pandas or Polars frame, or any file that `read_responses` reads.
        respondent, item, response : column name
            The columns that say who answered, which item, and what.
        items, missing, categories, key, omitted, labels
            As in `read_responses`, by the names in the `item` column.
        weights : column name, Series or array of shape (N,), optional
            A column that is constant for each respondent, or a Series indexed by respondent.
        **file_options
            `sheet`, `table`, `separator`, `encoding` and `header_line`, as in `read_responses`.

        Raises
        ------
        InputError
            If a (respondent, item) pair occurs twice, and where `read_responses` does.
        """
        # These modules import this class.
        from pybjme._responses.read import labelled, read_long
        from pybjme._responses.respondent_columns import RespondentColumns

        refuse_unknown(file_options, FILE_OPTIONS, "Responses.from_long")
        roles: Any = {"respondent": respondent, "item_column": item, "response_column": response}
        given = {"items": items, "missing": missing, "categories": categories, "key": key}
        options = Options(
            long=True, weights=weights, omitted=omitted, **roles, **given, **file_options
        )
        responses = read_long(open_source(frame, options), options, RespondentColumns())
        return labelled(responses, labels)


def item_columns(responses: Responses) -> Columns:
    """Return the items as `Columns`, for an option that selects some of them.

    Looking up one that is constant or empty, or that `items=` left out, gives an error saying so.
    """
    return Columns(responses.items, responses._idle, responses._unchosen)  # noqa: SLF001
