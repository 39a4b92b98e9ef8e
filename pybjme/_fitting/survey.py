"""A survey's design within a fit: its weights, and what the user must be told.

The design has sampling weights, clusters and strata, and its degrees of freedom are its clusters
less its strata. A `Finding` is a warning's text with its class.
"""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._errors import DataWarning, FitWarning, InputError
from pybjme._fitting.diagnosis import Finding, WithCure
from pybjme._responses import Responses
from pybjme._result.record import Record
from pybjme._start.design_effect import design_effect
from pybjme._wording import Message, arg, count, listing


def with_relative_weights(responses: Responses) -> Responses:
    """The responses with a survey's sampling weights as `weights`, the positive ones averaging 1.

    Responses without a survey are unchanged. A design without degrees of freedom is refused.
    """
    survey = responses.survey
    if survey is None:
        return responses
    if survey.df < 1:
        option = arg.strata if survey.clusters is None else arg.clusters
        raise InputError(
            f"With {count(survey.n_clusters, 'cluster')} in {survey.n_strata:,} "
            f"{'stratum' if survey.n_strata == 1 else 'strata'}, no variance can be estimated. "
            f"Check that {option} names the right column; a stratum needs two clusters or more."
        )
    weights = survey.sampling_weights
    if weights is None:
        weights = np.ones(len(responses.index))
    return replace(responses, weights=weights / weights[weights > 0].mean())


def at_effective_size(
    sample: Sample, responses: Responses, control: Control
) -> tuple[Sample, Responses]:
    """The sample and the responses, with a survey's weights divided by its design effect.

    The weights then add up to the size of a simple random sample that would tell as much. Without a
    survey both are unchanged.
    """
    if responses.survey is None or responses.weights is None:
        return sample, responses
    factor = 1 / design_effect(sample, control)
    responses = replace(responses, weights=responses.weights * factor)
    return sample.reweighted(np.full(sample.n_rows, factor)), responses


def about_survey(responses: Responses, n_terms: int, control: Control) -> list[Finding]:
    """A warning for weights that are no frequencies, or for a design with few clusters.

    The clusters can be too few in all, once the `n_terms` terms of the covariates have taken their
    degrees of freedom, or too few within some group.
    """
    survey, weights = responses.survey, responses.weights
    messages = []
    if survey is None and weights is not None and (weights % 1).any():
        messages.append(
            f"{arg.weights:name} counts respondents, and these weights are not whole numbers. They "
            f"stand for {weights.sum():,.6g} respondents in every test and standard error. If they "
            f"are a survey's, give them as {arg.sampling_weights} instead."
        )
    if survey is None:
        return [(message, DataWarning) for message in messages]
    df = survey.df - n_terms
    if df < 1:
        messages.append(
            f"The design has {count(survey.df, 'degree')} of freedom, which are its clusters less "
            f"its strata, and the covariates take {n_terms}. None is left, so all p values and "
            "intervals are NaN, and no DIF can be found. Merge strata, or leave out covariates."
        )
    elif df < control.fewest_respondents:
        messages.append(
            f"The design has only {count(df, 'degree')} of freedom, which are its clusters less "
            "its strata and any covariates. The standard errors are then uncertain, and tend to be "
            f"too small. Check that {arg.clusters} names the units that were sampled, such as "
            "schools and not countries."
        )
    elif responses.groups is not None and survey.clusters is not None:
        # One number for each combination of a group and a cluster that occurs.
        pairs = np.unique(
            responses.groups.numbers * survey.n_clusters + survey.units.of_respondents
        )
        is_few = np.bincount(pairs // survey.n_clusters) < control.fewest_respondents / 2
        if few := [responses.groups.labels[g] for g in np.flatnonzero(is_few)]:
            messages.append(
                f"The groups {listing(few)} lie in fewer than {control.fewest_respondents // 2} "
                "clusters, so their standard errors tend to be far too small. Merge them with "
                "others, or do not rely on their tests."
            )
    return [(message, DataWarning) for message in messages]


def survey_notes(responses: Responses) -> tuple[str, ...]:
    """Notes on how the survey's design was read.

    They are for strata with one cluster, for cluster labels that recur in several strata, and for
    clusters that lost all their respondents.
    """
    survey = responses.survey
    notes = []
    if survey is None:
        return ()
    if n_alone := np.count_nonzero(np.bincount(survey.units.strata) == 1):
        notes.append(
            f"Strata with only one cluster: {n_alone:,}. Such a cluster was set against the mean "
            "of all clusters, which errs toward larger standard errors."
        )
    n_present = len(np.unique(survey.units.of_respondents))
    if survey.clusters is not None and len(np.unique(survey.clusters)) < n_present:
        notes.append("Clusters with the same label in different strata count as different.")
    if survey.clusters is not None and survey.emptied is not None:
        notes.append(
            f"Clusters that lost all their respondents: {len(survey.emptied):,}. They stay in the "
            "design, with totals of zero."
        )
    return tuple(map(Message, notes))


def about_rough_errors(record: Record) -> list[Finding]:
    """A warning for steep items in a survey with more than two factors.

    The design's standard errors then rest on a few spheres of quadrature nodes, not on a grid, and
    are rough if the standard deviation of an item's aᵀθ exceeds `control.rough_sandwich_slope`.
    """
    parameters, limit = record.parameters, record.control.rough_sandwich_slope
    is_steep = parameters.eta_variance > limit**2
    if record.survey is None or parameters.n_factors <= 2 or not is_steep.any():
        return []
    message = WithCure(
        f"The slopes of {listing(record.codebook.items[j] for j in np.flatnonzero(is_steep))} are "
        f"over {limit:g}. With more than two factors, the design's standard errors of their factor "
        "can then be off by a fifth or more.",
        "For precise ones, fit that factor by itself.",
    )
    return [(message, FitWarning)]
