"""Starting values: minres factors, rotated to be sparse, in the logistic metric."""

from dataclasses import replace
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.normal import as_correlations
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._start.orientation import least_absolute
from pybjme._start.rotation import (
    Solution,
    oblimin,
    power_criterion,
    rotate,
)


def joint_starts(
    unrotated: Floats,
    sample: Sample,
    table: ParameterTable,
    control: Control,
    more_axes: Floats,
    plug_in: Solution | None = None,
) -> list[Parameters]:
    """The rotation to the least Σ|a|, then one from each of `more_axes`; with the plug-in Σθ."""
    default, workers = oblimin(unrotated, sample.workers), sample.workers
    solutions = [least_absolute(unrotated, table, workers, control)]
    if len(more_axes):
        pattern = None if table.is_exploratory else table.pattern
        others = rotate(
            unrotated, power_criterion(0.5, control.rotation_smoothing, pattern), more_axes, workers
        )
        solutions += [Solution.of(*pair) for pair in zip(*others, strict=True)]
    if table.fixed_covariance is not None:
        solutions = [under_fixed_covariance(found, unrotated, table) for found in solutions]
    starts = [in_logistic_metric(found, sample, table, control) for found in solutions]
    # Oblimin knows nothing of a pattern, whose own rotation gives the better plug-in.
    if table.fixed_covariance is not None or not (plug_in or table.is_exploratory):
        return starts
    return [
        s.with_covariance((plug_in or default).matched(s.loadings).correlations) for s in starts
    ]


def under_fixed_covariance(
    solution: Solution, unrotated: Floats, table: ParameterTable, smoothing: float = 0.0
) -> Solution:
    """The rotation nearest to `solution` among those that have the given correlations.

    With a `smoothing` ε it goes on from there to lower Σ (l² + ε)^¼, by majorisation.
    """
    assert table.fixed_covariance is not None
    fixed = as_correlations(table.fixed_covariance)
    if table.named is not None:
        # A factor that was turned round to suit a fixed correlation would confirm either sign.
        solution = in_named_directions(solution, table)
    elif not table.is_orthogonal:
        solution = _resembling(solution, fixed, may_swap=table.is_exploratory)
    root = np.linalg.cholesky(fixed)
    loadings, allowed = solution.loadings, table.pattern != 0
    for step in range(1 if allowed.all() and not smoothing else 100):
        pulled = (smoothing / (loadings**2 + smoothing)) ** 0.75 if step and smoothing else 0
        target = loadings * allowed * (1 - pulled * table.penalised)
        left, _, right = np.linalg.svd(unrotated.T @ target @ root)
        loadings = unrotated @ left @ right @ np.linalg.inv(root)
    return Solution(loadings, fixed)


def in_named_directions(solution: Solution, table: ParameterTable) -> Solution:
    """With the traits of a named model pointing as their markers or keys do.

    A trait without a marker that shares slopes with an earlier one points as that does.
    """
    assert table.named is not None
    named, loadings = table.named, solution.loadings
    labels, signs = table.shared_labels["loadings"], np.ones(solution.n_factors)
    sizes = np.zeros(labels.max() + 1)  # of each label, in the traits so far
    for k in range(solution.n_factors):
        weights, of_ties = named.directions[:, k], named.keys[:, k] * sizes[labels[:, k]]
        if of_ties.any() and not named.markers[:, k].any():
            weights = of_ties
        signs[k] = -1 if weights @ loadings[:, k] < 0 else 1
        np.add.at(sizes, labels[:, k], signs[k] * named.keys[:, k] * loadings[:, k])
        sizes[0] = 0
    return solution.reordered(np.arange(len(signs)), signs)


def _resembling(solution: Solution, correlations: Floats, may_swap: bool) -> Solution:
    """Order and sign the factors so that their correlations are most like the given ones."""
    n_factors = len(correlations)

    def signed(order: NDArray[np.intp]) -> tuple[float, NDArray[np.intp], Floats]:
        agreement = solution.correlations[np.ix_(order, order)] * correlations
        signs = np.where(np.linalg.eigh(agreement)[1][:, -1] < 0, -1.0, 1.0)
        return float(signs @ agreement @ signs), order, signs

    best = signed(np.arange(n_factors))
    if may_swap and n_factors <= 6:
        best = max(
            (signed(np.array(p)) for p in permutations(range(n_factors))), key=lambda b: b[0]
        )
    elif may_swap:
        # Too many orders to try all: swap pairs for as long as that helps.
        for _ in range(n_factors):
            before = best[0]
            for pair in zip(*np.tril_indices(n_factors, -1), strict=True):
                order = best[1].copy()
                order[list(pair)] = order[list(pair[::-1])]
                best = max(best, signed(order), key=lambda b: b[0])
            if best[0] <= before:
                break
    return solution.reordered(*best[1:])


def with_equal_pairs(slopes: Floats) -> Floats:
    """The facets' slopes (J, F), with one size in each facet of two items."""
    sizes = np.sqrt(np.abs(slopes).prod(axis=0, where=slopes != 0))
    return np.where(np.count_nonzero(slopes, axis=0) == 2, np.sign(slopes) * sizes, slopes)


def in_logistic_metric(
    solution: Solution, sample: Sample, table: ParameterTable, control: Control
) -> Parameters:
    """Slopes for a solution, and the intercepts that then give the sample's category shares."""
    loadings = solution.loadings * (table.pattern != 0)
    common = Solution(loadings, solution.correlations).communalities
    capped = np.minimum(common, 1 - control.smallest_uniqueness)
    scale, intercepts = table.kinds.start_values(sample.counts, capped)
    slopes = loadings * (scale * np.sqrt((capped + 1e-12) / (common + 1e-12)))[:, None]
    covariance = solution.correlations
    if table.fixed_covariance is not None:
        covariance = table.fixed_covariance
        slopes = slopes / np.sqrt(np.diag(covariance))
    slopes[:, table.having("facet")] = with_equal_pairs(slopes[:, table.having("facet")])
    plain = Parameters.plain(np.ascontiguousarray(slopes), intercepts, table.kinds, covariance)
    return replace(plain, roles=table.roles)
