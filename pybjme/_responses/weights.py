"""Case weights."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import parse, tidy
from pybjme._responses.group_column import Declared
from pybjme._responses.respondents import Place, Respondents, column_named
from pybjme._responses.thousands import without_thousands_marks
from pybjme._wording import show


def weights_of(
    weights: Any, respondents: Respondents, declared: Declared, option: str = "weights"
) -> NDArray[np.float64] | None:
    """What `weights=` or another `option` says about the respondents, shape (N,)."""
    if weights is None:
        return None
    source = respondents.source
    if (position := column_named(weights, option, source)) is not None and source:
        by_row = _checked(declared.blanked(source, position).to_numpy(), source.place)
        span = f"from {by_row.min():.7g} to {by_row.max():.7g}"
        name = show(source.names[position])
        source.about.log.notes.append(f"Respondents are weighted by {name}, {span}.")
        return respondents.from_column(by_row, "weight")
    return _checked(given_weights(weights, respondents, option), respondents.place)


def given_weights(weights: Any, respondents: Respondents, option: str) -> NDArray[Any]:
    """An array or a Series in the respondents' order, still unchecked; shape (N,)."""
    if np.ma.isMaskedArray(weights):
        weights = np.ma.filled(weights.astype(float), np.nan)
    if not isinstance(weights, pd.Series):
        weights = np.asarray(weights)
        weights = weights[:, 0] if weights.shape[1:] == (1,) else weights
    return np.asarray(respondents.from_array(weights, "weight", option))


def _checked(cells: NDArray[Any], place: Place) -> NDArray[np.float64]:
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
    """Read "1,250" as the whole column shows it to be meant, or refuse it."""
    plain, ambiguous = without_thousands_marks(pd.unique(cells))
    if ambiguous:
        row, text = cells.tolist().index(ambiguous), tidy(ambiguous)
        raise InputError(
            f"The weight {text!r} in {place(row)} may be {text.replace(',', '')} or "
            f"{text.replace(',', '.')}, and the other weights do not tell. Write them without "
            "commas, in one of these two ways."
        )
    return np.array([plain.get(cell, cell) for cell in cells], dtype=object)
