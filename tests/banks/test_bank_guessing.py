"""Banks whose items can be guessed."""

import io

import numpy as np
import pandas as pd
import pytest
from bank_formulas import REFERENCE, curves, draw, log_likelihoods, mirt_bank
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import softmax

import pybjme

CODES = [[0, 1], [0, 1, 2]]
MIXED = pd.DataFrame(
    {
        "a": [1.2, 2.0, 1.5, 2.4, 1.0, 1.8, 1.4, 2.2],
        "b1": [-1.0, -0.4, 0.0, 0.5, 0.9, 1.4, 0.2, -0.8],
        "b2": [np.nan] * 7 + [0.6],
        "c": [0.2, 0.1, 0.25, 0.15, 0.3, 0.2, 0, 0],
    },
    [f"g{j}" for j in range(8)],
)


@pytest.fixture(scope="module")
def mixed():
    return pybjme.item_bank(MIXED, CODES)


@pytest.fixture(scope="module")
def guessed(mixed):
    types = {"g0:g5": "3pl"}
    return pybjme.fit(draw(mixed, 1500)[0], 1, item_type=types, guessing={"g0": 0.2})


@pytest.mark.parametrize(
    "text",
    [
        "item,a,b,c|x,2,0.5,0.2|y,1,-1,0",
        "item,slope,threshold,asymptote|x,2,0.5,0.2|y,1,-1,",
        '"","a1","d","g","u"|"x",2,-1,0.2,1|"y",1,1,0,1',
        "item,a,d,c,model|x,2,-1,0.2,3PL|y,1,1,0,3PL",
        "Item,Label,a,s.e.,c,s.e.,b,logit g,g|1,x,2,0.1,-1,0.1,0.5,-1.39,0.2|2,y,1,0.1,1,0.1,-1,,",
        "item,a,c,logit g|x,2,-1,-1.3862944|y,1,1,",
    ],
)
def test_every_layout_gives_the_same_items_and_scaling_spares_the_guessing(text):
    bank = pybjme.item_bank(io.StringIO(text.replace("|", "\n")), scaling=1.7)
    expected = pd.DataFrame({"a": [3.4, 1.7], "b1": [0.5, -1], "c": [0.2, 0]}, ["x", "y"])
    assert_frame_equal(bank.item_parameters, expected)


def test_the_table_of_a_fit_has_the_guessing_and_errors_by_the_delta_method(guessed):
    table, errors = guessed.item_parameters, guessed.item_parameters_se
    assert list(table) == list(errors) == list(MIXED)
    assert table.c.tolist() == guessed.guessing.tolist()
    assert_allclose(errors.c, guessed.guessing_se.where(table.c > 0))
    a, d = guessed.loadings.F1, guessed.intercepts.d1
    assert_allclose(table.b1, -d / a)
    names = guessed.parameters.query("item == 'g3'").index[:2]
    gradient = np.array([d.g3 / a.g3**2, -1 / a.g3])
    variance = gradient @ guessed.vcov.loc[names, names] @ gradient
    assert errors.b1.g3 == pytest.approx(variance**0.5, rel=1e-4)


def test_a_fit_its_table_and_its_saved_bank_score_alike(guessed, mixed, tmp_path):
    data = draw(mixed, 50, seed=1)[0]
    pybjme.item_bank(guessed).save(tmp_path / "bank.bjme")
    from_table = pybjme.item_bank(guessed.item_parameters, CODES)
    for bank in (pybjme.load(tmp_path / "bank.bjme"), from_table):
        assert_frame_equal(bank.item_parameters, guessed.item_parameters)
        assert_allclose(bank.score(data, "wle"), guessed.score(data, method="wle"), atol=1e-4)
        without = bank.drop("g0:g5").item_parameters
        assert_frame_equal(without, guessed.item_parameters.iloc[6:, :3])


