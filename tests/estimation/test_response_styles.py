import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from formulas import cell_log_p, codes_of, differences, with_holes
from scipy.special import gammaln, logsumexp
from truth.cases import made_awkward

import pybjme
from benchmarks.designs import Design
from pybjme._api.fit import from_bytes
from pybjme._report import report_bytes
from pybjme._result.fit import results_of
from pybjme._saving import to_bytes
from pybjme.metrics import align, recovery

pytestmark = pytest.mark.filterwarnings("ignore:.*rows have the code 0")
REVERSED = Design(reversed_items=True)


@pytest.fixture(scope="module")
def both():
    truth = replace(REVERSED, acquiescence=0.6, careless=0.05).draw(0)
    return truth, pybjme.fit(truth.responses, 5, response_styles=True)


def test_both_styles_are_found_and_the_structure_with_them(both):
    truth, fit = both
    errors = recovery(fit, truth)
    assert errors.fpr < 0.02
    assert errors.loadings_error < 0.14
    assert fit.acquiescence_slope == pytest.approx(0.6, abs=0.06)
    assert (fit.careless[:100] > 0.5).mean() > 0.75
    assert (fit.careless[100:] > 0.5).mean() < 0.02
    assert fit.acquiescence[100:].corr(truth.responses[100:].mean(axis=1)) > 0.9
    assert fit.loadings.shape[1] == fit.scores.shape[1] == len(fit.factor_correlations) == 5
    assert f"weighted down: {(fit.careless > 0.5).sum()} respondents" in fit.summary()


def test_styles_are_saved_reported_and_applied_to_new_respondents(both):
    truth, fit = both
    loaded = from_bytes(to_bytes(fit))
    assert (loaded.summary(), loaded.bic) == (fit.summary(), fit.bic)
    assert to_bytes(loaded) == to_bytes(fit)
    expected = pd.concat([fit.scores, fit.acquiescence, fit.careless], axis=1)
    np.testing.assert_allclose(loaded.score(truth.responses, styles=True), expected, atol=2e-3)
    # Careless answers say nothing about the traits.
    assert (fit.scores_se[fit.careless > 0.999] > 0.99).all().all()
    page = report_bytes(loaded).decode()
    assert "answered at random" in page
    assert f"a slope of {fit.acquiescence_slope:.2f}" in page
    assert loaded.joint.loadings.shape == (40, 5)


def test_the_likelihood_and_the_errors_are_those_of_the_mixture():
    design = Design(1500, 10, 1, 4, reversed_items=True, acquiescence=0.7, careless=0.06)
    responses = with_holes(design.draw(1).responses, 0.05)
    fit = pybjme.fit(responses, 1, pattern=np.ones((10, 1)), response_styles=True)
    estimates, codes = fit.parameters, codes_of(responses)
    chosen = codes[:, :, None] == np.arange(4)
    counts = chosen.sum(axis=1)

    def of_class(alpha):
        whole = gammaln(4 * alpha) - gammaln(4 * alpha + counts.sum(axis=1))
        return whole + (gammaln(alpha + counts) - gammaln(alpha)).sum(axis=1)

    in_use = results_of(fit).record.parameters.shares[0] > 0
    nodes, masses = np.polynomial.hermite_e.hermegauss(35)
    grid = np.indices((35, 35)).reshape(2, -1).T

    def value(point):
        eta = nodes[grid] @ np.vstack([point[:10], np.full(10, point[10])])
        random, *constant = np.eye(5)[:, in_use] @ point[41:]
        shares = 4 * np.array(constant)[counts.argmax(axis=1)]
        careless = random * np.exp(of_class(30)) + shares * np.exp(of_class(0.1))
        intercepts = point[11:41].reshape(10, 3)
        table = np.stack([cell_log_p(np.full(eta.shape, c), eta, intercepts) for c in range(4)], -1)
        by_node = chosen.reshape(len(codes), -1) @ table.reshape(len(eta), -1).T
        attentive = np.exp(logsumexp(by_node, axis=1, b=(masses[grid] / masses.sum()).prod(axis=1)))
        return np.log((1 - point[41:].sum()) * attentive + careless)

    point = np.r_[fit.loadings.F1, fit.acquiescence_slope, fit.intercepts.to_numpy().ravel()]
    point = np.r_[point, estimates.estimate[41:]]
    assert fit.log_likelihood == pytest.approx(value(point).sum(), abs=0.3)
    assert fit.n_parameters == len(point)
    # The outer product of the scores estimates the same information as the Hessian does.
    scores = differences(value, point)
    expected = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))
    assert np.abs(np.linalg.solve(scores.T @ scores, scores.sum(axis=0)) / expected).max() < 0.25
    found = np.r_[fit.loadings_se.F1, fit.intercepts_se.to_numpy().ravel()]
    assert np.mean(found / np.delete(expected[:41], 10)) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(estimates.se, expected, rtol=0.2)


