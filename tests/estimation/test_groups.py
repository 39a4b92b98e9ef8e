import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulas import codes_of, differences, marginal_log_likelihood, second_differences, with_holes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._model.factors import match_columns
from pybjme._saving import to_bytes
from pybjme.metrics import recovery


@pytest.fixture(scope="module")
def truth():
    return pybjme.simulate(3000, 30, 3, correlation=0.3, n_groups=3, dif=0.1)


@pytest.fixture(scope="module")
def data(truth):
    return truth.responses.assign(site=truth.groups)


@pytest.fixture(scope="module")
def fit(data):
    return pybjme.fit(data, 3, groups="site")


def aligned_means(fit, truth):
    order, signs = match_columns(fit.loadings.to_numpy(), truth.loadings.to_numpy())
    return fit.group_means.loc[truth.group_means.index].to_numpy()[:, order] * signs


def test_means_and_dif_are_found_without_anchors_or_a_pattern(truth, fit):
    true = {(item, group) for (group, item), shift in truth.dif.stack().items() if shift}
    found = set(zip(fit.dif["item"], fit.dif.group, strict=True))
    assert len(true - found) <= 1
    assert len(found - true) <= 1
    assert recovery(fit, truth).msr < 0.03
    np.testing.assert_allclose(aligned_means(fit, truth), truth.group_means, atol=0.15)
    assert fit.dif.query("parameter == 'intercept'").estimate.mean() == pytest.approx(0.6, abs=0.08)
    assert "3 groups, with 'G1' as the reference; DIF in" in fit.summary()


def test_the_conventional_models_can_be_compared_by_bic(data, fit):
    equal = pybjme.fit(data, 3, groups="site", dif=False)
    assert equal.dif.empty
    assert not equal.dif_impact.to_numpy().any()
    assert fit.bic < equal.bic < pybjme.fit(data, 3, items="item*").bic
    order, _ = match_columns(equal.loadings.to_numpy(), fit.loadings.to_numpy())
    without = fit.group_means - fit.dif_impact
    np.testing.assert_allclose(without, equal.group_means.iloc[:, order], atol=0.03)
    anchor = fit.dif["item"].iloc[0]
    assert anchor not in set(pybjme.fit(data, 3, groups="site", anchors=anchor).dif["item"])


def test_anchors_identify_the_means_when_most_items_differ():
    truth = pybjme.simulate(4000, 12, 1, n_groups=2, dif=0.5, seed=1)
    with pytest.warns(pybjme.FitWarning, match="F1 in G2.* not well identified.*anchors="):
        pybjme.fit(truth.responses, 1, groups=truth.groups)
    truth = pybjme.simulate(4000, 12, 1, n_groups=2, dif=0.75, seed=1)
    anchors = truth.dif.columns[truth.dif.loc["G2"] == 0]
    fit = pybjme.fit(truth.responses, 1, groups=truth.groups, anchors=list(anchors))
    assert not fit.warnings
    assert set(fit.dif["item"]) == set(truth.dif.columns) - set(anchors)
    np.testing.assert_allclose(fit.group_means, truth.group_means, atol=0.1)


def test_the_likelihood_the_errors_and_the_effect_sizes_are_those_of_the_integral():
    rng, groups = np.random.default_rng(1), np.arange(3000) % 2
    eta = np.outer(rng.normal(0.4 * groups, 1 + 0.2 * groups), np.full(8, 1.5))
    eta[:, 0] += 0.8 * groups
    eta[:, 1] *= 1 - 0.6 * groups
    latent = eta + rng.logistic(size=eta.shape)
    answers = 1 * (latent > -1) + (latent > 1 - 0.9 * np.outer(groups, np.arange(8) == 2))
    responses = with_holes(pd.DataFrame(answers), 0.1)
    fit = pybjme.fit(responses, 1, groups=groups)
    assert fit.dif.parameter.to_dict() == {0: "intercept", 1: "slope", 2: "threshold"}
    assert (fit.dif["item"].tolist(), fit.dif.term[2]) == ([0, 1, 2], "d2")

    def value(point):
        slopes, intercepts = point[:8, None].copy(), point[8:24].reshape(8, 2).copy()
        total = marginal_log_likelihood(codes_of(responses)[::2], slopes, intercepts, np.eye(1), 61)
        mean, variance, shift, change, single = point[24:]
        intercepts[2, 1] += single
        slopes[1], intercepts[0] = slopes[1] + change, intercepts[0] + shift
        second = (slopes, intercepts + slopes * mean, np.array([[variance]]))
        return total + marginal_log_likelihood(codes_of(responses)[1::2], *second, 61)

    mean, variance = fit.group_means.F1[1], fit.group_covariances[1].iloc[0, 0]
    point = np.r_[
        fit.loadings.F1, fit.intercepts.to_numpy().ravel(), mean, variance, fit.dif.estimate
    ]
    assert fit.n_parameters == len(point)
    assert fit.log_likelihood == pytest.approx(value(point), abs=0.1)
    covariance = np.linalg.inv(-second_differences(value, point))
    expected = np.sqrt(np.diag(covariance))
    assert np.abs(covariance @ differences(value, point) / expected).max() < 0.1
    of_groups = [fit.group_means_se.F1[1], fit.group_covariances_se[1].iloc[0, 0], *fit.dif.se]
    found = np.r_[fit.loadings_se.F1, fit.intercepts_se.to_numpy().ravel(), of_groups]
    np.testing.assert_allclose(found, expected, rtol=0.03)

    theta = rng.normal(mean, np.sqrt(variance), (200_000, 1))
    for j, added in enumerate([point[26], point[27] * theta, point[28] * np.arange(2)]):
        logits = point[j] * theta + fit.intercepts.to_numpy()[j]
        size = np.abs((expit(logits + added) - expit(logits)).sum(axis=1)).mean()
        assert fit.dif.effect_size[j] == pytest.approx(np.sign(point[26 + j]) * size, rel=0.01)


