"""Standard errors from the observed marginal information, by Louis's identity.

The information is the posterior mean of the complete-data information less the posterior covariance
of the complete-data score. Both are taken over the same importance nodes, so their errors cancel.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.blocks import Block, make_blocks
from .._engine.parameters import Parameters
from .._engine.passes import POINT, Sums, item_models
from .._engine.sample import LocalSample, Sample
from .._kernels.layout import Floats
from .._kernels.sweeps import item_sums, log_likelihoods
from .marginal import posterior_draws, standard_nodes
from .variational import SLOPE_PRECISION

_ANSWERS_AN_ITEM = 5000
_ANSWERS_A_CATEGORY = 200
_MULTIPLICATIONS = 2e11  # a few seconds
_JOINT_UP_TO = 3000  # parameters in one matrix
_GROUP = 200  # parameters in a matrix, beyond that
_SCORES_AT_ONCE = 10_000_000


class StandardErrors(NamedTuple):
    """NaN where a parameter is fixed or absent."""

    loadings: Floats  # (J, K)
    intercepts: Floats  # (J, C − 1)


@dataclass(frozen=True)
class _Group:
    """Parameters whose information is inverted together."""

    items: NDArray[np.intp]  # for each item parameter, its item
    places: NDArray[np.intp]  # and its place among the item's loadings and intercepts
    pairs: tuple[NDArray[np.intp], NDArray[np.intp]]  # the factors of each correlation


def standard_errors(
    sample: Sample, parameters: Parameters, covariance_is_fixed: bool
) -> StandardErrors:
    """Standard errors given the zeros. A large sample is thinned, sparing the rare categories."""
    share = len(sample.draw_rows(_ANSWERS_AN_ITEM, 0)) / sample.n_rows
    rarity = _ANSWERS_A_CATEGORY * sample.size / sample.n_rows / np.maximum(sample.counts, 1e-9)
    drawn = sample.add_up(_draw, None, np.clip(rarity, share, 1))
    rows, weights = (np.concatenate(column) for column in zip(*drawn, strict=True))
    return sample.on_rows(rows, _standard_errors, weights, parameters, covariance_is_fixed)


def _draw(block: Block, _: None, chances: Floats) -> tuple[None, list]:
    """Keep each respondent with the highest chance among their answers, and weight them up."""
    rows, items = block.positions()
    chance = np.zeros(block.weights.size)
    np.maximum.at(chance, rows, np.pad(chances, [(0, 0), (1, 0)])[items, block.cells.codes])
    chance, weights = chance[: block.n_rows], block.unpack(block.weights)[:, 0]
    kept = np.flatnonzero(np.random.default_rng(block.first_row).random(block.n_rows) < chance)
    return None, [(block.first_row + kept, weights[kept] / chance[kept])]


def _standard_errors(
    drawn: LocalSample, weights: Floats, parameters: Parameters, covariance_is_fixed: bool
) -> StandardErrors:
    n_factors, (codes, _) = parameters.n_factors, drawn.take()
    estimated = np.hstack([parameters.loadings != 0, parameters.has_intercept])
    used = np.flatnonzero(parameters.loadings.any(axis=0) & (not covariance_is_fixed))
    first, second = np.tril_indices(len(used), -1)
    items, places = np.nonzero(estimated)
    together = len(items) + len(first) <= _JOINT_UP_TO
    if together:
        groups = [_Group(items, places, (used[first], used[second]))]
    else:
        number = np.cumsum(estimated.sum(axis=1))[items] // _GROUP
        no_pairs = (used[:0], used[:0])
        groups = [
            _Group(items[number == g], places[number == g], no_pairs) for g in np.unique(number)
        ]

    sizes = [len(group.items) + len(group.pairs[0]) for group in groups]
    rows_used = len(weights) * (
        1 if together else min(1, _GROUP * drawn.counts.mean() / drawn.size)
    )
    affordable = _MULTIPLICATIONS / (rows_used * sum(size * (size + 1000) for size in sizes))
    nodes = standard_nodes(n_factors, int(np.clip(affordable, 16, 256)))
    # Every node's scores are held at once, so the blocks are small.
    step = max(_SCORES_AT_ONCE // (len(nodes[1]) * max(sizes)), 64)
    blocks = [
        block
        for row in range(0, len(weights), step)
        for block in make_blocks(
            codes[row : row + step], weights[row : row + step], row, drawn.dtype
        )
    ]
    sample = LocalSample(blocks, drawn.n_categories, drawn.workers)
    total = sample.add_up(_louis_terms, None, parameters, nodes, groups)
    models = item_models(sample, parameters, total.sums)

    variances = np.full(estimated.shape, np.nan)
    for group, missing in zip(groups, total.missing, strict=True):
        information = (
            _complete_information(group, models, parameters, total.sums, sample.size) - missing
        )
        variances[group.items, group.places] = _inverse_diagonal(information)[: len(group.items)]
    if not together:
        # With the other items held fixed, so are the factors' origin and unit. In a test this long
        # those are as uncertain as the mean and variance of θ itself.
        variances[:, :n_factors] += parameters.loadings**2 / (2 * sample.size)
        variances[:, n_factors:] += parameters.spread[:, None] / sample.size
    return StandardErrors(*np.hsplit(np.sqrt(variances), [n_factors]))


class _Terms(NamedTuple):
    sums: Sums
    missing: list[Floats]  # the covariance of each group's score

    def __add__(self, other: "_Terms") -> "_Terms":  # type: ignore[override]
        both = zip(self.missing, other.missing, strict=True)
        return _Terms(self.sums + other.sums, [mine + theirs for mine, theirs in both])


def _louis_terms(
    block: Block,
    _: None,
    parameters: Parameters,
    nodes: tuple[Floats, Floats],
    groups: list[_Group],
) -> tuple[None, _Terms]:
    dtype, n_factors = block.weights.dtype, parameters.n_factors
    table, _gaps = parameters.tabulate(POINT, dtype)
    thetas, logs, slopes = [], [], []
    for theta, log_ratio in posterior_draws(block, parameters, nodes):
        thetas.append(theta.astype(dtype))
        slopes.append(np.zeros((2, len(block.cells.codes)), dtype))
        found = log_likelihoods(block.cells, table, block.pack(theta), block.weights, slopes[-1])
        logs.append(log_ratio + block.unpack(found[0])[:, 0])
    shares = np.exp(np.array(logs) - np.max(logs, axis=0))
    shares = (shares / shares.sum(axis=0)).astype(dtype)  # (M, n)
    weights = shares * block.unpack(block.weights)[:, 0]
    each = (
        Sums(
            *item_sums(block.cells, table, block.pack(theta), block.pack(weight[:, None]), False), 0
        )
        for theta, weight in zip(thetas, weights, strict=True)
    )
    sums = sum(each, next(each))

    # From here on nodes are the last axis: (2, cells, M) and (n, K, M).
    one_minus_u, lower = np.stack(slopes, axis=-1)
    theta = np.stack(thetas, axis=-1)
    rows, items = block.positions()
    seen = np.flatnonzero(block.cells.codes)
    missing = []
    for group in groups:
        cells = seen[(items[seen] >= group.items[0]) & (items[seen] <= group.items[-1])]
        present, row = np.unique(rows[cells], return_inverse=True)
        column = np.full((len(table.loadings), n_factors + table.categories.shape[1] + 1), -1)
        column[group.items, group.places] = np.arange(len(group.items))
        scores = np.zeros(
            (len(group.items) + len(group.pairs[0]), len(present), len(shares)), dtype
        )
        for k in range(n_factors):
            on = column[items[cells], k] >= 0
            at = cells[on]
            scores[column[items[at], k], row[on]] = (one_minus_u[at] - lower[at]) * theta[
                rows[at], k
            ]
        code = block.cells.codes[cells].astype(np.intp)
        for threshold, term, sign in ((code - 2, one_minus_u, 1), (code - 1, lower, -1)):
            place = np.where(threshold >= 0, column[items[cells], n_factors + threshold], -1)
            scores[place[place >= 0], row[place >= 0]] = sign * term[cells[place >= 0]]
        pulled = np.linalg.inv(parameters.covariance).astype(dtype) @ theta[present]
        scores[len(group.items) :] = (
            pulled[:, group.pairs[0]] * pulled[:, group.pairs[1]]
        ).swapaxes(0, 1)
        scores -= np.einsum("pim,mi->pi", scores, shares[:, present])[:, :, None]
        scores *= np.sqrt(weights.T[present])
        flat = scores.reshape(len(scores), -1)
        missing.append((flat @ flat.T).astype(np.float64))
    return None, _Terms(sums, missing)


def _complete_information(
    group: _Group, models: Floats, parameters: Parameters, sums: Sums, n: float
) -> Floats:
    from scipy.linalg import block_diag

    same_item = group.items[:, None] == group.items
    of_items = models[group.items[:, None], group.places[:, None], group.places] * same_item
    of_items += np.diag(SLOPE_PRECISION * (group.places < parameters.n_factors))
    precision = np.linalg.inv(parameters.covariance)
    scatter = precision @ sums.second_moments @ precision
    k, m = group.pairs

    def paired(left: Floats, right: Floats) -> Floats:
        return left[np.ix_(k, k)] * right[np.ix_(m, m)] + left[np.ix_(k, m)] * right[np.ix_(m, k)]

    of_pairs = (
        paired(precision, scatter) + paired(scatter, precision) - n * paired(precision, precision)
    )
    return block_diag(of_items, of_pairs) if len(k) else of_items


def _inverse_diagonal(information: Floats) -> Floats:
    """Variances, NaN for parameters that lean on a direction without information."""
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-12))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    informed = values > 1e-6
    variances = (vectors[:, informed] ** 2 / values[informed]).sum(axis=1) * scale**2
    return np.where((vectors[:, ~informed] ** 2).sum(axis=1) > 1e-4, np.nan, variances)
