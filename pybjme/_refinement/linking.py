"""Unrotated factors for incomplete designs, where pairwise correlations cannot be trusted.

Pairs are thin or absent, and in an adaptive test each comes from a narrow range of θ. The marginal
likelihood has neither fault, so it is maximised without a penalty before anything is rotated.

Notation: J items, K traits θ and F facets. The *core* is the items that are often answered
together. A *ring* is the core with the further items that respondents have tied to it so far.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.table import FREE, TIED, ParameterTable
from pybjme._refinement.em import Phase, Progress, run_phase
from pybjme._refinement.identification import with_unidentified_fixed
from pybjme._start.design import Design
from pybjme._start.factoring import principal_axes
from pybjme._start.rotation import Solution
from pybjme._start.values import in_logistic_metric, with_equal_doublet_slopes

_STEPS_A_RING = 3


def incomplete_design_start(
    sample: Sample,
    kinds: ItemKinds,
    control: Control,
    design: Design,
    core: NDArray[np.bool_],
    core_loadings: Floats,
    acquiescence_slope: float,
    facet_loadings: Floats,
) -> tuple[Floats, Floats]:
    """Return standardised orthogonal loadings (J, K) and intercepts of all items, by coarse EM.

    It starts from the standardised `core_loadings` of the items in the mask `core`. Any facets have
    the standardised `facet_loadings` (J, F). An `acquiescence_slope` other than zero starts a style
    factor. Only the traits are returned, as principal axes.

    A core that hardly measures some factor cannot pass its direction on, and the regions on its two
    sides may take opposite ones. If some respondent's items measure all factors well, the chain is
    then built again from those.
    """
    outward = partial(_outward, sample, kinds, control, design, acquiescence_slope, facet_loadings)
    loadings, intercepts = outward(core, core_loadings)
    if core.all() or _least_variance(loadings[core]) >= control.weak_factor:
        return loadings, intercepts
    best = max(design.some_rows(), key=lambda items: _least_variance(loadings[items]))
    if _least_variance(loadings[best]) < control.weak_factor:
        return loadings, intercepts
    return outward(best, loadings[best])


def _least_variance(loadings: Floats) -> float:
    """Return what items with these orthogonal loadings (n, K) share in their weakest direction."""
    return float(np.linalg.eigvalsh(loadings.T @ loadings)[0])


def _outward(
    sample: Sample,
    kinds: ItemKinds,
    control: Control,
    design: Design,
    acquiescence_slope: float,
    facet_loadings: Floats,
    core: NDArray[np.bool_],
    core_loadings: Floats,
) -> tuple[Floats, Floats]:
    """Fit all items, which join outward from the core ring by ring, and then any facets.

    Regions of a chain that began on their own would settle with factors that are reflected or
    swapped between them. Arguments and results are those of `incomplete_design_start`.
    """
    n_items = len(core)
    n_factors = core_loadings.shape[1]
    loadings = np.zeros((n_items, n_factors))
    loadings[core] = core_loadings
    rings = list(design.rings(core))
    # Items that nothing ties to the core can only be given a push away from zero.
    unreached = ~(rings[-1] if rings else core)
    loadings[unreached] = np.random.default_rng(0).normal(0, 0.1, (unreached.sum(), n_factors))

    table = ParameterTable.exploratory(kinds, n_factors)
    start = in_logistic_metric(Solution(loadings, np.eye(n_factors)), sample, table, control)
    if acquiescence_slope:
        start = start.with_factor("style", acquiescence_slope)
        table = table.with_factor("style", TIED)
    n_groups = len(sample.sizes_by_group)
    start = start.in_groups(n_groups)
    table = table.in_groups(n_groups, np.zeros(n_items, bool))  # no item has DIF
    table = with_unidentified_fixed(table, start, sample, control)

    progress = Progress.at(sample, start)
    phase = Phase.coarse(control)
    if rings:
        few_steps = phase._replace(tol=0, limit=_STEPS_A_RING)
        for placed in [core, *rings]:
            ring_table = table.deciding("loadings", (placed | unreached)[:, None], FREE)
            progress = run_phase(progress, ring_table, few_steps, control)
    if facet_loadings.size:
        start = progress.parameters
        table = table.with_facets(facet_loadings != 0)
        facet_slopes = with_equal_doublet_slopes(facet_loadings * start.response_scale[:, None])
        progress = Progress.at(sample, start.with_facets(facet_slopes))
    all_free = table.deciding("loadings", True, FREE)
    traits = run_phase(progress, all_free, phase, control).parameters.traits

    within_groups = np.average(traits.covariances, axis=0, weights=sample.sizes_by_group)
    traits = traits.with_covariance(within_groups)
    orthogonal = traits.standardized @ np.linalg.cholesky(traits.covariance)
    # A start expects the loadings of the answers, which guessing attenuates.
    orthogonal *= kinds.asymptote_prior.attenuations(sample.counts)[:, None]
    return principal_axes(orthogonal), traits.intercepts
