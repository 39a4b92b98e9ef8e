"""Facets in the correlations: small sets of items that share more than the traits explain.

Two steps take turns until the sets stand still: fit the traits without the pairs within sets, and
divide the items into the sets that the residuals suggest.

Notation: J items, K traits and F sets. `members` is a mask (J, F) of each set's items, and an item
is in one set at most. `counts` (J, C) holds the answers in each category. A pair's *excess* is the
correlation of what the traits leave of its two items. A set's *tightness* is the mean size of its
items' correlations, and *twins* are items that correlate nearly perfectly. An item's *main* trait
is that of its largest rotated loading.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, log_ndtr

from pybjme._control import Control
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._model.table import Members
from pybjme._start.correlations import PairCorrelations, in_same_set
from pybjme._start.factoring import minres
from pybjme._start.misfit import residual_precisions, unique_variances
from pybjme._start.rotation import axes_toward

_ROUNDS = 12  # the most turns of the two steps
_SLIVER = 0.05  # a set's size over the number of its trait's items that are in no set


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
        """Compute (rᵢⱼ − lᵢ · lⱼ) / √((1 − hᵢ)(1 − hⱼ)) for orthogonal `loadings` l (J, K).

        h are the communalities, up to 0.95. The diagonal is zero, and so is a pair without answers.
        """
        communalities = np.minimum((loadings**2).sum(axis=1), 0.95)
        residuals = np.nan_to_num(pairs.matrix - loadings @ loadings.T)
        np.fill_diagonal(residuals, 0)
        unique_scales = np.sqrt(np.outer(1 - communalities, 1 - communalities))
        errors = np.maximum(residual_precisions(pairs, counts, communalities), 1) ** -0.5
        return cls(residuals / unique_scales, errors / unique_scales)


class FacetSearch:
    """The search for facets beside K traits.

    `loadings` (J, K) are the traits' unrotated ones without any facets, and `rotated` are those
    after oblimin.
    """

    def __init__(
        self,
        pairs: PairCorrelations,
        counts: Floats,
        loadings: Floats,
        rotated: Floats,
        workers: Workers,
        control: Control,
    ) -> None:
        self._pairs = pairs
        self._counts = counts
        self._rotated = rotated
        self._workers = workers
        self._control = control
        self._without_facets = FoundFacets(np.zeros((len(counts), 0), bool), loadings)
        self._correlations = np.nan_to_num(pairs.matrix)
        # Without the sign, two facets of one trait would be taken for one with two poles.
        self._signs = np.sign(self._correlations)
        # A mask (J, K) of each item's main trait.
        self._is_main = np.eye(rotated.shape[1], dtype=bool)[np.abs(rotated).argmax(axis=1)]

    def reliability_change(self) -> float:
        """Return the most by which allowing for facets would change a trait's reliability.

        The sets come from a quick search of two rounds, or from the thorough one if that may have
        misled. The traits' scores are taken to be linear in the answers. Without sets it is zero.
        """
        fit = self._alternate(self._without_facets, n_rounds=2)
        if self._may_be_remainder(fit.members):
            fit = self.thorough()
        if not fit.members.size:
            return 0.0
        facets = facet_loadings(self._excess(fit), fit.members, fit.loadings, self._control)
        before = self._reliabilities(self._without_facets.loadings, facets[:, :0])
        after = self._reliabilities(fit.loadings, facets)
        return float(np.abs(after - before).max())

    def _reliabilities(self, traits: Floats, facets: Floats) -> Floats:
        """Return one less the posterior variance of each rotated trait, shape (K,).

        The model is linear, with the orthogonal loadings L = [`traits` (J, K), `facets` (J, F)] and
        unique variances Ψ. Its posterior covariance is (I + LᵀΨ⁻¹L)⁻¹.
        """
        n_traits = traits.shape[1]
        loadings = np.hstack([traits, facets])
        unique = unique_variances(self._counts, (loadings**2).sum(axis=1))
        information = loadings.T / unique @ loadings
        posterior = np.linalg.inv(np.eye(len(information)) + information)[:n_traits, :n_traits]
        axes = axes_toward(self._rotated, traits)[0]
        return 1 - (axes.T @ posterior @ axes).diagonal()

    def thorough(self) -> FoundFacets:
        """Run the full search, and return the sets with the traits that are fitted beside them.

        A set that has drawn a trait onto itself leaves no residual, so the first candidates come
        from the partial correlations. If a trait has two parts either could be the facet, and the
        one whose items correlate more is preferred.
        """
        fit = self._without_facets
        partial = self._pairs.partial(fit.loadings, self._control.partial_ridge)
        errors = ExcessCorrelations.of(self._pairs, self._counts, 0 * fit.loadings).errors
        candidates = self._suggested_sets(ExcessCorrelations(partial, errors))

        # 1. Take all candidates of two items. A trait that is nothing but twins stays so unless it
        # is begun anew. Only the last fit, though, knows how items that never met are related.
        is_pair = candidates.sum(axis=0) == 2
        has_unknown_pairs = bool(np.isnan(self._pairs.matrix).any())
        fit = self._refit_traits(candidates[:, is_pair], fit, warm_start=has_unknown_pairs)

        # 2. Add the larger candidates that are needed, the tightest first.
        for items in self._tightest_first(candidates[:, ~is_pair]):
            with_set = self._refit_traits(np.column_stack([fit.members, items]), fit)
            if self._is_needed(items, with_set, fit):
                fit = with_set

        # 3. Let the sets settle, and drop those that are then not needed, the loosest first.
        fit = self._alternate(fit)
        for items in self._tightest_first(fit.members)[::-1]:
            is_this_set = fit.members[items.argmax()]  # the row of its first item
            without_set = self._refit_traits(fit.members[:, ~is_this_set], fit)
            if not self._is_needed(items, fit, without_set):
                fit = without_set
        return fit

    def _may_be_remainder(self, members: Members) -> bool:
        """Whether a set may be only the remainder of a trait that a tighter set has taken over.

        That is so if a set of three or more items is less tight than the main items of its trait
        that are in no set, of which there must be two or more. A set that is a sliver of them is no
        remainder, and a long test often has one by chance.
        """
        traits = (members.astype(int).T @ self._is_main).argmax(axis=1)
        outsiders = self._is_main[:, traits] & ~members.any(axis=1, keepdims=True)
        is_comparable = (members.sum(axis=0) >= 3) & (outsiders.sum(axis=0) >= 2)
        is_comparable &= members.sum(axis=0) >= _SLIVER * outsiders.sum(axis=0)
        set_tightness = self._tightness(members[:, is_comparable])
        outsider_tightness = self._tightness(outsiders[:, is_comparable])
        return bool((set_tightness < outsider_tightness).any())

    def _excess(self, fit: FoundFacets) -> ExcessCorrelations:
        """Return the correlations of what a fit's traits leave of the items, with their errors."""
        return ExcessCorrelations.of(self._pairs, self._counts, fit.loadings)

    def _refit_traits(
        self, members: Members, last: FoundFacets, warm_start: bool = True
    ) -> FoundFacets:
        """Fit the traits by minres without the pairs within these sets.

        A `warm_start` begins at the `last` loadings. If the sets are unchanged, `last` itself is
        returned.
        """
        if np.array_equal(members, last.members):
            return last
        n_traits = last.loadings.shape[1]
        start = last.loadings if warm_start else None
        loadings = minres(self._pairs.without(members), n_traits, self._workers, start)
        return FoundFacets(members, loadings)

    def _alternate(self, fit: FoundFacets, n_rounds: int = _ROUNDS) -> FoundFacets:
        """Choose sets from the residuals and refit the traits, in turn, until the sets stay."""
        for _ in range(n_rounds):
            last = fit
            fit = self._refit_traits(self._suggested_sets(self._excess(last)), last)
            if fit is last:
                break
        return fit

    def _suggested_sets(self, excess: ExcessCorrelations) -> Members:
        """Divide the items into sets whose pairs have a large and significant `excess`.

        A pair gains its excess, signed as its correlation is, less a threshold. The sets with a
        high sum of gains are cut in two where they are two facets, and are kept if chance cannot
        explain them.
        """
        control = self._control
        values = excess.values * self._signs
        trait_sizes = self._is_main.sum(axis=0)
        gains = values - np.maximum(control.smallest_excess, control.facet_z * excess.errors)
        while True:
            members = partition(gains)
            # Twins apart, a set must leave two items of a trait, or the trait would be lost in it.
            n_taken = members.astype(int).T @ self._is_main  # (F, K)
            takes_trait = (n_taken > trait_sizes - 2) & (n_taken >= control.fewest_main_items)
            is_too_large = takes_trait.any(axis=1)
            if not is_too_large.any():
                break
            # The threshold rises within those sets until they fall apart.
            gains = gains - control.smallest_excess / 4 * in_same_set(members[:, is_too_large])
        members = _split_sets(values, members, control.largest_facet_correlation)
        z = _sums_within(values / excess.errors, members) / np.sqrt(_n_pairs(members))
        return members[:, _is_significant(z, members, control)]

    def _tightest_first(self, members: Members) -> NDArray[np.bool_]:
        """Return the sets as rows (F, J), in falling order of their items' mean correlation."""
        return members.T[np.argsort(-self._tightness(members), kind="stable")]

    def _tightness(self, members: Members) -> Floats:
        """Return the mean absolute correlation of the pairs within each set, shape (F,)."""
        return _sums_within(np.abs(self._correlations), members) / _n_pairs(members)

    def _is_needed(
        self, items: NDArray[np.bool_], with_set: FoundFacets, without_set: FoundFacets
    ) -> bool:
        """Whether the set `items` (J,) is twins, or all pairs are fitted clearly better with it.

        It compares the two fits' χ² of the residuals outside their sets. The set's excess does not
        tell: once its pairs are left out, the traits can drift to where it has one.
        """
        members = items[:, None]
        if self._tightness(members)[0] > self._control.twin_correlation:
            return True
        # A trait that has been drawn onto twins makes their pairs look more precise than they are.
        communalities = np.minimum(
            (without_set.loadings**2).sum(axis=1), (with_set.loadings**2).sum(axis=1)
        )
        precisions = np.tril(residual_precisions(self._pairs, self._counts, communalities), -1)

        def chi_square(fit: FoundFacets) -> np.floating:
            """Sum the squared residuals times their precisions, over the pairs in no set."""
            residuals = self._correlations - fit.loadings @ fit.loadings.T
            return np.sum(residuals**2 * precisions, where=~in_same_set(fit.members))

        # Each pair that is left out takes its sampling error along.
        gain = chi_square(without_set) - chi_square(with_set) - (_n_pairs(members) - 1)
        return _is_significant(np.sqrt(gain.clip(0)), members, self._control)[0]


