"""Whether the tests of fit keep their level and find flaws, and whether the intervals cover."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import pybjme

# Each gives the missing cells of a table of some shape.
Gaps = Callable[[np.random.Generator, int, int], np.ndarray]
GAPS: dict[str, Gaps] = {
    "none": lambda rng, n, j: np.zeros((n, j), bool),
    "10 % at random": lambda rng, n, j: rng.random((n, j)) < 0.1,
    "40 % drop out": lambda rng, n, j: np.arange(j) >= rng.integers(j // 3, 2 * j, (n, 1)),
    "four booklets of half the items": lambda rng, n, j: (
        (np.arange(j) // 2 + rng.integers(4, size=(n, 1))) % 4 < 2
    ),
}


def with_gaps(responses: pd.DataFrame, gaps: str, seed: int) -> pd.DataFrame:
    """The responses with NaN for one of the `GAPS`."""
    return responses.astype(float).mask(
        GAPS[gaps](np.random.default_rng([seed, 1]), *responses.shape)
    )


def with_doublet(truth: pybjme.Simulation, seed: int, slope: float = 1.2) -> pd.DataFrame:
    """The first and fourth items also share a factor of their own."""
    shared = slope * np.random.default_rng([seed, 2]).standard_normal(len(truth.scores))
    eta = truth.scores @ truth.loadings.T
    return _answered_anew(truth, {j: eta.iloc[:, j] + shared for j in (0, 3)}, seed)


def with_peaked_item(truth: pybjme.Simulation, seed: int, peak: float = 0.5) -> pd.DataFrame:
    """The first item's expected answer rises up to this value of its factor, and then falls."""
    return _answered_anew(truth, {0: 1 - 1.5 * (truth.scores.iloc[:, 0] - peak).abs()}, seed)


def _answered_anew(truth: pybjme.Simulation, etas: dict[int, pd.Series], seed: int) -> pd.DataFrame:
    responses, rng = truth.responses.copy(), np.random.default_rng([seed, 3])
    for j, eta in etas.items():
        latent = eta.to_numpy() + rng.logistic(size=len(eta))
        responses.isetitem(j, (latent[:, None] > -truth.intercepts.to_numpy()[j]).sum(axis=1))
    return responses


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def level(n_sets: int = 200) -> list[dict]:
    """Rejections at the 5 % level under true confirmatory models."""
    rows = []
    designs = [(4, "graded", gaps) for gaps in GAPS]
    designs += [
        (2, "graded", "none"),
        (2, "graded", "10 % at random"),
        (4, "gpcm", "10 % at random"),
    ]
    for n_categories, item_type, gaps in designs:
        found = []
        for seed in range(n_sets):
            truth = pybjme.simulate(1000, 20, 3, n_categories, 0.3, seed, item_type=item_type)
            data, pattern = with_gaps(truth.responses, gaps, seed), truth.loadings != 0
            fit = pybjme.fit(data, 3, pattern=pattern, item_type=item_type, threads=1)
            tails = (fit.fit_indices.p_value, fit.item_fit.p_value, fit.person_fit.p_value)
            shares = [np.mean(p < 0.05) for p in (*tails, fit.local_dependence.p_adjusted.min())]
            found.append(shares)
        names = ("C2 rejects", "items flagged", "respondents flagged", "any pair flagged")
        items = "binary" if n_categories == 2 else item_type
        shares = dict(zip(names, map(_percent, np.mean(found, axis=0)), strict=True))
        rows.append({"items": items, "missing": gaps, **shares})
    return rows


def power(n_sets: int = 100) -> list[dict]:
    """How often a planted flaw heads its table."""
    rows = []
    for is_confirmatory, gaps in ((True, "none"), (True, "10 % at random"), (False, "none")):
        found = []
        for seed in range(n_sets):
            truth = pybjme.simulate(1000, 20, 3, 4, 0.3, seed)
            pattern, items = truth.loadings != 0 if is_confirmatory else None, truth.loadings.index
            doublet, peaked = (
                pybjme.fit(with_gaps(plant(truth, seed), gaps, seed), 3, pattern=pattern, threads=1)
                for plant in (with_doublet, with_peaked_item)
            )
            pair = tuple(doublet.local_dependence.iloc[0, :2])
            found.append([pair == (items[0], items[3]), peaked.item_fit.index[0] == items[0]])
        names = ("doublet comes first", "peaked item comes first")
        shares = dict(zip(names, map(_percent, np.mean(found, axis=0)), strict=True))
        rows.append(
            {"fit": "confirmatory" if is_confirmatory else "exploratory", "missing": gaps, **shares}
        )
    return rows


def coverage(n_sets: int = 25) -> list[dict]:
    """The share of true slopes inside the 95 % intervals of `stability`, in exploratory fits."""
    rows = []
    for n, j, k, n_categories in (
        (300, 15, 3, 4),
        (500, 15, 3, 4),
        (500, 15, 2, 4),
        (1000, 30, 3, 4),
        (1000, 30, 3, 2),
    ):
        inside, wald, is_zero = [], [], []
        for seed in range(n_sets):
            truth = pybjme.simulate(n, j, k, n_categories, 0.3, seed)
            fit = pybjme.fit(truth.responses, k, threads=1)
            true = pybjme.metrics.align(truth.loadings, fit.loadings)
            found = fit.stability(100, progress=False)
            inside.append((found.lower <= true) & (true <= found.upper))
            wald.append((fit.loadings - true).abs() <= 1.96 * fit.loadings_se)
            is_zero.append(true == 0)
        inside, wald, is_zero = np.array(inside), np.array(wald), np.array(is_zero)
        rows.append(
            {
                "data": f"{n:,} × {j}, K = {k}, {n_categories} categories",
                "non-zero slopes": _percent(inside[~is_zero].mean()),
                "the same by ± 1.96 `loadings_se`": _percent(wald[~is_zero].mean()),
                "true zeros": _percent(inside[is_zero].mean()),
            }
        )
    return rows


TABLES = {"level": level, "power": power, "coverage": coverage}
