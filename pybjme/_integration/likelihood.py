"""The marginal log-likelihood: by quadrature for a few factors, and by simulation for more.

The simulation draws each respondent's θ from their Gaussian posterior q. The importance *ratio* of
a draw is r = likelihood × prior / q. The log-likelihood is log E r, the variational bound is
E log r, and the *gap* is their difference. The bound is computed without draws, so only the gap is
simulated, and most of the draws' error cancels in it.

The log of a mean of few draws is too low, by an amount that grows with N faster than the error
does. Further *levels* measure that with more and more draws on fewer and fewer respondents (Giles,
2008, Operations Research).
"""

from typing import NamedTuple

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import POINT, nodes_needed
from pybjme._engine.sample import Sample, States
from pybjme._engine.subsample import draw_subsample
from pybjme._integration.posterior import Posterior
from pybjme._integration.rule_choice import (
    draws_for_variance,
    grid_log_likelihoods,
    likelihood_grid_size,
    likelihood_uses_grid,
    on_fresh_draws,
)
from pybjme._kernels.layout import Floats, NodeCounts
from pybjme._model.parameters import Parameters

# Each level of the simulation has this many times the draws of the last, on as many times fewer
# respondents.
_LEVEL_RATIO = 8
# What a level adds varies less and less, so each also costs this many times less than the last.
_LEVEL_SAVING = 2
# A sample that is this many times a subsample gets its number of draws from a trial on one.
_TRIAL_FROM = 5
# The trial's variance is raised by its own error, as too few draws would cost a second pass.
_TRIAL_MARGIN = 1.25


class LogLikelihood(NamedTuple):
    """The estimate, and its Monte Carlo standard error: zero for quadrature, NaN if unknown."""

    value: float
    error: float


def log_likelihood(
    sample: Sample, parameters: Parameters, control: Control, states: States | None = None
) -> LogLikelihood:
    """The sample's weighted marginal log-likelihood, with its Monte Carlo standard error.

    The search for the respondents' Gaussian posteriors starts from any `states`.
    """
    # The kernels leave out the part of each category's log P that does not depend on θ.
    category_constants = [
        parameters.of_group(g).tabulate(POINT, sample.dtype)[1] for g in range(parameters.n_groups)
    ]
    constant = float((sample.counts_by_group * category_constants).sum())
    if likelihood_uses_grid(parameters, control):
        per_factor = likelihood_grid_size(sample, parameters, control)
        value = sample.add_up(_block_by_quadrature, states, parameters, per_factor)
        return LogLikelihood(constant + value, 0.0)
    value, variance = _simulate(sample, parameters, control, states)
    return LogLikelihood(constant + float(value), float(np.sqrt(variance)))


def largest_gain_error(parameters: Parameters, size: float, control: Control) -> float:
    """How far off the difference of two log-likelihoods of `size` respondents may be.

    That is the error allowed to the quadrature, or three standard errors of the difference of two
    independent simulations.
    """
    if likelihood_uses_grid(parameters, control):
        return control.quadrature_error
    return float(3 * np.sqrt(2 * _wanted_variance(size, control)))


def _simulate(
    sample: Sample, parameters: Parameters, control: Control, states: States | None
) -> tuple[float, float]:
    """The simulated log-likelihood without the families' constants, and its Monte Carlo variance.

    In a large sample a trial on a subsample sets the number of draws. If the variance then comes
    out larger than is wanted, the simulation is repeated once with more.
    """
    n_nodes = 2 * nodes_needed(sample, parameters, control) + 2  # over each η, for the bound
    wanted = _wanted_variance(sample.size, control)
    n_draws = control.fewest_draws
    rarest_item_rate = sample.counts.sum(axis=1).min() / sample.size
    if sample.n_rows * rarest_item_rate > _TRIAL_FROM * control.ample_answers:
        rows = draw_subsample(sample, control.ample_answers)
        per_respondent = sample.on_rows(
            rows, _variance_per_respondent, parameters, n_nodes, n_draws, control
        )
        expected_variance = _TRIAL_MARGIN * per_respondent * sample.size
        n_draws = draws_for_variance(n_draws, expected_variance, wanted, control)
    n_levels = _n_levels(sample, control)
    states, (value, variance) = sample.map(
        _block_by_simulation, states, parameters, n_nodes, n_draws, n_levels
    )
    if variance > wanted and n_draws < control.most_draws:
        n_draws = draws_for_variance(n_draws, variance, wanted, control)
        value, variance = sample.add_up(
            _block_by_simulation, states, parameters, n_nodes, n_draws, n_levels
        )
    return value, variance


