"""From a model's blocks of parameters to the vector of its estimated parameters, and back.

A `numbering` has an integer array for each block, which gives each entry's index in the vector
(its "number"), or −1 if it has none. Tied entries share a number, and the vector holds the value of
the first of them. The entries without a number are fixed, or follow from other entries.

Shapes use G groups, J items, K factors and C categories at most. The block `dif` (G, J, K + C)
holds "effects": what a group adds to an item's K slopes, to its linear predictor (the shift), and
to its C − 1 intercepts. A label or a value that the table has there is not that of the effect, but
that of the group's whole slope or intercept: the shared value plus the effect.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import BLOCKS, Axis, Blocks, changed_along_axes
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, TIED, ParameterTable


def numbering_of(table: ParameterTable, parameters: Parameters) -> Blocks:
    """Where each parameter of a fit stands in the vector, or −1 if it was not estimated.

    A zero that the data chose is not estimated, and nor is anything of an empty factor.
    """
    n_others = table.n_variables - table.n_factors
    is_used = np.concatenate([parameters.in_use, np.ones(n_others, bool)])

    def of_used(marks: NDArray, position: int, axis: Axis) -> NDArray:
        if axis not in ("factor", "variable"):
            return marks
        shape = (-1, *[1] * (marks.ndim - position - 1))
        return marks & is_used[: marks.shape[position]].reshape(shape)

    marks = changed_along_axes(
        {name: own != FIXED for name, own in table.statuses.items()}, of_used
    )
    for name in (name for name, block in BLOCKS.items() if block.is_sparse):
        marks[name] &= (parameters.blocks[name] != 0) | (table.labels[name] > 0)
    return numbered(table, marks)


def numbered(table: ParameterTable, marks: Blocks) -> Blocks:
    """The numbers of the marked parameters of some blocks, and −1 for the others.

    Tied parameters share a number, and so do the two places of a covariance. An effect whose label
    is that of an earlier parameter has none, as it follows from the others.
    """
    numbering, of_labels, n_numbered = {}, dict[int, int](), 0
    for name, is_marked in marks.items():
        numbers = numbering[name] = np.full(is_marked.shape, -1)
        if not is_marked.any():
            continue
        labels, size = table.shared_labels[name] * is_marked, is_marked.size
        # Entries with the same key are one parameter, and the keys give their order.
        keys = np.arange(size).reshape(is_marked.shape)
        keys = np.where(table.statuses[name] == TIED, size + keys[:1], keys)
        keys = np.where(labels > 0, 2 * size + labels, keys)
        if name == "covariances":
            keys = np.maximum(keys, keys.mT)
        is_new = is_marked & ~np.isin(labels, list(of_labels)) if of_labels else is_marked
        distinct, firsts, places = np.unique(keys[is_new], return_index=True, return_inverse=True)
        own = n_numbered + places
        if name == "dif":
            own[np.arange(len(own)) != firsts[places]] = -1
        else:
            is_known = is_marked & ~is_new
            numbers[is_known] = [of_labels[label] for label in labels[is_known].tolist()]
        numbers[is_new] = own
        first_labels = labels[is_new][firsts]
        for n in np.flatnonzero(first_labels).tolist():
            of_labels[int(first_labels[n])] = n_numbered + n
        n_numbered += len(distinct)
    return numbering


def count_parameters(numbering: Blocks) -> int:
    """The number of estimated parameters, which is the length of their vector."""
    return 1 + max(int(numbers.max(initial=-1)) for numbers in numbering.values())


def to_vector(blocks: Blocks, numbering: Blocks) -> Floats:
    """The values of the estimated parameters."""
    values = np.zeros(count_parameters(numbering) + 1)  # the last takes all that is not estimated
    # Of tied values the first is written last.
    for name, numbers in reversed(numbering.items()):
        values[numbers.ravel()[::-1]] = blocks[name].ravel()[::-1]
    return values[:-1]


def from_vector(
    vector: Floats, like: Parameters, table: ParameterTable, numbering: Blocks
) -> Parameters:
    """The parameters that have these values, and whose numbered blocks obey the table.

    `like` gives the signs of tied slopes, and the entries that are neither numbered nor fixed.
    """
    padded, blocks, old = np.append(vector, 0), {}, like.blocks
    for name, numbers in numbering.items():
        values = table.values[name]
        is_fixed = (table.statuses[name] == FIXED) & ~np.isnan(values) & (name != "dif")
        if name == "covariances" and not table.is_structured:
            is_fixed = np.zeros(values.shape, bool)  # those are correlations, and these are not
        estimates = padded[numbers]
        if name == "loadings":
            estimates = estimates * slope_signs(like, numbering)
        blocks[name] = np.where(numbers >= 0, estimates, np.where(is_fixed, values, old[name]))
    if "dif" in blocks and table.by_group.any():
        blocks["dif"] = _with_own_values(blocks, table)
    return like.with_blocks(blocks)


def slope_signs(parameters: Parameters, numbering: Blocks) -> Floats:
    """−1 for the slopes that are the opposite of their parameter, and otherwise 1; shape (J, K)."""
    slopes = np.append(to_vector(parameters.blocks, {"loadings": numbering["loadings"]}), 0)
    return np.where(slopes[numbering["loadings"]] * parameters.loadings < 0, -1.0, 1.0)


def at_places(slopes: NDArray, intercepts: NDArray) -> NDArray:
    """The items' shared entries along the places of an effect, with zero for the shift."""
    return np.hstack([slopes, np.zeros((len(slopes), 1), slopes.dtype), intercepts])


def label_sources(table: ParameterTable) -> tuple[NDArray[np.intp], ...]:
    """For the items' own values, the flat places (G, J, K + C) that follow another, and that one.

    Those are the effects whose label is that of a shared parameter or of an earlier effect. A
    shared parameter counts as the reference group's own.
    """
    labels = table.shared_labels["dif"].copy()
    labels[0] = at_places(table.shared_labels["loadings"], table.shared_labels["intercepts"])
    _, firsts, which = np.unique(labels.ravel(), return_index=True, return_inverse=True)
    followers = np.flatnonzero((labels.ravel() > 0) & (firsts[which] != np.arange(labels.size)))
    followers = followers[followers >= labels[0].size]
    return followers, firsts[which[followers]]


def _with_own_values(blocks: Blocks, table: ParameterTable) -> Floats:
    """The effects, of which those that follow from a group's own value or label are worked out."""
    shared = np.broadcast_to(
        at_places(blocks["loadings"], blocks["intercepts"]), blocks["dif"].shape
    )
    fixed = table.values["dif"]
    effects = np.where(np.isnan(fixed), blocks["dif"], fixed - shared)
    followers, sources = label_sources(table)
    effects.flat[followers] = (shared + effects).flat[sources] - shared.flat[followers]
    return effects
