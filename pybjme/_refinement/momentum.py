"""Nesterov's momentum for EM, restarted when a step opposes it (O'Donoghue and Candès, 2015).

A *step* goes from where an EM step began to where it ended. The *velocity* goes from the end of
the step before to the end of this one, and so includes the extrapolation between them. Both are
measured in the standard errors that the parameters would have if the factors θ were known.
"""

import numpy as np

from pybjme._kernels.items import intercept_step_is_safe
from pybjme._model.blocks import BLOCKS, Blocks
from pybjme._model.parameters import Parameters

_UNDONE = 0.7  # the share of a step that the next must take back to count as a swing


class Momentum:
    """Remembers where the last EM step ended, and for how many steps the direction has held."""

    def __init__(self, start: Parameters) -> None:
        self._last_end = start
        self._last_step = np.zeros(0)
        self._n_agreeing = 0  # the steps in a row that pointed along the velocity
        self._n_swings = 0  # the steps in a row that undid the one before, counted 1, 2, 1, 2, …

    @property
    def is_swinging(self) -> bool:
        """Whether the last two steps each undid most of the one before."""
        return self._n_swings == 2

    def update(
        self, old: Parameters, new: Parameters, curvatures: Blocks
    ) -> tuple[Parameters, float]:
        """Record the step from `old` to `new`. Return where to begin the next, and a distance.

        After n agreeing steps the next begins at new + (n − 1) / (n + 2) × (new − last end), in the
        blocks that have `curvatures`. It begins at `new` if n < 2, or if that point is not safe.
        The distance is half the squared length of the step or of the velocity, whichever is longer.
        As the curvatures are the log-likelihood's, it is in units of log-likelihood.
        """
        step = standardized_changes(old, new, curvatures)
        velocity = standardized_changes(self._last_end, new, curvatures)
        distance = float(max(step @ step, velocity @ velocity)) / 2
        last_end, last_step = self._last_end, self._last_step
        self._last_end, self._last_step = new, step

        if len(last_step) == len(step) and step @ last_step < -_UNDONE * (last_step @ last_step):
            self._n_swings = self._n_swings % 2 + 1
        else:
            self._n_swings = 0
        if step @ velocity > 0:
            self._n_agreeing += 1
        else:
            self._n_agreeing = 0
        if self._n_agreeing < 2:
            return new, distance

        weight = (self._n_agreeing - 1) / (self._n_agreeing + 2)
        blocks = {}
        for name in curvatures:
            values = new.blocks[name]
            blocks[name] = values + weight * (values - last_end.blocks[name])
            if BLOCKS[name].is_sparse:
                blocks[name] = blocks[name] * (values != 0)  # a dropped parameter stays zero
        extrapolated = new.with_blocks(blocks)
        if is_safe_extrapolation(new, extrapolated):
            return extrapolated, distance
        return new, distance


def is_safe_extrapolation(new: Parameters, extrapolated: Parameters) -> bool:
    """Whether the parameters may jump from `new` to `extrapolated`.

    The factors' covariances must keep more than half of their size in every direction, and the
    items' families must allow the move of the intercepts in every group.
    """
    margin = extrapolated.conditional.covariances - new.conditional.covariances / 2
    if not (np.isfinite(margin).all() and np.linalg.eigvalsh(margin).min() > 0):
        return False
    # A structured model has only residual covariances, and what they imply must be checked too.
    if new.factors.is_whole is False and not extrapolated.factors.is_proper(0):
        return False
    has_intercept_effects = new.dif[:, :, new.n_factors + 1 :].any(axis=(1, 2))
    return all(
        intercept_step_is_safe(
            new.of_group(g).intercepts, extrapolated.of_group(g).intercepts, new.kinds.for_kernels
        )
        for g in [0, *np.flatnonzero(has_intercept_effects)]
    )


def standardized_changes(old: Parameters, new: Parameters, curvatures: Blocks) -> np.ndarray:
    """Return (new − old) × √curvature for the blocks in `curvatures`, as one flat vector.

    That is how far each parameter has moved, in its standard errors given θ.
    """
    parts = [
        (new.blocks[name] - old.blocks[name]) * np.sqrt(curvature)
        for name, curvature in curvatures.items()
    ]
    return np.concatenate([part.ravel() for part in parts])
