"""Respondents' scores under a fit or a bank, by each of the methods."""

import numpy as np

from pybjme._bank.scoring import score_in_runs
from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import Scores
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import DataWarning, warn
from pybjme._integration.careless import class_likelihoods, mixture_scores
from pybjme._integration.scores import posterior_moments
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._responses import Responses
from pybjme._wording import arg, count


def estimate_scores(
    parameters: Parameters,
    responses: Responses,
    method: str,
    control: Control,
    threads: int | None = None,
) -> tuple[Scores, Floats | None]:
    """Scores on all factors by "eap", "map", "ml" or "wle", with a warning of any that are missing.

    The probabilities of being careless come second. They are None unless the model has careless
    classes and the method is "eap", since the other methods take everyone as attentive.
    """
    with Workers(threads) as workers:
        if method == "eap" and (parameters.n_factors > 1 or parameters.shares.size):
            sample = open_sample(responses, workers)
            return posterior_scores(sample, Iterate(parameters), responses, control)
        scores = score_in_runs(parameters, responses, method, workers)
    shown = scores.means[:, : parameters.n_traits]
    if n_infinite := int(np.isinf(shown).any(axis=1).sum()):
        cause = "all at one end of a scale"
        if parameters.kinds.has_guessing.any():
            cause = "all right, or best explained by guessing alone"
        warn(
            f"The maximum-likelihood score is infinite for {count(n_infinite, 'respondent')}, "
            f"whose answers are {cause}. {arg.method('wle')} is finite for them.",
            DataWarning,
        )
    if n_unknown := int(np.isnan(shown).any(axis=1).sum()):
        warn(
            f"A score is NaN for {count(n_unknown, 'respondent')}, who answered no items that "
            f"measure that factor apart from the others. {arg.method('eap')} gives everyone one.",
            DataWarning,
        )
    return scores, None


def posterior_scores(
    sample: Sample,
    iterate: Iterate,
    responses: Responses,
    control: Control,
) -> tuple[Scores, Floats | None]:
    """Posterior means and standard deviations, and the probabilities of being careless.

    The probabilities are None if the model has no careless classes. With such classes a posterior
    is a mixture: that of an attentive respondent and, with the probability of being careless, the
    respondent's prior, as careless answers say nothing about the factors.
    """
    scores = posterior_moments(sample, iterate, control)
    shares = iterate.parameters.shares
    if not shares.size:
        return scores, None
    likelihoods = class_likelihoods(sample, Iterate(iterate.parameters), control)[1]
    careless = sample.by_respondent(1 - likelihoods.memberships(shares)[0])

    # Each respondent's prior is their group's, moved by their covariates.
    prior = iterate.parameters.conditional
    groups = responses.groups
    group_numbers = [0] if groups is None else groups.numbers
    means = prior.means[group_numbers]
    if responses.terms is not None and iterate.parameters.observed is not None:
        means = np.broadcast_to(means, scores.means.shape).copy()
        for g, slopes in enumerate(prior.slopes):
            rows = slice(None) if groups is None else groups.numbers == g
            means[rows] += responses.terms[rows] @ slopes
    variances = prior.covariances.diagonal(axis1=1, axis2=2)
    return mixture_scores(scores, careless, means, variances[group_numbers]), careless
