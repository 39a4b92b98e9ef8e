"""What belongs to respondents rather than to items: their ids, and any one value for each."""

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
from pybjme._responses.sources import TableSource, is_row_numbers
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
    owners
        In long data, the respondent of each row.
    """

    index: pd.Index
    source: TableSource | None = None
    owners: NDArray[np.intp] | None = None

    def from_column(self, values: NDArray[Any], noun: str) -> NDArray[Any]:
        """Each respondent's value, shape (N,), from a value for each row of the table."""
        if self.source is None or self.owners is None:
            return values
        own = np.empty(len(self.index), values.dtype)
        own[self.owners] = values
        if len(odd := np.flatnonzero(own[self.owners] != values)):
            raise InputError(
                f"Respondent {show(self.index[self.owners[odd[0]]])} has different {noun}s in "
                f"different rows (see {self.source.place(int(odd[0]))}). Give each respondent one "
                f"{noun}."
            )
        return own

    def from_array(self, values: Any, noun: str, name: str) -> Any:
        """Each respondent's value, shape (N,), from an array or a Series given as option `name`."""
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
        return mask if self.owners is None else mask[self.owners]

    def place(self, number: int) -> str:
        """Say where a respondent's value is."""
        if self.source is None or self.owners is not None:
            return f"{'row' if self.owners is None else 'place'} {number + 1:,}"
        return self.source.place(number)

    def _aligned(self, values: pd.Series, option: Option) -> pd.Series:
        """A Series in the order of a wide table's own index, or else of the labels."""
        indexes = [self.index]
        if self.source is not None and self.owners is None:
            indexes.insert(0, self.source.index)
        if any(values.index.equals(index) for index in indexes):
            return values
        if is_row_numbers(values.index) and len(values) == len(indexes[0]):
            indexes = indexes[:1]  # row numbers are not ids
        for index in indexes:
            if values.index.is_unique and index.isin(values.index).all():
                return values.reindex(index)
        if is_row_numbers(values.index):
            return values
        raise InputError(
            f"The index of {option} does not match the respondents. Index the {option.name} by "
            f"the respondents' labels, or pass {option.name}.to_numpy() to match them by position."
        )


def column_named(given: Any, name: str, source: TableSource | None) -> int | None:
    """The position of the column that the option `name` names, if it names one."""
    if not isinstance(given, ColumnName):
        return None
    if source is None:
        raise too_late(name, given)
    return Columns(source.names).find(given, name)


def too_late(name: str, value: Any) -> InputError:
    """The error for an option that needs the table, of which only the codes are left."""
    return InputError(
        f"{Option(name)(value)} comes too late for data that were read already. Pass it to "
        "read_responses, with the original data."
    )


def as_labels(column: pd.Series | pd.Index) -> pd.Index:
    """Make labels of ids: text loses its padding, and becomes numbers if no spelling is lost."""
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


def empty_row_notes(parts: Parts, index: pd.Index) -> list[str]:
    """A note of the respondents without answers, where that takes no further pass over a file."""
    if len(parts) > 1 or not isinstance(parts[0], MemoryPart):
        return []
    codes = parts[0].codes
    answered = codes.max(axis=1) if isinstance(codes, np.ndarray) else np.diff(codes.indptr)
    empty = index[answered == 0]
    note = f"{count(len(empty), 'respondent')} answered no item ({listing(empty, 6)})"
    return [f"{note}; their rows are kept."] if len(empty) else []
