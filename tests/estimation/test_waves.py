"""Fits over waves, against a plain likelihood, against mirt and against the simulated truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulas import differences, partial_credit_log_p, second_differences
from numpy.testing import assert_allclose, assert_array_equal
from truth.waves import log_likelihoods, posterior_moments

import pybjme
from benchmarks.waves import Design, draw
from pybjme import FitWarning, InputError

SMALL = Design(500, 4, 1, 2, 3, stable=1.0)
MIRT_PANEL = Path(__file__).parents[1] / "reference" / "two_waves.csv"


def fitted(data, k=1, **options):
    return pybjme.fit(data, k, waves="wave", respondent="id", **options)


def codes_of(data):
    wide = data.set_index(["id", "wave"]).filter(like="q").unstack(fill_value=-1)
    return wide.to_numpy().reshape(len(wide), -1, 2).swapaxes(1, 2)


def items_of(fit):
    stable = fit.facets.set_index("item").loading.reindex(fit.loadings.index, fill_value=0)
    return fit.loadings.to_numpy()[:, 0], stable.to_numpy(), fit.intercepts.to_numpy()


def moments_of(fit):
    sds = fit.wave_sds.to_numpy()[:, 0]
    return fit.wave_means.to_numpy()[:, 0], fit.wave_correlations.to_numpy() * np.outer(sds, sds)


@pytest.fixture(scope="module")
def small():
    data = draw(SMALL, 0).data
    return data, fitted(data)


@pytest.fixture(scope="module")
def trial():
    panel = draw(Design(1200, has_arms=True, shift=0.9), 0)
    with pytest.warns(FitWarning, match="1 item shifted between the waves: 'q1'"):
        return panel, fitted(panel.data, None, pattern=panel.pattern, groups="arm")


def test_estimates_and_errors_are_those_of_a_plain_likelihood(small):
    data, fit = small
    patterns, counts = np.unique(codes_of(data), axis=0, return_counts=True)

    def log_likelihood(x):
        (mean, sd, r), slopes, stable, intercepts = np.split(x, [3, 7, 11])
        covariance = [[1, r * sd], [r * sd, sd**2]]
        model = slopes, stable, intercepts.reshape(4, 2), [0, mean], covariance
        return counts @ log_likelihoods(patterns, *model)

    shown = fit.wave_means, fit.wave_sds, fit.wave_correlations
    point = np.r_[[table.iloc[1, 0] for table in shown], *map(np.ravel, items_of(fit))]
    covariance = np.linalg.inv(-second_differences(log_likelihood, point))
    errors = np.sqrt(covariance.diagonal())
    assert fit.n_parameters == len(point) == len(fit.parameters)
    assert np.abs(covariance @ differences(log_likelihood, point) / errors).max() < 0.15
    assert_allclose(fit.log_likelihood, log_likelihood(point), atol=0.3)
    assert_allclose(fit.bic, len(point) * np.log(500) - 2 * fit.log_likelihood)
    shown = fit.wave_means_se, fit.wave_sds_se, fit.wave_correlations_se
    assert_allclose([table.iloc[1, 0] for table in shown], errors[:3], rtol=0.06)
    assert_allclose(fit.mean_changes.iloc[0, :2], [point[0], fit.wave_means_se.iloc[1, 0]], 1e-6)
    assert_allclose(fit.loadings_se.iloc[:, 0], errors[3:7], rtol=0.06)
    assert_allclose(fit.intercepts_se.to_numpy().ravel(), errors[11:], rtol=0.06)


@pytest.mark.filterwarnings("ignore:There is no change for")
def test_scores_use_both_waves_and_change_only_the_answers(small):
    data, fit = small
    codes, (means, covariance) = codes_of(data), moments_of(fit)
    later = posterior_moments([0, 1], codes, *items_of(fit), means, covariance)[0]
    stayed = (codes[:, 1] >= 0).any(axis=1)
    assert_allclose(fit.scores.xs(2, level="wave").F1, later[stayed], atol=0.03)

    variance = covariance.diagonal().mean() + means.var()
    prior = np.full(2, means.mean()), variance * np.eye(2)
    change, se = posterior_moments([-1, 1], codes[stayed], *items_of(fit), *prior)
    assert_array_equal(fit.change.index.get_level_values("respondent"), np.flatnonzero(stayed))
    assert_allclose(fit.change.change, change, atol=0.03)
    assert_allclose(fit.change.se, se, rtol=0.05)
    assert_array_equal(fit.change.is_reliable, fit.change.change.abs() > 1.96 * fit.change.se)
    is_same = (codes[stayed, 0] == codes[stayed, 1]).all(axis=1)
    assert is_same.sum() > 10
    assert_allclose(fit.change.change[is_same], 0, atol=1e-5)


def test_the_likelihood_is_mirt_s():
    fit = fitted(MIRT_PANEL)
    assert_allclose(fit.log_likelihood, -3898.479, atol=0.5)
    assert_allclose(fit.wave_means.iloc[1, 0], -0.6107, atol=0.005)


def test_partial_credit_items_have_their_own_likelihood(small):
    fit = fitted(small[0], item_type="gpcm")
    model = *items_of(fit), *moments_of(fit)
    each = log_likelihoods(codes_of(small[0]), *model, log_p=partial_credit_log_p)
    assert_allclose(fit.log_likelihood, each.sum(), atol=0.3)


def test_an_item_has_one_asymptote_at_all_waves():
    panel = draw(Design(1000, 10, 1, 2, 2, stable=0.5), 0)
    items = panel.pattern.index
    lucky = np.random.default_rng(0).random(panel.data[items].shape) < 0.2
    fit = fitted(panel.data.assign(**(panel.data[items] | lucky)), item_type="3pl")
    assert (fit.parameters.parameter == "guessing").sum() == 10
    assert_allclose(fit.guessing.mean(), 0.2, atol=0.03)
    assert abs(fit.mean_changes.change.item() + 0.6) < 3 * fit.mean_changes.se.item()


def test_dropout_and_a_shifted_item_leave_the_arms_courses_right(trial):
    panel, fit = trial
    arms = np.arange(len(panel.theta)) % 2
    true = np.vstack([panel.theta[arms == arm].mean(axis=0) for arm in (0, 1)])
    assert (np.abs(fit.wave_means - (true - true[0])) <= 3 * fit.wave_means_se).all(axis=None)
    assert (np.abs(fit.wave_correlations - panel.correlations) < 0.15).all(axis=None)

    changes = fit.mean_changes.change
    assert_allclose(changes["treated", 3], np.diff(fit.wave_means.loc["treated"], axis=0).sum(0))
    table = fit.change_differences.loc["treated"]
    assert_allclose(table.difference, changes["treated"] - changes["control"])
    names = ["mean[T1 @ 3, treated]", "mean[T1 @ 1, treated]", "mean[T1 @ 3, control]"]
    weights = np.array([1, -1, -1])
    assert_allclose(table.se[3, "T1"] ** 2, weights @ fit.vcov.loc[names, names] @ weights, 1e-5)


def test_a_shift_is_listed_by_wave_and_the_models_of_invariance_show_it(trial):
    dif = trial[1].dif
    assert dif[["item", "parameter"]].drop_duplicates().to_numpy().tolist() == [["q1", "intercept"]]
    assert {*zip(dif.group, dif.wave, strict=True)} >= {("control", 2), ("treated", 2)}
    assert (np.abs(dif.estimate - 0.9) < 3 * dif.se).all()
    table = trial[1].invariance()
    # Twelve slopes, or 36 intercepts, at two later waves, less the two traits' units or origins.
    # The shifted item has four parameters at those waves, and two at all waves in the second arm.
    assert table.lr_df[1:].tolist() == [2 * (12 - 2), 2 * (36 - 2), 2 * 4 + 3 * 2]
    assert table.lr_p_value["metric"] > 0.01 > 1e-6 > table.lr_p_value[2:].max()
    assert table.n_parameters["partial"] == trial[1].n_parameters


@pytest.mark.filterwarnings("ignore:1 item shifted")
@pytest.mark.parametrize(
    "alter",
    [
        lambda rows: rows.q1.mask(rows.wave == 1, rows.q1.clip(upper=2)),
        lambda rows: rows.q1.mask(rows.wave == 2, 0),
        lambda rows: rows.q1.mask(
            (rows.wave == 2) & (rows.arm == "treated"), rows.q1.clip(lower=2)
        ),
    ],
    ids=["an option is new", "one answer throughout", "in one arm"],
)
def test_a_shifted_item_has_no_say_in_the_changes(alter):
    data = draw(Design(800, 8, 1, 2, has_arms=True), 0).data
    fit = fitted(data.assign(q1=alter(data)), groups="arm")
    without = fitted(data.drop(columns="q1"), groups="arm", dif=False)
    assert set(fit.dif["item"]) == {"q1"}
    assert_allclose(fit.mean_changes.change, without.mean_changes.change, atol=0.025)


@pytest.mark.parametrize(
    ("alter", "warning"),
    [
        (lambda rows: rows.filter(like="q").add(rows.wave == 2, axis=0), "wave 2 most items have"),
        (lambda rows: {"wave": rows.wave.mask(rows.index < 6, rows.wave - 1)}, r"waves 0 \(\d\)"),
    ],
)
@pytest.mark.filterwarnings("ignore:At the wave 1 most")
def test_a_wave_that_looks_like_a_mistake_is_named(small, alter, warning):
    with pytest.warns(UserWarning, match=warning):
        fitted(small[0].assign(**alter(small[0])), dif=False, items="q*")


@pytest.mark.parametrize("options", [{"dif": False}, {"anchors": ["q1", "q2", "q3", "q4"]}])
def test_items_that_are_held_equal_are_not_freed(options):
    data = draw(Design(600, 6, 1, 2, shift=0.9), 0).data
    assert "q1" not in set(fitted(data, **options).dif["item"])


def test_the_structure_is_found_from_all_waves():
    panel = draw(Design(500), 1)
    fit = fitted(panel.data, "auto")
    is_first = (fit.loadings != 0).to_numpy() == (fit.loadings.iloc[0] != 0).to_numpy()
    assert_array_equal(is_first[:, 0], panel.pattern.T1 == 1)
    assert fit.factor_choice.set_index("n_factors").bic.idxmin() == 2


def test_weights_count_as_repeated_respondents(small):
    data = small[0]
    twice = pd.concat([data, data[data.id < 200].assign(id=lambda rows: rows.id + 1000)])
    weighted = fitted(data.assign(n=1 + (data.id < 200)), weights="n")
    assert_allclose(weighted.mean_changes.iloc[:, :2], fitted(twice).mean_changes.iloc[:, :2], 0.02)


def test_clusters_that_change_together_widen_the_errors_as_they_do_for_sums():
    panel = draw(Design(600, 6, 1, 2, has_dropout=False), 0)
    noisy = np.diff(panel.theta[:, :, 0])[:, 0] + np.random.default_rng(0).normal(size=600)
    clusters = noisy.argsort().argsort() // 10
    fit, plain = fitted(panel.data, clusters=clusters), fitted(panel.data)
    gains = plain.sum_scores().F1.unstack().diff(axis=1)[2]
    ratio = gains.groupby(clusters).mean().sem() / gains.sem()
    assert ratio > 1.3
    assert_allclose(fit.mean_changes.se / plain.mean_changes.se, ratio, rtol=0.15)


def test_covariates_have_an_effect_at_each_wave():
    panel = draw(Design(800, 6, 1, 2), 0)
    x = panel.theta[:, 1, 0] + np.random.default_rng(0).normal(size=800)
    fit = fitted(panel.data.assign(x=x[panel.data.id]), covariates="x", items="q*")
    table = fit.regression.set_index("factor")
    true = [np.polyfit(x, panel.theta[:, t, 0], 1)[0] for t in (0, 1)]
    assert (np.abs(table.estimate[["F1 @ 1", "F1 @ 2"]] - true) < 3 * table.se).all()
    assert_allclose(fit.wave_means.F1, [0, -0.6], atol=0.1)


def test_a_small_survey_with_covariates_has_its_models_of_invariance():
    data = draw(Design(80, 8), 0).data
    x = np.random.default_rng(0).normal(size=80)
    options = {"covariates": "x", "clusters": np.arange(80) // 2, "items": "q*", "dif": False}
    table = fitted(data.assign(x=x[data.id]), 2, **options).invariance()
    assert (table.lr_p_value[1:] > 0.001).all()


def test_the_items_serve_as_a_bank_for_one_occasion():
    data = draw(Design(1500, 6, 1, 2, has_dropout=False, stable=1.2), 0).data
    fit = fitted(data)
    later = pybjme.fit(data[data.wave == 2], fixed=fit, items="q*")
    expected = [fit.wave_means.F1[2], fit.wave_sds.F1[2]]
    assert_allclose(later.population.iloc[0, :2], expected, atol=0.02)
    assert_allclose(fit.score(data), pybjme.item_bank(fit).score(data), atol=0.01)


@pytest.mark.parametrize("function", [pybjme.explore, pybjme.polychoric])
def test_what_takes_rows_for_respondents_refuses_waves(small, function):
    with pytest.raises(InputError, match="and so no waves="):
        function(small[0], waves="wave", respondent="id")


def test_an_item_may_be_absent_from_a_wave():
    data = draw(Design(500, 6, 1, 2, 3), 0).data
    data = data.assign(q1=data.q1.mask(data.wave == 1), q2=data.q2.mask(data.wave == 2))
    fit = fitted(data)
    codes = codes_of(data.fillna(-1).astype(int))
    assert {"q1", "q2"}.isdisjoint(fit.facets["item"])
    each = log_likelihoods(codes, *items_of(fit), *moments_of(fit))
    assert_allclose(fit.log_likelihood, each.sum(), atol=0.3)


def test_what_nothing_identifies_is_nan():
    panel = draw(Design(400, 8, has_dropout=False), 0)
    data = panel.data.astype(float)
    data.loc[data.wave == 2, panel.pattern.index[::2]] = np.nan
    data = data[data.wave != np.where(data.id < 200, 1, 3)]
    with pytest.warns(FitWarning) as caught:
        fit = fitted(data, None, pattern=panel.pattern, dif=False)
    assert "The means of 'T1 @ 2' are NaN" in str(caught[0].message)
    assert "nobody took part in both waves" in str(caught[1].message)
    assert fit.wave_means.isna().sum().tolist() == [1, 0]
    assert fit.wave_correlations.loc[1, 3].isna().all(axis=None)


def test_a_small_trial_has_errors_of_the_size_of_its_sums():
    panel = draw(Design(60, 8, has_dropout=False), 0)
    fit = fitted(panel.data, None, pattern=panel.pattern, dif=False)
    sums = fit.sum_scores().T1.unstack()
    of_sums = (sums[3] - sums[1]).sem() / sums[1].std()
    assert of_sums < fit.mean_changes.se[3, "T1"] < 2 * of_sums


@pytest.mark.filterwarnings("ignore:There is no change for")
def test_a_saved_fit_has_all_its_tables(trial, tmp_path):
    fit = trial[1]
    fit.save(tmp_path / "fit.bjme")
    loaded = pybjme.load(tmp_path / "fit.bjme")
    for name in ("change", "change_differences", "dif", "scores", "loadings_se", "item_fit"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name))
    assert loaded.summary() == fit.summary()
    assert loaded.log_likelihood == fit.log_likelihood


@pytest.mark.filterwarnings("ignore:There is no change for")
def test_a_cluster_gives_the_same_fit(small):
    distributed, dd = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.Client(processes=False, n_workers=2, **addresses) as client:
        fit = fitted(dd.from_pandas(small[0], npartitions=3), client=client)
        assert_allclose(fit.mean_changes, small[1].mean_changes, atol=0.003)
    assert_allclose(fit.change.change, small[1].change.change, atol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"facets": True},
        {"general_factor": True},
        {"response_styles": True},
        {"refine": False},
        {"factor_cov": "identity"},
        {"penalty": 5},
        {"model": "F =~ q1 + q2 + q3 + q4\nF ~~ NA*F"},
        {"model": "F =~ a*q1 + a*q2 + q3 + q4"},
        {"model": "F =~ 1*q1 + 1*q2 + q3 + q4"},
    ],
)
def test_what_waves_cannot_take_is_refused_by_name(small, options):
    with pytest.raises(InputError) as refusal:
        fitted(small[0], **options)
    assert {"waves", *options} <= {option.name for option in refusal.value.advice.options}


def test_data_that_cannot_show_a_change_are_refused(small):
    data, fit = small
    with pytest.raises(InputError, match="only the wave 1"):
        fitted(data[data.wave == 1])
    with pytest.raises(InputError, match="occurs at two waves"):
        fitted(data.assign(id=range(len(data))))
    with pytest.raises(InputError, match="does not take a fit with waves"):
        fit.stability()


def test_the_baseline_is_each_respondent_s_first_wave_with_answers(tmp_path):
    data = draw(Design(150, 8, has_dropout=False), 0).data
    items = data.filter(like="q").columns
    data[items] = data[items].mask((data.id == 0) & (data.wave == 1), axis=0)
    data = data[((data.id != 1) | (data.wave > 1)) & ((data.id != 2) | (data.wave == 1))]
    fitted(data, dif=False).save(tmp_path / "fit.bjme")
    with pytest.warns(pybjme.DataWarning, match=r"no change for 1 respondent .* waves: 2\."):
        baselines = pybjme.load(tmp_path / "fit.bjme").change.baseline
    assert baselines.xs(3, level="wave").tolist() == [2, 2] + [1] * 147


def test_a_cross_loading_gives_no_change():
    panel = draw(Design(400, 8, 2, 2, 3), 0)
    data, pattern = panel.data.copy(), pd.DataFrame(panel.pattern).astype(float)
    own = data.filter(like="q").columns[pattern.iloc[:, 1] != 0]
    pattern.iloc[:, 1] = 1
    pattern.iloc[np.flatnonzero(pattern.iloc[:, 0])[0], 1] = 0
    data[own] = data[own].mask((data.wave == 2) & (data.id < 50), axis=0)
    fit = fitted(data, None, pattern=pattern.to_numpy(), dif=False)
    with pytest.warns(pybjme.DataWarning) as caught:
        rows = fit.change.reset_index()
    assert "fewer rows of 'F2'" in str(caught[-1].message)
    assert set(rows[rows.respondent < 50].factor) == {"F1"}
    assert set(rows.factor) == {"F1", "F2"}
