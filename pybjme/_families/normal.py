"""An ordinal answer seen as a standard normal response that is cut at thresholds.

There are J items with at most C categories. Φ is the normal distribution function, φ its density.
"""

import numpy as np
from scipy.special import ndtri

from pybjme._kernels.layout import Floats

# The logistic curve is closest to the normal ogive with its slope divided by this, as in mirt.
LOGISTIC_SCALE = 1.702


def normal_weights(nodes: Floats) -> Floats:
    """Return weights for a mean over a standard normal variable on evenly spaced `nodes` (n,).

    They are the normal density at the nodes, scaled to add up to one.
    """
    density = np.exp(-(nodes**2) / 2)
    return density / density.sum()


def normal_thresholds(counts: Floats) -> Floats:
    """Return each category's upper threshold, Φ⁻¹ of its cumulative share of `counts` (J, C).

    A thousandth of a response is added to each count (less if an item's total is under one), which
    keeps the thresholds of empty categories apart. The shares stay 1e-12 away from 0 and 1, so the
    last threshold is about 7 instead of infinite. The result has shape (J, C).
    """
    padded = counts + 1e-3 * np.minimum(counts.sum(axis=1, keepdims=True), 1) + 1e-12
    shares = np.cumsum(padded, axis=1) / padded.sum(axis=1, keepdims=True)
    return ndtri(np.clip(shares, 1e-12, 1 - 1e-12))


def threshold_densities(counts: Floats) -> Floats:
    """Return the normal density φ(τ) at each category's upper threshold τ; shape (J, C).

    τ is Φ⁻¹ of the category's cumulative share of `counts` (J, C), so the last density is nearly 0.
    """
    return np.exp(-(normal_thresholds(counts) ** 2) / 2) / np.sqrt(2 * np.pi)
