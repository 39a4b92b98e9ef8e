"""The fast solver for the joint posterior mode: block Newton steps that never lose ground."""

from dataclasses import dataclass

import numpy as np

from pybjme._engine.constraints import Constraints
from pybjme._engine.parameters import Parameters
from pybjme._engine.passes import POINT, Iterate, Swept, loading_models, step_items, sweep
from pybjme._engine.sample import Sample
from pybjme._joint.priors import Priors

# Gains below this, per respondent, drown in float32's rounding.
FLOAT64_BELOW = 1e-4


@dataclass(frozen=True)
class JointMode:
    """Where a joint fit ended."""

    iterate: Iterate
    trace: list[float]  # the objective after every iteration
    converged: bool


def iteration_limit(tol: float) -> int:
    """A tighter stopping rule is given longer."""
    return int(np.clip(20 / np.sqrt(tol), 200, 20_000))


def find_mode(
    sample: Sample, start: Parameters | Swept, constraints: Constraints, penalty: float, tol: float
) -> JointMode:
    """Alternate over respondents and items until an iteration gains under `tol` a respondent.

    Fits that differ only in λ can share their first sweep as `start`.
    """
    swept = start if isinstance(start, Swept) else sweep(sample, Iterate(start), POINT)
    priors = Priors(swept.iterate.parameters, constraints, penalty, sample.size)
    trace = [priors.objective(swept)]
    for _ in range(iteration_limit(tol)):
        iterate = step_items(swept, loading_models(sample, swept), priors.lasso, priors.ridge)
        iterate = iterate.restandardized(*priors.best_frame(iterate.parameters, swept.sums))
        swept = sweep(sample, iterate, POINT)
        trace.append(priors.objective(swept))
        if trace[-1] - trace[-2] < tol * sample.size:
            return JointMode(swept.iterate, trace, True)
    return JointMode(swept.iterate, trace, False)
