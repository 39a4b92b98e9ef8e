"""Integrating a facet out at every node of the other factors.

Given those, the facets are independent, and each is an integral in one dimension over its own few
items (Gibbons and Hedeker, 1992; Cai, 2010, both in Psychometrika).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import EStepSums, block_log_likelihoods, block_sums
from pybjme._kernels.layout import Floats, ItemTable, NormalPrior, hermite_rule, triangle_position
from pybjme._model.parameters import Parameters

Numbers = NDArray[np.intp]

_MOST_NODES = 15


class ItemSubset(NamedTuple):
    """Some items as a test of their own, in some of the factors."""

    items: Numbers
    factors: Numbers
    block: RespondentBlock
    table: ItemTable

    @classmethod
    def of(
        cls, block: RespondentBlock, table: ItemTable, items: Numbers, factors: Numbers
    ) -> "ItemSubset":
        """From the block and the table of all items."""
        kinds = table.kinds._replace(
            codes=table.kinds.codes[items], n_categories=table.kinds.n_categories[items]
        )
        slopes, logit_slopes = (
            v[np.ix_(items, factors)] for v in (table.loadings, table.logit_slopes)
        )
        own = table._replace(
            loadings=slopes,
            logit_slopes=logit_slopes,
            kinds=kinds,
            n_dense=len(factors),
            categories=table.categories[items],
            n_nodes=table.n_nodes[items],
        )
        return cls(items, factors, block.of_items(items), own)

    def log_likelihoods(self, thetas: Floats) -> Floats:
        """At points of shape (tiles, …, factors, width); shape (tiles, …, width)."""
        layers = thetas.reshape(-1, *thetas.shape[-2:])
        found = block_log_likelihoods(self.block, layers, self.table)[0]
        return found.reshape(*thetas.shape[:-2], -1)

    def add_sums(
        self, total: EStepSums, thetas: Floats, weights: Floats, n_dense: int
    ) -> EStepSums:
        """Put the items' sums into `total`, and return them as they are in the part's own model."""
        layers = thetas.reshape(-1, *thetas.shape[-2:])
        weights = weights.astype(thetas.dtype, copy=False).reshape(len(layers), 1, -1)
        sums = block_sums(self.block, self.table, layers, weights, self.table.loadings)
        items, factors, n = self.items, self.factors, total.working.shape[1]
        entries = [triangle_position(k, m, n_dense) for k in factors for m in factors if m <= k]
        columns = np.ix_(items, np.arange(sums.thresholds.shape[1]), np.r_[factors, n, n + 1])
        total.thresholds[columns] = sums.thresholds
        total.pairs[items], total.working[np.ix_(items, factors)] = sums.pairs, sums.working
        total.curvature[np.ix_(items, np.array(entries, np.intp))] = sums.curvature
        return sums


class FacetNodes:
    """Q nodes of facet k around its Gaussian posterior, at each of M nodes of the other factors.

    `placed` is from `place_nodes`: θ (tiles, M, K, width) with the facet at its mean there, and the
    standard deviations (tiles, K, width).
    """

    def __init__(
        self,
        block: RespondentBlock,
        table: ItemTable,
        prior: NormalPrior,
        placed: tuple,
        k: int,
        n_nodes: int,
    ) -> None:
        thetas, deviations = placed
        items = np.flatnonzero(table.loadings[:, k])
        self._part = ItemSubset.of(
            block, table, items, np.flatnonzero(table.loadings[items].any(axis=0))
        )
        rule = hermite_rule(n_nodes).astype(thetas.dtype)
        points, self._weights = rule[:, :1], rule[:, 1:]
        self._k, self._thetas, self._steps = k, thetas, deviations[:, None, None, k] * points
        mean, precision = (value.astype(thetas.dtype) for value in prior[:2])
        pull = precision[k, k] * (thetas[:, :, None, k] - mean[k] + self._steps / 2)
        # log(likelihood × prior / Gaussian), less the prior's and the Gaussian's at the mean.
        logs = self._part.log_likelihoods(self._points()) - pull * self._steps + points**2 / 2
        top = logs.max(axis=2, keepdims=True)
        self._shares = self._weights * np.exp(np.maximum(logs - top, -60))
        total = self._shares.sum(axis=2, keepdims=True)
        self._shares /= total
        # The log of the mean ratio, and the mean of its log; shapes (tiles, M, width).
        self.log_mean, self.mean_log = (top + np.log(total))[:, :, 0], self._weights[:, 0] @ logs

    def step_moments(self) -> tuple[Floats, Floats]:
        """At each of the M nodes, the mean and the mean square of the facet less its value in θ."""
        weighted = self._shares * self._steps
        return weighted.sum(axis=2), (weighted * self._steps).sum(axis=2)

    def add_sums(
        self, total: EStepSums, true: Floats, gaussian: Floats | None, n_dense: int
    ) -> None:
        """The sums under the posterior, less any under the Gaussian, from weights on M nodes."""
        weights = true[:, :, None] * self._shares
        if gaussian is not None:
            weights -= gaussian[:, :, None] * self._weights
        own = self._part.add_sums(total, self._points(), weights, n_dense)
        k, n_factors = self._k, total.working.shape[1]
        total.totals[k] = own.first_moments[-1]
        total.totals[n_factors + 1 + triangle_position(k, k, n_dense)] = own.totals[-1]

    def _points(self) -> Floats:
        """Shape (tiles, M, Q, the part's factors, width). Kept for all facets, they fill memory."""
        points = self._thetas[:, :, None, self._part.factors].repeat(len(self._weights), axis=2)
        points[:, :, :, -1] += self._steps
        return points


def facet_nodes(parameters: Parameters) -> Numbers:
    """Q for each facet. The steeper its items, the more skewed is its posterior."""
    n = parameters.n_dense
    squares = parameters.loadings[:, n:] ** 2 * parameters.covariance.diagonal()[n:]
    steepest = np.sqrt((squares * parameters.kinds.logit_ranges).max(axis=0))
    return np.minimum(4 + 1.5 * steepest, _MOST_NODES).astype(np.intp)
