"""The questionnaire that the paper analyses, from the R package that distributes it."""

from dataclasses import dataclass

import pandas as pd

from pybjme.r import load_data

__all__ = ["Questionnaire", "load_spi"]

_BIG_FIVE = {
    "Agree": "Agreeableness",
    "Consc": "Conscientiousness",
    "Neuro": "Neuroticism",
    "Extra": "Extraversion",
    "Open": "Openness",
}


@dataclass(frozen=True)
class Questionnaire:
    """Answers, with the scales that the items were written for.

    Attributes
    ----------
    responses : DataFrame, shape (N, J)
    key : DataFrame, shape (J, K)
        1 where an item belongs to a scale, and 0 elsewhere.
    labels : dict
        Each item's text. That of a reverse-scored item ends in "(R)".
    """

    responses: pd.DataFrame
    key: pd.DataFrame
    labels: dict[str, str]


def load_spi(facets: bool = False) -> Questionnaire:
    """The SAPA Personality Inventory (Condon, 2018): 4,000 complete sets of answers, coded 1 to 6.

    The data come from R's psychTools, so this needs R, that package and rpy2. The items are grouped
    by scale, and those that the scale reverses are reverse-scored.

    Parameters
    ----------
    facets : bool
        False gives the paper's 70 items, 14 for each of agreeableness, conscientiousness,
        neuroticism, extraversion and openness. True gives all 135, five for each of 27 facets.

    Returns
    -------
    Questionnaire
    """
    answers, keys, dictionary = (
        load_data(name, "psychTools") for name in ("spi", "spi.keys", "spi.dictionary")
    )
    # Each scale lists its items, with "-" before those that it reverses.
    if facets:
        scales = {name: keys[name] for name in keys if name not in _BIG_FIVE}
    else:
        scales = {_BIG_FIVE[name]: keys[name] for name in keys if name in _BIG_FIVE}
    responses, labels = {}, {}
    for entry in (entry for entries in scales.values() for entry in entries):
        item = entry.removeprefix("-")
        responses[item] = answers[item]
        labels[item] = dictionary.loc[item, "item"].strip()
        if entry.startswith("-"):
            responses[item] = 7 - answers[item]
            labels[item] += " (R)"
    key = pd.DataFrame(0, list(responses), list(scales))
    for scale, entries in scales.items():
        key.loc[[entry.removeprefix("-") for entry in entries], scale] = 1
    return Questionnaire(pd.DataFrame(responses).reset_index(drop=True).astype(int), key, labels)
