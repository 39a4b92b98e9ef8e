"""The accuracy of the models beyond the plain one."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import pybjme
from benchmarks.designs import Design
from pybjme._model.factors import match_columns
from pybjme._result.fit import results_of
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


def groups_data(seed: int, share: float, spread: str, change: str) -> tuple:
    """The answers, groups, slopes and means of three groups of 700, and the items that differ."""
    rng, n_categories = np.random.default_rng(seed), 2 if change == "binary" else 4
    slopes = np.eye(3)[np.arange(30) % 3] * rng.uniform(1, 2.2, (30, 1))
    groups, means = np.arange(2100) % 3, np.vstack([np.zeros(3), rng.uniform(-0.6, 0.6, (2, 3))])
    scores = rng.standard_normal((2100, 3))
    for g in range(3):
        is_unequal = change == "covariances" and g > 0
        correlation, deviations = (0.3 * g, rng.uniform(0.7, 1.4, 3)) if is_unequal else (0.3, 1)
        root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(3))
        scores[groups == g] = scores[groups == g] @ root.T * deviations + means[g]
    differs, count = np.zeros((3, 30), bool), round(30 * share)
    differs[1:, np.arange(count) if spread == "evenly" else rng.choice(30, count, False)] = True
    eta = scores @ slopes.T
    eta += differs[groups] * (-0.4 * eta if change == "slopes" else 0.6)
    latent = eta + rng.uniform(-0.6, 0.6, 30) + rng.logistic(size=eta.shape)
    cuts = np.linspace(-1.3, 1.3, 3) if n_categories == 4 else [0]
    return np.digitize(latent, cuts), groups, slopes, means, differs


def groups() -> list[dict]:
    """Exploratory fits with groups, on twenty data sets of each design."""
    designs = [(share, "evenly", "") for share in (0, 0.2, 0.3)]
    designs += [(0.3, "at random", ""), (0.2, "evenly", "slopes"), (0.2, "evenly", "binary")]
    rows = []
    for share, spread, change in [*designs, (0, "evenly", "covariances")]:
        flags, truths, errors, n_warned = [], [], [], 0
        for seed in range(FIRST_SEED, FIRST_SEED + 20):
            answers, members, slopes, means, differs = groups_data(seed, share, spread, change)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fit = pybjme.fit(answers, 3, groups=members)
            order, signs = match_columns(fit.loadings.to_numpy(), slopes)
            errors.append((fit.group_means.to_numpy()[:, order] * signs - means)[1:])
            flags.append(results_of(fit).record.parameters.dif.any(axis=2)[1:])
            truths.append(differs[1:])
            n_warned += bool(fit.warnings)
        flagged, true = np.array(flags), np.array(truths)
        variant = {
            "slopes": "slopes 40 % lower",
            "binary": "binary items",
            "covariances": "unequal covariances",
        }
        rows.append(
            {
                "items with DIF": f"{share:.0%}" + (f", {spread}" if share else ""),
                "variant": variant.get(change, ""),
                "power": f"{flagged[true].mean():.2f}" if share else "",
                "false positives": f"{flagged[~true].mean():.3f}",
                "RMSE of the means": f"{np.sqrt(np.mean(np.square(errors))):.3f}",
                "warned": f"{n_warned} of 20",
            }
        )
    return rows
