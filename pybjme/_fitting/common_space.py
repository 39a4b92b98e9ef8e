"""The unrotated factors of a sample, by the route that its design allows."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from pybjme._control import Control
from pybjme._engine.sample import LocalSample
from pybjme._engine.subsample import draw
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import Members, ParameterTable
from pybjme._refinement.linking import incomplete_design_start
from pybjme._start.acquiescence import Acquiescence, find_acquiescence, has_reversed_items
from pybjme._start.correlations import (
    Correlations,
    ObservedAnswers,
    PairCorrelations,
    correlate,
    polychoric_pairs,
)
from pybjme._start.data_issues import DataIssues, find_data_issues
from pybjme._start.design import Design
from pybjme._start.dimension import Spectrum, find_spectrum, most_factors
from pybjme._start.facets import ExcessCorrelations, FacetSearch, facet_loadings
from pybjme._start.factoring import minres
from pybjme._start.levels import modularity, modularity_terms
from pybjme._start.misfit import Misfit, design_follows_answers, measure_misfit
from pybjme._start.rotation import Criterion, Solution, oblimin, quartimin
from pybjme._start.values import in_logistic_metric


class CommonSpace:
    """A sample's correlations, and what can be learned from them before any penalty."""

    def __init__(self, sample: LocalSample, kinds: ItemKinds, control: Control) -> None:
        self.sample, self.kinds, self.control, self.workers = sample, kinds, control, sample.workers
        self._answers = ObservedAnswers.of(sample)
        self._correlations = correlate(self._answers, sample.workers, control)
        is_incomplete = self._answers.share_observed < control.incomplete_below
        self._design = Design(self._answers, control) if is_incomplete else None
        # The core is the items that are often answered together: all, unless the design is a chain.
        self._core = np.ones(len(sample.n_categories), bool)
        self._core_answers, self._core_correlations = self._answers, self._correlations
        core = self._core if self._design is None else self._design.core()
        if control.fewest_main_items <= core.sum() < len(core):
            self._core, self._core_answers = core, self._answers.on_items(core)
            self._core_correlations = correlate(self._core_answers, sample.workers, control)
        self._minres: dict[int, Floats] = {}
        self._unrotated: dict[int, tuple[Floats, Floats | None]] = {}
        self._rotated: dict[int, Solution] = {}
        self._criterion: Criterion = quartimin
        self.acquiescence_slope = 0.0  # of what has been taken out of the correlations
        self.facets: Members = np.zeros((len(self._core), 0), bool)  # whose pairs are left out
        self._facet_loadings: Floats = np.zeros(self.facets.shape)

    @cached_property
    def pilot(self) -> LocalSample:
        """The respondents to whom rival models are fitted."""
        answers = self.control.pilot_answers, self.control.ample_answers
        return self.sample.subset(draw(self.sample, *answers))

    def start(self, solution: Solution, table: ParameterTable) -> Parameters:
        """The model that has a rotation of `unrotated`."""
        whole = (
            solution.with_facets(self._facet_loadings),
            self.sample,
            table.with_facets(self.facets),
        )
        start = in_logistic_metric(*whole, self.control)
        # In an adaptive test the shares of the answers say little about the intercepts.
        intercepts = self._unrotated[table.n_factors][1]
        return start if intercepts is None else replace(start, intercepts=intercepts)

    def plain_start(self, n_factors: int) -> Parameters:
        """The model of this many factors after oblimin, without any zeros."""
        solution = oblimin(self.unrotated(n_factors), self.workers)
        return self.start(solution, ParameterTable.exploratory(self.kinds, n_factors))

    @property
    def polychorics(self) -> Floats | None:
        """Those of the sample's items, unless a stand-in took their place; shape (J, J)."""
        found = self._correlations
        return found.matrix if isinstance(found, PairCorrelations) else None

    def data_issues(self) -> DataIssues:
        """Twin items, and blocks never answered together."""
        return find_data_issues(self._answers, self._correlations, self.control)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues of the core."""
        return find_spectrum(
            self._core_answers, self._core_correlations, self.workers, self.control
        )

    def level(self, n_factors: int) -> Solution:
        """The solution after oblimin, with zeros for the items outside the core."""
        found, loadings = self._oblimin(n_factors), np.zeros((len(self._core), n_factors))
        loadings[self._core] = found.loadings
        return Solution(loadings, found.correlations)

    def rotated_by(self, criterion: Criterion) -> "CommonSpace":
        """The same, with another criterion for each `level`."""
        rest = copy.copy(self)
        vars(rest).update(_criterion=criterion, _rotated={})
        return rest

    def modularity(self, n_factors: int) -> float:
        """That of a `level`, or NaN if the correlations are not formed."""
        terms = self._modularity_terms
        return np.nan if terms is None else modularity(self._oblimin(n_factors), terms)

    @cached_property
    def _modularity_terms(self) -> Floats | None:
        if not isinstance(self._core_correlations, PairCorrelations):
            return None
        return modularity_terms(
            self._core_correlations.partial(self.factors(1), self.control.modularity_ridge)
        )

    def misfit(self, n_factors: int) -> Misfit:
        """What this many factors leave unexplained; nothing where pairs of items cannot show it."""
        correlations = self._core_correlations
        if not isinstance(correlations, PairCorrelations) or not self._core_carries(n_factors):
            return Misfit()
        counts, loadings = self._core_answers.counts, self.factors(n_factors)
        found = measure_misfit(counts, correlations, loadings, self.control)
        if found.model_error and self._design and design_follows_answers(self._core_answers):
            return found._replace(model_error=0.0)
        return found

    def unrotated(self, n_factors: int) -> Floats:
        """Standardised orthogonal loadings, shape (J, K)."""
        if n_factors not in self._unrotated:
            self._unrotated[n_factors] = self._find_unrotated(n_factors)
        return self._unrotated[n_factors][0]

    def has_reversed_items(self, n_traits: int) -> bool:
        """Whether some items oppose the others of their factor.

        One more factor is tried too, as strong acquiescence would displace one of the traits.
        """
        numbers = [k for k in (n_traits, n_traits + 1) if k == n_traits or self._core_carries(k)]
        return any(has_reversed_items(self._oblimin(k).loadings, self.control) for k in numbers)

    def acquiescence(self, n_traits: int) -> Acquiescence:
        """What the core's correlations say about it."""
        loadings, counts = self.factors(n_traits), self._core_answers.counts
        common = np.minimum((loadings**2).sum(axis=1), 1 - self.control.smallest_uniqueness)
        kinds = self.kinds.of(np.flatnonzero(self._core).tolist())
        unit, size = 1 / kinds.start_values(counts, common)[0], np.median(counts.sum(axis=1))
        off_diagonal = self._core_correlations.off_diagonal(loadings)
        return find_acquiescence(
            lambda x: off_diagonal @ x + common[:, None] * x, unit, n_traits, size, self.control
        )

    def has_style_factor(self, n_factors: int) -> bool:
        """Whether acquiescence and one factor fewer would do as well as these factors."""
        is_last = self.acquiescence(n_factors).is_last_factor
        return is_last and has_reversed_items(self._oblimin(n_factors - 1).loadings, self.control)

    def less(self, found: Acquiescence) -> "CommonSpace":
        """The same sample, with acquiescence taken out of its correlations."""
        rest = self._with(self._core_correlations.less(found.loadings))
        rest.acquiescence_slope = found.slope
        return rest

    @property
    def has_all_pairs(self) -> bool:
        """Whether the polychoric correlations of all items are at hand, and can be trusted."""
        is_there = isinstance(self._core_correlations, PairCorrelations) and self._core.all()
        return bool(is_there) and not self.is_adaptive

    @property
    def is_adaptive(self) -> bool:
        """See `design_follows_answers`."""
        return self._design is not None and design_follows_answers(self._answers)

    def facet_search(self, n_traits: int) -> FacetSearch:
        """Among all items, whatever the design."""
        loadings = self.unrotated(n_traits)
        rotated = oblimin(loadings, self.workers) if self._design else self._oblimin(n_traits)
        return FacetSearch(
            self._pairs,
            self._answers.counts,
            loadings,
            rotated.loadings,
            self.workers,
            self.control,
        )

    def beside(self, facets: Members, n_traits: int, near: Floats | None = None) -> "CommonSpace":
        """The same without the pairs within `facets`, for traits that may be `near` these."""
        if not facets.size:
            return self
        rest = self._with(self._core_correlations.without(facets[self._core]))
        if near is None and self._design is not None:
            near = self.unrotated(n_traits)
        traits = minres(self._pairs.without(facets), n_traits, self.workers, near)
        vars(rest).update(_minres={n_traits: traits[self._core]}, facets=facets)
        excess = ExcessCorrelations.of(self._pairs, self._answers.counts, traits)
        vars(rest).update(_facet_loadings=facet_loadings(excess, facets, traits, self.control))
        return rest

    @cached_property
    def _pairs(self) -> PairCorrelations:
        """Those of all items, less any acquiescence."""
        if isinstance(self._core_correlations, PairCorrelations) and self._core.all():
            return self._core_correlations
        pairs = polychoric_pairs(self._answers, self.workers, self.control)
        scales = self.kinds.start_values(self._answers.counts, np.full(len(self._core), 0.5))[0]
        return pairs.less(self.acquiescence_slope / scales)

    def _with(self, correlations: Correlations) -> "CommonSpace":
        rest = copy.copy(self)
        for name in ("spectrum", "_pairs", "_modularity_terms"):
            vars(rest).pop(name, None)
        vars(rest).update(_core_correlations=correlations, _minres={}, _unrotated={}, _rotated={})
        return rest

    def _find_unrotated(self, n_factors: int) -> tuple[Floats, Floats | None]:
        if self._core_carries(n_factors):
            core, loadings = self._core, self.factors(n_factors)
        else:
            core = np.ones_like(self._core)
            loadings = minres(self._correlations, n_factors, self.workers)
        if self._design is None:
            return loadings, None
        return incomplete_design_start(
            self.sample,
            self.kinds,
            self.control,
            self._design,
            core,
            loadings,
            self.acquiescence_slope,
            self._facet_loadings,
        )

    def _oblimin(self, n_factors: int) -> Solution:
        if n_factors not in self._rotated:
            self._rotated[n_factors] = oblimin(
                self.factors(n_factors), self.workers, self._criterion
            )
        return self._rotated[n_factors]

    def _core_carries(self, n_factors: int) -> bool:
        return n_factors <= most_factors(int(self._core.sum()))

    def factors(self, n_factors: int) -> Floats:
        """The minres loadings of the core's items."""
        if n_factors not in self._minres:
            found = minres(self._core_correlations, n_factors, self.workers)
            self._minres[n_factors] = found
        return self._minres[n_factors]
