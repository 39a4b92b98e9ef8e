"""The phases that take a start to the estimates. Every marginal fit goes through `estimate`.

Notation: G groups and K factors. A *phase* is one run of variational EM. The *bound* is the lower
bound of the log-likelihood that it maximises, and a *correction* of its sums leads on to the
maximum of the likelihood itself. An *effect* is what a group adds to an item's parameter (DIF). A
*penalised* parameter is estimated if the data need it, and is otherwise zero. The *floor* is the
table's `min_loading`: the smallest standardised size that a penalised loading may have.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate, e_step
from pybjme._engine.sample import Sample
from pybjme._integration.careless import Careless, weigh_attention
from pybjme._integration.correction import expected_bias
from pybjme._integration.uncertainty import Uncertainty
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.specification import GivenStart
from pybjme._model.table import FIXED, FREE, PENALISED, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of
from pybjme._refinement.constrained_start import constrained_start
from pybjme._refinement.dif_tests import wald_tests
from pybjme._refinement.em import Phase, Progress, run_phase
from pybjme._refinement.factor_step import outcome_products
from pybjme._refinement.finish import (
    finish_by_newton,
    maximise_likelihood,
    needs_newton,
    with_floor_applied,
)
from pybjme._refinement.group_means import with_sparsest_effects
from pybjme._refinement.identification import with_unidentified_fixed
from pybjme._refinement.selection import poorly_measured
from pybjme._start.rotation import Solution

# A floor takes several phases. If a correction will follow, they need only settle the zeros, and
# end at this many times the step. On six data sets the zeros were the same, in up to a third fewer
# steps.
_BEFORE_CORRECTION = 12
# All the blocks in which a phase can select parameters.
_SELECTABLE = ("loadings", "dif", "shares")


@dataclass(frozen=True)
class Refined:
    """The result of a marginal fit: its estimates and posteriors, and how well it fits."""

    iterate: Iterate  # the parameters, with the respondents' posteriors
    bound: float
    n_parameters: int
    criterion: float  # BIC, with the bound for the log-likelihood
    converged: bool
    n_iterations: int
    equal_means: Floats  # (G, K): the groups' means when all items are held equal
    careless: Careless | None
    table: ParameterTable  # the given one, with what the data do not identify fixed
    of_outcomes: float  # the outcomes' log-likelihood given the covariates, a part of `bound`
    uncertainty: Uncertainty | None = None  # the standard errors, if the effects were tested

    @property
    def parameters(self) -> Parameters:
        """The estimates."""
        return self.iterate.parameters

    def with_empty_factors(self, n_traits: int) -> "Refined":
        """Return the fit with traits without any loadings added, until it has `n_traits` traits.

        If any are added, the posteriors and the standard errors are dropped.
        """
        parameters = self.parameters
        if parameters.n_traits >= n_traits:
            return self
        means = self.equal_means
        table = self.table
        while parameters.n_traits < n_traits:
            means = np.insert(means, parameters.n_traits, 0, axis=1)
            parameters = parameters.with_factor("trait", 0)
            table = table.with_factor("trait", FIXED)
        return replace(
            self, iterate=Iterate(parameters), equal_means=means, table=table, uncertainty=None
        )


def estimate(
    sample: Sample,
    start: Parameters,
    table: ParameterTable,
    control: Control,
    tol: float | None = None,
    given_starts: Sequence[GivenStart] = (),
) -> Refined:
    """Fit the model of a table from `start`: choose its zeros, and estimate all other parameters.

    The final phases end at a step of `tol`, in units of log-likelihood an item. Without a `tol` the
    fit is coarse: it ends at the maximum of the variational bound, and its effects are not tested.
    `given_starts` are the user's starting values.
    """
    # 1. Settle. The start is many of a large sample's standard errors off. Until that is made up,
    # every zero would look like a loading worth adding.
    table = with_unidentified_fixed(table, start, sample, control)
    first = constrained_start(start, table, sample.sizes_by_group, control, given_starts)
    progress = run_phase(
        Progress.at(sample, first), table, Phase.coarse(control, "shares"), control
    )
    if not table.penalised.any():
        # The start of a given pattern is too rough to show that its factors' slopes are dependent.
        reduced = with_unidentified_fixed(table, progress.parameters, sample, control)
        if any((reduced.statuses[name] != table.statuses[name]).any() for name in table.statuses):
            return estimate(sample, start, reduced, control, tol, given_starts)

    # 2. Tell the groups' means from the items' effects.
    progress, table = with_sparsest_effects(progress, table, control)
    # From here on `table` also records choices, which are no part of the model that is reported.
    reported_table = table

    # 3. Empty any surplus factor.
    if has_weak_factor(progress.parameters, control):
        progress, table = _without_surplus_factors(progress, table, control)

    # 4. Choose the zeros.
    if tol is None:
        phase = Phase.coarse(control, *_SELECTABLE)
    else:
        phase = Phase(tol, control.refinement_steps, is_coarse=False, selects=_SELECTABLE)
        if table.min_loading > 0 and _is_biased(progress, control):
            phase = phase._replace(tol=_BEFORE_CORRECTION * tol)
        if needs_newton(progress, table, control):
            # EM need only choose the zeros, and may never settle on the ridges.
            phase = phase._replace(limit=2 * control.coarse_steps)
    progress = run_phase(progress, table, phase, control)
    if table.penalised.any() and poorly_measured(sample, progress.parameters, control).any():
        # The penalties on such a factor depend much on the estimates, which have only now settled.
        progress = run_phase(progress, table, phase, control)

    is_used_trait = progress.parameters.in_use & np.isin(table.roles, ("general", "trait"))
    if is_used_trait.sum() == 1:
        # A zero says which factor an item measures, so with one factor a weak item keeps its slope.
        has_zeros = (table.penalised & is_used_trait & (progress.parameters.loadings == 0)).any()
        table = table.deciding("loadings", is_used_trait, FREE)
        if has_zeros:
            progress = run_phase(progress, table, phase, control)

    # 5. Apply the floor, correct the bound and test the effects, until none changes the fit.
    phase = phase._replace(selects=())
    is_biased = tol is not None and (phase.tol > tol or _is_biased(progress, control))
    needs_correction = is_biased
    finish = maximise_likelihood
    if needs_newton(progress, table, control):
        finish = finish_by_newton
        needs_correction |= not progress.converged
    while True:
        floored_table = with_floor_applied(progress.parameters, table)
        if floored_table is not table:
            progress = run_phase(progress, floored_table, phase, control)
        elif needs_correction and tol is not None:
            progress = finish(progress, table, phase._replace(tol=tol), control)
            needs_correction = False
        else:
            result = as_result(progress, reported_table, control)
            if tol is None:
                return result
            tests = wald_tests(sample, result.parameters, reported_table, control)
            if tests is None or not tests.failed.any():
                equal_means = _means_with_equal_items(progress, table, control)
                uncertainty = tests.uncertainty if tests else None
                return replace(result, equal_means=equal_means, uncertainty=uncertainty)
            table = table.deciding("dif", tests.failed, FIXED)
            progress = run_phase(progress, table, phase, control)
            needs_correction = is_biased


def _is_biased(progress: Progress, control: Control) -> bool:
    """Whether the bound's maximum is expected to lie noticeably far from the likelihood's."""
    bias = expected_bias(progress.attentive, progress.parameters, control)
    return bias >= control.negligible_bias


def has_weak_factor(parameters: Parameters, control: Control) -> bool:
    """Whether a trait in use explains so little beyond the other traits that it may be surplus."""
    return bool(_trait_strengths(parameters).min() < control.weak_factor)


def _trait_strengths(parameters: Parameters) -> Floats:
    """Return what each trait explains beyond the others, in items' variances; shape (traits,).

    That is Σⱼ lⱼₖ² / (Φ⁻¹)ₖₖ, for standardised loadings l and correlations Φ. A trait without
    loadings gets infinity, so that it is never the weakest.
    """
    traits = parameters.traits
    strengths = Solution(traits.standardized, traits.correlations).strengths
    return np.where(traits.in_use, strengths, np.inf)


def _without_surplus_factors(
    progress: Progress, table: ParameterTable, control: Control
) -> tuple[Progress, ParameterTable]:
    """Empty the weakest trait for as long as it is weak, and BIC is the better for it.

    It returns the last coarse fit that was accepted, and the table with the emptied traits' slopes
    fixed at zero. A model with a pattern or with a general factor is left alone.
    """
    if not table.is_exploratory or table.has_general:
        return progress, table

    def coarse_fit(start: Progress, table: ParameterTable) -> tuple[Progress, Refined]:
        """Run a coarse phase that selects in all blocks, and evaluate where it ends."""
        end = run_phase(start, table, Phase.coarse(control, *_SELECTABLE), control)
        return end, as_result(end, table, control)

    progress, current = coarse_fit(progress, table)
    while has_weak_factor(current.parameters, control):
        if current.parameters.traits.in_use.sum() <= 1:
            break
        is_weakest = np.arange(table.n_factors) == _trait_strengths(current.parameters).argmin()
        reduced_table = table.deciding("loadings", is_weakest | ~current.parameters.in_use, FIXED)
        # A phase takes the posteriors from its start, so it gets a copy.
        reduced_progress, reduced = coarse_fit(copy(progress), reduced_table)
        # The bound understates what a weak factor gains, so one of its parameters is not charged.
        # A piece of another factor adds only a correlation, but its items were picked from all.
        n_charged = max(current.n_parameters - reduced.n_parameters - 1, control.fewest_main_items)
        if 2 * (current.bound - reduced.bound) > n_charged * np.log(progress.everyone.size):
            break
        progress, current, table = reduced_progress, reduced, reduced_table
    return progress, table


def _means_with_equal_items(progress: Progress, table: ParameterTable, control: Control) -> Floats:
    """Return the groups' means (G, K) as they would be without the effects that the data chose.

    Two coarse phases of the same length begin at the estimates, with and without those effects.
    Both drift alike toward the bound's maximum, so only their difference is added to the estimates.
    """
    means = progress.parameters.prior.means
    if not progress.parameters.dif[table.statuses["dif"] == PENALISED].any():
        return means
    phase = Phase.coarse(control)
    # A phase takes the posteriors from its start, so each gets a copy.
    without = run_phase(copy(progress), table.deciding("dif", True, FIXED), phase, control)
    phase = phase._replace(tol=0, limit=without.n_steps - progress.n_steps)
    with_effects = run_phase(copy(progress), table, phase, control)
    return means + without.parameters.prior.means - with_effects.parameters.prior.means


def as_result(progress: Progress, table: ParameterTable, control: Control) -> Refined:
    """Evaluate the bound and BIC where a phase ended, by one more E-step, and gather the result.

    The bound is E log p(answers, θ) plus the posteriors' entropy, plus the parts of any careless
    classes and outcomes. BIC is log N × the number of parameters − 2 × the bound.
    """
    sample = progress.attentive
    iterate = progress.iterate
    careless = None
    if iterate.parameters.shares.size:
        sample, iterate, careless = weigh_attention(progress.everyone, iterate, control)
    parameters = iterate.parameters
    expected = e_step(sample, iterate, np.maximum(progress.n_nodes, 4), wanted=table.tied)

    bound = expected.log_density
    if careless is not None:
        bound += careless.rest
    # What the E-step leaves out of each respondent's entropy and log prior: (K − log det Σ) / 2.
    constants = (parameters.n_factors - parameters.conditional.log_determinants) / 2
    bound += sum(
        sums.entropy + sums.size * constant
        for sums, constant in zip(expected.by_group, constants, strict=True)
    )
    outcome_log_likelihood = 0.0
    outcome_sums = outcome_products(progress.everyone, table.n_outcomes)
    if outcome_sums is not None:
        outcome_log_likelihood = parameters.factors.of_outcomes.log_likelihood(outcome_sums)
    bound += outcome_log_likelihood

    n_parameters = count_parameters(numbering_of(table, parameters))
    criterion = float(np.log(max(progress.everyone.size, 2)) * n_parameters - 2 * bound)
    return Refined(
        expected.iterate,
        float(bound),
        n_parameters,
        criterion,
        progress.converged,
        progress.n_steps,
        parameters.prior.means,
        careless,
        table,
        outcome_log_likelihood,
    )
