"""Checks of the estimates."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from truth.reference import checks


@checks("loadings", "intercepts", "factor_correlations", "acquiescence_slope", "facets")
def the_tables_hold_the_parameters(ref):
    fit, model, group = ref.fit, ref.model, ref.model.groups[0]
    assert_allclose(fit.loadings, group.slopes[:, : ref.k])
    assert_allclose(fit.intercepts.fillna(-np.inf), group.intercepts)
    assert_allclose(fit.factor_correlations, ref.standardized(0)[1][: ref.k, : ref.k], atol=2e-3)
    if "acquiescence" in model.factors:
        assert_allclose(group.slopes[:, ref.k], fit.acquiescence_slope)
    standardized = pd.DataFrame(ref.standardized(0)[0], model.items, model.factors)
    slopes = pd.DataFrame(group.slopes, model.items, model.factors)
    for row in fit.facets.itertuples():
        assert_allclose(row.loading, slopes.loc[row.item, row.facet])
        assert_allclose(row.standardized, standardized.loc[row.item, row.facet], atol=0.01)


@checks("parameters", "converged", "n_parameters", "method", "item_types")
def the_estimates_are_the_maximum(ref):
    fit, options = ref.fit, ref.sample.options
    assert fit.converged
    assert fit.n_parameters == len(ref.model.table)
    assert fit.item_types.tolist() == ref.sample.item_types.tolist()
    is_joint = options.get("refine") is False
    assert fit.method == (
        "published" if "published" in options else "joint" if is_joint else "refined"
    )
    # With model error the correlations have a prior, and the maximum is not the likelihood's.
    if ref.is_refined and "were drawn toward" not in fit.summary():
        # With many factors at a floor, the reference's few draws have a bias of their own.
        assert _is_at_maximum(ref) or _is_at_maximum(ref.more_exact)


def _is_at_maximum(ref):
    _, step, noise = ref.newton
    steps = ((step.abs() - 2.5 * noise) / ref.fit.parameters.se).dropna()
    return steps.median() < 0.2 and steps.quantile(0.95) < 0.75


@checks("standard_errors", "vcov", "loadings_se", "intercepts_se", "factor_correlations_se")
def the_errors_are_those_of_the_scores(ref):
    fit, table = ref.fit, ref.fit.parameters
    if not ref.is_refined:
        assert table.se.isna().all()
        return
    assert table.se.notna().all()
    assert_allclose(np.diag(fit.vcov), table.se**2, rtol=1e-4)
    for row in table.itertuples():
        if row.parameter == "slope" and row.factor in fit.loadings:
            assert fit.loadings_se.loc[row.item, row.factor] == row.se
        elif row.parameter == "intercept":
            assert fit.intercepts_se.loc[row.item, row.term] == row.se
        elif row.parameter == "correlation":
            error = fit.factor_correlations_se.loc[row.factor, row.factor_2]
            if row.group in (None, ref.model.labels[0]):
                assert_allclose(error, row.se, rtol=1e-9)
    if ref.sample.bank is not None and ref.k > 1:  # with covariates, no parameters but derived
        expected = ref.error_of(lambda groups: ref.standardized(0, groups)[1][0, 1 : ref.k])
        assert_allclose(fit.factor_correlations_se.iloc[0, 1:], expected, rtol=0.02)
    # Products of scores overstate a variance by about the number of parameters a respondent.
    covariance, excess = ref.newton[0], len(table) / len(ref.sample.weights)
    ratios = table.se / pd.Series(np.sqrt(np.abs(np.diag(covariance))), covariance.index)
    for kind, own in ratios.dropna().groupby(table.parameter):
        margin = 0.08 + 0.25 / np.sqrt(len(own)) + excess
        assert abs(np.log(own.median())) < margin, (kind, own.median())


@checks("standardized_loadings", "communalities", "explained_variance")
def the_standardised_figures_follow_their_formulas(ref):
    loadings, correlations = ref.standardized(0)
    loadings, correlations = loadings[:, : ref.k], correlations[: ref.k, : ref.k]
    assert_allclose(ref.fit.standardized_loadings, loadings, atol=0.005)
    assert_allclose(ref.fit.communalities, np.vecdot(loadings @ correlations, loadings), atol=0.01)
    sums = np.diag(correlations @ loadings.T @ loadings)
    expected = sums, sums / len(loadings), sums.cumsum() / len(loadings)
    assert_allclose(ref.fit.explained_variance, expected, rtol=0.01, atol=1e-3)


@checks("standardized_loadings_se")
def the_standardised_errors_follow_from_vcov(ref):
    fit, model = ref.fit, ref.model
    if not ref.is_refined:
        assert fit.standardized_loadings_se.isna().all(axis=None)
        return
    # The first and the last loading get their gradients in the parameters that can move them.
    loaded = np.argwhere(fit.loadings.to_numpy() != 0)
    for j, k in loaded[[0, -1]]:
        table = model.table
        moving = table.item.isna() & table.group.isin([None, model.labels[0]])
        moving = np.flatnonzero(moving | ((table.item == model.items[j]) & table.group.isna()))
        gradient = np.zeros(len(table))
        for p in moving:
            step = 1e-5 * (np.arange(len(table)) == p)
            up, down = (
                ref.standardized(0, model.at(model.estimates + s))[0] for s in (step, -step)
            )
            gradient[p] = (up[j, k] - down[j, k]) / 2e-5
        expected = np.sqrt(gradient @ fit.vcov.to_numpy() @ gradient)
        assert_allclose(fit.standardized_loadings_se.iloc[j, k], expected, rtol=0.03)
    assert (fit.standardized_loadings_se.isna() == (fit.loadings == 0)).all(axis=None)


@checks("defined")
def a_definition_has_its_formula_s_value(ref):
    fit = ref.fit
    if ":=" not in str(ref.sample.options.get("model")):
        assert fit.defined is None
        return
    rows = ref.model.table[ref.model.table.parameter == "second_order"][:2]
    gradient, covariance = rows.estimate.to_numpy()[::-1], fit.vcov.loc[rows.index, rows.index]
    expected = rows.estimate.prod(), np.sqrt(gradient @ covariance @ gradient)
    assert_allclose(fit.defined.loc["product", ["estimate", "se"]], expected, rtol=1e-3)


@checks("second_order_loadings", "second_order_scores")
def the_second_order_factor_explains_the_correlations(ref):
    fit, rows = ref.fit, ref.model.table[ref.model.table.parameter == "second_order"]
    if rows.empty:
        assert fit.second_order_loadings is None
        return
    loadings = fit.second_order_loadings.iloc[:, 0].to_numpy()
    assert_allclose(loadings, rows.estimate[: ref.k])
    implied = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    mean, sd = 0, 1
    if ref.sample.bank is not None:
        mean, covariance = ref.sample.factor_moments(ref.model.groups, 0)
        mean, sd = mean[: ref.k], np.sqrt(covariance.diagonal()[: ref.k])
    expected = (fit.scores - mean) / sd @ np.linalg.solve(implied, loadings)
    assert_allclose(fit.second_order_scores.iloc[:, 0], expected, atol=1e-5)


@checks("log_likelihood", "log_likelihood_se")
def the_log_likelihood_is_the_integral(ref):
    fit, (value, error) = ref.fit, ref.likelihood.value
    assert abs(fit.log_likelihood - value) < 0.5 + 5 * np.hypot(error, fit.log_likelihood_se)
    if ref.sample.design is None:
        expected = fit.n_parameters * np.log(fit.n_respondents) - 2 * fit.log_likelihood
        assert_allclose(fit.bic, expected, rtol=1e-6)
