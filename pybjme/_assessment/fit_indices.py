"""Cai and Monroe's C2, which for binary items is M2, and the indices that are made from it.

The moments are the counts of the items' categories and the products of pairs of answers. With e the
residual moments (observed minus implied), Ξ their covariance and Δ their Jacobian in the
parameters, C2 is the maximum of 2 vᵀe − vᵀΞv over all v with Δᵀv = 0. Projected conjugate gradients
find it from products with Ξ. Their preconditioner uses M, a cheap approximation of Ξ⁻¹.

Each group has separate moments. The groups meet in the columns of Δ that belong to the parameters
they share.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chndtr, chndtrinc, ndtri

from pybjme._assessment.moments import ResidualMoments, observe
from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._limits import MOST_PARAMETERS_WITH_GROUPS
from pybjme._model.chain import Chain
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import count_parameters, numbering_of

_STEP_LIMIT = 500
# Directions of the parameters with a smaller eigenvalue, on a unit diagonal, are not identified.
_RANK_TOLERANCE = 1e-8
_INTERVAL = (0.95, 0.05)  # the usual 90 % interval of the RMSEA


class ModelTest(NamedTuple):
    """C2 and its degrees of freedom, for the model and for the null model of independent items."""

    c2: float = np.nan
    df: float = np.nan
    null_c2: float = np.nan
    null_df: float = np.nan
    size: float = np.nan  # the mean number of respondents to a pair of items in a group
    obstacle: str = ""  # why there is no test
    left_out: tuple[int, ...] = ()  # the groups that are too small to count

    def indices(self) -> dict[str, float]:
        """C2 with its p value, the RMSEA with its 90 % interval, CFI and TLI, by name.

        With n the `size`, RMSEA = √(max(C2 − df, 0) / (df (n − 1))). CFI and TLI compare C2 with
        that of independent items. Without a test, all but `c2` and `df` are NaN.
        """
        c2, df, null_c2, null_df, size = self[:5]
        if self.obstacle or not df > 0:
            names = ("p_value", "rmsea", "rmsea_low", "rmsea_high", "cfi", "tli")
            return {"c2": c2, "df": df, **dict.fromkeys(names, np.nan)}
        excess = max(c2 - df, 0)
        null_ratio = null_c2 / null_df
        limits = [_noncentrality(c2, df, share) for share in _INTERVAL]
        rmsea, low, high = np.sqrt(np.array([excess, *limits]) / (df * max(size - 1, 1)))
        return {
            "c2": c2,
            "df": df,
            "p_value": float(chdtrc(df, c2)),
            "rmsea": rmsea,
            "rmsea_low": low,
            "rmsea_high": high,
            "cfi": 1 - excess / max(null_c2 - null_df, excess) if excess else 1.0,
            "tli": (null_ratio - c2 / df) / (null_ratio - 1) if null_ratio > 1 else np.nan,
        }


def model_test(
    sample: Sample, parameters: Parameters, table: ParameterTable, control: Control
) -> ModelTest:
    """Compute C2 of a fitted model and of independent items, from every answer that was given.

    It looks at no covariate and no outcome: a model that only regresses its factors on covariates
    is judged as if it had none. The degrees of freedom are the number of moments minus the rank of
    Δ. A group in which no pair of items has enough respondents is left out. Where no test is
    possible, the result's `obstacle` says why.
    """
    if not table.has_regressions:
        table = table.with_statuses(regression=0 * table.statuses["regression"])
    numbering = numbering_of(table, parameters)
    if parameters.n_groups > 1 and count_parameters(numbering) > MOST_PARAMETERS_WITH_GROUPS:
        return ModelTest(
            obstacle=f"the groups have over {MOST_PARAMETERS_WITH_GROUPS:,} parameters"
        )
    chain = Chain(parameters, table, numbering, True)
    parameters = parameters.with_observed(None)
    observed = observe(sample, parameters, control)
    left_out = tuple(g for g, sums in enumerate(observed) if not sums.used.any())
    counted = {g: sums for g, sums in enumerate(observed) if g not in left_out}
    for sums in list(counted.values()) or observed:
        if sums.obstacle:
            return ModelTest(obstacle=sums.obstacle)
    if not counted:
        fewest = control.fewest_respondents
        return ModelTest(
            df=0.0, obstacle=f"no pair of items has {fewest} respondents, by their weights"
        )
    groups = [ResidualMoments(sums, parameters, chain, g, control) for g, sums in counted.items()]
    solve, rank = _gram_solver(groups, count_parameters(numbering))
    df = sum(group.n_moments for group in groups) - rank
    if df <= 0:
        return ModelTest(df=0.0, obstacle="the pairs of items leave no degrees of freedom")
    c2 = _c2(sample, groups, solve, count_parameters(numbering), control.c2_tol)
    null_tests = [sums.independence() for sums in counted.values()]
    null_c2, null_df, size = np.sum(null_tests, axis=0).tolist()
    return ModelTest(c2, float(df), null_c2, null_df, size / len(groups), "", left_out)


def _c2(
    sample: Sample,
    groups: list[ResidualMoments],
    solve: Callable[[Floats], Floats],
    n_parameters: int,
    tol: float,
) -> float:
    """Maximise 2 vᵀe − vᵀΞv subject to Δᵀv = 0, with the groups' moments laid end to end.

    `solve` multiplies by a generalised inverse of ΔᵀMΔ. The `sample` serves only to tick its
    workers during the iteration.
    """
    edges = np.cumsum([len(group.residuals) for group in groups])[:-1]

    def by_group(vector: Floats) -> Iterator[tuple[ResidualMoments, Floats]]:
        """Pair each group with its part of a vector over all moments."""
        sample.workers.tick()
        return zip(groups, np.split(vector, edges), strict=True)

    def multiply(weights: Floats) -> Floats:
        """Ξ times a vector. Ξ is block diagonal, as the groups are independent."""
        return np.concatenate([group.covariance_times(part) for group, part in by_group(weights)])

    def precondition(moments: Floats) -> Floats:
        """M (r − Δ (ΔᵀMΔ)⁻ ΔᵀM r) for the `moments` r, which is orthogonal to Δ."""
        gradient = np.zeros(n_parameters)
        for group, part in by_group(moments):
            gradient[group.numbers] += group.transposed_times(group.weighted(part))
        step = solve(gradient)
        projected = [
            group.weighted(part - group.times(step[group.numbers]))
            for group, part in by_group(moments)
        ]
        return np.concatenate(projected)

    residuals = np.concatenate([group.residuals for group in groups])
    return _quadratic_form(residuals, multiply, precondition, tol)


def _gram_solver(
    groups: list[ResidualMoments], n_parameters: int
) -> tuple[Callable[[Floats], Floats], int]:
    """A function that multiplies by a generalised inverse of ΔᵀMΔ, and the rank of Δ.

    It uses block elimination. The "local" parameters, which act on one group only, are eliminated
    within that group. That leaves the Schur complement in the parameters that the groups share.
    """
    all_numbers = np.concatenate([group.numbers for group in groups])
    n_users = np.bincount(all_numbers, minlength=n_parameters)  # groups that a parameter acts on
    shared = np.flatnonzero(n_users > 1)
    schur = np.zeros((len(shared), len(shared)))
    squared_lengths = np.zeros(len(shared))
    eliminated = []
    for group in groups:
        gram = group.gram()
        is_local = n_users[group.numbers] == 1
        root = _inverse_root(gram[np.ix_(is_local, is_local)], gram.diagonal()[is_local])
        cross = root.T @ gram[np.ix_(is_local, ~is_local)]
        places = np.searchsorted(shared, group.numbers[~is_local])
        schur[np.ix_(places, places)] += gram[np.ix_(~is_local, ~is_local)] - cross.T @ cross
        squared_lengths[places] += gram.diagonal()[~is_local]
        eliminated.append((group.numbers[is_local], group.numbers[~is_local], root, cross))
    shared_root = _inverse_root(schur, squared_lengths)

    def solve(gradient: Floats) -> Floats:
        """Solve ΔᵀMΔ step = `gradient`, for the shared parameters and then the local ones."""
        step = np.zeros(n_parameters)
        reduced = gradient.copy()
        for local, group_shared, root, cross in eliminated:
            reduced[group_shared] -= cross.T @ (root.T @ gradient[local])
        step[shared] = shared_root @ (shared_root.T @ reduced[shared])
        for local, group_shared, root, cross in eliminated:
            step[local] = root @ (root.T @ gradient[local] - cross @ step[group_shared])
        return step

    return solve, shared_root.shape[1] + sum(root.shape[1] for _, _, root, _ in eliminated)


def _inverse_root(gram: Floats, squared_lengths: Floats) -> Floats:
    """A matrix R such that RRᵀ is a generalised inverse of the symmetric matrix `gram`.

    The rows and columns are first divided by the roots of `squared_lengths`. Eigenvalues up to
    `_RANK_TOLERANCE` then count as zero, so R has as many columns as the matrix has rank.
    """
    lengths = np.sqrt(np.where(squared_lengths > 0, squared_lengths, 1))
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = eigenvalues > _RANK_TOLERANCE
    return eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]) / lengths[:, None]


def _quadratic_form(
    residuals: Floats,
    multiply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    tol: float,
) -> float:
    """The maximum of 2 vᵀe − vᵀΞv for the `residuals` e, by preconditioned conjugate gradients.

    `multiply` applies Ξ. As `precondition` also projects, v stays within its range. The iteration
    ends once two steps in a row together add under `tol` of the value.
    """
    direction = precondition(residuals)
    squared_norm = np.vdot(residuals, direction)
    value = 0.0
    last_gain = np.inf
    for _ in range(_STEP_LIMIT):
        product = multiply(direction)
        curvature = np.vdot(direction, product)
        if squared_norm <= 1e-12 * value or curvature <= 0:
            break
        gain = squared_norm**2 / curvature
        value += gain
        if gain + last_gain < tol * value:
            break
        residuals = residuals - squared_norm / curvature * product
        preconditioned = precondition(residuals)
        new_squared_norm = np.vdot(residuals, preconditioned)
        direction = preconditioned + new_squared_norm / squared_norm * direction
        squared_norm = new_squared_norm
        last_gain = gain
    return float(value)


def _noncentrality(c2: float, df: float, share: float) -> float:
    """The noncentrality at which this `share` of a chi-square with `df` lies under `c2`.

    It is zero if even the central distribution has no more than that share under `c2`.
    """
    if c2 - df > 5000:  # SciPy's search fails far out, where the distribution is normal
        z = -float(ndtri(share))
        return c2 - df + 2 * z**2 + z * float(np.sqrt(4 * c2 - 2 * df + 4 * z**2))
    return float(chndtrinc(c2, df, share)) if chndtr(c2, df, 0) > share else 0.0
