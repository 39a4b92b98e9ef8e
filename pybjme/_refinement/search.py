"""The best of several coarse penalised fits, with surplus factors left empty."""

from collections.abc import Callable
from dataclasses import replace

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


def explore_starts(
    sample: Sample, starts: list[Parameters], table: ParameterTable, control: Control
) -> Refined:
    """Explore from every start; the lowest BIC wins."""

    def first_steps(start: Parameters) -> VariationalEM:
        em = VariationalEM(sample, Iterate(start), table, control, coarse=True)
        sparsify(em, control.first_steps)
        return em

    distinct: list[VariationalEM] = []
    for em in sample.workers.parallel_map(
        first_steps, starts if table.penalised.any() else starts[:1]
    ):
        if all(_distance(em, other) >= control.same_loading for other in distinct):
            distinct.append(em)
    fits = sample.workers.parallel_map(explore, distinct)
    return fits[int(np.nanargmin([fit.criterion for fit in fits]))]


def has_weak_factor(parameters: Parameters, control: Control) -> bool:
    """Whether a factor explains so little of its own that it may be surplus."""
    return bool(_strengths(parameters).min() < control.weak_factor)


def without_surplus(
    found: Refined, with_fewer: Callable[[int], Refined], control: Control
) -> Refined:
    """While a factor looks surplus, try fewer. The result keeps its K, with empty factors."""
    n_factors, latest = found.parameters.n_traits, found
    while latest.parameters.n_traits > 1 and has_weak_factor(latest.parameters, control):
        strengths = _strengths(latest.parameters)
        latest = with_fewer(max(min(int((strengths > 0).sum()), len(strengths) - 1), 1))
        # One worse step is no reason to stop while two or more factors are still weak.
        if latest.criterion < found.criterion:
            found = latest
        elif (strengths < control.weak_factor).sum() < 2:
            break
    parameters, slope = found.parameters.traits, found.parameters.acquiescence_slope
    empty = np.zeros((len(parameters.loadings), n_factors - parameters.n_factors))
    return replace(found, iterate=Iterate(parameters.extended(empty).with_acquiescence(slope)))


def _strengths(parameters: Parameters) -> Floats:
    """What each factor's own part explains, in items' variances; shape (K,)."""
    parameters = parameters.traits
    own_share = 1 / np.linalg.inv(parameters.correlations).diagonal()
    return (parameters.standardized**2).sum(axis=0) * own_share


def _distance(first: VariationalEM, second: VariationalEM) -> float:
    """The largest difference of two runs' standardised loadings."""
    target = second.iterate.parameters.standardized
    return float(np.abs(matched(first.iterate.parameters.standardized, target) - target).max())
