"""Careless respondents, as latent classes beside that of the item response model.

A careless respondent's answers are Dirichlet-multinomial, and have nothing to do with the traits.
With a small α they are nearly all the same answer, and with a large one they are random. The first
kind is split by that answer, since some answers are given throughout more often than others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from pybjme._control import Control
from pybjme._engine.blocks import Block
from pybjme._engine.passes import POINT
from pybjme._engine.sample import Sample, States
from pybjme._engine.scoring import SCORING_NODES, Scores
from pybjme._integration.posterior import Posterior
from pybjme._kernels.layout import Floats
from pybjme._kernels.patterns import answer_sums
from pybjme._model.parameters import Parameters

_EM_STEPS = 200


class ClassLikelihoods(NamedTuple):
    """Each respondent's log-likelihood in each class, all of shape (n,)."""

    attentive: Floats  # the variational bound
    random: Floats
    constant: Floats  # given that the most frequent answer is `mode`
    mode: NDArray[np.intp]
    weights: Floats


@dataclass(frozen=True)
class CarelessClasses:
    """The shares of the respondents in the careless classes."""

    random: float
    constant: Floats  # (C,): by the answer that is given throughout

    @property
    def n_parameters(self) -> int:
        """The shares that are not zero."""
        return int(self.random > 0) + int(np.count_nonzero(self.constant))

    def joint_logs(self, likelihoods: ClassLikelihoods) -> Floats:
        """log(share × likelihood) of the attentive, random and constant class, shape (3, n)."""
        with np.errstate(divide="ignore"):
            return np.stack(
                [
                    likelihoods.attentive + np.log(1 - self.random - self.constant.sum()),
                    likelihoods.random + np.log(self.random),
                    likelihoods.constant + np.log(self.constant)[likelihoods.mode],
                ]
            )

    def log_likelihoods(self, likelihoods: ClassLikelihoods) -> Floats:
        """Of the mixture, shape (n,)."""
        return np.logaddexp.reduce(self.joint_logs(likelihoods), axis=0)

    def memberships(self, likelihoods: ClassLikelihoods) -> Floats:
        """The posterior probabilities of the three classes, shape (3, n)."""
        logs = self.joint_logs(likelihoods)
        odds = np.exp(logs - logs.max(axis=0))
        return odds / odds.sum(axis=0)


def common_scale(n_categories: NDArray[np.int64]) -> int:
    """The number of categories that most items have."""
    return int(np.bincount(n_categories).argmax())


def class_likelihoods(
    sample: Sample, parameters: Parameters, control: Control, states: States | None = None
) -> tuple[States, ClassLikelihoods]:
    """The Gaussian posteriors, and the classes' likelihoods for each row of the sample."""
    states, pieces = sample.map(_of_block, states, parameters, control)
    return states, ClassLikelihoods(
        *(np.concatenate(column) for column in zip(*pieces, strict=True))
    )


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
    random, constant = (
        np.sum([_dirichlet_multinomial(own, alpha) for own in by_scale], axis=0)
        for alpha in (control.random_alpha, control.constant_alpha)
    )
    main = by_scale[int(np.searchsorted(scales, common_scale(n_categories)))]
    attentive = posterior.bounds(SCORING_NODES) + of_constants[: block.n_rows]
    return ClassLikelihoods(
        attentive, random, constant + np.log(main.shape[1]), main.argmax(axis=1), posterior.weights
    )


def attentive_probabilities(
    classes: CarelessClasses, control: Control, posterior: Posterior
) -> Floats:
    """For the respondents of one block, shape (n,)."""
    return classes.memberships(class_likelihoods_of(posterior, control))[0]


def estimate_classes(
    likelihoods: ClassLikelihoods, n_categories: NDArray[np.int64], ends_are_honest: bool
) -> CarelessClasses:
    """The shares by maximum likelihood. A class that BIC does not support gets none.

    On a scale without reversed items the lowest or the highest answer throughout is what an extreme
    respondent honestly gives. Those classes may then be no larger than the other constant ones.
    """
    n_answers, weights = common_scale(n_categories), likelihoods.weights
    size = weights.sum()
    # Those who are attentive beyond doubt at any share need not be gone through.
    doubtful = (
        np.maximum(likelihoods.random, likelihoods.constant) > likelihoods.attentive - 7
    ) & (weights > 0)
    own = ClassLikelihoods._make(column[doubtful] for column in likelihoods)

    def maximised(classes: CarelessClasses) -> CarelessClasses:
        for _ in range(_EM_STEPS):
            _, random, constant = classes.memberships(own) * own.weights / size
            shares = np.bincount(own.mode, constant, n_answers).astype(np.float64)
            if ends_are_honest:
                shares[[0, -1]] = np.minimum(
                    shares[[0, -1]], shares[1:-1].sum() / max(n_answers - 2, 1)
                )
            before, classes = classes, CarelessClasses(float(random.sum()), shares)
            if abs(classes.random - before.random) + np.abs(shares - before.constant).sum() < 1e-5:
                break
        return classes

    def bic(classes: CarelessClasses) -> float:
        return float(
            classes.n_parameters * np.log(size) - 2 * weights @ classes.log_likelihoods(likelihoods)
        )

    both = maximised(CarelessClasses(0.02, np.full(n_answers, 0.02 / n_answers)))
    supported = np.where(both.constant * size >= 0.5, both.constant, 0)
    candidates = [
        CarelessClasses(random, constant)
        for random in (0.0, both.random)
        for constant in (0 * supported, supported)
    ]
    return maximised(min(candidates, key=bic))


def mixed_scores(scores: Scores, careless: Floats, means: Floats, variances: Floats) -> Scores:
    """Scores that allow for carelessness, under which θ keeps its prior `means` and `variances`."""
    share = careless[:, None]
    shift = scores.means - means
    mixed = (1 - share) * (scores.errors**2 + share * shift**2) + share * variances
    dtype = scores.means.dtype
    return scores._replace(
        means=(scores.means - share * shift).astype(dtype), errors=np.sqrt(mixed).astype(dtype)
    )


def _of_block(
    block: Block, state: Floats | None, parameters: Parameters, control: Control
) -> tuple[Floats, list[ClassLikelihoods]]:
    posterior = Posterior.settled(block, state, parameters)
    return posterior.state, [class_likelihoods_of(posterior, control)]


def _dirichlet_multinomial(counts: NDArray[np.int32], alpha: float) -> Floats:
    """The log probability of a sequence of answers with these counts, shape (n, C)."""
    totals, total_alpha = counts.sum(axis=1), alpha * counts.shape[1]
    steps = np.arange(totals.max(initial=0) + 1)
    of_counts = gammaln(alpha + steps) - gammaln(alpha)
    return (
        of_counts[counts].sum(axis=1)
        - (gammaln(total_alpha + steps) - gammaln(total_alpha))[totals]
    )
