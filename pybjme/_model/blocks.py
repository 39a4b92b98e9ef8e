"""The named blocks of a model's parameters, and what follows from their axes alone.

Estimates, statuses, numbers and standard errors are all kept as one array for each block.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats

# A "place" is where an effect acts: on one of the K slopes, on η, or on one of the intercepts. A
# "term" is a column of the groups' design matrix, a "covariate" one of the respondents', and a
# "class" is a kind of careless respondent. For a "path", see `paths.py`.
Axis = Literal[
    "item", "threshold", "factor", "place", "group", "term", "covariate", "class", "path"
]
# Users see the general factor and the traits, which stand in that order before all others. Facets
# come last, where the kernels expect them.
Role = Literal["general", "trait", "style", "facet"]
Blocks = dict[str, NDArray]


class Block(NamedTuple):
    """What all parameters of one kind have in common."""

    label: str  # of one parameter, for users
    axes: tuple[Axis, ...]
    is_sparse: bool = False  # a parameter that is zero is not in the model


BLOCKS = {
    "loadings": Block("slope", ("item", "factor"), is_sparse=True),
    "intercepts": Block("intercept", ("item", "threshold")),
    "coefficients": Block("mean", ("term", "factor")),
    "covariances": Block("covariance", ("group", "factor", "factor")),
    "dif": Block("dif", ("group", "item", "place"), is_sparse=True),
    "shares": Block("careless_share", ("group", "class"), is_sparse=True),
    "regression": Block("regression", ("covariate", "factor")),
    "paths": Block("path", ("group", "path")),
}
OF_GROUPS = ("coefficients", "covariances", "dif")  # where a fit may fix statuses in a group


def along(blocks: Blocks, change: Callable[[NDArray, int, Axis], NDArray]) -> Blocks:
    """The blocks after `change(values, position, axis)` on each of their axes in turn."""
    changed = dict(blocks)
    for name in blocks:
        for position, axis in enumerate(BLOCKS[name].axes):
            changed[name] = change(changed[name], position, axis)
    return changed


def of_factors(blocks: Blocks, order: NDArray[np.intp], signs: Floats | None = None) -> Blocks:
    """The blocks for the factors `order`, each multiplied by its sign if there are `signs`."""

    def change(values: NDArray, position: int, axis: Axis) -> NDArray:
        if axis not in ("factor", "place"):
            return values
        others = np.arange(blocks["loadings"].shape[1], values.shape[position])
        values = values.take(np.r_[order, others], position)
        if signs is None:
            return values
        shape = (-1, *[1] * (values.ndim - position - 1))
        return values * np.r_[signs, np.ones(len(others))].reshape(shape) + 0.0  # -0.0 becomes 0.0

    return along(blocks, change)


def place_of(role: Role, roles: tuple[Role, ...]) -> tuple[int, tuple[Role, ...]]:
    """The number that one more factor gets, and all roles with it."""
    extended = tuple(sorted([*roles, role], key=get_args(Role).index))
    return extended.index(role) + roles.count(role), extended


def with_factor(blocks: Blocks, k: int) -> Blocks:
    """The blocks with zeros for one more factor, which becomes number k."""
    return along(
        blocks, lambda v, at, axis: np.insert(v, k, 0, at) if axis in ("factor", "place") else v
    )


def for_groups(blocks: Blocks, n_groups: int) -> Blocks:
    """The blocks of one group, with a copy for each of several."""
    return along(
        blocks, lambda v, at, axis: v.repeat(n_groups, at) if axis in ("group", "term") else v
    )
