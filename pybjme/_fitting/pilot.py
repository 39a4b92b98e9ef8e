"""What is decided on a capped sample: the styles, the number of factors K, and the structure.

The work does not grow with the number of respondents, and on a cluster it is a single task.

The response styles are careless answering and acquiescence. A `Structure` is the rotated start with
its table of parameters. A `CommonSpace` holds a sample's correlations and their factors. A level is
the rotated solution for one K, and its score rates how clear it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from pybjme._engine.sample import LocalSample, Sample, Subsample
from pybjme._engine.subsample import draw_subsample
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
    """What was decided on the capped sample, and what was noticed there."""

    choice: Choice
    structure: Structure
    data_issues: DataIssues
    findings: list[Finding]  # about response styles
    facet_change: float  # the most by which facets, if none are fitted, would change a reliability
    polychorics: Floats | None  # if they are those of all respondents as they are


def plan_fit(sample: Sample, model: Model, settings: Settings) -> Plan:
    """Choose K and find the structure, on a capped sample.

    If that is a subsample and its start has a weak factor, the structure is found again on a larger
    one, with the same K.
    """
    control = settings.control
    rows = correlation_rows(sample, settings)
    plan = sample.on_rows(rows, _plan_on_subsample, model, settings)
    if rows.weights is None:
        return plan
    plan = replace(plan, polychorics=None)
    if not has_weak_factor(plan.structure.start, control):
        return plan
    # A factor that a subsample can hardly see may be plain to all respondents.
    sample.workers.stage("weak factors", 0.5)
    rows = draw_subsample(sample, control.pair_answers(control.residual_work, model.n_items))
    larger_plan = sample.on_rows(
        rows, _plan_on_subsample, replace(model, candidates=(plan.choice.n_factors,)), settings
    )
    return replace(plan, structure=larger_plan.structure)


def needed_factors(end: Refined, table: ParameterTable) -> int:
    """The number of traits that a fit needs: those on which some item loads, and at least one.

    All traits count if the table gives each a meaning, by a pattern, a general factor, or fixed
    correlations that are not zero.
    """
    is_open = table.is_exploratory and (table.fixed_covariance is None or table.is_orthogonal)
    in_use = end.parameters.in_use[table.having("trait")]
    return max(int(in_use.sum()), 1) if is_open and not table.has_general else len(in_use)


def correlation_rows(sample: Sample, settings: Settings) -> Subsample:
    """Draw the capped sample for the correlations, which is smaller the more items there are."""
    control = settings.control
    return draw_subsample(
        sample,
        control.pair_answers(control.correlation_work, len(sample.counts)),
        control.ample_answers,
    )


def choose_factors(space: CommonSpace, model: Model, settings: Settings) -> Choice:
    """Choose K by the levels' scores or by BIC, as the settings ask, unless only one is allowed."""
    candidates, control = model.candidates, settings.control
    if candidates is not None and len(candidates) == 1:
        return Choice(candidates[0])
    space.workers.stage("number of factors", 0.1)
    if settings.factor_criterion == "auto":
        return by_score(space, candidates, control)
    return by_bic(space, candidates, control, _coarse_fits(space, model, settings))


def explore_factors(space: CommonSpace, model: Model, settings: Settings) -> Choice:
    """Take out any styles, choose K by the levels' scores, and rate every given candidate."""
    space = _free_of_styles(space, model, settings)[0]
    return by_score(space, model.candidates, settings.control, model.candidates is not None)


def level_structure(
    space: CommonSpace, n_factors: int, model: Model, settings: Settings
) -> Structure:
    """The structure that `plan_fit` finds in this space's sample when it is given K."""
    model = replace(model, candidates=(n_factors,))
    return _structure(_free_of_styles(space, model, settings)[0], n_factors, model, settings)


def evidence_with_bic(
    sample: Sample, evidence: pd.DataFrame, model: Model, settings: Settings
) -> pd.DataFrame:
    """The table of `evidence` on K, with the BIC of coarse fits added to some of its rows.

    The BIC had no say in the choice.
    """
    numbers = worth_fitting(evidence, settings.control)
    fits = sample.on_rows(correlation_rows(sample, settings), _bic_table, numbers, model, settings)
    return evidence.merge(fits, how="left")


def _plan_on_subsample(sample: LocalSample, model: Model, settings: Settings) -> Plan:
    """Make the plan from this sample: take out styles, choose K, and find the structure.

    It also looks for styles and facets that the model lacks, and for faults of the data.
    """
    space = CommonSpace(sample, model.kinds, settings.control)
    space, findings = _free_of_styles(space, model, settings)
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
    space: CommonSpace, model: Model, settings: Settings
) -> tuple[CommonSpace, list[Finding]]:
    """The space's correlations, with the response styles that were asked for taken out.

    They are also corrected for any guessing, by the lower asymptotes of a first, coarse fit.
    With them comes a warning if acquiescence was asked for and had to be left out.
    """
    # The score gives a number of factors at once, and one that is good enough for this.
    quickly = replace(settings, factor_criterion="auto")
    if (model.kinds.is_asymptote & model.kinds.is_estimated).any() and space.has_all_pairs:
        # Asymptotes that are far from their modes would look like model error, or like a factor.
        first_fit = _coarse_fits(space, _of_items_alone(model), settings)
        n_factors = choose_factors(space, model, quickly).n_factors
        space = space.with_asymptotes(first_fit(n_factors).parameters.asymptotes)
    if "careless" in model.response_styles:
        space = attentive_space(space, choose_factors(space, model, quickly).n_factors)
    if "acquiescence" not in model.response_styles:
        return space, []
    n_factors = choose_factors(space, model, quickly).n_factors
    may_be_fewer = model.candidates is None or n_factors - 1 in model.candidates
    if may_be_fewer and space.has_style_factor(n_factors):
        n_factors -= 1
    return without_acquiescence(space, n_factors)


def _of_items_alone(model: Model) -> Model:
    """The model with its items and any pattern, and without the statements of `model` or a bank."""
    return replace(model, specification=None, facets=False, factor_cov="polychoric")


def _structure(space: CommonSpace, n_factors: int, model: Model, settings: Settings) -> Structure:
    """Take out any facets, build the table for this many traits, and rotate to a start for it."""
    space = beside_facets(space, n_factors, model)
    table = model.table(n_factors, space.acquiescence_slope > 0, space.facets)
    return find_structure(space, table, settings.min_loading, settings.more_axes)


def _coarse_fits(space: CommonSpace, model: Model, settings: Settings) -> Callable[[int], Refined]:
    """A cached function from a number of correlated factors to their coarse fit on the pilot.

    The fits have no general factor, styles or covariates. One that leaves factors empty is replaced
    by the fit of the number that it uses.
    """
    plain = replace(model, has_general=False, response_styles=(), terms=None)

    @cache
    def fit(n_factors: int) -> Refined:
        structure = _structure(space, n_factors, plain, settings)
        end = estimate(space.pilot, structure.start, structure.table, settings.control)
        n_needed = needed_factors(end, structure.table)
        return end if n_needed == n_factors else fit(n_needed)

    return fit


def _bic_table(
    sample: LocalSample, numbers: list[int], model: Model, settings: Settings
) -> pd.DataFrame:
    """Take out the styles that were asked for, and tabulate the BIC of these numbers of factors."""
    space = _free_of_styles(CommonSpace(sample, model.kinds, settings.control), model, settings)[0]
    return bic_table(numbers, _coarse_fits(space, model, settings))
