"""How much each of N respondents changed on each of K traits, by their own answers alone.

A fit's scores lean on the course of the whole sample, and so would find a change in the same
answers twice. Here all T waves get one prior, that of the waves and groups together, and no wave or
trait predicts another. Only the items' stable parts join a respondent's waves. The items that have
shifted are left out, since the same answer to them does not mean the same.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.reliability import scale_keys
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._integration.posterior import Posterior
from pybjme._kernels.layout import Floats, unpack_triangles
from pybjme._model.parameters import Parameters
from pybjme._model.table import Marks
from pybjme._model.waves import WaveLayout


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


def individual_change(
    sample: Sample,
    layout: WaveLayout,
    parameters: Parameters,
    group_sizes: Floats,
    is_shifted: Marks,
    has_answer: Marks,
) -> tuple[Floats, Marks]:
    """Each respondent's change and its error (2, N, T, K), and the waves that count (N, T, K).

    The first two are the mean and the standard deviation of the normal distribution closest to the
    posterior. `has_answer` (N, I) marks the answers to each item at each wave. A wave counts for a
    trait if the respondent answered one of its own items. The change is that since the first such
    wave, which is NaN like those that do not count. The `sample` has no groups and no covariates.
    """
    model = _with_common_prior(layout, parameters, group_sizes)
    is_own = own_items(model.standardized[:, : model.n_dense])
    model = replace(model, loadings=model.loadings * ~is_shifted[layout.items, None])
    n_waves = layout.n_waves
    moments = np.concatenate(sample.add_up(_block_moments, None, model, n_waves))
    moments = sample.by_respondent(moments).astype(np.float64)
    means, covariances = moments[:, :, 0], moments[:, :, 1:]  # (N, K, T) and (N, K, T, T)

    is_measured = has_answer @ (is_own & ~is_shifted[layout.items, None])
    is_measured = is_measured.reshape(len(means), n_waves, -1)
    baselines, is_later = baselines_and_later(is_measured)
    firsts = baselines.swapaxes(1, 2)
    variances = covariances.diagonal(axis1=2, axis2=3)
    with_first = np.take_along_axis(covariances, firsts[..., None], axis=2)[:, :, 0]
    changes = means - np.take_along_axis(means, firsts, axis=2)
    squares = variances + np.take_along_axis(variances, firsts, axis=2) - 2 * with_first
    figures = np.array([changes, np.sqrt(np.abs(squares))]).swapaxes(2, 3)
    return np.where(is_later, figures, np.nan), is_measured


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
