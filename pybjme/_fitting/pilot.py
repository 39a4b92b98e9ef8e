"""What is decided on capped samples: the number of factors, and where the fit begins.

The correlations come from a large subsample, and the penalised fits from a smaller one within it.
The work does not grow with N, and on a cluster it is a single task.
"""

from dataclasses import dataclass, replace

import pandas as pd

from pybjme._engine.sample import LocalSample, Sample, Subsample
from pybjme._engine.subsample import draw
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.diagnosis import Finding
from pybjme._fitting.factor_choice import bic_table, by_bic, by_gaps, chosen_number, worth_fitting
from pybjme._fitting.request import Model, Settings
from pybjme._fitting.structure import Structure, StructureSearch
from pybjme._fitting.styles import about_styles, without_acquiescence, without_careless
from pybjme._refinement.search import has_weak_factor
from pybjme._start.data_issues import DataIssues


@dataclass(frozen=True)
class Plan:
    """What the pilot found."""

    n_factors: int
    factor_choice: pd.DataFrame | None
    structure: Structure
    data_issues: DataIssues
    is_partial: bool  # the structure rests on fewer respondents than the correlations do
    has_reversed_items: bool
    findings: list[Finding]  # about response styles


def plan_fit(sample: Sample, model: Model, settings: Settings) -> Plan:
    """Choose K and find the structure."""
    rows = correlation_rows(sample, settings)
    plan = sample.on_rows(rows, _plan, model, settings)
    is_partial = plan.is_partial or rows.weights is not None
    if not is_partial or not has_weak_factor(plan.structure.estimates, settings.control):
        return plan
    # A factor that a subsample can hardly see may be plain to all respondents.
    sample.workers.stage("weak factors", 0.5)
    control, chosen = settings.control, replace(model, candidates=(plan.n_factors,))
    answers = control.residual_answers(model.n_items)
    larger = replace(
        settings, control=replace(control, pilot_fewest_answers=answers, pilot_most_answers=answers)
    )
    structure = sample.on_rows(draw(sample, answers), _structure, chosen, larger)
    return replace(plan, structure=structure)


def correlation_rows(sample: Sample, settings: Settings) -> Subsample:
    """The larger subsample."""
    control = settings.control
    return draw(sample, control.correlation_answers(len(sample.counts)), control.rare_answers)


def start_search(sample: LocalSample, model: Model, settings: Settings) -> StructureSearch:
    """Correlate the larger subsample, and draw the smaller."""
    sample.workers.stage("correlations", 0.05)
    return _search_in(CommonSpace(sample, model.kinds, settings.control), model, settings)


def choose_factors(
    search: StructureSearch, model: Model, settings: Settings
) -> tuple[int, pd.DataFrame | None]:
    """K, and the table that it was chosen from unless it was given."""
    candidates, control = model.candidates, settings.control
    if candidates is not None and len(candidates) == 1:
        return candidates[0], None
    search.sample.workers.stage("number of factors", 0.1)
    if settings.factor_criterion == "auto":
        table = by_gaps(search.space, candidates, control)
    else:
        # Parallel analysis only narrows the field here, and must not see more than BIC does.
        assert isinstance(search.sample, LocalSample)
        space = search.space
        if search.sample is not space.sample:
            space = CommonSpace(search.sample, model.kinds, control)
        table = by_bic(space, candidates, control, search.explored)
    return chosen_number(table), table


def with_bic(
    sample: Sample, evidence: pd.DataFrame, model: Model, settings: Settings
) -> pd.DataFrame:
    """The table of `by_gaps` with the BIC of some of its rows, which had no say in the choice."""
    numbers = worth_fitting(evidence, settings.control)
    fits = sample.on_rows(correlation_rows(sample, settings), _bic_table, numbers, model, settings)
    return evidence.merge(fits, how="left")


def _search_in(space: CommonSpace, model: Model, settings: Settings) -> StructureSearch:
    control = settings.control
    rows = draw(space.sample, control.pilot_answers(model.n_items), control.rare_answers)
    return StructureSearch(space, space.sample.subset(rows), model, settings)


def _free_of_styles(
    sample: LocalSample, model: Model, settings: Settings
) -> tuple[StructureSearch, list[Finding]]:
    """`start_search`, with the response styles that were asked for taken out."""
    search = start_search(sample, model, settings)
    findings: list[Finding] = []
    if not model.response_styles:
        return search, []
    # The gaps give a number of factors at once, and one that is good enough for this.
    quickly = replace(settings, factor_criterion="auto")
    space, n_factors = search.space, choose_factors(search, model, quickly)[0]
    if "careless" in model.response_styles:
        space = without_careless(space, n_factors, settings.control)
        n_factors = choose_factors(StructureSearch(space, sample, model, settings), model, quickly)[
            0
        ]
    if "acquiescence" in model.response_styles:
        may_be_fewer = model.candidates is None or n_factors - 1 in model.candidates
        if may_be_fewer and space.has_style_factor(n_factors):
            n_factors -= 1
        space, findings = without_acquiescence(space, n_factors)
    return _search_in(space, model, settings), findings


def _plan(sample: LocalSample, model: Model, settings: Settings) -> Plan:
    search, findings = _free_of_styles(sample, model, settings)
    n_factors, choice = choose_factors(search, model, settings)
    sample.workers.stage("structure", 0.3)
    structure, space = search.structure(n_factors), search.space
    findings += about_styles(
        space, n_factors, structure.estimates, model.response_styles, settings.control
    )
    return Plan(
        n_factors,
        choice,
        structure,
        space.data_issues(),
        search.sample is not space.sample and structure.selection.orientation != "rotation",
        space.has_reversed_items(n_factors),
        findings,
    )


def _structure(sample: LocalSample, model: Model, settings: Settings) -> Structure:
    search = _free_of_styles(sample, model, settings)[0]
    return search.structure(choose_factors(search, model, settings)[0])


def _bic_table(
    sample: LocalSample, numbers: list[int], model: Model, settings: Settings
) -> pd.DataFrame:
    search = _free_of_styles(sample, model, settings)[0]
    return bic_table(numbers, [search.coarse_fit(k) for k in numbers])
