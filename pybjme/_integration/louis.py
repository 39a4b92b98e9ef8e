"""The two parts of Louis's identity, summed over the respondents of a block.

The information is the posterior mean of the complete-data information less the posterior covariance
of the complete-data score. Both are taken over the same nodes, so their errors cancel.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import POINT, EStepSums
from pybjme._engine.sample import ByGroup
from pybjme._integration.careless import class_likelihoods_of
from pybjme._integration.nodes import Nodes
from pybjme._integration.posterior import Posterior
from pybjme._integration.prior_terms import PriorGradients
from pybjme._integration.rule_choice import InformationRule
from pybjme._integration.sketch import sketch_for
from pybjme._kernels.lanes import WIDTH
from pybjme._kernels.layout import Floats
from pybjme._kernels.nodes import Sketch, gradient_deviations, seen_products
from pybjme._model.chain import Pairs
from pybjme._model.parameters import Parameters
from pybjme._responses.parts import dense


class LouisSums(NamedTuple):
    """The two parts."""

    sums: EStepSums
    # The scores' covariance: of the items, the pairs and any shares together, or item by item.
    missing: Floats

    def __add__(self, other: "LouisSums") -> "LouisSums":  # type: ignore[override]
        return LouisSums(self.sums + other.sums, self.missing + other.missing)


@dataclass(frozen=True)
class InformationTask:
    """What `louis_terms` is to compute."""

    parameters: Parameters
    estimated: NDArray[np.bool_]  # (J, K + C − 1): of the slopes and intercepts
    pairs: Pairs
    rule: InformationRule
    together: bool  # all parameters in one matrix, and not item by item
    n_random: tuple[int, ...]  # each group's columns; see `sketch_for`
    unit: float  # the weight of an ordinary row
    control: Control


def louis_terms(block: RespondentBlock, _: None, task: InformationTask) -> tuple[None, ByGroup]:
    """A pass that gives each group's `LouisSums`."""
    group, terms = task.parameters.group_of(block.group), []
    posterior, n_random = Posterior.settled(block, None, task.parameters), task.n_random[group]
    n_gradients = int(task.estimated.sum())
    for tile in task.rule.tiles_for_covariances(posterior, n_gradients, task.unit, n_random > 0):
        nodes, sketch = tile.nodes(), sketch_for(tile.posterior.block, tile.rule, n_random)
        shares = nodes.shares()
        terms.append(
            LouisSums(nodes.e_step_sums(), _score_covariance(nodes, shares[0], sketch, task))
        )
    return None, ByGroup({group: sum(terms[1:], terms[0])})


def marginal_gradients(block: RespondentBlock, task: InformationTask) -> Floats:
    """Each respondent's derivatives of their log-likelihood, as the rows of `Chain.of_group` are.

    The block must be dense. Shape (parameters, n), without the weights.
    """
    posterior = Posterior.settled(block, None, task.parameters)
    parameters = posterior.parameters
    scores = np.empty(
        (task.estimated.sum() + len(task.pairs[0]), block.n_rows), block.weights.dtype
    )
    for rows, tile in task.rule.tiles_for_means(posterior):
        scores[:, rows] = _mean_scores(tile.nodes(), task)
    scores[: task.estimated.sum()] += _constant_scores(block, parameters, task.estimated)
    if not (classes := parameters.shares).any():
        return scores
    likelihoods = class_likelihoods_of(posterior, task.control)
    attentive = likelihoods.memberships(classes)[0]
    return np.vstack([scores * attentive, likelihoods.share_gradients(classes)])


def _mean_scores(nodes: Nodes, task: InformationTask) -> Floats:
    """The posterior means of one tile's complete-data scores, shape (parameters, n)."""
    shares, integers = nodes.shares()[0], np.zeros(1, np.int64)
    no_columns = Sketch(integers, integers[:0], shares[:0])
    of_items = item_gradients(nodes, shares, no_columns, task)[1]
    of_prior = PriorGradients(nodes, task.pairs, no_columns).means(shares)
    return np.vstack([of_items, of_prior])[:, : nodes.posterior.block.n_rows]


