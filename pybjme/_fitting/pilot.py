"""Everything that is decided on a capped sample: K, the starts, λ, and a coarse refined fit.

The work here does not grow with N. On a cluster it is a single task.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pybjme._engine.sample import LocalSample, Sample
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.diagnosis import collapsed_factors
from pybjme._fitting.factor_choice import choose_factors
from pybjme._fitting.options import Model, Settings
from pybjme._fitting.plug_in import psych_plug_in
from pybjme._joint.solver import find_mode
from pybjme._joint.tuning import Curve, cross_validate
from pybjme._model.parameters import Parameters
from pybjme._refinement.search import (
    Exploration,
    explore_starts,
    try_joint_start,
    without_surplus,
)
from pybjme._start.data_issues import DataIssues
from pybjme._start.values import Solution, Starts, make_starts


@dataclass(frozen=True)
class Plan:
    """What the passes over all respondents begin from. λ is on their scale."""

    start: Parameters
    penalty: float
    curve: Curve | None
    pilot_estimates: Parameters | None
    factor_choice: pd.DataFrame | None
    data_issues: DataIssues


def plan_fit(sample: Sample, model: Model, settings: Settings) -> Plan:
    """Draw the pilot sample and plan on it."""
    rows = sample.draw_rows(settings.control.pilot_answers(model.n_items), settings.seed)
    if model.covariance_kind != "psych":
        return sample.on_rows(rows, _plan, model, settings, sample.size, None)
    # R runs here and not where the pilot sample is, and it must be told K.
    candidates, choice = model.candidates, None
    if candidates is None or len(candidates) > 1:
        briefly = replace(settings, penalty=1.0, refine=False, n_starts=1)
        first = sample.on_rows(rows, _plan, model, briefly, sample.size, None)
        candidates, choice = (first.start.n_factors,), first.factor_choice
    plug_in = psych_plug_in(sample, rows, candidates[0])
    chosen = replace(model, candidates=candidates)
    plan = sample.on_rows(rows, _plan, chosen, settings, sample.size, plug_in)
    return replace(plan, factor_choice=choice)


class _Pilot:
    """The pilot sample, with the starts and coarse fits made so far for each number of factors."""

    def __init__(
        self, sample: LocalSample, model: Model, settings: Settings, plug_in: Solution | None
    ) -> None:
        self.sample, self.model, self.settings, self._plug_in = sample, model, settings, plug_in
        self.space = CommonSpace(sample, model.kinds, settings.control)
        self._starts: dict[int, Starts] = {}
        self._explored: dict[int, Exploration] = {}

    def starts(self, n_factors: int) -> Starts:
        if n_factors not in self._starts:
            given, settings = self._plug_in, self.settings
            self._starts[n_factors] = make_starts(
                self.space.unrotated(n_factors),
                self.sample,
                self.model.table(n_factors),
                settings.control,
                settings.n_starts,
                settings.seed,
                given if given and len(given.correlations) == n_factors else None,
            )
        return self._starts[n_factors]

    def explored(self, n_factors: int) -> Exploration:
        if n_factors not in self._explored:
            starts, table = self.starts(n_factors).for_refinement, self.model.table(n_factors)
            control = self.settings.control
            self._explored[n_factors] = explore_starts(self.sample, starts, table, control)
        return self._explored[n_factors]

    def tune(self, start: Parameters, size: float) -> Curve:
        """Cross-validate on some rows, with λ put on the scale of respondents who weigh `size`."""
        control, seed = self.settings.control, self.settings.seed
        rows = self.sample.draw_rows(control.tuning_answers(self.model.n_items), seed)
        tuning, table = self.sample.subset(rows), self.model.table(start.n_factors)
        # Folds run to convergence would collapse, and their errors say nothing about λ.
        curve = cross_validate(tuning, start, table, control, max(self.settings.tol, 0.01), seed)
        # At the mode Σ θᵀΣ⁻¹θ = λ ‖A‖₁, so the same loadings need λ in proportion to N.
        return replace(curve, penalties=curve.penalties * (size / tuning.size))

    def best_mode(self, starts: list[Parameters], penalty: float) -> tuple[Parameters, Parameters]:
        """The start whose joint mode is highest, and that mode."""
        table, settings = self.model.table(starts[0].n_factors), self.settings
        modes = self.sample.workers.parallel_map(
            lambda s: find_mode(self.sample, s, table, settings.control, penalty, settings.tol),
            starts,
        )
        best = int(np.argmax([mode.trace[-1] for mode in modes]))
        return starts[best], modes[best].iterate.parameters

    def estimates(self, exploration: Exploration, joint: Parameters) -> Parameters:
        """The best coarse fit, with the joint mode among the starts and surplus factors empty."""
        table, control = self.model.table(joint.n_factors), self.settings.control
        found = exploration.best
        if joint.loadings.any(axis=0).all() and not collapsed_factors(joint, control):
            found = try_joint_start(self.sample, exploration, joint, table, control)
        if table.is_exploratory and self.model.covariance_kind != "matrix":
            found = without_surplus(found, lambda fewer: self.explored(fewer).best, control)
        return found.parameters


def _plan(
    sample: LocalSample, model: Model, settings: Settings, size: float, plug_in: Solution | None
) -> Plan:
    """Plan the fit of respondents whose weights sum to `size`."""
    workers = sample.workers
    workers.stage("correlations", 0.05)
    pilot = _Pilot(sample, model, settings, plug_in)

    workers.stage("start", 0.1)
    n_factors, choice = choose_factors(
        model, pilot.space, settings, lambda k: pilot.explored(k).best
    )
    starts = pilot.starts(n_factors).for_joint
    # On a single block, threads would spend their time waiting for the GIL.
    overlap = settings.refine and len(sample.blocks) > 1
    exploration = workers.submit(lambda: pilot.explored(n_factors), overlap)

    penalty, curve = settings.penalty, None
    if penalty is None:
        workers.stage("cross-validation", 0.2)
        curve = pilot.tune(starts[0], size)
        penalty = curve.best

    start, estimates = starts[0], None
    if settings.refine or len(starts) > 1:
        workers.stage("selection", 0.5)
        start, joint = pilot.best_mode(starts, penalty * sample.size / size)
        estimates = pilot.estimates(exploration(), joint) if settings.refine else None
    return Plan(start, penalty, curve, estimates, choice, pilot.space.data_issues())
