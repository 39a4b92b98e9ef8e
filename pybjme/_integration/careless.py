"""Careless respondents, as latent classes beside that of the item response model.

A careless respondent's answers are Dirichlet-multinomial, and have nothing to do with the traits.
With a small α they are nearly all the same answer, and with a large one they are random. The first
kind is split by that answer, since some answers are given throughout more often than others.

In each group, the block `shares` has the random class and then one class for each answer.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import POINT, Iterate
from pybjme._engine.sample import Sample, States
from pybjme._engine.scoring import SCORING_NODES, Scores
from pybjme._integration.posterior import Posterior
from pybjme._kernels.layout import Floats
from pybjme._kernels.patterns import answer_sums
from pybjme._model.parameters import Parameters
from pybjme._start.acquiescence import has_reversed_items

_EM_STEPS = 200


class ClassLikelihoods(NamedTuple):
    """Each respondent's log-likelihood in each class, all of shape (n,)."""

    attentive: Floats  # the variational bound
    random: Floats
    constant: Floats  # given that the most frequent answer is `mode`
    mode: NDArray[np.intp]
    weights: Floats
    groups: NDArray[np.intp]  # the rows of `shares` that apply

    def of_rows(self, rows: NDArray[np.bool_]) -> "ClassLikelihoods":
        """Some of the respondents."""
        return ClassLikelihoods._make(column[rows] for column in self)

    def joint_logs(self, shares: Floats) -> Floats:
        """log(share × likelihood) of the attentive, random and constant class, shape (3, n)."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.column_stack([1 - shares.sum(axis=1), shares]))
        classes = np.stack(np.broadcast_arrays(0, 1, 2 + self.mode))
        return np.stack(self[:3]) + logs[self.groups, classes]

    def of_mixture(self, shares: Floats) -> Floats:
        """The log-likelihoods, shape (n,)."""
        return np.logaddexp.reduce(self.joint_logs(shares), axis=0)

    def memberships(self, shares: Floats) -> Floats:
        """The posterior probabilities of the three classes, shape (3, n)."""
        logs = self.joint_logs(shares)
        odds = np.exp(logs - logs.max(axis=0))
        return odds / odds.sum(axis=0)

    def share_gradients(self, shares: Floats) -> Floats:
        """The mixture's derivatives in one group's shares that are not zero; (classes, n)."""
        (attentive, random, constant), own = self.memberships(shares), shares[self.groups[0]]
        is_mode = self.mode == np.arange(len(own) - 1)[:, None]
        of_classes = np.vstack([random, constant * is_mode])[own > 0]
        return of_classes / own[own > 0, None] - attentive / (1 - own.sum())


class Careless(NamedTuple):
    """What the classes make of the respondents."""

    probabilities: Floats  # (N,)
    # The log-likelihood less the items' own, in which each respondent is weighted as attentive.
    rest: float


def weigh_attention(
    sample: Sample, iterate: Iterate, control: Control
) -> tuple[Sample, Iterate, Careless]:
    """Estimate the shares, and weight the sample by the probability of being attentive."""
    states, likelihoods = class_likelihoods(sample, iterate, control)
    parameters = iterate.parameters
    ends_are_honest = _is_worded_one_way(parameters, control)
    by_group = (likelihoods.of_rows(likelihoods.groups == g) for g in range(parameters.n_groups))
    n_answers = parameters.kinds.common_scale
    shares = np.array([_estimate_shares(own, n_answers, ends_are_honest) for own in by_group])
    attentive = likelihoods.memberships(shares)[0]
    rest = likelihoods.weights @ (
        likelihoods.of_mixture(shares) - attentive * likelihoods.attentive
    )
    return (
        sample.reweighted(attentive) if shares.any() else sample,
        Iterate(replace(parameters, shares=shares), states),
        Careless(sample.by_respondent(1 - attentive), float(rest)),
    )


def class_likelihoods(
    sample: Sample, iterate: Iterate, control: Control
) -> tuple[States, ClassLikelihoods]:
    """The Gaussian posteriors, and the classes' likelihoods for each row of the sample."""
    arguments = (iterate.parameters, iterate.pending, control)
    states, pieces = sample.map(_of_block, iterate.states, *arguments)
    return states, ClassLikelihoods._make(map(np.concatenate, zip(*pieces, strict=True)))


