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
    """Number the parameters that a fit estimated, and give −1 to all others.

    Fixed parameters are not estimated, and nor is any parameter of a factor without slopes. A
    slope, effect or careless share that the data set to zero is not either, unless it has a label.
    """
    n_non_factors = table.n_variables - table.n_factors
    is_used = np.concatenate([parameters.in_use, np.ones(n_non_factors, bool)])

    def without_empty_factors(mask: NDArray, position: int, axis: Axis) -> NDArray:
        """Clear the mask at the factors without slopes, if this axis runs over factors."""
        if axis not in ("factor", "variable"):
            return mask
        broadcast_shape = (-1, *[1] * (mask.ndim - position - 1))
        return mask & is_used[: mask.shape[position]].reshape(broadcast_shape)

    is_not_fixed = {name: statuses != FIXED for name, statuses in table.statuses.items()}
    is_estimated = changed_along_axes(is_not_fixed, without_empty_factors)
    for name, block in BLOCKS.items():
        if block.is_sparse:
            is_estimated[name] &= (parameters.blocks[name] != 0) | (table.labels[name] > 0)
    return number_parameters(table, is_estimated)


def number_parameters(table: ParameterTable, masks: Blocks) -> Blocks:
    """Number the entries in the `masks` of some blocks from 0 on, and give −1 to the others.

    The blocks are taken in their order in `masks`. Tied parameters share a number, even across
    blocks, and so do the two places of a covariance. An effect whose label is that of an earlier
    parameter has no number, as it follows from the others.
    """
    numbering = {}
    number_of_label: dict[int, int] = {}
    n_numbered = 0
    for name, is_estimated in masks.items():
        numbers = np.full(is_estimated.shape, -1)
        numbering[name] = numbers
        if not is_estimated.any():
            continue
        labels = table.shared_labels[name] * is_estimated
        keys = _parameter_keys(name, table.statuses[name], labels)

        # An entry is new unless an earlier block has given its label a number.
        is_new = is_estimated
        if number_of_label:
            is_new = is_estimated & ~np.isin(labels, list(number_of_label))
        distinct_keys, first_entries, key_indices = np.unique(
            keys[is_new], return_index=True, return_inverse=True
        )
        new_numbers = n_numbered + key_indices
        if name == "dif":
            is_repeat = np.arange(len(new_numbers)) != first_entries[key_indices]
            new_numbers[is_repeat] = -1
        else:
            has_number = is_estimated & ~is_new
            numbers[has_number] = [number_of_label[label] for label in labels[has_number].tolist()]
        numbers[is_new] = new_numbers

        new_labels = labels[is_new][first_entries]
        for n in np.flatnonzero(new_labels).tolist():
            number_of_label[int(new_labels[n])] = n_numbered + n
        n_numbered += len(distinct_keys)
    return numbering


def _parameter_keys(name: str, statuses: NDArray, labels: NDArray) -> NDArray:
    """Give each entry of the block `name` a key, so that entries of one parameter share theirs.

    The keys also give the parameters' order: single entries first, then those with the status TIED,
    which are one parameter along the block's first axis, and then those with `labels`.
    """
    size = labels.size
    keys = np.arange(size).reshape(labels.shape)
    keys = np.where(statuses == TIED, size + keys[:1], keys)
    keys = np.where(labels > 0, 2 * size + labels, keys)
    if name == "covariances":
        keys = np.maximum(keys, keys.mT)
    return keys


def count_parameters(numbering: Blocks) -> int:
    """The number of estimated parameters, which is the length of their vector."""
    return 1 + max(int(numbers.max(initial=-1)) for numbers in numbering.values())


def to_vector(blocks: Blocks, numbering: Blocks) -> Floats:
    """Gather the numbered entries of the blocks into the vector of estimated parameters.

    Of entries that share a number, the first gives the value.
    """
    # A spare last element takes all entries with the number −1.
    vector = np.zeros(count_parameters(numbering) + 1)
    # Going backwards writes the first of several tied values last.
    for name, numbers in reversed(numbering.items()):
        vector[numbers.ravel()[::-1]] = blocks[name].ravel()[::-1]
    return vector[:-1]


