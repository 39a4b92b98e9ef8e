"""The conventional models of measurement invariance, each fitted with the zeros of a fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pybjme._assessment.correlations import residuals_within, srmr
from pybjme._assessment.fit_indices import ModelTest, model_test
from pybjme._assessment.nesting import likelihood_ratio
from pybjme._control import Control
from pybjme._engine.sample import TRACE_COUNT, LocalSample, Sample, Subsample
from pybjme._integration.likelihood import largest_gain_error, log_likelihood
from pybjme._integration.uncertainty import uncertainty
from pybjme._kernels.items import INTERCEPT_VARIANCE
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._refinement.pipeline import TOL_RATIO, estimate
from pybjme._responses.survey import Survey
from pybjme._result.record import Record
from pybjme._wording import listing

MODELS = ("configural", "metric", "scalar", "partial")


class _Fitted(NamedTuple):
    """One model of the table, or one group's part of the configural model."""

    parameters: Parameters
    log_likelihood: float  # NaN if the fit did not converge, as are the last two
    n_parameters: int
    test: Floats  # the five figures of `ModelTest`
    design_effects: float  # in a survey, their sum over the parameters


def invariance_models(sample: Sample, record: Record) -> dict[str, Floats]:
    """A row of `figures` for each model: the log-likelihood, the parameters, SRMR and its C2.

    In a survey the sum of its parameters' design effects follows. Who is careless is taken as the
    fit found it, and the models have no covariates. A model that did not converge has NaN in all
    but its number of parameters.
    """
    assert record.grouping is not None
    control, tol = record.control, record.settings["tol"] / TOL_RATIO
    fit, table = record.without_covariates
    fit = replace(fit, shares=np.zeros((len(record.sizes), 0)))
    zeros = table.deciding("loadings", fit.loadings != 0, FREE)
    zeros = replace(zeros.deciding("loadings", True, FIXED), min_loading=0.0, prior_weight=0.0)
    scalar = zeros.with_statuses(dif=np.full(fit.dif.shape, FIXED), shares=fit.shares)

    # The configural model falls apart into the groups, and one that is slow holds up no other.
    numbers, alone = sample.by_row(record.grouping.groups.numbers), []
    for g in range(fit.n_groups):
        rows = Subsample(np.flatnonzero(numbers == g))
        survey = sample.survey and sample.survey.of_rows(rows.rows)
        alone.append(sample.on_rows(rows, _alone, fit, scalar, g, survey, control, tol))
    separate = [group.parameters for group in alone]
    models = [
        _together(alone),
        _metric(sample, fit, scalar, separate, control, tol),
        _fitted(sample, replace(fit, dif=0 * fit.dif), scalar, control, tol),
    ]
    if fit.dif.any():
        partial = scalar.with_statuses(dif=FREE * (fit.dif != 0))
        models.append(_fitted(sample, fit, partial, control, tol))

    by_group = [separate]
    by_group += [list(map(model.parameters.of_group, range(fit.n_groups))) for model in models[1:]]
    shares = record.numbering["shares"]
    n_shares, of_careless = len(set(shares[shares >= 0])), record.careless and record.careless.rest
    figures = []
    for model, residuals in zip(models, residuals_within(sample, by_group, control), strict=True):
        row = [
            model.log_likelihood + (of_careless or 0),
            model.n_parameters + n_shares,
            np.nan if np.isnan(model.log_likelihood) else srmr(residuals["squares"]),
            *model.test,
        ]
        figures.append([*row, model.design_effects] if sample.survey else row)
    return {"figures": np.array(figures)}


def _fitted(
    sample: Sample, start: Parameters, table: ParameterTable, control: Control, tol: float
) -> _Fitted:
    """Estimate a model, and judge it if it converges.

    The intercept of a category that a group lacks counts as a parameter, which is estimated on its
    boundary. Leaving it out would make the test of equal intercepts reject far too often.
    """
    end = estimate(sample, start, table, control, tol)
    parameters, n_parameters = end.parameters, end.n_parameters
    if not end.converged:
        return _Fitted(parameters, np.nan, n_parameters, np.full(5, np.nan), np.nan)
    design_effects = np.nan
    if sample.survey is not None:
        design_effects = uncertainty(sample, parameters, end.table, control).design_effects
    test = np.array(model_test(sample, parameters, end.table, control)[:5])
    value = log_likelihood(sample, parameters, control).value
    return _Fitted(parameters, value, n_parameters, test, design_effects)


def _together(groups: list[_Fitted]) -> _Fitted:
    """The configural model from its groups' parts. Its `parameters` are the first group's."""
    # A group that is too small for C2 adds nothing to it, and one that allows none makes it NaN.
    tests = np.array([group.test for group in groups if ModelTest(*group.test).df != 0])
    test = np.r_[tests[:, :4].sum(axis=0), tests[:, 4].mean()] if len(tests) else np.full(5, np.nan)
    return _Fitted(
        groups[0].parameters,
        sum(group.log_likelihood for group in groups),
        sum(group.n_parameters for group in groups),
        test,
        sum(group.design_effects for group in groups),
    )


