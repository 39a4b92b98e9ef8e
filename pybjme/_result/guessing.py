"""The attributes of a fit that belong to the lower asymptotes c of J items.

The model holds γ = logit c, whose derivative c (1 − c) takes its standard error to that of c.
"""

import numpy as np
import pandas as pd

from pybjme._integration.uncertainty import Uncertainty
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._result.estimates import Estimates
from pybjme._result.record import Record


class GuessingAttributes(Estimates):
    """A part of `Fit`. Each is None unless some item has the type "3pl"."""

    @property
    def guessing(self) -> pd.Series | None:
        """Each item's lower asymptote, which is zero for an item of another type; shape (J,)."""
        parameters = self._record.parameters
        if not parameters.kinds.has_guessing.any():
            return None
        return pd.Series(parameters.shown_asymptotes, self._items, name="guessing")

    @property
    def guessing_se(self) -> pd.Series | None:
        """Standard errors of `guessing`, which count the prior; 0 where it is fixed. Shape (J,)."""
        record = self._record
        if not record.parameters.kinds.has_guessing.any():
            return None
        c = record.parameters.asymptotes
        errors = self._errors("intercepts").errors["intercepts"][:, 1] * c * (1 - c)
        return pd.Series(np.where(_is_estimated(record), errors, 0), self._items, name="se")

    @property
    def guessing_prior_share(self) -> pd.Series | None:
        """The prior's share of what is known about each asymptote, from 0 to 1; shape (J,).

        Over a half, the prior has more say than the answers, as is usual for easy items. It is NaN
        for an item whose asymptote is fixed, or that has none.
        """
        if not self._record.parameters.kinds.has_guessing.any():
            return None
        shares = prior_shares(self._record, self._errors("intercepts"))
        return pd.Series(shares, self._items, name="prior_share")


def _is_estimated(record: Record) -> np.ndarray:
    """Which items have a lower asymptote that the fit estimated, shape (J,)."""
    return record.parameters.kinds.has_guessing & (record.numbering["intercepts"][:, 1] >= 0)


def prior_shares(record: Record, uncertainty: Uncertainty) -> Floats:
    """The prior's precision over that of the estimate, for each estimated γ, and else NaN; (J,)."""
    parameters: Parameters = record.parameters
    precisions = parameters.kinds.asymptote_prior.derivatives(parameters.intercepts[:, 1])[1]
    shares = np.minimum(precisions * uncertainty.errors["intercepts"][:, 1] ** 2, 1)
    return np.where(_is_estimated(record), shares, np.nan)
