"""The covariance Ξ of the first and second moments of the answers, as a product and not a matrix.

There are J items with the answers yⱼ in at most C categories, and K factors θ. The first moments
are the indicators of the categories. The second moments are the products xⱼxₖ, where x holds the
centred answers and is zero where they are missing.

For weights f (J, C) of the categories and V (J, J) of the pairs, Ξ times (f, V) is the covariance
of the moments with s = Σⱼ fⱼ(yⱼ) + ½ xᵀVx. Given θ the items are independent. With mⱼ and vⱼ the
mean and variance of xⱼ there, and gⱼ = fⱼ(yⱼ) + (Vm)ⱼ xⱼ,

    Cov(xⱼ xₖ, s | θ) = mₖ Cov(xⱼ, gⱼ) + mⱼ Cov(xₖ, gₖ) + Vⱼₖ vⱼ vₖ

Ξ times (f, V) is the mean of that over points θ, plus the covariance of the conditional means.
"""

from itertools import count, islice

import numpy as np
from scipy.special import ndtri

from pybjme._assessment.curves import ImpliedMoments
from pybjme._assessment.missingness import Missingness
from pybjme._kernels.layout import Floats


def normal_points(n_points: int, n_factors: int) -> Floats:
    """Evenly spread standard normal points, with a mean of exactly 0 and a covariance of exactly I.

    The shape is (n, K). Half are the normal quantiles of a Kronecker sequence, and half are their
    opposites. SciPy's Sobol points take longer to import than C2 to compute.
    """
    primes = (n for n in count(2) if all(n % d for d in range(2, int(n**0.5) + 1)))
    steps = np.sqrt(list(islice(primes, n_factors)))
    steps[0] = 1 / n_points
    half = ndtri(np.outer(np.arange(n_points // 2) + 0.5, steps) % 1)
    points = np.vstack([half, -half])
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T


class MomentCovariance:
    """Products with Ξ, the covariance of one respondent's moments under a one-group model.

    The integral over θ is a mean over `n_points` points. Which items are answered follows the
    classes of `missingness`. Arrays have the items first and the points last.
    """

    def __init__(self, implied: ImpliedMoments, missingness: Missingness, n_points: int) -> None:
        parameters = implied.parameters
        theta = normal_points(n_points, parameters.n_factors)
        theta = parameters.prior.means[0] + theta @ np.linalg.cholesky(parameters.covariance).T
        self._missingness = missingness
        self._n_points = len(theta)
        self._probabilities = np.ascontiguousarray(
            parameters.probabilities(theta).transpose(1, 2, 0)
        )
        # Centring on the points' own margins keeps Ξ positive definite.
        self._shares = self._probabilities.mean(axis=2)
        categories = np.arange(self._shares.shape[1])
        self._centred = categories - (self._shares @ categories)[:, None]
        # E(xⱼ | θ) and E(xⱼ² | θ) of an answer that is given, each of shape (J, points).
        self._means, self._squares = self._conditional_means(self._centred, self._centred**2)
        self._covariances = self._means @ self._means.T / self._n_points
        # On a long test the term Vⱼₖ vⱼ vₖ decides C2, and the points' error in it would be as
        # large as C2's sampling error. It depends on two η alone, so that error can be taken out.
        error_variances = self._squares - self._means**2
        self._variance_products = missingness.pair_rates * (
            implied.error_products() - error_variances @ error_variances.T / self._n_points
        )
        for share, rates in zip(missingness.shares, missingness.rates[:, :, None], strict=True):
            variances = rates * self._squares - (rates * self._means) ** 2
            rate_variances = rates - rates**2
            self._variance_products += share * (
                variances @ variances.T / self._n_points
                - rate_variances * rate_variances.T * self._covariances**2
            )

    def times(self, singles: Floats, pairs: Floats) -> tuple[Floats, Floats]:
        """Ξ times the weights f = `singles` (J, C) and V = `pairs` (J, J; zero diagonal).

        Returns the covariances of s = Σⱼ fⱼ(yⱼ) + ½ xᵀVx with the categories' indicators (J, C),
        and with the products xⱼxₖ (J, J; zero diagonal). Each class of missingness adds its share.
        """
        singles = singles - (self._shares * singles).sum(axis=1, keepdims=True)
        mean_f, mean_xf = self._conditional_means(singles, singles * self._centred)
        # At a point, E(s | yⱼ) is fⱼ(yⱼ) plus a constant plus a multiple of xⱼ. These collect the
        # constants and the multiples over the classes.
        constant_terms, linear_terms = np.zeros(mean_f.shape), np.zeros(mean_f.shape)
        pair_covariances = np.zeros(pairs.shape)
        answer_rates = np.zeros((len(pairs), 1))
        for share, all_rates in zip(self._missingness.shares, self._missingness.rates, strict=True):
            # Only the items that the class ever answers take part. A slice avoids copies.
            items = slice(None) if all_rates.all() else np.flatnonzero(all_rates)
            item_pairs = (items, items) if isinstance(items, slice) else np.ix_(items, items)
            rates = all_rates[items, None]
            weights = pairs[item_pairs]
            means = rates * self._means[items]  # m
            weighted_means = weights @ means  # Vm
            f_terms = rates * mean_f[items]
            pair_terms = weighted_means * means
            mean_s = f_terms.sum(axis=0) + pair_terms.sum(axis=0) / 2
            mean_s -= mean_s.mean()
            mean_g = f_terms + pair_terms
            covariance = rates * (mean_xf[items] + weighted_means * self._squares[items])
            covariance += means * (mean_s / 2 - mean_g)
            half = covariance @ means.T / self._n_points
            # The moments are centred for the answers that were given, so which those are adds
            # no variance. The terms above count it, and it is taken out again.
            implied = self._covariances[item_pairs]
            half -= implied * (rates - rates**2) * ((weights * implied) @ rates) * rates.T
            pair_covariances[item_pairs] += share * (half + half.T)
            constant_terms[items] += share * rates * (mean_s - mean_g)
            linear_terms[items] += share * rates * weighted_means
            answer_rates[items] += share * rates
        pair_covariances += pairs * self._variance_products
        np.fill_diagonal(pair_covariances, 0)
        sums = (
            self._probabilities @ np.stack([constant_terms, linear_terms], axis=2) / self._n_points
        )
        single_covariances = (
            answer_rates * self._shares * singles + sums[..., 0] + self._centred * sums[..., 1]
        )
        return single_covariances - self._shares * single_covariances.sum(
            axis=1, keepdims=True
        ), pair_covariances

    def _conditional_means(self, *functions: Floats) -> Floats:
        """E(f(yⱼ) | θ) at every point, for each function f that is given as a table (J, C).

        The result has the shape (functions, J, points).
        """
        return (np.stack(functions, axis=1) @ self._probabilities).swapaxes(0, 1)
