"""Nesterov's momentum for EM, restarted when a step opposes it (O'Donoghue and Candès, 2015)."""

import numpy as np

from pybjme._kernels.items import intercept_step_is_safe
from pybjme._model.blocks import BLOCKS, Blocks
from pybjme._model.parameters import Parameters

_UNDONE = 0.7  # the share of a step that the next must take back to count as a swing


class Momentum:
    """Remembers where the last EM step ended, and for how many steps the direction has held."""

    def __init__(self, start: Parameters) -> None:
        self._last, self._n_agreeing = start, 0
        self._last_step, self._n_swings = np.zeros(0), 0

    @property
    def is_swinging(self) -> bool:
        """Whether the last two steps each undid most of the one before."""
        return self._n_swings == 2

    def update(
        self, old: Parameters, new: Parameters, curvatures: Blocks
    ) -> tuple[Parameters, float]:
        """Where to begin the step after the one from `old` to `new`, and how far that one moved.

        The blocks that have `curvatures` are moved on. Those are the log-likelihood's, so that the
        distance is in units of log-likelihood.
        """
        step, velocity = changes(old, new, curvatures), changes(self._last, new, curvatures)
        last, self._last = self._last.blocks, new
        self._n_agreeing = n = self._n_agreeing + 1 if step @ velocity > 0 else 0
        before, self._last_step = self._last_step, step
        undoes = len(before) == len(step) and step @ before < -_UNDONE * (before @ before)
        self._n_swings = self._n_swings % 2 + 1 if undoes else 0
        distance = float(max(step @ step, velocity @ velocity)) / 2
        if n < 2:
            return new, distance
        blocks = {}
        for name in curvatures:
            values = new.blocks[name]
            moved = values + (n - 1) / (n + 2) * (values - last[name])
            blocks[name] = moved * (values != 0) if BLOCKS[name].is_sparse else moved
        ahead = new.with_blocks(blocks)
        has_own = new.dif[:, :, new.n_factors + 1 :].any(axis=(1, 2))
        spare = ahead.conditional.covariances - new.conditional.covariances / 2
        is_proper = np.isfinite(spare).all() and np.linalg.eigvalsh(spare).min() > 0
        if new.factors.is_whole is False:
            is_proper = is_proper and ahead.factors.is_proper(0)
        is_safe = is_proper and all(
            intercept_step_is_safe(
                new.of_group(g).intercepts, ahead.of_group(g).intercepts, new.kinds.for_kernels
            )
            for g in [0, *np.flatnonzero(has_own)]
        )
        return ahead if is_safe else new, distance


def changes(old: Parameters, new: Parameters, curvatures: Blocks) -> np.ndarray:
    """How far each parameter has moved, in standard errors given θ; one vector."""
    before, after = old.blocks, new.blocks
    parts = ((after[name] - before[name]) * np.sqrt(own) for name, own in curvatures.items())
    return np.concatenate([part.ravel() for part in parts])
