"""Telling the groups' means from the items' shifts, without anchor items.

Raising a group's means and lowering every item's η by as much changes no probability, just as a
rotation changes none. So the same idea settles it: take the means that leave the fewest shifts
(Chen, Li, Ouyang and Xu, 2023, Psychometrika).
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._model.table import FIXED, FREE, PENALISED, ParameterTable
from pybjme._refinement.em import Phase, Progress, run_phase
from pybjme._refinement.item_models import ItemModels, inverse_within

_REWEIGHTINGS = 25
_ANCHOR_WEIGHT = 1e6
_N_CANDIDATES = 16


def with_sparsest_effects(
    progress: Progress, table: ParameterTable, control: Control
) -> tuple[Progress, ParameterTable]:
    """From a fit with all items equal to one with a first choice of effects, if any are open.

    A facet's mean is one shift of all its items. In the table that comes back it is free or fixed.
    """
    is_open, means = table.statuses["dif"] == PENALISED, _unshared_means(table)
    if not is_open.any() and not (means == PENALISED).any():
        return progress, table
    sample, shift, places = progress.attentive, table.n_factors, np.arange(is_open.shape[2])
    # An effect that the group or the reference has no answers for says nothing.
    seen, sizes = sample.counts_by_group.sum(axis=2) > 0, sample.sizes_by_group
    is_tried = is_open.copy()
    if not is_open.any():
        is_tried[1:, :, shift] = seen[1:] & seen[0] & ~table.constrained_items
    all_shifted = np.where(is_tried & (places == shift), FREE, table.statuses["dif"])
    progress = run_phase(
        progress, table.with_statuses(dif=all_shifted), Phase.coarse(control), control
    )
    free, dif, models = (
        progress.parameters,
        progress.parameters.dif * table.by_group,
        progress.models,
    )
    assert models is not None
    price, least = np.log(max(sample.size, 2)), control.smallest_effect * free.response_scale

    def sparse_effects(
        tests: Floats, place: int, slopes: Floats, free: NDArray, of_zero: Floats
    ) -> tuple:
        """The effects (G, J) that stand out, and the multiples of `slopes` in the rest.

        A multiple is held to zero with the precision `of_zero`, as a shift is with its own.
        """
        estimates, precisions = tests[:, :, :, place]
        precisions = np.where(is_tried[:, :, place], precisions, _ANCHOR_WEIGHT) * seen * seen[0]
        held = of_zero.sum(axis=0) > 0
        rows = (
            np.pad(estimates, [(0, 0), (0, held.sum())]),
            np.hstack([precisions, of_zero[:, held]]),
        )
        moves = _sparsest_multiples(
            np.vstack([slopes, np.eye(len(held))[held]]), free, *rows, price
        )
        effects = (estimates - moves @ slopes.T) * is_open[:, :, place]
        return effects * ((effects**2 * precisions > price) & (np.abs(effects) > least)), moves

    of_means = (means == PENALISED) * (sizes * sizes[0] / (sizes + sizes[0]))[:, None]
    dif[:, :, shift], moves = sparse_effects(
        _tests(models), shift, free.loadings, means != FIXED, of_means
    )
    is_large = np.abs(moves) * np.abs(free.standardized).max(axis=0) > control.smallest_effect
    others = [(0, 0), (0, table.n_variables - shift)]
    table = table.deciding("means", np.pad((moves**2 * of_means > price) & is_large, others), FREE)
    table = table.deciding("means", True, FIXED)
    # Slopes trade against a factor's variance in the same way. Where most groups differ from the
    # reference, adding their effects one at a time would find none of them.
    tests = _tests(models.with_active(is_open & free.dif_possible & (places <= shift)))
    for k in np.flatnonzero(is_open[:, :, :shift].any(axis=(0, 1)) & free.in_use).tolist():
        is_free = table.statuses["covariances"][:, k, [k]] > 0
        dif[:, :, k] += sparse_effects(tests, k, free.loadings[:, [k]], is_free, 0.0 * is_free)[0]
    moved = free.factors.means + np.pad(moves * (_unshared_means(table) == FREE), others)
    return progress.moved(free.with_blocks({"dif": dif, "means": moved})), table


def _unshared_means(table: ParameterTable) -> NDArray:
    """The statuses of the factors' means (G, K), of which only a later group's own can move."""
    statuses = table.statuses["means"] * (table.shared_labels["means"] == 0)
    statuses[0] = FIXED
    return statuses[:, : table.n_factors]


def _tests(models: ItemModels) -> Floats:
    """The estimates of the active effects and their precisions given θ, shape (2, G, J, K + C)."""
    pairs, tests = np.nonzero(models.active.any(axis=2)), np.zeros((2, *models.active.shape))
    own, active = models.of_effects(pairs), models.active[pairs]
    covariances = inverse_within(own[:, :-1, :-1], active)
    tests[0][pairs] = models.parameters.dif[pairs] + (covariances @ own[:, :-1, -1:])[..., 0]
    tests[1][pairs] = active / np.where(active, covariances.diagonal(axis1=1, axis2=2), 1)
    return tests


def _sparsest_multiples(
    slopes: Floats, is_free: NDArray[np.bool_], shifts: Floats, precisions: Floats, price: float
) -> Floats:
    """The free multiples (G, K) of the slopes (J, K) that explain most of the `shifts` (G, J).

    Least absolute deviations give the start. The loss is then BIC's, in which a shift costs its z²
    or, if that is less, the `price` of a parameter. It has a minimum for every set of items that
    could be the equal ones, so each multiple is tried where one of its items puts it.
    """
    n_factors = slopes.shape[1]
    products = (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)
    # Each group has several candidates, along the second axis.
    shifts, precisions, is_free = shifts[:, None], precisions[:, None], is_free[:, None]
    both = is_free[..., None] & is_free[:, :, None]

    def improved(moves: Floats, weights: Floats) -> Floats:
        normal = (weights @ products).reshape(*moves.shape, n_factors) * both
        pull = (weights * (shifts - moves @ slopes.T)) @ slopes * is_free
        return moves + np.linalg.solve(normal + 1e-6 * np.eye(n_factors), pull[..., None])[..., 0]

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
        tried *= is_free
        for _ in range(4):
            tried = improved(tried, precisions * (squared_z(tried) < prices))
        best = np.minimum(squared_z(tried), prices).sum(axis=2).argmin(axis=1)
        moves = np.take_along_axis(tried, best[:, None, None], axis=1)
    return moves[:, 0]