def _sums_within(values: Floats, members: Members) -> Floats:
    """Return the sums of symmetric `values` (J, J) over the pairs i > j in each set; (F,)."""
    return (np.tril(values, -1) @ members * members).sum(axis=0)


def _n_pairs(members: Members) -> Floats:
    """Return the number of pairs of items within each set, shape (F,)."""
    sizes = members.sum(axis=0)
    return sizes * (sizes - 1) / 2


def partition(gains: Floats) -> Members:
    """Return sets of two or more items with a high sum of the `gains` (J, J) within them.

    Each item begins alone. The best of all merges of two sets and moves of one item is then made,
    for as long as one gains. The sets are in the order of their first items.
    """
    n_items = len(gains)
    gains = gains * (1 - np.eye(n_items))
    items = np.flatnonzero((gains > 0).any(axis=1))  # no other item can gain from any set
    gains = gains[np.ix_(items, items)]
    rows = np.arange(len(items))
    set_of_item = rows.copy()
    item_to_set = gains.copy()  # each item's summed gains with the items of each set
    set_to_set = gains.copy()  # what merging two sets would gain
    # Each row's best column is kept, as a search of both tables at each step would take J³ in all.
    best_set = gains.argmax(axis=1) if len(items) else rows
    best_merge = best_set.copy()
    while len(items):
        merge_gains = set_to_set[rows, best_merge]
        move_gains = item_to_set[rows, best_set] - item_to_set[rows, set_of_item]
        if max(merge_gains.max(), move_gains.max()) < 1e-9:
            break
        if merge_gains.max() >= move_gains.max():
            source = merge_gains.argmax()
            target = best_merge[source]
            set_of_item[set_of_item == source] = target
        else:
            item = move_gains.argmax()
            source, target = set_of_item[item], best_set[item]
            set_of_item[item] = target
        for changed in (source, target):
            item_to_set[:, changed] = gains[:, set_of_item == changed].sum(axis=1)
            with_each_set = np.bincount(set_of_item, item_to_set[:, changed], len(items))
            set_to_set[changed] = set_to_set[:, changed] = with_each_set
            set_to_set[changed, changed] = 0
        _renew_best(best_set, item_to_set, [source, target])
        _renew_best(best_merge, set_to_set, [source, target])
        best_merge[[source, target]] = set_to_set[[source, target]].argmax(axis=1)
    _, first_items, sizes = np.unique(set_of_item, return_index=True, return_counts=True)
    members = np.zeros((n_items, np.count_nonzero(sizes > 1)), bool)
    members[items] = set_of_item[:, None] == set_of_item[np.sort(first_items[sizes > 1])]
    return members


