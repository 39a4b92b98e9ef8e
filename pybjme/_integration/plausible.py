"""Draws from each respondent's true posterior, by the independence sampler of Metropolis-Hastings.

Proposals come from a t distribution around the Gaussian posterior. Its tails are heavier than the
true posterior's, so the chain converges from anywhere at a geometric rate. Any facets are
integrated out. A sample has N respondents, and a block has n, in tiles of `width` columns.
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
    """Draws of every respondent's traits from their posterior, shape (n_draws, N, traits).

    Each respondent must have a row to themselves in the sample, or they would share their draws.
    """
    by_block = sample.add_up(_block_draws, None, parameters, n_draws, seed, control)
    return sample.by_respondent(np.concatenate(by_block)).swapaxes(0, 1)


def _block_draws(
    block: RespondentBlock,
    _: None,
    parameters: Parameters,
    n_draws: int,
    seed: int,
    control: Control,
) -> tuple[None, list[Floats]]:
    """A pass that lists a block's draws of the traits, shape (n, n_draws, traits)."""
    posterior = Posterior.settled(block, None, parameters)
    rng = np.random.default_rng([seed, block.first_row])
    n_steps = control.plausible_steps
    draws = np.concatenate(
        [_run_chains(piece, n_draws, n_steps, rng) for piece in posterior.in_pieces(n_steps)]
    )
    if posterior.parameters.shares.any():
        draws = _mix_with_prior(draws, posterior, control, rng)
    return None, [draws]


def _mix_with_prior(
    draws: Floats, posterior: Posterior, control: Control, rng: np.random.Generator
) -> Floats:
    """Replace each draw by one from the prior, with the chance that the respondent is careless.

    A careless respondent's answers say nothing, which leaves the prior given any covariates.
    """
    block, parameters = posterior.block, posterior.parameters
    attentive = class_likelihoods_of(posterior, control).memberships(parameters.shares)[0]
    prior, n_traits = parameters.conditional, parameters.n_traits
    prior_draws = rng.multivariate_normal(
        prior.means[0, :n_traits], prior.covariances[0, :n_traits, :n_traits], draws.shape[:2]
    )
    if len(parameters.regression):
        prior_draws += block.unpack(block.shifts(parameters.regression))[:, None, :n_traits]
    is_attentive = rng.random(draws.shape[:2]) < attentive[:, None]
    return np.where(is_attentive[..., None], draws, prior_draws)


def _run_chains(
    posterior: Posterior, n_draws: int, n_steps: int, rng: np.random.Generator
) -> Floats:
    """Run a chain for each respondent, and keep its traits after every `n_steps` proposals.

    A proposal is accepted with the probability min(1, w / w₀), where w is the true posterior over
    the proposals' density, and w₀ is the same at the current point. Shape (n, n_draws, traits).
    """
    n_dense, n_traits = posterior.parameters.n_dense, posterior.parameters.n_traits
    n_tiles, _, width = posterior.state.shape
    # The degrees of freedom grow with the dimensions, so that the tails cost few proposals.
    df = n_dense + 6
    current = np.zeros((n_tiles, n_traits, width), posterior.state.dtype)
    current_log_weight = np.full((n_tiles, 1, width), -np.inf)  # so the first proposal is accepted
    draws = []
    for _ in range(n_draws):
        points = rng.standard_normal((n_tiles, n_steps, n_dense, width), np.float32)
        points /= np.sqrt(rng.chisquare(df, (n_tiles, n_steps, 1, width)) / df)
        nodes = Nodes.evaluate(
            posterior, points.astype(current.dtype, copy=False), np.ones(n_steps)
        )
        # The nodes' ratios are to the normal density of the points, which the t density replaces.
        squares = (points**2).sum(axis=2)
        log_weights = nodes.log_ratios - squares / 2 + (df + n_dense) / 2 * np.log1p(squares / df)
        proposals = nodes.thetas.reshape(n_tiles, n_steps, -1, width)[:, :, :n_traits]
        for step in range(n_steps):
            log_weight = log_weights[:, [step]]
            # An exponential variate is minus the log of a uniform one.
            slack = rng.standard_exponential(current_log_weight.shape)
            is_accepted = log_weight + slack > current_log_weight
            current = np.where(is_accepted, proposals[:, step], current)
            current_log_weight = np.where(is_accepted, log_weight, current_log_weight)
        draws.append(posterior.block.unpack(current))
    return np.stack(draws, axis=1)
