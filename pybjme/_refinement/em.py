"""A phase of variational EM: the posteriors, the items, then the factors' distribution.

Each respondent's factors θ have a Gaussian posterior, and EM maximises the resulting lower *bound*
of the log-likelihood. Expectations over an item's linear predictor η use a Gauss-Hermite rule with
`n_nodes` nodes. An *effect* is what a group adds to an item's parameter (DIF). A *penalised*
parameter is estimated if the data need it, and is otherwise zero. J is the number of items.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pybjme._control import Control
from pybjme._engine.guessing import made_concave
from pybjme._engine.passes import EStep, Iterate, e_step, most_nodes, nodes_needed
from pybjme._engine.sample import ByGroup, Sample
from pybjme._integration.careless import weigh_attention
from pybjme._kernels.layout import NodeCounts
from pybjme._model.blocks import Blocks
from pybjme._model.normal import diagonals
from pybjme._model.parameters import Parameters
from pybjme._model.table import FREE, PENALISED, ParameterTable
from pybjme._refinement.item_models import ItemModels, models_by_group
from pybjme._refinement.m_step import MStep
from pybjme._refinement.momentum import Momentum
from pybjme._refinement.selection import Selector

# The quadrature rule and the careless classes change little, and are renewed at every fourth step.
_RENEWED_EVERY = 4
# An item whose intercepts could still gain this much log-likelihood has stalled. At the end of a
# sound fit they can gain up to 0.01, as the factors' new unit undoes what the slopes' prior asks.
_STALLED_GAIN = 0.25


class Phase(NamedTuple):
    """What a run of EM steps may change, how finely it computes, and when it ends."""

    tol: float  # it ends at a step this small, in units of log-likelihood an item
    limit: int  # the largest number of steps
    is_coarse: bool  # if so, it uses half the quadrature nodes
    # The blocks whose penalised parameters are added and dropped. In the others, those that are not
    # zero are estimated. With "shares", the shares of the careless classes are estimated anew.
    selects: tuple[str, ...] = ()
    # Added to the sums of every E-step, so that EM maximises the likelihood and not the bound.
    correction: ByGroup | None = None

    @classmethod
    def coarse(cls, control: Control, *selects: str) -> "Phase":
        """Return a short, rough phase, good enough to start another or to rank rival models."""
        return cls(control.coarse_tol, control.coarse_steps, True, selects)


@dataclass
class Progress:
    """Where a phase ended, and so where the next begins."""

    everyone: Sample
    attentive: Sample  # the same respondents, weighted by the probability of not being careless
    iterate: Iterate  # the parameters, with the respondents' posteriors
    n_nodes: NodeCounts = 2  # one number for all items, or one for each
    n_steps: int = 0  # of all phases so far
    converged: bool = False
    models: ItemModels | None = None  # the items' quadratic models in the last step
    curvatures: Blocks = field(default_factory=dict)  # roughly the log-likelihood's, given θ
    is_damped: bool = False  # whether E-steps move the posterior covariances only half way

    @classmethod
    def at(cls, sample: Sample, start: Parameters) -> "Progress":
        """Return the state before the first step: no posteriors yet, and everyone attentive."""
        return cls(sample, sample, Iterate(start))

    @property
    def parameters(self) -> Parameters:
        """The present estimates."""
        return self.iterate.parameters

    def with_parameters(self, parameters: Parameters) -> "Progress":
        """Return a copy with other parameters for the same factors, which keeps the posteriors."""
        return replace(self, iterate=replace(self.iterate, parameters=parameters))


def run_phase(start: Progress, table: ParameterTable, phase: Phase, control: Control) -> Progress:
    """Maximise the variational bound by EM with momentum, and return where that ends.

    A step updates the posteriors, adds and drops the penalised parameters that the phase selects,
    and takes an M-step. The phase ends when it has converged, at its limit of steps, or when the
    estimates have moved too far for its correction to hold.

    `start` gives up its posteriors, which would be a third set in memory beside those of a step.
    """
    sample = start.attentive
    iterate = start.iterate
    start.iterate = Iterate(start.parameters)
    n_nodes = start.n_nodes
    is_damped = start.is_damped
    selects = {name for name in phase.selects if (table.statuses[name] == PENALISED).any()}
    selector = Selector(sample, start.parameters, table, control) if selects else None
    m_step = MStep(table, start.everyone, control)
    momentum = Momentum(start.parameters)
    has_slope_by_group = table.by_group[:, :, : table.n_factors].any(axis=0)

    for step in range(phase.limit):
        if step >= control.coarse_steps:
            # The choice closes, as a parameter on the edge could go in and out for ever.
            selects = set()

        # 1. Renew the respondents' weights and the quadrature rule.
        is_renewed = step % _RENEWED_EVERY == 0
        if is_renewed and "shares" in selects:
            sample, iterate = weigh_attention(start.everyone, iterate, control)[:2]
        old = iterate.parameters
        if is_renewed and phase.correction is None:
            # The rule only ever grows, or the iteration could cycle between two of them.
            n_nodes = np.maximum(n_nodes, nodes_needed(sample, old, control))
        # The rule suits a typical respondent. The wider posteriors at a scale's floor can then
        # swing between two covariances, until they get more nodes and shorter steps.
        if momentum.is_swinging and phase.correction is None:
            n_nodes = np.minimum(2 * n_nodes, most_nodes(control))
        if momentum.is_swinging or int(np.max(n_nodes)) >= control.damped_from:
            is_damped = True

        # 2. The E-step, with sums for every slope that may move.
        estimated_slopes = table.free | (table.penalised & (old.loadings != 0))
        wanted_slopes = has_slope_by_group | estimated_slopes
        if "loadings" in selects:
            wanted_slopes = wanted_slopes | table.penalised
        expected = e_step(
            sample,
            iterate,
            np.maximum(n_nodes // 2, 2) if phase.is_coarse else n_nodes,
            with_log=False,
            damped=is_damped,
            wanted=wanted_slopes,
        ).corrected(phase.correction)

        # 3. Add and drop parameters, and take the M-step.
        models = _quadratic_item_models(sample, expected, table, control.effect_precision)
        if selector and "dif" in selects:
            models = models.with_active(selector.choose_effects(models))
        if selector and "loadings" in selects:
            estimated_slopes = selector.choose_loadings(models)
        stepped = m_step.take(sample, expected, models, estimated_slopes)

        # 4. Extrapolate to the start of the next step, and test for the end.
        curvatures = m_step.curvatures(expected, models)
        extrapolated, distance = momentum.update(old, stepped.parameters, curvatures)
        iterate = replace(stepped, parameters=extrapolated)
        tolerance = phase.tol * len(estimated_slopes)
        # A step can also be short because a safeguard has cut it, far from the maximum.
        is_stalled = m_step.largest_remaining_gain(models) > tolerance + _STALLED_GAIN
        has_fresh_weights = is_renewed or "shares" not in selects
        converged = distance < tolerance and not is_stalled and has_fresh_weights
        if converged:
            break
        if phase.correction and _is_beyond_correction(start.parameters, extrapolated, control):
            break

    return Progress(
        everyone=start.everyone,
        attentive=sample,
        iterate=stepped,
        n_nodes=n_nodes,
        n_steps=start.n_steps + step + 1,
        converged=converged,
        models=models,
        curvatures=curvatures,
        is_damped=is_damped,
    )


def _is_beyond_correction(start: Parameters, current: Parameters, control: Control) -> bool:
    """Whether an item or a factor has changed so much that a correction no longer holds.

    That is so if a standard deviation has changed since `start` by more than `correction_reach`, on
    the log scale: that of an item's latent response, or of a factor given the others and any
    covariates. A correction that outlasts a shrinking variance would take it to zero.
    """
    of_items = np.log(current.response_scale / start.response_scale)
    precisions = [diagonals(model.conditional.precisions) for model in (start, current)]
    of_factors = np.log(precisions[0] / precisions[1]) / 2
    return max(np.abs(of_items).max(), np.abs(of_factors).max()) > control.correction_reach


def _quadratic_item_models(
    sample: Sample, expected: EStep, table: ParameterTable, effect_precision: float
) -> ItemModels:
    """Assemble each item's gradient and curvature in each group from the sums of an E-step.

    The effects that count as active are the free ones, and the penalised ones that are not zero.
    They have a normal prior with the precision `effect_precision`.
    """
    parameters = expected.iterate.parameters
    by_group = models_by_group(sample, parameters, expected.by_group)
    for models in by_group:
        made_concave(models, parameters, len(by_group))
    statuses = table.effect_statuses * parameters.dif_possible
    active = (statuses == FREE) | ((statuses == PENALISED) & (parameters.dif != 0))
    if table.by_group.any():
        # Values that the model states by group are stepped elsewhere. To the choice of the other
        # parameters they are given, and must not look like effects that have just been dropped.
        parameters = replace(parameters, dif=parameters.dif * ~table.by_group)
    return ItemModels(by_group, parameters, active, effect_precision)
