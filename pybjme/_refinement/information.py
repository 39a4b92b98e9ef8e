"""Standard errors from the observed marginal information, by Louis's identity.

The information is the posterior mean of the complete-data information less the posterior covariance
of the complete-data score. Both are taken over the same importance nodes, so their errors cancel.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import roots_genlaguerre

from pybjme._control import Control
from pybjme._engine.blocks import Block, make_blocks
from pybjme._engine.passes import POINT, Sums, item_models
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.subsample import draw_weighted
from pybjme._kernels.layout import Floats
from pybjme._kernels.sweeps import cell_scores, item_sums, log_likelihoods
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._refinement.marginal import Proposal, product_rule
from pybjme._start.rotation import random_axes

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
    sample: Sample, parameters: Parameters, table: ParameterTable, control: Control
) -> StandardErrors:
    """Standard errors given the zeros. A large sample is thinned, sparing the rare categories."""
    rows = draw_weighted(sample, control.information_answers, control.information_category_answers)
    return sample.on_rows(rows, _standard_errors, parameters, table, control)


def _standard_errors(
    drawn: LocalSample, parameters: Parameters, table: ParameterTable, control: Control
) -> StandardErrors:
    n_factors, (codes, weights) = parameters.n_factors, drawn.take()
    numbering = table.numbering(parameters)
    estimated, (first, second) = numbering.of_items >= 0, numbering.pairs
    items, places = np.nonzero(estimated)
    together = len(items) + len(first) <= control.joint_information_up_to
    if together:
        groups = [_Group(items, places, (first, second))]
    else:
        number = np.cumsum(estimated.sum(axis=1))[items] // control.information_group
        no_pairs = (first[:0], first[:0])
        groups = [
            _Group(items[number == g], places[number == g], no_pairs) for g in np.unique(number)
        ]

    sizes = [len(group.items) + len(group.pairs[0]) for group in groups]
    # Building a score costs about as much as a thousand multiplications with it.
    affordable = control.information_work / (
        len(weights) * sum(size * (size + 1000) for size in sizes)
    )
    nodes = _standard_nodes(n_factors, int(np.clip(affordable, 16, 81)))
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
            _complete_information(group, models, parameters, total.sums, control) - missing
        )
        variances[group.items, group.places] = _inverse_diagonal(information)[: len(group.items)]
    if not together:
        # With the other items held fixed, so are the factors' origin and unit. In a test this long
        # those are as uncertain as the mean and variance of θ itself.
        variances[:, :n_factors] += parameters.loadings**2 / (2 * sample.size)
        variances[:, n_factors:] += parameters.eta_variance[:, None] / sample.size
    return StandardErrors(*np.hsplit(np.sqrt(variances), [n_factors]))


def _standard_nodes(n_factors: int, wanted: int) -> tuple[Floats, Floats]:
    """About `wanted` points, shape (M, K), and weights, whose covariance is exactly the identity.

    In a long test nearly all the information on the factors' origin and unit is missing, and what
    is left would be lost in the error of random points. Where no product rule fits, the points
    are the ends of orthogonal axes on the spheres of a Gauss rule for the radius.
    """
    rule = product_rule(n_factors, wanted)
    if rule is not None:
        return rule
    n_spheres = int(np.clip(wanted // (2 * n_factors), 2, 4))
    half_squares, shares = roots_genlaguerre(n_spheres, n_factors / 2 - 1)
    axes = random_axes(n_spheres, n_factors, np.random.default_rng(0))
    points = (np.sqrt(2 * half_squares)[:, None, None] * axes).reshape(-1, n_factors)
    weights = np.tile(np.repeat(shares, n_factors), 2)
    return np.vstack([points, -points]), weights / weights.sum()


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
    proposal = Proposal(block, parameters)
    # With the nodes turned at random for each respondent, errors average out instead of adding up.
    turns = random_axes(block.n_rows, n_factors, np.random.default_rng(block.first_row))
    for node, node_weight in zip(*nodes, strict=True):
        theta, log_ratio = proposal.at(turns @ node)
        thetas.append(theta.astype(dtype))
        slopes.append(cell_scores(block.cells, table, block.pack(theta)))
        found = log_likelihoods(block.cells, table, block.pack(theta), block.weights)
        logs.append(np.log(node_weight) + log_ratio + block.unpack(found[0])[:, 0])
    shares = np.exp(np.array(logs) - np.max(logs, axis=0))
    shares = (shares / shares.sum(axis=0)).astype(dtype)  # (M, n)
    weights = shares * block.unpack(block.weights)[:, 0]
    each = (
        Sums(*item_sums(block.cells, table, block.pack(theta), block.pack(weight[:, None]), False))
        for theta, weight in zip(thetas, weights, strict=True)
    )
    sums = sum(each, next(each))

    at_nodes = _AtNodes(np.stack(thetas, axis=-1), np.stack(slopes, axis=-1))
    rows, items = block.positions()
    missing: list[Floats] = []
    for group in groups:
        own = (items >= group.items[0]) & (items <= group.items[-1]) & (block.cells.codes > 0)
        cells = np.flatnonzero(own)
        answers = (cells, rows[cells], items[cells])
        present, scores = _scores(group, parameters, at_nodes, *answers)
        scores -= np.einsum("pim,mi->pi", scores, shares[:, present])[:, :, None]
        scores *= np.sqrt(weights.T[present])
        flat = scores.reshape(len(scores), -1)
        missing.append((flat @ flat.T).astype(np.float64))
    return None, _Terms(sums, missing)


class _AtNodes(NamedTuple):
    theta: Floats  # (n, K, M)
    slopes: Floats  # (C, cells, M): see `cell_scores`


def _scores(
    group: _Group,
    parameters: Parameters,
    at_nodes: _AtNodes,
    cells: NDArray[np.intp],
    rows: NDArray[np.intp],
    items: NDArray[np.intp],
) -> tuple[NDArray[np.intp], Floats]:
    """The respondents who answered in a group, and their complete-data scores, shape (P, n, M).

    Terms that do not depend on θ are left out, as they have no posterior variance.
    """
    n_factors, theta, slopes = parameters.n_factors, *at_nodes
    present, row = np.unique(rows, return_inverse=True)
    number = np.full((len(parameters.loadings), n_factors + parameters.intercepts.shape[1] + 1), -1)
    number[group.items, group.places] = np.arange(len(group.items))
    n_parameters = len(group.items) + len(group.pairs[0])
    scores = np.zeros((n_parameters, len(present), theta.shape[2]), theta.dtype)
    for k in range(n_factors):
        on = number[items, k] >= 0
        slope = slopes[0, cells[on]]
        scores[number[items[on], k], row[on]] = slope * theta[rows[on], k]
    for t, slope in enumerate(slopes[1:]):
        on = number[items, n_factors + t] >= 0
        scores[number[items[on], n_factors + t], row[on]] = slope[cells[on]]
    pulled = parameters.prior.precisions[0].astype(theta.dtype) @ theta[present]
    first, second = group.pairs
    scores[len(group.items) :] = (pulled[:, first] * pulled[:, second]).swapaxes(0, 1)
    return present, scores


def _complete_information(
    group: _Group, models: Floats, parameters: Parameters, sums: Sums, control: Control
) -> Floats:
    from scipy.linalg import block_diag

    same_item = group.items[:, None] == group.items
    of_items = models[group.items[:, None], group.places[:, None], group.places] * same_item
    of_items += np.diag(control.slope_precision * (group.places < parameters.n_factors))
    precision = parameters.prior.precisions[0]
    scatter = precision @ sums.second_moments @ precision
    k, m = group.pairs

    def paired(left: Floats, right: Floats) -> Floats:
        return left[np.ix_(k, k)] * right[np.ix_(m, m)] + left[np.ix_(k, m)] * right[np.ix_(m, k)]

    of_pairs = (
        paired(precision, scatter)
        + paired(scatter, precision)
        - sums.size * paired(precision, precision)
    )
    return block_diag(of_items, of_pairs) if len(k) else of_items


def _inverse_diagonal(information: Floats) -> Floats:
    """Variances, NaN for parameters that lean on a direction without information."""
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-12))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    informed = values > 1e-6
    variances = (vectors[:, informed] ** 2 / values[informed]).sum(axis=1) * scale**2
    return np.where((vectors[:, ~informed] ** 2).sum(axis=1) > 1e-4, np.nan, variances)
