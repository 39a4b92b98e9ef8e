"""The tables and fields of a fit over waves, in R's shapes.

R has no index of several levels, so a table's respondent, group, wave and factor become its first
columns. An *occasion* is one respondent at one wave, and the *whole* model has all waves at once.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._responses import Responses
from pybjme._responses.instances import at_wave
from pybjme._result.record import Record
from pybjme.r._values import Tagged, strings


def r_waves(waves: Any) -> Tagged:
    """The waves as R's numbers or dates if they are such, and otherwise as text."""
    names = pd.Index(waves, tupleize_cols=False)
    if isinstance(names, pd.DatetimeIndex) and names.tz is None and names.is_normalized:
        days = (names - pd.Timestamp(0)).days.to_numpy(float)
        return Tagged(days, {"class": "Date"})
    return Tagged(names.to_numpy() if names.dtype.kind in "iuf" else strings(names), {})


def wave_column(labels: Any, waves: Any) -> Tagged:
    """A column of `labels` among the `waves`. Text becomes a factor, to keep the order of time."""
    numbers = pd.Index(waves, tupleize_cols=False).get_indexer(labels)
    names = r_waves(waves)
    if names.value.dtype == object:
        return Tagged(numbers + 1, {"levels": names.value, "class": "factor"})
    return Tagged(names.value[numbers], names.attributes)


def keyed_frame(table: pd.DataFrame, waves: Any, baseline: str | None = None) -> Tagged:
    """A table as an R data frame whose first columns are the levels of its index.

    `baseline` names any column that holds waves too.
    """
    keys: list[Any] = []
    for level, name in enumerate(table.index.names):
        labels = table.index.get_level_values(level)
        if name == "wave":
            keys.append(wave_column(labels, waves))
        elif name == "respondent" and labels.dtype.kind in "iuf":
            keys.append(labels.to_numpy())
        else:
            keys.append(strings(labels))
    columns = [*keys, *(column.to_numpy() for _, column in table.items())]
    if baseline is not None:
        columns[len(keys) + list(table).index(baseline)] = wave_column(table[baseline], waves)
    # The names are set apart from the columns, since a factor may be named like a level.
    names = strings([*table.index.names, *table.columns])
    attributes = {"class": "data.frame", "row.names": np.arange(1, len(table) + 1), "names": names}
    return Tagged(dict(enumerate(columns)), attributes)


def by_wave(value: Any, record: Record) -> Any:
    """Give R's shape to a table whose index has the waves. Any other value is returned as it is.

    One with the waves both ways stays a matrix, with the whole model's names such as "F1 @ 2".
    """
    if record.waves is None or not isinstance(value, pd.DataFrame):
        return value
    if "wave" not in value.index.names:
        return value
    if isinstance(value.columns, pd.MultiIndex):
        names = [at_wave(factor, wave) for wave, factor in value.columns]
        return pd.DataFrame(value.to_numpy(), names, names)
    return keyed_frame(value, record.waves.occasions.waves)


def counted_from_one(responses: Responses) -> Responses:
    """Responses with waves whose ids are Python's row numbers, with R's in their place."""
    occasions = responses.occasions
    assert occasions is not None
    occasions = replace(occasions, respondents=occasions.respondents + 1)
    return replace(responses, occasions=occasions, index=occasions.index)
