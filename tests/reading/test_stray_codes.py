"""Codes off an item's scale, and rows of zeros."""

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning, InputError, read_responses
from pybjme._responses import opening


def spoiled(frame, codes, share=0.01):
    """Return the frame with each code in a `share` of its cells, and the same with blanks there."""
    draws = np.random.default_rng(1).random(frame.shape) / share
    planted = np.array([*codes, np.nan])[np.minimum(draws, len(codes)).astype(int)]
    hit = ~np.isnan(planted)
    return frame.mask(hit, planted), frame.mask(hit).astype(float)


def only_warning(frame, **options):
    """Read the frame, assert that this raises just one warning, and return its text."""
    with pytest.warns(DataWarning) as caught:
        read_responses(frame, **options)
    assert len(caught) == 1
    return caught[0].message.advice


@pytest.mark.parametrize(
    ("shares", "lowest", "codes"),
    [
        ([1, 1], 1, [0]),
        ([1, 1], 1, [-1]),
        ([1, 1], 1, [-2, -1]),
        ([1, 1], 1, [3]),
        ([1, 1], 0, [-1]),
        ([1] * 3, 1, [0]),
        ([1] * 4, 1, [0]),
        ([1] * 4, 1, [6]),
        ([1] * 5, 1, [-1, 0]),
        ([1] * 5, 1, [0, 9]),
        ([1] * 5, 1, [-3, -2, -1, 8]),
        ([1, 2, 3, 3, 2], 1, [0]),
        ([12, 4, 2, 1, 1], 0, [-1, 9]),
        ([1] * 9, 1, [0]),
        ([1] * 11, 0, [12]),
    ],
    ids=str,
)
def test_rare_codes_beyond_the_scale_are_all_named(shares, lowest, codes, rated, advice):
    frame, expected = spoiled(rated(shares, lowest), codes)
    message = only_warning(frame)
    assert all(f"The code {code} lies off the scale" in message for code in codes)
    assert advice(message) == {"missing": codes}
    pd.testing.assert_frame_equal(read_responses(frame, missing=codes).to_frame(), expected)


def test_one_slip_above_a_well_used_scale(rated):
    frame = rated([1] * 5)
    frame.iloc[7, 2] = 6
    assert "code 6 lies off the scale of the other answers (1 cell, in 'q3')" in only_warning(frame)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("other_steps", "codes"), [(2, [0]), (11, [7, 8]), (11, [9])])
def test_advice_keeps_the_given_codes_and_spares_other_items(
    other_steps, codes, shuffled, rated, advice
):
    short, expected = spoiled(rated([1] * 5, n_items=3), codes, 0.02)
    others, blanked = spoiled(rated([1] * other_steps, 0, prefix="a:"), [77])
    frame, expected = short.join(others), expected.join(blanked)
    if shuffled:
        frame = frame.sample(frac=1, axis=1, random_state=0)
    message = only_warning(frame, missing=77)
    assert "'a:" not in message
    answers = read_responses(frame, **advice(message)).to_frame()
    pd.testing.assert_frame_equal(answers, expected[frame.columns])


@pytest.mark.parametrize("n", [100, 2000])
@pytest.mark.parametrize(
    ("shares", "lowest"),
    [
        ([80, 14, 4, 2], 0),
        ([90, 8, 2], 0),
        ([2, 18, 80], 0),
        ([2, 12, 48, 38], 0),
        ([1, 5, 20, 44, 30], 0),
        ([2, 7, 20, 35, 26, 10], 0),
        ([30, 40, 22, 7, 1], 1),
        ([1, 3, 20, 46, 30], -2),
        ([50, 12, 9, 7, 5, 6, 4, 3, 2, 1, 1], 0),
    ],
    ids=str,
)
def test_skewed_scales_pass_in_silence_also_beside_others(shares, lowest, n, rated):
    frame = rated(shares, lowest, n)
    mixed = frame.join(rated([1, 1], 0, n, prefix="b")).join(rated([1] * 7, 1, n, prefix="c"))
    assert read_responses(frame).warnings == read_responses(mixed).warnings == ()


def test_two_digit_scores_are_not_called_missing(rated):
    frame = rated([1] * 5).replace({1: 79, 2: 70, 3: 10, 4: 11, 5: 20})
    with pytest.raises(InputError, match=r"two-digit scores.*Recode") as caught:
        read_responses(frame)
    assert "missing=" not in str(caught.value)
    assert read_responses(frame // 10 % 7).categories["q1"] == (0, 1, 2)


@pytest.mark.parametrize("form", ["frame", "long", "blocks", "dask"])
def test_rows_of_zeros_are_counted(form, rated, advice, tmp_path, monkeypatch):
    frame = rated([1] * 5)
    frame.iloc[-60:] = 0
    data, options = frame, {}
    if form == "long":
        data = frame.reset_index(names="respondent").melt("respondent", None, "item", "response")
        options = {"long": True}
    elif form == "blocks":
        monkeypatch.setattr(opening, "BLOCK_ROWS", 25)
        np.save(data := tmp_path / "a.npy", frame)
    elif form == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=9)
    message = only_warning(data, **options)
    assert message.startswith("60 rows have the code 0 for every item")
    assert read_responses(data, **options, **advice(message)).to_frame().count().eq(340).all()


def test_rows_of_zeros_where_zero_is_also_an_answer(rated):
    test = rated([1, 9], 0, n_items=30)
    test.iloc[:40] = 0
    assert only_warning(test).endswith("remove their rows.")
    symptoms = rated([85, 10, 4, 1], 0)
    assert (symptoms == 0).all(axis=1).mean() > 0.4
    assert read_responses(symptoms).warnings == ()
