"""Which rule integrates over θ for the likelihood, its gradient and the scores, and its size.

K counts all factors, and D the dimensions of the integral, in which all facets count as one. The
limits are those of the default `Control`.

| purpose        | when              | rule           | its size is set by                    |
|----------------|-------------------|----------------|---------------------------------------|
| log-likelihood | D ≤ 3             | product grid   | a trial; at least 9 a factor if D ≤ 2 |
|                | otherwise         | fresh draws    | the variance of the estimate          |
| gradient       | D ≤ 3, or D ≤ 2   | product grid   | a trial, repeated as items steepen    |
|                | beyond 5,000 rows |                |                                       |
|                | guessing, K ≤ 2   | fine grids     | the same trial                        |
|                | otherwise         | keyed draws    | how far the last round moved          |
| posterior      | up to 2 traits    | fine grids     | 5 a factor                            |
| moments        | and with guessing | wide grids     | the posterior's width                 |
|                | 3 with guessing   | product grid   | 7 a factor                            |
|                | otherwise         | none: Gaussian |                                       |

- A *product grid* has the same number of Gauss-Hermite nodes on every axis. A *trial* tries finer
  and finer ones on a subsample.
- A *fine grid* has evenly spaced nodes on the axes along which a respondent's items are too steep
  for Gauss-Hermite nodes of the size given.
- A *wide grid* is evenly spaced on all axes, and reaches far into the tails.
- *Draws* are random points in opposite pairs. Fresh ones come from a generator, and keyed ones
  follow from the respondent's answers.

Most rules cover the dense factors, and each facet is integrated out at every node, on the number of
nodes that `facet_nodes` gives. The rules for standard errors are in `information_rule.py`.

Every rule is handed out as `Integral`s, each of which pairs some of a block's respondents with
their rule and is small enough for the memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock, hash_numbers
from pybjme._engine.passes import eta_deviations
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.subsample import draw_subsample, repeats, row_keys
from pybjme._integration.facets import facet_nodes
from pybjme._integration.grids import FINE_GRIDS_UP_TO, eta_spreads, on_fine_grids, on_wide_grids
from pybjme._integration.integral import Integral
from pybjme._integration.posterior import Posterior
from pybjme._integration.rules import (
    fresh_rule,
    product_rule,
    random_rule,
)
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

Rows = NDArray[np.intp]

# Nodes a factor. The likelihood of three is that of the Gaussian, as they cannot see a skew.
_GRID_SIZES = (4, 5, 7, 9, 13, 19, 27, 39, 61)
_MOST_GRID_NODES = 20_000
# Nodes a factor, where they cost little. With four for one model and five for the next, a
# likelihood ratio of 0.26 came out as 0.81.
_FEWEST_IN_TWO_DIMENSIONS = 9
_LARGEST_GRID_UP_TO = 5000  # rows
# Nodes a factor for wide posteriors. Four can give the likelihood and still miss its gradient: with
# three items a factor the estimates were 0.3 standard errors off, and with five 0.02.
_FEWEST_FOR_WIDE = 5
_NODES_FOR_MOMENTS = 5  # a factor, where no item is steep
_NODES_WITHOUT_FINE_GRIDS = 7  # with five, some who guessed were 0.2 standard errors off


# Product grids and draws, which the log-likelihood and the gradient both use.


def on_product_grid(
    posterior: Posterior, per_factor: int, nodes_per_facet: NDArray[np.intp] | None = None
) -> Iterator[Integral]:
    """Yield the respondents in order, with `per_factor` Gauss-Hermite nodes on each dense axis."""
    rule = product_rule(posterior.block, posterior.parameters.n_dense, per_factor)
    return Integral(posterior, rule, nodes_per_facet).in_pieces()


def grid_log_likelihoods(posterior: Posterior, per_factor: int) -> Floats:
    """Each respondent's marginal log-likelihood on a product grid, shape (n,).

    The grid has `per_factor` nodes on each dense axis. The families' constants are left out.
    """
    integrals = on_product_grid(posterior, per_factor)
    return np.concatenate([integral.log_likelihoods() for integral in integrals])


def _grid_size_by_trial(
    sample: Sample, parameters: Parameters, error: float, control: Control
) -> int:
    """The fewest nodes a factor that give a respondent's log-likelihood, on average, to `error`."""
    rows = draw_subsample(sample, control.trial_answers)
    # The trial pools the groups, and the first one's model does for all.
    return sample.on_rows(rows, _first_sufficient_size, parameters.of_group(0), error)


def _first_sufficient_size(sample: LocalSample, parameters: Parameters, error: float) -> int:
    """The first of the grid sizes from which the next changes the mean log-likelihood by < `error`.

    Twice the standard error of that change in this sample is added to it. If no size passes, the
    result is the largest whose grid is within the limit on nodes.
    """
    sizes = [size for size in _GRID_SIZES if size**parameters.n_dense <= _MOST_GRID_NODES]
    states, _ = sample.map(_settle_block, None, parameters)
    weights = np.concatenate([block.row_weights for block in sample.blocks]).astype(np.float64)
    previous = None
    for step, size in enumerate(sizes):
        current = np.concatenate(sample.add_up(_block_log_likelihoods, states, parameters, size))
        if previous is not None:
            changes = weights * (current - previous) / weights.sum()
            standard_error = np.linalg.norm(changes / np.sqrt(np.maximum(weights, 1)))
            if abs(changes.sum()) + 2 * standard_error < error:
                return sizes[step - 1]
        previous = current
    return sizes[-1]


