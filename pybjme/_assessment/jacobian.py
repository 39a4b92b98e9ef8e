"""The Jacobian Δ of one group's moments in its parameters, for the test C2.

There are J items with at most C categories, K factors, and the linear predictors ηⱼ = aⱼᵀθ. The
moments are of two kinds. The "margins" or "singles" (J, C) are the counts of the categories. The
"pairs" are the sums over respondents of the products of two centred answers. They and their weights
are held as symmetric J × J matrices with a zero diagonal.

An item has as many intercepts as its margin has free shares. Taking from the pairs what the
intercepts would change in following the margins leaves moments that no intercept or mean moves.
These are the pairs "net of the margins", and only slopes and factor covariances move them. So does
a lower asymptote, which like a slope moves the pairs of one item, and counts as a slope here.

Ξ is the covariance of the moments, and M is a cheap approximation of its inverse.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._assessment.curves import N_TERMS, ImpliedMoments
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Pairs
from pybjme._model.latent_correlations import mehler


class Jacobian:
    """The derivatives Δ of the margins and of the net pairs, which are sums over respondents.

    The parameters are, in this order, the items' slopes and intercepts that `estimated`
    (J, K + C − 1) marks, and the factors' moments that `pairs` lists as two index arrays (k, m). An
    entry with m < K is the covariance of factors k and m, and one with m = K is the mean of factor
    k.

    `sizes` (J,) has the numbers of respondents to the items, and `pair_sizes` (J, J) those to the
    pairs of items, with zero for a pair that is left out. The attribute `moving` has the positions
    of the slopes and covariances among the parameters.
    """

    def __init__(
        self,
        implied: ImpliedMoments,
        estimated: NDArray[np.bool_],
        pairs: Pairs,
        sizes: Floats,
        pair_sizes: Floats,
    ) -> None:
        parameters = implied.parameters
        correlations = implied.eta_correlations
        shares_by_intercept, coefficients_by_intercept = implied.intercept_derivatives()
        # How an item's Hermite coefficients change if its intercepts follow a category's share.
        is_asymptote = parameters.kinds.is_asymptote
        following = shares_by_intercept * ~is_asymptote[..., None]
        coefficients_by_share = np.linalg.pinv(following, rtol=1e-7) @ coefficients_by_intercept
        # Entry [j, c, k]: the change in the pair (j, k) for one more answer c to item j.
        self._pairs_by_count = np.zeros((*coefficients_by_share.shape[:2], len(sizes)))
        for j in np.flatnonzero(sizes):
            powers = np.vander(correlations[j], N_TERMS, increasing=True)
            self._pairs_by_count[j] = coefficients_by_share[j] @ (implied.coefficients * powers).T
            self._pairs_by_count[j] *= pair_sizes[j] / sizes[j]
        shares_by_variance, coefficients_by_variance = implied.variance_derivatives()
        coefficients_by_variance = coefficients_by_variance - np.einsum(
            "jc,jcn->jn", shares_by_variance, coefficients_by_share
        )
        # Entry [j, k]: the derivative of the net pair (j, k) in Var(ηⱼ).
        self._pairs_by_variance = pair_sizes * mehler(
            coefficients_by_variance, implied.coefficients, correlations
        )
        slopes = implied.slope_coefficients
        # Entry [j, k]: its derivative in Cov(ηⱼ, ηₖ), by Price's theorem.
        self._pairs_by_covariance = pair_sizes * mehler(slopes, slopes, correlations)

        self._implied = implied
        self._places = np.nonzero(estimated)
        self._prior_pairs = pairs
        self._loadings = parameters.loadings
        # (J, C, C): the counts' derivatives in the C − 1 intercepts, and last in Var(ηⱼ).
        self._count_derivatives = sizes[:, None, None] * np.dstack(
            [shares_by_intercept.mT, shares_by_variance[..., None]]
        )
        k = parameters.n_factors
        moves_pairs = np.hstack([np.ones(self._loadings.shape, bool), is_asymptote])
        self._slope_items, places = np.nonzero(estimated & moves_pairs)
        self._factor_pairs = pairs[0][pairs[1] < k], pairs[1][pairs[1] < k]
        # The parameters that move the pairs, which are the slopes and then the covariances.
        self.moving = np.flatnonzero(np.r_[moves_pairs[estimated], pairs[1] < k])

        # A slope moves only its own item's row and column, by this row; shape (slopes, J).
        self._slope_rows = np.zeros((len(places), len(sizes)))
        items, factors = self._slope_items[places < k], places[places < k]
        eta_factor_covariances = parameters.loadings @ parameters.covariance
        self._slope_rows[places < k] = (
            self._pairs_by_covariance[items] * eta_factor_covariances.T[factors]
            + 2 * eta_factor_covariances[items, factors, None] * self._pairs_by_variance[items]
        )
        items, columns = self._slope_items[places >= k], places[places >= k] - k
        net_coefficients = coefficients_by_intercept[items, columns] - np.einsum(
            "jc,jcn->jn", shares_by_intercept[items, columns], coefficients_by_share[items]
        )
        self._slope_rows[places >= k] = pair_sizes[items] * mehler(
            net_coefficients, implied.coefficients, correlations[items]
        )

    def multiples(self, n_rows: int) -> Floats:
        """Multipliers for the rows of the group's chain rule: ½ for a factor's variance, else 1.

        This class adds a step in the covariance (k, m) at both (k, m) and (m, k), so without the
        half a step in a variance would count twice.
        """
        multiples = np.ones(n_rows)
        k, m = self._prior_pairs
        multiples[len(self._places[0]) + np.flatnonzero(k == m)] = 0.5
        return multiples

    def of_margins(self) -> sparse.csr_array:
        """The derivatives of the categories' expected counts, shape (J × C, all parameters).

        Slopes and the factors' moments act through the mean and the variance of each item's η.
        """
        parameters = self._implied.parameters
        by_intercept, by_variance = (
            self._count_derivatives[:, :, :-1],
            self._count_derivatives[:, :, -1:],
        )
        multiples = parameters.kinds.eta_multiples * parameters.has_intercept
        by_mean = by_intercept @ multiples[..., None]
        slopes = parameters.loadings[:, None]
        by_slope = by_mean * parameters.prior.means[0]
        by_slope = by_slope + 2 * by_variance * (slopes @ parameters.covariance)

        # An item's parameter moves only that item's C counts.
        items, places = self._places
        entries = np.dstack([by_slope, by_intercept])[items, :, places]
        n_parameters, n_categories = entries.shape
        n_rows = by_mean.size
        rows = items[:, None] * n_categories + np.arange(n_categories)
        columns = np.arange(n_parameters).repeat(n_categories)
        item_columns = sparse.csr_array(
            (entries.ravel(), (rows.ravel(), columns)), (n_rows, n_parameters)
        )
        k, m = self._prior_pairs
        by_moment = slopes[:, :, k] * np.dstack([2 * by_variance * slopes, by_mean])[:, :, m]
        return sparse.hstack([item_columns, sparse.csr_array(by_moment.reshape(n_rows, -1))], "csr")

    def margin_weights(self, pairs: Floats) -> Floats:
        """The weights of the categories (J, C) that go with the weights `pairs` of the net pairs.

        A weighted sum of net pairs equals the same sum of the raw pairs plus the counts times these
        weights, which cancel the effect of the intercepts. This is the transpose of netting.
        """
        return -(self._pairs_by_count @ pairs[:, :, None])[:, :, 0]

    def net_of_margins(self, singles: Floats, pairs: Floats) -> Floats:
        """The `pairs` (J, J), less what the intercepts would change in following the `singles`.

        `singles` (J, C) are changes or residuals of the categories' counts.
        """
        half = (singles[:, None] @ self._pairs_by_count)[:, 0]
        return pairs - half - half.T

    def times(self, step: Floats) -> Floats:
        """Δ times a `step` in the slopes and then the covariances: the net pairs' change (J, J)."""
        half = np.zeros(self._pairs_by_variance.shape)
        np.add.at(half, self._slope_items, self._slope_rows * step[: len(self._slope_items), None])
        return half + half.T + self._change_from_covariances(step[len(self._slope_items) :])

    def transposed_times(self, pairs: Floats) -> Floats:
        """Δᵀ times the weights `pairs` (J, J) of the net pairs, each pair counted once.

        The result has an entry for each slope, and then for each covariance of the factors.
        """
        slope_gradient = (self._slope_rows * pairs[self._slope_items]).sum(axis=1)
        by_eta_covariance = self._pairs_by_covariance * pairs + np.diag(
            2 * (self._pairs_by_variance * pairs).sum(axis=1)
        )
        return np.concatenate(
            [
                slope_gradient,
                (self._loadings.T @ by_eta_covariance @ self._loadings)[self._factor_pairs],
            ]
        )

    def gram(self, scale: Floats, precision: Floats) -> Floats:
        """The pairs' part of ΔᵀMΔ, a square matrix over the slopes and then the covariances.

        M takes a matrix V of pairs to S ∘ (P (S ∘ V) P), for the `scale` S and the `precision` P,
        both (J, J). The slopes' block has a closed form, and the rest is built column by column.
        """
        items = self._slope_items
        rows = self._slope_rows * scale[items]
        weighted_rows = rows @ precision
        slope_block = precision[np.ix_(items, items)] * (weighted_rows @ rows.T)
        slope_block += weighted_rows[:, items] * weighted_rows[:, items].T
        gram = np.pad(slope_block, (0, len(self._factor_pairs[0])))
        for n, unit in enumerate(np.eye(len(self._factor_pairs[0])), len(items)):
            column = weighted(self._change_from_covariances(unit), scale, precision)
            gram[n] = gram[:, n] = self.transposed_times(column)
        return gram

    def _change_from_covariances(self, step: Floats) -> Floats:
        """The change in the net pairs (J, J) for a `step` in the factors' covariances.

        The step changes the covariances of the items' η, and with them their variances.
        """
        change = np.zeros((self._loadings.shape[1],) * 2)
        change[self._factor_pairs] = step
        eta_covariance_change = self._loadings @ (change + change.T) @ self._loadings.T
        half = self._pairs_by_variance * eta_covariance_change.diagonal()[:, None]
        return self._pairs_by_covariance * eta_covariance_change + half + half.T


def weighted(pairs: Floats, scale: Floats, precision: Floats) -> Floats:
    """M times a matrix V of `pairs`: S ∘ (P (S ∘ V) P), where ∘ is the elementwise product.

    P is the `precision` matrix of the answers, and the `scale` S allows for missing answers. All
    are (J, J). This M is the inverse of Ξ that would hold for normal answers.
    """
    return scale * (precision @ (scale * pairs) @ precision)
