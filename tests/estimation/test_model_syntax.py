"""Each piece of syntax is obeyed, or refused by name."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._cli import main
from pybjme._model.definitions import evaluate
from pybjme._model.specification import Entry, Variable
from pybjme._model.table import FREE
from pybjme._report import report_bytes
from pybjme._saving import to_bytes
from pybjme._syntax import specifying

A, B, C = (f"{f} =~ " + " + ".join(f"{f.lower()}{j}" for j in range(1, 5)) for f in "ABC")
AB = f"{A}; {B}"


def drawn(n=1000, correlation=0.5, slopes=(1.6,) * 12, spread=1.0):
    rng = np.random.default_rng(0)
    theta = rng.multivariate_normal(
        [0] * 3,
        np.where(np.eye(3), 1, [[1, correlation, 0.3], [correlation, 1, 0.3], [0.3, 0.3, 1]]),
        n,
    )
    latent = (theta * [1, spread, 1]).repeat(4, axis=1) * slopes + rng.logistic(size=(n, 12))
    names = [f"{f}{j}" for f in "abc" for j in range(1, 5)]
    return pd.DataFrame(np.digitize(latent, [-1.5, 0, 1.5]) + 1, columns=names).assign(
        age=0.5 * theta[:, 0] + 0.87 * rng.normal(size=n),
        pay=2 * theta[:, 1] + rng.normal(size=n),
        sex=np.tile(["f", "m"], n // 2),
    )


@pytest.fixture(scope="module")
def data():
    return drawn()


@pytest.fixture(scope="module")
def free(data):
    return pybjme.fit(data, model=AB)


def test_a_marker_sets_the_direction_and_lavaan_s_other_one_is_named():
    data = drawn(slopes=[1.6, 1.6, -1.9, -1.9, *[1.6] * 8])
    plain = pybjme.fit(data, model=f"{AB}; A + B ~ age")
    assert plain.loadings.A.a1 < 0
    assert "negative for 'a1 on A'. lavaan would turn" in " ".join(plain.summary().split())
    for line in (A.replace("a1", "1*a1"), A.replace("a3", "-1*a3"), A + "  # marker"):
        fit = pybjme.fit(data, model=[line, B, "A + B ~ age"])
        pd.testing.assert_frame_equal(fit.loadings, plain.loadings * [-1, 1], atol=0.01)
        assert fit.regression.estimate[0] == pytest.approx(0.5, abs=0.08)
        assert fit.joint.loadings.A.a1 > 0
        assert "would turn" not in fit.summary()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (f"{AB}; A ~~ -0.5*B", {}),
        (f"{AB}; A ~~ -0.5*B".replace("a1", "1*a1").replace("b1", "1*b1"), {}),
        (f"{AB}; B ~ -0.5*A", {}),
        (AB, {"factor_cov": [[1, -0.5], [-0.5, 1]]}),
    ],
)
def test_no_factor_is_turned_round_to_suit_a_fixed_relation(data, free, model, options):
    fit = pybjme.fit(data, model=model, **options)
    assert (fit.loadings.sum(axis=1) > 0).all()
    assert pytest.approx(-0.5) == fit.factor_correlations.A.B
    assert pybjme.compare_fits(fit, free).lr_p_value[2] < 1e-20


def test_a_variance_is_freed_where_tied_slopes_set_its_unit():
    data = drawn(3000, spread=1.6)
    tied = [f"{f} =~ " + " + ".join(f"l{j}*{f.lower()}{j}" for j in range(1, 5)) for f in "AB"]
    held = pybjme.fit(data, model=tied)
    assert "To let the variance differ" in " ".join(held.summary().split())
    for line in ("B ~~ NA*B", "B ~~ B", "B ~~ v*B"):
        fit = pybjme.fit(data, model=[*tied, line])
        row = fit.parameters.loc["variance[B, B]"]
        assert abs(row.estimate - 2.56) < 2.5 * row.se
        assert fit.n_parameters == held.n_parameters + 1


@pytest.mark.parametrize(
    ("model", "slope", "variance_is_free", "note"),
    [
        (A.replace("a1", "1*a1") + "; A ~~ NA*A", 1, True, ""),
        (A + "; A ~~ NA*A", 1, True, "was fixed at 1, as lavaan does"),
        (A.replace("a1", "1*a1") + "; A ~~ 1*A", 1, False, ""),
        (A.replace("a1", "1.3*a1"), 1.3, False, "hold at a variance of one"),
        (A.replace("a1", "s*a1") + "; s == 1.3", 1.3, False, "hold at a variance of one"),
    ],
)
def test_a_slope_is_fixed_in_logits(data, model, slope, variance_is_free, note):
    plain, fit = pybjme.fit(data, model=A), pybjme.fit(data, model=model)
    assert fit.loadings.A.a1 == slope
    assert fit.n_parameters == plain.n_parameters - (not variance_is_free)
    assert (abs(fit.log_likelihood - plain.log_likelihood) < 0.01) == variance_is_free
    assert note in " ".join(fit.summary().split())
    if variance_is_free:
        for name in ("standardized_loadings", "standardized_loadings_se"):
            np.testing.assert_allclose(getattr(fit, name), getattr(plain, name), rtol=0.02)


def test_a_marker_that_is_not_first_says_how_it_was_read(data):
    fit = pybjme.fit(data, model=A.replace("a2", "1*a2"))
    assert "has one parameter fewer" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    "model",
    [
        "A = ~ start(1)*a1 + a2 + a3 + a4\nB =~ b1 + b2 + b3 + b4  # groups\nA ~ ~ start(0.2)*B",
        f"{AB}; a1 | start(3)*t1 + t2; a2 ~ 0*1; a3 ~ 1; A ~ 0*1; A ~~ A",
        "A =~ 0.5?a1 + a2 + a3 +\n a4; B =~ start(\n-2) *\n b1 + b2 + b3 + b4; A ~~ 0*a1",
    ],
)
def test_starts_and_restated_defaults_change_nothing(data, free, model):
    fit = pybjme.fit(data, model=model)
    assert fit.n_parameters == free.n_parameters
    pd.testing.assert_frame_equal(fit.loadings, free.loadings, atol=0.02)


@pytest.mark.parametrize(
    "model",
    [
        'A =~ a1 + a2 + equal("A =~ a2")*a3 + a4',
        'A =~ a1 + label("s")*a2 + equal("s")*a3 + a4',
        "A =~ a1 + s*a2 + t*a3 + a4; s == t",
    ],
)
def test_there_are_several_ways_to_say_equal(data, model):
    fit, plain = pybjme.fit(data, model=model), pybjme.fit(data, model="A =~ a1 + s*a2 + s*a3 + a4")
    assert fit.loadings.A.a2 == fit.loadings.A.a3
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)


def test_opposite_slopes_and_a_threshold_s_label_keep_their_signs():
    data = drawn(slopes=[-1.6, *[1.6] * 11])
    model = "A =~ t*a1 + s*a2 + a3 + a4; s == -t; a2 | low*t1; S := s; T := t; Low := low"
    fit = pybjme.fit(data, model=model)
    assert fit.loadings.A.a2 == -fit.loadings.A.a1 > 1
    expected = [fit.loadings.A.a2, fit.loadings.A.a1, -fit.intercepts.d1.a2]
    assert fit.defined.estimate.tolist() == expected


def test_a_label_on_two_items_means_ties_all_their_thresholds(data):
    fit = pybjme.fit(data, model=f"{AB}; a1 + b1 ~ i*1; B ~ 1")
    assert fit.intercepts.loc["a1"].tolist() == fit.intercepts.loc["b1"].tolist()
    assert "mean[B]" in fit.parameters.index


def test_a_zero_in_one_group_leaves_the_other_its_slope(data):
    own = data.assign(a2=data.a2.where(data.sex == "m", data.a2[::-1].to_numpy()))
    fit = pybjme.fit(own, model="A =~ a1 + c(0, NA)*a2 + a3 + a4", groups="sex")
    row = fit.dif.squeeze()
    assert fit.loadings.A.a2 == 0
    assert (row["item"], row.group, row.parameter) == ("a2", "m", "slope")
    assert abs(row.estimate - 1.6) < 2.5 * row.se < 0.6
    assert fit.fit_indices.p_value > 0.01
    assert b"go to the groups" in report_bytes(fit)
    with pytest.raises(pybjme.InputError, match="fixes or ties some"):
        fit.invariance()


def test_equal_second_order_loadings_warn_of_a_negative_correlation():
    with pytest.warns(pybjme.FitWarning, match="'A', 'B' are not determined"):
        pybjme.fit(drawn(correlation=-0.5), model=f"{AB}; G =~ s*A + s*B")


def test_a_threshold_of_an_item_that_lacks_an_answer_gets_a_warning(data):
    with pytest.warns(pybjme.DataWarning, match="Nobody gave some answers to 'a1'"):
        pybjme.fit(data.assign(a1=data.a1.clip(2)), model=f"{A}; a1 + a2 | t*t1")


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ("C ~ A", {"A, B"}),
        ("B + C ~ A", {"B, C"}),
        ("B ~ A; C ~ B", set()),
        ("pay ~ A; C ~ B", {"A, B", "C, pay"}),
        ("A ~ age", {"A, B", "A, C", "B, C"}),
        ("A ~~ pay", {"A, B", "A, C", "B, C", "A, pay"}),
    ],
)
def test_the_usual_pairs_correlate(data, more, expected):
    names = (
        pybjme.fit(data, model=[A, B, C, more]).parameters.filter(like="correlation", axis=0).index
    )
    assert {name.partition("[")[2][:-1] for name in names} == expected


def test_a_second_order_factor_is_regressed_and_predicts():
    rng = np.random.default_rng(0)
    age = rng.normal(size=3000)
    general = 0.6 * age + 0.8 * rng.normal(size=3000)
    theta = 0.7 * general[:, None] + np.sqrt(0.51) * rng.normal(size=(3000, 3))
    answers = np.digitize(1.7 * theta.repeat(4, axis=1) + rng.logistic(size=(3000, 12)), [-1, 1])
    data = pd.DataFrame(answers, columns=drawn(2).columns[:12])
    data = data.assign(age=age, pay=3 * general + rng.normal(size=3000))
    fit = pybjme.fit(data, model=[A, B, C, "G =~ A + B + C; G ~ a*age; pay ~ b*G; both := a*b"])
    assert (abs(fit.regression.estimate - [0.6, 3]) < 3 * fit.regression.se).all()
    assert abs(fit.defined.estimate["both"] - 1.8) < 3 * fit.defined.se["both"]
    np.testing.assert_allclose(fit.r_squared[["G", "pay"]], [0.36, 0.9], atol=0.05)
    assert np.corrcoef(fit.second_order_scores.G, general)[0, 1] > 0.85


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ("A ~ b1", {}, "line 2 .*'b1' cannot be both an item and a covariate"),
        ("a1 ~ age", {}, "'a1' cannot be both an item and an outcome"),
        ("B ~ A; A ~ pay; pay ~ B", {}, "'A', 'B', 'pay' form a loop"),
        ("A ~ A", {}, "form a loop"),
        ("pay ~ A:B", {}, "interactions or functions of 'A'"),
        ("pay ~ A; B ~ pay:age", {}, "interactions or functions of 'pay'"),
        ("A ~ age*pay", {}, "'age' is a column.*For an interaction"),
        ("Aa ~ age", {}, "line 2 .*no column or factor 'Aa'"),
        ("sex ~ A", {}, "outcome 'sex' holds the categories"),
        ("A ~ 1", {}, "nothing sets the origin of 'A'"),
        ("A =~ NA*a1; A ~~ NA*A", {}, "nothing sets the unit of 'A'"),
        ("B ~ A; A ~~ B", {}, "not identified.*seldom both"),
        ("B ~ 1.2*A", {}, "cannot all hold"),
        ("B ~ A; B ~ m*1; A ~ m*1", {}, "intercept follows from its mean"),
        ("a1 ~~ a1; a1 | 0.5*t1", {}, "Without this line the model is stricter"),
        ("a1 ~~ v*a1; a2 ~~ v*a2", {}, "an item's residual variance"),
        ("a1 ~~ a1", {"groups": "sex"}, "an item's residual variance"),
        ("pay ~ A*age", {}, "'A' is a factor, but before a"),
        ("B ~ A*A", {}, "'A' is a factor, but before a"),
        ("B ~ age*A", {}, "'age' is a column, but before a"),
        ("B <- A", {}, "written y ~ x"),
        ("c1 ~~ c1", {}, "'c1' is in no factor"),
        ("a1 ~~ a2 + a3 + b1; a2 ~~ a3 + b1; a3 ~~ b1", {}, "in one triple"),
        ('efa("e")*C +\nefa("e")*D =~ c1 + c2 + c3 + c4', {}, "no support for efa"),
        ("pay ~ A; pay ~~ 2*pay", {}, "residual variance of 'pay'"),
        ("A ~~ 0*A", {}, "must be positive"),
        ("A ~ age; age ~~ 2*age", {}, "those of the sample"),
        ("a1 | 0*t4", {}, "has 3 thresholds"),
        ("a1 | 1*t1 + 0*t2", {}, "must rise"),
        ("a1 | t*t1 + t*t2", {}, "must rise"),
        ("a1 ~ 2*1", {}, "thresholds in place of a mean"),
        ("A =~ s*a1; a2 | s*t1", {}, "cannot be made equal"),
        ("A =~ s*a1 + t*a1", {}, "two labels"),
        ("A =~ 2*a1 + 3*a1", {}, "named in two ways"),
        ("A =~ s*a1 + 2*a1 + s*a2 + 3*a2", {}, "fixed at different values"),
        ("A =~ c(1.2, 1.4)*a1", {}, "2 entries for 1 group"),
        ("A =~ c(a, b, c)*a1", {"groups": "sex"}, "3 entries for 2 groups"),
        ("A =~ lower(0)*a1", {}, "modifier 'lower"),
        ('A =~ equal("B=~a1")*a1', {}, "not in the model"),
        ("A =~ s*a1; s == 2*s", {}, "constraints other than"),
        ("A =~ s*a1; s == t", {}, "no parameter has the label 't'"),
        ("A =~ s*a1; s > 0", {}, "inequalities"),
        ("x := a*b", {}, "line 2 .*'a' is no label"),
        ("A =~ s*a1; x := print(s)", {}, "only labels, numbers"),
        ("A =~ s*a1; x := s.real[0]", {}, "only labels, numbers"),
        ("A =~ s*a1; s := 2*s", {}, "cannot name a definition"),
        ("G =~ s*A + s*B; G ~ 1", {}, "no mean of its own"),
        ("W =~ a1 + a2 + b1  # facet\nW ~ age", {}, "no part in regressions"),
        ("B ~ A", {"refine": False}, "Drop refine=False"),
        ("B ~ A", {"factor_cov": "identity"}, "Leave factor_cov out"),
        ("A ~~ B", {"general_factor": True}, "Leave general_factor out"),
    ],
)
def test_mistakes_are_named(data, more, options, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(data, model=f"{AB}\n{more}", **options)


@given(st.lists(st.floats(0.5, 3), min_size=3, max_size=3))
def test_a_definition_is_arithmetic_as_in_r(values):
    a, b, c = values
    known = {"a": a, "b.1": b, "lambda": c}
    expected = -(a**2) + a * b / (c + 1e-2) - np.sqrt(abs(b - c))
    assert evaluate(
        "-a^2 + a*b.1/(lambda + 1e-2) - sqrt(abs(b.1 - lambda))", known
    ) == pytest.approx(expected)


def test_regressions_reach_the_files_and_the_report(data, tmp_path):
    model = f"{AB}; B ~ a*A; pay ~ b*B + age; indirect := a*b"
    data.to_csv(path := tmp_path / "answers.csv", index=False)
    assert main(["fit", str(path), "--model", model, "--out", str(tmp_path / "out")]) == 0
    fit = pybjme.fit(data, model=model)
    written = pd.read_csv(tmp_path / "out/defined.csv", index_col=0)
    np.testing.assert_allclose(written, fit.defined, rtol=1e-3)
    written = pd.read_csv(tmp_path / "out/standardized_loadings_se.csv", index_col=0)
    np.testing.assert_allclose(written, fit.standardized_loadings_se, rtol=1e-3)
    page, row = report_bytes(from_bytes(to_bytes(fit))).decode(), fit.defined.squeeze()
    assert f"[{row.estimate - 1.96 * row.se:.3f}, {row.estimate + 1.96 * row.se:.3f}]" in page
    assert 'alt="The regressions"' in page
    assert "The information matrix was the observed one." in page
    texts = {text.get_text() for text in pybjme.plots.paths(fit).texts}
    assert {"A", "B", "pay", "age", f"{fit.regression.estimate[0]:.2f}"} <= texts


def test_a_new_kind_of_constraint_needs_only_its_entries(data, monkeypatch):
    """The example of docs/architecture.md."""

    def equal_correlations(parameters, traits):
        label = parameters.new_label()
        for first, second in permutations(traits, 2):
            yield Entry("covariances", (slice(None), first, second), FREE, label=label)

    labelled = pybjme.fit(data, model=[AB, C, "A ~~ r*B + r*C; B ~~ r*C"])
    traits = [Variable("trait", number) for number in range(3)]
    monkeypatch.setattr(
        specifying, "factor_entries", lambda own, _: equal_correlations(own, traits)
    )
    fit = from_bytes(to_bytes(pybjme.fit(data, model=[AB, C])))
    pd.testing.assert_frame_equal(fit.parameters, labelled.parameters, atol=1e-3)
    assert fit.fit_indices.df == labelled.fit_indices.df
    assert np.ptp(fit.factor_correlations.to_numpy()[np.tril_indices(3, -1)]) < 1e-12


def test_residual_variances_that_only_set_a_scale_change_nothing(data, free):
    fit = pybjme.fit(data, model=[AB, "a1 ~~ a1; a2 ~~ v*a2; a3 ~~ 1*a3; A ~~ 1*A"])
    pd.testing.assert_frame_equal(fit.parameters, free.parameters, atol=1e-3)
    said = " ".join(fit.summary().split())
    assert "add no parameter" in said
    assert "The variance alone sets the unit of 'A'" in said


def test_three_items_that_all_covary_have_three_covariances():
    rng = np.random.default_rng(0)
    residual = np.eye(12)
    residual[[0, 0, 4, 4, 8, 8], [4, 8, 0, 8, 0, 4]] = [0.2, 0.3, 0.2, 0.4, 0.3, 0.4]
    traits = rng.multivariate_normal([0] * 3, 0.4 + 0.6 * np.eye(3), 8000).repeat(4, axis=1)
    latent = traits + rng.multivariate_normal([0] * 12, residual, 8000)
    data = pd.DataFrame(np.digitize(latent, [-1, 0, 1]), columns=drawn().columns[:12])
    fit = pybjme.fit(data, model=[AB, C, "a1 ~~ b1 + c1; c1 ~~ b1"])
    assert fit.n_parameters == 12 * 4 + 3 + 3
    of_facet = fit.facets.set_index("item").standardized / np.sqrt(0.5)
    found = [of_facet.a1 * of_facet.b1, of_facet.a1 * of_facet.c1, of_facet.b1 * of_facet.c1]
    np.testing.assert_allclose(found, [0.2, 0.3, 0.4], atol=0.05)


def test_an_outcome_s_unit_changes_nothing_else(data):
    fits = [
        pybjme.fit(data.assign(pay=data.pay * unit), model=[AB, "B ~ a*A; pay ~ b*B; ab := a*b"])
        for unit in (1, 1e7, 1e-7)
    ]
    for fit, unit in zip(fits[1:], (1e7, 1e-7), strict=True):
        figures = ["estimate", "se"]
        np.testing.assert_allclose(fit.defined[figures] / unit, fits[0].defined[figures], rtol=0.01)
        in_first_unit = fit.log_likelihood + len(data) * np.log(unit)
        assert in_first_unit == pytest.approx(fits[0].log_likelihood, abs=0.03)
        with pytest.raises(pybjme.InputError, match="units of 'pay' differ"):
            pybjme.compare_fits(fits[0], fit)


@pytest.mark.parametrize("without", ["", " + 0*other"])
def test_one_more_covariate_of_an_outcome_is_tested_as_wald_tests_it(data, without):
    data = data.assign(other=data.age + np.random.default_rng(1).normal(size=len(data)))
    model = f"{AB}; B ~ A + age; pay ~ B + age"
    small, large = (pybjme.fit(data, model=model + more) for more in (without, " + other"))
    row = large.regression.set_index("term").loc["other"]
    found = pybjme.compare_fits(small, large).lr_chi_square.iloc[1]
    assert found == pytest.approx((row.estimate / row.se) ** 2, abs=0.1)


def test_the_only_covariate_may_be_constant(data):
    with pytest.warns(pybjme.FitWarning, match="Take it out of model="):
        fit = pybjme.fit(data.assign(age=3), model=[AB, "B ~ A + age"])
    without = pybjme.fit(data, model=[AB, "B ~ A"]).regression
    assert fit.regression.estimate.isna().tolist() == [False, True]
    assert fit.regression.se[0] == pytest.approx(without.se[0], rel=0.01)


def test_a_group_that_was_not_asked_about_a_factor_has_no_regressions_with_it(data):
    data = data.assign(**{f"b{j}": data[f"b{j}"].where(data.sex == "f") for j in range(1, 5)})
    with pytest.warns(pybjme.FitWarning) as caught:
        fit = pybjme.fit(data, model=[AB, "B ~ c(u, v)*A; pay ~ B + A; gap := u - v"], groups="sex")
    by_group = fit.regression.groupby("group")
    assert by_group.get_group("m")[["estimate", "se"]].isna().all(axis=None)
    np.testing.assert_allclose(by_group.get_group("f").estimate, [0.5, 0, 2], atol=0.3)
    assert "'gap' are not finite" in " ".join(str(own.message) for own in caught)


def test_what_changes_nothing_is_said(data):
    with pytest.warns(UserWarning, match="min_loading changes nothing"):
        pybjme.fit(data, model=AB, min_loading=0.6)
    fit = pybjme.fit(data, model=[AB, "A ~~ r*B; twice := 2*r"], groups="sex")
    assert "Each group has its own value of 'r'" in " ".join(fit.summary().split())
