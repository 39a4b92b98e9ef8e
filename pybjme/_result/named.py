"""The attributes of a fit that belong to second-order factors."""

import numpy as np
import pandas as pd

from pybjme._result.record import Record
from pybjme._result.results import Attributes


class SecondOrderAttributes(Attributes):
    """A part of `Fit`. Each is None unless `model` has H ≥ 1 second-order factors."""

    @property
    def second_order_loadings(self) -> pd.DataFrame | None:
        """The factors' standardised loadings on the second-order factors, shape (K, H).

        `parameters` has their standard errors, any correlations of the second-order factors, and
        the loadings in the other groups. With covariates they are those of what these leave.
        """
        return second_order_loadings(self._record)

    @property
    def second_order_scores(self) -> pd.DataFrame | None:
        """The regression of each second-order factor on the factors, at `scores`; shape (N, H).

        Without groups and covariates these are its posterior means.
        """
        record, model = self._record, self._record.parameters.path_model
        if model is None or not model.names:
            return None
        paths, k = record.parameters.paths[0], model.n_traits
        loadings, covariances = model.matrices(paths)
        weights = np.linalg.solve(model.correlations(paths), loadings @ covariances[:, k:])
        names = pd.Index(model.names, tupleize_cols=False)
        return pd.DataFrame(record.scores.means[:, :k] @ weights, record.index, names)


def second_order_loadings(record: Record) -> pd.DataFrame | None:
    """See `Fit.second_order_loadings`."""
    model = record.parameters.path_model
    if model is None or not model.names:
        return None
    loadings = model.matrices(record.parameters.paths[0])[0][:, model.n_traits :]
    factors, names = (pd.Index(own, tupleize_cols=False) for own in (record.factors, model.names))
    return pd.DataFrame(loadings, factors, names)
