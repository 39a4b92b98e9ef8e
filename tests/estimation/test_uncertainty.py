from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulas import codes_of, differences, marginal_log_likelihood, with_holes

import pybjme

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.mark.needs_r
@pytest.mark.parametrize(
    ("name", "data", "item_type", "log_likelihood"),
    pd.read_csv(REFERENCE / "mirt_models.csv").to_numpy().tolist(),
)
def test_real_data_agrees_with_mirt(name, data, item_type, log_likelihood):
    mirt = pd.read_csv(REFERENCE / f"mirt_{name}.csv", index_col="item")
    slopes, errors = mirt.filter(regex=r"^a\d"), mirt.iloc[:, -1]
    responses = pybjme.r.load_data(data, package="psychTools")[mirt.index]
    fit = pybjme.fit(responses, slopes.shape[1], pattern=slopes != 0, item_type=item_type)
    found = pybjme.metrics.align(fit.loadings, slopes)
    assert ((found - slopes).abs().max(axis=1) < 0.1 * errors).all()
    np.testing.assert_allclose(fit.intercepts, mirt.filter(regex=r"^d\d"), atol=0.02)
    np.testing.assert_allclose(fit.loadings_se.sum(axis=1), errors, rtol=0.03)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.1)
    if slopes.shape[1] == 2:
        assert abs(fit.factor_correlations.iloc[0, 1]) == pytest.approx(0.2813, abs=0.005)


@pytest.fixture(scope="module")
def small():
    truth = pybjme.simulate(700, 8, 2, 3, correlation=0.4)
    responses = with_holes(truth.responses, 0.1)
    return codes_of(responses), pybjme.fit(responses, 2, pattern=truth.loadings != 0)


def test_the_log_likelihood_is_the_integral(small):
    codes, fit = small
    tables = (t.to_numpy() for t in (fit.loadings, fit.intercepts, fit.factor_correlations))
    exact = marginal_log_likelihood(codes, *tables)
    assert fit.log_likelihood == pytest.approx(exact, abs=0.03)
    assert exact - 6 < fit.objective < exact
    assert fit.bic == pytest.approx(-2 * exact + (11 + 16 + 1) * np.log(700), abs=0.06)


def test_standard_errors_invert_the_hessian_of_the_integral(small):
    codes, fit = small
    free = fit.loadings.to_numpy() != 0

    def value(point):
        loadings = np.zeros(free.shape)
        loadings[free] = point[: free.sum()]
        covariance = np.array([[1, point[-1]], [point[-1], 1]])
        return marginal_log_likelihood(
            codes, loadings, point[free.sum() : -1].reshape(8, 2), covariance, 15
        )

    point = np.r_[
        fit.loadings.to_numpy()[free],
        fit.intercepts.to_numpy().ravel(),
        fit.factor_correlations.iloc[0, 1],
    ]
    hessian = differences(lambda p: differences(value, p, 1e-3), point, 1e-3)
    found = np.r_[fit.loadings_se.to_numpy()[free], fit.intercepts_se.to_numpy().ravel()]
    np.testing.assert_allclose(found, np.sqrt(np.diag(np.linalg.inv(-hessian)))[:-1], rtol=0.03)
    assert fit.loadings_se.isna().to_numpy()[~free].all()


def test_intervals_cover_the_true_loadings():
    covered = []
    for seed in range(25):
        truth = pybjme.simulate(500, 16, 2, correlation=0.3, seed=seed)
        fit = pybjme.fit(truth.responses, 2, pattern=truth.loadings != 0)
        z = ((fit.loadings - truth.loadings) / fit.loadings_se).to_numpy()
        covered.extend(np.abs(z[np.isfinite(z)]) < 1.96)
    assert 0.92 <= np.mean(covered) <= 0.975


def test_score_errors_and_reliability_are_calibrated():
    truth = pybjme.simulate(4000, 20, 2, correlation=0.3)
    fit = pybjme.fit(truth.responses, 2, pattern=truth.loadings != 0)
    np.testing.assert_allclose(((fit.scores - truth.scores) / fit.scores_se).std(), 1, atol=0.05)
    np.testing.assert_allclose(fit.reliability, fit.scores.corrwith(truth.scores) ** 2, atol=0.015)


def test_residuals_show_a_missing_factor():
    responses = pybjme.simulate(3000, 18, 3).responses
    right, wrong = (pybjme.fit(responses, n_factors) for n_factors in (3, 2))
    assert right.srmr < 0.025
    assert wrong.srmr > 0.05
    loadings = right.standardized_loadings
    implied = loadings @ right.factor_correlations @ loadings.T
    expected = (pybjme.polychoric(responses) - implied) * (1 - np.eye(18))
    np.testing.assert_allclose(right.residual_correlations, expected, atol=1e-9)
    np.testing.assert_allclose(right.communalities, np.diag(implied))


def test_a_joint_mode_has_no_standard_errors(small):
    with pytest.warns(pybjme.FitWarning, match="no standard errors"):
        assert small[1].joint.loadings_se.isna().all().all()
