"""What a fit from before release 0.4 lacks, rebuilt from what it has.

The *figures* are the saved results that need the responses, by name. `record.keys`, of shape
(items, factors), is 1 or −1 where an item counts toward a factor's sum score, and else 0.
`codebook.keys` is another thing: the right options of the multiple-choice items.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._files.cells import Value, fold, stated_number
from pybjme._responses import Codebook
from pybjme._result.record import Record
from pybjme._wording import Message, listing


def with_their_scales(codebook: Codebook) -> Codebook:
    """Give the codebook the answer scales that releases up to 0.3 assumed, and saved sums rest on.

    They took the most common pair of lowest and highest answers as the usual range. An item with
    three or more whole numbers whose range fell short of that by one, at one end, was given it.
    """
    ends = [tuple(pair) for pair in codebook.as_numbers()[1].T.tolist()]
    low, high = Counter(ends).most_common(1)[0][0]
    assumed: dict[Hashable, tuple[Value, ...]] = {
        item: (int(low), int(high))
        for item, codes, item_ends in zip(codebook.items, codebook.categories, ends, strict=True)
        if len(codes) > 2
        and all(type(code) is int for code in codes)
        and item_ends == (codes[0], codes[-1])
        and item_ends in ((low + 1, high), (low, high - 1))
    }
    return replace(codebook, assumed=assumed)


def migrated(record: Record, figures: dict[str, Any]) -> tuple[Record, dict[str, Any]]:
    """Bring a stage from before release 0.4 up to date, and return its record and its figures.

    The record is set to score by the Gaussian posterior. If the stage has sum scores, the figure
    "coverage" is rebuilt from each respondent's number of answers on each scale: the share of items
    answered by those who answered any, and the number who answered all. Its item-rest correlations
    are NaN. A warning is added if the saved sums may be wrong.
    """
    # New respondents are then scored as the fitted ones were.
    record = replace(record, control=replace(record.control, exact_scores_up_to=0))
    if "sum_scores" not in figures:
        return record, figures
    n_answered = figures["sum_scores"]["n_answered"]  # by respondent and scale
    n_items = np.count_nonzero(record.keys, axis=0)  # of each scale
    possible = np.maximum((n_answered > 0).sum(axis=0) * n_items, 1)
    coverage = {
        "shares": n_answered.sum(axis=0) / possible,
        "n_complete": (n_answered == n_items).sum(axis=0) + 0.0,
        "item_rest": np.full(record.keys.shape, np.nan),
    }
    if items := _miscounted_items(record):
        message = Message(
            f"Release 0.3 saved this fit, and may have miscounted the answers to {listing(items)} "
            "in its sum scores, scales and item statistics. Fit the data again to get those."
        )
        record = replace(record, warnings=(*record.warnings, message))
    return record, figures | {"coverage": coverage}


def _miscounted_items(record: Record) -> list[Any]:
    """List the items whose answers release 0.3 may have miscounted in its sum scores.

    These are multiple-choice items that load against the direction of their scale; and items with
    text answers that are only some of another item's answers, or that state numbers other than 1,
    2, 3, ... in their order.
    """
    codebook, loadings = record.codebook, record.on_unit_scale.loadings
    answer_sets = {frozenset(map(fold, codes)) for codes in codebook.categories}
    miscounted = []
    for j, (item, codes) in enumerate(zip(codebook.items, codebook.categories, strict=True)):
        if item in codebook.keys:
            is_wrong = (loadings[j] * record.keys[j]).min() < 0
        elif any(isinstance(code, str) for code in codes):
            numbers = [stated_number(code) for code in codes]
            is_wrong = None not in numbers and numbers != list(range(1, len(codes) + 1))
            is_wrong |= any(frozenset(map(fold, codes)) < others for others in answer_sets)
        else:
            is_wrong = False
        if is_wrong:
            miscounted.append(item)
    return miscounted
