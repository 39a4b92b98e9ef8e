"""For each row of the table of results, the check that holds it against its truth.

Importing a module enters its checks in `CHECKS`.
"""

from truth.checks import (
    banks,
    distractors,
    estimates,
    fixed,
    groups,
    guessing,
    model_fit,
    number_of_factors,
    respondents,
    scales,
    waves,
)
from truth.reference import CHECKS

__all__ = [
    "CHECKS",
    "banks",
    "distractors",
    "estimates",
    "fixed",
    "groups",
    "guessing",
    "model_fit",
    "number_of_factors",
    "respondents",
    "scales",
    "waves",
]
