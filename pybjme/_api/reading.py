"""What the options `model`, `fixed` and `item_type` of a fit ask of the reading of its data.

`reading` holds the options of `read_responses`. R and the command read the data before they call
`fit`, so all three interfaces complete those options here.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pybjme._bank.calibration import Calibration
from pybjme._responses import Responses
from pybjme._responses.known import KnownCategories
from pybjme._responses.selection import Columns, Selection
from pybjme._syntax.named_model import NamedModel


def reading_for_fit(
    reading: Mapping[str, Any],
    data: Any,
    named: NamedModel | None,
    bank: Calibration | None,
    item_type: Any,
) -> dict[str, Any]:
    """Complete the options for reading `data` with what the model, bank and item types need."""
    if named is not None:
        reading = named.reading(reading, data)
    if bank is not None:
        reading = _with_bank(reading, data, bank)
    return _with_types(reading, data, item_type)


@dataclass(frozen=True)
class _NamedOrBanked(Selection):
    """The items that a model names, and the bank's items, unless it has another use for them."""

    model: NamedModel
    bank: Calibration

    def positions(self, columns: Columns) -> list[int]:
        """The sorted positions of those items."""
        others = map(columns.get, (*self.model.covariates, *self.model.outcomes))
        banked = set(map(columns.get, self.bank.codebook.items)).difference(others)
        return sorted({*self.model.positions(columns), *(j for j in banked if j is not None)})


def _with_bank(reading: Mapping[str, Any], data: Any, bank: Calibration) -> dict[str, Any]:
    """Add the bank's categories and keys to the options with which `data` are to be read.

    If a model selects the items, those of the bank are read too.
    """
    if isinstance(model := reading.get("items"), NamedModel):
        reading = {**reading, "items": _NamedOrBanked(model, bank)}
    if isinstance(data, Responses):
        return dict(reading)
    categories = KnownCategories.of(reading.get("categories"))._replace(known=bank.codebook)
    return {**reading, "categories": categories}


def _with_types(reading: Mapping[str, Any], data: Any, item_type: Any) -> dict[str, Any]:
    """Add to the options for reading `data` that the columns named in `item_type` are items.

    A range or a pattern says nothing of the kind, as it selects among the items.
    """
    if isinstance(data, Responses) or not isinstance(item_type, Mapping | pd.Series):
        return dict(reading)
    named: list[Hashable] = []
    for key in dict(item_type):
        named += [key, *key.split(",")] if isinstance(key, str) else [key]
    categories = KnownCategories.of(reading.get("categories"))._replace(named=tuple(named))
    return {**reading, "categories": categories}
