"""Facets in the correlations: small sets of items that share more than the traits explain.

Two steps take turns until the sets stand still: fit the traits without the pairs within sets, and
divide the items into the sets that the residuals suggest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, log_ndtr

from pybjme._control import Control
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._model.table import Members
from pybjme._start.correlations import PairCorrelations
from pybjme._start.factoring import minres
from pybjme._start.misfit import residual_precisions, unique_variances
from pybjme._start.rotation import axes_toward

_ROUNDS = 12


class FoundFacets(NamedTuple):
    """Sets of items, and the unrotated traits (J, K) that are fitted without the pairs in them."""

    members: Members
    loadings: Floats


class ExcessCorrelations(NamedTuple):
    """The correlations of the items' unique parts, and their standard errors; shapes (J, J)."""

    values: Floats
    errors: Floats

    @classmethod
    def of(cls, pairs: PairCorrelations, counts: Floats, loadings: Floats) -> "ExcessCorrelations":
        """Beyond orthogonal factors with these loadings. A pair without answers has none."""
        common = np.minimum((loadings**2).sum(axis=1), 0.95)
        residuals = np.nan_to_num(pairs.matrix - loadings @ loadings.T)
        np.fill_diagonal(residuals, 0)
        units = np.sqrt(np.outer(1 - common, 1 - common))
        errors = np.maximum(residual_precisions(pairs, counts, common), 1) ** -0.5
        return cls(residuals / units, errors / units)


