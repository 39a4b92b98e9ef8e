"""The table of a calibration's items in the usual metric, which `reading.py` reads back.

There are J items and K factors that users see, and a row of intercepts has the length T.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._bank.calibration import Calibration
from pybjme._bank.columns import ACQUIESCENCE, FACET_PREFIX, GUESSING, ITEM_TYPE, SLOPE_PREFIX
from pybjme._bank.metric import is_threshold, to_difficulties
from pybjme._kernels.layout import Floats
from pybjme._naming import intercept_names


def item_table(calibration: Calibration) -> pd.DataFrame:
    """Each item's slopes, difficulties and any guessing, and its type if any is partial credit."""
    parameters = calibration.parameters
    slopes, intercepts = parameters.loadings, parameters.intercepts
    difficulties = to_difficulties(parameters.kinds, slopes[:, : parameters.n_traits], intercepts)
    table = in_columns(calibration, slopes, difficulties, intercepts, parameters.shown_asymptotes)
    if "gpcm" in parameters.kinds.types:
        table[ITEM_TYPE] = list(parameters.kinds.types)
    return table


def in_columns(
    calibration: Calibration,
    slopes: Floats,
    difficulties: Floats,
    intercepts: Floats,
    asymptotes: Floats,
) -> pd.DataFrame:
    """Label figures about the slopes on all factors, the difficulties, intercepts and asymptotes.

    The intercepts are shown only for the items that have no difficulties, and in their place. The
    `asymptotes` (J,) are shown only if some item has guessing.
    """
    kinds = calibration.parameters.kinds
    exists, width = is_threshold(kinds), kinds.n_categories.max() - 1
    lacks = _lacks_difficulties(calibration)[:, None]
    names = [*_slope_names(calibration), *(f"b{t + 1}" for t in range(width))]
    parts = [slopes, np.where(exists & ~lacks, difficulties, np.nan)[:, :width]]
    if lacks.any():
        names += intercept_names(width)
        parts.append(np.where(exists & lacks, intercepts, np.nan)[:, :width])
    if kinds.has_guessing.any():
        names.append(GUESSING)
        parts.append(asymptotes[:, None])
    items = pd.Index(calibration.codebook.items, tupleize_cols=False)
    return pd.DataFrame(np.hstack(parts), items, names)


def _lacks_difficulties(calibration: Calibration) -> NDArray[np.bool_]:
    """Mark the items without a slope, and those with a category that nobody chose; (J,)."""
    parameters = calibration.parameters
    has_unused = (is_threshold(parameters.kinds) & ~parameters.kinds.is_estimated).any(axis=1)
    return np.asarray(has_unused | ~parameters.loadings[:, : parameters.n_traits].any(axis=1))


def _slope_names(calibration: Calibration) -> list[Hashable]:
    """The columns of the slopes on all factors: a, or a_ and each factor's name, and any others."""
    factors = calibration.factors
    return [
        *(["a"] if len(factors) == 1 else [f"{SLOPE_PREFIX}{factor}" for factor in factors]),
        *[ACQUIESCENCE] * calibration.parameters.roles.count("style"),
        *(f"{FACET_PREFIX}{facet}" for facet in calibration.facets),
    ]
