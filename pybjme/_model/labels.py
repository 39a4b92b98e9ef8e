"""The values of a model's labels, and of the quantities that it defines from them with `:=`."""

import numpy as np

from pybjme._kernels.layout import Floats
from pybjme._model.definitions import evaluate_all
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import at_places


def label_values(parameters: Parameters, table: ParameterTable) -> dict[str, float]:
    """By name. A label on an effect stands for the group's own slope or threshold."""
    assert table.named is not None
    shared = at_places(parameters.loadings, parameters.intercepts)
    blocks, labels = parameters.blocks | {"dif": shared + parameters.dif}, table.named.labels
    values: dict[str, float] = {}
    for block, numbers in table.labels.items():
        for number, value in zip(numbers[numbers > 0], blocks[block][numbers > 0], strict=True):
            name, sign = labels[number - 1]
            values.setdefault(name, sign * value)
    return values


def defined_values(parameters: Parameters, table: ParameterTable) -> Floats:
    """Evaluate each of the model's `:=` definitions at the estimates; NaN if it is not finite."""
    assert table.named is not None
    values = np.array(evaluate_all(table.named.definitions, label_values(parameters, table)))
    return np.where(np.isfinite(values), values, np.nan)
