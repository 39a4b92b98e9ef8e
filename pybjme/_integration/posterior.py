"""The true posterior of a block's respondents, as weights on nodes around their Gaussian one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.blocks import RespondentBlock, make_blocks
from pybjme._engine.passes import EStepSums, block_log_likelihoods, block_sums
from pybjme._engine.scoring import SCORING_NODES, converge_posteriors
from pybjme._integration.facets import facet_nodes
from pybjme._kernels.lanes import WIDTH
from pybjme._kernels.layout import Floats, NodeCounts, symmetric, triangle_entries
from pybjme._kernels.nodes import place_nodes
from pybjme._model.parameters import Parameters

_VALUES_AT_ONCE = 2_000_000  # nodes × factors × respondents
_TILE_VALUES = 32_000_000
_MOST_COPIES = 256
_SPARSE_ROWS = 512  # with facets, the one wide tile of a sparse block is cut to no fewer
# The Gaussian only places the nodes, and their weights make up for what is left of its error.
_NEAR_ENOUGH = 0.02


@dataclass(frozen=True)
class Posterior:
    """Some respondents, with their Gaussian posteriors as a state."""

    block: RespondentBlock
    state: Floats
    parameters: Parameters

    @classmethod
    def settled(
        cls,
        block: RespondentBlock,
        state: Floats | None,
        parameters: Parameters,
        pending: tuple[Floats, Floats] | None = None,
    ) -> "Posterior":
        """From any earlier state, or from none."""
        parameters = parameters.of_group(block.group)
        table, _ = parameters.tabulate(SCORING_NODES, block.weights.dtype)
        state = converge_posteriors(block, state, table, parameters.normal, pending, _NEAR_ENOUGH)
        return cls(block, state, parameters)

    @property
    def weights(self) -> Floats:
        """The respondents' own, shape (n,)."""
        return self.block.row_weights.astype(np.float64)

    def reordered(self, order: NDArray[np.intp]) -> "Posterior":
        """The same with the factors `order`, in which the facets must keep their places."""
        n = self.parameters.n_factors
        first, second = triangle_entries(n, self.state.shape[1] - n)
        places = symmetric(n + np.arange(len(first), dtype=float), n).astype(np.intp)
        rows = np.concatenate([order, places[order[first], order[second]]])
        parameters = self.parameters.reordered(order, np.ones(n))
        return replace(self, state=self.state.take(rows, axis=1), parameters=parameters)

    def of_rows(self, rows: NDArray[np.intp], weights: Floats) -> Iterator["Posterior"]:
        """Some of the respondents, who may be repeated, in as many blocks as they fill."""
        states = self.block.unpack(self.state)[rows]
        codes, covariates = self.block.codes(rows), self.block.covariates_of(rows)
        # Dense blocks stay dense, as the products of all items' scores need.
        dtype, is_sparse = self.state.dtype, self.block.cells.columns is not None
        for block in make_blocks(codes, weights, 0, dtype, map, is_sparse, covariates=covariates):
            own = states[block.first_row :][: block.n_rows]
            yield replace(self, block=block, state=block.pack(own))

    def expanded(
        self, unit: float = 1.0, repeats: NDArray[np.intp] | None = None
    ) -> Iterator[tuple["Posterior", NDArray[np.intp]]]:
        """With a row that weighs several times `unit` repeated, and the number of each copy.

        Random nodes would otherwise give such a row one error, multiplied by its weight. Rows that
        differ in `repeats` (n,) have no number in common.
        """
        copies = np.clip(self.weights // (2 * unit), 1, _MOST_COPIES).astype(np.intp)
        rows = np.repeat(np.arange(len(copies)), copies)
        numbers = np.arange(len(rows)) - (copies.cumsum() - copies)[rows]
        if repeats is not None:
            numbers += _MOST_COPIES * repeats[rows]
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

    def in_short_tiles(self, values_a_row: int) -> Iterator["Posterior"]:
        """The same, in tiles that are cut down if this many values a row would fill the memory."""
        length = max(_TILE_VALUES // values_a_row // WIDTH, 1) * WIDTH
        if self.state.shape[2] <= length:
            yield from self.in_tiles()
            return
        for first in range(0, self.block.n_rows, length):
            rows = np.arange(first, min(first + length, self.block.n_rows))
            for part in self.of_rows(rows, self.weights[rows]):
                yield from part.in_tiles()

    def _runs(self, n_tiles: int) -> Iterator["Posterior"]:
        for first in range(0, len(self.state), n_tiles):
            block = self.block.tiles(first, first + n_tiles)
            yield replace(self, block=block, state=self.state[first : first + n_tiles])

    def split_off_covariates(self) -> tuple[Floats, Floats]:
        """The state less what any covariates add to the means, and that."""
        prior = self.parameters.normal
        if not len(prior.regression):
            return self.state, self.state[:0]
        shifts, state = self.block.shifts(prior.regression), self.state.copy()
        state[:, : len(prior.mean)] -= shifts
        return state, shifts

    def bounds(self, n_nodes: NodeCounts) -> Floats:
        """Each respondent's variational bound, without the families' constants; shape (n,)."""
        prior, dtype = self.parameters.conditional, self.state.dtype
        table = self.parameters.tabulate(n_nodes, dtype)[0]
        no_points = np.zeros((1, 0, self.parameters.n_factors, self.state.shape[2]), dtype)
        of_prior = self.place_nodes(no_points)[2]
        both = block_log_likelihoods(self.block, self.state, table)[0][:, 0] + of_prior
        return both.ravel()[: self.block.n_rows].astype(np.float64) - prior.log_determinants[0] / 2

    def gaussian_sums(self, n_nodes: NodeCounts) -> EStepSums:
        """The E-step's sums under the Gaussian, for the non-zero loadings."""
        table, _ = self.parameters.tabulate(n_nodes, self.state.dtype)
        block, state = self.block, self.state
        sums = block_sums(block, table, state, block.weights, table.loadings)
        return sums.less_covariates(block, state, block.weights, self.parameters.normal)

    def place_nodes(self, points: Floats) -> tuple[Floats, ...]:
        """`place_nodes`, with each respondent's own prior mean."""
        (state, shifts), width = self.split_off_covariates(), self.state.shape[2]
        points = (
            np.repeat(points, width // points.shape[3], 3) if points.shape[3] < width else points
        )
        thetas, *rest = place_nodes(state, self.parameters.normal, points)
        if len(shifts):
            thetas.reshape(len(state), points.shape[1], *shifts.shape[1:])[:] += shifts[:, None]
        return thetas, *rest
