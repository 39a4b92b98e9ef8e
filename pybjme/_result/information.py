"""The table of the information about the K factors, for a fit or a bank."""

from typing import Any

import numpy as np
import pandas as pd

from pybjme._assessment.item_information import information
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._result.reporting_scale import checked_scale


def information_table(
    parameters: Parameters,
    theta: Any,
    all_items: pd.Index,
    factors: pd.Index,
    by_item: bool,
    scale: Any,
) -> pd.DataFrame:
    """The information at the user's `theta` on a reporting `scale`, by factor or also by item.

    Without `theta` it is taken from four units below the scale's origin to four above.
    """
    origin, unit = checked_scale(scale)
    if theta is None:
        theta = origin + unit * np.arange(-40, 41) / 10
    values, index = read_theta(theta, factors)
    parts: list[Any] = []
    for k in range(len(factors)):
        items, item_information = information(parameters, (values - origin) / unit, k)
        item_information = item_information / unit**2
        if by_item:
            parts.append(pd.DataFrame(item_information, index, all_items[items]))
        else:
            parts.append(item_information.sum(axis=1))
    if by_item:
        return pd.concat(parts, axis=1, keys=factors, names=["factor", "item"])
    return pd.DataFrame(np.column_stack(parts), index, factors)


def read_theta(theta: Any, factors: pd.Index) -> tuple[Floats, pd.Index]:
    """Check the user's values of θ, and return them with the row labels for a table of results.

    The values are finite and have shape (n,) or (n, K). A DataFrame that has all the `factors`
    among its columns is cut down to those. The labels are the values themselves for shape (n,), and
    otherwise the DataFrame's index or the rows' numbers.
    """
    n_factors = len(factors)
    if isinstance(theta, pd.DataFrame) and factors.isin(theta.columns).all():
        theta = theta[factors]
    advice = f"Give finite numbers, of shape (n,) or (n, {n_factors})."
    try:
        values = np.atleast_1d(np.asarray(theta, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"theta is not an array of numbers: {theta!r:.60}. {advice}") from None
    if values.shape[1:] not in ((), (n_factors,)):
        raise InputError(f"theta has shape {values.shape}. {advice}")
    if not np.isfinite(values).all():
        raise InputError(f"theta holds {values[~np.isfinite(values)][0]}. {advice}")
    if values.ndim == 1:
        return values, pd.Index(values, name="theta")
    return values, theta.index if isinstance(theta, pd.DataFrame) else pd.RangeIndex(len(values))
