"""Tables of item parameters, as a fit writes them and as users bring them."""

import io

import numpy as np
import pandas as pd
import pytest
from bank_formulas import ONE, REFERENCE, curves, draw, mirt_bank
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pybjme
from pybjme import InputError
from pybjme._api.bank import calibration_of
from pybjme._api.fit import from_bytes
from pybjme._result.calibration import _inverse
from pybjme._result.fit import _PROBABILITIES_AT_ONCE, results_of

PLAIN = pd.DataFrame({"a": [2.0, -1.0], "b1": [-0.5, 1.0], "b2": [1.0, np.nan]}, ["x", "y"])
CODES = [[1, 2, 3], [1, 2]]


def from_text(text, categories=CODES, **options):
    return pybjme.item_bank(io.StringIO(text.replace("|", "\n")), categories, **options)


@pytest.mark.parametrize(
    "text",
    [
        "item,a,b1,b2|x,2,-0.5,1|y,-1,1,",
        "item_order,item_id,item_model,a,cb1,cb2,NCAT|1,x,GR,2,-0.5,1,3|2,y,GR,-1,1,NA,2",
        '"","a1","d1","d2","d","g","u"|"x",2,1,-2,NA,NA,NA|"y",-1,NA,NA,1,0,1',
        "Item,Label,a,s.e.,c1,s.e.,c2,s.e.|1,x,2,0.1,1,0.1,-2,0.2|2,y,-1,0.1,1,0.1,,",
        "Item,Label,a,c,b,c1,c2|1,x,2,,,1,-2|2,y,-1,1,1,,",
        "name;Slope;b 1;b 2;c|x;2,0;-0,5;1,0;0|y;-1,0;1,0;;0",
        "item\ta\tb2\tb1\td1\td2\ta_se|x\t2\t1\t-0.5\t1\t-2\t0.1|y\t-1\t\t1\t1\t\t0.1",
    ],
)
def test_every_layout_gives_the_same_items(text):
    assert_frame_equal(from_text(text).item_parameters, PLAIN)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_written_table_is_read_back(bank, tmp_path, suffix):
    path = tmp_path / f"items.{suffix}"
    getattr(bank.item_parameters, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path)
    assert_frame_equal(pybjme.item_bank(path, ONE).item_parameters, bank.item_parameters)


def test_the_difficulties_are_mirt_s(bank):
    theirs = pd.read_csv(REFERENCE / "mirt_bank_one_difficulties.csv", index_col=0)
    theirs["b1"] = theirs.b1.fillna(theirs.b)
    assert_allclose(bank.item_parameters.iloc[:, :5], theirs.iloc[:, :5], atol=1e-6)
    read = mirt_bank("one_difficulties", ONE, item_type={"q6:q7": "gpcm"})
    assert_frame_equal(read.item_parameters, bank.item_parameters, atol=1e-5)


@pytest.mark.parametrize("text", ["item,a,b|x,1,0.5|y,2,-1", "item,a,d|x,1,-0.5|y,2,2"])
def test_scaling_multiplies_the_logit(text):
    table = from_text(text, None, scaling=1.7).item_parameters
    assert_allclose(table, [[1.7, 0.5], [3.4, -1]])


