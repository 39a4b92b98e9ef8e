"""The rotation that the correlations determine, and any rivals to it.

Counting zeros cannot choose among rotations when no loading is truly zero. A smooth criterion can,
and the larger the model error, the smoother it is made.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._model.factors import matched
from pybjme._model.table import ParameterTable
from pybjme._start.misfit import Misfit
from pybjme._start.rotation import (
    Solution,
    oblimin,
    power_criterion,
    quartimin,
    random_axes,
    rotate,
    rotate_to_sparsity,
)

# An item moves if a loading changes by the first of these, or its main factor with the second.
_MOVED, _MOVED_TO_ANOTHER = 0.3, 0.2


class Orientation(NamedTuple):
    """The best rotation, and the items that load otherwise in an equally good one."""

    solution: Solution
    movers: list[int]


def orient(
    unrotated: Floats,
    table: ParameterTable,
    misfit: Misfit,
    axes: Floats,
    is_warm: bool,
    workers: Workers,
    control: Control,
) -> Orientation:
    """Rotate to the least Σ (l² + ε)^¼ from oblimin, from fixed random axes and from `axes`.

    Rows are scaled to one length first, as Kaiser proposed, so that a few items that nearly repeat
    each other do not pull a factor onto themselves. If `is_warm`, only `axes` are tried, and no
    rivals are sought.
    """
    if not table.penalised.any():
        return Orientation(least_absolute(unrotated, table, workers, control), [])
    n_factors, lengths = unrotated.shape[1], _row_lengths(unrotated, control)
    scaled, smoothing = unrotated / lengths, misfit.smoothing(control)
    if not is_warm:
        # The random axes are the same for every seed, so that one data set has one answer.
        fixed = random_axes(control.rotation_starts, n_factors, np.random.default_rng(0))
        axes = np.vstack(
            [rotate(scaled, quartimin, np.eye(n_factors)[None], workers).axes, fixed, axes]
        )
    pattern = None if table.is_exploratory else table.pattern
    axes, rotated = rotate_to_sparsity(scaled, 0.5, smoothing, pattern, axes, workers)
    criterion = power_criterion(0.5, smoothing)
    loadings = rotated * lengths
    if is_warm or pattern is not None or table.fixed_covariance is not None:
        return Orientation(Solution.of(axes[0], loadings[0]), [])
    errors = np.hypot(*misfit) / np.maximum(np.linalg.norm(unrotated, axis=0), 1) / lengths

    # Other optima are rivals if errors of this size could put them first.
    values, slopes = criterion(rotated)
    gradients = slopes @ np.linalg.inv(axes)
    contrasts = gradients - gradients[0]
    # Besides each item's own error there is that of the factors' correlations, which all share.
    shared = np.linalg.norm(scaled.T @ contrasts, axis=(1, 2)) * misfit.sampling_error / 2
    uncertainty = np.hypot(np.linalg.norm(contrasts * errors, axis=(1, 2)), shared)
    rivals = loadings[values - values[0] < control.rival_z * uncertainty]
    moves = _moves(loadings[0], rivals).any(axis=0)
    return Orientation(Solution.of(axes[0], loadings[0]), np.flatnonzero(moves).tolist())


def least_absolute(
    unrotated: Floats, table: ParameterTable, workers: Workers, control: Control
) -> Solution:
    """The rotation to the least Σ|l|, with the table's zeros pressed toward zero."""
    first = np.linalg.lstsq(oblimin(unrotated, workers).loadings, unrotated)[0].T
    # This criterion has fewer optima than that of `orient`.
    fixed = random_axes(control.rotation_starts // 2, table.n_factors, np.random.default_rng(0))
    terms = control.rotation_smoothing, None if table.is_exploratory else table.pattern
    axes, loadings = rotate_to_sparsity(
        unrotated, 1, *terms, np.vstack([first[None], fixed]), workers
    )
    return Solution.of(axes[0], loadings[0])


def _row_lengths(unrotated: Floats, control: Control) -> Floats:
    lengths = np.linalg.norm(unrotated, axis=1, keepdims=True)
    # The direction of an item that hardly loads is noise, and is not scaled up in full.
    return np.maximum(lengths / np.sqrt(np.mean(lengths**2)), control.shortest_row)


def _moves(loadings: Floats, rivals: Floats) -> NDArray[np.bool_]:
    """Whether each item loads clearly otherwise in each rival, shape (rivals, J)."""
    sizes = np.abs(np.reshape([matched(rival, loadings) for rival in rivals], rivals.shape))
    elsewhere = sizes.argmax(axis=2) != np.abs(loadings).argmax(axis=1)
    change = np.abs(sizes - np.abs(loadings)).max(axis=2)
    return change > np.where(elsewhere, _MOVED_TO_ANOTHER, _MOVED)
