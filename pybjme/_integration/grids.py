"""A grid for each respondent that is fine enough for the steepest item.

An item's likelihood changes within about one unit of its η = aᵀθ. Where the posterior spans several
such units, as with a steep item or at the floor of a scale, Gauss-Hermite nodes step over that
change, and their spacing falls only with the root of their number. Evenly spaced nodes are used
there. For a logistic curve their error falls as exp(−2π² / h), where h is their spacing in η
(Trefethen and Weideman, 2014, SIAM Review).

A grid's axes are the columns of the Cholesky factor L of the respondent's posterior covariance, so
distances along them are in posterior standard deviations. A block has n respondents.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.passes import sharpness
from pybjme._integration.posterior import Posterior
from pybjme._integration.rules import GRID_RADIUS, GridAxis, QuadratureRule, grid_rule
from pybjme._kernels.layout import Floats, posterior_covariances

FINE_GRIDS_UP_TO = 2  # factors
# The widest spacing of nodes in η. With 3, the errors of a slope of 12 were a fifth off.
_WIDEST_STEP = 1.5
# Spacings in posterior standard deviations. Respondents who need the same one are taken together.
_SPACINGS = 0.9 / 1.4 ** np.arange(6)
# A guesser's grid reaches this many standard deviations of the prior from the posterior's centre.
# With half of it, the errors of many scores on a hard test were still up to 7 % too small.
_GUESSERS_REACH = 3.0
# In posterior standard deviations. Much further out, the nodes' weights would underflow.
_RADII = GRID_RADIUS * 1.4 ** np.arange(6)


def _choleskys(posterior: Posterior, n_factors: int) -> Floats:
    """Each respondent's L for the first `n_factors` factors, shape (n, n_factors, n_factors)."""
    n_all = posterior.parameters.n_factors
    triangles = posterior.block.unpack(posterior.state)[:, n_all:].astype(np.float64)
    covariances = posterior_covariances(triangles, n_all)[:, :n_factors, :n_factors]
    return np.linalg.cholesky(covariances + 1e-10 * np.eye(n_factors))


def eta_spreads(posterior: Posterior, n_factors: int) -> Floats:
    """A bound on how far any item's η moves along one unit of each axis; shape (n, n_factors).

    For axis m it is Σₖ maxⱼ(|aⱼₖ| √sⱼ) |Lₖₘ| over the first `n_factors` factors, where sⱼ is item
    j's `sharpness`: its information relative to a binary item's.
    """
    parameters = posterior.parameters
    slopes = np.abs(parameters.loadings[:, :n_factors]) * np.sqrt(sharpness(parameters))[:, None]
    return slopes.max(axis=0) @ np.abs(_choleskys(posterior, n_factors))


def on_fine_grids(
    posterior: Posterior,
    spreads: Floats,
    n_nodes: int,
    rows: NDArray[np.intp] | None = None,
    radius: float = GRID_RADIUS,
) -> Iterator[tuple[NDArray[np.intp], Posterior, QuadratureRule]]:
    """Yield sets of respondents who need the same grid: their rows, their posteriors, and the grid.

    `spreads` (n, axes) says how far η moves along one unit of each axis. An axis has `n_nodes`
    Gauss-Hermite nodes where those are close enough in η, and otherwise evenly spaced ones up to
    the `radius`. If `n_nodes` is zero, all are evenly spaced. If `rows` of the block are given,
    only those are taken.
    """
    block = posterior.block
    if rows is None:
        rows = np.arange(block.n_rows)
    needed_spacings = _WIDEST_STEP / np.maximum(spreads[rows], 1e-6)
    # Level i ≥ 1 has the spacing `_SPACINGS[i - 1]`: the widest that will do, or else the finest.
    n_too_wide = (needed_spacings[..., None] < _SPACINGS).sum(axis=2)
    levels = np.minimum(1 + n_too_wide, len(_SPACINGS))
    # Level 0 is Gauss-Hermite, whose inner nodes are about π / √n_nodes apart.
    levels[needed_spacings * np.sqrt(n_nodes) >= np.pi] = 0
    n_levels_by_axis = (len(_SPACINGS) + 1,) * spreads.shape[1]
    grid_numbers = np.ravel_multi_index(tuple(levels.T), n_levels_by_axis)
    for grid_number in np.unique(grid_numbers):
        axes = tuple(
            GridAxis(0, float(_SPACINGS[level - 1]), radius) if level else GridAxis(n_nodes)
            for level in np.unravel_index(grid_number, n_levels_by_axis)
        )
        rule = grid_rule(axes, block.weights.dtype)
        grid_rows = rows[grid_numbers == grid_number]
        if len(grid_rows) == block.n_rows:
            yield grid_rows, posterior, rule
            continue
        for part in posterior.of_rows(grid_rows, posterior.weights[grid_rows]):
            yield grid_rows[part.block.first_row :][: part.block.n_rows], part, rule


def on_wide_grids(
    posterior: Posterior, spreads: Floats, rows: NDArray[np.intp]
) -> Iterator[tuple[NDArray[np.intp], Posterior, QuadratureRule]]:
    """Yield as `on_fine_grids` does, with evenly spaced nodes that reach into a guesser's tails.

    Right answers may have been guessed, so the likelihood levels off toward low θ. A narrow
    posterior then has a long tail or a second mode, far beyond what its Gaussian suggests.
    """
    n_axes = spreads.shape[1]
    prior_deviations = np.sqrt(posterior.parameters.covariance.diagonal()[:n_axes])
    axis_lengths = _choleskys(posterior, n_axes)[rows].diagonal(axis1=1, axis2=2)
    needed_radii = _GUESSERS_REACH * (prior_deviations / axis_lengths).max(axis=1)
    levels = np.minimum(np.searchsorted(_RADII, needed_radii), len(_RADII) - 1)
    for level in np.unique(levels):
        yield from on_fine_grids(posterior, spreads, 0, rows[levels == level], float(_RADII[level]))
