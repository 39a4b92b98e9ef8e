"""What an effect means in the item's own score points."""

import numpy as np

from pybjme._families.normal import normal_weights
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

# Even steps, as a steep item and the kink of an absolute value both spoil a Gauss rule.
_GRID = np.linspace(-4.5, 4.5, 61)


def effect_sizes(parameters: Parameters) -> Floats:
    """The mean absolute change of the expected answer in the group, with the effect's sign.

    There is one for each non-zero effect, in the order of `np.nonzero(parameters.dif)`.
    """
    k, sizes = parameters.n_factors, []
    points = np.array(np.meshgrid(_GRID, _GRID)).reshape(2, -1)
    weights = np.outer(normal_weights(_GRID), normal_weights(_GRID)).ravel()
    for g, j, place in np.argwhere(parameters.dif):
        effect, kinds = parameters.dif[g, j, place], parameters.kinds.of([j])
        of_slopes, of_intercepts = np.split(effect * parameters.effect_directions[j, :, place], [k])
        # What the effect adds to η and η without it are jointly normal.
        slopes = np.stack([of_slopes, parameters.loadings[j]])
        root = np.linalg.cholesky(slopes @ parameters.covariances[g] @ slopes.T + 1e-12 * np.eye(2))
        added, eta = (slopes @ parameters.prior.means[g])[:, None] + root @ points
        own = parameters.intercepts[[j]] + parameters.dif[g, j, k + 1 :]
        before, after = (own - of_intercepts, own) if place > k else (own, own + of_intercepts)
        without, with_effect = (
            kinds.probabilities(values[:, None], intercepts)[:, 0] @ np.arange(own.size + 1)
            for values, intercepts in ((eta, before), (eta + added, after))
        )
        sizes.append(np.sign(effect) * weights @ np.abs(with_effect - without))
    return np.array(sizes)
