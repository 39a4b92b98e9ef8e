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

HELD = -1  # the equality class of all fixed values


def equality_classes(table: ParameterTable) -> NDArray[np.intp]:
    """For `Parameters.item_values_by_group`, one number for all those that the table makes equal.

    It takes no account of the effects that the data choose, or of the slopes' status TIED.
    """
    k = table.n_factors
    labels = np.hstack([table.labels["loadings"], table.labels["intercepts"]])
    is_fixed = np.hstack(
        [table.statuses["loadings"] == FIXED, ~np.isnan(table.values["intercepts"])]
    )
    shared = np.where(
        labels > 0, labels.size + labels, np.arange(labels.size).reshape(labels.shape)
    )
    shared[is_fixed] = HELD
    own_labels, item_values_by_group = (
        np.delete(c["dif"], k, axis=2) for c in (table.labels, table.values)
    )
    classes = np.where(own_labels > 0, labels.size + own_labels, shared)
    return np.where(np.isnan(item_values_by_group), classes, HELD)


def fixed_item_values(table: ParameterTable) -> Floats:
    """The values of the entries that `equality_classes` has as `HELD`."""
    shared = np.hstack([table.values["loadings"], table.values["intercepts"]])
    own = np.delete(table.values["dif"], table.n_factors, axis=2)
    return np.where(np.isnan(own), shared, own)


def connected(is_linked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which pairs a chain of links joins, from a symmetric matrix. Each is joined with itself."""
    joined = is_linked | np.eye(len(is_linked), dtype=bool)
    for _ in range(len(joined).bit_length()):
        joined = joined @ joined
    return joined


def sharing_slopes(table: ParameterTable) -> NDArray[np.bool_]:
    """The pairs of factors that a chain of tied slopes joins, shape (K, K)."""
    k = table.n_factors
    labels = np.vstack([table.shared_labels["loadings"], *table.shared_labels["dif"][:, :, :k]])
    has_label = np.zeros((labels.max() + 1, k), np.float32)
    has_label[labels, np.arange(k)] = 1
    return connected(has_label[1:].T @ has_label[1:] > 0)


def open_units(table: ParameterTable) -> Floats:
    """A column of ones and zeros for each set of factors that can be stretched together; (K, n)."""
    k = table.n_factors
    is_held = fixed_item_values(table)[:, :, :k] != 0
    sets = np.unique(sharing_slopes(table), axis=0)
    return sets[~(sets & is_held.any(axis=(0, 1))).any(axis=1)].T.astype(np.float64)


def open_origins(table: ParameterTable, parameters: Parameters) -> Floats:
    """A basis of the shifts of the factors that the intercepts can follow, shape (K, n)."""
    k, items = table.n_factors, table.constrained_items
    if not items.any():
        return np.eye(k)
    exists = parameters.has_intercept[items]
    classes = equality_classes(table)[:, items, k:][:, exists].ravel()
    # How far each group's intercepts would have to move for a shift of each factor.
    slopes = parameters.item_values_by_group[:, items, None, :k]
    moves = (slopes * parameters.kinds.eta_multiples[items, :, None])[:, exists].reshape(-1, k)
    _, firsts, which = np.unique(classes, return_index=True, return_inverse=True)
    return null_space(moves - moves[firsts[which]] * (classes != HELD)[:, None])
