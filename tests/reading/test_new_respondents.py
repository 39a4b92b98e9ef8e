"""New respondents, coded with a stored codebook."""

import json

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning, InputError
from pybjme._responses import Codebook, read_like, read_responses


@pytest.fixture
def codebook(clean):
    """Return the codebook of the clean answers, with 99 as a missing code."""
    return read_responses(clean, missing=99).codebook


def test_columns_are_matched_by_name(clean, codebook, assert_clean):
    new = clean.iloc[:, ::-1].fillna(99).assign(id=range(500, 580), extra=0.5)
    responses = read_like(new, codebook)
    assert_clean(responses)
    assert responses.index[0] == 500


def test_a_row_is_coded_alone_as_among_the_others(clean, codebook, codes, tmp_path):
    clean.iloc[3] = np.nan
    for i in range(20):
        row = clean.iloc[[i]]
        row.assign(id="p").to_csv(tmp_path / "one.csv", index=False)
        for source in (row, row.to_numpy(), row.iloc[0].to_dict(), tmp_path / "one.csv"):
            np.testing.assert_array_equal(codes(read_like(source, codebook)), row.fillna(0))


def test_one_row_of_text_in_a_file(codes, tmp_path):
    frame = pd.DataFrame({"a": ["Never", "Often"], "b": ["No", "Yes"], "c": ["Low", "High"]})
    (tmp_path / "one.csv").write_text("a,b,c\noften,No,High\n")
    responses = read_like(tmp_path / "one.csv", read_responses(frame).codebook)
    assert codes(responses).tolist() == [[2, 1, 2]]


def test_an_array_may_have_the_width_of_the_fitted_one(clean, codes):
    array = np.c_[np.ones(80), clean]
    with pytest.warns(DataWarning, match="'item1'"):
        codebook = read_responses(array).codebook
    for new in (array, array[:, 1:], read_responses(array[:, 1:])):
        np.testing.assert_array_equal(codes(read_like(new, codebook)), clean.fillna(0))
    with pytest.raises(InputError, match="5 columns without names, but the model has 6"):
        read_like(array[:, 2:], codebook)


def test_arrays_when_the_items_were_chosen_in_another_order(clean, codes):
    array, order = clean.to_numpy(), [5, 4, 3, 2, 1, 0]
    for new in (array, pd.DataFrame(array)):
        responses = read_like(new, read_responses(array, order).codebook)
        np.testing.assert_array_equal(codes(responses), clean.fillna(0).iloc[:, order])
    with pytest.raises(InputError, match="another order"):
        read_like(array, read_responses(clean, order).codebook)


def test_absent_items_and_unseen_codes_are_named(clean, codebook, assert_clean):
    with pytest.raises(InputError, match=r"lack 1 item of the model: 'tidy'.*mean 'Tidy'"):
        read_like(clean.rename(columns={"tidy": "Tidy"}), codebook)
    new = clean.fillna({"tidy": 6})
    with pytest.raises(InputError, match=r"'tidy' has the code 6 \(first in row.*missing=\[6\]"):
        read_like(new, codebook)
    assert_clean(read_like(new, codebook, missing=6))


def test_responses_are_recoded(clean, codebook, codes):
    new = clean.replace(2, 3)
    responses = read_responses(new.iloc[:, ::-1])
    np.testing.assert_array_equal(codes(read_like(responses, codebook)), new.fillna(0))
    without = read_like(responses, codebook, missing=5)
    np.testing.assert_array_equal(codes(without), new.replace(5, 0).fillna(0))
    with pytest.raises(InputError, match="code 6"):
        read_like(read_responses(clean + 1), codebook)


def test_a_codebook_survives_strict_json():
    codebook = Codebook(
        ("a", 7, ("b", 1)),
        (("Never", "Often"), (False, True), (0, 0.5, 1)),
        {"a": "How often?"},
        {7: (9, "refused")},
        {"a": ((-np.inf, -1.0), (90.0, 99.0))},
        "id",
        (1, 2, 4),
        5,
    )
    reloaded = Codebook.from_json(json.loads(json.dumps(codebook.to_json(), allow_nan=False)))
    assert repr(reloaded) == repr(codebook)


def test_the_saved_form_of_version_1(codes):
    item = {"label": None, "missing": [], "missing_ranges": [], "position": 0}
    saved = {
        "items": [
            item | {"name": "a", "categories": ["No", "Yes"], "label": "Well?", "missing": [9]},
            item | {"name": 2, "categories": [1, 3], "missing_ranges": [[None, -1]], "position": 1},
        ],
        "n_columns": 2,
        "id_column": None,
    }
    codebook = Codebook.from_json(saved | {"a later field": 1})
    assert codebook.to_json() == saved
    new = pd.DataFrame({"2": [3, -5], "a": [9, "yes"]})
    assert codes(read_like(new, codebook)).tolist() == [[0, 2], [2, 0]]


@pytest.mark.parametrize(
    "saved",
    [
        None,
        {},
        {"items": []},
        {"items": [{"name": "a"}]},
        {"items": [{"name": 1, "categories": 2}]},
    ],
)
def test_a_damaged_codebook_is_refused(saved):
    with pytest.raises(InputError, match="damaged"):
        Codebook.from_json(saved)


@pytest.mark.parametrize(
    ("option", "message"),
    [("items", "items= does not apply to scoring"), ("sheeet", "Did you mean 'sheet'")],
)
def test_options_that_do_not_apply_are_refused(option, message, clean, codebook):
    with pytest.raises(InputError, match=message):
        read_like(clean, codebook, **{option: "tidy"})


def test_advice_on_an_unseen_code_spares_the_items_that_have_it(clean, advice, codes):
    fitted = clean.assign(tidy=clean.tidy.clip(upper=4))
    codebook = read_responses(fitted).codebook
    with pytest.raises(InputError) as caught:
        read_like(clean, codebook)
    expected = clean.assign(tidy=clean.tidy.replace(5, 0)).fillna(0)
    np.testing.assert_array_equal(
        codes(read_like(clean, codebook, **advice(caught.value))), expected
    )
