"""Item curves on a grid of η, and the moments of the answers that follow from them.

Item j has the linear predictor ηⱼ = aⱼᵀθ and the answer yⱼ. There are J items and at most C
categories. Two items' η are bivariate normal with the correlation ρ, so by Mehler's formula

    E f(ηⱼ) g(ηₖ) = Σₙ fₙ gₙ ρⁿ,

where fₙ = E f(η) Hₙ(z) is a "Hermite coefficient": z is η standardised, and Hₙ is the orthonormal
Hermite polynomial of degree n. With N_TERMS terms, that gives every pair's covariance to several
digits for any number of factors.
"""

from functools import cache, cached_property

import numpy as np

from pybjme._families.normal import normal_weights
from pybjme._kernels.layout import Floats
from pybjme._model.latent_correlations import hermite_polynomials, mehler
from pybjme._model.parameters import Parameters

N_TERMS = 40
_GRID = np.linspace(-8, 8, 129)
_STEP = 1e-4
_PAIRS_AT_ONCE = 250_000


@cache
def hermite_weights() -> Floats:
    """Weights that turn values on the grid into Hermite coefficients, shape (N_TERMS, grid)."""
    return hermite_polynomials(_GRID, N_TERMS) * normal_weights(_GRID)


def eta_information(parameters: Parameters, eta: Floats) -> Floats:
    """The Fisher information about η in each item's answer, at η of shape (n, J); shape (n, J).

    It is the sum over the categories of (∂P/∂η)² / P, by central differences.
    """
    above, below = (
        parameters.kinds.probabilities(eta + step, parameters.intercepts)
        for step in (_STEP, -_STEP)
    )
    derivatives = (above - below) / (2 * _STEP)
    return (derivatives**2 / np.maximum((above + below) / 2, 1e-300)).sum(axis=2)


def category_numbers(parameters: Parameters) -> Floats:
    """The default values 0, 1, …, C − 1 of the categories, for each item; shape (J, C)."""
    n_categories = parameters.n_categories
    return np.tile(np.arange(float(n_categories.max())), (len(n_categories), 1))


