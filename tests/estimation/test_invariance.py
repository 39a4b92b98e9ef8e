"""What groups must not get wrong: false DIF, false invariance, and means that are not known."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pybjme
from benchmarks.invariance import Groups
from pybjme._api.fit import from_bytes
from pybjme._control import Control
from pybjme._model.factors import match_columns
from pybjme._report import report_bytes
from pybjme._saving import to_bytes

KEY = np.repeat(np.eye(3), 6, axis=0)
SLOPES = KEY * np.linspace(1.2, 2.2, 18)[:, None] * np.tile([1, 1, -1], 6)[:, None]


def answers_to(eta, rng):
    codes = np.digitize(eta + rng.logistic(size=eta.shape), [-2, -0.7, 0.7, 2]) + 1.0
    return pd.DataFrame(codes, columns=[f"q{j + 1}" for j in range(eta.shape[1])])


def in_two_groups(n, gap=0.0, seed=0, correlation=0.3):
    """The generator, the groups and the η of three factors, whose means are `gap` apart."""
    rng, groups = np.random.default_rng(seed), np.arange(n) % 2
    theta = rng.multivariate_normal(np.zeros(3), correlation + (1 - correlation) * np.eye(3), n)
    return rng, groups, (theta + gap * (groups[:, None] - 0.5)) @ SLOPES.T


def means_of(fit):
    order, signs = match_columns(fit.loadings.to_numpy(), SLOPES)
    return fit.group_means.to_numpy()[1, order] * signs


def text_of(fit):
    page = re.sub(r"(?s)<(style|svg).*?</\1>|<.*?>", " ", report_bytes(fit).decode())
    return " ".join(html.unescape(page).split())


@pytest.mark.needs_r
@pytest.mark.parametrize(("case", "items"), [("one", "N1:N5"), ("two", "C1:C5,N1:N5")])
def test_the_conventional_models_agree_with_mirt(case, items):
    mirt = pd.read_csv(Path(__file__).parents[1] / "reference/mirt_bfi_invariance.csv")
    mirt, bfi = mirt[mirt.case == case], pybjme.r.load_data("bfi", package="psychTools")
    bfi, k = bfi.dropna(subset=bfi.filter(regex="^[CN]").columns), 1 + (case == "two")
    options = {"items": items, "groups": "gender", "dif": False}
    fit = pybjme.fit(bfi, k, pattern=np.repeat(np.eye(k), 5, axis=0), **options)
    found = fit.invariance()
    assert found.index.tolist() == mirt.model.tolist()
    np.testing.assert_allclose(found.log_likelihood, mirt.log_likelihood, atol=0.1)
    np.testing.assert_array_equal(found[["n_parameters", "df"]], mirt[["n_parameters", "df"]])
    np.testing.assert_allclose(found.c2, mirt.c2, rtol=0.02)
    np.testing.assert_allclose(found.rmsea, np.sqrt(2) * mirt.rmsea, atol=0.002)
    np.testing.assert_allclose(found.cfi, mirt.cfi, atol=0.002)
    np.testing.assert_allclose(found.loc["scalar", fit.fit_indices.index], fit.fit_indices, 0.002)


def test_items_that_differ_are_never_reported_as_equal():
    rng, groups, eta = in_two_groups(2000)
    data = answers_to(eta + np.outer(groups, np.tile([1, -1, 0, 0, 0, 0], 3)), rng)
    equal, free = (
        pybjme.fit(data, 3, groups=groups, dif=dif, pattern=KEY) for dif in (False, True)
    )
    assert equal.fit_indices.p_value < 1e-20 < 0.001 < free.fit_indices.p_value
    assert equal.fit_indices.df == free.fit_indices.df + len(free.dif) == 2 * (153 + 72) - 102
    # Items that are higher in one group are not dependent within it.
    assert equal.local_dependence.p_adjusted.min() > 0.01
    text = text_of(equal)
    assert "the data reject that for their intercepts" in text
    assert not re.search("fit is (close|fair)|No item and no pair", text)

    table = free.invariance()
    assert table.lr_p_value.metric > 0.01 > 1e-20 > table.lr_p_value[["scalar", "partial"]].max()
    expected = [equal.log_likelihood, free.log_likelihood]
    np.testing.assert_allclose(table.log_likelihood[2:], expected, atol=0.1)
    assert table.lr_df.tolist()[1:] == [15, 69, len(free.dif)]
    alone = (pybjme.fit(data[groups == g], 3, pattern=KEY).log_likelihood for g in (0, 1))
    assert table.log_likelihood.configural == pytest.approx(sum(alone), abs=0.3)
    pd.testing.assert_frame_equal(from_bytes(to_bytes(free)).invariance(), table)
    assert f"Scalar {table.c2.scalar:,.2f} 348" in text_of(free)
    with pytest.raises(pybjme.InputError, match="no groups"):
        pybjme.fit(data, 3).invariance()


def test_the_adjusted_p_values_are_those_of_benjamini_and_hochberg_among_all_candidates():
    data, groups, _ = Groups((700, 700), 18, shifts=(0.7, 0.7, -0.7)).draw(0)
    fit = pybjme.fit(data, 3, groups=groups)
    effects = fit.dif
    assert effects.parameter.tolist() == ["intercept"] * 3
    np.testing.assert_allclose(
        effects.p_value, 2 * stats.norm.sf(abs(effects.estimate / effects.se))
    )
    padded = np.r_[effects.p_value, np.ones(18 * 6 - 3)]
    np.testing.assert_allclose(effects.p_adjusted, stats.false_discovery_control(padded)[:3])
    # The standard errors that the fit used are kept, in the factors' final order.
    kept = fit.vcov
    fit._post.known.clear()
    np.testing.assert_allclose(kept, fit.vcov, atol=0.02 * kept.max().max())


@pytest.mark.parametrize("sizes", [(50, 50), (100,) * 6])
def test_small_groups_without_dif_seldom_list_any(sizes):
    assert sum(len(fit.dif) > 0 for fit in Groups(sizes, 18).fits(20)) <= 3


@pytest.mark.parametrize("item_type", ["graded", "gpcm"])
def test_a_group_that_prefers_the_ends_of_an_item_gets_thresholds(item_type):
    rng, groups, eta = in_two_groups(3000)
    data = answers_to(eta, rng)
    is_moved = (groups == 1) & (rng.random(3000) < 0.7)
    data.loc[is_moved, "q1"] = data.q1.replace({2: 1, 4: 5})
    fit = pybjme.fit(data, 3, groups=groups, item_type=item_type, pattern=KEY)
    assert set(fit.dif["item"]) == {"q1"}
    assert (fit.dif.parameter == "threshold").sum() >= 2
    predicted = fit.predict_proba(data, groups=groups).q1[groups == 1].mean()
    np.testing.assert_allclose(
        predicted, np.bincount(data.q1[groups == 1].astype(int))[1:] / 1500, atol=0.03
    )


def test_the_srmr_is_taken_within_the_groups():
    rng, groups = np.random.default_rng(0), np.arange(6000) % 2
    eta = 1.6 * rng.normal(size=(6000, 1)) * np.where(np.outer(groups, np.arange(8) < 2), 0.3, 1)
    data = answers_to(eta, rng)
    right, wrong = (pybjme.fit(data, 1, groups=groups, dif=dif).srmr for dif in (True, False))
    assert right < 0.02 < 0.06 < wrong
    # Two forms with four common items, for groups that are far apart.
    linked = answers_to(1.6 * rng.normal(1.5 * (groups - 0.5))[:, None] * np.ones(12), rng)
    linked.iloc[groups == 0, :4] = linked.iloc[groups == 1, 8:] = np.nan
    assert pybjme.fit(linked, 1, groups=groups).srmr < 0.025


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
@pytest.mark.parametrize("route", ["pairs", "scores", "incomplete", "subsample"])
def test_a_gap_between_the_means_makes_no_factor_and_turns_none(route):
    rng, groups, eta = in_two_groups(8000, gap=1.5, correlation=0)
    eta += rng.normal(size=(8000, 30)) @ rng.normal(0, 0.16, (30, 18))
    data = answers_to(eta, rng)
    data = data.mask(rng.random(data.shape) < 0.5 * (route == "incomplete"))
    changes = {"scores": {"polychoric_categories": 0}, "subsample": {"most_answers": 3000}}
    fit = pybjme.fit(data, "auto", groups=groups, _control=Control(**changes.get(route, {})))
    assert fit.n_factors == 3
    # Between the groups the factors correlate at 0.36, and the first eigenvalue would stand out.
    first, _, third = fit.factor_choice.common_eigenvalue[:3]
    assert first < 1.9 * third
    assert np.abs(np.tril(fit.factor_correlations, -1)).max() < 0.07


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
@pytest.mark.parametrize("case", ["not asked", "other items", "reference not asked"])
def test_means_that_no_item_links_are_nan(case):
    rng, groups, eta = in_two_groups(1600, gap=0.8)
    data = answers_to(eta, rng)
    if case == "other items":
        data.iloc[groups == 0, :3] = data.iloc[groups == 1, 3:6] = np.nan
    else:
        data.iloc[groups == (case == "not asked"), :6] = np.nan
    with pytest.warns(pybjme.FitWarning, match=r"'F\d in 1' are NaN.*add items that both answered"):
        fitted = pybjme.fit(data, 3, groups=groups)
    for fit in (fitted, from_bytes(to_bytes(fitted))):
        np.testing.assert_allclose(means_of(fit), [np.nan, 0.8, 0.8], atol=0.15)
        factor = fit.group_means.loc[1].isna().idxmax()
        assert fit.group_covariances[1][factor].isna().all()
        assert np.isnan([fit.group_means_se[factor][1], fit.dif_impact[factor][1]]).all()
        assert fit.factor_correlations.isna().any().any() == (case == "reference not asked")
        assert f"mean[{factor}, 1]" not in fit.parameters.index
        assert " nan" not in (text_of(fit) + fit.summary()).replace("NaN", "")
        assert fit.invariance().log_likelihood.notna().all()


def test_groups_without_a_common_item_are_refused():
    rng, groups, eta = in_two_groups(600)
    data = answers_to(eta[:, :6], rng)
    data.iloc[groups == 0, :3] = data.iloc[groups == 1, 3:] = np.nan
    with pytest.raises(pybjme.InputError, match="The groups 0 and 1 share no item"):
        pybjme.fit(data, 1, groups=groups)


@pytest.mark.parametrize("n", [600, 1600, 12_000])
def test_beside_a_general_factor_one_mean_is_fixed_if_the_model_is_of_second_order(n):
    rng, groups = np.random.default_rng(n), np.arange(n) % 2
    theta = 0.7 * rng.normal(size=(n, 3)) + rng.normal(0.5 * (groups - 0.5))[:, None]
    with pytest.warns(pybjme.FitWarning, match=r"'F\d in 1' are not identified, and were fixed"):
        fit = pybjme.fit(answers_to(theta @ SLOPES.T, rng), 3, groups=groups, general_factor=True)
    means = fit.group_means.loc[1].abs()
    np.testing.assert_allclose(means, [0.5, 0, 0, 0], atol=12 / np.sqrt(n))
    assert (means == 0).sum() == (fit.group_means_se.loc[1] == 0).sum() == 1


def test_two_group_factors_need_items_out_of_proportion():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(3000, 3))
    second_order = (0.8 * theta[:, 1:] + theta[:, :1]) @ SLOPES[:12, :2].T
    with pytest.raises(pybjme.InputError, match=r"two group factors.*two correlated factors"):
        pybjme.fit(answers_to(second_order, rng), 2, general_factor=True)
    for seed in range(8):
        # With few items one group factor dwindles to noise, or a slope runs off.
        few = np.random.default_rng(seed)
        eta = (0.8 * theta[:1000, 1:] + theta[:1000, :1]) @ SLOPES[2:10, :2].T
        with pytest.raises(pybjme.InputError, match="two group factors"):
            pybjme.fit(answers_to(eta, few), 2, general_factor=True)
    slopes = np.column_stack([np.full(12, 1.5), KEY[:12, :2] * np.tile([1.8, 1.2, 0], 4)[:, None]])
    fit = pybjme.fit(answers_to(theta @ slopes.T, rng), 2, general_factor=True)
    assert pybjme.metrics.recovery(fit.loadings, slopes).loadings_error < 0.15


def test_each_factor_is_judged_by_its_own_anchors():
    rng, groups, eta = in_two_groups(2000)
    data = answers_to(
        eta + 0.8 * np.outer(groups, np.sign(SLOPES[:, 0]) * (np.arange(18) < 3)), rng
    )
    with pytest.warns(pybjme.FitWarning, match="not well identified"):
        pybjme.fit(data, 3, groups=groups, anchors="q7,q8,q13")
    fit = pybjme.fit(data, 3, groups=groups, anchors="q5,q6")
    assert not fit.warnings
    assert fit.dif["item"].tolist() == ["q1", "q2", "q3"]


def test_an_item_that_one_group_codes_backwards_is_named():
    rng, groups, eta = in_two_groups(1500)
    data = answers_to(eta, rng)
    data.loc[groups == 1, "q1"] = 6 - data.q1
    with pytest.warns(pybjme.FitWarning, match="'q1'.*coded backwards"):
        pybjme.fit(data, 3, groups=groups)
    with pytest.warns(pybjme.FitWarning, match="'q1 in 1' have the opposite sign"):
        pybjme.fit(data, 3, groups=groups, pattern=KEY)


def test_each_group_has_its_own_careless_respondents_and_omega_is_the_whole_samples():
    rng, groups, eta = in_two_groups(6000, gap=1)
    eta *= 1 + 0.4 * groups[:, None]
    (first, second), careless = (
        (answers_to(eta, rng) for _ in "ab"),
        (groups == 1) & (rng.random(6000) < 0.25),
    )
    first[careless], second[careless] = rng.integers(1, 6, (2, careless.sum(), 18))
    retest = [np.corrcoef(first @ key, second @ key)[0, 1] for key in np.sign(SLOPES).T]
    for reference in (0, 1):
        options = {"groups": groups, "reference": reference, "response_styles": "careless"}
        fit = from_bytes(to_bytes(pybjme.fit(first, 3, pattern=KEY, **options)))
        np.testing.assert_allclose(fit.careless.groupby(groups).mean(), [0, 0.25], atol=0.015)
        np.testing.assert_allclose(fit.omega.omega, retest, atol=0.015)
    assert fit.parameters.query("parameter == 'careless_share'").group.tolist() == [1]
    assert "variance of 18 items in the attentive respondents of the reference group" in text_of(
        fit
    )


def test_a_bifactor_pattern_may_have_its_general_factor_anywhere_and_with_a_zero():
    rng = np.random.default_rng(0)
    slopes = np.column_stack([np.sign(SLOPES.sum(axis=1)) * rng.uniform(1, 2, 18), 0.7 * SLOPES])
    slopes[0, 0] = 0
    data = answers_to(rng.normal(size=(3000, 4)) @ slopes.T, rng)
    expected = pybjme.fit(data, 3, general_factor=True, pattern=KEY).omega.omega_hierarchical
    fit = pybjme.fit(data, 4, pattern=slopes[:, [1, 2, 0, 3]] != 0, factor_cov="identity")
    np.testing.assert_allclose(fit.omega.omega_hierarchical.iloc[[2, 0, 1, 3]], expected, atol=0.02)
    with pytest.warns(pybjme.FitWarning, match="joint mode"):
        assert fit.joint.omega.omega.notna().any()


def test_a_group_too_small_for_c2_is_named():
    rng, groups, eta = in_two_groups(1010)
    groups[:10] = 2
    with pytest.warns(pybjme.DataWarning, match="fewer than 50"):
        fit = pybjme.fit(answers_to(eta, rng), 3, groups=groups, pattern=KEY)
    with pytest.warns(pybjme.FitWarning, match="too small: 2"):
        assert fit.fit_indices.p_value > 0.001
    assert "Too small to count: 2." in text_of(fit)


def test_the_last_model_of_a_second_order_fit_is_the_fit():
    truth = pybjme.simulate(900, 15, 3, correlation=0.4, n_groups=2)
    lines = [f"{k} =~ {' + '.join(a.index[a != 0])}" for k, a in truth.loadings.items()]
    model = "\n".join([*lines, "G =~ F1 + F2 + F3"])
    fit = pybjme.fit(truth.responses, model=model, groups=truth.groups)
    last = fit.invariance().iloc[-1]
    assert last.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.5)
    np.testing.assert_allclose(last[fit.fit_indices.index], fit.fit_indices, rtol=1e-9)
