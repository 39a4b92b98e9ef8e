"""The values of a model's labels, and of the quantities that it defines from them with `:=`."""

import numpy as np

from pybjme._kernels.layout import Floats
from pybjme._model.definitions import evaluate_all
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import in_effect_layout


def label_values(parameters: Parameters, table: ParameterTable) -> dict[str, float]:
    """The estimate of each label, by name: its first parameter's value times the label's sign.

    A label in the block `dif` stands for the group's whole slope or threshold, which is the shared
    value plus the group's effect.
    """
    assert table.named is not None
    shared_values = in_effect_layout(parameters.loadings, parameters.intercepts)
    blocks = parameters.blocks | {"dif": shared_values + parameters.dif}
    values: dict[str, float] = {}
    for block, numbers in table.labels.items():
        is_labelled = numbers > 0
        for number, value in zip(numbers[is_labelled], blocks[block][is_labelled], strict=True):
            name, sign = table.named.labels[number - 1]
            values.setdefault(name, sign * value)
    return values


def defined_values(parameters: Parameters, table: ParameterTable) -> Floats:
    """Evaluate each of the model's `:=` definitions at the estimates; NaN if it is not finite."""
    assert table.named is not None
    values = np.array(evaluate_all(table.named.definitions, label_values(parameters, table)))
    return np.where(np.isfinite(values), values, np.nan)
