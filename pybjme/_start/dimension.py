"""What the eigenvalues of the correlations say about the number of factors.

Notation: J items and K factors. The *components* are the eigenvalues of the correlation matrix, and
the *common* eigenvalues are those with communalities on its diagonal. A *shuffle* is the data with
each item's answers permuted, so that it has sampling error and no factors.
"""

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


def ledermann_bound(n_items: int) -> int:
    """Return Ledermann's bound, ⌊(2J + 1 − √(8J + 1)) / 2⌋, in exact integer arithmetic.

    With more factors there are more parameters than correlations.
    """
    root = isqrt(8 * n_items + 1)
    if root * root < 8 * n_items + 1:
        root += 1  # round up
    return (2 * n_items + 1 - root) // 2


@dataclass(frozen=True)
class Spectrum:
    """Leading eigenvalues, largest first: one more than the number of factors that is allowed."""

    components: Floats  # of the correlation matrix
    shuffled: Floats  # the components of shuffles: at each rank the largest of several
    common: Floats  # of the matrix with communalities on its diagonal
    shuffled_common: float  # the largest common eigenvalue that sampling error alone would give

    @property
    def horn(self) -> int:
        """The count of Horn's parallel analysis: the leading components that beat the shuffles'."""
        beats_shuffles = self.components[:-1] > self.shuffled[:-1]
        return int(np.argmin(np.append(beats_shuffles, False)))  # the place of the first False

    @property
    def n_beyond_noise(self) -> int:
        """The number of common eigenvalues that are larger than sampling error can explain.

        Unlike Horn's count, this does not fall when the factors are highly correlated.
        """
        return int((self.common[:-1] > self.shuffled_common).sum())

    def plausible(self, control: Control) -> range:
        """Return the numbers of factors that are worth fitting.

        They run from one under Horn's count to one over it, and on while a common eigenvalue beats
        the noise in the shuffles, which is their first component less one. They end at most
        `fit_all_up_to` over Horn's count.
        """
        n_clear = int((self.common > self.shuffled[0] - 1).sum())
        most = min(max(n_clear, self.horn + 1), self.horn + control.fit_all_up_to)
        return range(max(self.horn - 1, 1), min(most + 1, len(self.common)))

    def gaps(self, control: Control) -> Floats:
        """Return for K = 1, 2, … the ratio of the Kth common eigenvalue to the next.

        Both have `gap_offset` added first.
        """
        return gap(self.common[:-1], self.common[1:], control)


def gap(variance: Any, following: Any, control: Control) -> Any:
    """Return the ratio of what a factor explains to what the next one does; for arrays too.

    Both are first raised to zero, and have `gap_offset` added, so that small ones give no large
    gap.
    """
    numerator, denominator = np.maximum([variance, following], 0) + control.gap_offset
    return numerator / denominator


def find_spectrum(
    answers: ObservedAnswers, correlations: Correlations, workers: Workers, control: Control
) -> Spectrum:
    """Compute the leading eigenvalues of the data, and of shuffles that no seed changes.

    The communalities are squared multiple correlations. If those cannot be had, they come from a
    minres fit with as many factors as there are components that beat the shuffles'.
    """
    n_items = correlations.n_items
    count = min(ledermann_bound(n_items), MAX_FACTORS) + 1

    def leading_eigenvalues(matrix: Correlations, diagonal: Floats | float) -> Floats:
        """Return the largest eigenvalues of correlations whose diagonal is replaced by this."""
        off_diagonal = matrix.off_diagonal(np.zeros((n_items, 1)))
        return eigenvalues(lambda x: off_diagonal @ x + diagonal * x, n_items, count)

    rng = np.random.default_rng(0)
    shuffles = (
        correlate(answers.shuffled(rng), workers, control) for _ in range(control.n_shuffles)
    )
    shuffled = np.max([leading_eigenvalues(shuffle, 1) for shuffle in shuffles], axis=0)
    if (answers.weights % 1).any():
        # A shuffle has only the error of unequal weights, and their sum allows for clusters too.
        shuffled = 1 + (shuffled - 1) * np.sqrt(answers.weights.sum() / (answers.weights**2).sum())

    components = leading_eigenvalues(correlations, 1)
    communalities = correlations.squared_multiple_correlations()
    if communalities is None:
        n_above = max(int((components > shuffled).sum()), 1)
        communalities = (minres(correlations, n_above, workers) ** 2).sum(axis=1)
    common = leading_eigenvalues(correlations, communalities[:, None])
    # Errors in the correlations that the factors leave over are smaller than in shuffled answers.
    noise = (shuffled[0] - 1) * (1 - communalities.mean())
    return Spectrum(components, shuffled, common, noise)
