"""The distribution of the factors: their means and covariances in each group of respondents."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pybjme._kernels.layout import Floats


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


class CovariateMoments(NamedTuple):
    """Those of P covariates in each group. The likelihood takes them as given."""

    means: Floats  # (G, P)
    covariances: Floats  # (G, P, P)

    def explained(self, regression: Floats) -> Floats:
        """What effects of shape (P, K) add to the factors' covariances, shape (G, K, K)."""
        return regression.T @ self.covariances @ regression


def as_correlations(covariance: Floats) -> Floats:
    """A covariance matrix scaled to a unit diagonal."""
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviations, deviations)


def scaled_inverse(covariance: Floats) -> Floats:
    """A generalised inverse whose rank does not depend on the variables' units."""
    scales = np.outer(*2 * [np.sqrt(np.maximum(covariance.diagonal(), 1e-100))])
    return np.linalg.pinv(covariance / scales, 1e-7, hermitian=True) / scales


def positive_definite(matrix: Floats, smallest: float) -> Floats:
    """A correlation matrix whose eigenvalues were first raised to `smallest`."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= smallest:
        return matrix
    raised = (vectors * np.maximum(values, smallest)) @ vectors.T
    raised = as_correlations((raised + raised.T) / 2)
    np.fill_diagonal(raised, 1)
    return raised
