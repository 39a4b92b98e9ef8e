"""Integrating a facet out at every node of the other factors.

Given those *dense* factors, the facets are independent, and each is an integral in one dimension
over its own few items (Gibbons and Hedeker, 1992; Cai, 2010, both in Psychometrika).

The dense factors have M nodes, and at each of them a facet has Q. Respondents lie in tiles of
`width` columns. The *ratio* at a node is likelihood × prior / q, where q is the respondent's
Gaussian posterior, and a node's *share* is its posterior probability.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import EStepSums, block_log_likelihoods, block_sums
from pybjme._kernels.facets import FacetSets
from pybjme._kernels.layout import Floats, ItemTable, NormalPrior, hermite_rule, triangle_position
from pybjme._model.parameters import Parameters

Numbers = NDArray[np.intp]

_MOST_NODES = 15


class ItemSubset(NamedTuple):
    """Some items as a test by themselves, in some of the factors."""

    items: Numbers  # their numbers in the whole test
    factors: Numbers  # their numbers in the whole model
    block: RespondentBlock  # the answers to these items
    table: ItemTable  # these items' parameters, with slopes only on these factors

    @classmethod
    def of(
        cls, block: RespondentBlock, table: ItemTable, items: Numbers, factors: Numbers
    ) -> "ItemSubset":
        """Cut the `items` and `factors` out of the whole test's block and table.

        All of the subset's factors count as dense.
        """
        kinds = table.kinds._replace(
            codes=table.kinds.codes[items],
            n_categories=table.kinds.n_categories[items],
            n_intercepts=table.kinds.n_intercepts[items],
        )
        subset_table = table._replace(
            loadings=table.loadings[items[:, None], factors],
            logit_slopes=table.logit_slopes[items[:, None], factors],
            kinds=kinds,
            n_dense=len(factors),
            categories=table.categories[items],
            n_nodes=table.n_nodes[items],
        )
        return cls(items, factors, block.of_items(items), subset_table)

    def log_likelihoods(self, thetas: Floats) -> Floats:
        """Σ log P over the subset's items at `thetas` (tiles, …, factors, width).

        The result has shape (tiles, …, width), and lacks the families' constants.
        """
        layers = thetas.reshape(-1, *thetas.shape[-2:])
        by_layer = block_log_likelihoods(self.block, layers, self.table)[0]
        return by_layer.reshape(*thetas.shape[:-2], -1)

    def write_sums(
        self, whole: EStepSums, thetas: Floats, weights: Floats, n_dense: int
    ) -> EStepSums:
        """Compute the subset's E-step sums, copy its items' into `whole`, and return them all.

        The nodes `thetas` (tiles, …, factors, width) count with `weights` (tiles, …, width).
        `whole` holds the sums of the whole model, which has `n_dense` dense factors. The factors'
        moments are not copied. The result is in the subset's numbering of items and factors.
        """
        layers = thetas.reshape(-1, *thetas.shape[-2:])
        weights = weights.astype(thetas.dtype, copy=False).reshape(len(layers), 1, -1)
        sums = block_sums(self.block, self.table, layers, weights, self.table.loadings)

        factors, by_item = self.factors.tolist(), self.items[:, None]
        n_factors = whole.working.shape[1]
        # An intercept has a sum for each factor, and two further ones.
        intercept_columns = [*factors, n_factors, n_factors + 1]
        whole.thresholds[by_item, :, intercept_columns] = sums.thresholds.mT
        whole.pairs[self.items] = sums.pairs
        whole.working[by_item, factors] = sums.working
        triangle = [triangle_position(k, m, n_dense) for k in factors for m in factors if m <= k]
        whole.curvature[by_item, triangle] = sums.curvature
        return sums


class FacetNodes:
    """Q Gauss-Hermite nodes of facet k around its Gaussian posterior, at each of M dense nodes.

    `thetas` (tiles, M, K, width) are those M nodes, with the facet at its mean under q given the
    dense factors. `deviations` (tiles, K, width) holds its standard deviation given them.

    Attributes
    ----------
    steps : (tiles, 1, Q, width)
        How far the Q nodes lie from the facet's mean under q.
    shares : (tiles, M, Q, width)
        Their posterior probabilities, given the dense node.
    log_mean_ratio : (tiles, M, width)
        What integrating the facet out adds to a dense node's log ratio. It is the log of the mean,
        over the Q nodes, of the facet's items' likelihood times the change in prior / q.
    mean_log_ratio : (tiles, M, width)
        The mean of the logs of the same, which is the facet's part of the variational bound.
    """

    def __init__(
        self,
        block: RespondentBlock,
        table: ItemTable,
        prior: NormalPrior,
        thetas: Floats,
        deviations: Floats,
        k: int,
        n_nodes: int,
    ) -> None:
        items = np.flatnonzero(table.loadings[:, k])
        factors = np.append(np.flatnonzero(table.loadings[items, :k].any(axis=0)), k)
        rule = hermite_rule(n_nodes).astype(thetas.dtype)
        points = rule[:, :1]
        self._subset = ItemSubset.of(block, table, items, factors)
        self._k = k
        self._thetas = thetas
        self._rule_weights = rule[:, 1:]  # (Q, 1)
        self.steps = deviations[:, None, None, k] * points

        # A step lowers the log prior by its length times the prior's slope half way along it,
        # and lowers log q by half the square of its standard normal point. `_kernels/facets.py`
        # does the same without keeping the nodes.
        mean, precision = prior.mean.astype(thetas.dtype), prior.precision.astype(thetas.dtype)
        prior_slopes = precision[k, k] * (thetas[:, :, None, k] - mean[k] + self.steps / 2)
        log_likelihoods = self._subset.log_likelihoods(self._subset_thetas())
        log_ratios = log_likelihoods - prior_slopes * self.steps + points**2 / 2
        peak = log_ratios.max(axis=2, keepdims=True)
        self.shares = self._rule_weights * np.exp(np.maximum(log_ratios - peak, -60))
        mass = self.shares.sum(axis=2, keepdims=True)
        self.shares /= mass
        self.log_mean_ratio = (peak + np.log(mass))[:, :, 0]
        self.mean_log_ratio = self._rule_weights[:, 0] @ log_ratios

    def step_moments(self) -> tuple[Floats, Floats]:
        """The posterior mean and mean square of the facet less its Gaussian mean.

        Both are given each of the dense nodes, and have shape (tiles, M, width).
        """
        weighted_steps = self.shares * self.steps
        return weighted_steps.sum(axis=2), (weighted_steps * self.steps).sum(axis=2)

    def write_sums(
        self, whole: EStepSums, true_weights: Floats, gaussian_weights: Floats | None, n_dense: int
    ) -> None:
        """Write the E-step's sums of the facet's items, and its two moments, into `whole`.

        `true_weights` (tiles, M, width) are the dense nodes' weights under the true posterior, and
        are spread over the Q nodes by their shares. Any `gaussian_weights` are spread by the rule's
        weights and subtracted, which gives the sums less those under q.
        """
        weights = true_weights[:, :, None] * self.shares
        if gaussian_weights is not None:
            weights -= gaussian_weights[:, :, None] * self._rule_weights
        sums = self._subset.write_sums(whole, self._subset_thetas(), weights, n_dense)
        k, n_factors = self._k, whole.working.shape[1]
        # `totals` holds the first moments, then the summed weight, then the triangle of the second.
        whole.totals[k] = sums.first_moments[-1]
        whole.totals[n_factors + 1 + triangle_position(k, k, n_dense)] = sums.totals[-1]

    def _subset_thetas(self) -> Floats:
        """θ at all M × Q nodes in the factors of the facet's items; (tiles, M, Q, factors, width).

        They are built anew for each use, as keeping them for all facets would fill the memory.
        """
        n_nodes = len(self._rule_weights)
        thetas = self._thetas[:, :, None, self._subset.factors].repeat(n_nodes, axis=2)
        thetas[:, :, :, -1] += self.steps
        return thetas


def facet_nodes(parameters: Parameters) -> Numbers:
    """The number of nodes Q for each facet: 4 + 1.5 s, rounded down, and at most 15.

    s is the largest of the facet's slopes, times the facet's standard deviation and the root of the
    item's range of logits. The steeper the items, the more skewed is the facet's posterior.
    """
    n_dense = parameters.n_dense
    variances = parameters.covariance.diagonal()[n_dense:]
    squared_slopes = parameters.loadings[:, n_dense:] ** 2 * variances
    steepest = np.sqrt((squared_slopes * parameters.kinds.logit_ranges).max(axis=0))
    return np.minimum(4 + 1.5 * steepest, _MOST_NODES).astype(np.intp)


def facet_sets(slopes: Floats, n_nodes: Numbers) -> FacetSets:
    """List for the kernels each facet's items, by their `slopes` (J, F), and its rule."""
    facets, items = np.nonzero(slopes.T)
    without_facet = np.flatnonzero(~slopes.any(axis=1))
    return FacetSets(
        items=np.concatenate([without_facet, items]),
        item_starts=len(without_facet) + facets.searchsorted(np.arange(len(n_nodes) + 1)),
        rules=np.vstack([hermite_rule(n) for n in n_nodes.tolist()]).astype(slopes.dtype),
        rule_starts=np.r_[0, n_nodes.cumsum()],
    )