def _renew_best(best: NDArray[np.intp], table: Floats, changed: list[np.intp]) -> None:
    """Keep `best` at the column of each row's largest entry, after two columns have `changed`."""
    largest = table[np.arange(len(table)), best]
    is_stale = (best == changed[0]) | (best == changed[1])
    is_stale |= np.maximum(table[:, changed[0]], table[:, changed[1]]) > largest
    best[is_stale] = table[is_stale].argmax(axis=1)


def _split_sets(excess: Floats, members: Members, largest_correlation: float) -> Members:
    """Cut each set in two, again and again, while its parts' facets would correlate too little.

    The cut follows the signs of the second eigenvector of the set's `excess` (J, J), and must leave
    two items on each side. The facets' correlation is the mean excess between the parts over the
    geometric mean of that within them. The sets come back in the order of their first items.
    """
    waiting = [np.flatnonzero(column) for column in members.T]
    sets = []
    while waiting:
        items = waiting.pop(0)
        block = excess[np.ix_(items, items)]
        is_negative = np.linalg.eigh(block)[1][:, -2] < 0
        parts = np.column_stack([is_negative, ~is_negative])
        if parts.sum(axis=0).min() > 1:
            within = (_sums_within(block, parts) / _n_pairs(parts)).clip(0)
            between = block[np.ix_(is_negative, ~is_negative)].mean()
            if between < largest_correlation * np.sqrt(within.prod()):
                waiting += [items[is_negative], items[~is_negative]]
                continue
        sets.append(items)
    members = np.zeros((len(excess), len(sets)), bool)
    for f, items in enumerate(sorted(sets, key=min)):
        members[items, f] = True
    return members


