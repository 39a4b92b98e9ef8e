"""Fits with fixed items, guessing and waves open whole. The files are never to be made again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._saving import to_bytes

SAVED = Path(__file__).parent / "format_4"
ANSWERS = pd.DataFrame(
    [[1, 0, 1, 1, 0, 0, 1, 0], [1, 1, 1, 0, 1, 1, 0, 1]], columns=[f"q{j}" for j in range(1, 9)]
)
OWN_FIGURES = {
    "fixed": lambda fit: {"population": fit.population, "drift": fit.drift.drop(columns="item")},
    "guessing": lambda fit: {"guessing": [fit.guessing, fit.guessing_se, fit.guessing_prior_share]},
    "waves": lambda fit: {
        "changes": fit.mean_changes,
        "correlations": [fit.wave_correlations, fit.wave_correlations_se],
        "change": fit.change[:5].drop(columns="baseline"),
        "shifts": fit.dif[["estimate", "se"]],
    },
}


def figures(fit, name):
    found = OWN_FIGURES[name](fit) | {
        "parameters": fit.parameters[["estimate", "se"]],
        "items": fit.item_parameters,
        "errors": fit.item_parameters_se,
        "totals": [fit.log_likelihood, fit.n_parameters],
        "indices": fit.fit_indices,
        "scores": fit.score(ANSWERS, method="eap", se=True),
    }
    return {key: np.asarray(values, float).tolist() for key, values in found.items()}


@pytest.mark.filterwarnings("ignore:There is no change for")
@pytest.mark.parametrize("name", OWN_FIGURES)
def test_it_has_the_figures_that_it_was_saved_with(name):
    then = json.loads((SAVED / f"{name}.json").read_text())
    opened = pybjme.load(SAVED / f"{name}.bjme")
    for fit in (opened, from_bytes(to_bytes(opened))):
        for figure, values in figures(fit, name).items():
            np.testing.assert_allclose(values, then[figure], atol=1e-3, err_msg=figure)


def test_they_know_which_items_were_fixed_had_moved_and_could_be_guessed():
    fixed, guessing = (pybjme.load(SAVED / f"{name}.bjme") for name in ("fixed", "guessing"))
    assert fixed.fixed_items == list(ANSWERS)[:6]
    assert fixed.drift.item.tolist() == ["q3"]
    assert guessing.item_types.tolist() == ["3pl"] * 7 + ["graded"]
    assert guessing.guessing.q1 == 0.25