def _wanted_variance(size: float, control: Control) -> float:
    """The Monte Carlo variance to aim at. Beyond 1,000 respondents it grows in proportion."""
    return control.simulation_error**2 * max(size / 1000, 1)


def _n_levels(sample: Sample, control: Control) -> int:
    """How many further levels the simulation gets: ⌊log₈(N / `level_respondents`)⌋, at least 1."""
    n_levels = np.log(max(sample.size / control.level_respondents, 1)) / np.log(_LEVEL_RATIO)
    return max(int(n_levels), 1)


def _variance_per_respondent(
    sample: Sample, parameters: Parameters, n_nodes: NodeCounts, n_draws: int, control: Control
) -> float:
    """The Monte Carlo variance of the sample's log-likelihood with `n_draws`, over its size."""
    n_levels = _n_levels(sample, control)
    _, variance = sample.add_up(_block_by_simulation, None, parameters, n_nodes, n_draws, n_levels)
    return variance / sample.size


def _block_by_quadrature(
    block: RespondentBlock, state: Floats | None, parameters: Parameters, per_factor: int
) -> tuple[None, float]:
    """A pass that gives a block's weighted log-likelihood on a grid of `per_factor` nodes a side.

    The families' constants are left out.
    """
    posterior = Posterior.settled(block, state, parameters)
    return None, float(posterior.weights @ grid_log_likelihoods(posterior, per_factor))


def _block_by_simulation(
    block: RespondentBlock,
    state: Floats | None,
    parameters: Parameters,
    n_nodes: NodeCounts,
    n_draws: int,
    n_levels: int,
) -> tuple[Floats, Floats]:
    """A pass that gives a block's new state, and its simulated log-likelihood with the variance.

    The estimate is the variational bound on `n_nodes` over each η, plus the gap from `n_draws`,
    plus what `n_levels` further levels add. The gap is the log of the mean ratio less the mean of
    its log. Its variance is estimated from the difference between the two halves of the draws.
    """
    posterior = Posterior.settled(block, state, parameters)
    rng = np.random.default_rng([block.first_row, n_draws])
    value_and_variance = np.zeros(2)
    for part, _ in posterior.split_heavy_rows():
        for integral in on_fresh_draws(part, n_draws, rng):
            piece = integral.posterior
            half_log_likelihoods, half_bounds = integral.half_estimates()
            gaps = np.logaddexp(*half_log_likelihoods) - half_bounds.mean(axis=0)
            half_gaps = half_log_likelihoods - half_bounds
            errors = piece.weights * (half_gaps[0] - half_gaps[1]) / 2
            value_and_variance += piece.weights @ (piece.bounds(n_nodes) + gaps), errors @ errors
        for level in range(1, n_levels + 1):
            gains = _level_gains(part, level, n_draws, rng)
            if level == n_levels:
                # The levels beyond are a geometric series.
                gains *= _LEVEL_RATIO / (_LEVEL_RATIO - 1)
            value_and_variance += gains.sum(), gains @ gains
    return posterior.state, value_and_variance


def _level_gains(
    posterior: Posterior, level: int, n_draws: int, rng: np.random.Generator
) -> Floats:
    """What a level's eight times as many draws add to the log-likelihood, in random respondents.

    One respondent in 16^level is chosen, and gets 8^level × `n_draws` draws in eight batches. Their
    gain is the log of the mean likelihood of all batches, less the mean of the batches' logs. It is
    weighted up, so that the sum of the result estimates the sum over all respondents.
    """
    n_copies = _LEVEL_RATIO**level
    one_in = n_copies * _LEVEL_SAVING**level
    chosen = np.flatnonzero(rng.random(posterior.block.n_rows) * one_in < 1)
    if not len(chosen):
        return np.zeros(0)
    copies = posterior.of_rows(np.repeat(chosen, n_copies), np.ones(len(chosen) * n_copies))
    integrals = (integral for part in copies for integral in on_fresh_draws(part, n_draws, rng))
    by_copy = np.concatenate([integral.log_likelihoods() for integral in integrals])
    by_copy = by_copy.reshape(len(chosen), _LEVEL_RATIO, -1)  # respondent, batch, copy
    batch_likelihoods = np.exp(by_copy - by_copy.max(axis=(1, 2), keepdims=True)).mean(axis=2)
    gains = np.log(batch_likelihoods.mean(axis=1)) - np.log(batch_likelihoods).mean(axis=1)
    return gains * posterior.weights[chosen] * one_in