@pytest.mark.needs_r
def test_bfi_by_gender_agrees_with_mirt():
    mirt = json.loads((Path(__file__).parents[1] / "reference/mirt_bfi_groups.json").read_text())
    bfi = pybjme.r.load_data("bfi", package="psychTools")
    pattern = np.repeat(np.eye(2), 5, axis=0)
    fit = pybjme.fit(bfi, 2, pattern=pattern, items="C1:C5,N1:N5", groups="gender", dif=False)
    signs = np.sign(fit.loadings.iloc[[0, 5]].sum())
    found = np.r_[fit.group_means.loc[2] * signs, np.diag(fit.group_covariances[2])]
    errors = np.r_[fit.group_means_se.loc[2], np.diag(fit.group_covariances_se[2])]
    assert (np.abs(found - mirt["estimates"]) < 0.1 * errors).all()
    np.testing.assert_allclose(errors, mirt["errors"], rtol=0.05)
    assert fit.log_likelihood == pytest.approx(mirt["log_likelihood"], abs=0.3)


def test_scores_use_the_group_also_after_saving(data, fit):
    loaded = from_bytes(to_bytes(fit))
    assert to_bytes(loaded) == to_bytes(fit)
    pd.testing.assert_frame_equal(loaded.dif, fit.dif)
    pd.testing.assert_frame_equal(loaded.group_means_se, fit.group_means_se)
    assert loaded.groups.tolist() == data.site.tolist()
    np.testing.assert_allclose(loaded.score(data[::-7]), fit.scores[::-7], atol=2e-3)
    nobody = data[:3].drop(columns="site") * np.nan
    np.testing.assert_allclose(
        fit.score(nobody, groups=["G1", "G2", "G3"]), fit.group_means, atol=1e-6
    )
    item, group = fit.dif.query("parameter == 'intercept'").iloc[0][["item", "group"]]
    shifted = fit.predict_proba(nobody[:1], groups=[group])[item].iloc[0, 0]
    eta = fit.loadings.loc[item] @ fit.group_means.loc[group] + fit.intercepts.d1[item]
    assert shifted < expit(-eta) - 0.01
    with pytest.raises(pybjme.InputError, match="groups=, or add the column 'site'"):
        fit.score(nobody)
    with pytest.raises(pybjme.InputError, match="no group 'G9'; its groups are 'G1', 'G2', 'G3'"):
        fit.score(nobody, groups=["G1", "G9", "G2"])


@settings(max_examples=4)
@given(reference=st.sampled_from(["G2", "G3"]), seed=st.integers(0, 100))
def test_another_reference_and_row_order_give_the_same_model(truth, data, reference, seed):
    options = {"groups": "site", "dif": False, "pattern": truth.loadings != 0}
    first = pybjme.fit(data, 3, **options)
    other = pybjme.fit(data.sample(frac=1, random_state=seed), 3, reference=reference, **options)
    unit = np.sqrt(np.diag(first.group_covariances[reference]))
    expected = (first.group_means - first.group_means.loc[reference]) / unit
    np.testing.assert_allclose(other.group_means.loc[expected.index], expected, atol=0.01)


def test_trivial_effects_are_no_findings_in_a_large_sample():
    rng, groups = np.random.default_rng(0), np.arange(60_000) % 2
    shifts = np.r_[0.6, np.tile([0.1, -0.1], 6)[:11]]
    latent = 1.5 * rng.normal(size=(60_000, 1)) + np.outer(groups, shifts)
    fit = pybjme.fit(
        np.digitize(latent + rng.logistic(size=latent.shape), [-1, 1]), 1, groups=groups
    )
    assert fit.dif["item"].tolist() == ["item1"]


