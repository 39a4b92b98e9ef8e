import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulas import (
    cell_log_p,
    codes_of,
    differences,
    regression_log_likelihoods,
    second_differences,
    with_holes,
)

import pybjme
from pybjme._engine import blocks

pytestmark = pytest.mark.filterwarnings("error")
EFFECTS = np.array([[0.05, -0.02], [0.4, 0.0]])


def drawn(n, n_items=8, n_categories=3, seed=0, gap=0.0):
    """Two factors of unit variance. The second group is older, and at one age higher by `gap`."""
    rng, group = np.random.default_rng(seed), np.arange(n) % 2
    known = np.c_[rng.normal(40 + 8 * group * (gap > 0), 10), rng.integers(2, size=n)]
    left = [[1, 0.3], [0.3, 1]] - EFFECTS.T @ np.diag([100, 0.25]) @ EFFECTS
    traits = (known - [40, 0.5]) @ EFFECTS + rng.multivariate_normal([0, 0], left, n)
    traits += gap * group[:, None]
    slopes = np.eye(2)[np.arange(n_items) % 2] * np.linspace(1.2, 2, n_items)[:, None]
    latent = traits @ slopes.T + rng.logistic(size=(n, n_items))
    answers = pd.DataFrame(np.digitize(latent, [-1, 1] if n_categories > 2 else [0])).add_prefix(
        "q"
    )
    return answers, pd.DataFrame(known, columns=["age", "sex"]), slopes, traits


@pytest.mark.parametrize("has_groups", [False, True])
def test_the_estimates_and_their_errors_are_those_of_the_integral(has_groups):
    answers, known, slopes, _ = drawn(600, 6, gap=0.3 * has_groups)
    answers, groups = with_holes(answers, 0.1), np.arange(600) % 2 * has_groups
    options = {"groups": groups, "dif": False} if has_groups else {}
    fit = pybjme.fit(answers, 2, pattern=slopes != 0, covariates=known, **options)
    table, codes, x = fit.parameters, codes_of(answers), known.to_numpy()
    kinds = table.parameter.to_numpy()

    # The reference group's covariates set the origin and the unit, so their moments count too.
    centred = x[groups == 0] - x[groups == 0].mean(axis=0)
    parts = np.c_[x[groups == 0], centred[:, [0, 0, 1]] * centred[:, [0, 1, 1]]]

    def value(point, moments):
        loadings = (slopes != 0) * point[kinds == "slope"][:, None]
        intercepts, effects = (
            point[kinds == kind].reshape(-1, 2) for kind in ("intercept", "regression")
        )
        (r,), total = point[kinds == "correlation"], 0
        priors = [(0, [[1, r], [r, 1]], moments[[[2, 3], [3, 4]]])]
        if has_groups:
            (first, second), (both,) = point[kinds == "variance"], point[kinds == "covariance"]
            spread = np.cov(x[groups == 1].T, bias=True)
            priors.append((point[kinds == "mean"], [[first, both], [both, second]], spread))
        for g, (mean, whole, spread) in enumerate(priors):
            prior = (
                mean + (x[groups == g] - moments[:2]) @ effects,
                whole - effects.T @ spread @ effects,
            )
            total += regression_log_likelihoods(
                codes[groups == g], loadings, intercepts, *prior
            ).sum()
        return total

    point, errors, n = table.estimate.to_numpy(), table.se.to_numpy(), len(table)
    assert fit.log_likelihood == pytest.approx(value(point, parts.mean(axis=0)), abs=0.2)
    values, vectors = np.linalg.eigh(np.cov(parts.T) / len(parts))
    root = vectors * np.sqrt(np.abs(values))

    def in_errors(steps):
        return value(point + steps[:n] * errors, parts.mean(axis=0) + root @ steps[n:])

    hessian = second_differences(in_errors, np.zeros(n + 5), 0.05)
    covariance = np.linalg.inv(-hessian[:n, :n])
    assert np.abs(covariance @ differences(in_errors, np.zeros(n + 5), 0.01)[:n]).max() < 0.1
    of_moments = covariance @ hessian[:n, n:]
    assert (of_moments**2).sum(axis=1).max() > 0.08
    covariance += of_moments @ of_moments.T
    np.testing.assert_allclose(fit.vcov / np.outer(errors, errors), covariance, atol=0.06)
    found = fit.regression.pivot(index="term", columns="factor")
    np.testing.assert_allclose(found.estimate, point[kinds == "regression"].reshape(2, 2))
    np.testing.assert_allclose(found.se, errors[kinds == "regression"].reshape(2, 2))


