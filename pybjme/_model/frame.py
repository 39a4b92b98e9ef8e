"""Which changes of the factors' origin and unit the items' constraints leave open.

Shifting or stretching a factor changes no probability if the intercepts and slopes follow it. Those
that are fixed cannot follow, and those that are tied can follow only together.

Shapes use G groups, J items, K factors and C categories at most. An item's "values" in a group are
its K slopes and then its C − 1 intercepts. The table's block `dif` has one more entry for each item
and group, a shift at the index K, which is dropped here.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.normal import null_space
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, ParameterTable

FIXED_CLASS = -1  # the equality class of all fixed values


def equality_classes(table: ParameterTable) -> NDArray[np.intp]:
    """Give every slope and intercept in every group a class number, shape (G, J, K + C − 1).

    Values that the table makes equal, by a label or by being shared across groups, get the same
    number. All fixed values get `FIXED_CLASS`. No account is taken of the group effects that the
    data choose, or of the slopes' status TIED.
    """
    shared_labels = np.hstack([table.labels["loadings"], table.labels["intercepts"]])
    is_fixed = np.hstack(
        [table.statuses["loadings"] == FIXED, ~np.isnan(table.values["intercepts"])]
    )
    # A value without a label is a class by itself. The labels' classes are numbered after those.
    n_values = shared_labels.size
    unlabelled_classes = np.arange(n_values).reshape(shared_labels.shape)
    shared_classes = np.where(shared_labels > 0, n_values + shared_labels, unlabelled_classes)
    shared_classes[is_fixed] = FIXED_CLASS

    # A label or a fixed value for one group takes the place of the shared one.
    group_labels = np.delete(table.labels["dif"], table.n_factors, axis=2)
    group_values = np.delete(table.values["dif"], table.n_factors, axis=2)
    classes = np.where(group_labels > 0, n_values + group_labels, shared_classes)
    return np.where(np.isnan(group_values), classes, FIXED_CLASS)


def fixed_item_values(table: ParameterTable) -> Floats:
    """The values at which slopes and intercepts are fixed in each group; (G, J, K + C − 1).

    A value that is fixed for one group takes the place of the shared one. Only the entries whose
    equality class is `FIXED_CLASS` mean anything.
    """
    shared_values = np.hstack([table.values["loadings"], table.values["intercepts"]])
    group_values = np.delete(table.values["dif"], table.n_factors, axis=2)
    return np.where(np.isnan(group_values), shared_values, group_values)


def connected(is_linked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The transitive closure of a symmetric Boolean matrix: which pairs a chain of links joins.

    Each index counts as joined with itself.
    """
    is_joined = is_linked | np.eye(len(is_linked), dtype=bool)
    # Each squaring doubles the length of the chains that are found.
    for _ in range(len(is_joined).bit_length()):
        is_joined = is_joined @ is_joined
    return is_joined


def sharing_slopes(table: ParameterTable) -> NDArray[np.bool_]:
    """Which pairs of factors are joined by a chain of slopes with a common label; shape (K, K).

    The labels of single groups' slopes count too, and the diagonal is true.
    """
    k = table.n_factors
    labels = np.vstack([table.shared_labels["loadings"], *table.shared_labels["dif"][:, :, :k]])
    has_label = np.zeros((labels.max() + 1, k), np.float32)
    has_label[labels, np.arange(k)] = 1
    # Row 0 stands for no label.
    n_common_labels = has_label[1:].T @ has_label[1:]
    return connected(n_common_labels > 0)


def open_units(table: ParameterTable) -> Floats:
    """The n sets of factors whose unit the items leave open, as columns of 0 and 1; shape (K, n).

    Factors that are joined by tied slopes form one set, as they can be stretched only together. A
    set is left out if any of its slopes is fixed at a value other than zero.
    """
    fixed_slopes = fixed_item_values(table)[:, :, : table.n_factors]
    has_fixed_slope = (fixed_slopes != 0).any(axis=(0, 1))
    factor_sets = np.unique(sharing_slopes(table), axis=0)
    is_open = ~(factor_sets & has_fixed_slope).any(axis=1)
    return factor_sets[is_open].T.astype(np.float64)


def open_origins(table: ParameterTable, parameters: Parameters) -> Floats:
    """An orthonormal basis of the shifts of the factors that the intercepts can follow; (K, n).

    Such a shift asks no fixed intercept to move, and asks intercepts that are tied to move alike.
    """
    k = table.n_factors
    items = table.constrained_items
    if not items.any():
        return np.eye(k)
    exists = parameters.has_intercept[items]
    classes = equality_classes(table)[:, items, k:][:, exists].ravel()
    # How far each group's intercepts would have to move for a shift of each factor.
    slopes = parameters.item_values_by_group[:, items, None, :k]
    moves = (slopes * parameters.kinds.eta_multiples[items, :, None])[:, exists].reshape(-1, k)
    # An intercept is allowed the move of the first one in its class, and a fixed one no move.
    _, first_of_class, class_indices = np.unique(classes, return_index=True, return_inverse=True)
    allowed_moves = moves[first_of_class[class_indices]] * (classes != FIXED_CLASS)[:, None]
    return null_space(moves - allowed_moves)
