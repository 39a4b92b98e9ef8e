"""Tables without a row for each respondent and a column for each item are refused as such."""

import io

import numpy as np
import pandas as pd
import pytest

from pybjme import InputError, read_responses


def refusal(text):
    """Return the message with which a text file of this content is refused."""
    with pytest.raises(InputError) as caught:
        read_responses(io.StringIO(text))
    return str(caught.value)


@pytest.mark.parametrize("n_items", [6, 20])
@pytest.mark.parametrize("triangle", [False, True])
def test_a_correlation_matrix_is_called_one(n_items, triangle, rated):
    frame = rated([1] * 5, n_items=n_items)
    shown = np.tri(n_items, dtype=bool) | (not triangle)
    assert "correlation matrix" in refusal(frame.corr().round(2).where(shown).to_csv())
    assert "covariance matrix" in refusal(frame.cov().round(2).where(shown).to_csv(index=False))
    assert "matrix" not in refusal((frame[:n_items] / 7).to_csv())


@pytest.mark.parametrize("options", ["01", "ABCD"])
@pytest.mark.parametrize("gap", [" ", ""])
def test_answers_in_one_string_are_named(options, gap):
    rows = np.random.default_rng(0).choice(list(options), (200, 12))
    text = "".join(f"{i:03}{gap}{''.join(row)}\n" for i, row in enumerate(rows))
    assert "12 answers in a fixed-width layout" in refusal(text)


def test_a_column_for_each_option_is_named(rated):
    frame = rated([1] * 3)
    columns = {f"{q} - {n}": frame[q].where(frame[q] == n) for q in frame for n in (1, 2, 3)}
    assert "expanded layout" in refusal(pd.DataFrame(columns).to_csv())


def test_a_refused_table_that_is_wider_than_long_may_be_transposed(rated):
    frame = rated([1] * 5, n=60).assign(height=1.75)
    assert "Are the rows items" in refusal(frame.T.add_prefix("p").to_csv())
