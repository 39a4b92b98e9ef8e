"""Fits of some levels to a capped sample, which show how the full fits number factors.

A level is the rotated minres solution for one number of factors K, for J items. A fit's factors
come largest first. Two of similar size often change places between minres and the likelihood, so
the level's own sizes do not tell their order in the fit.
"""

from collections.abc import Sequence
from dataclasses import replace

from pybjme._engine.sample import LocalSample, Sample
from pybjme._fitting.pilot import correlation_rows, plan_fit
from pybjme._fitting.request import Model, Settings
from pybjme._kernels.layout import Floats
from pybjme._model.factors import canonical_order
from pybjme._refinement.pipeline import TOL_RATIO, estimate


def fitted_loadings(
    sample: Sample, numbers: Sequence[int], chosen: int, model: Model, settings: Settings
) -> list[Floats]:
    """For each K in `numbers`, a fit's standardised loadings on its traits; shape (J, K).

    The traits have the order and the signs in which a fit shows them. The fits are to a capped
    sample and without covariates, so the work does not grow with the number of respondents. All
    but that of the `chosen` K are coarse.
    """
    rows = correlation_rows(sample, settings)
    plain = replace(model, terms=None)
    return sample.on_rows(rows, _fitted_loadings, numbers, chosen, plain, settings)


def _fitted_loadings(
    sample: LocalSample, numbers: Sequence[int], chosen: int, model: Model, settings: Settings
) -> list[Floats]:
    """`fitted_loadings` of all respondents in this sample."""
    loadings = []
    for n_factors in numbers:
        structure = plan_fit(sample, replace(model, candidates=(n_factors,)), settings).structure
        tol = settings.tol / TOL_RATIO if n_factors == chosen else None
        end = estimate(sample, structure.start, structure.table, settings.control, tol)
        # The structure's table has zeros fixed, which would count as a pattern that sets the order.
        table = model.table(n_factors, "style" in structure.table.roles, structure.table.facets)
        shown = end.parameters.reordered(*canonical_order(end.parameters, table))
        loadings.append(shown.standardized[:, table.having("trait")])
    return loadings
