"""What an effect means in the item's own score points."""

import numpy as np

from pybjme._kernels.layout import Floats, hermite_rule
from pybjme._model.parameters import Parameters

_NODES = 15


def effect_sizes(parameters: Parameters) -> Floats:
    """The mean absolute change of the expected answer in the group, with the effect's sign.

    There is one for each non-zero effect, in the order of `np.nonzero(parameters.dif)`.
    """
    rule, n_factors = hermite_rule(_NODES), parameters.n_factors
    grid = np.indices((_NODES, _NODES)).reshape(2, -1)
    points, weights, sizes = rule[grid, 0], rule[grid, 1].prod(axis=0), []
    for g, j, place in np.argwhere(parameters.dif):
        effect = parameters.dif[g, j, place]
        # η without the effect, and what the effect adds to it, are jointly normal.
        slopes = np.stack([parameters.loadings[j], effect * (np.arange(n_factors) == place)])
        values, vectors = np.linalg.eigh(slopes @ parameters.prior.covariances[g] @ slopes.T)
        means = slopes @ parameters.prior.means[g] + [0, effect if place == n_factors else 0]
        eta, added = means[:, None] + (vectors * np.sqrt(np.maximum(values, 0))) @ points
        both = np.concatenate([eta, eta + added])[:, None]
        curves = parameters.kinds.of([j]).probabilities(both, parameters.intercepts[[j]])[:, 0]
        without, with_effect = np.split(curves @ np.arange(curves.shape[1]), 2)
        sizes.append(np.sign(effect) * weights @ np.abs(with_effect - without))
    return np.array(sizes)
