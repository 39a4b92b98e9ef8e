"""The attributes of a fit that belong to second-order factors.

N counts the respondents, K the first-order factors and H the second-order ones. The model's
variables are the first-order factors, then the second-order ones, and then any outcomes. Group 0 is
the reference group.
"""

import numpy as np
import pandas as pd

from pybjme._model.normal import as_correlations
from pybjme._result.record import Record
from pybjme._result.results import Attributes


class SecondOrderAttributes(Attributes):
    """A part of `Fit`. Each is None unless `model` has H ≥ 1 second-order factors."""

    @property
    def second_order_loadings(self) -> pd.DataFrame | None:
        """The factors' standardised loadings on the second-order factors, shape (K, H).

        `parameters` has their standard errors, any correlations of the second-order factors, and
        the loadings in the other groups. For a factor that is regressed on other variables they
        are those of what the regression leaves.
        """
        return second_order_loadings(self._record)

    @property
    def second_order_scores(self) -> pd.DataFrame | None:
        """The regression of each second-order factor on the factors, at `scores`; shape (N, H).

        Without groups, covariates and outcomes these are its posterior means.
        """
        record, named = self._record, self._record.table.named
        if named is None or not named.second_order:
            return None
        factors = record.parameters.factors
        k = len(record.factors)
        higher = record.table.second_order_variables
        covariance = factors.moments.covariances[0]
        if not record.table.is_present("regression")[:, :, higher].any():
            # No covariate acts on a second-order factor, so the correlations are those given the
            # covariates, on the scale of the marginal standard deviations.
            covariance = as_correlations(factors.moments.conditional[0])
            deviations = np.sqrt(factors.moments.covariances[0].diagonal())
            covariance = covariance * np.outer(deviations, deviations)
        weights = np.linalg.solve(covariance[:k, :k], covariance[:k, higher])
        scores = (record.scores.means[:, :k] - factors.means[0, :k]) @ weights
        return pd.DataFrame(scores, record.index, pd.Index(named.second_order, tupleize_cols=False))


def second_order_loadings(record: Record) -> pd.DataFrame | None:
    """The reference group's standardised loadings of the factors on the second-order factors.

    The shape is (K, H). None if the model has no second-order factor.
    """
    named = record.table.named
    if named is None or not named.second_order:
        return None
    loadings = record.parameters.factors.second_order[
        0, : len(record.factors), record.table.second_order_variables
    ]
    factors = pd.Index(record.factors, tupleize_cols=False)
    names = pd.Index(named.second_order, tupleize_cols=False)
    return pd.DataFrame(loadings, factors, names, copy=True)
