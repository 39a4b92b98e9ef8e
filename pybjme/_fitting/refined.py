"""The default estimator: the pilot's structure, refitted on the marginal likelihood.

The pilot is a capped sample, on which the number of factors is chosen and the factors are rotated.
Its `Structure` is a start with a table that says which parameters are estimated.
"""

from dataclasses import replace
from typing import Any

from pybjme._engine.sample import Sample
from pybjme._errors import DataWarning
from pybjme._fitting.covariates import without_collinear
from pybjme._fitting.diagnosis import (
    about_data,
    about_rivals,
    booklet_notes,
    refuse_unidentified_general,
)
from pybjme._fitting.facets import facet_notes, needed_facets
from pybjme._fitting.fixed import with_drift
from pybjme._fitting.group_coding import about_coding
from pybjme._fitting.groups import grouping_of, refuse_unlinked_groups
from pybjme._fitting.guessing import about_chance, with_prior_note
from pybjme._fitting.named import direction_notes
from pybjme._fitting.pilot import Plan, needed_factors, plan_fit
from pybjme._fitting.recording import make_record
from pybjme._fitting.request import Model, Settings
from pybjme._fitting.saved_settings import saved_settings
from pybjme._fitting.structure import Structure
from pybjme._fitting.survey import survey_notes
from pybjme._fitting.weak_structure import with_weak_structure_warning
from pybjme._model.factors import canonical_order
from pybjme._model.table import ParameterTable
from pybjme._model.vector import numbering_of
from pybjme._refinement.finish import TOL_RATIO
from pybjme._refinement.pipeline import Refined, estimate
from pybjme._responses import Responses
from pybjme._result.catalogue import RESULTS
from pybjme._result.record import Record
from pybjme._result.scoring import posterior_scores


def fit_refined(
    sample: Sample, responses: Responses, model: Model, settings: Settings, is_pilot: bool = False
) -> tuple[Record, dict[str, Any]]:
    """Plan on a subsample, and then choose the zeros and estimate on all respondents.

    If factors come back empty or found facets are not needed, the structure is found and estimated
    once more without them. Returns the record, and by name any results that were computed on the
    way: the polychorics, the standard errors and the drift of a bank's items. A fit that `is_pilot`
    to another warns only of the data and of the structure.
    """
    refuse_unlinked_groups(responses, sample, model)
    control = settings.control
    plan = plan_fit(sample, model, settings)
    sample.workers.stage("all respondents", 0.6)
    n_factors = plan.choice.n_factors
    structure = plan.structure
    tol = settings.tol / TOL_RATIO

    def estimated(structure: Structure) -> Refined:
        """Estimate on all respondents from this structure, with any covariates added."""
        start = structure.start.with_observed(model.observed)
        table = without_collinear(structure.table, sample, model, control)
        given = model.specification.starts(table) if model.specification else ()
        return estimate(sample, start, table, control, tol, given)

    end = estimated(structure)
    n_needed = needed_factors(end, structure.table)
    facets = needed_facets(end, model, control)
    if n_needed < n_factors or facets is not None:
        # Surplus factors distort the rotation, so it is found again without them.
        fewer = replace(model, candidates=(n_needed,))
        if n_needed == n_factors and facets is not None:
            fewer = replace(fewer, facets=facets)
        structure = plan_fit(sample, fewer, settings).structure
        end = estimated(structure).with_empty_factors(n_factors)
    # The record keeps the slopes' statuses as the call gave them, from which a resample begins
    # again. Of the others, those that the data do not identify are now fixed.
    table = model.table(n_factors, "style" in structure.table.roles, structure.table.facets)
    settled = ["regression"]
    if table.n_groups > 1:
        settled += ["means", "covariances", "dif"]
    table = table.with_statuses(**{name: end.table.statuses[name] for name in settled})
    refuse_unidentified_general(end.parameters, table, sample)
    record = make_record(
        responses,
        end.parameters,
        posterior_scores(sample, end.iterate, responses, control)[0],
        replace(
            table,
            min_loading=structure.table.min_loading,
            prior_weight=structure.table.prior_weight,
        ),
        None,
        [
            *about_data(responses, plan.data_issues.given_fixed(table.wholly_fixed)),
            *about_coding(responses, sample.counts_by_group),
            *plan.findings,
            *((message, DataWarning) for message in model.warnings),
            *about_rivals(responses, structure.movers),
            *about_chance(sample, end.parameters, table, responses.items),
        ],
        is_pilot=is_pilot,
        careless=end.careless,
        response_styles=model.response_styles,
        tol=settings.tol,
        grouping=grouping_of(responses, sample, end, table),
        survey=responses.survey,
        terms=model.terms,
        outcome_log_likelihood=end.of_outcomes,
        method="refined",
        control=control,
        factors=model.factor_names(n_factors),
        facets=model.facet_names,
        facet_change=plan.facet_change,
        bank=model.bank,
        size=sample.size,
        penalty=None,
        trace=(end.bound,),
        n_iterations=end.n_iterations,
        converged=end.converged,
        orientation="rotation" if table.penalised.any() else "pattern",
        model_error=structure.model_error,
        factor_choice=plan.choice.evidence,
        levels=plan.choice.levels,
        settings=saved_settings(settings, model, responses),
    )
    notes = *model.notes, *direction_notes(record, model.specification)
    notes += (*survey_notes(responses), *booklet_notes(plan.data_issues))
    notes += facet_notes(plan.facet_change, control, has_bank=model.bank is not None)
    record = replace(record, notes=record.notes + notes)
    record = with_weak_structure_warning(sample, record, is_pilot)
    record, drift = with_drift(sample, record, model)
    return with_prior_note(sample, record, drift | _by_products(record, plan, end, table, model))


def _by_products(
    record: Record, plan: Plan, end: Refined, table: ParameterTable, model: Model
) -> dict[str, Any]:
    """The results that the fit computed on its way, by name, so that they need no further pass.

    These are the pilot's polychorics, if they are those of all respondents and are wanted, and any
    standard errors from the tests of DIF. The latter are put in the record's order of the factors.
    `table` is in the order of `end`.
    """
    by_products: dict[str, Any] = {}
    if plan.polychorics is not None and RESULTS["polychorics"].unasked(record):
        by_products["polychorics"] = plan.polychorics
    if end.uncertainty is not None:
        order, signs = canonical_order(end.parameters, table, bool(model.facet_names))
        numberings = numbering_of(table, end.parameters), record.numbering
        if moved := end.uncertainty.reordered(order, signs, *numberings):
            by_products["standard_errors"] = moved
    return by_products
