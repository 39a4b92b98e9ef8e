"""Fits that hold a bank's items fixed, the sample's place on its scale, and drift."""

import numpy as np
import pandas as pd
import pytest
from formulas import cell_log_p, differences, second_differences
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logsumexp

import pybjme
from benchmarks.fixed import MEAN, SD, Design, draw

CODES = [0, 1, 2, 3]


def drawn(seed=0, shift=0, **design):
    data, bank = draw(Design(**design), seed, shift)
    return data.drop(columns="cluster"), bank


@pytest.fixture(scope="module")
def small():
    data, bank = drawn(n_items=6, n_fixed=3, n_categories=3, n_respondents=1000)
    return data, bank, pybjme.fit(data, fixed=bank)


def log_likelihood(codes, slopes, intercepts, mean, sd):
    z = np.linspace(-6, 6, 61)
    eta = np.outer(mean + sd * z, slopes)
    tables = [cell_log_p(np.full(eta.shape, c), eta, intercepts) for c in range(codes.max() + 1)]
    by_node = sum((codes == c) @ table.T for c, table in enumerate(tables))
    return logsumexp(by_node - z**2 / 2 - logsumexp(-(z**2) / 2), axis=1).sum()


def test_the_rest_is_at_the_maximum_of_a_plain_likelihood_with_its_errors(small):
    data, bank, fit = small
    assert fit.fixed_items == ["q1", "q2", "q3"]
    assert_allclose(fit.item_parameters[:3].to_numpy(float), bank.item_parameters.to_numpy(float))
    assert fit.n_parameters == 3 * 3 + 2
    values = np.hstack([fit.loadings, fit.intercepts])

    def at(vector):
        items = np.vstack([values[:3], vector[2:].reshape(3, 3)])
        return log_likelihood(data.to_numpy(), items[:, 0], items[:, 1:], *vector[:2])

    population = fit.population.iloc[0]
    point = np.r_[population["mean"], population.sd, values[3:].ravel()]
    covariance = np.linalg.inv(-second_differences(at, point))
    errors = np.sqrt(covariance.diagonal())
    assert np.abs(covariance @ differences(at, point) / errors).max() < 0.15
    assert_allclose(population[["mean_se", "sd_se"]], errors[:2], rtol=0.03)
    assert_allclose(fit.log_likelihood, at(point), atol=0.05)


def test_a_bank_on_another_scale_gives_the_same_fit_on_that_scale(small):
    data, bank, fit = small
    table = bank.item_parameters[["a", "b1", "b2"]] * [0.1, 10, 10] + [0, 50, 50]
    moved = pybjme.fit(data, fixed=pybjme.item_bank(table, [0, 1, 2]))
    assert_allclose(moved.population, fit.population * 10 + [50, 0, 0, 0], atol=0.05)
    assert_allclose(moved.scores, 50 + 10 * fit.scores, atol=0.1)


def test_standard_figures_do_not_depend_on_the_bank_s_origin():
    truth = pybjme.simulate(800, 10, 2, item_type="gpcm", seed=1)
    slopes, steps = truth.loadings.to_numpy(), truth.intercepts.to_numpy()
    fits = []
    for origin in (0, 3):
        moved = steps - origin * slopes.sum(axis=1, keepdims=True) * np.arange(
            1, steps.shape[1] + 1
        )
        columns = ["a1", "a2", *(f"d{c + 1}" for c in range(steps.shape[1]))]
        table = pd.DataFrame(np.hstack([slopes, moved]), truth.loadings.index, columns)
        bank = pybjme.item_bank(table[:8], range(steps.shape[1] + 1), item_type="gpcm")
        fits.append(pybjme.fit(truth.responses, fixed=bank, item_type="gpcm"))
    plain, moved = fits
    assert_allclose(moved.standardized_loadings, plain.standardized_loadings, atol=0.003)
    assert_allclose(moved.standardized_loadings_se, plain.standardized_loadings_se, atol=0.001)
    assert_allclose(moved.information([3.0]), plain.information([0.0]), rtol=0.01)


