"""Acquiescence in the correlations: whether it is there, and whether it differs from the traits.

It is one more factor, uncorrelated with the traits, with one slope for all items in their raw
coding (Maydeu-Olivares and Coffman, 2006, Psychological Methods). So it adds slope² × uuᵀ to the
correlations, where u holds the standardised loadings for a slope of one.

Notation: J items and K traits. R is the correlation matrix with communalities on its diagonal.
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
    """What the correlations say about acquiescence, for one number of traits."""

    slope: float
    loadings: Floats  # (J,), standardised: slope × u
    z: float  # of its variance against zero
    keeps_traits: bool  # False if taking it out leaves a trait too few
    change: float  # the root mean square distance by which taking it out moves the items' loadings
    is_last_factor: bool  # True if it does the work of one of the factors


def find_acquiescence(
    multiply: Callable[[Floats], Floats],
    unit_loadings: Floats,
    n_traits: int,
    sample_size: float,
    control: Control,
) -> Acquiescence:
    """Fit K traits and acquiescence by least squares, within the leading factors' span and u.

    `multiply` applies R to columns, and `unit_loadings` (J,) is u. For each slope on a grid, the
    traits are the leading eigenvectors of R − slope² uuᵀ, and the loss is the sum of the other
    eigenvalues' squares. The slope with the least loss is returned, with checks of what it means.
    """
    vectors = random_basis(len(unit_loadings), n_traits + 2)
    for _ in range(2):
        vectors = leading_eigenpairs(multiply, vectors, 4)[1]
    # All that follows is in this small basis, whose first vector is along u.
    basis = np.linalg.qr(np.column_stack([unit_loadings, vectors]))[0]
    matrix = basis.T @ multiply(basis)
    u = basis.T @ unit_loadings
    # The loss can have two minima and is flat between them, so the slope is sought on a grid. It
    # runs from zero to where acquiescence takes all of R's variance along u.
    squared_slopes = np.linspace(0, 1, _N_TRIED) ** 2 * max(matrix[0, 0], 0) / u[0] ** 2
    values, axes = np.linalg.eigh(matrix - squared_slopes[:, None, None] * np.outer(u, u))
    values, axes = values[:, ::-1], axes[:, :, ::-1]

    def losses(n_factors: int) -> Floats:
        """Return the sum of squared residuals that this many factors leave, for each slope."""
        return (values**2).sum(axis=1) - (np.maximum(values[:, :n_factors], 0) ** 2).sum(axis=1)

    def log_gap(point: int) -> float:
        """Return the log ratio of the Kth eigenvalue to the next, at one point of the grid."""
        pair = values[point, n_traits - 1 : n_traits + 1]
        return float(np.log(gap(pair[0], pair[-1], control)))

    def trait_loadings(point: int) -> Floats:
        """Return the traits' unrotated loadings (J, K) at one point of the grid."""
        lengths = np.sqrt(np.maximum(values[point, :n_traits], 0))
        return basis @ (axes[point, :, :n_traits] * lengths)

    # Could acquiescence beside K − 1 traits take the place of the Kth?
    with_all, with_fewer = losses(n_traits), losses(n_traits - 1)
    best_of_fewer = int(with_fewer.argmin())
    gain_of_last_trait = with_fewer[0] - with_all[0]
    gain_not_replaced = with_fewer[best_of_fewer] - with_all[0]
    style_variance = squared_slopes[best_of_fewer] * unit_loadings @ unit_loadings
    replaces_last_trait = gain_not_replaced < control.style_factor * gain_of_last_trait
    is_small = style_variance / values[0, :n_traits].sum() < control.style_size

    best = int(with_all.argmin())
    u_outside_traits = float(((u @ axes[best, :, n_traits:]) ** 2).sum())  # its squared length
    return Acquiescence(
        slope=float(np.sqrt(squared_slopes[best])),
        loadings=np.sqrt(squared_slopes[best]) * unit_loadings,
        z=float(squared_slopes[best] * u_outside_traits * np.sqrt(sample_size / 2)),
        # Real acquiescence fills the gap after the last trait, and taking it out widens that gap.
        keeps_traits=log_gap(best) > control.kept_gap * log_gap(0),
        change=loading_change(trait_loadings(0), trait_loadings(best)),
        is_last_factor=bool(n_traits > 1 and replaces_last_trait and is_small),
    )


def has_reversed_items(rotated: Floats, control: Control) -> bool:
    """Whether enough items oppose the others of their factor, in rotated loadings (J, K).

    Only each item's largest loading counts. Those with their factor's minority sign must have more
    than the share `some_reversed` of all squares. Only that sets agreeing apart from the traits.
    Scales that correlate negatively do not.
    """
    main = _main_loadings(rotated)
    positive_squares = (np.maximum(main, 0) ** 2).sum(axis=0)
    negative_squares = (np.maximum(-main, 0) ** 2).sum(axis=0)
    minority_squares = np.minimum(positive_squares, negative_squares).sum()
    return bool(minority_squares > control.some_reversed * (main**2).sum())


def do_opposites_disagree(rotated: Floats, unrotated: Floats) -> bool:
    """Whether the items at the two ends of the `rotated` factors correlate negatively on average.

    The correlations are those that the orthogonal `unrotated` loadings (J, any number) imply.
    """
    main = _main_loadings(rotated)
    at_top, at_bottom = (np.maximum(sign * main, 0).T @ unrotated for sign in (1, -1))
    return bool((at_top * at_bottom).sum() < 0)


def main_share(rotated: Floats) -> float:
    """Return the share of all squared loadings (J, K) that the items' largest ones have."""
    return float((_main_loadings(rotated) ** 2).sum() / (rotated**2).sum())


def _main_loadings(rotated: Floats) -> Floats:
    """Return the loadings (J, K) with all but each item's largest set to zero."""
    return rotated * (np.abs(rotated) == np.abs(rotated).max(axis=1, keepdims=True))


def loading_change(first: Floats, second: Floats) -> float:
    """Return the root mean square distance between the items' rows in two sets of loadings (J, K).

    One set is first turned onto the other by the best orthogonal (Procrustes) rotation, which
    leaves the sum of squares ‖A‖² + ‖B‖² − 2 × the nuclear norm of AᵀB.
    """
    squares = (first**2).sum() + (second**2).sum() - 2 * np.linalg.norm(first.T @ second, "nuc")
    return float(np.sqrt(max(squares, 0) / len(first)))
