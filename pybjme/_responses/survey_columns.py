"""Parse a survey's clusters and strata, and cut or combine designs. N counts the respondents."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._responses import guesses
from pybjme._responses.declared import DeclaredMissing
from pybjme._responses.raw_column import NOUNS, RawColumn
from pybjme._responses.respondents import Respondents, as_labels
from pybjme._responses.survey import Numbers, Survey
from pybjme._wording import count


def parse_units(
    column: RawColumn,
    option: str,
    respondents: Respondents,
    declared: DeclaredMissing,
    needed: NDArray[np.bool_],
) -> Numbers:
    """Return each respondent's number among the "clusters" or "strata" (`option`), shape (N,).

    The numbers follow the labels' order as text, and so are the same for any order of the rows.
    A respondent without a label gets −1, and is refused if they are in the mask `needed`.
    """
    noun = NOUNS[option]
    cells = declared.blanked(column) if column.is_in_table else column.cells
    spelling_of_cell, spellings = pd.factorize(cells)
    labels = as_labels(spellings)
    if respondents.source:
        respondents.source.about.log.warnings += guesses.about_spellings(
            f"Some {option}", labels.unique()
        )
    ranks = pd.factorize(labels.astype(str), sort=True)[0]
    # A blank cell has the spelling −1, which picks the appended −1.
    numbers = np.append(np.where(labels.isna(), -1, ranks), -1)[spelling_of_cell]
    is_lacking = (numbers < 0) & column.mask_of_cells(needed, respondents)
    if is_lacking.any():
        place = column.place(respondents)
        raise InputError(
            f"The {noun} is missing in {count(is_lacking.sum(), 'row')}, first in "
            f"{place(int(is_lacking.argmax()))}. Give every respondent a {noun}; one who was "
            "sampled alone gets a cluster of their own."
        )
    return respondents.from_column(numbers, noun) if column.is_in_table else numbers


def survey_of_rows(survey: Survey, kept: NDArray[np.bool_]) -> Survey:
    """Return the design of the respondents in the mask `kept`, with the clusters of all the others.

    A respondent who is left out and has no cluster or stratum (−1) counts as never sampled.
    """
    was_sampled = np.ones(len(kept), bool)
    for numbers in (survey.clusters, survey.strata):
        if numbers is not None:
            was_sampled &= numbers >= 0
    sampled: dict[str, Any] = {name: values[was_sampled] for name, values in survey.given.items()}
    return replace(survey, **sampled).of_rows(kept[was_sampled])


def merged_survey(earlier: Survey, later: Survey) -> Survey:
    """Return the `earlier` design, with the weights, clusters or strata that the `later` gives."""
    has_new_units = later.clusters is not None or later.strata is not None
    emptied = later.emptied if has_new_units else earlier.emptied
    return replace(earlier, **later.given, emptied=emptied)
