"""Correlations of the items' latent responses: polychoric, or a cheaper stand-in for item banks."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._engine.blocks import listed
from pybjme._engine.sample import LocalSample
from pybjme._engine.workers import Workers
from pybjme._families.normal import normal_thresholds, threshold_densities
from pybjme._kernels.layout import Floats
from pybjme._kernels.polychoric import LEGENDRE, correlate_pairs, cross_count, cross_tabulate
from pybjme._model.normal import as_correlations

_INCREMENTS_A_CALL = 20_000_000
_TABLE_CELLS_A_CALL = 250_000
_MOST_CATEGORIES_IN_BITS = 12


def normal_scores(counts: Floats) -> tuple[Floats, Floats]:
    """The mean of each category's slice of the normal curve (J, C), and their variance (J, 1)."""
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-9)
    means = -np.diff(threshold_densities(counts), axis=1, prepend=0) / np.maximum(shares, 1e-9)
    return means, np.maximum((shares * means**2).sum(axis=1, keepdims=True), 1e-9)


@dataclass(frozen=True)
class ObservedAnswers:
    """Observed cells by respondent: the form that pairs of items are counted from."""

    codes: sparse.csr_array  # (N, J)
    weights: Floats  # (N,)
    n_categories: NDArray[np.int64]
    counts_by_group: Floats  # (G, J, C), weighted
    groups: NDArray[np.intp]  # (N,)

    @classmethod
    def of(cls, sample: LocalSample) -> "ObservedAnswers":
        """All of a sample's answers."""
        codes, weights = sample.take()
        return cls(
            listed(codes), weights, sample.n_categories, sample.counts_by_group, sample.groups
        )

    @cached_property
    def counts(self) -> Floats:
        """Those of all groups, shape (J, C)."""
        return self.counts_by_group.sum(axis=0)

    @property
    def pooled(self) -> "ObservedAnswers":
        """The same answers without their groups."""
        return replace(self, counts_by_group=self.counts[None], groups=0 * self.groups)

    @property
    def share_observed(self) -> float:
        """The share of observed cells, among respondents who answered anything."""
        return (
            self.codes.nnz
            / max(int(np.count_nonzero(np.diff(self.codes.indptr))), 1)
            / len(self.n_categories)
        )

    def on_items(self, chosen: NDArray[np.bool_]) -> "ObservedAnswers":
        """The answers to some of the items."""
        codes = self.codes[:, np.flatnonzero(chosen)].sorted_indices()
        counts = self.counts_by_group[:, chosen]
        return ObservedAnswers(codes, self.weights, self.n_categories[chosen], counts, self.groups)

    def shuffled(self, rng: np.random.Generator) -> "ObservedAnswers":
        """Each item's answers dealt anew among those who gave one: data without factors."""
        codes, weights = self.codes, self.weights
        if not (weights % 1).any():
            # Whole weights count respondents, each of whom is dealt answers of their own.
            codes = codes[np.repeat(np.arange(len(weights)), weights.astype(np.intp))]
            weights = np.ones(codes.shape[0])
        by_item = codes.tocsc()
        for first, stop in pairwise(by_item.indptr):
            # Sorting first makes the result the same for any order of the rows.
            by_item.data[first:stop] = rng.permutation(np.sort(by_item.data[first:stop]))
        groups = np.zeros(len(weights), np.intp)
        return replace(self.pooled, codes=by_item.tocsr(), weights=weights, groups=groups)


