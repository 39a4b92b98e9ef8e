"""The unrotated factors of a sample, by the route that its design allows.

The "common space" is what the K leading factors of J items' correlations span, before a rotation.
The "core" is the items that are often answered together: all items, unless the design is a loose
chain of booklets. A "level" is the rotated solution for one number of factors. A facet is a small
set of items that share more than the traits explain, and acquiescence is the tendency to agree with
any item. Loadings are standardised.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import LocalSample
from pybjme._engine.subsample import draw_subsample
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import Members, ParameterTable
from pybjme._refinement.linking import incomplete_design_start
from pybjme._start.acquiescence import (
    Acquiescence,
    do_opposites_disagree,
    find_acquiescence,
    has_reversed_items,
    main_share,
)
from pybjme._start.correlations import (
    Correlations,
    ObservedAnswers,
    PairCorrelations,
    correlate,
    polychoric_pairs,
    without_difficulty_factors,
)
from pybjme._start.data_issues import DataIssues, find_data_issues
from pybjme._start.design import Design
from pybjme._start.dimension import Spectrum, find_spectrum, ledermann_bound
from pybjme._start.facets import ExcessCorrelations, FacetSearch, facet_loadings
from pybjme._start.factoring import minres
from pybjme._start.levels import modularity, modularity_terms
from pybjme._start.misfit import Misfit, design_follows_answers, measure_misfit
from pybjme._start.rotation import Criterion, Solution, oblimin, quartimin
from pybjme._start.values import in_logistic_metric


class CommonSpace:
    """A sample's correlations, and what can be learned from them before any penalty.

    It gives their eigenvalues, their minres and rotated factors, and start values. Solutions are
    cached by the number of factors. The methods that return a `CommonSpace` leave this one as it
    is.
    """

    def __init__(self, sample: LocalSample, kinds: ItemKinds, control: Control) -> None:
        self.sample = sample
        self.kinds = kinds
        self.control = control
        self.workers = sample.workers
        self._answers = ObservedAnswers.of(sample)
        self._observed = correlate(self._answers, sample.workers, control)
        self._correlations = self._unguessed(self._observed, np.arange(len(kinds.types)))
        is_incomplete = self._answers.share_observed < control.incomplete_below
        self._design = Design(self._answers, control) if is_incomplete else None
        # The core is the items that are often answered together: all, unless the design is a chain.
        self._core = np.ones(len(sample.n_categories), bool)
        self._core_answers, self._core_correlations = self._answers, self._correlations
        core = self._core if self._design is None else self._design.core()
        if control.fewest_main_items <= core.sum() < len(core):
            self._core = core
            self._core_answers = self._answers.on_items(core)
            of_core = correlate(self._core_answers, sample.workers, control)
            self._core_correlations = self._unguessed(of_core, np.flatnonzero(core))
        self._minres: dict[int, Floats] = {}
        self._unrotated: dict[int, tuple[Floats, Floats | None]] = {}
        self._rotated: dict[int, Solution] = {}
        self._criterion: Criterion = quartimin
        self.acquiescence_slope = 0.0  # of what has been taken out of the correlations
        self.facets: Members = np.zeros((len(self._core), 0), bool)  # whose pairs are left out
        self._facet_loadings: Floats = np.zeros(self.facets.shape)

    def with_asymptotes(self, estimates: Floats) -> "CommonSpace":
        """The same sample's space, corrected for guessing by these lower asymptotes; (J,)."""
        prior = self.kinds.asymptote_prior._replace(estimates=estimates)
        return CommonSpace(self.sample, replace(self.kinds, given_prior=prior), self.control)

    def _unguessed(self, correlations: Correlations, items: NDArray[np.intp]) -> Correlations:
        """The `correlations` of these `items`, without the factor that guessing would add."""
        if not self.kinds.has_guessing.any():
            return correlations
        prior = self.kinds.of(items.tolist()).asymptote_prior
        return without_difficulty_factors(correlations, self._answers.counts[items], prior)

    @cached_property
    def pilot(self) -> LocalSample:
        """A capped subsample of the respondents, to whom rival models are fitted."""
        answers = self.control.pilot_answers, self.control.ample_answers
        return self.sample.subset(draw_subsample(self.sample, *answers))

    def start(self, solution: Solution, table: ParameterTable) -> Parameters:
        """Start values in the logistic metric, from a `solution` that rotates `unrotated(K)`.

        Any facets of this space are added as further factors. In an incomplete design the
        intercepts are those that were estimated together with the unrotated loadings.
        """
        with_facets = solution.with_facets(self._facet_loadings)
        whole_table = replace(table.with_facets(self.facets), kinds=self.kinds)
        start = in_logistic_metric(with_facets, self.sample, whole_table, self.control)
        # In an adaptive test the shares of the answers say little about the intercepts.
        intercepts = self._unrotated[table.n_factors][1]
        return start if intercepts is None else replace(start, intercepts=intercepts)

    def plain_start(self, n_factors: int) -> Parameters:
        """Start values for this many factors after an oblimin rotation, without any zeros."""
        solution = oblimin(self.unrotated(n_factors), self.workers)
        return self.start(solution, ParameterTable.exploratory(self.kinds, n_factors))

    @property
    def polychorics(self) -> Floats | None:
        """The items' polychoric correlations (J, J), or None if a stand-in took their place."""
        correlations = self._observed
        return correlations.matrix if isinstance(correlations, PairCorrelations) else None

    def data_issues(self) -> DataIssues:
        """Find items that always agree, and blocks of items that are not or hardly linked."""
        return find_data_issues(self._answers, self._observed, self.control)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The leading eigenvalues of the core's correlations, and those of shuffled answers."""
        return find_spectrum(
            self._core_answers, self._core_correlations, self.workers, self.control
        )

    def level(self, n_factors: int) -> Solution:
        """The obliquely rotated solution for this many factors, with loadings for all J items.

        The items outside the core have zeros. The criterion is oblimin, unless `rotated_by` set
        another.
        """
        rotated = self._oblimin(n_factors)
        loadings = np.zeros((len(self._core), n_factors))
        loadings[self._core] = rotated.loadings
        return Solution(loadings, rotated.correlations)

    def rotated_by(self, criterion: Criterion) -> "CommonSpace":
        """A copy of this space whose solutions are rotated by another `criterion`."""
        space = copy.copy(self)
        vars(space).update(_criterion=criterion, _rotated={})
        return space

    def modularity(self, n_factors: int) -> float:
        """Newman's modularity of the sets of items that share a main factor after rotation.

        It is high if the partial correlations lie within those sets, and NaN if the matrix of
        correlations is not formed.
        """
        terms = self._modularity_terms
        return np.nan if terms is None else modularity(self._oblimin(n_factors), terms)

    @cached_property
    def _modularity_terms(self) -> Floats | None:
        """What each pair of the core's items adds to the modularity if both are in one set.

        The terms come from the partial correlations, and are None if the matrix is not formed.
        """
        if not isinstance(self._core_correlations, PairCorrelations):
            return None
        return modularity_terms(
            self._core_correlations.partial(self.factors(1), self.control.modularity_ridge)
        )

    def misfit(self, n_factors: int) -> Misfit:
        """The size of the residual correlations that this many factors leave in the core.

        It is empty if the matrix of correlations is not formed, or the core has too few items for
        so many factors. In an adaptive test the correlations say nothing about model error, which
        is then set to zero.
        """
        correlations = self._core_correlations
        if not isinstance(correlations, PairCorrelations) or not self._core_identifies(n_factors):
            return Misfit()
        loadings = self.factors(n_factors)
        misfit = measure_misfit(self._core_answers.counts, correlations, loadings, self.control)
        if misfit.model_error and self._design and design_follows_answers(self._core_answers):
            return misfit._replace(model_error=0.0)
        return misfit

    def unrotated(self, n_factors: int) -> Floats:
        """The standardised loadings of all items on K uncorrelated factors, shape (J, K)."""
        if n_factors not in self._unrotated:
            self._unrotated[n_factors] = self._find_unrotated(n_factors)
        return self._unrotated[n_factors][0]

    def has_reversed_items(self, n_traits: int) -> bool:
        """Whether some items oppose the others of their factor.

        Strong acquiescence would displace one of the traits, so one more factor is tried too. It
        can also turn the rotation until the two wordings have factors of their own. So the traits
        are tried without it. That would also make opposites of unrelated scales, so it counts only
        if they are then simpler, and if their opposite items do correlate negatively.
        """
        control = self.control
        if has_reversed_items(self._oblimin(n_traits).loadings, control):
            return True
        if not self._core_identifies(n_traits + 1):
            return False
        with_one_more = self._oblimin(n_traits + 1).loadings
        if has_reversed_items(with_one_more, control):
            return True
        if n_traits == 1:  # there is no rotation to mislead, and one factor is always simple
            return False
        cleared = self.less_acquiescence(self.acquiescence(n_traits)).level(n_traits)
        loadings = cleared.loadings[self._core]
        return (
            has_reversed_items(loadings, control)
            and main_share(loadings) > main_share(with_one_more)
            and do_opposites_disagree(loadings, self.factors(n_traits + 1))
        )

    def acquiescence(self, n_traits: int) -> Acquiescence:
        """Fit acquiescence beside this many traits, by least squares on the core's correlations.

        Acquiescence has one slope for all items. The result has that slope, its standardised
        loadings, the z of its variance, and what taking it out does to the traits.
        """
        loadings = self.factors(n_traits)
        counts = self._core_answers.counts
        communalities = np.minimum((loadings**2).sum(axis=1), 1 - self.control.smallest_uniqueness)
        kinds = self.kinds.of(np.flatnonzero(self._core).tolist())
        # The standardised loadings that go with a slope of 1.
        unit = 1 / kinds.start_values(counts, communalities)[0]
        size = np.median(counts.sum(axis=1))
        off_diagonal = self._core_correlations.off_diagonal(loadings)
        return find_acquiescence(
            lambda x: off_diagonal @ x + communalities[:, None] * x,
            unit,
            n_traits,
            size,
            self.control,
        )

    def has_style_factor(self, n_factors: int) -> bool:
        """Whether acquiescence and one factor fewer would do as well as these factors."""
        is_last = self.acquiescence(n_factors).is_last_factor
        return is_last and has_reversed_items(self._oblimin(n_factors - 1).loadings, self.control)

    def less_acquiescence(self, acquiescence: Acquiescence) -> "CommonSpace":
        """A copy of this space, with that acquiescence taken out of the core's correlations."""
        space = self._with_correlations(self._core_correlations.less(acquiescence.loadings))
        space.acquiescence_slope = acquiescence.slope
        return space

    @property
    def has_all_pairs(self) -> bool:
        """Whether the polychoric correlations of all items are at hand, and can be trusted."""
        is_there = isinstance(self._core_correlations, PairCorrelations) and self._core.all()
        return bool(is_there) and not self.is_adaptive

    @property
    def is_adaptive(self) -> bool:
        """Whether the items that a respondent saw depend on their answers, as in adaptive tests."""
        return self._design is not None and design_follows_answers(self._answers)

    def facet_search(self, n_traits: int) -> FacetSearch:
        """Set up the search for facets beside this many traits, among all J items.

        Items outside the core take part too.
        """
        loadings = self.unrotated(n_traits)
        rotated = oblimin(loadings, self.workers) if self._design else self._oblimin(n_traits)
        return FacetSearch(
            self._all_pairs,
            self._answers.counts,
            loadings,
            rotated.loadings,
            self.workers,
            self.control,
        )

    def without_facets(
        self, facets: Members, n_traits: int, near: Floats | None = None
    ) -> "CommonSpace":
        """A copy of this space in which the pairs of items within a facet are left out.

        `facets` (J, F) marks each facet's items. The `n_traits` traits are fitted again to the
        other pairs, from the loadings `near` if given, and the facets' loadings to what those
        traits leave. Without facets this space itself is returned.
        """
        if not facets.size:
            return self
        space = self._with_correlations(self._core_correlations.without(facets[self._core]))
        if near is None and self._design is not None:
            near = self.unrotated(n_traits)
        traits = minres(self._all_pairs.without(facets), n_traits, self.workers, near)
        vars(space).update(_minres={n_traits: traits[self._core]}, facets=facets)
        excess = ExcessCorrelations.of(self._all_pairs, self._answers.counts, traits)
        vars(space).update(_facet_loadings=facet_loadings(excess, facets, traits, self.control))
        return space

    @cached_property
    def _all_pairs(self) -> PairCorrelations:
        """The polychoric correlations of all J items, with any acquiescence taken out."""
        if isinstance(self._core_correlations, PairCorrelations) and self._core.all():
            return self._core_correlations
        pairs = polychoric_pairs(self._answers, self.workers, self.control)
        pairs = cast(PairCorrelations, self._unguessed(pairs, np.arange(len(self._core))))
        scales = self.kinds.start_values(self._answers.counts, np.full(len(self._core), 0.5))[0]
        return pairs.less(self.acquiescence_slope / scales)

    def _with_correlations(self, correlations: Correlations) -> "CommonSpace":
        """A copy of this space with other `correlations` of the core, and with empty caches."""
        space = copy.copy(self)
        for name in ("spectrum", "_all_pairs", "_modularity_terms"):
            vars(space).pop(name, None)
        vars(space).update(_core_correlations=correlations, _minres={}, _unrotated={}, _rotated={})
        return space

    def _find_unrotated(self, n_factors: int) -> tuple[Floats, Floats | None]:
        """Standardised orthogonal loadings (J, K) of all items, with intercepts or None.

        The loadings are those of minres. In an incomplete design they are then extended from the
        core to all items by fitting the answers, which also gives the intercepts.
        """
        if self._core_identifies(n_factors):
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
        """The core's minres factors after an oblique rotation by this space's criterion; cached."""
        if n_factors not in self._rotated:
            self._rotated[n_factors] = oblimin(
                self.factors(n_factors), self.workers, self._criterion
            )
        return self._rotated[n_factors]

    def _core_identifies(self, n_factors: int) -> bool:
        """Whether the core has enough items for this many factors, by Ledermann's bound."""
        return n_factors <= ledermann_bound(int(self._core.sum()))

    def factors(self, n_factors: int) -> Floats:
        """The unrotated minres loadings of the core's items, shape (core items, K); cached."""
        if n_factors not in self._minres:
            loadings = minres(self._core_correlations, n_factors, self.workers)
            self._minres[n_factors] = loadings
        return self._minres[n_factors]
