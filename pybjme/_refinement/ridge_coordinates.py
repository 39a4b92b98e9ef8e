"""Coordinates in which the likelihood of items with guessing is nearly quadratic.

The answers say much about an item's share right and its covariance with θ, and little about its
lower asymptote c. So its slopes a, its intercept d and γ = logit c lie on a narrow, curved ridge,
off which a straight step falls. Here p = E P(right) takes the place of d, and h = a E ∂P / ∂η that
of the slopes, so that the ridge is the straight line along γ. The expectations are over a fixed
normal distribution of θ.

A *vector* has a model's P estimated parameters, and its *coordinates* are the same with those
entries replaced. The n items that this is done for have K slopes each. Their *values* (n, K + 2)
are a, d and γ, or h, p and γ.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit

from pybjme._families.normal import normal_weights
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.chain import item_numbers
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable

_GRID = np.linspace(-5, 5, 41)
_WEIGHTS = normal_weights(_GRID)
_STEP = 1e-6  # of the finite differences


class RidgeCoordinates:
    """The map between vectors and coordinates, for a `population` with one group.

    It changes the items with guessing whose slopes and intercept are all estimated freely, if they
    are in the mask `has_ridge`.
    """

    def __init__(
        self,
        population: Parameters,
        table: ParameterTable,
        numbering: Blocks,
        has_ridge: NDArray[np.bool_],
    ) -> None:
        k = population.n_factors
        numbers = item_numbers(numbering)
        is_held = table.tied | (table.values["loadings"] != 0)
        items = table.kinds.has_guessing & ~table.constrained_items & ~is_held.any(axis=1)
        items &= has_ridge & (numbers[:, k] >= 0)
        self._numbers = np.pad(numbers, [(0, 0), (0, 1)], constant_values=-1)[items, : k + 2]
        self._is_estimated = self._numbers >= 0
        values = np.hstack([population.loadings, population.intercepts, np.zeros((len(items), 1))])
        self._fixed_values = values[items, : k + 2]
        self._mean, self._covariance = population.prior.means[0], population.covariance

    def jacobian(self, vector: Floats) -> sparse.csc_array:
        """The derivatives of the coordinates in the `vector`, shape (P, P)."""
        values = self._values(vector)
        here = self._forward(values)
        moves = _STEP * np.eye(values.shape[1])
        by_item = np.stack([self._forward(values + move) - here for move in moves], axis=2) / _STEP
        is_entry = self._is_estimated[:, :, None] & self._is_estimated[:, None]
        items, rows, columns = np.nonzero(is_entry)
        places = self._numbers[items, rows], self._numbers[items, columns]
        changed = sparse.csc_array((by_item[is_entry], places), (len(vector),) * 2)
        is_unchanged = ~np.isin(np.arange(len(vector)), self._numbers)
        return sparse.csc_array(changed + sparse.diags_array(is_unchanged.astype(float)))

    def moved(self, vector: Floats, step: Floats, reach: float) -> tuple[Floats, Floats]:
        """The vector after a `step` in its coordinates, and the step as it was taken.

        An item's part of the step is halved until some parameters have those coordinates, and none
        of them moves by more than `reach`.
        """
        old = self._values(vector)
        start = self._forward(old)
        steps = np.where(self._is_estimated, step[self._numbers], 0)
        new = old.copy()
        is_open = np.ones(len(old), bool)
        for _ in range(12):
            found, is_found = self._backward(start[is_open] + steps[is_open], old[is_open])
            is_found &= np.abs(found - old[is_open]).max(axis=1, initial=0) <= reach
            new[np.flatnonzero(is_open)[is_found]] = found[is_found]
            is_open[is_open] = ~is_found
            steps[is_open] /= 2
            if not is_open.any():
                break
        steps[is_open] = 0
        numbers = self._numbers[self._is_estimated]
        vector, step = vector + step, step.copy()
        vector[numbers], step[numbers] = new[self._is_estimated], steps[self._is_estimated]
        return vector, step

    def _values(self, vector: Floats) -> Floats:
        """The items' a, d and γ in a vector, with those that it lacks at their fixed values."""
        return np.where(self._is_estimated, vector[self._numbers], self._fixed_values)

    def _expectations(self, slopes: Floats, d: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        """Each item's E P(right) and E ∂P / ∂η; both (n,)."""
        deviations = np.sqrt(((slopes @ self._covariance) * slopes).sum(axis=1))
        known = expit(slopes @ self._mean + d + np.outer(_GRID, deviations))
        c = expit(gamma)
        return c + (1 - c) * (_WEIGHTS @ known), (1 - c) * (_WEIGHTS @ (known * (1 - known)))

    def _forward(self, values: Floats) -> Floats:
        """The items' h, p and γ from their a, d and γ."""
        slopes, d, gamma = values[:, :-2], values[:, -2], values[:, -1]
        shares, mean_slopes = self._expectations(slopes, d, gamma)
        return np.column_stack([slopes * mean_slopes[:, None], shares, gamma])

    def _backward(self, coordinates: Floats, near: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Some items' a, d and γ from their h, p and γ, and for which of them those were found.

        The slopes are h eᵗ. Newton's method solves for t and d, from the values `near`.
        """
        h, shares, gamma = coordinates[:, :-2], coordinates[:, -2], coordinates[:, -1]

        def residuals(t: Floats, d: Floats) -> Floats:
            found_shares, mean_slopes = self._expectations(h * np.exp(t)[:, None], d, gamma)
            return np.array([found_shares - shares, np.log(mean_slopes + 1e-300) + t])

        d = near[:, -2].copy()
        t = -np.log(self._expectations(near[:, :-2], d, near[:, -1])[1] + 1e-300)
        for _ in range(10):
            here = residuals(t, d)
            in_t = (residuals(t + _STEP, d) - here) / _STEP
            in_d = (residuals(t, d + _STEP) - here) / _STEP
            determinants = in_t[0] * in_d[1] - in_t[1] * in_d[0]
            determinants[determinants == 0] = np.inf
            t = t - np.clip((here[0] * in_d[1] - here[1] * in_d[0]) / determinants, -0.5, 0.5)
            d = d - np.clip((in_t[0] * here[1] - in_t[1] * here[0]) / determinants, -1, 1)
        is_found = np.abs(residuals(t, d)).max(axis=0) < 1e-7
        return np.column_stack([h * np.exp(t)[:, None], d, gamma]), is_found
