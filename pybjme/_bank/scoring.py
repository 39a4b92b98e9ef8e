"""Respondents' scores under known items, some rows at a time, in NumPy.

There are N respondents, J items and K factors of all roles. A respondent's prior is that of their
group, moved by their covariates.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pybjme._bank.grid import Grid
from pybjme._bank.modes import Modes
from pybjme._bank.peaks import Peaks
from pybjme._engine.scoring import Scores
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._responses import Responses
from pybjme._responses.parts import Codes

METHODS = ("eap", "map", "ml", "wle")
# Respondents are taken in runs of about this many answers, whose work stays in the cache.
_ANSWERS_AT_ONCE = 30_000
_MOST_ENTRIES = 1 << 21  # of a run's matrices by respondent and item, or by pair of factors

# From sparse codes (n, J) and the priors' means (n, K) to the estimates and their errors.
Scorer = Callable[[csr_array, Floats], tuple[Floats, Floats]]


def score_in_runs(
    parameters: Parameters, responses: Responses, method: str, workers: Workers
) -> Scores:
    """Everyone's scores on all factors by one of the `METHODS`; "eap" needs a single factor."""
    estimates, errors = np.empty((2, responses.n_respondents, parameters.n_factors))
    answered = np.empty(responses.n_respondents, bool)
    first = 0
    for part in responses.parts:
        codes, rows = part.load(), slice(first, first + part.n_rows)
        first = rows.stop
        n_answers = _count_answers(codes)
        answered[rows] = n_answers > 0
        groups = responses.groups.numbers[rows] if responses.groups else np.zeros(part.n_rows, int)
        for group in np.flatnonzero(np.bincount(groups)).tolist():
            model, members = parameters.of_group(group), np.flatnonzero(groups == group)
            means = np.tile(model.conditional.means[0], (len(members), 1))
            if responses.terms is not None and model.observed is not None:
                means += responses.terms[rows][members] @ model.regression
            scored = _score_members(model, method, codes, members, means, n_answers, workers)
            estimates[rows][members], errors[rows][members] = scored
    return Scores(estimates, errors, answered)


def _count_answers(codes: Codes) -> NDArray[np.intp]:
    """The number of items that each row of the codes answered."""
    if isinstance(codes, np.ndarray):
        return np.count_nonzero(codes, axis=1)
    return np.diff(codes.indptr)


def _score_members(
    model: Parameters,
    method: str,
    codes: Codes,
    members: NDArray[np.intp],
    means: Floats,
    n_answers: NDArray[np.intp],
    workers: Workers,
) -> tuple[Floats, Floats]:
    """The estimates and errors (n, K) of the rows `members` of the codes, who share one `model`.

    `means` (n, K) are their priors', and `n_answers` counts the answers in every row of the codes.
    """
    most_answers = max(int(n_answers[members].max()), 1)
    scorer = _scorer(model, method, means, most_answers)
    widest = max(codes.shape[1], model.n_factors**2)
    length = max(1, min(_ANSWERS_AT_ONCE // most_answers, _MOST_ENTRIES // widest))
    runs = [slice(start, start + length) for start in range(0, len(members), length)]
    scored = workers.over_blocks(lambda run: scorer(_sparse(codes[members[run]]), means[run]), runs)
    estimates, errors = (np.concatenate(column) for column in zip(*scored, strict=True))
    if method in ("eap", "map"):
        # Without answers the posterior is the prior: say so exactly, not up to rounding.
        is_blank = n_answers[members] == 0
        estimates[is_blank] = means[is_blank]
        errors[is_blank] = np.sqrt(model.conditional.covariances[0].diagonal())
    return estimates, errors


def _scorer(model: Parameters, method: str, means: Floats, most_answers: int) -> Scorer:
    """The function that scores a run of respondents, whose priors' means are among `means`."""
    if model.n_factors > 1:
        return partial(_from_prior, Modes(model, method))
    if method == "eap":
        return Grid(model, means, most_answers).moments
    return Peaks(model, method, means, most_answers).scores


def _from_prior(modes: Modes, codes: csr_array, means: Floats) -> tuple[Floats, Floats]:
    """Climb from the priors' means."""
    return modes.scores(codes, means, means)


def _sparse(codes: Codes) -> csr_array:
    """The codes in the sparse form. This is several times quicker than SciPy's conversion."""
    if not isinstance(codes, np.ndarray):
        return codes
    is_answered = codes > 0
    items = np.broadcast_to(np.arange(codes.shape[1], dtype=np.int32), codes.shape)[is_answered]
    starts = np.zeros(len(codes) + 1, np.int32)
    np.cumsum(is_answered.sum(axis=1), out=starts[1:])
    return csr_array((codes[is_answered], items, starts), codes.shape)
