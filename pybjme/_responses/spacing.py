"""The scores of partial credit items, whose model depends on the distance between answers."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from pybjme._errors import InputError
from pybjme._files.table import Log
from pybjme._limits import MAX_CATEGORIES
from pybjme._responses.parts import recode
from pybjme._responses.read import with_remarks
from pybjme._responses.responses import Responses
from pybjme._wording import arg, listing, show

_SHOWN = 6


def with_declared_spacing(responses: Responses, scored: Sequence[int]) -> Responses:
    """Give the `scored` items back the inner categories of their scales that nobody chose.

    `scored` has the positions of the partial credit items. A scale counts if it was declared, or
    assumed for text. The restored categories are recorded as the codebook's `unused`, and the
    answers are renumbered. They are warned of, and so are undeclared codes that are unevenly
    spaced.
    """
    book = responses.codebook
    log = Log()
    categories = list(book.categories)
    unused = {}
    uneven = []
    for j in scored:
        item, chosen = book.items[j], book.categories[j]
        if item in book.scales or (item in book.assumed and isinstance(chosen[0], str)):
            scale = book.whole_scale(j)
            categories[j] = scale[scale.index(chosen[0]) : scale.index(chosen[-1]) + 1]
            if len(categories[j]) > MAX_CATEGORIES:
                raise InputError(
                    f"The scale of {show(item)} has {len(categories[j])} steps, and the limit is "
                    f"{MAX_CATEGORIES}. Merge some, and list the rest in {arg.categories}."
                )
            if gaps := tuple(code for code in categories[j] if code not in chosen):
                unused[item] = gaps
        elif len({b - a for a, b in pairwise(c for c in chosen if type(c) is int)}) > 1:
            uneven.append(f"{show(item)} ({listing(chosen)})")
    if uneven:
        log.warnings.append(
            f"The codes of these partial credit items are unevenly spaced: {_some(uneven)}. They "
            "were scored 0, 1, 2, ... in their order. To keep the distances, list every possible "
            f"score in {arg.categories}, also those that nobody has."
        )
    if unused:
        lacked = _some([f"{listing(gaps)} in {show(item)}" for item, gaps in unused.items()])
        log.warnings.append(
            f"Nobody has the score {lacked}. The scale's spacing is kept. The intercept of such a "
            "score cannot be estimated, and is NaN."
        )
        pairs = zip(book.categories, categories, strict=True)
        codes = ([new.index(code) + 1 for code in old] for old, new in pairs)
        parts = recode(responses.parts, list(range(len(categories))), codes)
        book = replace(book, categories=tuple(categories), unused=unused)
        responses = replace(responses, codebook=book, parts=parts)
    return with_remarks(responses, log)


def _some(texts: list[str]) -> str:
    """Join the first `_SHOWN` texts with semicolons, and say how many more there are."""
    shown = texts[:_SHOWN]
    if len(texts) > _SHOWN:
        shown.append(f"and {len(texts) - _SHOWN} more")
    return "; ".join(shown)
