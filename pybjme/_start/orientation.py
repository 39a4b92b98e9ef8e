"""The rotation that the correlations determine, and any rivals to it.

Counting zeros cannot choose among rotations when no loading is truly zero. A smooth criterion can,
and the larger the model error, the smoother it is made.

Notation: J items and K factors. `unrotated` (J, K) holds orthogonal standardised loadings. A
rotation is given by its *axes* T (K, K), with unit columns: its loadings are l = unrotated T⁻ᵀ. A
*rival* is another local optimum of the criterion, which errors in the data could have put first.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._model.factors import matched_loadings
from pybjme._model.table import ParameterTable
from pybjme._start.misfit import Misfit
from pybjme._start.rotation import (
    Rotated,
    Solution,
    oblimin,
    power_criterion,
    quartimin,
    random_axes,
    rotate,
    rotate_to_sparsity,
)

# An item moves if the size of a loading changes by this much.
_MOVED = 0.3
# This much is enough if its largest loading goes to another factor.
_MOVED_TO_ANOTHER = 0.2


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
    each other do not draw a factor onto themselves. If `is_warm`, only `axes` (starts, K, K) are
    tried. Rivals are sought only in a cold start without a pattern or fixed correlations. A table
    without penalised slopes is simply rotated toward its pattern.
    """
    if not table.penalised.any():
        return Orientation(least_absolute(unrotated, table, workers, control), [])
    n_factors = unrotated.shape[1]
    lengths = _row_lengths(unrotated, control)
    scaled = unrotated / lengths
    smoothing = misfit.smoothing(control)
    if not is_warm:
        # The random axes are the same for every seed, so that one data set has one answer.
        random = random_axes(control.rotation_starts, n_factors, np.random.default_rng(0))
        oblimin_axes = rotate(scaled, quartimin, np.eye(n_factors)[None], workers).axes
        axes = np.vstack([oblimin_axes, random, axes])
    pattern = pattern_to_rotate_to(table)
    optima = rotate_to_sparsity(scaled, 0.5, smoothing, pattern, axes, workers)
    loadings = optima.loadings * lengths
    best = Solution.of(optima.axes[0], loadings[0])
    if is_warm or pattern is not None or table.fixed_covariance is not None:
        return Orientation(best, [])

    total_error = np.hypot(misfit.model_error, misfit.sampling_error)
    errors = total_error / np.maximum(np.linalg.norm(unrotated, axis=0), 1) / lengths
    is_rival = _are_rivals(optima, scaled, errors, misfit, control)
    is_mover = _loads_otherwise(loadings[0], loadings[is_rival]).any(axis=0)
    return Orientation(best, np.flatnonzero(is_mover).tolist())


def _are_rivals(
    optima: Rotated, scaled: Floats, errors: Floats, misfit: Misfit, control: Control
) -> NDArray[np.bool_]:
    """Mark the `optima` whose criterion is within `rival_z` standard errors of the first one's.

    They are rotations of the loadings `scaled` (J, K), which have the standard `errors` (J, K). The
    error of a difference of two criteria follows by the delta method, with the axes held fixed.
    """
    criterion = power_criterion(0.5, misfit.smoothing(control))
    values, in_rotated = criterion(optima.loadings)
    gradients = in_rotated @ np.linalg.inv(optima.axes)  # in the unrotated loadings
    contrasts = gradients - gradients[0]
    from_items = np.linalg.norm(contrasts * errors, axis=(1, 2))
    # Besides each item's error there is that of the factors' correlations, which all items share.
    from_factors = np.linalg.norm(scaled.T @ contrasts, axis=(1, 2)) * misfit.sampling_error / 2
    return values - values[0] < control.rival_z * np.hypot(from_items, from_factors)


def least_absolute(
    unrotated: Floats, table: ParameterTable, workers: Workers, control: Control
) -> Solution:
    """Return the oblique rotation to the least Σ|l|, with the table's zeros pressed toward zero.

    It is the best from oblimin's axes and from some fixed random ones.
    """
    oblimin_axes = np.linalg.lstsq(oblimin(unrotated, workers).loadings, unrotated)[0].T
    # This criterion has fewer optima than Σ|l|^½, and needs only half the starts.
    random = random_axes(control.rotation_starts // 2, table.n_factors, np.random.default_rng(0))
    starts = np.vstack([oblimin_axes[None], random])
    pattern = pattern_to_rotate_to(table)
    optima = rotate_to_sparsity(unrotated, 1, control.rotation_smoothing, pattern, starts, workers)
    return Solution.of(optima.axes[0], optima.loadings[0])


def pattern_to_rotate_to(table: ParameterTable) -> Floats | None:
    """Return the table's pattern (J, K), or None if the data decide on all the traits' slopes."""
    return None if table.is_exploratory else table.pattern


def _row_lengths(unrotated: Floats, control: Control) -> Floats:
    """Return the length of each item's row of loadings, over their root mean square; (J, 1)."""
    lengths = np.linalg.norm(unrotated, axis=1, keepdims=True)
    # The direction of an item that hardly loads is noise, and is not scaled up in full.
    return np.maximum(lengths / np.sqrt(np.mean(lengths**2)), control.shortest_row)


def _loads_otherwise(loadings: Floats, rivals: Floats) -> NDArray[np.bool_]:
    """Mark the items that load clearly otherwise in each rival than in `loadings`; (rivals, J).

    The factors of the `rivals` (rivals, J, K) are first matched to those of `loadings` (J, K).
    """
    sizes = np.abs(
        np.reshape([matched_loadings(rival, loadings) for rival in rivals], rivals.shape)
    )
    has_other_main = sizes.argmax(axis=2) != np.abs(loadings).argmax(axis=1)
    change = np.abs(sizes - np.abs(loadings)).max(axis=2)
    return change > np.where(has_other_main, _MOVED_TO_ANOTHER, _MOVED)
