import numpy as np
import pandas as pd
import pytest
from formulas import with_holes
from scipy.special import expit

import pybjme
from pybjme._fitting.common_space import CommonSpace
from pybjme._result.fit import results_of
from pybjme._start.misfit import Misfit


def with_model_error(n, seed):
    """Three factors with small cross-loadings everywhere, and many minor factors."""
    design, rng = np.random.default_rng(1), np.random.default_rng(seed)
    major = np.repeat(np.eye(3), 6, axis=0) * 1.7 + design.normal(0, 0.25, (18, 3))
    eta = rng.normal(size=(n, 33)) @ np.hstack([major, design.normal(0, 0.17, (18, 30))]).T
    return (rng.random(eta.shape)[..., None] < expit(eta[..., None] + [1.5, 0, -1.5])).sum(axis=2)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize("has_error", [True, False])
def test_warm_resamples_agree_with_whole_fits_to_the_same_resamples(has_error, monkeypatch):
    data = with_model_error(3000, 0) if has_error else pybjme.simulate(500, 15, 3, seed=1).responses
    fit = pybjme.fit(data, 3)
    model_error = results_of(fit).record.model_error
    assert (model_error > 0) == has_error
    # Doubled rows would pass for model error.
    monkeypatch.setattr(CommonSpace, "misfit", lambda *_: Misfit(model_error))
    found, whole = fit.stability(20, seed=3), []
    for number in range(20):
        weights = 2.0 * np.random.default_rng([3, number]).binomial(np.ones(len(data), int), 0.5)
        again = pybjme.fit(data, 3, weights=weights)
        whole.append(pybjme.metrics.align(again.loadings, fit.loadings))
    whole = np.array(whole)
    agreement = found.selected.where(fit.loadings != 0, 1 - found.selected)
    assert len(found.doubtful) == (agreement.round(6) < 0.8).to_numpy().sum()
    # How many loadings lie near the floor is a matter of the data; these have one.
    assert len(found.doubtful) >= 2 - has_error
    assert np.abs(found.selected - (whole != 0).mean(axis=0)).to_numpy().mean() < 0.04
    # The resamples must account for most of what the whole fits decide otherwise than the fit.
    shares = (whole != 0).mean(axis=0)
    errors = [
        np.abs(guess - shares).to_numpy().sum() for guess in (found.selected, fit.loadings != 0)
    ]
    assert errors[0] < 0.5 * errors[1]
    assert (found.upper - found.lower).to_numpy().sum() == pytest.approx(
        np.ptp(whole, axis=0).sum(), rel=0.12
    )
    limits = np.abs([found.standardized_lower, found.standardized_upper])
    assert limits[limits > 0].min() > 0.95 * fit.min_loading


def test_a_given_pattern_has_the_intervals_of_the_standard_errors():
    truth = pybjme.simulate(500, 10, 2)
    weights = np.random.default_rng(0).uniform(0.5, 3, 500)
    fit = pybjme.fit(
        with_holes(truth.responses, 0.1), 2, pattern=truth.loadings != 0, weights=weights
    )
    found = fit.stability(100)
    np.testing.assert_array_equal(found.selected, truth.loadings != 0)
    ratios = (found.upper - found.lower) / (2 * 1.96 * fit.loadings_se)
    assert np.nanmean(ratios) == pytest.approx(1.03, abs=0.1)
    assert np.nanmean(
        ((found.upper + found.lower) / 2 - fit.loadings) / fit.loadings_se
    ) == pytest.approx(0.1, abs=0.25)
    assert (found.congruence_low < found.congruence).all()
    assert found.congruence_low.min() > 0.98


