"""Reading items whose categories are known beforehand, as those of an item bank are.

Such an item keeps every category, whether or not anybody chose it, and is an item even if all its
answers are the same. `known` is the codebook that has them.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from pybjme._files.cells import Value, fold
from pybjme._files.table import Log
from pybjme._responses.answers import Answers, advise_missing, by_size, omitted_with
from pybjme._responses.codebook import BLANK, Codebook, as_code
from pybjme._responses.selection import Columns
from pybjme._wording import listing


class KnownCategories(NamedTuple):
    """A value for the option `categories`: the user's own, with what the model says of the items.

    That is any codebook of `known` items, the names of further columns that are surely items, and
    the codebook of any `earlier` fit whose answer scales are to be kept.
    """

    declared: Any
    known: Codebook | None = None
    named: tuple[Hashable, ...] = ()
    earlier: Codebook | None = None

    @classmethod
    def of(cls, categories: Any) -> "KnownCategories":
        """Wrap the option's value, unless it is wrapped already."""
        return categories if isinstance(categories, cls) else cls(categories)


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


def check_new_items(items: list[Answers], marked: set[Answers], known: Codebook, log: Log) -> None:
    """Warn of the known items' omitted and missing codes in the `items` that are not `marked`.

    There they are undeclared, and may be answers. In an item with a key they become `strays`.
    """
    of_omissions = {fold(code) for key in known.keys.values() for code in key.omitted}
    of_missing = {known.missing_of(j) for j in range(len(known.items))}
    omitted: dict[Answers, list[Value]] = {}
    missing: dict[Answers, list[Value]] = {}
    for column in items:
        if column in marked:
            continue
        codes = column.outside([*column.given_order, *column.right])
        if column.right:
            blanks = [BLANK] if column.tally.n_blank and BLANK not in column.omitted else []
            marks = [as_code(cell) for cell in column.removed if cell not in column.missing]
            if found := [code for code in [*codes, *blanks, *marks] if fold(code) in of_omissions]:
                omitted[column] = found
        others = [code for code in codes if code not in omitted.get(column, ())]
        if found := [code for code in others if any(code in listed for listed in of_missing)]:
            missing[column] = found
        if column.right:
            suspect = [*omitted.get(column, ()), *missing.get(column, ())]
            column.strays += tuple(code for code in suspect if code in column.counts)
    if not (having := omitted | missing):
        return
    shown = {code for by_item in (omitted, missing) for codes in by_item.values() for code in codes}
    cures = [omitted_with(omitted)] if omitted else []
    cures += [advise_missing(items, missing)] if missing else []
    log.warnings.append(
        "The bank's codes for omitted and missing answers apply only to its own items, but the new "
        f"items {listing((c.name for c in items if c in having), 6)} have "
        f"{listing(sorted(shown, key=by_size))} too. To read them alike, give "
        f"{' and '.join(cures)}."
    )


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