def item_gradients(
    nodes: Nodes, shares: Floats, sketch: Sketch, task: InformationTask
) -> tuple[Floats, ...]:
    """What `gradient_deviations` fills for one tile, with room for the pairs' deviations."""
    block, parameters, dtype = nodes.posterior.block, nodes.posterior.parameters, shares.dtype
    table, _ = parameters.tabulate(POINT, dtype)
    # The kernel skips a zero slope, but one that is zero only in this group must keep its row.
    table.loadings[task.estimated[:, : parameters.n_factors] & (table.loadings == 0)] = 1e-15
    n_estimated, together = task.estimated.sum(axis=1), task.together
    n_of_items, most, width = int(n_estimated.sum()), int(n_estimated.max()), shares.shape[1]
    n_columns = (len(sketch.starts) - 1) * width
    scores = np.empty((n_of_items + len(task.pairs[0]) if together else 0, n_columns), dtype)
    means = np.zeros((n_of_items if together else 0, width), dtype)
    own = np.zeros((0 if together else len(n_estimated), most, most))
    roots = np.sqrt(shares * block.weights[0])
    of_nodes = (nodes.thetas, shares, roots, n_estimated)
    room = np.empty((most, shares.size), dtype)
    outputs = scores.reshape(-1, width), means, own
    gradient_deviations(block.cells, table, *of_nodes, room, sketch.times(roots), *outputs)
    return scores, means, own


def _score_covariance(
    nodes: Nodes, shares: Floats, sketch: Sketch, task: InformationTask
) -> Floats:
    """Summed over the respondents of one tile. Parts of a score that are free of θ drop out."""
    block, parameters = nodes.posterior.block, nodes.posterior.parameters
    scores, means, own = item_gradients(nodes, shares, sketch, task)
    if not task.together:
        return own
    of_prior, n_of_items = PriorGradients(nodes, task.pairs, sketch), len(means)
    scores[n_of_items:] = of_prior.deviations(shares)
    covariance = _products(scores, block, task.estimated)
    covariance[n_of_items:, n_of_items:] -= of_prior.rule_error()
    if not (classes := parameters.shares).any():
        return covariance
    # The class is missing too, and the score of a careless respondent is zero.
    marginal = np.vstack([means, of_prior.means(shares)])[:, : block.n_rows]
    marginal[:n_of_items] += _constant_scores(block, parameters, task.estimated)
    likelihoods = class_likelihoods_of(nodes.posterior, task.control)
    weighted = marginal * likelihoods.weights
    covariance = covariance + (weighted * (1 - likelihoods.memberships(classes)[0])) @ marginal.T
    with_shares = -weighted @ (likelihoods.share_gradients(classes) + 1 / (1 - classes.sum())).T
    return np.block(
        [[covariance, with_shares], [with_shares.T, np.zeros((with_shares.shape[1],) * 2)]]
    )


def _products(scores: Floats, block: RespondentBlock, estimated: NDArray[np.bool_]) -> Floats:
    """Those of the rows, in which a sparse block has nothing for the items that were not asked."""
    if block.cells.columns is None:
        return scores @ scores.T
    n, is_seen = len(scores), np.ones((len(scores), block.n_rows), bool)
    answered = dense(block.codes(np.arange(block.n_rows))).T > 0
    is_seen[: estimated.sum()] = answered[np.nonzero(estimated)[0]]
    starts = np.r_[0, np.cumsum(is_seen.sum(axis=0) // WIDTH + 1)]
    lower = np.zeros((n, n + 1), scores.dtype)
    seen_products(scores.reshape(n, -1, block.weights.shape[2]), is_seen, starts, lower)
    products = lower[:, :n] + lower[:, :n].T
    np.fill_diagonal(products, lower.diagonal())
    return products


def _constant_scores(
    block: RespondentBlock, parameters: Parameters, estimated: NDArray[np.bool_]
) -> Floats:
    """The scores of the part of log P that is free of η, shape (estimated parameters, n)."""
    (n_items, n_intercepts), step = parameters.intercepts.shape, 1e-7
    slopes = np.zeros((n_items, parameters.n_factors + n_intercepts, n_intercepts + 2))
    for t, move in enumerate(step * np.eye(n_intercepts), parameters.n_factors):
        moved = (replace(parameters, intercepts=parameters.intercepts + m) for m in (move, -move))
        upper, lower = (each.tabulate(POINT, np.float64)[1] for each in moved)
        slopes[:, t, 1:] = (upper - lower) / (2 * step)
    codes = dense(block.codes(np.arange(block.n_rows)))
    by_code, items = slopes[estimated].astype(block.weights.dtype), np.nonzero(estimated)[0]
    return by_code.take(codes.T[items] + by_code.shape[1] * np.arange(len(items))[:, None])
