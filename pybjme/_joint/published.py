"""Algorithm 1 of Hijikata, Oka and Okada: gradient and proximal steps, with line searches.

It finds the joint posterior mode of the graded response model. Each of N respondents has K scores
θ, with a normal prior of mean zero. Each of J items has K loadings a, with a Laplace prior of rate
λ (the `penalty`), and up to C − 1 falling intercepts d, with a diffuse normal prior. P is the
probability of an answer, and the *constants* are the part of log P that is free of aᵀθ.

A block of respondents holds its scores as an array (tiles, K, width), with a column a respondent.

Every step has a length t for each respondent or item, which `line_search` halves until the step
gains what is required. It is given two functions. `margins` bounds the gain less the requirement
from the gradient and the curvature alone, and `accepts` evaluates the likelihood.
"""

from dataclasses import replace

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
from pybjme._joint.line_search import Mask, gain_bounds, line_search
from pybjme._joint.priors import Priors
from pybjme._joint.solver import JointMode
from pybjme._joint.tuning import COARSE_GRID, Folds, ValidationCurve, fine_grid
from pybjme._kernels.items import INTERCEPT_VARIANCE
from pybjme._kernels.layout import Floats, ItemTable, triangle_entries
from pybjme._kernels.sweeps import respondent_sums
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable

Start = tuple[Parameters, Floats]  # the item parameters, and the scores of shape (N, K)


def draw_start(
    n_rows: int, n_categories: NDArray[np.int64], covariance: Floats, rng: np.random.Generator
) -> Start:
    """Draw a random start as in the algorithm's example, for `n_rows` respondents.

    The loadings are uniform on (0, 2), the intercepts uniform on (−1.5, 1.5) and sorted to fall,
    and the scores standard normal. `covariance` (K, K) is that of the scores' prior.
    """
    n_items, n_factors = len(n_categories), len(covariance)
    loadings = rng.uniform(0, 2, (n_items, n_factors))
    intercepts = np.zeros((n_items, n_categories.max() - 1))
    for j, n_intercepts in enumerate(n_categories - 1):
        intercepts[j, :n_intercepts] = -np.sort(rng.uniform(-1.5, 1.5, n_intercepts))
    parameters = Parameters.graded(loadings, intercepts, n_categories, covariance)
    return parameters, rng.standard_normal((n_rows, n_factors))


def best_of_starts(
    sample: LocalSample, starts: list[Start], penalty: float, control: Control
) -> JointMode:
    """Run the algorithm from each start, and return the run that ends at the highest objective."""
    modes = sample.workers.parallel_map(
        lambda start: ascend(sample, start, penalty, control), starts
    )
    return max(modes, key=lambda mode: mode.trace[-1])


def published_cv(
    sample: LocalSample,
    starts: list[Start],
    given_grid: tuple[float, ...] | None,
    n_folds: int,
    seed: int,
    control: Control,
) -> tuple[float, ValidationCurve]:
    """Choose λ by the paper's cross-validation: on a coarse grid, then on a fine one near its best.

    Each stage deals its own folds of cells, and fits each fold from all the `starts`. Returns the
    best λ of the fine grid, and a curve that lists the coarse grid and then the fine one. A
    `given_grid` is the only stage.
    """

    def stage(number: int, grid: list[float]) -> ValidationCurve:
        """Deal the folds of stage 0 or 1, and measure the held-out error of each λ in `grid`."""
        folds = Folds(sample, 2 * seed + number, np.arange(len(sample.n_categories)), n_folds)

        def fit(fold: int, penalty: float) -> Iterate:
            return best_of_starts(folds.training[fold], starts, penalty, control).iterate

        return folds.measure(grid, fit, empty_errors={})

    if given_grid is not None:
        curve = stage(0, list(given_grid))
        return curve.best, curve
    coarse = stage(0, list(COARSE_GRID))
    fine = stage(1, fine_grid(coarse.best))
    return fine.best, ValidationCurve(
        penalties=np.concatenate([coarse.penalties, fine.penalties]),
        errors=np.concatenate([coarse.errors, fine.errors]),
        path=np.concatenate([coarse.path, fine.path]),
    )


