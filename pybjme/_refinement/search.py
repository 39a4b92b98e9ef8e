"""The best of several rough marginal fits, with surplus factors left empty."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._engine.constraints import Constraints
from .._engine.factors import match_columns
from .._engine.parameters import Parameters
from .._engine.passes import Iterate
from .._engine.sample import Sample
from .selection import Refined, explore, sparsify
from .variational import Climb

# The joint mode leans each factor on one item, which buys zeros cheaply. A fit that began there
# must win by what is conventionally very strong evidence.
_JOINT_HANDICAP = 10.0
# A factor whose own part explains less than this, in items' variances, may be surplus.
_WEAK = 1.0
# Starts that are this close after their first steps will end together, and one of them is enough.
_FIRST_STEPS, _SAME_LOADING = 2, 0.03


def best_exploration(
    sample: Sample, starts: list[Parameters], joint: Parameters | None, constraints: Constraints
) -> Refined:
    """Explore from every start and from the joint fit; the lowest BIC wins."""
    if not constraints.penalised.any():
        starts, joint = starts[:1], None
    every = starts if joint is None else [*starts, joint]
    climbs = [Climb(sample, Iterate(start), constraints, rough=True) for start in every]
    sample.workers.side_by_side(lambda climb: sparsify(climb, _FIRST_STEPS), climbs)
    distinct: list[Climb] = []
    for climb in climbs:
        if not any(_have_met(climb, earlier) for earlier in distinct):
            distinct.append(climb)
    fits = sample.workers.side_by_side(explore, distinct)
    criteria = [fit.criterion for fit in fits]
    criteria[-1] += _JOINT_HANDICAP * (joint is not None and distinct[-1] is climbs[-1])
    return fits[int(np.nanargmin(criteria))]


def _have_met(climb: Climb, other: Climb) -> bool:
    mine, theirs = (each.iterate.parameters.standardized for each in (climb, other))
    order, signs = match_columns(mine, theirs)
    return bool(np.abs(mine[:, order] * signs - theirs).max() < _SAME_LOADING)


def without_surplus(best: Refined, with_fewer: Callable[[int], Refined]) -> Refined:
    """While a factor looks surplus, try fewer. The result keeps its K, with empty factors."""
    n_factors, latest = best.parameters.n_factors, best
    while latest.parameters.n_factors > 1:
        parameters = latest.parameters
        own_share = 1 / np.linalg.inv(parameters.correlations).diagonal()
        strengths = (parameters.standardized**2).sum(axis=0) * own_share
        if strengths.min() >= _WEAK:
            break
        n_used = int((strengths > 0).sum())
        latest = with_fewer(max(min(n_used, parameters.n_factors - 1), 1))
        # One worse step is no reason to stop while two or more factors are still weak.
        if latest.criterion < best.criterion:
            best = latest
        elif (strengths < _WEAK).sum() < 2:
            break
    n_empty = n_factors - best.parameters.n_factors
    if not n_empty:
        return best
    covariance = np.eye(n_factors)
    covariance[:-n_empty, :-n_empty] = best.parameters.covariance
    loadings = np.pad(best.parameters.loadings, [(0, 0), (0, n_empty)])
    return replace(
        best, iterate=Iterate(replace(best.parameters, loadings=loadings, covariance=covariance))
    )
