"""The true posterior of a block's respondents, as weights on nodes around their Gaussian one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.blocks import Block, make_blocks
from pybjme._engine.passes import POINT, Sums, block_log_likelihoods, block_sums
from pybjme._engine.scoring import SCORING_NODES, settle
from pybjme._integration.facets import FacetNodes, Part, facet_nodes
from pybjme._integration.rules import Rule
from pybjme._kernels.layout import Floats
from pybjme._kernels.nodes import place_nodes
from pybjme._model.parameters import Parameters

_VALUES_AT_ONCE = 2_000_000  # nodes × factors × respondents
_MOST_COPIES = 256
_SPARSE_ROWS = 512  # with facets, the one wide tile of a sparse block is cut to no fewer
# The Gaussian only places the nodes, and their weights make up for what is left of its error.
_NEAR_ENOUGH = 0.02


@dataclass(frozen=True)
class Posterior:
    """Some respondents, with their Gaussian posteriors as a state."""

    block: Block
    state: Floats
    parameters: Parameters
    per_facet: NDArray[np.intp] | None = None  # each one's nodes, in place of `facet_nodes`

    @classmethod
    def settled(
        cls,
        block: Block,
        state: Floats | None,
        parameters: Parameters,
        pending: tuple[Floats, Floats] | None = None,
    ) -> "Posterior":
        """From any earlier state, or from none."""
        parameters = parameters.of_group(block.group)
        table, _ = parameters.tabulate(SCORING_NODES, block.weights.dtype)
        state = settle(block, state, table, parameters.normal, pending, _NEAR_ENOUGH)
        return cls(block, state, parameters)

    @property
    def weights(self) -> Floats:
        """The respondents' own, shape (n,)."""
        return self.block.unpack(self.block.weights)[:, 0].astype(np.float64)

    def of_rows(self, rows: NDArray[np.intp], weights: Floats) -> Iterator["Posterior"]:
        """Some of the respondents, who may be repeated, in as many blocks as they fill."""
        states = self.block.unpack(self.state)[rows]
        codes, covariates = self.block.codes(rows), self.block.covariates_of(rows)
        for block in make_blocks(codes, weights, 0, self.state.dtype, covariates=covariates):
            own = states[block.first_row :][: block.n_rows]
            yield replace(self, block=block, state=block.pack(own))

    def expanded(self, unit: float = 1.0) -> Iterator[tuple["Posterior", NDArray[np.intp]]]:
        """With a row that weighs several times `unit` repeated, and the number of each copy.

        Random nodes would otherwise give such a row one error, multiplied by its weight.
        """
        copies = np.clip(self.weights // (2 * unit), 1, _MOST_COPIES).astype(np.intp)
        rows = np.repeat(np.arange(len(copies)), copies)
        numbers = np.arange(len(rows)) - (copies.cumsum() - copies)[rows]
        if len(rows) == len(copies):
            yield self, numbers
            return
        for part in self.of_rows(rows, (self.weights / copies)[rows]):
            yield part, numbers[part.block.first_row :][: part.block.n_rows]

    def in_pieces(self, n_nodes: int) -> Iterator["Posterior"]:
        """Runs of tiles that are small enough to hold this many nodes for each respondent."""
        width, model = self.state.shape[2], self.parameters
        of_facets = int(facet_nodes(model).sum())
        n_rows = _VALUES_AT_ONCE // (n_nodes * (model.n_factors + of_facets))
        if of_facets and width > (most := max(n_rows, _SPARSE_ROWS)):
            for first in range(0, self.block.n_rows, most):
                rows = np.arange(first, min(first + most, self.block.n_rows))
                for part in self.of_rows(rows, self.weights[rows]):
                    first_row = self.block.first_row + first + part.block.first_row
                    yield replace(part, block=replace(part.block, first_row=first_row))
            return
        yield from self._runs(max(n_rows // width, 1))

    def in_tiles(self) -> Iterator["Posterior"]:
        """One tile at a time."""
        return self._runs(1)

    def _runs(self, n_tiles: int) -> Iterator["Posterior"]:
        for first in range(0, len(self.state), n_tiles):
            block = self.block.tiles(first, first + n_tiles)
            yield replace(self, block=block, state=self.state[first : first + n_tiles])

    def at(self, rule: Rule) -> "Nodes":
        """Evaluate the likelihood at a rule's nodes. Facets that it lacks are integrated out."""
        block, model, n = self.block, self.parameters, rule.points.shape[2]
        prior, table = model.normal, model.tabulate(POINT, self.state.dtype)[0]
        thetas, logs, _, deviations = self._placed(rule.points)
        constant = -model.conditional.log_determinants[0] / 2
        if n == model.n_factors:
            logs += block_log_likelihoods(block, table, thetas)[0].reshape(logs.shape)
            return Nodes(self, rule.weights[:, None], thetas, logs, logs, constant)
        placed = thetas.reshape(*logs.shape[:2], *thetas.shape[1:]), deviations
        loose = np.flatnonzero(~table.loadings[:, n:].any(axis=1))
        rest = Part.of(block, table, loose, np.arange(n))
        logs += rest.log_likelihoods(placed[0][:, :, :n].copy())
        sizes = facet_nodes(model) if self.per_facet is None else self.per_facet
        facets = [FacetNodes(block, table, prior, placed, *own) for own in enumerate(sizes, n)]
        both = logs + sum(f.log_mean for f in facets), logs + sum(f.mean_log for f in facets)
        return Nodes(self, rule.weights[:, None], thetas, *both, constant, rest, facets)

    def bounds(self, n_nodes: int) -> Floats:
        """Each respondent's variational bound, without the families' constants; shape (n,)."""
        prior, dtype = self.parameters.conditional, self.state.dtype
        table = self.parameters.tabulate(n_nodes, dtype)[0]
        no_points = np.zeros((1, 0, self.parameters.n_factors, self.state.shape[2]), dtype)
        of_prior = self._placed(no_points)[2]
        both = block_log_likelihoods(self.block, table, self.state)[0][:, 0] + of_prior
        return both.ravel()[: self.block.n_rows].astype(np.float64) - prior.log_determinants[0] / 2

    def gaussian_sums(self, n_nodes: int) -> Sums:
        """The E-step's sums under the Gaussian, for the non-zero loadings."""
        table, _ = self.parameters.tabulate(n_nodes, self.state.dtype)
        block, state = self.block, self.state
        sums = block_sums(block, table, state, block.weights, table.loadings)
        return sums.less_covariates(block, state, block.weights, self.parameters.normal)

    def _placed(self, points: Floats) -> tuple[Floats, ...]:
        """`place_nodes`, with each respondent's own prior mean."""
        prior = self.parameters.normal
        if not len(prior.regression):
            return place_nodes(self.state, prior, points)
        shifts, state = self.block.shifts(prior.regression), self.state.copy()
        state[:, : len(prior.mean)] -= shifts
        thetas, *rest = place_nodes(state, prior, points)
        thetas.reshape(len(state), points.shape[1], *shifts.shape[1:])[:] += shifts[:, None]
        return thetas, *rest


@dataclass(frozen=True)
class Nodes:
    """A rule laid over some posteriors."""

    posterior: Posterior
    rule_weights: Floats  # (M, 1)
    thetas: Floats  # (tiles × M, K, width)
    logs: Floats  # (tiles, M, width): log(likelihood × prior / Gaussian), less `constant`
    gaussian_logs: Floats  # the same, with that log and not the ratio averaged over any facets
    constant: float
    rest: Part | None = None  # the items without a facet, if there are `facets`
    facets: Sequence[FacetNodes] = ()

    def shares(self) -> Floats:
        """Each node's posterior probability, shape (tiles, M, width)."""
        weights = self.rule_weights.astype(self.logs.dtype)
        shares = weights * np.exp(np.maximum(self.logs - self.logs.max(axis=1, keepdims=True), -60))
        return shares / shares.sum(axis=1, keepdims=True)

    def mean_logs(self, nodes: slice = slice(None)) -> Floats:
        """Each respondent's variational bound as these of the nodes estimate it, shape (n,)."""
        weights = self.rule_weights[nodes, 0]
        return self._by_row(weights @ self.gaussian_logs[:, nodes] / weights.sum()) + self.constant

    def log_likelihoods(self, nodes: slice = slice(None)) -> Floats:
        """Each respondent's marginal log-likelihood from these of the nodes, shape (n,)."""
        logs, weights = self.logs[:, nodes], self.rule_weights[nodes]
        top = logs.max(axis=1)
        ratios = np.exp((logs - top[:, None]).astype(np.float64))
        return self._by_row(top + np.log(weights[:, 0] @ ratios / weights.sum())) + self.constant

    def sums(self, less_gaussian: bool = False) -> Sums:
        """The E-step's sums for the non-zero loadings, or what they add to the Gaussian's."""
        block, model, dtype = self.posterior.block, self.posterior.parameters, self.thetas.dtype
        table, true = model.tabulate(POINT, dtype)[0], self.shares() * block.weights
        gaussian = self.rule_weights.astype(dtype) * block.weights if less_gaussian else None
        weights = true if gaussian is None else true - gaussian
        if self.rest is None:
            weights = weights.reshape(len(self.thetas), 1, -1)
            total = block_sums(block, table, self.thetas, weights, table.loadings)
            return total.less_covariates(block, self.thetas, weights, model.normal)
        total, n = Sums.zeros(table), model.n_dense
        own = self.rest.add_sums(total, self.thetas[:, :n].copy(), weights, n).totals
        # A facet's moments with the other factors are left at zero, as no parameter needs them.
        total.totals[:n], total.totals[model.n_factors :][: len(own) - n] = own[:n], own[n:]
        for facet in self.facets:
            facet.add_sums(total, true, gaussian, n)
        return total.less_covariates(block, self.thetas, weights, model.normal)

    def _by_row(self, values: Floats) -> Floats:
        return values.ravel()[: self.posterior.block.n_rows].astype(np.float64)
