"""Reading new respondents for a fitted model, and their scores under a fit or a bank.

A term is a numeric column that is made of the covariates or outcomes, such as the indicator of one
category. `reading` holds the user's options for reading the data.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pybjme._bank.scoring import score_in_runs
from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import Scores
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import DataWarning, InputError, warn
from pybjme._integration.careless import class_likelihoods, mixture_scores
from pybjme._integration.scores import posterior_moments
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._options import refusal
from pybjme._responses import Responses
from pybjme._responses.some_items import read_some_items
from pybjme._result.record import Record
from pybjme._wording import Option, arg, count, listing

_ONE_OCCASION = "A fit over waves scores new rows by their answers alone, as at the first wave. "


def refuse_reading_nothing(data: Any, reading: dict[str, Any]) -> None:
    """Raise an InputError if options for reading were given without any data to read."""
    if data is None and reading:
        raise InputError(f"{', '.join(reading)} describes new data. Give those as {arg.data}.")


def read_for_fit(record: Record, data: Any, **reading: Any) -> Responses:
    """Read new respondents, with the fit's codes of the answers, its groups and its terms."""
    if record.terms is None and reading.get("covariates") is not None:
        if record.waves is not None:
            raise InputError(_ONE_OCCASION + f"Leave {arg.covariates} out.")
        raise InputError(
            f"This fit has no covariates. Leave {arg.covariates} out, or fit again with it."
        )
    return with_terms(record, _in_groups(record, data, terms=record.terms, **reading))


def read_answers_only(record: Record, data: Any, **reading: Any) -> Responses:
    """Read new respondents with the fit's codes of the answers, and nothing else about them."""
    for name in ("groups", "covariates", "drop_unknown"):
        if (value := reading.pop(name, None)) is not None and value is not False:
            raise InputError(f"{arg.answers_only(True)} has no use for {Option(name)}. Keep one.")
    responses = read_some_items(data, record.codebook, _background(record), **reading)
    return replace(responses, groups=None, terms=None)


def _background(record: Record) -> list[Hashable]:
    """The columns from which the fit took its groups, covariates and outcomes."""
    columns: list[Hashable] = list(record.terms.codings) if record.terms else []
    return [*columns, record.grouping.groups.column] if record.grouping else columns


def with_terms(record: Record, responses: Responses) -> Responses:
    """The responses with the fit's terms, made of their covariates and centred.

    Each respondent's terms are taken less the fitted means of their group, so the groups must be
    numbered as the fit's are. For a fit without terms the responses are returned unchanged.
    """
    terms, moments = record.terms, record.parameters.observed
    if terms is None or moments is None:
        return responses
    if responses.covariates is None:
        raise InputError(
            f"This fit has covariates{' or outcomes' if terms.outcomes else ''}, and a score "
            f"depends on them. Add the columns {listing(terms.codings)}, or give a table of those "
            f"as {arg.covariates}."
        )
    values = terms.table(responses.covariates, responses.index)[0].to_numpy()
    groups = responses.groups.numbers if responses.groups else 0
    return replace(responses, terms=values - moments.means[groups])


def _in_groups(record: Record, data: Any, **reading: Any) -> Responses:
    """Read data with the fit's codebook, and number their groups as the fit does.

    An InputError is raised if the fit has groups and the data have none, or if options for groups
    are given to a fit without any.
    """
    read = partial(read_some_items, data, record.codebook, _background(record), **reading)
    if record.grouping is None:
        if record.waves is not None and reading.get("groups") is not None:
            raise InputError(_ONE_OCCASION + f"Leave {arg.groups} out.")
        if reading.get("groups") is not None or (reading.get("drop_unknown") and not record.terms):
            given = arg.drop_unknown if reading.get("groups") is None else arg.groups
            raise InputError(
                f"This fit has no groups. Leave {given} out, or fit again with {arg.groups}."
            )
        return replace(read(), groups=None)
    fitted = record.grouping.groups
    responses = read(fitted=fitted)
    if responses.groups is None:
        column = "" if fitted.column is None else f", or add the column {fitted.column!r}"
        raise InputError(
            "This fit has groups, and a score depends on the group. Give it with "
            f"{arg.groups}{column}."
        )
    return replace(responses, groups=responses.groups.like(fitted))


def finite_numbers(given: Any) -> Floats:
    """An option's number or list of numbers as a vector, which is empty if it is anything else."""
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        return np.zeros(0)
    return values if values.ndim == 1 and np.isfinite(values).all() else np.zeros(0)


def checked_scale(scale: Any) -> tuple[float, float]:
    """The user's reporting scale: what θ = 0 is reported as, and what one unit of θ is."""
    values = finite_numbers(scale)
    if len(values) != 2 or values[1] <= 0:
        raise refusal("scale", "a mean and a positive standard deviation, such as 50 and 10", scale)
    return float(values[0]), float(values[1])


def on_scale(
    scores: Scores, index: pd.Index, factors: pd.Index, se: bool, scale: tuple[float, float]
) -> pd.DataFrame:
    """The scores of the `factors` on a reporting scale, and with `se` their errors."""
    (origin, unit), k = scale, len(factors)
    values, columns = origin + unit * scores.means[:, :k].astype(np.float64), factors
    if se:
        values = np.hstack([values, unit * scores.errors[:, :k].astype(np.float64)])
        columns = pd.Index([*factors, *(f"{factor}_se" for factor in factors)], tupleize_cols=False)
    return pd.DataFrame(values, index, columns, copy=False)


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