def class_likelihoods_of(posterior: Posterior, control: Control) -> ClassLikelihoods:
    """The same for the respondents of one block."""
    block, parameters = posterior.block, posterior.parameters
    n_categories, constants = parameters.n_categories, parameters.tabulate(POINT, np.float64)[1]
    # Items with the same number of categories are taken to share an answer scale.
    scales = np.unique(n_categories)
    firsts = np.r_[0, scales.cumsum()]
    columns = firsts[np.searchsorted(scales, n_categories), None]
    columns = np.minimum(columns + np.arange(constants.shape[1]), firsts[-1] - 1)
    counts, of_constants = answer_sums(block.cells, block.weights.shape[2], columns, constants)
    by_scale = np.split(counts[: block.n_rows], firsts[1:-1], axis=1)
    is_one_way = _is_worded_one_way(parameters, control)
    constant_alpha = control.constant_alpha_one_way if is_one_way else control.constant_alpha
    random, constant = (
        np.sum([_dirichlet_multinomial(own, alpha) for own in by_scale], axis=0)
        for alpha in (control.random_alpha, constant_alpha)
    )
    main = by_scale[int(np.searchsorted(scales, parameters.kinds.common_scale))]
    attentive = posterior.bounds(SCORING_NODES) + of_constants[: block.n_rows]
    logs, groups = (attentive, random, constant + np.log(main.shape[1])), np.zeros(len(main), int)
    return ClassLikelihoods(*logs, main.argmax(axis=1), posterior.weights, groups)


def _is_worded_one_way(parameters: Parameters, control: Control) -> bool:
    traits = parameters.standardized[:, np.array(parameters.roles) == "trait"]
    return not has_reversed_items(traits, control)


def _estimate_shares(
    likelihoods: ClassLikelihoods, n_answers: int, ends_are_honest: bool
) -> Floats:
    """One group's shares by maximum likelihood. A class that BIC does not support gets none.

    On a scale without reversed items the lowest or the highest answer throughout is what an extreme
    respondent honestly gives. Those classes may then be no larger than the other constant ones.
    """
    likelihoods = likelihoods._replace(groups=0 * likelihoods.groups)
    weights, size = likelihoods.weights, likelihoods.weights.sum()
    # Those who are attentive beyond doubt at any share need not be gone through.
    is_doubtful = np.maximum(likelihoods.random, likelihoods.constant) > likelihoods.attentive - 7
    own = likelihoods.of_rows(is_doubtful & (weights > 0))

    def maximised(shares: Floats) -> Floats:
        for _ in range(_EM_STEPS):
            _, random, constant = own.memberships(shares[None]) * own.weights / size
            before, shares = shares, np.r_[random.sum(), np.bincount(own.mode, constant, n_answers)]
            if ends_are_honest:
                usual = shares[2:-1].sum() / max(n_answers - 2, 1)
                shares[[1, -1]] = np.minimum(shares[[1, -1]], usual)
            if np.abs(shares - before).sum() < 1e-5:
                break
        return shares

    def bic(shares: Floats) -> float:
        value = weights @ likelihoods.of_mixture(shares[None])
        return np.count_nonzero(shares) * np.log(max(size, 2)) - 2 * value

    both = maximised(np.r_[0.02, np.full(n_answers, 0.02 / n_answers)])
    random, constant = np.r_[both[0], 0 * both[1:]], np.r_[0, both[1:] * (both[1:] * size >= 0.5)]
    return maximised(min([0 * both, constant, random, random + constant], key=bic))


def mixture_gradients(scores: Scores, careless: Floats, means: Floats, variances: Floats) -> Scores:
    """Scores that allow for carelessness, under which θ keeps its prior `means` and `variances`."""
    share = careless[:, None]
    shift = scores.means - means
    mixed = (1 - share) * (scores.errors**2 + share * shift**2) + share * variances
    dtype = scores.means.dtype
    return scores._replace(
        means=(scores.means - share * shift).astype(dtype), errors=np.sqrt(mixed).astype(dtype)
    )


def _of_block(
    block: RespondentBlock,
    state: Floats | None,
    parameters: Parameters,
    pending: tuple[Floats, Floats] | None,
    control: Control,
) -> tuple[Floats, list[ClassLikelihoods]]:
    posterior = Posterior.settled(block, state, parameters, pending)
    found = class_likelihoods_of(posterior, control)
    return posterior.state, [found._replace(groups=found.groups + parameters.group_of(block.group))]


def _dirichlet_multinomial(counts: NDArray[np.int32], alpha: float) -> Floats:
    """The log probability of a sequence of answers with these counts, shape (n, C)."""
    totals, total_alpha = counts.sum(axis=1), alpha * counts.shape[1]
    steps = np.arange(totals.max(initial=0) + 1)
    of_counts = gammaln(alpha + steps) - gammaln(alpha)
    return (
        of_counts[counts].sum(axis=1)
        - (gammaln(total_alpha + steps) - gammaln(total_alpha))[totals]
    )
