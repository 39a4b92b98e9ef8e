"""Long data, with one row for each answer."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from pybjme import DataWarning, InputError
from pybjme._responses import Responses, read_like, read_responses


@pytest.fixture
def long(clean):
    """Return the clean answers with one row for each."""
    return clean.reset_index(names="respondent").melt("respondent", None, "item", "response")


def test_long_data_give_the_codes_of_the_wide(long, assert_clean, tmp_path):
    responses = Responses.from_long(long)
    assert_clean(responses)
    assert isinstance(responses.parts[0].load(), csr_array)
    assert responses.parts[0].load().nnz == long.response.count()
    long.fillna(99).set_axis(["who", "what", "said"], axis=1).to_csv(tmp_path / "a.csv", sep=";")
    assert_clean(Responses.from_long(tmp_path / "a.csv", "who", "what", "said", missing=99))


def test_the_order_of_the_rows_only_orders_the_labels(long, clean):
    frame = Responses.from_long(long.dropna().sample(frac=1, random_state=0)).to_frame()
    np.testing.assert_array_equal(frame.loc[clean.index, clean.columns], clean)


def test_selection_text_and_weights(long, clean):
    words = ["nil", "bit", "more", "lots", "all"]
    long = long.assign(response=long.response.map(dict(enumerate(words, 1))), w=long.respondent / 2)
    responses = Responses.from_long(long, items=["tidy", "worries"], categories=words, weights="w")
    expected = clean[["tidy", "worries"]].fillna(0)
    np.testing.assert_array_equal(responses.parts[0].load().toarray(), expected)
    np.testing.assert_array_equal(responses.weights, np.arange(80) / 2)
    assert "weighted by 'w', from 0 to 39.5" in responses.summary()
    with pytest.raises(InputError, match="different weights"):
        Responses.from_long(long.assign(w=range(len(long))), categories=words, weights="w")


def test_bad_long_data(long):
    with pytest.raises(
        InputError, match=r"Respondent 3 .*duplicate.*'talkative'.*row 4 and row 481"
    ):
        Responses.from_long(pd.concat([long, long[3:4]]))
    with pytest.raises(InputError, match="'item' is blank in row 3"):
        Responses.from_long(long.assign(item=long.item.mask(long.index == 2)))
    with pytest.raises(InputError, match=r"'reserved' has the code 99 \(first in row 86\)"):
        Responses.from_long(long.assign(response=long.response.mask(long.index == 85, 99)))
    with pytest.raises(InputError, match="respondent= names 'person'"):
        Responses.from_long(long, "person")
    with pytest.raises(InputError, match="no rows"):
        Responses.from_long(long[:0])
    with pytest.raises(InputError, match="from_long"):
        read_responses(long)


def test_one_new_respondent_can_be_scored_from_long_data(long, clean, codes):
    codebook = read_responses(clean).codebook
    newcomer = Responses.from_long(long[long.respondent == 0][::-2])
    np.testing.assert_array_equal(
        codes(read_like(newcomer, codebook))[0], clean.iloc[0] * ([0, 1] * 3)
    )
    with pytest.raises(InputError, match="At least two items"):
        read_responses(newcomer)


def test_an_item_that_a_fit_leaves_out_is_still_scored(long, clean, codes):
    flat = long.assign(response=long.response.mask(long.item == "tidy", 4))
    with pytest.warns(DataWarning, match="'tidy'"):
        responses = Responses.from_long(flat)
    np.testing.assert_array_equal(codes(responses), clean.drop(columns="tidy").fillna(0))
    scored = read_like(responses, read_responses(clean).codebook)
    np.testing.assert_array_equal(codes(scored), clean.assign(tidy=4).fillna(0))


def test_memory_follows_the_observed_cells():
    n, n_items = 100_000, 2000
    rows = np.arange(2 * n)
    answers = np.random.default_rng(0).integers(0, 2, 2 * n)
    frame = pd.DataFrame({"respondent": rows // 2, "item": rows % n_items, "response": answers})
    tracemalloc.start()
    responses = Responses.from_long(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert responses.parts[0].load().shape == (n, n_items)
    assert peak < n * n_items / 5


def test_the_advice_on_long_data_reads_them(long, advice, assert_clean):
    long = long.set_axis(["id", "question", "resp"], axis=1)
    with pytest.raises(InputError) as caught:
        read_responses(long)
    responses = read_responses(long, **advice(caught.value), labels={"tidy": "Tidy?"})
    assert_clean(responses)
    assert responses.labels == {"tidy": "Tidy?"}
    with pytest.raises(InputError, match="Add long=True"):
        read_responses(long, item_column="question")


def test_new_long_data_are_coded_by_the_model_alone(long, clean, codes):
    codebook = read_responses(clean, missing=99).codebook
    new = long[long.respondent == 0].assign(response=[99, 5, 5, 5, 5, 1])
    new = new.replace({"item": {"worries": "new item"}})
    responses = read_like(new, codebook, long=True)
    assert codes(responses).tolist() == [[0, 5, 0, 5, 5, 1]]
    assert "ignored: 'new item'" in responses.summary()
    with pytest.raises(InputError, match=r"'talkative' has the code 9 \(first in row 1\)"):
        read_like(new.replace(99, 9), codebook, long=True)
