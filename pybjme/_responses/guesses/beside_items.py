"""Guess which columns of data to be scored may be items under a wrong name."""

from collections.abc import Collection

from pybjme._files.cells import Value, fold, parse
from pybjme._responses.guesses.names import Names, ends_in_id, has_hint, is_unnamed
from pybjme._responses.sources import TableSource


def possible_items(source: TableSource, others: list[int], answers: Collection[Value]) -> list[int]:
    """Return those of the columns at the positions `others` that are not plainly something else.

    A column is something else if its name says so, or if it is empty. So is one that is not
    numbered as items are, and whose cells are mostly not among the items' `answers`. The source is
    tallied for this, and must be tallied again for its items.
    """
    if not others:
        return []
    names = Names(source.names, source.about)

    def is_named_otherwise(j: int) -> bool:
        """Whether the name of column j is that of ids, metadata or a background variable."""
        name = source.names[j]
        is_hinted = has_hint(name) and not names.in_series[j]
        return bool(names.rules_out(j) or ends_in_id(name) or is_unnamed(name) or is_hinted)

    doubtful = [j for j in others if not is_named_otherwise(j)]
    if not doubtful:
        return []
    known = set(map(fold, answers))
    possible = []
    for j, tally in zip(doubtful, source.tally(doubtful), strict=True):
        cells = [
            (value, n) for cell, n in tally.counts.items() if (value := parse(cell)) is not None
        ]
        n_answers = sum(n for value, n in cells if fold(value) in known)
        is_like_item = not tally.many and 2 * n_answers >= sum(n for _, n in cells)
        if cells and (names.numbered[j] or is_like_item):
            possible.append(j)
    return possible
