"""Whether intervals and tests keep their levels in clustered and weighted samples."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import pybjme

FIRST_SEED = 1000
_GAP, _EFFECTS = 0.3, np.array([[0.4, 0.2, 0.2], [-0.3, -0.15, -0.15]])


@dataclass(frozen=True)
class Schools:
    """About 2,000 respondents in 80 clusters. Their traits have an intraclass correlation of 0.2.

    There are 15 items on three factors, two covariates, and two groups that are whole clusters.
    """

    informative: float = 0.0  # how much the first trait raises the log of the chance to be drawn
    n_categories: int = 4
    of_items: float = 0.0  # the standard deviation of each cluster's own shift of each item

    @property
    def slopes(self) -> np.ndarray:
        """Shape (15, 3)."""
        return np.eye(3)[np.arange(15) % 3] * np.linspace(1, 2, 15)[:, None]

    def draw(self, seed: int) -> pd.DataFrame:
        """The answers, with the columns x, b, school, group and weight."""
        rng, n = np.random.default_rng(seed), 8000 if self.informative else 2000
        school, known = np.arange(n) % 80, np.c_[rng.normal(size=n), rng.integers(2, size=n) - 0.5]
        left = 0.3 + 0.7 * np.eye(3) - _EFFECTS.T @ np.diag([1, 0.25]) @ _EFFECTS
        errors = 0.2**0.5 * rng.normal(size=(80, 3))[school] + 0.8**0.5 * rng.normal(size=(n, 3))
        traits = (
            known @ _EFFECTS + errors @ np.linalg.cholesky(left).T + _GAP * (school[:, None] % 2)
        )
        latent = traits @ self.slopes.T + self.of_items * rng.normal(size=(80, 15))[school]
        latent += rng.logistic(size=latent.shape) + np.linspace(-0.5, 0.5, 15)
        cuts = np.linspace(-1.5, 1.5, self.n_categories - 1) if self.n_categories > 2 else [0]
        data = pd.DataFrame(np.digitize(latent, cuts)).add_prefix("q")
        data = data.assign(x=known[:, 0], b=known[:, 1], school=school, group=school % 2)
        if not self.informative:
            return data.assign(weight=rng.lognormal(0, 0.5, n))
        chances = np.clip(0.22 * np.exp(self.informative * traits[:, 0]), 0.02, 1)
        return data.assign(weight=1 / chances)[rng.random(n) < chances]

    def __str__(self) -> str:
        parts = ["informative weights" if self.informative else "random weights"]
        parts += ["binary items"] * (self.n_categories == 2)
        return ", ".join(parts + ["clusters also shift single items"] * (self.of_items > 0))


def _figures(design: Schools, seed: int, **options: str) -> dict[str, float]:
    data, true = design.draw(seed), design.slopes
    model = {"items": "q*", "groups": "group", "pattern": true != 0, "progress": False, **options}
    with warnings.catch_warnings(action="ignore"):
        equal = pybjme.fit(data, 3, dif=False, covariates=["x", "b"], **model)
        effects = equal.regression
        z = {
            "slopes": ((equal.loadings - true) / equal.loadings_se).to_numpy()[true != 0],
            "means": (equal.group_means.loc[1] - _GAP) / equal.group_means_se.loc[1],
            "effects": (effects.estimate - _EFFECTS.T.ravel()) / effects.se,
        }
        searched = pybjme.fit(data, 3, **model | {"pattern": None})
        found = pybjme.metrics.align(searched.loadings, true) != 0
        return {f"{name} covered": np.mean(np.abs(own) < 1.96) for name, own in z.items()} | {
            "C2 rejects": equal.fit_indices.p_value < 0.05,
            "any DIF listed": len(searched.dif) > 0,
            "misselection": np.mean(found.to_numpy() != (true != 0)),
        }


def surveys(n_sets: int = 150) -> list[dict]:
    """With the design, and once without the clusters and with the weights taken as frequencies."""
    plain = Schools()
    designs = [plain, Schools(0.5), Schools(0.5, 2), replace(plain, of_items=0.3)]
    calls = [(own, {"sampling_weights": "weight", "clusters": "school"}) for own in designs]
    rows = []
    for design, options in [*calls, (plain, {"weights": "weight"})]:
        seeds = range(FIRST_SEED, FIRST_SEED + n_sets)
        means = pd.DataFrame([_figures(design, seed, **options) for seed in seeds]).mean()
        name = str(design) + ", given as `weights=` alone" * ("weights" in options)
        rows.append({"data": name, **means.map("{:.1%}".format)})
    return rows
