"""Each respondent's posterior by importance sampling, and the likelihood that follows from it."""

from functools import cached_property

import numpy as np
from scipy.special import expit, gammaln, logsumexp

from truth.model import probabilities


def cell_terms(codes, eta, group, is_gpcm):
    """log P of the `codes` (n, 1, J) at η (n, M, J), and its slopes in η and in the parameters.

    The last is a function of the weights (n, M) of the draws. It gives the mean slopes in the
    intercepts (n, J, C − 1) and in the asymptotes (n, J).
    """
    intercepts = group.intercepts
    seen, category, item = codes >= 0, np.maximum(codes, 0), np.arange(len(intercepts))
    chosen = category[:, 0, :, None] == np.arange(intercepts.shape[1] + 1)
    if is_gpcm:
        p = probabilities(eta, intercepts, True, 0)
        log_p = np.log(np.take_along_axis(p, category[..., None], axis=-1)[..., 0] + 1e-30)
        slope = category - p @ np.arange(p.shape[-1], dtype=p.dtype)

        def in_parameters(weights):
            slopes = (chosen - np.einsum("nm,nmjc->njc", weights, p))[..., 1:]
            return slopes * seen[:, 0, :, None], np.zeros(seen[:, 0].shape)

        return log_p * seen, slope * seen, in_parameters

    cuts = np.pad(intercepts, [(0, 0), (1, 1)], constant_values=[(0, 0), (np.inf, -np.inf)])
    upper, lower = (cuts[item, category + n] for n in (0, 1))
    # A category that only the careless chose can be narrower than the rounding of float32.
    width = -np.expm1(lower - upper).astype(eta.dtype)
    upper, lower = upper.astype(eta.dtype), lower.astype(eta.dtype)
    above, below = expit(-eta - upper), expit(eta + lower)
    # σ(η + upper) − σ(η + lower), written without a difference of large terms.
    log_p = np.log(np.maximum((1 - above) * (1 - below), 1e-30) * width)
    of_width = (1 / width - 1)[:, 0]
    in_asymptotes = np.zeros_like(eta[..., :1])
    if group.asymptotes.any():
        # A right answer was known or guessed, and only the share that was known moves with η.
        c, known = group.asymptotes.astype(eta.dtype), np.exp(log_p)
        p = c * (category == 1) + (1 - c) * known
        log_p, in_asymptotes = np.log(p), ((category == 1) - known) / p
        above = above * (1 - c) * known / p

    def in_parameters(weights):
        of_upper = (weights[:, None] @ above)[:, 0] + of_width
        of_lower = (weights[:, None] @ below)[:, 0] + of_width
        slopes = chosen[..., 1:] * of_upper[..., None] - chosen[..., :-1] * of_lower[..., None]
        return slopes * seen[:, 0, :, None], ((weights[:, None] @ in_asymptotes) * seen)[:, 0]

    return log_p * seen, (above - below) * seen, in_parameters


def posterior_mode(codes, centres, group, is_gpcm):
    """By Newton's method: the modes (n, F) and the curvature there (n, F, F).

    A right answer that may be a guess can have a negative curvature, which counts as none.
    """
    precision, theta = np.linalg.inv(group.covariance), centres.copy()
    products = group.slopes[:, :, None] * group.slopes[:, None]
    for _ in range(30):
        eta = (theta @ group.slopes.T)[:, None] + np.array([-1e-4, 1e-4])[:, None]
        slope = cell_terms(codes[:, None], eta, group, is_gpcm)[1]
        of_cells = np.maximum((slope[:, 0] - slope[:, 1]) / 2e-4, 0)
        curvature = precision + np.tensordot(of_cells, products, 1)
        gradient = slope.mean(axis=1) @ group.slopes - (theta - centres) @ precision
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        longest = np.abs(step @ group.slopes.T).max(axis=1, keepdims=True)
        theta += step * np.log1p(longest + 1e-9) / (longest + 1e-9)
        if longest.max() < 1e-3:
            break
    return theta, curvature


