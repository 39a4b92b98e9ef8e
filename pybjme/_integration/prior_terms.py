"""The parts of Louis's identity that belong to the factors' distribution N(m, Σ) in one group.

With u = Σ⁻¹(θ − m), the log prior's gradient in mean k is uₖ, that in covariance (k, l) is
uₖuₗ − Σ⁻¹ₖₗ, and that in a variance is half of that. Let v = (u, 1, x), with any covariates x.
Every parameter is then a *pair* of indices whose gradient is the product of those two entries of v,
up to a constant: (k, K) is the mean of factor k, and (k, K + 1 + p) the effect of covariate p on
it. With covariates, Σ and m are those given the covariates.

A tile has `width` respondents with M nodes each, whose `shares` are their posterior probabilities.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.passes import EStepSums
from pybjme._integration.nodes import Nodes
from pybjme._integration.sketch import sketched
from pybjme._kernels.layout import Floats, posterior_covariances, triangle_positions
from pybjme._kernels.nodes import Sketch
from pybjme._model.chain import Pairs
from pybjme._model.parameters import Parameters


def prior_information(
    parameters: Parameters, pairs: Pairs, sums: EStepSums, covariate_sums: Floats
) -> Floats:
    """The complete-data information of the `pairs` in one group, shape (pairs, pairs).

    `sums` has the posterior moments of θ, and `covariate_sums` the sums of products of (1, x). Let
    S be the sum of E vvᵀ over the N respondents, P be Σ⁻¹ padded with zeros, and A ∘ B have the
    entry AₖₚBₗᵣ + AₖᵣBₗₚ for the pairs (k, l) and (p, r). The result is P ∘ S + S ∘ P − N P ∘ P,
    with the rows and columns of variances halved.
    """
    firsts, seconds = pairs
    n_factors = parameters.n_factors
    cross = sums.first_moments[None]
    if len(parameters.regression):
        cross = np.vstack([cross, sums.cross])
    moments = np.block([[sums.second_moments, cross.T], [cross, covariate_sums]])  # of (θ, 1, x)
    theta_to_v = np.eye(len(moments))
    theta_to_v[: n_factors + 1, : n_factors + 1] = _theta_to_u(parameters)
    scatter = theta_to_v @ moments @ theta_to_v.T
    precision = np.pad(parameters.normal.precision, (0, len(cross)))

    def paired(left: Floats, right: Floats) -> Floats:
        """`left` ∘ `right`, with a row and a column for each pair."""
        straight = left[np.ix_(firsts, firsts)] * right[np.ix_(seconds, seconds)]
        crossed = left[np.ix_(firsts, seconds)] * right[np.ix_(seconds, firsts)]
        return straight + crossed

    with_scatter = paired(precision, scatter) + paired(scatter, precision)
    multipliers = _half_for_variances(pairs)
    information = with_scatter - sums.size * paired(precision, precision)
    return information * np.outer(multipliers, multipliers)


class PriorGradients:
    """The log prior's gradients in the `pairs`, at every node of one tile.

    If the nodes have the facets integrated out, `of_facets` (2 F, M, width) has the gradients in
    each facet's mean and variance without their constants, as means given the dense node.

    Attributes
    ----------
    facet_pairs : two arrays
        Which of the pairs belong to such facets, and their rows in `of_facets`.
    """

    def __init__(
        self, nodes: Nodes, pairs: Pairs, sketch: Sketch, of_facets: Floats | None = None
    ) -> None:
        block, parameters = nodes.posterior.block, nodes.posterior.parameters
        self._nodes = nodes
        self._pairs = pairs
        self._sketch = sketch
        self._multipliers = _half_for_variances(pairs)
        self._respondent_weights = block.weights[0]  # (1, width)
        self._theta_to_u = _theta_to_u(parameters)

        theta_to_u = self._theta_to_u.astype(nodes.thetas.dtype)
        v = theta_to_u[:, :-1] @ nodes.thetas + theta_to_u[:, -1:]  # (M, K + 1, width)
        # (K + 1, width): each respondent's (u, 1) at θ = 0.
        self._offsets: Floats = np.broadcast_to(self._theta_to_u[:, -1:], v.shape[1:])
        if len(parameters.regression):
            assert block.covariates is not None
            shifts = block.shifts(parameters.regression @ self._theta_to_u[:, :-1].T)[0]
            self._offsets = self._offsets - shifts
            v = np.hstack([v - shifts, block.covariates.repeat(len(v), 0)])
        v = np.ascontiguousarray(v.swapaxes(0, 1))

        # (pairs, M, width): the gradients without their constants.
        self._gradients = np.empty((len(pairs[0]), *v.shape[1:]), v.dtype)
        for gradient, first, second in zip(self._gradients, *pairs, strict=True):
            np.multiply(v[first], v[second], out=gradient)
        self._gradients[self._multipliers < 1] /= 2
        self.facet_pairs: Pairs = np.zeros(0, np.intp), np.zeros(0, np.intp)
        if of_facets is not None:
            integrated = np.flatnonzero(pairs[0] >= parameters.n_dense)
            firsts, seconds = pairs[0][integrated], pairs[1][integrated]
            # A facet has no covariance with another factor, and no covariate acts on it.
            assert ((seconds == firsts) | (seconds == parameters.n_factors)).all()
            self.facet_pairs = integrated, 2 * (firsts - parameters.n_dense) + (firsts == seconds)
            self._gradients[integrated] = of_facets[self.facet_pairs[1]]

    def means(self, shares: Floats) -> Floats:
        """The gradients' posterior means with their constants, shape (pairs, width).

        They are the gradients of each respondent's marginal log-likelihood.
        """
        firsts, seconds = self._pairs
        n_factors = len(self._theta_to_u) - 1
        # Means and effects have no constant, and read the padding.
        precision = np.pad(self._theta_to_u[:-1, :-1], (0, 1))
        constants = precision[firsts, np.minimum(seconds, n_factors)] * self._multipliers
        return np.einsum("pmi,mi->pi", self._gradients, shares) - constants[:, None]

    def deviations(self, shares: Floats) -> Floats:
        """The gradients less their means under `shares`, sketched; (pairs, columns × width)."""
        return sketched(self._gradients, shares, self._respondent_weights, self._sketch)[0]

    def rule_error(self) -> Floats:
        """The nodes' error in the gradients' summed covariance, shape (pairs, pairs).

        It is measured under the Gaussian posterior, where the exact covariance is known. Nearly all
        the information on a factor is missing for those who were not asked about it, and what the
        others give would be lost in this error. The effects' gradients are linear in θ, and have
        none. That of a facet which is integrated out is small, and is left.
        """
        n_factors = len(self._theta_to_u) - 1
        measured = np.setdiff1d(np.flatnonzero(self._pairs[1] <= n_factors), self.facet_pairs[0])
        multipliers = self._multipliers[measured]
        exact = self._gaussian_covariance(self._pairs[0][measured], self._pairs[1][measured])
        # Under the Gaussian, the nodes' shares are the rule's weights.
        gaussian_shares = np.broadcast_to(self._nodes.rule_weights, self._gradients.shape[1:])
        gaussian_shares = gaussian_shares.astype(self._gradients.dtype, order="C")
        deviations = self.deviations(gaussian_shares)[measured]
        difference = deviations @ deviations.T - exact * np.outer(multipliers, multipliers)
        error = np.zeros((len(self._multipliers),) * 2)
        error[np.ix_(measured, measured)] = difference
        return error

    def _gaussian_covariance(self, firsts: NDArray[np.intp], seconds: NDArray[np.intp]) -> Floats:
        """The weighted sum of the exact covariances of the vₖvₗ under the Gaussian posteriors.

        k runs through `firsts` and l through `seconds`, within (u, 1). For a normal v with the mean
        e and W = E vvᵀ, the covariance of vₖvₗ and vₚvᵣ is WₖₚWₗᵣ + WₖᵣWₗₚ − 2 eₖeₗeₚeᵣ.
        """
        n_factors = len(self._theta_to_u) - 1
        states = self._nodes.posterior.state[0].T.astype(np.float64)
        weights = self._respondent_weights[0]
        used, places = np.unique(np.r_[firsts, seconds], return_inverse=True)
        firsts, seconds = np.split(places, 2)
        linear_map = self._theta_to_u[used, :-1]
        means = states[:, :n_factors] @ linear_map.T + self._offsets[used].T
        theta_covariances = posterior_covariances(states[:, n_factors:], n_factors)
        covariances = linear_map @ theta_covariances @ linear_map.T
        moments = covariances + means[:, :, None] * means[:, None]
        triangles = moments[:, *np.tril_indices(len(used))]
        # The weighted sums of the products of any two entries of W, by their packed positions.
        products = (triangles.T * weights) @ triangles
        position = triangle_positions(len(used))
        total = products[position[np.ix_(firsts, firsts)], position[np.ix_(seconds, seconds)]]
        total += products[position[np.ix_(firsts, seconds)], position[np.ix_(seconds, firsts)]]
        mean_products = means[:, firsts] * means[:, seconds]
        total -= 2 * (mean_products.T * weights) @ mean_products
        return total


def _theta_to_u(parameters: Parameters) -> Floats:
    """The matrix that takes (θ, 1) to (u, 1), where u = Σ⁻¹(θ − m); shape (K + 1, K + 1)."""
    mean, precision = parameters.normal.mean, parameters.normal.precision
    return np.block([[precision, -(precision @ mean)[:, None]], [0 * mean, 1]])


def _half_for_variances(pairs: Pairs) -> Floats:
    """The multiplier of each pair's gradient: ½ for a variance, and 1 for all others."""
    return np.where(pairs[0] == pairs[1], 0.5, 1.0)
