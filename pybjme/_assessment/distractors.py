"""The options of multiple-choice items against the respondents who chose them.

There are J items and n respondents in a run. Each item has O places: its options, then the
omission, and in the last place the missing answer. A respondent's "rest score" for an item is the
share of their answers to the other items that are right. A "band" is a range of a factor's scores,
of which there are B.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtri

from pybjme._engine.blocks import as_csr
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import Codes

_RUN_CELLS = 1 << 21  # of the answers that are worked on at once


def option_sums(
    codes: Codes,
    weights: Floats,
    scores: Floats,
    *,
    is_right: NDArray[np.bool_],
    factors: NDArray[np.intp],
    edges: Floats,
) -> Floats:
    """Add up the respondents who are in each place of each item; shape (J, O, 4 + B).

    The weighted sums are of: the score on the item's factor; 1, the rest score and its square among
    those who have one; and the indicator of each band.

    `codes` (n, J) has each answer's place plus 1, `scores` the shape (n, K), and `is_right` (J, O).
    `factors` (J,) has each item's factor, and `edges` (K, B − 1) the scores between the bands.
    """
    step = max(1, _RUN_CELLS * codes.shape[0] // max(codes.size, 1))
    sums = np.zeros((*is_right.shape, 5 + edges.shape[1]))
    for start in range(0, codes.shape[0], step):
        run = slice(start, start + step)
        sums += _run_sums(as_csr(codes[run]), weights[run], scores[run], is_right, factors, edges)
    return sums


def _run_sums(
    cells: sparse.csr_array,
    weights: Floats,
    scores: Floats,
    is_right: NDArray[np.bool_],
    factors: NDArray[np.intp],
    edges: Floats,
) -> Floats:
    """The sums of `option_sums` for one run of respondents, whose answers are the `cells`."""
    n_items, width = is_right.shape
    places = cells.indices * width + (cells.data - 1)
    shape = (len(weights), is_right.size)
    chosen = sparse.csr_array((np.ones(len(places)), places, cells.indptr), shape)
    n_answered, n_right = np.diff(cells.indptr), chosen @ is_right.ravel()

    def by_place(terms: Floats, missing_terms: Floats) -> Floats:
        """Weighted sums (J, O, T) of terms (n, T), with others for those who gave no answer."""
        both = np.hstack([terms, missing_terms]) * weights[:, None]
        sums, answered = np.split((chosen.T @ both).reshape(n_items, width, -1), 2, axis=2)
        total = weights @ missing_terms
        unanswered = total - answered.sum(axis=1)
        sums[:, -1] = np.where(np.abs(unanswered) > 1e-10 * np.abs(total), unanswered, 0)
        return sums

    # A respondent's rest score takes one of three values: for a right, a wrong or no answer.
    unanswered = _rest_terms(n_right, n_answered)
    rests = np.where(
        is_right[:, :, None],
        by_place(_rest_terms(n_right - 1, n_answered - 1), unanswered),
        by_place(_rest_terms(n_right, n_answered - 1), unanswered),
    )
    n_bands = edges.shape[1] + 1
    along = np.zeros((n_items, width, 1 + n_bands))
    for k in np.unique(factors):
        bands = np.eye(n_bands)[np.searchsorted(edges[k], scores[:, k])]
        terms = np.column_stack([scores[:, k], bands])
        along[factors == k] = by_place(terms, terms)[factors == k]
    return np.concatenate([along[:, :, :1], rests, along[:, :, 1:]], axis=2)


def _rest_terms(n_right: Floats, n_answered: NDArray[np.integer]) -> Floats:
    """1, the share of right answers and its square, shape (n, 3); all 0 without any answer."""
    shares = n_right / np.maximum(n_answered, 1)
    return (n_answered > 0)[:, None] * shares[:, None] ** np.arange(3)


class OptionFigures(NamedTuple):
    """What is known of each place of each item. All have the shape (J, O).

    The missing answer is set against all respondents. Every other place is set against those whose
    answer to the item counts. A figure that needs somebody in the place is NaN without them.
    """

    shares: Floats
    mean_scores: Floats
    mean_rests: Floats
    correlations: Floats  # of being in the place with the rest score
    sizes: Floats  # the summed weight behind each correlation

    @classmethod
    def of(cls, sums: Floats) -> "OptionFigures":
        """Compute the figures from the `sums` of `option_sums`."""
        totals = np.repeat(sums[:, :-1].sum(axis=1, keepdims=True), sums.shape[1], axis=1)
        totals[:, -1] += sums[:, -1]
        counts = sums[:, :, 4:].sum(axis=2)
        size, rest, square = totals[:, :, 1], totals[:, :, 2], totals[:, :, 3]
        with np.errstate(divide="ignore", invalid="ignore"):
            mean_rests = sums[:, :, 2] / sums[:, :, 1]
            share, variance = sums[:, :, 1] / size, square / size - (rest / size) ** 2
            correlations = (mean_rests - rest / size) * np.sqrt(share / (1 - share) / variance)
            varies = (share > 0) & (share < 1 - 1e-12) & (variance > 1e-12)
            return cls(
                shares=counts / totals[:, :, 4:].sum(axis=2),
                mean_scores=np.where(counts > 0, sums[:, :, 0] / counts, np.nan),
                mean_rests=mean_rests,
                correlations=np.where(varies, correlations, np.nan),
                sizes=size,
            )


def rival_options(
    sums: Floats, is_right: NDArray[np.bool_], is_wrong: NDArray[np.bool_], level: float
) -> dict[int, int]:
    """Find the items in which a wrong option does better than the key, with that option's place.

    Such an option correlates with the rest score more than any right one, and its choosers have a
    higher mean rest score than those of the key. Its correlation must also be above zero at the
    significance `level`, after a Bonferroni correction. The masks have the shape (J, O).
    """
    figures = OptionFigures.of(sums)
    correlations = np.nan_to_num(figures.correlations)
    of_key = (sums * is_right[:, :, None]).sum(axis=1, keepdims=True)
    is_ahead = figures.mean_rests > of_key[:, :, 2] / np.maximum(of_key[:, :, 1], 1e-300)
    is_ahead &= correlations > np.where(is_right, correlations, -1).max(axis=1, keepdims=True)
    is_clear = correlations * np.sqrt(figures.sizes) > -ndtri(level / max(is_wrong.sum(), 1))
    is_rival = is_wrong & is_ahead & is_clear
    best = np.where(is_rival, correlations, -1).argmax(axis=1)
    return {int(j): int(best[j]) for j in np.flatnonzero(is_rival.any(axis=1))}
