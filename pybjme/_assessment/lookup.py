"""Lookup tables of each item's curves, and their expectations under normal posteriors.

The curves are functions of u, which is the item's linear predictor η = aᵀθ standardised in its
group. They are tabulated at 401 even points from −6 to 6. P is a category's probability at u. There
are J items, K factors and at most C categories.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats, hermite_rule
from pybjme._model.parameters import Parameters

_LIMIT, _N_POINTS = 6.0, 401
_SPACING = 2 * _LIMIT / (_N_POINTS - 1)


@dataclass(frozen=True)
class Curves:
    """One group's tabulated functions of the standardised η, called u. Derivatives are in u."""

    directions: Floats  # (J, K): u = directions · (θ − its mean)
    deviations: Floats  # (K,): the factors' standard deviations
    # By item, category and grid point: ∂ log P, −∂² log P, log P less its expectation, the
    # slope of that expectation, and the variance of log P.
    answer_table: Floats  # (J × C × points, 5)
    # By item and grid point: the expected answer, its square, and the expectation's slope.
    item_table: Floats  # (J × points, 3)
    # An answer as a normal measurement of u: its precision, and that times its value.
    linear_precisions: Floats  # (J,)
    linear_gradients: Floats  # (J, C)
    precision: Floats  # (K, K): the inverse of the factors' covariance
    n_categories: int  # C
    unloaded: NDArray[np.intp]  # the items without a slope on any trait
    n_traits: int


def unloaded_items(parameters: Parameters) -> NDArray[np.intp]:
    """The indices of the items that have no slope on any trait in any group.

    They have no η to sort respondents by, and are tallied along every trait, after all other items.
    """
    return np.flatnonzero(~parameters.has_slope[:, : parameters.n_traits].any(axis=1))


def tabulate_curves(all_groups: Parameters, group: int) -> Curves:
    """Tabulate the item curves of one `group` of a model on the grid of u.

    Derivatives are finite differences on the grid. For a linear prediction, each answer is also
    taken as a normal measurement of u. With r = 1 − Var E(u | answer), its precision is 1 / r − 1,
    and its gradient at zero is E(u | answer) / r.
    """
    parameters = all_groups.of_group(group)
    grid = np.linspace(-_LIMIT, _LIMIT, _N_POINTS)
    sd = np.sqrt(parameters.eta_variance)
    eta = np.outer(grid, sd)
    eta += parameters.loadings @ parameters.prior.means[0]
    p = np.ascontiguousarray(
        parameters.kinds.probabilities(eta, parameters.intercepts).transpose(1, 2, 0)
    )
    log_p = np.log(np.maximum(p, 1e-300))  # (J, C, points)
    category_values = np.arange(p.shape[1], dtype=float)
    expected_log_p = (p * log_p).sum(axis=1, keepdims=True)
    centred = log_p - expected_log_p

    def derivative(values: Floats) -> Floats:
        return np.gradient(values, _SPACING, axis=-1)

    gradient = derivative(log_p)
    variance = (p * centred**2).sum(axis=1, keepdims=True)
    answer_columns = np.broadcast_arrays(
        gradient, -derivative(gradient), centred, derivative(expected_log_p), variance
    )
    item_columns = (category_values @ p, category_values**2 @ p, derivative(category_values @ p))
    density = np.exp(-(grid**2) / 2) * _SPACING / np.sqrt(2 * np.pi)
    shares = np.maximum(p @ density, 1e-300)
    category_means = p @ (density * grid) / shares
    unexplained = 1 - (shares * category_means**2).sum(axis=1)
    return Curves(
        parameters.loadings / np.where(sd > 0, sd, 1)[:, None],
        np.sqrt(parameters.covariance.diagonal()),
        np.stack(answer_columns, axis=-1, dtype=np.float32).reshape(-1, 5),
        np.stack(item_columns, axis=-1, dtype=np.float32).reshape(-1, 3),
        1 / unexplained - 1,
        category_means / unexplained[:, None],
        parameters.prior.precisions[0],
        p.shape[1],
        unloaded_items(all_groups),
        parameters.n_traits,
    )


def expectations(
    table: Floats, curve: NDArray[np.intp], mean: Floats, variance: Floats, n_nodes: int
) -> Floats:
    """Average tabulated curves over a normal u for each cell; shape (columns, cells).

    `table` has `_N_POINTS` consecutive rows for each curve. A cell is one answer, and `curve`,
    `mean` and `variance` (cells,) give its curve's number and the moments of its u. The
    Gauss-Hermite rule has `n_nodes` nodes, and each takes the value at the nearest point of the
    grid.
    """
    # In steps of the grid. The added half step makes truncation round to the nearest point.
    centre = (mean + (_LIMIT + _SPACING / 2)) / _SPACING
    width = np.sqrt(variance) / _SPACING
    first_rows = curve * _N_POINTS
    total = np.zeros((len(mean), table.shape[1]), np.float32)
    for node, weight in hermite_rule(n_nodes).tolist():
        points = np.clip(centre + node * width, 0, _N_POINTS - 1).astype(np.intp)
        values = table.take(first_rows + points, axis=0)
        values *= weight
        total += values
    return np.ascontiguousarray(total.T)
