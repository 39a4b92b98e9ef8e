"""Fixtures that the tests of reading share. An unexpected `DataWarning` fails a test."""

import ast
import warnings

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning
from pybjme._errors import message_of

NAMES = ["talkative", "reserved", "worries", "relaxed", "tidy", "careless"]


@pytest.fixture(autouse=True)
def _unexpected_warnings_fail():
    """Turn every `DataWarning` into an error for the length of a test."""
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
        """Return all parts' codes as one dense matrix, after checking their sizes and type."""
        loaded = [part.load() for part in responses.parts]
        assert [matrix.shape[0] for matrix in loaded] == [part.n_rows for part in responses.parts]
        assert all(matrix.dtype == np.int8 for matrix in loaded)
        return np.vstack([m if isinstance(m, np.ndarray) else m.toarray() for m in loaded])

    return gather


@pytest.fixture
def assert_clean(clean, codes):
    """Return the check that a reading gave exactly the clean answers."""

    def check(responses, names=NAMES):
        """Assert that the items have these names, and the codes of the clean answers."""
        assert list(responses.items) == list(names)
        np.testing.assert_array_equal(codes(responses), clean.fillna(0))

    return check


@pytest.fixture
def rated():
    """Return the function that draws answers to one trait, with these shares of the codes."""

    def draw(shares, lowest=1, n=400, n_items=8, prefix="q", seed=0):
        """Return n rows of answers, coded from `lowest` up, to items that load 0.7 on one trait."""
        rng = np.random.default_rng(seed)
        latent = 0.7 * rng.normal(size=(n, 1)) + 0.71 * rng.normal(size=(n, n_items))
        cuts = np.quantile(latent, np.cumsum(shares)[:-1] / np.sum(shares))
        names = [f"{prefix}{j + 1}" for j in range(n_items)]
        return pd.DataFrame(np.searchsorted(cuts, latent) + lowest, columns=names)

    return draw


@pytest.fixture
def advice():
    """Return the function that takes the arguments out of a message, as a user would copy them."""

    def arguments(message):
        """Return the value of each option that a message spells out, by the option's name."""
        literals = {o.name: o.literal for o in message_of(message).options if o.literal}
        assert literals, f"no advice in: {message}"
        return {name: ast.literal_eval(value) for name, value in literals.items()}

    return arguments
