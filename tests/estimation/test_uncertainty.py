from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulas import codes_of, marginal_log_likelihood, second_differences, with_holes

import pybjme
from benchmarks.designs import Design
from pybjme._api.fit import from_bytes
from pybjme._saving import to_bytes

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
    hessian = second_differences(value, point)
    expected, table = np.linalg.inv(-hessian), fit.parameters
    errors = np.sqrt(np.diag(expected))
    found = np.r_[fit.loadings_se.to_numpy()[free], fit.intercepts_se.to_numpy().ravel()]
    np.testing.assert_allclose([*found, fit.factor_correlations_se.iloc[1, 0]], errors, rtol=0.03)
    np.testing.assert_allclose(table[["estimate", "se"]].T, [point, errors], rtol=0.03)
    np.testing.assert_allclose((fit.vcov - expected) / np.outer(errors, errors), 0, atol=0.06)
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
    with pytest.warns(pybjme.FitWarning, match="no standard errors"):
        assert small[1].joint.parameters.se.isna().all()
    with pytest.raises(pybjme.InputError, match="joint mode has no vcov"):
        _ = small[1].joint.vcov


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
def test_every_row_of_the_parameters_names_its_place_in_the_other_tables():
    design = Design(2400, 16, 2, reversed_items=True, acquiescence=0.6, careless=0.04)
    responses, groups = design.draw(0).responses, np.tile(["a", "b"], 1200)
    responses.loc[groups == "b", "item1"] = np.minimum(responses.item1[groups == "b"] + 1, 4)
    fit = pybjme.fit(responses, 2, groups=groups, response_styles=True)
    table = fit.parameters
    assert len(table) == fit.n_parameters == table.index.nunique()
    assert table.se.between(1e-4, 0.3).all()
    assert table.index.equals(fit.vcov.index)
    np.testing.assert_allclose(np.diag(fit.vcov), table.se**2, rtol=1e-6)
    assert np.linalg.eigvalsh(fit.vcov)[0] > 0
    assert table.estimate["slope[acquiescence]"] == fit.acquiescence_slope
    dif = fit.dif.set_index(["item", "group", "parameter"])
    looked_up = {
        "slope": lambda r, se: getattr(fit, f"loadings{se}").loc[r.item, r.factor],
        "intercept": lambda r, se: getattr(fit, f"intercepts{se}").loc[r.item, r.term],
        "correlation": lambda r, se: getattr(fit, f"factor_correlations{se}").loc[
            r.factor, r.factor_2
        ],
        "mean": lambda r, se: getattr(fit, f"group_means{se}").loc[r.group, r.factor],
        "variance": lambda r, se: getattr(fit, f"group_covariances{se}")[r.group].loc[
            r.factor, r.factor
        ],
        "covariance": lambda r, se: getattr(fit, f"group_covariances{se}")[r.group].loc[
            r.factor, r.factor_2
        ],
        "dif_intercept": lambda r, se: dif.loc[
            (r.item, r.group, "intercept"), se[1:] or "estimate"
        ],
    }
    assert set(table.parameter) >= {*looked_up, "careless_share"}
    for row in table[
        table.parameter.isin(looked_up) & (table.factor != "acquiescence")
    ].itertuples():
        assert [looked_up[row.parameter](row, se) for se in ("", "_se")] == [row.estimate, row.se]
    loaded = from_bytes(to_bytes(fit))
    pd.testing.assert_frame_equal(loaded.parameters, table, check_exact=True)
    pd.testing.assert_frame_equal(loaded.vcov, fit.vcov, check_exact=True)


def test_a_matrix_that_is_too_large_is_refused_and_the_errors_remain():
    responses = pybjme.simulate(300, 800, 2, 5).responses
    with pytest.warns(pybjme.DataWarning, match="more items"):
        fit = pybjme.fit(responses, 2)
    for found in (fit, from_bytes(to_bytes(fit))):
        with pytest.raises(pybjme.InputError, match=r"too large: the model has 4,\d+ parameters"):
            _ = found.vcov
        assert found.parameters.se.between(0.01, 1).all()


def test_a_fixed_correlation_has_no_error():
    fit = pybjme.fit(pybjme.simulate(500, 12, 2).responses, 2, factor_cov="identity")
    assert not fit.factor_correlations_se.to_numpy().any()
    assert set(fit.parameters.parameter) == {"slope", "intercept"}
