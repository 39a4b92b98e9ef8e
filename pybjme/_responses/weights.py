"""Case weights."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import parse, tidy
from pybjme._responses.sources import is_row_numbers
from pybjme._wording import Option, arg, count, show


def names_a_column(weights: Any) -> bool:
    """Whether `weights=` is the name of a column, and not the weights themselves."""
    return isinstance(weights, str | int | np.integer)


def read_weights(
    weights: Any, indexes: list[pd.Index], place: Callable[[int], str]
) -> NDArray[np.float64]:
    """Check case weights. A Series is aligned with the first of `indexes` that it fits."""
    n = len(indexes[0])
    if isinstance(weights, pd.Series):
        weights = aligned(weights, indexes, "weights")
    elif np.ma.isMaskedArray(weights):
        weights = np.ma.filled(weights.astype(float), np.nan)
    cells = np.asarray(weights)
    if cells.shape not in ((n,), (n, 1)):
        raise InputError(
            f"{arg.weights} has the shape {cells.shape}, but there are {count(n, 'respondent')}. "
            "Give one weight for each, or the name of a column."
        )
    cells = cells.reshape(n)
    if cells.dtype.kind in "biuf":
        values = cells.astype(np.float64)
    else:
        cells = _without_thousands_marks(cells, place)
        numbers = [v if isinstance(v, int | float) else np.nan for v in map(parse, cells)]
        values = np.array(numbers, dtype=np.float64)
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        cell = parse(cells[bad[0]])
        raise InputError(
            f"The weight in {place(int(bad[0]))} is {'missing' if cell is None else show(cell)}. "
            "Weights must be finite numbers, zero or more; 0 leaves a respondent out of the fit."
        )
    if not values.any():
        raise InputError("All the weights are zero. Give some respondents a positive weight.")
    return values


def _without_thousands_marks(cells: NDArray[Any], place: Callable[[int], str]) -> NDArray[Any]:
    """Read "1,250" as the whole column shows it to be meant, or refuse it."""
    texts = {cell: tidy(cell) for cell in pd.unique(cells) if isinstance(cell, str)}
    for mark, decimal in ((",", "."), (".", ","), (" ", ""), ("'", ""), ("’", "")):
        marked = [text for text in texts.values() if mark in text]
        fraction = rf"([{decimal or '.,'}]\d*)?"
        grouped = re.compile(rf"[1-9]\d{{0,2}}([{mark}]\d{{3}})+{fraction}")
        if not marked or not all(map(grouped.fullmatch, marked)):
            continue
        # With three decimals to every number, none would be written as 935 or as 935.5.
        bare = [text for text in texts.values() if mark not in text]
        is_thousands = (
            not decimal
            or any(text.count(mark) > 1 or decimal in text for text in marked)
            or any(re.fullmatch(rf"[1-9]\d\d{fraction}", text) for text in bare)
        )
        if is_thousands:
            plain = {cell: text.replace(mark, "") for cell, text in texts.items()}
            return np.array([plain.get(cell, cell) for cell in cells], dtype=object)
        if mark == ",":
            row = next(i for i, cell in enumerate(cells) if texts.get(cell) == marked[0])
            raise InputError(
                f"The weight {marked[0]!r} in {place(row)} may be {marked[0].replace(',', '')} or "
                f"{marked[0].replace(',', '.')}, and the other weights do not tell. Write them "
                "without commas, in one of these two ways."
            )
    return cells


def aligned(values: pd.Series, indexes: list[pd.Index], argument: str) -> pd.Series:
    """A Series in the order of the first of `indexes` that it fits."""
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
        f"The index of {Option(argument)} does not match the respondents. Index the {argument} by "
        f"the respondents' labels, or pass {argument}.to_numpy() to match them by position."
    )
