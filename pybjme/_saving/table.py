"""The parameter table and the model of the factors, to and from the fields of a stage, by block.

For each block of parameters the table has three arrays, called its columns: the statuses, the fixed
values and the labels' numbers. A *structured* table constrains the factors' moments, and the
estimates of the factors' blocks are then saved as a fourth. `arrays(field=values, ...)` stores the
values that are not None in the archive, and returns the fields that name them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._model.blocks import BLOCKS, FACTOR_BLOCKS, Blocks
from pybjme._model.definitions import Definition
from pybjme._model.factor_model import FactorModel
from pybjme._model.labels import defined_values
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, TIED, Label, NamedStructure, ParameterTable
from pybjme._saving.archive import Arrays, Fields
from pybjme._saving.labels import label_from_json, label_to_json

# In these blocks a value that the table does not give is NaN, and in the others zero.
_NAN_BY_DEFAULT = ("intercepts", "dif")


def table_to_json(table: ParameterTable, factors: FactorModel, arrays: Arrays) -> dict[str, Any]:
    """Make the field "table", and for a named model also the fields that format 3 has for one.

    A block's values and labels are left out if they are the default throughout.
    """
    blocks: dict[str, dict[str, str]] = {}
    for name in BLOCKS:
        values, labels = table.values[name], table.labels[name]
        has_values = not np.isnan(values).all() if name in _NAN_BY_DEFAULT else values.any()
        has_estimates = table.is_structured and name in FACTOR_BLOCKS
        columns = {
            "statuses": table.statuses[name].astype(np.int8),
            "values": values if has_values else None,
            "labels": labels.astype(np.int32) if labels.any() else None,
            "estimates": factors.blocks[name] if has_estimates else None,
        }
        members = arrays(**{f"{name}_{column}": array for column, array in columns.items()})
        blocks[name] = {field.removeprefix(f"{name}_"): member for field, member in members.items()}
    document: dict[str, Any] = {"blocks": blocks, "is_structured": table.is_structured}
    if (named := table.named) is None:
        return {"table": document}
    document |= {
        "labels": named.labels,
        "definitions": named.definitions,
        "second_order": list(map(label_to_json, named.second_order)),
        **arrays(markers=named.markers.astype(np.int8), banked=named.banked),
        **arrays(carried=None if named.carried is None else named.carried.astype(np.int8)),
    }
    # Readers of format 3 take the equal slopes from `ties`.
    ties = table.shared_labels["loadings"][:, table.having("trait")].astype(np.int32)
    tie_labels = [label.name for label in named.labels] if ties.any() else []
    format_3_fields = {"is_key": named.is_key, "tie_labels": tie_labels}
    return (
        {"table": document} | format_3_fields | arrays(keys=named.keys.astype(np.int8), ties=ties)
    )


def table_from_json(
    saved: Fields, parameters: Parameters, n_outcomes: int
) -> tuple[Parameters, ParameterTable]:
    """Read and check the parameter table. Return the parameters and the table.

    `parameters` gives the sizes of the blocks. If the table is structured, their model of the
    factors is replaced by the one with the saved estimates.
    """
    document = Fields(saved["table"], saved.reader)
    named = _named_structure_from_json(saved, document, parameters) if "keys" in saved else None
    n_observed = 0 if parameters.observed is None else parameters.observed.means.shape[1]
    sizes = {
        "item": len(parameters.loadings),
        "threshold": parameters.intercepts.shape[1],
        "factor": parameters.n_factors,
        "place": parameters.dif.shape[2],
        "variable": parameters.n_factors + len(named.second_order if named else ()) + n_outcomes,
        "group": parameters.n_groups,
        "covariate": n_observed - n_outcomes,
        "class": parameters.shares.shape[1],
    }

    def column(
        field: str, kinds: str, dtype: type, names: tuple[str, ...] = tuple(BLOCKS)
    ) -> Blocks:
        """Read one column for the blocks `names`. Absent values and labels get their default."""
        blocks = {}
        for name in names:
            saved_block = Fields(document["blocks"][name], saved.reader)
            shape = [sizes[axis] for axis in BLOCKS[name].axes]
            if field in saved_block or field in ("statuses", "estimates"):
                blocks[name] = saved_block.array(field, *shape, kinds=kinds).astype(dtype)
            else:
                is_nan = field == "values" and name in _NAN_BY_DEFAULT
                blocks[name] = np.full(shape, np.nan if is_nan else 0, dtype)
        return blocks

    statuses = column("statuses", "i", np.int64)
    values = column("values", "f", np.float64)
    labels = column("labels", "i", np.int32)
    is_structured = bool(document["is_structured"])
    table = ParameterTable(
        parameters.kinds, parameters.roles, statuses, values, labels, n_outcomes, is_structured
    )
    table = replace(table, named=named)
    _check_table(table)
    if is_structured:
        estimates = column("estimates", "f", np.float64, FACTOR_BLOCKS)
        factors = FactorModel(
            table.n_factors, **estimates, observed=parameters.observed, n_outcomes=n_outcomes
        )
        parameters = replace(parameters, factors=factors)
    if named is not None and named.definitions:
        defined_values(parameters, table)  # which refuses all but arithmetic on the labels
    return parameters, table


def _named_structure_from_json(
    saved: Fields, document: Fields, parameters: Parameters
) -> NamedStructure:
    """Read a named model's keys, markers, second-order names, labels, definitions and bank items.

    `saved` is the stage, and `document` is its field "table".
    """
    n_items, n_traits = len(parameters.loadings), parameters.roles.count("trait")
    second_order = tuple(map(label_from_json, document["second_order"]))
    shape = n_items + n_traits, n_traits + len(second_order)
    carried = None
    if "carried" in document:
        carried = document.array("carried", n_items, 1 + n_traits, kinds="i").astype(np.float64)
    return NamedStructure(
        saved.array("keys", n_items, n_traits, kinds="i").astype(np.float64),
        bool(saved["is_key"]),
        document.array("markers", *shape, kinds="i").astype(np.float64),
        second_order,
        tuple(Label(str(name), int(sign)) for name, sign in document["labels"]),
        tuple(Definition(str(name), str(text)) for name, text in document["definitions"]),
        document.array("banked", n_items, kinds="b") if "banked" in document else None,
        carried,
    )


def _check_table(table: ParameterTable) -> None:
    """Raise `ValueError` for an unknown status or label, or for variables that have no model."""
    n_labels = len(table.named.labels) if table.named else 0
    for name in BLOCKS:
        statuses, labels = table.statuses[name], table.labels[name]
        if ((statuses < FIXED) | (statuses > TIED) | (labels < 0) | (labels > n_labels)).any():
            raise ValueError("a parameter has a status or a label that does not exist")
    if table.n_variables > table.n_factors and not table.is_structured:
        raise ValueError("the second-order factors or the outcomes have no model")
