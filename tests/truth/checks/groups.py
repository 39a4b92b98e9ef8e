"""Checks of the groups and the covariates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pybjme
from truth.invariance import log_likelihood_at_mode
from truth.model import probabilities
from truth.reference import RARE, checks


@checks("group_means", "group_covariances", "group_means_se", "group_covariances_se")
def the_groups_tables_hold_their_parameters(ref):
    fit, sample, k = ref.fit, ref.sample, ref.k
    if "groups" not in sample.options:
        assert fit.group_means is None
        return
    for g, (label, group) in enumerate(zip(ref.model.labels, ref.model.groups, strict=True)):
        mean = group.mean + sample.covariate_moments(0)[0] @ group.effects
        explained = group.effects.T @ sample.covariate_moments(g)[1] @ group.effects
        assert_allclose(fit.group_means.loc[label], mean[:k], atol=1e-6)
        expected = (group.covariance + explained)[:k, :k]
        assert_allclose(fit.group_covariances[label], expected, atol=2e-3)
    for row in fit.parameters[fit.parameters.factor.isin(fit.loadings)].itertuples():
        if row.parameter == "mean":
            assert fit.group_means_se.loc[row.group, row.factor] == row.se
        elif row.parameter in ("variance", "covariance"):
            error = fit.group_covariances_se[row.group].loc[row.factor, row.factor_2]
            assert_allclose(error, row.se, rtol=1e-12)


@checks("dif")
def the_effects_have_their_sizes_and_tests(ref):
    table, model = ref.model.table, ref.model
    rows = table[table.parameter.str.startswith("dif")]
    if ref.fit.dif is None or rows.empty:
        assert rows.empty
        return
    found = ref.fit.dif.set_index("estimate").loc[rows.estimate]
    assert_allclose(found.se, rows.se)
    is_wald = (found.parameter != "threshold").to_numpy()
    p_values = 2 * stats.t.sf(np.abs(rows.estimate / rows.se), ref.sample.df)
    assert_allclose(found.p_value[is_wald], p_values[is_wald], rtol=1e-3)
    assert (found.p_value <= found.p_adjusted).all()
    assert (found.p_adjusted <= 0.05).all()
    for row, size in zip(rows.itertuples(), found.effect_size, strict=True):
        g, j = model.labels.index(row.group), model.items.index(row.item)
        # An effect is judged without the item's other effects, but for those on single thresholds.
        is_other = rows.index[(rows.item == row.item) & (rows.parameter != "dif_threshold")]
        alone = np.where(table.index.isin(is_other), 0, model.estimates)
        with_effect, without = (
            model.at(np.where(table.index == row.Index, value, alone))[g]
            for value in (row.estimate, 0)
        )
        theta, expected = ref.population.factors[ref.population.groups == g], []
        for group in (with_effect, without):
            eta = theta @ group.slopes[[j]].T
            p = probabilities(eta, group.intercepts[[j]], model.is_gpcm, group.asymptotes[[j]])
            expected.append(p[:, 0] @ np.arange(p.shape[2]))
        change = np.sign(row.estimate) * np.abs(expected[0] - expected[1]).mean()
        assert_allclose(size, change, rtol=0.08)


@checks("dif_impact")
def the_impact_is_the_change_from_equal_items(ref):
    fit = ref.fit
    if fit.groups is None:
        return
    expected = 0 * fit.group_means
    if len(fit.dif):
        equal = ref.equal_items
        congruences = equal.loadings.T @ fit.loadings
        if equal.n_factors != fit.n_factors or congruences.abs().idxmax().duplicated().any():
            return
        order = congruences.abs().idxmax()
        signs = [np.sign(congruences.loc[order[name], name]) for name in fit.loadings]
        expected = fit.group_means - equal.group_means[order].to_numpy() * signs
    margins = 0.015 + 0.25 * fit.group_means_se
    assert ((fit.dif_impact - expected).abs() <= margins).all(axis=None)


@checks("fingerprint", "regressor_prints")
def a_fit_is_compared_with_one_of_the_same_data_alone(ref):
    if not ref.is_refined:
        return
    other = ref.fit if ref.fit.groups is None or ref.fit.dif.empty else ref.equal_items
    row = ref.compare(other, ref.fit).iloc[1]
    has_same_zeros = np.array_equal(other.loadings == 0, ref.fit.loadings == 0)
    if (
        has_same_zeros
        and ref.fit.n_parameters - other.n_parameters
        == len(ref.fit.dif if other is not ref.fit else [0])
        and not len(ref.fit.facets)
    ):
        assert row.lr_df == len(ref.fit.dif)
        if ref.sample.design is None:
            assert_allclose(row.lr_chi_square, 2 * (ref.fit.log_likelihood - other.log_likelihood))


@checks("invariance")
def the_invariance_models_are_at_their_maxima(ref):
    fit, sample = ref.fit, ref.sample
    if fit.groups is None:
        return
    if sample.bank is not None:  # its items cannot be freed in each group
        with pytest.raises(pybjme.InputError, match="bank"):
            fit.invariance()
        return
    table = fit.invariance()
    assert table.drop(index="configural").filter(like="lr_").notna().all(axis=None)
    assert_array_equal(table.lr_df[1:], table.n_parameters.diff().abs()[1:])
    assert_allclose(table.lr_p_value, stats.chi2.sf(table.lr_chi_square, table.lr_df))
    if sample.design is None:
        gains = table.log_likelihood.diff() * np.where(table.index == "partial", 1, -1)
        assert_allclose(table.lr_chi_square, 2 * gains.clip(lower=0))
    if ref.is_true_model:  # no slope differs between the groups
        chi_square = table.lr_chi_square.metric / ref.case.design_effect
        assert stats.chi2.sf(chi_square, table.lr_df.metric) > RARE
    if fit.regression is None and "were drawn toward" not in fit.summary():
        margin = 1 + 5 * fit.log_likelihood_se
        assert abs(table.log_likelihood.iloc[-1] - fit.log_likelihood) < margin
    if len(ref.model.factors) == 1 and not ref.model.is_gpcm and fit.careless is None:
        signs = np.sign(fit.loadings.iloc[:, 0].to_numpy())
        asymptotes = ref.model.groups[0].asymptotes
        for name, is_metric in (("configural", False), ("metric", True)):
            expected = log_likelihood_at_mode(
                sample.codes, sample.groups, sample.weights, signs, is_metric, asymptotes
            )
            assert abs(table.log_likelihood[name] - expected) < 0.5, (name, expected)


@checks("regression", "r_squared")
def the_regression_has_its_tests_and_shares(ref):
    fit, sample, group = ref.fit, ref.sample, ref.model.groups[0]
    if "covariates" not in sample.options:
        assert fit.regression is None
        return
    found = fit.regression.dropna()
    rows = fit.parameters[fit.parameters.parameter == "regression"].set_index(["factor", "term"])
    rows = rows.loc[list(zip(found.factor, found.term, strict=True))]
    assert_allclose(found[["estimate", "se"]], rows[["estimate", "se"]].astype(float))
    assert_allclose(found.p_value, 2 * stats.t.sf(np.abs(found.estimate / found.se), sample.df))
    explained = np.diag(group.effects.T @ sample.covariate_moments(0)[1] @ group.effects)
    shares = explained / (explained + group.covariance.diagonal())
    assert_allclose(fit.r_squared.fillna(0), shares[: ref.k], atol=1e-5)
