"""Choosing a few of a scale's items, and what they keep in respondents who had no say in it.

A form is best if its sum correlates most with what all the scale's items share. Items that repeat
each other are seldom chosen together, as what they share counts twice in that sum's variance.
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
    """For each length, the items and their `_figures`.

    `errors` (n, n) scale the sampling errors of the keyed `covariances`, and `is_apart` marks the
    pairs that share no facet. `given` are the items that must be in, and those that may be.

    With E a draw of the covariances' sampling error, C + aE and C − E/a are independent, like
    the two parts of a split sample (Leiner, Duan, Wasserman and Ramdas, 2025). A form is chosen on
    the first and judged on the second, and the mean over the draws is its figure.
    """
    repeated = _repeated(covariances, errors, is_apart, control)
    draws = _sampling_errors(covariances, control.form_draws) * errors
    share = control.form_held_out
    both = np.concatenate([covariances[None], covariances + (share / (1 - share)) ** 0.5 * draws])
    # The figures are taken as linear in E, or the larger error of the second part would bias them.
    points = np.array([covariances + step * draws for step in (0, _STEP, -_STEP)])
    shared = _shared(points, is_apart)
    for chosen in _search(both + repeated, _shared(both, is_apart), *given, longest):
        at, above, below = _figures(points, shared, chosen[1:]).swapaxes(0, 1)
        held_out = at - (above - below) / (2 * _STEP) * ((1 - share) / share) ** 0.5
        yield chosen[0], np.minimum(held_out.mean(axis=1), 1)


def _sampling_errors(covariances: Floats, n_draws: int) -> Floats:
    """Those of one normal respondent, each with its opposite; shape (n_draws, n, n)."""
    values, vectors = np.linalg.eigh(covariances)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    standard = np.random.default_rng(0).standard_normal((n_draws // 2, *root.shape))
    half = root @ (standard + standard.mT) @ root / 2**0.5
    return np.concatenate([half, -half])


def _one_factor(covariances: Floats, is_apart: Marks) -> Floats:
    """The covariances that it implies, by least squares on the pairs that are apart."""
    known = covariances * is_apart
    loadings = np.sqrt(np.abs(covariances.diagonal(axis1=-2, axis2=-1)) / 2)
    for _ in range(30):
        best = (known @ loadings[..., None])[..., 0] / np.maximum(loadings**2 @ is_apart, 1e-12)
        loadings = (loadings + best) / 2
    return loadings[..., None] * loadings[..., None, :]


def _repeated(covariances: Floats, errors: Floats, is_apart: Marks, control: Control) -> Floats:
    """What pairs share beyond the factor, if they share as much as a facet's items; shape (n, n).

    They are found one at a time from the closest, as they would pull the factor onto themselves.
    """
    is_apart = is_apart.copy()
    for _ in range(len(is_apart)):
        left = covariances - _one_factor(covariances, is_apart)
        excess = as_correlations(
            left + np.diag(np.maximum(covariances.diagonal() / 10 - left.diagonal(), 0))
        )
        has_others = is_apart.sum(axis=1) > 2
        excess = (excess - control.facet_z * errors) * is_apart * np.outer(has_others, has_others)
        if excess.max() < control.smallest_excess:
            break
        j, m = np.unravel_index(excess.argmax(), excess.shape)
        is_apart[j, m] = is_apart[m, j] = False
    return np.maximum(left, 0) * (~is_apart & ~np.eye(len(left), dtype=bool))


def _shared(covariances: Floats, is_apart: Marks) -> Floats:
    """Each item's covariance with the standardised common part of the scale's sum; (…, n).

    One factor's fit stands in for the items' own variances, and for the pairs that are not apart.
    """
    common = np.where(is_apart, covariances, _one_factor(covariances, is_apart)).sum(axis=-1)
    return common / np.sqrt(np.maximum(common.sum(axis=-1, keepdims=True), 1e-12))


def _search(
    covariances: Floats, shared: Floats, forced: Marks, allowed: Marks, longest: int
) -> Iterator[Marks]:
    """The form of each length in each matrix, shape (B, n): one item more, and then any swaps."""
    rows, variances = np.arange(len(shared)), covariances.diagonal(axis1=1, axis2=2)
    chosen = np.tile(forced, (len(rows), 1))
    # The variance of the difference of two items.
    apart = variances[:, None] + variances[..., None] - 2 * covariances

    def sums() -> tuple[Floats, Floats, Floats]:
        with_sum = (covariances @ chosen[..., None])[..., 0]
        return (shared * chosen).sum(axis=1), (with_sum * chosen).sum(axis=1), with_sum

    def merit(common: Floats, variance: Floats, is_open: Marks | bool = True) -> Floats:
        return np.where(is_open, common / np.sqrt(np.maximum(variance, 1e-12)), -np.inf)

    if forced.any():
        yield chosen.copy()
    for _ in range(longest - forced.sum()):
        common, variance, with_sum = sums()
        added = common[:, None] + shared, variance[:, None] + 2 * with_sum + variances
        chosen[rows, merit(*added, allowed & ~chosen).argmax(axis=1)] = True
        while True:
            common, variance, with_sum = sums()
            swapped = merit(
                common[:, None, None] + shared[:, None] - shared[..., None],
                variance[:, None, None] + 2 * (with_sum[:, None] - with_sum[..., None]) + apart,
                (chosen & ~forced)[..., None] & (allowed & ~chosen)[:, None],
            ).reshape(len(rows), -1)
            better = rows[swapped.max(axis=1) > merit(common, variance) + 1e-9]
            if not len(better):
                break
            old, new = np.divmod(swapped[better].argmax(axis=1), len(forced))
            chosen[better, old], chosen[better, new] = False, True
        yield chosen.copy()


def _figures(covariances: Floats, shared: Floats, chosen: Marks) -> Floats:
    """A sum's correlation with the whole scale's, its squared one with their factor, and alpha."""
    with_sum = (covariances @ chosen[..., None])[..., 0]
    variance = (with_sum * chosen).sum(axis=-1)
    correlation = with_sum.sum(axis=-1) / np.sqrt(variance * covariances.sum(axis=(-2, -1)))
    of_items = (covariances.diagonal(axis1=-2, axis2=-1) * chosen).sum(axis=-1)
    reliability = (shared * chosen).sum(axis=-1) ** 2 / variance
    return np.array([correlation, reliability, alpha(chosen.sum(axis=-1), of_items, variance)])