def ascend(sample: LocalSample, start: Start, penalty: float, control: Control) -> JointMode:
    """Maximise the log joint posterior from one start, with every loading penalised by λ.

    An iteration steps all the scores and then all the items. The run ends when the objective
    changes by less than `control.published_stop`, which is 5 in the paper, or after
    `control.published_iterations`.
    """
    parameters, scores = start
    all_penalised = ParameterTable.exploratory(parameters.kinds, parameters.n_factors)
    priors = Priors(parameters, all_penalised, penalty, sample.size)
    # These three lists have an entry for each block of respondents.
    states = [block.pack(scores[block.first_row :][: block.n_rows]) for block in sample.blocks]
    score_lengths = [np.ones_like(state[:, 0]).ravel() for state in states]
    respondent_log_p = point_likelihoods(sample, Iterate(parameters, states))[0]
    item_lengths = np.ones((2, len(parameters.loadings)))  # for the loadings and the intercepts
    trace: list[float] = []
    limit = control.published_iterations
    while len(trace) < limit:
        table, constants = parameters.tabulate(POINT, sample.dtype)
        searches = list(zip(states, score_lengths, respondent_log_p, strict=True))
        stepped, sums = sample.map(_step_scores, searches, table, priors.precision)
        states, score_lengths = map(list, zip(*stepped, strict=True))
        iterate = Iterate(parameters, states)

        old_item_log_p = sums.log_p + (sample.counts * constants).sum(axis=1)
        parameters, respondent_log_p, item_log_p = _step_items(
            sample, iterate, sums, old_item_log_p, penalty, item_lengths
        )
        # The sums date from before the items' step, so their log P is exchanged for the new one.
        log_joint = log_density(sums, parameters.normal) + (item_log_p - sums.log_p).sum()
        trace.append(float(log_joint) + priors.log_density(parameters))
        if len(trace) > 1 and abs(trace[-1] - trace[-2]) < control.published_stop:
            break
    return JointMode(replace(iterate, parameters=parameters), trace, len(trace) < limit)


def _step_scores(
    block: RespondentBlock,
    search: tuple[Floats, Floats, Floats],
    table: ItemTable,
    precision: Floats,
) -> tuple[tuple[Floats, Floats], EStepSums]:
    """Take one gradient step on the log posterior of each respondent in a block.

    A score moves from θ to θ + t g, for the gradient g, with t halved until the log posterior gains
    at least ½ t ‖g‖². `search` holds the scores, each respondent's last t, and their log-likelihood
    without the constants. `precision` (K, K) is that of the scores' prior.

    Returns the new scores with their lengths t, and the block's sums for the items at those scores.
    """
    scores, last_lengths, log_p = search
    lengths = last_lengths.copy()
    log_p = log_p.ravel()
    precision = precision.astype(scores.dtype)
    n_factors = len(precision)
    shape = block.weights.shape  # (tiles, 1, width): one number for each respondent

    def dot(left: Floats, right: Floats) -> Floats:
        """Return each respondent's dot product of two arrays (tiles, rows, width), as a vector."""
        return np.einsum("tki,tki->ti", left, right).ravel()

    # The log-likelihood's gradient, and the packed lower triangle of its negative Hessian H.
    sums = respondent_sums(block.cells, table, scores)
    likelihood_gradient, hessian_triangle = sums[:, :n_factors], sums[:, n_factors:]
    gradient = likelihood_gradient - precision @ scores
    squared_norm = dot(gradient, gradient)
    slack = _rounding_slack(log_p)
    # The log-likelihood must gain what is required and what the prior loses: a parabola in t.
    likelihood_slope = dot(gradient, likelihood_gradient)
    prior_quadratic = dot(gradient, precision @ gradient) / 2
    rows, columns = triangle_entries(n_factors, hessian_triangle.shape[1])
    products = gradient[:, rows] * gradient[:, columns]
    products[:, rows == columns] /= 2
    likelihood_quadratic = dot(products, hessian_triangle)  # ½ gᵀHg
    # The most that any item's aᵀθ moves at t = 1, by the Cauchy-Schwarz inequality.
    reach = np.sqrt(squared_norm * (table.loadings**2).sum(axis=1).max())

    def margins(trial: Floats) -> tuple[Floats, Floats]:
        """Bound each respondent's gain less ½ t ‖g‖², from below and above, at the lengths t."""
        linear = slack + trial * (squared_norm / 2 - trial * prior_quadratic)
        return gain_bounds(linear, trial**2 * likelihood_quadratic, trial * reach)

    def accepts(trial: Floats, is_undecided: Mask) -> Mask:
        """Whether each undecided respondent's log posterior gains ½ t ‖g‖² at their length t."""
        moved = scores + trial.reshape(shape) * gradient
        if marked := block.repack_marked(is_undecided.reshape(shape)):
            # So few are undecided that it pays to evaluate them in a block of their own.
            small_block, places = marked
            packed = block_log_likelihoods(small_block, small_block.pack(moved[places]), table)[0]
            new_log_p = np.zeros(shape, scores.dtype)
            new_log_p[places] = small_block.unpack(packed)
        else:
            new_log_p = block_log_likelihoods(block, moved, table)[0]
        required = trial * (likelihood_slope - squared_norm / 2 + trial * prior_quadratic)
        return new_log_p.ravel() >= log_p - slack + required

    new_scores = scores + line_search(margins, accepts, lengths).reshape(shape) * gradient
    all_loadings = np.ones_like(table.loadings)
    item_sums = block_sums(block, table, new_scores, block.weights, all_loadings, True)
    return (new_scores, lengths), item_sums


