"""The attributes of a fit that belong to response styles."""

import numpy as np
import pandas as pd

from pybjme._kernels.layout import Floats
from pybjme._result.record import Record
from pybjme._result.results import Attributes


def acquiescence_scores(record: Record, scores: Floats) -> Floats:
    """The scores on acquiescence, shape (N,), out of N respondents' scores on all factors.

    Its column follows those of the factors that users see. If the model has none, the sum over no
    columns gives zeros.
    """
    return scores[:, len(record.factors) : record.parameters.n_dense].sum(axis=1, dtype=np.float64)


class StyleAttributes(Attributes):
    """A part of `Fit`. Each is None unless `response_styles` asked for that style."""

    @property
    def acquiescence_slope(self) -> float | None:
        """The slope that all items have on acquiescence; 0 if it was absent or not identified."""
        if "acquiescence" not in self._record.response_styles:
            return None
        return self._record.parameters.acquiescence_slope

    @property
    def acquiescence(self) -> pd.Series | None:
        """Each respondent's tendency to agree, as a standard score; shape (N,)."""
        record = self._record
        if "acquiescence" not in record.response_styles:
            return None
        scores = acquiescence_scores(record, record.scores.means)
        return pd.Series(scores, record.index, name="acquiescence")

    @property
    def careless(self) -> pd.Series | None:
        """Each respondent's probability of having answered carelessly, shape (N,)."""
        record = self._record
        if record.careless is None:
            return None
        return pd.Series(record.careless.probabilities, record.index, name="careless", copy=True)
