"""Draws from each respondent's true posterior, by the independence sampler of Metropolis-Hastings.

Proposals come from a t distribution around the Gaussian posterior. Its tails are heavier than the
true posterior's, so the chain converges from anywhere at a geometric rate.
"""

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._integration.careless import class_likelihoods_of
from pybjme._integration.nodes import Nodes
from pybjme._integration.posterior import Posterior
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters


def plausible_values(
    sample: Sample, parameters: Parameters, n_draws: int, seed: int, control: Control
) -> Floats:
    """Those of the traits, shape (n_draws, N, K). Each respondent must have a row of their own."""
    pieces = sample.add_up(_of_block, None, parameters, n_draws, seed, control)
    return sample.by_respondent(np.concatenate(pieces)).swapaxes(0, 1)


def _of_block(
    block: RespondentBlock,
    _: None,
    parameters: Parameters,
    n_draws: int,
    seed: int,
    control: Control,
) -> tuple[None, list[Floats]]:
    posterior, rng = (
        Posterior.settled(block, None, parameters),
        np.random.default_rng([seed, block.first_row]),
    )
    n_steps, model = control.plausible_steps, posterior.parameters
    draws = np.concatenate(
        [_chain(own, n_draws, n_steps, rng) for own in posterior.in_pieces(n_steps)]
    )
    if model.shares.any():
        # A careless respondent's answers say nothing, which leaves the prior.
        attentive = class_likelihoods_of(posterior, control).memberships(model.shares)[0]
        prior, k = model.conditional, model.n_traits
        others = rng.multivariate_normal(
            prior.means[0, :k], prior.covariances[0, :k, :k], draws.shape[:2]
        )
        if len(model.regression):
            others += block.unpack(block.shifts(model.regression))[:, None, :k]
        draws = np.where(
            (rng.random(draws.shape[:2]) < attentive[:, None])[..., None], draws, others
        )
    return None, [draws]


def _chain(posterior: Posterior, n_draws: int, n_steps: int, rng: np.random.Generator) -> Floats:
    """Where each respondent's chain stands after every `n_steps`; shape (n, n_draws, K)."""
    model, (n_tiles, _, width) = posterior.parameters, posterior.state.shape
    # The degrees of freedom grow with the dimensions, so that the tails cost few proposals.
    n, df = model.n_dense, model.n_dense + 6
    now = np.zeros((n_tiles, model.n_traits, width), posterior.state.dtype)
    height, draws = np.full((n_tiles, 1, width), -np.inf), []
    for _ in range(n_draws):
        points = rng.standard_normal((n_tiles, n_steps, n, width), np.float32)
        points /= np.sqrt(rng.chisquare(df, (n_tiles, n_steps, 1, width)) / df)
        nodes = Nodes.evaluate(posterior, points.astype(now.dtype, copy=False), np.ones(n_steps))
        squares = (points**2).sum(axis=2)
        logs = nodes.log_ratios - squares / 2 + (df + n) / 2 * np.log1p(squares / df)
        thetas = nodes.thetas.reshape(n_tiles, n_steps, -1, width)[:, :, : model.n_traits]
        for step in range(n_steps):
            moves = logs[:, [step]] + rng.standard_exponential(height.shape) > height
            now, height = (
                np.where(moves, thetas[:, step], now),
                np.where(moves, logs[:, [step]], height),
            )
        draws.append(posterior.block.unpack(now))
    return np.stack(draws, axis=1)
