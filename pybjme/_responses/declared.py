"""What the argument `missing=` declares for each column, and advice on how to change it.

A key of `missing=` may name an item or a column about the respondents, such as the groups. A plain
code or list counts as the key "*", which selects all columns.
"""

from collections.abc import Hashable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from pybjme._files.cells import NO_CODES, MissingCodes, Value, parse
from pybjme._responses import guesses
from pybjme._responses.answers import cells_in, codes_in, selectors
from pybjme._responses.options import BY_RESPONDENT, Options
from pybjme._responses.raw_column import RawColumn
from pybjme._responses.selection import Columns, by_column
from pybjme._wording import arg


class DeclaredMissing:
    """What `missing=` says of the columns `names`, and of those that describe the respondents.

    Attributes
    ----------
    of_items
        The missing codes of each of the columns `names`.
    of_groups
        The codes that apply to the groups, by their column's name or by a wider key.
    complete
        The list for the groups' column, if it holds the empty cell and so is all that means "no
        group". Marks such as NA are then names of groups. Otherwise None.
    """

    def __init__(self, options: Options, names: Sequence[Hashable]) -> None:
        given, group_column = options.missing, options.group_column
        self._names = names
        self._group_column = group_column
        self._group_position = None if group_column is None else Columns(names).get(group_column)

        # In long data and in scoring, the columns about the respondents are not among the `names`.
        by_respondent = [vars(options)[option] for option in BY_RESPONDENT]
        design_names = [name for name in by_respondent if isinstance(name, str)]
        described = dict.fromkeys([group_column, *options.covariate_names, *design_names])
        further = [n for n in described if n is not None and Columns(names).get(n) is None]
        self._columns = Columns([*names, *further])
        self._codes = _codes_by_column(given, self._columns.names)
        self.of_items = self._codes[: len(names)]

        by_key = given if isinstance(given, Mapping) else {"*": given}
        self._cells_by_key = {key: cells_in(cells) for key, cells in by_key.items()}
        if group_column is None:
            self.of_groups = MissingCodes.of(self._cells_by_key.get("*", ()))
        else:
            self.of_groups = self._applying_to(group_column)
        self._group_key = next(
            (key for key in by_key if str(key) == str(group_column)), group_column
        )
        # A list that has the empty cell is complete. The command spells that cell as no cell.
        group_cells = self._cells_by_key.get(self._group_key)
        is_complete = group_cells is not None and (not group_cells or "" in map(str, group_cells))
        self.complete = group_cells if is_complete else None
        self._group_codes_by_name = codes_in(group_cells, "missing")

    def _applying_to(self, name: Hashable) -> MissingCodes:
        """Return the codes of all keys that select a column."""
        return self._codes[self._columns.find(name, "missing")]

    def of_column(self, name: str) -> tuple[MissingCodes, MissingCodes]:
        """Return the codes declared for a column by its name, and all that apply to it."""
        by_name = [cells for key, cells in self._cells_by_key.items() if str(key) == name]
        return MissingCodes.of(by_name[0] if by_name else ()), self._applying_to(name)

    def is_shared(self, code: Value) -> bool:
        """Return whether a code applies to the groups only by a key that is not their name."""
        return code in self.of_groups and code not in MissingCodes(self._group_codes_by_name)

    def blanked(self, raw: RawColumn) -> pd.Series:
        """Return the cells of a column of weights, clusters or strata, with NaN for missing codes.

        Codes that the file declares, or `missing=` by the column's name, always count. A code that
        was declared for all columns counts only if it is text, or a customary missing code that
        lies far from the other values.
        """
        column = raw.cells
        surely_missing, applying = self.of_column(str(raw.name))
        surely_missing |= raw.missing
        if not (surely_missing or applying):
            return column
        values = {cell: value for cell in column.unique() if (value := parse(cell)) is not None}
        numbers = [value for value in values.values() if not isinstance(value, str)]
        far = guesses.far_missing_codes(np.array(numbers, float))
        absent = [
            cell
            for cell, value in values.items()
            if value in surely_missing
            or (value in applying and (value in far or isinstance(value, str)))
        ]
        return column.astype(object).mask(column.isin(absent)) if absent else column

    def adding(self, *codes: Value) -> str:
        """Return the text of the given `missing=`, with these codes added for the groups."""
        return self.adding_to("*" if self._group_column is None else self._group_key, *codes)

    def adding_to(self, key: Hashable, *codes: Value) -> str:
        """Return the text of the given `missing=`, with these codes added under a column's key."""
        given = {k: list(codes_in(cells, "missing")) for k, cells in self._cells_by_key.items()}
        wanted = given | {key: list(dict.fromkeys([*given.get(key, ()), *codes]))}
        return f"{arg.missing({k: listed for k, listed in wanted.items() if listed})}"

    def sparing_groups(self) -> str:
        """Return the text of a `missing=` that leaves the groups only the codes under their name.

        The other columns keep their codes, which are listed for each run of neighbours.
        """
        codes_by_position = [
            () if j == self._group_position else missing.codes
            for j, missing in enumerate(self.of_items)
        ]
        wanted: dict[Any, Any] = {}
        for codes, run in groupby(range(len(codes_by_position)), codes_by_position.__getitem__):
            if codes:
                for key in selectors([str(self._names[j]) for j in run]):
                    wanted[key] = list(codes)
        if self._group_codes_by_name:
            wanted[self._group_key] = list(self._group_codes_by_name)
        return f"{arg.missing(wanted)}"

    def keeping(self) -> str:
        """Return the text of the `missing=` under which a mark like NA or an odd code is a group.

        It lists the empty cell with the groups' codes, which makes their list complete.
        """
        return self.adding("", *self.of_groups.codes)


def _codes_by_column(missing: Any, names: Sequence[Hashable]) -> list[MissingCodes]:
    """Return the codes that the argument `missing=` declares for each of the columns `names`.

    A code or a list applies to all columns. The keys of a dict select columns as `items=` does, and
    a column that several keys select gets the codes of all.
    """
    if not isinstance(missing, Mapping):
        return [MissingCodes.of(codes_in(missing, "missing"))] * len(names)
    by_position = [NO_CODES] * len(names)
    for j, codes in by_column(missing, names, "missing"):
        by_position[j] |= MissingCodes.of(codes_in(codes, "missing"))
    return by_position
