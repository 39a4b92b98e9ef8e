"""Parse each respondent's group, and say what happens to those who have none.

A "code" is the value that stands for a group in the data, and a "mark" is text such as NA that
usually means a blank. N is the number of respondents.
"""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES, MissingCodes, Value, fold, labels_by_value, parse, tidy
from pybjme._files.table import Log
from pybjme._limits import MAX_GROUPS
from pybjme._responses import guesses
from pybjme._responses.answers import by_size
from pybjme._responses.declared import DeclaredMissing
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
    raw: RawColumn, options: Options, respondents: Respondents, declared: DeclaredMissing, log: Log
) -> Groups:
    """Return the groups' names, and the group's number for each respondent who has one.

    Those with a blank, a mark or a missing code are refused, unless `options.drop_unknown` is set.
    The result then omits them, and its `kept` is the mask (N,) of the others.
    """
    fitted = options.fitted
    name = raw.name if raw.is_in_table else options.group_column
    # Levels and arrays are the user's own values, whereas a table's cells may be spelled anyhow.
    as_cells = raw.is_in_table and not isinstance(raw.cells.dtype, pd.CategoricalDtype)
    column = pd.Categorical(raw.cells.infer_objects()).remove_unused_categories()
    missing = _missing_codes(raw, column.categories, declared, fitted, log)

    def is_mark(text: str) -> bool:
        """Return whether text that would be a blank in an item, such as NA, means "no group"."""
        if declared.complete is not None:
            return text in declared.complete
        return as_cells and not (fitted and text in fitted.labels)

    code_of_level: list[Any] = []  # None for no group
    marks: set[str] = set()
    removed: set[Value] = set()
    for cell in column.categories.tolist():
        value: Any = parse(cell)
        if value is None and (value := tidy(str(cell))) and is_mark(value):
            marks.add(value)
        elif value != "" and value in missing:
            removed.add(value)
        if value == "" or value in marks or value in removed:
            code_of_level.append(None)
        elif as_cells or raw.value_labels or isinstance(cell, float):
            code_of_level.append(value)
        else:
            code_of_level.append(cell)

    codes = list(dict.fromkeys(code for code in code_of_level if code is not None))
    if as_cells:
        codes = in_order(codes)
    if len(codes) > MAX_GROUPS:
        raise InputError(
            f"{arg.groups} has {len(codes):,} different values, and the limit is "
            f"{MAX_GROUPS}. Check that it is no id or measurement, or merge some groups."
        )
    log.warnings += guesses.about_spellings("Some groups", codes)
    number_of_code = {code: g for g, code in enumerate(codes)}
    # A blank cell has the level −1, which picks the appended −1.
    number_of_level = [*(number_of_code.get(code, -1) for code in code_of_level), -1]
    by_row = np.array(number_of_level, np.intp)[column.codes]
    numbers = respondents.from_column(by_row, "group") if raw.is_in_table else by_row

    kept = numbers >= 0
    if not kept.all():
        lacking = count(int((~kept).sum()), "respondent")
        why = _explain_lack(marks, removed, declared)
        if not (options.drop_unknown and codes):
            place = raw.place(respondents)
            cure = f"Leave them out with {arg.drop_unknown(True)}, or give" if codes else "Give"
            raise InputError(
                f"The group is missing for {lacking}, first in {place(int(by_row.argmin()))}. "
                f"{cure} them a group of their own.{why}"
            )
        log.notes.append(f"Left out {lacking} without a group.{why}")
    value_labels = labels_by_value(raw.value_labels)
    may_warn = fitted is None and declared.complete is None
    if may_warn and (odd := guesses.odd_group_codes(codes, value_labels)):
        keep = "" if name is None else f" To confirm it as a group, give {declared.keeping()}."
        log.warnings.append(
            f"The group {listing(odd)} looks like a code for a missing value, and was taken as a "
            f"group. If it means that the group is unknown, give {declared.adding(*odd)}, "
            f"{arg.drop_unknown(True)}.{keep}"
        )
    return Groups(
        labels=_group_names(codes, value_labels),
        numbers=numbers[kept],
        column=name,
        codes=tuple(codes) if value_labels else (),
        missing=missing,
        kept=None if kept.all() else kept,
    )


def _missing_codes(
    raw: RawColumn, levels: pd.Index, declared: DeclaredMissing, fitted: Groups | None, log: Log
) -> MissingCodes:
    """Return the codes that mean "no group" in a column whose distinct cells are `levels`.

    A complete list in `missing=` has all of them. Otherwise they are those of `missing=`, of the
    fit and of the file, less any that were declared for all columns and are plainly groups.
    """
    if declared.complete is not None:
        return MissingCodes.of(declared.complete)
    missing = declared.of_groups | (fitted.missing if fitted else NO_CODES) | raw.missing
    if spared := _shared_codes_that_are_groups(
        list(map(parse, levels)), declared, fitted, raw.is_in_table
    ):
        missing = replace(missing, codes=tuple(c for c in missing.codes if c not in spared))
        log.notes.append(
            f"The code {listing(spared)} is missing in the items, but was taken as a group. If it "
            f"means that the group is unknown, give {declared.adding(*spared)}."
        )
    return missing


def _shared_codes_that_are_groups(
    cells: list[Any], declared: DeclaredMissing, fitted: Groups | None, is_in_table: bool
) -> list[Value]:
    """Return the `cells` that were declared missing for all columns, but are plainly groups.

    In scoring, these are the `fitted` groups. Otherwise such a code lies within the range of the
    other whole numbers, or beside the only other one. An array is no column of the table, so there
    it need only lie beside that range.
    """
    shared = [cell for cell in cells if cell is not None and declared.is_shared(cell)]
    if fitted:
        return [code for code in shared if code in (*fitted.labels, *fitted.codes)]
    undeclared = [cell for cell in cells if type(cell) is int and cell not in declared.of_groups]
    margin = 1 if not is_in_table or len(undeclared) == 1 else 0
    span = range(min(undeclared) - margin, max(undeclared) + margin + 1) if undeclared else ()
    return [code for code in shared if code in span]


def _explain_lack(marks: set[str], removed: set[Value], declared: DeclaredMissing) -> str:
    """Return sentences on the marks and codes that were read as no group, and how to keep them."""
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


def _group_names(codes: list[Any], value_labels: Mapping[Any, str]) -> tuple[Hashable, ...]:
    """Return the groups' names: each code's value label, or the code itself if it has none.

    A label that is like another label, or like an unlabelled code, gets its code added in brackets.
    """
    uses = Counter(
        fold(str(text)) for text in ({c: c for c in codes} | dict(value_labels)).values()
    )
    names = {
        c: text if uses[fold(text)] == 1 else f"{text} ({c})" for c, text in value_labels.items()
    }
    return tuple(names.get(code, code) for code in codes)
