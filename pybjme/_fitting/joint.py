"""The joint stage: its start, λ by cross-validation, and the mode on all respondents.

The joint mode maximises the posterior over the items' parameters and all respondents' factors θ
together. λ is the weight of the lasso penalty on the slopes A. There are N respondents and K
factors.
"""

from dataclasses import dataclass, replace

import numpy as np

from pybjme._engine.passes import POINT, e_step
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.scoring import score
from pybjme._engine.subsample import draw_subsample
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.diagnosis import about_data
from pybjme._fitting.factor_choice import Choice, by_validation
from pybjme._fitting.named import direction_notes
from pybjme._fitting.pilot import choose_factors, correlation_rows
from pybjme._fitting.plug_in import psych_plug_in
from pybjme._fitting.recording import make_record
from pybjme._fitting.request import Model, Settings
from pybjme._fitting.saved_settings import saved_settings
from pybjme._fitting.validation import Tuner, about_grid, about_range
from pybjme._joint.priors import Priors
from pybjme._joint.solver import find_mode
from pybjme._joint.tuning import ValidationCurve
from pybjme._model.parameters import Parameters
from pybjme._responses import Responses
from pybjme._result.record import Record
from pybjme._start.data_issues import DataIssues
from pybjme._start.rotation import Solution
from pybjme._start.values import joint_starts


@dataclass(frozen=True)
class _JointPlan:
    """The start, λ and K with which all respondents are fitted. λ is scaled to their number."""

    start: Parameters
    penalty: float
    curve: ValidationCurve | None
    choice: Choice
    data_issues: DataIssues


def fit_joint(
    sample: Sample,
    responses: Responses,
    model: Model,
    settings: Settings,
    like: Parameters | None = None,
) -> Record:
    """Fit the joint mode to all respondents, and return the record of the fit.

    K, the start and any λ that is not given are settled on a subsample. If the fit goes with a
    refined fit `like`, it takes that one's number and order of factors, and issues no warnings.
    """
    rows = correlation_rows(sample, settings)
    plug_in = None
    choice = None
    if like is not None:
        model = model.for_joint_stage(like.n_factors)
    if model.covariance_kind == "psych":
        # R runs here and not where the pilot sample is, and it must be told K.
        choice = sample.on_rows(rows, _number_of_factors, model, settings, sample.size)
        model = replace(model, candidates=(choice.n_factors,))
        pilot = draw_subsample(sample, settings.control.pilot_answers)
        plug_in = psych_plug_in(sample, pilot, choice.n_factors)
    plan = sample.on_rows(rows, _plan_joint, model, settings, sample.size, plug_in)

    sample.workers.stage("joint mode", 0.75)
    table = model.table(plan.start.n_factors)
    mode = find_mode(sample, plan.start, table, settings.control, plan.penalty, settings.tol)
    states, scores = score(sample, mode.iterate, POINT)
    # Scoring takes the respondents the rest of the way, which raises the objective a little.
    settled = e_step(sample, replace(mode.iterate, states=states), POINT)
    objective = Priors(plan.start, table, plan.penalty, sample.size).objective(settled)
    choice = choice or plan.choice
    findings = about_data(responses, plan.data_issues) + about_range(choice.evidence)
    if isinstance(settings.penalty, tuple):  # a search goes on past any end
        findings += about_grid(plan.curve)
    record = make_record(
        responses,
        mode.iterate.parameters,
        scores,
        table,
        plan.curve,
        findings,
        aloud=like is None,
        like=like,
        method="joint",
        control=settings.control,
        factors=model.factor_names(table.n_factors),
        size=sample.size,
        penalty=plan.penalty,
        trace=(*mode.trace, objective),
        n_iterations=len(mode.trace),
        converged=mode.converged,
        factor_choice=choice.evidence,
        levels=choice.levels,
        settings=saved_settings(settings, model, responses),
    )
    notes = *model.notes, *direction_notes(record, model.specification)
    return replace(record, notes=record.notes + notes)


def _number_of_factors(
    sample: LocalSample, model: Model, settings: Settings, size: float
) -> Choice:
    """Choose K from this sample, unless the model gives it."""
    space = CommonSpace(sample, model.kinds, settings.control)
    return _choose(sample, space, model, settings, size)[0]


def _choose(
    sample: LocalSample, space: CommonSpace, model: Model, settings: Settings, size: float
) -> tuple[Choice, Tuner | None]:
    """Choose K by the settings' criterion, and return it with any folds that chose it."""
    candidates = model.candidates
    if settings.factor_criterion != "cv" or candidates is None or len(candidates) == 1:
        return choose_factors(space, model, settings), None
    sample.workers.stage("number of factors", 0.1)
    starts = {k: _starts(space, k, model, replace(settings, n_starts=1))[0] for k in candidates}
    tuner = Tuner(sample, size, model, settings, starts[candidates[0]])
    curves = {k: tuner.curve(start) for k, start in starts.items()}
    return by_validation(space, curves, settings.control), tuner


def _starts(
    space: CommonSpace,
    n_factors: int,
    model: Model,
    settings: Settings,
    plug_in: Solution | None = None,
) -> list[Parameters]:
    """The starts with this many factors. The first is the one that is cross-validated."""
    table, more_axes = model.table(n_factors), settings.more_axes(n_factors)
    unrotated = space.unrotated(n_factors)
    return joint_starts(unrotated, space.pilot, table, settings.control, more_axes, plug_in)


def _plan_joint(
    sample: LocalSample, model: Model, settings: Settings, size: float, plug_in: Solution | None
) -> _JointPlan:
    """Choose K, λ and the start on a subsample, for respondents whose weights sum to `size`.

    λ is cross-validated unless the settings give it. Of several starts, the one whose mode on a
    pilot sample has the highest objective is taken. `plug_in` is any solution from R's psych.
    """
    control = settings.control
    space = CommonSpace(sample, model.kinds, control)
    choice, tuner = _choose(sample, space, model, settings, size)
    pilot = space.pilot
    table = model.table(choice.n_factors)
    starts = _starts(space, choice.n_factors, model, settings, plug_in)

    curve = None
    if isinstance(settings.penalty, float):
        penalty = settings.penalty
    else:
        sample.workers.stage("cross-validation", 0.2)
        tuner = tuner or Tuner(sample, size, model, settings, starts[0])
        curve = tuner.curve(starts[0], is_to_be_drawn=True)
        penalty = curve.best

    best = 0
    pilot_penalty = penalty * pilot.size / size
    if len(starts) > 1:
        modes = sample.workers.parallel_map(
            lambda start: find_mode(pilot, start, table, control, pilot_penalty, settings.tol),
            starts,
        )
        best = int(np.argmax([mode.trace[-1] for mode in modes]))
    return _JointPlan(starts[best], penalty, curve, choice, space.data_issues())
