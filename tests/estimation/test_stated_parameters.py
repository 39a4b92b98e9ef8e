"""What a model fixes or ties is held and counted, and the rest maximises the likelihood."""

import numpy as np
import pandas as pd
import pytest
from formulas import differences, second_differences
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from structural import ITEMS, NAMES, draw, log_likelihoods, true_values, values_of

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._saving import to_bytes

AB = "A =~ a1 + a2 + a3; B =~ b1 + b2 + b3"


def random_model(rng, n_groups, has_path):
    """The true values, and each parameter's fixed value or label in each group."""
    truth = true_values() | ({"B~A": 0.3} if has_path else {"A~~B": 0.3})
    cells = {}

    def at_random(key, pool, is_shared=True):
        def one(g):
            return [f"p{len(cells)}g{g}", pool, truth[key]][rng.choice(3, p=[0.5, 0.3, 0.2])]

        is_same = is_shared and rng.random() < 0.7
        cells[key] = [one(0)] * n_groups if is_same else [one(g) for g in range(n_groups)]

    for factor, items in ITEMS.items():
        for item in items:
            at_random(f"{factor}=~{item}", "slope")
            at_random(f"{item}|t1", "low")
            at_random(f"{item}|t2", "high")
        # The first item links the groups, and may set the factor's origin and unit as well.
        first = items[0]
        is_free = rng.random(2) < [0.5, 0 if has_path and factor == "B" else 0.5]
        cells[f"{factor}=~{first}"] = [1.5 if is_free[0] else f"s{first}"] * n_groups
        cells[f"{first}|t1"] = [-0.8 if is_free[1] else f"t{first}"] * n_groups
        for key, frees in ((f"{factor}~~{factor}", is_free[0]), (f"{factor}~1", is_free[1])):
            cells[key] = [None if frees else truth[key], *[None] * (n_groups - 1)]
    for key in ("A~x", "B~x", "y~B", "y~x", *["B~A"] * has_path):
        at_random(key, "effect")
    for key in ("y~1", "y~~y", *["A~~B"] * (not has_path)):
        cells[key] = [None] * n_groups
    return truth, cells


def as_syntax(cells):
    lines = []
    for key, own in cells.items():
        operator = next(sign for sign in ("=~", "~~", "~", "|") if sign in key)
        left, right = key.split(operator)
        texts = ["NA" if cell is None else str(cell) for cell in own]
        modifier = texts[0] if len(set(texts)) == 1 else f"c({', '.join(texts)})"
        lines.append(f"{left} {operator} {modifier}*{right}")
    return lines


def free_places(cells):
    """For each free parameter, the keys and groups that have it."""
    places = {}
    for key, own in cells.items():
        for g, cell in enumerate(own):
            if not isinstance(cell, float):
                places.setdefault(cell or (key, g), []).append((key, g))
    return places


def scores_of(groups, places, data, weights=None):
    """Each respondent's derivatives in the free parameters."""

    def at(step):
        moved = [dict(values) for values in groups]
        for own, change in zip(places.values(), step, strict=True):
            for key, g in own:
                moved[g][key] += change
        return log_likelihoods(moved, data, weights)

    return differences(at, np.zeros(len(places)))


