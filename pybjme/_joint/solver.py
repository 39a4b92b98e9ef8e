"""The fast solver for the joint posterior mode: block Newton steps that never lose ground."""

from dataclasses import dataclass

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import POINT, EStep, Iterate, e_step, item_models, step_items
from pybjme._engine.sample import Sample
from pybjme._joint.priors import Priors
from pybjme._kernels.items import profile_intercepts
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable


@dataclass(frozen=True)
class JointMode:
    """Where a joint fit ended."""

    iterate: Iterate
    trace: list[float]  # the objective after every iteration
    converged: bool


def find_mode(
    sample: Sample,
    start: Parameters | EStep,
    table: ParameterTable,
    control: Control,
    penalty: float,
    tol: float,
) -> JointMode:
    """Alternate over respondents and items until an iteration gains under `tol` a respondent.

    Fits that differ only in λ can share their first pass as `start`.
    """
    expected = start if isinstance(start, EStep) else e_step(sample, Iterate(start), POINT)
    priors = Priors(expected.iterate.parameters, table, penalty, sample.size)
    trace = [priors.objective(expected)]
    # A tighter stopping rule is given longer.
    for _ in range(int(control.joint_iterations * np.clip(0.1 / np.sqrt(tol), 1, 100))):
        models = _loading_models(sample, expected)
        iterate = step_items(expected, models, priors.lasso, priors.ridge, table)
        shift, scale = priors.optimal_location_scale(iterate.parameters, expected.sums)
        expected = e_step(sample, iterate.restandardized(shift, scale), POINT)
        trace.append(priors.objective(expected))
        if trace[-1] - trace[-2] < tol * sample.size:
            return JointMode(expected.iterate, trace, True)
    return JointMode(expected.iterate, trace, False)


def _loading_models(sample: Sample, expected: EStep) -> Floats:
    """The item models with the intercepts solved out."""
    parameters = expected.iterate.parameters
    models = item_models(sample.counts, parameters, expected.sums)
    profile_intercepts(models, parameters.n_factors, parameters.n_categories)
    return models
