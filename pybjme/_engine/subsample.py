"""Subsamples that depend on the answers and their weights alone, and not on the order of the rows.

A "pattern" is a row's answers, together with any covariates and its group, and its "key" is a
64-bit hash of those. Whether a pattern is drawn follows from its key and from its total weight. So
shuffled rows give the same subsample, and so do weighted patterns and their expanded rows.

A "rate" is the share of respondents that is to be drawn. Each category of each item has one, and a
pattern takes the largest rate among its answers. Shapes use J items, C categories at most, G groups
and P covariates.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.blocks import RespondentBlock, by_group, mixed_bits
from pybjme._engine.sample import LocalSample, Sample, Subsample, take_rows
from pybjme._kernels.layout import Floats
from pybjme._kernels.patterns import pattern_keys
from pybjme._model.normal import scaled_inverse

# From this rate on everyone is kept: leaving out a few would cost precision and save no time.
_WORTH_DRAWING = 0.8
# Repeated patterns are merged in samples of this many rows, if at most this share is distinct.
_COLLAPSE_FROM, _COLLAPSE_BELOW = 1000, 0.7
_MOST_PATTERNS = 2_000_000
# Answers with more entropy than this, in nats, beyond the log of the rows' number, hardly repeat.
_SPARE_ENTROPY = 10
# A subsample has about this many respondents of every group at least, so that none is absent.
_OF_A_GROUP = 30


class Patterns(NamedTuple):
    """The distinct patterns of answers in a sample, in the order of their keys."""

    keys: NDArray[np.uint64]
    rows: NDArray[np.intp]  # a row that has the pattern
    weights: Floats  # of all such rows
    rates: Floats  # the largest among its answers
    of_rows: NDArray[np.intp]  # each row's pattern

    def subsample(self, weights: Floats) -> Subsample:
        """Select one row for each pattern with a positive entry in `weights`, and that weight."""
        kept = np.flatnonzero(weights > 0)
        kept = kept[np.argsort(self.rows[kept])]
        return Subsample(self.rows[kept], weights[kept])

    def uniform(self, seed: int) -> Floats:
        """A pseudo-random number in [0, 1) for each pattern, hashed from its key and `seed`."""
        return (mixed_bits(self.keys, seed) >> np.uint64(11)) / 2.0**53


def find_patterns(
    sample: Sample, rates: Floats, group_answers: float = 0, term_answers: float = 0
) -> Patterns:
    """Sort the rows by their answers and their group.

    `rates` has shape (J, C). It is raised where that would give a group under `group_answers`, or
    a direction of the covariates under `term_answers`.
    """
    wanted = max(group_answers, _OF_A_GROUP)
    least = wanted / np.maximum(sample.sizes_by_group, wanted)
    leverage = None
    if term_answers:
        leverage = term_answers * scaled_inverse(sample.covariate_sums.sum(axis=0)[1:, 1:])
    pieces = sample.add_up(_keys, None, np.pad(rates, [(0, 0), (1, 0)]), least, leverage)
    keys, largest, weights = (np.concatenate(column) for column in zip(*pieces, strict=True))
    keys, rows, of_rows = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(of_rows, weights).astype(np.float64)
    return Patterns(keys, rows, totals, largest[rows], of_rows)


def row_keys(block: RespondentBlock, n_categories: NDArray[np.int64]) -> NDArray[np.uint64]:
    """Hash the answers and any covariates of each row of a block, but not its group; (n_rows,)."""
    salts = _salts(len(n_categories), int(n_categories.max()))
    keys, _ = pattern_keys(block.cells, block.weights.shape[2], salts, np.zeros(salts.shape))
    return _with_covariates(keys, block)


def repeats(sample: Sample) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The sorted rows that repeat another's pattern, and how many of its rows come before each.

    Lighter rows come first, so that the rows' order makes no difference.
    """
    pieces = sample.add_up(_weighted_keys, None, sample.n_categories)
    keys, weights = (np.concatenate(column) for column in zip(*pieces, strict=True))
    order = np.lexsort((weights, keys))
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order)) - np.searchsorted(keys[order], keys[order])
    return np.flatnonzero(numbers), numbers[numbers > 0]


def _weighted_keys(
    block: RespondentBlock, _: None, n_categories: NDArray[np.int64]
) -> tuple[None, list]:
    """A pass that lists the hash of each row's answers and covariates, and the rows' weights."""
    return None, [(row_keys(block, n_categories), block.row_weights)]


