"""The model in plain float64 NumPy, written from the paper, to test the kernels against."""

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, logsumexp


def cell_log_p(codes, eta, intercepts):
    """log P of each response; `codes` count from 0, with -1 missing; NaN pads `intercepts`."""
    edge = np.full((len(intercepts), 1), np.inf)
    cuts = np.hstack([edge, np.nan_to_num(intercepts, nan=-np.inf), -edge])
    item, category = np.arange(len(cuts)), np.maximum(codes, 0)
    upper, lower = eta + cuts[item, category], eta + cuts[item, category + 1]
    # σ(upper) − σ(lower), taken on the side of zero where both are small.
    flip = upper > -lower
    large, small = np.where(flip, -lower, upper), np.where(flip, -upper, lower)
    value = log_expit(large) + np.log(-np.expm1(log_expit(small) - log_expit(large)))
    return np.where(codes >= 0, value, 0)


def partial_credit_log_p(codes, eta, intercepts):
    """As `cell_log_p`, for the generalised partial credit model with mirt's intercepts."""
    padded = np.pad(np.nan_to_num(intercepts, nan=-np.inf), [(0, 0), (1, 0)])
    logits = eta[..., None] * np.arange(padded.shape[1]) + padded
    own = np.take_along_axis(logits, np.maximum(codes, 0)[..., None], axis=-1)[..., 0]
    return np.where(codes >= 0, own - logsumexp(logits, axis=-1), 0)


def log_posterior(codes, scores, loadings, intercepts, covariance, penalty):
    return (
        cell_log_p(codes, scores @ loadings.T, intercepts).sum()
        + stats.multivariate_normal(cov=covariance).logpdf(scores).sum()
        + stats.laplace(scale=1 / penalty).logpdf(loadings).sum()
        + np.nansum(stats.norm(scale=100).logpdf(intercepts))
    )


def likelihood_gradients(codes, scores, loadings, intercepts):
    """The appendix of the paper: gradients in the scores, the loadings and the intercepts."""
    eta = scores @ loadings.T
    at_least = np.nan_to_num(expit(eta[:, :, None] + intercepts))
    at_least = np.pad(at_least, [(0, 0), (0, 0), (1, 1)], constant_values=[(0, 0), (0, 0), (1, 0)])
    chosen = codes[:, :, None] == np.arange(at_least.shape[2] - 1)
    ratio = chosen / np.where(chosen, -np.diff(at_least), 1)
    of_thresholds = (at_least * (1 - at_least))[:, :, 1:-1] * np.diff(ratio)
    of_eta = of_thresholds.sum(axis=2)
    return of_eta @ loadings, of_eta.T @ scores, of_thresholds.sum(axis=0)


def marginal_log_likelihood(
    codes, loadings, intercepts, covariance, n_nodes=31, log_p=cell_log_p, weights=1
):
    """By a fixed Gauss-Hermite grid, for one or two factors."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(n_nodes)
    grid = np.indices((n_nodes,) * len(covariance)).reshape(len(covariance), -1).T
    eta = nodes[grid] @ np.linalg.cholesky(covariance).T @ loadings.T
    categories = np.arange(codes.max() + 1)
    table = np.stack([log_p(np.full(eta.shape, c), eta, intercepts) for c in categories], -1)
    by_node = (codes[:, :, None] == categories).reshape(len(codes), -1) @ table.reshape(
        len(eta), -1
    ).T
    top = by_node.max(axis=1)
    each = top + np.log(np.exp(by_node - top[:, None]) @ (masses[grid] / masses.sum()).prod(axis=1))
    return (weights * each).sum()


def regression_log_likelihoods(codes, loadings, intercepts, means, covariance, n_nodes=21):
    """Each respondent's, whose factors have their own `means`, shape (N, K)."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(n_nodes)
    grid = np.indices((n_nodes,) * len(covariance)).reshape(len(covariance), -1).T
    # All share a wide grid, on which each one's prior is a weight.
    theta = 1.2 * nodes[grid]
    categories = np.arange(codes.max() + 1)
    eta = theta @ loadings.T
    table = np.stack([cell_log_p(np.full(eta.shape, c), eta, intercepts) for c in categories], -1)
    logs = (codes[:, :, None] == categories).reshape(len(codes), -1) @ table.reshape(len(eta), -1).T
    precision = np.linalg.inv(covariance)
    logs += means @ precision @ theta.T + ((nodes[grid] ** 2 - theta @ precision * theta) / 2).sum(
        1
    )
    constants = (means @ precision * means).sum(axis=1) + np.log(np.linalg.det(covariance / 1.2**2))
    return np.log(np.exp(logs) @ (masses[grid] / masses.sum()).prod(axis=1)) - constants / 2


def differences(function, point, step=1e-5):
    """Central differences of an array-valued function, with the direction on the last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + m) - function(point - m)) / (2 * step) for m in moves], -1)


def second_differences(function, point, step=2e-3):
    """The Hessian of a scalar function, from its curvature along each sum of two axes."""
    moves, middle = step * np.eye(len(point)), function(point)
    along = np.zeros((len(point), len(point)))
    for p, q in zip(*np.tril_indices(len(point)), strict=True):
        move = (moves[p] + moves[q]) / 2
        along[p, q] = along[q, p] = function(point + move) + function(point - move) - 2 * middle
    return (2 * along - (along.diagonal() + along.diagonal()[:, None]) / 2) / step**2


def codes_of(frame):
    """Category numbers of a frame whose codes count from 0."""
    return np.nan_to_num(frame.to_numpy(dtype=float), nan=-1).astype(int)


def with_holes(frame, share, seed=0):
    return frame.astype(float).mask(np.random.default_rng(seed).random(frame.shape) < share)


def two_tier_log_likelihoods(codes, slopes, facets, intercepts, log_p=cell_log_p, n_nodes=31):
    """Each respondent's, for one trait with `slopes` (J,) and facets with slopes (J, F)."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(n_nodes)
    masses, categories = masses / masses.sum(), np.arange(codes.max() + 1)
    eta = nodes[:, None, None] * slopes + nodes[:, None] * facets.sum(axis=1)
    table = np.stack([log_p(np.full(eta.shape, c), eta, intercepts) for c in categories], -1)
    by_trait = np.log(masses)
    for own in [*(facets != 0).T, ~facets.any(axis=1)]:
        chosen = (codes[:, own, None] == categories).reshape(len(codes), -1)
        logs = chosen @ table[:, :, own].reshape(n_nodes**2, -1).T
        by_trait = by_trait + np.log(np.exp(logs).reshape(-1, n_nodes, n_nodes) @ masses)
    return logsumexp(by_trait, axis=1)


def guessing_log_p(codes, eta, intercepts):
    """As `cell_log_p`, for the 3PL model, whose `intercepts` begin with d and logit c."""
    c = expit(intercepts[:, 1])
    right = c + (1 - c) * expit(eta + intercepts[:, 0])
    wrong = np.log1p(-c) + log_expit(-eta - intercepts[:, 0])
    return np.select([codes == 1, codes == 0], [np.log(right), wrong], 0)
