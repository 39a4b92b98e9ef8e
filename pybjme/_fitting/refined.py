"""The default estimator: the pilot's structure, refitted on the marginal likelihood."""

from dataclasses import replace

from pybjme._engine.sample import Sample
from pybjme._fitting.diagnosis import about_data, about_rivals
from pybjme._fitting.groups import refuse_empty_groups
from pybjme._fitting.pilot import needed_factors, plan_fit
from pybjme._fitting.recording import make_record
from pybjme._fitting.request import Model, Settings
from pybjme._refinement.pipeline import estimate
from pybjme._responses import Responses
from pybjme._result.record import Grouping, Record
from pybjme._result.scoring import posterior_scores

# From `tol`, the joint stage's gain a respondent, to the size of a step an item.
_TOL_RATIO = 40


def fit_refined(sample: Sample, responses: Responses, model: Model, settings: Settings) -> Record:
    """Plan on a subsample, and then choose the zeros and estimate on all respondents."""
    refuse_empty_groups(responses, sample.sizes_by_group)
    plan, control, groups = plan_fit(sample, model, settings), settings.control, responses.groups
    sample.workers.stage("all respondents", 0.6)
    found, tol = plan.structure, settings.tol / _TOL_RATIO
    end = estimate(sample, found.start, found.table, control, tol)
    if (n_needed := needed_factors(end, found.table)) < plan.n_factors:
        # Surplus factors distort the rotation, so it is found again without them.
        found = plan_fit(sample, replace(model, candidates=(n_needed,)), settings).structure
        end = estimate(sample, found.start, found.table, control, tol).with_empty_factors(
            plan.n_factors
        )
    # The record keeps the statuses that the call gave, from which a resample begins again.
    table = model.table(plan.n_factors, has_acquiescence="style" in found.table.roles)
    return make_record(
        responses,
        end.parameters,
        posterior_scores(sample, end.iterate, groups, control)[0],
        replace(table, min_loading=found.table.min_loading, prior_weight=found.table.prior_weight),
        None,
        [
            *about_data(responses, plan.data_issues),
            *plan.findings,
            *about_rivals(responses, found.movers),
        ],
        careless=end.careless,
        grouping=groups and Grouping(groups, sample.sizes_by_group, end.equal_means),
        method="refined",
        control=control,
        factors=model.factor_names(plan.n_factors),
        size=sample.size,
        penalty=None,
        trace=(end.bound,),
        n_iterations=end.n_iterations,
        converged=end.converged,
        orientation="rotation" if table.penalised.any() else "pattern",
        model_error=found.model_error,
        factor_choice=plan.factor_choice,
        settings=settings.to_json(model, responses),
    )
