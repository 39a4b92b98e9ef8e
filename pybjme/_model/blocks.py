"""The named blocks of a model's parameters, and the operations that need only their axes.

A parameter block is one named array, such as `loadings`. Estimates, statuses, fixed values, labels,
numbers and standard errors are each kept as `Blocks`: a dict with one array for each block.
`BLOCKS` says what the axes of each array stand for, so that one function can reorder, extend or cut
all of them alike. K is the number of factors, and η is an item's linear predictor.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats

# A "place" is where a group's effect on an item (DIF) acts: on one of the K slopes, on η, or on one
# of the intercepts. The "variables" are the K factors, then any second-order factors, and then any
# observed outcomes. A "class" is a kind of careless respondent.
Axis = Literal["item", "threshold", "factor", "place", "variable", "group", "covariate", "class"]
# Users see the general factor and the traits, which stand in that order before all others. Facets
# come last, where the kernels expect them.
Role = Literal["general", "trait", "style", "facet"]
ROLES: tuple[Role, ...] = get_args(Role)
Blocks = dict[str, NDArray]


class ParameterBlock(NamedTuple):
    """What all parameters of one kind have in common."""

    label: str  # what users see one such parameter called
    axes: tuple[Axis, ...]
    is_sparse: bool = False  # if true, a parameter that is zero is not in the model


# The parameters are numbered in this order. `FactorModel` explains the blocks that have variables.
BLOCKS = {
    "loadings": ParameterBlock("slope", ("item", "factor"), is_sparse=True),
    "intercepts": ParameterBlock("intercept", ("item", "threshold")),
    "means": ParameterBlock("mean", ("group", "variable")),
    "covariances": ParameterBlock("covariance", ("group", "variable", "variable")),
    "dif": ParameterBlock("dif", ("group", "item", "place"), is_sparse=True),
    "shares": ParameterBlock("careless_share", ("group", "class"), is_sparse=True),
    "regression": ParameterBlock("regression", ("group", "covariate", "variable")),
    "second_order": ParameterBlock("second_order", ("group", "variable", "variable")),
    "paths": ParameterBlock("regression", ("group", "variable", "variable")),
}
FACTOR_BLOCKS = tuple(name for name, block in BLOCKS.items() if "variable" in block.axes)
ITEM_BLOCKS = ("loadings", "intercepts", "dif")
# These axes begin with the K factors.
_FACTOR_AXES: tuple[Axis, ...] = ("factor", "place", "variable")


def changed_along_axes(blocks: Blocks, change: Callable[[NDArray, int, Axis], NDArray]) -> Blocks:
    """Apply a change to every axis of every block in turn, and return the new blocks.

    `change(values, position, axis)` gets a block's array, the position of one of its axes, and what
    that axis stands for. It returns the array with which to go on.
    """
    changed = dict(blocks)
    for name in blocks:
        for position, axis in enumerate(BLOCKS[name].axes):
            changed[name] = change(changed[name], position, axis)
    return changed


def in_any_group(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Reduce a mask over its first axis, the groups, to the entries that are true in any group."""
    return np.asarray(mask.any(axis=0))


def reorder_factors(blocks: Blocks, order: NDArray[np.intp], signs: Floats | None = None) -> Blocks:
    """Select and reorder the factors in all blocks, and change their signs.

    New factor i is old factor `order[i]`, multiplied by `signs[i]` if there are signs. This is done
    along every axis that begins with the K factors. Later entries of such an axis, such as the
    outcomes, are kept behind the factors.
    """
    n_factors = blocks["loadings"].shape[1]
    has_negative_sign = signs is not None and (signs < 0).any()

    def reorder_axis(values: NDArray, position: int, axis: Axis) -> NDArray:
        """Apply the order and signs along one axis, if that axis begins with the factors."""
        if axis not in _FACTOR_AXES:
            return values
        non_factors = np.arange(n_factors, values.shape[position])
        values = values.take(np.concatenate([order, non_factors]), position)
        if signs is None or not has_negative_sign:
            return values
        broadcast_shape = (-1, *[1] * (values.ndim - position - 1))
        all_signs = np.concatenate([signs, np.ones(len(non_factors))])
        return values * all_signs.reshape(broadcast_shape) + 0.0  # adding zero turns -0.0 into 0.0

    return changed_along_axes(blocks, reorder_axis)


def insertion_point(
    role: Role, roles: tuple[Role, ...], n_new: int
) -> tuple[int, tuple[Role, ...]]:
    """Find where `n_new` factors with this `role` are to be inserted among factors with `roles`.

    Factors are sorted by role, and new ones go after the existing ones of their role. Returns the
    index of the first new factor, and the roles of all factors after the insertion.
    """
    new_roles = (role,) * n_new
    all_roles = tuple(sorted([*roles, *new_roles], key=ROLES.index))
    return all_roles.index(role) + roles.count(role), all_roles


def with_zeros(blocks: Blocks, first: int, n_new: int, axes: tuple[Axis, ...]) -> Blocks:
    """Insert `n_new` zeros before the index `first`, along every axis of the kinds in `axes`."""

    def insert_zeros(values: NDArray, position: int, axis: Axis) -> NDArray:
        """Insert the zeros along the axis at `position`, if its kind is one of `axes`."""
        if axis not in axes:
            return values
        before, after = np.split(values, [first], position)
        shape = (*values.shape[:position], n_new, *values.shape[position + 1 :])
        return np.concatenate([before, np.zeros(shape, values.dtype), after], position)

    return changed_along_axes(blocks, insert_zeros)


def with_factors(blocks: Blocks, first: int, n_new: int) -> Blocks:
    """Insert zeros into all blocks for `n_new` more factors, which are numbered from `first`."""
    return with_zeros(blocks, first, n_new, _FACTOR_AXES)


def take_along(blocks: Blocks, axis: Axis, positions: NDArray[np.intp] | list[int]) -> Blocks:
    """Copy all blocks, keeping only these `positions` along every axis of the kind `axis`."""
    indices = np.asarray(positions, np.intp)

    def select(values: NDArray, position: int, current_axis: Axis) -> NDArray:
        """Keep the chosen indices along the axis at `position`, if it is of the wanted kind."""
        if current_axis == axis:
            return values.take(indices, position)
        return values.copy()

    return changed_along_axes(blocks, select)
