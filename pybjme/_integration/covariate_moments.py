"""What the sampling error of the covariates' moments adds to the covariance of the estimates.

The factors' origin and unit include what the covariates explain in the reference group. Another
sample has other covariates, which moves every intercept and slope. The likelihood is conditional on
the covariates and knows nothing of that.
"""

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import Block
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats, symmetric
from pybjme._model.blocks import Blocks
from pybjme._model.parameters import Parameters
from pybjme._model.table import by_number
from pybjme._responses.survey import Units

_STEP = 1e-6


def moment_deviations(
    sample: Sample, parameters: Parameters, numbering: Blocks, control: Control
) -> Floats:
    """D such that DᵀD is that covariance, by the delta method. In a survey, a row is a unit."""
    if sample.survey is None:
        values, vectors = np.linalg.eigh(sample.add_up(_of_block, None, parameters, None))
        deviations = (vectors * np.sqrt(np.abs(values))).T
    else:
        units = sample.survey.merged(control.most_clusters)
        deviations = units.deviations(sample.add_up(_of_block, None, parameters, units))
    steps = _STEP * np.eye(deviations.shape[1])
    moved = np.array([_estimates(parameters, numbering, step) for step in steps])
    slopes = (moved - _estimates(parameters, numbering, 0 * steps[0])) / _STEP
    return deviations @ slopes / sample.sizes_by_group[0]


def _of_block(
    block: Block, _: None, parameters: Parameters, units: Units | None
) -> tuple[None, Floats]:
    """The respondents' parts in the explained mean and covariance: their products, or by unit."""
    assert parameters.covariates is not None
    regression = parameters.regression[:, : parameters.n_traits]
    shifts, (k, m) = block.unpack(block.shifts(regression)), np.tril_indices(parameters.n_traits)
    explained = parameters.covariates.explained(regression)[0]
    parts = np.column_stack([shifts, shifts[:, k] * shifts[:, m] - explained[k, m]])
    parts *= block.group == 0
    if units is None:
        return None, (parts.T * block.row_weights) @ parts
    return None, block.weighted_totals(parts, units.of_respondents, len(units.strata))


def _estimates(parameters: Parameters, numbering: Blocks, change: Floats) -> Floats:
    """The numbered ones, if the covariates explained so much more of the mean and covariance."""
    k, covariances = parameters.n_traits, parameters.covariances.copy()
    covariances[0, :k, :k] += symmetric(change[k:], k)
    unit = np.sqrt(covariances[0].diagonal() / parameters.covariance.diagonal())
    items = parameters.restandardized(np.pad(change[:k], (0, len(unit) - k)), unit)
    prior = {
        "coefficients": parameters.adjusted_means / unit,
        "covariances": covariances / np.outer(unit, unit),
        "regression": parameters.regression / unit,
    }
    return by_number(items.blocks | prior, numbering)
