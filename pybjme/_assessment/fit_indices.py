"""Cai and Monroe's C2, which for binary items is M2, and the indices that are made from it.

With e the residual moments, Ξ their covariance and Δ their Jacobian, C2 is the maximum of
2 vᵀe − vᵀΞv over all v ⊥ Δ. Projected conjugate gradients find it from products with Ξ. Groups
have moments of their own, and meet in the columns of Δ that belong to the parameters they share.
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
    """C2 of the model and of independent items."""

    c2: float = np.nan
    df: float = np.nan
    null_c2: float = np.nan
    null_df: float = np.nan
    size: float = np.nan  # the mean number of respondents to a pair of items in a group
    obstacle: str = ""  # why there is no test
    left_out: tuple[int, ...] = ()  # the groups that are too small to count

    def indices(self) -> dict[str, float]:
        """The test, the RMSEA with its interval, CFI and TLI."""
        c2, df, null_c2, null_df, size = self[:5]
        if self.obstacle or not df > 0:
            names = ("p_value", "rmsea", "rmsea_low", "rmsea_high", "cfi", "tli")
            return {"c2": c2, "df": df, **dict.fromkeys(names, np.nan)}
        excess, null_ratio = max(c2 - df, 0), null_c2 / null_df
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
    """C2, from every answer that was given. It looks at no covariate and no outcome.

    A model that only regresses its factors on covariates is judged as if it had none.
    """
    if not table.has_regressions:
        table = table.with_statuses(regression=0 * table.statuses["regression"])
    numbering = numbering_of(table, parameters)
    if parameters.n_groups > 1 and count_parameters(numbering) > MOST_PARAMETERS_WITH_GROUPS:
        return ModelTest(
            obstacle=f"the groups have over {MOST_PARAMETERS_WITH_GROUPS:,} parameters"
        )
    chain, parameters = Chain(parameters, table, numbering, True), parameters.with_observed(None)
    observed = observe(sample, parameters, control)
    left_out = tuple(g for g, own in enumerate(observed) if not own.used.any())
    counted = {g: own for g, own in enumerate(observed) if g not in left_out}
    for own in list(counted.values()) or observed:
        if own.obstacle:
            return ModelTest(obstacle=own.obstacle)
    if not counted:
        fewest = control.fewest_respondents
        return ModelTest(
            df=0.0, obstacle=f"no pair of items has {fewest} respondents, by their weights"
        )
    groups = [ResidualMoments(own, parameters, chain, g, control) for g, own in counted.items()]
    solve, rank = _solver(groups, count_parameters(numbering))
    if (df := sum(group.n_moments for group in groups) - rank) <= 0:
        return ModelTest(df=0.0, obstacle="the pairs of items leave no degrees of freedom")
    edges = np.cumsum([len(group.residuals) for group in groups])[:-1]

    def parts(vector: Floats) -> Iterator[tuple[ResidualMoments, Floats]]:
        sample.workers.tick()
        return zip(groups, np.split(vector, edges), strict=True)

    def multiply(weights: Floats) -> Floats:
        return np.concatenate([group.covariance_times(own) for group, own in parts(weights)])

    def precondition(moments: Floats) -> Floats:
        gradient = np.zeros(count_parameters(numbering))
        for group, own in parts(moments):
            gradient[group.numbers] += group.transposed_times(group.weighted(own))
        step = solve(gradient)
        rest = (
            group.weighted(own - group.times(step[group.numbers])) for group, own in parts(moments)
        )
        return np.concatenate(list(rest))

    residuals = np.concatenate([group.residuals for group in groups])
    c2 = _quadratic_form(residuals, multiply, precondition, control.c2_tol)
    null_c2, null_df, size = np.sum(
        [own.independence() for own in counted.values()], axis=0
    ).tolist()
    return ModelTest(c2, float(df), null_c2, null_df, size / len(groups), "", left_out)


def _solver(
    groups: list[ResidualMoments], n_parameters: int
) -> tuple[Callable[[Floats], Floats], int]:
    """What multiplies by a generalised inverse of ΔᵀMΔ, and the rank of Δ.

    The parameters of only one group are solved out in that group, which leaves the shared ones.
    """
    n_users = np.bincount(np.concatenate([own.numbers for own in groups]), minlength=n_parameters)
    shared = np.flatnonzero(n_users > 1)
    rest, lengths, solved = np.zeros((len(shared),) * 2), np.zeros(len(shared)), []
    for group in groups:
        gram, is_own = group.gram(), n_users[group.numbers] == 1
        root = _inverse_root(gram[np.ix_(is_own, is_own)], gram.diagonal()[is_own])
        cross = root.T @ gram[np.ix_(is_own, ~is_own)]
        places = np.searchsorted(shared, group.numbers[~is_own])
        rest[np.ix_(places, places)] += gram[np.ix_(~is_own, ~is_own)] - cross.T @ cross
        lengths[places] += gram.diagonal()[~is_own]
        solved.append((group.numbers[is_own], group.numbers[~is_own], root, cross))
    of_shared = _inverse_root(rest, lengths)

    def solve(gradient: Floats) -> Floats:
        step, left = np.zeros(n_parameters), gradient.copy()
        for own, others, root, cross in solved:
            left[others] -= cross.T @ (root.T @ gradient[own])
        step[shared] = of_shared @ (of_shared.T @ left[shared])
        for own, others, root, cross in solved:
            step[own] = root @ (root.T @ gradient[own] - cross @ step[others])
        return step

    return solve, of_shared.shape[1] + sum(root.shape[1] for _, _, root, _ in solved)


def _inverse_root(gram: Floats, squared_lengths: Floats) -> Floats:
    """R with RRᵀ a generalised inverse. It has as many columns as the matrix has rank."""
    lengths = np.sqrt(np.where(squared_lengths > 0, squared_lengths, 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > _RANK_TOLERANCE
    return vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]


def _quadratic_form(
    residuals: Floats,
    multiply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    tol: float,
) -> float:
    """Conjugate gradients, which end once two steps in a row add under `tol` of the value."""
    direction = precondition(residuals)
    value, last_gain, length = 0.0, np.inf, np.vdot(residuals, direction)
    for _ in range(_STEP_LIMIT):
        product = multiply(direction)
        curvature = np.vdot(direction, product)
        if length <= 1e-12 * value or curvature <= 0:
            break
        gain = length**2 / curvature
        value += gain
        if gain + last_gain < tol * value:
            break
        residuals = residuals - length / curvature * product
        turned = precondition(residuals)
        new_length = np.vdot(residuals, turned)
        direction, length, last_gain = turned + new_length / length * direction, new_length, gain
    return float(value)


def _noncentrality(c2: float, df: float, share: float) -> float:
    """The noncentrality at which this share of the distribution lies under `c2`."""
    if c2 - df > 5000:  # SciPy's search fails far out, where the distribution is normal
        z = -float(ndtri(share))
        return c2 - df + 2 * z**2 + z * float(np.sqrt(4 * c2 - 2 * df + 4 * z**2))
    return float(chndtrinc(c2, df, share)) if chndtr(c2, df, 0) > share else 0.0
