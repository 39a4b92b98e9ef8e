"""What the eigenvalues of the correlations say about the number of factors."""

from dataclasses import dataclass
from math import isqrt
from typing import Any

import numpy as np

from pybjme._control import Control
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._limits import MAX_FACTORS
from pybjme._start.correlations import Correlations, ObservedAnswers, correlate
from pybjme._start.factoring import eigenvalues, minres


def most_factors(n_items: int) -> int:
    """Ledermann's bound: with more factors there are more parameters than correlations."""
    root = isqrt(8 * n_items + 1)
    return (2 * n_items + 1 - root - (root * root < 8 * n_items + 1)) // 2


@dataclass(frozen=True)
class Spectrum:
    """Leading eigenvalues, largest first: one more than the number of factors that is allowed."""

    components: Floats  # of the correlation matrix
    shuffled: Floats  # the same for answers without any factor; the largest of several shuffles
    common: Floats  # of the matrix with communalities on its diagonal
    shuffled_common: float  # the largest of those that sampling error alone would give

    @property
    def horn(self) -> int:
        """The count of parallel analysis."""
        return int(np.argmin(np.append(self.components[:-1] > self.shuffled[:-1], False)))

    @property
    def n_beyond_noise(self) -> int:
        """The common factors that sampling error cannot explain. Unlike Horn's count, this does
        not fall when the factors are highly correlated.
        """  # noqa: D205
        return int((self.common[:-1] > self.shuffled_common).sum())

    def plausible(self, control: Control) -> range:
        """From one under Horn's count to one over it, and on while a common factor is as large as
        the noise in shuffled answers.
        """  # noqa: D205
        n_clear = int((self.common > self.shuffled[0] - 1).sum())
        most = min(max(n_clear, self.horn + 1), self.horn + control.fit_all_up_to)
        return range(max(self.horn - 1, 1), min(most + 1, len(self.common)))

    def gaps(self, control: Control) -> Floats:
        """For K = 1, 2, …, the ratio of the Kth common eigenvalue to the next."""
        return gap(self.common[:-1], self.common[1:], control)


def gap(variance: Any, following: Any, control: Control) -> Any:
    """The ratio of what a factor explains to what the next one does."""
    both = np.maximum([variance, following], 0) + control.gap_offset
    return both[0] / both[1]


def find_spectrum(
    answers: ObservedAnswers, correlations: Correlations, workers: Workers, control: Control
) -> Spectrum:
    """The eigenvalues of the data, and of shuffles that are the same for every seed."""
    n_items, rng = correlations.n_items, np.random.default_rng(0)
    count = min(most_factors(n_items), MAX_FACTORS) + 1

    def leading(of: Correlations, diagonal: Floats | float) -> Floats:
        off_diagonal = of.off_diagonal(np.zeros((n_items, 1)))
        return eigenvalues(lambda x: off_diagonal @ x + diagonal * x, n_items, count)

    shuffles = (
        correlate(answers.shuffled(rng), workers, control) for _ in range(control.n_shuffles)
    )
    shuffled = np.max([leading(shuffle, 1) for shuffle in shuffles], axis=0)
    if (answers.weights % 1).any():
        # A shuffle has only the error of unequal weights, and their sum allows for clusters too.
        shuffled = 1 + (shuffled - 1) * np.sqrt(answers.weights.sum() / (answers.weights**2).sum())
    components = leading(correlations, 1)
    n_above = max(int((components > shuffled).sum()), 1)
    communalities = correlations.squared_multiple_correlations()
    if communalities is None:
        communalities = (minres(correlations, n_above, workers) ** 2).sum(axis=1)
    # Errors in the correlations that the factors leave over are smaller than in shuffled answers.
    noise = (shuffled[0] - 1) * (1 - communalities.mean())
    return Spectrum(components, shuffled, leading(correlations, communalities[:, None]), noise)
