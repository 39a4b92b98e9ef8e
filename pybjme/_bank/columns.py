"""What the columns of a table of item parameters hold, as other programs and pybjme name them."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import parse, tidy
from pybjme._wording import listing, show

SLOPE_PREFIX = "a_"  # before a factor's name
FACET_PREFIX = "facet_"
ACQUIESCENCE = "acquiescence"
ITEM_TYPE = "item_type"
GUESSING = "c"

# The stems of the columns that may be numbered, as in b1 and b2.
_NUMBERED = {
    "slope": "a|slope|alpha|discrimination|dscrmn",
    "difficulty": "b|cb|beta|difficulty|threshold|dffclt|extrmt|catgr",
    "intercept": "d|intercept",
    "c": "c",  # flexMIRT's and IRTPRO's intercepts, and everyone else's guessing
    "category_score": "ak",  # mirt's, for partial credit items
}
_SINGLE = {
    "guessing": "g|guess|guessing|gussng|asymptote|lowerasymptote",
    "logit_guessing": "logitg",  # flexMIRT's
    "upper": "u|upper",
    "type": "itemtype|type|model|itemmodel",
    "n_categories": "ncat|ncats|ncategories",
    "label": "label|text|itemtext|question|stem|content|wording",
    "style": ACQUIESCENCE,
}
# In the order of preference. The last are what R and pandas call a column of row names.
_NAMES = ("itemid", "itemname", "name", "item", "items", "id", "rowname", "unnamed0", "x", "1", "")
# Standard errors and bookkeeping, which do not bear on an item's curves.
_IGNORED = re.compile(
    r"(.*[\W_])?s\.?e\.?([\W_].*)?|p#.*|(item[\W_]?)?(order|number|no)|scale([\W_]?id)?"
    r"|instrument|domain|bank|form|notes?"
)
Column = tuple[Hashable, pd.Series]  # with its name


@dataclass
class TableColumns:
    """The columns of a table of items, sorted by what they hold.

    `numbered` has, for each kind in `_NUMBERED`, its columns by their number, which is None for a
    bare name such as "b". `slopes` and `facets` have the columns that name their factor.
    """

    names: list[Hashable] | None = None
    numbered: dict[str, dict[int | None, Column]] = field(default_factory=dict)
    single: dict[str, Column] = field(default_factory=dict)
    slopes: dict[Hashable, Column] = field(default_factory=dict)
    facets: dict[Hashable, Column] = field(default_factory=dict)


def sort_columns(table: pd.DataFrame) -> TableColumns:
    """Find what each column holds by its name; refuse any that is unknown or repeats another."""
    found = TableColumns(numbered={kind: {} for kind in _NUMBERED})
    naming: dict[str, pd.Series] = {}
    unknown = []
    for name, cells in table.items():
        text = tidy(str(name))
        squeezed = re.sub(r"[\W_]", "", text.casefold())
        if place := _place(found, text, squeezed):
            columns, key = place
            if key in columns:
                raise InputError(
                    f"The columns {show(columns[key][0])} and {show(name)} hold the same thing. "
                    "Keep one of them."
                )
            columns[key] = name, cells
        elif squeezed in _NAMES:
            naming[squeezed] = cells
        elif not _IGNORED.fullmatch(text.casefold()):
            unknown.append(name)
    if unknown:
        raise InputError(
            f"The table of items has columns that are not known: {listing(unknown)}. Name the "
            "items item, the slopes a (or a1, a2, …), and either the difficulties b1, b2, … or the "
            "intercepts d1, d2, …, and any guessing g. Take other columns out."
        )
    found.names = _item_names(table.index, naming, found)
    return found


def _place(found: TableColumns, text: str, squeezed: str) -> tuple[dict, Hashable] | None:
    """The dict of `found` and the key under which a column of parameters belongs, or None.

    `text` is the column's name, and `squeezed` its letters and digits in lower case.
    """
    for kind, stems in _NUMBERED.items():
        if match := re.fullmatch(rf"(?:{stems})(\d*)", squeezed):
            return found.numbered[kind], int(match[1]) if match[1] else None
    for kind, names in _SINGLE.items():
        if re.fullmatch(names, squeezed):
            return found.single, kind
    for prefix, columns in ((SLOPE_PREFIX, found.slopes), (FACET_PREFIX, found.facets)):
        # A factor may be called SE, but a_se is the slope's standard error.
        if text.startswith(prefix) and not text.endswith("_se"):
            return columns, text.removeprefix(prefix)
    return None


def _item_names(
    index: pd.Index, naming: dict[str, pd.Series], found: TableColumns
) -> list[Hashable] | None:
    """The items' names from the best of the `naming` columns or else the index, if it has any.

    flexMIRT numbers the items in one column and names them under "Label". That column is then taken
    out of `found`, where it stood for the questions' text.
    """
    candidates = [naming[name] for name in _NAMES if name in naming]
    if not isinstance(index, pd.RangeIndex):
        candidates.append(index.to_series())
    for cells in candidates:
        if any(isinstance(parse(cell), str) for cell in cells):
            return cells.tolist()
    if "label" in found.single and "item" in naming:
        labels = found.single["label"][1]
        if labels.is_unique and not any(" " in str(label).strip() for label in labels):
            return found.single.pop("label")[1].tolist()
    return candidates[0].tolist() if candidates else None
