import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulas import differences
from hypothesis import given
from hypothesis import strategies as st

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._cli import main
from pybjme._saving import to_bytes
from pybjme._syntax.statements import statements

MIRT = json.loads((Path(__file__).parents[1] / "reference/mirt_named_models.json").read_text())
GAMMA = np.array([0.8, 0.7, 0.6, -0.5])
FIRST = "\n".join(f"{f} =~ " + " + ".join(f"{f.lower()}{j}" for j in range(1, 5)) for f in "ABCD")
SECOND = FIRST + "\nG =~ A + B + C + D"


def drawn(n=3000, seed=0, shift=0.0, unit=1.0):
    """Four factors under one. The slopes of A are equal, and d4 is reversed."""
    rng = np.random.default_rng(seed)
    theta = rng.normal(size=(n, 1)) * GAMMA + rng.normal(size=(n, 4)) * np.sqrt(1 - GAMMA**2)
    slopes = np.r_[[1.6] * 4, [2.0, 1.7, 1.4, 1.2] * 3] * np.r_[[1] * 15, -1]
    latent = (unit * theta + shift).repeat(4, axis=1) * slopes + rng.logistic(size=(n, 16))
    names = [f"{f}{j}" for f in "abcd" for j in range(1, 5)]
    return pd.DataFrame(np.digitize(latent, [-1.5, 0, 1.5]) + 1, columns=names)


@pytest.fixture(scope="module")
def data():
    return drawn()


@pytest.fixture(scope="module")
def free(data):
    return pybjme.fit(data, model=FIRST)


@pytest.fixture(scope="module")
def second(data):
    return pybjme.fit(data, model=SECOND)


def test_a_mapping_is_a_pattern_whose_keys_give_the_signs(data, free):
    keys = {"A": "a1:a4", "B": ["b*"], "C": "c1, c2, c3, c4", "D": ["-d1", "-d2", "-d3", "d4"]}
    fit = pybjme.fit(data.assign(other=data.a1[::-1].to_numpy()), model=keys)
    by_pattern = pybjme.fit(data, pattern=free.loadings != 0)
    pd.testing.assert_frame_equal(free.loadings, by_pattern.loadings, atol=0.02)
    pd.testing.assert_frame_equal(fit.loadings, free.loadings * [1, 1, 1, -1], atol=0.02)
    assert [*fit.scores] == [*fit.scales.index] == [*fit.joint.loadings] == [*"ABCD"]
    with pytest.warns(pybjme.FitWarning, match="'d2 on D' have the opposite sign"):
        pybjme.fit(data, model={"D": ["d1", "-d2", "d3", "-d4"]})


def test_the_data_add_cross_loadings_but_not_where_they_are_fixed_at_zero():
    truth = pybjme.simulate(3000, 24, 3, seed=1)
    mains = truth.loadings.abs().idxmax(axis=1)
    keys = {name: mains.index[mains == name] for name in truth.loadings}
    fit = pybjme.fit(truth.responses, model=keys, cross_loadings=True)
    assert ((fit.loadings != 0) != (truth.loadings != 0)).to_numpy().sum() <= 1
    item = next(j for j in mains.index if mains[j] != "F1" and truth.loadings.F1[j])
    text = "\n".join(f"{name} =~ {' + '.join(own)}" for name, own in keys.items())
    held = pybjme.fit(truth.responses, model=f"{text}\nF1 =~ 0*{item}", cross_loadings=True)
    assert held.loadings.F1[item] == 0 != fit.loadings.F1[item]


def test_a_second_order_factor_is_recovered(second, free):
    rows = second.parameters.query("parameter == 'second_order'")
    assert (abs(rows.estimate - GAMMA) < 3 * rows.se).all()
    gamma = second.second_order_loadings.G.to_numpy()
    np.testing.assert_allclose(
        second.factor_correlations, np.outer(gamma, gamma) + np.diag(1 - gamma**2)
    )
    assert second.fit_indices["df"] == free.fit_indices["df"] + 2
    assert second.fit_indices.p_value > 0.01
    # By the delta method for a product.
    own = second.vcov.loc[rows.index[:2], rows.index[:2]].to_numpy()
    expected = np.sqrt(gamma[[1, 0]] @ own @ gamma[[1, 0]])
    assert pytest.approx(expected, rel=1e-3) == second.factor_correlations_se.A.B
    assert np.corrcoef(second.second_order_scores.G, second.scores @ GAMMA)[0, 1] > 0.98


def test_three_factors_under_one_fit_as_well_as_free_ones(data):
    lines = FIRST.splitlines()[:3]
    one, other = (pybjme.fit(data, model=m) for m in (lines, [*lines, "G =~ A + B + C"]))
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=0.02)
    np.testing.assert_allclose(one.factor_correlations_se, other.factor_correlations_se, rtol=0.02)


