"""How one group's parameters move its margins, and the moments of its pairs net of those.

An item has as many intercepts as its margin has free shares. Taking from the pairs what the
intercepts would change in following the margins leaves moments that no intercept or mean moves.
They are symmetric J × J matrices with a zero diagonal.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._assessment.curves import N_TERMS, ImpliedMoments, mehler
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Pairs


class Jacobian:
    """Δ, for sums over respondents. `pair_sizes` is zero for the pairs that are left out.

    The parameters are the `estimated` ones of the items and the `pairs`, as in `Chain.of_group`.
    """

    def __init__(
        self,
        implied: ImpliedMoments,
        estimated: NDArray[np.bool_],
        pairs: Pairs,
        sizes: Floats,
        pair_sizes: Floats,
    ) -> None:
        parameters, correlations = implied.parameters, implied.eta_correlations
        of_shares, of_coefficients = implied.intercept_derivatives()
        # The change in an item's coefficients for each answer more in a category.
        by_count = np.linalg.pinv(of_shares, rtol=1e-7) @ of_coefficients
        self._by_count = np.zeros((*by_count.shape[:2], len(sizes)))  # (J, C, J)
        for j in np.flatnonzero(sizes):
            powers = np.vander(correlations[j], N_TERMS, increasing=True)
            self._by_count[j] = by_count[j] @ (implied.coefficients * powers).T
            self._by_count[j] *= pair_sizes[j] / sizes[j]
        shares, coefficients = implied.variance_derivatives()
        coefficients = coefficients - np.einsum("jc,jcn->jn", shares, by_count)
        self._by_variance = pair_sizes * mehler(coefficients, implied.coefficients, correlations)
        slopes = implied.slope_coefficients
        self._by_covariance = pair_sizes * mehler(slopes, slopes, correlations)  # Price's theorem

        self._implied, self._places, self._prior = implied, np.nonzero(estimated), pairs
        self._of_margins = sizes[:, None, None] * np.dstack([of_shares.mT, shares[..., None]])
        k, self._loadings = parameters.n_factors, parameters.loadings
        self._items, factors = np.nonzero(estimated[:, :k])
        self._pairs = pairs[0][pairs[1] < k], pairs[1][pairs[1] < k]
        # The parameters that move the pairs, which are the slopes and then the covariances.
        self.moving = np.flatnonzero(np.r_[self._places[1] < k, pairs[1] < k])
        with_factors = parameters.loadings @ parameters.covariance
        # A slope moves only its own item's row and column, by this row; shape (slopes, J).
        self._rows = self._by_covariance[self._items] * with_factors.T[factors]
        self._rows += 2 * with_factors[self._items, factors, None] * self._by_variance[self._items]

    def multiples(self, n_rows: int) -> Floats:
        """For the rows of `Chain.of_group`. Like a covariance, a variance counts twice here."""
        multiples, (k, m) = np.ones(n_rows), self._prior
        multiples[len(self._places[0]) + np.flatnonzero(k == m)] = 0.5
        return multiples

    def of_margins(self) -> sparse.csr_array:
        """The change in the categories' counts, shape (J C, all parameters)."""
        parameters, (items, places), (k, m) = self._implied.parameters, self._places, self._prior
        by_intercept, by_variance = self._of_margins[:, :, :-1], self._of_margins[:, :, -1:]
        multiples = parameters.kinds.eta_multiples * parameters.has_intercept
        by_mean, slopes = by_intercept @ multiples[..., None], parameters.loadings[:, None]
        by_slope = by_mean * parameters.prior.means[0]
        by_slope = by_slope + 2 * by_variance * (slopes @ parameters.covariance)
        own = np.dstack([by_slope, by_intercept])[items, :, places]
        rows = items[:, None] * own.shape[1] + np.arange(own.shape[1])
        columns, n_rows = np.arange(len(own)).repeat(own.shape[1]), by_mean.size
        of_items = sparse.csr_array((own.ravel(), (rows.ravel(), columns)), (n_rows, len(own)))
        of_prior = slopes[:, :, k] * np.dstack([2 * by_variance * slopes, by_mean])[:, :, m]
        return sparse.hstack([of_items, sparse.csr_array(of_prior.reshape(n_rows, -1))], "csr")

    def margin_weights(self, pairs: Floats) -> Floats:
        """Category weights, shape (J, C), that cancel the effect of the intercepts on `pairs`."""
        return -(self._by_count @ pairs[:, :, None])[:, :, 0]

    def net_of_margins(self, singles: Floats, pairs: Floats) -> Floats:
        """Sums for pairs, less what the intercepts would change in following `singles`."""
        half = (singles[:, None] @ self._by_count)[:, 0]
        return pairs - half - half.T

    def times(self, step: Floats) -> Floats:
        """The change in the pairs for a step in the `moving` parameters."""
        half = np.zeros(self._by_variance.shape)
        np.add.at(half, self._items, self._rows * step[: len(self._items), None])
        return half + half.T + self._of_covariances(step[len(self._items) :])

    def transposed_times(self, pairs: Floats) -> Floats:
        """Δᵀ times weights of the pairs, each pair counted once."""
        of_slopes = (self._rows * pairs[self._items]).sum(axis=1)
        of_eta = self._by_covariance * pairs + np.diag(2 * (self._by_variance * pairs).sum(axis=1))
        return np.concatenate(
            [of_slopes, (self._loadings.T @ of_eta @ self._loadings)[self._pairs]]
        )

    def gram(self, scale: Floats, precision: Floats) -> Floats:
        """ΔᵀMΔ in the `moving` parameters, for the M of `weighted`."""
        rows, items = self._rows * scale[self._items], self._items
        turned = rows @ precision
        of_slopes = precision[np.ix_(items, items)] * (turned @ rows.T)
        of_slopes += turned[:, items] * turned[:, items].T
        gram = np.pad(of_slopes, (0, len(self._pairs[0])))
        for n, unit in enumerate(np.eye(len(self._pairs[0])), len(items)):
            column = weighted(self._of_covariances(unit), scale, precision)
            gram[n] = gram[:, n] = self.transposed_times(column)
        return gram

    def _of_covariances(self, step: Floats) -> Floats:
        change = np.zeros((self._loadings.shape[1],) * 2)
        change[self._pairs] = step
        of_eta = self._loadings @ (change + change.T) @ self._loadings.T
        half = self._by_variance * of_eta.diagonal()[:, None]
        return self._by_covariance * of_eta + half + half.T


def weighted(pairs: Floats, scale: Floats, precision: Floats) -> Floats:
    """M times `pairs`, where M is the inverse of Ξ that would hold for normal answers."""
    return scale * (precision @ (scale * pairs) @ precision)
