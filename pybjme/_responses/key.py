"""Multiple-choice items: which options `key=` calls right, and their scores 0 and 1."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import Value, fold
from pybjme._files.table import Log
from pybjme._responses import guesses
from pybjme._responses.answers import Answers, codes_in
from pybjme._responses.key_table import CorrectedKey, plain_key
from pybjme._responses.scales import is_list
from pybjme._responses.selection import Columns, by_column
from pybjme._wording import arg, count, listing, show

_KEY_IN = "--key-in"  # only the command makes corrections


def with_corrections(key: Any) -> tuple[Any, dict[Any, Any]]:
    """Return the option `key` in its plain form, and any corrections that are to be made to it."""
    key, corrections = key if isinstance(key, CorrectedKey) else (key, {})
    return plain_key(key), corrections


def correct_key(
    corrections: dict[Any, Any], items: list[Answers], names: Sequence[Hashable], log: Log
) -> None:
    """Replace `right` on the `items` that the corrections select among the columns' `names`.

    The log gets a warning for one that selects no item, or has as many options as items.
    """
    columns = Columns(names)
    for wanted, options in corrections.items():
        positions = set(columns.select(wanted, _KEY_IN))
        selected = [column for column in items if column.position in positions]
        right = codes_in(options, "key")
        for column in selected:
            column.right = right
        if not selected:
            log.warnings.append(
                f"{_KEY_IN} {wanted} changes nothing, as it names no column that is read as an "
                f"item. Add it to {arg.items}, or leave it out."
            )
        elif len(positions) == len(right) > 1:
            log.warnings.append(
                f"{_KEY_IN} {wanted} makes all of {listing(right)} right for each of those items. "
                f"For one option each, give {_KEY_IN} once for each item."
            )


def key_by_name(
    key: Any, corrections: dict[Any, Any], columns: list[Answers], names: Sequence[Hashable]
) -> set[Answers]:
    """Set `right` on the `columns` from a key that names its items, and return those that it names.

    Those that its `corrections` name are returned too. `names` are those of all the table's
    columns. A key without names, or None, changes nothing.
    """
    if not _has_names(key):
        return set()
    corrected = {j for j, _ in by_column(corrections, names, _KEY_IN)}
    kept = {item: options for item, options in dict(key).items() if item not in corrections}
    right = {j: codes_in(options, "key") for j, options in by_column(kept, names, "key")}
    for column in columns:
        column.right = right.get(column.position, ())
    return {c for c in columns if c.position in right or c.position in corrected}


def key_by_order(key: Any, items: list[Answers]) -> None:
    """Set `right` on the `items` from a key that has one entry for each, in their order.

    The key is a list, or text such as "B, D, A" or "BDA". A key with names, or None, changes
    nothing.
    """
    if key is None or _has_names(key):
        return
    if isinstance(key, str):
        entries = re.split(r"[,;\s]+", key.strip())
        if len(entries) < 2:  # without separators, each character is an option
            entries = list(key.strip())
    elif is_list(key):
        entries = list(key)
    else:
        raise InputError(
            f"{arg.key(key)} must list the right option of each item, or name the items."
        )
    if len(entries) != len(items):
        raise InputError(
            f"{arg.key} has {count(len(entries), 'answer')}, but there are "
            f"{count(len(items), 'item')}: {listing(column.name for column in items)}. Give one "
            f"for each, choose the items with {arg.items}, or give the key by item."
        )
    for column, options in zip(items, entries, strict=True):
        column.right = codes_in(options, "key")


def check_order_of_long(key: Any, items: list[Answers], log: Log) -> None:
    """Warn if a key without names met the items of long data in another order than their names'."""
    if key is None or _has_names(key):
        return
    names = [column.name for column in items]
    if names != sorted(names, key=_natural):
        log.warnings.append(
            f"{arg.key:name} names no items, so it was applied in the order in which they first "
            f"appear in the rows: {listing(names)}. If it has another order, give it by item, or "
            f"list the items in that order in {arg.items}."
        )


def _natural(name: Hashable) -> list[Any]:
    """Return a key that sorts names by their text, but "q2" before "q10"."""
    parts = re.split(r"(\d+)", str(name).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _has_names(key: Any) -> bool:
    """Return whether a key names its items: a dict, or a Series whose index is no plain range."""
    if isinstance(key, pd.Series):
        return not isinstance(key.index, pd.RangeIndex)
    return isinstance(key, Mapping)


def score_choices(items: list[Answers], log: Log) -> None:
    """Replace the counts of the items that have a key by those of their scores, 0 and 1.

    Each such item also gets its `wrong` and `foreign` options, and loses any declared order. The
    log gets a note.
    """
    keyed = [column for column in items if column.right]
    if not keyed:
        return
    _check_key(keyed, log)
    # What most items have can be scored in all, even if nobody has chosen it there yet.
    shared = guesses.common_answers(keyed)
    strays = {value for column in keyed for value in column.strays}
    labels = frozenset(fold(value) for value in shared if value not in strays)
    usual = {labels & column.scale for column in keyed}
    for column in keyed:
        right = set(map(fold, column.right))
        declared = _declared_options(column)
        own = set(map(fold, declared)) or guesses.likely_options(column, usual)
        options = {fold(value): value for value in [*declared, *shared, *column.counts]}
        taken = right | set(map(fold, column.omitted))
        column.wrong = tuple(sorted((v for f, v in options.items() if f not in taken), key=str))
        column.foreign = tuple(value for value in column.wrong if fold(value) not in own)
        n_right = sum(n for value, n in column.counts.items() if fold(value) in right)
        scores = {0: column.total + sum(column.omitted.values()) - n_right, 1: n_right}
        column.recount({score: n for score, n in scores.items() if n})
        column.order = None
    shown = [f"{column.name}: {' or '.join(map(str, column.right))}" for column in keyed[:12]]
    wrong = sorted({value for column in keyed for value in column.wrong}, key=str)
    log.notes.append(
        f"Scored {count(len(keyed), 'item')} 1 for the right option ({', '.join(shown)}"
        f"{', ...' if keyed[12:] else ''}) and 0 for any other of {listing(wrong)}."
    )


def _declared_options(column: Answers) -> list[Value]:
    """Return the options that `categories=` gives an item, without any missing codes."""
    return [option for option in column.given_order if option not in column.missing]


def _check_key(keyed: list[Answers], log: Log) -> None:
    """Refuse a key that is spelled unlike the answers, and warn of options that nobody chose.

    It is refused if nobody chose the right option in over half of the items, and one of those
    options occurs in no item at all.
    """
    answers = {fold(value) for column in keyed for value in column.counts}
    unchosen = [
        column
        for column in keyed
        if column.counts and column.scale.isdisjoint(map(fold, column.right))
    ]
    for column in unchosen:
        if answers.isdisjoint(map(fold, column.right)) and len(unchosen) > len(keyed) / 2:
            raise InputError(
                f"{arg.key} gives {listing(column.right)} for {show(column.name)}, whose answers "
                f"are {listing(column.counts)}. Spell the key as the answers are spelled, and "
                "leave it out for items that are scored already."
            )
    if unchosen:
        pairs = [f"{listing(column.right)} for {show(column.name)}" for column in unchosen[:12]]
        log.warnings.append(
            f"Nobody chose the option that {arg.key} calls right: {'; '.join(pairs)}. Check the "
            "key."
        )
