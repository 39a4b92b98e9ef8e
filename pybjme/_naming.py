"""Names: those made up for items, factors and intercepts, and matching two tables by them."""

from collections.abc import Hashable

import pandas as pd

from pybjme._errors import InputError
from pybjme._wording import listing

GENERAL = "General"  # the name of a general factor


def item_names(n_items: int) -> list[Hashable]:
    """The default names of items: item1, item2, and so on."""
    return [f"item{j + 1}" for j in range(n_items)]


def factor_names(n_factors: int) -> list[Hashable]:
    """The default names of factors: F1, F2, and so on."""
    return [f"F{k + 1}" for k in range(n_factors)]


def facet_names(traits: list[Hashable]) -> tuple[Hashable, ...]:
    """Name each facet after its trait, with a running number within that trait.

    `traits` has the name of each facet's trait, so F1, F1, F2 gives F1.1, F1.2, F2.1.
    """
    return tuple(f"{trait}.{traits[: f + 1].count(trait)}" for f, trait in enumerate(traits))


def intercept_names(n_intercepts: int) -> list[Hashable]:
    """The names of an item's intercepts: d1, d2, and so on, as in R's mirt."""
    return [f"d{c + 1}" for c in range(n_intercepts)]


def in_item_order(table: pd.DataFrame, items: pd.Index, name: str) -> pd.DataFrame:
    """Put the table's rows in the order of `items`, if they have exactly those names.

    If both sides are named and the table has only some of the items, it is refused under its
    `name`. In any other case it is returned as it stands, to be matched by position.
    """
    if set(table.index) == set(items):
        return table.loc[items]
    are_named = not any(isinstance(index, pd.RangeIndex) for index in (table.index, items))
    absent = items.difference(table.index, sort=False)
    if are_named and 0 < len(absent) < len(items):
        raise InputError(
            f"There is no row for {listing(absent)} in {name}. Use the same item names on both "
            "sides, or give an array to match the rows by position."
        )
    return table
