"""How the parameters of one group's own model move with the numbered parameters of the whole."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._model.blocks import Blocks
from pybjme._model.parameters import Parameters
from pybjme._model.table import by_number

# The two factors of each covariance. A second one that equals K stands for the first one's mean.
Pairs = tuple[NDArray[np.intp], ...]


def item_numbers(numbering: Blocks) -> NDArray[np.intp]:
    """Those of each item's slopes and then its intercepts, shape (J, K + C − 1)."""
    return np.hstack([numbering["loadings"], numbering["intercepts"]])


def in_items(parameters: Parameters, numbering: Blocks) -> NDArray[np.bool_]:
    """The estimated slopes and all intercepts, even of unused categories; shape (J, K + C − 1)."""
    return np.hstack([numbering["loadings"] >= 0, parameters.has_intercept])


def prior_pairs(numbering: Blocks) -> Pairs:
    """The covariances and means that any group estimates."""
    of_means = (numbering["coefficients"] >= 0).any(axis=0)
    of_covariances = np.tril((numbering["covariances"] >= 0).any(axis=0))
    return np.nonzero(np.column_stack([of_covariances, of_means]))


def group_chain(
    parameters: Parameters, numbering: Blocks, group: int
) -> tuple[NDArray[np.intp], sparse.csr_array]:
    """The numbers of the parameters that act on a group, and a matrix with a column for each.

    Its rows are the group's parameters `in_items`, the `prior_pairs`, and its careless shares.
    """
    (items, places), (k, m) = np.nonzero(in_items(parameters, numbering)), prior_pairs(numbering)
    own = [
        item_numbers(numbering)[items, places],
        np.pad(numbering["covariances"][group], (0, 1), constant_values=-1)[k, m],
        numbering["shares"][group][numbering["shares"][group] >= 0],
    ]
    n_rows = sum(map(len, own))
    # A tied slope may be the opposite of its parameter.
    signs, slopes = np.ones(n_rows), np.flatnonzero(places < parameters.n_factors)
    values = by_number(parameters.blocks, numbering)[own[0][slopes]]
    signs[slopes] = np.sign(values * parameters.loadings[items[slopes], places[slopes]])
    entries: list[tuple[NDArray, ...]] = [(np.arange(n_rows), np.concatenate(own), signs)]
    if group:
        directions = parameters.effect_directions[items, places]
        rows, effects = np.nonzero(directions)
        numbers = numbering["dif"][group, items[rows], effects]
        entries.append((rows, numbers, directions[rows, effects]))
    means = np.flatnonzero(m == parameters.n_factors)
    for term in np.flatnonzero(parameters.design[group]):
        values = np.full(len(means), parameters.design[group, term])
        entries.append((len(items) + means, numbering["coefficients"][term, k[means]], values))
    rows, numbers, values = map(np.concatenate, zip(*entries, strict=True))
    kept = numbers >= 0
    used, columns = np.unique(numbers[kept], return_inverse=True)
    return used, sparse.csr_array((values[kept], (rows[kept], columns)), (n_rows, len(used)))
