"""The fast solver for the joint posterior mode: block Newton steps that never lose ground."""

from dataclasses import dataclass

import numpy as np

from .._engine.constraints import Constraints
from .._engine.factors import best_scale
from .._engine.parameters import Parameters
from .._engine.passes import POINT, Iterate, Sums, Swept, loading_models, step_items, sweep
from .._engine.sample import Sample
from .._kernels.items import INTERCEPT_VARIANCE
from .._kernels.layout import Floats

# Gains below this, per respondent, drown in float32's rounding.
FLOAT64_BELOW = 1e-4


@dataclass(frozen=True)
class JointMode:
    """Where a joint fit ended."""

    iterate: Iterate
    trace: list[float]  # the objective after every iteration
    converged: bool


def log_priors(parameters: Parameters, constraints: Constraints, penalty: float, n: float) -> float:
    """The log priors of the loadings and intercepts, and the constant of θ's.

    Free loadings are normal with variance 1 / λ: the same λ then holds the scale of every factor.
    """
    penalised, free = (
        parameters.loadings[constraints.penalised],
        parameters.loadings[constraints.free],
    )
    intercepts = parameters.intercepts[parameters.has_intercept]
    value = penalised.size * np.log(penalty / 2) - penalty * np.abs(penalised).sum()
    value += (free.size * np.log(penalty / (2 * np.pi)) - penalty * free @ free) / 2
    value -= intercepts.size * np.log(2 * np.pi * INTERCEPT_VARIANCE) / 2
    value -= intercepts @ intercepts / INTERCEPT_VARIANCE / 2
    return float(value - n * np.linalg.slogdet(2 * np.pi * parameters.covariance)[1] / 2)


def objective(
    sample: Sample, iterate: Iterate, constraints: Constraints, penalty: float
) -> tuple[Swept, float]:
    """Step the respondents, and return the log joint posterior where they arrive."""
    swept = sweep(sample, iterate, POINT)
    return swept, swept.log_density + log_priors(
        iterate.parameters, constraints, penalty, sample.size
    )


def find_mode(
    sample: Sample, start: Iterate, constraints: Constraints, penalty: float, tol: float
) -> JointMode:
    """Alternate over respondents and items until an iteration gains under `tol` a respondent."""
    lasso, ridge = constraints.charge(penalty), penalty * constraints.free
    iterate, trace = start, []
    limit = int(np.clip(20 / np.sqrt(tol), 200, 20_000))
    while True:
        swept, value = objective(sample, iterate, constraints, penalty)
        trace.append(value)
        converged = len(trace) > 1 and trace[-1] - trace[-2] < tol * sample.size
        if converged or len(trace) >= limit:
            return JointMode(swept.iterate, trace, converged)
        iterate = step_items(swept, loading_models(sample, swept), lasso, ridge)
        frame = _best_frame(iterate.parameters, swept.sums, constraints, penalty, sample.size)
        iterate = iterate.restandardized(*frame)


def _best_frame(
    parameters: Parameters, sums: Sums, constraints: Constraints, penalty: float, n: float
) -> tuple[Floats, Floats]:
    """The origin and unit of θ that the priors like best. Block steps only creep toward them."""
    loadings, precision = parameters.loadings, np.linalg.inv(parameters.covariance)
    exists = parameters.has_intercept
    held = (loadings.T * exists.sum(axis=1)) @ loadings / INTERCEPT_VARIANCE
    pull = loadings.T @ (parameters.intercepts * exists).sum(axis=1) / INTERCEPT_VARIANCE
    shift = np.linalg.solve(n * precision + held, precision @ sums.first_moments - pull)
    crossed = np.outer(shift, sums.first_moments - n * shift / 2)
    scatter = precision * (sums.second_moments - crossed - crossed.T)
    linear = penalty * (np.abs(loadings) * constraints.penalised).sum(axis=0)
    quadratic = penalty * (loadings**2 * constraints.free).sum(axis=0)
    return shift, best_scale(scatter, linear, quadratic, 0)
