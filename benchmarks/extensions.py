"""The accuracy of the models beyond the plain one."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import pybjme
from benchmarks.designs import Design
from pybjme._model.factors import match_columns
from pybjme.metrics import recovery

FIRST_SEED = 1000
REVERSED = Design(reversed_items=True)
STYLED = {
    "clean": REVERSED,
    "acquiescence": replace(REVERSED, acquiescence=0.6),
    "careless": replace(REVERSED, careless=0.05),
    "clinical": Design(1000, 20, 2, 4, 0.6, (1.8, 3), cross_share=0, floor=4.5),
}


def correlation_error(fit: pybjme.Fit, truth: pybjme.Simulation) -> float:
    """The RMSE of the factor correlations."""
    order, signs = match_columns(fit.loadings.to_numpy(), truth.loadings.to_numpy())
    found = fit.factor_correlations.to_numpy()[np.ix_(order, order)] * np.outer(signs, signs)
    errors = (found - truth.factor_correlations.to_numpy())[np.tril_indices(len(order), -1)]
    return float(np.sqrt(np.mean(errors**2)))


def styles() -> list[dict]:
    """Fits with and without `response_styles`, on twenty data sets of each design."""
    rows = []
    for name, design in STYLED.items():
        data = [design.draw(FIRST_SEED + seed) for seed in range(20)]
        n_careless = 2 * round(design.careless * design.n_respondents)
        for option in (False, True):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fits = [
                    pybjme.fit(t.responses, design.n_factors, response_styles=option) for t in data
                ]
            errors = pd.DataFrame(map(recovery, fits, data)).mean()
            n_warned = sum("response_styles" in " ".join(fit.warnings) for fit in fits)
            flagged = np.mean([fit.careless > 0.5 for fit in fits], axis=0) if option else None
            rows.append(
                {
                    "data": name,
                    "`response_styles`": option,
                    "false positives": f"{errors.fpr:.3f}",
                    "loading RMSE": f"{errors.loadings_error:.3f}",
                    "correlation RMSE": f"{np.mean(list(map(correlation_error, fits, data))):.3f}",
                    "warned": "" if option else f"{n_warned} of 20",
                    "careless found": f"{flagged[:n_careless].mean():.0%}"
                    if option and n_careless
                    else "",
                    "others flagged": f"{flagged[n_careless:].mean():.1%}" if option else "",
                }
            )
    return rows


def bifactor() -> list[dict]:
    """The exploratory bifactor model."""
    data = [
        pybjme.simulate(1000, 30, 5, seed=FIRST_SEED + s, general_factor=True) for s in range(20)
    ]
    errors = pd.DataFrame(
        [recovery(pybjme.fit(t.responses, 5, general_factor=True), t) for t in data]
    )
    return [
        {
            "data sets": len(data),
            "misselection": f"{errors.msr.mean():.4f}",
            "worst misselection": f"{errors.msr.max():.3f}",
            "loading RMSE": f"{errors.loadings_error.mean():.3f}",
        }
    ]