def draw(sample: Sample, answers: float, rare_answers: float = 0, seed: int = 0) -> Subsample:
    """Respondents who give nine items in ten this many `answers`, and the rest `rare_answers`.

    The weights count how often a pattern was drawn. Those who answered a rare item are drawn more
    often and are not weighted down, since which items a respondent saw is no part of the model.
    """
    exposure = np.maximum(sample.counts.sum(axis=1, keepdims=True), 1e-12)
    common = answers / np.quantile(exposure, 0.1)
    if common >= _WORTH_DRAWING:
        return Subsample.everyone(sample)
    rates = np.clip(rare_answers / exposure, common, 1) + np.zeros(sample.counts.shape)
    patterns = find_patterns(sample, rates)
    return patterns.subsample(np.floor(patterns.weights * patterns.rates + patterns.uniform(seed)))


def draw_weighted(
    sample: Sample,
    answers: float,
    category_answers: float,
    group_answers: float = 0,
    term_answers: float = 0,
) -> Subsample:
    """Respondents who give every item this many `answers`, and every category `category_answers`.

    The other two are as in `find_patterns`. The respondents are weighted up, so that a sum over
    them estimates the sum over all without bias.
    """
    counts = np.maximum(sample.counts, 1e-12)
    by_item = answers / counts.sum(axis=1, keepdims=True)
    if by_item.min() >= _WORTH_DRAWING:
        return Subsample.everyone(sample)
    rates = np.minimum(np.maximum(category_answers / counts, by_item), 1)
    patterns = find_patterns(sample, rates, group_answers, term_answers)
    chances = np.clip(patterns.weights * patterns.rates, 1e-300, 1)
    weights = np.where(patterns.uniform(1) < chances, patterns.weights / chances, 0)
    return patterns.subsample(weights)


def collapsed(sample: Sample) -> Sample:
    """The sample with one weighted row for each pattern of answers, if that saves work.

    The patterns are held on this machine, even if the rows are on a cluster.
    """
    shares = sample.counts / np.maximum(sample.counts.sum(axis=1, keepdims=True), 1e-12)
    entropy = -np.vdot(sample.counts, np.log(np.maximum(shares, 1e-12))) / max(sample.size, 1e-12)
    if sample.n_rows < _COLLAPSE_FROM or entropy > np.log(sample.n_rows) + _SPARE_ENTROPY:
        return sample
    patterns = find_patterns(sample, np.zeros(sample.counts.shape))
    if len(patterns.keys) > min(_COLLAPSE_BELOW * sample.n_rows, _MOST_PATTERNS):
        return sample
    order = np.argsort(patterns.rows)
    rows = Subsample(patterns.rows[order], patterns.weights[order])
    piece = rows.piece(sample.add_up(take_rows, None, rows.rows))
    if piece.groups is not None:
        order = order[by_group(piece.groups)]
    positions = sample.by_respondent(np.argsort(order)[patterns.of_rows])
    return LocalSample(piece.blocks(sample.dtype), sample.n_categories, sample.workers, positions)


@lru_cache(maxsize=4)
def _salts(n_items: int, n_categories: int) -> NDArray[np.uint64]:
    """A fixed random 64-bit number for every answer, and zero for a missing one; (J, 1 + C).

    The hash of a row's answers is the sum of their numbers.
    """
    salts = np.random.default_rng(0).integers(2**64, size=(n_items, n_categories), dtype=np.uint64)
    return np.pad(salts, [(0, 0), (1, 0)])


def _keys(
    block: RespondentBlock, _: None, rates: Floats, least: Floats, leverage: Floats | None
) -> tuple[None, list]:
    salts = _salts(len(rates), rates.shape[1] - 1)
    keys, largest = pattern_keys(block.cells, block.weights.shape[2], salts, rates)
    weights = block.row_weights
    largest = np.maximum(largest[: block.n_rows], least[block.group]).astype(np.float32)
    if leverage is not None and block.covariates is not None:
        known = block.unpack(block.covariates)
        largest = np.maximum(largest, np.minimum((known @ leverage * known).sum(axis=1), 1))
    return None, [(_with_covariates(keys, block) + np.uint64(block.group), largest, weights)]


def _with_covariates(keys: NDArray[np.uint64], block: RespondentBlock) -> NDArray[np.uint64]:
    """Drop the padding from a block's keys, and hash the bits of any covariates into them."""
    keys = keys[: block.n_rows]
    if block.covariates is not None:
        for bits in block.unpack(block.covariates).astype(np.float32).view(np.uint32).T:
            keys = mixed_bits(keys + bits, 0)
    return keys
