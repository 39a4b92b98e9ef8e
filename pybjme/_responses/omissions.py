"""Omitted answers: the codes that count as wrong in a multiple-choice item, but are no option."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from pybjme._errors import InputError
from pybjme._files.cells import Value, fold, parse
from pybjme._files.table import Log
from pybjme._responses.answers import Answers, cells_in, codes_in, omitted_with
from pybjme._responses.codebook import BLANK, Codebook, as_code
from pybjme._responses.selection import Columns, by_column
from pybjme._wording import arg, count, listing, show

# Of the answers. Few tests have so many omissions, and few booklets lack fewer of the items.
_MANY_BLANKS = 0.25


def declare_omitted(
    omitted: Any, items: list[Answers], names: Sequence[Hashable], known: Codebook | None
) -> None:
    """Set apart the codes in `omitted=`, in those of the `items` that have a key.

    `names` are those of all the table's columns. An item of a bank, whose codebook is `known`,
    also has the bank's codes, but for those that `missing=` gives.
    """
    keyed = {column.position: column for column in items if column.right}
    if known is not None:
        columns = Columns(names)
        for item, key in known.keys.items():
            if (position := columns.get(item)) in keyed:
                column = keyed[position]
                column.omit([code for code in key.omitted if code not in column.given])
    if omitted is None:
        return
    by_selector = omitted if isinstance(omitted, Mapping) else {"*": omitted}
    for selector, given in by_selector.items():
        selected = [j for j, _ in by_column({selector: given}, names, "omitted")]
        if keyed.keys().isdisjoint(selected):
            raise InputError(
                f"{arg.omitted:name} counts answers as wrong, and so needs a key for "
                f"{listing((names[j] for j in selected), 6)}. Give the right options with "
                f"{arg.key}, or {arg.key({'*': 1})} if the answers are scored 0 and 1 already."
            )
        codes_in(given, "omitted")  # refuses what is no code
        codes = [as_code(cell) for cell in cells_in(given)]
        for j in selected:
            if j in keyed:
                _refuse_two_meanings(keyed[j], codes)
                keyed[j].omit(codes)


def _refuse_two_meanings(column: Answers, codes: list[Value]) -> None:
    """Refuse a code for an omission that is also an item's right option, or declared as missing."""
    for code in codes:
        if code in column.given or fold(code) in map(fold, column.right):
            other = arg.missing if code in column.given else arg.key
            raise InputError(
                f"The code {show(code)} of item {show(column.name)} is in both {arg.omitted:name} "
                f"and {other:name}. Leave it out of one."
            )


def check_blanks(items: list[Answers], missing: Any, log: Log) -> None:
    """Where blanks count as wrong, warn of very many, and of marks such as "-" that do not.

    A mark that the argument `missing` lists is meant to be missing.
    """
    keyed = [column for column in items if BLANK in column.omitted]
    n_blank = sum(column.omitted[BLANK] for column in keyed)
    n_answers = sum(column.total + sum(column.omitted.values()) for column in keyed)
    if n_blank > _MANY_BLANKS * n_answers:
        log.warnings.append(
            f"Blanks count as wrong, and {100 * n_blank / n_answers:.0f} % of the multiple-choice "
            "answers are blank. If those items were not given, as in booklets, take the blank out "
            f"of {arg.omitted:name}, and give true omissions a code of their own."
        )
    lists = missing.values() if isinstance(missing, Mapping) else [missing]
    meant = {BLANK, *(as_code(cell) for given in lists for cell in cells_in(given))}
    marks: dict[Answers, list[Value]] = {}
    for column in keyed:
        found = [as_code(cell) for cell in column.removed if parse(cell) is None]
        marks[column] = [mark for mark in found if mark not in meant]
    if shown := sorted({str(mark) for found in marks.values() for mark in found}):
        log.warnings.append(
            f"Blanks count as wrong, but the cells with {listing(shown)} were read as missing. To "
            f"count them as wrong too, give {omitted_with(marks)}, or else list them in "
            f"{arg.missing}."
        )


def note_omitted(items: list[Answers], log: Log) -> None:
    """Note how many answers counted as wrong for being omitted, and how many blanks did not."""
    keyed = [column for column in items if column.right]
    cells: Counter[Value] = Counter()
    for column in keyed:
        cells.update(column.omitted)
    if cells:
        shown = [
            f"{'blank' if code == BLANK else show(code)} ({count(n, 'cell')})"
            for code, n in cells.items()
        ]
        log.notes.append(f"Counted as omitted, and so as wrong: {', '.join(shown)}.")
    if n_blank := sum(column.tally.n_blank for column in keyed if BLANK not in column.omitted):
        log.notes.append(
            f"Blank answers to multiple-choice items count as missing ({count(n_blank, 'cell')}), "
            "and not as wrong."
        )
