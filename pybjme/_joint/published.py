"""Algorithm 1 of Hijikata, Oka and Okada: gradient and proximal steps, with line searches."""

from collections.abc import Callable
from dataclasses import astuple, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import Block
from pybjme._engine.passes import (
    POINT,
    Iterate,
    Sums,
    block_log_likelihoods,
    block_sums,
    item_models,
    log_density,
    point_likelihoods,
)
from pybjme._engine.sample import LocalSample, States
from pybjme._families.graded import gaps
from pybjme._joint.priors import Priors
from pybjme._joint.solver import JointMode
from pybjme._joint.tuning import COARSE_GRID, Curve, Folds, fine_grid
from pybjme._kernels.items import INTERCEPT_VARIANCE
from pybjme._kernels.layout import Floats, ItemTable
from pybjme._kernels.sweeps import respondent_sums
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable

_HALVINGS = 25

Marks = NDArray[np.bool_]
Start = tuple[Parameters, Floats]  # with the scores, shape (N, K)


def draw_start(
    n_rows: int, n_categories: NDArray[np.int64], covariance: Floats, rng: np.random.Generator
) -> Start:
    """The algorithm's own example: standard normal scores, and uniform loadings and intercepts."""
    n_items, n_factors = len(n_categories), len(covariance)
    loadings = rng.uniform(0, 2, (n_items, n_factors))
    intercepts = np.zeros((n_items, n_categories.max() - 1))
    for j, count in enumerate(n_categories - 1):
        intercepts[j, :count] = -np.sort(rng.uniform(-1.5, 1.5, count))
    parameters = Parameters.graded(loadings, intercepts, n_categories, covariance)
    return parameters, rng.standard_normal((n_rows, n_factors))


def best_of(
    sample: LocalSample, starts: list[Start], penalty: float, control: Control
) -> JointMode:
    """The run with the highest objective."""
    modes = sample.workers.parallel_map(lambda own: ascend(sample, own, penalty, control), starts)
    return max(modes, key=lambda mode: mode.trace[-1])


def two_stage_cv(
    sample: LocalSample, starts: list[Start], seed: int, control: Control
) -> tuple[float, Curve]:
    """The best λ of the second grid, and the errors of both. Each stage deals its own folds."""

    def stage(number: int, grid: list[float]) -> Curve:
        folds = Folds(sample, 2 * seed + number, np.arange(len(sample.n_categories)))
        return folds.measure(
            grid, lambda f, penalty: best_of(folds.training[f], starts, penalty, control).iterate
        )

    coarse = stage(0, list(COARSE_GRID))
    fine = stage(1, fine_grid(coarse.best))
    return fine.best, Curve(*map(np.concatenate, zip(astuple(coarse), astuple(fine), strict=True)))


def ascend(sample: LocalSample, start: Start, penalty: float, control: Control) -> JointMode:
    """Iterate until the objective changes by less than 5."""
    parameters, scores = start
    penalised = ParameterTable.exploratory(parameters.kinds, parameters.n_factors)
    priors = Priors(parameters, penalised, penalty, sample.size)
    precision = priors.precision
    states = [block.pack(scores[block.first_row :][: block.n_rows]) for block in sample.blocks]
    of_scores = [np.ones_like(state[:, :1]) for state in states]
    values = point_likelihoods(sample, Iterate(parameters, states))[0]
    lengths = np.ones((2, len(parameters.loadings)))
    trace: list[float] = []
    limit = control.published_iterations
    while len(trace) < limit:
        table, constants = parameters.tabulate(POINT, sample.dtype)
        searching = list(zip(states, of_scores, values, strict=True))
        moved, sums = sample.map(_step_scores, searching, table, precision)
        states, of_scores = map(list, zip(*moved, strict=True))
        iterate = Iterate(parameters, states)
        before = sums.log_p + (sample.counts * constants).sum(axis=1)
        parameters, values, after = _step_items(sample, iterate, sums, before, penalty, lengths)
        value = log_density(sums, parameters.normal) + (after - sums.log_p).sum()
        trace.append(float(value) + priors.log_density(parameters))
        if len(trace) > 1 and abs(trace[-1] - trace[-2]) < control.published_stop:
            break
    return JointMode(replace(iterate, parameters=parameters), trace, len(trace) < limit)


def _line_search(accepts: Callable[[Floats, Marks], Marks], lengths: Floats) -> Floats:
    """Halve each step length until it is accepted, from twice its last value but at most 1.

    `accepts` is told which are still searching. `lengths` is updated for next time. A step
    that is never accepted gets length zero.
    """
    trial = np.minimum(2 * lengths, 1)
    done = np.zeros(trial.shape, bool)
    for _ in range(_HALVINGS):
        done |= accepts(trial, ~done)
        if done.all():
            break
        trial = np.where(done, trial, trial / 2)
    lengths[done] = trial[done]
    return trial * done


