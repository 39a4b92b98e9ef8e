"""Fits that were saved in format 3 open whole. The files are never to be made again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._saving import to_bytes

SAVED = Path(__file__).parent / "format_3"


def answers():
    """With a threshold that differs, an unused score, and a factor that one group was not asked."""
    rng, site = np.random.default_rng(0), np.arange(900) % 3
    latent = 2 * rng.normal(0.3 * site, size=(2, 900)).T.repeat(8, axis=1)
    latent += rng.logistic(size=latent.shape)
    codes = np.digitize(latent * np.tile([1, -1], 8), [-2, 0, 2]).astype(float)
    codes[(site == 1) & (codes[:, 0] == 2) & (rng.random(900) < 0.8), 0] = 3
    codes[:60:3] = rng.integers(4, size=(20, 16))
    codes[codes[:, 1] == 1, 1], codes[site == 2, 8:] = 0, np.nan
    return pybjme.read_responses(codes, categories=range(4)).to_frame().assign(site=site)


def figures(fit):
    found = {
        "parameters": fit.parameters[["estimate", "se"]],
        "intercepts": fit.intercepts,
        "means": fit.group_means,
        "dif": fit.dif[["estimate", "p_adjusted"]],
        "invariance": fit.invariance(),
        "indices": fit.fit_indices,
        "omega": fit.omega,
        "scores": fit.score(answers()[:6], styles=True),
    }
    return {
        name: np.nan_to_num(np.asarray(v, float), nan=-99).tolist() for name, v in found.items()
    }


def test_a_fit_in_format_3_opens_whole(tmp_path):
    then, opened = json.loads((SAVED / "figures.json").read_text()), pybjme.load(SAVED / "fit.bjme")
    for fit in (opened, from_bytes(to_bytes(opened))):
        for figure, values in figures(fit).items():
            # Omega is computed anew, and release 0.3 left the DIF out of its numerator.
            tolerance = 2e-3 if figure == "omega" else 1e-3
            np.testing.assert_allclose(values, then[figure], atol=tolerance, err_msg=figure)
    opened.report(tmp_path / "report.html")
    assert "threshold d3" in " ".join((tmp_path / "report.html").read_text("utf-8").split())


def with_facets():
    truth = pybjme.simulate(500, 18, 2, n_groups=2, facets=(3, 2))
    return truth.responses.assign(site=truth.groups), truth.facets


def facet_figures(fit):
    found = {
        "facets": fit.facets[["loading", "standardized", "residual_correlation"]],
        "parameters": fit.parameters[["estimate", "se"]],
        "kept": fit.facet_scores[:3],
        "omega": fit.omega,
        "scores": fit.score(with_facets()[0][:3], facets=True, se=True),
    }
    return {name: np.nan_to_num(np.asarray(v, float)).tolist() for name, v in found.items()}


def test_a_fit_with_facets_opens_whole():
    then = json.loads((SAVED / "facets.json").read_text())
    for figure, values in facet_figures(pybjme.load(SAVED / "facets.bjme")).items():
        np.testing.assert_allclose(values, then[figure], atol=1e-3, err_msg=figure)


def of_a_survey():
    truth, rows = pybjme.simulate(400, 6, 1), np.arange(400)
    known = {"age": 40 + rows % 30 + 5 * truth.scores.F1, "town": np.array([*"abc"])[rows % 3]}
    return truth.responses.assign(**known, weight=1 + rows % 7, school=rows // 10, area=rows // 100)


def survey_figures(fit):
    found = {
        "regression": fit.regression.iloc[:, 2:],
        "totals": [fit.log_likelihood, fit.bic, fit.n_respondents, fit.r_squared.F1],
        "scores": fit.score(of_a_survey()[:3], se=True),
    }
    return {name: np.asarray(v, float).tolist() for name, v in found.items()}


def test_a_survey_with_covariates_opens_whole():
    then, opened = (
        json.loads((SAVED / "survey.json").read_text()),
        pybjme.load(SAVED / "survey.bjme"),
    )
    for figure, values in survey_figures(opened).items():
        np.testing.assert_allclose(values, then[figure], atol=1e-3, err_msg=figure)
    assert "sampling weights, 40 clusters, 4 strata" in opened.summary()


def with_paths():
    rng = np.random.default_rng(0)
    factors = 0.8 * rng.normal(size=(600, 1)) + 0.6 * rng.normal(size=(600, 3))
    latent = 2 * factors.repeat(3, axis=1) + rng.logistic(size=(600, 9))
    return pd.DataFrame(np.digitize(latent, [-1, 1]), columns=[*"abcdefghi"])


def path_figures(fit):
    found = {
        "parameters": fit.parameters[["estimate", "se"]],
        "loadings": fit.second_order_loadings,
        "scores": fit.second_order_scores[:3],
        "scales": fit.scales.select_dtypes("number"),
        "sums": fit.sum_scores(with_paths()[:3]),
    }
    return {name: np.nan_to_num(np.asarray(v, float)).tolist() for name, v in found.items()}


def test_a_second_order_model_with_equal_slopes_opens_whole():
    then = json.loads((SAVED / "paths.json").read_text())
    for figure, values in path_figures(pybjme.load(SAVED / "paths.bjme")).items():
        np.testing.assert_allclose(values, then[figure], atol=1e-3, err_msg=figure)
