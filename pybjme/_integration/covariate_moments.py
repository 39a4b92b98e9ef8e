"""What the sampling error of the covariates' moments adds to the covariance of the estimates.

The factors' means and variances include what the covariates explain in the reference group. Another
sample has other covariates, which moves every intercept and slope. The likelihood is conditional on
the covariates and knows nothing of that. So the moments become further columns of the information,
from which the estimates' derivatives in them follow.

Of the P covariates, only R linear combinations have any effect. The Q = R + R (R + 1) / 2 *moments*
are those combinations' means, and then the lower triangle of their covariance matrix.
"""

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._responses.survey import SamplingUnits


class CovariateMoves:
    """The means and covariances of the R combinations of the covariates that have an effect.

    The combinations are an orthonormal basis of all groups' effects of the standardised covariates.
    """

    def __init__(self, parameters: Parameters) -> None:
        assert parameters.observed is not None
        n_covariates = parameters.factors.n_covariates
        covariance = parameters.observed.covariances[0, :n_covariates, :n_covariates]
        variances = covariance.diagonal()
        deviations = np.sqrt(np.where(variances > 0, variances, 1))[:, None]
        effects = np.hstack(list(parameters.factors.moments.effects)) * deviations
        effects /= np.maximum(np.linalg.norm(effects, axis=0), 1e-300)
        basis, singular_values, _ = np.linalg.svd(effects, full_matrices=False)
        basis = basis[:, singular_values > 1e-8]
        self._coefficients = basis / deviations  # (P, R): each combination of the covariates
        self._moves = basis * deviations  # (P, R): how the covariates move with each combination
        self._covariance = self._coefficients.T @ covariance @ self._coefficients  # (R, R)

    @property
    def directions(self) -> tuple[Floats, Floats]:
        """How a unit step in each moment changes the covariates' means and their covariances.

        The shapes are (Q, P) and (Q, P, P), as `Chain` takes them.
        """
        moves = self._moves.T
        n_combinations, n_covariates = moves.shape
        first, second = np.tril_indices(n_combinations)
        products = moves[first, :, None] * moves[second, None]
        # A covariance stands on both sides of the diagonal.
        products = products + products.mT * (first != second)[:, None, None]
        mean_changes = np.vstack([moves, np.zeros((len(first), n_covariates))])
        no_changes = np.zeros((n_combinations, n_covariates, n_covariates))
        return mean_changes, np.concatenate([no_changes, products])

    def deviations(self, sample: Sample, control: Control) -> Floats:
        """D with Q columns such that DᵀD is the sampling covariance of the moments.

        In a survey D has a row for each sampling unit, and otherwise it is square.
        """
        arguments = (self._coefficients, self._covariance)
        if sample.survey is None:
            products = sample.add_up(_block_moment_terms, None, *arguments, None)
            values, vectors = np.linalg.eigh(products)
            deviations = (vectors * np.sqrt(np.abs(values))).T
        else:
            units = sample.survey.merged(control.most_clusters)
            totals = sample.add_up(_block_moment_terms, None, *arguments, units)
            deviations = units.deviations(totals)
        return deviations / sample.sizes_by_group[0]


def _block_moment_terms(
    block: RespondentBlock,
    _: None,
    coefficients: Floats,
    covariance: Floats,
    units: SamplingUnits | None,
) -> tuple[None, Floats]:
    """A pass that sums what a block's respondents contribute to the error of the Q moments.

    With z a respondent's combinations of their centred covariates, their terms are z and the
    triangle of zzᵀ − `covariance`. They are zero outside the reference group. The result is the
    weighted sum of the terms' outer products (Q, Q), or with `units` their totals (units, Q).
    """
    assert block.covariates is not None
    combinations = block.unpack(block.covariates)[:, : len(coefficients)] @ coefficients
    first, second = np.tril_indices(len(covariance))
    products = combinations[:, first] * combinations[:, second] - covariance[first, second]
    terms = np.column_stack([combinations, products])
    if block.group != 0:
        terms = np.zeros_like(terms)
    if units is None:
        return None, (terms.T * block.row_weights) @ terms
    return None, block.weighted_totals(terms, units.of_respondents, len(units.strata))
