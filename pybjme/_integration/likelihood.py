"""The marginal log-likelihood: by quadrature for a few factors, and by simulation for more."""

from typing import NamedTuple

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import POINT, nodes_needed
from pybjme._engine.sample import Sample, States
from pybjme._engine.subsample import draw
from pybjme._integration.posterior import Posterior
from pybjme._integration.rule_choice import (
    draws_for_variance,
    first_draws,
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
# A sample that is this many times a subsample gets its number of draws from a trial on one. The
# trial's variance is raised by its own error, as too few draws would cost a second pass.
_TRIAL_FROM, _TRIAL_MARGIN = 5, 1.25


class LogLikelihood(NamedTuple):
    """The estimate, and its Monte Carlo standard error: zero for quadrature, NaN if unknown."""

    value: float
    error: float


def log_likelihood(
    sample: Sample, parameters: Parameters, control: Control, states: States | None = None
) -> LogLikelihood:
    """The marginal log-likelihood. The posteriors are sought from any `states`."""
    groups = map(parameters.of_group, range(parameters.n_groups))
    constants = [own.tabulate(POINT, sample.dtype)[1] for own in groups]
    constant = float((sample.counts_by_group * constants).sum())
    if likelihood_uses_grid(parameters, control):
        per_factor = likelihood_grid_size(sample, parameters, control)
        return LogLikelihood(
            constant + sample.add_up(_by_quadrature, states, parameters, per_factor), 0.0
        )

    n_nodes = 2 * nodes_needed(sample, parameters, control) + 2
    wanted = _wanted_variance(sample.size, control)

    n_draws = first_draws(parameters, control)
    least_observed = sample.counts.sum(axis=1).min() / sample.size
    if sample.n_rows * least_observed > _TRIAL_FROM * control.ample_answers:
        rows = draw(sample, control.ample_answers)
        share = sample.on_rows(rows, _variance_a_respondent, parameters, n_nodes, n_draws, control)
        n_draws = draws_for_variance(n_draws, _TRIAL_MARGIN * share * sample.size, wanted, control)
    n_levels = _n_levels(sample, control)
    states, (value, variance) = sample.map(
        _by_simulation, states, parameters, n_nodes, n_draws, n_levels
    )
    if variance > wanted and n_draws < control.most_draws:
        sizes = n_nodes, draws_for_variance(n_draws, variance, wanted, control), n_levels
        value, variance = sample.add_up(_by_simulation, states, parameters, *sizes)
    return LogLikelihood(constant + float(value), float(np.sqrt(variance)))


def largest_gain_error(parameters: Parameters, size: float, control: Control) -> float:
    """How far off the difference of two log-likelihoods of `size` respondents may be."""
    if likelihood_uses_grid(parameters, control):
        return control.quadrature_error
    return float(3 * np.sqrt(2 * _wanted_variance(size, control)))


def _wanted_variance(size: float, control: Control) -> float:
    return control.simulation_error**2 * max(size / 1000, 1)


def _n_levels(sample: Sample, control: Control) -> int:
    n_levels = np.log(max(sample.size / control.level_respondents, 1)) / np.log(_LEVEL_RATIO)
    return max(int(n_levels), 1)


def _variance_a_respondent(
    sample: Sample, parameters: Parameters, n_nodes: NodeCounts, n_draws: int, control: Control
) -> float:
    sizes = n_nodes, n_draws, _n_levels(sample, control)
    return sample.add_up(_by_simulation, None, parameters, *sizes)[1] / sample.size


def _by_quadrature(
    block: RespondentBlock, state: Floats | None, parameters: Parameters, per_factor: int
) -> tuple[None, float]:
    posterior = Posterior.settled(block, state, parameters)
    return None, float(posterior.weights @ grid_log_likelihoods(posterior, per_factor))


def _by_simulation(
    block: RespondentBlock,
    state: Floats | None,
    parameters: Parameters,
    n_nodes: NodeCounts,
    n_draws: int,
    n_levels: int,
) -> tuple[Floats, Floats]:
    """The variational bound plus a simulated estimate of its gap, and that estimate's variance.

    The gap is the log of the mean importance ratio less the mean of its log, in which most of the
    draws' error cancels. The log of a mean of few draws is too low, by an amount that grows with N
    faster than the error does. Further levels measure that on fewer and fewer respondents (Giles,
    2008, Operations Research).
    """
    posterior = Posterior.settled(block, state, parameters)
    rng, total = np.random.default_rng([block.first_row, n_draws]), np.zeros(2)
    for part, _ in posterior.expanded():
        for integral in on_fresh_draws(part, n_draws, rng):
            piece, (parts, means) = integral.posterior, integral.half_estimates()
            gaps, halves = np.logaddexp(*parts) - means.mean(axis=0), parts - means
            errors = piece.weights * (halves[0] - halves[1]) / 2
            total += piece.weights @ (piece.bounds(n_nodes) + gaps), errors @ errors
        for level in range(1, n_levels + 1):
            gains = _gains(part, level, n_draws, rng)
            if level == n_levels:
                # The levels beyond are a geometric series.
                gains *= _LEVEL_RATIO / (_LEVEL_RATIO - 1)
            total += gains.sum(), gains @ gains
    return posterior.state, total


def _gains(posterior: Posterior, level: int, n_draws: int, rng: np.random.Generator) -> Floats:
    """For some respondents, weighted up, what a level's draws add to those of the last level."""
    copies = _LEVEL_RATIO**level
    one_in = copies * _LEVEL_SAVING**level
    chosen = np.flatnonzero(rng.random(posterior.block.n_rows) * one_in < 1)
    if not len(chosen):
        return np.zeros(0)
    repeated = posterior.of_rows(np.repeat(chosen, copies), np.ones(len(chosen) * copies))
    integrals = (each for part in repeated for each in on_fresh_draws(part, n_draws, rng))
    logs = np.concatenate([integral.log_likelihoods() for integral in integrals])
    logs = logs.reshape(len(chosen), _LEVEL_RATIO, -1)
    batches = np.exp(logs - logs.max(axis=(1, 2), keepdims=True)).mean(axis=2)
    gains = np.log(batches.mean(axis=1)) - np.log(batches).mean(axis=1)
    return gains * posterior.weights[chosen] * one_in
