"""The three-parameter logistic model, against its posterior in plain NumPy and against mirt."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulas import cell_log_p, codes_of, differences, second_differences, with_holes
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit, logsumexp, ndtr, ndtri, softmax

import pybjme
from pybjme._engine.guessing import made_concave
from pybjme._integration import information_rule, rule_choice
from pybjme._model.latent_correlations import answer_covariances, latent_correlations

NODES = np.linspace(-6, 6, 61)
LOG_MASSES = -(NODES**2) / 2 - logsumexp(-(NODES**2) / 2)


def drawn(n=1500, n_items=12, n_factors=1, guessing=0.2, seed=0, mean=0.0, shifts=0.0):
    """Right and wrong answers. Item j measures factor j mod K, and the factors correlate 0.3."""
    rng = np.random.default_rng(seed)
    sizes = np.resize([1.2, 2.0, 1.6, 1.8, 1.4], n_items)
    slopes = sizes[:, None] * np.eye(n_factors)[np.arange(n_items) % n_factors]
    root = np.linalg.cholesky(0.3 + 0.7 * np.eye(n_factors))
    theta = mean + rng.normal(size=(n, n_factors)) @ root.T
    knows = expit(theta @ slopes.T - sizes * np.linspace(-1.5, 1.5, n_items) + shifts)
    right = rng.random(knows.shape) < guessing + (1 - guessing) * knows
    return pd.DataFrame(right.astype(int)).add_prefix("q")


def log_likelihoods(codes, a, d, c, mean=0.0, sd=1.0, graded=0.0):
    """Each respondent's, for one factor. `graded` adds other items' log P at each node."""
    right = c + (1 - c) * expit((mean + sd * NODES[:, None]) * a + d)
    by_node = np.hstack([codes == 1, codes == 0]).astype(float) @ np.log(np.c_[right, 1 - right]).T
    return logsumexp(by_node + graded + LOG_MASSES, axis=1)


def log_prior(c, mode=0.2):
    """A beta density with the weight of 20 answers."""
    return np.sum(20 * mode * np.log(c) + 20 * (1 - mode) * np.log1p(-c))


def log_slope_prior(a, fit):
    """Normal with a standard deviation of 5, about the typical size of the fit's slopes."""
    slopes = fit.loadings.to_numpy()[:, 0]
    return -np.sum((a - np.sign(slopes) * (slopes @ slopes) / np.abs(slopes).sum()) ** 2) / 50


def newton_step_and_errors(log_posterior, point):
    covariance = np.linalg.inv(-second_differences(log_posterior, point))
    return covariance @ differences(log_posterior, point), np.sqrt(covariance.diagonal())


def column(fit, parameter, name="estimate"):
    return fit.parameters.query("parameter == @parameter")[name].to_numpy()


def estimates(fit, name="estimate"):
    return [column(fit, parameter, name) for parameter in ("slope", "intercept", "guessing")]


@pytest.fixture(scope="module")
def answers():
    return with_holes(drawn(800, 8), 0.1)


@pytest.fixture(scope="module")
def fit(answers):
    return pybjme.fit(answers, 1, item_type="3pl")


def test_estimates_and_errors_are_those_of_the_posterior_s_mode(answers, fit):
    codes = codes_of(answers)

    def log_posterior(x):
        a, d, gamma = x.reshape(3, -1)
        priors = log_prior(expit(gamma)) + log_slope_prior(a, fit)
        return log_likelihoods(codes, a, d, expit(gamma)).sum() + priors

    a, d, c = estimates(fit)
    step, errors = newton_step_and_errors(log_posterior, np.r_[a, d, logit(c)])
    assert np.abs(step / errors).max() < 0.1
    in_units_of_c = np.r_[np.ones(16), c * (1 - c)]
    assert_allclose(np.concatenate(estimates(fit, "se")), errors * in_units_of_c, rtol=0.05)
    assert_allclose(fit.log_likelihood, log_likelihoods(codes, a, d, c).sum(), atol=0.05)
    assert_allclose(fit.guessing, c)
    assert_allclose(fit.guessing_se, column(fit, "guessing", "se"))


