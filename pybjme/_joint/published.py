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
    item_log_likelihoods,
    item_models,
    log_density,
)
from pybjme._engine.sample import LocalSample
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
    searching = [(state, np.ones_like(state[:, :1])) for state in states]
    lengths = np.ones((2, len(parameters.loadings)))
    trace: list[float] = []
    limit = control.published_iterations
    while len(trace) < limit:
        table, constants = parameters.tabulate(POINT, sample.dtype)
        moved, sums = sample.map(_step_scores, searching, table, precision)
        searching = list(moved)
        iterate = Iterate(parameters, [state for state, _ in searching])
        before = sums.log_p + (sample.counts * constants).sum(axis=1)
        parameters, after = _step_items(sample, iterate, sums, before, penalty, lengths)
        value = log_density(sums, parameters.normal) + (after - sums.log_p).sum()
        trace.append(float(value) + priors.log_density(parameters))
        if len(trace) > 1 and abs(trace[-1] - trace[-2]) < control.published_stop:
            break
    return JointMode(replace(iterate, parameters=parameters), trace, len(trace) < limit)


def _line_search(accepts: Callable[[Floats], NDArray[np.bool_]], lengths: Floats) -> Floats:
    """Halve each step length until it is accepted, from twice its last value but at most 1.

    `lengths` is updated for next time. A step that is never accepted gets length zero.
    """
    trial = np.minimum(2 * lengths, 1)
    done = np.zeros(trial.shape, bool)
    for _ in range(_HALVINGS):
        done |= accepts(trial)
        if done.all():
            break
        trial = np.where(done, trial, trial / 2)
    lengths[done] = trial[done]
    return trial * done


def _step_scores(
    block: Block, searching: tuple[Floats, Floats], table: ItemTable, precision: Floats
) -> tuple[tuple[Floats, Floats], Sums]:
    scores, lengths = searching[0], searching[1].copy()
    precision = precision.astype(scores.dtype)

    def objective(points: Floats) -> Floats:
        prior = (points * (precision @ points)).sum(axis=1, keepdims=True) / 2
        return block_log_likelihoods(block, table, points)[0] - prior

    gradient = respondent_sums(block.cells, table, scores)[:, : len(precision)] - precision @ scores
    value, steepness = objective(scores), (gradient**2).sum(axis=1, keepdims=True)
    value -= _rounding(value)
    length = _line_search(
        lambda trial: objective(scores + trial * gradient) >= value + trial * steepness / 2, lengths
    )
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
) -> tuple[Parameters, Floats]:
    """Step the loadings and the intercepts, both from their old values, as in the paper.

    Returns the new parameters and each item's log-likelihood under them.
    """
    old = iterate.parameters
    gradient = item_models(sample.counts, old, sums)[:, -1, :-1]
    of_loadings, of_intercepts = np.hsplit(gradient, [old.n_factors])
    exists, old_gaps = old.has_intercept, gaps(old.intercepts, old.n_categories)

    def likelihood(loadings: Floats, intercepts: Floats) -> Floats:
        trial = replace(old, loadings=loadings, intercepts=intercepts)
        return item_log_likelihoods(sample, replace(iterate, parameters=trial))

    def prior(intercepts: Floats) -> Floats:
        return -(intercepts**2 * exists).sum(axis=1) / INTERCEPT_VARIANCE / 2

    def loadings_at(length: Floats) -> Floats:
        moved = old.loadings + length[:, None] * of_loadings
        return np.sign(moved) * np.maximum(np.abs(moved) - penalty * length[:, None], 0)

    def loadings_gain(length: Floats) -> NDArray[np.bool_]:
        step = loadings_at(length) - old.loadings
        promised = (step * (of_loadings - step / (2 * length[:, None]))).sum(axis=1)
        return likelihood(loadings_at(length), old.intercepts) >= floor + promised

    # The intercepts move in δ, the first and the logarithms of the gaps, so any step is in order.
    of_delta = np.cumsum(of_intercepts[:, ::-1], axis=1)[:, ::-1]
    of_delta[:, 1:] *= -old_gaps

    def intercepts_at(length: Floats) -> Floats:
        step = length[:, None] * of_delta
        new_gaps = np.maximum(old_gaps * np.exp(np.clip(step[:, 1:], -20, 20)), 1e-6)
        return np.cumsum(np.hstack([old.intercepts[:, :1] + step[:, :1], -new_gaps]), axis=1)

    def intercepts_gain(length: Floats) -> NDArray[np.bool_]:
        trial = intercepts_at(length)
        promised = prior(old.intercepts) + length * (of_delta**2).sum(axis=1) / 2
        return likelihood(old.loadings, trial) + prior(trial) >= floor + promised

    floor = before - _rounding(before)
    loadings = loadings_at(_line_search(loadings_gain, lengths[0]))
    intercepts = intercepts_at(_line_search(intercepts_gain, lengths[1]))
    # Each step gains alone. Should the two lose together, the intercepts wait a turn.
    after = likelihood(loadings, intercepts)
    shrinkage = penalty * (np.abs(loadings) - np.abs(old.loadings)).sum(axis=1)
    lost = after + prior(intercepts) - shrinkage < floor + prior(old.intercepts)
    if lost.any():
        intercepts[lost] = old.intercepts[lost]
        after = likelihood(loadings, intercepts)
    return replace(old, loadings=loadings, intercepts=intercepts), after
