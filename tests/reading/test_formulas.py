"""Formulas of covariates as users of Python and of R write them."""

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._responses.covariates import CovariateTerms
from pybjme._responses.formula import design_matrix_of_formula
from pybjme._saving import to_bytes


@pytest.fixture(scope="module")
def data():
    """Return 300 rows of five items, with the same ages under awkward names, and more columns."""
    truth, rng = pybjme.simulate(300, 5, 1), np.random.default_rng(0)
    age = 40 + 5 * truth.scores.F1 + rng.normal(0, 8, 300)
    others = dict.fromkeys(["age", "age.y", "1", "Intercept", "center", "lambda"], age)
    return truth.responses.assign(
        **others, age_y=rng.normal(size=300), **{"class": truth.responses.index % 3}
    )


def terms(data, formula, **reading):
    """Return the design matrix that a formula of covariates makes of the data, as a frame."""
    read = pybjme.read_responses(data, items="item*", covariates=formula, **reading)
    learned, values = CovariateTerms.learned(read.covariates, read.index)
    return pd.DataFrame(values, columns=learned.names)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(age^2)", lambda age: [age**2]),
        ("I(-age^2 + 1)", lambda age: [1 - age**2]),
        ("log(age, 2)", lambda age: [np.log2(age)]),
        ("log(age, base = 10)", lambda age: [np.log10(age)]),
        ("poly(age, 2, raw = TRUE)", lambda age: [age, age**2]),
        ("scale(age, scale = F)", lambda age: [age - age.mean()]),
        ("center + center(age)", lambda age: [age, age - age.mean()]),
        ("sqrt(lambda)", lambda age: [np.sqrt(age)]),
        ("I(30 < age < 50)", lambda age: [age.between(30, 50)]),
        ("I(center(`age.y`) * center(`age.y`))", lambda age: [(age - age.mean()) ** 2]),
    ],
)
def test_a_term_is_what_its_expression_says(data, formula, expected):
    np.testing.assert_allclose(terms(data, formula), np.transpose(expected(data.age)) + 0.0)


def test_a_column_may_have_any_name(data):
    assert list(terms(data, ["1", "Intercept", "class"])) == ["1", "Intercept", "class"]
    assert list(terms(data, "C(class)")) == ["C(class)[T.1]", "C(class)[T.2]"]
    matrix = terms(data, "I(`age.y` - age_y)")
    np.testing.assert_allclose(matrix["I(age.y - age_y)"], data.age - data.age_y)


@pytest.mark.parametrize(
    "formula",
    [
        "I(center(age) * center(age))",
        "I(`age.y` * center(`age.y`))",
        "I(scale(age) + scale(age)^2)",
    ],
)
def test_a_function_that_stands_twice_learns_only_from_the_fitted_rows(data, formula):
    fit, oldest = pybjme.fit(data, 1, items="item*", covariates=formula), data.nlargest(20, "age")
    for fresh_or_loaded in (fit, from_bytes(to_bytes(fit))):
        np.testing.assert_allclose(
            fresh_or_loaded.score(oldest), fit.scores.loc[oldest.index], atol=1e-3
        )


def test_a_state_of_release_0_3_is_found_and_a_lost_one_is_not_learned_again(data):
    state = {"center(age_y_abcefghikl)": {"ddof": 1, "center": 10.0, "scale": None}}
    matrix = design_matrix_of_formula("I(`age.y` * center(`age.y`))", data, state)[0]
    np.testing.assert_allclose(matrix.iloc[:, 0], data.age * (data.age - 10))
    with pytest.raises(pybjme.InputError, match=r"what center\(age\) learned"):
        design_matrix_of_formula("center(age)", data, state)


@pytest.mark.parametrize("style", ["{:,.2f}", "{:,.0f}", "{:_.2f}"])
def test_a_covariate_may_mark_its_thousands(data, style):
    income = (data.age * 60 - 2000).round(0)
    written = income.map(style.format).str.replace("_", "'")
    np.testing.assert_allclose(terms(data.assign(income=written), "income").income, income)


def test_a_comma_that_may_be_either_gets_a_warning_and_units_get_the_right_advice(data):
    with pytest.warns(pybjme.DataWarning, match="read as a decimal one"):
        terms(data.assign(pay=(data.age * 60 + 1000).map("{:,.0f}".format)), "pay")
    with pytest.raises(pybjme.InputError, match="without units"):
        terms(data.assign(pay=data.age.round(2).map(lambda x: f"{x} EUR" if x > 40 else x)), "pay")
