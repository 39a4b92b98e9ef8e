"""The true posterior of some respondents, as weights on nodes that are all kept in memory.

M nodes with the rule's weights w lie around each respondent's Gaussian posterior q. The *ratio* at
a node is r = likelihood × prior / q, so that Σ w r estimates the marginal likelihood. A node's
*share* w r / Σ w r is its posterior probability. The n respondents lie in tiles of `width` columns.

Where the rule covers only the dense factors, each facet is integrated out at every node on a rule
of its own, and r is the mean ratio over those.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.passes import POINT, EStepSums, block_log_likelihoods, block_sums
from pybjme._integration.facets import FacetNodes, ItemSubset, facet_nodes
from pybjme._integration.posterior import Posterior
from pybjme._kernels.layout import Floats
from pybjme._kernels.pairs import jackknife


@dataclass(frozen=True)
class Nodes:
    """The nodes of some respondents, with the log ratio at each."""

    posterior: Posterior
    rule_weights: Floats  # (M, 1): w
    thetas: Floats  # (tiles × M, K, width); a facet that is integrated out stands at its mean
    log_ratios: Floats  # (tiles, M, width): log r, less `log_constant` and the families' constants
    # As `log_ratios`, but over any facets' nodes the mean of the logs, not the log of the mean.
    mean_log_ratios: Floats
    log_constant: float  # the prior's −½ log det Σ
    items_without_facet: ItemSubset | None = None  # given only if `facets` are integrated out
    facets: Sequence[FacetNodes] = ()

    @classmethod
    def evaluate(
        cls,
        posterior: Posterior,
        points: Floats,
        weights: Floats,
        nodes_per_facet: NDArray[np.intp] | None = None,
    ) -> "Nodes":
        """Place standard normal `points` around the posteriors, and compute the log ratios there.

        `points` has shape (1 or tiles, M, coordinates, width), and `weights` shape (M,). If there
        are coordinates only for the dense factors, the facets are integrated out, each on its
        `nodes_per_facet` or by default on those of `facet_nodes`.
        """
        block, parameters = posterior.block, posterior.parameters
        n_coordinates = points.shape[2]
        table, _ = parameters.tabulate(POINT, posterior.state.dtype)
        thetas, log_ratios, _, deviations = posterior.place_nodes(points)
        log_constant = -parameters.conditional.log_determinants[0] / 2
        if n_coordinates == parameters.n_factors:
            log_ratios += block_log_likelihoods(block, thetas, table)[0].reshape(log_ratios.shape)
            return cls(posterior, weights[:, None], thetas, log_ratios, log_ratios, log_constant)

        thetas_by_tile = thetas.reshape(*log_ratios.shape[:2], *thetas.shape[1:])
        has_facet = table.loadings[:, n_coordinates:].any(axis=1)
        items_without_facet = ItemSubset.of(
            block, table, np.flatnonzero(~has_facet), np.arange(n_coordinates)
        )
        dense_thetas = thetas_by_tile[:, :, :n_coordinates].copy()
        log_ratios += items_without_facet.log_likelihoods(dense_thetas)
        if nodes_per_facet is None:
            nodes_per_facet = facet_nodes(parameters)
        prior = parameters.normal
        facets = [
            FacetNodes(block, table, prior, thetas_by_tile, deviations, k, n_nodes)
            for k, n_nodes in enumerate(nodes_per_facet, n_coordinates)
        ]
        return cls(
            posterior,
            weights[:, None],
            thetas,
            log_ratios + sum(facet.log_mean_ratio for facet in facets),
            log_ratios + sum(facet.mean_log_ratio for facet in facets),
            log_constant,
            items_without_facet,
            facets,
        )

    def shares(self) -> Floats:
        """Each node's posterior probability w r / Σ w r, shape (tiles, M, width)."""
        log_masses = self.log_ratios + np.log(self.rule_weights).astype(self.log_ratios.dtype)
        masses = np.exp(np.maximum(log_masses - log_masses.max(axis=1, keepdims=True), -60))
        return masses / masses.sum(axis=1, keepdims=True)

    def moments(self) -> Floats:
        """The true posterior's means, and then its variances, of all factors; shape (2, n, K)."""
        shares = self.shares()
        gaussian_means = self.posterior.state[:, : self.thetas.shape[1]]
        # Moments about the Gaussian's mean lose nothing to cancellation in single precision.
        thetas_by_tile = self.thetas.reshape(*shares.shape[:2], *gaussian_means.shape[1:])
        offsets = thetas_by_tile - gaussian_means[:, None]
        squares = offsets**2
        for k, facet in enumerate(self.facets, self.posterior.parameters.n_dense):
            mean_step, mean_squared_step = facet.step_moments()
            squares[:, :, k] += 2 * offsets[:, :, k] * mean_step + mean_squared_step
            offsets[:, :, k] += mean_step
        mean_offsets = np.einsum("tmkw,tmw->tkw", offsets, shares)
        mean_squares = np.einsum("tmkw,tmw->tkw", squares, shares)
        block = self.posterior.block
        means = block.unpack(gaussian_means + mean_offsets)
        variances = block.unpack(mean_squares - mean_offsets**2)
        return np.array([means, variances])

    def half_estimates(self) -> Floats:
        """What each half of the nodes gives each respondent, shape (2 figures, 2 halves, n).

        The first figure is log Σ w r, the log of the half's part of the marginal likelihood. The
        second is Σ w log r / Σ w, the half's estimate of the variational bound. Both lack the
        families' constants.
        """
        middle = len(self.rule_weights) // 2
        by_half = []
        for half in (slice(middle), slice(middle, None)):
            log_ratios, weights = self.log_ratios[:, half], self.rule_weights[half, 0]
            peak = log_ratios.max(axis=1)
            scaled_ratios = np.exp((log_ratios - peak[:, None]).astype(np.float64))
            log_part = peak + np.log(weights @ scaled_ratios)
            bound = weights @ self.mean_log_ratios[:, half] / weights.sum()
            by_half.append([self._by_respondent(log_part), self._by_respondent(bound)])
        return np.swapaxes(by_half, 0, 1) + self.log_constant

    def e_step_sums(self, minus_gaussian: bool = False) -> EStepSums:
        """The E-step's sums under the true posterior, for the intercepts and non-zero slopes.

        Each node counts with its share times the respondent's weight.

        `minus_gaussian` is for random nodes, and gives those sums less the same under q, where each
        node counts with the rule's weight. The shares of random nodes are biased by about one over
        their number, which a jackknife over the two halves takes out first.
        """
        block, parameters = self.posterior.block, self.posterior.parameters
        dtype = self.thetas.dtype
        table, _ = parameters.tabulate(POINT, dtype)
        shares = self.shares()
        if minus_gaussian:
            shares = np.ascontiguousarray(shares)
            jackknife(shares)
        true_weights = shares * block.weights
        if minus_gaussian:
            gaussian_weights = self.rule_weights.astype(dtype) * block.weights
            weights = true_weights - gaussian_weights
        else:
            gaussian_weights = None
            weights = true_weights

        if self.items_without_facet is None:
            weights = weights.reshape(len(self.thetas), 1, -1)
            sums = block_sums(block, table, self.thetas, weights, table.loadings)
            return sums.without_covariate_shifts(block, self.thetas, weights, parameters.normal)

        n_dense = parameters.n_dense
        sums = EStepSums.zeros(table)
        dense_thetas = self.thetas[:, :n_dense].copy()
        dense_sums = self.items_without_facet.write_sums(sums, dense_thetas, weights, n_dense)
        # `totals` holds the first moments, then the summed weight, then the triangle of the second.
        # A facet's moments with the other factors are left at zero, as no parameter needs them.
        sums.totals[:n_dense] = dense_sums.totals[:n_dense]
        weight_and_triangle = dense_sums.totals[n_dense:]
        sums.totals[parameters.n_factors :][: len(weight_and_triangle)] = weight_and_triangle
        for facet in self.facets:
            facet.write_sums(sums, true_weights, gaussian_weights, n_dense)
        return sums.without_covariate_shifts(block, self.thetas, weights, parameters.normal)

    def _by_respondent(self, values: Floats) -> Floats:
        """Flatten `values` (tiles, width) to shape (n,) in float64, without the padding."""
        return values.ravel()[: self.posterior.block.n_rows].astype(np.float64)
