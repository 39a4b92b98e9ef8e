"""Careless respondents, as latent classes beside the attentive class of the item response model.

A careless respondent's answers are Dirichlet-multinomial, and have nothing to do with the traits.
With a small α they are nearly all the same answer, which is the *constant* kind, and with a large
one they are *random*. The constant kind is split by that answer, since some answers are given
throughout more often than others. A respondent can belong only to the constant class of their most
frequent answer, so each has three classes to choose from: attentive, random and constant.

The parameter block `shares`, shape (G, 1 + answers), has each group's share of the random class and
then of each constant class. What they leave of one is the attentive share. There are n rows.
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
    """Each respondent's log-likelihood in each class, with their details; all of shape (n,)."""

    attentive: Floats  # the variational bound of the item response model
    random: Floats
    constant: Floats  # given that the most frequent answer is `mode`
    mode: NDArray[np.intp]  # the most frequent answer on the test's common scale, from 0
    weights: Floats
    groups: NDArray[np.intp]  # the rows of `shares` that apply

    def of_rows(self, rows: NDArray[np.bool_]) -> "ClassLikelihoods":
        """The entries of the respondents whom the mask `rows` selects."""
        return ClassLikelihoods._make(column[rows] for column in self)

    def joint_logs(self, shares: Floats) -> Floats:
        """log(share × likelihood) of the attentive, random and constant class, shape (3, n)."""
        with np.errstate(divide="ignore"):
            log_shares = np.log(np.column_stack([1 - shares.sum(axis=1), shares]))
        columns = np.stack(np.broadcast_arrays(0, 1, 2 + self.mode))
        log_likelihoods = np.stack([self.attentive, self.random, self.constant])
        return log_likelihoods + log_shares[self.groups, columns]

    def mixture_log_likelihoods(self, shares: Floats) -> Floats:
        """Each respondent's log Σ share × likelihood over the classes, shape (n,)."""
        return np.logaddexp.reduce(self.joint_logs(shares), axis=0)

    def memberships(self, shares: Floats) -> Floats:
        """The posterior probabilities of being attentive, random and constant, shape (3, n)."""
        joint_logs = self.joint_logs(shares)
        odds = np.exp(joint_logs - joint_logs.max(axis=0))
        return odds / odds.sum(axis=0)

    def share_gradients(self, shares: Floats) -> Floats:
        """Each log-likelihood's derivatives in the shares that are not zero, shape (classes, n).

        A derivative is the class's posterior probability over its share, less the same for the
        attentive class. All respondents must be of one group.
        """
        attentive, random, constant = self.memberships(shares)
        group_shares = shares[self.groups[0]]
        is_used = group_shares > 0
        is_mode = self.mode == np.arange(len(group_shares) - 1)[:, None]
        probabilities = np.vstack([random, constant * is_mode])[is_used]
        return probabilities / group_shares[is_used, None] - attentive / (1 - group_shares.sum())


class Careless(NamedTuple):
    """Who is likely to be careless, and what the classes add to the log-likelihood."""

    probabilities: Floats  # (N,): each respondent's, of being in any careless class
    # The mixture's log-likelihood less that of the item response model, in which each respondent is
    # weighted by their probability of being attentive.
    rest: float


def weigh_attention(
    sample: Sample, iterate: Iterate, control: Control
) -> tuple[Sample, Iterate, Careless]:
    """Estimate the careless shares, and weight the sample by the probability of being attentive.

    Returns that sample, the iterate with the new shares and settled states, and who is careless.
    """
    states, likelihoods = class_likelihoods(sample, iterate, control)
    parameters = iterate.parameters
    ends_are_honest = _is_worded_one_way(parameters, control)
    n_answers = parameters.kinds.modal_n_categories
    by_group = (likelihoods.of_rows(likelihoods.groups == g) for g in range(parameters.n_groups))
    shares = np.array([_estimate_shares(group, n_answers, ends_are_honest) for group in by_group])
    attentive = likelihoods.memberships(shares)[0]
    beyond_items = likelihoods.mixture_log_likelihoods(shares) - attentive * likelihoods.attentive
    return (
        sample.reweighted(attentive) if shares.any() else sample,
        Iterate(replace(parameters, shares=shares), states),
        Careless(sample.by_respondent(1 - attentive), float(likelihoods.weights @ beyond_items)),
    )


