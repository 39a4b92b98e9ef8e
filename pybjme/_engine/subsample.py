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

from pybjme._engine.blocks import RespondentBlock, group_sort_order, hash_numbers
from pybjme._engine.sample import LocalSample, Sample, Subsample, take_rows
from pybjme._kernels.layout import Floats
from pybjme._kernels.patterns import pattern_keys
from pybjme._model.normal import scaled_inverse

# From this rate on everyone is kept: leaving out a few would cost precision and save no time.
_WORTH_DRAWING = 0.8
# Repeated patterns are merged in samples of at least this many rows, if the distinct patterns are
# at most this share of the rows, and at most this many.
_COLLAPSE_FROM = 1000
_COLLAPSE_BELOW = 0.7
_MOST_PATTERNS = 2_000_000
# Answers with more entropy than this, in nats, beyond the log of the rows' number, hardly repeat.
_SPARE_ENTROPY = 10
# A subsample has about this many respondents of every group at least, so that none is absent.
_FEWEST_PER_GROUP = 30


class Patterns(NamedTuple):
    """The distinct patterns of answers in a sample, in the order of their keys."""

    keys: NDArray[np.uint64]
    rows: NDArray[np.intp]  # a row that has the pattern
    weights: Floats  # the summed weight of all rows that have it
    rates: Floats  # the rate at which it is to be drawn
    row_patterns: NDArray[np.intp]  # for each row of the sample, the index of its pattern

    def subsample(self, weights: Floats) -> Subsample:
        """Select one row for each pattern with a positive entry in `weights`, and that weight."""
        kept = np.flatnonzero(weights > 0)
        kept = kept[np.argsort(self.rows[kept])]
        return Subsample(self.rows[kept], weights[kept])

    def uniform(self, seed: int) -> Floats:
        """A pseudo-random number in [0, 1) for each pattern, hashed from its key and `seed`."""
        return (hash_numbers(self.keys, seed) >> np.uint64(11)) / 2.0**53


def _find_patterns(
    sample: Sample, rates: Floats, group_answers: float = 0, term_answers: float = 0
) -> Patterns:
    """Find the sample's distinct patterns, with each one's total weight and sampling rate.

    A pattern's rate is the largest of the `rates` (J, C) of its answers. It is raised so that its
    group is expected to keep `group_answers` respondents, and never under `_FEWEST_PER_GROUP`. It
    is also raised to `term_answers` times the leverage xᵀ(Σ xxᵀ)⁻¹x of its covariates x, up to one,
    so that every direction of the covariates keeps about that many respondents.
    """
    n_per_group = max(group_answers, _FEWEST_PER_GROUP)
    group_rates = n_per_group / np.maximum(sample.sizes_by_group, n_per_group)
    leverage_matrix = None
    if term_answers:
        covariate_products = sample.covariate_sums.sum(axis=0)[1:, 1:]
        leverage_matrix = term_answers * scaled_inverse(covariate_products)
    rates_by_code = np.pad(rates, [(0, 0), (1, 0)])  # code 0 is a missing answer
    by_block = sample.add_up(_keys_and_rates, None, rates_by_code, group_rates, leverage_matrix)
    all_keys, row_rates, weights = (np.concatenate(part) for part in zip(*by_block, strict=True))
    keys, first_rows, row_patterns = np.unique(all_keys, return_index=True, return_inverse=True)
    total_weights = np.bincount(row_patterns, weights).astype(np.float64)
    return Patterns(keys, first_rows, total_weights, row_rates[first_rows], row_patterns)


def row_keys(block: RespondentBlock, n_categories: NDArray[np.int64]) -> NDArray[np.uint64]:
    """Hash the answers and any covariates of each row of a block, but not its group; (n_rows,)."""
    salts = _salts(len(n_categories), int(n_categories.max()))
    keys, _ = pattern_keys(block.cells, block.weights.shape[2], salts, np.zeros(salts.shape))
    return _with_covariates(keys, block)


