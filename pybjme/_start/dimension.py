"""Parallel analysis: the numbers of factors that are worth fitting."""

from math import isqrt

import numpy as np

from pybjme._control import Control
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._limits import MAX_FACTORS
from pybjme._start.correlations import Correlations, Observed, correlate
from pybjme._start.factoring import eigenvalues, minres


def most_factors(n_items: int) -> int:
    """Ledermann's bound: with more factors there are more parameters than correlations."""
    root = isqrt(8 * n_items + 1)
    return (2 * n_items + 1 - root - (root * root < 8 * n_items + 1)) // 2


def plausible_factors(
    answers: Observed, correlations: Correlations, seed: int, workers: Workers, control: Control
) -> range:
    """From one under Horn's count to one over it, and on while the residuals hold a factor.

    Horn's count of components is too low when factors are highly correlated; the residuals of
    common factors still show those.
    """
    n_items = correlations.n_items
    limit = min(most_factors(n_items), MAX_FACTORS)
    none = np.zeros((n_items, 1))
    rng = np.random.default_rng(seed)

    def spectrum(of: Correlations) -> Floats:
        off_diagonal = of.off_diagonal(none)
        return eigenvalues(lambda x: off_diagonal @ x, n_items, limit)

    noise = np.max(
        [
            spectrum(correlate(answers.shuffled(rng), workers, control))
            for _ in range(control.n_shuffles)
        ],
        axis=0,
    )
    horn = int(np.argmin(np.append(spectrum(correlations) > noise, False)))

    def leaves_structure(n_factors: int) -> bool:
        loadings = minres(correlations, n_factors, workers)
        off_diagonal, common = correlations.off_diagonal(loadings), (loadings**2).sum(1)[:, None]
        largest = eigenvalues(
            lambda x: off_diagonal @ x + common * x - loadings @ (loadings.T @ x), n_items, 1
        )
        return bool(largest[0] > max(noise[0], control.minor_factor))

    highest = min(horn + 1, limit)
    while highest < min(limit, horn + 8) and leaves_structure(highest):
        highest += 1
    return range(max(horn - 1, 1), highest + 1)