def from_vector(
    vector: Floats, like: Parameters, table: ParameterTable, numbering: Blocks
) -> Parameters:
    """Scatter a vector of estimates into a copy of `like`, and impose the table's constraints.

    In the blocks that `numbering` has, numbered entries come from the vector and fixed ones from
    the table. `like` gives all other entries, and the signs of tied slopes.
    """
    padded = np.append(vector, 0)  # the spare element is read for the number −1
    blocks = {}
    for name, numbers in numbering.items():
        estimates = padded[numbers]
        if name == "loadings":
            estimates = estimates * slope_signs(like, numbering)
        # The table's values cannot be copied where they mean something else. In `dif` they are no
        # effects, and without structure they are correlations where the block has covariances.
        if name == "dif" or (name == "covariances" and not table.is_structured):
            unnumbered = like.blocks[name]
        else:
            fixed_values = table.values[name]
            is_fixed = (table.statuses[name] == FIXED) & ~np.isnan(fixed_values)
            unnumbered = np.where(is_fixed, fixed_values, like.blocks[name])
        blocks[name] = np.where(numbers >= 0, estimates, unnumbered)
    if "dif" in blocks and table.by_group.any():
        blocks["dif"] = _constrained_effects(blocks, table)
    return like.with_blocks(blocks)


def slope_signs(parameters: Parameters, numbering: Blocks) -> Floats:
    """The sign of each slope relative to the first slope with its number, shape (J, K).

    Tied slopes share only their absolute value. The result is −1 for a slope whose sign is the
    opposite of its parameter's in the vector, and 1 for all others.
    """
    numbers = numbering["loadings"]
    padded = np.append(to_vector(parameters.blocks, {"loadings": numbers}), 0)
    return np.where(padded[numbers] * parameters.loadings < 0, -1.0, 1.0)


def in_effect_layout(slopes: NDArray, intercepts: NDArray) -> NDArray:
    """Join slopes (J, K), a zero for the shift, and intercepts (J, C − 1) to shape (J, K + C)."""
    return np.hstack([slopes, np.zeros((len(slopes), 1), slopes.dtype), intercepts])


def label_sources(table: ParameterTable) -> tuple[NDArray[np.intp], ...]:
    """Find the groups' slopes and intercepts that must equal an earlier one with the same label.

    Returns two arrays of flat indices into the shape (G, J, K + C): those followers, and for each
    the first entry with its label, which is its source. A shared parameter counts as the entry of
    the reference group. It can be a source, but never a follower.
    """
    labels = table.shared_labels["dif"].copy()
    labels[0] = in_effect_layout(table.shared_labels["loadings"], table.shared_labels["intercepts"])
    flat_labels = labels.ravel()
    _, first_entries, label_indices = np.unique(flat_labels, return_index=True, return_inverse=True)
    sources = first_entries[label_indices]
    followers = np.flatnonzero((flat_labels > 0) & (sources != np.arange(labels.size)))
    followers = followers[followers >= labels[0].size]
    return followers, sources[followers]


def _constrained_effects(blocks: Blocks, table: ParameterTable) -> Floats:
    """Return the block `dif` with the effects that the table's values and labels determine.

    Where a group's slope or intercept is fixed, the effect is that value minus the shared one.
    Where it has the label of an earlier entry, the effect is that entry's whole value minus the
    shared one. All other effects stay as they are.
    """
    shared = in_effect_layout(blocks["loadings"], blocks["intercepts"])
    shared = np.broadcast_to(shared, blocks["dif"].shape)
    fixed_values = table.values["dif"]
    effects = np.where(np.isnan(fixed_values), blocks["dif"], fixed_values - shared)
    followers, sources = label_sources(table)
    effects.flat[followers] = (shared + effects).flat[sources] - shared.flat[followers]
    return effects