def test_categories_go_by_length_or_by_item():
    words = ["never", "at times", "often"]
    assert pybjme.item_bank(PLAIN, {"x": words}).categories == {"x": tuple(words), "y": (0, 1)}
    assert pybjme.item_bank(PLAIN, CODES).categories == {"x": (1, 2, 3), "y": (1, 2)}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("item,a,b1,b2|x,1,1,0|y,1,0,1", {}, "thresholds of 'x' are out of order"),
        ("item,a,b1,b2|x,1,0,1|y,-1,0,1", {}, "thresholds of 'y' are out of order"),
        ("item,a,b1,b2|x,1,,1|y,1,0,1", {}, "threshold of 'x' is blank"),
        ("item,a,b1,b2|x,1,0,1|y,1,0,", {"categories": None}, "answers to 'x' are coded"),
        ("item,a,b1,b2|x,1,0,1|y,1,0,", {"categories": [1, 2, 3]}, "'y' has 1 threshold"),
        ("item,a,b|x,1,0|y,1,0", {"categories": [[0, 1], [1, 2]]}, "of the same length"),
        ("item,a,b,c|x,1,0.5,0|y,1,1,20", {}, "'c' is read as guessing, and for 'y'"),
        ("item,a,b1,b2,g|x,1,0,1,0.2|y,1,0,,0.2", {}, "'g' gives 'x' a lower asymptote"),
        ("item,a,b,g,model|x,1,0,0.2,2PL|y,1,0,0.2,3PL", {}, "'g' gives 'x' a lower asymptote"),
        ("item,a,b|x,1,0|y,1,0", {"item_type": {"y": "3pl"}}, "no guessing for 'y'"),
        ("item,a,b,c|x,1,-0.2,0.2|y,2,-0.1,0.2", {}, "could hold guessing or intercepts"),
        ("item,a,b,c,g|x,1,0,0.2,0.2|y,1,0,0.1,0.1", {}, "Keep one of the two"),
        ("item,a1,d,g,u|x,1,0,0,1|y,1,0,0,0.9", {}, "'u' gives 'y' an upper asymptote"),
        ("item,a,b,tau|x,1,0,1|y,1,0,1", {}, "not known: 'tau'"),
        ("item,a,slope,b|x,1,1,0|y,1,1,0", {}, "'a' and 'slope' hold the same"),
        ("item,b|x,1|y,0", {}, "no slopes"),
        ("item,a,b|x,1,0|y,,0", {}, "no slope for 'y'"),
        ("item,a,b|x,1,0|y,1,", {}, "no difficulty or intercept for 'y'"),
        ("item,a,b|x,1,0|y,0,1", {}, "slope of 'y' is zero"),
        ("item,a,b|x,1,0|x,1,0", {}, "several rows for 'x'"),
        ("item,a,b|x,1,0|y,1,0|z,1,high", {}, "'z' has 'high' in the column 'b'"),
        ("item,a,b,d1,d2|x,1,0.5,1,-1|y,1,0,1,-1", {}, "'x', 'y' disagree"),
        ("item,a,b,ncat|x,1,0,2|y,1,0,5", {}, "thresholds of 'y'"),
        ("item,a,b,model|x,1,0,GR|y,1,0,nominal", {}, "'y' has the type 'nominal'"),
        ("item,a,b,model|x,1,0,GR|y,1,0,GPC", {"item_type": "gpcm"}, "type of 'x' is given both"),
        ("item,a1,ak0,ak1,d0,d1|x,1,0,1,0,1|y,1,0,0.7,0,1", {}, "'ak1' is not 1 for 'y'"),
        ("item,a,b|x,1,0|y,1,0", {"scaling": 0}, "scaling"),
        ("item,a,b|x,1,0|y,1,0", {"factor_cov": np.eye(2)}, "1 × 1 finite"),
        ("item,a1,a2,d|x,1,0,0|y,0,1,0", {"factor_cov": np.ones((2, 2))}, "positive definite"),
    ],
)
def test_a_faulty_table_is_refused_by_name(text, options, message):
    with pytest.raises(InputError, match=message):
        from_text(text, **options)


def test_a_fit_takes_no_description(fit):
    with pytest.raises(InputError, match="scaling= describes a table"):
        pybjme.item_bank(fit, scaling=1.7)


def assert_gives_back_the_items(fit):
    ours = results_of(fit).record.parameters
    read = calibration_of(pybjme.item_bank(fit.item_parameters, fit.categories)).parameters
    assert (read.roles, read.kinds.types) == (ours.roles, ours.kinds.types)
    assert_allclose(read.loadings, ours.loadings)
    assert_allclose(read.intercepts[read.has_intercept], ours.intercepts[ours.has_intercept])


def test_the_table_of_a_fit_gives_back_its_items(fit, survey_fit, two_factors, with_facet):
    assert_gives_back_the_items(fit)
    assert_gives_back_the_items(survey_fit)
    assert_gives_back_the_items(pybjme.fit(draw(two_factors, 500)[0], 2, min_loading=0))
    options = {"facets": {"twins": ["f0", "f1", "f2"]}, "response_styles": "acquiescence"}
    assert_gives_back_the_items(pybjme.fit(draw(with_facet, 500)[0], 1, **options))


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning", "ignore::pybjme.DataWarning")
def test_items_without_difficulties_keep_their_intercepts(answers):
    noise = np.arange(len(answers)) % 3
    data = answers.assign(q6=answers.q6.replace(1, 0), noise=noise)
    pattern = np.r_[np.ones(8), 0][:, None]
    fit = pybjme.fit(
        data, 1, item_type={"q6": "gpcm"}, categories={"q6": range(4)}, pattern=pattern
    )
    table, errors = fit.item_parameters, fit.item_parameters_se
    assert (
        list(table.index[table.b1.isna()]) == list(table.index[table.d1.notna()]) == ["q6", "noise"]
    )
    assert_allclose(errors.loc[["q6", "noise"], "d1":], fit.intercepts_se.loc[["q6", "noise"]])
    assert_gives_back_the_items(fit)


def test_the_table_describes_the_fit_s_curves(fit):
    by_table = np.hstack(curves(pybjme.item_bank(fit), fit.scores.to_numpy()))
    assert_allclose(by_table, fit.predict_proba(), atol=1e-9)


