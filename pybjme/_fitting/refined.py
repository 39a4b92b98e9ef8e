"""The default estimator: the pilot's structure, refitted on the marginal likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._engine.sample import Sample
from pybjme._fitting.covariates import distinct_terms
from pybjme._fitting.diagnosis import (
    about_data,
    about_rivals,
    booklet_notes,
    refuse_unidentified_general,
)
from pybjme._fitting.facets import facet_notes, needed_facets
from pybjme._fitting.group_coding import about_coding
from pybjme._fitting.groups import refuse_unlinked_groups
from pybjme._fitting.pilot import needed_factors, plan_fit
from pybjme._fitting.recording import make_record
from pybjme._fitting.request import Model, Settings
from pybjme._fitting.structure import Structure
from pybjme._fitting.survey import survey_notes
from pybjme._model.blocks import OF_GROUPS
from pybjme._model.factors import canonical_order
from pybjme._refinement.identification import links
from pybjme._refinement.pipeline import TOL_RATIO, Refined, estimate
from pybjme._responses import Responses
from pybjme._result.catalogue import RESULTS
from pybjme._result.record import Grouping, Record
from pybjme._result.scoring import posterior_scores


def fit_refined(
    sample: Sample, responses: Responses, model: Model, settings: Settings
) -> tuple[Record, dict[str, Any]]:
    """Plan on a subsample, and then choose the zeros and estimate on all respondents.

    With the record come any results that were computed on the way, by name.
    """
    refuse_unlinked_groups(responses, sample)
    plan, control, groups = plan_fit(sample, model, settings), settings.control, responses.groups
    sample.workers.stage("all respondents", 0.6)
    n_factors, found, tol = plan.choice.n_factors, plan.structure, settings.tol / TOL_RATIO
    distinct = distinct_terms(sample.covariate_sums, control) if model.terms else np.zeros(0, bool)

    def estimated(found: Structure) -> Refined:
        start = found.start.with_covariates(model.covariates)
        table = found.table.with_covariates(distinct, model.terms.is_asked if model.terms else None)
        return estimate(sample, start, table, control, tol)

    end = estimated(found)
    n_needed, facets = needed_factors(end, found.table), needed_facets(end, model, control)
    if n_needed < n_factors or facets is not None:
        # Surplus factors distort the rotation, so it is found again without them.
        fewer = replace(model, candidates=(n_needed,))
        if n_needed == n_factors and facets is not None:
            fewer = replace(fewer, facets=facets)
        found = plan_fit(sample, fewer, settings).structure
        end = estimated(found).with_empty_factors(n_factors)
    # The record keeps the statuses that the call gave, from which a resample begins again.
    table = model.table(n_factors, "style" in found.table.roles, found.table.facets)
    table = table.with_statuses(regression=end.table.statuses["regression"])
    if table.n_groups > 1:
        table = table.with_statuses(**{name: end.table.statuses[name] for name in OF_GROUPS})
    refuse_unidentified_general(end.parameters, table, sample)
    is_asked, first = links(sample.counts_by_group, end.parameters)
    unlinked = (first > 0) | ~is_asked
    record = make_record(
        responses,
        end.parameters,
        posterior_scores(sample, end.iterate, responses, control)[0],
        replace(table, min_loading=found.table.min_loading, prior_weight=found.table.prior_weight),
        None,
        [
            *about_data(responses, plan.data_issues),
            *about_coding(responses, sample.counts_by_group),
            *plan.findings,
            *about_rivals(responses, found.movers),
        ],
        careless=end.careless,
        grouping=groups and Grouping(groups, sample.sizes_by_group, end.equal_means, unlinked),
        survey=responses.survey,
        terms=model.terms,
        method="refined",
        control=control,
        factors=model.factor_names(n_factors),
        facets=model.facet_names,
        facet_change=plan.facet_change,
        size=sample.size,
        penalty=None,
        trace=(end.bound,),
        n_iterations=end.n_iterations,
        converged=end.converged,
        orientation="rotation" if table.penalised.any() else "pattern",
        model_error=found.model_error,
        factor_choice=plan.choice.evidence,
        levels=plan.choice.levels,
        settings=settings.to_json(model, responses),
    )
    notes = *survey_notes(responses), *booklet_notes(plan.data_issues)
    record = replace(record, notes=record.notes + notes + facet_notes(plan.facet_change, control))
    known: dict[str, Any] = {}
    if plan.polychorics is not None and RESULTS["polychorics"].unasked(record):
        known["polychorics"] = plan.polychorics
    if end.uncertainty is not None:
        order = canonical_order(end.parameters, table, bool(model.facet_names))
        numberings = table.numbering(end.parameters), record.numbering
        known["standard_errors"] = end.uncertainty.reordered(*order, *numberings)
    return record, known