class Draws:
    """Weighted draws from the posteriors of some `rows` of one group, who count as attentive."""

    def __init__(self, model, g, rows, n_draws, seed=0):
        self.group = group = model.groups[g]
        self.covariates, codes = model.sample.covariates[rows], model.sample.codes[rows]
        self.centres = group.mean + self.covariates @ group.effects
        modes, curvature = posterior_mode(codes, self.centres, group, model.is_gpcm)
        if group.asymptotes.any():  # any answer may be a guess, so the lower tail is the prior's
            curvature = 0.7 * curvature + 0.3 * np.linalg.inv(group.covariance)
        # The tails of a t distribution are wider than any posterior's.
        rng, n, df = np.random.default_rng(seed), modes.shape[1], 10 + modes.shape[1]
        z = rng.standard_normal((len(rows), n_draws // 2, n))
        z /= np.sqrt(rng.chisquare(df, (*z.shape[:2], 1)) / df)
        z, roots = (
            np.stack([z, -z], 2).reshape(len(z), -1, n),
            np.linalg.cholesky(np.linalg.inv(curvature)),
        )
        self.theta = modes[:, None] + z @ roots.mT
        log_proposal = gammaln((df + n) / 2) - gammaln(df / 2) - n / 2 * np.log(df / 2)
        log_proposal -= (df + n) / 2 * np.log1p((z**2).sum(axis=2) / df)
        log_proposal -= np.linalg.slogdet(roots)[1][:, None]
        self.pulled = (self.theta - self.centres[:, None]) @ np.linalg.inv(group.covariance)
        log_prior = -np.vecdot(self.pulled, self.theta - self.centres[:, None]) / 2
        log_prior -= np.linalg.slogdet(group.covariance)[1] / 2
        eta = self.theta.astype(np.float32) @ group.slopes.T.astype(np.float32)
        log_p, self._slope, self._in_parameters = cell_terms(
            codes[:, None], eta, group, model.is_gpcm
        )
        self.logs = log_p.sum(axis=2, dtype=float) + log_prior - log_proposal

    def shares(self, part=slice(None)):
        """The weights of all draws, which are zero outside a `part` of them."""
        shares, logs = np.zeros(self.logs.shape, np.float32), self.logs[:, part]
        shares[:, part] = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
        return shares

    def moments(self):
        """The posterior means and variances, each of shape (n, F)."""
        shares = self.shares()[:, None]
        means = (shares @ self.theta)[:, 0]
        return means, (shares @ (self.theta - means[:, None]) ** 2)[:, 0]

    def log_likelihoods(self, part=slice(None)):
        return logsumexp(self.logs[:, part], axis=1) - np.log(self.logs[:, part].shape[1])

    def scores(self, part):
        """The log-likelihoods' derivatives in all fields of `Group`, shape (n, entries)."""
        shares = self.shares(part)
        of_slopes = (self._slope * shares[..., None]).mT @ self.theta.astype(np.float32)
        of_mean = (shares[:, None] @ self.pulled)[:, 0]
        squares = (self.pulled * shares[..., None]).mT @ self.pulled
        of_covariance = (squares - np.linalg.inv(self.group.covariance)) / 2
        of_effects = self.covariates[:, :, None] * of_mean[:, None]
        of_intercepts, of_asymptotes = self._in_parameters(shares)
        parts = of_slopes, of_intercepts, of_mean, of_covariance, of_effects, of_asymptotes
        return np.hstack([part.reshape(len(shares), -1) for part in parts], dtype=np.float32)


def careless_log_likelihoods(model):
    """log(share × likelihood) of each respondent in the careless classes together, shape (N,).

    The items that have the same number of categories share a Dirichlet-multinomial distribution.
    """
    codes, shares = model.sample.codes, model.shares[model.sample.groups]
    usual, logs = np.bincount(model.n_categories).argmax(), np.zeros((2, len(codes)))
    for size in np.unique(model.n_categories):
        counts = (codes[:, model.n_categories == size, None] == np.arange(size)).sum(axis=1)
        for row, alpha in zip(logs, (30, 1e-6 if model.is_worded_one_way else 0.1), strict=True):
            row += (gammaln(counts + alpha) - gammaln(alpha)).sum(axis=1)
            row += gammaln(size * alpha) - gammaln(size * alpha + counts.sum(axis=1))
        if size == usual:
            of_mode = (
                usual * np.take_along_axis(shares, 1 + counts.argmax(axis=1)[:, None], 1)[:, 0]
            )
    with np.errstate(divide="ignore"):
        return np.logaddexp(logs[0] + np.log(shares[:, 0]), logs[1] + np.log(of_mode))


class Likelihood:
    """That of the whole sample. Two halves of the draws give two independent estimates."""

    def __init__(self, model, n_draws=64):
        self.model, sample = model, model.sample
        self._rows = [np.flatnonzero(sample.groups == g) for g in range(len(model.groups))]
        self._draws = [Draws(model, g, rows, n_draws) for g, rows in enumerate(self._rows)]
        self._halves = slice(n_draws // 2), slice(n_draws // 2, None)
        self._of_careless = careless_log_likelihoods(model)
        self._log_attentive = np.log1p(-model.shares.sum(axis=1))[sample.groups]
        self.careless = np.exp(self._of_careless - self._by_respondent(slice(None)))

    def _in_order(self, by_group):
        return np.concatenate(by_group)[np.argsort(np.concatenate(self._rows))]

    def _by_respondent(self, part):
        attentive = self._in_order([draws.log_likelihoods(part) for draws in self._draws])
        return np.logaddexp(attentive + self._log_attentive, self._of_careless)

    @cached_property
    def value(self):
        """The log-likelihood, with the bias of few draws taken out, and its standard error."""
        first, second = (self._by_respondent(half) for half in self._halves)
        weights, each = self.model.sample.weights, self._by_respondent(slice(None))
        error = np.linalg.norm(weights * (first - second)) / 2
        return weights @ (2 * each - (first + second) / 2), error

    @cached_property
    def moments(self):
        """The means and variances of all posteriors, if everyone is attentive; (N, F) each."""
        return [
            self._in_order(own) for own in zip(*(d.moments() for d in self._draws), strict=True)
        ]

    @cached_property
    def scores(self):
        """Each half's derivatives in the rows of `fit.parameters`, shape (2, N, P)."""
        model, step = self.model, 1e-6

        def flat(values):
            fields = ([np.nan_to_num(f, neginf=0).ravel() for f in g] for g in model.at(values))
            return np.array([np.concatenate(own) for own in fields])

        here = flat(model.estimates)
        moves = step * np.eye(len(model.estimates))
        jacobians = np.stack([flat(model.estimates + move) - here for move in moves], -1) / step
        by_half = [
            self._in_order(
                [d.scores(half) @ j for d, j in zip(self._draws, jacobians, strict=True)]
            )
            for half in self._halves
        ]
        return np.array(by_half) * (1 - self.careless)[:, None]