@pytest.mark.needs_r
def test_bfi_agrees_with_mirts_latent_regression():
    mirt = json.loads(
        (Path(__file__).parents[1] / "reference/mirt_bfi_regression.json").read_text()
    )
    bfi = pybjme.r.load_data("bfi", package="psychTools")
    fit = pybjme.fit(bfi, 1, items="N1:N5", covariates="age + C(gender)")
    # mirt's unit is the standard deviation that the covariates leave.
    left, effects = np.sqrt(1 - fit.r_squared.F1), fit.regression
    assert ((effects.estimate / left - mirt["effects"]) / effects.se).abs().max() < 0.03
    np.testing.assert_allclose(fit.loadings.F1 * left, mirt["slopes"], atol=0.01)
    assert fit.log_likelihood == pytest.approx(mirt["log_likelihood"], abs=0.1)
    assert effects.term.tolist() == ["age", "C(gender)[T.2]"]


@pytest.mark.parametrize("options", [{}, {"facets": {"S": "q0,q2"}}])
def test_effects_are_in_standard_deviations_of_the_whole_factor(options):
    answers, known, slopes, _ = drawn(6000, 12)
    fit = pybjme.fit(answers, 2, covariates=known, **options)
    order = fit.loadings.abs().iloc[:2].idxmax(axis=1)
    found = fit.regression.pivot(index="term", columns="factor")
    assert np.abs((found.estimate[order] - EFFECTS) / found.se[order]).max(axis=None) < 3
    np.testing.assert_allclose(
        fit.loadings[order][slopes != 0].sum(axis=1), slopes.sum(axis=1), rtol=0.15
    )
    np.testing.assert_allclose(fit.r_squared[order], [0.29, 0.04], atol=0.025)


def test_a_fixed_correlation_is_that_of_what_the_covariates_leave():
    answers, known, slopes, _ = drawn(1000)
    fit = pybjme.fit(answers, 2, pattern=slopes != 0, factor_cov="identity", covariates=known)
    first, second = fit.regression.estimate.to_numpy().reshape(2, 2)
    explained = first @ known.cov(ddof=0) @ second
    assert fit.factor_correlations.iloc[0, 1] == pytest.approx(explained, abs=1e-6)
    assert explained < -0.05


def test_the_groups_means_are_adjusted_for_the_covariates():
    answers, known, slopes, _ = drawn(8000, gap=0.3)
    options = {"pattern": slopes != 0, "groups": np.arange(8000) % 2}
    fit, plain = (pybjme.fit(answers, 2, covariates=own, **options) for own in (known, None))
    np.testing.assert_allclose(fit.group_means.loc[1], 0.3, atol=0.06)
    np.testing.assert_allclose(plain.group_means.loc[1], 0.3 + 8 * EFFECTS[0], atol=0.06)
    np.testing.assert_allclose(fit.loadings, plain.loadings, atol=0.06)
    assert fit.fit_indices.p_value > 0.01


def test_the_subsample_of_the_information_serves_a_rare_category_too():
    answers, known, slopes, _ = drawn(20_000, 6, 2)
    options = {"pattern": slopes != 0, "covariates": known.assign(rare=known.index < 40)}
    fit = pybjme.fit(answers, 2, **options)
    exact = pybjme.fit(answers, 2, _control=pybjme._control.Control(ample_answers=10**6), **options)
    np.testing.assert_allclose(fit.regression.se, exact.regression.se, rtol=0.06)


def test_both_layouts_and_any_order_of_the_rows_agree(monkeypatch):
    answers, known, _, _ = drawn(3000, 40)
    data = with_holes(answers, 0.75).join(known)
    fit = pybjme.fit(data, 2, covariates="age, sex")
    monkeypatch.setattr(blocks, "suits_sparse_layout", lambda *_: False)
    dense = pybjme.fit(data[::-1], 2, covariates="age, sex")
    np.testing.assert_allclose(fit.regression.estimate, dense.regression.estimate, atol=2e-3)
    np.testing.assert_allclose(fit.scores, dense.scores[::-1], atol=0.01)


