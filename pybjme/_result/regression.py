"""The attributes of a fit that relate its factors to other variables.

The model's variables are the factors, any second-order factors and any outcomes. The block "paths"
(group, left side, predictor) regresses them on each other, and the block "regression" (group, term,
left side) on the covariates' terms. N counts the respondents, J the items and K the factors.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._integration.plausible import plausible_values
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import BLOCKS
from pybjme._model.labels import defined_values
from pybjme._options import whole_number
from pybjme._result.estimates import Estimates
from pybjme._result.new_respondents import read_for_fit, refuse_reading_nothing
from pybjme._result.parameter_labels import is_regressed
from pybjme._result.record import Record
from pybjme._wording import DEFAULT_METHOD, arg


class RegressionAttributes(Estimates):
    """The attributes of `Fit` for regressions, defined parameters and plausible values."""

    @property
    def regression(self) -> pd.DataFrame | None:
        """One row for each regression coefficient; None if nothing is regressed.

        The columns are `factor`, `term`, `estimate`, `se` and the two-sided `p_value`. `factor`
        holds the left side, which can also be an outcome, and `term` a covariate's term, a factor
        or an outcome. Factors are in standard deviations of the whole sample or, with groups, of
        the reference group, unless `model` gives them another variance. Observed variables are in
        their own units. An estimate is NaN if it is not identified. If any coefficient differs
        among the groups there is a column `group`, which is None for those that all groups share.
        """
        record = self._record
        rows = coefficients(record)
        if rows is None:
            return None
        errors_by_block = self._errors("regression", "paths").errors
        errors = [
            errors_by_block[block][place] if record.numbering[block][place] >= 0 else 0.0
            for block, place in zip(rows.block, rows.place, strict=True)
        ]
        # Adding zero times the estimates copies their NaN.
        table = rows.assign(se=errors / rows.unit + 0 * rows.estimate)
        table["p_value"] = _p_values(table, record.design_df)
        by_group = ["group"] if table.group.notna().any() else []
        return table[["factor", "term", "estimate", "se", "p_value", *by_group]]

    @property
    def r_squared(self) -> pd.Series | None:
        """The share of each variable's variance that its regression explains, or None.

        It has the K factors, and then any second-order factors that are regressed, and any
        outcomes. With groups it is that in the reference group.
        """
        return r_squared(self._record)

    @property
    def defined(self) -> pd.DataFrame | None:
        """One row for each line of `model` with ``:=``; None if there is none.

        The columns are `estimate`, its `se` by the delta method, and the two-sided `p_value`.
        """
        record, named = self._record, self._record.table.named
        if named is None or not named.definitions:
            return None
        derived = self._errors(*BLOCKS).derived or {}
        table = pd.DataFrame(
            {"estimate": defined(record), "se": derived.get("defined", np.nan)},
            pd.Index([definition.name for definition in named.definitions], name="name"),
        )
        return table.assign(p_value=_p_values(table, record.design_df))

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
        responses = source.responses if data is None else read_for_fit(record, data, **reading)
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
            *(column for _, column in labels.items()),
        ]
        index = pd.MultiIndex.from_arrays(levels, names=["draw", *names])
        return pd.DataFrame(draws.reshape(len(rows), -1).astype(np.float64), index, self._factors)


def _p_values(table: pd.DataFrame, df: float) -> Floats:
    """Two-sided p values of Wald's tests, from a table's `estimate` / `se` and Student's t on `df`.

    A fixed estimate, whose `se` is zero, gets NaN.
    """
    return 2 * stdtr(df, -np.abs(table.estimate / table.se.where(table.se > 0)).to_numpy())


def defined(record: Record) -> Floats:
    """The value of each ``:=`` line of the model; NaN where it rests on what is not identified."""
    return defined_values(record.parameters.with_blocks(record.estimates), record.table)


def coefficients(record: Record) -> pd.DataFrame | None:
    """One row for each regression coefficient, or None if nothing is regressed.

    `factor` is the left side and `term` the predictor. A coefficient that differs among the groups
    has a row for each `group`, and otherwise one row whose group is None. The parameter is at the
    index `place` of its `block`, and `estimate` is its value divided by the left side's `unit`, or
    NaN if it is not identified.
    """
    table, names = record.table, record.variables
    # A variance that the option factor_cov gives is the only one that is no unit of the model's.
    units = np.ones(table.n_variables)
    if table.fixed_covariance is not None and not table.is_structured:
        units[: table.n_factors] = np.sqrt(table.fixed_covariance.diagonal())

    rows = []
    for left, term, block, place in _predictors(record):
        values = record.estimates[block][:, *place]
        numbers = record.numbering[block][:, *place]
        is_shared = (numbers == numbers[0]).all() and (values == values[0]).all()
        is_empty_factor = left < table.n_factors and not record.parameters.in_use[left]
        is_known = table.is_present(block)[:, *place].any() and not is_empty_factor
        groups = [None] if is_shared or not record.grouping else record.grouping.groups.labels
        for g, group in enumerate(groups):
            estimate = values[g] / units[left] if is_known else np.nan
            rows.append((names[left], term, group, estimate, block, (g, *place), units[left]))
    if not rows:
        return None
    columns = ["factor", "term", "group", "estimate", "block", "place", "unit"]
    return pd.DataFrame(rows, columns=columns, dtype=object).astype(
        {"estimate": float, "unit": float}
    )


def _predictors(record: Record) -> Iterator[tuple[int, Hashable, str, tuple[int, int]]]:
    """Each predictor of each variable that users see: other variables first, then covariates.

    Yields the position of the left side, the predictor's name, the block of its coefficient, and
    the coefficient's index in one group's part of that block.
    """
    table, terms, names = record.table, record.terms, record.variables
    has_path = table.in_any_group("paths")
    shown = record.shown_variables.tolist()
    is_asked = np.zeros((table.statuses["regression"].shape[1], table.n_variables), bool)
    if terms is not None:
        is_asked[:, shown] = True if terms.is_asked is None else terms.is_asked
    for left in shown:
        for v in np.flatnonzero(has_path[left]).tolist():
            yield left, names[v], "paths", (left, v)
        for p in np.flatnonzero(is_asked[:, left]).tolist():
            assert terms is not None
            yield left, terms.names[p], "regression", (p, left)


def r_squared(record: Record) -> pd.Series | None:
    """1 − residual variance / variance of each variable in the reference group, by name.

    A factor that is not regressed gets 0, and any other such variable is left out. It is NaN if
    none of the variable's coefficients is identified. None if nothing is regressed.
    """
    if (rows := coefficients(record)) is None:
        return None
    moments, names = record.parameters.factors.moments, record.variables
    shares = 1 - moments.remainders[0] / moments.covariances[0].diagonal()
    by_name = {}
    for v in record.shown_variables.tolist():
        estimates = rows.estimate[[name == names[v] for name in rows.factor]]
        if len(estimates):
            by_name[names[v]] = np.nan if estimates.isna().all() else shares[v]
        elif v < len(record.factors):
            by_name[names[v]] = 0.0
    return pd.Series(
        list(by_name.values()), pd.Index(list(by_name), tupleize_cols=False), name="r_squared"
    )


def residual_variances(record: Record) -> pd.DataFrame | None:
    """The variance that its regression leaves of each regressed variable, in each group.

    The columns are `factor`, `group` and `estimate`, which is NaN if it is not identified. None
    unless the model has outcomes or regresses factors on factors.
    """
    regressed = np.flatnonzero(is_regressed(record))
    if not record.table.has_regressions or not len(regressed):
        return None
    estimates = record.estimates
    remainders = record.parameters.factors.moments.remainders + 0 * estimates["paths"].sum(axis=2)
    remainders += 0 * estimates["covariances"].diagonal(axis1=1, axis2=2)  # copies any NaN
    groups = record.grouping.groups.labels if record.grouping else [None]
    rows = [
        (record.variables[v], group, remainders[g, v])
        for v in regressed
        for g, group in enumerate(groups)
    ]
    table = pd.DataFrame(rows, columns=["factor", "group", "estimate"], dtype=object)
    return table.astype({"estimate": float})
