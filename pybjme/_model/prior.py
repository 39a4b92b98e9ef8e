"""The distribution of the factors: their means and covariances in each group of respondents."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats, Normal


@dataclass(frozen=True)
class LatentPrior:
    """θ is normal within each of G groups. The first is the reference, with means of zero."""

    means: Floats  # (G, K)
    covariances: Floats  # (G, K, K)

    @classmethod
    def centred(cls, covariance: Floats) -> "LatentPrior":
        """One group."""
        return cls(np.zeros((1, len(covariance))), covariance[None])

    @property
    def covariance(self) -> Floats:
        """The reference group's, shape (K, K)."""
        return self.covariances[0]

    @cached_property
    def correlations(self) -> Floats:
        """The reference group's, shape (K, K)."""
        return as_correlations(self.covariance)

    @cached_property
    def precisions(self) -> Floats:
        """The inverse covariances, shape (G, K, K)."""
        return np.linalg.inv(self.covariances)

    @cached_property
    def log_determinants(self) -> Floats:
        """Of the covariances, shape (G,)."""
        return np.linalg.slogdet(self.covariances)[1]

    def normal(self, group: int = 0) -> Normal:
        """One group's distribution, for the kernels."""
        return Normal(self.means[group], self.precisions[group])

    def of_group(self, group: int) -> "LatentPrior":
        """One group alone."""
        return LatentPrior(self.means[[group]], self.covariances[[group]])

    def pooled(self, sizes: Floats) -> "LatentPrior":
        """The mean and covariance of all groups together, as one group."""
        mean = np.average(self.means, axis=0, weights=sizes)
        moments = self.covariances + (self.means - mean)[:, :, None] * (self.means - mean)[:, None]
        return LatentPrior(mean[None], np.average(moments, axis=0, weights=sizes)[None])

    def mean_correlations(self, sizes: Floats) -> Floats:
        """The groups' correlations, averaged; shape (K, K)."""
        return np.average([as_correlations(c) for c in self.covariances], axis=0, weights=sizes)

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> "LatentPrior":
        """The factors `order`, each multiplied by its sign."""
        covariances = self.covariances[:, order[:, None], order] * np.outer(signs, signs)
        # Adding zero turns -0.0 into 0.0.
        return LatentPrior(self.means[:, order] * signs + 0.0, covariances + 0.0)

    def extended(self, n_more: int) -> "LatentPrior":
        """With further standard factors, last, that are uncorrelated with all others."""
        n_groups, n_factors = self.means.shape
        covariances = np.tile(np.eye(n_factors + n_more), (n_groups, 1, 1))
        covariances[:, :n_factors, :n_factors] = self.covariances
        return LatentPrior(np.pad(self.means, [(0, 0), (0, n_more)]), covariances)


def as_correlations(covariance: Floats) -> Floats:
    """A covariance matrix scaled to a unit diagonal."""
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviations, deviations)


def positive_definite(matrix: Floats, smallest: float) -> Floats:
    """A correlation matrix whose eigenvalues were first raised to `smallest`."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= smallest:
        return matrix
    raised = (vectors * np.maximum(values, smallest)) @ vectors.T
    raised = as_correlations((raised + raised.T) / 2)
    np.fill_diagonal(raised, 1)
    return raised
