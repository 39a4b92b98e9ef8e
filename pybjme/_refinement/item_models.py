"""Each item's quadratic model, in the parameters that all groups share and in each group's effects.

Notation: G groups, J items, K factors θ and C categories at most. An item's *shared* parameters
are its K slopes and C − 1 intercepts; D = K + C − 1. In one group, an *effect* adds to one of the
item's slopes, to its linear predictor η (a *shift*), or to one of its intercepts, in that order.
So the effects have the shape (G, J, K + C). An *active* effect is one that is estimated.

A *quadratic model* in n parameters is an (n + 1, n + 1) matrix: the curvature (minus the Hessian)
of the expected log-likelihood, bordered by the gradient as the last row and column. To *solve out*
parameters is to maximise the model over them, which leaves its Schur complement.

Effects of different groups meet only through the shared parameters, so they can be solved out one
group at a time. A *pair* is a group and an item, and only those that have effects cost anything.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.guessing import with_asymptote_prior, with_difficulty_limit
from pybjme._engine.passes import EStepSums, item_models
from pybjme._engine.sample import Sample
from pybjme._kernels.items import profile_intercepts
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

Effects = NDArray[np.bool_]  # a mask of effects, shape (G, J, K + C)
Pairs = tuple[NDArray[np.intp], ...]  # the pairs' groups, and their items


class OriginTerms(NamedTuple):
    """The gradient and the curvature of the items' log-likelihood in the factors' origin.

    Moving the origin changes nothing as long as the intercepts and the shifts can follow it. So
    these are zero unless an item has an effect on a slope and none on its η.
    """

    gradient: Floats  # (K,)
    curvature: Floats  # (K, K)

    @classmethod
    def zeros(cls, n_factors: int) -> "OriginTerms":
        """Return a gradient and a curvature of zero, for items that can all follow the origin."""
        return cls(np.zeros(n_factors), np.zeros((n_factors, n_factors)))


def models_by_group(sample: Sample, parameters: Parameters, by_group: list[EStepSums]) -> Floats:
    """Return the items' quadratic models from each group's E-step sums; (G, J, D + 1, D + 1).

    They include each group's part of the priors of the items with guessing.
    """
    n_groups = parameters.n_groups
    counts = sample.counts_for(n_groups, parameters.kinds.unused)
    n_answers = sample.counts.sum(axis=1)
    models = []
    for g, sums in enumerate(by_group):
        group = parameters.of_group(g)
        own = with_asymptote_prior(item_models(counts[g], group, sums), parameters, n_groups)
        models.append(with_difficulty_limit(own, group, n_answers, n_groups))
    return np.array(models)


class ItemModels:
    """The items' quadratic models over all groups, with the `active` effects solved out.

    `by_group` (G, J, D + 1, D + 1) holds each group's models in its slopes and intercepts, at
    `parameters`. Active effects have a normal prior with this `precision`. All others go to zero.
    """

    def __init__(
        self, by_group: Floats, parameters: Parameters, active: Effects, precision: float
    ) -> None:
        self.by_group = by_group
        self.active = active
        self.parameters = parameters
        self._precision = precision
        # The pairs that have an active effect, or one that has just been dropped.
        self._pairs = np.nonzero((active | (parameters.dif != 0)).any(axis=2))
        self._cross, self._effect_curvature = self._effect_derivatives(self._pairs)
        # Without any such pair, these two stay empty.
        self._effect_covariance = self._solved_out = self._effect_curvature
        # The models in the shared parameters, shape (J, D + 1, D + 1).
        self._shared_models = by_group.sum(axis=0)
        if self.has_effects:
            self._solve_out_effects()
        # These have the intercepts solved out as well, which leaves models in the slopes alone.
        self.slope_models = self._shared_models.copy()
        profile_intercepts(self.slope_models, parameters.n_factors, parameters.kinds.n_intercepts)

    @property
    def has_effects(self) -> bool:
        """Whether any effect is active, or has just been dropped."""
        return len(self._effect_curvature) > 0

    @property
    def remaining_gains(self) -> Floats:
        """The gain gᵀH⁻¹g / 2 of a full Newton step in each item's intercepts and effects; (J,)."""
        # Solving parameters out leaves −gᵀH⁻¹g in the corner of a model.
        return -self.slope_models[:, -1, -1] / 2

    def _solve_out_effects(self) -> None:
        """Maximise the shared models over each pair's active effects, in place.

        With B the pair's cross terms and E the curvature in its active effects, B E⁻¹ Bᵀ is taken
        from its item's model. E⁻¹ and what was taken are stored.
        """
        self._effect_covariance = inverse_of_submatrices(
            self._effect_curvature, self.active[self._pairs]
        )
        # An effect that has just been dropped goes to zero, and the gradients are those from there.
        dropped = (self.parameters.dif * ~self.active)[self._pairs][..., None]
        self._cross[:, -1] += (self._effect_curvature @ dropped)[..., 0]
        self._solved_out = self._cross @ self._effect_covariance @ self._cross.mT
        self._solved_out[:, :-1, -1] -= (self._cross[:, :-1] @ dropped)[..., 0]
        self._solved_out[:, -1, :-1] = self._solved_out[:, :-1, -1]
        np.subtract.at(self._shared_models, self._pairs[1], self._solved_out)

    def with_active(self, active: Effects) -> "ItemModels":
        """Return the models that the same groups' sums give for another mask of active effects."""
        if np.array_equal(active, self.active):
            return self
        return ItemModels(self.by_group, self.parameters, active, self._precision)

    def effect_models(self, pairs: Pairs) -> Floats:
        """Return each pair's quadratic model in all its effects; (pairs, K + C + 1, K + C + 1).

        The item's non-zero slopes, its intercepts and the other groups' active effects are solved
        out. The `pairs` must include all that have an active effect.
        """
        parameters = self.parameters
        is_estimated = np.hstack([parameters.loadings != 0, parameters.has_intercept])
        n_items = len(is_estimated)
        # A pair that has effects needs its item's shared model without those solved out. Such
        # models are put after the J usual ones.
        items = self._pairs[1]
        restored = self._shared_models[items] + self._solved_out
        shared_models = np.concatenate([self._shared_models, restored])
        covariances = inverse_of_submatrices(
            shared_models[:, :-1, :-1], np.vstack([is_estimated, is_estimated[items]])
        )
        model_numbers = np.tile(np.arange(n_items), (parameters.n_groups, 1))
        model_numbers[self._pairs] = n_items + np.arange(len(items))
        numbers = model_numbers[pairs]

        cross, curvatures = self._effect_derivatives(pairs)
        regression = cross[:, :-1].mT @ covariances[numbers]
        gradients = cross[:, -1:].mT - regression @ shared_models[numbers, :-1, -1:]
        curvatures = curvatures - regression @ cross[:, :-1]
        corners = np.zeros((len(curvatures), 1, 1))
        return np.block([[curvatures, gradients], [gradients.mT, corners]])

    @property
    def effect_curvatures(self) -> Floats:
        """The curvature in each effect alone, or zero in pairs without effects; (G, J, K + C)."""
        curvatures = np.zeros(self.active.shape)
        curvatures[self._pairs] = np.abs(self._effect_curvature.diagonal(axis1=1, axis2=2))
        return curvatures

    def step_effects(self, new: Parameters, longest: float) -> tuple[Floats, OriginTerms]:
        """Return the effects after a Newton step, given that the shared parameters went to `new`.

        A pair's step is shortened so that no effect moves by more than `longest`, and effects that
        are not active become zero. The effects have the shape (G, J, K + C).

        With them come the gradient (K,) and the curvature (K, K) of the log-likelihood in the
        factors' origin. Moving that changes nothing, unless an item has an effect on a slope and
        none on its η. The gradient is what these steps leave, as the iteration could swing for ever
        if both answered the same residuals in full.
        """
        old = self.parameters
        active = self.active[self._pairs]
        items = self._pairs[1]
        shared_steps = np.hstack([new.loadings - old.loadings, new.intercepts - old.intercepts])
        gradients = self._cross[:, -1] - (shared_steps[items, None] @ self._cross[:, :-1])[:, 0]
        steps = (self._effect_covariance @ gradients[..., None])[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / longest, 1)
        effects = (old.dif[self._pairs] + steps) * active
        dif = np.zeros(old.dif.shape)
        dif[self._pairs] = effects

        shift = old.n_factors  # the place of the shift, after the slopes
        slopes_without_shift = effects[:, :shift] * ~active[:, [shift]]
        shift_rows = self._effect_curvature[:, shift]
        shift_gradients = gradients[:, shift] - (shift_rows * steps).sum(axis=1)
        origin_terms = OriginTerms(
            gradient=-shift_gradients @ slopes_without_shift,
            curvature=(slopes_without_shift.T * shift_rows[:, shift]) @ slopes_without_shift,
        )
        return _keep_intercepts_ordered(dif, self.active, old, new), origin_terms

    def _effect_derivatives(self, pairs: Pairs) -> tuple[Floats, Floats]:
        """Return the pairs' cross terms (pairs, D + 1, K + C) and curvatures (pairs, K + C, K + C).

        The first D rows of the cross terms are the curvature between the shared parameters and the
        effects, and the last is the gradient in the effects. The second array is the curvature in
        the effects alone. That and the gradient include the effects' prior.
        """
        parameters = self.parameters
        models = self.by_group[pairs]
        if not len(models):
            size = parameters.dif.shape[2]
            return np.zeros((0, size, size)), np.zeros((0, size, size))
        # How each effect moves the group's slopes and intercepts, shape (pairs, D, K + C).
        directions = parameters.effect_directions[pairs[1]]
        cross = models[:, :, :-1] @ directions
        curvatures = directions.mT @ cross[:, :-1] + self._precision * np.eye(directions.shape[2])
        cross[:, -1] -= self._precision * parameters.dif[pairs]
        return cross, curvatures


