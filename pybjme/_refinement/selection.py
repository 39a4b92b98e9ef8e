"""Choosing the non-zero loadings, and refitting them without a penalty."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._integration.correction import Correction, expected_bias
from pybjme._kernels.items import add_or_drop
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._refinement.em import Expectation, VariationalEM
from pybjme._refinement.pricing import loading_prices, poorly_measured


@dataclass(frozen=True)
class Refined:
    """Where a marginal fit ended."""

    iterate: Iterate
    bound: float
    n_parameters: int
    criterion: float  # BIC, with the bound for the log-likelihood
    converged: bool
    n_iterations: int
    is_anchored: bool  # see `step_prior`

    @property
    def parameters(self) -> Parameters:
        """The estimates."""
        return self.iterate.parameters


def sparsify(em: VariationalEM, n_steps: int) -> None:
    """Reweighted L1, which spares large loadings and turns the factors toward a sparse solution.

    Adding and dropping single loadings could not make that turn.
    """
    if not em.table.penalised.any():
        return
    answers, control = em.sample.counts.sum(axis=1, keepdims=True), em.control
    strength = em.table.penalty_weights(control.lasso_strength * np.sqrt(answers))
    for _ in range(n_steps):
        change = em.step(strength / (np.abs(em.iterate.parameters.loadings) + control.lasso_offset))
        if change < control.coarse_tol * len(strength):
            break


def explore(em: VariationalEM) -> Refined:
    """A coarse fit, good enough to compare with others by BIC."""
    sparsify(em, em.control.lasso_steps)
    return select_coarsely(em)


def select_coarsely(em: VariationalEM) -> Refined:
    """The same for factors that need no turning."""
    return _summed_up(em, _select_and_refit(em, em.control.coarse_tol, em.control.coarse_steps))


def polish(
    sample: Sample,
    pilot_estimates: Parameters,
    table: ParameterTable,
    control: Control,
    min_loading: float,
    tol: float,
    exact: bool = True,
    solver: type[VariationalEM] = VariationalEM,
) -> Refined:
    """The final fit. Penalised loadings under `min_loading`, standardised, are zeroed.

    Unless `exact` is false, it ends on the true likelihood wherever that makes a difference.
    """
    # Estimates from a subsample are many of this sample's standard errors off. Until that is made
    # up, every zero would look like a loading worth adding.
    em = solver(sample, Iterate(pilot_estimates), table, control, coarse=True)
    lasso = table.keeping(pilot_estimates.loadings != 0).penalty_weights(0)
    for _ in range(control.coarse_steps):
        if em.step(lasso) < control.caught_up * len(lasso):
            break

    tol /= 40  # from the joint stage's gain a respondent to a step's size an item
    em.coarse = False
    converged = _select_and_refit(em, tol, control.refinement_steps)
    if em.has_choices and poorly_measured(sample, em.estimates, control).any():
        # The prices on such a factor depend much on the estimates, which have only now settled.
        converged = _select_and_refit(em, tol, control.refinement_steps)
    is_exact = not exact or expected_bias(sample, em.estimates, control) < control.negligible_bias
    while True:
        sizes = np.abs(em.estimates.standardized)
        small = table.penalised & (sizes > 0) & (sizes < min_loading)
        if not small.any() and is_exact:
            return _summed_up(em, converged)
        kept = _without_lone_items((sizes > 0) & ~small, table)
        em.table = table.keeping(kept).with_effects_decided()
        if small.any():
            converged = _select_and_refit(em, tol, control.refinement_steps)
        else:
            converged, is_exact = _finish_exactly(em, tol), True


def _finish_exactly(em: VariationalEM, tol: float) -> bool:
    """Move from the maximum of the bound to that of the likelihood, and say if it was reached."""
    correction, control = Correction(em.sample, em.estimates, em.n_nodes, em.control), em.control
    for _ in range(control.correction_rounds):
        em.iterate = replace(em.iterate, parameters=em.estimates)
        before = em.estimates
        em.correct(correction.at(em.iterate))
        # The first steps after a correction are small beside the way that is left.
        converged = _select_and_refit(em, tol / 10, control.refinement_steps)
        if correction.is_enough(em.largest_move(before)):
            return converged
    return False


def _select_and_refit(em: VariationalEM, tol: float, limit: int) -> bool:
    """Add and drop by BIC while refitting. Says whether a step moved under `tol` an item."""
    lasso, selects = em.table.penalty_weights(np.inf), em.has_choices
    prices = loading_prices(em.sample, em.iterate, em.control) if selects else lasso
    for step in range(limit):
        if step < em.control.selecting_steps and selects:
            expectation = em.choose_effects(em.expect())
            lasso = em.table.keeping(_worth_their_price(em, expectation, prices)).penalty_weights(0)
            moved = em.maximise(expectation, lasso)
        else:
            moved = em.step(lasso)
        if moved < tol * len(lasso):
            return True
    return False


def _summed_up(em: VariationalEM, converged: bool) -> Refined:
    bound, n_parameters = em.bound(), len(em.table.numbering(em.estimates))
    criterion = float(np.log(max(em.sample.size, 2)) * n_parameters - 2 * bound)
    return Refined(
        em.iterate, bound, n_parameters, criterion, converged, em.n_steps, em.is_anchored
    )


def _worth_their_price(
    em: VariationalEM, expectation: Expectation, prices: Floats
) -> NDArray[np.bool_]:
    """The loadings that BIC keeps, each item judged on its own quadratic model; shape (J, K)."""
    # Tied loadings stay where they are, whatever is chosen.
    loadings = np.where(em.table.tied, 0, em.iterate.parameters.loadings)
    kept = add_or_drop(expectation.models, loadings, em.ridge, em.table.penalty_weights(prices)) > 0
    return _without_lone_items(kept, em.table)


def _without_lone_items(kept: NDArray[np.bool_], table: ParameterTable) -> NDArray[np.bool_]:
    """A factor of one item is that item's residual, and its loading could take any value."""
    return kept & ((kept.sum(axis=0) > 1) | table.free.any(axis=0))
