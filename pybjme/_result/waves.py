"""The attributes of a fit that belong to waves.

There are N respondents, G groups, T waves and K traits. The *whole* model has all waves at once,
and its factor t K + k is trait k at wave t.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from pybjme._errors import DataWarning, warn
from pybjme._integration.delta_method import propagated
from pybjme._kernels.layout import Floats
from pybjme._model.waves import first_factors
from pybjme._result.change import about_lost_rows_of_fit, change_of_fit
from pybjme._result.estimates import Estimates
from pybjme._result.record import Record, Waves
from pybjme._result.results import Results
from pybjme._result.wave_moments import known_means, known_pairs


class WaveAttributes(Estimates):
    """A part of `Fit`. Each is None unless the fit has `waves`."""

    @property
    def waves(self) -> list[Any] | None:
        """The waves, from the first to the last."""
        waves = self._record.waves
        return None if waves is None else list(waves.occasions.waves)

    @property
    def wave_means(self) -> pd.DataFrame | None:
        """The factors' means at each wave, in the first wave's standard deviations; shape (T, K).

        They are those of all respondents, also of those who missed the wave. With groups there is a
        row for each group and wave, and the reference group's first wave sets the scale. With
        covariates, all groups are at the reference group's average of those.
        """
        return None if self._record.waves is None else wave_means(self._record)

    @property
    def wave_means_se(self) -> pd.DataFrame | None:
        """Standard errors of `wave_means`; 0 for those that set the scale."""
        if self._record.waves is None:
            return None
        return _by_wave(self._record, self._of_whole._errors_or_zero("means"))  # noqa: SLF001

    @property
    def wave_sds(self) -> pd.DataFrame | None:
        """The factors' standard deviations at each wave, laid out as `wave_means`."""
        return None if self._record.waves is None else wave_sds(self._record)

    @property
    def wave_sds_se(self) -> pd.DataFrame | None:
        """Standard errors of `wave_sds`; 0 for those that set the scale."""
        if self._record.waves is None:
            return None
        errors = self._of_whole._errors_or_zero("covariances")  # noqa: SLF001
        of_variances = _by_wave(self._record, errors.diagonal(axis1=1, axis2=2))
        return (of_variances / (2 * wave_sds(self._record))).round(12)

    @property
    def wave_correlations(self) -> pd.DataFrame | None:
        """The correlations of all factors at all waves, by (wave, factor) both ways.

        They are free of measurement error, and of what each item keeps from wave to wave by itself.
        With groups they are those of the reference group.
        """
        return None if self._record.waves is None else wave_correlations(self._record)

    @property
    def wave_correlations_se(self) -> pd.DataFrame | None:
        """Standard errors of `wave_correlations`."""
        if (waves := self._record.waves) is None:
            return None
        n = len(waves.whole.factors)
        derived = self._of_whole._errors("covariances").derived or {}  # noqa: SLF001
        errors = derived.get("correlations", np.full((n, n), np.nan))[:n, :n]
        return _by_pair(self._record, np.where(np.eye(n), 0, errors))

    @property
    def mean_changes(self) -> pd.DataFrame | None:
        """Each factor's mean change since the first wave, by any group, wave and factor.

        The columns are `change`, `se` and the two-sided `p_value`.
        """
        if self._record.waves is None:
            return None
        return self._contrasts("change", against_reference=False)

    @property
    def change_differences(self) -> pd.DataFrame | None:
        """Each group's mean change less the reference group's, by group, wave and factor.

        The columns are `difference`, `se` and the two-sided `p_value`.
        """
        waves = self._record.waves
        if waves is None or waves.whole.grouping is None:
            return None
        return self._contrasts("difference", against_reference=True)

    @property
    def change(self) -> pd.DataFrame | None:
        """Each respondent's change since their first wave, by respondent, wave and factor.

        There is a row for each later wave at which they answered an item that loads most on the
        factor, and a warning names those who lose a row. `change` is in the units of `wave_means`,
        and `se` is its error. It `is_reliable` if it exceeds 1.96 errors and, where the two waves'
        items differ, stays so without the prior's pull on the two scores. `baseline` is their first
        such wave, and `n_items_baseline` and `n_items` count those items then and later. The change
        rests on their own answers alone, so the same answers twice are a change of zero.
        """
        if self._record.waves is None:
            return None
        for message in about_lost_rows_of_fit(self._record):
            warn(message, DataWarning)
        return change_of_fit(self._record)

    @property
    def _of_whole(self) -> Estimates:
        """The estimates of the whole model, with their standard errors."""
        assert self._record.waves is not None
        assert self._post.whole is not None
        return Estimates(Results(self._record.waves.whole, self._post.whole))

    def _contrasts(self, name: str, against_reference: bool) -> pd.DataFrame:
        """The changes of the means since the first wave, less the reference group's if so asked."""
        record, waves = self._record, self._record.waves
        assert waves is not None
        whole, is_known = waves.whole, known_means(waves)
        n_groups, n_factors = is_known.shape
        firsts = np.tile(first_factors(waves.layout, whole.parameters), waves.layout.n_waves)
        over_groups = np.eye(n_groups)
        if against_reference:
            over_groups = over_groups - over_groups[0]
        weights = np.kron(over_groups, np.eye(n_factors) - np.eye(n_factors)[firsts])
        shown = np.flatnonzero(weights.any(axis=1))
        weights = weights[shown]

        means = np.nan_to_num(whole.shown["means"][:, :n_factors]).ravel()
        estimates = np.where((weights != 0) @ ~is_known.ravel(), np.nan, weights @ means)
        numbers = whole.numbering["means"][:, :n_factors].ravel()
        is_free = numbers >= 0
        covariance = self._of_whole._covariance_of(numbers[is_free])  # noqa: SLF001
        errors = propagated(weights[:, is_free], covariance) + 0 * estimates
        p_values = 2 * stdtr(whole.design_df, -np.abs(estimates / errors))
        rows = wave_means(record).stack(future_stack=True).index
        index = rows.set_names("factor", level=-1)[shown]
        return pd.DataFrame({name: estimates, "se": errors, "p_value": p_values}, index)