def test_the_paths_hold_in_each_group_beside_covariates():
    data = pd.concat([drawn(2000, 1), drawn(2000, 2, 0.3, 1.3)], ignore_index=True)
    data["age"] = data.a1 * 0 + np.random.default_rng(0).normal(size=4000)
    data["site"], data["pay"] = np.repeat([1, 2], 2000), data.age**2
    fit = pybjme.fit(data, model=SECOND + "\nA + B ~ age\nB ~ pay", groups="site", dif=False)
    assert fit.regression[["factor", "term"]].agg("~".join, axis=1).tolist() == [
        "A~age",
        "B~age",
        "B~pay",
    ]
    rows = fit.parameters.query("parameter == 'second_order'")
    assert (abs(rows.estimate - np.tile(GAMMA, 2)) < 3.5 * rows.se).all()
    assert fit.fit_indices.p_value > 0.01
    assert fit.invariance().n_parameters.diff().tolist()[1:] == [-12, -44]
    loaded = from_bytes(to_bytes(fit))
    for name in ("parameters", "regression", "factor_correlations_se", "second_order_scores"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name))

    # The second group's covariance of A and B, from the rows of the table and by the delta method.
    spread = data.loc[data.site == 2, ["age", "pay"]].cov(ddof=0).to_numpy()

    def covariance(values):
        at = pd.Series(values, fit.parameters.index)
        effects = [
            [at["regression[A, age]"], 0],
            [at["regression[B, age]"], at["regression[B, pay]"]],
        ]
        explained = effects @ spread @ np.transpose(effects)
        left = at[["variance[A, A, 2]", "variance[B, B, 2]"]] - explained.diagonal()
        product = at["second_order[A, G, 2]"] * at["second_order[B, G, 2]"]
        return product * np.sqrt(left.prod()) + explained[0, 1]

    estimates = fit.parameters.estimate.to_numpy()
    slopes = differences(covariance, estimates)
    assert pytest.approx(covariance(estimates)) == fit.group_covariances[2].A.B
    assert (
        pytest.approx(np.sqrt(slopes @ fit.vcov @ slopes), rel=1e-3)
        == fit.group_covariances_se[2].A.B
    )


@pytest.mark.parametrize(
    ("more", "fewer", "expected"),
    [
        ("A ~~ 0*B", 1, {("A", "B"): 0}),
        ("A ~~ 0.5*B; C ~~ -.3*D", 2, {("A", "B"): 0.5, ("C", "D"): -0.3}),
        ("A + B ~~ 0*C + 0*D", 4, {("B", "C"): 0}),
    ],
)
def test_correlations_can_be_fixed(data, free, more, fewer, expected):
    fit = pybjme.fit(data, model=[FIRST, more])
    assert fit.n_parameters == free.n_parameters - fewer
    assert fit.converged
    for pair, value in expected.items():
        assert fit.factor_correlations.loc[pair] == pytest.approx(value, abs=1e-9)
        assert fit.factor_correlations_se.loc[pair] == pytest.approx(0, abs=1e-9)


def test_equal_slopes_maximise_the_likelihood_across_factors_too(data):
    from scipy.optimize import minimize
    from scipy.special import expit

    own = (data[["a1", "a2", "a3", "b1", "b2", "b3"]] > 2) * 1
    fit = pybjme.fit(own, model="A =~ s*a1 + s*a2 + a3\nB =~ s*b1 + t*b2 + t*b3", tol=1e-3)
    patterns, counts = np.unique(own, axis=0, return_counts=True)
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    first, other = (v.ravel() for v in np.meshgrid(nodes, nodes))

    def cost(x):
        theta = np.column_stack([first, x[3] * first + np.sqrt(1 - x[3] ** 2) * other])
        p = expit(theta.repeat(3, axis=1) * x[[0, 0, 1, 0, 2, 2]] + x[4:])
        cells = np.where(patterns[:, None], p, 1 - p).prod(axis=2)
        return -counts @ np.log(cells @ np.outer(weights, weights).ravel() / (2 * np.pi))

    limits = [(0.5, 3)] * 3 + [(0, 0.9)] + [(-1, 1)] * 6
    best = minimize(cost, np.r_[1.5, 1.5, 1.5, 0.5, np.zeros(6)], bounds=limits, tol=1e-12)
    found = fit.parameters.loc[["slope[A, s]", "slope[a3, A]", "slope[B, t]", "correlation[A, B]"]]
    assert (abs(found.estimate - best.x[:4]) < 0.15 * found.se).all()
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.05)
    assert fit.n_parameters == 10


