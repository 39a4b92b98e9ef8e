"""Tests with guessing: what is selected and estimated, the number of factors, and C2."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import pybjme
from pybjme._model.factors import match_columns

FIRST_SEED = 1000
# N, J, K, the factors' correlation, and the range of the true asymptotes.
DESIGNS = [
    (5000, 42, 3, 0.3, (0.2, 0.2)),
    (5000, 42, 3, 0.6, (0.1, 0.3)),
    (1000, 42, 3, 0.3, (0.2, 0.2)),
    (5000, 40, 1, 0.0, (0.1, 0.3)),
]


def draw(
    seed: int, n: int, n_items: int, k: int, correlation: float, guessing: tuple[float, float]
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Answers, with the true slopes (J, K) and asymptotes (J,).

    Item j has a slope from 1 to 2.2 on factor j mod K, and every seventh one of 0.8 on the next.
    The difficulties run from −2 to 2, so that some items are right little more often than by
    chance.
    """
    rng = np.random.default_rng(seed)
    items = np.arange(n_items)
    sizes = rng.uniform(1, 2.2, n_items)
    slopes = sizes[:, None] * np.eye(k)[items % k]
    if k > 1:
        slopes[items[::7], (items[::7] + 1) % k] = 0.8
    theta = (
        rng.normal(size=(n, k)) @ np.linalg.cholesky(correlation + (1 - correlation) * np.eye(k)).T
    )
    c = rng.uniform(*guessing, n_items)
    right = c + (1 - c) * expit(theta @ slopes.T - sizes * rng.uniform(-2, 2, n_items))
    answers = (rng.random(right.shape) < right).astype(np.int8)
    return pd.DataFrame(answers).add_prefix("q"), slopes, c


def _figures(seed: int, design: tuple) -> dict:
    answers, slopes, c = draw(FIRST_SEED + seed, *design)
    k = slopes.shape[1]
    with warnings.catch_warnings(action="ignore"):
        fit = pybjme.fit(answers, "auto", item_type="3pl", progress=False)
        is_counted = fit.n_factors == k
        if not is_counted:
            fit = pybjme.fit(answers, k, item_type="3pl", progress=False)
        order, signs = match_columns(fit.loadings.to_numpy(), slopes)
        found = fit.loadings.to_numpy()[:, order] * signs
        errors = fit.loadings_se.to_numpy()[:, order]
        assert fit.guessing is not None
        assert fit.guessing_se is not None
        both = (found != 0) & (slopes != 0)
        return {
            "misselection": np.mean((found != 0) != (slopes != 0)),
            "bias": (found - slopes)[both].sum() / slopes[both].sum(),
            "slopes covered": np.mean((np.abs(found - slopes) < 1.96 * errors)[both]),
            "guessing covered": np.mean(np.abs(fit.guessing - c) < 1.96 * fit.guessing_se),
            "K found": is_counted,
            "C2 rejects": fit.fit_indices["p_value"] < 0.05,
            "converged": fit.converged,
        }


def guessing(n_sets: int = 100, designs: list[tuple] = DESIGNS) -> list[dict]:
    """For each design, the mean of each figure over the data sets."""
    rows = []
    for design in designs:
        means = pd.DataFrame([_figures(seed, design) for seed in range(n_sets)]).mean()
        low, high = design[4]
        rows.append(
            {
                "N × J, K": "{:,} × {}, {}".format(*design[:3]),
                "ρ": design[3],
                "guessing": f"{low}" if low == high else f"{low} to {high}",
                "misselection": f"{means.pop('misselection'):.3f}",
                "slopes' bias": f"{means.pop('bias'):+.1%}",
            }
            | {name: f"{share:.1%}" for name, share in means.items()}
        )
    return rows
