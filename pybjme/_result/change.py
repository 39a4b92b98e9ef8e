"""The table of each respondent's change, which fits and banks share, and the rows that it lacks.

There are N respondents, T waves and K factors. `is_measured` (N, T, K) marks the waves that count
for a factor, because one of its own items was answered. The first of those is the *baseline*.
"""

from typing import Any

import numpy as np
import pandas as pd

from pybjme._assessment.change import RELIABLE_FROM, Changes, baselines_and_later
from pybjme._model.table import Marks
from pybjme._responses.waves import Occasions
from pybjme._result.differing import differing_items
from pybjme._result.record import Record
from pybjme._wording import count, listing, show


def change_table(
    changes: Changes, is_measured: Marks, occasions: Occasions, factors: pd.Index
) -> pd.DataFrame:
    """The table of the `changes` since the baselines, with their errors and verdicts."""
    baselines, has_row = baselines_and_later(is_measured)
    places: Any = np.nonzero(has_row)
    levels: Any = [occasions.respondents, occasions.wave_index, factors]
    index = pd.MultiIndex(levels, list(places), names=["respondent", "wave", "factor"])
    table = pd.DataFrame({"change": changes.values[places], "se": changes.errors[places]}, index)
    firsts = np.broadcast_to(baselines, has_row.shape)[places]
    table["is_reliable"] = table.change.abs() > RELIABLE_FROM * table.se
    table["baseline"] = occasions.wave_index[firsts]
    if changes.may_be_pull is not None:
        table["is_reliable"] &= ~changes.may_be_pull[places]
    if changes.n_items is not None:
        table["n_items_baseline"] = changes.n_items[places[0], firsts, places[2]]
        table["n_items"] = changes.n_items[places]
    return table


def about_lost_rows(
    is_measured: Marks, respondents: pd.Index, factors: pd.Index, has_shifted: bool = False
) -> list[str]:
    """The messages that name those without any row, and by factor those who lack some."""
    messages = []
    is_absent = baselines_and_later(is_measured)[1].sum(axis=(1, 2)) == 0
    if is_absent.any():
        messages.append(
            f"There is no change for {count(int(is_absent.sum()), 'respondent')} without answers "
            f"to a factor's own items at two waves: {listing(respondents[is_absent], 6)}."
        )
    is_skipped = is_measured.any(axis=2, keepdims=True) & ~is_measured
    has_lost = is_skipped.any(axis=1) & ~is_absent[:, None]
    losses = [
        f"{show(factor)} for {count(int(lost.sum()), 'respondent')} "
        f"({listing(respondents[lost], 6)})"
        for factor, lost in zip(factors, has_lost.T, strict=True)
        if lost.any()
    ]
    if losses:
        messages.append(
            "A wave does not count for a factor if none of the items that load most on it was "
            f"answered. So there are fewer rows of {'; '.join(losses)}."
        )
    return [
        message + " Items that have shifted do not count." * has_shifted for message in messages
    ]


def change_of_fit(record: Record) -> pd.DataFrame:
    """The table `Fit.change` of a record with waves, without its warnings."""
    waves, factors = record.waves, pd.Index(record.factors, tupleize_cols=False)
    assert waves is not None
    return change_table(waves.change, waves.is_measured, waves.occasions, factors)


def about_lost_rows_of_fit(record: Record) -> list[str]:
    """The warnings that go with `change_of_fit`."""
    waves, factors = record.waves, pd.Index(record.factors, tupleize_cols=False)
    assert waves is not None
    has_shifted = bool(differing_items(record))
    return about_lost_rows(waves.is_measured, waves.occasions.respondents, factors, has_shifted)
