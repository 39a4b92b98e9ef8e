"""Functions of each item's η on a grid, and their expectations under normal posteriors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats, hermite_rule
from pybjme._model.parameters import Parameters

_LIMIT, _N_POINTS = 6.0, 401
_SPACING = 2 * _LIMIT / (_N_POINTS - 1)


@dataclass(frozen=True)
class Curves:
    """Functions of u, which is η standardised. Derivatives are in u."""

    directions: Floats  # (J, K): u = directions · (θ − its mean)
    deviations: Floats  # (K,), of the factors
    # By item, category and grid point: ∂ log P, −∂² log P, log P less its expectation, the
    # slope of that expectation, and the variance of log P.
    of_answers: Floats  # (J × C × points, 5)
    # By item and grid point: the expected answer, its square, and the expectation's slope.
    of_items: Floats  # (J × points, 3)
    # An answer as a normal measurement of u: its precision, and that times its value.
    linear_precisions: Floats  # (J,)
    linear_gradients: Floats  # (J, C)
    precision: Floats  # (K, K), of the factors
    n_categories: int
    unloaded: NDArray[np.intp]
    n_traits: int


def unloaded_items(parameters: Parameters) -> NDArray[np.intp]:
    """They have no η of their own, and are tallied along every factor, after all other items."""
    return np.flatnonzero(~parameters.has_slope[:, : parameters.n_traits].any(axis=1))


def tabulate_curves(whole: Parameters, group: int) -> Curves:
    """Those of one group."""
    parameters = whole.of_group(group)
    grid = np.linspace(-_LIMIT, _LIMIT, _N_POINTS)
    sd = np.sqrt(parameters.eta_variance)
    eta = np.outer(grid, sd)
    eta += parameters.loadings @ parameters.prior.means[0]
    p = np.ascontiguousarray(
        parameters.kinds.probabilities(eta, parameters.intercepts).transpose(1, 2, 0)
    )
    log_p, scores = np.log(np.maximum(p, 1e-300)), np.arange(p.shape[1], dtype=float)
    expected = (p * log_p).sum(axis=1, keepdims=True)
    centred = log_p - expected

    def slope(values: Floats) -> Floats:
        return np.gradient(values, _SPACING, axis=-1)

    first, variance = slope(log_p), (p * centred**2).sum(axis=1, keepdims=True)
    columns = np.broadcast_arrays(first, -slope(first), centred, slope(expected), variance)
    of_items = (scores @ p, scores**2 @ p, slope(scores @ p))
    density = np.exp(-(grid**2) / 2) * _SPACING / np.sqrt(2 * np.pi)
    shares = np.maximum(p @ density, 1e-300)
    category_means = p @ (density * grid) / shares
    unexplained = 1 - (shares * category_means**2).sum(axis=1)
    return Curves(
        parameters.loadings / np.where(sd > 0, sd, 1)[:, None],
        np.sqrt(parameters.covariance.diagonal()),
        np.stack(columns, axis=-1, dtype=np.float32).reshape(-1, 5),
        np.stack(of_items, axis=-1, dtype=np.float32).reshape(-1, 3),
        1 / unexplained - 1,
        category_means / unexplained[:, None],
        parameters.prior.precisions[0],
        p.shape[1],
        unloaded_items(whole),
        parameters.n_traits,
    )


def expectations(
    table: Floats, curve: NDArray[np.intp], mean: Floats, variance: Floats, n_nodes: int
) -> Floats:
    """The table's columns for each cell, averaged over a normal u; shape (columns, cells)."""
    centre, width = (mean + (_LIMIT + _SPACING / 2)) / _SPACING, np.sqrt(variance) / _SPACING
    total, first = np.zeros((len(mean), table.shape[1]), np.float32), curve * _N_POINTS
    for node, weight in hermite_rule(n_nodes).tolist():
        points = np.clip(centre + node * width, 0, _N_POINTS - 1).astype(np.intp)
        values = table.take(first + points, axis=0)
        values *= weight
        total += values
    return np.ascontiguousarray(total.T)
