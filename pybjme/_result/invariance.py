"""The conventional models of measurement invariance, each fitted with the zeros of a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pybjme._assessment.correlations import residuals_within, srmr
from pybjme._assessment.fit_indices import ModelTest, model_test
from pybjme._engine.sample import Sample
from pybjme._integration.likelihood import log_likelihood
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._refinement.pipeline import TOL_RATIO, estimate
from pybjme._result.record import Record

MODELS = ("configural", "metric", "scalar", "partial")


def invariance_models(sample: Sample, record: Record) -> dict[str, Floats]:
    """A row of `figures` for each model: the log-likelihood, the parameters, SRMR and its C2.

    Who is careless is taken as the fit found it.
    """
    control, careless, none = record.control, record.careless, np.zeros((len(record.sizes), 0))
    fit, sides = replace(record.parameters, shares=none), sample.counts_by_group > 0
    zeros = record.table.deciding("loadings", fit.loadings != 0, FREE)
    zeros = replace(zeros.deciding("loadings", True, FIXED), min_loading=0.0, prior_weight=0.0)
    scalar = zeros.with_statuses(dif=np.full(fit.dif.shape, FIXED), shares=none)
    models = [
        *_with_own_intercepts(fit, scalar, sides),
        (replace(fit, dif=0 * fit.dif), scalar),
        *[(fit, scalar.with_statuses(dif=FREE * (fit.dif != 0)))] * bool(fit.dif.any()),
    ]
    tol = record.settings["tol"] / TOL_RATIO
    ends = [estimate(sample, start, table, control, tol) for start, table in models]
    residuals = residuals_within(sample, [end.parameters for end in ends], control)
    n_shares = len(np.unique(record.numbering["shares"][record.numbering["shares"] >= 0]))
    rest = careless.rest if careless else 0
    figures = [
        [
            log_likelihood(sample, end.parameters, control).value + rest,
            end.n_parameters + n_shares,
            srmr(own["squares"]),
            *model_test(sample, end.parameters, end.table, control)[:5],
        ]
        for end, own in zip(ends, residuals, strict=True)
    ]
    return {"figures": np.array(figures)}


def _with_own_intercepts(
    fit: Parameters, scalar: ParameterTable, answered: np.ndarray
) -> list[tuple[Parameters, ParameterTable]]:
    """The starts and the tables of the configural and the metric model.

    The groups' means go into their intercepts, and then their variances into their slopes.
    """
    k, statuses = fit.n_factors, scalar.statuses
    free = np.zeros(fit.dif.shape, bool)
    free[1:, :, k:] = True
    # The shift stands for the first intercept, or for those beside a category that the group lacks.
    is_complete = answered.sum(axis=2) == fit.n_categories
    free[:, :, k + 1] &= ~is_complete
    dif = np.zeros(fit.dif.shape)
    dif[:, :, k] = fit.dif[:, :, k] + fit.prior.means @ fit.loadings.T
    start = replace(fit, dif=dif, coefficients=0 * fit.coefficients)
    metric = scalar.with_statuses(dif=FREE * free, coefficients=FIXED * statuses["coefficients"])

    # A tied slope has no effects, so its factor keeps a variance of its own.
    is_own = ~scalar.tied.any(axis=0)
    variances = fit.covariances.diagonal(axis1=1, axis2=2) / fit.covariance.diagonal()
    units, dif, free = np.sqrt(np.where(is_own, variances, 1)), dif.copy(), free.copy()
    dif[:, :, :k], free[1:, :, :k] = fit.loadings * (units[:, None] - 1), is_own
    covariances = fit.covariances / (units[:, :, None] * units[:, None])
    configural = metric.with_statuses(
        dif=FREE * free, covariances=statuses["covariances"] * ~np.diag(is_own)
    )
    return [(replace(start, dif=dif, covariances=covariances), configural), (start, metric)]


def invariance_table(saved: dict[str, Floats], size: float) -> pd.DataFrame:
    """The table of `Fit.invariance`."""
    figures = saved["figures"]
    index = pd.Index(MODELS[: len(figures)], name="model")
    table = pd.DataFrame({"log_likelihood": figures[:, 0], "n_parameters": figures[:, 1]}, index)
    table = table.astype({"n_parameters": int})
    table["bic"] = table.n_parameters * np.log(size) - 2 * table.log_likelihood
    tests = [ModelTest(*row[3:]).indices() for row in figures.tolist()]
    table = table.join(pd.DataFrame(tests, index)).assign(srmr=figures[:, 2])
    # The partial model is the larger of its pair, and the others are the smaller.
    changes, signs = table.diff(), np.where(index == "partial", 1, -1)
    chi_square, df = (
        (2 * signs * changes.log_likelihood).clip(lower=0),
        signs * changes.n_parameters,
    )
    return table.assign(
        lr_chi_square=chi_square,
        lr_df=df,
        lr_p_value=chdtrc(df.where(df > 0), chi_square),
        delta_cfi=changes.cfi,
        delta_rmsea=changes.rmsea,
    )