class ImpliedMoments:
    """The moments that a one-group model implies for single answers and for pairs.

    The categories count as their `values`, shape (J, C), or by default as 0, 1, 2, ….

    Attributes
    ----------
    eta_sd : shape (J,)
        The standard deviation of each item's η, at least 0.01.
    shares : shape (J, C)
        The marginal probabilities of the categories.
    means, variances : shape (J,)
        The marginal moments of the answers.
    coefficients : shape (J, N_TERMS)
        The Hermite coefficients of E(yⱼ | ηⱼ) − E yⱼ, of which the first is zero.
    """

    def __init__(self, parameters: Parameters, values: Floats | None = None) -> None:
        self.parameters = parameters
        # An item without loadings keeps a trace of variance, so that derivatives in it exist.
        self.eta_sd = np.sqrt(np.maximum(parameters.eta_variance, 1e-4))
        self._eta = parameters.loadings @ parameters.prior.means[0] + np.outer(_GRID, self.eta_sd)
        self._values = category_numbers(parameters) if values is None else values
        self.shares, coefficients = self._integrate(self._eta, parameters.intercepts)
        self.means = coefficients[:, 0].copy()
        self.variances = np.vecdot(self.shares, self._values**2) - self.means**2
        # Setting the constant term to zero centres the expected answer.
        self.coefficients = coefficients * (np.arange(N_TERMS) > 0)

    @cached_property
    def eta_correlations(self) -> Floats:
        """The correlations between the items' η, shape (J, J)."""
        scaled = self.parameters.loadings / self.eta_sd[:, None]
        return scaled @ self.parameters.covariance @ scaled.T

    @cached_property
    def covariances(self) -> Floats:
        """The covariances of the expected answers E(yⱼ | θ), shape (J, J).

        Off the diagonal these are also the covariances of the answers themselves.
        """
        return mehler(self.coefficients, self.coefficients, self.eta_correlations)

    @cached_property
    def slope_coefficients(self) -> Floats:
        """The Hermite coefficients of ∂E(yⱼ | η)/∂η, shape (J, N_TERMS − 1)."""
        return self.coefficients[:, 1:] * np.sqrt(np.arange(1, N_TERMS)) / self.eta_sd[:, None]

    def error_products(self) -> Floats:
        """The mean over θ of Var(yⱼ | θ) Var(yₖ | θ), for every pair of items; shape (J, J)."""
        probabilities = self.parameters.kinds.probabilities(self._eta, self.parameters.intercepts)
        variances = (
            np.vecdot(probabilities, self._values**2) - np.vecdot(probabilities, self._values) ** 2
        )
        coefficients = (hermite_weights() @ variances).T
        return mehler(coefficients, coefficients, self.eta_correlations)

    def explained_variance(self, signs: Floats, factors: list[int]) -> float:
        """The variance of E(S | these factors), where S = Σⱼ signsⱼ yⱼ and `signs` is (J,).

        It is the sum of Mehler's series over all pairs of items, with ρ the covariance between
        those parts of their standardised η that the `factors` predict.
        """
        items = np.flatnonzero(signs)
        covariance = self.parameters.covariance
        root = np.linalg.cholesky(covariance[np.ix_(factors, factors)])
        scaled = self.parameters.loadings[items] / self.eta_sd[items, None]
        parts = np.linalg.solve(root, covariance[factors] @ scaled.T).T
        signed = self.coefficients[items] * signs[items, None]
        chunks = np.array_split(np.arange(len(items)), 1 + len(items) ** 2 // _PAIRS_AT_ONCE)
        return float(sum(mehler(signed[c], signed, parts[c] @ parts.T).sum() for c in chunks))

    def expected_sums(self, signs: Floats, k: int, z: Floats) -> Floats:
        """E(Σⱼ signsⱼ yⱼ | factor k), at the standardised values z (n,) of that factor."""
        covariance = self.parameters.covariance
        correlations = self.parameters.loadings @ covariance[k] / self.eta_sd
        correlations /= np.sqrt(covariance[k, k])
        series = signs @ (self.coefficients * correlations[:, None] ** np.arange(N_TERMS))
        # The series is cut short, and is no good in the far tails.
        return signs @ self.means + series @ hermite_polynomials(np.clip(z, -5, 5), N_TERMS)

    def intercept_derivatives(self) -> tuple[Floats, Floats]:
        """Differentiate the categories' shares and the Hermite coefficients in the intercepts.

        The coefficients are those of the expected answer. By forward differences in each item's
        C − 1 intercepts, the results have the shapes (J, C − 1, C) and (J, C − 1, N_TERMS).
        """
        step = _STEP / 1000
        intercepts = self.parameters.intercepts
        units = np.eye(intercepts.shape[1])
        moved = [self._integrate(self._eta, intercepts + step * unit) for unit in units]
        moved_shares, moved_coefficients = (
            np.stack(parts, axis=1) for parts in zip(*moved, strict=True)
        )
        shares, coefficients = self._integrate(self._eta, intercepts)
        share_derivatives = (moved_shares - shares[:, None]) / step
        coefficient_derivatives = (moved_coefficients - coefficients[:, None]) / step
        return share_derivatives, coefficient_derivatives

    def variance_derivatives(self) -> tuple[Floats, Floats]:
        """Differentiate the categories' shares and the Hermite coefficients in Var(ηⱼ).

        The covariances of ηⱼ with the other η are held. For a normal variable this derivative is
        half the expectation of the second derivative in η, which is taken by central differences.
        The results have the shapes (J, C) and (J, N_TERMS).
        """
        step = 10 * _STEP
        intercepts = self.parameters.intercepts
        above, here, below = (self._integrate(self._eta + s, intercepts) for s in (step, 0, -step))
        shares, coefficients = (
            (a - 2 * h + b) / (2 * step**2) for a, h, b in zip(above, here, below, strict=True)
        )
        return shares, coefficients

    def _integrate(self, eta: Floats, intercepts: Floats) -> tuple[Floats, Floats]:
        """Integrate the item curves over a normal η, whose values on the grid are `eta` (grid, J).

        Returns the marginal probabilities of the categories (J, C), and the Hermite coefficients of
        the expected answers (J, N_TERMS), of which the first is the mean answer.
        """
        probabilities = self.parameters.kinds.probabilities(eta, intercepts)
        weights = hermite_weights()
        expected_answers = np.einsum("njc,jc->nj", probabilities, self._values)
        return np.tensordot(weights[0], probabilities, 1), (weights @ expected_answers).T
