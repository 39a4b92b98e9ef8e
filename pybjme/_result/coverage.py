"""Which of a fit's scales its respondents answered only in part."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._result.post_estimation import PostEstimation
from pybjme._result.record import Record


class Coverage(NamedTuple):
    """By scale, shape (K,). See `_assessment/coverage.py` for the first and the last."""

    shares: Floats
    is_partial: NDArray[np.bool_]  # the typical respondent lacks many of its items
    is_unseen: NDArray[np.bool_]  # and hardly anyone has all
    item_rest: Floats  # (J, K)

    def share_of(self, scales: NDArray[np.bool_]) -> float:
        """The mean share that was answered of the marked scales."""
        return float(self.shares[scales].mean())


def coverage_of(record: Record, post: PostEstimation) -> Coverage:
    """Without the responses, and if it was not saved, every scale counts as complete."""
    control, has_items = record.control, record.keys.any(axis=0)
    with suppress(InputError, OSError):
        found = post.get("coverage")
        is_partial = has_items & (found["shares"] < control.nearly_complete)
        is_unseen = is_partial & (found["n_complete"] < control.fewest_respondents)
        return Coverage(found["shares"], is_partial, is_unseen, found["item_rest"])
    none = np.zeros(len(record.factors), np.bool_)
    return Coverage(np.ones(len(record.factors)), none, none, np.full(record.keys.shape, np.nan))
