"""The conditions of the studies, and the data and starts of each replication."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import pybjme
from pybjme import datasets, metrics

REPLICATIONS = 50


@dataclass(frozen=True)
class Condition:
    """One cell of a study's design."""

    label: str
    n_respondents: int
    n_items: int
    n_factors: int
    n_categories: int = 4
    correlation: float = 0.1


def _moderate(n_categories: int) -> list[Condition]:
    return [
        Condition(f"N={n} ρ={rho}", n, 30, 3, n_categories, rho)
        for n in (500, 1000)
        for rho in (0.1, 0.4)
    ]


CONDITIONS = {
    "1": _moderate(4),
    "2": _moderate(2),
    "3": [Condition(f"K={k}", 10_000, 300, k) for k in (5, 10)],
    "4": [Condition(f"J={j}", 10 * j, j, 3) for j in (50, 100, 150)],
    "spi": [Condition("SPI", 4000, 70, 5, 6)],
}


@dataclass(frozen=True)
class Replication:
    """A data set, which is the same for every method."""

    condition: Condition
    seed: int

    def truth(self) -> pybjme.Simulation:
        """The responses and the parameters behind them."""
        return self._draw(self.seed)

    def responses(self) -> pd.DataFrame:
        """Shape (N, J)."""
        return self.truth().responses

    def assess(self, estimate: Any) -> dict[Any, float]:
        """The paper's measures of an estimate."""
        return metrics.recovery(estimate, self.truth()).to_dict()

    def starts(self, count: int) -> list[pybjme.Simulation]:
        """Fresh draws from the distributions of the true values, and so with the true zeros."""
        return [self._draw(self.seed + 1 + number) for number in range(count)]

    def _draw(self, seed: int) -> pybjme.Simulation:
        c = self.condition
        return pybjme.simulate(
            c.n_respondents, c.n_items, c.n_factors, c.n_categories, c.correlation, seed
        )


class SpiReplication(Replication):
    """The real data, so that only the split, the folds and the starts differ."""

    def responses(self) -> pd.DataFrame:
        """The 70 items of the Big Five."""
        return _spi().responses

    def assess(self, estimate: Any) -> dict[Any, float]:
        """How the loadings agree with the scales that the items were written for."""
        key = _spi().key
        sizes, keyed = abs(metrics.align(estimate.loadings, key).to_numpy()), key.to_numpy() == 1
        return {
            "point_biserial": metrics.point_biserial(estimate.loadings, key),
            "on_key": sizes[keyed].mean(),
            "off_key": sizes[~keyed].mean(),
            "zeros_off_key": (sizes[~keyed] <= 0.01).mean(),
            "on_own_factor": (sizes.argmax(axis=1) == keyed.argmax(axis=1)).mean(),
        }

    def _draw(self, seed: int) -> pybjme.Simulation:
        key = _spi().key
        slopes = np.random.default_rng(seed).uniform(0.5, 2, key.shape)
        return replace(super()._draw(seed), loadings=key * slopes)


def replication(study: str, label: str, number: int) -> Replication:
    """Replication `number` of a condition. No two in the studies share a seed."""
    place = [c.label for c in CONDITIONS[study]].index(label)
    seed = 10_000 * number + 1000 * (1 + list(CONDITIONS).index(study)) + 100 * place
    return (SpiReplication if study == "spi" else Replication)(CONDITIONS[study][place], seed)


_spi = cache(datasets.load_spi)
