"""The table of the items that have shifted between waves.

An *instance* is one item at one wave, and the *whole* model has the instances as its items. An
instance is compared with the item's earliest one.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtr

from pybjme._assessment.shifts import shift_sizes
from pybjme._integration.delta_method import propagated
from pybjme._kernels.layout import Floats
from pybjme._model.chain import item_numbers
from pybjme._model.waves import shifted_items
from pybjme._naming import intercept_names
from pybjme._result.record import Record

_COLUMNS = "item wave parameter estimate se effect_size factor term p_value p_adjusted".split()  # noqa: SIM905


def shift_table(
    record: Record, covariance_of: Callable[[NDArray[np.intp]], Floats]
) -> pd.DataFrame:
    """The table `Fit.dif` of a fit over waves.

    `covariance_of` gives the covariance of the whole model's parameters with some numbers. A
    shifted item has a row for each difference that is significant among those of its wave, by
    Bonferroni's rule, and in any case one for the clearest.
    """
    assert record.waves is not None
    layout, whole = record.waves.layout, record.waves.whole
    sizes = shift_sizes(layout, whole.parameters, whole.sizes, record.control)
    values, numbers = whole.parameters.item_values_by_group[0], item_numbers(whole.numbering)
    rows: list[dict[str, Any]] = []
    for j in np.flatnonzero(shifted_items(layout, whole.table)).tolist():
        instances = np.flatnonzero(layout.items == j)
        labels, weights = zip(*_differences(record, instances), strict=True)
        is_estimated = numbers[instances].ravel() >= 0
        covariance = covariance_of(numbers[instances].ravel()[is_estimated])
        estimates = np.array(weights) @ values[instances].ravel()
        errors = propagated(np.array(weights)[:, is_estimated], covariance)
        with np.errstate(invalid="ignore"):  # a threshold that two waves share
            z = np.abs(estimates / errors)
        p_values = 2 * stdtr(whole.design_df, -z)
        is_listed = p_values < record.control.flag_level * (len(instances) - 1) / len(labels)
        is_listed[np.nan_to_num(z).argmax()] = True
        for n in np.flatnonzero(is_listed):
            instance, parameter, factor, term = labels[n]
            wave = record.waves.occasions.waves[layout.waves[instance]]
            figures = [estimates[n], errors[n], sizes[instance], factor, term, p_values[n]]
            row = [record.codebook.items[j], wave, parameter, *figures, record.waves.tests[j, 3]]
            rows.append(dict(zip(_COLUMNS, row, strict=True)))
    numeric = ["estimate", "se", "effect_size", "p_value", "p_adjusted"]
    return pd.DataFrame(rows, columns=_COLUMNS, dtype=object).astype(dict.fromkeys(numeric, float))


def _differences(record: Record, instances: NDArray[np.intp]) -> Iterator[tuple[tuple, Floats]]:
    """Yield each way in which an item's later `instances` can differ from its first.

    A way has the labels (instance, parameter, factor, term), and weights on the slopes and
    intercepts of all these instances, one after another. The "intercept" is the shift of the linear
    predictor that is closest to the change of the intercepts, and a "threshold" what that leaves.
    """
    assert record.waves is not None
    layout, parameters = record.waves.layout, record.waves.whole.parameters
    first, n_factors, n_traits = instances[0], parameters.n_factors, len(record.factors)
    is_threshold = parameters.kinds.is_estimated[first] & ~parameters.kinds.is_asymptote[first]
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
