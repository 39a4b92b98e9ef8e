"""Algorithm 1 of Hijikata, Oka and Okada: gradient and proximal steps, with line searches."""

from dataclasses import astuple, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import (
    POINT,
    EStepSums,
    Iterate,
    block_log_likelihoods,
    block_sums,
    item_models,
    log_density,
    point_likelihoods,
)
from pybjme._engine.sample import LocalSample, States
from pybjme._families.graded import gaps
from pybjme._joint.line_search import Marks, gain_bounds, line_search
from pybjme._joint.priors import Priors
from pybjme._joint.solver import JointMode
from pybjme._joint.tuning import COARSE_GRID, Folds, ValidationCurve, fine_grid
from pybjme._kernels.items import INTERCEPT_VARIANCE
from pybjme._kernels.layout import Floats, ItemTable, triangle_entries
from pybjme._kernels.sweeps import respondent_sums
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable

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
) -> tuple[float, ValidationCurve]:
    """The best λ of the second grid, and the errors of both. Each stage deals its own folds."""

    def stage(number: int, grid: list[float]) -> ValidationCurve:
        folds = Folds(sample, 2 * seed + number, np.arange(len(sample.n_categories)))
        return folds.measure(
            grid, lambda f, penalty: best_of(folds.training[f], starts, penalty, control).iterate
        )

    coarse = stage(0, list(COARSE_GRID))
    fine = stage(1, fine_grid(coarse.best))
    return fine.best, ValidationCurve(
        *map(np.concatenate, zip(astuple(coarse), astuple(fine), strict=True))
    )


def ascend(sample: LocalSample, start: Start, penalty: float, control: Control) -> JointMode:
    """Iterate until the objective changes by less than 5."""
    parameters, scores = start
    penalised = ParameterTable.exploratory(parameters.kinds, parameters.n_factors)
    priors = Priors(parameters, penalised, penalty, sample.size)
    precision = priors.precision
    states = [block.pack(scores[block.first_row :][: block.n_rows]) for block in sample.blocks]
    of_scores = [np.ones_like(state[:, 0]).ravel() for state in states]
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


def _step_scores(
    block: RespondentBlock,
    searching: tuple[Floats, Floats, Floats],
    table: ItemTable,
    precision: Floats,
) -> tuple[tuple[Floats, Floats], EStepSums]:
    """`searching` has the scores, their last step lengths and their log-likelihoods."""
    scores, lengths, value = searching[0], searching[1].copy(), searching[2].ravel()
    precision, k, shape = precision.astype(scores.dtype), len(precision), block.weights.shape

    def dot(left: Floats, right: Floats) -> Floats:
        return np.einsum("tki,tki->ti", left, right).ravel()

    sums, slack = respondent_sums(block.cells, table, scores), _rounding(value)
    gradient = sums[:, :k] - precision @ scores
    squares = dot(gradient, gradient)
    # The gain that is asked for, and what the prior loses, are a parabola in the length.
    slope, of_prior = dot(gradient, sums[:, :k]), dot(gradient, precision @ gradient) / 2
    rows, columns = triangle_entries(k, sums.shape[1] - k)
    products = gradient[:, rows] * gradient[:, columns]
    products[:, rows == columns] /= 2
    bend = dot(products, sums[:, k:])
    reach = np.sqrt(squares * (table.loadings**2).sum(axis=1).max())

    def margins(trial: Floats) -> tuple[Floats, Floats]:
        linear = slack + trial * (squares / 2 - trial * of_prior)
        return gain_bounds(linear, trial**2 * bend, trial * reach)

    def gains(trial: Floats, asked: Marks) -> Marks:
        moved, found = scores + trial.reshape(shape) * gradient, np.zeros(shape, scores.dtype)
        if marked := block.of_marked(asked.reshape(shape)):
            few, places = marked
            of_few = block_log_likelihoods(few, few.pack(moved[places]), table)[0]
            found[places] = few.unpack(of_few)
        else:
            found = block_log_likelihoods(block, moved, table)[0]
        return found.ravel() >= value - slack + trial * (slope - squares / 2 + trial * of_prior)

    scores = scores + line_search(margins, gains, lengths).reshape(shape) * gradient
    wanted = np.ones_like(table.loadings)
    return (scores, lengths), block_sums(block, table, scores, block.weights, wanted, True)


def _rounding(values: Floats) -> Floats:
    """What single precision may lose of a sum of log probabilities: no reason to refuse a step."""
    return 3e-7 * np.abs(values)