@settings(max_examples=6, phases=[Phase.generate])  # a smaller seed is no simpler a case
@given(st.integers(0, 10_000), st.integers(1, 2), st.booleans())
def test_random_values_and_ties_are_held_and_the_rest_is_at_the_maximum(seed, n_groups, has_path):
    rng = np.random.default_rng(seed)
    truth, cells = random_model(rng, n_groups, has_path)
    data, places = draw([truth] * n_groups, 600 // n_groups, rng), free_places(cells)
    labels = [name for name in places if isinstance(name, str)]
    model = [*as_syntax(cells), "A ~~ 0*y", *(f"is_{name} := {name}" for name in labels)]
    groups = {"groups": "site", "dif": False} if n_groups > 1 else {}
    fit = from_bytes(to_bytes(pybjme.fit(data, model=model, tol=1e-3, **groups)))

    found = values_of(fit, n_groups)
    assert fit.converged
    assert fit.n_parameters == len(fit.parameters) == len(places)
    for key, own in cells.items():
        for values, cell in zip(found, own, strict=True):
            if cell is not None:
                expected = fit.defined.estimate[f"is_{cell}"] if isinstance(cell, str) else cell
                assert values[key] == pytest.approx(expected, abs=1e-12), key
    assert fit.log_likelihood == pytest.approx(log_likelihoods(found, data).sum(), abs=0.2)
    scores = scores_of(found, places, data)
    covariance = np.linalg.inv(scores.T @ scores)
    errors = pd.Series(np.sqrt(covariance.diagonal()), list(places))
    assert (np.abs(covariance @ scores.sum(axis=0)) < 0.15 * errors).all()
    ratios = fit.defined.se.to_numpy() / errors[labels].to_numpy()
    assert 0.75 < ratios.min() <= ratios.max() < 1.25
    assert fit.fit_indices.p_value > 1e-4


def test_a_survey_s_errors_of_paths_and_outcomes_are_the_sandwich():
    rng = np.random.default_rng(0)
    data = draw([true_values() | {"B~A": 0.4}], 800, rng)
    data["y"] += rng.normal(size=80).repeat(10)
    weights, clusters = rng.uniform(0.5, 2, 800), np.arange(800) // 10
    model = AB + "; A ~ x; B ~ a*A + x; y ~ b*B + x; indirect := a*b"
    fit = pybjme.fit(data, model=model, sampling_weights=weights, clusters=clusters, tol=1e-3)

    (found,), weights = values_of(fit, 1), weights / weights.mean()
    places = {key: [(key, 0)] for key in found if key not in ("A~1", "B~1", "A~~A", "B~~B", "A~~B")}
    assert fit.log_likelihood == pytest.approx(
        weights @ log_likelihoods([found], data, weights), abs=0.1
    )

    def total(step):
        moved = found | {key: found[key] + own for key, own in zip(wanted, step, strict=True)}
        return weights @ log_likelihoods([moved], data, weights)

    # The regressions' own information is their Hessian, and the rest comes from scores' products.
    scores, wanted = scores_of([found], places, data, weights), [k for k in places if k[1] == "~"]
    information, rows = (scores.T * weights) @ scores, [list(places).index(k) for k in wanted]
    information[np.ix_(rows, rows)] = -second_differences(total, np.zeros(len(wanted)))
    totals = (scores * weights[:, None]).reshape(80, 10, -1).sum(axis=1) @ np.linalg.inv(
        information
    )
    covariance = pd.DataFrame(80 * np.cov(totals.T), list(places), list(places))
    for row in fit.regression.itertuples():
        key = f"{row.factor}~{row.term}"
        assert row.se == pytest.approx(np.sqrt(covariance.loc[key, key]), rel=0.12), key
    slopes = pd.Series({"B~A": found["y~B"], "y~B": found["B~A"]})
    variance = slopes @ covariance.loc[slopes.index, slopes.index] @ slopes
    assert fit.defined.se["indirect"] == pytest.approx(np.sqrt(variance), rel=0.1)
    assert fit.defined.estimate["indirect"] == pytest.approx(found["B~A"] * found["y~B"])


@pytest.fixture(scope="module")
def data():
    return draw([true_values() | {"B~A": 0.4}] * 2, 600, np.random.default_rng(1))


@pytest.mark.parametrize("options", [{}, {"groups": "site", "dif": False}, {"covariates": "x"}])
def test_the_closed_form_and_the_scoring_reach_the_same_fit(data, options):
    # A definition asks for the general step, and changes no parameter.
    closed = pybjme.fit(data, model=AB, tol=1e-3, **options)
    scored = pybjme.fit(data, model=AB + "; one := 1", tol=1e-3, **options)
    assert scored.log_likelihood == pytest.approx(closed.log_likelihood, abs=0.01)
    for name in ("loadings", "intercepts", "factor_correlations", "standardized_loadings"):
        errors = getattr(closed, f"{name}_se")
        assert ((getattr(scored, name) - getattr(closed, name)).abs() > 0.03 * errors + 1e-12).sum(
            axis=None
        ).sum() == 0
        np.testing.assert_allclose(getattr(scored, f"{name}_se"), errors, rtol=0.02, atol=1e-9)
    np.testing.assert_allclose(scored.fit_indices, closed.fit_indices, rtol=0.01, atol=1e-3)


def test_a_path_is_a_correlation_in_other_words(data):
    correlated, regressed = (pybjme.fit(data, model=AB + more) for more in ("", "; B ~ A"))
    row = regressed.regression.squeeze()
    assert row.estimate == pytest.approx(correlated.factor_correlations.A.B, abs=2e-3)
    assert row.se == pytest.approx(correlated.factor_correlations_se.A.B, rel=0.02)
    assert regressed.r_squared.tolist() == [0, pytest.approx(row.estimate**2)]
    assert regressed.fit_indices["df"] == correlated.fit_indices["df"]


def test_an_outcome_s_units_change_only_its_coefficients(data):
    model = AB + "; B ~ A + x; y ~ B + x"
    plain = pybjme.fit(data, model=model)
    other = pybjme.fit(data.assign(y=30_000 * data.y + 1e6, x=data.x / 100 + 2000), model=model)
    units = [1, 100, 30_000, 3e6]
    for column in ("estimate", "se"):
        np.testing.assert_allclose(
            other.regression[column] / units, plain.regression[column], rtol=0.01
        )
    np.testing.assert_allclose(other.scores, plain.scores, atol=0.005)
    assert other.log_likelihood == pytest.approx(
        plain.log_likelihood - 1200 * np.log(30_000), abs=0.02
    )


def test_scores_are_given_the_outcome(data):
    fit = pybjme.fit(data, model=AB + "; y ~ B", groups="site")
    np.testing.assert_allclose(fit.score(data), fit.scores, atol=0.01)
    higher = fit.score(data.assign(y=data.y + 1))
    assert (higher.B > fit.scores.B).all()
    with pytest.raises(pybjme.InputError, match=r"outcomes.*Add the columns 'y'"):
        fit.score(data.drop(columns="y"))


def test_constrained_models_are_tested_against_those_that_hold_them(data):
    def fit(more, **options):
        return pybjme.fit(data, model=f"{AB}; {more}", **options)

    grouped = {"groups": "site", "dif": False}
    full, tied = fit("B ~ A; y ~ A + B"), fit("a1 | t*t1; a2 | t*t1")
    pairs = [
        (fit("B ~ A; y ~ B"), full, 1),
        (fit("B ~ A; y ~ e*A + e*B"), full, 1),
        (fit("B ~ A; y ~ 0*A + 0*B"), full, 2),
        (fit("B ~ 0.4*A; y ~ A"), fit("B ~ A; y ~ e*A + e*B"), None),
        (tied, fit(""), 1),
        (fit("A =~ 1.5*a1; a1 | -1*t1"), fit(""), 2),
        (fit("A =~ 1.5*a1; b1 | -1*t1"), tied, None),
        (fit("B ~ b*A", **grouped), fit("B ~ A", **grouped), 1),
        (fit("A ~ 0*1", **grouped), fit("", **grouped), 1),
        (fit("A ~ 0*1; A ~~ 1*A", **grouped), fit("B ~ 0*1", **grouped), None),
        (fit("", **grouped), fit("A =~ c(p, q)*a2", **grouped), 1),
    ]
    found = [pybjme.compare_fits(*pair[:2]).lr_df[2] for pair in pairs]
    assert [None if np.isnan(df) else df for df in found] == [pair[2] for pair in pairs]
    with pytest.raises(pybjme.InputError, match="only one has the outcomes 'y'"):
        pybjme.compare_fits(full, tied)


def test_c2_tests_the_thresholds_that_are_fixed(data):
    free = pybjme.fit(data, model=AB)
    right, wrong = (
        pybjme.fit(data, model=f"{AB}; a1 | {t}*t1") for t in (-free.intercepts.d1.a1, -0.3)
    )
    assert right.fit_indices["df"] == wrong.fit_indices["df"] == free.fit_indices["df"] + 1
    assert right.fit_indices.c2 == pytest.approx(free.fit_indices.c2, abs=0.2)
    gain = 2 * (free.log_likelihood - wrong.log_likelihood)
    assert wrong.fit_indices.c2 - free.fit_indices.c2 == pytest.approx(gain, rel=0.2)


def test_every_parameter_can_be_fixed(data):
    lines = [f"{f} =~ " + " + ".join(f"1.5*{item}" for item in own) for f, own in ITEMS.items()]
    lines += [f"{item} | -0.8*t1 + 0.8*t2" for item in NAMES]
    fit = pybjme.fit(data, model=[*lines, "A ~~ 0.4*B"])
    values = true_values() | {"A~~B": 0.4, "A~x": 0.0, "B~x": 0.0, "y~B": 0.0, "y~x": 0.0}
    of_outcome = -((data.y - 5) ** 2 / 2 + np.log(4 * np.pi)).sum() / 2
    expected = log_likelihoods([values], data.assign(site=0)).sum() - of_outcome
    assert fit.n_parameters == 0
    assert fit.log_likelihood == pytest.approx(expected, abs=0.05)
    assert fit.loadings_se.A.a1 == fit.intercepts_se.d1.a1 == 0
    assert from_bytes(to_bytes(fit)).fit_indices["df"] == 12 + 15
