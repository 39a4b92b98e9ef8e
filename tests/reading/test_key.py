"""Multiple-choice items, scored with `key=`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme import DataWarning, InputError, Responses, read_responses
from pybjme._cli.arguments import make_parser
from pybjme._cli.inputs import given
from pybjme._responses import Codebook, read_like

KEY = ["B", "D", "A", "C", "B"]


@pytest.fixture
def chosen():
    """Return 60 respondents' options A to D, or None, in five items."""
    options = np.random.default_rng(0).choice([*"ABCD", None], (60, 5))
    return pd.DataFrame(options, columns=[f"q{j}" for j in range(1, 6)])


@pytest.fixture
def scores(chosen):
    """Return 1 for each right option, 0 for each wrong one and NaN for each blank."""
    return (chosen == KEY).astype(float).mask(chosen.isna())


def as_long(frame):
    """Return the frame with one row for each answer."""
    return frame.reset_index(names="respondent").melt("respondent", None, "item", "response")


@pytest.mark.parametrize(
    "key",
    [
        KEY,
        "bdacb",
        "B, D, A, C, B",
        np.array(KEY),
        pd.Series(KEY),
        pd.Series(KEY[::-1], ["q5", "q4", "q3", "q2", "q1"]),
        {"q1,q5": "B", "q2": ["D"], "q3": "A", "q4": "C"},
    ],
    ids=range(7),
)
def test_every_form_of_a_key(key, chosen, scores):
    responses = read_responses(chosen.assign(age=range(20, 80)), key=key)
    pd.testing.assert_frame_equal(responses.to_frame(), scores)
    assert [right[0].upper() for right in responses.key.values()] == KEY
    assert "Scored 5 items" in responses.summary()


def test_letters_without_a_key_ask_for_one(chosen):
    with pytest.raises(InputError, match=r"options of multiple choice.*key="):
        read_responses(chosen)


def test_several_right_options_and_items_without_a_key(chosen):
    frame = chosen.assign(essay=np.arange(60) % 3)
    responses = read_responses(frame, items="q1,q2,essay", key=[["A", "B"], "D", None])
    assert responses.categories == {"q1": (0, 1), "q2": (0, 1), "essay": (0, 1, 2)}
    assert responses.to_frame().q1.sum() == chosen.q1.isin(["A", "B"]).sum()
    assert read_responses(responses, items="q2,essay").key == {"q2": ("D",)}


@pytest.mark.parametrize("form", ["long", "from_long", "dask"])
def test_other_sources(form, chosen, scores):
    if form == "dask":
        frame = pytest.importorskip("dask.dataframe").from_pandas(chosen, npartitions=3)
        responses = read_responses(frame, key=KEY)
    elif form == "long":
        responses = read_responses(as_long(chosen), long=True, key=KEY)
    else:
        responses = Responses.from_long(as_long(chosen), key=KEY)
    np.testing.assert_array_equal(responses.to_frame(), scores)


def test_new_answers_are_scored_once_by_the_saved_key(chosen, scores):
    numbered = chosen.map("0ABCD".index, na_action="ignore").fillna(0)
    options = {"key": [2, 4, 1, 3, 2], "missing": 0}
    saved = json.dumps(read_responses(numbered, **options).codebook.to_json())
    codebook = Codebook.from_json(json.loads(saved))
    for new in (
        read_like(numbered, codebook),
        read_like(as_long(numbered), codebook, long=True),
        read_like(read_responses(numbered, missing=0), codebook),
        read_like(read_responses(numbered, **options), codebook),
        read_like(read_like(numbered, codebook), codebook),
    ):
        np.testing.assert_array_equal(new.to_frame(), scores)
    with pytest.raises(InputError, match="has the code 5"):
        read_like(numbered.replace(4, 5), codebook)
    with pytest.raises(InputError, match="scored already"):
        read_like(read_responses(numbered, key=[1] * 5, missing=0), codebook)


@pytest.mark.parametrize("code", [9, 99, -1])
def test_a_missing_code_is_not_scored_wrong_in_silence(code, chosen):
    numbered = chosen.map("0ABCD".index, na_action="ignore").fillna(code)
    with pytest.warns(DataWarning, match=rf"probably no option.*missing=\[{code}\]"):
        read_responses(numbered, key="24132")


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("BDAC", "4 answers, but there are 5 items"),
        ([2, 4, 1, 3, 2], "gives 2 for 'q1', whose answers are"),
        ({"q6": "A"}, "key= names 'q6'"),
        ({"q1": {"A": 1}}, "key= holds"),
        (3, "must list"),
    ],
)
def test_a_bad_key_is_refused(key, message, chosen):
    with pytest.raises(InputError, match=message):
        read_responses(chosen, key=key)


def test_an_option_that_nobody_chose_is_named(chosen):
    with pytest.warns(DataWarning) as caught:
        assert read_responses(chosen, key="BDAEB").n_items == 4
    assert "'E' for 'q4'" in str(caught[0].message)


@pytest.mark.parametrize("key", ["named.csv", "ordered.csv", "BDACBADCCABDDBACABCD"])
def test_the_command_corrects_one_entry_of_any_key(key, tmp_path, monkeypatch):
    exam = Path(__file__).parents[2] / "docs/examples/exam.csv"
    monkeypatch.chdir(tmp_path)
    right = pybjme.read_responses(exam, key="BDACBADCCABDDBACABCD", omitted=8, missing=9)
    table = pd.DataFrame({"item": right.items, "right": list("BDACBADCCABDDBACABCD")})
    table.to_csv("named.csv", index=False)
    table[["right"]].to_csv("ordered.csv", index=False)
    flags = make_parser().parse_args(["fit", "x", "--key", key, "--key-in", right.items[1], "A"])
    scored = pybjme.read_responses(exam, omitted=8, missing=9, **given(flags)).to_frame()
    expected = pybjme.read_responses(exam, key="BAACBADCCABDDBACABCD", omitted=8, missing=9)
    pd.testing.assert_frame_equal(scored, expected.to_frame())


@pytest.mark.parametrize("key", [[], ["--key", "key.csv"], ["--key", "BD"]])
def test_a_doubtful_correction_is_named(chosen, key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"item": ["q1", "q2"], "right": ["B", "D"]}).to_csv("key.csv", index=False)

    def read(*correction):
        both = ["--key-in", "q1,q2", "B", "--key-in", *correction]
        flags = make_parser().parse_args(["fit", "x", *key, "--items", "q1:q2", *both])
        return read_responses(chosen, **given(flags))

    with pytest.warns(DataWarning, match="--key-in q1:q2 makes all of 'A', 'B' right for each"):
        assert read("q1:q2", "A,B").codebook.right_options["q2"] == ("A", "B")
    with pytest.warns(DataWarning, match="--key-in q3 changes nothing"):
        read("q3", "A")
    with pytest.raises(InputError, match=r"--key-in=? names 'q33'"):
        read("q33", "A")


def test_a_key_may_be_in_a_file_without_lines(chosen, tmp_path):
    pd.DataFrame({"item": ["q1", "q2"], "right": ["B", "D"]}).to_parquet(tmp_path / "key.parquet")
    read = read_responses(chosen, key=tmp_path / "key.parquet", items="q1:q2")
    assert read.codebook.right_options == {"q1": ("B",), "q2": ("D",)}
