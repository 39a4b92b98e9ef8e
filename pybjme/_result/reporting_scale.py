"""The option `scale`: what θ = 0 is reported as, and what one unit of θ is."""

from typing import Any

import numpy as np
import pandas as pd

from pybjme._engine.scoring import Scores
from pybjme._kernels.layout import Floats
from pybjme._options import refusal


def finite_numbers(given: Any) -> Floats:
    """An option's number or list of numbers as a vector, which is empty if it is anything else."""
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        return np.zeros(0)
    return values if values.ndim == 1 and np.isfinite(values).all() else np.zeros(0)


def checked_scale(scale: Any) -> tuple[float, float]:
    """The user's reporting scale: what θ = 0 is reported as, and what one unit of θ is."""
    values = finite_numbers(scale)
    if len(values) != 2 or values[1] <= 0:
        raise refusal("scale", "a mean and a positive standard deviation, such as 50 and 10", scale)
    return float(values[0]), float(values[1])


def on_scale(
    scores: Scores, index: pd.Index, factors: pd.Index, se: bool, scale: tuple[float, float]
) -> pd.DataFrame:
    """The scores of the `factors` on a reporting scale, and with `se` their errors."""
    (origin, unit), k = scale, len(factors)
    values, columns = origin + unit * scores.means[:, :k].astype(np.float64), factors
    if se:
        values = np.hstack([values, unit * scores.errors[:, :k].astype(np.float64)])
        columns = pd.Index([*factors, *(f"{factor}_se" for factor in factors)], tupleize_cols=False)
    return pd.DataFrame(values, index, columns, copy=False)