def class_likelihoods(
    sample: Sample, iterate: Iterate, control: Control
) -> tuple[States, ClassLikelihoods]:
    """The converged Gaussian posteriors, and each row's log-likelihood in each class.

    For the attentive class that is the variational lower bound of the log-likelihood.
    """
    states, by_block = sample.map(
        _block_class_likelihoods, iterate.states, iterate.parameters, iterate.pending, control
    )
    return states, ClassLikelihoods._make(map(np.concatenate, zip(*by_block, strict=True)))


def class_likelihoods_of(posterior: Posterior, control: Control) -> ClassLikelihoods:
    """The log-likelihood in each class of the respondents of one block.

    Their `groups` are zero, as the posterior's parameters are those of their group alone.
    """
    block, parameters = posterior.block, posterior.parameters
    # Items with the same number of categories are taken to share an answer scale.
    scales = np.unique(parameters.n_categories)
    counts_by_scale, constants = _count_answers(block, parameters, scales)
    if _is_worded_one_way(parameters, control):
        constant_alpha = control.constant_alpha_one_way
    else:
        constant_alpha = control.constant_alpha

    def careless_log_likelihoods(alpha: float) -> Floats:
        return np.sum([_dirichlet_multinomial(counts, alpha) for counts in counts_by_scale], axis=0)

    common_counts = counts_by_scale[
        int(np.searchsorted(scales, parameters.kinds.modal_n_categories))
    ]
    n_rows, n_answers = common_counts.shape
    return ClassLikelihoods(
        attentive=posterior.bounds(SCORING_NODES) + constants,
        random=careless_log_likelihoods(control.random_alpha),
        # Every answer is as likely to be the mode, so knowing it multiplies by their number.
        constant=careless_log_likelihoods(constant_alpha) + np.log(n_answers),
        mode=common_counts.argmax(axis=1),
        weights=posterior.weights,
        groups=np.zeros(n_rows, int),
    )


def _count_answers(
    block: RespondentBlock, parameters: Parameters, scales: NDArray[np.int64]
) -> tuple[list[NDArray[np.int32]], Floats]:
    """Count how often each respondent gave each answer, and sum the constants of their answers.

    `scales` has the items' distinct numbers of categories, in rising order. For each, the counts
    have shape (n, categories). The constants (n,) are the part of log P that is free of θ.
    """
    _, constants = parameters.tabulate(POINT, np.float64)
    scale_starts = np.r_[0, scales.cumsum()]
    item_starts = scale_starts[np.searchsorted(scales, parameters.n_categories), None]
    # (J, C): the column in which each answer is counted. Those past an item's last never occur.
    columns = np.minimum(item_starts + np.arange(constants.shape[1]), scale_starts[-1] - 1)
    counts, summed_constants = answer_sums(block.cells, block.weights.shape[2], columns, constants)
    counts_by_scale = np.split(counts[: block.n_rows], scale_starts[1:-1], axis=1)
    return counts_by_scale, summed_constants[: block.n_rows]


def _is_worded_one_way(parameters: Parameters, control: Control) -> bool:
    """Whether the traits' standardised loadings show too few reversed items to count."""
    trait_loadings = parameters.standardized[:, np.array(parameters.roles) == "trait"]
    return not has_reversed_items(trait_loadings, control)


