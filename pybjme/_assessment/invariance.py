"""The conventional models of measurement invariance, each fitted with the zeros of a fit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.correlations import residuals_within, srmr
from pybjme._assessment.fit_indices import ModelTest, model_test
from pybjme._control import Control
from pybjme._engine.sample import TRACE_COUNT, LocalSample, Sample, Subsample
from pybjme._integration.likelihood import log_likelihood
from pybjme._integration.uncertainty import uncertainty
from pybjme._kernels.items import INTERCEPT_VARIANCE
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import take_along
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._refinement.pipeline import estimate

MODELS = ("configural", "metric", "scalar", "partial")


class _Fitted(NamedTuple):
    """One model of the table, or one group's part of the configural model."""

    parameters: Parameters
    log_likelihood: float  # NaN if the fit did not converge, as are the last two
    n_parameters: int
    test: Floats  # the five figures of `ModelTest`
    design_effects: float  # in a survey, their sum over the parameters


def invariance_models(
    sample: Sample,
    fit: Parameters,
    table: ParameterTable,
    groups: NDArray,
    control: Control,
    tol: float,
) -> Floats:
    """A row for each model: the log-likelihood, the parameters, SRMR and its C2.

    In a survey the sum of its parameters' design effects follows. A model that did not converge
    has NaN in all but its number of parameters. The `fit` has no covariates, `groups` has each
    respondent's, and the sample is weighted by who is attentive.
    """
    fit, table = replace(fit, shares=fit.shares[:, :0]), table.without_careless_classes()
    zeros = table.deciding("loadings", fit.loadings != 0, FREE)
    zeros = replace(zeros.deciding("loadings", True, FIXED), min_loading=0.0, prior_weight=0.0)
    scalar = zeros.with_statuses(dif=np.full(fit.dif.shape, FIXED))

    # The configural model falls apart into the groups, and one that is slow holds up no other.
    numbers, alone = sample.by_row(groups), []
    for g in range(fit.n_groups):
        rows = Subsample(np.flatnonzero(numbers == g))
        alone.append(sample.on_rows(rows, _alone, fit, scalar, g, control, tol))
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
    figures = []
    for model, residuals in zip(models, residuals_within(sample, by_group, control), strict=True):
        row = [
            model.log_likelihood,
            model.n_parameters,
            np.nan if np.isnan(model.log_likelihood) else srmr(residuals["squares"]),
            *model.test,
        ]
        figures.append([*row, model.design_effects] if sample.survey else row)
    return np.array(figures)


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
    control: Control,
    tol: float,
) -> _Fitted:
    """Fit one group by itself. The categories that it lacks get no probability."""
    sample, model = rows.of_group(g), fit.of_group(g)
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

    # The group keeps its own relations, and takes the reference group's origin and unit.
    reference, own = (
        table.changed(partial(take_along, axis="group", positions=[h])) for h in (0, g)
    )
    is_variance = np.eye(table.n_variables, dtype=bool)
    for column in ("statuses", "values", "labels"):
        first, blocks = getattr(reference, column), getattr(own, column)
        blocks["means"], blocks["dif"] = first["means"], first["dif"]
        blocks["covariances"] = np.where(is_variance, first["covariances"], blocks["covariances"])
    table = own.with_statuses(
        loadings=table.statuses["loadings"] * (n_chosen[:, None] > 1),
        intercepts=table.statuses["intercepts"] * (n_chosen[:, None] > 0),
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

    start = fit.with_blocks({"intercepts": shared, "dif": dif, "means": 0 * fit.factors.means})
    table = scalar.with_statuses(dif=statuses, means=np.full(scalar.statuses["means"].shape, FIXED))
    # These effects are whole intercepts, and so have the intercepts' prior.
    control = replace(control, effect_precision=1 / INTERCEPT_VARIANCE)
    return _fitted(sample, start, table, control, tol)
