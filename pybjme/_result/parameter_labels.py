"""What users see each estimated parameter called.

The parameters come in named blocks, such as "loadings". `record.numbering` gives each entry of a
block its position in the vector of estimated parameters, or −1 if it is not estimated. Entries that
are held equal share a number.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pybjme._model.blocks import BLOCKS, FACTOR_BLOCKS
from pybjme._model.table import TIED
from pybjme._naming import intercept_names
from pybjme._result.record import Record

_LABELS = ["parameter", "item", "factor", "factor_2", "term", "group"]


def place_labels(record: Record) -> list[tuple[str, Hashable, Hashable]]:
    """The labels (kind, factor, intercept) of the places on the last axis of the block "dif".

    A group can change an item's "slope" on each factor, shift all its intercepts together
    ("intercept"), or change one of them ("threshold"), in that order. A label that does not apply
    is None.
    """
    parameters, factors = record.parameters, record.all_factors
    return [
        *(("slope", factor, None) for factor in factors),
        ("intercept", None, None),
        *(("threshold", None, term) for term in intercept_names(parameters.intercepts.shape[1])),
    ]


def _is_in_all_groups(mask: np.ndarray) -> bool:
    """Whether a mask whose first axis is the group has a true entry in every group."""
    return bool(mask.reshape(len(mask), -1).any(axis=1).all())


def is_regressed(record: Record) -> np.ndarray:
    """Whether each of the model's variables has a predictor in any group."""
    table = record.table
    predictors = np.hstack([table.in_any_group("paths"), table.in_any_group("regression").T])
    return predictors.sum(axis=1) > 0


def _covariance_kind(record: Record, group: int, first: int, second: int) -> str:
    """What `Fit.parameters` calls the entry of the block "covariances" for two variables.

    The diagonal holds variances, and a regressed outcome's is called total, lest it be taken for
    the residual's. In a model without structure, a pair has a correlation in the
    reference group and a covariance in the others. With structure, it has a residual covariance if
    either variable loads on a second-order factor, a residual correlation if either is regressed,
    and otherwise a correlation.
    """
    table, pair = record.table, [first, second]
    if first == second:
        is_outcome = first >= table.n_variables - table.n_outcomes
        return "total_variance" if is_outcome and is_regressed(record)[first] else "variance"
    if not table.is_structured:
        return "covariance" if group else "correlation"
    if table.is_present("second_order")[group, pair].any():
        return "residual_covariance"
    has_predictor = table.is_present("paths")[group, pair].any()
    if table.has_regressions or table.banked.any():
        has_predictor |= table.is_present("regression")[group][:, pair].any()
    return "residual_correlation" if has_predictor else "correlation"


def parameter_labels(record: Record) -> pd.DataFrame:
    """A table that says what each estimated parameter is, in the order of their numbers.

    Its columns are `parameter`, `item`, `factor`, `factor_2`, `term` and `group`, with None where
    one does not apply. The index joins them in a name such as "slope[item3, F1]". A parameter that
    several entries share is labelled after the first of them.
    """
    axes = _axis_labels(record)
    kinds, _, terms = zip(*place_labels(record), strict=True)
    rows: list[dict[str, Hashable]] = []
    for block, numbers in record.numbering.items():
        distinct, firsts, counts = np.unique(numbers, return_index=True, return_counts=True)
        # A label can give a block a number that an earlier one has.
        is_new = distinct >= len(rows)
        for first, n_entries in zip(firsts[is_new], counts[is_new], strict=True):
            place = np.unravel_index(first, numbers.shape)
            row = _entry_labels(block, place, axes)
            row |= _labels_if_shared(record, block, place, n_entries, row["factor"])
            if block == "covariances":
                row["parameter"] = _covariance_kind(record, *map(int, place))
            elif block == "intercepts" and record.parameters.kinds.is_asymptote[place]:
                row |= {"parameter": "guessing", "term": None}
            elif block == "paths":
                row |= {"factor_2": None, "term": row["factor_2"]}
            elif block == "dif":
                row["parameter"] = f"dif_{kinds[place[2]]}"
                row["term"] = terms[place[2]]
            rows.append(row)
    index = [
        f"{kind}[{', '.join(str(label) for label in labels if label is not None)}]"
        for kind, *labels in map(dict.values, rows)
    ]
    return pd.DataFrame(rows, pd.Index(index, name="name"), _LABELS, dtype=object)


def _axis_labels(record: Record) -> dict[str, tuple[str, Any]]:
    """For each kind of axis of a block: the column that names a position on it, and the names."""
    parameters = record.parameters
    factors = [factor for _, factor, _ in place_labels(record)]
    answers = range(1, parameters.shares.shape[1])
    return {
        "item": ("item", record.codebook.items),
        "threshold": ("term", intercept_names(parameters.intercepts.shape[1])),
        "factor": ("factor", factors),
        "place": ("factor", factors),
        "group": ("group", record.grouping.groups.labels if record.grouping else [None]),
        "variable": ("factor", record.variables),
        "covariate": ("term", record.terms.names if record.terms else None),
        "class": ("term", ["random", *(f"answer {c} throughout" for c in answers)]),
    }


def _entry_labels(
    block: str, place: tuple[Any, ...], axes: dict[str, tuple[str, Any]]
) -> dict[str, Hashable]:
    """The row of labels for the entry of a block at the index `place`.

    `axes` gives each kind of axis its column and its names. A second factor goes into the column
    "factor_2", and the columns that no axis fills are None.
    """
    row: dict[str, Hashable] = dict.fromkeys(_LABELS)
    row["parameter"] = BLOCKS[block].label
    for axis, position in zip(BLOCKS[block].axes, place, strict=True):
        column, names = axes[axis]
        if column == "factor" and row["factor"] is not None:
            column = "factor_2"
        row[column] = names[position]
    return row


def _labels_if_shared(
    record: Record, block: str, place: tuple[Any, ...], n_entries: int, factor: Hashable
) -> dict[str, Hashable]:
    """The labels to replace if several items or groups share the parameter at `place` of a block.

    Equal slopes are named by the model's label and by no item. A parameter of all items, or of all
    groups, names none of them. `n_entries` entries of the block hold the parameter, and `factor` is
    the one that it belongs to.
    """
    table, numbers = record.table, record.numbering[block]
    label = table.shared_labels[block][place]
    if block == "loadings" and table.named and label and n_entries > 1 and not record.layout:
        return {"item": None, "term": table.named.labels[label - 1].name}
    if table.statuses[block][place] == TIED and factor not in record.facets:
        # A tied one is that of all items or all groups. That of a pair is its first item's.
        return {BLOCKS[block].axes[0]: None}
    if label and block in FACTOR_BLOCKS and _is_in_all_groups(numbers == numbers[place]):
        return {"group": None}
    return {}
