"""The true posterior of a block's respondents, as weights on nodes around their Gaussian one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.blocks import RespondentBlock, make_blocks
from pybjme._engine.passes import POINT, EStepSums, block_log_likelihoods, block_sums
from pybjme._engine.scoring import SCORING_NODES, converge_posteriors
from pybjme._integration.facets import FacetNodes, ItemSubset, facet_nodes
from pybjme._integration.rules import QuadratureRule, levels_for
from pybjme._kernels.lanes import WIDTH
from pybjme._kernels.layout import Floats, NodeCounts, symmetric, triangle_entries
from pybjme._kernels.marginal import integrate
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
    per_facet: NDArray[np.intp] | None = None  # each one's nodes, in place of `facet_nodes`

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

    def at(self, rule: QuadratureRule) -> "Nodes":
        """Evaluate the likelihood at a rule's nodes. Facets that it lacks are integrated out."""
        return self.at_points(rule.nodes, rule.weights)

    def at_points(self, points: Floats, weights: Floats) -> "Nodes":
        """The same at any standard normal points (tiles, M, K, width) with these weights (M,)."""
        block, model, n = self.block, self.parameters, points.shape[2]
        prior, table = model.normal, model.tabulate(POINT, self.state.dtype)[0]
        thetas, logs, _, deviations = self._placed(points)
        constant = -model.conditional.log_determinants[0] / 2
        if n == model.n_factors:
            logs += block_log_likelihoods(block, thetas, table)[0].reshape(logs.shape)
            return Nodes(self, weights[:, None], thetas, logs, logs, constant)
        placed = thetas.reshape(*logs.shape[:2], *thetas.shape[1:]), deviations
        loose = np.flatnonzero(~table.loadings[:, n:].any(axis=1))
        rest = ItemSubset.of(block, table, loose, np.arange(n))
        logs += rest.log_likelihoods(placed[0][:, :, :n].copy())
        sizes = facet_nodes(model) if self.per_facet is None else self.per_facet
        facets = [FacetNodes(block, table, prior, placed, *own) for own in enumerate(sizes, n)]
        both = logs + sum(f.log_mean for f in facets), logs + sum(f.mean_log for f in facets)
        return Nodes(self, weights[:, None], thetas, *both, constant, rest, facets)

    def halves(self, rule: QuadratureRule) -> Floats:
        """What each half of a rule's nodes gives each respondent, shape (2, 2, n).

        First come the halves' parts of the marginal likelihood, as logs, and then their estimates
        of the variational bound. Both lack the families' constants.
        """
        if not self.is_plain:
            return self.at(rule).halves()
        found = self.block.unpack(self._integrated(rule, None)[0]).T.astype(np.float64)
        return found.reshape(2, 2, -1) - self.parameters.conditional.log_determinants[0] / 2

    def log_likelihoods(self, rule: QuadratureRule) -> Floats:
        """Each respondent's marginal log-likelihood, without the families' constants; (n,)."""
        return np.logaddexp(*self.halves(rule)[0])

    def gradient_sums(self, rule: QuadratureRule, less_gaussian: bool = False) -> EStepSums:
        """As `Nodes.sums`, of which only the gradients and the factors' moments can be used."""
        if not self.is_plain:
            return self.at(rule).sums(less_gaussian)
        _, of_loadings, of_intercepts, firsts, seconds = self._integrated(rule, less_gaussian)
        block, model = self.block, self.parameters
        total = EStepSums.zeros(model.tabulate(POINT, self.state.dtype)[0])._replace(
            working=of_loadings
        )
        total.thresholds[:, :, -1], mass = of_intercepts, block.weights * (not less_gaussian)
        moments = firsts.sum(axis=(0, 2), dtype=float), [mass.sum(dtype=float)], seconds[0]
        total.totals[:] = np.concatenate(moments)
        if not len(model.regression):
            return total
        # `firsts` are weighted already, so they are one layer, and another makes up the weight.
        layers = np.stack([firsts, 0 * firsts], axis=1).reshape(-1, *firsts.shape[1:])
        weights = np.stack([np.ones_like(mass), mass - 1], axis=1)
        return total.less_covariates(block, layers, weights, model.normal)

    @property
    def is_plain(self) -> bool:
        """Whether `integrate` applies, which is several times quicker than `at`."""
        model = self.parameters
        return self.block.cells.columns is None and model.n_dense == model.n_factors

    def _integrated(self, rule: QuadratureRule, less_gaussian: bool | None) -> tuple[Floats, ...]:
        block, prior, dtype = self.block, self.parameters.normal, self.state.dtype
        table, (state, shifts) = self.parameters.tabulate(POINT, dtype)[0], self._centred()
        weights = rule.weights.astype(dtype)
        less = weights[:0] if less_gaussian is None else weights * less_gaussian
        nodes = (
            rule.points,
            levels_for(rule, table.loadings),
            np.array([weights, np.log(rule.weights)], dtype),
            less,
        )
        return integrate(block.cells, table, state, prior, shifts, *nodes, block.weights)

    def _centred(self) -> tuple[Floats, Floats]:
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
        of_prior = self._placed(no_points)[2]
        both = block_log_likelihoods(self.block, self.state, table)[0][:, 0] + of_prior
        return both.ravel()[: self.block.n_rows].astype(np.float64) - prior.log_determinants[0] / 2

    def gaussian_sums(self, n_nodes: NodeCounts) -> EStepSums:
        """The E-step's sums under the Gaussian, for the non-zero loadings."""
        table, _ = self.parameters.tabulate(n_nodes, self.state.dtype)
        block, state = self.block, self.state
        sums = block_sums(block, table, state, block.weights, table.loadings)
        return sums.less_covariates(block, state, block.weights, self.parameters.normal)

    def _placed(self, points: Floats) -> tuple[Floats, ...]:
        """`place_nodes`, with each respondent's own prior mean."""
        (state, shifts), width = self._centred(), self.state.shape[2]
        points = (
            np.repeat(points, width // points.shape[3], 3) if points.shape[3] < width else points
        )
        thetas, *rest = place_nodes(state, self.parameters.normal, points)
        if len(shifts):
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
    rest: ItemSubset | None = None  # the items without a facet, if there are `facets`
    facets: Sequence[FacetNodes] = ()

    def shares(self) -> Floats:
        """Each node's posterior probability, shape (tiles, M, width)."""
        logs = self.logs + np.log(self.rule_weights).astype(self.logs.dtype)
        shares = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60))
        return shares / shares.sum(axis=1, keepdims=True)

    def moments(self) -> Floats:
        """The posterior means and variances of all factors, shape (2, n, K)."""
        shares, block = self.shares(), self.posterior.block
        centres = self.posterior.state[:, : self.thetas.shape[1]]
        # Moments about the Gaussian's mean lose nothing to cancellation in single precision.
        offsets = self.thetas.reshape(*shares.shape[:2], *centres.shape[1:]) - centres[:, None]
        squares = offsets**2
        for k, facet in enumerate(self.facets, self.posterior.parameters.n_dense):
            step, squared_step = facet.step_moments()
            squares[:, :, k] += 2 * offsets[:, :, k] * step + squared_step
            offsets[:, :, k] += step
        first, second = (np.einsum("tmkw,tmw->tkw", terms, shares) for terms in (offsets, squares))
        return np.array([block.unpack(centres + first), block.unpack(second - first**2)])

    def halves(self) -> Floats:
        """See `Posterior.halves`."""
        found, middle = [], len(self.rule_weights) // 2
        for own in (slice(middle), slice(middle, None)):
            logs, weights = self.logs[:, own], self.rule_weights[own, 0]
            top = logs.max(axis=1)
            of_ratios = top + np.log(weights @ np.exp((logs - top[:, None]).astype(np.float64)))
            of_logs = weights @ self.gaussian_logs[:, own] / weights.sum()
            found.append([self._by_row(of_ratios), self._by_row(of_logs)])
        return np.swapaxes(found, 0, 1) + self.constant

    def sums(self, less_gaussian: bool = False) -> EStepSums:
        """The E-step's sums for the non-zero loadings, or what they add to the Gaussian's.

        The second is for random nodes. Their shares are biased by about one over their number,
        which a jackknife over the two halves takes out.
        """
        block, model, dtype = self.posterior.block, self.posterior.parameters, self.thetas.dtype
        table, true = model.tabulate(POINT, dtype)[0], self.shares()
        if less_gaussian:
            halves = true.reshape(len(true), 2, -1, true.shape[2])
            true = (halves * (2 - 0.5 / halves.sum(axis=2, keepdims=True))).reshape(true.shape)
        true = true * block.weights
        gaussian = self.rule_weights.astype(dtype) * block.weights if less_gaussian else None
        weights = true if gaussian is None else true - gaussian
        if self.rest is None:
            weights = weights.reshape(len(self.thetas), 1, -1)
            total = block_sums(block, table, self.thetas, weights, table.loadings)
            return total.less_covariates(block, self.thetas, weights, model.normal)
        total, n = EStepSums.zeros(table), model.n_dense
        own = self.rest.add_sums(total, self.thetas[:, :n].copy(), weights, n).totals
        # A facet's moments with the other factors are left at zero, as no parameter needs them.
        total.totals[:n], total.totals[model.n_factors :][: len(own) - n] = own[:n], own[n:]
        for facet in self.facets:
            facet.add_sums(total, true, gaussian, n)
        return total.less_covariates(block, self.thetas, weights, model.normal)

    def _by_row(self, values: Floats) -> Floats:
        return values.ravel()[: self.posterior.block.n_rows].astype(np.float64)