def test_a_saved_fit_keeps_its_scale_and_serves_as_a_bank(small, tmp_path):
    data, _, fit = small
    fit.save(tmp_path / "fit.bjme")
    loaded = pybjme.load(tmp_path / "fit.bjme")
    pd.testing.assert_frame_equal(loaded.population, fit.population)
    pd.testing.assert_frame_equal(loaded.drift, fit.drift)
    assert "3 of its 3 items fixed, 3 estimated" in loaded.summary()
    again = pybjme.fit(data, fixed=tmp_path / "fit.bjme")
    assert again.n_parameters == 2
    assert_allclose(again.population[["mean", "sd"]], fit.population[["mean", "sd"]], atol=0.005)


def test_the_same_answers_keep_their_score_in_the_next_bank(small, tmp_path):
    data, bank, fit = small
    fit.save(tmp_path / "fit.bjme")
    old = data[fit.fixed_items]
    for new in (fit, pybjme.load(tmp_path / "fit.bjme")):
        assert_allclose(pybjme.item_bank(new).score(old), bank.score(old), atol=1e-5)
        assert_allclose(new.score_table(fit.fixed_items), bank.score_table(), atol=1e-5)
        by_answers = new.score(data, method="eap", answers_only=True, items=fit.fixed_items)
        assert_allclose(by_answers, bank.score(old), atol=1e-3)
    mean, sd = fit.population.iloc[0][["mean", "sd"]]
    of_sample = pybjme.item_bank(fit, factor_means=[mean], factor_cov=[[sd**2]])
    assert_allclose(of_sample.score(data), fit.scores, atol=0.005)


def test_a_fit_without_a_bank_has_none_of_this(small):
    plain = pybjme.fit(small[0], 1)
    assert (plain.population, plain.drift, plain.fixed_items) == (None, None, None)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_bank_items_keep_their_categories_whatever_was_chosen():
    data, bank = drawn(n_items=8, n_fixed=4, n_respondents=400)
    data["q1"], data["q2"] = data.q1.clip(lower=1), 3
    words = data.apply(lambda answers: answers.map(dict(enumerate(["w", "z", "x", "y"]))))
    fit = pybjme.fit(data, fixed=bank)
    assert fit.categories["q1"] == fit.categories["q2"] == (0, 1, 2, 3)
    parameters = fit.loadings.to_numpy()[:, 0], fit.intercepts.to_numpy()
    expected = log_likelihood(data.to_numpy(), *parameters, *fit.population.iloc[0, :2])
    assert_allclose(fit.log_likelihood, expected, atol=0.1)
    for other, codes in ((data + 1, [1, 2, 3, 4]), (words, ["w", "z", "x", "y"])):
        recoded = pybjme.fit(other, fixed=bank, categories=codes)
        assert_allclose(recoded.population, fit.population)
    with pytest.raises(pybjme.InputError, match=r"'q1' has the answer 4.*categories="):
        pybjme.fit(data + 1, fixed=bank)


def test_a_shifted_item_is_named_and_stays_fixed_until_it_is_dropped():
    data, bank = drawn(shift=0.8, n_items=10, n_fixed=5)
    with pytest.warns(pybjme.FitWarning, match="1 fixed item of 5 differently.*'q1'"):
        fit = pybjme.fit(data, fixed=bank)
    (row,) = fit.drift.itertuples()
    assert (row.item, row.df) == ("q1", 3)
    assert row.effect_size < 0
    assert_allclose(fit.item_parameters.loc["q1", "b1"], bank.item_parameters.loc["q1", "b1"])
    freed = pybjme.fit(data, fixed=bank.drop(["q1"]))
    assert freed.drift.empty
    assert abs(freed.population["mean"].item() - MEAN) < 0.08 < MEAN - fit.population["mean"].item()
    old, new = (f.item_parameters.loc["q1"] for f in (fit, freed))
    assert_allclose(row.difficulty_shift, (new - old).filter(like="b").mean(), atol=0.01)
    assert_allclose(row.slope_ratio, new.a / old.a, atol=0.01)
    assert_allclose(row.difficulty_shift, 0.8, atol=0.12)


@pytest.mark.filterwarnings("ignore:These respondents answer")
def test_an_item_that_moved_too_little_to_be_listed_stays_fixed_for_the_figures():
    data, bank = drawn(seed=2, shift=0.8, n_items=8, n_fixed=5, n_respondents=20_000)
    table = bank.item_parameters.copy()
    table.loc["q2", ["b1", "b2", "b3"]] += 0.09  # significant in so large a sample
    bank = pybjme.item_bank(table, CODES)
    (row,) = pybjme.fit(data, fixed=bank).drift.itertuples()
    old, new = table.loc["q1"], pybjme.fit(data, fixed=bank.drop(["q1"])).item_parameters.loc["q1"]
    assert_allclose(row.difficulty_shift, (new - old).filter(like="b").mean(), atol=0.004)
    assert_allclose(row.slope_ratio, new.a / old.a, atol=0.004)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.filterwarnings("ignore:These respondents answer")
