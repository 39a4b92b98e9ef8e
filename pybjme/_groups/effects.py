"""Each item's quadratic model in what all groups share and in each group's own effects.

An effect adds to one of an item's slopes in one group, or shifts its η there. Effects of different
groups meet only through the shared parameters, so they can be solved out one group at a time.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

Effects = NDArray[np.bool_]  # (G, J, K + 1): on each slope, and last the shift


class EffectModels:
    """From each group's `quadratic_models`, (G, J, D + 1, D + 1), and the `active` effects."""

    def __init__(
        self, models: Floats, parameters: Parameters, active: Effects, precision: float
    ) -> None:
        assert parameters.dif is not None
        self._models, self._parameters, self._active = models, parameters, active
        self._effects = parameters.dif
        n_items, n_factors = parameters.loadings.shape
        # How each effect moves the item's slopes and intercepts, shape (J, D + 1, K + 1).
        directions = np.zeros((n_items, models.shape[2], n_factors + 1))
        directions[:, :n_factors, :n_factors] = np.eye(n_factors)
        directions[:, n_factors:-1, -1] = parameters.kinds.eta_multiples * parameters.has_intercept
        # The curvature of the effects with the shared parameters; its last row is their gradient.
        self._cross = models @ directions
        self._own = directions.mT @ self._cross + precision * np.eye(n_factors + 1)
        self._cross[:, :, -1] -= precision * parameters.dif
        # An effect that has just been dropped goes to zero, and the gradients are those from there.
        dropped = np.where(active, 0, parameters.dif)[..., None]
        if dropped.any():
            self._models = models = models.copy()
            models[:, :, -1, :-1] += (self._cross[:, :, :-1] @ dropped)[..., 0]
            models[:, :, :-1, -1] = models[:, :, -1, :-1]
            self._cross[:, :, -1] += (self._own @ dropped)[..., 0]
        self._inverse = _inverse_within(self._own, active)

    @cached_property
    def shared(self) -> Floats:
        """The models of the shared parameters with the effects solved out, (J, D + 1, D + 1)."""
        groups, items = np.nonzero(self._active.any(axis=2))
        cross, shared = self._cross[groups, items], self._models.sum(axis=0)
        np.subtract.at(shared, items, cross @ self._inverse[groups, items] @ cross.mT)
        return shared

    @property
    def curvatures(self) -> Floats:
        """Each effect's own, shape (G, J, K + 1)."""
        return np.abs(_diagonal(self._own))

    def origin_model(self, new: Parameters, effects: Floats) -> tuple[Floats, Floats]:
        """The gradient (K,) and curvature (K, K) of the log-likelihood in the factors' origin.

        Moving it changes nothing, unless an item has an effect on a slope and none on its η.
        The gradient is what the step to `new` and `effects` leaves. That step answers the same
        residuals, and if both answered them in full the iteration could swing for ever.
        """
        slopes = (effects[:, :, :-1] * ~self._active[:, :, -1:]).reshape(-1, effects.shape[2] - 1)
        steps = effects - self._effects * self._active
        gradients = self._pull(new)[:, :, -1] - (self._own[:, :, -1] * steps).sum(axis=2)
        return -gradients.ravel() @ slopes, (slopes.T * self._own[:, :, -1, -1].ravel()) @ slopes

    def stepped(self, new: Parameters, longest: float) -> Floats:
        """The effects that go with the shared parameters' step to `new`."""
        steps = (self._inverse @ self._pull(new)[..., None])[..., 0]
        return (self._effects + np.clip(steps, -longest, longest)) * self._active

    def _pull(self, new: Parameters) -> Floats:
        """The effects' gradients, (G, J, K + 1), once the shared parameters are at `new`."""
        old = self._parameters
        step = np.hstack([new.loadings - old.loadings, new.intercepts - old.intercepts])
        return self._cross[:, :, -1] - (step[:, None] @ self._cross[:, :, :-1])[:, :, 0]

    @cached_property
    def tests(self) -> tuple[Floats, Floats]:
        """Each effect's estimate and its variance given θ, both (G, J, K + 1).

        Those of an effect that is not active are what it would get if it alone were added.
        """
        parameters, cross = self._parameters, self._cross[:, :, :-1]
        estimated = np.hstack([parameters.loadings != 0, parameters.has_intercept])
        covariance = _inverse_within(self.shared[:, :-1, :-1], estimated)
        shared_step = covariance @ self.shared[:, :-1, -1:]
        pull = self._cross[:, :, -1] - (shared_step.mT @ cross)[:, :, 0]

        through = cross @ self._inverse
        of_active = _diagonal(self._inverse) + (through * (covariance @ through)).sum(axis=2)
        steps = (self._inverse @ pull[..., None])[..., 0]
        rest = cross - through @ self._own
        curvature = _diagonal(self._own - self._own @ self._inverse @ self._own)
        curvature = np.maximum(curvature - (rest * (covariance @ rest)).sum(axis=2), 1e-9)
        added = (pull - (self._own @ steps[..., None])[..., 0]) / curvature
        estimates = np.where(self._active, self._effects + steps, added)
        return estimates, np.where(self._active, of_active, 1 / curvature)


def _diagonal(matrices: Floats) -> Floats:
    return matrices.diagonal(axis1=-2, axis2=-1)


def _inverse_within(matrices: Floats, kept: NDArray[np.bool_]) -> Floats:
    """The inverses of the `kept` rows and columns, with zeros in the others."""
    inverses, some = np.zeros(matrices.shape), kept.any(axis=-1)
    both, identity = kept[some][:, :, None] & kept[some][:, None], np.eye(kept.shape[-1])
    inverses[some] = (
        np.linalg.inv(np.where(both, matrices[some] + 1e-9 * identity, identity)) * both
    )
    return inverses
