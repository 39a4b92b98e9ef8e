"""A stage's response styles and general factor, to and from its part of the document."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._result.record import Careless, Record
from pybjme._saving.archive import Reader
from pybjme._styles.careless import CarelessClasses, common_scale


def styles_to_json(record: Record, arrays: Callable[..., dict[str, str]]) -> dict[str, Any]:
    """The fields that a plain fit lacks."""
    saved: dict[str, Any] = {"has_general": True} if record.table.has_general else {}
    if record.parameters.has_acquiescence:
        saved["acquiescence_slope"] = record.parameters.acquiescence_slope
        means, errors, _ = record.scores
        saved |= arrays(acquiescence=means[:, -1], acquiescence_se=errors[:, -1])
    if record.careless:
        classes, probabilities, rest = record.careless
        saved |= arrays(careless=probabilities, careless_constant=classes.constant)
        saved |= {"careless_random": classes.random, "careless_rest": rest}
    return saved


def styles_from_json(record: Record, saved: dict[str, Any], reader: Reader) -> Record:
    """The record of the traits, with those fields added."""

    def by_respondent(name: str) -> Any:
        return reader.array(saved[name], "f", (len(record.index),))

    record = replace(
        record, table=replace(record.table, has_general=bool(saved.get("has_general")))
    )
    if slope := float(saved.get("acquiescence_slope", 0)):
        means, errors, _ = record.scores
        means = np.column_stack([means, by_respondent("acquiescence")])
        errors = np.column_stack([errors, by_respondent("acquiescence_se")])
        record = replace(
            record,
            parameters=record.parameters.with_acquiescence(slope),
            table=record.table.with_acquiescence(),
            scores=record.scores._replace(means=means, errors=errors),
        )
    if "careless" in saved:
        n_answers = common_scale(record.parameters.n_categories)
        constant = reader.array(saved["careless_constant"], "f", (n_answers,))
        classes = CarelessClasses(float(saved["careless_random"]), constant)
        if not (min(classes.random, *constant) >= 0 and classes.random + constant.sum() < 1):
            raise ValueError("the careless classes' shares are no shares")
        careless = Careless(classes, by_respondent("careless"), float(saved["careless_rest"]))
        record = replace(record, careless=careless)
    return record
