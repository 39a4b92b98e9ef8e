"""Some respondents with their Gaussian posteriors, around which the nodes of a rule are placed.

The n respondents of a block lie in tiles of `width` columns. Their state has shape
(tiles, K + triangle, width), and holds the means μ of the K factors and the packed lower triangle
of the covariance V. The Gaussian N(μ, V) is called q.

Most methods here split the respondents into smaller sets, each again a `Posterior`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.blocks import RespondentBlock, make_blocks
from pybjme._engine.passes import EStepSums, block_log_likelihoods, block_sums
from pybjme._engine.scoring import SCORING_NODES, converge_posteriors
from pybjme._integration.facets import facet_nodes
from pybjme._kernels.lanes import WIDTH
from pybjme._kernels.layout import Floats, NodeCounts, triangle_entries, unpack_triangles
from pybjme._kernels.nodes import place_nodes
from pybjme._model.parameters import Parameters

_VALUES_AT_ONCE = 2_000_000  # nodes × factors × respondents
_VALUES_IN_A_TILE = 32_000_000
_MOST_COPIES = 256  # of one heavy row
_FEWEST_SPARSE_ROWS = 512  # with facets, the one wide tile of a sparse block is cut to no fewer
# The Gaussian only places the nodes, and their weights make up for what is left of its error.
_STATE_TOLERANCE = 0.02


@dataclass(frozen=True)
class Posterior:
    """Some respondents of one group, their Gaussian posteriors, and that group's parameters."""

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
        """Iterate a block's Gaussian posteriors until they are near enough to place nodes.

        The iteration starts from `state`, after any `pending` change of the factors' origin and
        unit, or afresh if that is None. Of the `parameters`, those of the block's group are kept.
        """
        parameters = parameters.of_group(block.group)
        table, _ = parameters.tabulate(SCORING_NODES, block.weights.dtype)
        prior = parameters.normal
        state = converge_posteriors(block, state, table, prior, pending, _STATE_TOLERANCE)
        return cls(block, state, parameters)

    @property
    def weights(self) -> Floats:
        """The respondents' weights in float64, shape (n,)."""
        return self.block.row_weights.astype(np.float64)

    def reordered(self, order: NDArray[np.intp]) -> "Posterior":
        """The same posteriors and model, with the old factor `order[k]` as factor k.

        The facets must keep their places.
        """
        n_factors = self.parameters.n_factors
        rows, columns = triangle_entries(n_factors, self.state.shape[1] - n_factors)
        # (K, K): the row of the state that holds each entry of V.
        triangle_rows = n_factors + np.arange(len(rows), dtype=float)
        row_of_entry = unpack_triangles(triangle_rows, n_factors).astype(np.intp)
        state_rows = np.concatenate([order, row_of_entry[order[rows], order[columns]]])
        parameters = self.parameters.reordered(order, np.ones(n_factors))
        return replace(self, state=self.state.take(state_rows, axis=1), parameters=parameters)

    def of_rows(self, rows: NDArray[np.intp], weights: Floats) -> Iterator["Posterior"]:
        """Yield the respondents `rows` with new `weights`, in as many new blocks as they fill.

        Rows may be repeated. A new block's `first_row` is its position in `rows`.
        """
        states = self.block.unpack(self.state)[rows]
        codes = self.block.codes(rows)
        covariates = self.block.covariates_of(rows)
        # Dense blocks stay dense, as the products of all items' gradients need.
        is_sparse = self.block.cells.columns is not None
        dtype = self.state.dtype
        for block in make_blocks(codes, weights, 0, dtype, map, is_sparse, covariates=covariates):
            block_states = states[block.first_row :][: block.n_rows]
            yield replace(self, block=block, state=block.pack(block_states))

    def split_heavy_rows(
        self, usual_weight: float = 1.0, repeats: NDArray[np.intp] | None = None
    ) -> Iterator[tuple["Posterior", NDArray[np.intp]]]:
        """Yield the respondents with each heavy row split into copies, and each copy's number.

        Random nodes would otherwise give such a row one error, multiplied by its weight. A row of
        weight w becomes ⌊w / (2 × `usual_weight`)⌋ copies, at least 1 and at most 256, which share
        w equally. Its copies are numbered from 0, or from 256 times its entry in `repeats` (n,), so
        that rows which differ in `repeats` have no number in common.
        """
        n_copies = np.clip(self.weights // (2 * usual_weight), 1, _MOST_COPIES).astype(np.intp)
        rows = np.repeat(np.arange(len(n_copies)), n_copies)
        first_copies = n_copies.cumsum() - n_copies
        copy_numbers = np.arange(len(rows)) - first_copies[rows]
        if repeats is not None:
            copy_numbers += _MOST_COPIES * repeats[rows]
        if len(rows) == len(n_copies):
            yield self, copy_numbers
            return
        for part in self.of_rows(rows, (self.weights / n_copies)[rows]):
            yield part, copy_numbers[part.block.first_row :][: part.block.n_rows]

    def in_pieces(self, n_nodes: int) -> Iterator["Posterior"]:
        """Yield the respondents in order, in runs small enough to hold `n_nodes` nodes for each.

        A run is one or more whole tiles. With facets, a tile that is too wide is repacked into
        shorter blocks. In either case a piece's `first_row` counts on from this block's.
        """
        width = self.state.shape[2]
        n_facet_nodes = int(facet_nodes(self.parameters).sum())
        values_a_row = n_nodes * (self.parameters.n_factors + n_facet_nodes)
        rows_at_once = _VALUES_AT_ONCE // values_a_row
        widest_tile = max(rows_at_once, _FEWEST_SPARSE_ROWS)
        if not n_facet_nodes or width <= widest_tile:
            yield from self._runs_of_tiles(max(rows_at_once // width, 1))
            return
        for first in range(0, self.block.n_rows, widest_tile):
            rows = np.arange(first, min(first + widest_tile, self.block.n_rows))
            for part in self.of_rows(rows, self.weights[rows]):
                first_row = self.block.first_row + first + part.block.first_row
                yield replace(part, block=replace(part.block, first_row=first_row))

    def rows_within(self, whole: "Posterior") -> slice:
        """Which of the respondents of `whole` these are, if they were cut from it as one run."""
        first = self.block.first_row - whole.block.first_row
        return slice(first, first + self.block.n_rows)

    def in_tiles(self) -> Iterator["Posterior"]:
        """Yield the respondents in order, one tile at a time."""
        return self._runs_of_tiles(1)

    def in_short_tiles(self, values_a_row: int) -> Iterator["Posterior"]:
        """Yield one tile at a time, cut down if `values_a_row` for each would fill the memory."""
        widest_tile = max(_VALUES_IN_A_TILE // values_a_row // WIDTH, 1) * WIDTH
        if self.state.shape[2] <= widest_tile:
            yield from self.in_tiles()
            return
        for first in range(0, self.block.n_rows, widest_tile):
            rows = np.arange(first, min(first + widest_tile, self.block.n_rows))
            for part in self.of_rows(rows, self.weights[rows]):
                yield from part.in_tiles()

    def _runs_of_tiles(self, n_tiles: int) -> Iterator["Posterior"]:
        """Yield the respondents in order, `n_tiles` tiles at a time, without copying them."""
        for first in range(0, len(self.state), n_tiles):
            block = self.block.tiles(first, first + n_tiles)
            yield replace(self, block=block, state=self.state[first : first + n_tiles])

    def bounds(self, n_nodes: NodeCounts) -> Floats:
        """Each respondent's variational bound, without the families' constants; shape (n,).

        It is E log P(answers | θ) + E log(prior / q) under q. The first term takes `n_nodes`
        Gauss-Hermite nodes over each item's η, and the second is exact.
        """
        parameters, dtype = self.parameters, self.state.dtype
        table, _ = parameters.tabulate(n_nodes, dtype)
        no_points = np.zeros((1, 0, parameters.n_factors, self.state.shape[2]), dtype)
        expected_log_ratios = self.place_nodes(no_points)[2]
        expected_log_likelihoods = block_log_likelihoods(self.block, self.state, table)[0][:, 0]
        bounds = (expected_log_likelihoods + expected_log_ratios).ravel()[: self.block.n_rows]
        return bounds.astype(np.float64) - parameters.conditional.log_determinants[0] / 2

    def gaussian_sums(self, n_nodes: NodeCounts) -> EStepSums:
        """The E-step's sums under q, for the intercepts and the non-zero slopes.

        The expectations take `n_nodes` Gauss-Hermite nodes over each item's η.
        """
        table, _ = self.parameters.tabulate(n_nodes, self.state.dtype)
        block, state = self.block, self.state
        sums = block_sums(block, table, state, block.weights, table.loadings)
        return sums.without_covariate_shifts(block, state, block.weights, self.parameters.normal)

    def split_off_covariates(self) -> tuple[Floats, Floats]:
        """Return the state less what the covariates add to the prior means, and those shifts.

        The kernels know only one prior mean for all. The shifts have shape (tiles, K, width), and
        are empty if there are no covariates.
        """
        prior = self.parameters.normal
        if not len(prior.regression):
            return self.state, self.state[:0]
        shifts = self.block.shifts(prior.regression)
        state = self.state.copy()
        state[:, : len(prior.mean)] -= shifts
        return state, shifts

    def place_nodes(self, points: Floats) -> tuple[Floats, ...]:
        """Carry standard normal points z to θ = μ + L z, where L is the Cholesky factor of V.

        `points` has shape (1 or tiles, M, coordinates, WIDTH or width). Returns θ, shape
        (tiles × M, K, width); log(prior / q) there, shape (tiles, M, width); its expectation under
        q, shape (tiles, width); and L's diagonal, shape (tiles, K, width). The prior is each
        respondent's given their covariates, and lacks its −½ log det Σ.
        """
        state, shifts = self.split_off_covariates()
        width = self.state.shape[2]
        if points.shape[3] < width:
            points = np.repeat(points, width // points.shape[3], axis=3)
        thetas, *other_results = place_nodes(state, self.parameters.normal, points)
        if len(shifts):
            thetas_by_tile = thetas.reshape(len(state), points.shape[1], *shifts.shape[1:])
            thetas_by_tile += shifts[:, None]
        return thetas, *other_results
