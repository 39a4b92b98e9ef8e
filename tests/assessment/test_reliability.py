import numpy as np
import pandas as pd
import pytest
from formulas import cell_log_p, partial_credit_log_p
from scipy.special import expit

import pybjme
from pybjme._assessment.reliability import omega
from pybjme._model.parameters import Parameters


def answers_at(theta, loadings, intercepts, rng):
    eta = theta @ np.asarray(loadings).T
    return (rng.random(eta.shape)[..., None] < expit(eta[..., None] + np.asarray(intercepts))).sum(
        axis=2
    )


def parallel_forms(loadings, intercepts, covariance, key, shared):
    """The correlation of two sum scores for which only the `shared` factors are the same."""
    rng = np.random.default_rng(0)
    first, second = rng.multivariate_normal(np.zeros(len(covariance)), covariance, (2, 100_000))
    second[:, shared] = first[:, shared]
    return np.corrcoef([answers_at(t, loadings, intercepts, rng) @ key for t in (first, second)])[
        0, 1
    ]


def test_omega_is_the_correlation_of_parallel_forms():
    data = pybjme.simulate(1000, 12, 2, correlation=0.4).responses
    data.iloc[:, 0] = 3 - data.iloc[:, 0]
    fit = pybjme.fit(data, 2)
    model = (fit.loadings.to_numpy(), fit.intercepts.to_numpy(), fit.factor_correlations)
    assert list(fit.omega) == ["n_items", "omega"]
    for factor, (n_items, found) in fit.omega.iterrows():
        key = (fit.loadings.abs().idxmax(axis=1) == factor) * np.sign(fit.loadings[factor])
        assert n_items == key.abs().sum()
        assert found == pytest.approx(parallel_forms(*model, key, [0, 1]), abs=0.005)


def test_a_bifactor_pattern_gives_hierarchical_omega_and_ecv():
    rng, pattern = (
        np.random.default_rng(0),
        np.column_stack([np.ones(12), np.repeat(np.eye(3), 4, 0)]),
    )
    data = answers_at(rng.normal(size=(1500, 4)), pattern * [1.6, 1, 1.2, 0.9], [1, -1], rng)
    fit = pybjme.fit(data, 4, pattern=pattern, factor_cov="identity")
    model, squares = (
        (fit.loadings, fit.intercepts, np.eye(4)),
        fit.standardized_loadings.to_numpy() ** 2,
    )
    for k in (0, 2):
        found, key = fit.omega.iloc[k], pattern[:, k]
        assert found.omega == pytest.approx(parallel_forms(*model, key, [0, 1, 2, 3]), abs=0.007)
        assert found.omega_hierarchical == pytest.approx(
            parallel_forms(*model, key, [k]), abs=0.007
        )
        assert found.ecv == pytest.approx(key @ squares[:, k] / (key @ squares).sum())


def test_a_response_style_counts_as_error():
    loadings, intercepts = (
        np.column_stack([[2, 1.5, 1, 1, -1], [0.8] * 5]),
        np.tile([1.0, -1], (5, 1)),
    )
    found = omega(
        Parameters.graded(loadings[:, :1], intercepts, np.full(5, 3), np.eye(1)).with_factor(
            "style", 0.8
        ),
        np.ones(1),
        np.sign(loadings[:, :1]),
        None,
    )
    expected = parallel_forms(loadings, intercepts, np.eye(2), np.sign(loadings[:, 0]), [0])
    assert found["omega"] == pytest.approx([expected], abs=0.007)


@pytest.mark.parametrize(
    ("item_type", "log_p"), [("graded", cell_log_p), ("gpcm", partial_credit_log_p)]
)
def test_information_is_the_expected_curvature(item_type, log_p):
    fit = pybjme.fit(
        pybjme.simulate(500, 10, 2, item_type=item_type).responses, 2, item_type=item_type
    )
    points = fit.scores[:4]
    eta, intercepts = (points @ fit.loadings.T).to_numpy(), fit.intercepts.to_numpy()
    low, here, high = (
        np.array([log_p(np.full(eta.shape, c), eta + step, intercepts) for c in range(4)])
        for step in (-1e-3, 0, 1e-3)
    )
    expected = (np.exp(here) * (2 * here - low - high)).sum(axis=0) / 1e-6 @ fit.loadings**2
    np.testing.assert_allclose(fit.information(points.iloc[:, ::-1]), expected, rtol=1e-4)
    along = fit.information([-1, 2])
    np.testing.assert_allclose(along.F2, fit.information([[0, -1], [0, 2]]).F2)
    by_item = fit.information([-1, 2], by_item=True)
    pd.testing.assert_series_equal(by_item["F1"].sum(axis=1), along.F1, check_names=False)
    assert by_item.shape[1] == np.count_nonzero(fit.loadings)
    for theta, words in (([[1, 2, 3]], r"shape \(1, 3\)"), ("high", "'high'"), ([np.nan], "nan")):
        with pytest.raises(pybjme.InputError, match=words):
            fit.information(theta)
