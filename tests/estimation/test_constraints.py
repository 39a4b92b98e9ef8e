import numpy as np
import pandas as pd
import pytest
from formulas import codes_of, likelihood_gradients

import pybjme
from pybjme.metrics import recovery


@pytest.fixture(scope="module")
def truth():
    return pybjme.simulate(1000, 30, 3, correlation=0.3, seed=1)


@pytest.fixture(scope="module")
def key(truth):
    return (truth.loadings != 0).astype(float).set_axis(["verbal", "spatial", "number"], axis=1)


@pytest.mark.parametrize("refine", [True, False])
def test_a_pattern_is_matched_by_name_and_fixes_the_zeros(truth, key, refine):
    shuffled = key.sample(frac=1, random_state=0)[["number", "verbal", "spatial"]]
    fit = pybjme.fit(truth.responses, 3, pattern=shuffled, refine=refine)
    assert fit.loadings.columns.tolist() == ["number", "verbal", "spatial"]
    np.testing.assert_array_equal(fit.loadings[key.columns] > 0, key == 1)
    assert recovery(fit, truth).loadings_error < (0.13 if refine else 0.45)


def test_free_loadings_have_a_normal_prior_in_the_joint_stage():
    truth = pybjme.simulate(300, 40, 2)
    pattern = (truth.loadings != 0).to_numpy()
    fit = pybjme.fit(truth.responses, 2, penalty=10, refine=False, pattern=pattern, tol=1e-9)
    tables = (table.to_numpy() for table in (fit.scores, fit.loadings, fit.intercepts))
    gradient = likelihood_gradients(codes_of(truth.responses), *tables)[1]
    np.testing.assert_allclose(gradient[pattern], 10 * fit.loadings.to_numpy()[pattern], atol=0.05)


def test_anchors_order_the_factors_and_the_rest_is_found(truth, key):
    pattern = key * np.nan
    pattern.iloc[:3] = np.eye(3)
    pattern.iloc[3, 1] = 1  # truly zero, but kept when freed
    fit = pybjme.fit(truth.responses, 3, pattern=pattern, min_loading=0.1)
    assert fit.loadings.iloc[3, 1] != 0
    assert ((fit.loadings != 0) != (key == 1)).sum().sum() <= 2


def test_a_bifactor_model_needs_and_gets_orthogonal_factors():
    rng = np.random.default_rng(0)
    pattern = np.hstack([np.ones((18, 1)), np.repeat(np.eye(3), 6, axis=0)])
    slopes = pattern * rng.uniform(0.9, 1.8, pattern.shape)
    latent = rng.normal(size=(2000, 4)) @ slopes.T + rng.logistic(size=(2000, 18))
    responses = np.digitize(latent, [-1.5, 0, 1.5])
    with pytest.raises(pybjme.InputError, match=r'not identified.*factor_cov="identity"'):
        pybjme.fit(responses, 4, pattern=pattern)
    fit = pybjme.fit(responses, 4, pattern=pattern, factor_cov="identity")
    np.testing.assert_allclose(fit.loadings, slopes, atol=0.35)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize(
    "fixed", [np.eye(3), np.array([[1, 0.4, -0.2], [0.4, 1, -0.3], [-0.2, -0.3, 1]])]
)
def test_a_given_covariance_stays_fixed(truth, fixed, refine):
    fit = pybjme.fit(truth.responses, 3, factor_cov=fixed, refine=refine)
    np.testing.assert_allclose(fit.factor_correlations, fixed)
    assert fit.n_parameters == (fit.loadings != 0).sum().sum() + 90
    if fixed[0, 1]:
        # The factors were signed to suit the matrix, so the scores agree with it.
        np.testing.assert_allclose(fit.scores.corr(), fixed, atol=0.3)


def test_factor_variances_rescale_the_slopes_but_not_the_standardised_loadings(truth):
    unit, wide = (
        pybjme.fit(truth.responses, 3, factor_cov=v * truth.factor_correlations) for v in (1, 4)
    )
    np.testing.assert_allclose(wide.loadings * 2, unit.loadings, atol=0.02)
    np.testing.assert_allclose(wide.standardized_loadings, unit.standardized_loadings, atol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda key: key.drop("item7"), "no row for 'item7'"),
        (lambda key: pd.concat([key, key[:1].rename(index={"item1": "x"})]), "rows for 'x'"),
        (lambda key: key.replace({"verbal": {1: 2}}), "holds 2 for item item1"),
        (lambda key: key.to_numpy()[:20], r"shape \(20, 3\)"),
        (lambda key: key.iloc[:, :2], "2 columns but n_factors is 3"),
        (lambda key: key.assign(number=0), "factor number can have 0 loadings"),
        (lambda key: key.assign(number=key.verbal), "not identified: 'verbal', 'number'"),
        (lambda key: key * 0 + 1, "not identified"),
    ],
)
def test_a_bad_pattern_is_explained(truth, key, change, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(truth.responses, 3, pattern=change(key))


def test_orthogonal_factors_without_zeros_are_not_identified(truth):
    with pytest.raises(pybjme.InputError, match="not identified"):
        pybjme.fit(truth.responses, 3, pattern=np.ones((30, 3)), factor_cov="identity")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_factors": 23}, "30 items cannot carry n_factors=23. Ask for 22 or fewer"),
        ({"n_factors": 10**9}, "limit of 100"),
        ({"n_factors": range(1, 10**12)}, "limit of 100"),
        ({"n_factors": 0}, "n_factors must be a whole number"),
        ({"n_factors": 2.5}, "not 2.5"),
        ({"n_factors": "three"}, '"auto"'),
        ({"n_factors": range(3, 3)}, "is empty"),
        ({"penalty": 0}, "penalty must be"),
        ({"penalty": "bic"}, "penalty must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"threads": 0}, "threads must be"),
        ({"min_loading": 0.3, "refine": False}, "needs the refinement"),
        ({"factor_cov": "oblique"}, '"identity"'),
        ({"factor_cov": np.eye(2)}, "2 columns but n_factors is 3"),
        ({"factor_cov": np.triu(np.ones((3, 3)))}, "not symmetric: row 1, column 2"),
        ({"factor_cov": 1.9 * np.eye(3) - 0.9}, "not positive definite.*-0.8"),
    ],
)
def test_a_bad_option_is_explained(truth, options, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(truth.responses, **{"n_factors": 3, **options})
