"""Minimum-residual (minres) factors of a correlation matrix, and the eigenvalues that they need.

Notation: J items and K factors. A symmetric matrix (J, J) is given as a function `multiply`, which
applies it to columns (J, n), so that it need never be formed.
"""

from collections.abc import Callable

import numpy as np

from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._start.correlations import Correlations

_LARGEST_COMMUNALITY = 0.995  # psych's bound
_SPARE_VECTORS = 5  # beyond those that are wanted, which then converge sooner


def leading_eigenpairs(
    multiply: Callable[[Floats], Floats], vectors: Floats, n_blocks: int
) -> tuple[Floats, Floats]:
    """Improve orthonormal `vectors` V (J, n) toward the eigenvectors of the largest eigenvalues.

    It returns the n largest eigenvalues of the matrix A within the block Krylov space V, AV, … of
    `n_blocks` blocks, largest first, and their vectors. A small matrix is solved exactly. Unlike
    power iteration this is not drawn to the negative eigenvalues of a noisy matrix.
    """
    n_items, n_vectors = vectors.shape
    if n_blocks * n_vectors >= n_items or n_items <= 40:
        basis = np.eye(n_items)
    else:
        blocks = [vectors]
        for _ in range(n_blocks - 1):
            blocks.append(np.linalg.qr(multiply(blocks[-1]))[0])
        basis = np.linalg.qr(np.hstack(blocks))[0]
    values, rotation = np.linalg.eigh(basis.T @ multiply(basis))
    return values[::-1][:n_vectors], basis @ rotation[:, ::-1][:, :n_vectors]


def eigenvalues(multiply: Callable[[Floats], Floats], n_items: int, count: int) -> Floats:
    """Return the `count` largest eigenvalues, largest first, by three rounds of block Krylov."""
    vectors = random_basis(n_items, count)
    for _ in range(3):
        values, vectors = leading_eigenpairs(multiply, vectors, 4)
    return values[:count]


def minres(
    correlations: Correlations, n_factors: int, workers: Workers, start: Floats | None = None
) -> Floats:
    """Return unrotated loadings (J, K) that fit the off-diagonal correlations by least squares.

    The method is iterated principal axes, which converges to the minres solution: put the
    communalities, capped at 0.995, on the diagonal, and take the K leading eigenvectors. It ends
    when no communality changes by 0.001, or after 100 rounds. It begins at the loadings `start`, or
    else at communalities of 0.4. Pairs that few answered are filled in from the current loadings.
    """
    n_items = correlations.n_items
    vectors = random_basis(n_items, n_factors)
    loadings: Floats = np.zeros((n_items, n_factors))
    communalities = np.full((n_items, 1), 0.4)
    if start is not None:
        loadings = start
        communalities = (start**2).sum(axis=1, keepdims=True)
        vectors = np.linalg.qr(np.hstack([start, vectors[:, n_factors:]]))[0]
    for iteration in range(100):
        workers.tick()
        multiply = _with_communalities(correlations, loadings, communalities)
        # Random vectors need a larger Krylov space than those of the round before.
        n_blocks = 5 if iteration == 0 and start is None else 2
        values, vectors = leading_eigenpairs(multiply, vectors, n_blocks)
        loadings = vectors[:, :n_factors] * np.sqrt(np.maximum(values[:n_factors], 0))
        previous = communalities
        communalities = np.minimum((loadings**2).sum(axis=1, keepdims=True), _LARGEST_COMMUNALITY)
        if np.abs(communalities - previous).max() < 1e-3:
            break
    return principal_axes(loadings)


def _with_communalities(
    correlations: Correlations, loadings: Floats, communalities: Floats
) -> Callable[[Floats], Floats]:
    """Return a function that multiplies by the correlations with `communalities` as the diagonal.

    Those have the shape (J, 1). The fit of `loadings` stands in for pairs with few respondents.
    """
    off_diagonal = correlations.off_diagonal(loadings)
    return lambda columns: off_diagonal @ columns + communalities * columns


def principal_axes(loadings: Floats) -> Floats:
    """Rotate orthogonal loadings (J, K) so that their columns are orthogonal, the longest first."""
    vectors, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
    # A factor that explains nothing keeps a trace, so that the rotation stays regular.
    loadings = vectors * np.maximum(lengths, 0.03)
    # These signs depend neither on the order of the items nor on the direction of their coding.
    return loadings * np.where(loadings[:, 0] ** 3 @ loadings < 0, -1, 1)


def random_basis(n_items: int, count: int) -> Floats:
    """Return orthonormal columns from which to seek `count` eigenvectors, with a few to spare.

    They are random, but the same in every call.
    """
    shape = (n_items, min(count + _SPARE_VECTORS, n_items))
    return np.linalg.qr(np.random.default_rng(0).standard_normal(shape))[0]
