"""Every shortcut, at a size that triggers it, beside the exact answer."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from formulas import differences, marginal_log_likelihood, with_holes
from hypothesis import given
from hypothesis import strategies as st

import pybjme
from benchmarks.designs import SHORT_SCALES, Design
from pybjme._control import DEFAULT, Control
from pybjme._engine import blocks
from pybjme._engine.source import open_sample
from pybjme._engine.subsample import draw_subsample, draw_weighted
from pybjme._engine.workers import Workers
from pybjme._integration.inverses import inverse_with_nan
from pybjme._integration.likelihood import log_likelihood
from pybjme._integration.uncertainty import uncertainty
from pybjme._result.fit import results_of
from pybjme.metrics import align, recovery

STEEP_BINARY = Design(200_000, 16, 2, 2, main_slopes=(1.8, 1.8), cross_share=0)


def as_patterns(responses):
    counts = responses.value_counts(dropna=False).sample(frac=1, random_state=0)
    return counts.index.to_frame(index=False), counts.to_numpy()


def again(compute, fit, **changes):
    """A figure of a fit under other constants."""
    results = results_of(fit)
    record = results.record
    with Workers() as workers:
        sample = open_sample(results.post.source.responses, workers)
        table = [record.table] if compute is uncertainty else []
        return compute(sample, record.parameters, *table, replace(DEFAULT, **changes))


def errors(fit, **changes):
    """The standard errors of all parameters under other constants."""
    return results_of(fit).record.by_number(again(uncertainty, fit, **changes).errors)


@pytest.fixture(scope="module")
def steep():
    truth = STEEP_BINARY.draw(0)
    return truth, pybjme.fit(truth.responses, 2)


def test_the_estimates_are_the_maximum_of_the_true_likelihood(steep):
    truth, fit = steep
    patterns, weights = as_patterns(truth.responses)
    free, codes = fit.loadings.to_numpy() != 0, patterns.to_numpy()
    assert recovery(fit, truth).msr == 0

    def value(scales):
        loadings, correlation = fit.loadings.to_numpy() * scales[:2], scales[2]
        covariance = np.array([[1, correlation], [correlation, 1]])
        intercepts = fit.intercepts.to_numpy()
        return marginal_log_likelihood(codes, loadings, intercepts, covariance, 31, weights=weights)

    point = np.array([1, 1, fit.factor_correlations.iloc[0, 1]])
    assert fit.log_likelihood == pytest.approx(value(point), abs=1)
    assert fit.log_likelihood_se == 0
    # The slopes of a factor together have a standard error of about 0.003, as has the correlation.
    assert np.abs(differences(value, point, 1e-3) * 0.003).max() < 0.2
    bound = pybjme.fit(truth.responses, 2, _control=Control(negligible_bias=np.inf))
    assert ((bound.loadings - fit.loadings) / fit.loadings_se).to_numpy()[free].mean() < -2


def test_a_correction_that_runs_off_ends_at_the_maximum_of_the_bound(steep):
    truth, fit = steep
    bound = pybjme.fit(truth.responses, 2, _control=Control(negligible_bias=np.inf))
    with pytest.warns(pybjme.ConvergenceWarning):
        stopped = pybjme.fit(truth.responses, 2, _control=Control(runaway=0))
    assert not stopped.converged
    assert ((stopped.loadings - bound.loadings) / fit.loadings_se).abs().max().max() < 0.5


def test_weighted_patterns_in_any_order_give_the_fit_of_their_rows(steep):
    truth, fit = steep
    patterns, weights = as_patterns(truth.responses)
    weighted = pybjme.fit(patterns, 2, weights=weights)
    assert (weighted.loadings == 0).equals(fit.loadings == 0)
    np.testing.assert_allclose(weighted.loadings, fit.loadings, atol=1e-3)
    np.testing.assert_allclose(weighted.loadings_se, fit.loadings_se, rtol=0.01)
    np.testing.assert_allclose(fit.scores[:500], fit.score(truth.responses[:500]), atol=1e-3)


def test_draws_correct_the_estimates_as_the_grid_does():
    truth = replace(STEEP_BINARY, n_respondents=30_000, n_items=14).draw(1)
    options = {"pattern": truth.loadings.to_numpy() != 0}
    grid = pybjme.fit(truth.responses, 2, **options)
    for control, least, most in (
        (Control(quadrature_factors=0), 0, 0.25),
        (Control(negligible_bias=np.inf), 1, 9),
    ):
        other = pybjme.fit(truth.responses, 2, **options, _control=control)
        assert (
            least < ((other.loadings - grid.loadings) / grid.loadings_se).abs().max().max() < most
        )


def test_the_many_who_give_the_lowest_answers_do_not_share_their_draws():
    design = replace(SHORT_SCALES["steep items, floor effects"], n_items=9, n_factors=3)
    truth = replace(design, n_respondents=8000, n_categories=7, floor=2.5).draw(0)
    counts, options = truth.responses.value_counts(), {"pattern": truth.loadings.to_numpy() != 0}
    assert counts.max() > 500
    # The rows stay apart, as they do where most patterns are distinct.
    with mock.patch("pybjme._engine.subsample._COLLAPSE_BELOW", 0):
        fit = pybjme.fit(truth.responses, 3, **options)
        shuffled = pybjme.fit(truth.responses.sample(frac=1, random_state=0), 3, **options)
    grid = pybjme.fit(truth.responses, 3, **options, _control=Control(quadrature_factors=4))
    assert fit.converged
    assert ((fit.loadings - grid.loadings) / grid.loadings_se).abs().max().max() < 0.3
    np.testing.assert_allclose(shuffled.loadings, fit.loadings, atol=2e-3)


def test_a_long_test_spends_nothing_on_a_correction_that_it_does_not_need():
    responses = pybjme.simulate(3000, 160, 2).responses
    default, never, always = (
        pybjme.fit(responses, 2, _control=Control(negligible_bias=bias))
        for bias in (DEFAULT.negligible_bias, np.inf, 1e-3)
    )
    assert default.loadings.equals(never.loadings)
    assert 0 < ((always.loadings - never.loadings) / never.loadings_se).abs().max().max() < 0.1


@pytest.mark.parametrize("design", [replace(STEEP_BINARY, n_items=24), Design(20_000, 18)])
def test_the_simulated_log_likelihood_is_within_its_error_of_the_grid(design):
    truth = replace(design, n_factors=3, n_respondents=20_000).draw(2)
    fit = pybjme.fit(truth.responses, 3, pattern=truth.loadings.to_numpy() != 0)
    value, error = again(log_likelihood, fit, quadrature_factors=0)
    assert 0 < error < 3
    assert abs(value - fit.log_likelihood) < 3 * error


@pytest.mark.parametrize(
    ("shortcut", "tolerance"), [({}, 0.04), ({"joint_information_up_to": 0}, 0.12)]
)
def test_the_shortcuts_of_the_standard_errors_are_close(shortcut, tolerance):
    responses = with_holes(pybjme.simulate(8000, 90, 3, 2).responses, 0.1)
    fit = pybjme.fit(responses, 3)
    found, exact = errors(fit, **shortcut), errors(fit, ample_answers=10**9)
    assert not np.array_equal(found, exact)
    np.testing.assert_allclose(found, exact, rtol=tolerance)


def test_steep_items_get_a_larger_subsample_for_their_errors():
    fit = pybjme.fit(SHORT_SCALES["steep items, floor effects"].draw(1).responses, 6)
    exact = errors(fit, ample_answers=10**9)
    found, fixed = (
        np.abs(errors(fit, **own) / exact - 1) for own in ({}, {"information_power": 0})
    )
    assert 0 < found.mean() < 0.015 < fixed.mean()
    assert found.max() < 0.1


@pytest.mark.parametrize(
    ("n_factors", "options", "changes", "tolerance"),
    [
        (2, {}, {"sketch_from": np.inf}, 1e-3),
        (1, {"response_styles": ["careless"]}, {"sketch_from": np.inf}, 1e-3),
        (1, {"groups": np.arange(3000) % 2, "item_type": "gpcm"}, {"sketch_from": np.inf}, 1e-3),
        (3, {}, {"sketch_from": 0, "incomplete_below": 0}, 0.04),  # the nodes are random
    ],
)
@pytest.mark.filterwarnings("ignore:.*code 0 for every item")
def test_sparse_blocks_give_the_errors_of_dense_ones(n_factors, options, changes, tolerance):
    design = Design(3000, 90, n_factors, reversed_items=True, careless=0.05)
    fit = pybjme.fit(with_holes(design.draw(0).responses, 0.8), n_factors, **options)
    found = errors(fit, **changes)
    with mock.patch.object(blocks, "suits_sparse_layout", return_value=False):
        np.testing.assert_allclose(found, errors(fit, **changes), rtol=tolerance)


@pytest.mark.parametrize(("n_items", "n_categories"), [(40, 4), (32, 2), (16, 4)])
@pytest.mark.parametrize("clusters", [None, np.arange(1500) % 80])
def test_few_spheres_of_nodes_give_the_errors_of_four(n_items, n_categories, clusters):
    answers = Design(1500, n_items, 4, n_categories).draw(0).responses
    fit = pybjme.fit(answers, 4, clusters=clusters)
    misses = errors(fit) / errors(fit, sphere_limits=(0, 0)) - 1
    assert abs(np.nanmean(misses)) < 0.003
    assert 0 < np.nanmax(np.abs(misses)) < 0.03


@pytest.mark.parametrize("smallest", [0.03, 1e-5])
def test_a_large_information_is_inverted_precisely_however_it_is_conditioned(smallest):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(500, 500)))[0] * rng.uniform(1, 50, (500, 1))
    matrix = axes * np.r_[smallest, rng.uniform(0.3, 2, 499)] @ axes.T
    exact = np.linalg.inv(matrix)
    scales = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    np.testing.assert_allclose(inverse_with_nan(matrix) / scales, exact / scales, atol=2e-5)


def test_a_long_test_has_the_errors_of_its_response_styles():
    design = Design(2000, 90, 3, reversed_items=True, acquiescence=0.6, careless=0.04)
    fit = pybjme.fit(design.draw(0).responses, 3, response_styles=True)
    of_styles = fit.parameters.item.isna().to_numpy()
    assert of_styles.sum() > 6
    found = errors(fit, joint_information_up_to=0)[of_styles]
    np.testing.assert_allclose(found, fit.parameters.se[of_styles], rtol=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": 1 + np.arange(3000) % 3},
        {"groups": np.arange(3000) % 2},
        {"response_styles": True},
        {"_control": Control(correlation_work=1)},
    ],
)
@pytest.mark.filterwarnings("ignore:.*code 0 for every item")
def test_the_start_lends_its_correlations_only_where_they_are_the_same(options):
    design = Design(3000, 20, 2, reversed_items=True, careless=0.05)
    post = results_of(pybjme.fit(design.draw(0).responses, 2, **options)).post
    lent = post.known.pop("polychorics", None)
    assert (lent is not None) == (set(options) <= {"weights"})
    if lent is not None:
        np.testing.assert_allclose(lent, post.get("polychorics"), atol=1e-9)


def test_the_residual_correlations_of_a_subsample_are_close():
    answers, few = Design(20_000, 12, 2).draw(0).responses, {"most_answers": 5000}
    exact, found = (pybjme.fit(answers, 2, _control=Control(**own)) for own in ({}, few))
    misses = (found.residual_correlations - exact.residual_correlations).abs()
    assert 0.005 < misses.max(axis=None) < 4 / np.sqrt(5000)


def test_a_factor_too_weak_for_the_pilot_is_found_on_all_respondents():
    rng = np.random.default_rng(0)
    slopes = np.repeat(np.diag([1.5, 1.5, 0.3]), [8, 8, 6], axis=0)
    latent = rng.normal(size=(100_000, 3)) @ slopes.T + rng.logistic(size=(100_000, 22))
    fit = pybjme.fit(np.digitize(latent, [-1, 0, 1]), 3)
    assert not fit.warnings
    assert recovery(fit, slopes).msr == 0
    np.testing.assert_allclose(align(fit.loadings, slopes), slopes, atol=0.07)


@pytest.mark.parametrize("n_factors", [2, 4])
def test_a_sketch_of_the_scores_gives_the_errors_of_all_nodes(n_factors):
    responses = with_holes(pybjme.simulate(2000, 120, n_factors).responses, 0.1)
    fit = pybjme.fit(responses, n_factors, weights=1 + np.arange(2000) % 2)
    few = {"sketch_columns": 1500}
    sketched, exact = (errors(fit, sketch_from=work, **few) for work in (0, np.inf))
    misses = np.abs(sketched / exact - 1)
    assert 0 < np.nanmax(misses) < 0.015


@pytest.mark.parametrize(
    ("n_factors", "slope", "cuts"),
    [(5, 2, [-3, -1, 1, 3]), (6, 2, [-3, -1, 1, 3]), (5, 3, [1, 3, 5])],
)
@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_few_nodes_beside_facets_give_the_errors_of_many(n_factors, slope, cuts):
    rng = np.random.default_rng(0)
    pattern = np.eye(n_factors).repeat(4, axis=0)
    members = pattern * (np.arange(len(pattern)) % 4 < 2)[:, None]
    latent = rng.normal(size=(1500, 2 * n_factors)) @ np.hstack([slope * pattern, 1.5 * members]).T
    answers = pd.DataFrame(np.digitize(latent + rng.logistic(size=latent.shape), cuts))
    facets = {f"pair {k}": [4 * k, 4 * k + 1] for k in range(n_factors)}
    fit = pybjme.fit(answers, pattern=pattern, facets=facets)
    exact = errors(fit, sketch_from=np.inf, nodes_beside_facets=80)
    misses = np.abs(errors(fit, sketch_from=0) / exact - 1)
    assert 0 < misses.mean() < 0.01
    assert misses.max() < 0.04


def test_booklets_get_the_errors_of_all_nodes():
    responses = pybjme.simulate(3000, 48, 3, correlation=0.3).responses.astype(float)
    is_unseen = (np.arange(48) // 8 - np.arange(3000)[:, None]) % 6 > 1
    fit = pybjme.fit(responses.mask(is_unseen), 3)
    np.testing.assert_allclose(errors(fit), errors(fit, sketch_from=np.inf), rtol=0.03)


@pytest.mark.parametrize(("own_factor", "seed"), [(False, 1), (True, 1), (True, 2)])
def test_a_module_that_few_answered_gets_its_own_loadings(own_factor, seed):
    rng = np.random.default_rng(seed)
    slopes = 1.5 * np.eye(3 + own_factor)[np.repeat([0, 1, 2, 3 * own_factor], [7, 7, 7, 5])]
    scores = rng.normal(size=(30_000, slopes.shape[1])) + 0.6 * rng.normal(size=(30_000, 1))
    latent = scores / np.hypot(1, 0.6) @ slopes.T + rng.logistic(size=(30_000, 26))
    responses = pd.DataFrame(np.digitize(latent, [-1, 0, 1]), dtype=float)
    responses.iloc[300:, 21:] = np.nan
    fit = pybjme.fit(responses, slopes.shape[1])
    # BIC's price for 300 answers lets one of the module's zeros through in about a third of seeds.
    wrong = (align(fit.loadings, slopes) != 0) != (slopes != 0)
    assert not wrong[:21].any(axis=None)
    assert wrong.sum().sum() <= own_factor
    assert fit.loadings_se.max(axis=1)[21:].between(0.1, 0.35).all()


@given(seed=st.integers(0, 1000))
def test_a_subsample_follows_the_answers_and_their_weights_alone(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.integers(3, size=(600, 6)))
    patterns, weights = as_patterns(rows)

    def drawn(data, weights):
        with Workers(1) as workers:
            sample = open_sample(pybjme.read_responses(data, weights=weights), workers)
            both = draw_subsample(sample, 150), draw_weighted(sample, 150, 20)
            return [sample.subset(rows).counts for rows in both]

    (pilot, weighted), other = drawn(rows, None), drawn(patterns, weights)
    np.testing.assert_allclose([pilot, weighted], other, rtol=1e-6)
    assert pilot[0].sum() == pytest.approx(150, abs=45)
    assert weighted[0].sum() == pytest.approx(600, abs=180)


def test_two_halves_that_few_respondents_link_get_a_warning():
    answers = pybjme.simulate(900, 18, 2).responses.astype(float)
    row, column = np.indices(answers.shape)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        fit = pybjme.fit(answers.mask((row % 2 == column // 9) & (row > 8)), 2)
    assert any("link" in str(warning.message) for warning in caught)
    assert "never met" not in fit.summary()
