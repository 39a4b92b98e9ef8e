"""The best of several coarse marginal fits, with surplus factors left empty."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.factors import matched
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._refinement.em import VariationalEM
from pybjme._refinement.selection import Refined, explore, sparsify


class Exploration(NamedTuple):
    """The best coarse fit from some starts."""

    best: Refined
    early_loadings: list[Floats]  # each start's standardised loadings after its first steps


def explore_starts(
    sample: Sample, starts: list[Parameters], table: ParameterTable, control: Control
) -> Exploration:
    """Explore from every start; the lowest BIC wins."""
    starts = starts if table.penalised.any() else starts[:1]
    early_loadings: list[Floats] = []
    distinct = []
    for em in sample.workers.parallel_map(
        lambda s: _first_steps(sample, s, table, control), starts
    ):
        if _is_new(em, early_loadings):
            distinct.append(em)
            early_loadings.append(em.iterate.parameters.standardized)
    fits = sample.workers.parallel_map(explore, distinct)
    return Exploration(fits[int(np.nanargmin([fit.criterion for fit in fits]))], early_loadings)


def try_joint_start(
    sample: Sample,
    exploration: Exploration,
    joint: Parameters,
    table: ParameterTable,
    control: Control,
) -> Refined:
    """Explore from the joint fit as well, and return the winner."""
    best = exploration.best
    if table.penalised.any():
        em = _first_steps(sample, joint, table, control)
        if _is_new(em, exploration.early_loadings):
            rival = explore(em)
            return rival if rival.criterion + control.joint_handicap < best.criterion else best
    return best


def _first_steps(
    sample: Sample, start: Parameters, table: ParameterTable, control: Control
) -> VariationalEM:
    em = VariationalEM(sample, Iterate(start), table, control, coarse=True)
    sparsify(em, control.first_steps)
    return em


def _is_new(em: VariationalEM, early_loadings: list[Floats]) -> bool:
    loadings = em.iterate.parameters.standardized
    distances = (np.abs(matched(loadings, other) - other).max() for other in early_loadings)
    return all(distance >= em.control.same_loading for distance in distances)


def without_surplus(
    best: Refined, with_fewer: Callable[[int], Refined], control: Control
) -> Refined:
    """While a factor looks surplus, try fewer. The result keeps its K, with empty factors."""
    n_factors, latest = best.parameters.n_factors, best
    while latest.parameters.n_factors > 1:
        parameters = latest.parameters
        own_share = 1 / np.linalg.inv(parameters.correlations).diagonal()
        strengths = (parameters.standardized**2).sum(axis=0) * own_share
        if strengths.min() >= control.weak_factor:
            break
        n_used = int((strengths > 0).sum())
        latest = with_fewer(max(min(n_used, parameters.n_factors - 1), 1))
        # One worse step is no reason to stop while two or more factors are still weak.
        if latest.criterion < best.criterion:
            best = latest
        elif (strengths < control.weak_factor).sum() < 2:
            break
    n_empty = n_factors - best.parameters.n_factors
    if not n_empty:
        return best
    empty = np.zeros((len(best.parameters.loadings), n_empty))
    return replace(best, iterate=Iterate(best.parameters.extended(empty)))
