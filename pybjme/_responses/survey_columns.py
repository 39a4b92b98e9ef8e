"""Reading a survey's weights, clusters and strata."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._responses.group_column import Declared
from pybjme._responses.options import Options
from pybjme._responses.respondents import (
    Place,
    Respondents,
    about_spellings,
    as_labels,
    column_named,
)
from pybjme._responses.survey import DESIGN, Numbers, Survey
from pybjme._responses.weights import weights_of
from pybjme._wording import count


def survey_of(
    options: Options, who: Respondents, declared: Declared, known: Survey | None = None
) -> Survey | None:
    """What the options say of the design, added to what is `known`."""
    if all(vars(options)[name] is None for name in DESIGN):
        return known
    design = options.design or Survey(**_clusters_and_strata(options, who, declared))
    weights = weights_of(options.sampling_weights, who, declared, "sampling_weights")
    design = replace(design, sampling_weights=weights)
    if known is None:
        return design
    has_new_units = design.clusters is not None or design.strata is not None
    return replace(known, **design.given, emptied=(design if has_new_units else known).emptied)


def design_of_kept(
    options: Options, who: Respondents, declared: Declared, kept: NDArray[np.bool_]
) -> Survey | None:
    """The clusters and strata of those who are `kept`, with the clusters that all the others had.

    A respondent who is left out and has no cluster or stratum counts as never sampled.
    """
    numbers = _clusters_and_strata(options, who, declared, kept)
    if not numbers:
        return None
    is_placed = np.all([own >= 0 for own in numbers.values()], axis=0)
    placed = {name: own[is_placed] for name, own in numbers.items()}
    return Survey(**placed).of_rows(kept[is_placed])


def _clusters_and_strata(
    options: Options, who: Respondents, declared: Declared, needed: NDArray[np.bool_] | None = None
) -> dict[str, Any]:
    given = {name: vars(options)[name] for name in ("clusters", "strata")}
    needed = np.ones(len(who.index), bool) if needed is None else needed
    return {
        name: _numbered(name, value, who, declared, needed)
        for name, value in given.items()
        if value is not None
    }


def _numbered(
    name: str, given: object, who: Respondents, declared: Declared, needed: NDArray[np.bool_]
) -> Numbers:
    """Numbers that follow the labels' order, and so are the same for any order of the rows.

    A respondent without a label gets −1, and is refused if they are `needed`.
    """
    noun, source = {"clusters": "cluster", "strata": "stratum"}[name], who.source
    position = column_named(given, name, source)
    place: Place
    if position is not None and source:
        column, place = declared.blanked(source, position), source.place
        needed = needed if who.owners is None else needed[who.owners]
    else:
        column, place = pd.Series(who.from_array(given, noun, name)), who.place
    numbers, spellings = pd.factorize(column)
    labels = as_labels(spellings)
    if source:
        source.about.log.warnings += about_spellings(f"Some {name}", labels.unique())
    merged = pd.factorize(labels.astype(str), sort=True)[0]
    numbers = np.append(np.where(labels.isna(), -1, merged), -1)[numbers]
    if (is_lacking := (numbers < 0) & needed).any():
        raise InputError(
            f"The {noun} is missing in {count(is_lacking.sum(), 'row')}, first in "
            f"{place(int(is_lacking.argmax()))}. Give every respondent a {noun}; one who was "
            "sampled alone gets a cluster of their own."
        )
    return numbers if position is None else who.from_column(numbers, noun)
