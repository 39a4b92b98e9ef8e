"""Correlations of the items' latent responses: polychoric, or a cheaper stand-in for item banks.

Notation: N respondents, J items, K factors, C categories at most and G groups. An answer's *code*
is its category from 1 on, and a missing answer is not stored. `loadings` are standardised and
orthogonal, so that loadings @ loadings.T is the factors' fit of the correlations. A pair of items
is *thin* if few respondents answered both.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._engine.blocks import as_csr
from pybjme._engine.sample import LocalSample
from pybjme._engine.workers import Workers
from pybjme._families.asymptotes import AsymptotePrior
from pybjme._families.normal import normal_thresholds, threshold_densities
from pybjme._kernels.layout import Floats
from pybjme._kernels.polychoric import LEGENDRE, correlate_pairs, cross_count, cross_tabulate
from pybjme._model.latent_correlations import answer_covariances, latent_correlations
from pybjme._model.normal import as_correlations

# The work of one call of a kernel: the counts that it adds, and the size of its table.
_INCREMENTS_A_CALL = 20_000_000
_TABLE_CELLS_A_CALL = 250_000
# Counting in bits pays while the items' categories, over the share observed, average under this.
_MOST_CATEGORIES_IN_BITS = 12


def normal_scores(counts: Floats) -> tuple[Floats, Floats]:
    """Return the mean of each category's slice of the standard normal curve, and their variance.

    The slices have the shares of the category `counts` (J, C). The means have that shape too. Their
    variance (J, 1) is the share of the latent response's variance that the answer keeps.
    """
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-9)
    means = -np.diff(threshold_densities(counts), axis=1, prepend=0) / np.maximum(shares, 1e-9)
    return means, np.maximum((shares * means**2).sum(axis=1, keepdims=True), 1e-9)


@dataclass(frozen=True)
class ObservedAnswers:
    """Observed cells by respondent: the form that pairs of items are counted from."""

    codes: sparse.csr_array  # (N, J)
    weights: Floats  # (N,)
    n_categories: NDArray[np.int64]  # (J,)
    counts_by_group: Floats  # (G, J, C): the weighted number of answers in each category
    groups: NDArray[np.intp]  # (N,)

    @classmethod
    def of(cls, sample: LocalSample) -> "ObservedAnswers":
        """Gather all of a sample's answers in one sparse matrix."""
        codes, weights = sample.take()
        return cls(
            as_csr(codes), weights, sample.n_categories, sample.counts_by_group, sample.groups
        )

    @cached_property
    def counts(self) -> Floats:
        """The weighted number of answers in each category, over all groups; shape (J, C)."""
        return self.counts_by_group.sum(axis=0)

    @property
    def pooled(self) -> "ObservedAnswers":
        """These answers with all respondents in one group."""
        return replace(self, counts_by_group=self.counts[None], groups=np.zeros_like(self.groups))

    @property
    def share_observed(self) -> float:
        """The share of observed cells, among respondents who answered anything."""
        n_respondents = max(int(np.count_nonzero(np.diff(self.codes.indptr))), 1)
        return self.codes.nnz / n_respondents / len(self.n_categories)

    def on_items(self, chosen: NDArray[np.bool_]) -> "ObservedAnswers":
        """Return the answers to the items in the mask `chosen` (J,)."""
        codes = self.codes[:, np.flatnonzero(chosen)].sorted_indices()
        counts = self.counts_by_group[:, chosen]
        return ObservedAnswers(codes, self.weights, self.n_categories[chosen], counts, self.groups)

    def shuffled(self, rng: np.random.Generator) -> "ObservedAnswers":
        """Deal each item's answers anew among those who gave one, which leaves no factors.

        The result has one group.
        """
        codes, weights = self.codes, self.weights
        if not (weights % 1).any():
            # Whole weights count respondents, each of whom is dealt separate answers.
            codes = codes[np.repeat(np.arange(len(weights)), weights.astype(np.intp))]
            weights = np.ones(codes.shape[0])
        by_item = codes.tocsc()
        for first, stop in pairwise(by_item.indptr):
            # Sorting first makes the result the same for any order of the rows.
            by_item.data[first:stop] = rng.permutation(np.sort(by_item.data[first:stop]))
        groups = np.zeros(len(weights), np.intp)
        return replace(self.pooled, codes=by_item.tocsr(), weights=weights, groups=groups)


