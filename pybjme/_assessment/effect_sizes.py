"""What an effect of differential item functioning (DIF) means in the item's score points.

With K factors, `parameters.dif[g, j]` holds what group g adds to item j: to each of its K slopes,
then to its linear predictor η = aᵀθ (a shift), and then to each of its intercepts singly.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._families.normal import normal_weights
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

# Even steps, as a steep item and the kink of an absolute value both spoil a Gauss rule.
_GRID = np.linspace(-4.5, 4.5, 61)


def _bivariate_rule() -> tuple[Floats, Floats]:
    """The nodes (2, M) and the weights (M,) of a grid for two independent standard normals."""
    weights = normal_weights(_GRID)
    return np.array(np.meshgrid(_GRID, _GRID)).reshape(2, -1), np.outer(weights, weights).ravel()


def effect_sizes(parameters: Parameters) -> Floats:
    """For each DIF effect, how much it changes the item's expected answer in its group.

    The size is E |E(y | θ, with the effect) − E(y | θ, without it)| over the group's normal θ, with
    the effect's sign. The answer y counts as 0, 1, 2, …. There is one size for each non-zero
    effect, in the order of `np.nonzero(parameters.dif)`.

    Both expected answers are those of the shared slopes, without the group's other effects on the
    slopes or on η. They do include its other effects on single intercepts.
    """
    k = parameters.n_factors
    nodes, weights = _bivariate_rule()
    sizes = []
    for g, j, place in np.argwhere(parameters.dif):
        effect = parameters.dif[g, j, place]
        changes = effect * parameters.effect_directions[j, :, place]
        slope_changes, intercept_changes = np.split(changes, [k])
        # What the effect adds to η and η without it are jointly normal.
        slopes = np.stack([slope_changes, parameters.loadings[j]])
        root = np.linalg.cholesky(slopes @ parameters.covariances[g] @ slopes.T + 1e-12 * np.eye(2))
        eta_change, eta = (slopes @ parameters.prior.means[g])[:, None] + root @ nodes
        # These include the group's effects on single intercepts, but not its shift.
        intercepts = parameters.intercepts[[j]] + parameters.dif[g, j, k + 1 :]
        if place > k:
            before, after = intercepts - intercept_changes, intercepts
        else:
            before, after = intercepts, intercepts + intercept_changes
        kinds = parameters.kinds.of([j])
        categories = np.arange(kinds.n_categories[0])
        without = kinds.probabilities(eta[:, None], before)[:, 0] @ categories
        with_effect = kinds.probabilities((eta + eta_change)[:, None], after)[:, 0] @ categories
        sizes.append(np.sign(effect) * weights @ np.abs(with_effect - without))
    return np.array(sizes)


def changes_of_answers(
    held: Parameters, freed: Parameters, items: NDArray[np.bool_], sizes: Floats, smallest: float
) -> Floats:
    """How much these `items` change their expected answers from the `held` model to the `freed`.

    It is the mean absolute change over the respondents, with the sign of the mean change. The
    answers count as 0, 1, 2, …. It is zero for all other items, and where the change is no larger
    than that of a shift by `smallest` standard deviations of the latent response.
    """
    population = freed.pooled(sizes)
    nodes, weights = _bivariate_rule()
    effect_sizes = np.zeros(len(items))
    for j in np.flatnonzero(items).tolist():
        # The item's η under its old and its new slopes are jointly normal.
        slopes = np.stack([held.loadings[j], freed.loadings[j]])
        root = np.linalg.cholesky(slopes @ population.covariance @ slopes.T + 1e-9 * np.eye(2))
        old_eta, new_eta = (slopes @ population.prior.means[0])[:, None] + root @ nodes
        old = held.expected_answers(j, old_eta)
        change = freed.expected_answers(j, new_eta) - old
        least_shift = smallest * population.response_scale[j]
        floor = weights @ np.abs(held.expected_answers(j, old_eta + least_shift) - old)
        size = weights @ np.abs(change)
        if size > floor:
            effect_sizes[j] = np.copysign(size, weights @ change)
    return effect_sizes
