"""Each respondent's Gaussian posterior under fixed item parameters, and the scores that it gives.

A block's "state" has shape (tiles, rows, width), with a column for each respondent. Its rows are
the K posterior means and then, unless it holds only points, the packed lower triangle of the
posterior covariance. The first `n_dense` factors are those that are not facets. N is the number of
respondents.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.blocks import RespondentBlock, has_any_answer
from pybjme._engine.passes import Iterate, starting_state, step_respondents
from pybjme._engine.sample import LocalSample, Sample, States
from pybjme._kernels.layout import Floats, ItemTable, NormalPrior, triangle_position

# One rule for everyone, so that a score does not depend on who else is scored.
SCORING_NODES = 4
_TOLERANCE = 1e-4  # a respondent has converged when a step changes no entry by more
_FULL_STEPS = 8  # later Newton steps are halved
_STEP_LIMIT = 100


class Scores(NamedTuple):
    """The respondents' estimates of their factors."""

    means: Floats  # (N, K)
    errors: Floats  # (N, K): the posterior standard deviations
    answered: NDArray[np.bool_]  # (N,): whether the respondent gave any answer


def score(sample: Sample, iterate: Iterate, n_nodes: int) -> tuple[States, Scores]:
    """Converge every respondent's Gaussian posterior, and return point states and the scores.

    The scores are the posterior means or, if `n_nodes` is one, the modes. They come with their
    standard deviations, in the order of the respondents. The states hold only the means.
    """
    without_states = replace(iterate, states=None)  # each block is given its state separately
    states, block_scores = sample.map(_score_block, iterate.states, without_states, n_nodes)
    return states, by_respondent(sample, block_scores)


def by_respondent(sample: Sample, pieces: list[Scores]) -> Scores:
    """Join the scores of a sample's blocks, and put them in the respondents' original order."""
    columns = (np.concatenate(column) for column in zip(*pieces, strict=True))
    return Scores(*map(sample.by_respondent, columns))


def score_variances(scores: Scores, weights: Floats | None) -> tuple[Floats, Floats]:
    """The variance of each factor's scores, and the mean of their squared errors; both (K,).

    Both are weighted by any `weights` (N,), and leave out the respondents without answers.
    """
    shares = scores.answered * (1.0 if weights is None else weights)
    shares /= shares.sum()
    variances = [shares @ (means - shares @ means) ** 2 for means in scores.means.T]
    return np.array(variances), np.array([shares @ errors**2 for errors in scores.errors.T])


def states_from_scores(sample: Sample, scores: Scores, n_dense: int) -> States | None:
    """Build Gaussian states with the scores' means and variances, and with zero covariances.

    Starting from them saves `converge_posteriors` most of its steps. For a sample on a cluster the
    result is None, as the scores would have to travel there.
    """
    if not isinstance(sample, LocalSample):
        return None
    n_respondents, n_factors = scores.means.shape
    n_state_rows = n_factors + triangle_position(n_factors, 0, n_dense)
    respondent_of_row = sample.by_row(np.arange(n_respondents))

    def block_state(block: RespondentBlock) -> Floats:
        """Pack the means and squared errors of a block's respondents as a Gaussian state."""
        respondents = respondent_of_row[block.first_row :][: block.n_rows]
        state = np.zeros((len(respondents), n_state_rows), sample.dtype)
        state[:, :n_factors] = scores.means[respondents]
        state[:, _variance_rows(n_factors, n_dense)] = scores.errors[respondents] ** 2
        return block.pack(state)

    return sample.workers.over_blocks(block_state, sample.blocks)


def _variance_rows(n_factors: int, n_dense: int) -> list[int]:
    """The rows of a Gaussian state that hold the K posterior variances."""
    return [n_factors + triangle_position(k, k, n_dense) for k in range(n_factors)]


def converge_posteriors(
    block: RespondentBlock,
    state: Floats | None,
    table: ItemTable,
    prior: NormalPrior,
    pending: tuple[Floats, Floats] | None = None,
    tolerance: float = _TOLERANCE,
) -> Floats:
    """Take Newton steps until every respondent of a block stops moving; return the Gaussian state.

    The start is `state`, after any `pending` change (shift, scale) of the factors' origin and unit,
    or a fresh state if it is None. A state of points gets rows for the covariances first.
    """
    n_factors = len(prior.mean)
    state = starting_state(block, state, table, prior, pending)
    n_rows = n_factors + triangle_position(n_factors, 0, table.n_dense)
    if state.shape[1] < n_rows:
        state = np.pad(state, [(0, 0), (0, n_rows - state.shape[1]), (0, 0)])
    return _step_until_converged(block, state, table, prior, tolerance, 0)


def _step_until_converged(
    block: RespondentBlock,
    state: Floats,
    table: ItemTable,
    prior: NormalPrior,
    tolerance: float,
    first_step: int,
) -> Floats:
    """Step each respondent until no entry of their state changes by more than `tolerance`.

    Steps are counted from `first_step`, and end at `_STEP_LIMIT`, converged or not. From
    `_FULL_STEPS` on they go half way, but it is the full step that is held against the tolerance.
    Once few respondents still move, they go on in a smaller block. Returns the new state.
    """
    is_moving = np.ones(block.weights.shape, bool)
    for step in range(first_step, _STEP_LIMIT):
        change = step_respondents(block, state, table, prior)[0]
        change -= state
        is_far = np.abs(change).max(axis=1, keepdims=True) > tolerance
        # Those who have converged stay put, however long their neighbours take.
        if step < _FULL_STEPS:
            change *= is_moving
        else:
            change *= is_moving * state.dtype.type(0.5)
        state = state + change
        is_moving = is_moving & is_far
        if not is_moving.any():
            break
        repacked = block.repack_marked(is_moving)
        if repacked is not None:
            small_block, index = repacked
            small_state = _step_until_converged(
                small_block, small_block.pack(state[index]), table, prior, tolerance, step + 1
            )
            state[index] = small_block.unpack(small_state)
            break
    return state


def _score_block(
    block: RespondentBlock, state: Floats | None, iterate: Iterate, n_nodes: int
) -> tuple[Floats, list]:
    """A pass that returns a block's converged means as its state, and its `Scores` in a list."""
    state, scores = gaussian_scores(block, state, iterate, n_nodes)
    return state[:, : iterate.parameters.n_factors].copy(), [scores]


def gaussian_scores(
    block: RespondentBlock, state: Floats | None, iterate: Iterate, n_nodes: int
) -> tuple[Floats, Scores]:
    """Converge a block's Gaussian posteriors under its group's model, starting from `state`.

    Returns the converged state, and the means and standard deviations that it holds. `n_nodes` is
    the size of each item's quadrature rule.
    """
    group_model = iterate.parameters.of_group(block.group)
    table, _ = group_model.tabulate(n_nodes, block.weights.dtype)
    prior = group_model.normal
    n_factors = len(prior.mean)
    state = converge_posteriors(block, state, table, prior, iterate.pending)
    means = block.unpack(state[:, :n_factors])
    variances = block.unpack(state[:, _variance_rows(n_factors, table.n_dense)])
    has_answers = block.unpack(has_any_answer(block.cells, state.shape[2]))[:, 0]
    # Without answers the posterior is the prior: say so exactly, not up to rounding.
    prior_means = prior.mean.astype(means.dtype)
    if len(prior.regression):
        prior_means = prior_means + block.unpack(block.shifts(prior.regression))
    means = np.where(has_answers[:, None], means, prior_means)
    return state, Scores(means, np.sqrt(variances), has_answers)
