"""The distribution of the factors: their means and covariances in each group of respondents."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pybjme._kernels.layout import Floats, Normal


@dataclass(frozen=True)
class LatentPrior:
    """θ is normal within each of G groups."""

    means: Floats  # (G, K)
    covariances: Floats  # (G, K, K)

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
