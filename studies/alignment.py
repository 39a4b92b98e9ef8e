"""The order and signs of factors."""

import numpy as np
from numpy.typing import ArrayLike

from pybjme import metrics


def signed_permutation(loadings: ArrayLike, target: ArrayLike) -> np.ndarray:
    """The P, shape (K, K), for which `loadings @ P` is `metrics.align(loadings, target)`."""
    identity = np.eye(np.shape(target)[1])
    # Rows whose target is zero have no say in the match, and are carried along.
    aligned = metrics.align(np.vstack([loadings, identity]), np.vstack([target, 0 * identity]))
    return aligned.to_numpy()[-len(identity) :]
