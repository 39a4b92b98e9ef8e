"""Telling the groups' means from the items' shifts, without anchor items.

Raising a group's means and lowering every item's η by as much changes no probability, just as a
rotation changes none. So the same idea settles it: take the means that leave the fewest shifts
(Chen, Li, Ouyang and Xu, 2023, Psychometrika).
"""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._groups.em import GroupEM
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.prior import LatentPrior
from pybjme._model.table import FIXED, ParameterTable

_REWEIGHTINGS = 25
_ANCHOR_WEIGHT = 1e6
_N_CANDIDATES = 16


def start_groups(
    sample: Sample, pooled: Parameters, table: ParameterTable, control: Control
) -> tuple[Parameters, Floats]:
    """Estimates with a first choice of effects, and the means (G, K) with all items equal."""
    assert table.dif is not None
    em = GroupEM(sample, Iterate(pooled.in_groups(len(table.dif))), table, control, coarse=True)
    lasso = table.keeping(pooled.loadings != 0).penalty_weights(0)
    for _ in range(control.coarse_steps):
        if em.step(lasso) < control.coarse_tol * len(lasso):
            break
    equal_means, may_shift = em.estimates.prior.means, table.dif[:, :, -1] != FIXED
    if not may_shift.any():
        return em.estimates, equal_means

    em.active[:, :, -1], em.effect_precision = may_shift, control.shift_precision
    for _ in range(control.free_shift_steps):
        em.step(lasso)
    em.expect()
    free, dif = em.iterate.parameters, np.zeros(table.dif.shape)
    # An effect that the group or the reference has no answers for says nothing.
    seen = sample.counts_by_group.sum(axis=2) > 0
    price, least = np.log(max(sample.size, 2)), control.smallest_effect * free.response_scale

    def sparse_effects(place: int, slopes: Floats) -> tuple[Floats, Floats]:
        """The effects (G, J) that stand out, and the multiples of `slopes` in the rest."""
        assert table.dif is not None
        is_open = table.dif[:, :, place] != FIXED
        estimates, variances = (part[:, :, place] for part in em.effect_tests())
        precisions = np.where(is_open, 1 / variances, _ANCHOR_WEIGHT) * seen * seen[0]
        moves = _sparsest_multiples(slopes, estimates * is_open, precisions, price)
        effects = (estimates - moves @ slopes.T) * is_open
        return effects * ((effects**2 * precisions > price) & (np.abs(effects) > least)), moves

    dif[:, :, -1], moves = sparse_effects(-1, free.loadings)
    # Slopes trade against a factor's variance in the same way. Where most groups differ from the
    # reference, adding their effects one at a time would find none of them.
    em.active = table.dif != FIXED
    em.expect()
    for k in np.flatnonzero(free.in_use).tolist():
        dif[:, :, k] = sparse_effects(k, free.loadings[:, [k]])[0] * (free.loadings[:, k] != 0)
    prior = LatentPrior(free.prior.means + moves, free.prior.covariances)
    return replace(free, prior=prior, dif=dif), equal_means


def _sparsest_multiples(slopes: Floats, shifts: Floats, precisions: Floats, price: float) -> Floats:
    """The multiples (G, K) of the slopes (J, K) that explain most of the effects `shifts` (G, J).

    Least absolute deviations give the start. The loss is then BIC's, in which a shift costs its z²
    or, if that is less, the `price` of a parameter. It has a minimum for every set of items that
    could be the equal ones, so each multiple is tried where one of its items puts it.
    """
    n_factors = slopes.shape[1]
    products = (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)
    # Each group has several candidates, along the second axis.
    shifts, precisions = shifts[:, None], precisions[:, None]

    def improved(moves: Floats, weights: Floats) -> Floats:
        normal = (weights @ products).reshape(*moves.shape, n_factors) + 1e-6 * np.eye(n_factors)
        pull = (weights * (shifts - moves @ slopes.T)) @ slopes
        return moves + np.linalg.solve(normal, pull[..., None])[..., 0]

    def squared_z(moves: Floats) -> Floats:
        return (shifts - moves @ slopes.T) ** 2 * precisions

    moves = improved(np.zeros((len(shifts), 1, n_factors)), precisions)
    for _ in range(_REWEIGHTINGS):
        moves = improved(moves, precisions / np.sqrt(np.maximum(squared_z(moves), 0.0025)))
    # In a large sample all items differ a little, and only a larger shift stands out. An anchor
    # must not be given up at any price.
    usual = np.maximum(np.median(squared_z(moves), axis=2, keepdims=True) / 2, 1)
    prices = np.where(precisions < _ANCHOR_WEIGHT, price * usual, np.inf)
    for k in [*range(n_factors)] * 2:
        items = np.argsort(-np.abs(slopes[:, k]))[
            : min(np.count_nonzero(slopes[:, k]), _N_CANDIDATES)
        ]
        tried = moves.repeat(1 + len(items), axis=1)
        tried[:, 1:, k] += (shifts - moves @ slopes.T)[:, 0, items] / slopes[items, k]
        for _ in range(4):
            tried = improved(tried, precisions * (squared_z(tried) < prices))
        best = np.minimum(squared_z(tried), prices).sum(axis=2).argmin(axis=1)
        moves = np.take_along_axis(tried, best[:, None, None], axis=1)
    return moves[:, 0]
