"""What the option `model` said of a fit, to and from the fields of a stage."""

from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._integration.uncertainty import Uncertainty
from pybjme._limits import MAX_FACTORS
from pybjme._model.parameters import Parameters
from pybjme._model.paths import PathModel
from pybjme._model.table import Named, ParameterTable
from pybjme._result.record import Record
from pybjme._saving.archive import Fields
from pybjme._saving.labels import label_from_json, label_to_json
from pybjme._saving.surveys import Arrays


def named_to_json(record: Record, found: Uncertainty | None, arrays: Arrays) -> dict[str, Any]:
    """Its keys, its equal slopes and its paths."""
    if (named := record.table.named) is None:
        return {}
    saved: dict[str, Any] = {"is_key": named.is_key, "tie_labels": named.labels}
    saved |= arrays(keys=named.keys.astype(np.int8), ties=named.ties.astype(np.int32))
    if (paths := named.paths) is not None:
        saved["second_order"] = list(map(label_to_json, paths.names))
        saved |= arrays(path_numbers=paths.numbers.astype(np.int32), path_values=paths.values)
        errors = None if found is None else found.errors["covariances"]
        saved |= arrays(paths=record.parameters.paths, covariances_se=errors)
    return saved


def named_from_json(
    saved: Fields, parameters: Parameters, table: ParameterTable
) -> tuple[Parameters, ParameterTable]:
    """For a model of one group, whose paths are left at zero."""
    shape, paths = (len(parameters.loadings), len(table.having("trait"))), None
    keys, ties = (saved.array(name, *shape, kinds="i") for name in ("keys", "ties"))
    labels = tuple(map(str, saved["tie_labels"]))
    if "second_order" in saved:
        names = tuple(map(label_from_json, saved["second_order"]))
        n = shape[1] + len(names)
        numbers = saved.array("path_numbers", 2, n, n, kinds="i").astype(np.intp)
        if n > 2 * MAX_FACTORS or not -1 <= numbers.min() <= numbers.max() < n * n:
            raise ValueError("the paths are impossible")
        paths = PathModel(names, numbers, saved.array("path_values", 2, n, n))
        parameters = replace(parameters, paths=np.zeros((1, paths.n_paths)), path_model=paths)
    if not 0 <= ties.min() <= ties.max() <= len(labels):
        raise ValueError("a slope has a label that does not exist")
    named = Named(
        keys.astype(np.float64), ties.astype(np.intp), labels, paths, bool(saved["is_key"])
    )
    return parameters, table.with_named(named)
