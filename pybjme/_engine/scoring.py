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

from pybjme._engine.blocks import RespondentBlock, answered
from pybjme._engine.passes import Iterate, starting_state, step_respondents
from pybjme._engine.sample import LocalSample, Sample, States
from pybjme._kernels.layout import Floats, ItemTable, NormalPrior, triangle_position

# One rule for everyone, so that a score does not depend on who else is scored.
SCORING_NODES = 4
_SETTLED = 1e-4
_FULL_STEPS, _STEP_LIMIT = 8, 100


class Scores(NamedTuple):
    """The respondents' estimates of their factors."""

    means: Floats  # (N, K)
    errors: Floats  # (N, K): the posterior standard deviations
    answered: NDArray[np.bool_]  # (N,): whether the respondent gave any answer


def score(sample: Sample, iterate: Iterate, n_nodes: int) -> tuple[States, Scores]:
    """Posterior means or, with one node, modes, and their standard deviations."""
    states, pieces = sample.map(_score, iterate.states, replace(iterate, states=None), n_nodes)
    return states, by_respondent(sample, pieces)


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


def states_near(sample: Sample, scores: Scores, n_dense: int) -> States | None:
    """Gaussian states with these scores' moments, which save `settle` most of its steps.

    There are none for a cluster, as the scores would have to travel there.
    """
    if not isinstance(sample, LocalSample):
        return None
    rows, n_factors = sample.by_row(np.arange(len(scores.means))), scores.means.shape[1]

    def state_of(block: RespondentBlock) -> Floats:
        own = rows[block.first_row :][: block.n_rows]
        state = np.zeros(
            (len(own), n_factors + triangle_position(n_factors, 0, n_dense)), sample.dtype
        )
        state[:, :n_factors] = scores.means[own]
        state[:, _variance_rows(n_factors, n_dense)] = scores.errors[own] ** 2
        return block.pack(state)

    return sample.workers.over_blocks(state_of, sample.blocks)


def _variance_rows(n_factors: int, n_dense: int) -> list[int]:
    """The rows of a Gaussian state that hold the K posterior variances."""
    return [n_factors + triangle_position(k, k, n_dense) for k in range(n_factors)]


def converge_posteriors(
    block: RespondentBlock,
    state: Floats | None,
    table: ItemTable,
    prior: NormalPrior,
    pending: tuple[Floats, Floats] | None = None,
    tolerance: float = _SETTLED,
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
    return _settled(block, state, table, prior, tolerance, 0)


def _settled(
    block: RespondentBlock,
    state: Floats,
    table: ItemTable,
    prior: NormalPrior,
    tolerance: float,
    n_steps: int,
) -> Floats:
    moving = np.ones(block.weights.shape, bool)
    for step in range(n_steps, _STEP_LIMIT):
        change = step_respondents(block, state, table, prior)[0]
        change -= state
        is_far = np.abs(change).max(axis=1, keepdims=True) > tolerance
        # Those who have arrived stay put, however long their neighbours take.
        change *= moving if step < _FULL_STEPS else moving * state.dtype.type(0.5)
        state, moving = state + change, moving & is_far
        if not moving.any():
            break
        if marked := block.of_marked(moving):
            few, places = marked
            own = _settled(few, few.pack(state[places]), table, prior, tolerance, step + 1)
            state[places] = few.unpack(own)
            break
    return state


def _score(
    block: RespondentBlock, state: Floats | None, at: Iterate, n_nodes: int
) -> tuple[Floats, list]:
    state, scores = gaussian_scores(block, state, at, n_nodes)
    return state[:, : at.parameters.n_factors].copy(), [scores]


def gaussian_scores(
    block: RespondentBlock, state: Floats | None, at: Iterate, n_nodes: int
) -> tuple[Floats, Scores]:
    """A block's settled state, and the means and standard deviations that it holds."""
    own = at.parameters.of_group(block.group)
    table, prior = own.tabulate(n_nodes, block.weights.dtype)[0], own.normal
    n_factors = len(prior.mean)
    state = converge_posteriors(block, state, table, prior, at.pending)
    means = state[:, :n_factors]
    variances = state[:, _variance_rows(n_factors, table.n_dense)]
    any_answer = block.unpack(answered(block.cells, state.shape[2]))[:, 0]
    # Without answers the posterior is the prior: say so exactly, not up to rounding.
    expected = prior.mean.astype(means.dtype)
    if len(prior.regression):
        expected = expected + block.unpack(block.shifts(prior.regression))
    located = np.where(any_answer[:, None], block.unpack(means), expected)
    return state, Scores(located, np.sqrt(block.unpack(variances)), any_answer)