@pytest.mark.filterwarnings("ignore:The maximum-likelihood score is infinite")
@pytest.mark.parametrize("method", ["eap", "map", "ml", "wle"])
def test_the_scores_are_mirt_s_except_where_it_stops_at_a_lower_peak(method):
    bank = mirt_bank("guessing_difficulties", None)
    table = pd.read_csv(REFERENCE / "mirt_bank_guessing_scores.csv")
    answers, theirs = table[list(bank.items)], table.filter(regex=f"^{method}_")
    ours = bank.score(answers, method, se=True)
    is_below_chance = -np.inf == ours.F1
    assert is_below_chance.sum() == (4 if method == "ml" else 0)
    assert_allclose(ours[~is_below_chance], theirs[~is_below_chance], atol=0.001)
    theta = np.linspace(-60, 6, 661)[:, None]
    for _, row in answers[is_below_chance].iterrows():
        logs = log_likelihoods(bank, row, theta)
        assert logs[0] == pytest.approx(logs.max(), abs=1e-9)


def test_the_information_is_birnbaum_s_and_the_short_form_follows_it(mixed):
    bank, theta = mixed.drop("g7"), np.array([-2.0, 0, 1])
    a, c = MIXED.a.to_numpy()[:7], MIXED.c.to_numpy()[:7]
    p = np.column_stack([curve[:, 1] for curve in curves(bank, theta[:, None])])
    expected = a**2 * (1 - p) / p * ((p - c) / (1 - c)) ** 2
    assert_allclose(bank.information(theta, by_item=True), expected, atol=1e-6)
    best = MIXED.index[np.sort(expected[0].argsort()[-3:])]
    assert bank.short_form(3, theta=-2).items_by_factor == {"F1": list(best)}


def test_the_score_table_adds_up_the_patterns(mixed):
    theta = np.linspace(-8, 8, 401)
    first, second, third = curves(mixed, theta[:, None])[5:]
    by_sum = np.zeros((5, len(theta)))
    for i, j, k in np.ndindex(2, 2, 3):
        by_sum[i + j + k] += first[:, i] * second[:, j] * third[:, k]
    expected = softmax(np.log(by_sum) - theta**2 / 2, axis=1) @ theta
    assert_allclose(mixed.score_table("g5:g7").score, expected, atol=1e-4)


@pytest.mark.parametrize("method", ["stocking_lord", "haebara", "mean_sigma", "mean_mean"])
def test_a_link_undoes_a_change_of_scale_and_keeps_the_guessing(mixed, method):
    moved = MIXED.assign(a=MIXED.a * 1.3, b1=(MIXED.b1 - 0.4) / 1.3, b2=(MIXED.b2 - 0.4) / 1.3)
    for items in (None, "g0:g6"):
        link = pybjme.item_bank(moved, CODES).link(mixed, method, items=items)
        assert_allclose([link.slope, link.intercept], [1.3, 0.4], atol=1e-6)
        assert_frame_equal(link.bank.item_parameters, MIXED, atol=1e-5)


def test_a_model_without_guessing_is_not_linked_to_one_with_it(mixed):
    with pytest.raises(pybjme.InputError, match=r"differ in the type .* 'g0'"):
        pybjme.item_bank(MIXED.drop(columns="c"), CODES).link(mixed)


@pytest.mark.filterwarnings("ignore:The maximum-likelihood score is infinite")
@pytest.mark.parametrize("method", ["map", "ml", "wle"])
def test_each_of_two_unrelated_factors_gets_its_own_highest_peak(method):
    a, b = np.array([1, 1, 5, 5, 5, 4.0]), np.array([-1.5, -0.5, 1.2, 1.4, 1.5, 2.6])
    patterns = (np.arange(64)[:, None] >> np.arange(6)) & 1
    alone = pybjme.item_bank({"a": a, "b": b, "c": np.full(6, 0.25)}).score(patterns, method).F1
    table = {"a1": np.r_[a, 0 * a], "a2": np.r_[0 * a, a], "b": np.r_[b, b], "c": np.full(12, 0.25)}
    both = pybjme.item_bank(table).score(np.hstack([patterns, patterns[::-1]]), method)
    assert_allclose(both, np.column_stack([alone, alone[::-1]]), atol=2e-3)
