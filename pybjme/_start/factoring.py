"""Minimum-residual factors of a correlation matrix."""

from collections.abc import Callable

import numpy as np

from pybjme._engine.workers import Workers
from pybjme._kernels.layout import Floats
from pybjme._start.correlations import Correlations

_LARGEST_COMMUNALITY = 0.995  # psych's bound
_SPARE_VECTORS = 5


def leading_eigenpairs(
    multiply: Callable[[Floats], Floats], vectors: Floats, n_blocks: int
) -> tuple[Floats, Floats]:
    """Improve orthonormal `vectors` toward the largest eigenvalues, in a block Krylov space.

    Unlike power iteration this is not drawn to the negative eigenvalues of a noisy matrix.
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
    """The `count` largest eigenvalues of a symmetric operator, largest first."""
    vectors = random_basis(n_items, count)
    for _ in range(3):
        values, vectors = leading_eigenpairs(multiply, vectors, 4)
    return values[:count]


def minres(
    correlations: Correlations, n_factors: int, workers: Workers, start: Floats | None = None
) -> Floats:
    """Unrotated loadings, shape (J, K), by iterated principal axes, whose limit minres is."""
    n_items = correlations.n_items
    vectors = random_basis(n_items, n_factors)
    loadings: Floats = np.zeros((n_items, n_factors))
    communalities = np.full((n_items, 1), 0.4)
    if start is not None:
        loadings, communalities = start, (start**2).sum(axis=1, keepdims=True)
        vectors = np.linalg.qr(np.hstack([start, vectors[:, n_factors:]]))[0]
    for iteration in range(100):
        workers.tick()
        off_diagonal = correlations.off_diagonal(loadings)
        values, vectors = leading_eigenpairs(
            lambda x, r=off_diagonal, h=communalities: r @ x + h * x,  # type: ignore[misc]
            vectors,
            2 if iteration or start is not None else 5,
        )
        loadings = vectors[:, :n_factors] * np.sqrt(np.maximum(values[:n_factors], 0))
        explained = np.minimum((loadings**2).sum(axis=1, keepdims=True), _LARGEST_COMMUNALITY)
        change, communalities = np.abs(explained - communalities).max(), explained
        if change < 1e-3:
            break
    return principal_axes(loadings)


def principal_axes(loadings: Floats) -> Floats:
    """The same common space with its largest direction first."""
    vectors, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
    # A factor that explains nothing keeps a trace, so that the rotation stays regular.
    loadings = vectors * np.maximum(lengths, 0.03)
    # These signs depend neither on the order of the items nor on the direction of their coding.
    return loadings * np.where(loadings[:, 0] ** 3 @ loadings < 0, -1, 1)


def random_basis(n_items: int, count: int) -> Floats:
    """Orthonormal vectors from which to seek `count` eigenvectors."""
    shape = (n_items, min(count + _SPARE_VECTORS, n_items))
    return np.linalg.qr(np.random.default_rng(0).standard_normal(shape))[0]
