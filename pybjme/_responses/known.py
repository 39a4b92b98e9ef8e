"""Reading items whose categories are known beforehand, as those of an item bank are.

Such an item keeps every category, whether or not anybody chose it, and is an item even if all its
answers are the same. `known` is the codebook that has them.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from pybjme._files.cells import fold
from pybjme._responses.answers import Answers
from pybjme._responses.codebook import Codebook
from pybjme._responses.selection import Columns


class KnownCategories(NamedTuple):
    """A value for the option `categories`: the user's own, with a codebook of known items."""

    declared: Any
    known: Codebook


def declare_known(
    columns: list[Answers], known: Codebook, names: Sequence[Hashable]
) -> set[Answers]:
    """Give the columns of known items their missing codes, and their key or order. Return them.

    `names` are those of all the table's columns. A key or an order that the user gave holds
    instead. So do a column's own levels if its answers are none of the known ones.
    """
    positions = Columns(names)
    item_at = {positions.get(item): j for j, item in enumerate(known.items)}
    marked = {column for column in columns if column.position in item_at}
    for column in marked:
        j = item_at[column.position]
        column.remove([value for value in column.counts if value in known.missing_of(j)])
        if column.right or column.order_is_given:
            continue
        key = known.keys.get(known.items[j])
        if key and not column.scale.isdisjoint(_only_options(key.right + key.wrong)):
            column.right = key.right
        elif not column.outside(known.categories[j]):
            column.order, column.order_is_given = known.categories[j], True
    return marked


def _only_options(options: tuple) -> set:
    """Those options of a multiple-choice item that cannot be its scores; all, if it has no other.

    A column without any of them was scored already.
    """
    folded = set(map(fold, options))
    return folded - {0, 1} or folded


def keep_constant(columns: set[Answers]) -> None:
    """Give categories to those of the known items whose answers are all the same.

    With its parameters known, such an item still says something about the respondents.
    """
    for column in columns:
        if len(column.counts) == 1:
            column.categories = (0, 1) if column.right else tuple(column.order or column.counts)
