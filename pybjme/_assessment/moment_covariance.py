"""The covariance Ξ of the first and second moments of the answers, as a product and not a matrix.

Ξ times (f, V) is the covariance of the moments with s = Σⱼ fⱼ(yⱼ) + ½ xᵀVx, where x holds the
centred answers and is zero where they are missing. Given θ the items are independent. With mⱼ and
vⱼ the mean and variance of xⱼ there, and gⱼ = fⱼ(yⱼ) + (Vm)ⱼ xⱼ,

    Cov(xⱼ xₖ, s | θ) = mₖ Cov(xⱼ, gⱼ) + mⱼ Cov(xₖ, gₖ) + Vⱼₖ vⱼ vₖ

To its mean over points θ comes the covariance of the conditional means.
"""

from itertools import count, islice

import numpy as np
from scipy.special import ndtri

from pybjme._assessment.curves import ImpliedMoments
from pybjme._assessment.missingness import Missingness
from pybjme._kernels.layout import Floats


def normal_points(n_points: int, n_factors: int) -> Floats:
    """Evenly spread points with a mean of zero and a covariance of one, shape (n, K).

    They are a Kronecker sequence. SciPy's Sobol points take longer to import than C2 to compute.
    """
    primes = (n for n in count(2) if all(n % d for d in range(2, int(n**0.5) + 1)))
    steps = np.sqrt(list(islice(primes, n_factors)))
    steps[0] = 1 / n_points
    half = ndtri(np.outer(np.arange(n_points // 2) + 0.5, steps) % 1)
    points = np.vstack([half, -half])
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T


class MomentCovariance:
    """Ξ for one respondent. Arrays have the items first and the points last."""

    def __init__(self, implied: ImpliedMoments, missingness: Missingness, n_points: int) -> None:
        parameters = implied.parameters
        theta = normal_points(n_points, parameters.n_factors)
        theta = parameters.prior.means[0] + theta @ np.linalg.cholesky(parameters.covariance).T
        self._missingness, self._n_points = missingness, len(theta)
        self._probabilities = np.ascontiguousarray(
            parameters.probabilities(theta).transpose(1, 2, 0)
        )
        # Centring on the points' own margins keeps Ξ positive definite.
        self._shares = self._probabilities.mean(axis=2)
        scores = np.arange(self._shares.shape[1])
        self._centred = scores - (self._shares @ scores)[:, None]
        self._means, self._squares = self._expected(self._centred, self._centred**2)
        self._covariances = self._means @ self._means.T / self._n_points
        # On a long test the term Vⱼₖ vⱼ vₖ decides C2, and the points' error in it would be as
        # large as C2's sampling error. It depends on two η alone, so that error can be taken out.
        errors = self._squares - self._means**2
        self._variance_products = missingness.pair_rates * (
            implied.error_products() - errors @ errors.T / self._n_points
        )
        for share, rates in zip(missingness.shares, missingness.rates[:, :, None], strict=True):
            variances, spread = rates * self._squares - (rates * self._means) ** 2, rates - rates**2
            self._variance_products += share * (
                variances @ variances.T / self._n_points - spread * spread.T * self._covariances**2
            )

    def times(self, singles: Floats, pairs: Floats) -> tuple[Floats, Floats]:
        """Ξ times weights of the categories (J, C) and of the pairs (J, J; zero diagonal)."""
        singles = singles - (self._shares * singles).sum(axis=1, keepdims=True)
        mean_f, mean_xf = self._expected(singles, singles * self._centred)
        with_one, with_x = np.zeros(mean_f.shape), np.zeros(mean_f.shape)
        of_pairs, answer_rates = np.zeros(pairs.shape), np.zeros((len(pairs), 1))
        for share, all_rates in zip(*self._missingness[:2], strict=True):
            own = slice(None) if all_rates.all() else np.flatnonzero(all_rates)
            both = (own, own) if isinstance(own, slice) else np.ix_(own, own)
            rates, weights = all_rates[own, None], pairs[both]
            means = rates * self._means[own]
            pull = weights @ means
            of_f, of_x = rates * mean_f[own], pull * means
            mean_s = of_f.sum(axis=0) + of_x.sum(axis=0) / 2
            mean_s -= mean_s.mean()
            mean_g = of_f + of_x
            covariance = rates * (mean_xf[own] + pull * self._squares[own])
            covariance += means * (mean_s / 2 - mean_g)
            half = covariance @ means.T / self._n_points
            # The moments are centred for the answers that were given, so which those are adds
            # no variance. The terms above count it, and it is taken out again.
            implied = self._covariances[both]
            half -= implied * (rates - rates**2) * ((weights * implied) @ rates) * rates.T
            of_pairs[both] += share * (half + half.T)
            with_one[own] += share * rates * (mean_s - mean_g)
            with_x[own] += share * rates * pull
            answer_rates[own] += share * rates
        of_pairs += pairs * self._variance_products
        np.fill_diagonal(of_pairs, 0)
        sums = self._probabilities @ np.stack([with_one, with_x], axis=2) / self._n_points
        of_singles = (
            answer_rates * self._shares * singles + sums[..., 0] + self._centred * sums[..., 1]
        )
        return of_singles - self._shares * of_singles.sum(axis=1, keepdims=True), of_pairs

    def _expected(self, *functions: Floats) -> Floats:
        """E f(yⱼ | θ) for functions of shape (J, C); shape (functions, J, points)."""
        return (np.stack(functions, axis=1) @ self._probabilities).swapaxes(0, 1)