def _settle_block(block: RespondentBlock, _: None, parameters: Parameters) -> tuple[Floats, int]:
    """A pass that finds a block's Gaussian posteriors as its state, and has nothing to add up."""
    return Posterior.settled(block, None, parameters).state, 0


def _block_log_likelihoods(
    block: RespondentBlock, state: Floats, parameters: Parameters, per_factor: int
) -> tuple[None, list[Floats]]:
    """A pass that lists the respondents' log-likelihoods on a grid of `per_factor` nodes a side."""
    return None, [grid_log_likelihoods(Posterior(block, state, parameters), per_factor)]


# The log-likelihood.


def likelihood_uses_grid(parameters: Parameters, control: Control) -> bool:
    """Whether the log-likelihood has few enough dimensions for a product grid, or needs draws."""
    return parameters.n_dimensions <= control.quadrature_factors


def likelihood_grid_size(sample: Sample, parameters: Parameters, control: Control) -> int:
    """The nodes a factor of the log-likelihood's product grid.

    A respondent's mean error must be within `quadrature_error` / N and `correction_error` / √N.
    """
    error = min(control.quadrature_error / sample.size, control.correction_error / sample.size**0.5)
    per_factor = _grid_size_by_trial(sample, parameters, error, control)
    if parameters.n_dimensions <= 2:
        return max(per_factor, _FEWEST_IN_TWO_DIMENSIONS)
    return per_factor


def draws_for_variance(n_draws: int, variance: float, wanted: float, control: Control) -> int:
    """How many draws bring an estimate's `variance` with `n_draws` down to `wanted`.

    The number is raised in proportion, which is enough, as the variance falls faster than one over
    it. It goes up to a multiple of four, is capped at `most_draws`, and is never under `n_draws`.
    """
    needed = 4 * int(n_draws * variance / wanted / 4 + 1)
    return max(min(needed, control.most_draws), n_draws)


def on_fresh_draws(
    posterior: Posterior, n_draws: int, rng: np.random.Generator
) -> Iterator[Integral]:
    """Yield the respondents in order, each with `n_draws` new random nodes of the dense factors."""
    for piece in posterior.in_pieces(n_draws):
        yield Integral(piece, fresh_rule(piece.block, piece.parameters.n_dense, n_draws, rng))


# The gradient, for the correction of the variational bound.


