import subprocess
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from formulas import codes_of, differences, regression_log_likelihoods, second_differences
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import pybjme
from benchmarks.surveys import Schools
from pybjme._control import DEFAULT
from pybjme._engine import blocks
from pybjme._responses.survey import Survey
from pybjme._result.fit import results_of

pytestmark = pytest.mark.filterwarnings("error")
DESIGN = {"items": "q*", "sampling_weights": "weight", "clusters": "school"}


@pytest.fixture(scope="module")
def data():
    return Schools(0.5).draw(0)


@pytest.fixture(scope="module")
def fit(data):
    return pybjme.fit(data, 3, **DESIGN)


@pytest.fixture(scope="module")
def one_factor(data):
    """A fit with a stratum of one cluster, its inverse information, and its weighted scores."""
    data = data.assign(stratum=np.minimum(data.school // 10 + (data.school == 79), 8))
    options = DESIGN | {"items": "q0,q3,q6,q9", "strata": "stratum"}
    fit = pybjme.fit(data, 1, **options)
    codes, weights = codes_of(data[fit.loadings.index]), data.weight.to_numpy()

    def each(point):
        model = point[:4, None], point[4:].reshape(4, 3), np.zeros((len(codes), 1)), np.eye(1)
        return weights * regression_log_likelihoods(codes, *model, 41)

    point = fit.parameters.estimate.to_numpy()
    bread = np.linalg.inv(-second_differences(lambda p: each(p).sum(), point))
    assert fit.log_likelihood == pytest.approx(each(point).sum() / weights.mean(), abs=0.1)
    return data, fit, bread, differences(each, point)


def test_the_estimates_maximise_the_weighted_likelihood(one_factor):
    _, fit, bread, scores = one_factor
    assert np.abs(bread @ scores.sum(axis=0) / fit.parameters.se).max() < 0.05
    assert "Strata with only one cluster: 1." in fit.summary()


@pytest.mark.needs_r
def test_rs_survey_package_gives_the_same_errors_from_the_scores(one_factor, tmp_path):
    data, fit, bread, scores = one_factor
    table = pd.DataFrame(scores @ bread / data[["weight"]].to_numpy(), data.index).add_prefix("s")
    table.join(data[["weight", "school", "stratum"]]).to_csv(tmp_path / "s.csv", index=False)
    script = """
    options(survey.lonely.psu = "adjust")
    d <- read.csv("s.csv")
    design <- survey::svydesign(~school, strata = ~stratum, weights = ~weight, data = d)
    write.csv(vcov(survey::svytotal(d[1:16], design)), row.names = FALSE)
    """
    text = subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path, text=True)
    theirs, errors = np.loadtxt(text.splitlines()[1:], delimiter=","), fit.parameters.se
    np.testing.assert_allclose((fit.vcov - theirs) / np.outer(errors, errors), 0, atol=0.02)


def test_nothing_depends_on_the_weights_scale_or_the_rows_order(data, fit):
    other = pybjme.fit(data.assign(weight=data.weight * 1e4)[::-1], 3, **DESIGN)
    np.testing.assert_allclose(other.loadings, fit.loadings, atol=2e-3)
    np.testing.assert_allclose(other.parameters.se, fit.parameters.se, rtol=0.03)
    assert other.fit_indices.c2 == pytest.approx(fit.fit_indices.c2, rel=0.005)
    assert (other.n_respondents, other.bic) == (len(data), pytest.approx(fit.bic, abs=1))


def test_repeating_each_respondent_within_a_cluster_adds_nothing():
    answers = pybjme.simulate(700, 12, 2, correlation=0.3).responses
    once = pybjme.fit(answers, "auto")
    copies = answers.loc[answers.index.repeat(6)]
    fit = pybjme.fit(copies.reset_index(drop=True), "auto", clusters=copies.index, facets=True)
    assert "Design effect 6.0" in fit.summary()
    assert (fit.loadings != 0).equals(once.loadings != 0)
    assert (len(fit.facets), fit.min_loading) == (0, 0)
    assert fit.fit_indices.c2 == pytest.approx(once.fit_indices.c2, rel=0.02)
    assert (fit.parameters.se / once.parameters.se).mean() == pytest.approx(1, abs=0.03)
    parallel = [own.factor_choice.parallel[0] for own in (fit, once)]
    assert parallel[0] == pytest.approx(parallel[1], abs=0.06)
    widths = [(found := own.stability(30)).upper - found.lower for own in (fit, once)]
    assert (widths[0] / widths[1])[once.loadings != 0].mean(axis=None) == pytest.approx(1, abs=0.15)


def test_the_tests_of_groups_allow_for_clusters_that_shift_single_items():
    data = Schools(of_items=0.5).draw(0)
    fit = pybjme.fit(data, 3, groups="group", **DESIGN)
    naive = pybjme.fit(data, 3, groups="group", items="q*", dif=False)
    assert len(fit.dif) == 0
    allowed, ignored = (own.invariance().lr_chi_square.scalar for own in (fit, naive))
    assert allowed < 0.8 * ignored
    assert (fit.group_means_se / naive.group_means_se).loc[1].min() > 1.6


def test_merged_clusters_and_subsamples_give_the_errors_of_the_whole():
    answers, rng = pybjme.simulate(12_000, 15, 3).responses, np.random.default_rng(0)
    design = {"sampling_weights": rng.lognormal(0, 0.5, 12_000), "strata": np.arange(12_000) % 50}
    whole = replace(DEFAULT, most_clusters=10**6, ample_answers=10**6)
    quick = replace(DEFAULT, design_effect_work=1, survey_work=0)
    fit, exact = (pybjme.fit(answers, 3, _control=own, **design) for own in (quick, whole))
    np.testing.assert_allclose(fit.parameters.se, exact.parameters.se, rtol=0.1)
    assert (fit.parameters.se / exact.parameters.se).mean() == pytest.approx(1, abs=0.02)
    assert fit.fit_indices.c2 == pytest.approx(exact.fit_indices.c2, rel=0.03)


def test_sparse_rows_with_frequencies_have_the_errors_of_their_copies():
    answers, rng = pybjme.simulate(1200, 120, 3, 2).responses, np.random.default_rng(0)
    options = {"pattern": pybjme.simulate(1200, 120, 3, 2).loadings != 0}
    answers, weights = (
        answers.where(rng.random(answers.shape) < 0.25),
        np.where(np.arange(1200) % 10, 1, 30),
    )
    fit = pybjme.fit(answers, 3, weights=weights, **options)
    copied = pybjme.fit(
        answers.to_numpy().repeat(weights, axis=0), 3, pattern=options["pattern"].to_numpy()
    )
    np.testing.assert_allclose(fit.parameters.se, copied.parameters.se, rtol=0.1)


def test_a_fit_with_dif_keeps_the_design_effects_that_its_tests_need():
    data = Schools(of_items=0.5).draw(0)
    data["q0"] = np.minimum(data.q0 + data.group, 3)
    options = DESIGN | {"groups": "group", "pattern": Schools().slopes != 0}
    with warnings.catch_warnings(action="ignore"):
        fits = [pybjme.fit(data, 3, dif=dif, **options) for dif in (False, True)]
        table = pybjme.compare_fits(*fits)
    assert len(fits[1].dif)
    plain = 2 * table.log_likelihood.diff().iloc[1] / results_of(fits[1]).record.design_effect
    assert table.lr_chi_square.iloc[1] < 0.8 * plain


def test_plotted_intervals_have_the_designs_degrees_of_freedom(data):
    """Six clusters and one covariate leave four."""
    with warnings.catch_warnings(action="ignore"):
        fit = pybjme.fit(data.assign(school=data.school % 6), 1, covariates="b", **DESIGN)
    (bar,) = pybjme.plots.regression(fit, Figure().subplots()).collections[0].get_segments()
    effect = fit.regression.iloc[0]
    assert np.ptp(bar[:, 0]) / bar[:, 0].mean() == pytest.approx(
        2 * 2.7764 * effect.se / effect.estimate, rel=1e-3
    )


def test_booklets_give_the_same_in_either_layout(monkeypatch):
    answers, rows = pybjme.simulate(4000, 48, 1, 2).responses, np.arange(4000)
    answers = answers.where((np.arange(48) // 4 - rows[:, None]) % 12 < 3)
    fit = pybjme.fit(answers, 1, clusters=rows // 50)
    assert "60% of the pairs of items never met, and other items link them." in fit.summary()
    errors = fit.parameters.se
    monkeypatch.setattr(blocks, "suits_sparse_layout", lambda *_: False)
    np.testing.assert_allclose(
        pybjme.fit(answers, 1, clusters=rows // 50).parameters.se, errors, rtol=0.01
    )


@pytest.mark.parametrize(("n_common", "message"), [(0, "no others link"), (2, "Only one or two")])
def test_links_that_are_missing_or_thin_get_a_warning(n_common, message):
    answers = pybjme.simulate(3000, 20, 1).responses.astype(float)
    answers.iloc[:1500, 10 + n_common :] = answers.iloc[1500:, :10] = np.nan
    with pytest.warns(pybjme.DataWarning, match=message) as caught:
        pybjme.fit(answers, 1)
    assert len(str(caught[0].message)) < 350


@given(seed=st.integers(0, 1000), most=st.integers(2, 40))
def test_merging_clusters_and_halving_them_keep_the_variance(seed, most):
    rng = np.random.default_rng(seed)
    survey = Survey(strata=np.repeat(range(4), rng.integers(2, 9, 4)))
    n, merged = len(survey.strata), survey.merged(most)
    # A quadratic form's expectation for independent values of variance one is its trace.
    members = np.eye(len(merged.sizes))[merged.of_respondents].T
    assert (merged.deviations(members) ** 2).sum() == pytest.approx(n)
    assert np.abs(merged.deviations(members @ survey.strata[:, None])).max() < 1e-9
    assert ((survey.half_sample(rng) - 1) ** 2).sum() == pytest.approx(n)


def test_weights_that_are_not_whole_point_to_sampling_weights(data):
    with pytest.warns(pybjme.DataWarning, match="not whole numbers.*sampling_weights="):
        pybjme.fit(data, 3, items="q*", weights=data.weight / data.weight.mean())


def test_few_clusters_get_a_warning(data):
    with pytest.warns(pybjme.DataWarning, match="only 7 degrees of freedom"):
        pybjme.fit(data, 3, items="q*", clusters=data.school % 8)
    with pytest.warns(pybjme.DataWarning, match="groups True lie in fewer than 10 clusters"):
        pybjme.fit(data, 3, items="q*", clusters="school", groups=data.school < 4, dif=False)


def test_polychoric_correlations_use_the_sampling_weights(data):
    counts = data.weight.round() + 1
    found = pybjme.polychoric(data, items="q*", sampling_weights=counts / 7)
    repeated = pybjme.polychoric(data.loc[data.index.repeat(counts)], items="q*")
    np.testing.assert_allclose(found, repeated, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "group", "clusters": "school"}, "cannot be combined with clusters="),
        ({"clusters": "school", "refine": False}, "clusters= needs the refinement"),
        ({"clusters": "school", "strata": "school"}, "80 clusters in 80 strata, no variance"),
        ({"clusters": "shool"}, "Did you mean 'school'"),
        ({"strata": [1, 2]}, r"strata= has the shape \(2,\)"),
        ({"clusters": "gap"}, "The cluster is missing in 1 row, first in row 4"),
        ({"sampling_weights": "x"}, "Weights must be finite numbers, zero or more"),
    ],
)
def test_a_design_that_cannot_work_is_refused(data, options, message):
    data = data.assign(gap=data.school.where(np.arange(len(data)) != 3))
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(data, 3, items="q*", **options)
