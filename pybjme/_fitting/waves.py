"""A fit over waves: the structure from all occasions pooled, and then all waves in one model.

There are N respondents, T waves, J items and K traits. An *occasion* is one respondent at one wave,
and an *instance* one item at one wave. The *whole* model has a row for each respondent and the
instances as its items. The record that users get has the J items of one occasion, and holds that of
the whole model.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._assessment.change import individual_change
from pybjme._assessment.reliability import score_reliabilities
from pybjme._assessment.shifts import find_shifts
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import Scores
from pybjme._engine.source import open_sample
from pybjme._errors import InputError, warn
from pybjme._fitting.covariates import about_covariates, without_collinear
from pybjme._fitting.diagnosis import Finding
from pybjme._fitting.groups import grouping_of
from pybjme._fitting.pilot import evidence_with_bic
from pybjme._fitting.refined import fit_refined
from pybjme._fitting.request import Model, Settings, WaveRequest
from pybjme._fitting.saved_settings import saved_settings
from pybjme._fitting.survey import about_rough_errors, about_survey, survey_notes
from pybjme._fitting.wave_diagnosis import about_wave_coding, about_waves
from pybjme._kernels.layout import Floats
from pybjme._limits import MAX_WAVE_FACTORS
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, Marks, ParameterTable
from pybjme._model.waves import WaveLayout, freeing, one_occasion, shifted_items, wave_start
from pybjme._refinement.finish import TOL_RATIO
from pybjme._refinement.pipeline import Refined, estimate
from pybjme._responses import Responses
from pybjme._responses.instances import at_wave
from pybjme._responses.parts import all_codes
from pybjme._result.post_estimation import FittedData
from pybjme._result.record import Record, Waves
from pybjme._result.scoring import posterior_scores
from pybjme._wording import Message, arg, count

# In logits. Such a part adds under 0.01 to the correlation of an item's answers at two waves. The
# likelihood is flat there, which often leaves a fit without a usable information matrix.
_SLIGHT_STABLE_PART = 0.15


def fit_waves(
    sample: Sample, wide: Responses, request: WaveRequest, settings: Settings, source: FittedData
) -> Record:
    """Fit the waves, and return the record of one occasion with that of the whole model in it.

    `sample` and `wide` have a row for each respondent, with any survey at its effective size.
    """
    layout, control = request.layout, settings.control
    pooled = _fit_pooled(sample, request, settings, source)
    traits = pooled.parameters.traits
    used = np.flatnonzero(traits.in_use)
    _refuse_size(len(used), layout.n_waves)
    names = tuple(pooled.factors[k] for k in used)

    def refit(start: Parameters, is_freed: Marks) -> Refined:
        """Estimate the whole model, in which the items `is_freed` have parameters of their own."""
        table = without_collinear(freeing(layout, start, is_freed), sample, request.whole, control)
        return estimate(sample, start, table, control, settings.tol / TOL_RATIO)

    sample.workers.stage("all waves", 0.6)
    start = wave_start(layout, traits.reordered(used, np.ones(len(used))), request.whole.n_groups)
    equal = refit(start.with_observed(request.whole.observed), np.zeros_like(request.may_shift))
    if (reduced := _without_slight_stable_parts(equal.parameters)) is not equal.parameters:
        equal = refit(reduced, np.zeros_like(request.may_shift))
    end, tests = find_shifts(sample, layout, equal, request.may_shift, refit, control)
    whole = _whole_record(sample, wide, request, end, names, settings)

    has_answer = all_codes(wide.parts) > 0
    plain = open_sample(replace(wide, groups=None, terms=None), sample.workers, None, source.dtype)
    is_shifted = shifted_items(layout, end.table)
    change, is_measured = individual_change(
        plain, layout, end.parameters, whole.sizes, is_shifted, has_answer
    )
    occasions = request.pooled_responses.occasions
    assert occasions is not None
    together = _respondents_in_common(has_answer, wide, end.parameters)
    waves = Waves(replace(occasions, columns={}), whole, tests, change, is_measured, together)

    record = _occasion_record(pooled, used, waves, has_answer, request.pooled_responses.weights)
    seeks_shifts = bool(request.may_shift.any())
    findings: list[Finding] = about_waves(record, pooled.factors, seeks_shifts) + about_covariates(
        whole
    )
    findings += about_wave_coding(record, sample.counts)
    findings += about_survey(wide, end.table.n_terms, control) + about_rough_errors(whole)
    for finding in findings:
        warn(*finding)
    described = saved_settings(settings, request.pooled, request.pooled_responses)
    of_whole = saved_settings(settings, request.whole, wide)
    for name in ("groups", "covariates", "sampling_weights", "clusters", "strata", "weights"):
        described[name] = of_whole[name]
    described["dif"] = seeks_shifts
    described["anchors"] = int((~request.may_shift).sum())
    return replace(
        record,
        settings=described,
        notes=(*request.pooled_responses.notes, *request.pooled.notes, *survey_notes(wide)),
        warnings=(*pooled.warnings, *(Message(text) for text, _ in findings)),
    )


def pooled_evidence(sample: Sample, record: Record, model: Model, settings: Settings) -> Any:
    """The record's table on the number of factors with its BIC, from the `sample` of occasions."""
    assert record.waves is not None
    assert record.factor_choice is not None
    sample = _each_respondent_once(sample, record.waves.whole.size)
    return evidence_with_bic(sample, evidence=record.factor_choice, model=model, settings=settings)


def _each_respondent_once(sample: Sample, size: float) -> Sample:
    """The sample of all occasions with weights that add up to `size`, that of the respondents.

    One respondent's occasions are not independent, and so must not count as several people.
    """
    return sample.reweighted(np.full(sample.n_rows, size / sample.size))


