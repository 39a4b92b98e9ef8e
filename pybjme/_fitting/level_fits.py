"""The levels of a capped sample, and fits of some that show how the full fits number factors.

A level is the rotated minres solution for one number of factors K, for J items. A fit's factors
come largest first. Two of similar size often change places between minres and the likelihood, so
the level's own sizes do not tell their order in the fit.
"""

from copy import copy
from dataclasses import replace

from pybjme._engine.sample import LocalSample, Sample
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.factor_choice import Choice
from pybjme._fitting.pilot import correlation_rows, explore_factors, level_structure
from pybjme._fitting.request import Model, Settings
from pybjme._kernels.layout import Floats
from pybjme._model.factors import canonical_order
from pybjme._refinement.finish import TOL_RATIO
from pybjme._refinement.pipeline import estimate


def explore_levels(sample: Sample, model: Model, settings: Settings) -> tuple[Choice, list[Floats]]:
    """Choose K by the levels' scores, and fit that level and its neighbours of several factors.

    The fits come as their standardised loadings on the traits (J, K), in the order and with the
    signs that a fit shows. They are to a capped sample and without covariates, so the work does not
    grow with the number of respondents. All but that of the chosen K are coarse.
    """
    return sample.on_rows(correlation_rows(sample, settings), _explore_levels, model, settings)


def _explore_levels(
    sample: LocalSample, model: Model, settings: Settings
) -> tuple[Choice, list[Floats]]:
    """`explore_levels` of all respondents in this sample."""
    space = CommonSpace(sample, model.kinds, settings.control)
    # The copies share the correlations and their factors, but not what one K's styles leave cached.
    choice = explore_factors(copy(space), model, settings)
    plain = replace(model, terms=None)
    fitted = [
        _fitted_loadings(copy(space), k, k == choice.n_factors, plain, settings)
        for k in (level.n_factors for level in choice.levels)
        if k > 1 and abs(k - choice.n_factors) <= 1
    ]
    return choice, fitted


def _fitted_loadings(
    space: CommonSpace, n_factors: int, is_chosen: bool, model: Model, settings: Settings
) -> Floats:
    """The standardised loadings of a fit with this many traits, as it would show them; (J, K)."""
    structure = level_structure(space, n_factors, model, settings)
    tol = settings.tol / TOL_RATIO if is_chosen else None
    end = estimate(space.sample, structure.start, structure.table, settings.control, tol)
    # The structure's table has zeros fixed, which would count as a pattern that sets the order.
    table = model.table(n_factors, "style" in structure.table.roles, structure.table.facets)
    shown = end.parameters.reordered(*canonical_order(end.parameters, table))
    return shown.standardized[:, table.having("trait")]
