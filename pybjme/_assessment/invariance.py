"""The conventional models of measurement invariance, each fitted with the zeros of a fit.

configural  Every group has separate slopes and intercepts.
metric      The slopes are equal in all groups, and the factors' means are zero.
scalar      The slopes and the intercepts are equal in all groups.
partial     As scalar, but with the DIF effects that the fit has, if it has any.

For G groups, J items, K factors and at most C categories, the block `dif` (G, J, K + C) holds what
a group adds to an item's K slopes, to its η (a shift), and to each of its C − 1 intercepts.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.correlations import residuals_within, srmr
from pybjme._assessment.fit_indices import ModelTest, model_test
from pybjme._control import Control
from pybjme._engine.sample import TRACE_COUNT, LocalSample, Sample, Subsample
from pybjme._families.asymptotes import PRIOR_WEIGHT
from pybjme._integration.likelihood import log_likelihood
from pybjme._integration.uncertainty import uncertainty
from pybjme._kernels.items import INTERCEPT_VARIANCE
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import take_along
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of
from pybjme._refinement.pipeline import estimate

MODELS = ("configural", "metric", "scalar", "partial")


class FittedModel(NamedTuple):
    """One fitted model of invariance, or one group's part of the configural model."""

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
    known: tuple[Parameters, ParameterTable] | None,
) -> Floats:
    """Fit the configural, metric, scalar and any partial model, and return a row for each.

    The columns are the log-likelihood, the number of parameters, the SRMR, and the five figures of
    the C2 test: C2, its df, both for independent items, and the mean size of a pair. In a survey
    the sum of the parameters' design effects follows. A model that did not converge has NaN in all
    but its number of parameters.

    The `fit` has no covariates, `groups` has each respondent's group number, and the sample is
    weighted by who is attentive. Any lower asymptotes stay those of the fit in every model, and
    each that the fit estimated counts as one parameter of each.

    `known` has converged estimates with their table. A model that has the same table is not fitted
    again, which would give one model two slightly different C2.
    """
    fit = replace(fit, shares=fit.shares[:, :0])
    table = table.without_careless_classes()
    is_estimated = fit.kinds.is_asymptote & fit.kinds.is_estimated
    held = (is_estimated & (table.statuses["intercepts"] != FIXED)).any(axis=1)
    if fit.kinds.has_guessing.any():
        # A prior in every group would leave the tests without a number of degrees of freedom.
        kinds = fit.kinds.with_fixed_asymptotes(fit.asymptotes)
        fit = replace(fit, kinds=kinds)
        table = replace(table, kinds=kinds)
        table = table.with_statuses(intercepts=table.statuses["intercepts"] * ~kinds.is_asymptote)
    # Of the slopes that were open to choice, those of the fit are free and the others stay zero.
    with_zeros = table.with_zeros_of("loadings", fit.loadings)
    with_zeros = replace(with_zeros, min_loading=0.0, prior_weight=0.0)
    scalar = with_zeros.with_statuses(dif=np.full(fit.dif.shape, FIXED))

    # The configural model falls apart into the groups, and one that is slow holds up no other.
    row_groups = sample.by_row(groups)
    # An asymptote is one parameter for all groups, so it counts in the one with most answers.
    largest_group = sample.counts_by_group.sum(axis=2).argmax(axis=0)
    group_fits = []
    for g in range(fit.n_groups):
        rows = Subsample(np.flatnonzero(row_groups == g))
        arguments = fit, scalar, g, control, tol, held & (largest_group == g)
        group_fits.append(sample.on_rows(rows, _fit_one_group, *arguments))
    separate = [group.parameters for group in group_fits]
    models = [
        _configural_from_groups(group_fits),
        _fit_metric(sample, fit, scalar, separate, control, tol, held),
    ]
    with_equal_intercepts = [(replace(fit, dif=0 * fit.dif), scalar)]
    if fit.dif.any():
        with_equal_intercepts.append((fit, scalar.with_statuses(dif=FREE * (fit.dif != 0))))
    for start, model in with_equal_intercepts:
        if known is not None and model.has_model_of(known[1].with_choices_of(known[0])):
            models.append(_tested(sample, *known, control))
        else:
            models.append(fit_and_test(sample, start, model, control, tol, held))
    if held.any():
        # The asymptotes get the scalar model's mean design effect, which cancels in every test.
        of_held = held.sum() * models[2].design_effects / (models[2].n_parameters - held.sum())
        models = [m._replace(design_effects=m.design_effects + of_held) for m in models]

    by_group = [separate]
    by_group += [list(map(model.parameters.of_group, range(fit.n_groups))) for model in models[1:]]
    return figures_of(sample, models, by_group, control)


