"""Correlations of the traits that follow from fewer parameters, which are called paths.

The K traits and H second-order factors have the covariances Ψ, and the traits have the loadings Γ
on the second-order factors. The traits' correlations are then (I + Γ) Ψ (I + Γ)ᵀ off the diagonal.
Each entry of Γ and Ψ is fixed or is a path, and entries may share one.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.prior import positive_definite

_STEPS, _SETTLED = 50, 1e-10


@dataclass(frozen=True, eq=False)
class PathModel:
    """Γ and Ψ, stacked to the shape (2, K + H, K + H)."""

    names: tuple[Hashable, ...]  # of the second-order factors
    numbers: NDArray[np.intp]  # each entry's path, or −1
    values: Floats  # of the fixed entries, with I + Γ in place of Γ

    @property
    def n_traits(self) -> int:
        """K."""
        return len(self.numbers[0]) - len(self.names)

    @property
    def n_paths(self) -> int:
        """Q."""
        return int(self.numbers.max()) + 1

    @cached_property
    def generic(self) -> Floats:
        """Paths without any chance equality, shape (Q,)."""
        return np.random.default_rng(0).uniform(0.2, 0.5, self.n_paths)

    @cached_property
    def is_related(self) -> NDArray[np.bool_]:
        """The pairs of traits whose correlation is not always zero, shape (K, K)."""
        return self.correlations(self.generic) != np.eye(self.n_traits)

    def matrices(self, paths: Floats) -> tuple[Floats, Floats]:
        """The traits' rows of I + Γ, and Ψ, for paths of shape (…, Q)."""
        padded = np.concatenate([paths, np.zeros((*paths.shape[:-1], 1))], axis=-1)
        both = padded[..., self.numbers] + self.values
        return both[..., 0, : self.n_traits, :], both[..., 1, :, :]

    def correlations(self, paths: Floats) -> Floats:
        """The traits', shape (…, K, K)."""
        loadings, covariances = self.matrices(paths)
        return np.where(np.eye(self.n_traits, dtype=bool), 1, loadings @ covariances @ loadings.mT)

    def slopes(self, paths: Floats) -> Floats:
        """The derivatives of `correlations`, shape (Q, K, K)."""
        steps = 1e-4 * np.eye(self.n_paths)
        return (self.correlations(paths + steps) - self.correlations(paths - steps)) / 2e-4

    def residual_variances(self, paths: Floats) -> Floats:
        """What the second-order factors leave of each trait, shape (K,)."""
        k, (loadings, covariances) = self.n_traits, self.matrices(paths)
        own = loadings[:, k:]
        return 1 - ((own @ covariances[k:, k:] + 2 * covariances[:k, k:]) * own).sum(axis=1)

    def start(self, correlations: Floats, smallest: float) -> Floats:
        """The paths that are nearest to some correlations, with each loadings' sum positive."""
        paths, k = np.zeros(self.n_paths), self.n_traits
        for numbers in self.numbers[0, :k, k:].T:
            own = np.flatnonzero(numbers >= 0)
            vector = np.linalg.eigh(correlations[np.ix_(own, own)])[1][:, -1]
            paths[numbers[own]] = np.where(vector * np.sign(vector.sum() or 1) < 0, -0.4, 0.4)
        return self.fitted(paths, correlations, np.zeros(k, bool), smallest)[0]

    def fitted(
        self, paths: Floats, scatter: Floats, is_standard: NDArray[np.bool_], smallest: float
    ) -> tuple[Floats, Floats]:
        """The paths and standard deviations of highest normal likelihood, by Fisher scoring.

        The traits that `is_standard` keep a variance of one. No eigenvalue of the correlations goes
        under `smallest`, unless the fixed values leave no choice.
        """
        logs = np.where(is_standard, 0, np.log(scatter.diagonal()) / 2)
        now, free, n = np.r_[paths, logs], np.eye(len(logs))[~is_standard], self.n_paths

        def at(point: Floats) -> tuple[float, Floats, Floats]:
            matrix = self.correlations(point[:n])
            relative = scatter * np.exp(-point[n:] - point[n:, None])
            values, vectors = np.linalg.eigh(matrix)
            if values[0] < smallest:
                return 1e9 * (1 - values[0]), matrix, relative
            misfit = np.vdot((vectors / values) @ vectors.T, relative)
            return misfit + np.log(values).sum() + 2 * point[n:].sum(), matrix, relative

        cost, matrix, relative = at(now)
        for _ in range(_STEPS):
            slopes = np.concatenate(
                [self.slopes(now[:n]), (free[:, None] + free[..., None]) * matrix]
            )
            precision = np.linalg.inv(positive_definite(matrix, smallest))
            weighted = (precision @ slopes @ precision).reshape(len(slopes), matrix.size)
            curvature = weighted @ slopes.reshape(weighted.shape).T + 1e-9 * np.eye(len(slopes))
            step = np.linalg.solve(curvature, weighted @ (relative - matrix).ravel())
            step = np.r_[step[:n], step[n:] @ free] / max(2 * np.abs(step).max(initial=0), 1)
            trials = ((point, *at(point)) for point in now + step * 0.5 ** np.arange(12)[:, None])
            better = next((trial for trial in trials if trial[1] < cost - _SETTLED), None)
            if better is None:
                break
            now, cost, matrix, relative = better
        return now[:n], np.exp(now[n:])
