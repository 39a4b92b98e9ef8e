"""Codes that count as wrong but are no option, given with `omitted=`."""

import json

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning, InputError, Responses, read_responses
from pybjme._responses import Codebook, read_like
from pybjme._responses.parts import all_codes

KEY = [2, 4, 1, 3, 2]


@pytest.fixture
def chosen():
    """Return the options 1 to 4 of five items, with 8 for omitted, 9 for not reached and blanks."""
    shares = [0.21, 0.21, 0.21, 0.21, 0.06, 0.05, 0.05]
    cells = np.random.default_rng(0).choice([1, 2, 3, 4, 8, 9, np.nan], (200, 5), p=shares)
    return pd.DataFrame(cells, columns=[f"q{j}" for j in range(1, 6)])


def in_layout(frame, layout, folder):
    """Return the data in one of several layouts, with the options that read it."""
    if layout == "long":
        long = frame.reset_index(names="respondent").melt("respondent", None, "item", "response")
        return long, {"long": True}
    if layout == "dask":
        return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3), {}
    if layout == "csv":
        frame.to_csv(folder / "answers.csv", index=False, na_rep="NA")
        return folder / "answers.csv", {}
    return frame, {}


@pytest.mark.parametrize("layout", ["frame", "long", "dask", "csv"])
@pytest.mark.parametrize(("omitted", "missing"), [([8], [9]), ([9, ""], [8]), ([8, 9, np.nan], [])])
def test_each_code_counts_as_wrong_or_as_missing(chosen, tmp_path, layout, omitted, missing):
    data, options = in_layout(chosen, layout, tmp_path)
    read = read_responses(data, key=KEY, omitted=omitted, missing=missing, **options)
    is_missing = chosen.isin(missing) | (chosen.isna() & (omitted == [8]))
    scores = (chosen == KEY).astype(float).mask(is_missing)
    np.testing.assert_array_equal(read.to_frame(), scores)
    assert all(key.options == (1, 2, 3, 4) for key in read.codebook.keys.values())
    options_chosen = chosen.where(chosen < 5, 5).mask(is_missing, 0)
    np.testing.assert_array_equal(all_codes(read.choices.parts), options_chosen)

    stored = Codebook.from_json(json.loads(json.dumps(read.codebook.to_json())))
    np.testing.assert_array_equal(read_like(data, stored, **options).to_frame(), scores)


def test_a_mark_is_apart_from_the_blank(chosen, tmp_path):
    chosen.replace({8: "-", 9: "."}).to_csv(path := tmp_path / "answers.csv", index=False)
    for omitted, is_wrong in (("-", chosen == 8), ("", chosen.isna())):
        scores = (chosen == KEY).astype(float).where((chosen < 5) | is_wrong)
        read = read_responses(path, key=KEY, omitted=omitted, missing=["-", "."])
        np.testing.assert_array_equal(read.to_frame(), scores)
        assert f"({is_wrong.sum(axis=None).sum()} cells)" in read.summary()


def test_codes_are_given_by_item(chosen):
    read = read_responses(chosen, key=KEY, omitted={"q1:q2": 8}, missing={"*": 9, "q3:q5": 8})
    assert [key.omitted for key in read.codebook.keys.values()] == [(8,), (8,), (), (), ()]


def test_an_item_varies_by_its_omissions_alone():
    answers = {"q1": ["A", "A", None, "A"], "q2": ["A", "B", "B", "C"]}
    read = read_responses(answers, key={"q1": "A", "q2": "B"}, omitted="")
    assert read.to_frame().q1.tolist() == [1, 1, 0, 1]


def test_new_respondents_may_have_a_stored_code_as_missing(chosen):
    codebook = read_responses(chosen, key=KEY, omitted=[8, 9]).codebook
    scores = read_like(chosen, codebook, missing=9).to_frame()
    np.testing.assert_array_equal(scores.isna(), chosen.isna() | (chosen == 9))


def test_coded_answers_that_lost_their_omissions_are_refused(chosen):
    codebook = read_responses(chosen, key=KEY, omitted=[8, 9, ""]).codebook
    with pytest.raises(InputError, match="omissions cannot be scored alike"):
        read_like(read_responses(chosen, key=KEY, omitted=[8, 9]), codebook)


def test_one_short_cure_serves_all_items(advice):
    rng = np.random.default_rng(1)
    shares = np.array([0.25, 0.25, 0.25, 0.24, 0.005, 0.005])
    cells = rng.choice([1, 2, 3, 4, 8, 9], (400, 50), p=shares)
    with pytest.warns(DataWarning, match="probably no option") as caught:
        read_responses(cells, key=[1] * 50)
    assert advice(caught[0].message) == {"missing": [8, 9], "omitted": [8, 9]}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"omitted": 8, "missing": 9}, "needs a key"),
        ({"omitted": 8, "missing": [8, 9], "key": KEY}, "both omitted and missing"),
        ({"omitted": [2, 8, 9], "key": KEY}, "both omitted and key"),
        ({"omitted": [[8]], "key": KEY}, "Give a code"),
    ],
)
def test_contradictions_are_refused(chosen, options, words):
    with pytest.raises(InputError, match=words):
        read_responses(chosen, **options)


def test_it_comes_too_late_for_coded_data(chosen):
    long, _ = in_layout(chosen, "long", None)
    with pytest.raises(InputError, match="too late"):
        read_responses(Responses.from_long(long, key=KEY, omitted=[8, 9]), omitted="")