def test_the_prior_decides_the_asymptote_of_an_easy_item_and_not_of_a_hard_one(fit):
    assert fit.guessing_prior_share.iloc[0] > 0.8
    assert fit.guessing_prior_share.iloc[-1] < 0.5


def test_a_fixed_asymptote_is_held_and_the_rest_is_at_its_maximum():
    answers = drawn(2000, 8, guessing=0.25)
    fit = pybjme.fit(answers, 1, item_type="3pl", guessing=0.25)
    codes = codes_of(answers)
    point = np.r_[column(fit, "slope"), column(fit, "intercept")]
    step, errors = newton_step_and_errors(
        lambda x: (
            log_likelihoods(codes, *x.reshape(2, -1), 0.25).sum() + log_slope_prior(x[:8], fit)
        ),
        point,
    )
    assert np.abs(step / errors).max() < 0.1
    assert_allclose(fit.loadings_se.iloc[:, 0], errors[:8], rtol=0.04)
    assert (fit.guessing == 0.25).all()
    assert (fit.guessing_se == 0).all()
    assert fit.n_parameters == 16


def test_an_asymptote_of_zero_gives_the_two_parameter_model(answers):
    plain = pybjme.fit(answers, 1)
    fit = pybjme.fit(answers, 1, item_type="3pl", guessing=0)
    assert_allclose(fit.loadings, plain.loadings, atol=0.015)
    assert_allclose(fit.log_likelihood, plain.log_likelihood, atol=0.05)


def test_a_mapping_fixes_some_asymptotes_and_leaves_the_others(answers, fit):
    some = pybjme.fit(answers, 1, item_type="3pl", guessing={"q7": 0.1})
    assert some.guessing["q7"] == 0.1
    assert_array_equal(some.guessing_se > 0, np.arange(8) < 7)
    assert some.n_parameters == fit.n_parameters - 1


def test_a_key_puts_the_prior_s_mode_at_one_over_the_number_of_options():
    right = drawn(800, 8, guessing=1 / 3)
    wrong = np.random.default_rng(1).choice(["B", "C"], right.shape)
    options = pd.DataFrame(np.where(right, "A", wrong), columns=right.columns)
    fit = pybjme.fit(options, 1, item_type="3pl", key=dict.fromkeys(right, "A"))
    a, d, c = estimates(fit)
    codes = codes_of(right)
    gradient = differences(lambda c: log_likelihoods(codes, a, d, c).sum() + log_prior(c, 1 / 3), c)
    assert np.abs(gradient * fit.guessing_se).max() < 0.1


def test_items_with_guessing_stand_beside_graded_ones():
    rng = np.random.default_rng(2)
    theta = rng.normal(size=(1000, 1))
    right = rng.random((1000, 5)) < 0.2 + 0.8 * expit(1.6 * theta + np.linspace(-2, 1, 5))
    rated = np.digitize(1.5 * theta + rng.logistic(size=(1000, 3)), [-1, 0.5, 2])
    data = pd.DataFrame(np.hstack([right, rated])).add_prefix("q")
    fit = pybjme.fit(data, 1, item_type={"q0:q4": "3pl"})
    assert_array_equal(fit.guessing > 0, np.arange(8) < 5)

    def log_posterior(x):
        a, d, c, cuts = np.split(x, [8, 13, 18])
        graded = [cell_log_p(rated, node * a[5:], cuts.reshape(3, 3)).sum(axis=1) for node in NODES]
        each = log_likelihoods(right, a[:5], d, c, graded=np.transpose(graded))
        return each.sum() + log_prior(c)

    order = np.r_[0:8, 8:13, 22:27, 13:22]
    point = np.concatenate(estimates(fit))[order]
    errors = np.concatenate(estimates(fit, "se"))[order]
    assert np.abs(differences(log_posterior, point) * errors).max() < 0.25
    assert_allclose(fit.log_likelihood, log_posterior(point) - log_prior(point[13:18]), atol=0.05)


