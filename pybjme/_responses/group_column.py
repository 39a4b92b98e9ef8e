"""Reading each respondent's group, and what to say of those who have none."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES, MissingCodes, Value, fold, parse, tidy
from pybjme._files.table import Log
from pybjme._limits import MAX_GROUPS
from pybjme._responses import guesses
from pybjme._responses.answers import by_size
from pybjme._responses.declared import Declared
from pybjme._responses.groups import Groups
from pybjme._responses.options import Options
from pybjme._responses.raw_column import RawColumn
from pybjme._responses.respondents import Respondents
from pybjme._responses.text_order import in_order
from pybjme._wording import arg, count, listing


class Labelled(NamedTuple):
    """A vector of codes with its value labels, as R's haven has them."""

    codes: Any
    texts: Mapping[Any, str]


def parse_groups(
    raw: RawColumn, options: Options, who: Respondents, declared: Declared, log: Log
) -> Groups:
    """The groups of the respondents who have one."""
    fitted, column, texts = options.fitted, raw.cells, raw.value_labels
    name = raw.name if raw.is_in_table else options.group_column
    absent = declared.of_groups | (fitted.missing if fitted else NO_CODES) | raw.missing
    # Levels and arrays are the user's own values, whereas a table's cells may be spelled anyhow.
    as_cells = raw.is_in_table and not isinstance(column.dtype, pd.CategoricalDtype)
    found = pd.Categorical(column.infer_objects()).remove_unused_categories()
    if declared.complete is not None:
        absent = MissingCodes.of(declared.complete)
    elif spared := _ordinary(list(map(parse, found.categories)), declared, fitted, raw.is_in_table):
        absent = replace(absent, codes=tuple(c for c in absent.codes if c not in spared))
        log.notes.append(
            f"The code {listing(spared)} is missing in the items, but was taken as a group. If it "
            f"means that the group is unknown, give {declared.adding(*spared)}."
        )

    def is_mark(text: str) -> bool:
        if declared.complete is not None:
            return text in declared.complete
        return as_cells and not (fitted and text in fitted.labels)

    values: list[Any] = []  # of each level; None for no group
    marks, removed = set[str](), set[Value]()
    for cell in found.categories.tolist():
        value: Any = parse(cell)
        if value is None and (value := tidy(str(cell))) and is_mark(value):
            marks.add(value)
        elif value != "" and value in absent:
            removed.add(value)
        is_own = not as_cells and not texts and not isinstance(cell, float)
        is_none = value == "" or value in marks or value in removed
        values.append(None if is_none else cell if is_own else value)
    codes = list(dict.fromkeys(value for value in values if value is not None))
    codes = in_order(codes) if as_cells else codes
    if len(codes) > MAX_GROUPS:
        raise InputError(
            f"{arg.groups} has {len(codes):,} different values, and the limit is "
            f"{MAX_GROUPS}. Check that it is no id or measurement, or merge some groups."
        )
    log.warnings += guesses.about_spellings("Some groups", codes)
    number = {code: g for g, code in enumerate(codes)}
    by_row = np.array([*(number.get(value, -1) for value in values), -1], np.intp)[found.codes]
    numbers = who.from_column(by_row, "group") if raw.is_in_table else by_row

    if not (kept := numbers >= 0).all():
        lacking, why = count(int((~kept).sum()), "respondent"), _why(marks, removed, declared)
        if not (options.drop_unknown and codes):
            place = raw.place(who)
            cure = f"Leave them out with {arg.drop_unknown(True)}, or give" if codes else "Give"
            raise InputError(
                f"The group is missing for {lacking}, first in {place(int(by_row.argmin()))}. "
                f"{cure} them a group of their own.{why}"
            )
        log.notes.append(f"Left out {lacking} without a group.{why}")
    texts = {parse(code): str(text) for code, text in texts.items()}
    if (
        fitted is None
        and declared.complete is None
        and (odd := guesses.odd_group_codes(codes, texts))
    ):
        keep = "" if name is None else f" To confirm it as a group, give {declared.keeping()}."
        log.warnings.append(
            f"The group {listing(odd)} looks like a code for a missing value, and was taken as a "
            f"group. If it means that the group is unknown, give {declared.adding(*odd)}, "
            f"{arg.drop_unknown(True)}.{keep}"
        )
    labels, behind = _names(codes, texts), tuple(codes) if texts else ()
    return Groups(labels, numbers[kept], name, behind, absent, None if kept.all() else kept)


def _ordinary(
    cells: list[Any], declared: Declared, fitted: Groups | None, is_in_table: bool
) -> list[Value]:
    """The codes that were declared missing for all columns, and are plainly those of groups.

    Such a one lies among the others, or is one of only two. An array is no column of the table, so
    there it need only lie beside them.
    """
    shared = [cell for cell in cells if cell is not None and declared.is_shared(cell)]
    if fitted:
        return [code for code in shared if code in (*fitted.labels, *fitted.codes)]
    rest = [cell for cell in cells if type(cell) is int and cell not in declared.of_groups]
    reach = int(not is_in_table or len(rest) == 1)
    span = range(min(rest) - reach, max(rest) + reach + 1) if rest else ()
    return [code for code in shared if code in span]


def _why(marks: set[str], removed: set[Value], declared: Declared) -> str:
    """Say which cells that are not empty were read as no group, and how to keep them."""
    why = ""
    if marks and declared.complete is None:
        why += (
            f" The text {listing(sorted(marks))} was read as missing. If it names a group, give "
            f"{declared.keeping()}."
        )
    if removed:
        why += f" The code {listing(sorted(removed, key=by_size))} was read as missing."
        if any(map(declared.is_shared, removed)):
            why += (
                " If it is a group, declare it for the items alone, with "
                f"{declared.sparing_groups()} in place of your {arg.missing}."
            )
    return why


def _names(codes: list[Any], texts: Mapping[Any, str]) -> tuple[Hashable, ...]:
    """The value labels, each with its code if that alone tells it from another."""
    uses = Counter(fold(str(text)) for text in ({c: c for c in codes} | dict(texts)).values())
    names = {c: text if uses[fold(text)] == 1 else f"{text} ({c})" for c, text in texts.items()}
    return tuple(names.get(code, code) for code in codes)
