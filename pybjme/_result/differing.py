"""The items and facets that differ among a fit's groups or waves, as lists and tables."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pybjme._assessment.effect_sizes import effect_sizes
from pybjme._assessment.shifts import shift_sizes
from pybjme._model.waves import shifted_items
from pybjme._result.facets import facet_means
from pybjme._result.record import Record


def differing_facets(record: Record) -> pd.DataFrame:
    """The groups' means (rows) on those facets (columns) on which some group's is not zero."""
    assert record.grouping is not None
    groups = pd.Index(record.grouping.groups.labels, tupleize_cols=False)
    facets = pd.Index(record.facets, tupleize_cols=False)
    table = pd.DataFrame(facet_means(record), groups, facets)
    return table.loc[:, table.fillna(0).any()]


def differing_items(record: Record) -> list[Hashable]:
    """The items in which the search for DIF found an effect, among the groups or the waves."""
    if record.waves is not None:
        is_shifted = shifted_items(record.waves.layout, record.waves.whole.table)
        return [record.codebook.items[j] for j in np.flatnonzero(is_shifted)]
    if record.grouping is None:
        return []
    is_found = (np.asarray(record.parameters.dif) != 0) & ~record.table.by_group
    items = np.flatnonzero(is_found.any(axis=(0, 2)))
    return [record.codebook.items[j] for j in items]


def differing_by_size(record: Record) -> list[Hashable]:
    """The `differing_items`, from the one with the largest effect size down."""
    if not (differing := differing_items(record)):
        return []
    if record.waves is not None:
        items = record.waves.layout.items
        sizes = shift_sizes(record.waves.layout, record.waves.whole.parameters)
    else:
        items, sizes = np.nonzero(record.parameters.dif)[1], effect_sizes(record.parameters)
    largest = np.zeros(len(record.codebook.items))
    np.maximum.at(largest, items, np.abs(sizes))
    by_item = dict(zip(record.codebook.items, largest, strict=True))
    return sorted(differing, key=lambda item: -by_item[item])


def items_by_group(record: Record) -> list[Hashable]:
    """The items to which a named model gives parameters of their own in some group."""
    items = np.flatnonzero(record.table.by_group.any(axis=(0, 2)))
    return [record.codebook.items[j] for j in items]