def figures_of(
    sample: Sample, models: list[FittedModel], by_group: list[list[Parameters]], control: Control
) -> Floats:
    """A row as in `invariance_models` for each model, whose groups' parameters are `by_group`."""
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


def fit_and_test(
    sample: Sample,
    start: Parameters,
    table: ParameterTable,
    control: Control,
    tol: float,
    held: NDArray[np.bool_] | None = None,
) -> FittedModel:
    """Estimate a model and, if it converges, compute its log-likelihood, C2 and design effects.

    The intercept of a category that a group lacks counts as a parameter, which is estimated on its
    boundary. Leaving it out would make the test of equal intercepts reject far too often. So do the
    asymptotes of the items in the mask `held`, which are fixed at estimates from these answers.
    """
    end = estimate(sample, start, table, control, tol)
    return _tested(sample, end.parameters, end.table, control, held, end.converged)


def _tested(
    sample: Sample,
    parameters: Parameters,
    table: ParameterTable,
    control: Control,
    held: NDArray[np.bool_] | None = None,
    has_converged: bool = True,
) -> FittedModel:
    """The figures of `fit_and_test` for estimates that are at hand."""
    n_parameters = count_parameters(numbering_of(table, parameters))
    tested = parameters, table
    if held is not None and held.any():
        n_parameters += int(held.sum())
        tested = _with_free_asymptotes(parameters, table, held)
    if not has_converged:
        return FittedModel(parameters, np.nan, n_parameters, np.full(5, np.nan), np.nan)
    design_effects = np.nan
    if sample.survey is not None:
        design_effects = uncertainty(sample, parameters, table, control).design_effects
    test = np.array(model_test(sample, *tested, control)[:5])
    value = log_likelihood(sample, parameters, control).value
    return FittedModel(parameters, value, n_parameters, test, design_effects)


def _with_free_asymptotes(
    parameters: Parameters, table: ParameterTable, items: NDArray[np.bool_]
) -> tuple[Parameters, ParameterTable]:
    """The same model, with the fixed asymptotes of the `items` (J,) marked as estimated."""
    prior = parameters.kinds.asymptote_prior
    prior = prior._replace(weights=np.where(items, PRIOR_WEIGHT, prior.weights))
    kinds = replace(parameters.kinds, given_prior=prior)
    statuses = np.where(kinds.is_asymptote & items[:, None], FREE, table.statuses["intercepts"])
    table = replace(table, kinds=kinds).with_statuses(intercepts=statuses)
    return replace(parameters, kinds=kinds), table


def _configural_from_groups(groups: list[FittedModel]) -> FittedModel:
    """Combine the groups' separate fits into the configural model.

    The log-likelihoods, numbers of parameters, C2 with their df, and design effects are summed. The
    sizes of the pairs are averaged. The `parameters` are merely the first group's.
    """
    # A group that is too small for C2 adds nothing to it, and one that allows none makes it NaN.
    tests = np.array([group.test for group in groups if ModelTest(*group.test).df != 0])
    test = np.full(5, np.nan)
    if len(tests):
        test = np.r_[tests[:, :4].sum(axis=0), tests[:, 4].mean()]
    return FittedModel(
        groups[0].parameters,
        sum(group.log_likelihood for group in groups),
        sum(group.n_parameters for group in groups),
        test,
        sum(group.design_effects for group in groups),
    )


