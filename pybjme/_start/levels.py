"""The solutions with one, two, three, … factors: how clear each is, and how their factors split."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._start.rotation import Solution


def main_item_counts(level: Solution) -> NDArray[np.intp]:
    """The number of items that load most on each factor, shape (K,)."""
    mains = level.mains
    return np.bincount(mains[mains >= 0], minlength=level.n_factors)


def fewest_main_items(level: Solution) -> int:
    """Of any of its factors."""
    return int(main_item_counts(level).min())


def overlooks_a_trait(level: Solution, next_level: Solution, control: Control) -> bool:
    """Whether one more factor explains further items, which a facet or a split does not."""
    is_new = next_level.communalities > control.new_trait_gain * level.communalities
    return bool(is_new.sum() >= control.fewest_main_items)


def modularity_terms(partial_correlations: Floats) -> Floats:
    """What each pair adds to Newman's modularity if both items are in one set, shape (J, J)."""
    links = np.abs(partial_correlations)
    np.fill_diagonal(links, 0)
    links /= max(links.sum(), 1e-300)
    return links - np.outer(*2 * [links.sum(axis=1)])


def modularity(level: Solution, terms: Floats) -> float:
    """That of the sets of items which have the same main factor."""
    return float(terms[level.mains[:, None] == level.mains].sum())


def shared_items(upper: Solution, lower: Solution) -> NDArray[np.intp]:
    """How many main items each factor of one level has in common with each of another."""
    first, second = (own.mains[:, None] == np.arange(own.n_factors) for own in (upper, lower))
    return first.T.astype(np.intp) @ second


def correlations_between(upper: Solution, lower: Solution) -> Floats:
    """Those of the factors of two levels (Goldberg, 2006, Journal of Research in Personality).

    An upper factor is taken as its least-squares estimate from the lower level's common parts.
    """
    weights = np.linalg.lstsq(upper.loadings, lower.loadings)[0]
    covariances = weights @ lower.correlations
    return covariances / np.sqrt((covariances * weights).sum(axis=1, keepdims=True) + 1e-300)


def in_tree_order(levels: Sequence[Solution]) -> tuple[Solution, ...]:
    """With each level's factors under those of the level above from which their items come."""
    ordered = list(levels[:1])
    for level in levels[1:]:
        between = correlations_between(ordered[-1], level)
        shared = shared_items(ordered[-1], level) + 1e-3 * np.abs(between)
        places, parents = (
            np.arange(len(shared)) @ shared / shared.sum(axis=0),
            shared.argmax(axis=0),
        )
        order = np.lexsort((places, parents))
        ordered.append(level.reordered(order, np.where(between[parents[order], order] < 0, -1, 1)))
    return tuple(ordered)
