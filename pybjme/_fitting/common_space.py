"""The unrotated factors of a sample, by the route that its design allows."""

from functools import cached_property

import numpy as np

from pybjme._control import Control
from pybjme._engine.sample import LocalSample
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._refinement.linking import incomplete_design_start
from pybjme._start.correlations import Observed, PairCorrelations, correlate
from pybjme._start.data_issues import DataIssues, find_data_issues
from pybjme._start.design import Design
from pybjme._start.dimension import Spectrum, find_spectrum, most_factors, plausible_factors
from pybjme._start.factoring import minres
from pybjme._start.misfit import Misfit, design_follows_answers, measure_misfit
from pybjme._start.rotation import oblimin


class CommonSpace:
    """A sample's correlations, and what can be learned from them before any penalty."""

    def __init__(self, sample: LocalSample, kinds: ItemKinds, control: Control) -> None:
        self.sample, self._kinds, self._control = sample, kinds, control
        self._answers = Observed.of(sample)
        self._correlations = correlate(self._answers, sample.workers, control)
        is_incomplete = self._answers.share_observed < control.incomplete_below
        self._design = Design(self._answers, control) if is_incomplete else None
        # The core is the items that are often answered together: all, unless the design is a chain.
        self._core = np.ones(len(sample.n_categories), bool)
        self._core_answers, self._core_correlations = self._answers, self._correlations
        core = self._core if self._design is None else self._design.core()
        if control.smallest_core <= core.sum() < len(core):
            self._core, self._core_answers = core, self._answers.on_items(core)
            self._core_correlations = correlate(self._core_answers, sample.workers, control)
        self._minres: dict[int, Floats] = {}

    def data_issues(self) -> DataIssues:
        """Twin items, and blocks never answered together."""
        return find_data_issues(self._answers, self._correlations)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues of the core."""
        workers = self.sample.workers
        return find_spectrum(self._core_answers, self._core_correlations, workers, self._control)

    def plausible_factors(self) -> range:
        """The numbers of factors that parallel analysis leaves open."""
        workers = self.sample.workers
        return plausible_factors(self.spectrum, self._core_correlations, workers, self._control)

    def has_whole_factors(self, n_factors: int) -> bool:
        """Whether each of this many factors, after oblimin, is the main one of several items."""
        sizes = np.abs(oblimin(self._of_core(n_factors), self.sample.workers).loadings)
        n_main = np.bincount(sizes.argmax(axis=1), minlength=n_factors)
        return bool(n_main.min() >= self._control.fewest_main_items)

    def explains_further_items(self, n_factors: int, fewer: int) -> bool:
        """Whether the added factors are new traits, and not facets of the `fewer` ones."""
        more, less = ((self._of_core(k) ** 2).sum(axis=1) for k in (n_factors, fewer))
        n_further = (more > self._control.new_trait_gain * less).sum()
        return bool(n_further >= self._control.fewest_main_items)

    def misfit(self, n_factors: int) -> Misfit:
        """What this many factors leave unexplained; nothing where pairs of items cannot show it."""
        correlations = self._core_correlations
        if not isinstance(correlations, PairCorrelations) or not self._core_carries(n_factors):
            return Misfit()
        counts, loadings = self._core_answers.counts, self._of_core(n_factors)
        found = measure_misfit(counts, correlations, loadings, self._control)
        if found.model_error and self._design and design_follows_answers(self._core_answers):
            return found._replace(model_error=0.0)
        return found

    def unrotated(self, n_factors: int) -> Floats:
        """Standardised orthogonal loadings, shape (J, K)."""
        if self._core_carries(n_factors):
            core, loadings = self._core, self._of_core(n_factors)
        else:
            core = np.ones_like(self._core)
            loadings = minres(self._correlations, n_factors, self.sample.workers)
        if self._design is None:
            return loadings
        return incomplete_design_start(
            self.sample, self._kinds, self._control, self._design, core, loadings
        )

    def _core_carries(self, n_factors: int) -> bool:
        return n_factors <= most_factors(int(self._core.sum()))

    def _of_core(self, n_factors: int) -> Floats:
        if n_factors not in self._minres:
            found = minres(self._core_correlations, n_factors, self.sample.workers)
            self._minres[n_factors] = found
        return self._minres[n_factors]