def _keep_intercepts_ordered(
    dif: Floats, active: Effects, old: Parameters, new: Parameters
) -> Floats:
    """Hold back effects on single intercepts that would close a gap between two of them too fast.

    `dif` is changed in place, and returned. A group's intercepts are drawn toward the `new` shared
    ones, which are in order, a tenth of the way at a time. If it has an effect on every intercept
    of the item, they are drawn toward the group's `old` intercepts instead.
    """
    first = old.n_factors + 1
    intercept_effects = dif[:, :, first:]  # a view
    for g in np.flatnonzero(intercept_effects.any(axis=(1, 2))):
        old_intercepts = old.intercepts + old.dif[g, :, first:]
        has_all = (active[g, :, first:] == old.has_intercept).all(axis=1)
        safe_effects = (old_intercepts - new.intercepts) * has_all[:, None] * old.has_intercept
        for _ in range(200):
            # A gap must keep half of its last width, or half of the shared one. It keeps half of
            # that in b if 2 × intercepts − b is still in order.
            doubled = 2 * (new.intercepts + intercept_effects[g])
            is_safe = new.kinds.are_valid(doubled - old_intercepts)
            is_safe |= new.kinds.are_valid(doubled - new.intercepts) & ~has_all
            if is_safe.all():
                break
            intercept_effects[g, ~is_safe] += 0.1 * (safe_effects - intercept_effects[g])[~is_safe]
    return dif


def inverse_of_submatrices(matrices: Floats, kept: NDArray[np.bool_]) -> Floats:
    """Invert the part of each matrix (n, m, m) in the rows and columns that `kept` (n, m) marks.

    The inverses stand in the same places, with zeros elsewhere. A ridge of 1e-9 is added first.
    """
    is_kept_entry = kept[:, :, None] & kept[:, None]
    identity = np.eye(kept.shape[1])
    padded = np.where(is_kept_entry, matrices + 1e-9 * identity, identity)
    return np.linalg.inv(padded) * is_kept_entry