def test_collinear_terms_are_nan_and_leave_the_others_alone():
    answers, known, _, _ = drawn(800)
    more = known.assign(months=12 * known.age, one=0.1)
    with pytest.warns(pybjme.FitWarning, match="effects of 'months', 'one' are NaN"):
        fit = pybjme.fit(answers, 2, covariates=more)
    found, plain = fit.regression, pybjme.fit(answers, 2, covariates=known)
    assert found[found.term.isin(["months", "one"])].iloc[:, 2:].isna().all(axis=None)
    np.testing.assert_allclose(found.dropna().estimate, plain.regression.estimate, atol=1e-3)
    assert fit.n_parameters == plain.n_parameters
    with pytest.warns(pybjme.FitWarning, match="'sex' are NaN.* the groups"):
        pybjme.fit(answers, 2, covariates=known, groups=known.sex)


def test_a_year_and_its_square_give_what_they_give_centred():
    answers, known, _, _ = drawn(1200)
    data = answers.assign(year=2020 - 1.3 * known.age)
    formulas = "year + I(year**2)", "center(year) + I(center(year)**2)"
    raw, centred = (pybjme.fit(data, 2, covariates=own) for own in formulas)
    np.testing.assert_allclose(raw.scores, centred.scores, atol=0.02)
    np.testing.assert_allclose(raw.regression.se[1::2], centred.regression.se[1::2], rtol=0.05)


def test_an_effect_that_a_general_factor_leaves_open_is_nan():
    rng = np.random.default_rng(0)
    x, factors = rng.normal(size=2000), rng.normal(size=(2000, 4))
    latent = 1.5 * (factors[:, [0]] + 0.5 * x[:, None]) + 1.2 * factors[:, 1:].repeat(5, axis=1)
    answers = np.digitize(latent + rng.logistic(size=latent.shape), [-1, 1])
    with pytest.warns(pybjme.FitWarning, match="not identified, and are NaN"):
        fit = pybjme.fit(answers, 3, general_factor=True, covariates=x)
    assert fit.regression.estimate.isna().sum() == 1
    assert fit.regression.estimate[0] == pytest.approx(0.5 / 1.25**0.5, abs=0.07)


def test_plausible_values_recover_what_scores_shrink():
    answers, known, slopes, traits = drawn(20_000, 8, 2)
    fit = pybjme.fit(answers, 2, pattern=slopes != 0, covariates=known)
    draws = fit.plausible_values(3)
    assert draws.index.names == ["draw", "respondent"]
    assert draws.loc[2].index.equals(answers.index)
    np.testing.assert_allclose(draws.var(), 1, atol=0.02)
    true = [known.age.corr(pd.Series(own)) for own in traits.T]
    np.testing.assert_allclose(draws.loc[0].corrwith(known.age), true, atol=0.02)
    assert draws.corr().iloc[0, 1] == pytest.approx(0.3, abs=0.03)
    assert fit.scores.var().max() < 0.75


def test_plausible_values_follow_a_skewed_posterior():
    answers, _, _, _ = drawn(2000, 8, 2)
    fit, pattern = pybjme.fit(answers.iloc[:, ::2], 1), np.ones((4000, 4), int)
    draws = fit.plausible_values(5, data=pattern, seed=1).F1
    theta = np.linspace(-5, 7, 2401)
    logs = cell_log_p(pattern[0], np.outer(theta, fit.loadings), fit.intercepts.to_numpy())
    cumulative = np.exp(logs.sum(axis=1) - theta**2 / 2).cumsum()
    shares = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    found = (
        draws.to_numpy()[:, None] < np.interp(shares, cumulative / cumulative[-1], theta)
    ).mean(0)
    assert (np.abs(found - shares) < 3.5 * np.sqrt(shares * (1 - shares) / len(draws))).all()
    assert abs(draws[0].corr(draws[1])) < 0.05
    assert draws.equals(fit.plausible_values(5, data=pattern, seed=1).F1)


def test_a_weak_item_keeps_its_slope_in_a_test_with_one_factor():
    rng = np.random.default_rng(0)
    latent = np.outer(rng.normal(size=1000), [0.15, *[1.5] * 9]) + rng.logistic(size=(1000, 10))
    with pytest.warns(pybjme.FitWarning, match="These items are weak: 'item1'"):
        fit = pybjme.fit(1 * (latent > 0), 1)
    assert 0 < fit.loadings.iloc[0, 0] < 0.15 + 2 * fit.loadings_se.iloc[0, 0]