class FacetSearch:
    """For the traits that have these loadings without facets, before and after oblimin; (J, K)."""

    def __init__(
        self,
        pairs: PairCorrelations,
        counts: Floats,
        loadings: Floats,
        rotated: Floats,
        workers: Workers,
        control: Control,
    ) -> None:
        self._pairs, self._counts, self._workers, self._control = pairs, counts, workers, control
        self._plain = FoundFacets(np.zeros((len(counts), 0), bool), loadings)
        self._correlations = np.nan_to_num(pairs.matrix)
        # Without the sign, two facets of one trait would be taken for one with two poles.
        self._signs = np.sign(self._correlations)
        self._rotated = rotated
        self._mains = np.eye(rotated.shape[1], dtype=bool)[np.abs(rotated).argmax(axis=1)]

    def reliability_change(self) -> float:
        """The most by which the sets that the residuals lead to change that of a trait's scores.

        The scores are taken to be linear in the answers.
        """
        found = self._alternated(self._plain, 2)
        members, loadings = found = self.thorough() if self._may_mirror(found.members) else found
        if not members.size:
            return 0.0
        of_facets = facet_loadings(self._excess(found), members, loadings, self._control)

        def reliabilities(traits: Floats, facets: Floats) -> Floats:
            both = np.hstack([traits, facets])
            told = both.T / unique_variances(self._counts, (both**2).sum(axis=1)) @ both
            errors = np.linalg.inv(np.eye(len(told)) + told)[: traits.shape[1], : traits.shape[1]]
            axes = axes_toward(self._rotated, traits)[0]
            return 1 - (axes.T @ errors @ axes).diagonal()

        plain = reliabilities(self._plain.loadings, of_facets[:, :0])
        return float(np.abs(reliabilities(loadings, of_facets) - plain).max())

    def thorough(self) -> FoundFacets:
        """The sets, with the traits beside them.

        One that has pulled a trait onto itself leaves no residual, so the first candidates come
        from the partial correlations. If a trait has two parts either could be the facet, and the
        one whose items correlate more is preferred.
        """
        found, control = self._plain, self._control
        partial = self._pairs.partial(found.loadings, control.partial_ridge)
        errors = ExcessCorrelations.of(self._pairs, self._counts, 0 * found.loadings).errors
        first = self._sets(ExcessCorrelations(partial, errors))
        is_pair = first.sum(axis=0) == 2
        # A trait that is nothing but twins stays so unless it is begun anew. Only the last fit,
        # though, knows how items that never met are related.
        found = self._beside(first[:, is_pair], found, bool(np.isnan(self._pairs.matrix).any()))
        for own in self._tightest_first(first[:, ~is_pair]):
            more = self._beside(np.column_stack([found.members, own]), found)
            found = more if self._is_needed(own, more, found) else found
        found = self._alternated(found)
        for own in self._tightest_first(found.members)[::-1]:
            fewer = self._beside(found.members[:, ~found.members[own.argmax()]], found)
            found = found if self._is_needed(own, found, fewer) else fewer
        return found

    def _may_mirror(self, members: Members) -> bool:
        """Whether a set may be only the remainder of a trait that a tighter set has taken over."""
        traits = ((1 * members).T @ self._mains).argmax(axis=1)
        rests = self._mains[:, traits] & ~members.any(axis=1, keepdims=True)
        has_both = np.minimum(members.sum(axis=0), rests.sum(axis=0) + 1) > 2
        own, rest = (self._tightness(sets[:, has_both]) for sets in (members, rests))
        return bool((own < rest).any())

    def _excess(self, found: FoundFacets) -> ExcessCorrelations:
        return ExcessCorrelations.of(self._pairs, self._counts, found.loadings)

    def _beside(self, members: Members, last: FoundFacets, is_warm: bool = True) -> FoundFacets:
        """The traits that are fitted without the pairs within these sets."""
        if np.array_equal(members, last.members):
            return last
        rest, n_traits = self._pairs.without(members), last.loadings.shape[1]
        return FoundFacets(
            members, minres(rest, n_traits, self._workers, last.loadings if is_warm else None)
        )

    def _alternated(self, found: FoundFacets, n_rounds: int = _ROUNDS) -> FoundFacets:
        for _ in range(n_rounds):
            members = self._sets(self._excess(found))
            last, found = found, self._beside(members, found)
            if found is last:
                break
        return found

    def _sets(self, excess: ExcessCorrelations) -> Members:
        values, control, sizes = excess.values * self._signs, self._control, self._mains.sum(axis=0)
        gains = values - np.maximum(control.smallest_excess, control.facet_z * excess.errors)
        while True:
            members = partition(gains)
            # Twins apart, a set must leave two items of a trait, or the trait would be lost in it.
            taken = (1 * members).T @ self._mains
            too_large = ((taken > sizes - 2) & (taken >= control.fewest_main_items)).any(axis=1)
            if not too_large.any():
                break
            gains = gains - control.smallest_excess / 4 * together(members[:, too_large])
        members = _split(values, members, control.largest_facet_correlation)
        z = _within(values / excess.errors, members) / np.sqrt(_n_pairs(members))
        return members[:, _stand_out(z, members, control)]

    def _tightest_first(self, members: Members) -> NDArray[np.bool_]:
        """The sets by their items' mean correlation, shape (F, J)."""
        return members.T[np.argsort(-self._tightness(members), kind="stable")]

    def _tightness(self, members: Members) -> Floats:
        return _within(np.abs(self._correlations), members) / _n_pairs(members)

    def _is_needed(self, own: NDArray[np.bool_], more: FoundFacets, fewer: FoundFacets) -> bool:
        """Whether all pairs are fitted clearly better with this set than without, or it is twins.

        Its excess does not tell: once a set is left out, the traits can drift to where it has one.
        """
        if self._tightness(own[:, None])[0] > self._control.twin_correlation:
            return True
        residuals = [self._correlations - own.loadings @ own.loadings.T for own in (fewer, more)]
        # A trait that has been pulled onto twins makes their pairs look more precise than they are.
        common = np.minimum(*((own.loadings**2).sum(axis=1) for own in (fewer, more)))
        precisions = np.tril(residual_precisions(self._pairs, self._counts, common), -1)
        without, with_it = (
            np.sum(values**2 * precisions, where=~together(own.members))
            for values, own in zip(residuals, (fewer, more), strict=True)
        )
        # Each pair that is left out takes its own sampling error along.
        gain = without - with_it - (_n_pairs(own[:, None]) - 1)
        return _stand_out(np.sqrt(gain.clip(0)), own[:, None], self._control)[0]


