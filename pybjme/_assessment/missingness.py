"""Which answers are missing together, as a few classes of respondents.

The covariance of two pairs' moments depends on how many respondents answered all four items. Within
a class, answers are taken to be missing independently, each at its item's own rate. That is exact
for booklets and for answers that are skipped at random, and close for dropping out.

There are J items. A pair's "size" is the summed weight of those who answered both of its items.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import LocalSample
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import dense


class Missingness(NamedTuple):
    """A mixture of classes of respondents, within each of which items are skipped independently."""

    shares: Floats  # (classes,): each class's share of the respondents
    rates: Floats  # (classes, J): the chance that a member answers the item
    error: float  # the relative error of the numbers of respondents that they give the pairs

    @property
    def pair_rates(self) -> Floats:
        """The share of respondents who answer both of two different items, shape (J, J)."""
        return (self.rates.T * self.shares) @ self.rates


class _Class(NamedTuple):
    """One class: its rows, their summed weight, and the share of them who answered each item."""

    rows: NDArray[np.intp]
    size: float
    rates: Floats
    excess: Floats  # (J, J): respondents with both answers, beyond what independence gives


def find_missingness(sample: LocalSample, control: Control) -> Missingness:
    """Divide the respondents into classes by which items they answered.

    From one class on, the class that departs most from independence is split in two, along the
    leading eigenvector of its `excess`. That ends when the classes give the pairs' sizes to
    `control.missingness_error`, number `control.missingness_classes`, or cannot be split.
    """
    codes, weights = sample.take()
    is_answered = (dense(codes) > 0).astype(np.float32)
    off_diagonal = 1 - np.eye(is_answered.shape[1])

    def describe_class(rows: NDArray[np.intp]) -> _Class:
        """The class of these rows, with its rates and its pairs' sizes beyond independence."""
        size = weights[rows].sum()
        scaled = is_answered[rows] * np.sqrt(weights[rows, None], dtype="f4")
        pair_sizes = (scaled.T @ scaled).astype(np.float64)
        rates = np.minimum(pair_sizes.diagonal() / size, 1)
        return _Class(
            rows, size, rates, (pair_sizes - size * np.outer(rates, rates)) * off_diagonal
        )

    classes = [describe_class(np.flatnonzero(weights > 0))]
    typical_weight = weights @ weights / weights.sum()
    while (error := _pair_size_error(classes, typical_weight)) > control.missingness_error:
        if len(classes) == control.missingness_classes:
            break
        worst = int(np.argmax([np.linalg.norm(c.excess) for c in classes]))
        rows, _, rates, excess = classes[worst]
        direction = excess[np.linalg.norm(excess, axis=1).argmax()]
        # Power iteration, with a shift that favours the largest positive eigenvalue.
        for _ in range(20):
            direction = excess @ direction + np.linalg.norm(excess @ direction) * direction
            direction /= np.linalg.norm(direction)
        is_above = _upper_cluster((is_answered[rows] - rates) @ direction, weights[rows])
        if is_above.all() or not is_above.any():
            break
        classes[worst : worst + 1] = describe_class(rows[is_above]), describe_class(rows[~is_above])
    sizes, rates = np.array([c.size for c in classes]), np.array([c.rates for c in classes])
    return Missingness(sizes / sizes.sum(), rates, error)


def _pair_size_error(classes: list[_Class], typical_weight: float) -> float:
    """The root mean square relative error of the pairs' sizes, less what chance explains.

    It is √(Σ (excess² − its sampling variance) / expected size, over Σ expected size), with the
    sums over the pairs of items. `typical_weight` is Σ w² / Σ w of the respondents' weights.
    """
    expected = sum(c.size * np.outer(c.rates, c.rates) for c in classes) + typical_weight
    variances = [c.rates * (1 - c.rates) for c in classes]
    chance = typical_weight * sum(
        c.size * np.outer(s, s) for c, s in zip(classes, variances, strict=True)
    )
    squares = (sum(c.excess for c in classes) ** 2 - chance) / expected
    return float(np.sqrt(max(np.triu(squares, 1).sum() / np.triu(expected, 1).sum(), 0)))


def _upper_cluster(values: Floats, weights: Floats) -> NDArray[np.bool_]:
    """Mark the `values` above the cut that leaves the least variance within its two sides.

    The values must have a weighted mean of zero. This is exact two-means clustering on a line.
    """
    order = np.argsort(values)
    sizes, sums = np.cumsum(weights[order])[:-1], np.cumsum((weights * values)[order])[:-1]
    if not len(sizes):
        return np.zeros(1, bool)
    between = sums**2 / np.maximum(sizes * (weights.sum() - sizes), 1e-12)
    best = int(between.argmax())
    return values > values[order[best : best + 2]].mean()
