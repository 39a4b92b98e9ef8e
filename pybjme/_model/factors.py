"""The order and signs of factors, neither of which the likelihood determines."""

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable


def assign(benefit: Floats) -> NDArray[np.intp]:
    """For each row the column that optimal assignment gives it; needs no more rows than columns."""
    favourites = benefit.argmax(axis=1)
    if len(set(favourites)) == len(favourites):
        return favourites
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    return linear_sum_assignment(benefit, maximize=True)[1]


def match_columns(loadings: Floats, target: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The order and signs that bring the columns of `loadings` closest to `target`'s."""
    products = target.T @ loadings
    order = assign(np.abs(products))
    return order, np.where(products[np.arange(len(order)), order] < 0, -1.0, 1.0)


def matched(loadings: Floats, target: Floats) -> Floats:
    """`loadings` in the order and with the signs of `match_columns`."""
    order, signs = match_columns(loadings, target)
    return loadings[:, order] * signs + 0.0  # adding zero turns -0.0 into 0.0


def matched_to_key(loadings: Floats, key: Floats) -> Floats:
    """The same for a key of 0 and 1. Sizes decide, as reversed items' loadings would cancel."""
    ordered = loadings[:, assign(key.T @ np.abs(loadings))]
    return ordered * np.where((ordered * key).sum(axis=0) < 0, -1, 1) + 0.0


def canonical_order(
    parameters: Parameters, table: ParameterTable, keeps_facets: bool = True
) -> tuple[NDArray[np.intp], Floats]:
    """Largest factor first, each with a positive sum of loadings, if the table allows.

    Facets follow the order of their traits, unless the caller `keeps_facets` as they were given.
    """
    order = np.arange(parameters.n_factors)
    marked = np.where(table.free.any(axis=0), table.free, 1.0)
    if table.named is not None:
        marked[:, table.having("trait")] = table.named.keys
    sums = (parameters.loadings * marked).sum(axis=0)
    if table.path_model is not None:
        sums[table.having("trait")] = 1  # the start was turned, and the paths go with its signs
    by_size, movable = order.copy(), table.having("trait") if table.is_exploratory else order[:0]
    by_size[movable] = movable[np.argsort(-parameters.explained[movable], kind="stable")]
    fixed = table.fixed_covariance
    if fixed is not None:
        # Factors that a fixed correlation ties together can only change sign together.
        tied = fixed != 0
        for _ in range(parameters.n_factors.bit_length()):
            tied = tied @ tied
        sums = tied @ sums
    may_swap = fixed is None or np.array_equal(fixed[np.ix_(by_size, by_size)], fixed)
    if may_swap:
        order = by_size
    signs = np.where(sums[order] < 0, -1.0, 1.0)
    if len(facets := table.having("facet")):
        # A facet points the way of its trait, and stands with it.
        turned = parameters.reordered(order, signs)
        traits = facet_traits(turned)
        agreement = (turned.loadings[:, facets] * turned.loadings[:, traits]).sum(axis=0)
        within = np.lexsort((-turned.explained[facets], traits))
        within = np.arange(len(facets)) if keeps_facets else within
        order[facets] = facets[within]
        signs[facets] = (signs[facets] * np.where(agreement < 0, -1, 1))[within]
    return order, signs


def facet_traits(parameters: Parameters) -> NDArray[np.intp]:
    """The factor on which each facet's items load most, shape (F,). A general one comes last."""
    squares = parameters.standardized[:, : parameters.n_traits] ** 2
    sums = (parameters.loadings[:, parameters.n_dense :] != 0).T @ squares
    if "general" in parameters.roles:
        sums[sums[:, 1:].any(axis=1), 0] = 0
    return sums.argmax(axis=1)
