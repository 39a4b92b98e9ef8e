from pathlib import Path

import pandas as pd
import pytest

import pybjme
from pybjme._cli import main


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


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder; return its status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run
