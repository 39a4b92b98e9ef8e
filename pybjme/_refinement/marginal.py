"""Integrating θ out, by importance sampling around each respondent's Gaussian posterior."""

from collections.abc import Iterator

import numpy as np

from .._engine.blocks import Block
from .._engine.parameters import Parameters, hermite_rule, triangle_positions
from .._engine.passes import POINT, point_log_likelihoods
from .._engine.sample import Sample
from .._engine.scoring import SCORING_NODES, settle
from .._kernels.layout import Floats
from .._start.rotation import random_axes

_CELL_EVALUATIONS = 4e8  # about a second


def standard_nodes(n_factors: int, wanted: int) -> tuple[Floats, Floats]:
    """About `wanted` points, shape (M, K), and log weights that integrate a standard normal.

    A Gauss-Hermite product rule if one of five nodes a factor fits. Otherwise mirrored
    quasi-random points whose covariance is exactly the identity.
    """
    per_factor = min(int(wanted ** (1 / n_factors) + 1e-9), 21)
    if per_factor >= 5:
        rule = hermite_rule(per_factor)
        grid = np.indices((per_factor,) * n_factors).reshape(n_factors, -1).T
        return rule[grid, 0], np.log(rule[grid, 1]).sum(axis=1)
    from scipy.stats import qmc

    half = 1 << max(wanted // 2, n_factors + 1).bit_length() - 1
    half *= 1 if half > n_factors else 2
    points = qmc.MultivariateNormalQMC(np.zeros(n_factors), rng=0).random(half)
    points = points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / half)).T
    return np.vstack([points, -points]), np.full(2 * half, -np.log(2 * half))


def posterior_draws(
    block: Block, parameters: Parameters, nodes: tuple[Floats, Floats]
) -> Iterator[tuple[Floats, Floats]]:
    """For each node, θ of shape (n, K) and the log of weight × prior / proposal, shape (n,)."""
    n_factors, precision = parameters.n_factors, np.linalg.inv(parameters.covariance)
    table, _ = parameters.tabulate(SCORING_NODES, block.weights.dtype)
    state = block.unpack(settle(block, None, table, precision)).astype(np.float64)
    means, covariances = state[:, :n_factors], state[:, n_factors + triangle_positions(n_factors)]
    roots = np.linalg.cholesky(covariances + 1e-6 * np.eye(n_factors))
    log_volume = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    log_volume += np.linalg.slogdet(precision)[1] / 2
    # With the nodes turned at random for each respondent, errors average out instead of adding up.
    roots = roots @ random_axes(block.n_rows, n_factors, np.random.default_rng(block.first_row))
    for node, log_weight in zip(*nodes, strict=True):
        theta = means + (roots.reshape(-1, n_factors) @ node).reshape(means.shape)
        log_prior = -np.einsum("ik,ik->i", theta @ precision, theta) / 2
        yield theta, log_weight + log_volume + log_prior + node @ node / 2


def log_likelihood(sample: Sample, parameters: Parameters) -> float:
    """The marginal log-likelihood."""
    n_cells = sample.n_rows * sample.counts.sum() / sample.size
    cost = n_cells + 10 * sample.n_rows * parameters.n_factors
    nodes = standard_nodes(parameters.n_factors, int(np.clip(_CELL_EVALUATIONS / cost, 16, 512)))
    _, log_gaps = parameters.tabulate(POINT, sample.dtype)
    varying = sample.add_up(_log_likelihood, None, parameters, nodes)
    return float(varying + np.vdot(sample.counts, log_gaps))


def _log_likelihood(
    block: Block, _: None, parameters: Parameters, nodes: tuple[Floats, Floats]
) -> tuple[None, float]:
    table, _gaps = parameters.tabulate(POINT, block.weights.dtype)
    logs = np.array(
        [
            log_ratio
            + block.unpack(point_log_likelihoods(block, table, block.pack(theta))[0])[:, 0]
            for theta, log_ratio in posterior_draws(block, parameters, nodes)
        ]
    )
    peak = logs.max(axis=0)
    by_respondent = peak + np.log(np.exp(logs - peak).sum(axis=0))
    return None, float(by_respondent @ block.unpack(block.weights)[:, 0])
