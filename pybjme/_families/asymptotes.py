"""What is assumed of the lower asymptotes c before the data, and what that does to a start.

The prior of an item's c is the beta distribution with a *mode* m and the *weight* of n answers, so
that its logarithm is n (m log c + (1 − m) log(1 − c)). The model holds γ = logit c. An infinite
weight fixes c at m. An item that cannot be guessed has a mode and a weight of zero. There are J
items with at most C categories, and φ is the normal density.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from pybjme._families.normal import threshold_densities
from pybjme._kernels.layout import Floats

# With a mode of 0.2 this is the beta(5, 17) prior.
PRIOR_WEIGHT = 20.0
# A start takes at most this share of an item's right answers for guesses, so that some are known.
# An estimate may come closer to all of them than a mere mode.
_MOST_BY_MODE, _MOST_BY_ESTIMATE = 0.7, 0.92


class AsymptotePrior(NamedTuple):
    """The mode and the weight of each item's prior, and any rough estimates of c; all (J,)."""

    modes: Floats
    weights: Floats
    estimates: Floats | None = None  # for the start alone

    def of(self, items: Sequence[int]) -> "AsymptotePrior":
        """The priors of the listed items, in that order."""
        estimates = None if self.estimates is None else self.estimates[items]
        return AsymptotePrior(self.modes[items], self.weights[items], estimates)

    @property
    def is_fixed(self) -> NDArray[np.bool_]:
        """Which items have their asymptote fixed at the mode."""
        return np.isinf(self.weights)

    def derivatives(self, gammas: Floats) -> tuple[Floats, Floats]:
        """The log prior's gradient n (m − c) and curvature n c (1 − c) at γ; zero if fixed."""
        weights, c = np.where(self.is_fixed, 0, self.weights), expit(gammas)
        return weights * (self.modes - c), weights * c * (1 - c)

    def assumed(self, counts: Floats) -> Floats:
        """The asymptotes that a start assumes, given the categories' `counts` (J, C); shape (J,).

        They are the estimates or else the modes, or lower where few answers are right.
        """
        shares_right = counts[:, 1] / np.maximum(counts.sum(axis=1), 1e-9)
        if self.estimates is None:
            return np.minimum(self.modes, _MOST_BY_MODE * shares_right)
        return np.minimum(self.estimates, _MOST_BY_ESTIMATE * shares_right)

    def known_counts(self, counts: Floats) -> Floats:
        """The `counts` (J, C) as they would be if every lucky guess had been a wrong answer."""
        c = self.assumed(counts)
        lucky = counts[:, 0] * c / (1 - c)
        known = counts.copy()
        known[:, 0] += lucky
        known[:, 1] -= lucky
        return known

    def attenuations(self, counts: Floats) -> Floats:
        """The factor by which guessing shrinks each item's small polychoric correlations; (J,).

        It is (1 − c) φ(τ*) / φ(τ), with the threshold τ of the `counts` and τ* of the known ones.
        """
        observed, known = (
            threshold_densities(table)[:, 0] for table in (counts, self.known_counts(counts))
        )
        return np.where(self.modes > 0, (1 - self.assumed(counts)) * known / observed, 1)
