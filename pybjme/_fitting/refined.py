"""The default estimator: the pilot's structure, refitted on the marginal likelihood."""

from pybjme._engine.sample import Sample
from pybjme._fitting.diagnosis import about_data, about_rivals
from pybjme._fitting.groups import refuse_empty_groups
from pybjme._fitting.pilot import plan_fit
from pybjme._fitting.recording import make_record
from pybjme._fitting.request import Model, Settings
from pybjme._fitting.styles import settle_attention, weigh_attention
from pybjme._groups.em import GroupEM
from pybjme._groups.identification import start_groups
from pybjme._refinement.em import VariationalEM
from pybjme._refinement.selection import polish
from pybjme._responses import Responses
from pybjme._result.record import Grouping, Record
from pybjme._result.scoring import posterior_scores


def fit_refined(sample: Sample, responses: Responses, model: Model, settings: Settings) -> Record:
    """Plan on subsamples, and then choose the zeros and estimate on all respondents."""
    refuse_empty_groups(responses, sample.sizes_by_group)
    plan, control = plan_fit(sample, model, settings), settings.control
    structure, start, attentive = plan.structure, plan.structure.estimates, sample
    sample.workers.stage("all respondents", 0.6)
    has_classes, ends_are_honest = "careless" in model.response_styles, not plan.has_reversed_items
    if has_classes:
        attentive, start = settle_attention(
            sample, start, structure.table, ends_are_honest, control
        )
    floor = structure.selection.min_loading
    table, grouping, solver = model.in_groups(structure.table), None, VariationalEM
    if responses.groups is not None:
        sample.workers.stage("groups", 0.7)
        start, equal_means = start_groups(attentive, start, table, control)
        grouping, solver = Grouping(responses.groups, sample.sizes_by_group, equal_means), GroupEM
    end = polish(attentive, start, table, control, floor, settings.tol, solver=solver)
    careless = (
        weigh_attention(sample, end.parameters, ends_are_honest, control).careless
        if has_classes
        else None
    )
    return make_record(
        responses,
        end.parameters,
        posterior_scores(
            sample, end.iterate, careless and careless.classes, responses.groups, control
        )[0],
        model.whole_table(plan.n_factors, end.parameters.has_acquiescence),
        None,
        [
            *about_data(responses, plan.data_issues),
            *plan.findings,
            *about_rivals(responses, structure.movers),
        ],
        careless=careless,
        grouping=grouping,
        method="refined",
        control=control,
        factors=model.factor_names(plan.n_factors),
        size=sample.size,
        penalty=None,
        trace=(end.bound + (careless.rest if careless else 0),),
        n_iterations=end.n_iterations,
        converged=end.converged,
        selection=structure.selection._replace(is_anchored=end.is_anchored),
        factor_choice=plan.factor_choice,
        settings=settings.to_json(model, responses),
    )
