"""What the sampling error of the covariates' moments adds to the covariance of the estimates.

The factors' means and variances include what the covariates explain in the reference group. Another
sample has other covariates, which moves every intercept and slope. The likelihood is conditional on
the covariates and knows nothing of that. So the moments become further columns of the information,
from which the estimates' derivatives in them follow.
"""

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._responses.survey import SamplingUnits


class CovariateMoves:
    """The means and covariances of the R combinations of the covariates that have an effect."""

    def __init__(self, parameters: Parameters) -> None:
        assert parameters.observed is not None
        n = parameters.factors.n_covariates
        spread = parameters.observed.covariances[0, :n, :n]
        deviations = np.sqrt(np.where(spread.diagonal() > 0, spread.diagonal(), 1))[:, None]
        effects = np.hstack(list(parameters.factors.moments.effects)) * deviations
        effects /= np.maximum(np.linalg.norm(effects, axis=0), 1e-300)
        axes, sizes, _ = np.linalg.svd(effects, full_matrices=False)
        axes = axes[:, sizes > 1e-8]
        # (P, R): the weights of the combinations, and how the covariates move with each.
        self._weights, self._moves = axes / deviations, axes * deviations
        self._spread = self._weights.T @ spread @ self._weights

    @property
    def directions(self) -> tuple[Floats, Floats]:
        """For `Chain`: a step in each mean, and then in each covariance of the combinations."""
        moves, (first, second) = self._moves.T, np.tril_indices(self._moves.shape[1])
        products = moves[first, :, None] * moves[second, None]
        products = products + products.mT * (first != second)[:, None, None]
        of_centre = np.vstack([moves, np.zeros((len(first), moves.shape[1]))])
        return of_centre, np.concatenate([np.zeros((len(moves), *products.shape[1:])), products])

    def deviations(self, sample: Sample, control: Control) -> Floats:
        """D such that DᵀD is the covariance of those moments. In a survey, a row is a unit."""
        if sample.survey is None:
            products = sample.add_up(_of_block, None, self._weights, self._spread, None)
            values, vectors = np.linalg.eigh(products)
            deviations = (vectors * np.sqrt(np.abs(values))).T
        else:
            units = sample.survey.merged(control.most_clusters)
            totals = sample.add_up(_of_block, None, self._weights, self._spread, units)
            deviations = units.deviations(totals)
        return deviations / sample.sizes_by_group[0]


def _of_block(
    block: RespondentBlock, _: None, weights: Floats, spread: Floats, units: SamplingUnits | None
) -> tuple[None, Floats]:
    """The respondents' parts in the moments: their products, or their totals by unit."""
    assert block.covariates is not None
    combinations = block.unpack(block.covariates)[:, : len(weights)] @ weights
    first, second = np.tril_indices(len(spread))
    products = combinations[:, first] * combinations[:, second] - spread[first, second]
    parts = np.column_stack([combinations, products]) * (block.group == 0)
    if units is None:
        return None, (parts.T * block.row_weights) @ parts
    return None, block.weighted_totals(parts, units.of_respondents, len(units.strata))
