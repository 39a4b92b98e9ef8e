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


def in_any_group(marks: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The entries of a block that are marked in some group, without the axis of the groups."""
    return np.asarray(marks.any(axis=0))


def of_factors(blocks: Blocks, order: NDArray[np.intp], signs: Floats | None = None) -> Blocks:
    """The blocks for the factors `order`, each multiplied by its sign if there are `signs`."""
    n_factors = blocks["loadings"].shape[1]
    is_turned = signs is not None and (signs < 0).any()

    def change(values: NDArray, position: int, axis: Axis) -> NDArray:
        if axis not in _FACTOR_AXES:
            return values
        others = np.arange(n_factors, values.shape[position])
        values = values.take(np.concatenate([order, others]), position)
        if signs is None or not is_turned:
            return values
        shape = (-1, *[1] * (values.ndim - position - 1))
        all_signs = np.concatenate([signs, np.ones(len(others))])
        return values * all_signs.reshape(shape) + 0.0  # adding zero turns -0.0 into 0.0

    return changed_along_axes(blocks, change)


def place_of(role: Role, roles: tuple[Role, ...], n_new: int) -> tuple[int, tuple[Role, ...]]:
    """The number that the first of some new factors gets, and all roles with theirs."""
    extended = tuple(sorted([*roles, *[role] * n_new], key=get_args(Role).index))
    return extended.index(role) + roles.count(role), extended


def with_zeros(blocks: Blocks, first: int, n_new: int, axes: tuple[Axis, ...]) -> Blocks:
    """The blocks with `n_new` zeros inserted along these axes, from the position `first` on."""

    def change(values: NDArray, position: int, axis: Axis) -> NDArray:
        if axis not in axes:
            return values
        before, after = np.split(values, [first], position)
        shape = (*values.shape[:position], n_new, *values.shape[position + 1 :])
        return np.concatenate([before, np.zeros(shape, values.dtype), after], position)

    return changed_along_axes(blocks, change)


def with_factors(blocks: Blocks, first: int, n_new: int) -> Blocks:
    """Insert zeros into all blocks for `n_new` more factors, which are numbered from `first`."""
    return with_zeros(blocks, first, n_new, _FACTOR_AXES)


def take_along(blocks: Blocks, axis: Axis, positions: NDArray[np.intp] | list[int]) -> Blocks:
    """Copies of the blocks with only these positions along one kind of axis."""
    chosen = np.asarray(positions, np.intp)
    return changed_along_axes(
        blocks, lambda v, at, own: v.take(chosen, at) if own == axis else v.copy()
    )
