"""Which answers are missing together, as a few classes of respondents.

The covariance of two pairs' moments depends on how many respondents answered all four items.
Within a class, answers are taken to be missing independently, each at its item's own rate. That is
exact for booklets and for answers that are skipped at random, and close for dropping out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import LocalSample
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import dense


class Missingness(NamedTuple):
    """Classes of respondents."""

    shares: Floats  # (G,)
    rates: Floats  # (G, J), the chance of an answer
    error: float  # the relative error of the numbers of respondents that they give the pairs

    @property
    def pair_rates(self) -> Floats:
        """The share of respondents who answer both of two different items, shape (J, J)."""
        return (self.rates.T * self.shares) @ self.rates


class _Class(NamedTuple):
    rows: NDArray[np.intp]
    size: float
    rates: Floats
    excess: Floats  # (J, J): respondents with both answers, beyond what independence gives


def find_missingness(sample: LocalSample, control: Control) -> Missingness:
    """Split the class that departs most from independence, until the pairs' sizes are matched."""
    codes, weights = sample.take()
    seen = (dense(codes) > 0).astype(np.float32)
    off_diagonal = 1 - np.eye(seen.shape[1])

    def described(rows: NDArray[np.intp]) -> _Class:
        size, scaled = weights[rows].sum(), seen[rows] * np.sqrt(weights[rows, None], dtype="f4")
        both = (scaled.T @ scaled).astype(np.float64)
        rates = np.minimum(both.diagonal() / size, 1)
        return _Class(rows, size, rates, (both - size * np.outer(rates, rates)) * off_diagonal)

    classes = [described(np.flatnonzero(weights > 0))]
    unit = weights @ weights / weights.sum()
    while (error := _error(classes, unit)) > control.missingness_error:
        if len(classes) == control.missingness_classes:
            break
        worst = int(np.argmax([np.linalg.norm(c.excess) for c in classes]))
        rows, _, rates, excess = classes[worst]
        direction = excess[np.linalg.norm(excess, axis=1).argmax()]
        for _ in range(20):
            direction = excess @ direction + np.linalg.norm(excess @ direction) * direction
            direction /= np.linalg.norm(direction)
        above = _upper_cluster((seen[rows] - rates) @ direction, weights[rows])
        if above.all() or not above.any():
            break
        classes[worst : worst + 1] = described(rows[above]), described(rows[~above])
    sizes, rates = np.array([c.size for c in classes]), np.array([c.rates for c in classes])
    return Missingness(sizes / sizes.sum(), rates, error)


def _error(classes: list[_Class], unit: float) -> float:
    """The root mean square relative error of the pairs' sizes, less what chance explains."""
    expected = sum(c.size * np.outer(c.rates, c.rates) for c in classes) + unit
    spreads = [c.rates * (1 - c.rates) for c in classes]
    chance = unit * sum(c.size * np.outer(s, s) for c, s in zip(classes, spreads, strict=True))
    squares = (sum(c.excess for c in classes) ** 2 - chance) / expected
    return float(np.sqrt(max(np.triu(squares, 1).sum() / np.triu(expected, 1).sum(), 0)))


def _upper_cluster(values: Floats, weights: Floats) -> NDArray[np.bool_]:
    """The cut of centred `values` that leaves the least variance within its two sides."""
    order = np.argsort(values)
    sizes, sums = np.cumsum(weights[order])[:-1], np.cumsum((weights * values)[order])[:-1]
    if not len(sizes):
        return np.zeros(1, bool)
    between = sums**2 / np.maximum(sizes * (weights.sum() - sizes), 1e-12)
    best = int(between.argmax())
    return values > values[order[best : best + 2]].mean()
