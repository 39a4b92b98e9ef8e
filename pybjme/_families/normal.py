"""An ordinal answer seen as a slice of a standard normal response."""

import numpy as np
from scipy.special import ndtri

from pybjme._kernels.layout import Floats

# The logistic curve is closest to the normal ogive with its slope divided by this, as in mirt.
LOGISTIC_SCALE = 1.702


def normal_weights(nodes: Floats) -> Floats:
    """The weights of evenly spaced nodes for a mean over a standard normal variable; shape (n,)."""
    density = np.exp(-(nodes**2) / 2)
    return density / density.sum()


def normal_thresholds(counts: Floats) -> Floats:
    """Each category's upper threshold on a standard normal response, shape (J, C)."""
    padded = counts + 1e-3 * np.minimum(counts.sum(axis=1, keepdims=True), 1) + 1e-12
    shares = np.cumsum(padded, axis=1) / padded.sum(axis=1, keepdims=True)
    return ndtri(np.clip(shares, 1e-12, 1 - 1e-12))


def threshold_densities(counts: Floats) -> Floats:
    """The normal density at `normal_thresholds`, shape (J, C)."""
    return np.exp(-(normal_thresholds(counts) ** 2) / 2) / np.sqrt(2 * np.pi)
