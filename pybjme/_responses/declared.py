"""What `missing=` declares for each column."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from pybjme._files.cells import MissingCodes, Value, parse
from pybjme._responses import guesses
from pybjme._responses.answers import cells_in, codes_in, declared_missing, selectors
from pybjme._responses.options import BY_RESPONDENT, Options
from pybjme._responses.raw_column import RawColumn
from pybjme._responses.selection import Columns
from pybjme._wording import arg


class Declared:
    """What `missing=` says of the columns `names`, and of those that describe the respondents."""

    def __init__(self, options: Options, names: Sequence[Hashable]) -> None:
        self._given, self._names, self._column = options.missing, names, options.group_column
        self._place = None if self._column is None else Columns(names).get(self._column)
        of_design = [name for own in BY_RESPONDENT if isinstance(name := vars(options)[own], str)]
        apart = dict.fromkeys([self._column, *options.covariate_names, *of_design])
        columns = Columns(
            [*names, *(n for n in apart if n is not None and Columns(names).get(n) is None)]
        )
        codes = declared_missing(self._given, columns.names)
        self._of_column = lambda name: codes[columns.find(name, "missing")]
        self.of_items = codes[: len(names)]
        by_key = self._given if isinstance(self._given, Mapping) else {"*": self._given}
        self._by_key = {key: cells_in(cells) for key, cells in by_key.items()}
        if self._column is None:
            self.of_groups = MissingCodes.of(self._by_key.get("*", ()))
        else:
            self.of_groups = self._of_column(self._column)
        self._key = next((key for key in by_key if str(key) == str(self._column)), self._column)
        # A list that has the empty cell is complete. The command spells that cell as no cell.
        own = self._by_key.get(self._key)
        self.complete = own if own is not None and (not own or "" in map(str, own)) else None
        self._own = codes_in(own, "missing")

    def adding(self, *codes: Value) -> str:
        """The `missing=` that also has these codes for the groups."""
        return self.adding_to("*" if self._column is None else self._key, *codes)

    def of_column(self, name: str) -> tuple[MissingCodes, MissingCodes]:
        """The codes that were declared for a covariate by its name, and all that apply to it."""
        own = [cells for key, cells in self._by_key.items() if str(key) == name]
        return MissingCodes.of(own[0] if own else ()), self._of_column(name)

    def blanked(self, raw: RawColumn) -> pd.Series:
        """A column of weights, clusters or strata, with NaN for its missing codes.

        A code that was declared for all columns counts only if it lies far from the other values.
        """
        name, column = raw.name, raw.cells
        own, applying = self.of_column(str(name))
        own |= raw.missing
        if not (own or applying):
            return column
        cells = {cell: value for cell in column.unique() if (value := parse(cell)) is not None}
        numbers = [value for value in cells.values() if not isinstance(value, str)]
        far = guesses.far_missing_codes(np.array(numbers, float))
        absent = [
            cell
            for cell, value in cells.items()
            if value in own or (value in applying and (value in far or isinstance(value, str)))
        ]
        return column.astype(object).mask(column.isin(absent)) if absent else column

    def adding_to(self, key: Hashable, *codes: Value) -> str:
        """The `missing=` that also has these codes for a column."""
        given = {k: list(codes_in(cells, "missing")) for k, cells in self._by_key.items()}
        wanted = given | {key: list(dict.fromkeys([*given.get(key, ()), *codes]))}
        return f"{arg.missing({k: own for k, own in wanted.items() if own})}"

    def sparing_groups(self) -> str:
        """The `missing=` that has the same codes, but gives the groups only their own."""
        by_place = [() if j == self._place else own.codes for j, own in enumerate(self.of_items)]
        runs = groupby(range(len(by_place)), by_place.__getitem__)
        named = ((codes, [str(self._names[j]) for j in run]) for codes, run in runs if codes)
        wanted: dict[Any, Any] = {key: list(c) for c, names in named for key in selectors(names)}
        return f"{arg.missing(wanted | ({self._key: list(self._own)} if self._own else {}))}"

    def keeping(self) -> str:
        """The `missing=` with which a mark or an odd code is a group."""
        return self.adding("", *self.of_groups.codes)

    def is_shared(self, code: Value) -> bool:
        """Whether the groups have a code only because it was declared for several columns."""
        return code in self.of_groups and code not in MissingCodes(self._own)