def repeats(sample: Sample) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Find the rows that repeat the answers and covariates of another row, in any group.

    Equal rows are ranked from 0, with lighter ones first, so that the rows' order makes no
    difference. Returns the sorted indices of the rows with a rank above 0, and their ranks.
    """
    by_block = sample.add_up(_keys_and_weights, None, sample.n_categories)
    keys, weights = (np.concatenate(column) for column in zip(*by_block, strict=True))
    order = np.lexsort((weights, keys))
    sorted_keys = keys[order]
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(sorted_keys, sorted_keys)
    return np.flatnonzero(ranks), ranks[ranks > 0]


def _keys_and_weights(
    block: RespondentBlock, _: None, n_categories: NDArray[np.int64]
) -> tuple[None, list]:
    """A pass that lists the hash of each row's answers and covariates, and the rows' weights."""
    return None, [(row_keys(block, n_categories), block.row_weights)]


def draw_subsample(
    sample: Sample, answers: float, rare_answers: float = 0, seed: int = 0
) -> Subsample:
    """Draw respondents so that nine items in ten get about this many `answers` or more.

    Items that were answered more rarely get about `rare_answers`, if they have that many. All rows
    are kept if the common rate would be `_WORTH_DRAWING` or more.

    The new weights count how often a pattern was drawn: its weight × its rate, rounded at random.
    Those who answered a rare item are drawn more often and are not weighted down, since which items
    a respondent saw is no part of the model.
    """
    answers_by_item = np.maximum(sample.counts.sum(axis=1, keepdims=True), 1e-12)
    common_rate = answers / np.quantile(answers_by_item, 0.1)
    if common_rate >= _WORTH_DRAWING:
        return Subsample.everyone(sample)
    item_rates = np.clip(rare_answers / answers_by_item, common_rate, 1)
    patterns = _find_patterns(sample, item_rates + np.zeros(sample.counts.shape))
    times_drawn = np.floor(patterns.weights * patterns.rates + patterns.uniform(seed))
    return patterns.subsample(times_drawn)


def draw_weighted(
    sample: Sample,
    answers: float,
    category_answers: float,
    group_answers: float = 0,
    term_answers: float = 0,
) -> Subsample:
    """Draw respondents and weight them up, so that their sums estimate the sample's without bias.

    The rates aim at this many `answers` for every item, `category_answers` for every category,
    `group_answers` respondents of every group, and `term_answers` for every direction of the
    covariates. A pattern is kept with the probability min(weight × rate, 1), and its weight is
    divided by that. All rows are kept if every item's rate would be `_WORTH_DRAWING` or more.
    """
    counts = np.maximum(sample.counts, 1e-12)
    item_rates = answers / counts.sum(axis=1, keepdims=True)
    if item_rates.min() >= _WORTH_DRAWING:
        return Subsample.everyone(sample)
    rates = np.minimum(np.maximum(category_answers / counts, item_rates), 1)
    patterns = _find_patterns(sample, rates, group_answers, term_answers)
    probabilities = np.clip(patterns.weights * patterns.rates, 1e-300, 1)
    is_drawn = patterns.uniform(1) < probabilities
    return patterns.subsample(np.where(is_drawn, patterns.weights / probabilities, 0))


def collapse_patterns(sample: Sample) -> Sample:
    """Merge the rows of each pattern into one row with their summed weight, if that saves work.

    Otherwise the sample is returned as it is. The new sample's `positions` give each respondent's
    row. It is held on this machine, even if the original rows are on a cluster.
    """
    # The sum of the items' entropies says cheaply whether patterns are likely to repeat.
    shares = sample.counts / np.maximum(sample.counts.sum(axis=1, keepdims=True), 1e-12)
    entropy = -np.vdot(sample.counts, np.log(np.maximum(shares, 1e-12))) / max(sample.size, 1e-12)
    if sample.n_rows < _COLLAPSE_FROM or entropy > np.log(sample.n_rows) + _SPARE_ENTROPY:
        return sample
    patterns = _find_patterns(sample, np.zeros(sample.counts.shape))
    if len(patterns.keys) > min(_COLLAPSE_BELOW * sample.n_rows, _MOST_PATTERNS):
        return sample

    pattern_order = np.argsort(patterns.rows)
    rows = Subsample(patterns.rows[pattern_order], patterns.weights[pattern_order])
    piece = rows.piece(sample.add_up(take_rows, None, rows.rows))
    if piece.groups is not None:
        # Packing sorts the rows by group.
        pattern_order = pattern_order[group_sort_order(piece.groups)]
    new_row_of_pattern = np.argsort(pattern_order)
    positions = sample.by_respondent(new_row_of_pattern[patterns.row_patterns])
    return LocalSample(piece.blocks(sample.dtype), sample.n_categories, sample.workers, positions)


@lru_cache(maxsize=4)
def _salts(n_items: int, n_categories: int) -> NDArray[np.uint64]:
    """A fixed random 64-bit number for every answer, and zero for a missing one; (J, 1 + C).

    The hash of a row's answers is the sum of their numbers.
    """
    salts = np.random.default_rng(0).integers(2**64, size=(n_items, n_categories), dtype=np.uint64)
    return np.pad(salts, [(0, 0), (1, 0)])


def _keys_and_rates(
    block: RespondentBlock,
    _: None,
    rates_by_code: Floats,
    group_rates: Floats,
    leverage_matrix: Floats | None,
) -> tuple[None, list]:
    """A pass that lists the pattern key, the sampling rate and the weight of each row of a block.

    A row's rate is the largest of its answers' entries in `rates_by_code` (J, 1 + C), its group's
    entry in `group_rates` (G,), and min(xᵀLx, 1) for its covariates x and any `leverage_matrix` L.
    """
    salts = _salts(len(rates_by_code), rates_by_code.shape[1] - 1)
    keys, rates = pattern_keys(block.cells, block.weights.shape[2], salts, rates_by_code)
    rates = np.maximum(rates[: block.n_rows], group_rates[block.group]).astype(np.float32)
    if leverage_matrix is not None and block.covariates is not None:
        covariates = block.unpack(block.covariates)
        leverages = (covariates @ leverage_matrix * covariates).sum(axis=1)
        rates = np.maximum(rates, np.minimum(leverages, 1))
    keys = _with_covariates(keys, block) + np.uint64(block.group)
    return None, [(keys, rates, block.row_weights)]


def _with_covariates(keys: NDArray[np.uint64], block: RespondentBlock) -> NDArray[np.uint64]:
    """Drop the padding from a block's keys, and hash the bits of any covariates into them."""
    keys = keys[: block.n_rows]
    if block.covariates is not None:
        for bits in block.unpack(block.covariates).astype(np.float32).view(np.uint32).T:
            keys = hash_numbers(keys + bits, 0)
    return keys
