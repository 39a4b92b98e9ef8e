"""Item fit: an item's mean answers against those that the other answers predict.

The respondents are sorted into narrow bins by the item's standardised linear predictor η, as their
other answers predict it. The input `bins` has the shape (7, rows, number of bins), and holds the
weighted sums of: 1, that η, the answer, its expectation, its variance, the expectation's slope in
η, and that slope times η.

The first J rows are the items. An item without loadings has no η, and so has a further row for each
trait, in which the respondents are sorted by that trait. A "group" here is a run of bins.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from pybjme._assessment.lookup import unloaded_items
from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters


class ItemFit(NamedTuple):
    """Each item's test of fit, and the groups of respondents that it rests on."""

    tests: Floats  # (J, 4): chi-square, df, p and RMSD
    # Each group's size, mean predicted η, observed and expected mean answer, and the standard error
    # of their difference; NaN past an item's last group.
    groups: Floats  # (J, groups, 5)


def item_fit(bins: Floats, parameters: Parameters, control: Control) -> ItemFit:
    """Test each item's summed answers against their expectation, in groups of similar η.

    The chi-square is the sum of the groups' squared standardised residuals, after projecting out
    what the item's location and slope could explain. Its df are the number of groups minus two. The
    RMSD is the root mean square difference of the groups' observed and expected mean answers, less
    what chance adds, as a share of the item's range.

    An item without loadings gets the test along the trait on which it fits worst, with the p value
    adjusted to 1 − (1 − p)^traits.
    """
    n_items, n_traits = len(parameters.loadings), parameters.n_traits
    size, eta, observed, expected, variance, slope, slope_eta = join_bins(bins, control)
    is_filled = variance > 0
    scale = standardizing_scale(variance)
    # What a change in the item's location and slope could explain was used up in estimating them.
    basis = np.stack([slope, slope_eta], axis=2)
    basis[n_items:] = np.stack([size, eta], axis=2)[n_items:]
    basis *= scale[..., None]
    standardized = ((observed - expected) * scale)[..., None]
    explained = basis @ (np.linalg.pinv(basis) @ standardized)
    chi_square = ((standardized - explained) ** 2).sum(axis=(1, 2))
    df = is_filled.sum(axis=1) - 2.0
    chi_square, df = (np.where(df > 0, values, np.nan) for values in (chi_square, df))
    p_values = chdtrc(df, chi_square)

    # An item without loadings is judged along the factor on which it fits worst.
    rows = np.arange(n_items)
    unloaded = unloaded_items(parameters)
    worst = np.nan_to_num(chi_square[n_items:] / df[n_items:]).reshape(-1, n_traits).argmax(axis=1)
    rows[unloaded] = n_items + n_traits * np.arange(len(unloaded)) + worst
    p_values[n_items:] = 1 - (1 - p_values[n_items:]) ** n_traits

    size = np.where(is_filled, size, np.nan)
    squares = np.nansum((observed - expected) ** 2 / size, axis=1)
    noise = np.nansum(variance / size, axis=1) * df / (df + 2)
    rmsd = np.sqrt(np.maximum(squares - noise, 0) / np.maximum(np.nansum(size, axis=1), 1e-12))
    tests = np.column_stack([chi_square, df, p_values, rmsd])[rows]
    tests[:, 3] /= parameters.n_categories - 1
    means = (values / size for values in (eta, observed, expected, np.sqrt(np.abs(variance))))
    return ItemFit(tests, np.stack([size, *means], axis=2)[rows])


def standardizing_scale(variances: Floats) -> Floats:
    """One over the standard deviation of each group's summed answers; zero for an empty group."""
    is_filled = variances > 0
    return np.where(is_filled, 1 / np.sqrt(np.where(is_filled, variances, 1)), 0)


def join_bins(bins: Floats, control: Control) -> Floats:
    """Join neighbouring bins into groups whose summed answers have about equal variances.

    A row gets as many groups as leave each enough respondents and enough variance on average, from
    one up to `control.item_fit_groups`. Returns the seven sums by group, shape (7, rows,
    `control.item_fit_groups`), with zeros for the groups that a row does not use.
    """
    variances = np.maximum(bins[4], 0)
    totals = np.maximum(variances.sum(axis=1, keepdims=True), 1e-12)
    most_groups = np.minimum(
        bins[0].sum(axis=1, keepdims=True) / control.fewest_respondents,
        totals / control.item_fit_group_variance,
    )
    n_groups = np.clip(most_groups.astype(np.intp), 1, control.item_fit_groups)
    middles = (variances.cumsum(axis=1) - variances / 2) / totals
    groups: NDArray[np.intp] = np.minimum((middles * n_groups).astype(np.intp), n_groups - 1)
    groups += control.item_fit_groups * np.arange(len(groups))[:, None]
    length = control.item_fit_groups * len(groups)
    sums = [np.bincount(groups.ravel(), values.ravel(), length) for values in bins]
    return np.reshape(sums, (len(bins), len(groups), -1))