def in_same_set(members: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the pairs of items that are in one set of the mask `members` (J, sets); (J, J)."""
    return 1.0 * members @ members.T > 0


@dataclass(frozen=True)
class PairCorrelations:
    """Polychoric correlations, each from the respondents who answered both items."""

    matrix: Floats  # (J, J); NaN for a pair that cannot be estimated
    pair_sizes: Floats  # (J, J): the respondents who answered both, with a zero diagonal
    trusted_size: int  # a pair with this many respondents is trusted in full

    @property
    def n_items(self) -> int:
        """The number of items, J."""
        return len(self.matrix)

    @cached_property
    def _weighted_by_trust(self) -> tuple[Floats, Floats | None]:
        """The correlations times their trust, and one less that trust; both with zero diagonals.

        A pair's trust is its size over `trusted_size`, or over the median size if that is smaller,
        and at most one. The second matrix is None if all pairs are trusted in full.
        """
        sizes = np.where(np.isnan(self.matrix), 0, self.pair_sizes)
        some_rows = sizes[:: 1 + len(sizes) // 100]  # up to 100 are enough for a median
        median = np.quantile(some_rows[some_rows > 0], 0.5) if some_rows.any() else 1
        trust = np.minimum(sizes / min(self.trusted_size, median), 1)
        trusted = np.nan_to_num(self.matrix) * trust
        distrust = 1 - trust
        np.fill_diagonal(distrust, 0)
        return trusted, distrust if distrust.any() else None

    def off_diagonal(self, loadings: Floats) -> Floats:
        """Return the matrix with a zero diagonal, and thin pairs drawn toward the factors' fit.

        An entry is trust × correlation + (1 − trust) × the fit of these `loadings` (J, K).
        """
        trusted, distrust = self._weighted_by_trust
        if distrust is None:
            return trusted
        return trusted + distrust * (loadings @ loadings.T)

    def less(self, loadings: Floats) -> "PairCorrelations":
        """Take a factor with the `loadings` l (J,) out: subtract llᵀ from the off-diagonal part."""
        return replace(
            self, matrix=self.matrix - np.outer(loadings, loadings) + np.diag(loadings**2)
        )

    def without(self, members: NDArray[np.bool_]) -> "PairCorrelations":
        """Return the correlations as if nobody had answered two items of one set.

        The mask `members` has the shape (J, sets). The pairs within a set get a size of zero.
        """
        return replace(self, pair_sizes=self.pair_sizes * ~in_same_set(members))

    def partial(self, loadings: Floats, ridge: float) -> Floats:
        """Return the partial correlation of each two items given all others, with a zero diagonal.

        The fit of `loadings` (J, K) stands in for thin pairs. Before the matrix is inverted, its
        negative eigenvalues are raised to zero, and `ridge` is added to all.
        """
        identity = np.eye(len(loadings))
        values, vectors = np.linalg.eigh(self.off_diagonal(loadings) * (1 - identity))
        precision = (vectors / (np.maximum(1 + values, 0) + ridge)) @ vectors.T
        return identity - as_correlations(precision)

    def squared_multiple_correlations(self) -> Floats | None:
        """Return each item's 1 − 1 / (R⁻¹)ⱼⱼ, a lower bound on its communality; shape (J,).

        R has thin pairs shrunk toward zero. The result is None if R is nearly singular.
        """
        trusted = self._weighted_by_trust[0]
        values, vectors = np.linalg.eigh(trusted * (1 - np.eye(self.n_items)))
        values = 1 + values  # those of the matrix with a unit diagonal
        if values[0] > 0.05:
            return 1 - 1 / (vectors**2 @ (1 / values))
        return None


class _GroupAnswers(NamedTuple):
    """One group's answers, in the two forms that the kernels count pairs of categories from.

    The categories of all items are numbered in one run. Some respondents are held as bits, and the
    others as lists of their answers.
    """

    bits: NDArray[np.int64]  # (all categories, words): a bit for each respondent who chose it
    row_starts: NDArray[np.int64]  # where each listed respondent begins in `categories`
    categories: NDArray  # the number of each listed answer's category
    weights: Floats  # of the listed respondents


def polychoric_pairs(
    answers: ObservedAnswers, workers: Workers, control: Control
) -> PairCorrelations:
    """Estimate every pair's polychoric correlation within the groups, by two-step likelihood.

    The thresholds come from the margins, and the correlation from the pair's contingency tables.
    The lower triangle is cut into *panels* of consecutive items, which are computed in parallel.
    """
    n_categories = answers.n_categories
    n_items = len(n_categories)
    offsets = np.concatenate([[0], np.cumsum(n_categories)])  # each item's first category number
    # Where most cells are observed, the rows with a weight of one are counted 64 at a time.
    is_dense = n_categories.mean() < _MOST_CATEGORIES_IN_BITS * answers.share_observed
    in_bits = (answers.weights == 1) & is_dense
    by_group = [
        _group_answers(answers, g, in_bits, offsets) for g in range(len(answers.counts_by_group))
    ]
    thresholds = normal_thresholds(answers.counts)
    thresholds = thresholds[np.arange(thresholds.shape[1]) < n_categories[:, None]]

    # The panels are cut so that their parts of the triangle are equal and each is quick.
    n_increments = sum(
        float((np.diff(group.row_starts) ** 2).sum()) / 2 + group.bits.size * len(group.bits) / 8
        for group in by_group
    )
    n_table_cells = len(by_group) * offsets[-1] ** 2 / 2
    n_calls = max(n_increments / _INCREMENTS_A_CALL, n_table_cells / _TABLE_CELLS_A_CALL)
    n_panels = 2 * int(n_calls / 2 + 1) if n_calls > 0.1 else 1
    edges = np.unique((n_items * np.sqrt(np.linspace(0, 1, n_panels + 1))).round().astype(int))
    panels = list(pairwise(edges.tolist()))
    n_listed = (~in_bits).sum()
    rows_a_call = max(int(n_listed * n_panels * _INCREMENTS_A_CALL / (n_increments + 1)), 1)

    def estimate_panel(panel: tuple[int, int]) -> Floats:
        """Return the correlations and the sizes of a panel's pairs with all earlier items."""
        first, stop = offsets[list(panel)]
        tables = np.zeros((len(by_group), stop - first, stop))
        for table, group in zip(tables, by_group, strict=True):
            if group.bits.size:
                cross_count(group.bits, first, stop, table)
            for row in range(0, len(group.weights), rows_a_call):
                workers.tick()
                row_starts = group.row_starts[row:]
                weights = group.weights[row : row + rows_a_call]
                table += cross_tabulate(row_starts, group.categories, weights, first, stop)
        return correlate_pairs(tables, offsets, thresholds, *panel, LEGENDRE)

    both = np.zeros((2, n_items, n_items))
    parts = workers.over_blocks(estimate_panel, panels)
    for (first, stop), part in zip(panels, parts, strict=True):
        both[:, first:stop, :stop] = part
        both[:, :stop, first:stop] += part.mT
    matrix, pair_sizes = both
    np.fill_diagonal(matrix, 1)
    return PairCorrelations(matrix, pair_sizes, control.rough_answers)


def _group_answers(
    answers: ObservedAnswers, group: int, in_bits: NDArray[np.bool_], offsets: NDArray
) -> _GroupAnswers:
    """Pack a group's respondents as bits if the mask `in_bits` (N,) has them, and list the others.

    `offsets` (J + 1,) holds the number of each item's first category.
    """
    codes = answers.codes
    is_packed = in_bits & (answers.groups == group)
    is_listed = ~in_bits & (answers.groups == group)
    listed_codes = codes[is_listed]
    categories = (offsets[:-1] - 1).astype(np.int32).take(listed_codes.indices) + listed_codes.data
    bits = _category_bits(codes if is_packed.all() else codes[is_packed], answers.n_categories)
    row_starts = listed_codes.indptr.astype(np.int64)
    return _GroupAnswers(bits, row_starts, categories, answers.weights[is_listed])


def _category_bits(codes: sparse.csr_array, n_categories: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return a row for each category of each item, with a bit set for each respondent who chose it.

    The shape is (all categories, ⌈N / 64⌉).
    """
    n_respondents = codes.shape[0]
    n_words = (n_respondents + 63) // 64
    by_item = np.zeros((len(n_categories), n_words * 64), np.int8)
    by_item[:, :n_respondents] = codes.toarray().T
    all_codes = np.arange(1, n_categories.max() + 1, dtype=np.int8)
    bits = np.stack([np.packbits(by_item == code, axis=1) for code in all_codes], axis=1)
    return bits[all_codes <= n_categories[:, None]].view(np.int64)


class ScoreCorrelations:
    """First-order polychoric correlations that are only ever multiplied, never formed.

    An answer is scored by the mean of its slice of its group's normal curve. To first order in ρ,
    two scores' covariance is ρ times the product of their variances. Pairs are taken to be answered
    together as often as independent exposure would have it. So the correlations are the
    off-diagonal part of SᵀS, for a sparse matrix S (N, J) of suitably scaled scores.
    """

    def __init__(self, answers: ObservedAnswers) -> None:
        codes, counts = answers.codes, answers.counts
        self.n_items = len(counts)
        # The loadings (J, 1) of a factor that has been taken out of the correlations.
        self.removed_loadings: Floats = np.zeros((len(counts), 1))
        exposure = np.maximum(counts.sum(axis=1, keepdims=True), 1e-9)  # each item's answers
        scores = np.array([normal_scores(of_group)[0] for of_group in answers.counts_by_group])
        variances = (answers.counts_by_group * scores**2).sum(axis=(0, 2))[:, None] / exposure
        # A seldom answered item would otherwise get the most leverage.
        exposure = np.maximum(exposure, np.median(exposure) / 4)
        scaled = scores * np.sqrt(answers.weights.sum()) / (exposure * np.maximum(variances, 0.1))
        root_weights = np.repeat(np.sqrt(answers.weights), np.diff(codes.indptr))
        groups = np.repeat(answers.groups, np.diff(codes.indptr))
        cells = scaled[groups, codes.indices, codes.data - 1] * root_weights
        self._scores = sparse.csr_array((cells, codes.indices, codes.indptr), codes.shape)
        self._diagonal = np.bincount(codes.indices, cells**2, self.n_items)[:, None]  # of SᵀS

    def off_diagonal(self, loadings: Floats) -> "ScoreCorrelations":
        """Return this object, which multiplies like the matrix with a zero diagonal.

        The `loadings` are ignored, as thin pairs are not told from others here.
        """
        return self

    def less(self, loadings: Floats) -> "ScoreCorrelations":
        """Return a copy whose products leave out a factor with these `loadings`, shape (J,)."""
        reduced = copy.copy(self)
        reduced.removed_loadings = loadings[:, None]
        return reduced

    def without(self, members: NDArray[np.bool_]) -> "ScoreCorrelations":
        """Return this object unchanged, though asked to leave out the pairs within sets of items.

        Among this many items, those pairs hardly move the factors.
        """
        return self

    def squared_multiple_correlations(self) -> None:
        """Return None, as these would need the inverse of a matrix that is never formed."""

    def __matmul__(self, columns: Floats) -> Floats:
        """Multiply `columns` (J, n) by SᵀS − llᵀ with a zero diagonal; l is any removed factor."""
        removed = self.removed_loadings
        product = self._scores.T @ (self._scores @ columns) - self._diagonal * columns
        return product - removed * (removed.T @ columns - removed * columns)


Correlations = PairCorrelations | ScoreCorrelations


def without_difficulty_factors(
    correlations: Correlations, counts: Floats, prior: AsymptotePrior
) -> Correlations:
    """Take out of polychoric correlations the part by which guessing makes hard items alike.

    Carroll's (1945) correction gives the correlations of knowing the answers. They are then
    multiplied by each item's attenuation again. That keeps their number of factors, and gives them
    the sampling error of the observed ones, where those of hard items would be mostly noise. First-
    order correlations would come back as they are, and are returned unchanged.
    """
    if not (isinstance(correlations, PairCorrelations) and prior.modes.any()):
        return correlations
    unguessed = 1 - prior.assumed(counts)
    covariances = answer_covariances(counts, correlations.matrix) / np.outer(unguessed, unguessed)
    of_knowing = latent_correlations(prior.known_counts(counts), covariances)
    attenuations = prior.attenuations(counts)
    is_changed = (prior.modes + prior.modes[:, None] > 0) & ~np.eye(len(counts), dtype=bool)
    corrected = of_knowing * np.outer(attenuations, attenuations)
    return replace(correlations, matrix=np.where(is_changed, corrected, correlations.matrix))


def correlate(answers: ObservedAnswers, workers: Workers, control: Control) -> Correlations:
    """Return the correlations that a start is made from.

    They are polychoric, unless there are too many categories in all or most pairs are thin. The
    first-order approximation then stands in.
    """
    n_items = len(answers.n_categories)
    mean_pair_size = (np.diff(answers.codes.indptr).astype(float) ** 2).sum() / n_items**2
    # Many thin pairs cost much and, one by one, say little.
    has_small_pairs = mean_pair_size < min(n_items / 5, control.rough_answers)
    is_thin = answers.share_observed < 0.25 and has_small_pairs
    if answers.n_categories.sum() <= control.polychoric_categories and not is_thin:
        return polychoric_pairs(answers, workers, control)
    return ScoreCorrelations(answers)
