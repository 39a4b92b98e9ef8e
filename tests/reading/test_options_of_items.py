"""Which answers to multiple-choice items are options, and what is said of the others."""

import json

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning, InputError, read_responses
from pybjme._cli.console import in_shell_terms
from pybjme._responses import Codebook, read_like
from pybjme._wording import arg

ITEMS = [f"q{j}" for j in range(1, 11)]
KEY = "ABABABABAB"


@pytest.fixture
def chosen():
    """Return 200 respondents' options: A to D in eight items, A to C in q9, and A or B in q10."""
    places = np.random.default_rng(0).integers(0, [4] * 8 + [3, 2], (200, 10))
    return pd.DataFrame(np.array(list("ABCD"), object)[places], columns=ITEMS)


def options_of(responses, item):
    """Return an item's own options as one text."""
    key = responses.codebook.keys[item]
    return "".join(sorted(map(str, key.right + key.distractors)))


def test_an_item_has_its_own_options_and_scores_those_of_the_test(chosen):
    read = read_responses(chosen, key=KEY)
    assert [options_of(read, item) for item in ITEMS[-3:]] == ["ABCD", "ABC", "AB"]
    saved = Codebook.from_json(json.loads(json.dumps(read.codebook.to_json())))
    assert saved.keys == read.codebook.keys
    assert not read_like(chosen.assign(q10="D"), saved).to_frame().q10.any()
    true_false = chosen.assign(q10=chosen.q10.map({"A": "T", "B": "F"}))
    assert options_of(read_responses(true_false, key=KEY[:-1] + "T"), "q10") == "FT"
    chosen[ITEMS[:5]] = chosen[ITEMS[:5]].replace(dict(zip("ABCD", "FGHJ", strict=True)))
    assert options_of(read_responses(chosen, key="FGFGFBABAB"), "q1") == "FGHJ"


def test_an_unchosen_option_counts_if_declared_or_in_a_gap_or_among_few_answers(chosen):
    declared = read_responses(chosen, key=KEY, categories={"q9": list("ABCDE")})
    assert options_of(declared, "q9") == "ABCDE"
    assert options_of(read_responses(chosen.replace({"q1": {"B": "C"}}), key=KEY), "q1") == "ABCD"
    assert options_of(read_responses(chosen[:20], key=KEY), "q9") == "ABCD"


@pytest.mark.parametrize(
    ("labels", "mark"),
    [("ABCD", m) for m in (8, "9", "*", "AB", "X")]
    + [("1234", m) for m in ("*", 12, 9)]
    + [(["one", "two", "three", "four"], m) for m in ("*", 9)],
)
def test_a_stray_mark_is_no_option_and_gets_one_warning(chosen, advice, labels, mark):
    cells = chosen.replace(dict(zip("ABCD", labels, strict=True))).astype(object)
    cells.iloc[:3, :6] = mark
    key = list(labels[:2]) * 5
    with pytest.warns(DataWarning, match="probably no option.*18 cells") as caught:
        read = read_responses(cells, key=key)
    assert len(caught) == 1
    assert [len(k.distractors) for k in read.codebook.keys.values()] == [3] * 8 + [2, 1]
    cures = advice(caught[0].message)
    assert set(cures) == {"omitted", "missing"}
    for name, codes in cures.items():
        assert not read_responses(cells, key=key, **{name: codes}).warnings


def test_written_answers_are_no_strays(chosen):
    numbers = np.random.default_rng(1).choice([1, 2, 3, 7, 12, 14, 21, 40, 55], 200)
    several = np.resize(["A", "AB", "AC", "BC"], 200)
    assert not read_responses(
        chosen.assign(q9=numbers, q10=several), key=[*KEY[:8], 7, "AB"]
    ).warnings


def test_blanks_that_count_as_wrong_are_checked(chosen, advice):
    with pytest.warns(DataWarning, match="50 % of the multiple-choice answers are blank"):
        read_responses(
            chosen.mask(np.indices(chosen.shape).sum(axis=0) % 2 == 0), key=KEY, omitted=""
        )
    chosen.iloc[:3, :2] = ["-", None]
    with pytest.warns(DataWarning, match="'-' were read as missing") as caught:
        read_responses(chosen, key=KEY, omitted="")
    assert advice(caught[0].message)["omitted"] == ["", "-"]
    assert not read_responses(chosen, key=KEY, omitted="", missing="-").warnings


def test_a_key_without_names_says_what_order_long_data_have(chosen):
    rows = chosen.reset_index(names="respondent").melt("respondent", None, "item", "response")
    assert not read_responses(rows, long=True, key=KEY).warnings
    assert not read_responses(rows[::-1], long=True, key=KEY, items=ITEMS).warnings
    with pytest.warns(DataWarning, match="first appear in the rows: 'q10', 'q9'"):
        read_responses(rows[::-1], long=True, key=KEY[::-1])


def test_a_key_is_read_from_a_table_or_its_file(chosen, tmp_path):
    table = pd.DataFrame({"item": ITEMS, "right": list(KEY)})[::-1]
    table.to_csv(path := tmp_path / "key.csv", index=False)
    for key in (table, table[["right", "item"]], path, str(path)):
        assert read_responses(chosen, key=key).key == read_responses(chosen, key=KEY).key
    with pytest.raises(InputError, match="There is no file"):
        read_responses(chosen, key="absent.csv")


@pytest.mark.parametrize("labels", ["ABCD", [1, 2, 3, 4]])
def test_scores_are_taken_as_scored_or_refused_with_a_true_cure(chosen, labels):
    scores = (chosen == list(KEY)).astype(float)
    cells = chosen.map(dict(zip("ABCD", labels, strict=True)).get)
    codebook = read_responses(cells, key=list(labels[:2]) * 5).codebook
    for data in (scores, read_responses(scores)):
        np.testing.assert_array_equal(read_like(data, codebook).to_frame(), scores)
    in_doubt = cells.assign(q1=scores.q1) if labels == "ABCD" else scores[:1]
    with pytest.raises(InputError, match=r"looks scored.*Give the options"):
        read_like(in_doubt, codebook)
    with pytest.warns(DataWarning, match="the scores say nothing"):
        read_like(scores, codebook, missing=[0, 1])


@pytest.mark.parametrize(
    ("option", "flags"),
    [
        (arg.key({"*": 1}), "--key-in '*' 1"),
        (arg.item_type({"q1": "3pl"}), "--item-type-in q1 3pl"),
        (arg.scale((50, 10)), "--scale=50,10"),
    ],
)
def test_any_value_is_spelled_for_the_command(option, flags):
    assert in_shell_terms(f"{option}") == flags