def _alone(
    rows: LocalSample,
    fit: Parameters,
    table: ParameterTable,
    g: int,
    survey: Survey | None,
    control: Control,
    tol: float,
) -> _Fitted:
    """Fit one group by itself. The categories that it lacks get no probability."""
    sample, model = rows.of_group(g), fit.of_group(g)
    sample.survey = survey
    units = np.sqrt(model.covariance.diagonal() / fit.covariance.diagonal())
    start = model.restandardized(model.prior.means[0], units)
    start = start.with_covariance(model.covariance / np.outer(units, units))

    is_chosen = sample.counts > 0
    n_chosen = is_chosen.sum(axis=1)
    is_empty = ~is_chosen[:, 1:] & fit.has_intercept & (n_chosen[:, None] > 0)
    unused = tuple((item, intercept) for item, intercept in np.argwhere(is_empty).tolist())
    kinds = replace(fit.kinds, unused=unused)
    # An empty category must start narrow, as a step can at most halve it.
    of_counts = kinds.start_values(sample.counts, start.communalities, TRACE_COUNT)[1]
    lacks_some = (n_chosen > 0) & (n_chosen < fit.n_categories)
    intercepts = np.where(lacks_some[:, None], of_counts, start.intercepts)
    start = replace(start, kinds=kinds, intercepts=intercepts)

    table = table.with_statuses(
        loadings=table.statuses["loadings"] * (n_chosen[:, None] > 1),
        intercepts=table.statuses["intercepts"] * (n_chosen[:, None] > 0),
        covariances=table.statuses["covariances"][[g]] * (np.eye(fit.n_factors) == 0),
        **{name: table.statuses[name][:1] for name in ("coefficients", "dif", "shares", "paths")},
    )
    return _fitted(sample, start, table, control, tol)


def _metric(
    sample: Sample,
    fit: Parameters,
    scalar: ParameterTable,
    separate: list[Parameters],
    control: Control,
    tol: float,
) -> _Fitted:
    """Equal slopes, with means of zero and intercepts that start from each group's `separate` fit.

    An item's shared intercepts are those of the first group that answered it. Any later group has
    an effect on each of them, which for a binary item is its shift.
    """
    is_asked, k = sample.counts_by_group.any(axis=2), fit.n_factors
    intercepts = np.array([model.intercepts for model in separate])
    shared = intercepts[is_asked.argmax(axis=0), np.arange(len(fit.loadings))]
    is_later = is_asked & (is_asked.cumsum(axis=0) > 1)
    differences = (intercepts - shared) * is_later[..., None] * fit.has_intercept

    dif, statuses = np.zeros(fit.dif.shape), np.full(fit.dif.shape, FIXED)
    is_binary = fit.n_categories == 2
    dif[:, is_binary, k] = differences[:, is_binary, 0]
    dif[:, ~is_binary, k + 1 :] = differences[:, ~is_binary]
    statuses[:, is_binary, k] = FREE * is_later[:, is_binary]
    statuses[:, ~is_binary, k + 1 :] = FREE * is_later[:, ~is_binary, None]
    for item, intercept in fit.kinds.unused:  # no group has this score of a partial credit item
        dif[:, item, k + 1 + intercept], statuses[:, item, k + 1 + intercept] = 0, FIXED

    start = replace(fit, intercepts=shared, dif=dif, coefficients=0 * fit.coefficients)
    table = scalar.with_statuses(dif=statuses, coefficients=np.full(fit.coefficients.shape, FIXED))
    # These effects are whole intercepts, and so have the intercepts' prior.
    control = replace(control, effect_precision=1 / INTERCEPT_VARIANCE)
    return _fitted(sample, start, table, control, tol)


def invariance_table(saved: dict[str, Floats], record: Record) -> pd.DataFrame:
    """The table of `Fit.invariance`."""
    figures = saved["figures"]
    index = pd.Index(MODELS[: len(figures)], name="model")
    table = pd.DataFrame({"log_likelihood": figures[:, 0], "n_parameters": figures[:, 1]}, index)
    table = table.astype({"n_parameters": int})
    table["bic"] = table.n_parameters * np.log(record.size) - 2 * table.log_likelihood
    tests = [ModelTest(*row[3:8]).indices() for row in figures.tolist()]
    table = table.join(pd.DataFrame(tests, index)).assign(srmr=figures[:, 2])
    # The partial model is the larger of its pair, and the others are the smaller.
    changes, signs = table.diff(), np.where(index == "partial", 1, -1)
    df = signs * changes.n_parameters
    sums = figures[:, 8] if figures.shape[1] > 8 else np.full(len(table), np.nan)
    effects = signs * np.diff(sums, prepend=np.nan), sums / figures[:, 1]
    error = largest_gain_error(record.parameters, record.size, record.control)
    chi_square, p_values = likelihood_ratio(signs * changes.log_likelihood, error, df, *effects)
    return table.assign(
        log_likelihood=table.log_likelihood * record.design_effect,
        lr_chi_square=chi_square,
        lr_df=df,
        lr_p_value=p_values,
        delta_cfi=changes.cfi,
        delta_rmsea=changes.rmsea,
    )


def about_invariance(table: pd.DataFrame) -> list[str]:
    """Why figures of `invariance_table` are NaN, if any are."""
    messages, has_converged = [], table.log_likelihood.notna()
    if not has_converged.all():
        messages.append(
            f"These models of invariance did not converge: {listing(table.index[~has_converged])}. "
            "Their figures and the tests that involve them are NaN. Merge small groups, and look "
            "for items that nearly repeat each other."
        )
    is_lower = table.log_likelihood.diff().notna() & table.lr_chi_square.isna()
    if is_lower.any():
        messages.append(
            f"The test of {listing(table.index[is_lower])} is NaN, because the larger of its two "
            "models has the lower likelihood, and so is not at its maximum. Merge small groups."
        )
    if table.c2[has_converged].isna().any():
        messages.append("Some fit indices of these models are NaN, as the data allow no C2.")
    return messages
