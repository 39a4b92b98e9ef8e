"""Tables that put items into sets, such as factors or facets, with a row for each membership."""

import pandas as pd

from pybjme._errors import InputError


def header_of(table: pd.DataFrame) -> list[str]:
    """The names of a table's columns, stripped and in lower case."""
    return [str(column).strip().lower() for column in table.columns]


def sets_in(table: pd.DataFrame, kind: str, name: str, layout: str) -> dict[str, list[str]]:
    """Map each set in the column `kind` to its entries in the column "item", all as stripped text.

    Empty rows are dropped, and a row with only one of the two is refused. An error calls the table
    `name`, and `layout` tells the user what it should look like.
    """
    header = header_of(table)
    if absent := [column for column in (kind, "item") if header.count(column) != 1]:
        raise InputError(f"{name} has no single column named {absent[0]}. {layout}")
    cells = table.set_axis(header, axis=1)[[kind, "item"]].dropna(how="all")
    sets: dict[str, list[str]] = {}
    for owner, item in cells.itertuples(index=False):
        if pd.isna(owner) or pd.isna(item):
            lacking = f"no item for {owner}" if pd.isna(item) else f"no {kind} for {item}"
            raise InputError(f"{name} has {lacking}. Fill that cell in, or remove its row.")
        sets.setdefault(str(owner).strip(), []).append(str(item).strip())
    return sets
