"""The two parts of Louis's identity, summed over the respondents of a block.

The *complete-data gradient* is that of log P(answers, θ) in the parameters. Its posterior mean is
the *marginal gradient*, that of the respondent's log-likelihood. The information is the posterior
mean of the complete-data information, less the *missing information*: the posterior covariance of
the complete-data gradient. Both are taken over the same nodes, so their errors cancel.

The parameters are those of one group, in this order: each item's estimated slopes and intercepts;
the `pairs`, which name the entries of the factors' covariances, means and regression that can move;
and the shares of any careless classes. A tile has n respondents in `width` columns, with M nodes
each. The `shares` of those nodes are their posterior probabilities. With facets they may be nodes
of the other, *dense* factors alone, at each of which every facet is integrated out.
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
from pybjme._integration.facets import facet_sets
from pybjme._integration.information_rule import InformationRule
from pybjme._integration.nodes import Nodes
from pybjme._integration.posterior import Posterior
from pybjme._integration.prior_terms import PriorGradients
from pybjme._integration.sketch import sketch_for, sketched
from pybjme._kernels.facet_gradients import conditional_gradients
from pybjme._kernels.lanes import WIDTH
from pybjme._kernels.layout import Floats, ItemTable
from pybjme._kernels.nodes import Sketch, gradient_deviations, seen_products
from pybjme._model.chain import Pairs
from pybjme._model.parameters import Parameters
from pybjme._responses.parts import dense


class LouisSums(NamedTuple):
    """The two parts of Louis's identity, as weighted sums over some respondents."""

    complete: EStepSums  # under the true posterior; the complete-data information follows from them
    # The missing information: of all parameters in one matrix, or item by item as (J, D, D).
    missing: Floats

    def __add__(self, other: "LouisSums") -> "LouisSums":  # type: ignore[override]
        return LouisSums(self.complete + other.complete, self.missing + other.missing)


@dataclass(frozen=True)
class InformationTask:
    """The model, the parameters and the rule for which gradients and information are computed."""

    parameters: Parameters
    is_estimated: NDArray[np.bool_]  # (J, K + C − 1): which slopes and intercepts have a gradient
    pairs: Pairs
    rule: InformationRule
    in_one_matrix: bool  # all parameters together, and not item by item
    n_random_columns: tuple[int, ...]  # of each group's sketch; zero keeps a column for each node
    usual_weight: float  # that of an ordinary row; on spheres, much heavier rows are split
    control: Control


class ItemGradients(NamedTuple):
    """The items' complete-data gradients in one tile, in the form that the task asks for.

    The first two are empty if the task is item by item, and the last is empty if it is not.
    """

    # (item parameters + pairs, columns × width): the centred, weighted and sketched gradients. The
    # rows of the pairs are left for the caller to fill.
    deviations: Floats
    means: Floats  # (item parameters, width): the posterior means
    covariances: Floats  # (J, D, D): each item's missing information, for D parameters at most


def louis_terms(block: RespondentBlock, _: None, task: InformationTask) -> tuple[None, ByGroup]:
    """A pass that gives a block's exact E-step sums and missing information, under its group."""
    group = task.parameters.group_of(block.group)
    posterior = Posterior.settled(block, None, task.parameters)
    n_random = task.n_random_columns[group]
    tiles = task.rule.tiles_for_covariances(
        posterior, int(task.is_estimated.sum()), task.usual_weight, is_sketched=n_random > 0
    )
    by_tile = []
    for tile in tiles:
        nodes = tile.nodes()
        sketch = sketch_for(tile.posterior.block, tile.rule, n_random)
        complete = nodes.e_step_sums()
        missing = _missing_information(nodes, nodes.shares()[0], sketch, task)
        by_tile.append(LouisSums(complete, missing))
    return None, ByGroup({group: sum(by_tile[1:], by_tile[0])})


def marginal_gradients(block: RespondentBlock, task: InformationTask) -> Floats:
    """Each respondent's unweighted gradient of their log-likelihood, shape (parameters, n).

    The rows are the items' parameters, the pairs and any careless shares, as in `Chain.of_group`.
    With careless classes the likelihood is that of the mixture. The block must be dense.
    """
    posterior = Posterior.settled(block, None, task.parameters)
    n_item_parameters = task.is_estimated.sum()
    n_rows = n_item_parameters + len(task.pairs[0])
    gradients = np.empty((n_rows, block.n_rows), block.weights.dtype)
    for respondents, tile in task.rule.tiles_for_means(posterior):
        gradients[:, respondents] = _mean_gradients(tile.nodes(), task)
    gradients[:n_item_parameters] += _gradients_of_constants(
        block, posterior.parameters, task.is_estimated
    )
    class_shares = posterior.parameters.shares
    if not class_shares.any():
        return gradients
    likelihoods = class_likelihoods_of(posterior, task.control)
    attentive = likelihoods.memberships(class_shares)[0]
    return np.vstack([gradients * attentive, likelihoods.share_gradients(class_shares)])


