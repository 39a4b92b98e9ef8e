"""Integrating θ out, by importance sampling around each respondent's Gaussian posterior."""

import numpy as np
from scipy.special import logsumexp

from pybjme._control import Control
from pybjme._engine.blocks import Block
from pybjme._engine.passes import POINT, block_log_likelihoods
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import SCORING_NODES, settle
from pybjme._kernels.layout import Floats, hermite_rule, triangle_positions
from pybjme._model.parameters import Parameters

_BOUND_NODES = 12


def product_rule(n_factors: int, wanted: int) -> tuple[Floats, Floats] | None:
    """Gauss-Hermite points, shape (M, K), and weights, if five a factor fit within `wanted`."""
    per_factor = min(int(wanted ** (1 / n_factors) + 1e-9), 21)
    if per_factor < 5:
        return None
    rule = hermite_rule(per_factor)
    grid = np.indices((per_factor,) * n_factors).reshape(n_factors, -1).T
    return rule[grid, 0], rule[grid, 1].prod(axis=1)


class Proposal:
    """The Gaussian posteriors of a block's respondents."""

    def __init__(self, block: Block, parameters: Parameters) -> None:
        n_factors, self.precision = parameters.n_factors, parameters.prior.precisions[0]
        table, _ = parameters.tabulate(SCORING_NODES, block.weights.dtype)
        self.state = settle(block, None, table, parameters.prior.normal())
        rows = block.unpack(self.state).astype(np.float64)
        self.means = rows[:, :n_factors]
        self.covariances = rows[:, n_factors + triangle_positions(n_factors)]
        self._roots = np.linalg.cholesky(self.covariances + 1e-7 * np.eye(n_factors))
        self._log_volume = np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self._log_volume -= parameters.prior.log_determinants[0] / 2

    def at(self, standard: Floats) -> tuple[Floats, Floats]:
        """θ at standard normal points, both of shape (n, K), and log(prior / proposal) there."""
        theta = self.means + np.einsum("ikm,im->ik", self._roots, standard)
        squares = np.einsum("ik,ik->i", standard, standard)
        squares -= np.einsum("ik,ik->i", theta @ self.precision, theta)
        return theta, self._log_volume + squares / 2

    def mean_log_ratio(self) -> Floats:
        """The exact expectation of log(prior / proposal), shape (n,)."""
        moments = self.covariances + self.means[:, :, None] * self.means[:, None]
        return self._log_volume + (len(self.precision) - (moments * self.precision).sum((1, 2))) / 2


def log_likelihood(sample: Sample, parameters: Parameters, control: Control) -> float:
    """The marginal log-likelihood."""
    answers_each = sample.counts.sum() / sample.size
    cost = sample.n_rows * (answers_each + 10 * parameters.n_factors)
    n_points = 2 * int(np.clip(control.likelihood_work / cost / 2, 8, 128))
    _, constants = parameters.tabulate(POINT, sample.dtype)
    varying = sample.add_up(_log_likelihood, None, parameters, n_points)
    return float(varying + np.vdot(sample.counts, constants))


def _log_likelihood(
    block: Block, _: None, parameters: Parameters, n_points: int
) -> tuple[None, float]:
    """The variational bound, which is known exactly, plus a sampled estimate of its gap.

    The gap is the log of the mean importance ratio less the mean of its log. The error of the
    points is nearly the same in both, and cancels.
    """
    proposal, shape = Proposal(block, parameters), (block.n_rows, parameters.n_factors)
    rule = product_rule(parameters.n_factors, n_points)
    if rule is None:
        rng = np.random.default_rng(block.first_row)
        halves = (rng.standard_normal(shape) for _ in range(n_points // 2))
        points = (sign * half for half in halves for sign in (1, -1))
        weights: Floats = np.full(n_points, 1 / n_points)
    else:
        points, weights = (np.broadcast_to(point, shape) for point in rule[0]), rule[1]
    at_points, averaged = (
        parameters.tabulate(n_nodes, block.weights.dtype)[0] for n_nodes in (POINT, _BOUND_NODES)
    )
    logs = np.array(
        [
            log_ratio
            + block.unpack(block_log_likelihoods(block, at_points, block.pack(theta))[0])[:, 0]
            for theta, log_ratio in map(proposal.at, points)
        ]
    )
    gap = logsumexp(logs, axis=0, b=weights[:, None]) - weights @ logs
    expected = block.unpack(block_log_likelihoods(block, averaged, proposal.state)[0])[:, 0]
    return None, float(
        (expected + proposal.mean_log_ratio() + gap) @ block.unpack(block.weights)[:, 0]
    )
