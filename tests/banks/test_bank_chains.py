"""Banks that grow from year to year, and the mistakes that are made on the way."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pybjme
from benchmarks.fixed import Design, draw
from pybjme import DataWarning, InputError
from pybjme._api.bank import calibration_of
from pybjme._api.fit import from_bytes
from pybjme._responses.selection import Columns, near_misses
from pybjme._result.fit import results_of
from pybjme._saving import to_bytes
from pybjme._wording import arg

CODES = [0, 1, 2, 3]


def drawn(**design):
    data, bank = draw(Design(n_respondents=600, **design), 0, 0)
    return data.drop(columns="cluster"), bank


@pytest.fixture(scope="module")
def one():
    return drawn(n_items=9, n_fixed=6, n_calibrated=400)


@pytest.fixture(scope="module")
def two():
    """The odd items measure F1, and the even ones F2."""
    data, bank = drawn(n_items=16, n_fixed=8, n_factors=2)
    return data, pybjme.item_bank(bank, factor_means=[0.2, -0.3], factor_cov=[[1, 0.5], [0.5, 2]])


def test_the_next_bank_has_every_old_item_with_its_errors(one):
    data, bank = one
    fit = pybjme.fit(data.iloc[:, :1:-1], fixed=bank)
    assert "4 of its 6 items fixed, 3 estimated" in fit.summary()
    for source in (fit, from_bytes(to_bytes(fit))):
        grown = pybjme.item_bank(source)
        assert grown.items == (*bank.items, "q9", "q8", "q7")
        assert_frame_equal(grown.item_parameters[:6], bank.item_parameters)
        assert_frame_equal(grown.item_parameters[6:], fit.item_parameters[:3])
        covariances = calibration_of(grown).item_covariances
        assert_array_equal(covariances[:6], calibration_of(bank).item_covariances)
        assert_allclose(covariances[6:, 0, 0] ** 0.5, fit.loadings_se.F1[:3], rtol=0.25)
        assert_allclose(grown.score(data.iloc[:, :3]), bank.score(data.iloc[:, :3]))
    assert bank.link(fit, items="q1:q2").slope == pytest.approx(1)


def test_the_next_bank_keeps_the_options_and_codes_that_this_year_lacked():
    answers = pybjme.simulate(500, 6, 1, n_categories=2, seed=1).responses
    answers = answers - answers.min()
    wrong = np.random.default_rng(0).choice(list("BCD"), answers.shape)
    letters = pd.DataFrame(np.where(answers, "A", wrong), columns=answers.columns)
    bank = pybjme.item_bank(pybjme.fit(letters, 1, key=["A"] * 6, missing="X"))
    grown = pybjme.item_bank(pybjme.fit(letters.iloc[:, 1:].replace("D", "B"), fixed=bank))
    patient = {"item1": "A", "item2": "D", "item3": "X"}
    assert_allclose(grown.score(patient), bank.score(patient))


def test_a_factor_without_fixed_items_is_warned_of_and_stays_in_the_bank(two):
    data, bank = two
    without = data.drop(columns=["q1", "q3", "q5", "q7"])
    with pytest.warns(DataWarning, match="bank's 'F1'.*only on 'F2'.*n_factors=2"):
        pybjme.fit(without, fixed=bank)
    with pytest.warns(DataWarning, match="bank's 'F1'.*not on its scale"):
        fit = pybjme.fit(without, 2, fixed=bank)
    grown = pybjme.item_bank(from_bytes(to_bytes(fit)))
    assert list(grown.factor_means.index) == ["F1", "F2", "F3"]
    assert_allclose(grown.factor_cov.iloc[:2, :2], bank.factor_cov)
    assert_allclose(np.linalg.inv(grown.factor_cov)[0, 2], 0, atol=1e-9)
    assert_allclose(grown.item_parameters.a_F3[fit.loadings.index], fit.loadings.F3)
    old = data.iloc[:20, :8]
    assert_allclose(
        grown.score(old, "map", items=bank.items).iloc[:, :2], bank.score(old, "map"), atol=1e-4
    )
    with pytest.raises(InputError, match="none of the bank's items of 'F1'"):
        pybjme.fit(without, model="F1 =~ q9 + q11 + q13; F2 =~ q10", fixed=bank)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_facets_are_advised_in_the_way_that_a_bank_allows():
    data, bank = drawn(n_items=12, n_fixed=8)
    is_copied = np.random.default_rng(0).random((len(data), 3)) < 0.8
    data[["q10", "q11", "q12"]] = np.where(is_copied, data[["q9"]], data[["q10", "q11", "q12"]])
    summary = " ".join(pybjme.fit(data, fixed=bank).summary().split())
    assert "name those sets in facets=." in summary
    assert "facets=True" not in summary


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_a_facet_that_was_not_given_stays_in_the_bank(with_facet):
    table = with_facet.item_parameters.drop(columns="acquiescence")
    bank = pybjme.item_bank(table, [1, 2, 3])
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(400, 1)) * [-1.3, 1.2, -1.4, 1.5] + rng.logistic(size=(400, 4))
    data = pd.DataFrame(1 + np.digitize(latent, [-1, 1]), columns=["f3", "f4", "f5", "new"])
    grown = pybjme.item_bank(pybjme.fit(data, fixed=bank))
    assert_frame_equal(grown.item_parameters[:6], bank.item_parameters)


def test_a_table_s_factors_are_not_held_uncorrelated_a_year_later():
    data, bank = drawn(n_items=12, n_fixed=8, n_factors=2)
    first = pybjme.fit(data, fixed=pybjme.item_bank(bank, factor_cov=np.eye(2)))
    second = pybjme.fit(data, fixed=first)
    assert_allclose(second.factor_correlations, first.factor_correlations, atol=0.02)


@pytest.mark.parametrize(
    "model",
    [
        "F1 =~ q9 + q11; F2 =~ q10 + q12",
        {"F2": ["q10", "q12"], "F1": ["q9", "q11"]},
        {"F1": ["q9", "q11"], "Even": ["q2", "q10", "q12"]},
    ],
)
def test_a_model_need_not_name_the_bank_s_items(two, model):
    data, bank = two
    fit = pybjme.fit(data, model=model, fixed=bank)
    keys = {"F1": list(data.columns[:12:2]), "F2": list(data.columns[1:12:2])}
    named = pybjme.fit(data, model=keys, fixed=bank)
    assert fit.fixed_items == list(bank.items)
    assert_allclose(fit.log_likelihood, named.log_likelihood, atol=0.05)
    assert_allclose(fit.sum_scores()["F1"], named.sum_scores()["F1"])


def test_misnamed_items_are_warned_of(one):
    data, bank = one
    with pytest.warns(DataWarning, match="have 'Q5', 'q_06', and lack the bank's 'q5', 'q6'"):
        fit = pybjme.fit(data.rename(columns={"q5": "Q5", "q6": "q_06"}), fixed=bank)
    renamed = pybjme.item_bank(fit.item_parameters, CODES)
    with pytest.warns(DataWarning, match="does not use 'Q5', 'q_06'"):
        renamed.link(bank)
    assert not near_misses(["q10", "q11", "p1", "formB_2"], ["q1", "formA_2"])
    with pytest.raises(InputError, match=r"'q1\.1' may be a second column of 'q1'"):
        bank.score(data[["q1"]].assign(**{"q1.1": data.q1}))


@pytest.mark.parametrize("name", ["EDDEP4", "EDDEP04.1", "eddep_04", "EDEP04", "X_EDDEP04"])
def test_a_hint_minds_the_item_s_number(name):
    assert "'EDDEP04'" in Columns(["EDDEP54", "EDDEP41", "EDDEP04"]).hint(name)
    assert not Columns(["EDDEP54", "EDDEP41"]).hint(name)


def test_auto_is_warned_of_and_no_note_shows_its_marks(one):
    data, bank = one
    with pytest.warns(DataWarning, match='n_factors="auto" chooses nothing'):
        fit = pybjme.fit(data, "auto", fixed=bank)
    assert "\ufdd0" not in fit.summary()
    record = replace(results_of(fit).record, notes=(f"Give {arg.items}.",))
    assert record.notes == ("Give items=.",)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize("n_categories", [2, 4])
def test_a_fixed_item_that_is_scored_backwards_is_called_so(n_categories):
    data, bank = drawn(n_items=8, n_fixed=6, n_categories=n_categories)
    turned = data.assign(q2=n_categories - 1 - data.q2)
    with pytest.warns(DataWarning, match="to 'q2' seem to be scored the other way round"):
        fit = pybjme.fit(turned, fixed=bank)
    assert "unordered" not in fit.summary()
    cured = pybjme.fit(turned, fixed=bank, categories={"q2": CODES[n_categories - 1 :: -1]})
    assert_allclose(cured.population, pybjme.fit(data, fixed=bank).population)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_labels_count_as_their_numbers_and_other_words_are_not_called_missing(one):
    data, bank = one
    old = data[list(bank.items)]
    labels = old.map(["0 - Never", "1 - Rarely", "2 - Often", "3 - Always"].__getitem__)
    assert_frame_equal(bank.score(labels), bank.score(old))
    assert_frame_equal(bank.score(labels[:1]), bank.score(old[:1]))
    no_top = labels.replace("3 - Always", "2 - Often"), old.clip(upper=2)
    by_label, by_number = (pybjme.fit(table, fixed=bank) for table in no_top)
    assert_allclose(by_label.population, by_number.population)
    with pytest.raises(InputError, match="as its categories=") as refusal:
        bank.score({"q1": "Never", "q2": "Often"})
    assert "missing=[" not in str(refusal.value)
    with pytest.raises(InputError, match=re.escape("missing=[9]")):
        bank.score({"q1": 9})


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_a_category_that_nobody_chose_is_warned_of_and_counted_with_its_neighbour(one):
    data, _ = one
    fit = pybjme.fit(data.assign(q2=data.q2.clip(upper=2)), 1, categories=CODES)
    with pytest.warns(DataWarning, match="Nobody in the fit gave the answers 3 in 'q2'"):
        bank = pybjme.item_bank(fit)
    grown = pybjme.item_bank(pybjme.fit(data[data.q2 < 3], fixed=bank))
    for use in (bank.score, grown.score, lambda answers: pybjme.fit(answers, fixed=bank)):
        with pytest.raises(InputError, match=r"no threshold.*recoding it to 2") as refusal:
            use(data)
        assert "missing" not in str(refusal.value)


def test_theta_and_t_scores_are_not_mixed(one):
    _, bank = one
    for nodes in (np.linspace(10, 90, 81), np.linspace(0, 100, 101)):
        with pytest.raises(InputError, match="units of θ"):
            bank.score_table(scale=(50, 10), nodes=nodes)
    with pytest.raises(InputError, match=r"mean 50\.00.*units of scale"):
        bank.short_form(3, theta=(0.5, 2), scale=(50, 10))
    extreme = bank.short_form(3, theta=95, scale=(50, 10))
    assert extreme.keys == bank.short_form(3, theta=4.5).keys


def test_a_bank_is_not_saved_under_the_ending_of_another_format(one, tmp_path):
    with pytest.raises(InputError, match=r"no \.xlsx file\. Name it dep\.bjme"):
        one[1].save(tmp_path / "dep.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("direction", [1, -1])
def test_a_link_refuses_an_item_that_is_turned_round_alone(one, direction):
    _, bank = one
    signs = direction * np.array([1, 1, -1, 1, 1, 1])
    turned = pybjme.item_bank(bank.item_parameters.mul(signs, axis=0), CODES)
    with pytest.raises(InputError, match="common items, 'q3' would have"):
        turned.link(bank)
    assert turned.drop("q3").link(bank).slope == pytest.approx(direction)


@pytest.mark.parametrize("names", [["a_F2", "a_F1"], ["a_Odd", "a_Even"]])
def test_a_link_matches_factors_by_their_items(two, names):
    _, bank = two
    table = bank.item_parameters
    table["a_F1"] *= 2
    table.loc[table.a_F1 != 0, ["b1", "b2", "b3"]] /= 2
    link = pybjme.item_bank(table.set_axis([*names, "b1", "b2", "b3"], axis=1), CODES).link(bank)
    assert_allclose(link.slope[["F1", "F2"]], [2, 1], atol=1e-6)
    assert_frame_equal(link.bank.item_parameters, bank.item_parameters, atol=1e-6)
    assert f"{names[0][2:]!r} is the target's 'F1'" in repr(link)
    assert bank.link(bank).notes == ()


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_the_report_s_findings_allow_for_the_bank(tmp_path):
    data, bank = draw(Design(n_items=10, n_fixed=10, n_respondents=2000), 0, 0.3)
    fit = pybjme.fit(data.drop(columns="cluster"), fixed=bank)
    assert len(fit.drift)
    fit.report(tmp_path / "report.html")
    assert "No item and no pair" not in (tmp_path / "report.html").read_text()
