"""How much each of N respondents changed on each of K traits, by their own answers alone.

A fit's scores lean on the course of the whole sample, and so would find a change in the same
answers twice. Here all T waves get one prior, that of the waves and groups together, and no wave or
trait predicts another. Only the items' stable parts join a respondent's waves. The items that have
shifted are left out, since the same answer to them does not mean the same.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pybjme._assessment.reliability import scale_keys
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._integration.posterior import Posterior
from pybjme._kernels.layout import Floats, unpack_triangles
from pybjme._model.parameters import Parameters
from pybjme._model.table import Marks
from pybjme._model.waves import WaveLayout

RELIABLE_FROM = ndtri(0.975)  # standard errors
# With guessing a posterior can be wider than the prior. Its answers then count as all but silent.
_LEAST_INFORMATION = 1e-6


class Changes(NamedTuple):
    """The changes since each respondent's baseline. All arrays have the shape (N, T, K).

    A saved fit may lack the last two.
    """

    values: Floats  # NaN at the baseline, and at the waves that do not count
    errors: Floats
    may_be_pull: Marks | None  # the prior's pull on the two scores may account for the change
    n_items: NDArray[np.intp] | None  # how many of the trait's own items were answered


def own_items(loadings: Floats, general: int | None = None) -> Marks:
    """Mark the items (J, K) by which each factor counts as measured: those that load most on it.

    A cross-loading alone leaves a score near the prior's mean, which would pass for a change. The
    factor with the index `general` has all items, and one without any has all that load on it.
    """
    is_own = scale_keys(loadings, general) != 0
    return np.where(is_own.any(axis=0), is_own, loadings != 0)


def baselines_and_later(is_measured: Marks) -> tuple[NDArray[np.intp], Marks]:
    """Each trait's first measured wave (N, 1, K), and the mask (N, T, K) of the later ones.

    `is_measured` (N, T, K) marks the waves at which one of the trait's own items was answered.
    """
    baselines = is_measured.argmax(axis=1, keepdims=True)
    return baselines, is_measured & (np.arange(is_measured.shape[1])[:, None] > baselines)


def changes_since_baseline(
    means: Floats, covariances: Floats, n_items: NDArray[np.intp], sds: Floats
) -> Changes:
    """The changes, from posterior means (N, K, T) and covariances (N, K, T, T) of the waves.

    Those are standardised by a prior under which the waves are independent, and the changes are
    multiplied by its `sds` (K,). A wave counts where `n_items` (N, T, K) is not zero.
    """
    baselines, is_later = baselines_and_later(n_items > 0)
    n, t, k = np.nonzero(is_later)
    pairs = np.column_stack([baselines[n, 0, k], t])
    n, k = n[:, None], k[:, None]
    of_pairs = means[n, k, pairs]
    within = covariances[n[..., None], k[..., None], pairs[:, :, None], pairs[:, None]]
    contrast = np.array([-1.0, 1.0])
    differences = of_pairs @ contrast

    values, errors = np.full((2, *is_later.shape), np.nan)
    values[is_later] = differences
    errors[is_later] = np.sqrt(np.abs(within @ contrast @ contrast))
    may_be_pull = np.zeros_like(is_later)
    unshrunk = _unshrunk_z(of_pairs, within, contrast)
    may_be_pull[is_later] = np.sign(differences) * unshrunk <= RELIABLE_FROM
    return Changes(sds * values, sds * errors, may_be_pull, n_items)


def _unshrunk_z(means: Floats, covariances: Floats, contrast: Floats) -> Floats:
    """Wald's z of a contrast, after the standard normal prior is divided out of each posterior.

    The prior draws the score of a short form further toward the mean than that of a long one, and
    the difference passes for change. Along each of its principal axes, a posterior with the mean m
    and the variance v leaves a likelihood with the information I = 1 / v − 1 and its peak at
    m / (v I), which has no such pull. The `means` are (n, 2), and the `covariances` (n, 2, 2).
    """
    variances, axes = np.linalg.eigh(covariances)
    information = np.maximum(1 / variances - 1, _LEAST_INFORMATION)
    peaks = np.einsum("ni,nia->na", means, axes) / (variances * information)
    weights = contrast @ axes
    return (weights * peaks).sum(axis=1) / np.sqrt((weights**2 / information).sum(axis=1))


def individual_change(
    sample: Sample,
    layout: WaveLayout,
    parameters: Parameters,
    group_sizes: Floats,
    is_shifted: Marks,
    has_answer: Marks,
) -> tuple[Changes, Marks]:
    """Each respondent's changes, and the waves that count (N, T, K).

    A change and its error are the mean and the standard deviation of the normal distribution
    closest to the posterior. `has_answer` (N, I) marks the answers to each item at each wave. A
    wave counts for a trait if the respondent answered one of its own items, and the change is that
    since the first such wave. The `sample` has no groups and no covariates.
    """
    model = _with_common_prior(layout, parameters, group_sizes)
    is_own = own_items(model.standardized[:, : model.n_dense])
    is_kept = ~is_shifted[layout.items, None]
    model = replace(model, loadings=model.loadings * is_kept)
    n_waves = layout.n_waves
    moments = np.concatenate(sample.add_up(_block_moments, None, model, n_waves))
    moments = sample.by_respondent(moments).astype(np.float64)
    n_respondents, k = moments.shape[:2]
    centres, sds = model.prior.means[0, :k], np.sqrt(model.covariance.diagonal()[:k])
    means = (moments[:, :, 0] - centres[:, None]) / sds[:, None]
    covariances = moments[:, :, 1:] / sds[:, None, None] ** 2

    n_items = (has_answer @ (is_own & is_kept).astype(np.float32)).astype(np.intp)
    n_items = n_items.reshape(n_respondents, n_waves, k)
    changes = changes_since_baseline(means, covariances, n_items, sds)
    assert changes.may_be_pull is not None
    # The same items are drawn alike at both waves, so the pull cannot make a change of them.
    has_other_items = _has_other_items(layout, model, has_answer, n_items > 0)
    return changes._replace(may_be_pull=changes.may_be_pull & has_other_items), n_items > 0


def _has_other_items(
    layout: WaveLayout, parameters: Parameters, has_answer: Marks, is_measured: Marks
) -> Marks:
    """Mark (N, T, K) where the answered items that load on a trait are not the baseline's."""
    n_respondents, n_waves, n_traits = is_measured.shape
    answered = np.zeros((n_respondents, *layout.is_asked.shape), bool)
    answered[:, layout.is_asked] = has_answer
    loads = (parameters.traits.loadings != 0).reshape(-1, n_waves, n_traits).any(axis=1)
    baselines = baselines_and_later(is_measured)[0]
    differs = np.empty_like(is_measured)
    for k in range(n_traits):
        of_trait = answered[:, :, np.unique(layout.items[loads[:, k]])]
        at_baseline = np.take_along_axis(of_trait, baselines[:, :, k, None], axis=1)
        differs[:, :, k] = (of_trait != at_baseline).any(axis=2)
    return differs


