"""Fewer columns than nodes that give the posterior covariance of the complete-data gradients.

Let the matrix D hold one respondent's centred gradients at M nodes, each column times the root of
the node's posterior probability. Their covariance is D Dᵀ. A *sketch* is a matrix S with M rows and
fewer columns such that (D S)(D S)ᵀ estimates that.

Most of a gradient's spread over the nodes is linear in θ, and K columns hold that part exactly. The
rest is added up with random signs, which gives its covariance without bias (Hutchinson, 1990).
"""

import numpy as np

from pybjme._engine.blocks import RespondentBlock
from pybjme._integration.rules import QuadratureRule
from pybjme._kernels.layout import Floats
from pybjme._kernels.nodes import Sketch, project


def sketch_for(block: RespondentBlock, rule: QuadratureRule, n_random: int) -> Sketch:
    """The sketch of each respondent in a block of one tile: K linear and `n_random` random columns.

    If `n_random` is zero, or the columns would be no fewer than the nodes, it is the identity.
    """
    n_nodes = len(rule.weights)
    width, dtype = block.weights.shape[2], block.weights.dtype
    assert rule.coordinates is not None
    if not n_random or rule.coordinates.shape[1] + n_random >= n_nodes:
        return Sketch(np.arange(n_nodes + 1), np.arange(n_nodes), np.ones((n_nodes, width), dtype))
    # (K, M). These rows are orthonormal, because the rule's covariance is the identity.
    linear = rule.coordinates.T * np.sqrt(rule.weights)
    rng = np.random.default_rng(block.first_row)
    coin_flips = rng.integers(2, size=(n_random, n_nodes, width))
    signs = (2.0 * coin_flips - 1) / np.sqrt(n_random)
    # The random columns must not count again what the linear ones hold.
    random_columns = signs - linear.T @ (linear @ signs)

    # Only the non-zero entries of the linear columns are stored, and all of the random ones.
    linear_columns, linear_nodes = np.nonzero(linear)
    linear_values = np.repeat(linear[linear_columns, linear_nodes][:, None], width, axis=1)
    n_entries = np.r_[0, np.bincount(linear_columns), np.full(n_random, n_nodes)]
    nodes = np.r_[linear_nodes, np.tile(np.arange(n_nodes), n_random)]
    values = np.concatenate([linear_values, random_columns.reshape(-1, width)], dtype=dtype)
    return Sketch(n_entries.cumsum(), nodes, values)


def sketched(
    gradients: Floats, shares: Floats, weights: Floats, sketch: Sketch
) -> tuple[Floats, Floats]:
    """Centre `gradients` (P, M, width) on their means under `shares` (M, width), and sketch them.

    Each node counts with the root of its share times the respondent's entry in `weights`. Returns
    the deviations (P, columns × width), whose products estimate the weighted sum of the gradients'
    covariances, and the means (P, width).
    """
    width, n_columns = shares.shape[1], len(sketch.starts) - 1
    deviations = np.empty((len(gradients), n_columns * width), gradients.dtype)
    means = np.empty((len(gradients), width), gradients.dtype)
    weighted = sketch.times(np.sqrt(shares * weights))
    by_row = gradients.reshape(-1, shares.size)
    project(by_row, None, 0, width, shares, weighted, deviations.reshape(-1, width), means)
    return deviations, means
