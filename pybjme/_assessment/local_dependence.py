"""Local dependence: a score test of a residual covariance for every pair of items.

For one respondent, gⱼ is the posterior mean of the gradient of log P(answer to item j) in the
item's linear predictor η. It acts as the answer's residual. There are J items.
"""

import numpy as np
from scipy.special import ndtr

from pybjme._control import Control
from pybjme._kernels.layout import Floats

MOST_PAIRS = 1000


def local_dependence(pairs: Floats, by_group: dict[int, Floats], control: Control) -> Floats:
    """Test the pairs of items for a residual covariance; shape (at most MOST_PAIRS, 7).

    `pairs` (4, J, J) has sums over those who answered both items: of the posterior mean of the
    product of the two gradients, of gⱼ², of gⱼ²gₖ², and of 1. `by_group` has for each group a
    (3, J) array of Σ gⱼ, the item's number of answers, and the group's number of respondents.

    The columns are the two items, n, the residual correlation, z, p and Holm's adjusted p. The
    significant pairs come first, and within each part the largest absolute correlations. Pairs with
    too few respondents are left out.
    """
    products, squares, fourth_moments, sizes = pairs
    if len(by_group) > 1:
        # Two items that a group answers higher than its model says are not dependent within it.
        sums, n_answers, group_sizes = np.stack(list(by_group.values()), axis=1)
        expected_sizes = np.maximum(n_answers.T @ (n_answers / group_sizes), 1e-12)
        products = products - sums.T @ (sums / group_sizes) * sizes / expected_sizes
    usable = (sizes >= control.fewest_respondents) & (squares * squares.T > 0)
    first, second = places = np.nonzero(np.triu(usable, 1))
    n_both = sizes[places]
    scale = np.sqrt(squares[places] * squares.T[places])
    correlations = np.clip(products[places] / scale, -1, 1)
    # With rare answers the observed variance can be far too small, so independence bounds it.
    z = products[places] / np.sqrt(np.maximum(fourth_moments[places], scale**2 / n_both))
    p_values = 2 * ndtr(-np.abs(z))
    adjusted = holm(p_values)
    # Where pairs differ in size, the largest correlations are those of the smallest pairs.
    order = np.lexsort((-np.abs(correlations), adjusted >= control.flag_level))[:MOST_PAIRS]
    return np.column_stack([first, second, n_both, correlations, z, p_values, adjusted])[order]


def holm(p_values: Floats) -> Floats:
    """Holm's adjusted p values, in the order given. A NaN stays NaN and counts as no test."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(p_values))
    remaining = np.count_nonzero(~np.isnan(p_values)) - np.arange(len(p_values))
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * remaining), 1)
    return adjusted