def test_many_unequal_groups_that_lack_items_and_categories():
    truth = pybjme.simulate(30_000, 20, 2, n_groups=30)
    sizes = np.geomspace(1000, 15, 30)[truth.groups.cat.codes]
    kept = np.arange(30_000) // 30 < sizes
    responses, groups = truth.responses[kept].astype(float), truth.groups[kept]
    responses.loc[groups == "G2", ["item1", "item2"]] = np.nan
    responses.loc[(groups == "G25") & (responses.item3 == 1), "item3"] = np.nan
    with pytest.warns(pybjme.DataWarning, match=r"fewer than 50 respondents: 'G2\d' \(\d\d\)"):
        fit = pybjme.fit(responses, 2, groups=groups)
    z = (aligned_means(fit, truth) - truth.group_means)[1:] / fit.group_means_se.to_numpy()[1:]
    assert 0.7 < np.sqrt((z**2).mean().mean()) < 1.4
    assert len(fit.dif) < 5


def test_long_sparse_data_with_weights():
    truth = pybjme.simulate(5000, 60, 2, n_groups=2, dif=0.1)
    wide, weights = with_holes(truth.responses, 0.75), 1 + np.arange(5000) // 2 % 2
    long = (
        wide.stack().dropna().rename_axis(["respondent", "item"]).rename("response").reset_index()
    )
    long = long.assign(site=truth.groups.to_numpy()[long.respondent], w=weights[long.respondent])
    fit = pybjme.fit(long, 2, long=True, groups="site", weights="w")
    rows = wide.index.repeat(weights)
    repeated = pybjme.fit(wide.loc[rows], 2, groups=truth.groups.to_numpy()[rows])
    np.testing.assert_allclose(fit.group_means, repeated.group_means, atol=0.01)
    np.testing.assert_allclose(aligned_means(repeated, truth), truth.group_means, atol=0.15)
    np.testing.assert_allclose(fit.score(long, long=True), fit.scores, atol=2e-3)


@pytest.mark.filterwarnings("ignore:.*rows have the code 0")
@pytest.mark.parametrize("general", [False, True])
def test_groups_with_every_other_extension(general):
    extensions = {"item_type": "gpcm", "general_factor": general}
    truth = pybjme.simulate(
        3000, 24, 3, n_groups=2, dif=0.1, acquiescence=0.5, careless=0.1, **extensions
    )
    fit = pybjme.fit(truth.responses, 3, groups=truth.groups, response_styles=True, **extensions)
    loaded = from_bytes(to_bytes(fit))
    assert set(loaded.dif["item"]) >= set(truth.dif.columns[truth.dif.any()])
    assert loaded.acquiescence_slope == pytest.approx(0.5, abs=0.07)
    assert (loaded.summary(), loaded.n_parameters) == (fit.summary(), fit.n_parameters)
    np.testing.assert_allclose(aligned_means(loaded, truth), truth.group_means, atol=0.3)
    np.testing.assert_allclose(
        loaded.score(truth.responses, groups=truth.groups), fit.scores, atol=0.01
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [None] + ["a", "b"] * 49 + ["a"]}, "missing for 1 respondent, first in row 1"),
        ({"groups": ["a"] * 100}, "only the group 'a'"),
        ({"groups": ["a", "b"]}, r"shape \(2,\), but there are 100"),
        ({"groups": "sex"}, "groups= names 'sex'"),
        ({"groups": ["a", "b"] * 50, "reference": "c"}, "The groups are 'a', 'b'"),
        ({"groups": ["a", "b"] * 50, "weights": [1, 0] * 50}, "in the group 'b'"),
        ({"groups": ["a", "b"] * 50, "refine": False}, "Drop refine=False"),
        ({"groups": ["a", "b"] * 50, "dif": False, "anchors": "item1"}, "every item is an anchor"),
        ({"anchors": "item1"}, "anchors= needs groups"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(pybjme.simulate(100, 12, 2).responses, 2, **options)


def test_a_large_effect_on_a_slope_does_not_make_the_origin_swing():
    rng, groups = np.random.default_rng(0), np.arange(1600) % 2
    eta = 2.5 * rng.normal(0.4 * groups, 1 + 0.2 * groups, (2, 1600)).T.repeat(6, axis=1)
    eta[:, 1] *= 1 - 0.7 * groups
    answers = np.digitize(eta + rng.logistic(size=eta.shape), [-1.2, 0, 1.2])
    fit = pybjme.fit(answers, 2, groups=groups)
    assert fit.converged
    assert fit.dif.set_index("item").estimate["item2"] == pytest.approx(-1.75, abs=0.35)
