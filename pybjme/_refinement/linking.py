"""Unrotated factors for incomplete designs, where pairwise correlations cannot be trusted.

Pairs are thin or absent, and in an adaptive test each comes from a narrow range of θ. The marginal
likelihood has neither fault, so it is maximised without a penalty before anything is rotated.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.table import FREE, TIED, ParameterTable
from pybjme._refinement.em import Phase, Progress, run_phase
from pybjme._refinement.identification import identified
from pybjme._start.design import Design
from pybjme._start.factoring import principal_axes
from pybjme._start.values import Solution, in_logistic_metric, with_equal_pairs

_STEPS_A_WAVE = 3


def incomplete_design_start(
    sample: Sample,
    kinds: ItemKinds,
    control: Control,
    design: Design,
    core: NDArray[np.bool_],
    of_core: Floats,
    acquiescence_slope: float,
    of_facets: Floats,
) -> tuple[Floats, Floats]:
    """Standardised orthogonal loadings (J, K) and intercepts of all items, from the core's.

    Items join outward from the core, wave by wave. Regions of a chain that began on their own would
    settle with factors that are reflected or swapped between them. Any facets, whose standardised
    loadings are `of_facets` (J, F), join last.
    """
    n_factors = of_core.shape[1]
    loadings = np.zeros((len(core), n_factors))
    loadings[core] = of_core
    waves = list(design.waves(core))
    # Items that nothing ties to the core can only be given a push away from zero.
    unreached = ~(waves[-1] if waves else core)
    loadings[unreached] = np.random.default_rng(0).normal(0, 0.1, (unreached.sum(), n_factors))
    table = ParameterTable.exploratory(kinds, n_factors)
    start = in_logistic_metric(Solution(loadings, np.eye(n_factors)), sample, table, control)
    if acquiescence_slope:
        start = start.with_factor("style", acquiescence_slope)
        table = table.with_factor("style", TIED)
    n_groups = len(sample.sizes_by_group)
    start, table = start.in_groups(n_groups), table.in_groups(n_groups, np.zeros(len(core), bool))
    progress, table = Progress.at(sample, start), identified(table, start, sample, control)
    phase = Phase.coarse(control)
    for placed in [core, *waves] if waves else []:
        so_far = table.deciding("loadings", (placed | unreached)[:, None], FREE)
        progress = run_phase(progress, so_far, phase._replace(tol=0, limit=_STEPS_A_WAVE), control)
    if of_facets.size:
        start, table = progress.parameters, table.with_facets(of_facets != 0)
        slopes = with_equal_pairs(of_facets * start.response_scale[:, None])
        progress = Progress.at(sample, start.with_facets(slopes))
    end = run_phase(
        progress, table.deciding("loadings", True, FREE), phase, control
    ).parameters.traits
    end = end.with_covariance(np.average(end.covariances, axis=0, weights=sample.sizes_by_group))
    return principal_axes(end.standardized @ np.linalg.cholesky(end.covariance)), end.intercepts
