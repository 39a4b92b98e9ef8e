"""Sum scores count each answer as the user's scale does, whether or not every step was chosen."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._report import report_bytes
from pybjme._saving import to_bytes

WORDS = ["Very dissatisfied", "Dissatisfied", "Neutral", "Satisfied", "Very satisfied"]


def answers(n=150, n_items=6, seed=0, cuts=(-2.5, -1, 0.5, 2)):
    rng = np.random.default_rng(seed)
    latent = 1.6 * rng.normal(size=(n, 1)) + rng.logistic(size=(n, n_items))
    return pd.DataFrame(np.digitize(latent, cuts) + 1).add_prefix("x")


def in_words(numbers, words=WORDS):
    return numbers.map(lambda number: words[number - 1])


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["declared", "levels", "shared"]))
def test_text_at_a_ceiling_is_numbered_along_its_whole_scale(seed, how):
    numbers = answers(100, 8, seed, (-5, -3.2, -1.5, 1))
    numbers.iloc[0, 0] = 1
    numbers.iloc[1, 0] = 2
    text = in_words(numbers)
    text = text.astype(pd.CategoricalDtype(WORDS, True)) if how == "levels" else text
    fit = pybjme.fit(text, 1, categories=WORDS if how == "declared" else None)
    loaded, lowest = from_bytes(to_bytes(fit)), in_words(0 * numbers[:1] + 1)
    for sums in (fit.sum_scores(), loaded.sum_scores(), loaded.sum_scores(text)):
        np.testing.assert_allclose(sums.F1, numbers.sum(axis=1))
    np.testing.assert_allclose(loaded.item_statistics["mean"], numbers.mean())
    assert loaded.sum_scores(lowest).F1.item() == 8


def test_a_label_counts_as_the_number_that_it_states():
    numbers = answers()
    labels = ["0 - Never", "1 - Rarely", "2 - Sometimes", "3 - Often", "4 - Always"]
    sums = pybjme.fit(in_words(numbers.clip(lower=2), labels), 1).sum_scores()
    np.testing.assert_allclose(sums.F1, (numbers.clip(lower=2) - 1).sum(axis=1))


def test_a_level_for_no_answer_is_no_step_even_if_nobody_chose_it():
    numbers = answers().assign(x1=lambda table: 6 - table.x1)
    text = in_words(numbers).astype(pd.CategoricalDtype([*WORDS, "Refused"], True))
    expected = numbers.assign(x1=6 - numbers.x1).sum(axis=1)
    np.testing.assert_allclose(pybjme.fit(text, 1).sum_scores().F1, expected)


@pytest.mark.parametrize(
    "categories", [{"x*": range(1, 6), "x2": range(1, 5)}, [[1, 2, 3, 4, 5], [1, 2, 3, 4]]]
)
def test_a_reversed_item_is_turned_about_its_declared_scale(categories):
    numbers = answers()
    data = numbers.assign(x2=5 - numbers.x2.clip(upper=4), x3=6 - numbers.x3.clip(upper=3))
    fit = pybjme.fit(data, 1, categories=categories)
    expected = data.assign(x2=5 - data.x2, x3=6 - data.x3).sum(axis=1)
    np.testing.assert_allclose(fit.sum_scores().F1, expected)
    assert fit.item_statistics.floor.x3 == 0
    assert "assume" not in fit.summary()


def assumed(data):
    book = pybjme.read_responses(data).codebook
    return [(scale[0], scale[-1]) for scale in map(book.whole_scale, range(len(book.items)))]


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
def test_an_item_shares_the_others_scale_unless_the_answers_show_a_shorter_one():
    five, seven = answers(400, 4), answers(400, 5, 1, np.arange(-2.5, 3)).add_prefix("s")
    assert assumed(five.join(seven)) == [(1, 5)] * 4 + [(1, 7)] * 5
    assert assumed((five - 1).assign(b=1 * (five.x0 > 3))) == [(0, 4)] * 4 + [(0, 1)]
    assert assumed(five.join((five - 1).add_prefix("z"))) == [(1, 5)] * 4 + [(0, 4)] * 4
    assert assumed(five.assign(x0=five.x0.clip(lower=3), x1=five.x1.clip(upper=4))) == [(1, 5)] * 4
    # No item has all five steps, as the plain ones lack the first and the reversed the last.
    cut = five.clip(lower=2)
    assert assumed(cut.assign(x0=6 - cut.x0, x1=6 - cut.x1)) == [(1, 5)] * 4
    rare = answers(100, 8, 3, (0, 2, 4, 6))
    assert rare.max().value_counts()[4] > 1
    assert assumed(rare) == [(1, 5)] * 8
    stray = five.copy()
    stray.iloc[0, 0] = 6
    assert assumed(stray)[1:] == [(1, 5)] * 3


def test_an_answer_that_is_declared_missing_shortens_no_other_item():
    numbers = answers(1000)
    numbers["x1"] = numbers.x1.clip(upper=4)
    fit = pybjme.fit(numbers, 1, missing={"x0": 5})
    assert fit.item_statistics.ceiling.x1 == 0
    assert fit.item_statistics.ceiling.x0 == pytest.approx((numbers.x0[numbers.x0 < 5] == 4).mean())


def test_a_scale_of_words_without_a_midpoint_stays_apart():
    five, four = answers(400, 4), answers(400, 3, 1, (-1.5, 0, 1.5)).add_prefix("f")
    text = in_words(five).join(in_words(four, [*WORDS[:2], *WORDS[3:]]))
    means = pybjme.fit(text, model={"A": "x*", "B": "f*"}).item_statistics["mean"]
    np.testing.assert_allclose(means, five.join(four).mean())


def test_an_assumed_scale_is_named():
    numbers = answers()
    data = numbers.assign(x2=6 - numbers.x2.clip(lower=2))
    fit = pybjme.fit(data, 1)
    assert "Sum scores assume the scale 1 to 5 for 'x2'" in " ".join(fit.summary().split())
    with pytest.warns(pybjme.DataWarning, match="on the scale 1 to 5 for 'x2'.*categories="):
        sums = fit.sum_scores()
    np.testing.assert_allclose(sums.F1, data.assign(x2=6 - data.x2).sum(axis=1))
    assert "assume" not in pybjme.fit(numbers, 1).summary()


def multiple_choice():
    rng = np.random.default_rng(0)
    is_right = answers(1500, 10, cuts=[0]) == 2
    options = pd.DataFrame(np.where(is_right, "A", rng.choice([*"BCD"], is_right.shape)))
    return options.add_prefix("q"), ["A"] * 3 + ["B"] + ["A"] * 6


@pytest.mark.parametrize("model", [{"n_factors": 1}, {"model": {"T": "q*"}}])
def test_a_wrong_key_is_named_and_no_item_is_reversed(model):
    options, key = multiple_choice()
    with pytest.warns(pybjme.DataWarning, match=r"in 'q3', option 'A' .* against the key 'B'"):
        fit = pybjme.fit(options, key=key, **model)
    scored = 1 * (options == key)
    np.testing.assert_allclose(fit.sum_scores().iloc[:, 0], scored.sum(axis=1))
    expected = scored.q3.corr(scored.drop(columns="q3").sum(axis=1))
    assert expected < 0
    assert fit.item_statistics.item_rest.q3 == pytest.approx(expected, abs=1e-5)
    assert not fit.item_statistics.reversed.any()


def as_release_0_3_wrote(fit):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(to_bytes(fit))) as old, zipfile.ZipFile(buffer, "w") as new:
        document = json.loads(old.read("fit.json"))
        del document["has_answer_scales"], document["stages"][0]["results"]["coverage"]
        for item in document["codebook"]["items"]:
            item.pop("scale", None), item.pop("assumed", None)
        new.writestr("fit.json", json.dumps(document))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    return from_bytes(buffer.getvalue())


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
def test_an_older_file_keeps_its_scales_and_says_where_its_sums_are_in_doubt():
    numbers = answers()
    data = numbers.assign(x2=6 - numbers.x2.clip(lower=2))
    older = as_release_0_3_wrote(pybjme.fit(data, 1))
    np.testing.assert_allclose(older.sum_scores(data), older.sum_scores())
    assert not older.warnings
    options, key = multiple_choice()
    for fit, item in (
        (pybjme.fit(in_words(data), 1), "x2"),
        (pybjme.fit(options, 1, key=key), "q3"),
    ):
        older = as_release_0_3_wrote(fit)
        assert f"may have miscounted the answers to '{item}' in" in older.warnings[-1]
        assert from_bytes(to_bytes(older)).warnings == older.warnings


def booklets(n_blocks_seen):
    data = answers(3000, 48, cuts=[0]).astype(float)
    return data.mask((np.arange(48) // 8 - np.arange(3000)[:, None]) % 6 >= n_blocks_seen)


@pytest.mark.filterwarnings("ignore:Alpha:pybjme.FitWarning", "ignore:KMO:pybjme.FitWarning")
@pytest.mark.parametrize("n_blocks_seen", [2, 4])
def test_booklets_have_no_omega(n_blocks_seen):
    fit = pybjme.fit(booklets(n_blocks_seen), 1)
    share = f"{n_blocks_seen / 6:.0%}"
    for own in (fit, from_bytes(to_bytes(fit)), as_release_0_3_wrote(fit)):
        with pytest.warns(pybjme.FitWarning, match=f"Omega is NaN.*answered {share}"):
            assert own.omega.omega.isna().all()
    with pytest.warns(pybjme.FitWarning, match="information of all items together"):
        fit.information()
    page = " ".join(report_bytes(fit).decode().split())
    assert f"have a reliability of {fit.reliability.F1:.2f}" in page
    assert "(omega)" not in page


@pytest.mark.filterwarnings("error")
def test_a_scale_that_some_were_not_asked_keeps_its_omega():
    data = answers(2000).join(answers(2000, seed=1).add_prefix("y")).astype(float)
    whole = pybjme.fit(data, model={"A": "x*", "B": "yx*"}).omega
    data.iloc[1000:, 6:] = np.nan
    np.testing.assert_allclose(
        pybjme.fit(data, model={"A": "x*", "B": "yx*"}).omega, whole, atol=0.02
    )


@pytest.mark.parametrize("n_factors", [2, 3])
def test_an_uncorrelated_factor_with_many_cross_loadings_is_not_general(n_factors):
    truth = pybjme.simulate(1000, 8 * n_factors, n_factors, correlation=0)
    pattern = truth.loadings != 0
    fit = pybjme.fit(truth.responses, n_factors, pattern=pattern, factor_cov="identity")
    assert fit.omega.n_items.sum() == 8 * n_factors
    assert "omega_hierarchical" not in fit.omega


def test_the_lasso_s_tiny_slopes_make_no_factor_general():
    truth = pybjme.simulate(1500, 60, 3, correlation=0, seed=5287)
    main = truth.loadings.eq(truth.loadings.max(axis=1), axis=0)
    options = {"factor_cov": "identity", "refine": False, "penalty": 15}
    fit = pybjme.fit(truth.responses, pattern=(1.0 * main).where(main), **options)
    assert (fit.loadings != 0).mean().max() > 0.75
    assert fit.omega.n_items.sum() == 60
