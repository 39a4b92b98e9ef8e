"""Backtracking for many steps at once, in which most trials need no pass over the answers.

The curvature of a logistic term changes by at most the factor e^δ when its argument moves by δ. The
gradient and the curvature at the start therefore bound what a step gains. The likelihood is
evaluated only where those bounds leave the verdict open, so the lengths are those of plain halving.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats

Mask = NDArray[np.bool_]

_MAX_TRIALS = 25  # lengths, each half the one before, after which a step is given up
_TRIALS_AT_ONCE = 5  # lengths that one round may refuse by their bounds


def gain_bounds(linear: Floats, quadratic: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Return a lower and an upper bound on what a step gains, elementwise.

    The step's second-order model gains `linear − quadratic`, and the step moves no logistic term's
    argument by more than `reach`. The true gain has `quadratic` multiplied by the mean ratio of the
    curvature along the step to that at its start. The mean has a triangular weight, whose centre
    is a third of the way. So the ratio is at least exp(−reach / 3) by Jensen's inequality, and at
    most exp(reach / 3 + reach² / 8) by Hoeffding's.

    The lower bound is −∞ from a reach of 10 on, and the upper one is +∞ for an infinite reach.
    """
    capped_reach = np.minimum(reach, 10)
    largest_ratio = np.exp(capped_reach / 3 + capped_reach**2 / 8)
    smallest_ratio = np.exp(-reach / 3)
    lower = np.where(reach < 10, linear - quadratic * largest_ratio, -np.inf)
    upper = np.where(np.isinf(reach), np.inf, linear - quadratic * smallest_ratio)
    return lower, upper


def line_search(
    margins: Callable[[Floats], tuple[Floats, Floats]],
    accepts: Callable[[Floats, Mask], Mask],
    lengths: Floats,
) -> Floats:
    """Halve each of n step lengths until it is accepted, and return the lengths; shape (n,).

    A search starts at twice the step's entry in `lengths`, but at most at 1. An accepted length is
    written back there for next time. A step that is never accepted is returned with length zero,
    and keeps its entry.

    A step's margin is its gain less the gain that is required. `margins(trials)` cheaply gives a
    lower and an upper bound on it, for lengths of shape (trials, n). Where those differ in sign,
    `accepts(trial, mask)` decides exactly; its answer counts only for the steps in the mask.
    """
    trial = np.minimum(2 * lengths, 1)
    shortest = trial / 2 ** (_MAX_TRIALS - 1)
    steps = np.arange(len(lengths))
    is_done = np.zeros(len(trial), bool)
    fractions = 0.5 ** np.arange(_TRIALS_AT_ONCE + 1, dtype=trial.dtype)
    while (is_searching := ~is_done & (trial >= shortest)).any():
        candidates = fractions[:, None] * trial
        lower, upper = margins(candidates)
        # Go to the longest candidate that the bounds do not refuse. Stop at the last but one at
        # the latest, so that there is always one more to go on to.
        is_refused = upper < 0
        is_refused[-2] = False
        n_halvings = is_refused.argmin(axis=0)
        is_accepted = lower[n_halvings, steps] >= 0
        is_undecided = is_searching & ~is_accepted & ~(upper[n_halvings, steps] < 0)
        if is_undecided.any():
            is_accepted |= is_undecided & accepts(candidates[n_halvings, steps], is_undecided)
        # A refused length is halved once more, and the bounds may accept that half at once.
        n_halvings += ~is_accepted
        trial = np.where(is_searching, candidates[n_halvings, steps], trial)
        is_accepted |= lower[n_halvings, steps] >= 0
        is_done |= is_searching & is_accepted & (trial >= shortest)
    lengths[is_done] = trial[is_done]
    return trial * is_done
