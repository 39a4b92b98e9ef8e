"""Multivariate normal regressions within groups, and small tools for covariance matrices.

In each of G groups, n responses y are regressed on P predictors x: y ~ N(Bᵀ(1, x), Σ). The
coefficients B have shape (1 + P, n), and Ω is the precision Σ⁻¹. Q counts the parameters in which a
regression is differentiated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pybjme._kernels.layout import Floats


class CrossProducts(NamedTuple):
    """Each group's weighted sums of products of the predictors (1, x) and n responses y."""

    design: Floats  # (G, 1 + P, 1 + P): the sum of (1, x)(1, x)ᵀ
    cross: Floats  # (G, 1 + P, n): the sum of (1, x) yᵀ
    squares: Floats  # (G, n, n): the sum of y yᵀ

    @classmethod
    def split(cls, sums: Floats, n_responses: int) -> "CrossProducts":
        """Cut each group's matrix of the summed products of (1, x, y) into its three parts."""
        n = sums.shape[1] - n_responses
        return cls(sums[:, :n, :n], sums[:, :n, n:], sums[:, n:, n:])

    @property
    def sizes(self) -> Floats:
        """The groups' summed weights, shape (G,)."""
        return self.design[:, 0, 0]

    def of_residuals(self, coefficients: Floats) -> "CrossProducts":
        """The sums of products with y replaced by the residuals y − Bᵀ(1, x).

        `coefficients` holds B for each group, shape (G, 1 + P, n).
        """
        cross = self.cross - self.design @ coefficients
        squares = self.squares - coefficients.mT @ self.cross - cross.mT @ coefficients
        return CrossProducts(self.design, cross, squares)


@dataclass(frozen=True, eq=False)
class NormalRegression:
    """In each of G groups, n variables are normal around a linear function of P centred others.

    The arrays may have a further axis in front, as they do when they hold derivatives.
    """

    means: Floats  # (G, n): the means where the predictors are zero
    slopes: Floats  # (G, P, n)
    covariances: Floats  # (G, n, n): the residual covariances Σ

    @cached_property
    def precisions(self) -> Floats:
        """The inverse covariances, shape (G, n, n)."""
        return np.linalg.inv(self.covariances)

    @cached_property
    def log_determinants(self) -> Floats:
        """The log determinant of each group's covariance matrix, shape (G,)."""
        return np.linalg.slogdet(self.covariances)[1]

    @property
    def coefficients(self) -> Floats:
        """The matrices B: a row of means above the rows of slopes, shape (G, 1 + P, n)."""
        return np.concatenate([self.means[..., None, :], self.slopes], axis=-2)

    def log_likelihood(self, products: CrossProducts) -> float:
        """The normal log-likelihood of the data with these sums of products, over all groups.

        A group of size N, whose residuals have the summed products R, adds −(N log det Σ + N n log
        2π + tr(Ω R)) / 2.
        """
        squares = products.of_residuals(self.coefficients).squares
        constants = self.log_determinants + self.means.shape[1] * np.log(2 * np.pi)
        return -float(products.sizes @ constants + np.vdot(self.precisions, squares)) / 2

    def scoring_terms(
        self, derivatives: "NormalRegression", products: CrossProducts
    ) -> tuple[Floats, Floats]:
        """Each group's gradient (G, Q) and expected information (G, Q, Q), for Fisher scoring.

        `derivatives` holds dB and dΣ in each of Q parameters, along a first axis. With X the rows
        (1, x), E the residuals and N the group's size:

            gradient[q] = tr(dB[q]ᵀ XᵀE Ω) + tr(dΣ[q] Ω (EᵀE − N Σ) Ω) / 2
            information[q, r] = tr(dB[q]ᵀ XᵀX dB[r] Ω) + N tr(dΣ[q] Ω dΣ[r] Ω) / 2
        """
        residuals = products.of_residuals(self.coefficients)
        precisions = self.precisions
        sizes = products.sizes[:, None, None]
        coefficient_jacobian = _flattened(derivatives.coefficients)
        covariance_jacobian = _flattened(derivatives.covariances)

        coefficient_gradient = residuals.cross @ precisions
        excess_scatter = precisions @ (residuals.squares - sizes * self.covariances) @ precisions
        gradient = coefficient_jacobian @ _flattened(coefficient_gradient[None]).mT
        gradient += covariance_jacobian @ _flattened(excess_scatter[None]).mT / 2

        weighted_coefficients = products.design @ derivatives.coefficients @ precisions
        weighted_covariances = precisions @ derivatives.covariances @ precisions
        information = coefficient_jacobian @ _flattened(weighted_coefficients).mT
        information += sizes * covariance_jacobian @ _flattened(weighted_covariances).mT / 2
        return gradient[..., 0], information

    def respondent_gradients(self, derivatives: "NormalRegression", values: Floats) -> Floats:
        """The gradient of each respondent's log-likelihood in Q parameters; (respondents, Q).

        The regression must have one group. `values` has a row (x, y) for each respondent, and
        `derivatives` holds dB and dΣ in each parameter, along a first axis. With the residual e,
        the gradient is (1, x)(Ω e)ᵀ in B, and (Ω e eᵀ Ω − Ω) / 2 in Σ.
        """
        n_respondents = len(values)
        n_predictors = self.slopes.shape[1]
        precision = self.precisions[0]
        design = np.column_stack([np.ones(n_respondents), values[:, :n_predictors]])
        residuals = values[:, n_predictors:] - design @ self.coefficients[0]
        weighted = residuals @ precision
        coefficient_gradients = design[:, :, None] * weighted[:, None]
        covariance_gradients = (weighted[:, :, None] * weighted[:, None] - precision) / 2
        coefficient_jacobian = _flattened(derivatives.coefficients)[0]
        covariance_jacobian = _flattened(derivatives.covariances)[0]
        return (
            coefficient_gradients.reshape(n_respondents, -1) @ coefficient_jacobian.T
            + covariance_gradients.reshape(n_respondents, -1) @ covariance_jacobian.T
        )


