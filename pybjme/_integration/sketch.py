"""Fewer columns than nodes that give the covariance of the scores.

Most of a score's spread over the nodes is linear in θ, and K columns hold that part exactly. The
rest is added up with random signs, which gives its covariance without bias (Hutchinson, 1990).
"""

import numpy as np

from pybjme._engine.blocks import RespondentBlock
from pybjme._integration.rules import QuadratureRule
from pybjme._kernels.nodes import Sketch


def sketch_for(block: RespondentBlock, rule: QuadratureRule, n_random: int) -> Sketch:
    """For a block of one tile. If `n_random` is zero, each node has a column of its own."""
    n_nodes, (_, _, width), dtype = len(rule.weights), block.weights.shape, block.weights.dtype
    if not n_random:
        return Sketch(np.arange(n_nodes + 1), np.arange(n_nodes), np.ones((n_nodes, width), dtype))
    assert rule.coordinates is not None
    # These rows are orthonormal, because the rule's covariance is the identity.
    linear = rule.coordinates.T * np.sqrt(rule.weights)
    signs = 2.0 * np.random.default_rng(block.first_row).integers(
        2, size=(n_random, n_nodes, width)
    )
    signs = (signs - 1) / np.sqrt(n_random)
    rest = signs - linear.T @ (linear @ signs)
    columns, nodes = np.nonzero(linear)
    values = [np.repeat(linear[columns, nodes][:, None], width, axis=1), rest.reshape(-1, width)]
    sizes = np.r_[0, np.bincount(columns), np.full(n_random, n_nodes)]
    nodes = np.r_[nodes, np.tile(np.arange(n_nodes), n_random)]
    return Sketch(sizes.cumsum(), nodes, np.concatenate(values, dtype=dtype))
