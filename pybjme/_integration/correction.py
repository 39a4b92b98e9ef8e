"""The difference between the exact E-step and the variational one.

The Gaussian bound's bias does not shrink with N, so in a large sample it can be many standard
errors. The difference changes little with the parameters. Variational EM with the difference added
therefore ends at the maximum of the true likelihood, after only a few exact passes.
"""

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import (
    EStepSums,
    Iterate,
    eta_deviations,
    starting_state,
    step_respondents,
)
from pybjme._engine.sample import ByGroup, Sample
from pybjme._integration.posterior import Posterior
from pybjme._integration.rule_choice import GradientRule
from pybjme._kernels.layout import Floats, NodeCounts, symmetric
from pybjme._model.parameters import Parameters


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
        self._rule = GradientRule.first(sample, parameters, control)
        # A round leaves about this share of what it moved: twice the bound's relative bias.
        self._leftover = 2 * expected_bias(sample, parameters, control) / sample.size**0.5
        self._last_move = np.inf

    def is_enough(self, move: float, outside_facets: float) -> bool:
        """Whether a round that moved this many standard errors may be the last.

        Random nodes miss a share of the bias, so a large move raises their number for the next.
        Facets have nodes of their own, so for that only the move `outside_facets` counts.
        """
        control, last, self._last_move = self._control, self._last_move, move
        n_draws, self._rule = self._rule.n_draws, self._rule.after_move(outside_facets, control)
        if self._rule.n_draws > n_draws:
            return False
        # The slopes of a steep facet settle more slowly, which the rounds themselves show.
        leftover = max(self._leftover, move / max(last, control.negligible_bias))
        return move * min(leftover, 0.5) < control.negligible_bias

    def at(self, iterate: Iterate) -> ByGroup:
        """Each group's difference in the gradient and in the factors' moments, at these values."""
        parameters = iterate.parameters
        self._rule = self._rule.adapted(self._sample, parameters, self._control)
        sizes = self._n_nodes, self._rule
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
    rule: GradientRule,
) -> tuple[None, ByGroup]:
    group, parameters = parameters.group_of(block.group), parameters.of_group(block.group)
    table, prior = parameters.tabulate(n_nodes, state.dtype)[0], parameters.normal
    state = starting_state(block, state, table, prior, pending)
    state = (state + step_respondents(block, state, table, prior)[0]) / 2
    posterior = Posterior(block, state, parameters)
    total = -posterior.gaussian_sums(n_nodes)
    if rule.is_random:
        # Random nodes give only the difference between the true and the Gaussian posterior, which
        # has far less variance than either.
        total += posterior.gaussian_sums(2 * n_nodes + 2)
    for integral in rule.integrals(posterior):
        total += integral.gradient_sums(minus_gaussian=rule.is_random)
    return None, ByGroup({group: total})