@pytest.mark.parametrize("style", [{"acquiescence": 0.6}, {"careless": 0.05}])
@pytest.mark.parametrize("n_factors", [5, "auto"])
def test_the_default_warns_of_a_style_that_matters(style, n_factors):
    responses = replace(REVERSED, **style).draw(1).responses
    with pytest.warns(pybjme.FitWarning, match="response_styles=True"):
        pybjme.fit(responses, n_factors)
    assert pybjme.fit(responses, n_factors, response_styles=True).n_factors == 5


def test_the_default_is_quiet_about_a_style_that_is_merely_significant():
    responses = replace(REVERSED, n_respondents=10_000, acquiescence=0.3).draw(0).responses
    assert not pybjme.fit(responses, 5).warnings
    fit = pybjme.fit(responses, 5, response_styles="acquiescence")
    assert fit.acquiescence_slope == pytest.approx(0.3, abs=0.03)
    assert fit.careless is None


def test_on_clean_data_the_styles_change_nothing():
    responses = REVERSED.draw(2).responses
    plain, styled = (pybjme.fit(responses, 5, response_styles=s) for s in (False, True))
    assert (plain.acquiescence_slope, styled.acquiescence_slope) == (None, 0)
    assert not styled.careless.any()
    np.testing.assert_allclose(styled.loadings, plain.loadings, atol=1e-3)


@pytest.mark.parametrize("correlation", [0.4, -0.6])
def test_without_reversed_items_acquiescence_swallows_no_factor(correlation):
    truth = Design(3000, 20, 2, correlation=correlation, minor_factors=0.75).draw(0)
    with pytest.warns(pybjme.FitWarning, match="left out.*opposite directions"):
        fit = pybjme.fit(truth.responses, 2, response_styles="acquiescence")
    assert fit.acquiescence_slope == 0
    assert recovery(fit, truth).msr < 0.08


def test_one_way_scales_that_outnumber_the_factors_are_no_acquiescence():
    rng = np.random.default_rng(0)
    slopes = np.kron(np.eye(3), np.ones((6, 1))) * rng.uniform(1, 2, (18, 1))
    eta = rng.standard_normal((1500, 3)) @ slopes.T
    answers = np.digitize(eta + rng.logistic(size=eta.shape), [-1.5, 0, 1.5])
    with pytest.warns(pybjme.FitWarning, match="left out.*opposite directions"):
        fit = pybjme.fit(answers, 2, response_styles="acquiescence")
    assert fit.acquiescence_slope == 0


@pytest.mark.parametrize("seed", [114, 1734])
def test_acquiescence_that_gives_each_wording_its_own_factors_is_found(seed):
    truth = pybjme.simulate(1500, 24, 3, correlation=0.3, acquiescence=0.5, seed=seed)
    fit = pybjme.fit(truth.responses, 3, response_styles="acquiescence")
    assert fit.acquiescence_slope == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("seed", [0, 4])
def test_the_careless_do_not_hide_reversed_items_that_are_rarely_endorsed(seed):
    truth = pybjme.simulate(1500, 24, 2, acquiescence=0.5, careless=0.06, seed=seed)
    truth = made_awkward(truth, ("floor",), False, np.random.default_rng(seed))
    fit = pybjme.fit(truth.responses, 2, response_styles=True)
    assert fit.acquiescence_slope == pytest.approx(0.5, abs=0.08)
    assert fit.careless.mean() == pytest.approx(truth.careless.mean(), abs=0.01)


@pytest.mark.parametrize("never_ill", [0, 0.3])
def test_an_honest_never_throughout_is_not_careless(never_ill):
    design = Design(2000, 20, 2, 4, 0.6, (1.8, 3), cross_share=0, floor=4)
    responses = design.draw(0).responses
    responses[: int(2000 * never_ill)] = 0
    assert (responses.sum(axis=1) == 0).mean() > 0.2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert (pybjme.fit(responses, 2, response_styles=True).careless > 0.5).mean() < 0.02


