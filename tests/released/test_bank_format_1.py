"""A bank that was saved in its format 1 opens whole. The files are never to be made again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pybjme
from pybjme._api.bank import calibration_of

SAVED = Path(__file__).parent / "bank_format_1"
ANSWERS = pd.DataFrame(
    {
        "a1": ["low", "high"],
        "a2": [2, 9],
        "a3": ["B", "C"],
        "a4": [0, 1],
        "b1": [1, 2],
        "b2": [0, 2],
    }
)


def figures(bank):
    found = {
        "items": bank.item_parameters.drop(columns="item_type"),
        "means": bank.factor_means,
        "covariance": bank.factor_cov,
        "scores": bank.score(ANSWERS, "wle", se=True),
        "item_covariances": calibration_of(bank).item_covariances,
    }
    return {name: np.asarray(table, float).tolist() for name, table in found.items()}


def test_it_has_the_figures_that_it_was_saved_with():
    bank = pybjme.load(SAVED / "bank.bjme")
    expected = json.loads((SAVED / "figures.json").read_text())
    for name, values in figures(bank).items():
        np.testing.assert_allclose(values, expected[name], atol=1e-3 * (name == "scores") + 1e-12)
    assert list(bank.item_parameters)[:3] == ["a_A", "a_B", "facet_twins"]
    assert bank.item_parameters.item_type.b1 == "gpcm"
    assert bank.categories["a1"] == ("low", "middle", "high")
