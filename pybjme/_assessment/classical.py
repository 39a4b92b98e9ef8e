"""Classical statistics of items and scales, from the covariances of the answers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from pybjme._kernels.layout import Floats


def alpha(n_items: Floats | int, of_items: Floats, of_sum: Floats) -> Floats:
    """Cronbach's, from the items' summed variances and the variance of their sum."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            n_items > 1, np.divide(n_items, n_items - 1) * (1 - of_items / of_sum), np.nan
        )


def keyed(covariances: Floats, key: Floats) -> Floats:
    """Those of a scale's items, with the reversed ones turned round."""
    own = np.flatnonzero(key)
    return covariances[np.ix_(own, own)] * np.outer(key[own], key[own])


def without_each(covariances: Floats) -> tuple[Floats, Floats]:
    """Each item's correlation with the sum of a scale's others, and their alpha."""
    variances, with_sum = covariances.diagonal(), covariances.sum(axis=1)
    of_rest = covariances.sum() - 2 * with_sum + variances
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = (with_sum - variances) / np.sqrt(variances * of_rest)
    return correlations, alpha(len(variances) - 1, variances.sum() - variances, of_rest)


def htmt(correlations: Floats, keys: Floats) -> Floats:
    """The heterotrait-monotrait ratios (Henseler, Ringle and Sarstedt, 2015), shape (K, K).

    They are made of the correlations' sizes, and are NaN for scales that share an item.
    """
    has, sizes = np.abs(keys), np.abs(correlations) * (1 - np.eye(len(keys)))
    n = has.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        means = has.T @ np.nan_to_num(sizes) @ has / (np.outer(n, n) - np.diag(n))
        means[has.T @ np.isnan(sizes) @ has > 0] = np.nan
        ratios = means / np.sqrt(np.outer(means.diagonal(), means.diagonal()))
    return np.where(share_items(keys), np.nan, ratios)


def share_items(keys: Floats) -> NDArray[np.bool_]:
    """Which pairs of scales have an item in common, shape (K, K)."""
    return np.abs(keys.T) @ np.abs(keys) > 0


class Adequacy(NamedTuple):
    """Kaiser's measure for each item and for all, and Bartlett's test that none correlate."""

    by_item: Floats
    kmo: float = np.nan
    chi_square: float = np.nan
    df: float = np.nan
    p_value: float = np.nan


def adequacy(correlations: Floats, size: float) -> Adequacy:
    """NaN unless the correlations are all known, and positive definite."""
    n_items = len(correlations)
    values, vectors = np.linalg.eigh(np.nan_to_num(correlations))
    if np.isnan(correlations).any() or values[0] < 1e-6:
        return Adequacy(np.full(n_items, np.nan))
    precision = (vectors / values) @ vectors.T
    partial = (precision**2 / np.outer(*2 * [precision.diagonal()])).sum(axis=1) - 1
    whole = (correlations**2).sum(axis=1) - 1
    chi_square = -np.log(values).sum() * (size - 1 - (2 * n_items + 5) / 6)
    df, kmo = n_items * (n_items - 1) / 2, whole.sum() / (whole + partial).sum()
    return Adequacy(whole / (whole + partial), kmo, chi_square, df, float(chdtrc(df, chi_square)))
