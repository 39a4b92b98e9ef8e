"""Classical statistics of items and scales, from the covariances of the answers.

There are J items and K scales. A scale's key has 1 for an item that counts as it is, −1 for a
reversed item, and 0 for an item outside the scale. `keys` has a column for each scale.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from pybjme._kernels.layout import Floats


def alpha(n_items: Floats | int, item_variances: Floats, sum_variance: Floats) -> Floats:
    """Cronbach's alpha, n / (n − 1) × (1 − `item_variances` / `sum_variance`), elementwise.

    `item_variances` is the sum of the n items' variances, and `sum_variance` is the variance of
    their sum. Alpha is NaN for fewer than two items.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            n_items > 1,
            np.divide(n_items, n_items - 1) * (1 - item_variances / sum_variance),
            np.nan,
        )


def keyed(covariances: Floats, key: Floats) -> Floats:
    """The covariance matrix of one scale's items, with the reversed items' signs turned.

    `covariances` (J, J) is that of all items. The items with a zero in `key` (J,) are dropped.
    """
    items = np.flatnonzero(key)
    return covariances[np.ix_(items, items)] * np.outer(key[items], key[items])


def item_rest_and_alpha_without(covariances: Floats) -> tuple[Floats, Floats]:
    """Each item's correlation with the sum of the other items, and alpha without that item.

    `covariances` (n, n) is that of one scale's keyed items. Both results have the shape (n,).
    """
    variances, covariances_with_sum = covariances.diagonal(), covariances.sum(axis=1)

    def summed_without_each(matrix: NDArray) -> Floats:
        """For each item, the sum of a symmetric `matrix` without that item's row and column."""
        return matrix.sum() - 2 * matrix.sum(axis=1) + matrix.diagonal()

    # Two items that nobody answered together leave a sum unknown only if it has both.
    rest_variances = summed_without_each(np.nan_to_num(covariances))
    rest_variances[summed_without_each(np.isnan(covariances).astype(int)) > 0] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = (covariances_with_sum - variances) / np.sqrt(variances * rest_variances)
    return correlations, alpha(len(variances) - 1, variances.sum() - variances, rest_variances)


def htmt(correlations: Floats, keys: Floats) -> Floats:
    """The heterotrait-monotrait ratios (Henseler, Ringle and Sarstedt, 2015), shape (K, K).

    A ratio is the mean absolute correlation between two scales' items, over the geometric mean of
    the mean absolute correlations within each scale. It is NaN for scales that share an item, and
    if any of those `correlations` (J, J) is NaN.
    """
    is_member = np.abs(keys)
    magnitudes = np.abs(correlations) * (1 - np.eye(len(keys)))
    n_items = is_member.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        means = (
            is_member.T
            @ np.nan_to_num(magnitudes)
            @ is_member
            / (np.outer(n_items, n_items) - np.diag(n_items))
        )
        means[is_member.T @ np.isnan(magnitudes) @ is_member > 0] = np.nan
        ratios = means / np.sqrt(np.outer(means.diagonal(), means.diagonal()))
    return np.where(share_items(keys), np.nan, ratios)


def share_items(keys: Floats) -> NDArray[np.bool_]:
    """Which pairs of scales have an item in common, shape (K, K)."""
    return np.abs(keys.T) @ np.abs(keys) > 0


class Adequacy(NamedTuple):
    """Kaiser's measure of sampling adequacy by item and overall, and Bartlett's test.

    The test's hypothesis is that no two items correlate.
    """

    by_item: Floats
    kmo: float = np.nan
    chi_square: float = np.nan
    df: float = np.nan
    p_value: float = np.nan


def adequacy(correlations: Floats, size: float) -> Adequacy:
    """Kaiser's measure of sampling adequacy (KMO) and Bartlett's test, for `size` respondents.

    KMO is Σ r² / (Σ r² + Σ p²) over pairs of different items, where r is a correlation and p the
    partial correlation given all other items. Bartlett's chi-square is −(N − 1 − (2J + 5) / 6) log
    det R. All figures are NaN unless the correlations R are all known, and positive definite.
    """
    n_items = len(correlations)
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(correlations))
    if np.isnan(correlations).any() or eigenvalues[0] < 1e-6:
        return Adequacy(np.full(n_items, np.nan))
    precision = (eigenvectors / eigenvalues) @ eigenvectors.T
    diagonal = precision.diagonal()
    partial_squares = (precision**2 / np.outer(diagonal, diagonal)).sum(axis=1) - 1
    squares = (correlations**2).sum(axis=1) - 1
    by_item = squares / (squares + partial_squares)
    kmo = squares.sum() / (squares + partial_squares).sum()
    chi_square = -np.log(eigenvalues).sum() * (size - 1 - (2 * n_items + 5) / 6)
    df = n_items * (n_items - 1) / 2
    return Adequacy(by_item, kmo, chi_square, df, float(chdtrc(df, chi_square)))
