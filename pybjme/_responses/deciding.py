"""From tallies to a codebook: which columns are items, and what their categories are."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from pybjme._errors import InputError
from pybjme._files.cells import Value, fold
from pybjme._limits import MAX_CATEGORIES, MAX_ITEMS
from pybjme._responses.answers import Answers, MissingCodes
from pybjme._responses.codebook import Codebook
from pybjme._responses.log import Log
from pybjme._responses.names import Names
from pybjme._responses.scales import declare_orders, is_scale_word, standard_order
from pybjme._responses.screening import Screening, why_too_few
from pybjme._responses.strays import check_strays
from pybjme._wording import count, listing, show

Locate = Callable[[int, object], str]


@dataclass
class Decision:
    """The columns that are items, with their categories; and the ids among the others."""

    items: list[Answers]
    categories: list[tuple[Value, ...]]
    id_positions: list[int]
    shortage: str | None  # why there are too few items for a fit, if so


def refuse_too_many_items(n: int) -> None:
    """Refuse more columns than the limit, before any is looked at."""
    if n > MAX_ITEMS:
        raise InputError(
            f"The data have {n:,} columns to use as items, and the limit is {MAX_ITEMS:,}. Choose "
            "fewer with items=, or transpose the table if its columns are respondents."
        )


def decide(
    columns: list[Answers],
    names: Sequence[Hashable],
    labels: dict[Hashable, str],
    chosen: bool,
    categories: Any,
    log: Log,
    locate: Locate,
) -> Decision:
    """Choose the items, unless the user has `chosen` them, and put their categories in order."""
    declared = declare_orders(columns, categories, names)
    screening = None if chosen else Screening(columns, Names(names, labels), declared)
    reasons = screening.reasons if screening else {}
    candidates = [column for column in columns if column.position not in reasons]
    items = [column for column in candidates if len(column.counts) > 1]
    for column in items:
        _refuse_non_categories(column, locate)
    if plain := [column for column in items if column.order is None and column.is_whole]:
        check_strays(plain, log, locate)
    orders = [_categories(column, locate) for column in items]
    if screening:
        screening.report(log)
    note_missing(candidates, log)
    _note_orders(items, orders, log)
    if items:
        _warn_of_idle_items(candidates, log)
    ids = [j for j, reason in reasons.items() if reason in ("ids", "row names")]
    return Decision(items, orders, ids, why_too_few(items, screening) if len(items) < 2 else None)


def make_codebook(
    items: list[Answers],
    categories: list[tuple[Value, ...]],
    missing: Sequence[MissingCodes],
    labels: dict[Hashable, str],
) -> Codebook:
    """Write down the items; `missing` has an entry for each column of the table."""
    codes = {item.name: missing[item.position] for item in items}
    return Codebook(
        tuple(codes),
        tuple(categories),
        {name: labels[name] for name in codes if name in labels},
        {name: declared.codes for name, declared in codes.items() if declared.codes},
        {name: declared.ranges for name, declared in codes.items() if declared.ranges},
    )


def _refuse_non_categories(column: Answers, locate: Locate) -> None:
    item = f"Item {show(column.name)}"
    if column.tally.is_time:
        raise InputError(f"{item} holds dates or times. Leave it out of items=.")
    if column.fractions and column.order is None:
        if math.isinf(value := max(column.fractions, key=abs)):
            raise InputError(
                f"{item} holds {value}{locate(column.position, value)}, an infinite value. Replace "
                "it with the answer, or with a blank if there is none."
            )
        value = column.fractions[0]
        cure = (
            "If missing answers were imputed, use the data from before: they need no filling in."
            if column.share(column.fractions) <= 0.5
            else "Use the original answers, not z-scores or means; if the column is not an item, "
            "choose the items with items=."
        )
        raise InputError(
            f"{item} holds {value:.10g}{locate(column.position, value)}, which is not a whole "
            f"number. {cure} If the scale has such steps, list them in categories=."
        )
    if column.tally.many:
        raise _too_many_categories(column)


def _too_many_categories(column: Answers) -> InputError:
    values = f"{len(column.counts)} different values"
    if column.tally.many:
        values = f"over {values}"
    elif not column.texts:
        values += f" ({min(column.counts)} to {max(column.counts)})"
    return InputError(
        f"Item {show(column.name)} has {values}, "
        f"and the limit is {MAX_CATEGORIES} categories. Declare any missing codes with missing=, "
        "group the values, or leave the column out of items=."
    )


def _categories(column: Answers, locate: Locate) -> tuple[Value, ...]:
    if len(column.counts) > MAX_CATEGORIES:
        raise _too_many_categories(column)
    if column.order is not None:
        return _as_declared(column, column.order, locate)
    if not column.texts:
        return tuple(sorted(column.counts))
    if order := standard_order(frozenset(column.counts)):
        return order
    item = f"Item {show(column.name)}"
    if len(column.texts) < len(column.counts) and column.share(column.texts) <= 0.5:
        text = column.texts[0]
        raise InputError(
            f"{item} holds the text {show(text)}{locate(column.position, text)} among numbers. If "
            f'it means "no answer", declare it with missing=[{listing(column.texts)}]; otherwise '
            "correct it."
        )
    odd = [answer for answer in column.counts if not is_scale_word(answer)]
    rest = frozenset(column.counts).difference(odd)
    example = f"[{listing(odd)}]" if len(rest) > 1 and standard_order(rest) else ""
    raise InputError(
        f"{item} has text answers whose order is not known: {listing(column.counts, 20)}. List "
        'them lowest first in categories=[...], and declare any that mean "no answer" with '
        f"missing={example}. If the column is not an item, choose the items with items=."
    )


def _as_declared(column: Answers, order: Sequence[Value], locate: Locate) -> tuple[Value, ...]:
    if not order:
        raise InputError(
            f"The order of the categories of {show(column.name)} differs between parts of the "
            "data. Give it with categories=."
        )
    known = {fold(value): value for value in order}
    for value in column.counts:
        if fold(value) not in known:
            raise InputError(
                f"Item {show(column.name)} has the answer {show(value)}"
                f"{locate(column.position, value)}, which is not among its categories, "
                f"{listing(order)}. Add it to categories=, or declare it with "
                f"missing=[{show(value)}]."
            )
    used = set(map(fold, column.counts))
    return tuple(value for key, value in known.items() if key in used)


def note_missing(columns: list[Answers], log: Log) -> None:
    """Note the codes that were read as missing."""
    removed: Counter[Value] = Counter()
    for column in columns:
        if column.removed:
            removed.update(column.removed)
    if removed:
        cells = [f"{show(code)} ({count(n, 'cell')})" for code, n in removed.most_common(12)]
        log.note(f"Read as missing: {', '.join(cells)}{', ...' if len(removed) > 12 else ''}.")


def _note_orders(items: list[Answers], orders: list[tuple[Value, ...]], log: Log) -> None:
    groups: dict[tuple[str, tuple[Value, ...]], list[Hashable]] = {}
    for column, order in zip(items, orders, strict=True):
        if column.texts or column.order is not None:
            how = "Recognised the order" if column.order is None else "Used the declared order"
            groups.setdefault((how, order), []).append(column.name)
    for (how, order), names in groups.items():
        log.note(f"{how} {' < '.join(map(str, order))} for {listing(names, 6)}.")


def _warn_of_idle_items(columns: list[Answers], log: Log) -> None:
    for n, why in ((0, "nobody answered them"), (1, "all their answers are the same (constant)")):
        if idle := [column.name for column in columns if len(column.counts) == n]:
            log.warn(f"Items left out of the fit because {why}: {listing(idle, 40)}.")
