"""Reading a survey's weights, clusters and strata."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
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


def survey_of(options: Options, who: Respondents, known: Survey | None = None) -> Survey | None:
    """What the options say of the design, added to what is `known`."""
    given = {name: value for name in DESIGN if (value := vars(options)[name]) is not None}
    if not given:
        return known
    arrays: dict[str, Any] = {}
    for name, value in given.items():
        position = column_named(value, name, who.source)
        if name == "sampling_weights":
            arrays[name] = weights_of(value, who, name)
        else:
            arrays[name] = _numbered(name, value, position, who)
    return replace(known or Survey(), **arrays)


def _numbered(name: str, given: object, position: int | None, who: Respondents) -> Numbers:
    """Numbers that follow the labels' order, and so are the same for any order of the rows."""
    noun, source = {"clusters": "cluster", "strata": "stratum"}[name], who.source
    place: Place
    if position is not None and source:
        column, place = source.column(position), source.place
    else:
        column, place = pd.Series(who.from_array(given, noun, name)), who.place
    numbers, spellings = pd.factorize(column)
    labels = as_labels(spellings)
    if source:
        source.about.log.warnings += about_spellings(f"Some {name}", labels.unique())
    merged = pd.factorize(labels.astype(str), sort=True)[0]
    numbers = np.append(np.where(labels.isna(), -1, merged), -1)[numbers]
    if numbers.min() < 0:
        raise InputError(
            f"The {noun} is missing in {count((numbers < 0).sum(), 'row')}, first in "
            f"{place(int(numbers.argmin()))}. Give every respondent a {noun}; one who was sampled "
            "alone gets a cluster of their own."
        )
    return numbers if position is None else who.from_column(numbers, noun)
