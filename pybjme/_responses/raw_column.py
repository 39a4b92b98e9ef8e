"""Fetch a column about the respondents, by its name in the table or from an array.

N is the number of respondents. A wide table has a row for each, and a long one has several.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pybjme._files.cells import NO_CODES, MissingCodes
from pybjme._responses.respondents import Place, Respondents, column_named

# The options that give one value for each respondent, and what a message calls such a value.
NOUNS = {
    "weights": "weight",
    "sampling_weights": "weight",
    "groups": "group",
    "clusters": "cluster",
    "strata": "stratum",
    "covariates": "row",
}


@dataclass(frozen=True)
class RawColumn:
    """The cells of one column about the respondents, before they are interpreted.

    Attributes
    ----------
    cells
        A Series, or for weights that were given as values an array. It has a cell for each row of
        the table if `is_in_table`, and otherwise one for each respondent.
    is_in_table
        True for a column of the table, and False for values that were given apart from it.
    name, value_labels, missing
        The column's name in the table, and the labels and missing codes that its file declares.
    """

    cells: Any
    is_in_table: bool = False
    name: Hashable | None = None
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    missing: MissingCodes = NO_CODES

    def place(self, respondents: Respondents) -> Place:
        """Return the function that says, for a message, where the cell of some number is."""
        if self.is_in_table and respondents.source:
            return respondents.source.place
        return respondents.place

    def mask_of_cells(self, mask: np.ndarray, respondents: Respondents) -> np.ndarray:
        """Turn a mask over the respondents, shape (N,), into the mask over their `cells`."""
        return respondents.mask_of_rows(mask) if self.is_in_table else mask


def fetch_column(given: Any, option: str, respondents: Respondents) -> RawColumn:
    """Return the raw column that was `given` for an option such as "weights".

    A name is looked up in the respondents' table. An array must have the shape (N,), and a Series
    is put into the respondents' order by its index.
    """
    source = respondents.source
    position = column_named(given, option, source)
    if position is not None and source:
        name = source.names[position]
        value_labels = source.about.value_labels.get(name, {})
        missing = source.about.missing.get(name, NO_CODES)
        return RawColumn(source.column(position), True, name, value_labels, missing)
    noun = NOUNS[option]
    if noun == "weight":
        return RawColumn(np.asarray(respondents.from_array(_as_vector(given), noun, option)))
    return RawColumn(pd.Series(respondents.from_array(given, noun, option)))


def _as_vector(weights: Any) -> Any:
    """Return weights as a Series or an array: NaN where masked, and (N, 1) flattened to (N,)."""
    if np.ma.isMaskedArray(weights):
        weights = np.ma.filled(weights.astype(float), np.nan)
    if isinstance(weights, pd.Series):
        return weights
    weights = np.asarray(weights)
    return weights[:, 0] if weights.shape[1:] == (1,) else weights