def test_a_category_that_only_the_careless_chose_leaves_the_standard_errors():
    truth = pybjme.simulate(1500, 24, 2, acquiescence=0.5, careless=0.06, seed=3)
    answers = truth.responses.replace({"item7": {2: 1}})
    answers.iloc[0] = 2
    fit = pybjme.fit(answers, 2, response_styles=True)
    without = pybjme.fit(answers.iloc[1:], 2, response_styles=True)
    assert fit.converged
    np.testing.assert_allclose(fit.loadings_se, without.loadings_se, rtol=0.08)


def test_weights_and_sparse_data():
    truth = pybjme.simulate(4000, 100, 2, acquiescence=0.6, careless=0.1)
    responses, weights = with_holes(truth.responses, 0.72), 1 + np.arange(4000) % 2
    weighted = pybjme.fit(responses, 2, weights=weights, response_styles=True)
    repeated = pybjme.fit(responses.loc[responses.index.repeat(weights)], 2, response_styles=True)
    assert recovery(weighted, truth).msr < 0.04
    assert weighted.acquiescence_slope == pytest.approx(0.6, abs=0.05)
    assert weighted.acquiescence.corr(truth.acquiescence) > 0.7
    assert ((weighted.careless > 0.5) == truth.careless).mean() > 0.94
    np.testing.assert_allclose(
        align(weighted.loadings, repeated.loadings), repeated.loadings, atol=0.02
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_general_factor_is_found_with_its_zeros(seed):
    truth = pybjme.simulate(1000, 30, 5, seed=seed, general_factor=True)
    fit = pybjme.fit(truth.responses, "auto" if seed else 5, general_factor=True)
    assert list(fit.loadings) == ["General", "F1", "F2", "F3", "F4", "F5"]
    assert recovery(fit, truth).msr <= 0.04
    np.testing.assert_allclose(fit.loadings.General, truth.loadings.General, atol=0.45)
    np.testing.assert_array_equal(fit.factor_correlations, np.eye(6))


def test_a_general_factor_with_a_pattern_and_a_style_is_saved_and_reported():
    truth = pybjme.simulate(1500, 24, 3, general_factor=True, acquiescence=0.6)
    pattern = (truth.loadings.iloc[:, 1:] != 0).set_axis(list("abc"), axis=1)
    fit = pybjme.fit(truth.responses, 3, pattern=pattern, general_factor=True, response_styles=True)
    loaded = from_bytes(to_bytes(fit))
    assert list(loaded.loadings) == list(loaded.joint.loadings) == ["General", "a", "b", "c"]
    assert recovery(loaded, truth).msr == 0
    assert loaded.acquiescence_slope == pytest.approx(0.6, abs=0.07)
    assert loaded.loadings_se.notna().equals(loaded.loadings != 0)
    assert "of the common variance" in report_bytes(loaded).decode()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response_styles": "extreme"}, "'acquiescence' or 'careless', not 'extreme'"),
        ({"response_styles": True, "refine": False}, "response_styles= needs the refinement"),
        ({"general_factor": True, "refine": False}, "general_factor= needs the refinement"),
        ({"general_factor": True, "n_factors": 1}, "at least two group factors"),
        ({"general_factor": True, "factor_cov": np.eye(2)}, "Leave factor_cov out"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(pybjme.simulate(100, 12, 2).responses, **{"n_factors": 2} | options)


def test_consistent_respondents_are_not_careless_where_all_items_are_worded_one_way():
    rng = np.random.default_rng(0)
    # A third answer with less noise than the rest, and most answers are near the ceiling.
    noise = rng.choice([0.35, 1, 1], size=(1000, 1)) * rng.logistic(size=(1000, 19))
    data = np.digitize(3 * rng.normal(size=(1000, 1)) + noise, [-7, -5, -2, 1.5])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*at random")
        pybjme.fit(data, 1)
    careless = pybjme.fit(data, 1, response_styles="careless").careless
    assert careless[np.ptp(data, axis=1) > 0].mean() < 0.01


def test_a_change_within_sampling_error_is_not_blamed_on_a_few_careless():
    # With far more factors than the data have, any two respondents move the last ones.
    data = pybjme.simulate(300, 80, 4, careless=0.01).responses
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pybjme.fit(data, 12)
    assert not any("at random" in str(own.message) for own in caught)


def test_a_factor_that_rests_on_one_item_converges():
    rng = np.random.default_rng(0)
    slopes = np.kron(np.eye(3), np.full((5, 1), 1.2))
    slopes[10:, 2] = [4, 0.7, 0.6, 0.6, 0.5]
    latent = rng.normal(size=(1100, 3)) @ slopes.T + rng.logistic(size=(1100, 15))
    with warnings.catch_warnings(record=True):
        assert pybjme.fit(np.digitize(latent, [-1, 1]), 3).converged
