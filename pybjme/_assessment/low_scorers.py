"""Whether low scorers do better than curves without guessing allow.

It is the score test of one lower asymptote c for all items, at c = 0, in the groups of respondents
of `item_fit.py`. The input `bins` has that module's seven sums, for binary items.
"""

import numpy as np
from scipy.special import ndtri

from pybjme._assessment.item_fit import join_bins, standardizing_scale
from pybjme._control import Control
from pybjme._kernels.layout import Floats

# A skewed trait also lifts the low end, which large samples show. With a skewness of 0.7 it passes
# for an asymptote of up to 0.05, whereas real multiple-choice tests give 0.15 and more.
_LEAST_ASYMPTOTE = 0.08


def shows_guessing(bins: Floats, control: Control) -> bool:
    """Whether one step of Fisher scoring takes c both significantly and clearly above zero."""
    size, _, observed, expected, variance, slope, slope_eta = join_bins(bins, control)
    is_filled = variance > 0
    scale = standardizing_scale(variance)
    # A rise of c turns wrong answers right. Each item's location and slope take up most of that.
    direction = ((size - expected) * scale)[..., None]
    basis = np.stack([slope, slope_eta], axis=2) * scale[..., None]
    direction = (direction - basis @ (np.linalg.pinv(basis) @ direction))[..., 0]
    direction[is_filled.sum(axis=1) < 3] = 0
    gradient, information = (direction * (observed - expected) * scale).sum(), (direction**2).sum()
    is_significant = gradient > -ndtri(control.order_level) * np.sqrt(information)
    return bool(is_significant and gradient > _LEAST_ASYMPTOTE * information)
