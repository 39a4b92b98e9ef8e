"""The order and signs of factors, neither of which the likelihood determines.

Loadings have shape (J, K), for J items and K factors. An `order` and its `signs` say that new
factor i is old factor `order[i]` times `signs[i]`. A trait is an ordinary factor, and each of the F
facets is a narrow factor that a few items share besides their trait.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.frame import connected, sharing_slopes
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import from_vector, numbering_of, to_vector


def assign(benefit: Floats) -> NDArray[np.intp]:
    """For each row the column that optimal assignment gives it; needs no more rows than columns."""
    favourites = benefit.argmax(axis=1)
    if len(set(favourites)) == len(favourites):
        return favourites
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    return linear_sum_assignment(benefit, maximize=True)[1]


def match_columns(loadings: Floats, target: Floats) -> tuple[NDArray[np.intp], Floats]:
    """Find the order and signs that bring the columns of `loadings` closest to those of `target`.

    The order maximises the sum of the absolute inner products of matched columns, and the signs
    make those products positive. Both have an entry for each column of `target`.
    """
    products = target.T @ loadings
    order = assign(np.abs(products))
    return order, np.where(products[np.arange(len(order)), order] < 0, -1.0, 1.0)


def matched(loadings: Floats, target: Floats) -> Floats:
    """Return `loadings` with its columns reordered and their signs changed to match `target`."""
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
    order, weights = (
        np.arange(parameters.n_factors),
        np.where(table.free.any(axis=0), table.free, 1.0),
    )
    if table.named is not None:
        weights[:, table.having("trait")] = table.named.directions
    by_size, movable = order.copy(), table.having("trait") if table.is_exploratory else order[:0]
    by_size[movable] = movable[np.argsort(-parameters.explained[movable], kind="stable")]
    fixed = table.fixed_covariance
    if fixed is None or np.array_equal(fixed[np.ix_(by_size, by_size)], fixed):
        order = by_size
    # Factors that a fixed correlation or a tied slope joins can change their signs only together.
    is_joined = connected(
        sharing_slopes(table) | (table.covariance_values != 0 if fixed is not None else False)
    )
    is_wrong = is_joined @ (parameters.loadings * weights).sum(axis=0) < 0
    for joined in np.unique(is_joined[is_wrong], axis=0):
        is_wrong[joined] = may_turn(parameters, table, joined)
    signs = np.where(is_wrong[order], -1.0, 1.0)
    if len(facets := table.having("facet")):
        # A facet points the way of its trait, and stands with it.
        turned = parameters.reordered(order, signs)
        traits = facet_traits(turned)
        agreement = (turned.loadings[:, facets] * turned.loadings[:, traits]).sum(axis=0)
        for f in np.flatnonzero(agreement < 0) if table.is_structured else ():
            agreement[f] *= may_turn(parameters, table, order == facets[f])
        within = np.lexsort((-turned.explained[facets], traits))
        within = np.arange(len(facets)) if keeps_facets else within
        order[facets] = facets[within]
        signs[facets] = (signs[facets] * np.where(agreement < 0, -1, 1))[within]
    return order, signs


def may_turn(parameters: Parameters, table: ParameterTable, marked: NDArray[np.bool_]) -> bool:
    """Whether the fixed values and the ties still hold if the marked factors change sign."""
    if not table.is_structured:
        return True
    turned = parameters.reordered(np.arange(len(marked)), np.where(marked, -1.0, 1.0))
    numbering = numbering_of(table, turned)
    obeying = from_vector(to_vector(turned.blocks, numbering), turned, table, numbering)
    is_apart = (sharing_slopes(table)[marked] & ~marked).any()
    return not is_apart and all(np.allclose(turned.blocks[n], obeying.blocks[n]) for n in numbering)


def facet_traits(parameters: Parameters) -> NDArray[np.intp]:
    """The factor on which each facet's items load most, shape (F,). A general one comes last."""
    squares = parameters.standardized[:, : parameters.n_traits] ** 2
    sums = (parameters.loadings[:, parameters.n_dense :] != 0).T @ squares
    if "general" in parameters.roles:
        sums[sums[:, 1:].any(axis=1), 0] = 0
    return sums.argmax(axis=1)
