"""Data that no sparse model fits exactly."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from formulas import with_holes

import pybjme
from benchmarks.designs import Design
from benchmarks.real_data import off_key_zeros, on_their_factor, questionnaires
from pybjme._api.fit import from_bytes
from pybjme._control import Control
from pybjme._model.factors import match_columns
from pybjme._result.fit import results_of
from pybjme._saving import to_bytes
from pybjme._start.correlations import PairCorrelations
from pybjme._start.misfit import measure_misfit
from pybjme.metrics import align, recovery


@pytest.fixture(scope="module")
def minor():
    truth = Design(20_000, 30, 3, minor_factors=0.75).draw(0)
    return truth, pybjme.fit(truth.responses, 3)


@pytest.fixture(scope="module")
def real():
    return questionnaires()


def test_the_floor_removes_the_loadings_of_minor_factors(minor):
    truth, fit = minor
    sizes = fit.standardized_loadings.abs().to_numpy()
    assert 0.05 < fit.min_loading <= sizes[sizes > 0].min()
    assert f"min_loading {fit.min_loading:g} (from a model error of 0.0" in fit.summary()
    assert recovery(fit, truth).msr < 0.02
    assert recovery(pybjme.fit(truth.responses, 3, min_loading=0), truth).fpr > 0.1


def test_the_model_error_is_that_of_a_sample_without_sampling_error(minor):
    truth, fit = minor
    large = results_of(fit).record.model_error
    for few in (truth.responses[:1500], with_holes(truth.responses, 0.6)):
        found = results_of(pybjme.fit(few, 3)).record.model_error
        assert found == pytest.approx(large, rel=0.2)


@pytest.mark.parametrize("design", [Design(30_000), Design(300, n_categories=2), Design(floor=3)])
def test_the_floor_vanishes_when_the_model_holds(design):
    fit = pybjme.fit(design.draw(0).responses, 5)
    assert fit.min_loading == 0
    assert "no model error was found" in fit.summary()


def test_the_model_error_grows_from_zero_without_a_jump():
    rng, control = np.random.default_rng(0), Control()
    loadings, counts = np.full((20, 1), 0.6), np.full((20, 5), 200.0)
    noise, sizes = np.tril(rng.normal(size=(20, 20)), -1), np.full((20, 20), 1000.0)
    found = []
    for spread in np.linspace(0.02, 0.06, 2000):
        matrix = loadings @ loadings.T + spread * (noise + noise.T)
        misfit = measure_misfit(counts, PairCorrelations(matrix, sizes, 200), loadings, control)
        found.append(misfit.model_error)
    assert found[0] == 0
    assert 0 <= np.diff(found).min() <= np.diff(found).max() < 0.1 * misfit.sampling_error
    assert np.hypot(*misfit) == pytest.approx(0.06 * noise[noise != 0].std(), rel=0.08)


def test_the_errors_of_correlations_with_a_prior_are_their_spread_over_samples():
    everyone = Design(60_000, 18, 3, correlation=0.5, minor_factors=0.9).draw(0)
    estimates, errors, lower = [], [], np.tril_indices(3, -1)
    for first in range(60):
        fit = pybjme.fit(everyone.responses[first::60], 3)
        assert results_of(fit).record.table.prior_weight > 0.1
        order, signs = match_columns(fit.loadings.to_numpy(), everyone.loadings.to_numpy())
        both = np.ix_(order, order)
        estimates.append((fit.factor_correlations.to_numpy()[both] * np.outer(signs, signs))[lower])
        errors.append(fit.factor_correlations_se.to_numpy()[both][lower])
    assert np.mean(errors) == pytest.approx(np.std(estimates, axis=0, ddof=1).mean(), rel=0.15)


def test_seed_and_row_order_change_nothing_even_with_subsamples(minor):
    small = Control(correlation_work=0)
    for responses in (minor[0].responses, Design(8000, 30, 3).draw(0).responses):
        first = pybjme.fit(responses, 3, _control=small)
        second = pybjme.fit(responses.sample(frac=1, random_state=1), 3, seed=5, _control=small)
        np.testing.assert_allclose(second.loadings, first.loadings, atol=1e-3)


@pytest.mark.parametrize("angles", [np.repeat([0, 60, 120], 6), np.arange(24) * 7.5])
def test_items_on_a_circle_have_rival_rotations(angles):
    rng = np.random.default_rng(0)
    slopes = 1.6 * np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))])
    latent = rng.normal(size=(3000, 2)) @ slopes.T + rng.logistic(size=(3000, len(angles)))
    with pytest.warns(pybjme.FitWarning, match=r"Another rotation .* moves the loadings of 'item"):
        pybjme.fit(np.digitize(latent, [-1, 0, 1]), 2)


def test_the_joint_stage_waits_until_it_is_used_and_is_saved():
    responses = pybjme.simulate(600, 24, 2).responses
    fit, alone = pybjme.fit(responses, 2), pybjme.fit(responses, 2, refine=False)
    assert "Penalty" not in fit.summary()
    assert set(results_of(fit).post.known) == {"polychorics"}  # which the start computed
    for later in (pickle.loads(pickle.dumps(fit)), from_bytes(to_bytes(fit)), fit):
        assert later.penalty == alone.penalty
        pd.testing.assert_frame_equal(later.cv, alone.cv)
        np.testing.assert_array_equal(align(later.joint.loadings, alone.loadings), alone.loadings)


def test_a_joint_fit_is_standardised_on_the_unit_scale_whatever_the_penalty():
    responses = pybjme.simulate(2000, 90, 3).responses
    refined = pybjme.fit(responses, 3)
    for penalty in (5, 40):
        joint = pybjme.fit(responses, 3, penalty, refine=False)
        np.testing.assert_allclose(joint.communalities, refined.communalities, atol=0.08)
        assert joint.srmr < 0.06


def test_a_key_is_matched_whichever_items_are_reversed():
    key = np.repeat(np.eye(3), 4, axis=0)
    loadings = key * np.tile([0.7, -0.7], 6)[:, None] + 0.1 * np.roll(key, 1, axis=1)
    np.testing.assert_allclose(align(loadings[:, [2, 0, 1]], key).abs(), np.abs(loadings))


@pytest.mark.needs_r
@pytest.mark.parametrize(
    ("name", "least"), [("bfi", 25), ("SPI, Big Five", 68), ("SPI, facets", 132)]
)
def test_real_items_load_where_they_are_keyed_and_little_elsewhere(real, name, least):
    responses, key = real[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = pybjme.fit(responses, key.shape[1])
    assert on_their_factor(fit.standardized_loadings, key) >= least
    assert off_key_zeros(fit.loadings, key) > 0.68


@pytest.mark.needs_r
def test_the_refit_does_not_turn_the_factors_away_from_the_rotation(real):
    responses = real["SPI, Big Five"][0]
    anchored, free = (
        pybjme.fit(responses, 5, _control=control)
        for control in (Control(), Control(prior_weight=0))
    )
    assert "drawn toward those of the rotation" in anchored.summary()
    assert anchored.standardized_loadings.abs().max().max() < 1
    assert free.standardized_loadings.abs().max().max() > 1


@pytest.mark.needs_r
@pytest.mark.parametrize("name", ["bfi", "SPI, Big Five"])
def test_auto_finds_the_big_five(real, name):
    assert pybjme.fit(real[name][0], "auto").n_factors == 5


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_the_prior_on_the_correlations_leaves_a_large_r_squared_alone():
    truth = pybjme.simulate(700, 24, 3, facets=(2, 3))
    pretest = truth.scores.F1.round()
    # Rows that count several times look like model error, which brings the prior in.
    options = {"weights": 1 + np.arange(700) % 3, "facets": truth.facets, "covariates": pretest}
    fit = pybjme.fit(truth.responses, 3, **options)
    assert results_of(fit).record.table.prior_weight > 0.1
    assert fit.converged
    free = pybjme.fit(truth.responses, 3, **options, _control=Control(prior_weight=0))
    assert fit.r_squared.max() == pytest.approx(free.r_squared.max(), abs=0.012)
