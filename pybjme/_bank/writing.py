"""The table of a calibration's items in the usual metric, which `reading.py` reads back.

There are J items and K factors that users see, and a row of intercepts has the length T.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._bank.calibration import Calibration
from pybjme._bank.columns import ACQUIESCENCE, FACET_PREFIX, ITEM_TYPE, SLOPE_PREFIX
from pybjme._bank.metric import to_difficulties
from pybjme._kernels.layout import Floats
from pybjme._naming import intercept_names


def item_table(calibration: Calibration) -> pd.DataFrame:
    """Each item's slopes and difficulties, and its type unless all items are graded."""
    parameters = calibration.parameters
    slopes, intercepts = parameters.loadings, parameters.intercepts
    difficulties = to_difficulties(parameters.kinds, slopes[:, : parameters.n_traits], intercepts)
    table = in_columns(calibration, slopes, difficulties, intercepts)
    if set(parameters.kinds.types) != {"graded"}:
        table[ITEM_TYPE] = list(parameters.kinds.types)
    return table


def in_columns(
    calibration: Calibration, slopes: Floats, difficulties: Floats, intercepts: Floats
) -> pd.DataFrame:
    """Label figures about the slopes on all factors, the difficulties and the intercepts.

    The intercepts are shown only for the items that have no difficulties, and in their place.
    """
    has_intercept = calibration.parameters.has_intercept
    lacks = _lacks_difficulties(calibration)[:, None]
    names = [*_slope_names(calibration), *(f"b{t + 1}" for t in range(intercepts.shape[1]))]
    parts = [slopes, np.where(has_intercept & ~lacks, difficulties, np.nan)]
    if lacks.any():
        names += intercept_names(intercepts.shape[1])
        parts.append(np.where(has_intercept & lacks, intercepts, np.nan))
    items = pd.Index(calibration.codebook.items, tupleize_cols=False)
    return pd.DataFrame(np.hstack(parts), items, names)


def _lacks_difficulties(calibration: Calibration) -> NDArray[np.bool_]:
    """Mark the items without a slope, and those with a category that nobody chose; (J,)."""
    parameters = calibration.parameters
    has_unused = (parameters.has_intercept & ~parameters.kinds.is_estimated).any(axis=1)
    return np.asarray(has_unused | ~parameters.loadings[:, : parameters.n_traits].any(axis=1))


def _slope_names(calibration: Calibration) -> list[Hashable]:
    """The columns of the slopes on all factors: a, or a_ and each factor's name, and any others."""
    factors = calibration.factors
    return [
        *(["a"] if len(factors) == 1 else [f"{SLOPE_PREFIX}{factor}" for factor in factors]),
        *[ACQUIESCENCE] * calibration.parameters.roles.count("style"),
        *(f"{FACET_PREFIX}{facet}" for facet in calibration.facets),
    ]
