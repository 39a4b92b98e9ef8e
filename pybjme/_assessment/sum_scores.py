"""The answers as numbers: their covariances, and the sum scores that they make.

There are N respondents, J items with at most C categories, and K scales. `keys` (J, K) has 1 for an
item that counts toward a scale, −1 for a reversed one, and else 0.
"""

from typing import Any, NamedTuple

import numpy as np

from pybjme._assessment.pair_sums import as_values, pair_moments
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats

# A sum score needs this share of its items answered, as the manuals of most scales ask.
LEAST_ANSWERED = 0.5


class AnswerValues(NamedTuple):
    """The number that each category counts as, and the ends of each item's answer scale."""

    values: Floats  # (J, C)
    ends: Floats  # (2, J): the lowest and highest value; an item is reversed about their middle


def answer_moments(sample: Sample, values: Floats) -> dict[str, Floats]:
    """The categories' `counts` (J, C), and the pairs' `sizes`, `covariances` and `correlations`.

    The categories count as `values` (J, C). The last three are (J, J), in float32. Each pair uses
    the respondents who answered both items, and its moments are NaN if those are under two.
    """
    counts = sample.counts
    means = (counts * values).sum(axis=1) / np.maximum(counts.sum(axis=1), 1e-300)
    sizes, sums, squares, products = sample.add_up(pair_moments, None, values - means[:, None])
    with np.errstate(divide="ignore", invalid="ignore"):
        usable_sizes = np.where(sizes > 1 + 1e-6, sizes, np.nan)
        scatter = products - sums * sums.T / usable_sizes
        # That of item j, among those who also answered k.
        item_scatter = squares - sums**2 / usable_sizes
        scatter_products = item_scatter * item_scatter.T
        scales = np.sqrt(np.where(scatter_products > 1e-18, scatter_products, np.nan))
        correlations = scatter / scales
    pairs = {
        "sizes": sizes,
        "covariances": scatter / (usable_sizes - 1),
        "correlations": correlations,
    }
    return {"counts": counts} | {name: matrix.astype(np.float32) for name, matrix in pairs.items()}


def sum_scores(sample: Sample, scoring: AnswerValues, keys: Floats) -> dict[str, Any]:
    """Every respondent's prorated `sums` and `n_answered` (N, K), and the sums' `moments` (2, K).

    The missing items count as the same share of their ranges as the answered ones do. The moments
    are the weighted mean and standard deviation among those who answered at least `LEAST_ANSWERED`
    of the scale's items.
    """
    pieces = sample.add_up(_block_sum_scores, None, scoring, keys)
    sums, n_answered, weights = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    kept = ~np.isnan(sums_with_enough_answers(sums, n_answered, keys, LEAST_ANSWERED))
    values, weights = np.where(kept, sums, 0), weights * kept
    sizes = np.where(weights.sum(axis=0) > 1, weights.sum(axis=0), np.nan)
    means = (weights * values).sum(axis=0) / sizes
    deviations = np.sqrt((weights * (values - means) ** 2).sum(axis=0) / (sizes - 1))
    scores = {"sums": sample.by_respondent(sums), "n_answered": sample.by_respondent(n_answered)}
    return scores | {"moments": np.array([means, deviations])}


def sums_with_enough_answers(sums: Floats, n_answered: Any, keys: Floats, share: float) -> Floats:
    """The `sums` (N, K), with NaN where under a `share` of the scale's items were answered."""
    return np.where(n_answered >= share * np.count_nonzero(keys, axis=0) - 1e-9, sums, np.nan)


def _block_sum_scores(
    block: RespondentBlock, _: None, scoring: AnswerValues, keys: Floats
) -> tuple[None, list]:
    """One block's prorated sums (n, K), numbers of answered items (n, K) and weights, in a list.

    A respondent's points are how far their keyed answers lie above the lowest possible. Their share
    of the answered items' ranges is carried over to the whole scale's range. A sum is NaN without
    any answer. The result is a list, so that adding the blocks' results joins them.
    """
    low, high = scoring.ends[:, :, None]
    is_member = np.abs(keys)
    answers, is_answered, weights = as_values(block, scoring.values)
    points = answers @ keys - is_answered @ (keys * np.where(keys < 0, high, low))
    ranges = is_member * (high - low)
    possible = is_answered @ ranges
    shares = points / np.where(possible > 0, possible, np.nan)
    sums = (shares * ranges.sum(axis=0) + (is_member * low).sum(axis=0)).round(9)
    return None, [(sums, (is_answered @ is_member).astype(np.int16), weights)]
