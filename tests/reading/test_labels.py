"""Question text that is given with `labels=`."""

import numpy as np
import pandas as pd
import pytest

from pybjme import InputError, read_responses


@pytest.fixture
def frame():
    """Return 60 rows of random answers from 1 to 4, to four items."""
    codes = np.random.default_rng(0).integers(1, 5, (60, 4))
    return pd.DataFrame(codes, columns=["plans", "worries", "enjoys", "reviews_notes"])


def test_question_text_can_be_given(frame):
    responses = read_responses(frame, labels={"plans": "I plan ahead", "not_asked": "Unused"})
    assert responses.labels == {"plans": "I plan ahead"}
    assert read_responses(responses, labels=pd.Series({"enjoys": "Fun"})).labels == {
        "plans": "I plan ahead",
        "enjoys": "Fun",
    }


def test_labels_for_no_item_are_refused(frame):
    with pytest.raises(InputError, match="text for 'Plans'"):
        read_responses(frame, labels={"Plans": "I plan ahead"})
