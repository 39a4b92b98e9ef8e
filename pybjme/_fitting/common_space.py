"""The unrotated factors of a sample, by the route that its design allows."""

import numpy as np

from pybjme._control import Control
from pybjme._engine.sample import LocalSample
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._refinement.linking import incomplete_design_start
from pybjme._start.correlations import Observed, correlate
from pybjme._start.data_issues import DataIssues, find_data_issues
from pybjme._start.design import Design
from pybjme._start.dimension import most_factors, plausible_factors
from pybjme._start.factoring import minres


class CommonSpace:
    """A sample's correlations, and what can be learned from them before any penalty."""

    def __init__(self, sample: LocalSample, kinds: ItemKinds, control: Control) -> None:
        self._sample, self._kinds, self._control = sample, kinds, control
        self._answers = Observed.of(sample)
        self._correlations = correlate(self._answers, sample.workers, control)
        self._design = (
            Design(self._answers, control)
            if self._answers.share_observed < control.incomplete_below
            else None
        )
        self._core = np.ones(len(sample.n_categories), bool)
        self._of_core = self._answers, self._correlations
        core = self._core if self._design is None else self._design.core()
        if control.smallest_core <= core.sum() < len(core):
            answers = self._answers.on_items(core)
            self._core, self._of_core = core, (answers, correlate(answers, sample.workers, control))

    def data_issues(self) -> DataIssues:
        """Twin items, and blocks never answered together."""
        return find_data_issues(self._answers, self._correlations)

    def plausible_factors(self, seed: int) -> range:
        """The numbers of factors that parallel analysis leaves open."""
        return plausible_factors(*self._of_core, seed, self._sample.workers, self._control)

    def unrotated(self, n_factors: int) -> Floats:
        """Standardised orthogonal loadings, shape (J, K)."""
        core, correlations = self._core, self._of_core[1]
        if n_factors > most_factors(int(core.sum())):
            core, correlations = np.ones_like(core), self._correlations
        loadings = minres(correlations, n_factors, self._sample.workers)
        if self._design is None:
            return loadings
        return incomplete_design_start(
            self._sample, self._kinds, self._control, self._design, core, loadings
        )
