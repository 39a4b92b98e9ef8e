from functools import partial

import numpy as np
import pytest
from formulas import codes_of, likelihood_gradients, log_posterior, with_holes
from hypothesis import given
from hypothesis import strategies as st

import pybjme
from pybjme._control import DEFAULT, Control
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._joint import solver, tuning
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._result.fit import results_of
from pybjme.metrics import recovery


@pytest.fixture(scope="module")
def mixed():
    responses = pybjme.simulate(400, 48, 2, correlation=0.3).responses
    responses.iloc[:, ::3] = (responses.iloc[:, ::3] > 1).astype(np.int8)
    responses.iloc[:, 1::6] = responses.iloc[:, 1::6].clip(upper=2)
    return with_holes(responses, 0.1)


def arrays(fit):
    return (table.to_numpy() for table in (fit.scores, fit.loadings, fit.intercepts))


def test_a_tiny_tol_reaches_the_mode(mixed):
    penalty = 15
    fit = pybjme.fit(mixed, 2, penalty=penalty, refine=False, tol=1e-9)
    scores, loadings, intercepts = arrays(fit)
    of_scores, of_loadings, of_intercepts = likelihood_gradients(codes_of(mixed), *arrays(fit))
    assert fit.converged
    assert np.abs(of_scores - scores @ np.linalg.inv(fit.factor_correlations)).max() < 0.02
    assert np.nanmax(np.abs(of_intercepts - intercepts / 100**2)) < 0.02
    zero = loadings == 0
    assert zero.sum() > 10
    assert np.abs(of_loadings / penalty - np.sign(loadings))[~zero].max() < 0.02
    assert np.abs(of_loadings / penalty)[zero].max() < 1.02
    assert np.diff(results_of(fit).record.trace).min() > -1e-8


@pytest.mark.parametrize(
    "estimator", [lambda *a, **k: pybjme.fit(*a, refine=False, **k), pybjme.fit_published]
)
def test_the_objective_is_the_papers(mixed, estimator):
    fit = estimator(mixed, 2, penalty=12)
    expected = log_posterior(codes_of(mixed), *arrays(fit), fit.factor_correlations, 12)
    assert fit.objective == pytest.approx(expected, abs=0.02)


@given(
    seed=st.integers(0, 1000),
    penalty=st.sampled_from([0.05, 3, 40]),
    n_categories=st.integers(2, 7),
)
def test_the_objective_never_falls_even_from_a_wild_start(seed, penalty, n_categories):
    rng = np.random.default_rng(seed)
    responses = pybjme.read_responses(
        with_holes(pybjme.simulate(150, 8, 2, n_categories, seed=seed).responses, 0.2)
    )
    counts = responses.codebook.n_categories
    intercepts = -np.sort(rng.normal(0, 4, (len(counts), counts.max() - 1)))
    start = Parameters.graded(
        rng.normal(0, 3, (len(counts), 2)), intercepts, counts, 0.6 + 0.4 * np.eye(2)
    )
    with Workers(1) as workers:
        sample = open_sample(responses, workers, dtype=np.float64)
        mode = solver.find_mode(
            sample, start, ParameterTable.exploratory(start.kinds, 2), DEFAULT, penalty, 1e-3
        )
    assert np.diff(mode.trace).min() > -1e-8
    end = mode.iterate.parameters
    assert (np.diff(end.intercepts) < 0)[end.has_intercept[:, 1:]].all()


def test_the_joint_mode_finds_the_structure_of_a_long_test():
    truth = pybjme.simulate(1000, 100, 3)
    fit = pybjme.fit(truth.responses, 3, refine=False)
    assert fit.joint is fit
    errors = recovery(fit, truth)
    # λ is chosen to predict, which keeps every true loading and a share of tiny false ones.
    assert errors.fnr == 0
    assert errors.loadings_error < 0.25
    assert recovery(fit, truth, threshold=0.3).msr < 0.02


def test_cv_has_its_minimum_inside_the_curve(mixed):
    fit = pybjme.fit(mixed, 2, refine=False)
    best = fit.cv.error.idxmin()
    assert 0 < best < len(fit.cv) - 1
    assert fit.penalty == fit.cv.penalty[best]
    np.testing.assert_allclose(fit.cv.filter(like="fold").sum(axis=1), fit.cv.error)
    assert pybjme.fit(mixed, 2, penalty=5, refine=False).cv is None


