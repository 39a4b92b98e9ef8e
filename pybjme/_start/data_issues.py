"""Issues in the data that only show in pairs of items.

*Twins* are two items whose answers always agree, or always mirror each other. Two sets of items are
*unlinked* if no chain of respondents who answered both of two items leads from one to the other.
An answer's *code* is its category from 1 on, or 0 if it is missing.
"""

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._start.correlations import Correlations, ObservedAnswers, PairCorrelations

# Twins must agree on answers whose log probability of agreeing by chance is under this.
_BEYOND_CHANCE = -30.0
# Each entry is a set of items that is cut off, with the largest set, from which it is cut off.
Splits = list[tuple[list[int], list[int]]]


class DataIssues(NamedTuple):
    """The twins, and the weak links of an incomplete design, by item number."""

    twins: list[tuple[int, int, bool]]  # two items, and whether one mirrors the other
    unlinked: Splits
    thin_links: Splits  # sets that are linked, but only by a few respondents or a few items
    unpaired: float  # the share of the pairs of items that nobody answered

    def given_fixed(self, is_fixed: NDArray[np.bool_]) -> "DataIssues":
        """The issues without the splits that have items with fixed parameters on both sides.

        Those items, which the mask `is_fixed` (J,) marks, put both sets on one scale.
        """

        def remaining(splits: Splits) -> Splits:
            return [split for split in splits if not all(is_fixed[side].any() for side in split)]

        unlinked, thin_links = remaining(self.unlinked), remaining(self.thin_links)
        return self._replace(unlinked=unlinked, thin_links=thin_links)


def find_data_issues(
    answers: ObservedAnswers, correlations: Correlations, control: Control
) -> DataIssues:
    """Look for twin items, and for sets of items that the design links badly or not at all.

    Thin links are sought only if no set is unlinked. They and the share of unanswered pairs need
    the pairs' sizes, which only polychoric `correlations` have.
    """
    issues = DataIssues(_find_twins(answers, correlations), [], [], 0.0)
    is_complete = answers.codes.nnz == np.prod(answers.codes.shape)
    if is_complete:
        return issues
    if not isinstance(correlations, PairCorrelations):
        return issues._replace(unlinked=_unlinked_sets(answers))
    items = np.flatnonzero(answers.counts.any(axis=1))
    sizes = correlations.pair_sizes[np.ix_(items, items)] + np.diag(np.full(len(items), np.inf))
    if sizes.min() >= control.fewest_respondents:
        return issues
    unpaired = np.count_nonzero(sizes == 0) / (sizes.size - len(sizes))
    unlinked = _disconnected_sets(sizes > 0, items)
    if unlinked:
        return issues._replace(unlinked=unlinked, unpaired=unpaired)
    thin_links = _thinly_linked_sets(sizes >= control.fewest_respondents, items, control)
    return issues._replace(thin_links=thin_links, unpaired=unpaired)


def _find_twins(
    answers: ObservedAnswers, correlations: Correlations
) -> list[tuple[int, int, bool]]:
    """List the pairs of items that always agree, each with whether one mirrors the other.

    Suspects correlate over 0.98 in size or, without a matrix, have the same fingerprint. They are
    compared among those who answered both, if that is enough to rule out chance.
    """
    if isinstance(correlations, PairCorrelations):
        later, earlier = np.nonzero(np.tril(np.abs(correlations.matrix) > 0.98, -1))
        suspects = list(zip(earlier.tolist(), later.tolist(), strict=True))
    else:
        suspects = _pairs_with_same_fingerprint(answers)
    if not suspects:
        return []
    by_item = answers.codes.tocsc()
    counts = answers.counts
    twins = []
    for j, m in suspects:
        first, second = by_item[:, [j, m]].toarray().T
        has_both = (first > 0) & (second > 0)
        first, second = first[has_both], second[has_both]
        shares = counts[j, first - 1] / counts[j].sum()
        log_chance = np.log(np.maximum(shares, 1e-3)).sum()
        if log_chance < _BEYOND_CHANCE:
            if np.array_equal(first, second):
                twins.append((j, m, False))
            if np.array_equal(first, answers.n_categories[m] + 1 - second):
                twins.append((j, m, True))
    return twins


def _thinly_linked_sets(
    is_well_paired: NDArray[np.bool_], items: NDArray[np.intp], control: Control
) -> Splits:
    """List the sets that hang together by only a few respondents, or by a block of a few items.

    `is_well_paired` marks the pairs of `items` that have enough respondents. A block is the items
    that are well paired with the same others. In an item bank there are none, and single pairs that
    seldom meet are the rule, so nothing is reported without two large blocks. The graph is tried
    whole and then without each small block, and the first split that cuts off a large set counts.
    """
    blocks = defaultdict(list)
    for j, row in enumerate(is_well_paired):
        blocks[row.tobytes()].append(j)
    fewest = control.fewest_main_items
    small_blocks = [block for block in blocks.values() if len(block) < fewest]
    if len(blocks) - len(small_blocks) < 2:
        return []
    for left_out in [[], *small_blocks]:
        kept = np.setdiff1d(np.arange(len(items)), left_out)
        splits = _disconnected_sets(is_well_paired[np.ix_(kept, kept)], items[kept])
        large_splits = [split for split in splits if len(split[0]) >= fewest]
        if large_splits:
            return large_splits
    return []


def _disconnected_sets(graph: Any, items: NDArray[np.intp]) -> Splits:
    """Pair each connected set of `items` but the largest with the largest; empty if there is one.

    `graph` is a dense or sparse adjacency matrix whose first nodes are the `items`.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    components = connected_components(sparse.csr_array(graph), directed=False)[1][: len(items)]
    sets = [items[components == component].tolist() for component in np.unique(components)]
    sets.sort(key=len, reverse=True)
    return [(smaller, sets[0]) for smaller in sets[1:]]


def _unlinked_sets(answers: ObservedAnswers) -> Splits:
    """List the sets of items that no chain of respondents links to the largest set.

    The graph has the items and then the respondents as nodes, so no matrix of pairs is needed.
    """
    items = np.flatnonzero(answers.counts.any(axis=1))
    codes = answers.codes[:, items]
    graph = sparse.block_array([[None, sparse.csr_array(codes.shape[::-1])], [codes, None]])
    return _disconnected_sets(graph, items)


def _pairs_with_same_fingerprint(answers: ObservedAnswers) -> list[tuple[int, int]]:
    """List pairs of items that are probably twins, in one pass over the answers.

    An item's fingerprint is |Σᵢ rᵢ cᵢ|, with a fixed random integer r for each respondent, and the
    codes c centred on the middle of the scale. Equal or mirrored answers give the same one.
    """
    codes = answers.codes
    centred = 2.0 * codes.data - answers.n_categories[codes.indices] - 1
    multipliers = np.random.default_rng(0).integers(1, 2**20, codes.shape[0])
    terms = centred * np.repeat(multipliers, np.diff(codes.indptr))
    fingerprints = np.abs(np.bincount(codes.indices, terms))
    order = np.argsort(fingerprints, kind="stable").tolist()
    return [(j, m) for j, m in pairwise(order) if fingerprints[j] == fingerprints[m] > 0]
