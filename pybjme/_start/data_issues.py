"""Issues in the data that only show in pairs of items."""

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._start.correlations import Correlations, ObservedAnswers, PairCorrelations

# Two items agree by chance with a probability below the exponential of this.
_BEYOND_CHANCE = -30.0
Splits = list[tuple[list[int], list[int]]]  # sets of items, each with the largest set


class DataIssues(NamedTuple):
    """What was found, by item number."""

    twins: list[tuple[int, int, bool]]
    unlinked: Splits
    thin_links: Splits
    unpaired: float  # the share of the pairs of items that nobody answered


def find_data_issues(
    answers: ObservedAnswers, correlations: Correlations, control: Control
) -> DataIssues:
    """Look for twins, and at the links of an incomplete design."""
    twins = _find_twins(answers, correlations)
    if answers.codes.nnz == np.prod(answers.codes.shape):
        return DataIssues(twins, [], [], 0.0)
    if not isinstance(correlations, PairCorrelations):
        return DataIssues(twins, _unlinked(answers), [], 0.0)
    items = np.flatnonzero(answers.counts.any(axis=1))
    sizes = correlations.pair_sizes[np.ix_(items, items)] + np.diag(np.full(len(items), np.inf))
    if sizes.min() >= control.fewest_respondents:
        return DataIssues(twins, [], [], 0.0)
    unpaired = np.count_nonzero(sizes == 0) / (sizes.size - len(sizes))
    if unlinked := _apart(sizes > 0, items):
        return DataIssues(twins, unlinked, [], unpaired)
    return DataIssues(
        twins, [], _thin_links(sizes >= control.fewest_respondents, items, control), unpaired
    )


def _find_twins(
    answers: ObservedAnswers, correlations: Correlations
) -> list[tuple[int, int, bool]]:
    """Pairs of items that always agree, and whether one mirrors the other."""
    if isinstance(correlations, PairCorrelations):
        later, earlier = np.nonzero(np.tril(np.abs(correlations.matrix) > 0.98, -1))
        suspects = list(zip(earlier.tolist(), later.tolist(), strict=True))
    else:
        suspects = _same_fingerprint(answers)
    if not suspects:
        return []
    by_item, counts = answers.codes.tocsc(), answers.counts
    twins = []
    for j, m in suspects:
        first, second = by_item[:, [j, m]].toarray().T
        both = (first > 0) & (second > 0)
        shares = counts[j, first[both] - 1] / counts[j].sum()
        if np.log(np.maximum(shares, 1e-3)).sum() < _BEYOND_CHANCE:
            for mirrored, other in ((False, second), (True, answers.n_categories[m] + 1 - second)):
                if np.array_equal(first[both], other[both]):
                    twins.append((j, m, mirrored))
    return twins


def _thin_links(together: NDArray[np.bool_], items: NDArray[np.intp], control: Control) -> Splits:
    """The sets that hang together by only a few respondents, or by a block of only a few items.

    A block is the items that were well answered with the same others. In an item bank there are
    none, and single pairs that seldom meet are the rule.
    """
    blocks = defaultdict(list)
    for j, row in enumerate(together):
        blocks[row.tobytes()].append(j)
    fewest = control.fewest_main_items
    is_large = [len(block) >= fewest for block in blocks.values()]
    if sum(is_large) < 2:
        return []
    for left_out in ([], *(block for block in blocks.values() if len(block) < fewest)):
        rest = np.setdiff1d(np.arange(len(items)), left_out)
        found = _apart(together[np.ix_(rest, rest)], items[rest])
        if found := [split for split in found if len(split[0]) >= fewest]:
            return found
    return []


def _apart(graph: Any, items: NDArray[np.intp]) -> Splits:
    """The sets of `items`, which are the first nodes of a graph, that no path leads between."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    labels = connected_components(sparse.csr_array(graph), directed=False)[1][: len(items)]
    sets = sorted(
        (items[labels == own].tolist() for own in np.unique(labels)), key=len, reverse=True
    )
    return [(other, sets[0]) for other in sets[1:]]


def _unlinked(answers: ObservedAnswers) -> Splits:
    """Sets of items that no chain of respondents links to the largest set."""
    items = np.flatnonzero(answers.counts.any(axis=1))
    codes = answers.codes[:, items]
    return _apart(
        sparse.block_array([[None, sparse.csr_array(codes.shape[::-1])], [codes, None]]), items
    )


def _same_fingerprint(answers: ObservedAnswers) -> list[tuple[int, int]]:
    codes = answers.codes
    centred = 2.0 * codes.data - answers.n_categories[codes.indices] - 1
    salt = np.random.default_rng(0).integers(1, 2**20, codes.shape[0])
    prints = np.abs(np.bincount(codes.indices, centred * np.repeat(salt, np.diff(codes.indptr))))
    order = np.argsort(prints, kind="stable").tolist()
    return [(j, m) for j, m in pairwise(order) if prints[j] == prints[m] > 0]
