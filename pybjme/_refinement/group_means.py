"""Telling the groups' means from the items' shifts, without anchor items.

Raising a group's means and lowering every item's η by as much changes no probability, just as a
rotation changes none. So the same idea settles it: take the means that leave the fewest shifts
(Chen, Li, Ouyang and Xu, 2023, Psychometrika).

Notation: G groups, of which the first is the reference, J items, K factors θ and C categories at
most. η = aᵀθ is an item's linear predictor. An *effect* is what a group adds to an item's
parameter. Effects have the shape (G, J, K + C), and the *places* along the last axis are the K
slopes, the *shift* of η, and the single intercepts. An effect is *penalised* if the data decide
whether it is zero. An *anchor* is an item whose effect is known to be zero.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._model.table import FIXED, FREE, PENALISED, ParameterTable
from pybjme._refinement.em import Phase, Progress, run_phase
from pybjme._refinement.item_models import ItemModels, inverse_of_submatrices

_REWEIGHTINGS = 25  # of least squares, on the way to least absolute deviations
_ANCHOR_WEIGHT = 1e6  # the precision that holds an anchor's effect at zero
_N_CANDIDATES = 16  # the items of a factor that are each tried as one without an effect


def with_sparsest_effects(
    progress: Progress, table: ParameterTable, control: Control
) -> tuple[Progress, ParameterTable]:
    """Go from a fit with all items equal across groups to one with a first choice of effects.

    It fits all shifts freely, moves into the groups' means whatever leaves the fewest of them, and
    keeps the shifts that still stand out. Effects on slopes are chosen likewise. Nothing changes if
    no effect and no mean is penalised.

    A facet's mean is one shift of all its items, and is penalised like one. In the table that comes
    back it is free or fixed.
    """
    is_penalised = table.statuses["dif"] == PENALISED
    mean_statuses = _movable_mean_statuses(table)
    if not is_penalised.any() and not (mean_statuses == PENALISED).any():
        return progress, table
    sample = progress.attentive
    sizes = sample.sizes_by_group
    shift_place = table.n_factors
    places = np.arange(is_penalised.shape[2])
    # An effect that the group or the reference has no answers for says nothing.
    has_answers = sample.counts_by_group.sum(axis=2) > 0

    # 1. Fit the model with every shift free. Even without DIF, the facets' means need that.
    is_tried = is_penalised.copy()
    if not is_penalised.any():
        is_tried[1:, :, shift_place] = has_answers[1:] & has_answers[0] & ~table.constrained_items
    all_shifted = np.where(is_tried & (places == shift_place), FREE, table.statuses["dif"])
    progress = run_phase(
        progress, table.with_statuses(dif=all_shifted), Phase.coarse(control), control
    )
    fitted = progress.parameters
    models = progress.models
    assert models is not None
    penalty = np.log(max(sample.size, 2))  # BIC's, on the scale of z²
    smallest_effects = control.smallest_effect * fitted.response_scale

    def sparse_effects(
        estimates: Floats,
        precisions: Floats,
        place: int,
        slopes: Floats,
        is_free: NDArray,
        prior_precisions: Floats,
    ) -> tuple[Floats, Floats]:
        """Split the estimated effects at one `place` into multiples of `slopes` and a few others.

        It returns the effects (G, J) that still stand out, with zeros for all others, and the
        multiples (G, n) of the n columns of `slopes`. Only those that are `is_free` move. A
        multiple is held to zero with its entry of `prior_precisions`, as an effect is with its
        precision.
        """
        estimates = estimates[:, :, place]
        precisions = np.where(is_tried[:, :, place], precisions[:, :, place], _ANCHOR_WEIGHT)
        precisions = precisions * has_answers * has_answers[0]
        # A multiple that is held to zero gets a pseudo-item, with a slope of one and no effect.
        is_held = prior_precisions.sum(axis=0) > 0
        multiples = _sparsest_multiples(
            np.vstack([slopes, np.eye(len(is_held))[is_held]]),
            is_free,
            np.pad(estimates, [(0, 0), (0, is_held.sum())]),
            np.hstack([precisions, prior_precisions[:, is_held]]),
            penalty,
        )
        effects = (estimates - multiples @ slopes.T) * is_penalised[:, :, place]
        stands_out = (effects**2 * precisions > penalty) & (np.abs(effects) > smallest_effects)
        return effects * stands_out, multiples

    # 2. Move what the shifts have in common into the means.
    dif = fitted.dif * table.by_group
    difference_precisions = sizes * sizes[0] / (sizes + sizes[0])  # of a mean less the reference's
    mean_precisions = (mean_statuses == PENALISED) * difference_precisions[:, None]
    estimates, precisions = _effect_estimates(models)
    dif[:, :, shift_place], mean_moves = sparse_effects(
        estimates, precisions, shift_place, fitted.loadings, mean_statuses != FIXED, mean_precisions
    )

    # 3. Free the penalised means that are both significant and large, and fix the others.
    largest_loadings = np.abs(fitted.standardized).max(axis=0)
    is_large = np.abs(mean_moves) * largest_loadings > control.smallest_effect
    is_significant = mean_moves**2 * mean_precisions > penalty
    to_all_variables = [(0, 0), (0, table.n_variables - table.n_factors)]
    table = table.deciding("means", np.pad(is_significant & is_large, to_all_variables), FREE)
    table = table.deciding("means", True, FIXED)

    # 4. Slopes trade against a factor's variance in the same way. Where most groups differ from the
    # reference, adding their effects one at a time would find none of them.
    slopes_and_shifts = is_penalised & fitted.dif_possible & (places <= shift_place)
    estimates, precisions = _effect_estimates(models.with_active(slopes_and_shifts))
    may_differ = is_penalised[:, :, :shift_place].any(axis=(0, 1)) & fitted.in_use
    for k in np.flatnonzero(may_differ).tolist():
        has_free_variance = table.statuses["covariances"][:, k, [k]] > 0
        no_prior = np.zeros(has_free_variance.shape)
        slope_effects, _ = sparse_effects(
            estimates, precisions, k, fitted.loadings[:, [k]], has_free_variance, no_prior
        )
        dif[:, :, k] += slope_effects

    mean_moves = mean_moves * (_movable_mean_statuses(table) == FREE)
    means = fitted.factors.means + np.pad(mean_moves, to_all_variables)
    return progress.with_parameters(fitted.with_blocks({"dif": dif, "means": means})), table


def _movable_mean_statuses(table: ParameterTable) -> NDArray:
    """Return the statuses of the factors' means (G, K), with FIXED where one cannot move alone.

    Those are the reference group's, and any that share a label with another parameter.
    """
    statuses = table.statuses["means"] * (table.shared_labels["means"] == 0)
    statuses[0] = FIXED
    return statuses[:, : table.n_factors]


def _effect_estimates(models: ItemModels) -> tuple[Floats, Floats]:
    """Return the active effects after a Newton step, and their precisions; each (G, J, K + C).

    A precision is one over the effect's variance if θ were known and the item's other parameters
    were estimated too. It is zero for an effect that is not active.
    """
    pairs = np.nonzero(models.active.any(axis=2))
    active = models.active[pairs]
    effect_models = models.effect_models(pairs)
    covariances = inverse_of_submatrices(effect_models[:, :-1, :-1], active)
    newton_steps = (covariances @ effect_models[:, :-1, -1:])[..., 0]
    estimates = np.zeros(models.active.shape)
    estimates[pairs] = models.parameters.dif[pairs] + newton_steps
    precisions = np.zeros(models.active.shape)
    precisions[pairs] = active / np.where(active, covariances.diagonal(axis1=1, axis2=2), 1)
    return estimates, precisions


def _sparsest_multiples(
    slopes: Floats, is_free: NDArray[np.bool_], shifts: Floats, precisions: Floats, penalty: float
) -> Floats:
    """Return the multiples m (G, K) of `slopes` (J, K) that explain most of the `shifts` (G, J).

    In each group it minimises BIC's loss Σⱼ min(zⱼ², penalty), with zⱼ² = precisionⱼ (shiftⱼ −
    slopesⱼ · m)². Multiples that are not `is_free` stay zero. Least absolute deviations give the
    start. The loss has a local minimum for every set of items that could be the equal ones, so each
    multiple is then tried where one of its items puts it.
    """
    n_factors = slopes.shape[1]
    slope_products = (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)
    # Each group has several candidates, along a new second axis.
    shifts, precisions, is_free = shifts[:, None], precisions[:, None], is_free[:, None]
    is_free_pair = is_free[..., None] & is_free[:, :, None]

    def least_squares(multiples: Floats, weights: Floats) -> Floats:
        """Step each candidate's free multiples to the weighted least-squares fit of the shifts."""
        curvature = (weights @ slope_products).reshape(*multiples.shape, n_factors) * is_free_pair
        gradient = (weights * (shifts - multiples @ slopes.T)) @ slopes * is_free
        steps = np.linalg.solve(curvature + 1e-6 * np.eye(n_factors), gradient[..., None])
        return multiples + steps[..., 0]

    def squared_z(multiples: Floats) -> Floats:
        """Return z² of what each candidate leaves of each shift, shape (G, candidates, J)."""
        return (shifts - multiples @ slopes.T) ** 2 * precisions

    multiples = least_squares(np.zeros((len(shifts), 1, n_factors)), precisions)
    for _ in range(_REWEIGHTINGS):
        absolute_z = np.sqrt(np.maximum(squared_z(multiples), 0.0025))
        multiples = least_squares(multiples, precisions / absolute_z)

    # In a large sample all items differ a little, and only a larger shift stands out. An anchor
    # must never be given up.
    inflation = np.maximum(np.median(squared_z(multiples), axis=2, keepdims=True) / 2, 1)
    penalties = np.where(precisions < _ANCHOR_WEIGHT, penalty * inflation, np.inf)
    for _sweep in range(2):
        for k in range(n_factors):
            n_tried = min(np.count_nonzero(slopes[:, k]), _N_CANDIDATES)
            items = np.argsort(-np.abs(slopes[:, k]))[:n_tried]
            # The first candidate is the present one. Each other leaves one steep item no shift.
            candidates = multiples.repeat(1 + len(items), axis=1)
            candidates[:, 1:, k] += (shifts - multiples @ slopes.T)[:, 0, items] / slopes[items, k]
            candidates *= is_free
            for _ in range(4):
                counts_as_equal = squared_z(candidates) < penalties
                candidates = least_squares(candidates, precisions * counts_as_equal)
            losses = np.minimum(squared_z(candidates), penalties).sum(axis=2)
            multiples = np.take_along_axis(candidates, losses.argmin(axis=1)[:, None, None], axis=1)
    return multiples[:, 0]
