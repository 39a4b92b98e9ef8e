"""The solutions with one, two, three, … factors: how clear each is, and how their factors split.

Notation: J items and K factors. A *level* is the rotated solution for one K, and an *upper* level
has fewer factors than a *lower* one. A factor's *main items* are those that load most on it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._model.factors import match_columns
from pybjme._start.rotation import Solution


def main_item_counts(level: Solution) -> NDArray[np.intp]:
    """Return the number of items that load most on each factor, shape (K,)."""
    mains = level.mains  # −1 for an item without loadings
    return np.bincount(mains[mains >= 0], minlength=level.n_factors)


def fewest_main_items(level: Solution) -> int:
    """Return the smallest number of main items that any of the level's factors has."""
    return int(main_item_counts(level).min())


def overlooks_a_trait(level: Solution, next_level: Solution, control: Control) -> bool:
    """Whether one more factor explains further items, which a facet or a split does not.

    It does if the `next_level` multiplies enough items' communalities by over `new_trait_gain`.
    """
    is_newly_explained = next_level.communalities > control.new_trait_gain * level.communalities
    return bool(is_newly_explained.sum() >= control.fewest_main_items)


def modularity_terms(partial_correlations: Floats) -> Floats:
    """Return what each pair adds to Newman's modularity if both items are in one set; (J, J).

    That is wᵢⱼ − dᵢ dⱼ. The links w are the sizes of the partial correlations, scaled to add up to
    one, and the degrees d are their row sums.
    """
    links = np.abs(partial_correlations)
    np.fill_diagonal(links, 0)
    links /= max(links.sum(), 1e-300)
    degrees = links.sum(axis=1)
    return links - np.outer(degrees, degrees)


def modularity(level: Solution, terms: Floats) -> float:
    """Return Newman's modularity of a level: the sum of `terms` over pairs with one main factor."""
    return float(terms[level.mains[:, None] == level.mains].sum())


def shared_items(upper: Solution, lower: Solution) -> NDArray[np.intp]:
    """Count the main items that each upper factor shares with each lower; (upper K, lower K)."""
    is_upper_main = upper.mains[:, None] == np.arange(upper.n_factors)
    is_lower_main = lower.mains[:, None] == np.arange(lower.n_factors)
    return is_upper_main.T.astype(np.intp) @ is_lower_main


def correlations_between(upper: Solution, lower: Solution) -> Floats:
    """Return the correlations of two levels' factors, shape (upper K, lower K).

    An upper factor is taken as its least-squares estimate from the lower level's common parts
    (Goldberg, 2006, Journal of Research in Personality).
    """
    weights = np.linalg.lstsq(upper.loadings, lower.loadings)[0]
    covariances = weights @ lower.correlations
    variances = (covariances * weights).sum(axis=1, keepdims=True)
    return covariances / np.sqrt(variances + 1e-300)


def in_tree_order(levels: Sequence[Solution]) -> tuple[Solution, ...]:
    """Order and sign each level's factors so that they stand under their parents in a tree.

    A factor's parent is the one in the level above with which it shares most main items. Factors
    of one parent are ordered by the mean position of all their sources, and each is turned to
    correlate positively with its parent.
    """
    ordered = list(levels[:1])
    for level in levels[1:]:
        correlations = correlations_between(ordered[-1], level)
        # The correlations break ties, and place a factor that has no main items.
        shared = shared_items(ordered[-1], level) + 1e-3 * np.abs(correlations)
        mean_positions = np.arange(len(shared)) @ shared / shared.sum(axis=0)
        parents = shared.argmax(axis=0)
        order = np.lexsort((mean_positions, parents))
        signs = np.where(correlations[parents[order], order] < 0, -1, 1)
        ordered.append(level.reordered(order, signs))
    return tuple(ordered)


def order_as_fitted(level: Solution, fitted: Floats | None) -> tuple[NDArray[np.intp], Floats]:
    """Return the order and the signs, both of shape (K,), that number a level's factors as a fit's.

    They match the `fitted` loadings (J, K). Without those they follow a fit's rule: the factor
    that explains most comes first, and each has a positive sum of loadings.
    """
    if fitted is not None:
        return match_columns(level.loadings, fitted)
    explained = np.diag(level.correlations @ level.loadings.T @ level.loadings)
    order = np.argsort(-explained, kind="stable")
    return order, np.where(level.loadings[:, order].sum(axis=0) < 0, -1.0, 1.0)
