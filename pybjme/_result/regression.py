"""The attributes of a fit that relate its factors to other variables."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._integration.plausible import plausible_values
from pybjme._kernels.layout import Floats
from pybjme._options import whole_number
from pybjme._result.estimates import Estimates
from pybjme._result.record import Record
from pybjme._result.scoring import read_for, refuse_reading_nothing
from pybjme._wording import DEFAULT_METHOD, arg


class RegressionAttributes(Estimates):
    """A part of `Fit`. P is the number of terms that the covariates make."""

    @property
    def regression(self) -> pd.DataFrame | None:
        """One row for the effect of each term on each factor; None without covariates.

        Shape (K × P, 5): `factor`, `term`, `estimate`, `se` and the two-sided `p_value`. An
        estimate is the change for one unit of the term, in standard deviations of the factor in the
        whole sample or, with groups, in the reference group. It is NaN if it is not identified.
        If `model` names the effects, only those have rows.
        """
        record = self._record
        if record.terms is None:
            return None
        estimates = effects(record).T.ravel()
        errors = self._errors("regression").errors["regression"][:, : len(record.factors)]
        errors = (errors / _deviations(record)).T.ravel()
        names = record.terms.names
        columns = {
            "factor": pd.Series([f for f in record.factors for _ in names], dtype=object),
            "term": pd.Series(names * len(record.factors), dtype=object),
            "estimate": estimates,
            "se": errors,
            "p_value": 2 * stdtr(record.design_df, -np.abs(estimates / errors)),
        }
        is_asked = record.terms.is_asked
        table = pd.DataFrame(columns)
        return table if is_asked is None else table[is_asked.T.ravel()].reset_index(drop=True)

    @property
    def r_squared(self) -> pd.Series | None:
        """The share of each factor's variance that the covariates explain, shape (K,), or None.

        With groups it is that in the reference group.
        """
        if self._record.terms is None:
            return None
        return pd.Series(r_squared(self._record), self._factors, name="r_squared")

    def plausible_values(
        self, n: int = 10, *, data: Any = None, seed: int = 0, **reading: Any
    ) -> pd.DataFrame:
        """Draws from each respondent's posterior, given their answers, covariates and group.

        Unlike `scores` they are not shrunken, so their variance, and their relation to the fit's
        covariates and groups, are those of the factors. Analyse each draw, and pool the results by
        Rubin's rules. The model's parameters are held at their estimates.

        Parameters
        ----------
        n : int
            The number of draws.
        data : DataFrame, array, path or Responses, shape (N, J), optional
            Other respondents than the fitted ones, as for `score`. A loaded fit needs it.
        seed : int
            The same seed gives the same draws for the same rows, with any number of threads.
        **reading
            As for `score`.

        Returns
        -------
        DataFrame, shape (n × N, K)
            Its index is the `draw`, counted from 0, and the respondent.
        """
        record, source = self._record, self._post.source
        n, seed = whole_number("n", n), whole_number("seed", seed, 0)
        if record.method != "refined":
            raise InputError(f"A joint mode has no posterior to draw from. Use {DEFAULT_METHOD}.")
        refuse_reading_nothing(data, reading)
        responses = source.responses if data is None else read_for(record, data, **reading)
        if responses is None:
            raise InputError(f"A saved fit does not hold the responses. Give them as {arg.data}.")
        with Workers(source.threads) as workers:
            sample = open_sample(responses, workers, source.open_client, collapse=False)
            draws = plausible_values(sample, record.parameters, n, seed, record.control)
        rows = np.tile(np.arange(len(responses.index)), n)
        labels = responses.index[rows].to_frame(index=False)
        names = [name or "respondent" for name in responses.index.names]
        levels: Any = [
            np.arange(n).repeat(len(responses.index)),
            *(own for _, own in labels.items()),
        ]
        index = pd.MultiIndex.from_arrays(levels, names=["draw", *names])
        return pd.DataFrame(draws.reshape(len(rows), -1).astype(np.float64), index, self._factors)


def effects(record: Record) -> Floats:
    """The estimates of `Fit.regression`, shape (P, K)."""
    k = len(record.factors)
    values = record.parameters.regression[:, :k] / _deviations(record)
    is_known = record.numbering["regression"][:, :k] >= 0
    is_asked = record.terms.is_asked if record.terms else None
    return np.where(is_known if is_asked is None else is_known | ~is_asked, values, np.nan)


def r_squared(record: Record) -> Floats:
    """See `Fit.r_squared`."""
    parameters, k = record.parameters, len(record.factors)
    shares = 1 - parameters.conditional.covariances[0].diagonal() / parameters.covariance.diagonal()
    return np.where(np.isnan(effects(record)).all(axis=0), np.nan, shares[:k])


def _deviations(record: Record) -> Floats:
    return np.sqrt(record.parameters.covariance.diagonal()[: len(record.factors)])
