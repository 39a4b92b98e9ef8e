"""Which of a fit's scales its respondents answered only in part.

A scale is the set of items in one factor's sum score. J counts the items and K the factors.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._result.post_estimation import PostEstimation
from pybjme._result.record import Record


class Coverage(NamedTuple):
    """How much of each scale was answered.

    Attributes
    ----------
    shares : shape (K,)
        The mean share of a scale's items that a respondent answered.
    is_partial : shape (K,)
        The typical respondent lacks many of its items.
    is_unseen : shape (K,)
        It is partial, and hardly anyone answered all its items.
    item_rest : shape (J, K)
        An item's correlation with the mean of the scale's other items that a respondent answered.
        NaN if the data are nearly complete.
    """

    shares: Floats
    is_partial: NDArray[np.bool_]
    is_unseen: NDArray[np.bool_]
    item_rest: Floats

    def share_of(self, scales: NDArray[np.bool_]) -> float:
        """The mean share of items answered, over the scales in the mask `scales` of shape (K,)."""
        return float(self.shares[scales].mean())


def coverage_of(record: Record, post: PostEstimation) -> Coverage:
    """How much of each of a fit's scales was answered, and which scales are partial or unseen.

    Without the responses, and if those figures were not saved, every scale counts as complete.
    """
    control = record.control
    has_items = record.keys.any(axis=0)
    with suppress(InputError, OSError):
        figures = post.get("coverage")
        is_partial = has_items & (figures["shares"] < control.nearly_complete)
        is_unseen = is_partial & (figures["n_complete"] < control.fewest_respondents)
        return Coverage(figures["shares"], is_partial, is_unseen, figures["item_rest"])
    no_scales = np.zeros(len(record.factors), np.bool_)
    return Coverage(
        np.ones(len(record.factors)), no_scales, no_scales, np.full(record.keys.shape, np.nan)
    )
