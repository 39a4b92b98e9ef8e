"""Multivariate normal regressions within groups, of which the model of the factors is made."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pybjme._kernels.layout import Floats


class CrossProducts(NamedTuple):
    """Each group's weighted sums of products of the predictors (1, x) and n responses y."""

    design: Floats  # (G, 1 + P, 1 + P): Σ (1, x)(1, x)ᵀ
    cross: Floats  # (G, 1 + P, n): Σ (1, x) yᵀ
    squares: Floats  # (G, n, n): Σ y yᵀ

    @classmethod
    def split(cls, sums: Floats, n_responses: int) -> "CrossProducts":
        """From the sums of products of (1, x, y)."""
        n = sums.shape[1] - n_responses
        return cls(sums[:, :n, :n], sums[:, :n, n:], sums[:, n:, n:])

    @property
    def sizes(self) -> Floats:
        """The groups' summed weights, shape (G,)."""
        return self.design[:, 0, 0]

    def of_residuals(self, coefficients: Floats) -> "CrossProducts":
        """The same sums for the responses less what these coefficients (G, 1 + P, n) predict."""
        cross = self.cross - self.design @ coefficients
        squares = self.squares - coefficients.mT @ self.cross - cross.mT @ coefficients
        return CrossProducts(self.design, cross, squares)


@dataclass(frozen=True, eq=False)
class NormalRegression:
    """In each of G groups, n variables are normal around a linear function of P centred others.

    The arrays may have a further axis in front, as they do when they hold derivatives.
    """

    means: Floats  # (G, n): where the predictors are zero
    slopes: Floats  # (G, P, n)
    covariances: Floats  # (G, n, n): of what the predictors leave

    @cached_property
    def precisions(self) -> Floats:
        """The inverse covariances, shape (G, n, n)."""
        return np.linalg.inv(self.covariances)

    @cached_property
    def log_determinants(self) -> Floats:
        """Those of the covariances, shape (G,)."""
        return np.linalg.slogdet(self.covariances)[1]

    @property
    def coefficients(self) -> Floats:
        """The means above the slopes, shape (G, 1 + P, n)."""
        return np.concatenate([self.means[..., None, :], self.slopes], axis=-2)

    def log_likelihood(self, products: CrossProducts) -> float:
        """That of the respondents who have these sums."""
        squares = products.of_residuals(self.coefficients).squares
        constants = self.log_determinants + self.means.shape[1] * np.log(2 * np.pi)
        return -float(products.sizes @ constants + np.vdot(self.precisions, squares)) / 2

    def scoring_terms(
        self, derivatives: "NormalRegression", products: CrossProducts
    ) -> tuple[Floats, Floats]:
        """Each group's gradient (G, Q) and expected information (G, Q, Q) in Q parameters.

        `derivatives` holds those of this regression, with the parameters along a first axis.
        """
        residuals, precisions = products.of_residuals(self.coefficients), self.precisions
        sizes = products.sizes[:, None, None]
        by_coefficient = _by_group(derivatives.coefficients)
        by_covariance = _by_group(derivatives.covariances)

        excess = precisions @ (residuals.squares - sizes * self.covariances) @ precisions
        gradient = by_coefficient @ _by_group((residuals.cross @ precisions)[None]).mT
        gradient += by_covariance @ _by_group(excess[None]).mT / 2

        weighted = products.design @ derivatives.coefficients @ precisions
        information = by_coefficient @ _by_group(weighted).mT
        weighted = precisions @ derivatives.covariances @ precisions
        information += sizes * by_covariance @ _by_group(weighted).mT / 2
        return gradient[..., 0], information

    def scores(self, derivatives: "NormalRegression", values: Floats) -> Floats:
        """Each respondent's gradient, shape (respondents, Q), in a regression of one group.

        `values` has a row (x, y) for each respondent, and `derivatives` is as in `scoring_terms`.
        """
        n_predictors, precision = self.slopes.shape[1], self.precisions[0]
        design = np.column_stack([np.ones(len(values)), values[:, :n_predictors]])
        weighted = (values[:, n_predictors:] - design @ self.coefficients[0]) @ precision
        of_coefficients = (design[:, :, None] * weighted[:, None]).reshape(len(values), -1)
        of_covariances = (weighted[:, :, None] * weighted[:, None] - precision) / 2
        return (
            of_coefficients @ _by_group(derivatives.coefficients)[0].T
            + of_covariances.reshape(len(values), -1) @ _by_group(derivatives.covariances)[0].T
        )


def _by_group(matrices: Floats) -> Floats:
    """From the shape (Q, G, a, b) to (G, Q, a b)."""
    n_parameters, n_groups, n_rows, n_columns = matrices.shape
    return matrices.reshape(n_parameters, n_groups, n_rows * n_columns).swapaxes(0, 1)


def diagonals(matrices: Floats) -> Floats:
    """The diagonal of each matrix in a stack."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def outer_products(vectors: Floats) -> Floats:
    """Each vector in a stack times its own transpose."""
    return vectors[..., :, None] * vectors[..., None, :]


def as_correlations(covariances: Floats) -> Floats:
    """A covariance matrix, or each one in a stack, scaled to a unit diagonal."""
    return covariances / outer_products(np.sqrt(diagonals(covariances)))


def scaled_inverse(covariance: Floats) -> Floats:
    """A generalised inverse whose rank does not depend on the variables' units."""
    scales = outer_products(np.sqrt(np.maximum(covariance.diagonal(), 1e-100)))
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


def null_space(matrix: Floats) -> Floats:
    """An orthonormal basis of the vectors that the matrix takes to zero, as columns."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return vectors[:, values < 1e-9 * max(values.max(initial=0), 1)]
