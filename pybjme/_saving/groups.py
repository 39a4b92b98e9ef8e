"""A stage's groups, to and from its part of the document."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._integration.information import GroupErrors, StandardErrors
from pybjme._model.prior import LatentPrior
from pybjme._responses.groups import Groups
from pybjme._result.record import Grouping, Record
from pybjme._saving.archive import Reader
from pybjme._saving.labels import label_from_json, label_to_json


def groups_to_json(
    record: Record, errors: StandardErrors | None, arrays: Callable[..., dict[str, str]]
) -> dict[str, Any]:
    """The fields that a fit without groups lacks."""
    if record.grouping is None:
        return {}
    (groups, sizes, equal_means), parameters = record.grouping, record.parameters
    saved: dict[str, Any] = {
        "group_labels": [label_to_json(label) for label in groups.labels],
        "group_column": label_to_json(groups.column),
    }
    saved |= arrays(
        groups=groups.numbers.astype(np.int16),
        group_sizes=sizes,
        group_means=parameters.prior.means,
        group_covariances=parameters.prior.covariances,
        equal_means=equal_means,
        dif=parameters.dif,
    )
    if errors is not None and errors.groups is not None:
        means, covariances, dif = errors.groups
        saved |= arrays(group_means_se=means, group_covariances_se=covariances, dif_se=dif)
    return saved


def groups_from_json(
    record: Record, figures: dict[str, Any], saved: dict[str, Any], reader: Reader
) -> tuple[Record, dict[str, Any]]:
    """The record and the figures of the reference group, with those fields added."""
    if "group_labels" not in saved:
        return record, figures
    labels = tuple(map(label_from_json, saved["group_labels"]))
    g, (j, k) = len(labels), record.parameters.loadings.shape

    def floats(name: str, *shape: int) -> Any:
        return reader.array(saved[name], "f", shape).astype(np.float64)

    def with_suffix(suffix: str) -> tuple[Any, Any, Any]:
        shapes = {"group_means": (g, k), "group_covariances": (g, k, k), "dif": (g, j, k + 1)}
        means, covariances, dif = (floats(name + suffix, *shape) for name, shape in shapes.items())
        return means, covariances, dif

    numbers = reader.array(saved["groups"], "i", (len(record.index),)).astype(np.intp)
    means, covariances, dif = estimates = with_suffix("")
    if not all(np.isfinite(values).all() for values in estimates):
        raise ValueError("an estimate of a group is not finite")
    if g < 2 or not np.isin(numbers, range(g)).all() or np.linalg.eigvalsh(covariances).min() <= 0:
        raise ValueError("the groups or their covariances are impossible")
    groups = Groups(labels, numbers, label_from_json(saved["group_column"]))
    record = replace(
        record,
        parameters=replace(record.parameters, prior=LatentPrior(means, covariances), dif=dif),
        table=record.table.in_groups(g, dif.any(axis=(0, 2))),
        grouping=Grouping(groups, floats("group_sizes", g), floats("equal_means", g, k)),
    )
    if "dif_se" in saved:
        errors = figures["standard_errors"]._replace(groups=GroupErrors(*with_suffix("_se")))
        figures = figures | {"standard_errors": errors}
    return record, figures
