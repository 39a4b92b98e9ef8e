"""How the cells of an item become categories."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pybjme import DataWarning, InputError, read_responses


def worded(frame, words):
    """Return a frame of codes from 1 with each code replaced by its word."""
    return frame.map(lambda v: words[int(v) - 1], na_action="ignore")


@pytest.mark.parametrize(
    "scale",
    [
        (1, 2, 3, 4, 5),
        (0, 1, 2, 3, 4),
        (-2, -1, 0, 1, 2),
        (0, 25, 50, 75, 100),
        (10, 20, 30, 40, 50),
        (100, 200, 300, 400, 500),
        (1, 2, 3, 5, 8),
    ],
)
def test_any_coding_is_kept(scale, clean, assert_clean):
    frame = worded(clean, scale).astype(float)
    responses = read_responses(frame)
    assert_clean(responses)
    assert set(responses.categories.values()) == {scale}
    pd.testing.assert_frame_equal(responses.to_frame(), frame)


def test_gaps_and_a_category_used_once(clean, codes):
    frame = clean.assign(
        talkative=clean.talkative.replace(2, 3), reserved=[0, 2] * 40, worries=[2] + [1] * 79
    )
    responses = read_responses(frame)
    assert list(responses.categories.values())[:3] == [(1, 3, 4, 5), (0, 2), (1, 2)]
    assert codes(responses)[:2, 1:3].tolist() == [[1, 2], [2, 1]]


@pytest.mark.parametrize("code", [0, -1, 8, 9])
def test_a_code_just_off_the_scale_gets_a_warning(code, clean, assert_clean):
    frame = clean.fillna({"tidy": code, "worries": code})
    with pytest.warns(DataWarning, match=rf"code {code} .*'tidy'.*missing=\[{code}\]") as caught:
        responses = read_responses(frame)
    assert code in responses.categories["tidy"]
    assert responses.warnings == (str(caught[0].message),)
    assert caught[0].filename == __file__
    assert_clean(read_responses(frame, missing=code))


@pytest.mark.parametrize("code", [99, -9, -99, 999, 44, 9999999, -2147483648])
def test_a_code_far_off_the_scale_is_refused_until_declared(code, clean, assert_clean):
    frame = clean.fillna(code)
    row = clean.talkative.isna().argmax() + 1
    with pytest.raises(InputError, match=rf"'talkative' .* {code} .*row {row}\).*=\[{code}\]"):
        read_responses(frame)
    assert_clean(read_responses(frame, missing=[code]))
    assert code in read_responses(frame, categories=[1, 2, 3, 4, 5, code]).categories["tidy"]


def test_all_far_codes_are_named_at_once(clean):
    clean.iloc[:4, 0] = [-99, 98, 99, 999]
    with pytest.raises(InputError, match=r"missing=\[-99, 98, 99, 999\]"):
        read_responses(clean)


@pytest.mark.parametrize(("top", "code"), [(1, 9), (1, 99), (10, 99), (100, 999), (100, -99)])
def test_far_codes_on_other_scales(top, code):
    answers = np.random.default_rng(0).integers(0, top + 1, (2000, 4))
    answers[:3, 1] = code
    with pytest.raises(InputError, match=rf"'item2'.*missing=\[{code}\]"):
        read_responses(answers)


def test_negative_codes_under_bipolar_scales_and_sliders():
    rng = np.random.default_rng(0)
    bipolar, sliders = rng.integers(-3, 4, (200, 4)), rng.integers(0, 101, (200, 4))
    bipolar[0], sliders[0] = -9, -1
    with pytest.raises(InputError, match=r"missing=\[-9\]"):
        read_responses(bipolar)
    with pytest.warns(DataWarning, match=r"4 cells.*missing=\[-1\]"):
        read_responses(sliders)


@pytest.mark.parametrize("n", [30, 1000])
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    "tops", [[1] * 6, [10] * 6, [100] * 6, [1, 2, 3, 4, 6, 10], [4, 4, 4, 4, 4, 100]], ids=str
)
def test_clean_scales_pass_in_silence(tops, named, n, clean):
    answers = np.random.default_rng(n).integers(0, np.add(tops, 1), (n, 6))
    data = pd.DataFrame(answers, columns=clean.columns) if named else answers
    np.testing.assert_array_equal(read_responses(data).to_frame(), answers)


def test_missing_codes_by_item_and_as_text(clean, assert_clean, codes):
    frame = clean.astype(object).fillna({"tidy": "Refused", "worries": -9})
    assert_clean(read_responses(frame, missing=["refused", "-9"]))
    assert_clean(read_responses(frame, missing={"ti*": "Refused", "worries": range(-9, 0)}))
    only_tidy = codes(read_responses(clean, missing={"tidy": 5}))
    assert only_tidy.max(axis=0).tolist() == [5, 5, 5, 5, 4, 5]
    with pytest.raises(InputError, match=r"missing= names 'tidi'.*'tidy'"):
        read_responses(clean, missing={"tidi": 5})


@pytest.mark.parametrize("levels", [["nil", "bit", "more", "lots", "all"], [5, 4, 3, 2, 1]])
def test_ordered_categoricals_keep_their_declared_order(levels, clean, assert_clean):
    frame = worded(clean, levels).astype(pd.CategoricalDtype([*levels, 77], ordered=True))
    responses = read_responses(frame)
    assert_clean(responses)
    assert responses.categories["tidy"] == tuple(levels)
    assert_clean(read_responses(responses.to_frame()))


@pytest.mark.parametrize(
    "words",
    [
        ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"],
        ["Disagree strongly", "Disagree a little", "Neutral", "Agree a little", "Agree strongly"],
        ["Never", "Rarely", "Sometimes", "Often", "Always"],
        ["None", "Mild", "Moderate", "Severe", "Very severe"],
        ["1 - Not me", "2", "3", "4", "5 - Just like me"],
    ],
)
def test_a_standard_scale_is_recognised_and_reported(words, clean, assert_clean):
    frame = worded(clean, words)
    frame.iloc[0] = [f" {word.upper()} " for word in frame.iloc[0]]
    responses = read_responses(frame)
    assert_clean(responses)
    assert f"Recognised the order {' < '.join(words)}" in responses.summary()


def test_yes_no_and_booleans(codes):
    frame = pd.DataFrame({"a": ["Yes", "No"], "b": [True, False], "c": ["TRUE", "FALSE"]})
    assert codes(read_responses(frame)).tolist() == [[2, 2, 2], [1, 1, 1]]
    identity = read_responses(np.eye(2, dtype=bool))
    assert codes(identity).tolist() == [[2, 1], [1, 2]]
    assert repr(identity.categories["item1"]) == "(False, True)"


@pytest.mark.parametrize(
    "words",
    [
        ["nie", "selten", "manchmal", "oft", "immer"],
        ["A", "B", "C", "D", "E"],
        ["Never", "Rarely", "Sometimes", "Often", "Agree"],
        ["3 days", "1 week", "2 weeks", "4 months", "5 years"],
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_other_text_is_refused_until_its_order_is_given(words, dtype, clean, assert_clean):
    frame = worded(clean, words).astype(dtype)
    with pytest.raises(InputError, match=r"'talkative'.*categories=") as caught:
        read_responses(frame)
    assert all(repr(word) in str(caught.value) for word in words)
    assert_clean(read_responses(frame, categories=words))
    assert_clean(read_responses(frame, categories={"*": words}))
    assert_clean(read_responses(frame, categories=[["x", "y"], words]))


def test_a_scale_is_recognised_only_in_full(clean, assert_clean):
    words = ["Never", "Rarely", "Sometimes", "Often", "Always"]
    frame = worded(clean, words).fillna("It's private")
    with pytest.raises(InputError, match=r"""missing=\["It's private"\]"""):
        read_responses(frame)
    with pytest.raises(InputError, match="not among its categories"):
        read_responses(frame, categories=words)
    assert_clean(read_responses(frame, missing="It’s private"))


@pytest.mark.parametrize("categories", ["abc", {"a", "b"}, ["a", "A"], ["zip", "zap"], 5])
def test_useless_categories_are_refused(categories, clean):
    with pytest.raises(InputError, match="categories="):
        read_responses(clean, categories=categories)


def test_constant_and_empty_items_are_left_out_by_name(clean, assert_clean):
    with pytest.warns(DataWarning) as caught:
        assert_clean(read_responses(clean.assign(flat=3, void=np.nan)))
    empty, constant = (str(warning.message) for warning in caught)
    assert "nobody answered them: 'void'" in empty
    assert "(constant): 'flat'" in constant
    with pytest.raises(InputError, match="At least two items"):
        read_responses(clean[:1])


def test_a_respondent_without_answers_keeps_their_row(clean, codes):
    clean.iloc[7] = np.nan
    responses = read_responses(clean)
    assert np.flatnonzero(~codes(responses).any(axis=1)).tolist() == [7]
    assert "1 respondent answered no item (7)" in responses.summary()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: (f - f.mean()) / f.std(), "'talkative' .* not a whole number.*z-scores"),
        (lambda f: f.assign(tidy=(f.tidy - 3.1) / 1.4), "'tidy' .*z-scores"),
        (lambda f: f + np.random.default_rng(0).random(f.shape), "'talkative' .*z-scores"),
        (lambda f: f.fillna({"tidy": 3.04}), r"'tidy' holds 3.04 \(first in row \d+\).*imputed"),
        (lambda f: f.fillna({"tidy": -np.inf}), r"'tidy' holds -inf \(first in row \d+\)"),
        (lambda f: f.rename(columns={"tidy": "worries"}), "Columns 3 and 5 .* name 'worries'"),
    ],
)
def test_what_is_not_categories_is_refused(spoil, message, clean):
    with pytest.raises(InputError, match=message):
        read_responses(spoil(clean))


def test_declared_half_points(clean, assert_clean):
    assert_clean(read_responses(clean / 2, categories=[0.5, 1, 1.5, 2, 2.5]))


def test_the_limit_on_categories(codes):
    column = np.arange(606)
    assert codes(read_responses(np.c_[column % 101, column // 6])).max() == 101
    for modulus in (102, 300):
        with pytest.raises(InputError, match=r"'item1' has .* the limit is 101"):
            read_responses(np.c_[column % modulus, column % 2], items="item*")
    with pytest.raises(InputError, match="more than 101 different values"):
        read_responses(np.c_[column % 300, column % 200])


@settings(max_examples=60)
@given(
    scale=st.lists(st.integers(-140, 260), min_size=2, max_size=20, unique=True),
    shape=st.tuples(st.integers(2, 1200), st.integers(2, 70)),
    order=st.sampled_from("CF"),
    blanks=st.sampled_from([0, 0.2]),
)
def test_codes_are_the_ranks_of_the_answers(scale, shape, order, blanks):
    rng = np.random.default_rng(len(scale))
    answers = rng.choice(scale, shape).astype(float, order=order)
    answers[rng.random(shape) < blanks] = np.nan
    answers[:2] = np.array(scale[:2])[:, None]
    responses = read_responses(answers, items="*", categories=sorted(scale))
    expected = pd.DataFrame(answers).rank(method="dense").fillna(0)
    np.testing.assert_array_equal(responses.parts[0].load(), expected)
    np.testing.assert_array_equal(responses.to_frame(), answers)
