"""Each item's quadratic model in what all groups share and in each group's own effects.

In one group, an effect adds to one of an item's slopes, to its η, or to one of its intercepts.
Effects of different groups meet only through the shared parameters, so they can be solved out one
group at a time. A *pair* is a group and an item, and only those that have effects cost anything.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.items import profile_intercepts
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

Effects = NDArray[np.bool_]  # in the shape of `Parameters.dif`
Pairs = tuple[NDArray[np.intp], ...]  # their groups and their items


class OriginTerms(NamedTuple):
    """The items' part of the log-likelihood in the factors' origin; see `step_effects`."""

    gradient: Floats  # (K,)
    curvature: Floats  # (K, K)

    @classmethod
    def none(cls, n_factors: int) -> "OriginTerms":
        """Those of items that can all follow the origin."""
        return cls(np.zeros(n_factors), np.zeros((n_factors, n_factors)))


class ItemModels:
    """From each group's `quadratic_models`, (G, J, D + 1, D + 1), and the `active` effects.

    Those have a normal prior with this `precision`. All other effects go to zero.
    """

    def __init__(
        self, by_group: Floats, parameters: Parameters, active: Effects, precision: float
    ) -> None:
        self.by_group, self.active = by_group, active
        self.parameters, self._precision = parameters, precision
        self._pairs = np.nonzero((active | (parameters.dif != 0)).any(axis=2))
        self._shared = by_group.sum(axis=0)  # with the effects solved out
        self._cross, self._own = self._terms(self._pairs)
        self._inverse = self._solved_out = self._own
        if self.has_effects:
            self._solve_out()
        self.of_loadings = self._shared.copy()  # with the intercepts solved out as well
        profile_intercepts(self.of_loadings, parameters.n_factors, parameters.n_categories)

    @property
    def has_effects(self) -> bool:
        """Whether any is active, or has just been dropped."""
        return len(self._own) > 0

    @property
    def open_gains(self) -> Floats:
        """What a full Newton step of its intercepts and effects would gain each item; (J,)."""
        return -self.of_loadings[:, -1, -1] / 2

    def _solve_out(self) -> None:
        self._inverse = inverse_within(self._own, self.active[self._pairs])
        # An effect that has just been dropped goes to zero, and the gradients are those from there.
        dropped = (self.parameters.dif * ~self.active)[self._pairs][..., None]
        self._cross[:, -1] += (self._own @ dropped)[..., 0]
        self._solved_out = self._cross @ self._inverse @ self._cross.mT
        self._solved_out[:, :-1, -1] -= (self._cross[:, :-1] @ dropped)[..., 0]
        self._solved_out[:, -1, :-1] = self._solved_out[:, :-1, -1]
        np.subtract.at(self._shared, self._pairs[1], self._solved_out)

    def with_active(self, active: Effects) -> "ItemModels":
        """The same sums, for another choice of effects."""
        if np.array_equal(active, self.active):
            return self
        return ItemModels(self.by_group, self.parameters, active, self._precision)

    def of_effects(self, pairs: Pairs) -> Floats:
        """The pairs' models in their own effects with all else solved out.

        The `pairs` must include all that have an active effect.
        """
        parameters, items = self.parameters, self._pairs[1]
        estimated = np.hstack([parameters.loadings != 0, parameters.has_intercept])
        # A pair that has effects needs its item's shared model without those solved out.
        shared = np.concatenate([self._shared, self._shared[items] + self._solved_out])
        covariances = inverse_within(shared[:, :-1, :-1], np.vstack([estimated, estimated[items]]))
        places = np.tile(np.arange(len(estimated)), (parameters.n_groups, 1))
        places[self._pairs] = len(estimated) + np.arange(len(items))
        (cross, own), place = self._terms(pairs), places[pairs]
        through = cross[:, :-1].mT @ covariances[place]
        gradients = cross[:, -1:].mT - through @ shared[place, :-1, -1:]
        corner = np.zeros((len(own), 1, 1))
        return np.block([[own - through @ cross[:, :-1], gradients], [gradients.mT, corner]])

    @property
    def effect_curvatures(self) -> Floats:
        """Each effect's own, in the shape of `active`."""
        curvatures = np.zeros(self.active.shape)
        curvatures[self._pairs] = np.abs(self._own.diagonal(axis1=1, axis2=2))
        return curvatures

    def step_effects(self, new: Parameters, longest: float) -> tuple[Floats, OriginTerms]:
        """The effects that go with the shared parameters' step to `new`.

        With them come the gradient (K,) and the curvature (K, K) of the log-likelihood in the
        factors' origin. Moving that changes nothing, unless an item has an effect on a slope and
        none on its η. The gradient is what these steps leave, as the iteration could swing for ever
        if both answered the same residuals in full.
        """
        old, active = self.parameters, self.active[self._pairs]
        shared = np.hstack([new.loadings - old.loadings, new.intercepts - old.intercepts])
        pull = self._cross[:, -1] - (shared[self._pairs[1], None] @ self._cross[:, :-1])[:, 0]
        steps = (self._inverse @ pull[..., None])[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / longest, 1)
        dif = np.zeros(old.dif.shape)
        dif[self._pairs] = effects = (old.dif[self._pairs] + steps) * active
        k = old.n_factors
        slopes = effects[:, :k] * ~active[:, [k]]
        left = pull[:, k] - (self._own[:, k] * steps).sum(axis=1)
        ordered = _in_order(dif, self.active, old, new)
        return ordered, OriginTerms(-left @ slopes, (slopes.T * self._own[:, k, k]) @ slopes)

    def _terms(self, pairs: Pairs) -> tuple[Floats, Floats]:
        """The effects' curvature with the shared parameters, then their gradient, and their own."""
        parameters, models = self.parameters, self.by_group[pairs]
        if not len(models):
            size = parameters.dif.shape[2]
            return np.zeros((0, size, size)), np.zeros((0, size, size))
        directions = parameters.effect_directions[pairs[1]]
        cross = models[:, :, :-1] @ directions
        own = directions.mT @ cross[:, :-1] + self._precision * np.eye(directions.shape[2])
        cross[:, -1] -= self._precision * parameters.dif[pairs]
        return cross, own


def _in_order(dif: Floats, active: Effects, old: Parameters, new: Parameters) -> Floats:
    """The effects, with those on single intercepts held back where they would close a gap too fast.

    A group's intercepts are drawn toward the shared ones, which are in order. If it has an effect
    on every intercept of the item, they are drawn toward their own last values instead.
    """
    first = old.n_factors + 1
    singly = dif[:, :, first:]
    for g in np.flatnonzero(singly.any(axis=(1, 2))):
        before = old.intercepts + old.dif[g, :, first:]
        has_all = (active[g, :, first:] == old.has_intercept).all(axis=1)
        refuge = (before - new.intercepts) * has_all[:, None] * old.has_intercept
        for _ in range(200):
            # A gap must keep half of its last width, or half of the shared one.
            doubled = 2 * (new.intercepts + singly[g])
            is_safe = new.kinds.are_valid(doubled - before)
            is_safe |= new.kinds.are_valid(doubled - new.intercepts) & ~has_all
            if is_safe.all():
                break
            singly[g, ~is_safe] += 0.1 * (refuge - singly[g])[~is_safe]
    return dif


def inverse_within(matrices: Floats, kept: NDArray[np.bool_]) -> Floats:
    """The inverses of the `kept` rows and columns, with zeros in the others."""
    both, identity = kept[:, :, None] & kept[:, None], np.eye(kept.shape[1])
    return np.linalg.inv(np.where(both, matrices + 1e-9 * identity, identity)) * both