def _estimate_shares(
    likelihoods: ClassLikelihoods, n_answers: int, ends_are_honest: bool
) -> Floats:
    """One group's careless shares by maximum likelihood, shape (1 + n_answers,).

    BIC chooses whether to keep the random class, the constant ones, both or neither, and what is
    not kept gets a share of zero. So does a constant class of less than half a respondent.

    On a scale without reversed items the lowest or the highest answer throughout is what an extreme
    respondent honestly gives. If `ends_are_honest`, those two classes may therefore be no larger
    than the mean of the other constant ones.
    """
    likelihoods = likelihoods._replace(groups=np.zeros_like(likelihoods.groups))
    weights = likelihoods.weights
    size = weights.sum()
    # Those who are attentive beyond doubt at any share need not be gone through.
    is_doubtful = np.maximum(likelihoods.random, likelihoods.constant) > likelihoods.attentive - 7
    doubtful = likelihoods.of_rows(is_doubtful & (weights > 0))

    def run_em(shares: Floats) -> Floats:
        """Iterate EM from these shares until they settle. A share of zero stays zero."""
        for _ in range(_EM_STEPS):
            previous = shares
            _, random, constant = doubtful.memberships(shares[None]) * doubtful.weights / size
            shares = np.r_[random.sum(), np.bincount(doubtful.mode, constant, n_answers)]
            if ends_are_honest:
                mean_inner_share = shares[2:-1].sum() / max(n_answers - 2, 1)
                shares[[1, -1]] = np.minimum(shares[[1, -1]], mean_inner_share)
            if np.abs(shares - previous).sum() < 1e-5:
                break
        return shares

    def bic(shares: Floats) -> float:
        """The mixture's BIC, in which each share that is not zero is a parameter."""
        log_likelihood = weights @ likelihoods.mixture_log_likelihoods(shares[None])
        return np.count_nonzero(shares) * np.log(max(size, 2)) - 2 * log_likelihood

    with_all = run_em(np.r_[0.02, np.full(n_answers, 0.02 / n_answers)])
    constant_shares = with_all[1:]
    only_random = np.r_[with_all[0], 0 * constant_shares]
    only_constant = np.r_[0, constant_shares * (constant_shares * size >= 0.5)]
    candidates = [0 * with_all, only_constant, only_random, only_random + only_constant]
    return run_em(min(candidates, key=bic))


def mixture_scores(scores: Scores, careless: Floats, means: Floats, variances: Floats) -> Scores:
    """The respondents' scores and their errors, allowing for the chance that they are careless.

    With the probability p, from `careless` (N,), θ keeps its prior `means` and `variances`.
    Otherwise it has the posterior of `scores`. With d the posterior mean less the prior's, the
    mixture's mean moves back by p d, and its variance is (1 − p)(error² + p d²) + p × variance.
    """
    probability = careless[:, None]
    distance = scores.means - means
    mixed_means = scores.means - probability * distance
    if_attentive = scores.errors**2 + probability * distance**2
    mixed_variances = (1 - probability) * if_attentive + probability * variances
    dtype = scores.means.dtype
    return scores._replace(
        means=mixed_means.astype(dtype), errors=np.sqrt(mixed_variances).astype(dtype)
    )


def _block_class_likelihoods(
    block: RespondentBlock,
    state: Floats | None,
    parameters: Parameters,
    pending: tuple[Floats, Floats] | None,
    control: Control,
) -> tuple[Floats, list[ClassLikelihoods]]:
    """A pass that settles a block's state, and lists its log-likelihoods in each class."""
    posterior = Posterior.settled(block, state, parameters, pending)
    likelihoods = class_likelihoods_of(posterior, control)
    groups = likelihoods.groups + parameters.group_of(block.group)
    return posterior.state, [likelihoods._replace(groups=groups)]


def _dirichlet_multinomial(counts: NDArray[np.int32], alpha: float) -> Floats:
    """The log probability (n,) of each sequence of answers, from its `counts` (n, C).

    The answers' probabilities have a symmetric Dirichlet(α) distribution. For t answers in all, it
    is Σ log(Γ(α + count) / Γ(α)) − log(Γ(C α + t) / Γ(C α)).
    """
    totals = counts.sum(axis=1)
    total_alpha = alpha * counts.shape[1]
    # Both terms are tabulated for every count that can occur.
    possible_counts = np.arange(totals.max(initial=0) + 1)
    term_by_count = gammaln(alpha + possible_counts) - gammaln(alpha)
    term_by_total = gammaln(total_alpha + possible_counts) - gammaln(total_alpha)
    return term_by_count[counts].sum(axis=1) - term_by_total[totals]