def wave_means(record: Record) -> pd.DataFrame:
    """The table `Fit.wave_means`."""
    return _by_wave(record, _waves_of(record).whole.shown["means"])


def wave_sds(record: Record) -> pd.DataFrame:
    """The table `Fit.wave_sds`."""
    covariances = _waves_of(record).whole.shown["covariances"]
    return _by_wave(record, np.sqrt(covariances.diagonal(axis1=1, axis2=2)))


def wave_correlations(record: Record) -> pd.DataFrame:
    """The table `Fit.wave_correlations`."""
    return _by_pair(record, _waves_of(record).whole.correlations)


def _waves_of(record: Record) -> Waves:
    """The waves of a record that has some."""
    assert record.waves is not None
    return record.waves


def _by_wave(record: Record, values: Floats) -> pd.DataFrame:
    """Label each group's values on the whole model's factors, with NaN where not identified."""
    waves = _waves_of(record)
    is_known = known_means(waves)
    values = np.where(is_known, values[:, : is_known.shape[1]], np.nan)
    index = waves.occasions.wave_index
    if waves.whole.grouping is not None:
        groups = pd.Index(waves.whole.grouping.groups.labels, name="group", tupleize_cols=False)
        index = _product(groups, index)
    factors = pd.Index(record.factors, tupleize_cols=False)
    return pd.DataFrame(values.reshape(len(index), -1), index, factors)


def _by_pair(record: Record, values: Floats) -> pd.DataFrame:
    """Label a matrix over the whole model's factors, with NaN where nobody has both."""
    waves = _waves_of(record)
    factors = pd.Index(record.factors, name="factor", tupleize_cols=False)
    index = _product(waves.occasions.wave_index, factors)
    return pd.DataFrame(np.where(known_pairs(waves), values, np.nan), index, index)


def _product(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Every pair of labels. The levels keep their order, which pandas would otherwise sort."""
    codes = np.indices((len(outer), len(inner))).reshape(2, -1)
    levels: Any = [outer, inner]
    return pd.MultiIndex(levels, list(codes), names=[outer.name, inner.name])
