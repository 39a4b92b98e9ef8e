"""Starting values: minres factors, rotated to be sparse, in the logistic metric."""

from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._model.factors import assign
from pybjme._model.parameters import Parameters
from pybjme._model.prior import LatentPrior, as_correlations
from pybjme._model.table import ParameterTable
from pybjme._start.rotation import Solution, oblimin, power_criterion, random_axes, rotate


def joint_starts(
    unrotated: Floats,
    sample: Sample,
    table: ParameterTable,
    control: Control,
    more_axes: Floats,
    plug_in: Solution | None = None,
) -> list[Parameters]:
    """The rotation to the least Σ|a|, then one from each of `more_axes`; with the plug-in Σθ."""
    default = oblimin(unrotated, sample.workers)
    least, _ = _least_absolute(unrotated, default, table, control, sample.workers)
    solutions = [least, *_sharper(unrotated, more_axes, table, control, sample.workers)]
    starts = [_start(solution, unrotated, sample, table, control) for solution in solutions]
    # Oblimin knows nothing of a pattern, whose own rotation gives the better plug-in.
    if table.fixed_covariance is not None or not (plug_in or table.is_exploratory):
        return starts
    return [
        s.with_covariance((plug_in or default).matched(s.loadings).correlations) for s in starts
    ]


def refinement_starts(
    unrotated: Floats,
    sample: Sample,
    table: ParameterTable,
    control: Control,
    more_axes: Floats,
    oriented: Solution | None,
) -> list[Parameters]:
    """The rotations to the least Σ|a| and Σ√|a|, then one from each of `more_axes`.

    Without a pattern, the second is `oriented`.
    """
    workers = sample.workers
    least, axes = _least_absolute(unrotated, oblimin(unrotated, workers), table, control, workers)
    second = oriented or _sharper(unrotated, axes, table, control, workers)[0]
    solutions = [least, second, *_sharper(unrotated, more_axes, table, control, workers)]
    return [_start(solution, unrotated, sample, table, control) for solution in solutions]


def _start(
    solution: Solution, unrotated: Floats, sample: Sample, table: ParameterTable, control: Control
) -> Parameters:
    if table.fixed_covariance is not None:
        solution = under_fixed_covariance(solution, unrotated, table)
    return in_logistic_metric(solution, sample, table, control)


def _least_absolute(
    unrotated: Floats, default: Solution, table: ParameterTable, control: Control, workers: Workers
) -> tuple[Solution, Floats]:
    """The best rotation for power 1, and its axes followed by those that it was sought from."""
    first = np.linalg.lstsq(default.loadings, unrotated)[0].T
    n_random = int(np.clip(control.rotation_work // unrotated.size, 1, 6))
    # These axes are the same for every seed, so that one data set has one answer.
    axes = np.vstack(
        [first[None], random_axes(n_random, table.n_factors, np.random.default_rng(0))]
    )
    rotated = rotate(unrotated, power_criterion(1, control.rotation_smoothing), axes, workers)
    if not table.is_exploratory:
        # Factors must begin in the pattern's order: a rotation hardly ever swaps two.
        pattern = table.pattern
        marks = np.where(np.isnan(pattern), 0, 2 * pattern - 1)
        ordered = [a[:, assign(marks.T @ b**2)] for a, b in zip(*rotated, strict=True)]
        axes = np.stack([*ordered, _target_axes(unrotated, pattern)])
        criterion = power_criterion(1, control.rotation_smoothing, pattern)
        rotated = rotate(unrotated, criterion, axes, workers)
    return Solution.of(rotated.axes[0], rotated.loadings[0]), np.vstack([rotated.axes[:1], axes])


def _sharper(
    unrotated: Floats, axes: Floats, table: ParameterTable, control: Control, workers: Workers
) -> list[Solution]:
    """The rotation for power ½ from each of `axes`, best first."""
    if not len(axes):
        return []
    pattern = None if table.is_exploratory else table.pattern
    criterion = power_criterion(0.5, control.rotation_smoothing, pattern)
    rotated = rotate(unrotated, criterion, axes, workers)
    return [Solution.of(*pair) for pair in zip(*rotated, strict=True)]


def _target_axes(unrotated: Floats, pattern: Floats) -> Floats:
    """Axes that give each factor the least share of its squared loadings on the pattern's zeros."""
    basis, triangle = np.linalg.qr(unrotated)
    marks = np.where(np.isnan(pattern), 0.5, pattern)
    columns = [np.linalg.eigh((basis.T * mark) @ basis)[1][:, -1] for mark in marks.T]
    # Two factors with the same marks would get the same column.
    directions = np.linalg.solve(triangle, np.column_stack(columns) + 0.01 * np.eye(len(columns)))
    axes = np.linalg.inv(directions).T
    return axes / np.linalg.norm(axes, axis=0)


def under_fixed_covariance(
    solution: Solution, unrotated: Floats, table: ParameterTable
) -> Solution:
    """The rotation nearest to `solution` among those that have the given correlations."""
    assert table.fixed_covariance is not None
    fixed = as_correlations(table.fixed_covariance)
    if not table.is_orthogonal:
        solution = _resembling(solution, fixed, may_swap=table.is_exploratory)
    root = np.linalg.cholesky(fixed)
    loadings, allowed = solution.loadings, table.pattern != 0
    for _ in range(1 if allowed.all() else 100):
        left, _, right = np.linalg.svd(unrotated.T @ (loadings * allowed) @ root)
        loadings = unrotated @ left @ right @ np.linalg.inv(root)
    return Solution(loadings, fixed)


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


def in_logistic_metric(
    solution: Solution, sample: Sample, table: ParameterTable, control: Control
) -> Parameters:
    """Slopes for a solution, and the intercepts that then give the sample's category shares."""
    loadings = solution.loadings * (table.pattern != 0)
    common = ((loadings @ solution.correlations) * loadings).sum(axis=1)
    capped = np.minimum(common, 1 - control.smallest_uniqueness)
    scale, intercepts = table.kinds.start_values(sample.counts, capped)
    slopes = loadings * (scale * np.sqrt((capped + 1e-12) / (common + 1e-12)))[:, None]
    covariance = solution.correlations
    if table.fixed_covariance is not None:
        covariance = table.fixed_covariance
        slopes = slopes / np.sqrt(np.diag(covariance))
    prior = LatentPrior.centred(covariance)
    return Parameters(np.ascontiguousarray(slopes), intercepts, table.kinds, prior)
