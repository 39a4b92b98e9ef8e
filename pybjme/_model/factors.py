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


def optimal_assignment(benefit: Floats) -> NDArray[np.intp]:
    """Give each row a different column, so that the summed `benefit` is largest.

    Returns each row's column. The matrix must have no more rows than columns.
    """
    best_columns = benefit.argmax(axis=1)
    if len(set(best_columns)) == len(best_columns):
        return best_columns
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    return linear_sum_assignment(benefit, maximize=True)[1]


def match_columns(loadings: Floats, target: Floats) -> tuple[NDArray[np.intp], Floats]:
    """Find the order and signs that bring the columns of `loadings` closest to those of `target`.

    The order maximises the sum of the absolute inner products of matched columns, and the signs
    make those products positive. Both have an entry for each column of `target`.
    """
    products = target.T @ loadings
    order = optimal_assignment(np.abs(products))
    return order, np.where(products[np.arange(len(order)), order] < 0, -1.0, 1.0)


def matched_loadings(loadings: Floats, target: Floats) -> Floats:
    """Return `loadings` with its columns reordered and their signs changed to match `target`."""
    order, signs = match_columns(loadings, target)
    return loadings[:, order] * signs + 0.0  # adding zero turns -0.0 into 0.0


def matched_to_key(loadings: Floats, key: Floats) -> Floats:
    """Return `loadings` with its columns matched to a key, which has 1 for each factor's items.

    The order maximises the sum of the keyed items' absolute loadings, as the loadings of reversed
    items would cancel otherwise. Each sign makes the sum of the keyed loadings positive.
    """
    ordered = loadings[:, optimal_assignment(key.T @ np.abs(loadings))]
    signs = np.where((ordered * key).sum(axis=0) < 0, -1, 1)
    return ordered * signs + 0.0  # adding zero turns -0.0 into 0.0


def canonical_order(
    parameters: Parameters, table: ParameterTable, keeps_facets: bool = True
) -> tuple[NDArray[np.intp], Floats]:
    """Choose the order and the signs, both of shape (K,), in which a fit's factors are shown.

    As far as the table allows, the trait that explains most comes first, and each factor has a
    positive sum of loadings. A facet points the way of its trait. With `keeps_facets` the facets
    stay in the order given. Otherwise they are sorted by their traits, and then largest first.
    """
    order = _order_by_size(parameters, table)
    signs = np.where(_needs_sign_change(parameters, table)[order], -1.0, 1.0)
    facets = table.having("facet")
    if not len(facets):
        return order, signs

    reordered = parameters.reordered(order, signs)
    traits = facet_traits(reordered)
    agreement = (reordered.loadings[:, facets] * reordered.loadings[:, traits]).sum(axis=0)
    opposes_trait = agreement < 0
    if table.is_structured:
        for f in np.flatnonzero(opposes_trait):
            opposes_trait[f] = may_change_sign(parameters, table, order == facets[f])
    if keeps_facets:
        facet_order = np.arange(len(facets))
    else:
        facet_order = np.lexsort((-reordered.explained[facets], traits))
    order[facets] = facets[facet_order]
    signs[facets] = (signs[facets] * np.where(opposes_trait, -1, 1))[facet_order]
    return order, signs


def _order_by_size(parameters: Parameters, table: ParameterTable) -> NDArray[np.intp]:
    """The order of the factors with the traits sorted by explained variance, largest first.

    Nothing moves unless the model is exploratory, and any fixed covariance matrix of the factors is
    the same in the new order.
    """
    unchanged = np.arange(parameters.n_factors)
    if not table.is_exploratory:
        return unchanged
    traits = table.having("trait")
    by_size = unchanged.copy()
    by_size[traits] = traits[np.argsort(-parameters.explained[traits], kind="stable")]
    fixed = table.fixed_covariance
    if fixed is None or np.array_equal(fixed[np.ix_(by_size, by_size)], fixed):
        return by_size
    return unchanged


def _needs_sign_change(parameters: Parameters, table: ParameterTable) -> NDArray[np.bool_]:
    """Which factors have a negative weighted sum of slopes, and may be reversed; shape (K,).

    The sum is over a factor's free slopes, or over all of them if none is free. The traits of a
    named model take their weights from its markers or keys. If that model was a fit, each item has
    one vote, so that a strong item which is coded the other way round cannot turn its factor.
    """
    slopes, weights = parameters.loadings, np.where(table.free.any(axis=0), table.free, 1.0)
    if (named := table.named) is not None:
        weights[:, table.having("trait")] = named.directions
        if named.carried is not None:
            if table.has_general and named.carried[:, 0].any():
                weights[:, 0] = named.carried[:, 0]
            # The sizes add up to less than a vote, and so only break ties.
            slopes = np.sign(slopes) + slopes / (1 + np.abs(slopes).sum(axis=0))
    slope_sums = (slopes * weights).sum(axis=0)

    # Factors that a fixed correlation or a tied slope joins can change their signs only together.
    is_linked = sharing_slopes(table)
    if table.fixed_covariance is not None:
        is_linked = is_linked | (table.covariance_values != 0)
    is_joined = connected(is_linked)
    needs_change = is_joined @ slope_sums < 0
    for joined_set in np.unique(is_joined[needs_change], axis=0):
        needs_change[joined_set] = may_change_sign(parameters, table, joined_set)
    return needs_change


def may_change_sign(
    parameters: Parameters, table: ParameterTable, is_reversed: NDArray[np.bool_]
) -> bool:
    """Whether the table's fixed values and ties still hold if some factors change their sign.

    `is_reversed` (K,) marks those factors. The test reverses them, imposes the table's constraints
    on the result, and sees whether that changed anything. Factors that share a tied slope must also
    be reversed together.
    """
    if not table.is_structured:
        return True
    flipped = parameters.reordered(np.arange(len(is_reversed)), np.where(is_reversed, -1.0, 1.0))
    numbering = numbering_of(table, flipped)
    constrained = from_vector(to_vector(flipped.blocks, numbering), flipped, table, numbering)
    splits_a_tie = (sharing_slopes(table)[is_reversed] & ~is_reversed).any()
    if splits_a_tie:
        return False
    return all(np.allclose(flipped.blocks[name], constrained.blocks[name]) for name in numbering)


def facet_traits(parameters: Parameters) -> NDArray[np.intp]:
    """For each facet, the trait with the largest sum of squared loadings on its items; shape (F,).

    The loadings are standardised. A general factor is chosen only if the facet's items load on no
    trait.
    """
    squares = parameters.standardized[:, : parameters.n_traits] ** 2
    is_member = parameters.loadings[:, parameters.n_dense :] != 0
    sums = is_member.T @ squares
    if "general" in parameters.roles:
        has_trait = sums[:, 1:].any(axis=1)
        sums[has_trait, 0] = 0
    return sums.argmax(axis=1)
