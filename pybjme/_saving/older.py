"""What a fit from before release 0.4 lacks, from what it has."""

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
    """With the answer scales that those releases took, and that any saved sums rest on.

    An item with whole numbers that lacked one end of the most usual range had that range.
    """
    ends = [tuple(pair) for pair in codebook.as_numbers()[1].T.tolist()]
    low, high = Counter(ends).most_common(1)[0][0]
    assumed: dict[Hashable, tuple[Value, ...]] = {
        item: (int(low), int(high))
        for item, codes, own in zip(codebook.items, codebook.categories, ends, strict=True)
        if len(codes) > 2
        and all(type(code) is int for code in codes)
        and own == (codes[0], codes[-1])
        and own in ((low + 1, high), (low, high - 1))
    }
    return replace(codebook, assumed=assumed)


def migrated(record: Record, figures: dict[str, Any]) -> tuple[Record, dict[str, Any]]:
    """With the coverage of the scales, and a warning if the saved sums are known to be wrong."""
    # It scores new respondents as it scored its own.
    record = replace(record, control=replace(record.control, exact_scores_up_to=0))
    if "sum_scores" not in figures:
        return record, figures
    n_answered, n_items = figures["sum_scores"]["n_answered"], np.count_nonzero(record.keys, axis=0)
    possible = np.maximum((n_answered > 0).sum(axis=0) * n_items, 1)
    coverage = {
        "shares": n_answered.sum(axis=0) / possible,
        "n_complete": (n_answered == n_items).sum(axis=0) + 0.0,
        "item_rest": np.full(record.keys.shape, np.nan),
    }
    if items := _miscounted(record):
        message = Message(
            f"Release 0.3 saved this fit, and may have miscounted the answers to {listing(items)} "
            "in its sum scores, scales and item statistics. Fit the data again to get those."
        )
        record = replace(record, warnings=(*record.warnings, message))
    return record, figures | {"coverage": coverage}


def _miscounted(record: Record) -> list[Any]:
    """Text items that lack an answer or state its number, and keyed items that were reversed."""
    book, loadings = record.codebook, record.on_unit_scale.loadings
    answers = {frozenset(map(fold, codes)) for codes in book.categories}
    found = []
    for j, (item, codes) in enumerate(zip(book.items, book.categories, strict=True)):
        if item in book.keys:
            is_wrong = (loadings[j] * record.keys[j]).min() < 0
        elif any(isinstance(code, str) for code in codes):
            numbers = [stated_number(code) for code in codes]
            is_wrong = None not in numbers and numbers != list(range(1, len(codes) + 1))
            is_wrong |= any(frozenset(map(fold, codes)) < others for others in answers)
        else:
            is_wrong = False
        if is_wrong:
            found.append(item)
    return found
