"""The sums behind a fit's distractors, and what is read from them.

There are J items and K factors. `_assessment/distractors.py` explains the O places of an item, the
rest score and the B bands.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.distractors import OptionFigures, option_sums, rival_options
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._responses import Responses
from pybjme._responses.codebook import Category, Key
from pybjme._responses.parts import map_parts, recode
from pybjme._result.record import Record

_FEWEST_BANDS, _MOST_BANDS, _BAND_SIZE = 3, 10, 100  # the last is in respondents


def choice_sums(responses: Responses, record: Record) -> dict[str, Floats]:
    """The `sums` (J, O, 4 + B) of those who chose each option, and the bands' mean scores.

    Those are the `centres`, shape (K, B). The sums are zero for an item without a key.
    """
    choices, items = responses.choices, record.codebook.items
    if choices is None:
        raise InputError("The chosen options were not kept. Fit the data again to get them.")
    column_of = {item: column for column, item in enumerate(choices.items)}
    keyed = [j for j, item in enumerate(items) if item in column_of]
    keys = [record.codebook.keys[items[j]] for j in keyed]
    parts = choices.parts
    if (columns := [column_of[items[j]] for j in keyed]) != list(range(len(column_of))):
        parts = recode(parts, columns, (range(1, len(key.options) + 2) for key in keys))

    weights = record.scores.answered * (1.0 if responses.weights is None else responses.weights)
    scores = np.where(weights[:, None] > 0, record.scores.means[:, : len(record.factors)], 0.0)
    n_bands = int(np.clip(record.n_respondents / _BAND_SIZE, _FEWEST_BANDS, _MOST_BANDS))
    edges, centres = zip(*(_bands(column, weights, n_bands) for column in scores.T), strict=True)
    width = max((len(key.options) for key in keys), default=0) + 2
    sums = np.zeros((len(items), width, 4 + n_bands))
    if keyed:
        work = partial(
            option_sums,
            is_right=_option_masks(record, width)[0][keyed],
            factors=main_factor_numbers(record)[keyed],
            edges=np.array(edges),
        )
        ends = np.cumsum([part.n_rows for part in parts])[:-1]
        sums[keyed] = sum(map_parts(work, parts, np.split(weights, ends), np.split(scores, ends)))
    return {"sums": sums, "centres": np.array(centres)}


def _bands(scores: Floats, weights: Floats, n_bands: int) -> tuple[Floats, Floats]:
    """The edges (B − 1,) that cut the scores into bands of equal weight, and the bands' means."""
    order = np.argsort(scores)
    below = weights[order].cumsum()
    edges = scores[order][np.searchsorted(below, below[-1] * np.arange(1, n_bands) / n_bands)]
    bands = np.searchsorted(edges, scores)
    sizes = np.bincount(bands, weights, n_bands)
    return edges, np.bincount(bands, weights * scores, n_bands) / np.where(sizes > 0, sizes, np.nan)


def main_factor_numbers(record: Record) -> NDArray[np.intp]:
    """The factor on which each item loads most, or the first if it loads on none; shape (J,)."""
    return np.abs(record.on_unit_scale.standardized).argmax(axis=1)


def _option_masks(record: Record, width: int) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which of the items' `width` places are right options, and which wrong ones; each (J, O)."""
    codebook = record.codebook
    is_right, is_wrong = np.zeros((2, len(codebook.items), width), bool)
    for j, item in enumerate(codebook.items):
        if (key := codebook.keys.get(item)) and len(key.options) + 2 <= width:
            is_right[j, : len(key.options)] = [option in key.right for option in key.options]
            is_wrong[j, : len(key.options)] = ~is_right[j, : len(key.options)]
    return is_right, is_wrong


def named_places(key: Key, sums: Floats) -> dict[int, Category]:
    """The name of each place of one item that is shown, from the item's `sums` (O, 4 + B).

    The item's own options are shown, omissions if they count as wrong, and stray marks and missing
    answers if there are any.
    """
    counts = sums[:, 4:].sum(axis=1)
    if not counts.any():
        return {}
    names = {
        place: option
        for place, option in enumerate(key.options)
        if option not in key.foreign or counts[place] > 0
    }
    if key.omitted:
        names[len(key.options)] = "omitted"
    if counts[-1] > 0:
        names[len(counts) - 1] = "missing"
    return names


class Rival(NamedTuple):
    """A wrong option that does better than the key, and how each correlates with the rest score."""

    item: Hashable
    option: Category
    correlation: float
    right: tuple[Category, ...]
    key_correlation: float  # the highest among the right options; NaN if nobody chose them


def rivals_of(record: Record, sums: Floats) -> list[Rival]:
    """The wrong options that do better than their item's key, by the `sums` of `choice_sums`."""
    is_right, is_wrong = _option_masks(record, sums.shape[1])
    correlations = OptionFigures.of(sums).correlations
    rivals = []
    for j, place in rival_options(sums, is_right, is_wrong, record.control.flag_level).items():
        item = record.codebook.items[j]
        key = record.codebook.keys[item]
        of_key = float(np.fmax.reduce(correlations[j, is_right[j]]))
        rivals.append(Rival(item, key.options[place], correlations[j, place], key.right, of_key))
    return rivals
