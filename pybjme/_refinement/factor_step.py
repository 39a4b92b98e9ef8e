"""The M-step of the factors' distribution, with the factors' origin and unit moved as well.

Plain EM changes those two very slowly. Estimating them as if they were free, and then moving them
into the items, is parameter expansion (Liu, Rubin and Wu, 1998). It is done wherever the items can
follow; see `_model/frame.py`.

Notation: θ holds a respondent's K factors, and x the observed variables, which are any covariates
and outcomes less their group's means. B is the regression of θ on x. `CrossProducts` hold each
group's sums Σ (1, x)(1, x)ᵀ, Σ (1, x) yᵀ and Σ y yᵀ for some response y. Where y involves θ, the
sums are posterior expectations.
"""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import EStepSums, Iterate
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.normal import CrossProducts, outer_products, scaled_inverse
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._refinement.item_models import OriginTerms
from pybjme._refinement.saturated_step import saturated_step, shrunk_toward_pooled
from pybjme._refinement.structured_step import FactorSums, StructuredStep


class FactorStep:
    """Takes the factors' M-steps for one table: by scoring if it is structured, or in closed form.

    `everyone` includes the careless respondents, whose outcomes count in full.
    """

    def __init__(self, table: ParameterTable, everyone: Sample, control: Control) -> None:
        self._table = table
        self._control = control
        self._structured = StructuredStep(table, control) if table.is_structured else None
        self._outcome_sums = outcome_products(everyone, table.n_outcomes)

    def take(
        self,
        attentive: Sample,
        iterate: Iterate,
        by_group: list[EStepSums],
        origin_terms: OriginTerms,
    ) -> Iterate:
        """Update the factors' distribution from each group's E-step sums.

        The iterate that comes back is in terms of (θ − new origin) / new unit, with the items
        changed to match. `origin_terms` is what the items' log-likelihood says about the origin.
        """
        old = iterate.parameters
        residuals = residual_products(attentive, old, by_group)
        if self._structured is None:
            update = saturated_step(old, residuals, origin_terms, self._table, self._control)
        else:
            sums = FactorSums(factor_products(residuals, old), self._outcome_sums)
            update = self._structured.take(old, sums, origin_terms)
        stepped = replace(iterate, parameters=replace(old, factors=update.factors))
        return stepped.restandardized(update.origin, update.unit)

    def curvatures(self, parameters: Parameters, by_group: list[EStepSums]) -> Blocks:
        """Return rough curvatures of the complete-data log-likelihood, for the blocks that move.

        Without a structure they are those of standard factors: n / 2 for a covariance and n for a
        mean, in a group of n. Each array broadcasts to the shape of its block.
        """
        if self._structured is not None:
            return self._structured.curvatures
        sizes = np.array([sums.size for sums in by_group])
        curvatures = {"covariances": sizes[:, None, None] / 2}
        if len(sizes) > 1:
            curvatures["means"] = sizes[:, None]
        if parameters.observed is not None:
            # With the other terms free, as rounding errors of nearly collinear ones must not count.
            scatter = np.tensordot(sizes, parameters.observed.covariances, 1)
            variances = scaled_inverse(scatter).diagonal()
            variances = np.where(variances > 0, variances, np.inf)
            # All groups repeat one coefficient, so its curvature is shared out among them.
            curvatures["regression"] = 1 / variances[:, None] / len(sizes)
        return curvatures


def outcome_products(sample: Sample, n_outcomes: int) -> CrossProducts | None:
    """Return the sums for the regression of the outcomes on the covariates; None without any."""
    return CrossProducts.split(sample.covariate_sums, n_outcomes) if n_outcomes else None


def residual_products(
    sample: Sample, parameters: Parameters, by_group: list[EStepSums]
) -> CrossProducts:
    """Gather the E-step's sums as the cross products of (1, x) and the residual y = θ − Bᵀx."""
    squares = np.array([sums.second_moments for sums in by_group])
    totals = np.array([sums.first_moments for sums in by_group])[:, None]
    sizes = np.array([sums.size for sums in by_group])
    if parameters.observed is None:
        return CrossProducts(sizes[:, None, None], totals, squares)
    with_observed = np.array([sums.cross for sums in by_group])
    return CrossProducts(sample.covariate_sums, np.hstack([totals, with_observed]), squares)


def factor_products(residuals: CrossProducts, old: Parameters) -> CrossProducts:
    """Turn the cross products of the residual θ − Bᵀx into those of θ, with the `old` B.

    Each group's residual scatter is first shrunk a little toward that of all groups, which keeps a
    tiny group's regular.
    """
    sizes = np.maximum(residuals.sizes, 1e-9)
    mean_products = outer_products(residuals.cross[:, 0] / sizes[:, None])
    scatters: Floats = residuals.squares / sizes[:, None, None] - mean_products
    scatters = shrunk_toward_pooled(scatters, sizes)
    residuals = residuals._replace(squares=(scatters + mean_products) * sizes[:, None, None])
    # The E-step took out only Bᵀx, and not the groups' means.
    taken_out = old.conditional.coefficients.copy()
    taken_out[:, 0] = 0
    return residuals.of_residuals(-taken_out)
