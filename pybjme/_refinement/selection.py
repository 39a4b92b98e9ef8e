"""Choosing the non-zero loadings, and refitting them without a penalty."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.constraints import Constraints
from pybjme._engine.parameters import Parameters
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._kernels.items import add_or_drop
from pybjme._kernels.layout import Floats
from pybjme._refinement.variational import Climb

# The item models ignore the uncertainty about θ, which on a questionnaire of ordinary length takes
# about a third of their curvature away. BIC's price of a loading is raised to make up for that.
_PRICE = 1.5
_LASSO_STRENGTH, _LASSO_OFFSET = 0.05, 0.06
_LASSO_STEPS, _SELECTING_STEPS, _ROUGH_STEPS, _STEP_LIMIT = 18, 30, 40, 1000
_ROUGH_TOL, _CAUGHT_UP = 0.01, 1.0


@dataclass(frozen=True)
class Refined:
    """Where a marginal fit ended."""

    iterate: Iterate
    bound: float
    criterion: float  # BIC, with the bound for the log-likelihood
    converged: bool
    n_iterations: int

    @property
    def parameters(self) -> Parameters:
        """The estimates."""
        return self.iterate.parameters


def count_parameters(parameters: Parameters, covariance_is_fixed: bool) -> int:
    """Non-zero loadings, intercepts, and estimated correlations of factors that are not empty."""
    n_used = 0 if covariance_is_fixed else int(parameters.loadings.any(axis=0).sum())
    n_of_items = np.count_nonzero(parameters.loadings) + parameters.has_intercept.sum()
    return int(n_of_items) + n_used * (n_used - 1) // 2


def sparsify(climb: Climb, n_steps: int) -> None:
    """Reweighted L1, which spares large loadings and turns the factors toward a sparse solution.

    Adding and dropping single loadings could not make that turn.
    """
    answers = climb.sample.counts.sum(axis=1, keepdims=True)
    strength = climb.constraints.charge(_LASSO_STRENGTH * np.sqrt(answers))
    for _ in range(n_steps * climb.constraints.penalised.any()):
        change = climb.step(lambda loadings, _: strength / (np.abs(loadings) + _LASSO_OFFSET))
        if change < _ROUGH_TOL * len(strength):
            break


def explore(climb: Climb) -> Refined:
    """A rough fit, good enough to compare with others by BIC."""
    sparsify(climb, _LASSO_STEPS)
    return _select_and_refit(climb, _ROUGH_TOL, _ROUGH_STEPS)


def polish(
    sample: Sample, rough: Parameters, constraints: Constraints, min_loading: float, tol: float
) -> Refined:
    """The final fit. Penalised loadings under `min_loading`, standardised, are zeroed."""
    # Estimates from a subsample are many of this sample's standard errors off. Until that is made
    # up, every zero would look like a loading worth adding.
    climb = Climb(sample, Iterate(rough), constraints, rough=True)
    lasso = np.where((rough.loadings != 0) | constraints.free, 0, np.inf)
    for _ in range(_ROUGH_STEPS):
        if climb.step(lambda *_: lasso) < _CAUGHT_UP * len(lasso):
            break

    # A step's size is in standard errors, which need less chasing the smaller they get.
    tol *= max(np.sqrt(sample.size / 5000), 1) / 40
    climb.rough = False
    while True:
        refined = _select_and_refit(climb, tol, _STEP_LIMIT)
        sizes = np.abs(refined.parameters.standardized)
        small = constraints.penalised & (sizes > 0) & (sizes < min_loading)
        if not small.any():
            return refined
        kept = _without_lone_items((sizes > 0) & ~small | constraints.free, constraints)
        fewer = replace(constraints, pattern=kept.astype(np.float64))
        climb = Climb(sample, refined.iterate, fewer, rough=False)


def _select_and_refit(climb: Climb, tol: float, limit: int) -> Refined:
    """Add and drop by BIC while refitting, until a step moves under `tol` an item."""
    sample, constraints = climb.sample, climb.constraints
    answers = np.maximum(sample.counts.sum(axis=1, keepdims=True), 2)
    price = constraints.charge(_PRICE * np.log(answers) / 2)
    # The choice is closed after a while, as a loading on the edge could go in and out for ever.
    choose_until = climb.n_steps + _SELECTING_STEPS * constraints.penalised.any()
    lasso = constraints.charge(np.inf)

    def choose(loadings: Floats, models: Floats) -> Floats:
        if climb.n_steps <= choose_until:
            kept = add_or_drop(models, loadings, climb.ridge, price) > 0
            lasso[:] = np.where(_without_lone_items(kept, constraints), 0, np.inf)
        return lasso

    converged = any(climb.step(choose) < tol * len(price) for _ in range(limit))
    bound = climb.bound()
    n_parameters = count_parameters(climb.iterate.parameters, constraints.covariance is not None)
    criterion = float(np.log(max(sample.size, 2)) * n_parameters - 2 * bound)
    return Refined(climb.iterate, bound, criterion, converged, climb.n_steps)


def _without_lone_items(kept: NDArray[np.bool_], constraints: Constraints) -> NDArray[np.bool_]:
    """A factor of one item is that item's residual, and its loading could take any value."""
    return kept & ((kept.sum(axis=0) > 1) | constraints.free.any(axis=0))