def test_groups_have_their_mean_and_spread_and_a_shifted_item_is_found():
    shifts = -1.5 * np.eye(12)[5]
    data = pd.concat([drawn(2000), drawn(2000, seed=1, mean=0.5, shifts=shifts)], ignore_index=True)
    fit = pybjme.fit(data, 1, item_type="3pl", groups=np.repeat(["a", "b"], 2000))
    assert set(fit.dif["item"]) == {"q5"}
    assert_allclose(fit.group_means.loc["b"], 0.5, atol=0.1)
    assert_allclose(fit.guessing.mean(), 0.2, atol=0.02)


def test_weights_count_as_repeated_rows(answers):
    weights = np.resize([1, 2, 3], len(answers))
    weighted = pybjme.fit(answers, 1, item_type="3pl", weights=weights)
    repeated = pybjme.fit(answers.loc[answers.index.repeat(weights)], 1, item_type="3pl")
    gaps = np.concatenate(estimates(weighted)) - np.concatenate(estimates(repeated))
    assert np.abs(gaps / np.concatenate(estimates(repeated, "se"))).max() < 0.1


def test_two_factors_are_found_with_their_exact_zeros():
    fit = pybjme.fit(drawn(3000, 24, 2), "auto", item_type="3pl")
    is_first = (fit.loadings != 0).to_numpy() == (fit.loadings.iloc[0] != 0).to_numpy()
    assert_array_equal(is_first, np.tile([[True, True], [False, False]], (12, 1)))
    assert_allclose(fit.factor_correlations.iloc[0, 1], 0.3, atol=0.07)
    assert fit.fit_indices["p_value"] > 0.01


@pytest.mark.filterwarnings("ignore:These items are weak")
def test_hard_items_make_no_factor_of_their_own():
    data = drawn(5000, 30, guessing=0.3, shifts=-1.0)
    assert pybjme.fit(data, "auto", item_type="3pl").n_factors == 1
    assert pybjme.fit(data, 1).fit_indices["p_value"] < 1e-4


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize("guessing", [None, 0.2])
@pytest.mark.parametrize("seed", range(3))
def test_an_item_at_chance_is_named_and_leaves_the_others_alone(guessing, seed):
    data = drawn(1000, seed=seed)
    data["noise"] = (np.random.default_rng(seed + 9).random(1000) < 0.1).astype(int)
    fit = pybjme.fit(data, 1, item_type="3pl", guessing=guessing)
    without = pybjme.fit(data.drop(columns="noise"), 1, item_type="3pl", guessing=guessing)
    assert fit.converged
    assert np.abs((fit.loadings[:12] - without.loadings) / without.loadings_se).max().item() < 0.3
    if guessing:
        assert any("than by guessing: 'noise'" in warning for warning in fit.warnings)
    assert not any("than by guessing" in warning for warning in without.warnings)


@pytest.mark.parametrize("curvature", [-1e-3, 1e-3, 0.5])
def test_an_intercept_whose_curvature_cancels_takes_a_short_step_uphill(fit, curvature):
    # The rows are the slope, d, γ and the gradient. A plain Newton step moves d by over ten.
    model = np.diag([30, curvature, 100, 0])
    model[-1, :3] = model[:3, -1] = gradient = np.array([0.1, 15, 0.1])
    models = made_concave(np.tile(model, (12, 1, 1)), fit._record.parameters)
    step = np.linalg.solve(models[0, :3, :3], gradient)
    assert 0.5 < step[1] <= 2
    assert_allclose(step[[0, 2]], [0.1 / 30, 0.1 / 100])


