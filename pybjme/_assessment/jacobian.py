"""How the parameters move the moments of pairs, once the intercepts have matched the margins.

An item has as many intercepts as its margin has free shares. So the margins are used up, and C2 is
a statistic of the pairs alone: symmetric J × J matrices with a zero diagonal.
"""

from collections.abc import Iterator

import numpy as np

from pybjme._assessment.curves import N_TERMS, ImpliedMoments, mehler
from pybjme._kernels.layout import Floats
from pybjme._model.table import ParameterTable

# Directions of the parameters with a smaller share of the largest eigenvalue are not identified.
_RANK_TOLERANCE = 1e-9


class Jacobian:
    """Δ, for sums over respondents. `pair_sizes` is zero for the pairs that are left out."""

    def __init__(
        self, implied: ImpliedMoments, table: ParameterTable, sizes: Floats, pair_sizes: Floats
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

        numbering, self._loadings = table.numbering(parameters), parameters.loadings
        numbers = numbering["loadings"]
        self._items, factors = np.nonzero(numbers >= 0)
        self._numbers = np.unique(numbers[numbers >= 0], return_inverse=True)[1]
        self._n_slopes = int(self._numbers.max(initial=-1)) + 1
        self._pairs = np.nonzero(np.tril(numbering["covariances"][0] >= 0))
        with_factors = parameters.loadings @ parameters.covariance
        # A slope moves only its own item's row and column, by this row; shape (slopes, J).
        self._rows = self._by_covariance[self._items] * with_factors.T[factors]
        self._rows += 2 * with_factors[self._items, factors, None] * self._by_variance[self._items]

    def margin_weights(self, pairs: Floats) -> Floats:
        """Category weights, shape (J, C), that cancel the effect of the intercepts on `pairs`."""
        return -(self._by_count @ pairs[:, :, None])[:, :, 0]

    def net_of_margins(self, singles: Floats, pairs: Floats) -> Floats:
        """Sums for pairs, less what the intercepts would change in following `singles`."""
        half = (singles[:, None] @ self._by_count)[:, 0]
        return pairs - half - half.T

    def times(self, step: Floats) -> Floats:
        """The change in the pairs for a step in the slopes and then the factor covariances."""
        half = np.zeros(self._by_variance.shape)
        np.add.at(half, self._items, self._rows * step[self._numbers, None])
        return half + half.T + self._of_covariances(step[self._n_slopes :])

    def transposed_times(self, pairs: Floats) -> Floats:
        """Δᵀ times weights of the pairs, each pair counted once."""
        of_slopes = np.bincount(self._numbers, (self._rows * pairs[self._items]).sum(axis=1))
        of_eta = self._by_covariance * pairs + np.diag(2 * (self._by_variance * pairs).sum(axis=1))
        return np.concatenate(
            [of_slopes, (self._loadings.T @ of_eta @ self._loadings)[self._pairs]]
        )

    def inverse_root(self, scale: Floats, precision: Floats) -> Floats:
        """R with RRᵀ = (ΔᵀMΔ)⁺ for the M of `weighted`. It has as many columns as Δ has rank."""
        rows, items = self._rows * scale[self._items], self._items
        turned = rows @ precision
        of_slopes = precision[np.ix_(items, items)] * (turned @ rows.T)
        of_slopes += turned[:, items] * turned[:, items].T
        n_slopes, size = self._n_slopes, self._n_slopes + len(self._pairs[0])
        gram = np.zeros((size, size))
        np.add.at(gram, np.ix_(self._numbers, self._numbers), of_slopes)
        for n, column in enumerate(self._covariance_columns(), n_slopes):
            gram[n] = gram[:, n] = self.transposed_times(weighted(column, scale, precision))
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        kept = values > _RANK_TOLERANCE * values.max(initial=0)
        return vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]

    def _covariance_columns(self) -> Iterator[Floats]:
        return map(self._of_covariances, np.eye(len(self._pairs[0])))

    def _of_covariances(self, step: Floats) -> Floats:
        change = np.zeros((self._loadings.shape[1],) * 2)
        change[self._pairs] = step
        of_eta = self._loadings @ (change + change.T) @ self._loadings.T
        half = self._by_variance * of_eta.diagonal()[:, None]
        return self._by_covariance * of_eta + half + half.T


def weighted(pairs: Floats, scale: Floats, precision: Floats) -> Floats:
    """M times `pairs`, where M is the inverse of Ξ that would hold for normal answers."""
    return scale * (precision @ (scale * pairs) @ precision)
