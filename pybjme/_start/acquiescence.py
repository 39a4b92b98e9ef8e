"""Acquiescence in the correlations: whether it is there, and whether it differs from the traits.

It is one more factor, uncorrelated with the traits, with one slope for all items in their raw
coding (Maydeu-Olivares and Coffman, 2006, Psychological Methods). So it adds slope² × uuᵀ to the
correlations, where u holds the standardised loadings for a slope of one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._start.dimension import gap
from pybjme._start.factoring import leading_eigenpairs, random_basis

_N_TRIED = 60  # values of the slope


class Acquiescence(NamedTuple):
    """What the correlations say, for one number of traits."""

    slope: float
    loadings: Floats  # (J,), standardised
    z: float  # of its variance against zero
    keeps_traits: bool  # False if taking it out leaves a trait too few
    change: float  # see `loading_change`
    is_last_factor: bool  # True if it does the work of one of the factors


def find_acquiescence(
    multiply: Callable[[Floats], Floats], unit: Floats, n_traits: int, size: float, control: Control
) -> Acquiescence:
    """Fit K traits and acquiescence by least squares, within the leading factors' span and u.

    `multiply` applies the correlation matrix with communalities on its diagonal.
    """
    vectors = random_basis(len(unit), n_traits + 2)
    for _ in range(2):
        vectors = leading_eigenpairs(multiply, vectors, 4)[1]
    basis = np.linalg.qr(np.column_stack([unit, vectors]))[0]
    matrix, along = basis.T @ multiply(basis), basis.T @ unit
    # The loss can have two minima and is flat between them, so the slope is sought on a grid.
    variances = np.linspace(0, 1, _N_TRIED) ** 2 * max(matrix[0, 0], 0) / along[0] ** 2
    values, axes = np.linalg.eigh(matrix - variances[:, None, None] * np.outer(along, along))
    values, axes = values[:, ::-1], axes[:, :, ::-1]

    def losses(n_factors: int) -> Floats:
        return (values**2).sum(axis=1) - (np.maximum(values[:, :n_factors], 0) ** 2).sum(axis=1)

    def log_gap(step: int, n_factors: int) -> float:
        pair = values[step, n_factors - 1 : n_factors + 1]
        return float(np.log(gap(pair[0], pair[-1], control)))

    def factors(step: int) -> Floats:
        return axes[step, :, :n_traits] * np.sqrt(np.maximum(values[step, :n_traits], 0))

    best, best_of_fewer = int(losses(n_traits).argmin()), int(losses(n_traits - 1).argmin())
    apart = float(((along @ axes[best, :, n_traits:]) ** 2).sum())  # u's part outside the traits
    last_factor = losses(n_traits - 1)[0] - losses(n_traits)[0]
    left_over = losses(n_traits - 1)[best_of_fewer] - losses(n_traits)[0]
    size_of_last = variances[best_of_fewer] * unit @ unit / values[0, :n_traits].sum()
    is_style = left_over < control.style_factor * last_factor and size_of_last < control.style_size
    return Acquiescence(
        slope=float(np.sqrt(variances[best])),
        loadings=np.sqrt(variances[best]) * unit,
        z=float(variances[best] * apart * np.sqrt(size / 2)),
        # Real acquiescence fills the gap after the last trait, and taking it out widens that gap.
        keeps_traits=log_gap(best, n_traits) > control.kept_gap * log_gap(0, n_traits),
        change=loading_change(basis @ factors(0), basis @ factors(best)),
        is_last_factor=bool(n_traits > 1 and is_style),
    )


def has_reversed_items(rotated: Floats, control: Control) -> bool:
    """Whether enough items oppose the others of their own factor, in loadings of shape (J, K).

    Only that sets agreeing apart from the traits. Scales that correlate negatively do not.
    """
    main = rotated * (np.abs(rotated) == np.abs(rotated).max(axis=1, keepdims=True))
    above, below = ((np.maximum(sign * main, 0) ** 2).sum(axis=0) for sign in (1, -1))
    return bool(np.minimum(above, below).sum() > control.some_reversed * (main**2).sum())


def loading_change(first: Floats, second: Floats) -> float:
    """The root mean square distance of items' loadings, once one set is turned onto the other."""
    squares = (first**2).sum() + (second**2).sum() - 2 * np.linalg.norm(first.T @ second, "nuc")
    return float(np.sqrt(max(squares, 0) / len(first)))
