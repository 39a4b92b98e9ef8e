"""Choosing the non-zero loadings, and refitting them without a penalty."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._engine.constraints import Constraints
from .._engine.parameters import Parameters
from .._engine.passes import Iterate
from .._engine.sample import Sample
from .._kernels.items import add_or_drop
from .._kernels.layout import Floats
from .variational import Climb

# The item models ignore the uncertainty about θ and so overrate a loading; BIC's price is raised.
_PRICE = 1.15
_LASSO_STRENGTH, _LASSO_OFFSET = 0.06, 0.1
_LASSO_STEPS, _SELECTING_STEPS, _ROUGH_STEPS, _STEP_LIMIT = 20, 30, 40, 1000
_ROUGH_TOL = 0.01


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


def explore(sample: Sample, start: Parameters, constraints: Constraints) -> Refined:
    """A rough fit from one start, good enough to compare with others by BIC.

    Reweighted L1 comes first. It turns the factors toward a sparse solution, which adding and
    dropping cannot do, and it spares large loadings.
    """
    climb = Climb(sample, Iterate(start), constraints, rough=True)
    strength = constraints.charge(_LASSO_STRENGTH * np.sqrt(sample.counts.sum(axis=1))[:, None])
    for _ in range(_LASSO_STEPS * constraints.penalised.any()):
        change = climb.step(lambda loadings, _: strength / (np.abs(loadings) + _LASSO_OFFSET))
        if change < _ROUGH_TOL * len(strength):
            break
    return _select_and_refit(climb, _ROUGH_TOL, _ROUGH_STEPS)


def polish(
    sample: Sample, iterate: Iterate, constraints: Constraints, min_loading: float, tol: float
) -> Refined:
    """The final fit. Penalised standardised loadings under `min_loading` are zeroed and refitted."""
    present = constraints
    while True:
        refined = _select_and_refit(Climb(sample, iterate, present, False), tol / 40, _STEP_LIMIT)
        iterate, sizes = refined.iterate, np.abs(refined.parameters.standardized)
        small = constraints.penalised & (sizes > 0) & (sizes < min_loading)
        if not small.any():
            return refined
        kept = _without_lone_items((sizes > 0) & ~small | constraints.free, constraints)
        present = replace(constraints, pattern=kept.astype(np.float64))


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
