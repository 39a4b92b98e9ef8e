"""A phase of variational EM: the posteriors, the items, then the factors' distribution."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import (
    EStep,
    Iterate,
    e_step,
    item_models,
    most_nodes,
    nodes_needed,
)
from pybjme._engine.sample import ByGroup, Sample
from pybjme._integration.careless import weigh_attention
from pybjme._kernels.layout import NodeCounts
from pybjme._model.blocks import Blocks
from pybjme._model.parameters import Parameters
from pybjme._model.table import FREE, PENALISED, ParameterTable
from pybjme._refinement.item_models import ItemModels
from pybjme._refinement.m_step import MStep
from pybjme._refinement.momentum import Momentum
from pybjme._refinement.selection import Selector

# The quadrature rule and the careless classes change little, and are renewed at every fourth step.
_RENEWED_EVERY = 4
# An item whose intercepts could still gain this much log-likelihood has stalled. At the end of a
# sound fit they can gain up to 0.01, as the factors' new unit undoes what the slopes' prior asks.
_STALLED_GAIN = 0.25


class Phase(NamedTuple):
    """What a run of steps may change, how finely it computes, and when it ends."""

    tol: float  # it ends at a step this small, in units of log-likelihood an item
    limit: int
    is_coarse: bool  # with half the nodes
    # The blocks whose penalised parameters are added and dropped. In the others, those that are not
    # zero are estimated.
    selects: tuple[str, ...] = ()
    correction: ByGroup | None = None  # added to the sums of every E-step; see `Correction`

    @classmethod
    def coarse(cls, control: Control, *selects: str) -> "Phase":
        """One that is good enough to start another, or to rank rival models."""
        return cls(control.coarse_tol, control.coarse_steps, True, selects)


@dataclass
class Progress:
    """Where a phase ended, and so where the next begins."""

    everyone: Sample
    attentive: Sample  # the same, weighted by the probability of not being careless
    iterate: Iterate
    n_nodes: NodeCounts = 2
    n_steps: int = 0
    converged: bool = False
    models: ItemModels | None = None  # of the last step
    curvatures: Blocks = field(default_factory=dict)  # roughly the log-likelihood's, given θ
    is_damped: bool = False  # see `e_step`

    @classmethod
    def at(cls, sample: Sample, start: Parameters) -> "Progress":
        """Before the first step."""
        return cls(sample, sample, Iterate(start))

    @property
    def parameters(self) -> Parameters:
        """The estimates."""
        return self.iterate.parameters

    def moved(self, parameters: Parameters) -> "Progress":
        """With other values for the same factors."""
        return replace(self, iterate=replace(self.iterate, parameters=parameters))


def run_phase(start: Progress, table: ParameterTable, phase: Phase, control: Control) -> Progress:
    """Maximise the variational bound.

    `start` gives up its posteriors, which would be a third set in memory beside those of a step.
    """
    sample, iterate, n_nodes = start.attentive, start.iterate, start.n_nodes
    start.iterate = Iterate(start.parameters)
    selects = {name for name in phase.selects if (table.statuses[name] == PENALISED).any()}
    selector = Selector(sample, start.parameters, table, control) if selects else None
    m_step, momentum = MStep(table, start.everyone, control), Momentum(start.parameters)
    is_damped, by_group = start.is_damped, table.by_group[:, :, : table.n_factors].any(axis=0)
    for step in range(phase.limit):
        # The choice closes, as a parameter on the edge could go in and out for ever.
        selects = selects if step < control.coarse_steps else set()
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
        is_damped |= momentum.is_swinging or int(np.max(n_nodes)) >= control.damped_from
        kept = table.free | table.penalised & (old.loadings != 0)
        expected = e_step(
            sample,
            iterate,
            np.maximum(n_nodes // 2, 2) if phase.is_coarse else n_nodes,
            with_log=False,
            damped=is_damped,
            wanted=by_group | (kept | table.penalised if "loadings" in selects else kept),
        ).corrected(phase.correction)

        models = _models(sample, expected, table, control.effect_precision)
        if selector and "dif" in selects:
            models = models.with_active(selector.effects(models))
        if selector and "loadings" in selects:
            kept = selector.loadings(models)
        moved = m_step.take(sample, expected, models, kept)

        curvatures = m_step.curvatures(expected, models)
        ahead, distance = momentum.update(old, moved.parameters, curvatures)
        iterate = replace(moved, parameters=ahead)
        # A step can also be short because a safeguard has cut it, far from the maximum.
        limit = phase.tol * len(kept)
        is_stalled = m_step.open_gain(models) > limit + _STALLED_GAIN
        converged = distance < limit and not is_stalled and (is_renewed or "shares" not in selects)
        if converged or (phase.correction and _has_left(start.parameters, ahead, control)):
            break
    n_steps = start.n_steps + step + 1
    return Progress(
        start.everyone, sample, moved, n_nodes, n_steps, converged, models, curvatures, is_damped
    )


def _has_left(start: Parameters, now: Parameters, control: Control) -> bool:
    """Whether an item has become so much steeper or flatter that a correction no longer holds."""
    return (
        np.abs(np.log(now.response_scale / start.response_scale)).max() > control.correction_reach
    )


def _models(sample: Sample, expected: EStep, table: ParameterTable, precision: float) -> ItemModels:
    parameters = expected.iterate.parameters
    counts = sample.counts_for(parameters.n_groups, parameters.kinds.unused)
    by_group = [
        item_models(counts[g], parameters.of_group(g), sums)
        for g, sums in enumerate(expected.by_group)
    ]
    statuses = table.effect_statuses * parameters.dif_possible
    active = (statuses == FREE) | (statuses == PENALISED) & (parameters.dif != 0)
    if table.by_group.any():
        # To the choice of the other parameters, a group's own values are given.
        parameters = replace(parameters, dif=parameters.dif * ~table.by_group)
    return ItemModels(np.array(by_group), parameters, active, precision)