def test_a_steep_item_ends_at_the_maximum():
    rng = np.random.default_rng(3)
    slopes = np.r_[5, 4, np.full(8, 1.2)]
    knows = expit(slopes * (rng.normal(size=(1500, 1)) - np.linspace(0.5, -1, 10)))
    right = (rng.random(knows.shape) < 0.2 + 0.8 * knows).astype(int)
    fit = pybjme.fit(right, 1, item_type="3pl")

    def log_posterior(x):
        a, d, c = x.reshape(3, -1)
        return log_likelihoods(right, a, d, c).sum() + log_prior(c) + log_slope_prior(a, fit)

    step, errors = newton_step_and_errors(log_posterior, np.concatenate(estimates(fit)))
    assert fit.converged
    assert np.abs(step / errors).max() < 0.15


def errors_beside_steep_items(seed, **options):
    """The slopes' standard errors in a test of three factors, each with one slope of 5."""
    rng = np.random.default_rng(seed)
    pattern, slopes = np.tile(np.eye(3), (5, 1)), np.r_[5, 5, 5, np.full(12, 1.5)]
    theta = rng.normal(size=(1000, 3)) @ np.linalg.cholesky(0.3 + 0.7 * np.eye(3)).T
    knows = expit(slopes * (theta @ pattern.T - np.linspace(0.5, -1, 15)))
    right = (rng.random(knows.shape) < 0.2 + 0.8 * knows).astype(int)
    return column(pybjme.fit(right, 3, pattern=pattern, item_type="3pl", **options), "slope", "se")


def test_steep_items_on_three_factors_have_nearly_the_errors_of_fine_grids(monkeypatch):
    on_spheres = errors_beside_steep_items(1)
    monkeypatch.setattr(information_rule, "FINE_GRIDS_UP_TO", 3)
    assert_allclose(on_spheres, errors_beside_steep_items(1), rtol=0.2)


