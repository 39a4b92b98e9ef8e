"""What is decided on a capped sample: the styles, the number of factors, and the structure.

The work does not grow with N, and on a cluster it is a single task.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from pybjme._engine.sample import LocalSample, Sample, Subsample
from pybjme._engine.subsample import draw
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.diagnosis import Finding
from pybjme._fitting.facets import beside_facets, reliability_change
from pybjme._fitting.factor_choice import Choice, bic_table, by_bic, by_score, worth_fitting
from pybjme._fitting.request import Model, Settings
from pybjme._fitting.structure import Structure, find_structure
from pybjme._fitting.styles import about_styles, attentive_space, without_acquiescence
from pybjme._kernels.layout import Floats
from pybjme._model.table import ParameterTable
from pybjme._refinement.pipeline import Refined, estimate, has_weak_factor
from pybjme._start.data_issues import DataIssues


@dataclass(frozen=True)
class Plan:
    """What the pilot found."""

    choice: Choice
    structure: Structure
    data_issues: DataIssues
    findings: list[Finding]  # about response styles
    facet_change: float  # see `reliability_change`
    polychorics: Floats | None  # if they are those of all respondents as they are


def plan_fit(sample: Sample, model: Model, settings: Settings) -> Plan:
    """Choose K and find the structure."""
    rows, control = correlation_rows(sample, settings), settings.control
    plan = sample.on_rows(rows, _plan, model, settings)
    if rows.weights is None:
        return plan
    plan = replace(plan, polychorics=None)
    if not has_weak_factor(plan.structure.start, control):
        return plan
    # A factor that a subsample can hardly see may be plain to all respondents.
    sample.workers.stage("weak factors", 0.5)
    rows = draw(sample, control.pair_answers(control.residual_work, model.n_items))
    again = sample.on_rows(
        rows, _plan, replace(model, candidates=(plan.choice.n_factors,)), settings
    )
    return replace(plan, structure=again.structure)


def needed_factors(end: Refined, table: ParameterTable) -> int:
    """The number of traits, less the empty ones unless the table gives each a meaning."""
    is_open = table.is_exploratory and (table.fixed_covariance is None or table.is_orthogonal)
    in_use = end.parameters.in_use[table.having("trait")]
    return max(int(in_use.sum()), 1) if is_open and not table.has_general else len(in_use)


def correlation_rows(sample: Sample, settings: Settings) -> Subsample:
    """The capped sample."""
    control = settings.control
    return draw(
        sample,
        control.pair_answers(control.correlation_work, len(sample.counts)),
        control.ample_answers,
    )


def choose_factors(space: CommonSpace, model: Model, settings: Settings) -> Choice:
    """K, by the criterion that was asked for, unless it was given."""
    candidates, control = model.candidates, settings.control
    if candidates is not None and len(candidates) == 1:
        return Choice(candidates[0])
    space.workers.stage("number of factors", 0.1)
    if settings.factor_criterion == "auto":
        return by_score(space, candidates, control)
    return by_bic(space, candidates, control, _coarse_fits(space, model, settings))


def explore_factors(sample: Sample, model: Model, settings: Settings) -> Choice:
    """The choice of "auto", with a level for each of any candidates."""
    return sample.on_rows(correlation_rows(sample, settings), _explore, model, settings)


def _explore(sample: LocalSample, model: Model, settings: Settings) -> Choice:
    space = _free_of_styles(sample, model, settings)[0]
    return by_score(space, model.candidates, settings.control, model.candidates is not None)


def with_bic(
    sample: Sample, evidence: pd.DataFrame, model: Model, settings: Settings
) -> pd.DataFrame:
    """The table of `by_score` with the BIC of some of its rows, which had no say in the choice."""
    numbers = worth_fitting(evidence, settings.control)
    fits = sample.on_rows(correlation_rows(sample, settings), _bic_table, numbers, model, settings)
    return evidence.merge(fits, how="left")


def _plan(sample: LocalSample, model: Model, settings: Settings) -> Plan:
    space, findings = _free_of_styles(sample, model, settings)
    choice = choose_factors(space, model, settings)
    n_factors = choice.n_factors
    sample.workers.stage("structure", 0.3)
    structure = _structure(space, n_factors, model, settings)
    start, table = structure.start, structure.table
    if table.fixed_covariance is not None and np.tril(table.fixed_covariance, -1).any():
        # Under correlations that the data reject, many honest respondents would look careless.
        start = space.plain_start(n_factors)
    findings += about_styles(space, n_factors, start, model)
    change = reliability_change(space, n_factors) if model.facets is False else 0.0
    is_plain = not model.response_styles and len(sample.sizes_by_group) == 1
    polychorics = space.polychorics if is_plain else None
    return Plan(choice, structure, space.data_issues(), findings, change, polychorics)


def _free_of_styles(
    sample: LocalSample, model: Model, settings: Settings
) -> tuple[CommonSpace, list[Finding]]:
    """The sample's correlations, with the response styles that were asked for taken out."""
    space = CommonSpace(sample, model.kinds, settings.control)
    # The score gives a number of factors at once, and one that is good enough for this.
    quickly = replace(settings, factor_criterion="auto")
    if "careless" in model.response_styles:
        space = attentive_space(space, choose_factors(space, model, quickly).n_factors)
    if "acquiescence" not in model.response_styles:
        return space, []
    n_factors = choose_factors(space, model, quickly)[0]
    may_be_fewer = model.candidates is None or n_factors - 1 in model.candidates
    return without_acquiescence(
        space, n_factors - (may_be_fewer and space.has_style_factor(n_factors))
    )


def _structure(space: CommonSpace, n_factors: int, model: Model, settings: Settings) -> Structure:
    space = beside_facets(space, n_factors, model)
    table = model.table(n_factors, space.acquiescence_slope > 0, space.facets)
    return find_structure(space, table, settings.min_loading, settings.more_axes)


def _coarse_fits(space: CommonSpace, model: Model, settings: Settings) -> Callable[[int], Refined]:
    """Quick versions of the fits that some numbers of correlated factors would get."""
    plain = replace(model, has_general=False, response_styles=(), terms=None)

    @cache
    def fit(n_factors: int) -> Refined:
        found = _structure(space, n_factors, plain, settings)
        end = estimate(space.pilot, found.start, found.table, settings.control)
        n_needed = needed_factors(end, found.table)
        return end if n_needed == n_factors else fit(n_needed)

    return fit


def _bic_table(
    sample: LocalSample, numbers: list[int], model: Model, settings: Settings
) -> pd.DataFrame:
    space = _free_of_styles(sample, model, settings)[0]
    return bic_table(numbers, _coarse_fits(space, model, settings))