@pytest.mark.parametrize("best", [0.003, 0.5, 26, 100, 3800, 2e6])
def test_the_grid_widens_to_any_minimum(best):
    measured, wanted = [], [10.0, 100.0]
    while wanted:
        measured = sorted(measured + wanted)
        errors = 1 + np.log(np.array(measured)[:, None] / best) ** 2
        curve = tuning.ValidationCurve(np.array(measured), errors, np.ones((len(measured), 1, 1)))
        wanted = tuning._next_penalties(curve)
    assert 1 / 1.45 < curve.best / best < 1.45
    assert len(measured) < 22


def test_the_walk_leaves_a_plateau_of_empty_models():
    penalties, errors = np.array([10.0, 50, 100]), np.array([[9.0], [5.0], [5.0]])
    curve = tuning.ValidationCurve(penalties, errors, np.array([1, 0, 0]).reshape(3, 1, 1))
    assert tuning._next_penalties(curve) == [38]


def test_the_walk_goes_on_below_penalties_that_all_leave_no_loading():
    penalties = np.array([1.0, 5, 10, 14, 100])
    curve = tuning.ValidationCurve(penalties, np.ones((5, 1)), np.zeros((5, 1, 1)))
    assert tuning._next_penalties(curve) == [0.1]


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize("solve", [partial(pybjme.fit, refine=False), pybjme.fit_published])
def test_the_first_penalty_that_leaves_no_loading_wins_on_noise(solve):
    noise = np.random.default_rng(0).integers(0, 4, (300, 8))
    fit = solve(noise, 1, penalty=[1, 300, 1000, 10_000])
    assert fit.cv.error[0] > fit.cv.error[1] == fit.cv.error[2] == fit.cv.error[3]
    assert fit.penalty == 300


def test_the_penalty_is_rescaled_from_the_tuning_sample():
    responses = pybjme.simulate(16_000, 40, 2).responses
    small, large = (pybjme.fit(responses[:n], 2, refine=False) for n in (1000, 16_000))
    assert 0.5 < large.penalty / small.penalty / 16 < 2
    assert large.loadings.abs().sum().sum() == pytest.approx(
        small.loadings.abs().sum().sum(), rel=0.25
    )


def test_a_fold_does_not_see_its_held_out_cells():
    truth = pybjme.simulate(300, 20, 2)
    responses = pybjme.read_responses(truth.responses)
    start = Parameters.graded(
        truth.loadings.to_numpy().copy(order="C"),
        truth.intercepts.to_numpy().copy(order="C"),
        np.full(20, 4),
        np.eye(2),
    )
    table = ParameterTable.exploratory(start.kinds, 2)
    with Workers(1) as workers:
        sample = open_sample(responses, workers)
        folds = tuning.Folds(sample, 0, np.arange(20), 5)

        def loadings(changed):
            sample.blocks[0].cells.codes[changed] = 1
            training = tuning.Folds(sample, 0, np.arange(20), 5).training[0]
            mode = solver.find_mode(training, start, table, DEFAULT, 10.0, 0.01)
            return mode.iterate.parameters.loadings

        first, second = (own.blocks[0].cells.codes > 0 for own in folds.held_out[:2])
        before = loadings([])
        np.testing.assert_array_equal(loadings(first), before)
        assert not np.allclose(loadings(second), before)


def test_a_collapsed_factor_is_named():
    responses = pybjme.simulate(500, 15, 3, correlation=0.4).responses
    with pytest.warns(pybjme.FitWarning, match=r"F\d has collapsed onto 'item\d+'"):
        pybjme.fit(responses, 3, penalty=7, refine=False, tol=1e-4)


def test_a_huge_penalty_empties_the_factors(mixed):
    with pytest.warns(pybjme.FitWarning, match="'F1', 'F2' are empty"):
        fit = pybjme.fit(mixed, 2, penalty=1e6, refine=False)
    assert not fit.loadings.to_numpy().any()
    assert np.isfinite(fit.intercepts["d1"]).all()


def test_running_out_of_iterations_is_said(mixed):
    with pytest.warns(pybjme.ConvergenceWarning, match="did not converge"):
        fit = pybjme.fit(mixed, 2, penalty=10, refine=False, _control=Control(joint_iterations=1))
    assert not fit.converged
    assert "DID NOT CONVERGE" in fit.summary()