def test_the_difficulties_errors_are_those_of_draws_from_vcov(fit):
    table = fit.parameters
    # A hundredth of the spread keeps the difficulties linear in the draws.
    draws = np.random.default_rng(0).multivariate_normal(table.estimate, fit.vcov / 1e4, 20_000)
    for item, kind in fit.item_types.items():
        a, *d = draws[:, table.item == item].T
        b = -(np.diff(d, axis=0, prepend=0) if kind == "gpcm" else np.array(d)) / a
        expected = 100 * np.std([a, *b], axis=1)
        assert_allclose(fit.item_parameters_se.loc[item].dropna(), expected, rtol=0.02)


def test_without_vcov_only_the_slopes_have_errors(answers):
    fit = pybjme.fit(answers, 1)
    post = results_of(fit).post
    post.known["standard_errors"] = post.get("standard_errors")._replace(correlations=None)
    with pytest.warns(pybjme.FitWarning, match="need vcov"):
        errors = fit.item_parameters_se
    assert_allclose(errors.a, fit.loadings_se.F1)
    assert errors.drop(columns="a").isna().all(axis=None)
    variances = np.hstack([fit.loadings_se, fit.intercepts_se])[0] ** 2
    assert_allclose(calibration_of(pybjme.item_bank(fit)).item_covariances[0], np.diag(variances))


def test_an_item_s_covariance_is_that_given_all_other_parameters(survey_fit):
    table, precision = survey_fit.parameters, np.linalg.inv(survey_fit.vcov)
    covariances = calibration_of(pybjme.item_bank(survey_fit)).item_covariances
    for item, covariance in zip(survey_fit.loadings.index, covariances, strict=True):
        rows = (table.item == item) & table.group.isna()
        assert_allclose(covariance, np.linalg.inv(precision[np.ix_(rows, rows)]), rtol=1e-3)


def test_dropping_items_leaves_the_others_as_they_were(fit):
    whole = pybjme.item_bank(fit)
    rest = whole.drop(["q1", "q8"])
    assert_frame_equal(rest.item_parameters, whole.item_parameters[1:-1].drop(columns="b4"))
    expected = calibration_of(whole).item_covariances[1:-1, :4, :4]
    assert_allclose(calibration_of(rest).item_covariances, expected)
    assert whole.drop(pd.Index([])).items == whole.items
    with pytest.raises(InputError, match="every item"):
        whole.drop("q*")
    with pytest.raises(InputError, match="'q9'"):
        whole.drop("q9")


def test_a_saved_bank_is_the_same_bank(survey_fit, two_factors, with_facet, tmp_path):
    for bank in (pybjme.item_bank(survey_fit), two_factors, with_facet):
        bank.save(tmp_path / "first")
        loaded = pybjme.load(tmp_path / "first")
        loaded.save(tmp_path / "second")
        assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()
        data = draw(bank, 20)[0]
        assert_frame_equal(loaded.score(data, se=True), bank.score(data, se=True))
        assert repr(loaded) == repr(bank)


def test_a_damaged_or_later_bank_is_refused(bank, tmp_path, monkeypatch):
    path = tmp_path / "bank"
    bank.save(path)
    content = path.read_bytes()
    assert from_bytes(content).items == bank.items
    path.write_bytes(content[:-200])
    with pytest.raises(InputError, match="truncated or damaged"):
        pybjme.load(path)
    with monkeypatch.context() as patch:
        patch.setitem(pybjme._saving.archive.VERSIONS, "pybjme bank", 2)
        bank.save(path)
    with pytest.raises(InputError, match="newer pybjme, in format 2"):
        pybjme.load(path)


def test_the_repr_shows_the_answers_the_population_and_the_items():
    assert repr(pybjme.item_bank(PLAIN, CODES, factor_means=0.5, factor_cov=4)).splitlines() == [
        "Item bank of 2 items and 1 factor (graded response)",
        "Answers: 1, 2, 3; 1, 2",
        "Population: F1 has mean 0.50 and sd 2.00",
        "",
        "      a    b1   b2",
        "x  2.00 -0.50 1.00",
        "y -1.00  1.00     ",
    ]


def test_probabilities_that_take_several_runs_are_those_of_the_table():
    fit = pybjme.fit(pybjme.simulate(3000, 12, 1).responses, 1)
    by_table = np.hstack(curves(pybjme.item_bank(fit), fit.scores.to_numpy()))
    assert by_table.size > 2 * _PROBABILITIES_AT_ONCE
    assert_allclose(by_table, fit.predict_proba(), atol=1e-9)


@pytest.mark.parametrize("smallest", [0.1, 1e-10, -1e-9])
def test_the_inverse_raises_only_eigenvalues_under_the_rounding(smallest):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    values = np.linspace(smallest, 2, 20)
    expected = (vectors / np.maximum(values, 2 * np.finfo(np.float32).eps)) @ vectors.T
    assert_allclose(_inverse((vectors * values) @ vectors.T), expected, rtol=1e-6)