def _mean_gradients(nodes: Nodes, task: InformationTask) -> Floats:
    """The posterior means of one tile's complete-data gradients, shape (parameters, n).

    The rows are the items' parameters and the pairs. The families' constants are left out.
    """
    shares = nodes.shares()[0]
    no_columns = Sketch(np.zeros(1, np.int64), np.zeros(0, np.int64), shares[:0])
    item_means = item_gradients(nodes, shares, no_columns, task).means
    prior_means = PriorGradients(nodes, task.pairs, no_columns).means(shares)
    return np.vstack([item_means, prior_means])[:, : nodes.posterior.block.n_rows]


def item_gradients(
    nodes: Nodes, shares: Floats, sketch: Sketch, task: InformationTask
) -> ItemGradients:
    """Compute the items' complete-data gradients at the nodes of one tile, and centre them.

    Each node's deviation from the posterior mean is multiplied by the root of its share, from
    `shares` (M, width), times the respondent's weight. For one matrix the deviations are returned,
    times the `sketch`. Item by item, only the sums of their products are.
    """
    block, dtype, width = nodes.posterior.block, shares.dtype, shares.shape[1]
    table = _item_table(nodes, task)
    n_estimated = task.is_estimated.sum(axis=1)
    most_per_item = int(n_estimated.max())
    if task.in_one_matrix:
        n_item_parameters = int(n_estimated.sum())
        n_rows = n_item_parameters + len(task.pairs[0])
        n_item_matrices = 0
    else:
        n_item_parameters = n_rows = 0
        n_item_matrices = len(n_estimated)
    n_columns = len(sketch.starts) - 1
    deviations = np.empty((n_rows, n_columns * width), dtype)
    means = np.zeros((n_item_parameters, width), dtype)
    covariances = np.zeros((n_item_matrices, most_per_item, most_per_item))
    root_weights = np.sqrt(shares * block.weights[0])
    workspace = np.empty((most_per_item, shares.size), dtype)
    gradient_deviations(
        block.cells,
        table,
        nodes.thetas,
        shares,
        root_weights,
        n_estimated,
        workspace,
        sketch.times(root_weights),
        deviations.reshape(-1, width),
        means,
        covariances,
    )
    return ItemGradients(deviations, means, covariances)


def _item_table(nodes: Nodes, task: InformationTask) -> ItemTable:
    """The items for the kernels, which skip a zero slope: one that is estimated is made tiny.

    That happens where a slope is zero only in this group.
    """
    parameters = nodes.posterior.parameters
    table, _ = parameters.tabulate(POINT, nodes.thetas.dtype)
    table.loadings[task.is_estimated[:, : parameters.n_factors] & (table.loadings == 0)] = 1e-15
    return table


def _given_dense_factors(
    nodes: Nodes, shares: Floats, task: InformationTask
) -> tuple[Floats, Floats]:
    """The gradients' means and summed covariances given the dense nodes of one tile.

    The shapes are (rows, M, width) and (rows, rows). The rows are the items' parameters, and then
    each facet's mean and variance.
    """
    block, parameters = nodes.posterior.block, nodes.posterior.parameters
    n_points = np.array([facet.steps.shape[2] for facet in nodes.facets])
    on_facets = parameters.loadings[:, parameters.n_dense :].astype(shares.dtype)
    means, covariances = conditional_gradients(
        block.cells,
        _item_table(nodes, task),
        parameters.normal,
        nodes.thetas,
        (shares * block.weights[0])[:, None],
        facet_sets(on_facets, n_points),
        np.concatenate([facet.steps[0, 0] for facet in nodes.facets]),
        np.concatenate([facet.shares[0] for facet in nodes.facets], axis=1),
        np.r_[0, task.is_estimated.sum(axis=1).cumsum()],
    )
    return np.ascontiguousarray(means.swapaxes(0, 1)), covariances


def _add_within_facets(
    covariance: Floats, within_facets: Floats, n_item_parameters: int, facet_pairs: Pairs
) -> None:
    """Add the covariances given the dense factors to `covariance`, in place.

    Both matrices begin with the items' parameters. After those, `facet_pairs` says which rows of
    the first belong to facets, and where they are in the second.
    """
    items = slice(n_item_parameters)
    rows, places = n_item_parameters + np.array(facet_pairs)
    covariance[items, items] += within_facets[items, items]
    covariance[items, rows] += within_facets[items, places]
    covariance[rows, items] += within_facets[places, items]
    covariance[np.ix_(rows, rows)] += within_facets[np.ix_(places, places)]