def _flattened(matrices: Floats) -> Floats:
    """Flatten each matrix and put the groups first: from shape (Q, G, a, b) to (G, Q, a b)."""
    n_parameters, n_groups, n_rows, n_columns = matrices.shape
    return matrices.reshape(n_parameters, n_groups, n_rows * n_columns).swapaxes(0, 1)


def diagonals(matrices: Floats) -> Floats:
    """The diagonal of each matrix in a stack."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def outer_products(vectors: Floats) -> Floats:
    """The outer product v vᵀ of each vector in a stack, from shape (..., n) to (..., n, n)."""
    return vectors[..., :, None] * vectors[..., None, :]


def as_correlations(covariances: Floats) -> Floats:
    """A covariance matrix, or each one in a stack, scaled to a unit diagonal."""
    return covariances / outer_products(np.sqrt(diagonals(covariances)))


def scaled_inverse(covariance: Floats) -> Floats:
    """A generalised inverse of a covariance matrix, whose rank does not depend on the units.

    It is the pseudo-inverse of the correlation matrix, scaled back. Eigenvalues under 1e-7 of the
    largest count as zero.
    """
    scales = outer_products(np.sqrt(np.maximum(covariance.diagonal(), 1e-100)))
    return np.linalg.pinv(covariance / scales, 1e-7, hermitian=True) / scales


def positive_definite(matrix: Floats, smallest: float) -> Floats:
    """Make a correlation matrix positive definite, by raising its eigenvalues to `smallest`.

    The result is scaled to a unit diagonal again, which can take an eigenvalue a little under
    `smallest`. A matrix with no smaller eigenvalue is returned as it is.
    """
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= smallest:
        return matrix
    raised = (vectors * np.maximum(values, smallest)) @ vectors.T
    raised = as_correlations((raised + raised.T) / 2)
    np.fill_diagonal(raised, 1)
    return raised


def null_space(matrix: Floats) -> Floats:
    """An orthonormal basis of the vectors that a matrix M takes to zero, as columns.

    They are the eigenvectors of MᵀM whose eigenvalues are under 1e-9 × max(the largest, 1).
    """
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return vectors[:, values < 1e-9 * max(values.max(initial=0), 1)]
