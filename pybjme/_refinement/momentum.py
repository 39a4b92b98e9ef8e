"""Nesterov's momentum for EM, restarted when a step opposes it (O'Donoghue and Candès, 2015)."""

from dataclasses import replace

import numpy as np

from pybjme._kernels.items import intercept_step_is_safe
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.prior import LatentPrior


class Momentum:
    """Remembers where the last EM step ended, and for how many steps the direction has held."""

    def __init__(self, start: Parameters) -> None:
        self._last, self._n_agreeing = flattened(start), 0

    def update(
        self, old: Parameters, new: Parameters, curvatures: Floats, allowed: bool
    ) -> tuple[Parameters, float]:
        """Where to begin the step after the one from `old` to `new`, and how far that one moved.

        `curvatures` are those of the log-likelihood in the slopes, the intercepts and the prior, so
        that the distance is in units of log-likelihood.
        """
        point, metric = flattened(new), curvatures / 2
        step, velocity = point - flattened(old), point - self._last
        self._last = point
        agrees = allowed and step * metric @ velocity > 0
        self._n_agreeing = n = self._n_agreeing + 1 if agrees else 0
        ahead = _unflattened(point + (n - 1) / (n + 2) * velocity, new) if n > 1 else None
        return ahead or new, float(max(metric @ step**2, metric @ velocity**2))


def _arrays(parameters: Parameters) -> list[Floats]:
    prior = parameters.prior
    dif = np.zeros(0) if parameters.dif is None else parameters.dif
    return [parameters.loadings, parameters.intercepts, prior.means, prior.covariances, dif]


def flattened(parameters: Parameters) -> Floats:
    """The slopes, intercepts, means, covariances and effects in one vector."""
    return np.concatenate([part.ravel() for part in _arrays(parameters)])


def _unflattened(point: Floats, near: Parameters) -> Parameters | None:
    """`point` with the zeros of `near`, or None if it is too close to leaving the model."""
    parts, first = [], 0
    for like in _arrays(near):
        parts.append(point[first : first + like.size].reshape(like.shape))
        first += like.size
    loadings, intercepts, means, covariances, dif = parts
    if not intercept_step_is_safe(near.intercepts, intercepts, near.kinds.for_kernels):
        return None
    if np.linalg.eigvalsh(covariances - near.prior.covariances / 2).min() <= 0:
        return None
    loadings, prior = loadings * (near.loadings != 0), LatentPrior(means, covariances)
    effects = None if near.dif is None else dif * (near.dif != 0)
    return replace(near, loadings=loadings, intercepts=intercepts, prior=prior, dif=effects)