def _rounding_slack(log_p: Floats) -> Floats:
    """Return what single precision may lose of each of these sums of log probabilities.

    A step that falls short by no more than this is not refused.
    """
    return 3e-7 * np.abs(log_p)


def _step_items(
    sample: LocalSample,
    iterate: Iterate,
    sums: EStepSums,
    old_log_p: Floats,
    penalty: float,
    lengths: Floats,
) -> tuple[Parameters, States, Floats]:
    """Step every item's loadings and intercepts, both from their old values, as in the paper.

    `sums` are those over the respondents at `iterate`, and `old_log_p` (J,) is each item's
    log-likelihood there. `lengths` (2, J) holds the last step lengths of the loadings and of the
    intercepts, and is updated.

    Returns the new parameters and the log-likelihood under them: by respondent without the
    constants, and by item with them.
    """
    old = iterate.parameters
    models = item_models(sample.counts, old, sums)
    largest_norm = sums.largest_means[old.n_factors]
    loadings = _step_loadings(sample, iterate, models, old_log_p, penalty, largest_norm, lengths[0])
    intercepts = _step_intercepts(sample, iterate, models, old_log_p, lengths[1])

    # Each step gains alone. Should the two lose together, the intercepts wait a turn.
    by_respondent, by_item = _log_likelihoods(sample, iterate, loadings, intercepts)
    added_penalty = penalty * (np.abs(loadings) - np.abs(old.loadings)).sum(axis=1)
    new_objective = by_item + _intercept_log_prior(intercepts, old.has_intercept) - added_penalty
    old_log_prior = _intercept_log_prior(old.intercepts, old.has_intercept)
    has_lost = new_objective < old_log_p - _rounding_slack(old_log_p) + old_log_prior
    if has_lost.any():
        intercepts[has_lost] = old.intercepts[has_lost]
        by_respondent, by_item = _log_likelihoods(sample, iterate, loadings, intercepts)
    return replace(old, loadings=loadings, intercepts=intercepts), by_respondent, by_item


def _step_loadings(
    sample: LocalSample,
    iterate: Iterate,
    models: Floats,
    old_log_p: Floats,
    penalty: float,
    largest_norm: float,
    lengths: Floats,
) -> Floats:
    """Return the loadings (J, K) after one proximal gradient step, with all else held.

    An item's loadings a go to a + t g, soft-thresholded at t λ, for the log-likelihood's gradient
    g. The length t is halved until the change s raises the log-likelihood from `old_log_p` (J,) by
    at least gᵀs − ‖s‖² / 2t. `lengths` (J,) holds the last t, and is updated.

    `models` (J, K + C, K + C) has each item's negative Hessian in its loadings and intercepts, with
    the gradient in the last row. `largest_norm` is the largest ‖θ‖ of any respondent.
    """
    old = iterate.parameters
    gradient = models[:, -1, : old.n_factors]
    hessians = models[:, : old.n_factors, : old.n_factors]
    slack = _rounding_slack(old_log_p)

    def loadings_at(length: Floats) -> Floats:
        """Return a + t g, soft-thresholded at t λ, for lengths t of shape (..., J)."""
        moved = old.loadings + length[..., None] * gradient
        return np.sign(moved) * np.maximum(np.abs(moved) - penalty * length[..., None], 0)

    def margins(length: Floats) -> tuple[Floats, Floats]:
        """Bound each item's gain less gᵀs − ‖s‖² / 2t, from below and above, at the lengths t."""
        step = loadings_at(length) - old.loadings
        squared_norm = (step**2).sum(axis=2)
        linear = slack + squared_norm / (2 * length)
        reach = np.sqrt(squared_norm) * largest_norm
        return gain_bounds(linear, _half_quadratic_forms(step, hessians), reach)

    def accepts(length: Floats, is_undecided: Mask) -> Mask:
        """Whether each undecided item's log-likelihood gains gᵀs − ‖s‖² / 2t at its length t."""
        trial = loadings_at(length)
        step = trial - old.loadings
        required = (step * (gradient - step / (2 * length[:, None]))).sum(axis=1)
        log_p = _log_likelihoods(sample, iterate, trial, old.intercepts, is_undecided)[1]
        return log_p >= old_log_p - slack + required

    return loadings_at(line_search(margins, accepts, lengths))