def _fit_one_group(
    rows: LocalSample,
    fit: Parameters,
    table: ParameterTable,
    g: int,
    control: Control,
    tol: float,
    held: NDArray[np.bool_],
) -> FittedModel:
    """Fit group g by itself, as its part of the configural model.

    The start is the group's model in `fit`, with the factors centred and rescaled to the reference
    group's variances. The categories that the group lacks get no probability. An item with one
    chosen category has its slopes fixed, and an item without answers also its intercepts.
    """
    sample = rows.of_group(g)
    model = fit.of_group(g)
    units = np.sqrt(model.covariance.diagonal() / fit.covariance.diagonal())
    start = model.restandardized(model.prior.means[0], units)
    start = start.with_covariance(model.covariance / np.outer(units, units))

    is_chosen = sample.counts > 0
    n_chosen = is_chosen.sum(axis=1)
    is_category = np.arange(1, is_chosen.shape[1]) < fit.n_categories[:, None]
    is_empty = ~is_chosen[:, 1:] & is_category & (n_chosen[:, None] > 0)
    unused = tuple((item, intercept) for item, intercept in np.argwhere(is_empty).tolist())
    kinds = replace(fit.kinds, unused=unused)
    # An empty category must start narrow, as a step can at most halve it.
    intercepts_from_counts = kinds.start_values(sample.counts, start.communalities, TRACE_COUNT)[1]
    lacks_some = (n_chosen > 0) & (n_chosen < fit.n_categories)
    intercepts = np.where(lacks_some[:, None], intercepts_from_counts, start.intercepts)
    start = replace(start, kinds=kinds, intercepts=intercepts)

    # The group keeps its own relations, and takes the reference group's origin and unit.
    reference, group_table = (
        table.changed(partial(take_along, axis="group", positions=[h])) for h in (0, g)
    )
    is_variance = np.eye(table.n_variables, dtype=bool)
    for column in ("statuses", "values", "labels"):
        reference_blocks, blocks = getattr(reference, column), getattr(group_table, column)
        blocks["means"], blocks["dif"] = reference_blocks["means"], reference_blocks["dif"]
        blocks["covariances"] = np.where(
            is_variance, reference_blocks["covariances"], blocks["covariances"]
        )
    table = group_table.with_statuses(
        loadings=table.statuses["loadings"] * (n_chosen[:, None] > 1),
        intercepts=table.statuses["intercepts"] * (n_chosen[:, None] > 0),
    )
    return fit_and_test(sample, start, table, control, tol, held)


def _fit_metric(
    sample: Sample,
    fit: Parameters,
    scalar: ParameterTable,
    separate: list[Parameters],
    control: Control,
    tol: float,
    held: NDArray[np.bool_],
) -> FittedModel:
    """Fit the metric model: equal slopes, factor means of zero, and intercepts by group.

    `scalar` is the table of the scalar model, and the intercepts start from each group's `separate`
    fit. An item's shared intercepts are those of the first group that answered it. Any later group
    has a free effect on each of them, which for a binary item is its shift.
    """
    is_asked = sample.counts_by_group.any(axis=2)  # (G, J)
    k = fit.n_factors
    intercepts = np.array([model.intercepts for model in separate])
    shared = intercepts[is_asked.argmax(axis=0), np.arange(len(fit.loadings))]
    is_later = is_asked & (is_asked.cumsum(axis=0) > 1)
    differences = (intercepts - shared) * is_later[..., None] * fit.has_intercept

    dif = np.zeros(fit.dif.shape)
    statuses = np.full(fit.dif.shape, FIXED)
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
    return fit_and_test(sample, start, table, control, tol, held)