def test_an_item_that_has_moved_far_makes_no_other_look_moved():
    """The false discovery rate allows a stray item now and then, but not one in every fit."""
    listed = []
    for rng in map(np.random.default_rng, range(6)):
        table = pd.DataFrame({"a": rng.uniform(1, 2.2, 12), "b": rng.normal(0, 0.9, 12), "c": 0.2})
        table.index = [f"q{j}" for j in range(12)]
        difficulties = table.b.to_numpy() + 2 * np.eye(12)[0]
        knows = expit(table.a.to_numpy() * (rng.normal(0.3, 1.1, (2000, 1)) - difficulties))
        data = pd.DataFrame(rng.random(knows.shape) < 0.2 + 0.8 * knows, columns=table.index)
        listed += list(pybjme.fit(data.astype(int), fixed=pybjme.item_bank(table)).drift["item"])
    assert listed.count("q0") == 6
    assert len(listed) <= 8


def test_the_score_test_is_near_the_likelihood_ratio():
    data, bank = drawn(shift=0.3, n_items=12, n_fixed=6, n_categories=2)
    fit, freed = (pybjme.fit(data, fixed=held) for held in (bank, bank.drop(["q1"])))
    ratio = 2 * (freed.log_likelihood - fit.log_likelihood)
    assert_allclose(fit.drift.set_index("item").chi_square["q1"], ratio, rtol=0.15)


def test_the_errors_of_an_estimated_bank_are_no_drift():
    data, bank = drawn(n_items=10, n_fixed=10, n_calibrated=250, n_respondents=5000)
    assert pybjme.fit(data, fixed=bank).drift.empty
    with pytest.warns(pybjme.FitWarning, match="differently from the bank"):
        pybjme.fit(data, fixed=pybjme.item_bank(bank.item_parameters, CODES))


def test_one_bank_item_cannot_be_tested():
    data, bank = drawn(n_items=6, n_fixed=1, n_categories=2, n_respondents=500)
    with pytest.warns(pybjme.FitWarning, match="Drift cannot be tested in 'q1'"):
        assert pybjme.fit(data, fixed=bank).drift.empty


@pytest.mark.filterwarnings("error")
def test_groups_without_a_common_item_are_linked_by_the_bank():
    data, bank = drawn(n_items=12, n_fixed=8)
    is_high = data[["q4", "q8"]].sum(axis=1) > 3
    data = data.drop(columns=["q4", "q8"]).astype(float).assign(form=is_high.map("AB".__getitem__))
    data.loc[is_high, ["q1", "q2", "q3", "q9", "q10"]] = np.nan
    data.loc[~is_high, ["q5", "q6", "q7", "q11", "q12"]] = np.nan
    fit = pybjme.fit(data, fixed=bank, groups="form")
    alone = [pybjme.fit(rows.dropna(axis=1), fixed=bank) for _, rows in data.groupby("form")]
    means, sds, errors = pd.concat([f.population for f in alone]).to_numpy().T[:3]
    assert_allclose(fit.group_means.F1, means, atol=0.01)
    shares = np.array([1 - is_high.mean(), is_high.mean()])
    sd = np.sqrt(shares @ (sds**2 + (means - shares @ means) ** 2))
    expected = shares @ means, sd, np.linalg.norm(shares * errors)
    assert_allclose(fit.population.iloc[0, :3], expected, rtol=0.03)


def test_covariates_and_a_design_leave_the_mean_that_of_all_respondents():
    data, bank = draw(Design(n_items=10, n_fixed=5, cluster_size=25), 0, 0)
    data["age"] = data.q10 + np.random.default_rng(0).normal(size=len(data))
    plain = pybjme.fit(data, fixed=bank, items="q1:q9").population
    regressed = pybjme.fit(data, fixed=bank, items="q1:q9", covariates="age").population
    assert_allclose(regressed[["mean", "sd"]], plain[["mean", "sd"]], atol=0.01)
    assert_allclose(regressed.mean_se, plain.mean_se, rtol=0.05)
    survey = pybjme.fit(data, fixed=bank, items="q1:q9", clusters="cluster")
    by_cluster = survey.scores.F1.groupby(data.cluster).mean() / survey.reliability.item()
    assert_allclose(survey.population.mean_se, by_cluster.sem(), rtol=0.15)


