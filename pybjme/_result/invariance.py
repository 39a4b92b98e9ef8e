"""The conventional models of measurement invariance, each fitted with the zeros of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._assessment.correlations import residuals_within, srmr
from pybjme._assessment.fit_indices import ModelTest, model_test
from pybjme._assessment.nesting import likelihood_ratio
from pybjme._control import Control
from pybjme._engine.sample import LocalSample, Sample, Subsample
from pybjme._integration.likelihood import log_likelihood
from pybjme._integration.uncertainty import uncertainty
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._refinement.pipeline import TOL_RATIO, Refined, estimate
from pybjme._responses.survey import Survey
from pybjme._result.record import Record

MODELS = ("configural", "metric", "scalar", "partial")


def invariance_models(sample: Sample, record: Record) -> dict[str, Floats]:
    """A row of `figures` for each model: the log-likelihood, the parameters, SRMR and its C2.

    In a survey the sum of its parameters' design effects follows. Who is careless is taken as the
    fit found it, and the models have no covariates.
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
    models = [
        _metric(fit, scalar, sample.counts_by_group > 0),
        (replace(fit, dif=0 * fit.dif), scalar),
        *[(fit, scalar.with_statuses(dif=FREE * (fit.dif != 0)))] * bool(fit.dif.any()),
    ]
    ends = [estimate(sample, start, table, control, tol) for start, table in models]
    by_group = [[own for own, _ in alone]]
    by_group += [list(map(end.parameters.of_group, range(fit.n_groups))) for end in ends]
    srmrs = [srmr(own["squares"]) for own in residuals_within(sample, by_group, control)]

    # A group that is too small for C2 adds nothing to it, and one that allows none makes it NaN.
    apart = np.array([figures for _, figures in alone])
    tests = apart[apart[:, 3] != 0, 2:7]
    test = tests.sum(axis=0) / [1, 1, 1, 1, len(tests)] if len(tests) else np.full(5, np.nan)
    configural = [*apart[:, :2].sum(axis=0), *test, *apart[:, 7:].sum(axis=0)]
    figures = np.array([configural, *(_figures(sample, end, control) for end in ends)])
    shares = record.numbering["shares"]
    figures[:, :2] += record.careless.rest if record.careless else 0, len(set(shares[shares >= 0]))
    return {"figures": np.insert(figures, 2, srmrs, axis=1)}


def _figures(sample: Sample, end: Refined, control: Control) -> list[Any]:
    value = log_likelihood(sample, end.parameters, control).value
    found = [value, end.n_parameters, *model_test(sample, end.parameters, end.table, control)[:5]]
    if sample.survey is not None:
        found.append(uncertainty(sample, end.parameters, end.table, control).design_effects)
    return found


def _alone(
    rows: LocalSample,
    fit: Parameters,
    table: ParameterTable,
    g: int,
    survey: Survey | None,
    control: Control,
    tol: float,
) -> tuple[Parameters, list[Any]]:
    """Fit one group by itself, without the items and the categories that it lacks."""
    sample, own = rows.of_group(g), fit.of_group(g)
    sample.survey = survey
    units = np.sqrt(own.covariance.diagonal() / fit.covariance.diagonal())
    start = own.restandardized(own.prior.means[0], units)
    answered = sample.counts > 0
    table = table.with_statuses(
        loadings=table.statuses["loadings"] * (answered.sum(axis=1, keepdims=True) > 1),
        intercepts=FREE * (answered[:, 1:] & (answered.cumsum(axis=1)[:, 1:] > 1)),
        covariances=table.statuses["covariances"][[g]] * (np.eye(fit.n_factors) == 0),
        **{name: table.statuses[name][:1] for name in ("coefficients", "dif", "shares", "paths")},
    )
    start = start.with_covariance(own.covariance / np.outer(units, units))
    end = estimate(sample, start, table, control, tol)
    return end.parameters, _figures(sample, end, control)


def _metric(
    fit: Parameters, scalar: ParameterTable, answered: NDArray[np.bool_]
) -> tuple[Parameters, ParameterTable]:
    """Its start and its table. The groups' means go into their intercepts."""
    k, dif, free = fit.n_factors, fit.dif.copy(), np.zeros(fit.dif.shape, bool)
    free[1:, :, k:] = True
    # The shift stands for the first intercept, or for those beside a category that the group lacks.
    free[:, :, k + 1] &= answered.sum(axis=2) < fit.n_categories
    dif[:, :, k] += fit.prior.means @ fit.loadings.T
    dif[:, :, :k] = dif[:, :, k + 1 :] = 0
    table = scalar.with_statuses(
        dif=FREE * free, coefficients=np.full(fit.coefficients.shape, FIXED)
    )
    return replace(fit, dif=dif, coefficients=0 * fit.coefficients), table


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
    chi_square, p_values = likelihood_ratio(signs * changes.log_likelihood, df, *effects)
    return table.assign(
        log_likelihood=table.log_likelihood * record.design_effect,
        lr_chi_square=chi_square,
        lr_df=df,
        lr_p_value=p_values,
        delta_cfi=changes.cfi,
        delta_rmsea=changes.rmsea,
    )
