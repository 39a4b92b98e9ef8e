"""Starting values: minres factors, rotated to be sparse, in the logistic metric."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._model.factors import assign, match_columns
from pybjme._model.parameters import Parameters
from pybjme._model.prior import LatentPrior, as_correlations, positive_definite
from pybjme._model.table import ParameterTable
from pybjme._start.rotation import power_criterion, quartimin, random_axes, rotate


@dataclass(frozen=True)
class Solution:
    """Standardised loadings with their factor correlations."""

    loadings: Floats  # (J, K)
    correlations: Floats  # (K, K)

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> "Solution":
        """The factors `order`, each multiplied by its sign."""
        correlations = self.correlations[np.ix_(order, order)] * np.outer(signs, signs)
        return Solution(self.loadings[:, order] * signs, correlations)

    def matched(self, target: Floats) -> "Solution":
        """The factors in the order and with the signs of the loadings `target`."""
        return self.reordered(*match_columns(self.loadings, target))


@dataclass(frozen=True)
class Starts:
    """Where the fits begin."""

    for_joint: list[Parameters]  # with the plug-in Σθ
    for_refinement: list[Parameters]  # each with the correlations of its own rotation


def oblimin(unrotated: Floats, workers: Workers) -> Solution:
    """The solution of `psych::fa`'s defaults, which defines the paper's plug-in Σθ."""
    axes, loadings = rotate(unrotated, quartimin, np.eye(unrotated.shape[1])[None], workers)
    solution = _solution(axes[0], loadings[0])
    order = np.argsort(-(solution.loadings**2).sum(axis=0))
    return solution.reordered(order, np.where(solution.loadings.sum(axis=0)[order] < 0, -1.0, 1.0))


def make_starts(
    unrotated: Floats,
    sample: Sample,
    table: ParameterTable,
    control: Control,
    n_starts: int,
    seed: int,
    plug_in: Solution | None = None,
) -> Starts:
    """The best rotations for powers 1 and ½, then `n_starts` − 1 from random axes."""
    workers = sample.workers
    rng = np.random.default_rng(seed)
    default = oblimin(unrotated, workers)
    solutions = _sparse_rotations(unrotated, default, table, control, n_starts - 1, rng, workers)
    if table.fixed_covariance is not None:
        solutions = [_under_fixed_covariance(s, unrotated, table) for s in solutions]
    own = [in_logistic_metric(s, sample, table, control) for s in solutions]
    for_joint = [own[0], *own[2:]]
    # Oblimin knows nothing of a pattern, whose own rotation gives the better plug-in.
    if table.fixed_covariance is None and (plug_in or table.is_exploratory):
        for_joint = [
            start.with_covariance((plug_in or default).matched(start.loadings).correlations)
            for start in for_joint
        ]
    return Starts(for_joint, own)


def _solution(axes: Floats, loadings: Floats) -> Solution:
    return Solution(loadings, positive_definite(axes.T @ axes, 0.02))


def _sparse_rotations(
    unrotated: Floats,
    default: Solution,
    table: ParameterTable,
    control: Control,
    n_extra: int,
    rng: np.random.Generator,
    workers: Workers,
) -> list[Solution]:
    n_factors = table.n_factors
    first = np.linalg.lstsq(default.loadings, unrotated)[0].T
    n_random = int(np.clip(control.rotation_work // unrotated.size, 1, 6))
    axes = np.concatenate([first[None], random_axes(n_random, n_factors, rng)])
    rotated = rotate(unrotated, power_criterion(1, control.rotation_smoothing), axes, workers)
    extra = random_axes(n_extra, n_factors, rng)
    pattern = None if table.is_exploratory else table.pattern
    if pattern is not None:
        # Factors must begin in the pattern's order: a rotation hardly ever swaps two.
        marks = np.where(np.isnan(pattern), 0, 2 * pattern - 1)
        ordered = [a[:, assign(marks.T @ b**2)] for a, b in zip(*rotated, strict=True)]
        axes = np.stack([*ordered, _target_axes(unrotated, pattern)])
        rotated = rotate(
            unrotated, power_criterion(1, control.rotation_smoothing, pattern), axes, workers
        )
    sharper = rotate(
        unrotated,
        power_criterion(0.5, control.rotation_smoothing, pattern),
        np.vstack([rotated.axes[:1], axes]),
        workers,
    )
    solutions = [_solution(r.axes[0], r.loadings[0]) for r in (rotated, sharper)]
    if n_extra:
        others = rotate(
            unrotated, power_criterion(0.5, control.rotation_smoothing, pattern), extra, workers
        )
        solutions += [_solution(*pair) for pair in zip(*others, strict=True)]
    return solutions


def _target_axes(unrotated: Floats, pattern: Floats) -> Floats:
    """Axes that give each factor the least share of its squared loadings on the pattern's zeros."""
    basis, triangle = np.linalg.qr(unrotated)
    marks = np.where(np.isnan(pattern), 0.5, pattern)
    columns = [np.linalg.eigh((basis.T * mark) @ basis)[1][:, -1] for mark in marks.T]
    # Two factors with the same marks would get the same column.
    directions = np.linalg.solve(triangle, np.column_stack(columns) + 0.01 * np.eye(len(columns)))
    axes = np.linalg.inv(directions).T
    return axes / np.linalg.norm(axes, axis=0)


def _under_fixed_covariance(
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