def test_the_seed_and_not_the_threads_decide(capsys, monkeypatch):
    monkeypatch.setattr("pybjme._engine.source._THREADS_FROM", 0)
    data = pybjme.simulate(300, 10, 2).responses
    one, two = (pybjme.fit(data, 2, threads=threads) for threads in (1, 2))
    pd.testing.assert_frame_equal(one.stability(10, progress=True).upper, two.stability(10).upper)
    assert "resamples" in capsys.readouterr().err
    assert not one.stability(10, seed=1).upper.equals(two.stability(10).upper)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_an_empty_factor_stays_empty():
    fit = pybjme.fit(pybjme.simulate(500, 12, 1).responses, 2)
    found = fit.stability(10)
    # Some of these items are so weak that a resample can lose them.
    assert found.selected.F1.mean() > 0.95
    assert not found.selected.F2.any()
    assert list(found.congruence.isna()) == list(fit.omega.omega.isna()) == [False, True]
    assert fit.fit_indices.df == 66 - 12


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_cannot_be_resampled_is_refused():
    data = pybjme.simulate(200, 8, 1).responses
    fit = pybjme.fit(data, 1)
    for call, words in (
        (lambda: fit.stability(3), "n_resamples must be a whole number, 10 or more, not 3"),
        (lambda: fit.stability(10, client="here"), "client must be"),
        (
            pybjme.fit(data, 1, weights=np.full(200, 0.05)).stability,
            "count as 10, which is too few",
        ),
        (fit.joint.stability, "refine=True"),
    ):
        with pytest.raises(pybjme.InputError, match=words):
            call()


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize("has_general", [False, True])
@pytest.mark.parametrize("minor_slope", [0, 0.15])
def test_response_styles_and_a_general_factor_are_resampled(has_general, minor_slope):
    rng, signs = np.random.default_rng(0), np.tile([1, -1], 9)[:, None]
    major = np.repeat(np.eye(3), 6, axis=0) * 1.6
    major = np.hstack([np.full((18, 1), 1.1), major])[:, 0 if has_general else 1 :] * signs
    slopes = np.hstack([major, np.full((18, 1), 0.7), rng.normal(0, minor_slope, (18, 30))])
    eta = rng.normal(size=(2500, slopes.shape[1])) @ slopes.T
    data = (rng.random(eta.shape)[..., None] < expit(eta[..., None] + [2, 0.7, -0.7, -2])).sum(
        axis=2
    )
    data[:100] = rng.integers(5, size=(100, 1))
    fit = pybjme.fit(data, 3, response_styles=True, general_factor=has_general)
    assert fit.acquiescence_slope > 0.5
    assert has_general or (results_of(fit).record.model_error > 0) == (minor_slope > 0)
    found = fit.stability(20)
    assert found.congruence.min() > 0.98
    middles = ((found.lower + found.upper) / 2 - fit.loadings) / fit.loadings_se
    assert np.nanmedian(np.abs(middles)) < 0.6
    assert ("ecv" in fit.omega) == has_general
    if not minor_slope:
        assert fit.fit_indices.p_value > 0.001
        assert fit.local_dependence.p_adjusted.min() > 0.01
        assert fit.person_fit.lz[:100].median() > 1  # one answer throughout is too regular


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize("minor_slope", [0, 0.17])
def test_groups_are_judged_and_resampled_under_their_own_models(minor_slope):
    rng = np.random.default_rng(0)
    slopes = np.hstack(
        [np.repeat(np.eye(3), 6, axis=0) * 1.6, rng.normal(0, minor_slope, (18, 30))]
    )
    groups, theta = rng.integers(2, size=3000), rng.normal(size=(3000, 33))
    theta[groups == 1, :3] = 1.3 * theta[groups == 1, :3] + [0.8, -0.5, 0]
    eta = theta @ slopes.T + np.outer(groups, np.isin(np.arange(18), [0, 7]))
    data = (rng.random(eta.shape)[..., None] < expit(eta[..., None] + [1.5, 0, -1.5])).sum(axis=2)
    fit = pybjme.fit(data, 3, groups=groups)
    assert (results_of(fit).record.model_error > 0) == (minor_slope > 0)
    found = fit.stability(20)
    middles = ((found.lower + found.upper) / 2 - fit.loadings) / fit.loadings_se
    assert np.nanmedian(np.abs(middles)) < 0.6
    if not minor_slope:
        assert fit.fit_indices.df == 2 * (153 + 18 * 3) - fit.n_parameters
        assert fit.fit_indices.p_value > 0.001
        assert min(fit.item_fit.p_adjusted.min(), fit.local_dependence.p_adjusted.min()) > 0.01
        assert fit.person_fit.lz.groupby(groups).mean().abs().max() < 0.15
