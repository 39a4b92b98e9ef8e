import warnings

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning

NAMES = ["talkative", "reserved", "worries", "relaxed", "tidy", "careless"]


@pytest.fixture(autouse=True)
def _unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        yield


@pytest.fixture
def clean():
    """Answers from 1 to 5 with a few gaps, so that a cell's code is its answer, or 0."""
    rng = np.random.default_rng(5)
    answers = rng.integers(1, 6, (80, len(NAMES))).astype(float)
    answers[1:][rng.random((79, len(NAMES))) < 0.05] = np.nan
    return pd.DataFrame(answers, columns=NAMES)


@pytest.fixture
def codes():
    """Return the function that gathers the codes which the engine gets."""

    def gather(responses):
        loaded = [part.load() for part in responses.parts]
        assert [matrix.shape[0] for matrix in loaded] == [part.n_rows for part in responses.parts]
        assert all(matrix.dtype == np.int8 for matrix in loaded)
        return np.vstack([m if isinstance(m, np.ndarray) else m.toarray() for m in loaded])

    return gather


@pytest.fixture
def assert_clean(clean, codes):
    """Return the check that a reading gave exactly the clean answers."""

    def check(responses, names=NAMES):
        assert list(responses.items) == list(names)
        np.testing.assert_array_equal(codes(responses), clean.fillna(0))

    return check
