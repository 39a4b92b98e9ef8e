"""Everything that is decided on a capped sample: K, the starts, λ, and a rough refined fit.

The work here does not grow with N. On a cluster it is a single task.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._engine.constraints import Constraints
from pybjme._engine.parameters import Parameters
from pybjme._engine.sample import LocalSample, Sample
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.diagnosis import collapsed_factors
from pybjme._fitting.factor_choice import choose_factors
from pybjme._fitting.options import Model
from pybjme._fitting.plug_in import psych_plug_in
from pybjme._joint.solver import find_mode
from pybjme._joint.tuning import Curve, cross_validate
from pybjme._refinement.search import Exploration, challenge, explore_starts, without_surplus
from pybjme._start.faults import Faults
from pybjme._start.values import Solution, Starts, make_starts

# Long tests need fewer respondents. Each is a total of cells, then the limits on answers an item.
_PILOT = (600_000, 2000, 4000)
_TUNING = (150_000, 200, 1000)


@dataclass(frozen=True)
class Settings:
    """The checked options of `fit`, other than the model."""

    penalty: float | None
    refine: bool
    min_loading: float
    n_starts: int
    tol: float
    seed: int


@dataclass(frozen=True)
class Plan:
    """What the passes over all respondents begin from. λ is on their scale."""

    start: Parameters
    penalty: float
    curve: Curve | None
    rough: Parameters | None
    factor_choice: pd.DataFrame | None
    faults: Faults


def plan_fit(sample: Sample, model: Model, settings: Settings) -> Plan:
    """Draw the pilot sample and plan on it."""
    rows = _draw(sample, _PILOT, settings.seed)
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


def _draw(sample: Sample, size: tuple[int, int, int], seed: int) -> NDArray[np.intp]:
    n_cells, fewest, most = size
    return sample.draw_rows(min(max(n_cells // len(sample.n_categories), fewest), most), seed)


def _plan(
    sample: LocalSample, model: Model, settings: Settings, size: float, plug_in: Solution | None
) -> Plan:
    """Plan the fit of respondents whose weights sum to `size`."""
    workers, seed = sample.workers, settings.seed
    workers.stage("correlations", 0.05)
    space = CommonSpace(sample)

    @cache
    def starts_for(n_factors: int) -> Starts:
        constraints = model.constraints(n_factors)
        own = plug_in if plug_in and len(plug_in.correlations) == n_factors else None
        return make_starts(
            space.unrotated(n_factors), sample, constraints, settings.n_starts, seed, own
        )

    @cache
    def explored(n_factors: int) -> Exploration:
        starts = starts_for(n_factors).for_refinement
        return explore_starts(sample, starts, model.constraints(n_factors))

    workers.stage("start", 0.1)
    n_factors, choice = choose_factors(model, space, seed, lambda k: explored(k).best)
    constraints, starts = model.constraints(n_factors), starts_for(n_factors).for_joint
    # On a single block, threads would spend their time waiting for the GIL.
    overlap = settings.refine and len(sample.blocks) > 1
    exploration = workers.meanwhile(lambda: explored(n_factors), overlap)

    penalty, curve = settings.penalty, None
    if penalty is None:
        workers.stage("cross-validation", 0.2)
        curve = _tune(sample, starts[0], constraints, settings, size)
        penalty = curve.best
    if not settings.refine and len(starts) == 1:
        return Plan(starts[0], penalty, curve, None, choice, space.faults())

    workers.stage("selection", 0.5)
    own_penalty = penalty * sample.size / size
    modes = workers.side_by_side(
        lambda start: find_mode(sample, start, constraints, own_penalty, settings.tol), starts
    )
    best, rough = int(np.argmax([mode.trace[-1] for mode in modes])), None
    if settings.refine:
        found, joint = exploration().best, modes[best].iterate.parameters
        if joint.loadings.any(axis=0).all() and not collapsed_factors(joint):
            found = challenge(sample, exploration(), joint, constraints)
        if constraints.is_exploratory and model.covariance_kind != "matrix":
            found = without_surplus(found, lambda fewer: explored(fewer).best)
        rough = found.parameters
    return Plan(starts[best], penalty, curve, rough, choice, space.faults())


def _tune(
    sample: LocalSample,
    start: Parameters,
    constraints: Constraints,
    settings: Settings,
    size: float,
) -> Curve:
    """Cross-validate on some rows, with λ put on the scale of respondents who weigh `size`."""
    tuning = sample.subset(_draw(sample, _TUNING, settings.seed))
    # Folds run to convergence would collapse, and their errors say nothing about λ.
    curve = cross_validate(tuning, start, constraints, max(settings.tol, 0.01), settings.seed)
    # At the mode Σ θᵀΣ⁻¹θ = λ ‖A‖₁, so the same loadings need λ in proportion to N.
    return replace(curve, penalties=curve.penalties * (size / tuning.size))
