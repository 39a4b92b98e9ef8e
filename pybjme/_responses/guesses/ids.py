"""Guess which column holds the respondents' ids."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pybjme._files.table import Log
from pybjme._limits import MAX_WAVES
from pybjme._responses.guesses.names import ends_in_id, has_hint, is_id_name, is_unnamed
from pybjme._responses.respondents import as_labels
from pybjme._responses.sources import TableSource
from pybjme._wording import arg, count, listing, show

_WAVE_NAME = re.compile(
    "wave|time|occasion|visit|session|week|month|year|phase|period|round|follow|event|assessment",
    re.IGNORECASE,
)


def label_respondents(
    source: TableSource,
    given: int | None,
    others: list[int],
    likely: list[int],
    *,
    is_scoring: bool = False,
) -> tuple[pd.Index, Hashable | None]:
    """Return the respondents' labels, and the name of the column that they come from, or None.

    That is the column at the position `given`; or else the table's index, if it is more than row
    numbers; or else the best id column among the `others` that are not items, of which the `likely`
    ones are known to look like ids. Failing all, the labels are the row numbers. The table's log
    gets a note of the column, and a warning of blank or repeated ids. Beside a column of waves
    ids may repeat, and a fit is then told of its option.
    """
    if given is None and not source.is_numbered:
        return source.index, None
    names, log = source.names, source.about.log
    named = [j for j in others if is_id_name(names[j])]
    first = [0] if 0 in others and not has_hint(names[0]) else []
    unsure = [j for j in others if ends_in_id(names[j])] + sorted({*likely, *first})
    unsure.sort(key=lambda j: is_unnamed(names[j]))
    for j in dict.fromkeys(named + unsure) if given is None else [given]:
        labels = as_labels(source.column(j))
        labels.name = names[j]
        wave = _wave_column(source, labels) if j == given or j in named else None
        if wave is not None and not is_scoring:
            log.warnings.append(
                f"The ids in {show(names[j])} repeat, once for each value of {show(wave)}. Each "
                "row was kept as a respondent of its own. If these are the same people on several "
                f"occasions, fit with {arg.waves(wave)} and {arg.respondent(names[j])}."
            )
        if j == given or (j in named and labels.nunique() > len(labels) / 2):
            _warn_of_bad_ids(labels, log, may_repeat=wave is not None)
        elif not _are_ids(labels, j in likely or ends_in_id(names[j]) or is_unnamed(names[j])):
            continue
        log.notes.append(f"Respondents are labelled by {show(names[j])}.")
        return labels.rename(None) if is_unnamed(names[j]) else labels, names[j]
    return source.index, None


def _wave_column(source: TableSource, ids: pd.Index) -> Hashable | None:
    """Return the name of a column that is called like a wave and tells repeated `ids` apart."""
    if ids.is_unique:
        return None
    for j, name in enumerate(source.names):
        if _WAVE_NAME.search(str(name)) and name != ids.name:
            waves = source.column(j).to_numpy()
            n_repeats = pd.DataFrame({"id": ids, "wave": waves}).duplicated().sum()
            if pd.Series(waves).nunique() <= MAX_WAVES and 2 * n_repeats < ids.duplicated().sum():
                return name
    return None


def _are_ids(labels: pd.Index, likely: bool) -> bool:
    """Return whether a column can hold ids: whole numbers or text, all present and different.

    Unless the column is `likely` to hold ids anyway, numbers must also rise through at least twelve
    rows, and text must look like "p017".
    """
    if labels.hasnans or not labels.is_unique:
        return False
    if labels.dtype.kind in "iu":
        return likely or (len(labels) > 11 and labels.is_monotonic_increasing)
    is_text = labels.inferred_type == "string"
    return is_text and (likely or all(re.fullmatch(r"[^\W\d][\w-]*\d", s) for s in labels[:50]))


def _warn_of_bad_ids(labels: pd.Index, log: Log, may_repeat: bool) -> None:
    """Add a warning to the log if some ids are blank, and one if some repeat that may not."""
    if n_blank := int(np.sum(labels.isna())):
        log.warnings.append(f"{show(labels.name)} is blank for {count(n_blank, 'respondent')}.")
    if not may_repeat and len(repeated := labels[labels.duplicated()].dropna().unique()):
        log.warnings.append(
            f"{show(labels.name)} repeats the ids {listing(repeated, 6)}. Each row was kept as a "
            "respondent of its own; remove any that were entered twice."
        )