@dataclass(frozen=True)
class GradientRule:
    """The rule of the exact E-step: a product grid, or random nodes.

    Over the rounds of correction a rule only ever grows, or they could cycle between two rules.
    """

    per_factor: int  # the grid's nodes a factor; zero until `adapted` has run a trial
    trial_scales: Floats  # (J,): the items' `response_scale` at the last such trial
    n_draws: int  # the random nodes of a respondent
    draws_per_error: int  # how many are wanted for each standard error that a round moves
    nodes_per_facet: NDArray[np.intp]
    # For random nodes, the sample's rows that repeat another's answers, and how many rows with
    # those answers come before each. None stands for a grid.
    repeated_rows: tuple[Rows, NDArray[np.intp]] | None

    @classmethod
    def first(cls, sample: Sample, parameters: Parameters, control: Control) -> "GradientRule":
        """Choose between a grid and random nodes, and start at the smallest size."""
        most_dimensions = control.quadrature_factors
        if sample.n_rows > _LARGEST_GRID_UP_TO:
            # The largest grid is several times dearer than the draws that would do as well.
            most_dimensions -= 1
        draws_per_error = control.fewest_draws
        if parameters.has_facets and np.median(parameters.n_categories) == 2:
            # Beside facets, binary items make the traits' posterior so skewed that it needs more.
            draws_per_error *= 2
        return cls(
            per_factor=0,
            trial_scales=0 * parameters.response_scale,
            n_draws=control.fewest_draws,
            draws_per_error=draws_per_error,
            nodes_per_facet=facet_nodes(parameters),
            repeated_rows=repeats(sample) if parameters.n_dimensions > most_dimensions else None,
        )

    @property
    def is_random(self) -> bool:
        """Whether the nodes are random, and not a grid."""
        return self.repeated_rows is not None

    def rough(self) -> "GradientRule":
        """The rule with a small grid that needs no trial, for steps that are far from the end."""
        return replace(self, per_factor=_FEWEST_FOR_WIDE)

    def has_nodes_of(self, other: "GradientRule") -> bool:
        """Whether this rule has as many nodes of every kind as the `other`."""
        has_sizes = (self.per_factor, self.n_draws) == (other.per_factor, other.n_draws)
        return has_sizes and np.array_equal(self.nodes_per_facet, other.nodes_per_facet)

    def adapted(self, sample: Sample, parameters: Parameters, control: Control) -> "GradientRule":
        """The rule with as many more nodes on its grid and its facets as these parameters need.

        A grid that has become too coarse for an item rewards its slope for growing further. So the
        trial is repeated once any item's scale has grown by more than `correction_reach`.
        """
        nodes_per_facet = np.maximum(self.nodes_per_facet, facet_nodes(parameters))
        rule = replace(self, nodes_per_facet=nodes_per_facet)
        scales = parameters.response_scale
        is_steeper = (scales > self.trial_scales * (1 + control.correction_reach)).any()
        if self.is_random or not is_steeper:
            return rule
        error = control.correction_error / np.sqrt(sample.size)
        needed = _grid_size_by_trial(sample, parameters, error, control)
        if eta_deviations(sample, parameters).max() > control.node_limits[0]:
            needed = max(needed, _FEWEST_FOR_WIDE)
        return replace(rule, per_factor=max(self.per_factor, needed), trial_scales=scales)

    def after_move(self, move: float, control: Control) -> "GradientRule":
        """The rule with enough draws after a round that moved this many standard errors.

        Random nodes miss a share of the bias, so their number grows in proportion to the move, in
        multiples of eight and up to `most_draws`. A grid is returned as it is.
        """
        wanted = min(8 * round(self.draws_per_error * max(move, 1) / 8), control.most_draws)
        if self.is_random and wanted > self.n_draws:
            return replace(self, n_draws=wanted)
        return self

    def integrals(self, posterior: Posterior) -> Iterator[Integral]:
        """Yield all of a block's respondents, some at a time, on the grid or on random nodes.

        Random nodes follow from the answers, so the rows' order makes no difference. But those who
        gave the same answers, as many do at a floor, must not share their nodes' error. So each
        repeat of a pattern, and each copy of a heavy row, has a number that changes its key.
        """
        block, parameters = posterior.block, posterior.parameters
        if self.repeated_rows is None:
            if parameters.kinds.has_guessing.any() and parameters.n_factors <= FINE_GRIDS_UP_TO:
                # Nodes that step over a steep item send a search along its flat ridge astray.
                spreads = eta_spreads(posterior, parameters.n_factors)
                for _rows, part, rule in on_fine_grids(posterior, spreads, self.per_factor):
                    yield from Integral(part, rule, self.nodes_per_facet).in_pieces()
            else:
                yield from on_product_grid(posterior, self.per_factor, self.nodes_per_facet)
            return
        rows, n_earlier = self.repeated_rows
        in_block = slice(*np.searchsorted(rows, [block.first_row, block.first_row + block.n_rows]))
        repeat_numbers = np.zeros(block.n_rows, np.intp)
        repeat_numbers[rows[in_block] - block.first_row] = n_earlier[in_block]
        for part, copy_numbers in posterior.split_heavy_rows(repeats=repeat_numbers):
            pattern_keys = row_keys(part.block, parameters.n_categories)
            keys = hash_numbers(pattern_keys + copy_numbers.astype(np.uint64), 0)
            for piece in part.in_pieces(self.n_draws):
                piece_keys = keys[piece.rows_within(part)]
                rule = random_rule(piece.block, parameters.n_dense, self.n_draws, piece_keys)
                yield Integral(piece, rule, self.nodes_per_facet)


# The posterior moments, which are the respondents' scores and their errors.


def moments_use_grids(parameters: Parameters, control: Control) -> bool:
    """Whether there are few enough traits to score on grids, and not by the Gaussian posterior."""
    if parameters.kinds.has_guessing.any():
        # The posterior of one who may have guessed is so skewed that the closest normal
        # distribution can miss its mean by more than half a standard deviation.
        return parameters.n_traits <= control.quadrature_factors
    return parameters.n_traits <= control.exact_scores_up_to


def on_grids_for_moments(
    posterior: Posterior, has_answers: NDArray[np.bool_], control: Control
) -> Iterator[tuple[Rows, Integral]]:
    """Yield on fine grids, with their rows in the block, those whose posterior may be skewed.

    They are the respondents with answers for whom some item's η spreads by more than
    `normal_posterior_below`, or with facets all who have answers. For the rest the Gaussian does.
    """
    parameters = posterior.parameters
    spreads = eta_spreads(posterior, parameters.n_dense)
    is_skewed = (spreads.max(axis=1) > control.normal_posterior_below) | parameters.has_facets
    skewed_rows = np.flatnonzero(is_skewed & has_answers)
    if parameters.n_traits > FINE_GRIDS_UP_TO:
        # Evenly spaced nodes on so many axes would be too many, so no item counts as steep.
        grids = on_fine_grids(posterior, 0 * spreads, _NODES_WITHOUT_FINE_GRIDS, skewed_rows)
    elif parameters.kinds.has_guessing.any():
        grids = on_wide_grids(posterior, spreads, skewed_rows)
    else:
        grids = on_fine_grids(posterior, spreads, _NODES_FOR_MOMENTS, skewed_rows)
    for rows, part, rule in grids:
        for piece in part.in_pieces(len(rule.weights)):
            yield rows[piece.rows_within(part)], Integral(piece, rule)
