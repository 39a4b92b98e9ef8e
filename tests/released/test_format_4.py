"""A fit that was saved in format 4 opens whole. The files are never to be made again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._saving import to_bytes

SAVED = Path(__file__).parent / "format_4"
MODEL = """
    A =~ 1.5*a1 + a2 + c(u, v)*a3 + a4; A ~~ NA*A; a1 | -1*t1; A ~ NA*1 + age
    B =~ s*b1 + s*b2 + b3 + b4; b1 + b2 ~ i*1
    B ~ p*A; pay ~ q*B + age; indirect := p*q
"""


def answers():
    rng = np.random.default_rng(0)
    age, first, second, noise = rng.normal(size=(4, 500))
    first = 0.4 * age + 0.9 * first
    second = 0.5 * first + 0.87 * second
    latent = 1.5 * np.c_[first, second].repeat(4, axis=1) + rng.logistic(size=(500, 8))
    names = [f"{factor}{j}" for factor in "ab" for j in range(1, 5)]
    table = pd.DataFrame(np.digitize(latent, [-1, 1]), columns=names)
    return table.assign(age=age, pay=10 + 2 * second + noise, site=np.arange(500) % 2)


def figures(fit):
    found = {
        "parameters": fit.parameters[["estimate", "se"]],
        "slopes": fit.loadings,
        "errors": fit.standardized_loadings_se,
        "regression": fit.regression[["estimate", "se"]],
        "defined": fit.defined,
        "means": fit.group_means,
        "dif": fit.dif[["estimate", "se"]],
        "totals": [fit.log_likelihood, fit.n_parameters, *fit.r_squared],
        "indices": fit.fit_indices,
        "scores": fit.score(answers()[:4], se=True),
    }
    return {name: np.nan_to_num(np.asarray(v, float)).tolist() for name, v in found.items()}


def test_a_fit_with_constraints_and_regressions_opens_whole():
    then, opened = json.loads((SAVED / "figures.json").read_text()), pybjme.load(SAVED / "fit.bjme")
    for fit in (opened, from_bytes(to_bytes(opened))):
        for figure, values in figures(fit).items():
            np.testing.assert_allclose(values, then[figure], atol=1e-3, err_msg=figure)
    assert opened.loadings.A.a1 == 1.5