def _step_intercepts(
    sample: LocalSample, iterate: Iterate, models: Floats, old_log_p: Floats, lengths: Floats
) -> Floats:
    """Return the intercepts (J, C − 1) after one gradient step, with all else held.

    The step is taken in δ, which is the first intercept and the logarithms of the gaps between
    neighbouring ones, so that any step leaves them in order. δ goes to δ + t g, for the gradient g
    of the log-likelihood plus the intercepts' log prior. The length t is halved until that sum
    gains at least ½ t ‖g‖². `lengths` (J,) holds the last t, and is updated.

    `models` (J, K + C, K + C) has each item's negative Hessian in its loadings and intercepts, with
    the gradient in the last row. `old_log_p` (J,) is the log-likelihood before the step.
    """
    old = iterate.parameters
    exists = old.has_intercept
    gradient = models[:, -1, old.n_factors : -1]
    hessians = models[:, old.n_factors : -1, old.n_factors : -1]
    slack = _rounding_slack(old_log_p)
    old_gaps = gaps(old.intercepts, old.n_categories)
    old_log_prior = _intercept_log_prior(old.intercepts, exists)

    # The chain rule: each element of δ moves its intercept and all the later ones.
    delta_gradient = np.cumsum(gradient[:, ::-1], axis=1)[:, ::-1]
    delta_gradient[:, 1:] *= -old_gaps
    squared_norm = (delta_gradient**2).sum(axis=1)
    # The models give a category without answers half of one, so they do not bound such an item.
    lacks_category = ((sample.counts[:, 1:] <= 0) & exists).any(axis=1)

    def intercepts_at(length: Floats) -> Floats:
        """Return the intercepts at δ + t g for lengths t (..., J), with no gap under 1e-6."""
        increments = length[..., None] * delta_gradient
        increments[..., 0] += old.intercepts[:, 0]
        new_gaps = old_gaps * np.exp(np.clip(increments[..., 1:], -20, 20))
        increments[..., 1:] = -np.maximum(new_gaps, 1e-6)
        return increments.cumsum(axis=-1)

    def margins(length: Floats) -> tuple[Floats, Floats]:
        """Bound each item's gain less ½ t ‖g‖², from below and above, at the lengths t."""
        step = (intercepts_at(length) - old.intercepts) * exists
        # The curvature of log(1 − exp(−gap)) changes at the rate coth(gap / 2).
        gap_changes = (step[..., :-1] - step[..., 1:]) * exists[:, 1:]
        narrowest_gaps = np.maximum(old_gaps + np.minimum(gap_changes, 0), 1e-7)
        gap_reach = gap_changes / np.tanh(narrowest_gaps / 2)
        reach = np.abs(np.concatenate([step, gap_reach], axis=2)).max(axis=2)
        reach[:, lacks_category] = np.inf
        linear = slack + (step * gradient).sum(axis=2) - length * squared_norm / 2
        return gain_bounds(linear, _half_quadratic_forms(step, hessians), reach)

    def accepts(length: Floats, is_undecided: Mask) -> Mask:
        """Whether each undecided item's log-likelihood and log prior gain ½ t ‖g‖² together."""
        trial = intercepts_at(length)
        log_p = _log_likelihoods(sample, iterate, old.loadings, trial, is_undecided)[1]
        target = old_log_p - slack + (old_log_prior + length * squared_norm / 2)
        return log_p + _intercept_log_prior(trial, exists) >= target

    return intercepts_at(line_search(margins, accepts, lengths))


def _half_quadratic_forms(steps: Floats, hessians: Floats) -> Floats:
    """Return ½ sᵀHs for steps s (trials, J, P) and each item's H (J, P, P); shape (trials, J)."""
    by_item = steps.swapaxes(0, 1)
    return (by_item @ hessians * by_item).sum(axis=2).T / 2


def _intercept_log_prior(intercepts: Floats, exists: Mask) -> Floats:
    """Return each item's −½ Σ d² / INTERCEPT_VARIANCE over the intercepts that exist; (J,)."""
    return -(intercepts**2 * exists).sum(axis=1) / INTERCEPT_VARIANCE / 2


def _log_likelihoods(
    sample: LocalSample,
    iterate: Iterate,
    loadings: Floats,
    intercepts: Floats,
    item_mask: Mask | None = None,
) -> tuple[States, Floats]:
    """Sum log P at the scores of `iterate`, under these loadings and intercepts.

    Returns the sums by respondent without the constants, and by item with them. With an `item_mask`
    only its items are evaluated, and the other items' sums mean nothing.
    """
    parameters = replace(iterate.parameters, loadings=loadings, intercepts=intercepts)
    items = None if item_mask is None else np.flatnonzero(item_mask)
    return point_likelihoods(sample, Iterate(parameters, iterate.states), items)
