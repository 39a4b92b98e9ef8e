"""Fits that were saved in format 2 open whole. The files are never to be made again."""

import json
from pathlib import Path

import numpy as np
import pytest

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._saving import to_bytes

SAVED = Path(__file__).parent / "format_2"
_SIZES = {"n_respondents": 500, "n_items": 12}
# The arguments of `simulate`, and those that `fit` was given.
MODELS = {
    "groups": (
        _SIZES | {"n_factors": 2, "n_groups": 2, "dif": 0.2, "acquiescence": 0.6, "careless": 0.1},
        {"response_styles": True, "item_type": {"item1": "gpcm"}},
    ),
    "bifactor": (_SIZES | {"n_factors": 3, "general_factor": True}, {"general_factor": True}),
}


def figures(fit, truth):
    groups = {} if truth.groups is None else {"groups": truth.groups[:4]}
    found = {
        "loadings": fit.loadings,
        "errors": fit.loadings_se.fillna(0),
        "indices": fit.fit_indices[["c2", "rmsea"]],
        "criteria": [fit.bic, fit.srmr, fit.acquiescence_slope or 0],
        "scores": fit.score(truth.responses[:4], **groups),
    }
    if groups:
        found |= {"means": fit.group_means, "dif": fit.dif.estimate, "careless": fit.careless[:20]}
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


@pytest.mark.filterwarnings("error")
def test_only_the_errors_that_were_not_kept_get_a_warning():
    opened = pybjme.load(SAVED / "groups.bjme")
    for fit in (opened, from_bytes(to_bytes(opened))):
        assert fit.loadings_se.notna().equals(fit.loadings != 0)
        with pytest.warns(pybjme.FitWarning, match="did not keep them"):
            assert fit.parameters.se.isna().any()


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_in_format_2_opens_whole(name, tmp_path):
    then = json.loads((SAVED / "figures.json").read_text())[name]
    truth, opened = pybjme.simulate(**MODELS[name][0]), pybjme.load(SAVED / f"{name}.bjme")
    for fit in (opened, from_bytes(to_bytes(opened))):
        for figure, values in figures(fit, truth).items():
            np.testing.assert_allclose(values, then[figure], atol=1e-3, err_msg=figure)
    opened.report(tmp_path / "report.html")
    assert "item12" in (tmp_path / "report.html").read_text("utf-8")
