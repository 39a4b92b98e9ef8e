"""The items that have shifted between waves, and those that the search could not free.

An *instance* is one item at one wave, and the *whole* model has the instances as its items. An
instance is compared with the item's earliest one.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtr

from pybjme._assessment.shifts import most_freed, shift_sizes
from pybjme._integration.delta_method import propagated
from pybjme._kernels.layout import Floats
from pybjme._model.chain import items_jacobian
from pybjme._model.waves import shifted_items
from pybjme._naming import intercept_names
from pybjme._result.record import Record

_COLUMNS = ["item", "wave", "group", "parameter", "estimate", "se", "effect_size"]
_COLUMNS += ["factor", "term", "p_value", "p_adjusted"]


def shift_table(
    record: Record, covariance_of: Callable[[NDArray[np.intp]], Floats]
) -> pd.DataFrame:
    """The table `Fit.dif` of a fit over waves.

    `covariance_of` gives the covariance of the whole model's parameters with some numbers. A
    shifted item has a row for each difference that is significant among those of its wave, by
    Bonferroni's rule, and in any case one at the wave where it has shifted most.
    """
    assert record.waves is not None
    layout, whole = record.waves.layout, record.waves.whole
    sizes = shift_sizes(layout, whole.parameters)
    values = whole.parameters.item_values_by_group  # (G, I, D)
    jacobian = items_jacobian(whole.parameters, whole.table, whole.numbering, whole.n_parameters)
    places = np.arange(values.size).reshape(values.shape)
    groups = whole.grouping.groups.labels if whole.grouping else (None,)
    rows: list[dict[str, Any]] = []
    for j in np.flatnonzero(shifted_items(layout, whole.table)).tolist():
        instances = np.flatnonzero(layout.items == j)
        ways = list(_differences(record, instances))
        of_way = np.array([weights for _, weights in ways])
        weights = np.kron(np.eye(len(groups)), of_way)
        labels: list[Any] = [(group, *way) for group in groups for way, _ in ways]
        estimates = weights @ values[:, instances].ravel()
        gradients = weights @ jacobian[places[:, instances].ravel()]
        used = np.flatnonzero(gradients.any(axis=0))
        errors = propagated(gradients[:, used], covariance_of(used))
        z = np.abs(np.divide(estimates, errors, out=np.zeros(len(errors)), where=errors != 0))
        p_values = 2 * stdtr(whole.design_df, -z)
        is_listed = p_values < record.control.flag_level * (len(instances) - 1) / len(labels)
        # Where a wave lacks a category, all its differences have huge errors.
        of_largest = [label[1] == instances[np.abs(sizes[instances]).argmax()] for label in labels]
        if not is_listed[of_largest].any():
            is_listed[np.where(of_largest, np.nan_to_num(z), -1).argmax()] = True
        for n in np.flatnonzero(is_listed):
            group, instance, parameter, factor, term = labels[n]
            where = record.codebook.items[j], record.waves.occasions.waves[layout.waves[instance]]
            figures = estimates[n], errors[n], sizes[instance], factor, term, p_values[n]
            row = [*where, group, parameter, *figures, record.waves.tests[j, 3]]
            rows.append(dict(zip(_COLUMNS, row, strict=True)))
    numeric = ["estimate", "se", "effect_size", "p_value", "p_adjusted"]
    table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object).astype(dict.fromkeys(numeric, float))
    return table if whole.grouping else table.drop(columns="group")


def short_factors(record: Record) -> list[Hashable]:
    """The factors with one or two repeated items, of which the search can free none."""
    assert record.waves is not None
    limits = most_freed(record.waves.layout, record.parameters.traits.loadings != 0)
    return [record.factors[k] for k in np.flatnonzero(limits == 0)]


def held_shifts(record: Record) -> tuple[list[Hashable], list[Hashable]]:
    """The items whose test is significant but that had to stay equal, and the factors at fault.

    Freeing such an item would have left no majority of that factor's items equal.
    """
    assert record.waves is not None
    layout, has_slope = record.waves.layout, record.parameters.traits.loadings != 0
    is_shifted = shifted_items(layout, record.waves.whole.table)
    is_full = has_slope[is_shifted].sum(axis=0) >= most_freed(layout, has_slope)
    is_significant = record.waves.tests[:, 3] < record.control.flag_level
    is_held = has_slope & is_full & (is_significant & ~is_shifted)[:, None]
    items = [record.codebook.items[j] for j in np.flatnonzero(is_held.any(axis=1))]
    return items, [record.factors[k] for k in np.flatnonzero(is_held.any(axis=0))]


def _differences(record: Record, instances: NDArray[np.intp]) -> Iterator[tuple[tuple, Floats]]:
    """Yield each way in which an item's later `instances` can differ from its first.

    A way has the labels (instance, parameter, factor, term), and weights on the slopes and
    intercepts of all these instances, one after another. The "intercept" is the shift of the linear
    predictor that is closest to the change of the intercepts, and a "threshold" what that leaves.
    """
    assert record.waves is not None
    layout, parameters = record.waves.layout, record.waves.whole.parameters
    first, n_factors, n_traits = instances[0], parameters.n_factors, len(record.factors)
    is_threshold = parameters.is_estimated_threshold[first]
    multiples = parameters.kinds.eta_multiples[first] * is_threshold
    shift = multiples / (multiples @ multiples)
    ways: list[tuple[str, Any, Floats]] = [("intercept", None, shift)]
    if is_threshold.sum() > 1:
        rests = np.eye(len(shift)) - np.outer(multiples, shift)
        names = intercept_names(len(shift))
        ways += [("threshold", names[c], rests[c]) for c in np.flatnonzero(is_threshold)]

    shape = len(instances), n_factors + len(shift)
    for later, instance in enumerate(instances[1:], start=1):
        for parameter, term, on_intercepts in ways:
            weights = np.zeros(shape)
            weights[later, n_factors:], weights[0, n_factors:] = on_intercepts, -on_intercepts
            yield (instance, parameter, None, term), weights.ravel()
        for k in np.flatnonzero(record.parameters.traits.loadings[layout.items[first]]):
            weights = np.zeros(shape)
            weights[[later, 0], layout.waves[[instance, first]] * n_traits + k] = 1, -1
            yield (instance, "slope", record.factors[k], None), weights.ravel()