def _step_scores(
    block: Block, searching: tuple[Floats, Floats, Floats], table: ItemTable, precision: Floats
) -> tuple[tuple[Floats, Floats], Sums]:
    """`searching` has the scores, their last step lengths and their log-likelihoods."""
    scores, lengths, value = searching[0], searching[1].copy(), searching[2]
    precision = precision.astype(scores.dtype)

    def dot(left: Floats, right: Floats) -> Floats:
        return (left * right).sum(axis=1, keepdims=True)

    pull = precision @ scores
    gradient = respondent_sums(block.cells, table, scores)[:, : len(precision)] - pull
    floor = value - _rounding(value)
    # The gain that is asked for, and what the prior loses, are a parabola in the length.
    linear, square = dot(gradient, gradient / 2 + pull), dot(gradient, precision @ gradient) / 2

    def gains(trial: Floats, _: Marks) -> Marks:
        found = block_log_likelihoods(block, scores + trial * gradient, table)[0]
        return found >= floor + trial * (linear + trial * square)

    length = _line_search(gains, lengths)
    scores = scores + length * gradient
    wanted = np.ones_like(table.loadings)
    return (scores, lengths), block_sums(block, table, scores, block.weights, wanted, True)


def _rounding(values: Floats) -> Floats:
    """What single precision may lose of a sum of log probabilities: no reason to refuse a step."""
    return 3e-7 * np.abs(values)


def _step_items(
    sample: LocalSample,
    iterate: Iterate,
    sums: Sums,
    before: Floats,
    penalty: float,
    lengths: Floats,
) -> tuple[Parameters, States, Floats]:
    """Step the loadings and the intercepts, both from their old values, as in the paper.

    Returns the new parameters and `point_likelihoods` under them.
    """
    old = iterate.parameters
    gradient = item_models(sample.counts, old, sums)[:, -1, :-1]
    of_loadings, of_intercepts = np.hsplit(gradient, [old.n_factors])
    exists, old_gaps = old.has_intercept, gaps(old.intercepts, old.n_categories)

    def likelihood(
        loadings: Floats, intercepts: Floats, of: Marks | None = None
    ) -> tuple[States, Floats]:
        trial = Iterate(replace(old, loadings=loadings, intercepts=intercepts), iterate.states)
        return point_likelihoods(sample, trial, None if of is None else np.flatnonzero(of))

    def prior(intercepts: Floats) -> Floats:
        return -(intercepts**2 * exists).sum(axis=1) / INTERCEPT_VARIANCE / 2

    def loadings_at(length: Floats) -> Floats:
        moved = old.loadings + length[:, None] * of_loadings
        return np.sign(moved) * np.maximum(np.abs(moved) - penalty * length[:, None], 0)

    def loadings_gain(length: Floats, searching: Marks) -> Marks:
        trial = loadings_at(length)
        step = trial - old.loadings
        promised = (step * (of_loadings - step / (2 * length[:, None]))).sum(axis=1)
        return likelihood(trial, old.intercepts, searching)[1] >= floor + promised

    # The intercepts move in δ, the first and the logarithms of the gaps, so any step is in order.
    of_delta = np.cumsum(of_intercepts[:, ::-1], axis=1)[:, ::-1]
    of_delta[:, 1:] *= -old_gaps

    def intercepts_at(length: Floats) -> Floats:
        step = length[:, None] * of_delta
        new_gaps = np.maximum(old_gaps * np.exp(np.clip(step[:, 1:], -20, 20)), 1e-6)
        return np.cumsum(np.hstack([old.intercepts[:, :1] + step[:, :1], -new_gaps]), axis=1)

    def intercepts_gain(length: Floats, searching: Marks) -> Marks:
        trial, promised = intercepts_at(length), old_prior + length * steepness / 2
        return likelihood(old.loadings, trial, searching)[1] + prior(trial) >= floor + promised

    floor, old_prior, steepness = (
        before - _rounding(before),
        prior(old.intercepts),
        (of_delta**2).sum(axis=1),
    )
    loadings = loadings_at(_line_search(loadings_gain, lengths[0]))
    intercepts = intercepts_at(_line_search(intercepts_gain, lengths[1]))
    # Each step gains alone. Should the two lose together, the intercepts wait a turn.
    values, after = likelihood(loadings, intercepts)
    shrinkage = penalty * (np.abs(loadings) - np.abs(old.loadings)).sum(axis=1)
    lost = after + prior(intercepts) - shrinkage < floor + old_prior
    if lost.any():
        intercepts[lost] = old.intercepts[lost]
        values, after = likelihood(loadings, intercepts)
    return replace(old, loadings=loadings, intercepts=intercepts), values, after