def _with_common_prior(layout: WaveLayout, parameters: Parameters, sizes: Floats) -> Parameters:
    """The items with independent factors, each with its trait's moments over all waves."""
    pooled, n_dense = parameters.with_observed(None).pooled(sizes), parameters.n_dense
    means, variances = pooled.prior.means[0].copy(), pooled.covariance.diagonal().copy()
    is_measured = parameters.in_use[:n_dense].reshape(layout.n_waves, -1)
    shares = is_measured / is_measured.sum(axis=0)
    by_wave = means[:n_dense].reshape(shares.shape)
    mean = (shares * by_wave).sum(axis=0)
    squares = variances[:n_dense].reshape(shares.shape) + (by_wave - mean) ** 2
    variances[:n_dense] = np.tile((shares * squares).sum(axis=0), layout.n_waves)
    means[:n_dense] = np.tile(mean, layout.n_waves)
    return pooled.with_covariance(np.diag(variances), means)


def _block_moments(
    block: RespondentBlock, _: None, parameters: Parameters, n_waves: int
) -> tuple[None, list[Floats]]:
    """A pass that lists each trait's posterior means over their covariances; (n, K, 1 + T, T)."""
    states = block.unpack(Posterior.settled(block, None, parameters).state)
    n_factors = parameters.n_factors
    factors = np.arange(parameters.n_dense).reshape(n_waves, -1).T  # (K, T)
    covariances = unpack_triangles(states[:, n_factors:], n_factors)
    of_traits = covariances[:, factors[:, :, None], factors[:, None]]
    return None, [np.concatenate([states[:, factors[:, None]], of_traits], axis=2)]
