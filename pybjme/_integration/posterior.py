"""The true posterior of a block's respondents, as weights on nodes around their Gaussian one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.blocks import Block, make_blocks
from pybjme._engine.passes import POINT, Sums, block_log_likelihoods, block_sums
from pybjme._engine.scoring import SCORING_NODES, settle
from pybjme._integration.rules import Rule
from pybjme._kernels.layout import Floats
from pybjme._kernels.nodes import place_nodes
from pybjme._model.parameters import Parameters

_VALUES_AT_ONCE = 2_000_000  # nodes × factors × respondents
_MOST_COPIES = 256
# The Gaussian only places the nodes, and their weights make up for what is left of its error.
_NEAR_ENOUGH = 0.02


@dataclass(frozen=True)
class Posterior:
    """Some respondents, with their Gaussian posteriors as a state."""

    block: Block
    state: Floats
    parameters: Parameters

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
        state = settle(block, state, table, parameters.prior.normal(), pending, _NEAR_ENOUGH)
        return cls(block, state, parameters)

    @property
    def weights(self) -> Floats:
        """The respondents' own, shape (n,)."""
        return self.block.unpack(self.block.weights)[:, 0].astype(np.float64)

    def of_rows(self, rows: NDArray[np.intp], weights: Floats) -> Iterator["Posterior"]:
        """Some of the respondents, who may be repeated, in as many blocks as they fill."""
        states = self.block.unpack(self.state)[rows]
        for block in make_blocks(self.block.codes(rows), weights, 0, self.state.dtype):
            own = states[block.first_row :][: block.n_rows]
            yield Posterior(block, block.pack(own), self.parameters)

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
        n_tiles, _, width = self.state.shape
        step = max(_VALUES_AT_ONCE // (n_nodes * self.parameters.n_factors * width), 1)
        for first in range(0, n_tiles, step):
            block = self.block.tiles(first, first + step)
            yield Posterior(block, self.state[first : first + step], self.parameters)

    def in_tiles(self) -> Iterator["Posterior"]:
        """One tile at a time."""
        return self.in_pieces(_VALUES_AT_ONCE)

    def at(self, rule: Rule) -> "Nodes":
        """Evaluate the likelihood at the nodes of a rule."""
        prior = self.parameters.prior
        thetas, logs, _ = place_nodes(self.state, prior.normal(), rule.points)
        table = self.parameters.tabulate(POINT, self.state.dtype)[0]
        of_answers = block_log_likelihoods(self.block, table, thetas)[0].reshape(logs.shape)
        constant = -prior.log_determinants[0] / 2
        return Nodes(self, rule.weights[:, None], thetas, logs + of_answers, constant)

    def bounds(self, n_nodes: int) -> Floats:
        """Each respondent's variational bound, without the families' constants; shape (n,)."""
        prior, (table, _) = (
            self.parameters.prior,
            self.parameters.tabulate(n_nodes, self.state.dtype),
        )
        no_points = np.zeros(
            (1, 0, self.parameters.n_factors, self.state.shape[2]), self.state.dtype
        )
        of_prior = place_nodes(self.state, prior.normal(), no_points)[2]
        both = block_log_likelihoods(self.block, table, self.state)[0][:, 0] + of_prior
        return both.ravel()[: self.block.n_rows].astype(np.float64) - prior.log_determinants[0] / 2

    def gaussian_sums(self, n_nodes: int) -> Sums:
        """The E-step's sums under the Gaussian, for the non-zero loadings."""
        table, _ = self.parameters.tabulate(n_nodes, self.state.dtype)
        return block_sums(self.block, table, self.state, self.block.weights, table.loadings)


@dataclass(frozen=True)
class Nodes:
    """A rule laid over some posteriors."""

    posterior: Posterior
    rule_weights: Floats  # (M, 1)
    thetas: Floats  # (tiles × M, K, width)
    logs: Floats  # (tiles, M, width): log(likelihood × prior / Gaussian), less `constant`
    constant: float

    def shares(self) -> Floats:
        """Each node's posterior probability, shape (tiles, M, width)."""
        weights = self.rule_weights.astype(self.logs.dtype)
        shares = weights * np.exp(np.maximum(self.logs - self.logs.max(axis=1, keepdims=True), -60))
        return shares / shares.sum(axis=1, keepdims=True)

    def mean_logs(self, nodes: slice = slice(None)) -> Floats:
        """Each respondent's variational bound as these of the nodes estimate it, shape (n,)."""
        weights = self.rule_weights[nodes, 0]
        return self._by_row(weights @ self.logs[:, nodes] / weights.sum()) + self.constant

    def log_likelihoods(self, nodes: slice = slice(None)) -> Floats:
        """Each respondent's marginal log-likelihood from these of the nodes, shape (n,)."""
        logs, weights = self.logs[:, nodes], self.rule_weights[nodes]
        top = logs.max(axis=1)
        ratios = np.exp((logs - top[:, None]).astype(np.float64))
        return self._by_row(top + np.log(weights[:, 0] @ ratios / weights.sum())) + self.constant

    def sums(self, shares: Floats) -> Sums:
        """The E-step's sums with these weights on the nodes, for the non-zero loadings."""
        block = self.posterior.block
        table, _ = self.posterior.parameters.tabulate(POINT, self.thetas.dtype)
        weights = (
            (shares * block.weights).astype(self.thetas.dtype).reshape(len(self.thetas), 1, -1)
        )
        return block_sums(block, table, self.thetas, weights, table.loadings)

    def _by_row(self, values: Floats) -> Floats:
        return values.ravel()[: self.posterior.block.n_rows].astype(np.float64)
