"""The fast solver for the joint posterior mode: block Newton steps that never lose ground.

The unknowns are every respondent's factor scores θ, as points, and the items' loadings and
intercepts. The objective is their log joint density with the answers. λ, the `penalty`, is the rate
of the loadings' Laplace prior.
"""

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
    """The scores and item parameters at which a joint fit ended, with its history."""

    iterate: Iterate
    trace: list[float]  # the objective after every iteration
    converged: bool  # false if the limit on the iterations was reached


def find_mode(
    sample: Sample,
    start: Parameters | EStep,
    table: ParameterTable,
    control: Control,
    penalty: float,
    tol: float,
) -> JointMode:
    """Maximise the log joint posterior of the scores and the item parameters, for a given λ.

    An iteration takes a proximal Newton step for every item, moves the factors' origin and unit to
    where the priors prefer them, and takes a Newton step for every respondent. The search ends when
    an iteration gains under `tol` a respondent. `table` says which loadings are estimated.

    `start` holds the starting parameters, or the first pass over the respondents under them, which
    fits that differ only in λ can share.
    """
    expected = start if isinstance(start, EStep) else e_step(sample, Iterate(start), POINT)
    priors = Priors(expected.iterate.parameters, table, penalty, sample.size)
    trace = [priors.objective(expected)]
    # A tighter stopping rule is given longer.
    max_iterations = int(control.joint_iterations * np.clip(0.1 / np.sqrt(tol), 1, 100))
    for _ in range(max_iterations):
        models = _loading_models(sample, expected)
        iterate = step_items(expected, models, priors.lasso, priors.ridge, table)
        shift, scale = priors.optimal_location_scale(iterate.parameters, expected.sums)
        expected = e_step(sample, iterate.restandardized(shift, scale), POINT)
        trace.append(priors.objective(expected))
        if trace[-1] - trace[-2] < tol * sample.size:
            return JointMode(expected.iterate, trace, converged=True)
    return JointMode(expected.iterate, trace, converged=False)


def _loading_models(sample: Sample, expected: EStep) -> Floats:
    """Return each item's gradient and negative Hessian, with its intercepts profiled out.

    They come from the sums of the pass `expected`. For J items, K factors and at most C categories
    the shape is (J, K + C, K + C): the first K × K block is the loadings' negative Hessian, and the
    last column holds their gradient.
    """
    parameters = expected.iterate.parameters
    models = item_models(sample.counts, parameters, expected.sums)
    profile_intercepts(models, parameters.n_factors, parameters.kinds.n_intercepts)
    return models
