"""The item parameters and the factor covariance."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.special import expit

from pybjme._kernels.cell import tabulate
from pybjme._kernels.layout import Floats, ItemTable

# The logistic curve is closest to the normal ogive with its slope divided by this, as in mirt.
LOGISTIC_SCALE = 1.702


@dataclass(frozen=True)
class Parameters:
    """One point in the parameter space of the multidimensional graded response model."""

    loadings: Floats  # (J, K)
    intercepts: Floats  # (J, C − 1), falling along a row; entries past an item's last are ignored
    n_categories: NDArray[np.int64]  # (J,)
    covariance: Floats  # (K, K)

    @property
    def n_factors(self) -> int:
        """K."""
        return self.loadings.shape[1]

    @property
    def has_intercept(self) -> NDArray[np.bool_]:
        """Which entries of `intercepts` are parameters, shape (J, C − 1)."""
        return np.arange(self.intercepts.shape[1]) < self.n_categories[:, None] - 1

    @property
    def correlations(self) -> Floats:
        """The factor correlations, shape (K, K)."""
        deviations = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(deviations, deviations)

    @property
    def spread(self) -> Floats:
        """The variance of each item's η, shape (J,)."""
        return ((self.loadings @ self.covariance) * self.loadings).sum(axis=1)

    @property
    def communalities(self) -> Floats:
        """The share of each latent response's variance that is η's, shape (J,)."""
        return self.spread / (LOGISTIC_SCALE**2 + self.spread)

    @property
    def standardized(self) -> Floats:
        """Loadings of unit-variance factors on unit-variance latent responses, shape (J, K)."""
        deviations = np.sqrt(np.diag(self.covariance))
        return self.loadings * deviations / np.sqrt(LOGISTIC_SCALE**2 + self.spread)[:, None]

    @property
    def explained(self) -> Floats:
        """The communalities' sum, shared out among the factors as psych does, shape (K,)."""
        return (self.correlations * (self.standardized.T @ self.standardized)).sum(axis=0)

    def probabilities(self, theta: Floats) -> Floats:
        """P of every category, item after item, at θ of shape (n, K); shape (n, Σⱼ Cⱼ)."""
        edge = np.full((len(self.loadings), 1), np.inf)
        cuts = np.hstack([edge, np.where(self.has_intercept, self.intercepts, -edge), -edge])
        item, category = np.nonzero(np.arange(cuts.shape[1]) < self.n_categories[:, None])
        eta = (theta @ self.loadings.T)[:, item]
        upper, lower = cuts[item, category], cuts[item, category + 1]
        return expit(eta + upper) * expit(-eta - lower) * -np.expm1(lower - upper)

    def category_curves(self, j: int, k: int, theta: Floats) -> Floats:
        """P of item j's categories at the values `theta` of factor k, shape (len(theta), Cⱼ)."""
        one = slice(j, j + 1)
        item = Parameters(
            self.loadings[one, [k]], self.intercepts[one], self.n_categories[one], np.eye(1)
        )
        return item.probabilities(theta[:, None])

    def restandardized(self, shift: Floats, scale: Floats) -> Self:
        """The same item curves for the factors (θ − shift) / scale."""
        intercepts = self.intercepts + (self.loadings @ shift)[:, None]
        return replace(self, loadings=self.loadings * scale, intercepts=intercepts)

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> Self:
        """The same model with the factors `order`, each multiplied by its sign."""
        # Adding zero turns -0.0 into 0.0.
        loadings = np.ascontiguousarray(self.loadings[:, order] * signs) + 0.0
        covariance = self.covariance[np.ix_(order, order)] * np.outer(signs, signs) + 0.0
        return replace(self, loadings=loadings, covariance=covariance)

    def tabulate(self, n_nodes: int, dtype: DTypeLike) -> tuple[ItemTable, Floats]:
        """The kernels' table, and the part of log P that they leave out, shape (J, C)."""
        n_items, n_intercepts = self.intercepts.shape
        categories = np.zeros((n_items, n_intercepts + 1, 2), dtype)
        log_gaps = tabulate(self.intercepts, self.n_categories, categories)
        loadings = self.loadings.astype(dtype, order="C")
        rule = hermite_rule(n_nodes).astype(dtype)
        return ItemTable(loadings, categories, self.n_categories, rule), log_gaps


@cache
def hermite_rule(n_nodes: int) -> Floats:
    """Gauss-Hermite nodes and weights for a standard normal variable, shape (n_nodes, 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return np.column_stack([nodes, weights / weights.sum()])


@cache
def triangle_positions(n_factors: int) -> NDArray[np.intp]:
    """The index, shape (K, K), that turns a packed lower triangle into a symmetric matrix."""
    positions = np.zeros((n_factors, n_factors), dtype=np.intp)
    rows, columns = np.tril_indices(n_factors)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions
