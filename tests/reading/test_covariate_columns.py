"""Covariates as they are named, given, coded and missing."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._saving import to_bytes

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def data():
    """Return 400 rows of six items, with four covariates of which only age predicts the trait."""
    truth, rng = pybjme.simulate(400, 6, 1), np.random.default_rng(0)
    return truth.responses.assign(
        age=(40 + 5 * truth.scores.F1 + rng.normal(0, 8, 400)).round(),
        grade=rng.integers(1, 4, 400),
        town=rng.choice(["Oslo", "Bergen", "None"], 400),
        **{"pay (net)": rng.lognormal(10, 0.5, 400)},
    )


def terms(data, covariates, **options):
    """Fit one factor with these covariates, and return the names of the regression's terms."""
    return pybjme.fit(
        data, 1, covariates=covariates, **{"items": "item*"} | options
    ).regression.term.tolist()


@pytest.mark.parametrize(
    ("covariates", "expected"),
    [
        ("pay (net)", ["pay (net)"]),
        ("age, grade", ["age", "grade"]),
        (["town", "age"], ["town[T.None]", "town[T.Oslo]", "age"]),
        ("~ log(`pay (net)`) + C(grade)", ["log(pay (net))", "C(grade)[T.2]", "C(grade)[T.3]"]),
        ("age * I(town == 'Oslo')", ["age", "I(town == 'Oslo')", "age:I(town == 'Oslo')"]),
        (np.eye(400)[:, :200].sum(axis=1), ["x1"]),
    ],
)
def test_names_formulas_and_arrays_give_terms(data, covariates, expected):
    assert terms(data, covariates) == expected


def test_covariates_are_never_items(data):
    fit = pybjme.fit(
        data.drop(columns=["town", "pay (net)"]), 1, items="*", covariates="age + grade"
    )
    assert list(fit.loadings.index) == list(data.columns[:6])


def test_labelled_codes_are_categories_and_score_as_codes_or_labels(data, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"grade": {1: "low", 2: "middle", 3: "high"}, "age": {40: "forty"}}
    table = data.drop(columns=["town", "pay (net)"])
    pyreadstat.write_sav(table, tmp_path / "a.sav", variable_value_labels=labels)
    fit = from_bytes(to_bytes(pybjme.fit(tmp_path / "a.sav", 1, covariates="grade,age")))
    assert fit.regression.term.tolist() == ["grade[T.middle]", "grade[T.high]", "age"]
    for new in (table, table.assign(grade=table.grade.map(labels["grade"]))):
        np.testing.assert_allclose(fit.score(new[:2]), fit.scores[:2], atol=1e-3)


def test_a_saved_formula_scores_one_respondent_as_it_did_all(data):
    formula = (
        "scale(age) + poly(grade, 2) + bs(`pay (net)`, df=3) + C(town, contr.treatment('Oslo'))"
    )
    fit = from_bytes(to_bytes(pybjme.fit(data, 1, items="item*", covariates=formula)))
    text = io.StringIO(data[7:8].to_csv(index=False))
    assert fit.score(text).iloc[0, 0] == pytest.approx(fit.scores.iloc[7, 0], abs=1e-3)
    with pytest.raises(pybjme.InputError, match="'town' has the value 'Rome', where the fit needs"):
        fit.score(data.assign(town="Rome"))
    with pytest.raises(pybjme.InputError, match="Add the columns 'age', 'grade'"):
        fit.score(data.drop(columns="age"))


def test_a_respondent_without_answers_gets_what_the_covariates_predict(data):
    fit = pybjme.fit(data, 1, items="item*", covariates="age")
    new = pd.DataFrame({"age": [70]}).reindex(columns=data.columns)
    expected = fit.regression.estimate[0] * (70 - data.age.mean()), np.sqrt(1 - fit.r_squared.F1)
    np.testing.assert_allclose(fit.score(new, se=True).iloc[0], expected, rtol=1e-4)


@pytest.mark.parametrize("form", ["wide", "long", "read"])
def test_a_missing_covariate_is_refused_or_left_out_with_a_missing_group(data, form):
    holed = data.assign(
        age=data.age.mask(data.index % 10 == 0, -9), town=data.town.mask(data.index < 5)
    )
    weights, options = 1 + data.index.to_numpy() % 3, {"missing": -9, "items": "item*"}
    columns = {"covariates": "age", "groups": "town", "sampling_weights": weights}
    expected = holed[(holed.age > 0) & holed.town.notna()]
    source = holed
    if form == "long":
        source = holed.reset_index(names="respondent").drop(columns=["grade", "pay (net)"])
        source = source.melt(["respondent", "age", "town"], var_name="item", value_name="response")
        options["long"] = True
    elif form == "read":
        source, options = pybjme.read_responses(holed, **options), {}
        columns |= {"covariates": holed.age.where(holed.age > 0), "groups": holed.town}
    with pytest.raises(
        pybjme.InputError, match=r"'age' is missing for 40 respondents.*drop_unknown"
    ):
        pybjme.fit(source, 1, covariates=columns["covariates"], **options)
    fit = pybjme.fit(source, 1, drop_unknown=True, **columns, **options)
    columns = {"covariates": "age", "groups": "town", "sampling_weights": weights[expected.index]}
    assert fit.regression.equals(pybjme.fit(expected, 1, items="item*", **columns).regression)
    assert fit.scores.index.tolist() == expected.index.tolist()
    assert "Left out 39 respondents without a value of 'age'" in fit.summary()


def test_codes_for_missing_values_are_neither_applied_nor_ignored_in_silence(data):
    fit = pybjme.fit(data, 1, items="item*", covariates="age", missing=40)
    assert "The code 40 is missing in the items, but was taken as a value" in " ".join(
        fit.summary().split()
    )
    with pytest.warns(pybjme.DataWarning, match="'age' has 999, which looks like a code"):
        terms(data.assign(age=data.age.mask(data.index < 9, 999)), "age")


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("age + twon", "Did you mean 'town'"),
        ("item1 ~ age", "only the right side"),
        ("age +", "no column and no formula"),
        ("log(age - 40)", "is not a finite number for the respondent"),
        ("stray", "has the text 'unknown' among its numbers"),
        ("day", "holds dates"),
        ("same", "is 'a' for everyone"),
        ("C(`pay (net)`)", "has 400 categories"),
    ],
)
def test_covariates_that_cannot_work_are_refused(data, covariates, message):
    stray = data.age.astype(object).mask(data.index == 3, "unknown")
    with pytest.raises(pybjme.InputError, match=message):
        terms(data.assign(stray=stray, day=pd.Timestamp(0), same="a"), covariates)


HARMFUL = [
    "I(open('{path}', 'w'))",
    "{{age.to_csv('{path}')}}",
    "I(age + __import__('os').mkdir('{path}'))",
    "np.save('{path}', age)",
    "I([open('{path}', 'w') for _ in age])",
    "I(age + (lambda: open('{path}', 'w'))())",
    "C(town, open('{path}', 'w'))",
    "scale(age, _state=age)",
    "scale(age + '\")')",
    "I(age + 9**9**9)",
]


@pytest.mark.parametrize("formula", HARMFUL)
def test_a_formula_runs_no_code_even_from_a_saved_file(data, formula, tmp_path):
    formula, changed = formula.format(path=tmp_path / "made"), io.BytesIO()
    with pytest.raises(pybjme.InputError, match=r"not arithmetic on columns|no formula"):
        terms(data, formula)
    content = to_bytes(pybjme.fit(data, 1, items="item*", covariates="age"), for_r=True)
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(changed, "w") as new:
        document = json.loads(old.read("fit.json"))
        document["stages"][0]["covariates"]["formula"] = formula
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "fit.json" else old.read(name))
    for options in ({}, {"covariates": data[["age"]]}):
        with pytest.raises(pybjme.InputError, match=r"not arithmetic on columns|no formula"):
            from_bytes(changed.getvalue()).score(data, **options)
    assert not list(tmp_path.iterdir())
