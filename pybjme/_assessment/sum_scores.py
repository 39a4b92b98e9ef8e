"""The answers as numbers: their covariances, and the sum scores that they make."""

from typing import Any, NamedTuple

import numpy as np

from pybjme._assessment.pair_sums import as_values, pair_moments
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats

# A sum score needs this share of its items answered, as the manuals of most scales ask.
LEAST_ANSWERED = 0.5


class AnswerValues(NamedTuple):
    """What the answers count as."""

    values: Floats  # (J, C)
    ends: Floats  # (2, J): those of each item's answer scale, about whose middle it is reversed


def answer_moments(sample: Sample, values: Floats) -> dict[str, Floats]:
    """The categories' `counts`, and the pairs' `sizes`, `covariances` and `correlations`.

    Each pair has the respondents who answered both, and is NaN if those are under two.
    """
    counts = sample.counts
    means = (counts * values).sum(axis=1) / np.maximum(counts.sum(axis=1), 1e-300)
    sizes, sums, squares, products = sample.add_up(pair_moments, None, values - means[:, None])
    with np.errstate(divide="ignore", invalid="ignore"):
        known = np.where(sizes > 1 + 1e-6, sizes, np.nan)
        scatter, own = products - sums * sums.T / known, squares - sums**2 / known
        correlations = scatter / np.sqrt(np.where(own * own.T > 1e-18, own * own.T, np.nan))
    pairs = {"sizes": sizes, "covariances": scatter / (known - 1), "correlations": correlations}
    return {"counts": counts} | {name: own.astype(np.float32) for name, own in pairs.items()}


def sum_scores(sample: Sample, scoring: AnswerValues, keys: Floats) -> dict[str, Any]:
    """For keys of shape (J, K): the prorated `sums` and `n_answered` (N, K), and their `moments`.

    The missing items count as the same share of their ranges as the answered ones do.
    """
    pieces = sample.add_up(_sums, None, scoring, keys)
    sums, n_answered, weights = (np.concatenate(own) for own in zip(*pieces, strict=True))
    kept = ~np.isnan(with_enough(sums, n_answered, keys, LEAST_ANSWERED))
    values, weights = np.where(kept, sums, 0), weights * kept
    sizes = np.where(weights.sum(axis=0) > 1, weights.sum(axis=0), np.nan)
    means = (weights * values).sum(axis=0) / sizes
    deviations = np.sqrt((weights * (values - means) ** 2).sum(axis=0) / (sizes - 1))
    found = {"sums": sample.by_respondent(sums), "n_answered": sample.by_respondent(n_answered)}
    return found | {"moments": np.array([means, deviations])}


def with_enough(sums: Floats, n_answered: Any, keys: Floats, share: float) -> Floats:
    """NaN where under a `share` of the items were answered."""
    return np.where(n_answered >= share * np.count_nonzero(keys, axis=0) - 1e-9, sums, np.nan)


def _sums(
    block: RespondentBlock, _: None, scoring: AnswerValues, keys: Floats
) -> tuple[None, list]:
    (low, high), has = scoring.ends[:, :, None], np.abs(keys)
    answers, seen, weights = as_values(block, scoring.values)
    above = answers @ keys - seen @ (keys * np.where(keys < 0, high, low))
    ranges = has * (high - low)
    possible = seen @ ranges
    shares = above / np.where(possible > 0, possible, np.nan)
    sums = (shares * ranges.sum(axis=0) + (has * low).sum(axis=0)).round(9)
    return None, [(sums, (seen @ has).astype(np.int16), weights)]
