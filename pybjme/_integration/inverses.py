"""The inverse of an information matrix of P parameters, which may be singular.

A parameter is *unidentified* if it leans on a direction without information.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats

_SINGLE_PRECISION_FROM = 400  # parameters


class Inverse(NamedTuple):
    """A generalised inverse of an information matrix."""

    matrix: Floats  # (P, P), or only its diagonal
    is_unidentified: NDArray[np.bool_]  # (P,)

    def with_nan(self) -> Floats:
        """Set the unidentified parameters' rows and columns to NaN in place; return the matrix."""
        self.matrix[self.is_unidentified] = np.nan
        self.matrix[:, self.is_unidentified] = np.nan
        return self.matrix


def inverse_with_nan(matrix: Floats) -> Floats:
    """Invert an information matrix, with NaN in the rows and columns of unidentified parameters."""
    return generalised_inverse(matrix).with_nan()


def generalised_inverse(matrix: Floats, usual: Floats | float = 1.0) -> Inverse:
    """Invert an information matrix within the directions that have information.

    It is scaled to a unit diagonal, and inverted by Cholesky where that is safe. Otherwise the
    eigenvalues up to 1e-6 are dropped, and a parameter is unidentified if its squared weights in
    their eigenvectors add up to over 1e-4. `usual` has the parameters' usual sizes, against which
    an information counts as none.
    """
    if not len(matrix):
        return Inverse(matrix, np.zeros(0, bool))
    scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-12 / usual**2))
    scales = np.outer(scale, scale)
    scaled = matrix * scales
    inverse = _cholesky_inverse(scaled)
    if inverse is not None:
        return Inverse(inverse * scales, np.zeros(len(inverse), bool))
    values, vectors = np.linalg.eigh(scaled)
    is_informed = values > 1e-6
    root = vectors[:, is_informed] / np.sqrt(values[is_informed])
    is_unidentified = (vectors[:, ~is_informed] ** 2).sum(axis=1) > 1e-4
    return Inverse(root @ root.T * scales, is_unidentified)


def _cholesky_inverse(scaled: Floats) -> Floats | None:
    """The inverse of a matrix with a unit diagonal, or None unless it is safely positive definite.

    It is safe if the inverse's diagonal stays under 1e4. A large matrix is first tried in single
    precision, with a limit of 100.
    """
    from scipy.linalg import lapack

    attempts = [(lapack.dpotrf, lapack.dpotri, 1e4)]
    if len(scaled) >= _SINGLE_PRECISION_FROM:
        # Single precision halves the time, and adds no more error than the sums have brought.
        attempts.insert(0, (lapack.spotrf, lapack.spotri, 100))
    for factorize, invert, largest_diagonal in attempts:
        root, failed = factorize(scaled.T, lower=False)
        if failed:
            continue
        lower = invert(root, lower=False, overwrite_c=True)[0].T
        if lower.diagonal().max() < largest_diagonal:
            inverse = lower + lower.T
            np.fill_diagonal(inverse, lower.diagonal())
            return inverse
    return None