def together(members: Members) -> NDArray[np.bool_]:
    """Whether two items are in one set, shape (J, J)."""
    return 1.0 * members @ members.T > 0


def _within(values: Floats, members: Members) -> Floats:
    """The sums of `values` (J, J) over the pairs in each set, shape (F,)."""
    return (np.tril(values, -1) @ members * members).sum(axis=0)


def _n_pairs(members: Members) -> Floats:
    return members.sum(axis=0) * (members.sum(axis=0) - 1) / 2


def partition(gains: Floats) -> Members:
    """Sets with a high sum of the `gains` (J, J) within them, in the order of their first items.

    The best of all merges of two sets and moves of one item is made, for as long as one gains.
    """
    n_items, gains = len(gains), gains * (1 - np.eye(len(gains)))
    items = np.flatnonzero((gains > 0).any(axis=1))
    gains, rows = gains[np.ix_(items, items)], np.arange(len(items))
    labels, to_sets, between = rows.copy(), gains.copy(), gains.copy()
    while len(items):
        np.fill_diagonal(between, 0)
        moves = to_sets - to_sets[rows, labels][:, None]
        if max(between.max(), moves.max()) < 1e-9:
            break
        if between.max() >= moves.max():
            old, new = np.unravel_index(between.argmax(), between.shape)
            labels[labels == old] = new
        else:
            item, new = np.unravel_index(moves.argmax(), moves.shape)
            old, labels[item] = labels[item], new
        for own in (old, new):
            to_sets[:, own] = gains[:, labels == own].sum(axis=1)
            between[own] = between[:, own] = np.bincount(labels, to_sets[:, own], len(items))
    _, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    members = np.zeros((n_items, np.count_nonzero(sizes > 1)), bool)
    members[items] = labels[:, None] == labels[np.sort(firsts[sizes > 1])]
    return members


def _split(values: Floats, members: Members, largest: float) -> Members:
    """With a set cut in two if the facets of its two parts would correlate less than `largest`."""
    waiting, sets = list(map(np.flatnonzero, members.T)), []
    while waiting:
        own = waiting.pop(0)
        block = values[np.ix_(own, own)]
        parts = (np.linalg.eigh(block)[1][:, [-2]] < 0) == [True, False]
        if parts.sum(axis=0).min() > 1:
            within = (_within(block, parts) / _n_pairs(parts)).clip(0)
            if block[np.ix_(*parts.T)].mean() < largest * np.sqrt(within.prod()):
                waiting += [own[part] for part in parts.T]
                continue
        sets.append(own)
    members = np.zeros((len(values), len(sets)), bool)
    for f, own in enumerate(sorted(sets, key=min)):
        members[own, f] = True
    return members


def _stand_out(z: Floats, members: Members, control: Control) -> NDArray[np.bool_]:
    """Whether sampling error would seldom give any set of its size as much; shape (F,)."""
    n_items, sizes = len(members), members.sum(axis=0)
    n_rivals = gammaln(n_items + 1) - gammaln(sizes + 1) - gammaln(n_items - sizes + 1)
    return log_ndtr(-z) + n_rivals < np.log(control.order_level)


def facet_loadings(
    excess: ExcessCorrelations, members: Members, loadings: Floats, control: Control
) -> Floats:
    """Standardised loadings to start from, shape (J, F), beside the unrotated traits."""
    unique = np.maximum(1 - (loadings**2).sum(axis=1), control.smallest_uniqueness)
    found = np.zeros(members.shape)
    for f, own in enumerate(members.T):
        values, vectors = np.linalg.eigh(excess.values[np.ix_(own, own)])
        # With a zero diagonal, n equal loadings l have the eigenvalue (n − 1) l².
        shares = values[-1] * vectors[:, -1] ** 2 * own.sum() / (own.sum() - 1)
        shares = np.clip(shares, control.smallest_excess / 2, 1 - control.smallest_uniqueness)
        found[own, f] = np.where(vectors[:, -1] < 0, -1, 1) * np.sqrt(shares * unique[own])
    return found