def _step_items(
    sample: LocalSample,
    iterate: Iterate,
    sums: EStepSums,
    before: Floats,
    penalty: float,
    lengths: Floats,
) -> tuple[Parameters, States, Floats]:
    """Step the loadings and the intercepts, both from their old values, as in the paper.

    Returns the new parameters and `point_likelihoods` under them.
    """
    old = iterate.parameters
    models, k, slack = item_models(sample.counts, old, sums), old.n_factors, _rounding(before)
    of_loadings, of_intercepts = models[:, -1, :k], models[:, -1, k:-1]
    exists, old_gaps = old.has_intercept, gaps(old.intercepts, old.n_categories)

    def bend(step: Floats, own: slice) -> Floats:
        """Half the curvature along steps of shape (trials, J, …) in some of the parameters."""
        by_item = step.swapaxes(0, 1)
        return (by_item @ models[:, own, own] * by_item).sum(axis=2).T / 2

    def likelihood(
        loadings: Floats, intercepts: Floats, of: Marks | None = None
    ) -> tuple[States, Floats]:
        trial = Iterate(replace(old, loadings=loadings, intercepts=intercepts), iterate.states)
        return point_likelihoods(sample, trial, None if of is None else np.flatnonzero(of))

    def prior(intercepts: Floats) -> Floats:
        return -(intercepts**2 * exists).sum(axis=1) / INTERCEPT_VARIANCE / 2

    def loadings_at(length: Floats) -> Floats:
        moved = old.loadings + length[..., None] * of_loadings
        return np.sign(moved) * np.maximum(np.abs(moved) - penalty * length[..., None], 0)

    def loadings_margins(length: Floats) -> tuple[Floats, Floats]:
        step = loadings_at(length) - old.loadings
        squares = (step**2).sum(axis=2)
        reach = np.sqrt(squares) * sums.largest_means[k]
        return gain_bounds(slack + squares / (2 * length), bend(step, slice(k)), reach)

    def loadings_gain(length: Floats, searching: Marks) -> Marks:
        trial = loadings_at(length)
        step = trial - old.loadings
        promised = (step * (of_loadings - step / (2 * length[:, None]))).sum(axis=1)
        return likelihood(trial, old.intercepts, searching)[1] >= floor + promised

    # The intercepts move in δ, the first and the logarithms of the gaps, so any step is in order.
    of_delta = np.cumsum(of_intercepts[:, ::-1], axis=1)[:, ::-1]
    of_delta[:, 1:] *= -old_gaps
    # The models give a category without answers half of one, so they do not bound such an item.
    lacks_category = ((sample.counts[:, 1:] <= 0) & exists).any(axis=1)

    def intercepts_at(length: Floats) -> Floats:
        step = length[..., None] * of_delta
        step[..., 0] += old.intercepts[:, 0]
        step[..., 1:] = -np.maximum(old_gaps * np.exp(np.clip(step[..., 1:], -20, 20)), 1e-6)
        return step.cumsum(axis=-1)

    def intercepts_margins(length: Floats) -> tuple[Floats, Floats]:
        step = (intercepts_at(length) - old.intercepts) * exists
        # The curvature of log(1 − exp(−gap)) changes at the rate coth(gap / 2).
        widened = (step[..., :-1] - step[..., 1:]) * exists[:, 1:]
        of_gaps = widened / np.tanh(np.maximum(old_gaps + np.minimum(widened, 0), 1e-7) / 2)
        reach = np.abs(np.concatenate([step, of_gaps], axis=2)).max(axis=2)
        linear = slack + (step * of_intercepts).sum(axis=2) - length * steepness / 2
        reach[:, lacks_category] = np.inf
        return gain_bounds(linear, bend(step, slice(k, -1)), reach)

    def intercepts_gain(length: Floats, searching: Marks) -> Marks:
        trial, promised = intercepts_at(length), old_prior + length * steepness / 2
        return likelihood(old.loadings, trial, searching)[1] + prior(trial) >= floor + promised

    floor, old_prior, steepness = before - slack, prior(old.intercepts), (of_delta**2).sum(axis=1)
    loadings = loadings_at(line_search(loadings_margins, loadings_gain, lengths[0]))
    intercepts = intercepts_at(line_search(intercepts_margins, intercepts_gain, lengths[1]))
    # Each step gains alone. Should the two lose together, the intercepts wait a turn.
    values, after = likelihood(loadings, intercepts)
    shrinkage = penalty * (np.abs(loadings) - np.abs(old.loadings)).sum(axis=1)
    lost = after + prior(intercepts) - shrinkage < floor + old_prior
    if lost.any():
        intercepts[lost] = old.intercepts[lost]
        values, after = likelihood(loadings, intercepts)
    return replace(old, loadings=loadings, intercepts=intercepts), values, after
