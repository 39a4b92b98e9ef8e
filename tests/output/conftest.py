from pathlib import Path

import pandas as pd
import pytest

import pybjme


@pytest.fixture(scope="session")
def example_path():
    return Path(__file__).parents[2] / "data" / "questionnaire.csv"


@pytest.fixture
def example(example_path):
    return pd.read_csv(example_path, index_col="id")


@pytest.fixture(scope="session")
def example_fit(example_path):
    """A fit with everything to show: a CV curve, a choice of K and a joint stage."""
    return pybjme.fit(example_path, range(2, 5))