def test_markers_set_the_unit_and_pairs_are_facets(data):
    fit = pybjme.fit(
        data, model="A =~ 1*a1 + 1*a2 + 1*a3 + 1*a4\nD =~ 1*d1 + d2 + d3 + -1*d4\nd2 ~~ a1"
    )
    assert fit.loadings.A[:4].nunique() == 1
    assert fit.loadings.D.d1 == -fit.loadings.D.d4 != fit.loadings.D.d2
    assert fit.facets[["facet", "item"]].values.tolist() == [["a1~~d2", "a1"], ["a1~~d2", "d2"]]


@pytest.mark.needs_r
def test_rasch_and_second_order_models_agree_with_mirt():
    ability, bfi = (pybjme.r.load_data(name, package="psychTools") for name in ("ability", "bfi"))
    for name, own in (
        ("rasch", ability.dropna(how="all")),
        ("partial_credit", bfi.filter(like="N")),
    ):
        fit = pybjme.fit(own, model="F =~ " + " + ".join("a*" + own.columns), item_type="gpcm")
        assert fit.log_likelihood == pytest.approx(MIRT[name]["log_likelihood"], abs=0.1)
        assert fit.loadings.F.iloc[0] ** 2 == pytest.approx(MIRT[name]["variance"], rel=0.01)
        np.testing.assert_allclose(fit.intercepts.squeeze(), MIRT[name]["intercepts"], atol=0.01)
    lines = [f"{f}_ =~ " + " + ".join(f"{f}{j}" for j in range(1, 6)) for f in "ACEO"]
    fit, mirt = pybjme.fit(bfi, model=[*lines, "G =~ A_ + C_ + E_ + O_"]), MIRT["second_order"]
    assert fit.n_parameters == mirt["n_parameters"]
    assert fit.log_likelihood == pytest.approx(
        mirt["log_likelihood"], abs=3 * fit.log_likelihood_se
    )
    np.testing.assert_allclose(fit.second_order_loadings.G, mirt["loadings"], atol=0.01)
    distances = (fit.loadings.sum(axis=1) - mirt["slopes"]) / fit.loadings_se.sum(axis=1)
    assert distances.abs().max() < 0.25


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("A =~ a1 + a2 + a3\n\nB =~ b1 + b2 +\n bb3", {}, r"line 4 .*'bb3'\. Did you mean 'b3'"),
        ({"A": ["a1", "-a22", "a3"]}, {}, "Did you mean 'a2'.*under 'A'"),
        ("A =~ a1 a2", {}, "line 1 .*no item or factor 'a1 a2'"),
        ("A = a1 + a2", {}, "operator ="),
        ("A: a1, a2", {}, "no operator"),
        ("A =~ a1 + a2 +", {}, "name is missing"),
        ("a1 =~ a2 + a3 + a4", {}, "also a column"),
        ("a1 ~~ a2", {}, "names no factor"),
        (FIRST + "\na1 ~~ 2*a1", {}, "residual variance"),
        (FIRST + "\nA ~~ b1", {}, "two factors or two items"),
        (FIRST + "\na1 ~~ a2 + a3", {}, "already in 'a1~~a2'"),
        (FIRST + "\nA ~~ .9*B + .9*C; B ~~ -.9*C", {}, "cannot all hold"),
        (FIRST + "\nG =~ A + B; H =~ G + C + D", {}, "third order"),
        (FIRST + "\nG =~ A + B + c1", {}, "items or factors, but not both"),
        (FIRST + "\nG =~ A + B; G ~~ 0*C + 0*D", {}, "not identified.*needs three"),
        (FIRST + "\nT =~ " + "+".join(drawn(1).columns), {}, "can be rotated"),
        ("group: 1\n" + FIRST, {}, "blocks are not supported"),
        ("A =~ a1 + a2", {}, "needs 3"),
        (FIRST, {"n_factors": 3}, "4 first-order factors"),
        (FIRST, {"pattern": np.ones((16, 4))}, "model and pattern"),
        (SECOND, {"factor_cov": "identity"}, "Leave factor_cov out"),
        (SECOND, {"general_factor": True}, "Leave general_factor out"),
        (SECOND, {"refine": False}, "Drop refine=False"),
        (FIRST + "\na1 ~~ a2", {"facets": True}, "Leave facets out"),
        (FIRST + "\nA ~ age", {"covariates": "b2"}, "also given by covariates"),
        (None, {"n_factors": 4, "cross_loadings": True}, "cross_loadings needs model"),
        (None, {}, "Give the number of factors"),
    ],
)
def test_mistakes_and_missing_syntax_are_named(data, model, options, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(data, model=model, **options)


@given(
    st.lists(
        st.sampled_from([" + ", " +\n  ", "\n + ", "+ # a ~ b\n", "+"]), min_size=2, max_size=2
    )
)
def test_the_layout_of_the_text_does_not_matter(joints):
    text = "! first\r\nA=~NA*q.1{}`q+2`{}'s' * q3 ; A ~~ 1*A\n".format(*joints)
    found = [(own.operator, own.right, own.value, own.label) for own in statements(text)]
    assert found == [
        ("=~", "q.1", None, ""),
        ("=~", "q+2", None, ""),
        ("=~", "q3", None, "s"),
        ("~~", "A", 1, ""),
    ]


def test_nested_models_get_a_test_and_others_none(data, free, second):
    def fit(model, **options):
        return pybjme.fit(data[data.columns[::-1]], model=model, **options)

    equal = fit(FIRST.replace("a", "s*a"))
    table = pybjme.compare_fits(second, free, equal, names=["second", "free", "equal"])
    assert table.against.tolist() == [None, "second", "free"]
    assert table.lr_df.tolist()[1:] == [2, 3]
    assert table.lr_chi_square.free == pytest.approx(
        2 * (free.log_likelihood - second.log_likelihood)
    )
    assert table.aic.free == pytest.approx(2 * free.n_parameters - 2 * free.log_likelihood)
    assert table.bic.free == free.bic
    assert (table.lr_p_value[1:] > 0.005).all()

    swapped = FIRST.replace("a4", "x").replace("b4", "a4").replace("x", "b4")
    pairs = [
        (second, fit(FIRST, general_factor=True), True),
        (free, fit(FIRST + "\na1 ~~ b1"), True),
        (free, fit(FIRST, groups=np.arange(3000) % 2, dif=False), True),
        (fit({"All": "*"}), free, True),
        (second, equal, False),
        (equal, fit(swapped), False),
        (equal, fit(FIRST, item_type="gpcm"), False),
        (fit(FIRST + "\nA ~~ 0*B"), second, False),
        (fit(FIRST + "\nB =~ a1"), fit(FIRST + "\nB =~ a2 + a3"), False),
    ]
    found = [pybjme.compare_fits(*pair[:2]).lr_p_value.notna().any() for pair in pairs]
    assert found == [pair[2] for pair in pairs]


def test_only_fits_of_the_same_answers_are_compared(data, free):
    loaded = from_bytes(to_bytes(free))
    assert pybjme.compare_fits(loaded, pybjme.fit(data[::-1], model=SECOND)).lr_df[2] == 2
    exchanged = data.copy()
    exchanged.loc[[0, 1], "a1"] = 1, 4
    changes = {
        "answers or weights differ": data.assign(a1=data.a1[::-1].to_numpy()),
        "weights differ": exchanged,
        "3,000 and 2,999 respondents": data[1:],
        "only one has the items 'd4'": data.drop(columns="d4"),
    }
    for message, other in changes.items():
        with pytest.raises(pybjme.InputError, match=message):
            pybjme.compare_fits(loaded, pybjme.fit(other, 4))
    with pytest.raises(pybjme.InputError, match="joint mode"):
        pybjme.compare_fits(free, free.joint)


def test_a_given_bifactor_model_fixes_a_mean_that_the_groups_leave_open():
    rng, site = np.random.default_rng(0), np.arange(4000) % 2
    latent = 1.5 * rng.normal(0.4 * site)[:, None] + 1.3 * rng.normal(size=(4000, 3)).repeat(5, 1)
    answers = np.digitize(latent + rng.logistic(size=latent.shape), [-1.5, 0, 1.5])
    pattern = np.c_[np.ones(15), np.eye(3).repeat(5, axis=0)]
    with pytest.warns(pybjme.FitWarning, match="mean"):
        fit = pybjme.fit(answers, pattern=pattern, factor_cov="identity", groups=site)
    np.testing.assert_allclose(fit.group_means.iloc[1], [0.4, 0, 0, 0], atol=0.15)


def test_covariates_in_the_syntax_count_as_covariates_everywhere(tmp_path):
    data = pybjme.simulate(300, 6, 1).responses.assign(age=np.r_[np.nan, np.arange(299.0)])
    model = f"F =~ {' + '.join(data.columns[:6])}; F ~ age"
    data.to_csv(path := tmp_path / "answers.csv", index=False)
    assert main(["fit", str(path), "--model", model, "--drop-unknown"]) == 0
    with pytest.raises(pybjme.InputError, match="SparseIFA takes no covariates"):
        pybjme.sklearn.SparseIFA(model=model).fit(data[1:])
