"""What belongs to respondents rather than to items: their ids, and any one value for each.

N is the number of respondents. A wide table has a row for each, and a long one has several.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import tidy
from pybjme._responses.parts import MemoryPart, Parts
from pybjme._responses.selection import Columns
from pybjme._responses.sources import TableSource, is_default_index, refuse_no_rows
from pybjme._wording import Option, count, listing, show

ColumnName = str | int | np.integer  # as opposed to the values themselves
Place = Callable[[int], str]  # from a row's number to where a user can look it up


@dataclass(frozen=True)
class Respondents:
    """Whom the rows belong to, for the options that give a value for each, such as `weights=`.

    Attributes
    ----------
    index
        Their labels, shape (N,).
    source
        The table, unless it has been coded already.
    respondent_of_row
        In long data and with waves, the respondent of each row.
    """

    index: pd.Index
    source: TableSource | None = None
    respondent_of_row: NDArray[np.intp] | None = None

    def from_column(self, values: NDArray[Any], noun: str) -> NDArray[Any]:
        """Return each respondent's value, shape (N,), from a value for each row of the table.

        In long data a respondent whose rows differ is refused; `noun` is what the message calls a
        value.
        """
        if self.source is None or self.respondent_of_row is None:
            return values
        by_respondent = np.empty(len(self.index), values.dtype)
        by_respondent[self.respondent_of_row] = values
        if len(differing := np.flatnonzero(by_respondent[self.respondent_of_row] != values)):
            row = int(differing[0])
            label = self.index[self.respondent_of_row[row]]
            raise InputError(
                f"Respondent {show(label)} has different {noun}s in different rows (see "
                f"{self.source.place(row)}). Give each respondent one {noun}, in every row."
            )
        return by_respondent

    def from_array(self, values: Any, noun: str, name: str) -> Any:
        """Return an array or Series, given as the option `name`, with each respondent's value.

        A Series is aligned by its index. Any shape but (N,) is refused; `noun` is what the message
        calls a value.
        """
        option = Option(name)
        values = values.compute() if hasattr(values, "__dask_graph__") else values
        if isinstance(values, pd.Series):
            values = self._aligned(values, option).array
        if np.shape(values) != (len(self.index),):
            raise InputError(
                f"{option} has the shape {np.shape(values)}, but there are "
                f"{count(len(self.index), 'respondent')}. Give one {noun} for each, or the name of "
                "a column."
            )
        return values

    def mask_of_rows(self, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Turn a mask over the respondents, shape (N,), into the mask over the table's rows."""
        return mask if self.respondent_of_row is None else mask[self.respondent_of_row]

    def place(self, number: int) -> str:
        """Return text such as "line 12" or "row 3" for where the respondent of this number is."""
        if self.source is None or self.respondent_of_row is not None:
            return f"{'row' if self.respondent_of_row is None else 'place'} {number + 1:,}"
        return self.source.place(number)

    def _aligned(self, values: pd.Series, option: Option) -> pd.Series:
        """Return a Series in the respondents' order, by a wide table's index or by their labels.

        One whose index is only 0, 1, 2, … and matches neither is taken by position. Any other that
        does not match is refused.
        """
        indexes = [self.index]
        if self.source is not None and self.respondent_of_row is None:
            indexes.insert(0, self.source.index)
        if any(values.index.equals(index) for index in indexes):
            return values
        if is_default_index(values.index) and len(values) == len(indexes[0]):
            indexes = indexes[:1]  # row numbers are not ids
        for index in indexes:
            if values.index.is_unique and index.isin(values.index).all():
                return values.reindex(index)
        if is_default_index(values.index):
            return values
        raise InputError(
            f"The index of {option} does not match the respondents. Index the {option.name} by "
            f"the respondents' labels, or pass {option.name}.to_numpy() to match them by position."
        )


def column_named(given: Any, name: str, source: TableSource | None) -> int | None:
    """Return the position of the column that was `given` for the option `name`, or None for values.

    A name is refused if no column has it, or if there is no `source` because the data are coded
    already.
    """
    if not isinstance(given, ColumnName):
        return None
    if source is None:
        raise too_late(name, given)
    return Columns(source.names).find(given, name)


def too_late(name: str, value: Any) -> InputError:
    """Return the error for an option that needs the table, of which only the codes are left."""
    return InputError(
        f"{Option(name)(value)} comes too late for data that were read already. Pass it to "
        "read_responses, with the original data."
    )


def as_labels(column: pd.Series | pd.Index) -> pd.Index:
    """Make labels of ids: text loses its padding, and becomes numbers if no spelling is lost.

    Floats that are all whole become integers, and text that is only padding becomes None.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    labels: Any = pd.Index(column).infer_objects()
    if labels.inferred_type in ("string", "mixed", "mixed-integer"):
        cells = [(tidy(cell) or None) if isinstance(cell, str) else cell for cell in labels]
        whole = re.compile(r"0|-?[1-9][0-9]{0,17}")
        if all(whole.fullmatch(str(cell)) for cell in cells):
            return pd.Index([int(str(cell)) for cell in cells], name=column.name)
        return pd.Index(cells, name=column.name)
    if labels.dtype.kind == "f" and not labels.hasnans:
        numbers = labels.to_numpy(dtype=float)
        if (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all():
            return labels.astype(np.int64)
    return labels


def numbered(source: TableSource, position: int) -> tuple[NDArray[np.intp], pd.Index]:
    """Number the respondents or the items in the order in which they first appear.

    Returns the number for each row of the column at `position`, and the label of each number.
    Spellings that differ only in padding count as one, and a blank is refused.
    """
    numbers, spellings = pd.factorize(source.column(position))
    refuse_no_rows(len(numbers))
    merged, labels = pd.factorize(as_labels(spellings))
    numbers = np.append(merged, -1)[numbers]
    if numbers.min() < 0:
        raise InputError(
            f"{show(source.names[position])} is blank in {source.place(int(numbers.argmin()))}. "
            "Fill it in, or remove the row."
        )
    return numbers, pd.Index(labels).rename(source.names[position])


def empty_row_notes(parts: Parts, index: pd.Index) -> list[str]:
    """Return a list with a note of the respondents who answered no item, or an empty list.

    Only data that are one part in memory are looked at, since others would take a further pass over
    a file.
    """
    if len(parts) > 1 or not isinstance(parts[0], MemoryPart):
        return []
    codes = parts[0].codes
    answered = codes.max(axis=1) if isinstance(codes, np.ndarray) else np.diff(codes.indptr)
    empty = index[answered == 0]
    note = f"{count(len(empty), 'respondent')} answered no item ({listing(empty, 6)})"
    return [f"{note}; their rows are kept."] if len(empty) else []
