"""Fits that hold a bank's items fixed: the sample's place on the scale, and the test of drift."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import pybjme

FIRST_SEED = 1000
MEAN, SD = 0.5, 1.2  # of the new respondents, on the bank's scale
SHIFT = 0.4  # of the first item's difficulty


@dataclass(frozen=True)
class Design:
    """A test whose first `n_fixed` items are in a bank, and the respondents who take it."""

    n_items: int = 20
    n_fixed: int = 10
    n_categories: int = 4
    n_factors: int = 1
    n_respondents: int = 2000
    n_calibrated: int = 0  # the respondents behind the bank; 0 if it has the true parameters
    cluster_size: int = 1


DESIGNS = {
    "10 of 20 four-point items fixed": Design(),
    "4 of 20 fixed": Design(n_fixed=4),
    "12 of 36 binary items": Design(36, 12, 2),
    "three factors, 15 of 30 items": Design(30, 15, 4, 3),
    "a bank estimated from 1,000 respondents": Design(n_calibrated=1000),
    "80 clusters of 25": Design(cluster_size=25),
    "300 respondents": Design(n_respondents=300),
}


def draw(design: Design, seed: int, shift: float) -> tuple[pd.DataFrame, pybjme.Bank]:
    """Answers of respondents with the mean MEAN and the spread SD, and the bank for them.

    Item j measures factor j mod K with a slope from 1 to 2. The first is harder by `shift`.
    """
    rng = np.random.default_rng(seed)
    n_items, k = design.n_items, design.n_factors
    sizes = rng.uniform(1, 2, n_items)
    slopes = sizes[:, None] * np.eye(k)[np.arange(n_items) % k]
    steps = np.arange(design.n_categories - 1) - (design.n_categories - 2) / 2
    intercepts = -sizes[:, None] * (rng.uniform(-1, 1, (n_items, 1)) + 0.8 * steps)
    names = [f"q{j + 1}" for j in range(n_items)]
    root = np.linalg.cholesky(0.4 + 0.6 * np.eye(k))

    def answers(theta: np.ndarray, eta_shifts: np.ndarray | float) -> pd.DataFrame:
        latent = theta @ slopes.T + eta_shifts + rng.logistic(size=(len(theta), n_items))
        return pd.DataFrame((latent[..., None] + intercepts > 0).sum(axis=2), columns=names)

    if design.n_calibrated:
        earlier = answers(rng.normal(size=(design.n_calibrated, k)) @ root.T, 0)
        bank = pybjme.item_bank(pybjme.fit(earlier.iloc[:, : design.n_fixed], k, progress=False))
    else:
        columns = [f"a{m + 1}" for m in range(k)] + [f"d{t + 1}" for t in range(len(steps))]
        table = pd.DataFrame(np.hstack([slopes, intercepts]), names, columns)
        bank = pybjme.item_bank(table[: design.n_fixed], list(range(design.n_categories)))

    clusters = np.arange(design.n_respondents) // design.cluster_size
    standard = rng.normal(size=(len(clusters), k))
    eta_shifts = -shift * sizes * (np.arange(n_items) == 0)
    if design.cluster_size > 1:
        # Clusters differ in the trait, and a little in every item.
        standard = 0.8**0.5 * standard + 0.2**0.5 * rng.normal(size=standard.shape)[clusters]
        eta_shifts = eta_shifts + rng.normal(0, 0.2, (len(clusters), n_items))[clusters]
    return answers(MEAN + SD * standard @ root.T, eta_shifts).assign(cluster=clusters), bank


def _fit(design: Design, seed: int, shift: float) -> pybjme.Fit:
    with warnings.catch_warnings(action="ignore"):
        data, bank = draw(design, FIRST_SEED + seed, shift)
        survey = {"clusters": "cluster"} if design.cluster_size > 1 else {}
        return pybjme.fit(data, fixed=bank, items="q*", progress=False, **survey)


def drift(n_sets: int = 200) -> list[dict]:
    """The sample's mean and spread without drift, and what is listed without and with it."""
    rows = []
    for name, design in DESIGNS.items():
        fits = [_fit(design, seed, 0) for seed in range(n_sets)]
        population = pd.concat([fit.population for fit in fits])
        errors = population[["mean", "sd"]].to_numpy() - [MEAN, SD]
        covered = np.abs(errors) < 1.96 * population[["mean_se", "sd_se"]].to_numpy()
        listed = [_fit(design, seed, SHIFT).drift.set_index("item") for seed in range(n_sets)]
        shifts = [table.difficulty_shift["q1"] for table in listed if "q1" in table.index]
        rows.append(
            {
                "design": name,
                "mean, sd": f"{population['mean'].mean():.3f}, {population.sd.mean():.3f}",
                "covered": f"{covered.mean():.1%}",
                "any listed without drift": f"{np.mean([len(fit.drift) > 0 for fit in fits]):.1%}",
                "shift found": f"{len(shifts) / n_sets:.1%}",
                "its estimate": f"{np.mean(shifts):.2f}",
                "another listed": f"{np.mean([(t.index != 'q1').any() for t in listed]):.1%}",
            }
        )
    return rows
