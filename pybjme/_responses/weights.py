"""Parse frequency weights and sampling weights. N is the number of respondents."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import parse, tidy
from pybjme._responses import guesses
from pybjme._responses.declared import DeclaredMissing
from pybjme._responses.raw_column import RawColumn
from pybjme._responses.respondents import Place, Respondents
from pybjme._wording import show


def parse_weights(
    column: RawColumn, respondents: Respondents, declared: DeclaredMissing
) -> NDArray[np.float64]:
    """Return each respondent's weight as a float, shape (N,), or refuse a column with a bad one.

    If the weights are a column of the table, a note gives its name and their range.
    """
    place = column.place(respondents)
    if not (column.is_in_table and respondents.source):
        return _checked(column.cells, place)
    by_row = _checked(declared.blanked(column).to_numpy(), place)
    span = f"from {by_row.min():.7g} to {by_row.max():.7g}"
    note = f"Respondents are weighted by {show(column.name)}, {span}."
    respondents.source.about.log.notes.append(note)
    return respondents.from_column(by_row, "weight")


def _checked(cells: NDArray[Any], place: Place) -> NDArray[np.float64]:
    """Return the cells as floats, which must all be finite and not negative, and not all zero.

    `place` says, for a message, where the cell of some number is.
    """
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


def _without_thousands_marks(cells: NDArray[Any], place: Place) -> NDArray[Any]:
    """Return the cells with any thousands marks taken out, as in "1,250".

    They are refused if the column does not show whether its commas mark thousands or decimals.
    """
    plain, ambiguous = guesses.without_thousands_marks(pd.unique(cells))
    if ambiguous:
        row, text = cells.tolist().index(ambiguous), tidy(ambiguous)
        raise InputError(
            f"The weight {text!r} in {place(row)} may be {text.replace(',', '')} or "
            f"{text.replace(',', '.')}, and the other weights do not tell. Write them without "
            "commas, in one of these two ways."
        )
    return np.array([plain.get(cell, cell) for cell in cells], dtype=object)