def _is_significant(z: Floats, members: Members, control: Control) -> NDArray[np.bool_]:
    """Whether sampling error would seldom give any set of its size so large a `z`; shape (F,).

    The one-sided p value, times the number of possible sets of that size (Bonferroni), must be
    under `order_level`.
    """
    n_items = len(members)
    sizes = members.sum(axis=0)
    log_n_sets = gammaln(n_items + 1) - gammaln(sizes + 1) - gammaln(n_items - sizes + 1)
    return log_ndtr(-z) + log_n_sets < np.log(control.order_level)


def facet_loadings(
    excess: ExcessCorrelations, members: Members, loadings: Floats, control: Control
) -> Floats:
    """Return standardised loadings on the facets to start from, shape (J, F).

    The first eigenvector of a set's excess gives each item's sign, and the share of its unique
    variance that the facet takes. That variance is what the traits' orthogonal `loadings` leave.
    """
    unique = np.maximum(1 - (loadings**2).sum(axis=1), control.smallest_uniqueness)
    facets = np.zeros(members.shape)
    for f, items in enumerate(members.T):
        values, vectors = np.linalg.eigh(excess.values[np.ix_(items, items)])
        # With a zero diagonal, n equal loadings l have the eigenvalue (n − 1) l².
        shares = values[-1] * vectors[:, -1] ** 2 * items.sum() / max(items.sum() - 1, 1)
        shares = np.clip(shares, control.smallest_excess / 2, 1 - control.smallest_uniqueness)
        facets[items, f] = np.where(vectors[:, -1] < 0, -1, 1) * np.sqrt(shares * unique[items])
    return facets
