"""The difference between the exact E-step and the variational one.

The Gaussian bound's bias does not shrink with N, so in a large sample it can be many standard
errors. The difference changes little with the parameters. Variational EM with the difference added
therefore ends at the maximum of the true likelihood, after only a few exact passes.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock, mixed_bits
from pybjme._engine.passes import (
    EStepSums,
    Iterate,
    eta_deviations,
    starting_state,
    step_respondents,
)
from pybjme._engine.sample import ByGroup, Sample
from pybjme._engine.subsample import repeats, row_keys
from pybjme._integration.facets import facet_nodes
from pybjme._integration.posterior import Posterior
from pybjme._integration.quadrature import nodes_per_factor, on_grid
from pybjme._integration.rules import first_draws, random_rule
from pybjme._kernels.layout import Floats, NodeCounts, symmetric
from pybjme._model.parameters import Parameters

_LARGEST_GRID_UP_TO = 5000  # rows
# Nodes a factor for wide posteriors. Four can give the likelihood and still miss its gradient: with
# three items a factor the estimates were 0.3 standard errors off, and with five 0.02.
_FEWEST_FOR_WIDE = 5


def expected_bias(sample: Sample, parameters: Parameters, control: Control) -> float:
    """Roughly the largest bias of a variational estimate, in standard errors."""
    answers = sample.counts.sum(axis=1)
    bias = np.sqrt(answers) * eta_deviations(sample, parameters) ** control.bias_power
    return float(control.bias_scale * bias.max())


class Correction:
    """The exact E-step's sums less those of a variational one with `n_nodes`."""

    def __init__(
        self, sample: Sample, parameters: Parameters, n_nodes: NodeCounts, control: Control
    ) -> None:
        self._sample, self._n_nodes, self._control = sample, n_nodes, control
        # The largest grid is several times dearer than the draws that would do as well.
        is_large = sample.n_rows > _LARGEST_GRID_UP_TO
        most_factors = control.quadrature_factors - (1 if is_large else 0)
        self._repeats = repeats(sample) if parameters.n_dimensions > most_factors else None
        # Without `_repeats` there is a grid, which was chosen for these scales of the items.
        self._per_factor, self._scales = 0, 0 * parameters.response_scale
        self._n_draws = first_draws(parameters, control)
        # Beside facets, binary items leave the traits' posterior skewed enough to need more draws.
        is_skewed = parameters.has_facets and np.median(parameters.n_categories) == 2
        self._enough_draws = control.fewest_draws * (2 if is_skewed else 1)
        self._per_facet = facet_nodes(parameters)
        # A round leaves about this share of what it moved: twice the bound's relative bias.
        self._leftover = 2 * expected_bias(sample, parameters, control) / sample.size**0.5
        self._last_move = np.inf

    def is_enough(self, move: float, outside_facets: float) -> bool:
        """Whether a round that moved this many standard errors may be the last.

        Random nodes miss a share of the bias, so a large move raises their number for the next.
        Facets have nodes of their own, so for that only the move `outside_facets` counts.
        """
        control, last, self._last_move = self._control, self._last_move, move
        wanted = 8 * round(self._enough_draws * max(outside_facets, 1) / 8)
        wanted = min(wanted, control.most_draws)
        if self._repeats is not None and wanted > self._n_draws:
            self._n_draws = wanted
            return False
        # The slopes of a steep facet settle more slowly, which the rounds themselves show.
        leftover = max(self._leftover, move / max(last, control.negligible_bias))
        return move * min(leftover, 0.5) < control.negligible_bias

    def at(self, iterate: Iterate) -> ByGroup:
        """Each group's difference in the gradient and in the factors' moments, at these values."""
        parameters = iterate.parameters
        # The rules only ever grow, or the rounds could cycle between two of them. A grid that has
        # become too coarse for an item rewards its slope for growing further.
        control, scales = self._control, parameters.response_scale
        is_steeper = (scales > self._scales * (1 + control.correction_reach)).any()
        if self._repeats is None and is_steeper:
            error = control.correction_error / np.sqrt(self._sample.size)
            needed = nodes_per_factor(self._sample, parameters, error, control)
            if eta_deviations(self._sample, parameters).max() > control.node_limits[0]:
                needed = max(needed, _FEWEST_FOR_WIDE)
            self._per_factor, self._scales = max(self._per_factor, needed), scales
        self._per_facet = np.maximum(self._per_facet, facet_nodes(parameters))
        sizes = self._n_nodes, self._per_factor, self._n_draws, self._per_facet, self._repeats
        found = self._sample.add_up(
            _difference, iterate.states, parameters, iterate.pending, *sizes
        )
        return ByGroup({g: _first_order(sums, parameters.of_group(g)) for g, sums in found.items()})


def _first_order(sums: EStepSums, parameters: Parameters) -> EStepSums:
    """Sums with the same gradient and moments, and no curvature."""
    curvatures = symmetric(sums.curvature, parameters.n_factors)
    thresholds = np.zeros_like(sums.thresholds)
    thresholds[:, :, -1] = sums.thresholds[:, :, -1]
    return sums._replace(
        thresholds=thresholds,
        pairs=0 * sums.pairs,
        working=sums.working - (curvatures @ parameters.loadings[:, :, None])[:, :, 0],
        curvature=0 * sums.curvature,
        largest_means=0 * sums.largest_means,
    )


def _difference(
    block: RespondentBlock,
    state: Floats,
    parameters: Parameters,
    pending: tuple[Floats, Floats] | None,
    n_nodes: NodeCounts,
    per_factor: int,
    n_draws: int,
    per_facet: NDArray[np.intp],
    repeated: tuple[NDArray[np.intp], NDArray[np.intp]] | None,
) -> tuple[None, ByGroup]:
    group, parameters = parameters.group_of(block.group), parameters.of_group(block.group)
    table, prior = parameters.tabulate(n_nodes, state.dtype)[0], parameters.normal
    state = starting_state(block, state, table, prior, pending)
    state = (state + step_respondents(block, state, table, prior)[0]) / 2
    posterior, n_factors = Posterior(block, state, parameters, per_facet), parameters.n_dense
    total = -posterior.gaussian_sums(n_nodes)
    if repeated is None:
        for piece, rule in on_grid(posterior, per_factor):
            total += piece.gradient_sums(rule)
        return None, ByGroup({group: total})

    # Random nodes give only the difference between the true and the Gaussian posterior, which has
    # far less variance than either. They follow the answers, so row order makes no difference.
    # Those who gave the same answers, as many do at a floor, must not share their nodes' error.
    total += posterior.gaussian_sums(2 * n_nodes + 2)
    (rows, numbers), own_numbers = repeated, np.zeros(block.n_rows, np.intp)
    here = slice(*np.searchsorted(rows, [block.first_row, block.first_row + block.n_rows]))
    own_numbers[rows[here] - block.first_row] = numbers[here]
    for part, copy in posterior.expanded(repeats=own_numbers):
        keys = mixed_bits(row_keys(part.block, parameters.n_categories) + copy.astype(np.uint64), 0)
        for piece in part.in_pieces(n_draws):
            own = keys[piece.block.first_row - part.block.first_row :][: piece.block.n_rows]
            rule = random_rule(piece.block, n_factors, n_draws, own)
            total += piece.gradient_sums(rule, less_gaussian=True)
    return None, ByGroup({group: total})