def _missing_information(
    nodes: Nodes, shares: Floats, sketch: Sketch, task: InformationTask
) -> Floats:
    """The posterior covariance of the complete-data gradient, as a weighted sum over one tile.

    It is one matrix over all parameters, or if the task says so one for each item. Parts of a
    gradient that are free of θ drop out, unless there are careless classes.
    """
    block, parameters = nodes.posterior.block, nodes.posterior.parameters
    n_item_parameters = int(task.is_estimated.sum())
    if nodes.facets:
        # The covariance of the means given the dense factors, plus the covariance given them.
        given_dense, within_facets = _given_dense_factors(nodes, shares, task)
        of_items, of_facets = np.split(given_dense, [n_item_parameters])
        prior_gradients = PriorGradients(nodes, task.pairs, sketch, of_facets)
        deviations, item_means = sketched(of_items, shares, block.weights[0], sketch)
        deviations = np.vstack([deviations, prior_gradients.deviations(shares)])
        covariance = _cross_products(deviations, block, task.is_estimated)
        _add_within_facets(
            covariance, within_facets, n_item_parameters, prior_gradients.facet_pairs
        )
    else:
        deviations, item_means, item_covariances = item_gradients(nodes, shares, sketch, task)
        if not task.in_one_matrix:
            return item_covariances
        prior_gradients = PriorGradients(nodes, task.pairs, sketch)
        deviations[n_item_parameters:] = prior_gradients.deviations(shares)
        covariance = _cross_products(deviations, block, task.is_estimated)
    covariance[n_item_parameters:, n_item_parameters:] -= prior_gradients.rule_error()
    if not parameters.shares.any():
        return covariance
    gradients = np.vstack([item_means, prior_gradients.means(shares)])[:, : block.n_rows]
    gradients[:n_item_parameters] += _gradients_of_constants(block, parameters, task.is_estimated)
    return _with_missing_class(covariance, gradients, nodes.posterior, task.control)


def _with_missing_class(
    covariance: Floats, gradients: Floats, posterior: Posterior, control: Control
) -> Floats:
    """Extend the missing information `covariance` by what not knowing who is careless adds.

    A respondent's gradient is g, from `gradients` (parameters, n), if they are attentive, which has
    the probability p, and is zero if they are careless. That adds p (1 − p) g gᵀ, of which the
    first p is already in the weights. Rows and columns are appended for the classes' shares, with
    their covariances with the other gradients. The block among the shares is left at zero.
    """
    class_shares = posterior.parameters.shares
    likelihoods = class_likelihoods_of(posterior, control)
    weighted = gradients * likelihoods.weights
    careless = 1 - likelihoods.memberships(class_shares)[0]
    covariance = covariance + (weighted * careless) @ gradients.T
    # The shares' mean gradient, less the −1 / (1 − Σ shares) that an attentive respondent has.
    share_excess = likelihoods.share_gradients(class_shares) + 1 / (1 - class_shares.sum())
    with_shares = -weighted @ share_excess.T
    n_classes = with_shares.shape[1]
    return np.block([[covariance, with_shares], [with_shares.T, np.zeros((n_classes, n_classes))]])


def _cross_products(
    deviations: Floats, block: RespondentBlock, is_estimated: NDArray[np.bool_]
) -> Floats:
    """`deviations` (parameters, columns × width) times its transpose, for a block of one tile.

    In a sparse block, the entries for an item that a respondent did not answer were never written.
    They count as zero, and only the others are multiplied.
    """
    if block.cells.columns is None:
        return deviations @ deviations.T
    n_parameters = len(deviations)
    is_answered = dense(block.codes(np.arange(block.n_rows))).T > 0
    item_of_parameter = np.nonzero(is_estimated)[0]
    is_seen = np.ones((n_parameters, block.n_rows), bool)  # the pairs' rows are seen by all
    is_seen[: len(item_of_parameter)] = is_answered[item_of_parameter]
    starts = np.r_[0, np.cumsum(is_seen.sum(axis=0) // WIDTH + 1)]
    lower = np.zeros((n_parameters, n_parameters + 1), deviations.dtype)
    width = block.weights.shape[2]
    seen_products(deviations.reshape(n_parameters, -1, width), is_seen, starts, lower)
    products = lower[:, :n_parameters] + lower[:, :n_parameters].T
    np.fill_diagonal(products, lower.diagonal())
    return products


def _gradients_of_constants(
    block: RespondentBlock, parameters: Parameters, is_estimated: NDArray[np.bool_]
) -> Floats:
    """The gradient of the part of log P that is free of η, shape (item parameters, n).

    The kernels leave that part out. It depends only on the intercepts and the answer, so it is
    differentiated once for each category by central differences, and looked up for each answer.
    """
    n_items, n_intercepts = parameters.intercepts.shape
    n_codes = parameters.n_categories.max() + 1
    step = 1e-9  # under the width of a category that has only a trace of an answer

    def constants_at(intercepts: Floats) -> Floats:
        return replace(parameters, intercepts=intercepts).tabulate(POINT, np.float64)[1]

    # By item, parameter and code. Code 0 is a missing answer, and keeps a derivative of zero.
    derivatives = np.zeros((n_items, parameters.n_factors + n_intercepts, n_codes))
    for t, move in enumerate(step * np.eye(n_intercepts)):
        upper = constants_at(parameters.intercepts + move)
        lower = constants_at(parameters.intercepts - move)
        derivatives[:, parameters.n_factors + t, 1:] = (upper - lower) / (2 * step)
    by_code = derivatives[is_estimated].astype(block.weights.dtype)
    item_of_parameter = np.nonzero(is_estimated)[0]
    codes = dense(block.codes(np.arange(block.n_rows))).T[item_of_parameter]
    row_starts = by_code.shape[1] * np.arange(len(by_code))[:, None]
    return by_code.take(codes + row_starts)
