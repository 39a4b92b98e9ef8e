"""Issues in the data that only show in pairs of items."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pybjme._start.correlations import Correlations, Observed, PairCorrelations

# Two items agree by chance with a probability below the exponential of this.
_BEYOND_CHANCE = -30.0


class DataIssues(NamedTuple):
    """What was found, by item number."""

    twins: list[tuple[int, int, bool]]
    unlinked_blocks: list[tuple[list[int], list[int]]]


def find_data_issues(answers: Observed, correlations: Correlations) -> DataIssues:
    """Look for both kinds of issue."""
    return DataIssues(
        _find_twins(answers, correlations), _find_unlinked_blocks(answers, correlations)
    )


def _find_twins(answers: Observed, correlations: Correlations) -> list[tuple[int, int, bool]]:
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


def _find_unlinked_blocks(
    answers: Observed, correlations: Correlations
) -> list[tuple[list[int], list[int]]]:
    """Blocks of items, each with the items that nobody answered together with it."""
    n_items = correlations.n_items
    if answers.codes.nnz == np.prod(answers.codes.shape):
        return []
    if not isinstance(correlations, PairCorrelations):
        return _unlinked(answers)
    answered = answers.counts.any(axis=1)
    never = (
        (correlations.pair_sizes == 0) & ~np.eye(n_items, dtype=bool) & np.outer(answered, answered)
    )
    blocks = defaultdict(list)
    for j in np.flatnonzero(never.any(axis=1)).tolist():
        blocks[never[j].tobytes()].append(j)
    found: list[tuple[list[int], list[int]]] = []
    for block in blocks.values():
        others = np.flatnonzero(never[block[0]]).tolist()
        # In an item bank, single pairs that never meet are the rule and do no harm.
        if (len(block) > 1 or n_items <= 100) and (others, block) not in found:
            found.append((block, others))
    return found or (_unlinked(answers) if blocks else [])


def _unlinked(answers: Observed) -> list[tuple[list[int], list[int]]]:
    """Sets of items that no chain of respondents links to the largest set."""
    from scipy.sparse.csgraph import connected_components

    n_rows, n_items = answers.codes.shape
    graph = sparse.block_array([[None, sparse.csr_array((n_items, n_rows))], [answers.codes, None]])
    labels = connected_components(graph, directed=False)[1][:n_items]
    labels = np.where(answers.counts.any(axis=1), labels, -1)
    sets = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[labels >= 0])]
    sets.sort(key=len, reverse=True)
    return [(other, sets[0]) for other in sets[1:]]


def _same_fingerprint(answers: Observed) -> list[tuple[int, int]]:
    codes = answers.codes
    centred = 2.0 * codes.data - answers.n_categories[codes.indices] - 1
    salt = np.random.default_rng(0).integers(1, 2**20, codes.shape[0])
    prints = np.abs(np.bincount(codes.indices, centred * np.repeat(salt, np.diff(codes.indptr))))
    order = np.argsort(prints, kind="stable").tolist()
    return [(j, m) for j, m in pairwise(order) if prints[j] == prints[m] > 0]