@dataclass(frozen=True)
class PairCorrelations:
    """Polychoric correlations, each from the respondents who answered both items."""

    matrix: Floats  # (J, J); NaN for a pair that cannot be estimated
    pair_sizes: Floats  # (J, J)
    trusted_size: int  # respondents

    @property
    def n_items(self) -> int:
        """J."""
        return len(self.matrix)

    @cached_property
    def _trusted(self) -> tuple[Floats, Floats | None]:
        """The off-diagonal part times its trust, and the distrust unless there is none."""
        sizes = np.where(np.isnan(self.matrix), 0, self.pair_sizes)
        sample = sizes[:: 1 + len(sizes) // 100]
        typical = np.quantile(sample[sample > 0], 0.5) if sample.any() else 1
        trust = np.minimum(sizes / min(self.trusted_size, typical), 1)
        trusted, distrust = np.nan_to_num(self.matrix) * trust, 1 - trust
        np.fill_diagonal(distrust, 0)
        return trusted, distrust if distrust.any() else None

    def off_diagonal(self, loadings: Floats) -> Floats:
        """The matrix with a zero diagonal, and `loadings`' fit standing in for thin pairs."""
        trusted, distrust = self._trusted
        return trusted if distrust is None else trusted + distrust * (loadings @ loadings.T)

    def less(self, loadings: Floats) -> "PairCorrelations":
        """What is left when a factor with these loadings, shape (J,), is taken out."""
        return replace(
            self, matrix=self.matrix - np.outer(loadings, loadings) + np.diag(loadings**2)
        )

    def without(self, members: NDArray[np.bool_]) -> "PairCorrelations":
        """As if nobody had answered two items of one set; `members` has the shape (J, sets)."""
        return replace(self, pair_sizes=self.pair_sizes * (1.0 * members @ members.T == 0))

    def partial(self, loadings: Floats, ridge: float) -> Floats:
        """Of each two items given all others, with the factors' fit standing in for thin pairs."""
        values, vectors = np.linalg.eigh(self.off_diagonal(loadings) * (1 - np.eye(len(loadings))))
        precision = (vectors / (np.maximum(1 + values, 0) + ridge)) @ vectors.T
        return np.eye(len(loadings)) - as_correlations(precision)

    def squared_multiple_correlations(self) -> Floats | None:
        """Lower bounds on the communalities, shape (J,); None if the matrix is nearly singular."""
        values, vectors = np.linalg.eigh(self._trusted[0] * (1 - np.eye(self.n_items)))
        return 1 - 1 / (vectors**2 @ (1 / (1 + values))) if 1 + values[0] > 0.05 else None


def polychoric_pairs(
    answers: ObservedAnswers, workers: Workers, control: Control
) -> PairCorrelations:
    """Two-step maximum likelihood for every pair of items, within the groups."""
    n_categories, codes = answers.n_categories, answers.codes
    n_items = len(n_categories)
    offsets = np.concatenate([[0], np.cumsum(n_categories)])
    # Where most cells are observed, the rows with a weight of one are counted 64 at a time.
    is_dense = n_categories.mean() < _MOST_CATEGORIES_IN_BITS * answers.share_observed
    in_bits = (answers.weights == 1) & is_dense
    by_group = []
    for g in range(len(answers.counts_by_group)):
        bits, others = (own & (answers.groups == g) for own in (in_bits, ~in_bits))
        rest = codes[others]
        numbered = (offsets[:-1] - 1).astype(np.int32).take(rest.indices) + rest.data
        marks = _marks(codes if bits.all() else codes[bits], n_categories)
        by_group.append((marks, rest.indptr.astype(np.int64), numbered, answers.weights[others]))
    thresholds = normal_thresholds(answers.counts)
    thresholds = thresholds[np.arange(thresholds.shape[1]) < n_categories[:, None]]

    # Panels of items, cut so that their parts of the triangle are equal and each is quick.
    increments = sum(
        float((np.diff(starts) ** 2).sum()) / 2 + marks.size * len(marks) / 8
        for marks, starts, _, _ in by_group
    )
    n_cells = len(by_group) * offsets[-1] ** 2 / 2
    n_panels = max(increments / _INCREMENTS_A_CALL, n_cells / _TABLE_CELLS_A_CALL)
    n_panels = 2 * int(n_panels / 2 + 1) if n_panels > 0.1 else 1
    edges = np.unique((n_items * np.sqrt(np.linspace(0, 1, n_panels + 1))).round().astype(int))
    panels = list(pairwise(edges.tolist()))
    rows_a_call = max(int((~in_bits).sum() * n_panels * _INCREMENTS_A_CALL / (increments + 1)), 1)

    def estimate(panel: tuple[int, int]) -> Floats:
        first, stop = offsets[list(panel)]
        tables = np.zeros((len(by_group), stop - first, stop))
        for table, (marks, row_starts, numbered, weights) in zip(tables, by_group, strict=True):
            if marks.size:
                cross_count(marks, first, stop, table)
            for row in range(0, len(weights), rows_a_call):
                workers.tick()
                own = weights[row : row + rows_a_call]
                table += cross_tabulate(row_starts[row:], numbered, own, first, stop)
        return correlate_pairs(tables, offsets, thresholds, *panel, LEGENDRE)

    lower = np.zeros((2, n_items, n_items))
    for (first, stop), part in zip(panels, workers.over_blocks(estimate, panels), strict=True):
        lower[:, first:stop, :stop] = part
    matrix, pair_sizes = lower + lower.transpose(0, 2, 1)
    np.fill_diagonal(matrix, 1)
    return PairCorrelations(matrix, pair_sizes, control.rough_answers)


def _marks(codes: sparse.csr_array, n_categories: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each category of each item, a bit for each respondent who chose it."""
    by_item = np.zeros((len(n_categories), -(-codes.shape[0] // 64) * 64), np.int8)
    by_item[:, : codes.shape[0]] = codes.toarray().T
    numbers = np.arange(1, n_categories.max() + 1, dtype=np.int8)
    marks = np.stack([np.packbits(by_item == c, axis=1) for c in numbers], axis=1)
    return marks[numbers <= n_categories[:, None]].view(np.int64)


class ScoreCorrelations:
    """First-order polychoric correlations that are only ever multiplied, never formed.

    An answer is scored by the mean of its slice of its group's normal curve. To first order in ρ,
    two scores' covariance is ρ times the product of their variances. Pairs are taken to be answered
    together as often as independent exposure would have it.
    """

    def __init__(self, answers: ObservedAnswers) -> None:
        codes, counts = answers.codes, answers.counts
        self.n_items = len(counts)
        self.removed: Floats = np.zeros((len(counts), 1))  # see `less`
        exposure = np.maximum(counts.sum(axis=1, keepdims=True), 1e-9)
        means = np.array([normal_scores(own)[0] for own in answers.counts_by_group])
        variances = (answers.counts_by_group * means**2).sum(axis=(0, 2))[:, None] / exposure
        # A seldom answered item would otherwise get the most leverage.
        exposure = np.maximum(exposure, np.median(exposure) / 4)
        values = means * np.sqrt(answers.weights.sum()) / (exposure * np.maximum(variances, 0.1))
        root_weights = np.repeat(np.sqrt(answers.weights), np.diff(codes.indptr))
        groups = np.repeat(answers.groups, np.diff(codes.indptr))
        cells = values[groups, codes.indices, codes.data - 1] * root_weights
        self._scores = sparse.csr_array((cells, codes.indices, codes.indptr), codes.shape)
        self._diagonal = np.bincount(codes.indices, cells**2, self.n_items)[:, None]

    def off_diagonal(self, loadings: Floats) -> "ScoreCorrelations":
        """Something that multiplies like the matrix with a zero diagonal."""
        return self

    def less(self, loadings: Floats) -> "ScoreCorrelations":
        """See `PairCorrelations.less`."""
        rest = copy.copy(self)
        rest.removed = loadings[:, None]
        return rest

    def without(self, members: NDArray[np.bool_]) -> "ScoreCorrelations":
        """The same. Among this many items, the pairs within sets hardly move the factors."""
        return self

    def squared_multiple_correlations(self) -> None:
        """They would need the matrix."""

    def __matmul__(self, columns: Floats) -> Floats:
        whole = self._scores.T @ (self._scores @ columns) - self._diagonal * columns
        return whole - self.removed * (self.removed.T @ columns - self.removed * columns)


Correlations = PairCorrelations | ScoreCorrelations


def correlate(answers: ObservedAnswers, workers: Workers, control: Control) -> Correlations:
    """The correlations that a start is made from."""
    n_items = len(answers.n_categories)
    typical_pair = (np.diff(answers.codes.indptr).astype(float) ** 2).sum() / n_items**2
    # Many thin pairs cost much and, one by one, say little.
    thin = answers.share_observed < 0.25 and typical_pair < min(n_items / 5, control.rough_answers)
    if answers.n_categories.sum() <= control.polychoric_categories and not thin:
        return polychoric_pairs(answers, workers, control)
    return ScoreCorrelations(answers)
