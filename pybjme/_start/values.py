"""Starting values: minres factors, rotated to be sparse, in the logistic metric."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.constraints import Constraints
from pybjme._engine.factors import assign, match_columns
from pybjme._engine.parameters import LOGISTIC_SCALE, Parameters
from pybjme._engine.sample import Sample
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._start.correlations import normal_thresholds, positive_definite
from pybjme._start.rotation import power_criterion, quartimin, random_axes, rotate

_SMALLEST_UNIQUENESS = 0.15  # a Heywood case would start the fit collapsed
_ROTATION_WORK = 12_000  # items × factors, summed over the random starts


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
    constraints: Constraints,
    n_starts: int,
    seed: int,
    plug_in: Solution | None = None,
) -> Starts:
    """The best rotations for powers 1 and ½, then `n_starts` − 1 from random axes."""
    workers = sample.workers
    rng = np.random.default_rng(seed)
    default = oblimin(unrotated, workers)
    solutions = _sparse_rotations(unrotated, default, constraints, n_starts - 1, rng, workers)
    if constraints.covariance is not None:
        solutions = [_under_fixed_covariance(s, unrotated, constraints) for s in solutions]
    own = [in_logistic_metric(s, sample, constraints) for s in solutions]
    for_joint = [own[0], *own[2:]]
    # Oblimin knows nothing of a pattern, whose own rotation gives the better plug-in.
    if constraints.covariance is None and (plug_in or constraints.is_exploratory):
        for_joint = [
            replace(start, covariance=(plug_in or default).matched(start.loadings).correlations)
            for start in for_joint
        ]
    return Starts(for_joint, own)


def _solution(axes: Floats, loadings: Floats) -> Solution:
    return Solution(loadings, positive_definite(axes.T @ axes, 0.02))


def _sparse_rotations(
    unrotated: Floats,
    default: Solution,
    constraints: Constraints,
    n_extra: int,
    rng: np.random.Generator,
    workers: Workers,
) -> list[Solution]:
    n_factors = constraints.n_factors
    first = np.linalg.lstsq(default.loadings, unrotated)[0].T
    n_random = int(np.clip(_ROTATION_WORK // unrotated.size, 1, 6))
    axes = np.concatenate([first[None], random_axes(n_random, n_factors, rng)])
    rotated = rotate(unrotated, power_criterion(1), axes, workers)
    extra = random_axes(n_extra, n_factors, rng)
    pattern = None if constraints.is_exploratory else constraints.pattern
    if pattern is not None:
        # Factors must begin in the pattern's order: a rotation hardly ever swaps two.
        marks = np.where(np.isnan(pattern), 0, 2 * pattern - 1)
        ordered = [a[:, assign(marks.T @ b**2)] for a, b in zip(*rotated, strict=True)]
        axes = np.stack([*ordered, _target_axes(unrotated, pattern)])
        rotated = rotate(unrotated, power_criterion(1, pattern), axes, workers)
    sharper = rotate(
        unrotated, power_criterion(0.5, pattern), np.vstack([rotated.axes[:1], axes]), workers
    )
    solutions = [_solution(r.axes[0], r.loadings[0]) for r in (rotated, sharper)]
    if n_extra:
        others = rotate(unrotated, power_criterion(0.5, pattern), extra, workers)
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
    solution: Solution, unrotated: Floats, constraints: Constraints
) -> Solution:
    """The rotation nearest to `solution` among those that have the given correlations."""
    assert constraints.covariance is not None
    deviations = np.sqrt(np.diag(constraints.covariance))
    fixed = constraints.covariance / np.outer(deviations, deviations)
    if not constraints.is_orthogonal:
        solution = _resembling(solution, fixed, may_swap=constraints.is_exploratory)
    root = np.linalg.cholesky(fixed)
    loadings, allowed = solution.loadings, constraints.pattern != 0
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


def in_logistic_metric(solution: Solution, sample: Sample, constraints: Constraints) -> Parameters:
    """Slopes for a solution, and the intercepts that then give the sample's category shares."""
    counts, n_categories = sample.counts, sample.n_categories
    loadings = solution.loadings * (constraints.pattern != 0)
    common = ((loadings @ solution.correlations) * loadings).sum(axis=1, keepdims=True)
    capped = np.minimum(common, 1 - _SMALLEST_UNIQUENESS)
    scale = LOGISTIC_SCALE / np.sqrt(1 - capped)
    slopes = loadings * scale * np.sqrt((capped + 1e-12) / (common + 1e-12))
    covariance = solution.correlations
    if constraints.covariance is not None:
        covariance = constraints.covariance
        slopes = slopes / np.sqrt(np.diag(covariance))
    # Half a response more in each category keeps the intercepts finite and apart.
    exists = np.arange(counts.shape[1]) < n_categories[:, None]
    intercepts = -scale * normal_thresholds(counts + exists / 2)[:, :-1]
    return Parameters(np.ascontiguousarray(slopes), intercepts, n_categories, covariance)
