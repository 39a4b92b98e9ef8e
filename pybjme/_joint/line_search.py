"""Backtracking for many steps at once, in which most trials need no pass over the answers.

The curvature of a logistic term changes by at most the factor e^δ when its argument moves by δ. The
gradient and the curvature at the start therefore bound what a step gains. The likelihood is
evaluated only where those bounds leave the verdict open, so the lengths are those of plain halving.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats

Marks = NDArray[np.bool_]

_HALVINGS = 25
_AT_ONCE = 5


def gain_bounds(linear: Floats, quadratic: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """The least and the most that a step gains, if its quadratic model has `linear − quadratic`.

    The step moves no term's argument by more than `reach`. The curvature along it counts with a
    triangular weight, whose mean is a third of the way. Jensen and Hoeffding give the two bounds.
    """
    near = np.minimum(reach, 10)
    least = np.where(reach < 10, linear - quadratic * np.exp(near / 3 + near**2 / 8), -np.inf)
    return least, np.where(np.isinf(reach), np.inf, linear - quadratic * np.exp(-reach / 3))


def line_search(
    margins: Callable[[Floats], tuple[Floats, Floats]],
    accepts: Callable[[Floats, Marks], Marks],
    lengths: Floats,
) -> Floats:
    """Halve each of n step lengths until it is accepted, from twice its last value but at most 1.

    `margins` bounds how far the gains exceed what is asked, for lengths of shape (trials, n).
    `accepts` decides exactly, for those of n lengths that are marked. `lengths` is updated for next
    time. A step that is never accepted gets length zero.
    """
    trial, steps = np.minimum(2 * lengths, 1), np.arange(len(lengths))
    shortest, done = trial / 2 ** (_HALVINGS - 1), np.zeros(len(trial), bool)
    halves = 0.5 ** np.arange(_AT_ONCE + 1, dtype=trial.dtype)
    while (searching := ~done & (trial >= shortest)).any():
        ladder = halves[:, None] * trial
        least, most = margins(ladder)
        is_refused = most < 0
        is_refused[-2] = False
        rung = is_refused.argmin(axis=0)
        is_taken = least[rung, steps] >= 0
        is_open = searching & ~is_taken & ~(most[rung, steps] < 0)
        if is_open.any():
            is_taken |= is_open & accepts(ladder[rung, steps], is_open)
        rung += ~is_taken
        trial = np.where(searching, ladder[rung, steps], trial)
        done |= searching & (is_taken | (least[rung, steps] >= 0)) & (trial >= shortest)
    lengths[done] = trial[done]
    return trial * done
