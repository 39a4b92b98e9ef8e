"""The default estimator: the pilot's structure, refitted on the marginal likelihood."""

from pybjme._engine.sample import Sample
from pybjme._engine.scoring import SCORING_NODES, score
from pybjme._fitting.diagnosis import about_data, about_rivals
from pybjme._fitting.options import Model, Settings
from pybjme._fitting.pilot import plan_fit
from pybjme._fitting.recording import make_record
from pybjme._refinement.selection import polish
from pybjme._responses import Responses
from pybjme._result.record import Record


def fit_refined(sample: Sample, responses: Responses, model: Model, settings: Settings) -> Record:
    """Plan on subsamples, and then choose the zeros and estimate on all respondents."""
    plan, control = plan_fit(sample, model, settings), settings.control
    structure = plan.structure
    sample.workers.stage("all respondents", 0.6)
    floor = structure.selection.min_loading
    end = polish(sample, structure.estimates, structure.table, control, floor, settings.tol)
    return make_record(
        responses,
        end.parameters,
        score(sample, end.iterate, SCORING_NODES)[1],
        model.table(plan.n_factors),
        None,
        [*about_data(responses, plan.data_issues), *about_rivals(responses, structure.movers)],
        method="refined",
        control=control,
        factors=model.factor_names(plan.n_factors),
        size=sample.size,
        penalty=None,
        trace=(end.bound,),
        n_iterations=end.n_iterations,
        converged=end.converged,
        selection=structure.selection._replace(is_anchored=end.is_anchored),
        factor_choice=plan.factor_choice,
        settings=settings.to_json(model, responses),
    )