def _fit_pooled(
    whole_sample: Sample, request: WaveRequest, settings: Settings, source: FittedData
) -> Record:
    """An ordinary fit to all occasions, which gives the traits and the zeros.

    It warns of what it finds in the items.
    """
    responses = request.pooled_responses
    sample = open_sample(responses, whole_sample.workers, source.client, source.dtype)
    sample = _each_respondent_once(sample, whole_sample.size)
    # A survey's weights would be taken for frequencies that are not whole.
    unweighted = replace(responses, weights=None)
    return fit_refined(sample, unweighted, request.pooled, settings, is_pilot=True)[0]


def _without_slight_stable_parts(parameters: Parameters) -> Parameters:
    """The model without the stable parts that are slight; the very same one if none is."""
    is_kept = np.abs(parameters.loadings).max(axis=0) >= _SLIGHT_STABLE_PART
    is_kept[: parameters.n_dense] = True
    if is_kept.all():
        return parameters
    return parameters.reordered(np.flatnonzero(is_kept), np.ones(is_kept.sum()))


def _refuse_size(n_traits: int, n_waves: int) -> None:
    """Refuse a model without any trait, and one with too many traits for its waves."""
    if not n_traits:
        raise InputError("No item loads on any factor, so nothing can change. Check the items.")
    if n_traits * n_waves > MAX_WAVE_FACTORS:
        raise InputError(
            f"{count(n_traits, 'factor')} at {n_waves} waves make {n_traits * n_waves}, and the "
            f"limit is {MAX_WAVE_FACTORS}. Keep fewer waves, or choose some scales with "
            f"{arg.items}."
        )


def _whole_record(
    sample: Sample,
    wide: Responses,
    request: WaveRequest,
    end: Refined,
    traits: tuple[Any, ...],
    settings: Settings,
) -> Record:
    """The record of the whole model, whose factors are the `traits` at each wave."""
    parameters, pooled = end.parameters, request.pooled_responses
    assert pooled.occasions is not None
    scores = posterior_scores(sample, end.iterate, wide, settings.control)[0]
    stable_items = request.layout.items[end.table.facets.argmax(axis=0)]
    return Record(
        method="refined",
        codebook=wide.codebook,
        factors=tuple(at_wave(name, wave) for wave in pooled.occasions.waves for name in traits),
        parameters=parameters,
        table=end.table,
        control=settings.control,
        index=wide.index,
        scores=scores,
        reliability=score_reliabilities(scores, wide.weights)[: parameters.n_traits],
        size=sample.size,
        penalty=None,
        curve=None,
        trace=(end.bound,),
        n_iterations=end.n_iterations,
        converged=end.converged,
        orientation="pattern",
        grouping=grouping_of(wide, sample, end, end.table),
        survey=wide.survey,
        terms=request.whole.terms,
        tol=settings.tol,
        facets=tuple(f"stable {pooled.items[j]}" for j in stable_items),
        layout=request.layout,
    )


def _respondents_in_common(has_answer: Marks, wide: Responses, parameters: Parameters) -> Floats:
    """How many of each group answered items of both of two factors; shape (G, T K, T K)."""
    is_measured = has_answer @ (parameters.traits.loadings != 0)
    if wide.weights is not None:
        is_measured &= wide.weights[:, None] > 0
    groups = np.zeros(len(has_answer), np.intp) if wide.groups is None else wide.groups.numbers
    by_group = (is_measured[groups == g].astype(float) for g in range(parameters.n_groups))
    return np.array([members.T @ members for members in by_group])


def _occasion_record(
    pooled: Record, used: np.ndarray, waves: Waves, has_answer: Marks, weights: Floats | None
) -> Record:
    """The `pooled` record with its traits `used`, and the estimates of the whole model.

    `has_answer` (N, instances) marks the answers, and `weights` are those of the occasions.
    """
    whole, layout = waves.whole, waves.layout
    parameters = one_occasion(layout, whole.parameters)
    table = ParameterTable.from_pattern(parameters.kinds, (parameters.traits.loadings != 0) + 0.0)
    if parameters.has_facets:
        table = table.with_factors(
            "facet", np.where(parameters.loadings[:, len(used) :], FREE, FIXED)
        )
    named = pooled.table.named
    if named is not None:
        named = named.of_traits(used)._replace(labels=())
    scores = _occasion_scores(layout, waves, has_answer)
    return replace(
        pooled,
        factors=tuple(pooled.factors[k] for k in used),
        parameters=parameters,
        table=replace(table, min_loading=pooled.table.min_loading, named=named),
        scores=scores,
        reliability=score_reliabilities(scores, weights)[: len(used)],
        size=whole.n_respondents,
        trace=whole.trace,
        n_iterations=whole.n_iterations,
        converged=whole.converged,
        facets=whole.facets,
        facet_change=0.0,
        waves=waves,
    )


def _occasion_scores(layout: WaveLayout, waves: Waves, has_answer: Marks) -> Scores:
    """The whole model's scores by occasion: that wave's traits, and the stable parts."""
    whole, occasions = waves.whole, waves.occasions
    n_dense = whole.parameters.n_dense
    rows, at = occasions.respondent_numbers, occasions.wave_numbers

    def by_occasion(values: Floats) -> Floats:
        """Pick each occasion's columns of an array (N, factors)."""
        traits = values[:, :n_dense].reshape(len(values), layout.n_waves, -1)
        return np.hstack([traits[rows, at], values[rows, n_dense:]])

    has_wave = has_answer @ (layout.waves[:, None] == np.arange(layout.n_waves))
    means, errors = by_occasion(whole.scores.means), by_occasion(whole.scores.errors)
    return Scores(means, errors, has_wave[rows, at])
