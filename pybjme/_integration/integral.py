"""Integrals over θ under a rule: likelihoods, sums of gradients, and the nodes themselves.

A rule has M nodes with weights w, which are placed around each respondent's Gaussian posterior q.
The *ratio* at a node is r = likelihood × prior / q, so that Σ w r estimates the respondent's
marginal likelihood. A node's *share* w r / Σ w r is its posterior probability.

There are two ways to compute such sums, and only `Integral` chooses between them.

- The fused kernels keep no node and are several times quicker. They give likelihoods and gradients
  for dense blocks: `integrate` without facets, and `integrate_with_facets` with them.
- `Nodes` keeps every node in NumPy arrays. It serves sparse blocks, and all callers that need more
  than those sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.passes import POINT, EStepSums
from pybjme._integration.facets import facet_nodes, facet_sets
from pybjme._integration.nodes import Nodes
from pybjme._integration.posterior import Posterior
from pybjme._integration.rules import QuadratureRule, grid_runs
from pybjme._kernels.facets import integrate_with_facets
from pybjme._kernels.layout import Floats
from pybjme._kernels.marginal import integrate


@dataclass(frozen=True)
class Integral:
    """Some respondents, paired with the rule that integrates over their θ."""

    posterior: Posterior
    rule: QuadratureRule
    # The nodes of each facet that the rule has no axis for. None leaves them to `facet_nodes`.
    nodes_per_facet: NDArray[np.intp] | None = None

    def nodes(self) -> Nodes:
        """Evaluate and keep every node. Facets that the rule has no axis for are integrated out."""
        rule = self.rule
        return Nodes.evaluate(self.posterior, rule.nodes, rule.weights, self.nodes_per_facet)

    def log_likelihoods(self) -> Floats:
        """Each respondent's marginal log-likelihood log Σ w r, without the families' constants."""
        first_half, second_half = self.half_estimates()[0]
        return np.logaddexp(first_half, second_half)

    def half_estimates(self) -> Floats:
        """What each half of the nodes gives each respondent, shape (2 figures, 2 halves, n).

        The first figure is log Σ w r, the log of the half's part of the marginal likelihood. The
        second is Σ w log r / Σ w, the half's estimate of the variational bound. Both lack the
        families' constants.
        """
        if not self._is_fused:
            return self.nodes().half_estimates()
        halves = self._run_fused_kernel(subtracted=np.zeros(0))[0]
        estimates = self.posterior.block.unpack(halves).T.astype(np.float64)
        log_determinant = self.posterior.parameters.conditional.log_determinants[0]
        return estimates.reshape(2, 2, -1) - log_determinant / 2

    def gradient_sums(self, minus_gaussian: bool = False) -> EStepSums:
        """The exact E-step's sums: the gradients in the items' parameters, and the moments of θ.

        Each node counts with its share times the respondent's weight. The curvatures in the result
        may be left at zero, so only the gradients and the factors' moments can be used.

        `minus_gaussian` is for random nodes. Their shares are then jackknifed and have the rule's
        weights subtracted, which gives the sums under the true posterior less those under q.
        """
        if not self._is_fused:
            return self.nodes().e_step_sums(minus_gaussian)
        block, parameters = self.posterior.block, self.posterior.parameters
        # `masses` holds the sum of each respondent's weights on the nodes.
        if minus_gaussian:
            subtracted = self.rule.weights
            masses = np.zeros_like(block.weights)
        else:
            subtracted = np.zeros_like(self.rule.weights)
            masses = block.weights
        _, loading_gradients, intercept_gradients, first_moments, second_moments = (
            self._run_fused_kernel(subtracted)
        )
        table, _ = parameters.tabulate(POINT, self.posterior.state.dtype)
        sums = EStepSums.zeros(table)._replace(working=loading_gradients)
        sums.thresholds[:, :, -1] = intercept_gradients
        summed_first_moments = first_moments.sum(axis=(0, 2), dtype=float)
        summed_mass = masses.sum(dtype=float)
        sums.totals[:] = np.concatenate([summed_first_moments, [summed_mass], second_moments[0]])
        if not len(parameters.regression):
            return sums
        # `without_covariate_shifts` takes layers of θ with their weights. The first moments are
        # weighted already, so they are a layer of weight one, and a layer of zeros makes up the
        # mass.
        layers = np.stack([first_moments, 0 * first_moments], axis=1)
        layers = layers.reshape(-1, *first_moments.shape[1:])
        layer_weights = np.stack([np.ones_like(masses), masses - 1], axis=1)
        return sums.without_covariate_shifts(block, layers, layer_weights, parameters.normal)

    def in_pieces(self) -> Iterator["Integral"]:
        """Split the respondents so that their likelihoods and gradients fit into memory.

        The fused kernels keep no nodes, and take them all at once. The rule must be one that all
        respondents share, such as a grid.
        """
        if self._is_fused:
            yield self
            return
        for piece in self.posterior.in_pieces(len(self.rule.weights)):
            yield replace(self, posterior=piece)

    @property
    def _is_fused(self) -> bool:
        """Whether a fused kernel applies: the block is dense, and the rule has no facet's axis."""
        is_dense = self.posterior.block.cells.columns is None
        return is_dense and self.rule.points.shape[2] == self.posterior.parameters.n_dense

    def _run_fused_kernel(self, subtracted: Floats) -> tuple[Floats, ...]:
        """Return a fused kernel's half estimates, two gradients and two moments of θ.

        `subtracted` (M,) is taken off the nodes' shares. If it is empty, only the half estimates
        are computed.
        """
        posterior, rule = self.posterior, self.rule
        block, parameters, dtype = posterior.block, posterior.parameters, posterior.state.dtype
        table, _ = parameters.tabulate(POINT, dtype)
        state, shifts = posterior.split_off_covariates()
        placing = state, parameters.normal, shifts, rule.points
        rule_weights = np.array([rule.weights, np.log(rule.weights)], dtype)
        weights = rule_weights, subtracted.astype(dtype), block.weights
        if not parameters.has_facets:
            runs = grid_runs(rule, table.loadings)
            return integrate(block.cells, table, *placing, runs, *weights)

        # The kernel has one column for the slopes on all facets, as no item has two. It reads
        # no other slopes of the table.
        n_dense = parameters.n_dense
        on_dense, on_facets = np.hsplit(table.loadings, [n_dense])
        table = table._replace(loadings=np.column_stack([on_dense, on_facets.sum(axis=1)]))
        n_nodes = facet_nodes(parameters) if self.nodes_per_facet is None else self.nodes_per_facet
        halves, gradients, *others = integrate_with_facets(
            block.cells, table, *placing, facet_sets(on_facets, n_nodes), *weights
        )
        in_facets = gradients[:, n_dense:] * (on_facets != 0)
        return halves, np.hstack([gradients[:, :n_dense], in_facets]), *others
