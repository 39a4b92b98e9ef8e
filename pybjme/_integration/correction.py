"""The difference between the exact E-step and the variational one.

The Gaussian bound's bias does not shrink with N, so in a large sample it can be many standard
errors. The difference changes little with the parameters. Variational EM with the difference added
therefore ends at the maximum of the true likelihood, after only a few exact passes.

A *round* is one exact pass, followed by variational EM with its difference added. Its *move* is how
far that takes the estimates, in standard errors.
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
from pybjme._engine.sample import ByGroup, Sample, States
from pybjme._integration.posterior import Posterior
from pybjme._integration.rule_choice import GradientRule
from pybjme._kernels.layout import Floats, NodeCounts, unpack_triangles
from pybjme._model.parameters import Parameters


def expected_bias(sample: Sample, parameters: Parameters, control: Control) -> float:
    """Roughly the largest bias of a variational estimate, in standard errors.

    It is the largest over the items of `bias_scale` × √n × s^`bias_power`, where the item has n
    answers and s is the posterior standard deviation of its η in a typical respondent.
    """
    n_answers = sample.counts.sum(axis=1)
    biases = np.sqrt(n_answers) * eta_deviations(sample, parameters) ** control.bias_power
    # Those who guess have wider posteriors than a typical respondent, and skewed ones.
    biases *= np.where(parameters.kinds.has_guessing, control.guessing_bias, 1)
    return float(control.bias_scale * biases.max())


class Correction:
    """Gives, round by round, the exact E-step's sums less those of a variational one.

    The variational E-step has `n_nodes` over each item's η. The exact one's rule grows as needed.
    """

    def __init__(
        self, sample: Sample, parameters: Parameters, n_nodes: NodeCounts, control: Control
    ) -> None:
        self._sample = sample
        self._n_nodes = n_nodes
        self._control = control
        self._rule = GradientRule.first(sample, parameters, control)
        # A round leaves about this share of what it moved: twice the bound's relative bias.
        self._leftover_share = 2 * expected_bias(sample, parameters, control) / sample.size**0.5
        self._last_move = np.inf

    def is_enough(self, move: float, outside_facets: float) -> bool:
        """Record a round that moved this many standard errors, and say whether it may be the last.

        It may if the bias that it is expected to leave is negligible, and the rule has enough
        nodes. Random nodes miss a share of the bias, so a large move raises their number for the
        next round. Facets have nodes of their own, so for that only the move `outside_facets`
        counts.
        """
        control = self._control
        previous_move = self._last_move
        self._last_move = move
        expected_share = self._leftover_share
        if previous_move == np.inf:
            # The expected bias is an upper bound, and the first round has now measured the real
            # one.
            self._leftover_share = min(expected_share, 2 * move / self._sample.size**0.5)
        previous_draws = self._rule.n_draws
        self._rule = self._rule.after_move(outside_facets, control)
        if self._rule.n_draws > previous_draws:
            return False
        # The slopes of a steep facet settle more slowly, which the rounds themselves show.
        observed_share = move / max(previous_move, control.negligible_bias)
        leftover_share = max(expected_share, observed_share)
        return move * min(leftover_share, 0.5) < control.negligible_bias

    def at(self, iterate: Iterate) -> ByGroup:
        """Each group's exact less variational gradients and moments of θ, at the iterate's values.

        They are `EStepSums` without curvature, to be added to those of the variational E-step.
        """
        parameters = iterate.parameters
        self._rule = self._rule.adapted(self._sample, parameters, self._control)
        differences = self._sample.add_up(
            _block_difference,
            iterate.states,
            parameters,
            iterate.pending,
            self._n_nodes,
            self._rule,
        )
        return ByGroup(
            {g: _first_order(sums, parameters.of_group(g)) for g, sums in differences.items()}
        )


def exact_sums(
    sample: Sample, iterate: Iterate, n_nodes: NodeCounts, rule: GradientRule
) -> tuple[States, list[EStepSums]]:
    """Settle the Gaussian posteriors, and return them with each group's sums under the true ones.

    Only the gradients and the moments of θ in those sums can be used. `n_nodes` is the variational
    E-step's rule over each item's η.
    """
    states, sums = sample.map(
        _block_exact_sums, iterate.states, iterate.parameters, iterate.pending, n_nodes, rule
    )
    return states, [sums[g] for g in range(iterate.parameters.n_groups)]


def _block_exact_sums(
    block: RespondentBlock,
    state: Floats,
    parameters: Parameters,
    pending: tuple[Floats, Floats] | None,
    n_nodes: NodeCounts,
    rule: GradientRule,
) -> tuple[Floats, ByGroup]:
    """A pass that gives a block's settled posteriors, and its exact sums under its group."""
    posterior = Posterior.settled(block, state, parameters, pending)
    parts = _exact_parts(posterior, n_nodes, rule)
    return posterior.state, ByGroup({parameters.group_of(block.group): sum(parts[1:], parts[0])})


def _exact_parts(posterior: Posterior, n_nodes: NodeCounts, rule: GradientRule) -> list[EStepSums]:
    """Sums that add up to the gradients and the moments of θ under the true posteriors."""
    parts = []
    if rule.is_random:
        # Random nodes give only the difference between the true and the Gaussian posterior, which
        # has far less variance than either. The Gaussian's part comes from a finer rule over η.
        parts.append(posterior.gaussian_sums(2 * n_nodes + 2))
    for integral in rule.integrals(posterior):
        parts.append(integral.gradient_sums(minus_gaussian=rule.is_random))
    return parts


def _first_order(sums: EStepSums, parameters: Parameters) -> EStepSums:
    """E-step sums with the same gradients and moments of θ as `sums`, and with no curvature.

    The slopes' gradient is `working` less the curvature times the slopes, so it becomes the new
    `working`. The intercepts' gradients are the last column of `thresholds`.
    """
    curvatures = unpack_triangles(sums.curvature, parameters.n_factors)
    slope_gradients = sums.working - (curvatures @ parameters.loadings[:, :, None])[:, :, 0]
    thresholds = np.zeros_like(sums.thresholds)
    thresholds[:, :, -1] = sums.thresholds[:, :, -1]
    return sums._replace(
        thresholds=thresholds,
        pairs=0 * sums.pairs,
        working=slope_gradients,
        curvature=0 * sums.curvature,
        largest_means=0 * sums.largest_means,
    )


def _block_difference(
    block: RespondentBlock,
    state: Floats,
    parameters: Parameters,
    pending: tuple[Floats, Floats] | None,
    n_nodes: NodeCounts,
    rule: GradientRule,
) -> tuple[None, ByGroup]:
    """A pass that gives a block's exact E-step sums by `rule`, less its Gaussian ones on `n_nodes`.

    Both are taken after any `pending` change of the factors' metric and half a Newton step of the
    respondents' Gaussian posteriors. The result is filed under the block's group.
    """
    group = parameters.group_of(block.group)
    parameters = parameters.of_group(block.group)
    table, _ = parameters.tabulate(n_nodes, state.dtype)
    prior = parameters.normal
    state = starting_state(block, state, table, prior, pending)
    stepped_state, _ = step_respondents(block, state, table, prior)
    posterior = Posterior(block, (state + stepped_state) / 2, parameters)

    difference = sum(_exact_parts(posterior, n_nodes, rule), -posterior.gaussian_sums(n_nodes))
    return None, ByGroup({group: difference})
