"""The best of several rough marginal fits, with surplus factors left empty."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pybjme._engine.constraints import Constraints
from pybjme._engine.factors import matched
from pybjme._engine.parameters import Parameters
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._refinement.selection import Refined, explore, sparsify
from pybjme._refinement.variational import Climb

# The joint mode leans each factor on one item, which buys zeros cheaply. A fit that began there
# must win by what is conventionally very strong evidence.
_JOINT_HANDICAP = 10.0
# A factor whose own part explains less than this, in items' variances, may be surplus.
_WEAK = 1.0
# Starts that are this close after their first steps will end together, and one of them is enough.
_FIRST_STEPS, _SAME_LOADING = 2, 0.03


class Exploration(NamedTuple):
    """The best rough fit from some starts."""

    best: Refined
    routes: list[Floats]  # each start's standardised loadings after its first steps


def explore_starts(
    sample: Sample, starts: list[Parameters], constraints: Constraints
) -> Exploration:
    """Explore from every start; the lowest BIC wins."""
    starts = starts if constraints.penalised.any() else starts[:1]
    routes: list[Floats] = []
    distinct = []
    for climb in sample.workers.side_by_side(lambda s: _set_out(sample, s, constraints), starts):
        if _is_new(climb, routes):
            distinct.append(climb)
            routes.append(climb.iterate.parameters.standardized)
    fits = sample.workers.side_by_side(explore, distinct)
    return Exploration(fits[int(np.nanargmin([fit.criterion for fit in fits]))], routes)


def challenge(
    sample: Sample, exploration: Exploration, joint: Parameters, constraints: Constraints
) -> Refined:
    """Explore from the joint fit as well, and return the winner."""
    best = exploration.best
    if constraints.penalised.any():
        climb = _set_out(sample, joint, constraints)
        if _is_new(climb, exploration.routes):
            rival = explore(climb)
            return rival if rival.criterion + _JOINT_HANDICAP < best.criterion else best
    return best


def _set_out(sample: Sample, start: Parameters, constraints: Constraints) -> Climb:
    climb = Climb(sample, Iterate(start), constraints, rough=True)
    sparsify(climb, _FIRST_STEPS)
    return climb


def _is_new(climb: Climb, routes: list[Floats]) -> bool:
    loadings = climb.iterate.parameters.standardized
    return all(np.abs(matched(loadings, route) - route).max() >= _SAME_LOADING for route in routes)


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
