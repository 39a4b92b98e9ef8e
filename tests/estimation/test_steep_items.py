"""Steep items and floors, where a posterior is wide beside an item's curve and far from normal."""

import numpy as np
import pandas as pd
import pytest
from formulas import cell_log_p, partial_credit_log_p

import pybjme
from pybjme._result.fit import results_of


def answers(theta, slopes, cuts, rng):
    """The `cuts` are on the trait's scale."""
    columns = [
        np.digitize(a * theta + rng.logistic(size=len(theta)), a * np.array(cuts)) for a in slopes
    ]
    return pd.DataFrame(np.column_stack(columns)).add_prefix("x")


def true_moments(fit, data, log_p):
    axis = np.linspace(-6, 6, 121)
    grid = np.stack(np.meshgrid(*[axis] * fit.n_factors), -1).reshape(-1, fit.n_factors)
    eta, intercepts = grid @ fit.loadings.to_numpy().T, fit.intercepts.to_numpy()
    logs = -np.vecdot(grid @ np.linalg.inv(fit.factor_correlations), grid) / 2
    for code in range(intercepts.shape[1] + 1):
        logs = logs + (data.to_numpy() == code) @ log_p(np.full(eta.shape, code), eta, intercepts).T
    shares = np.exp(logs - logs.max(axis=1, keepdims=True))
    shares /= shares.sum(axis=1, keepdims=True)
    return shares @ grid, np.sqrt(shares @ grid**2 - (shares @ grid) ** 2)


@pytest.mark.parametrize(
    ("n_factors", "slopes", "item_type"),
    [
        (1, [4] * 8, "graded"),
        (2, [3, 4, 5, 2], "graded"),
        (1, [3] * 5, "gpcm"),
        (1, [1] * 120, "graded"),
    ],
)
def test_scores_are_the_moments_of_the_true_posterior(n_factors, slopes, item_type):
    """On the long test most respondents keep the normal posterior, which is the shortcut."""
    rng = np.random.default_rng(0)
    thetas = rng.normal(size=(n_factors, 700)) * 0.8 + rng.normal(size=700) * 0.6
    parts = [answers(theta, slopes, [0.3, 0.9, 1.6], rng) for theta in thetas]
    data = pd.concat(parts, axis=1, ignore_index=True)
    data = data.mask(rng.random(data.shape) < 0.1)
    fit = pybjme.fit(data, n_factors, item_type=item_type)
    log_p = partial_credit_log_p if item_type == "gpcm" else cell_log_p
    means, errors = true_moments(fit, data, log_p)
    assert np.abs((fit.scores - means) / errors).max(axis=None) < 0.02
    np.testing.assert_allclose(fit.scores_se, errors, rtol=0.015)
    alone = fit.score(data[:3], se=True)
    np.testing.assert_allclose(alone, np.hstack([fit.scores, fit.scores_se])[:3], atol=1e-3)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize("n_factors", [1, 2])
def test_clusters_of_repeated_answers_narrow_the_error_of_a_change(n_factors):
    rng, n = np.random.default_rng(0), 600
    wave, person = np.repeat([0, 1], n), np.tile(np.arange(n), 2)
    thetas = 0.8 * rng.normal(size=(2, n))[:, person] + 0.6 * rng.normal(size=(2, 2 * n))
    cuts = [-0.3, 0.3, 0.9, 1.6]
    data = answers(thetas[0] - 0.2 * wave, [1, 1, 5, 14], cuts, rng)
    model = {"A": "x*"}
    if n_factors == 2:
        data, model = (
            data.join(answers(thetas[1], [1.5] * 3, cuts, rng).add_prefix("y")),
            model | {"B": "y*"},
        )
    simple, paired = (
        pybjme.fit(data, model=model, groups=wave, dif=False, clusters=clusters)
        for clusters in (None, person)
    )
    assert paired.loadings.A.max() > 6
    # The trait's own changes give the least errors. The floor hides a part of it, and adds to them.
    changes = thetas[0, n:] - thetas[0, :n]
    assert 1 < simple.group_means_se.A[1] / np.sqrt(2 / n) < 1.3
    assert 1 < paired.group_means_se.A[1] / (changes.std() / np.sqrt(n)) < 1.6
    assert paired.group_means_se.A[1] < 0.85 * simple.group_means_se.A[1]


def test_a_surveys_errors_of_steep_items_among_many_factors_are_called_rough():
    rng = np.random.default_rng(0)
    parts = [answers(rng.normal(size=800), [a] * 4, [-1, 0, 1], rng) for a in (6, 1.5, 1.5)]
    data, model = (
        pd.concat(parts, axis=1, ignore_index=True),
        {"A": range(4), "B": range(4, 8), "C": range(8, 12)},
    )
    with pytest.warns(pybjme.FitWarning, match="slopes of 0, 1, 2, 3 are over 4.*standard errors"):
        pybjme.fit(data, model=model, clusters=np.arange(800) // 4)
    assert not pybjme.fit(data, model=model).warnings


def checklist(seed, shares_without, n_items=9, slope=2):
    rng, groups = np.random.default_rng(seed), np.arange(400) % 2
    has_none = rng.random(400) < np.array(shares_without)[groups]
    theta = np.where(has_none, -4, rng.normal(size=400) + 0.3 * groups)
    slopes = slope * np.linspace(0.8, 1.2, n_items)
    return answers(theta, slopes, [-0.25, 0.75, 1.75], rng), groups


@pytest.mark.parametrize(("seed", "n_items", "slope"), [(0, 9, 2), (1, 9, 2), (2, 14, 3)])
def test_a_heap_at_the_floor_converges_soon_and_is_named(seed, n_items, slope):
    data, groups = checklist(seed, (0.5, 0.1), n_items, slope)
    with pytest.warns(pybjme.FitWarning, match="far from normal: .* lowest possible sum"):
        fit = pybjme.fit(data, 1, groups=groups)
    assert fit.converged
    assert results_of(fit).record.n_iterations < 150
    assert "fewer factors" not in str(fit.warnings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_a_floor_that_a_normal_trait_explains_is_not_named(seed):
    rng = np.random.default_rng(seed)
    data = answers(rng.normal(size=2000), [3] * 6, [0.6, 1.2, 1.8], rng)
    assert (data.sum(axis=1) == 0).mean() > 0.3
    assert not pybjme.fit(data, 1).warnings
