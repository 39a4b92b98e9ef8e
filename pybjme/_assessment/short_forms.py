"""Choosing a few of a scale's items, and what they keep in respondents who had no say in it.

A form is a subset of the scale's n items. It is best if its sum correlates most with what all the
scale's items share. Items that repeat each other are seldom chosen together, as what they share
counts twice in that sum's variance.

`covariances` (…, n, n) are those of the keyed answers. `is_apart` (n, n) marks the pairs of
different items that share no facet, so that only the scale's factor should relate them. `shared`
(…, n) is each item's covariance with the standardised common part of the scale's sum.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.classical import alpha
from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._model.normal import as_correlations

Marks = NDArray[np.bool_]

_STEP = 0.1  # of the finite differences, in sampling errors


def short_forms(
    covariances: Floats,
    errors: Floats,
    is_apart: Marks,
    given: tuple[Marks, Marks],
    longest: int,
    control: Control,
) -> Iterator[tuple[Marks, Floats]]:
    """Yield the best form of each length up to `longest`, as a mask (n,) with three figures.

    The figures are its sum's correlation with the whole scale's, that sum's squared correlation
    with the scale's factor, and alpha. `errors` (n, n) scale the sampling errors of the
    `covariances`. `given` has two masks: the items that must be in, and those that may be.

    With E a draw of the sampling error of the covariances C, C + aE and C − E/a are independent,
    like the two parts of a split sample (Leiner, Duan, Wasserman and Ramdas, 2025). A form is
    chosen on the first and judged on the second, and the figures are the means over the draws. The
    form that is yielded is the one chosen on C itself.
    """
    redundant = _redundant_covariances(covariances, errors, is_apart, control)
    draws = _sampling_errors(covariances, control.form_draws) * errors
    share = control.form_held_out
    for_choosing = np.concatenate(
        [covariances[None], covariances + (share / (1 - share)) ** 0.5 * draws]
    )
    # The figures are taken as linear in E, or the larger error of the second part would bias them.
    points = np.array([covariances + step * draws for step in (0, _STEP, -_STEP)])
    shared = _common_covariances(points, is_apart)
    for chosen in _search_forms(
        for_choosing + redundant, _common_covariances(for_choosing, is_apart), *given, longest
    ):
        central, above, below = _form_figures(points, shared, chosen[1:]).swapaxes(0, 1)
        held_out = central - (above - below) / (2 * _STEP) * ((1 - share) / share) ** 0.5
        yield chosen[0], np.minimum(held_out.mean(axis=1), 1)


def _sampling_errors(covariances: Floats, n_draws: int) -> Floats:
    """Draw sampling errors of the covariance matrix C, at the size of one normal respondent's.

    A draw is C^½ (Z + Zᵀ) C^½ / √2 for a standard normal Z. The seed is fixed, and the second half
    are the opposites of the first. The shape is (n_draws, n, n).
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    standard = np.random.default_rng(0).standard_normal((n_draws // 2, *root.shape))
    half = root @ (standard + standard.mT) @ root / 2**0.5
    return np.concatenate([half, -half])


def _one_factor_covariances(covariances: Floats, is_apart: Marks) -> Floats:
    """The covariances λλᵀ of one factor, fitted by least squares to the pairs that are apart.

    The loadings λ take 30 half steps of alternating least squares. The shape is (…, n, n).
    """
    fitted_pairs = covariances * is_apart
    loadings = np.sqrt(np.abs(covariances.diagonal(axis1=-2, axis2=-1)) / 2)
    for _ in range(30):
        least_squares = (fitted_pairs @ loadings[..., None])[..., 0] / np.maximum(
            loadings**2 @ is_apart, 1e-12
        )
        loadings = (loadings + least_squares) / 2
    return loadings[..., None] * loadings[..., None, :]


def _redundant_covariances(
    covariances: Floats, errors: Floats, is_apart: Marks, control: Control
) -> Floats:
    """The positive residual covariances of one factor, for the pairs that repeat each other.

    These are the pairs that share a facet, and any whose residual correlation is as large as that
    of a facet's items, beyond its sampling error. Other entries of the (n, n) result are zero. The
    pairs are found one at a time from the closest, as they would draw the factor onto themselves.
    """
    is_apart = is_apart.copy()
    for _ in range(len(is_apart)):
        residuals = covariances - _one_factor_covariances(covariances, is_apart)
        # An item keeps at least a tenth of its variance as residual.
        added_variances = np.maximum(covariances.diagonal() / 10 - residuals.diagonal(), 0)
        excess = as_correlations(residuals + np.diag(added_variances))
        has_others = is_apart.sum(axis=1) > 2
        excess = (excess - control.facet_z * errors) * is_apart * np.outer(has_others, has_others)
        if excess.max() < control.smallest_excess:
            break
        j, m = np.unravel_index(excess.argmax(), excess.shape)
        is_apart[j, m] = is_apart[m, j] = False
    return np.maximum(residuals, 0) * (~is_apart & ~np.eye(len(residuals), dtype=bool))


def _common_covariances(covariances: Floats, is_apart: Marks) -> Floats:
    """Each item's covariance with the standardised common part of the scale's sum; (…, n).

    It is the item's row sum of the common covariances, over the root of their total. Those are the
    observed ones, except that one factor's fit stands in for the items' variances and for the pairs
    that are not apart.
    """
    common = np.where(is_apart, covariances, _one_factor_covariances(covariances, is_apart)).sum(
        axis=-1
    )
    return common / np.sqrt(np.maximum(common.sum(axis=-1, keepdims=True), 1e-12))


def _search_forms(
    covariances: Floats, shared: Floats, forced: Marks, allowed: Marks, longest: int
) -> Iterator[Marks]:
    """Yield the best form of each length in each of B covariance matrices, as masks (B, n).

    A form's merit is the sum of its items' `shared` over the standard deviation of its sum. The
    first form is the `forced` items, if any. Each further length adds the best `allowed` item, and
    then makes the best swap of one item for another until none raises the merit.
    """
    rows = np.arange(len(shared))
    variances = covariances.diagonal(axis1=1, axis2=2)
    chosen = np.tile(forced, (len(rows), 1))
    # The variance of the difference of two items.
    difference_variances = variances[:, None] + variances[..., None] - 2 * covariances

    def current_sums() -> tuple[Floats, Floats, Floats]:
        """Each form's summed `shared`, its sum's variance, and all items' covariances with it."""
        with_sum = (covariances @ chosen[..., None])[..., 0]
        return (shared * chosen).sum(axis=1), (with_sum * chosen).sum(axis=1), with_sum

    def merit(common: Floats, variance: Floats, is_open: Marks | bool = True) -> Floats:
        """The sum's correlation with the common part, or −∞ where the move is not open."""
        return np.where(is_open, common / np.sqrt(np.maximum(variance, 1e-12)), -np.inf)

    if forced.any():
        yield chosen.copy()
    for _ in range(longest - forced.sum()):
        common, variance, with_sum = current_sums()
        added = common[:, None] + shared, variance[:, None] + 2 * with_sum + variances
        chosen[rows, merit(*added, allowed & ~chosen).argmax(axis=1)] = True
        while True:
            common, variance, with_sum = current_sums()
            swapped = merit(
                common[:, None, None] + shared[:, None] - shared[..., None],
                variance[:, None, None]
                + 2 * (with_sum[:, None] - with_sum[..., None])
                + difference_variances,
                (chosen & ~forced)[..., None] & (allowed & ~chosen)[:, None],
            ).reshape(len(rows), -1)
            better = rows[swapped.max(axis=1) > merit(common, variance) + 1e-9]
            if not len(better):
                break
            removed, inserted = np.divmod(swapped[better].argmax(axis=1), len(forced))
            chosen[better, removed], chosen[better, inserted] = False, True
        yield chosen.copy()


def _form_figures(covariances: Floats, shared: Floats, chosen: Marks) -> Floats:
    """Three figures for the sum of the `chosen` items (…, n), stacked on a new first axis.

    They are its correlation with the whole scale's sum, its squared correlation with the scale's
    factor, and Cronbach's alpha.
    """
    with_sum = (covariances @ chosen[..., None])[..., 0]
    variance = (with_sum * chosen).sum(axis=-1)
    correlation = with_sum.sum(axis=-1) / np.sqrt(variance * covariances.sum(axis=(-2, -1)))
    item_variances = (covariances.diagonal(axis1=-2, axis2=-1) * chosen).sum(axis=-1)
    reliability = (shared * chosen).sum(axis=-1) ** 2 / variance
    return np.array(
        [correlation, reliability, alpha(chosen.sum(axis=-1), item_variances, variance)]
    )
