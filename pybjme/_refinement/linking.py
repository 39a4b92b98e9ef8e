"""Unrotated factors for incomplete designs, where pairwise correlations cannot be trusted.

Pairs are thin or absent, and in an adaptive test each comes from a narrow range of θ. The marginal
likelihood has neither fault, so it is maximised without a penalty before anything is rotated.

Notation: J items, K traits θ and F facets. The *core* is the items that are often answered
together. A *ring* is the core with the further items that respondents have tied to it so far, and a
*chain* is the fit that grows from one core.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.table import FREE, TIED, ParameterTable
from pybjme._refinement.em import Phase, Progress, run_phase
from pybjme._refinement.identification import with_unidentified_fixed
from pybjme._refinement.pipeline import as_result
from pybjme._start.design import Design
from pybjme._start.factoring import principal_axes
from pybjme._start.rotation import Solution
from pybjme._start.values import in_logistic_metric, with_equal_doublet_slopes

_STEPS_A_RING = 3
_MOSTLY = 0.75  # neighbouring booklets share up to half of their items, and rarely more


class _Chain(NamedTuple):
    """The fit of all items that grew from one core."""

    loadings: Floats  # (J, K): standardised, on orthogonal traits
    intercepts: Floats
    bound: float  # of the log-likelihood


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
    sides may take opposite ones. The chain is then built again from other respondents' items, until
    a new chain agrees with the best one so far, which is the one with the highest bound.
    """
    outward = partial(_outward, sample, kinds, control, design, acquiescence_slope, facet_loadings)
    best = outward(core, core_loadings)
    if core.all() or _least_variance(best.loadings[core]) >= control.weak_factor:
        return best.loadings, best.intercepts
    for other_core in islice(_other_cores(design, best.loadings), control.other_cores):
        chain = outward(other_core, best.loadings[other_core])
        if _least_canonical_correlation(chain.loadings, best.loadings) > control.same_factors:
            break
        if chain.bound > best.bound:
            best = chain
    return best.loadings, best.intercepts


def _other_cores(design: Design, loadings: Floats) -> Iterator[NDArray[np.bool_]]:
    """Yield masks (J,) of some respondents' items, first those that measure all factors best.

    A set is passed over if it lies mostly within an earlier one, as those of one booklet do.
    """
    earlier: list[NDArray[np.bool_]] = []
    for items in sorted(design.some_rows(), key=lambda items: -_least_variance(loadings[items])):
        if items.any() and all(other[items].mean() < _MOSTLY for other in earlier):
            earlier.append(items)
            yield items


def _least_canonical_correlation(first: Floats, second: Floats) -> float:
    """Return the cosine of the widest angle between the spans of two matrices (J, K)."""
    products = np.linalg.qr(first)[0].T @ np.linalg.qr(second)[0]
    return float(np.linalg.svd(products, compute_uv=False).min())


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
) -> _Chain:
    """Fit all items, which join outward from the core ring by ring, and then any facets.

    Regions of a chain that began on their own would settle with factors that are reflected or
    swapped between them. The arguments are those of `incomplete_design_start`.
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
    end = as_result(run_phase(progress, all_free, phase, control), all_free, control)
    traits = end.parameters.traits

    within_groups = np.average(traits.covariances, axis=0, weights=sample.sizes_by_group)
    traits = traits.with_covariance(within_groups)
    orthogonal = traits.standardized @ np.linalg.cholesky(traits.covariance)
    # A start expects the loadings of the answers, which guessing attenuates.
    orthogonal *= kinds.asymptote_prior.attenuations(sample.counts)[:, None]
    return _Chain(principal_axes(orthogonal), traits.intercepts, end.bound)
