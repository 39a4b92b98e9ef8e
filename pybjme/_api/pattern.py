"""Reading the option `pattern`, a table of J items by K factors.

It has 0 for a loading that is fixed at zero, 1 for a free one and NaN for a penalised one.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._wording import DATA_FRAME, Term, arg, listing

NAN = Term("NaN", shell="blank", r="NA")
_MEANING = f"Use 0 for a loading fixed at zero, 1 for a free one and {NAN} for a penalised one."


def read_pattern(
    pattern: Any, items: tuple[Hashable, ...]
) -> tuple[Floats, tuple[Hashable, ...] | None]:
    """Check a pattern, and return it as floats of shape (J, K), with its factors' names or None.

    A DataFrame's rows are matched with the `items` by name, unless they are only numbered. Any
    other rows are taken to be in the items' order.
    """
    names = None
    if isinstance(pattern, pd.DataFrame):
        for axis, labels in (("item", pattern.index), ("factor", pattern.columns)):
            if labels.has_duplicates:
                twice = listing(labels[labels.duplicated()].unique())
                raise InputError(f"The pattern names the {axis} {twice} twice. Keep one of each.")
        if not isinstance(pattern.columns, pd.RangeIndex):
            names = tuple(pattern.columns)
        if not isinstance(pattern.index, pd.RangeIndex) or set(pattern.index) == set(items):
            pattern = _rows_in_item_order(pattern, items)
        pattern = pattern.astype(object).where(pattern.notna(), np.nan)
    try:
        values = np.array(pattern, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"The pattern must be a table of numbers. {_MEANING}") from None
    if values.ndim != 2 or len(values) != len(items):
        raise InputError(
            f"The pattern has shape {values.shape}, but it needs one row for each of the "
            f"{len(items)} items and one column for each factor. To match rows by item name, give "
            f"a {DATA_FRAME}."
        )
    wrong = np.argwhere(~(np.isin(values, (0, 1)) | np.isnan(values)))
    if len(wrong):
        j, k = wrong[0]
        raise InputError(
            f"The pattern holds {values[j, k]:g} for item {items[j]}, factor {k + 1}. {_MEANING}"
        )
    return values, names


def _rows_in_item_order(pattern: pd.DataFrame, items: tuple[Hashable, ...]) -> pd.DataFrame:
    """Put the pattern's rows in the order of the items. Refuse absent rows and surplus ones."""
    absent = [item for item in items if item not in pattern.index]
    if absent:
        raise InputError(
            f"The pattern has no row for {listing(absent)}. Add the rows, or choose the items "
            f"with {arg.items}."
        )
    unknown = pattern.index.difference(pd.Index(items), sort=False)
    if len(unknown):
        raise InputError(
            f"The pattern has rows for {listing(unknown)}, but the data has no such item, or it "
            "was left out, as a constant one is. Correct the names or remove the rows."
        )
    return pattern.loc[list(items)]
