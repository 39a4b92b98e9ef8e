"""Reading new respondents for a fitted model, and their scores under the whole of that model.

A term is a numeric column that is made of the covariates or outcomes, such as the indicator of one
category. `reading` holds the user's options for reading the data.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import Scores
from pybjme._errors import InputError
from pybjme._integration.careless import class_likelihoods, mixture_scores
from pybjme._integration.scores import posterior_moments
from pybjme._kernels.layout import Floats
from pybjme._responses import Responses, read_like
from pybjme._result.record import Record
from pybjme._wording import arg, listing


def refuse_reading_nothing(data: Any, reading: dict[str, Any]) -> None:
    """Raise an InputError if options for reading were given without any data to read."""
    if data is None and reading:
        raise InputError(f"{', '.join(reading)} describes new data. Give those as {arg.data}.")


def read_for_fit(record: Record, data: Any, **reading: Any) -> Responses:
    """Read new respondents, with the fit's codes of the answers, its groups and its terms."""
    if record.terms is None and reading.get("covariates") is not None:
        raise InputError(
            f"This fit has no covariates. Leave {arg.covariates} out, or fit again with it."
        )
    return with_terms(record, _in_groups(record, data, terms=record.terms, **reading))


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
    if record.grouping is None:
        if reading.get("groups") is not None or (reading.get("drop_unknown") and not record.terms):
            given = arg.drop_unknown if reading.get("groups") is None else arg.groups
            raise InputError(
                f"This fit has no groups. Leave {given} out, or fit again with {arg.groups}."
            )
        return replace(read_like(data, record.codebook, **reading), groups=None)
    fitted = record.grouping.groups
    responses = read_like(data, record.codebook, fitted=fitted, **reading)
    if responses.groups is None:
        column = "" if fitted.column is None else f", or add the column {fitted.column!r}"
        raise InputError(
            "This fit has groups, and a score depends on the group. Give it with "
            f"{arg.groups}{column}."
        )
    return replace(responses, groups=responses.groups.like(fitted))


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