@pytest.fixture(scope="module")
def two():
    return drawn(n_items=16, n_fixed=8, n_factors=2)


def test_new_items_find_their_factors_among_the_bank_s(two):
    data, bank = two
    fit = pybjme.fit(data, fixed=bank)
    assert_array_equal(fit.loadings != 0, np.eye(2)[np.arange(16) % 2])
    assert_allclose(fit.population[["mean", "sd"]], [[MEAN, SD]] * 2, atol=0.09)
    assert_allclose(fit.factor_correlations.iloc[0, 1], 0.4, atol=0.06)
    keys = {"Even": list(data.columns[1::2]), "Odd": list(data.columns[::2])}
    named = pybjme.fit(data, model=keys, fixed=bank)
    assert_allclose(named.population.loc[["Odd", "Even"]], fit.population, atol=0.005)


def test_new_items_may_measure_a_further_factor_which_is_standard(two):
    data, bank = two
    fit = pybjme.fit(data, 2, fixed=bank.drop(["q2", "q4", "q6", "q8"]))
    assert_array_equal(fit.loadings > 0, np.eye(2)[np.arange(16) % 2])
    assert_allclose(fit.population.iloc[0, :2], [MEAN, SD], atol=0.09)
    assert_allclose(fit.population.iloc[1], [0, 1, 0, 0], atol=1e-9)
    # The next bank has the old population, in which the further factor follows by its regression.
    extended = pybjme.item_bank(fit)
    slope = fit.factor_correlations.iloc[0, 1] / fit.population.sd.iloc[0]
    assert_allclose(extended.factor_means, [0, -slope * fit.population["mean"].iloc[0]], atol=1e-9)
    assert_allclose(extended.factor_cov.iloc[0], [1, slope])


@pytest.mark.parametrize("options", [{"general_factor": True}, {"facets": (3,)}])
def test_a_bank_s_general_factor_and_facets_are_held_too(options):
    truth = pybjme.simulate(2000, 18, 3, seed=2, **options)
    asked = {"facets": truth.facets} if "facets" in options else options
    first = pybjme.fit(truth.responses, 3, **asked)
    fit = pybjme.fit(truth.responses, fixed=pybjme.item_bank(first).drop(["item17", "item18"]))
    assert_allclose(fit.loadings, first.loadings, atol=0.06)
    assert_allclose(fit.facets.loading, first.facets.loading)
    assert_allclose(fit.population[["mean", "sd"]] - [0, 1], 0, atol=0.04)
    assert_allclose(pybjme.item_bank(fit).factor_cov, first.factor_correlations, atol=1e-9)
    assert fit.drift.empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": False}, "fixed= needs the refinement"),
        ({"n_factors": 1}, "measure 2 factors"),
        ({"n_factors": range(2, 4)}, "measure 2 factors"),
        ({"general_factor": True}, "general_factor would give"),
        ({"facets": True}, "facets would give"),
        ({"facets": {"Twins": ["q1", "q9"]}}, "'q1' are those of the bank"),
        ({"response_styles": True}, "response_styles would give"),
        ({"factor_cov": np.eye(2)}, "Leave factor_cov out"),
        ({"item_type": {"q1": "gpcm"}}, "in the bank it is 'graded'"),
        ({"items": "q9:q16"}, "has none of them"),
        ({"model": "F1 =~ 0.5*q1 + q3 + q9; F2 =~ q2 + q4"}, "'q1' are those of the bank"),
        ({"model": "F1 =~ q1 + q3 + q2; F2 =~ q2 + q4"}, "'q2' are those of the bank"),
        ({"model": "A =~ q1 + q2 + q9; B =~ q3 + q4 + q10"}, "matches no single factor"),
        ({"fixed": pd.DataFrame({"a": [1]})}, "takes a bank, not a DataFrame"),
    ],
)
def test_what_would_change_the_bank_s_meaning_is_refused(two, options, message):
    data, bank = two
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(data, **{"fixed": bank} | options)