@pytest.mark.filterwarnings("ignore:The slopes of")
@pytest.mark.parametrize("seed", [5, 9])
def test_clusters_of_strangers_leave_the_errors_beside_steep_items_alone(seed):
    in_pairs = errors_beside_steep_items(seed, clusters=np.arange(1000) // 2)
    assert_allclose(in_pairs, errors_beside_steep_items(seed), rtol=0.25)


def test_a_saved_fit_keeps_its_asymptotes_and_scores_alike(answers, fit, tmp_path):
    fit.save(tmp_path / "fit.bjme")
    loaded = pybjme.load(tmp_path / "fit.bjme")
    pd.testing.assert_frame_equal(loaded.parameters, fit.parameters)
    pd.testing.assert_series_equal(loaded.guessing_prior_share, fit.guessing_prior_share)
    assert_allclose(loaded.score(answers), fit.score(answers))


def test_scores_are_the_posterior_means(answers, fit):
    a, d, c = estimates(fit)
    codes = codes_of(answers)
    right = c + (1 - c) * expit(NODES[:, None] * a + d)
    log_p = (codes == 1) @ np.log(right).T + (codes == 0) @ np.log1p(-right).T
    posterior = np.exp(log_p + LOG_MASSES)
    assert_allclose(fit.scores.iloc[:, 0], posterior @ NODES / posterior.sum(axis=1), atol=0.01)


@pytest.mark.parametrize(
    ("n_factors", "slope", "error"), [(1, 2.5, 0.02), (2, 3.5, 0.02), (1, 6, 0.05)]
)
def test_scores_on_a_hard_test_have_the_long_tails_of_the_posterior(n_factors, slope, error):
    rng = np.random.default_rng(0)
    pattern = np.tile(np.eye(n_factors), (25, 1))
    difficulties = np.linspace(0.5, 1.3, len(pattern))
    knows = expit(slope * (rng.normal(size=(1000, n_factors)) @ pattern.T - difficulties))
    right = (rng.random(knows.shape) < 0.2 + 0.8 * knows).astype(int)
    fit = pybjme.fit(right, n_factors, pattern=pattern, item_type="3pl", guessing=0.2)

    axes = np.meshgrid(*[np.linspace(-5, 5, 101)] * n_factors)
    nodes = np.reshape(axes, (n_factors, -1)).T
    eta = nodes @ fit.loadings.to_numpy().T + column(fit, "intercept")
    log_p = right @ np.log(0.2 + 0.8 * expit(eta)).T + (1 - right) @ np.log(0.8 * expit(-eta)).T
    log_p -= np.vecdot(nodes @ np.linalg.inv(fit.factor_correlations), nodes) / 2
    posterior = softmax(log_p, axis=1)
    means = posterior @ nodes
    deviations = np.sqrt(posterior @ nodes**2 - means**2)
    assert (np.abs(fit.scores - means) < error * deviations).all(axis=None)
    assert_allclose(fit.scores_se, deviations, rtol=error)


@pytest.mark.needs_r
def test_estimates_are_mirt_s_under_the_same_prior():
    data = pybjme.r.load_data("ability", package="psychTools").dropna(how="all")
    mirt = pd.read_csv(Path(__file__).parents[1] / "reference" / "mirt_ability_3pl.csv")
    fit = pybjme.fit(data, 1, item_type="3pl")
    gaps = np.concatenate(estimates(fit)) - mirt[["a", "d", "c"]].to_numpy().T.ravel()
    assert np.abs(gaps / np.concatenate(estimates(fit, "se"))).max() < 0.1
    assert_allclose(fit.log_likelihood, -12539.278, atol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guessing": 0.2}, "no item has one"),
        ({"item_type": "3pl", "guessing": 1}, "at least 0 and under 1"),
        ({"item_type": {"q0": "3pl"}, "guessing": {"q1": 0.2}}, "names 'q1'"),
        ({"item_type": "3pl", "refine": False}, "joint mode, which has no guessing"),
        ({"item_type": "3pl", "penalty": 5}, "joint mode, which has no guessing"),
    ],
)
def test_what_guessing_cannot_take_is_refused_by_name(answers, options, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(answers, 1, **options)


def test_an_item_with_more_categories_is_refused_by_name(answers):
    with pytest.raises(pybjme.InputError, match=r"'q0'.* more categories"):
        pybjme.fit(answers.assign(q0=answers.q0 + answers.q1), 1, item_type="3pl")


def test_a_facet_that_grows_steep_ends_where_it_does_on_many_nodes(monkeypatch):
    rng = np.random.default_rng(13)
    eta = rng.normal(size=(1000, 1)) * np.linspace(1, 2, 10) - np.r_[1.5, np.linspace(1, -1, 9)]
    eta += rng.normal(size=(1000, 1)) * np.r_[2.5, 1.2, 1, np.zeros(7)]
    data = pd.DataFrame(rng.random(eta.shape) < 0.2 + 0.8 * expit(eta)).astype(int).add_prefix("q")
    options = {"item_type": "3pl", "guessing": 0.2, "facets": {"f": "q0:q2"}}
    fit = pybjme.fit(data, 1, **options)
    monkeypatch.setattr(rule_choice, "facet_nodes", lambda _: np.array([41]))
    assert fit.facets.loading.max() > 3
    assert_allclose(fit.facets.loading, pybjme.fit(data, 1, **options).facets.loading, atol=0.03)


def test_the_tetrachoric_series_of_a_long_test_is_that_of_the_normal_distribution():
    """With 150 items the pairs are taken in several panels."""
    rng = np.random.default_rng(0)
    shares, loadings = rng.uniform(0.2, 0.8, 150), rng.uniform(0.2, 0.8, 150)
    correlations, counts = np.outer(loadings, loadings), 1e6 * np.c_[1 - shares, shares]
    # One factor makes the answers independent, so each pair's share is an integral over it.
    right = ndtr((ndtri(shares) + np.outer(NODES, loadings)) / np.sqrt(1 - loadings**2))
    covariances = right.T * np.exp(LOG_MASSES) @ right - np.outer(shares, shares)
    assert_allclose(answer_covariances(counts, correlations), covariances, atol=1e-5)
    assert_allclose(latent_correlations(counts, covariances), correlations, atol=1e-3)
