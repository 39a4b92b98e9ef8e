"""The M-step of the factors' distribution, with the factors' origin and unit moved as well.

Plain EM changes those two very slowly. Estimating them as if they were free, and then moving them
into the items, is parameter expansion (Liu, Rubin and Wu, 1998). It is done wherever the items can
follow; see `_model/frame.py`.
"""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import EStepSums, Iterate
from pybjme._engine.sample import Sample
from pybjme._model.blocks import Blocks
from pybjme._model.normal import CrossProducts, outer_products, scaled_inverse
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._refinement.item_models import OriginTerms
from pybjme._refinement.saturated_step import saturated_step, with_common_share
from pybjme._refinement.structured_step import FactorSums, StructuredStep


class FactorStep:
    """The steps for one table. `everyone` includes the careless, whose outcomes count in full."""

    def __init__(self, table: ParameterTable, everyone: Sample, control: Control) -> None:
        self._table, self._control = table, control
        self._structured = StructuredStep(table, control) if table.is_structured else None
        self._of_outcomes = outcome_products(everyone, table.n_outcomes)

    def take(
        self, attentive: Sample, iterate: Iterate, by_group: list[EStepSums], of_items: OriginTerms
    ) -> Iterate:
        """The iterate with the factors' new distribution, and with the items in its frame."""
        old = iterate.parameters
        residuals = _residual_products(attentive, old, by_group)
        if self._structured is None:
            stepped = saturated_step(old, residuals, of_items, self._table, self._control)
        else:
            sums = FactorSums(_of_factors(residuals, old), self._of_outcomes)
            stepped = self._structured.take(old, sums, of_items)
        moved = replace(iterate, parameters=replace(old, factors=stepped.factors))
        return moved.restandardized(stepped.origin, stepped.unit)

    def curvatures(self, parameters: Parameters, by_group: list[EStepSums]) -> Blocks:
        """Roughly those of the complete-data log-likelihood, in the blocks that move."""
        if self._structured is not None:
            return self._structured.curvatures
        sizes, observed = np.array([sums.size for sums in by_group]), parameters.observed
        curvatures = {"covariances": sizes[:, None, None] / 2}
        if len(sizes) > 1:
            curvatures["means"] = sizes[:, None]
        if observed is not None:
            # With the other terms free, as rounding errors of nearly collinear ones must not count.
            inverse = scaled_inverse(np.tensordot(sizes, observed.covariances, 1)).diagonal()
            curvatures["regression"] = (
                1 / np.where(inverse > 0, inverse, np.inf)[:, None] / len(sizes)
            )
        return curvatures


def outcome_products(sample: Sample, n_outcomes: int) -> CrossProducts | None:
    """The sums for the regression of any outcomes on the covariates."""
    return CrossProducts.split(sample.covariate_sums, n_outcomes) if n_outcomes else None


def _residual_products(
    sample: Sample, parameters: Parameters, by_group: list[EStepSums]
) -> CrossProducts:
    """The posteriors' sums for what the observed variables leave of θ."""
    squares = np.array([sums.second_moments for sums in by_group])
    cross = np.array([sums.first_moments for sums in by_group])[:, None]
    sizes = np.array([sums.size for sums in by_group])
    if parameters.observed is None:
        return CrossProducts(sizes[:, None, None], cross, squares)
    with_observed = np.array([sums.cross for sums in by_group])
    return CrossProducts(sample.covariate_sums, np.hstack([cross, with_observed]), squares)


def _of_factors(residuals: CrossProducts, old: Parameters) -> CrossProducts:
    """The same for θ itself, with a tiny group's scatter kept regular."""
    sizes = np.maximum(residuals.sizes, 1e-9)
    of_means = outer_products(residuals.cross[:, 0] / sizes[:, None])
    scatters = with_common_share(residuals.squares / sizes[:, None, None] - of_means, sizes)
    residuals = residuals._replace(squares=(scatters + of_means) * sizes[:, None, None])
    taken_out = old.conditional.coefficients.copy()
    taken_out[:, 0] = 0
    return residuals.of_residuals(-taken_out)
