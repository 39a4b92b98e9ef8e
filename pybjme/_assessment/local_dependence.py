"""Local dependence: a score test of a residual covariance for every pair of items."""

import numpy as np
from scipy.special import ndtr

from pybjme._control import Control
from pybjme._kernels.layout import Floats

MOST_PAIRS = 1000


def local_dependence(pairs: Floats, by_group: dict[int, Floats], control: Control) -> Floats:
    """From those fields of `Residuals`; shape (at most MOST_PAIRS, 7).

    The columns are the two items, n, the residual correlation, z, p and Holm's adjusted p.
    """
    products, squares, fourth, sizes = pairs
    if len(by_group) > 1:
        # Two items that a group answers higher than its model says are not dependent within it.
        sums, answers, n = np.stack(list(by_group.values()), axis=1)
        together = np.maximum(answers.T @ (answers / n), 1e-12)
        products = products - sums.T @ (sums / n) * sizes / together
    usable = (sizes >= control.fewest_respondents) & (squares * squares.T > 0)
    first, second = places = np.nonzero(np.triu(usable, 1))
    n, scale = sizes[places], np.sqrt(squares[places] * squares.T[places])
    correlations = np.clip(products[places] / scale, -1, 1)
    # With rare answers the observed variance can be far too small, so independence bounds it.
    z = products[places] / np.sqrt(np.maximum(fourth[places], scale**2 / n))
    p_values = 2 * ndtr(-np.abs(z))
    adjusted = holm(p_values)
    # Where pairs differ in size, the largest correlations are those of the smallest pairs.
    order = np.lexsort((-np.abs(correlations), adjusted >= control.flag_level))[:MOST_PAIRS]
    return np.column_stack([first, second, n, correlations, z, p_values, adjusted])[order]


def holm(p_values: Floats) -> Floats:
    """Adjust for the number of tests by Holm's method. A NaN is no test."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    remaining = np.count_nonzero(~np.isnan(p_values)) - np.arange(len(p_values))
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * remaining), 1)
    return adjusted
