"""One trait at two waves in plain NumPy, with each item's stable part integrated out."""

import numpy as np
from formulas import cell_log_p
from scipy.special import logsumexp

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(21)
_PAIRS = np.indices((21, 21)).reshape(2, -1).T
_STABLE_NODES, _STABLE_MASSES = np.polynomial.hermite_e.hermegauss(9)


def joint_logs(codes, slopes, stable, intercepts, means, covariance, log_p=cell_log_p):
    """log P(answers, node) for each respondent and node, and the nodes (M, 2).

    `codes` (N, 2, J) count from 0, with −1 for no answer. Both waves share the items.
    """
    theta = means + _NODES[_PAIRS] @ np.linalg.cholesky(covariance).T
    eta = theta[:, :, None, None] * slopes + _STABLE_NODES[:, None] * stable  # (M, 2, nodes, J)
    answers = [*range(codes.max() + 1), -1]
    chances = np.exp([log_p(np.full(eta.shape, c), eta, intercepts) for c in answers])
    weighted = chances[:, :, 0] * (_STABLE_MASSES / _STABLE_MASSES.sum())[:, None]
    by_pair = np.log(np.einsum("amuj,bmuj->abjm", weighted, chances[:, :, 1]))
    logs = by_pair[codes[:, 0], codes[:, 1], np.arange(len(slopes))].sum(axis=1)
    return logs + np.log(_MASSES / _MASSES.sum())[_PAIRS].sum(axis=1), theta


def log_likelihoods(*model, **options):
    """Each respondent's, from the arguments of `joint_logs`."""
    return logsumexp(joint_logs(*model, **options)[0], axis=1)


def posterior_moments(figure, *model):
    """Each respondent's posterior mean and standard deviation of `figure` · θ."""
    logs, theta = joint_logs(*model)
    shares, values = np.exp(logs - logsumexp(logs, axis=1, keepdims=True)), theta @ figure
    means = shares @ values
    return means, np.sqrt(shares @ values**2 - means**2)
