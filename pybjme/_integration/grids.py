"""A grid for each respondent that is fine enough for the steepest item.

An item's likelihood changes within about one unit of its η. Where the posterior spans several such
units, as with a steep item or at the floor of a scale, Gauss-Hermite nodes step over that change,
and their spacing falls only with the root of their number. Evenly spaced nodes are used there. For
a logistic curve their error falls as exp(−2π² / h), where h is their spacing in η (Trefethen and
Weideman, 2014, SIAM Review).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.passes import sharpness
from pybjme._integration.posterior import Posterior
from pybjme._integration.rules import GridAxis, QuadratureRule, grid_rule
from pybjme._kernels.layout import Floats, posterior_covariances

# The widest spacing of nodes in η. With 3, the errors of a slope of 12 were a fifth off.
_WIDEST_STEP = 1.5
# Spacings in posterior standard deviations. Respondents who need the same one are taken together.
_SPACINGS = 0.9 / 1.4 ** np.arange(6)


def eta_spreads(posterior: Posterior, n_factors: int) -> Floats:
    """The most that any item's η moves along one unit of each axis of a grid; shape (n, n_factors).

    The axes are the columns of the Cholesky factor of each respondent's posterior covariance.
    """
    model = posterior.parameters
    triangles = posterior.block.unpack(posterior.state)[:, model.n_factors :].astype(np.float64)
    covariances = posterior_covariances(triangles, model.n_factors)[:, :n_factors, :n_factors]
    roots = np.linalg.cholesky(covariances + 1e-10 * np.eye(n_factors))
    slopes = np.abs(model.loadings[:, :n_factors]) * np.sqrt(sharpness(model))[:, None]
    return slopes.max(axis=0) @ np.abs(roots)


def on_fine_grids(
    posterior: Posterior, spreads: Floats, n_nodes: int, rows: NDArray[np.intp] | None = None
) -> Iterator[tuple[NDArray[np.intp], Posterior, QuadratureRule]]:
    """Sets of respondents who share a grid: their rows in the block, their posteriors, and it.

    An axis has `n_nodes` Gauss-Hermite nodes where those are close enough for the `spreads` of
    `eta_spreads`, and otherwise evenly spaced ones. If `rows` are given, only those are taken.
    """
    block = posterior.block
    rows = np.arange(block.n_rows) if rows is None else rows
    needed = _WIDEST_STEP / np.maximum(spreads[rows], 1e-6)
    # Level 0 is Gauss-Hermite, whose inner nodes are about π / √n apart.
    levels = np.minimum(1 + (needed[..., None] < _SPACINGS).sum(axis=2), len(_SPACINGS))
    levels[needed >= np.pi / np.sqrt(n_nodes)] = 0
    shape = (len(_SPACINGS) + 1,) * spreads.shape[1]
    grid_numbers = np.ravel_multi_index(tuple(levels.T), shape)
    for number in np.unique(grid_numbers):
        axes = tuple(
            GridAxis(spacing=float(_SPACINGS[level - 1])) if level else GridAxis(n_nodes)
            for level in np.unravel_index(number, shape)
        )
        rule, chosen = grid_rule(axes, block.weights.dtype), rows[grid_numbers == number]
        if len(chosen) == block.n_rows:
            yield chosen, posterior, rule
            continue
        for part in posterior.of_rows(chosen, posterior.weights[chosen]):
            yield chosen[part.block.first_row :][: part.block.n_rows], part, rule
