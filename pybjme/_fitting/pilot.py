"""What is decided on capped samples: the number of factors, and where the fit begins.

The correlations come from a large subsample, and the penalised fits from a smaller one within it.
The work does not grow with N, and on a cluster it is a single task.
"""

from dataclasses import dataclass, replace

import pandas as pd

from pybjme._engine.sample import LocalSample, Sample, Subsample
from pybjme._engine.subsample import draw
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.factor_choice import bic_table, by_bic, by_gaps, chosen_number, worth_fitting
from pybjme._fitting.options import Model, Settings
from pybjme._fitting.structure import Structure, StructureSearch
from pybjme._refinement.search import has_weak_factor
from pybjme._start.data_issues import DataIssues


@dataclass(frozen=True)
class Plan:
    """What the pilot found."""

    n_factors: int
    factor_choice: pd.DataFrame | None
    structure: Structure
    data_issues: DataIssues
    size: float  # of the respondents that the structure rests on


def plan_fit(sample: Sample, model: Model, settings: Settings) -> Plan:
    """Choose K and find the structure."""
    plan = sample.on_rows(correlation_rows(sample, settings), _plan, model, settings)
    is_doubtful = has_weak_factor(plan.structure.estimates, settings.control)
    if not is_doubtful or plan.size > 0.999 * sample.size:
        return plan
    # A factor that a subsample can hardly see may be plain to all respondents.
    sample.workers.stage("weak factors", 0.5)
    rows = draw(sample, settings.control.residual_answers(model.n_items))
    structure = sample.on_rows(rows, _on_all_rows, model, settings, plan.n_factors)
    return replace(plan, structure=structure)


def correlation_rows(sample: Sample, settings: Settings) -> Subsample:
    """The larger subsample."""
    control = settings.control
    return draw(sample, control.correlation_answers(len(sample.counts)), control.rare_answers)


def start_search(sample: LocalSample, model: Model, settings: Settings) -> StructureSearch:
    """Correlate the larger subsample, and draw the smaller."""
    control = settings.control
    sample.workers.stage("correlations", 0.05)
    space = CommonSpace(sample, model.kinds, control)
    rows = draw(sample, control.pilot_answers(model.n_items), control.rare_answers)
    return StructureSearch(space, sample.subset(rows), model, settings)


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


def _plan(sample: LocalSample, model: Model, settings: Settings) -> Plan:
    search = start_search(sample, model, settings)
    n_factors, choice = choose_factors(search, model, settings)
    sample.workers.stage("structure", 0.3)
    structure = search.structure(n_factors)
    size = sample.size if structure.selection.orientation == "rotation" else search.sample.size
    return Plan(n_factors, choice, structure, search.space.data_issues(), size)


def _on_all_rows(
    sample: LocalSample, model: Model, settings: Settings, n_factors: int
) -> Structure:
    space = CommonSpace(sample, model.kinds, settings.control)
    return StructureSearch(space, sample, model, settings).structure(n_factors)


def _bic_table(
    sample: LocalSample, numbers: list[int], model: Model, settings: Settings
) -> pd.DataFrame:
    search = start_search(sample, model, settings)
    return bic_table([search.coarse_fit(k) for k in numbers])
