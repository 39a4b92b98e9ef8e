"""Columns of numbers that are written with a mark between their thousands."""

import re
from collections.abc import Iterable
from typing import Any

from pybjme._files.cells import tidy


def without_thousands_marks(cells: Iterable[Any]) -> tuple[dict[str, str], str | None]:
    """Read a column's distinct cells, such as "1,250", as all together show them to be meant.

    Returns a dict from each cell that has thousands marks to its text without them, which is empty
    if the column has no such marks. Second comes a cell whose comma may as well be a decimal one,
    if the others do not tell, or else None.
    """
    texts = {cell: tidy(cell) for cell in cells if isinstance(cell, str)}
    for mark, decimal in ((",", "."), (".", ","), (" ", ""), ("'", ""), ("’", "")):
        unsigned = {cell: text.lstrip("+-−") for cell, text in texts.items() if text[-1:].isdigit()}
        marked = {cell: text for cell, text in unsigned.items() if mark in text}
        fraction = rf"([{decimal or '.,'}]\d*)?"
        grouped = re.compile(rf"[1-9]\d{{0,2}}([{mark}]\d{{3}})+{fraction}")
        if not marked or not all(map(grouped.fullmatch, marked.values())):
            continue
        # With three decimals to every number, none would be written as 935 or as 935.5.
        bare = [text for text in unsigned.values() if mark not in text]
        is_thousands = (
            not decimal
            or any(text.count(mark) > 1 or decimal in text for text in marked.values())
            or any(re.fullmatch(rf"[1-9]\d\d{fraction}", text) for text in bare)
        )
        if is_thousands:
            return {cell: texts[cell].replace(mark, "") for cell in marked}, None
        if mark == ",":
            return {}, next(iter(marked))
    return {}, None
