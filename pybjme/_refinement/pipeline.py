"""The phases that take a start to the estimates. Every marginal fit goes through `estimate`."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate, e_step
from pybjme._engine.sample import Sample
from pybjme._integration.careless import Careless, weigh_attention
from pybjme._integration.correction import Correction, expected_bias
from pybjme._integration.uncertainty import Uncertainty
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.parameters import Parameters
from pybjme._model.specification import GivenStart
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of
from pybjme._refinement.constrained_start import constrained_start
from pybjme._refinement.dif_tests import wald_tests
from pybjme._refinement.em import Phase, Progress, run_phase
from pybjme._refinement.factor_step import outcome_products
from pybjme._refinement.group_means import with_sparsest_effects
from pybjme._refinement.identification import identified
from pybjme._refinement.momentum import changes
from pybjme._refinement.selection import poorly_measured, without_lone_items
from pybjme._start.rotation import Solution

# From the option `tol`, the joint stage's gain a respondent, to the size of a step an item.
TOL_RATIO = 40
_ALL = ("loadings", "dif", "shares")


@dataclass(frozen=True)
class Refined:
    """Where a marginal fit ended."""

    iterate: Iterate
    bound: float
    n_parameters: int
    criterion: float  # BIC, with the bound for the log-likelihood
    converged: bool
    n_iterations: int
    equal_means: Floats  # (G, K): the groups' means when all items are held equal
    careless: Careless | None
    table: ParameterTable  # the given one, with what the data do not identify fixed
    of_outcomes: float  # their log-likelihood given the covariates, which is a part of `bound`
    uncertainty: Uncertainty | None = None  # if the effects were tested

    @property
    def parameters(self) -> Parameters:
        """The estimates."""
        return self.iterate.parameters

    def with_empty_factors(self, n_traits: int) -> "Refined":
        """With as many as it takes to have this many traits."""
        parameters, means, table = self.parameters, self.equal_means, self.table
        while (k := parameters.n_traits) < n_traits:
            parameters, means = parameters.with_factor("trait", 0), np.insert(means, k, 0, axis=1)
            table = table.with_factor("trait", FIXED)
        if parameters is self.parameters:
            return self
        changes = {"iterate": Iterate(parameters), "equal_means": means, "table": table}
        return replace(self, **changes, uncertainty=None)  # type: ignore[arg-type]


def estimate(
    sample: Sample,
    start: Parameters,
    table: ParameterTable,
    control: Control,
    tol: float | None = None,
    given_starts: Sequence[GivenStart] = (),
) -> Refined:
    """Choose the zeros, and estimate the rest to `tol`; see `Phase`.

    Without a `tol` the fit is coarse, and ends at the maximum of the variational bound.
    """
    table = identified(table, start, sample, control)
    # The start is many of a large sample's standard errors off. Until that is made up, every zero
    # would look like a loading worth adding.
    first = constrained_start(start, table, sample.sizes_by_group, control, given_starts)
    progress = run_phase(
        Progress.at(sample, first), table, Phase.coarse(control, "shares"), control
    )
    if not table.penalised.any():
        # The start of a given pattern is too rough to show that its factors' slopes are dependent.
        fewer = identified(table, progress.parameters, sample, control)
        if any((fewer.statuses[name] != own).any() for name, own in table.statuses.items()):
            return estimate(sample, start, fewer, control, tol, given_starts)
    equal_means = progress.parameters.prior.means
    progress, table = with_sparsest_effects(progress, table, control)
    given = table
    if has_weak_factor(progress.parameters, control):
        progress, table = _without_surplus(progress, table, control)

    phase = Phase.coarse(control, *_ALL)
    if tol is not None:
        phase = Phase(tol, control.refinement_steps, False, _ALL)
    progress = run_phase(progress, table, phase, control)
    if table.penalised.any() and poorly_measured(sample, progress.parameters, control).any():
        # The prices on such a factor depend much on the estimates, which have only now settled.
        progress = run_phase(progress, table, phase, control)

    is_used = progress.parameters.in_use & np.isin(table.roles, ("general", "trait"))
    if is_used.sum() == 1:
        # A zero says which factor an item measures, so with one factor a weak item keeps its slope.
        has_zeros = (table.penalised & is_used & (progress.parameters.loadings == 0)).any()
        table = table.deciding("loadings", is_used, FREE)
        progress = run_phase(progress, table, phase, control) if has_zeros else progress

    bias = expected_bias(progress.attentive, progress.parameters, control)
    is_exact, phase = tol is None or bias < control.negligible_bias, phase._replace(selects=())
    while True:
        if (fewer := _without_small(progress.parameters, table)) is not table:
            progress = run_phase(progress, fewer, phase, control)
        elif not is_exact:
            progress, is_exact = _finish_exactly(progress, table, phase, control), True
        else:
            end = _summed_up(progress, given, equal_means, control)
            tests = None if tol is None else wald_tests(sample, end.parameters, given, control)
            if tests is None or not tests.failed.any():
                return replace(end, uncertainty=tests and tests.uncertainty)
            table = table.deciding("dif", tests.failed, FIXED)
            progress = run_phase(progress, table, phase, control)
            is_exact = bias < control.negligible_bias


def _without_small(parameters: Parameters, table: ParameterTable) -> ParameterTable:
    """With the loadings under the floor fixed at zero; the same table if there are none."""
    sizes = np.abs(parameters.standardized)
    small = table.penalised & (sizes > 0) & (sizes < table.min_loading)
    if not small.any():
        return table
    return table.deciding("loadings", ~without_lone_items((sizes > 0) & ~small, table), FIXED)


def has_weak_factor(parameters: Parameters, control: Control) -> bool:
    """Whether a trait explains so little of its own that it may be surplus."""
    return bool(_strengths(parameters).min() < control.weak_factor)


def _strengths(parameters: Parameters) -> Floats:
    """What each trait's own part explains, in items' variances; shape (K,)."""
    traits = parameters.traits
    return np.where(
        traits.in_use, Solution(traits.standardized, traits.correlations).strengths, np.inf
    )


def _without_surplus(
    progress: Progress, table: ParameterTable, control: Control
) -> tuple[Progress, ParameterTable]:
    """Empty the weakest factor for as long as it is weak, and BIC is the better for it."""
    if not table.is_exploratory or table.has_general:
        return progress, table

    def fitted(start: Progress, table: ParameterTable) -> tuple[Progress, Refined]:
        end = run_phase(start, table, Phase.coarse(control, *_ALL), control)
        return end, _summed_up(end, table, end.parameters.prior.means, control)

    progress, found = fitted(progress, table)
    while has_weak_factor(found.parameters, control) and found.parameters.traits.in_use.sum() > 1:
        is_weakest = np.arange(table.n_factors) == _strengths(found.parameters).argmin()
        fewer = table.deciding("loadings", is_weakest | ~found.parameters.in_use, FIXED)
        trial, without = fitted(copy(progress), fewer)
        # The bound understates what a weak factor gains, so one of its parameters is not charged.
        # A piece of another factor adds only a correlation, but its items were picked from all.
        n_charged = max(found.n_parameters - without.n_parameters - 1, control.fewest_main_items)
        if 2 * (found.bound - without.bound) > n_charged * np.log(progress.everyone.size):
            break
        progress, found, table = trial, without, fewer
    return progress, table


def _finish_exactly(
    progress: Progress, table: ParameterTable, phase: Phase, control: Control
) -> Progress:
    """Move from the maximum of the bound to that of the likelihood.

    Loadings that fall under the floor on the way are dropped here, as steps without the correction
    would lead back to the bound's maximum.
    """
    correction = Correction(progress.attentive, progress.parameters, progress.n_nodes, control)
    start, moves, items = progress, list[float](), ~table.facets.any(axis=1, keepdims=True)
    factors = ~np.isin(np.arange(table.n_variables), table.having("facet"))
    is_loose = {
        "loadings": items,
        "intercepts": items,
        "dif": items,
        "means": factors,
        "covariances": factors,
    }
    for _ in range(control.coarse_steps):
        before = progress.parameters
        # The first steps after a correction are small beside the way that is left, and the more
        # so where the likelihood is flat enough to need many rounds.
        tol = phase.tol / (10 * max(len(moves), 1))
        corrected = phase._replace(tol=tol, correction=correction.at(progress.iterate))
        progress = run_phase(progress, _without_small(before, table), corrected, control)
        curvatures = _of_common_moves(progress)
        moves.append(np.abs(changes(before, progress.parameters, curvatures)).max())
        # Where the likelihood is flat the rounds can run off, and the bound's maximum is safer.
        is_long = progress.n_steps - start.n_steps > control.refinement_steps
        if is_long or not moves[-1] <= control.runaway * max(moves[0], 1):
            break
        loose = {name: c * is_loose.get(name, True) for name, c in curvatures.items()}
        outside_facets = np.abs(changes(before, progress.parameters, loose)).max()
        is_enough = correction.is_enough(moves[-1], outside_facets) and progress.converged
        if is_enough and _without_small(progress.parameters, table) is table:
            return progress
    return replace(run_phase(start, table, phase, control), converged=False)


def _of_common_moves(progress: Progress) -> Blocks:
    """The curvatures, with that of an effect on one intercept at most that of the item's shift.

    The two intercepts of an empty category can only move together. Each has a huge curvature by
    itself, by which any such move would look like running off.
    """
    if "dif" not in progress.curvatures:
        return progress.curvatures
    of_effects, shift = progress.curvatures["dif"].copy(), progress.parameters.n_factors
    of_effects[:, :, shift:] = np.minimum(of_effects[:, :, shift:], of_effects[:, :, [shift]])
    return progress.curvatures | {"dif": of_effects}


def _summed_up(
    progress: Progress, table: ParameterTable, equal_means: Floats, control: Control
) -> Refined:
    sample, iterate, careless = progress.attentive, progress.iterate, None
    if iterate.parameters.shares.size:
        sample, iterate, careless = weigh_attention(progress.everyone, iterate, control)
    step, parameters = (
        e_step(sample, iterate, np.maximum(progress.n_nodes, 4), wanted=table.tied),
        iterate.parameters,
    )
    constants = (parameters.n_factors - parameters.conditional.log_determinants) / 2
    bound = step.log_density + (careless.rest if careless else 0)
    bound += sum(
        sums.entropy + sums.size * c for sums, c in zip(step.by_group, constants, strict=True)
    )
    of_outcomes = 0.0
    if (products := outcome_products(progress.everyone, table.n_outcomes)) is not None:
        of_outcomes = parameters.factors.of_outcomes.log_likelihood(products)
    bound += of_outcomes
    n_parameters = count_parameters(numbering_of(table, parameters))
    criterion = float(np.log(max(progress.everyone.size, 2)) * n_parameters - 2 * bound)
    return Refined(
        step.iterate,
        float(bound),
        n_parameters,
        criterion,
        progress.converged,
        progress.n_steps,
        equal_means,
        careless,
        table,
        of_outcomes,
    )
