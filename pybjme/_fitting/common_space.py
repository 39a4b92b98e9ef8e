"""The unrotated factors of a sample, by the route that its design allows."""

import numpy as np

from pybjme._engine.sample import LocalSample
from pybjme._kernels.layout import Floats
from pybjme._refinement.linking import link
from pybjme._start.correlations import Observed, correlate
from pybjme._start.design import Design
from pybjme._start.dimension import most_factors, plausible_factors
from pybjme._start.factoring import minres
from pybjme._start.faults import Faults, find_faults

_INCOMPLETE_BELOW = 0.6  # share of observed cells
_SMALLEST_CORE = 8  # items


class CommonSpace:
    """A sample's correlations, and what can be learned from them before any penalty."""

    def __init__(self, sample: LocalSample) -> None:
        self._sample = sample
        self._answers = Observed.of(sample)
        self._correlations = correlate(self._answers, sample.workers)
        self._design = (
            Design(self._answers) if self._answers.share_observed < _INCOMPLETE_BELOW else None
        )
        self._core = np.ones(len(sample.n_categories), bool)
        self._of_core = self._answers, self._correlations
        core = self._core if self._design is None else self._design.core()
        if _SMALLEST_CORE <= core.sum() < len(core):
            answers = self._answers.on_items(core)
            self._core, self._of_core = core, (answers, correlate(answers, sample.workers))

    def faults(self) -> Faults:
        """Twin items, and blocks never answered together."""
        return find_faults(self._answers, self._correlations)

    def plausible_factors(self, seed: int) -> range:
        """The numbers of factors that parallel analysis leaves open."""
        return plausible_factors(*self._of_core, seed, self._sample.workers)

    def unrotated(self, n_factors: int) -> Floats:
        """Standardised orthogonal loadings, shape (J, K)."""
        core, correlations = self._core, self._of_core[1]
        if n_factors > most_factors(int(core.sum())):
            core, correlations = np.ones_like(core), self._correlations
        loadings = minres(correlations, n_factors, self._sample.workers)
        return (
            loadings if self._design is None else link(self._sample, self._design, core, loadings)
        )
