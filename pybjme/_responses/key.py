"""Multiple-choice items: which options `key=` calls right, and their scores 0 and 1."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import fold
from pybjme._files.table import Log
from pybjme._responses.answers import Answers, codes_in
from pybjme._responses.scales import is_list
from pybjme._responses.selection import by_column
from pybjme._wording import arg, count, listing, show


def key_by_name(key: Any, columns: list[Answers], names: Sequence[Hashable]) -> set[Answers]:
    """Set `right` on the `columns` from a key that names its items, and return those that it names.

    `names` are those of all the table's columns. A key without names, or None, changes nothing.
    """
    if not _has_names(key := _of_table(key)):
        return set()
    right = {j: codes_in(options, "key") for j, options in by_column(dict(key), names, "key")}
    for column in columns:
        column.right = right.get(column.position, ())
    return {column for column in columns if column.position in right}


def key_by_order(key: Any, items: list[Answers]) -> None:
    """Set `right` on the `items` from a key that has one entry for each, in their order.

    The key is a list, or text such as "B, D, A" or "BDA". A key with names, or None, changes
    nothing.
    """
    if key is None or _has_names(key := _of_table(key)):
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


def _of_table(key: Any) -> Any:
    """Return a key that is a frame of one column or one row as a Series, and any other as it is."""
    if not isinstance(key, pd.DataFrame):
        return key
    if 1 not in key.shape:
        raise InputError(
            f"{arg.key} is a table of {key.shape[1]} columns, {listing(key.columns)}. Give the one "
            "with the right options, in the items' order or with the items as its row names."
        )
    return key.iloc[:, 0] if key.shape[1] == 1 else key.iloc[0]


def _has_names(key: Any) -> bool:
    """Return whether a key names its items: a dict, or a Series whose index is no plain range."""
    if isinstance(key, pd.Series):
        return not isinstance(key.index, pd.RangeIndex)
    return isinstance(key, Mapping)


def score_choices(items: list[Answers], log: Log) -> None:
    """Replace the counts of the items that have a key by those of their scores, 0 and 1.

    Each such item also gets its `wrong` options and loses any declared order. The log gets a note.
    """
    keyed = [column for column in items if column.right]
    if not keyed:
        return
    _check_key(keyed, log)
    # An option that most items have is known for all, even if nobody has chosen it yet.
    uses = Counter(value for column in keyed for value in column.counts)
    shared = [value for value, n in uses.items() if n >= len(keyed) / 2]
    for column in keyed:
        right = set(map(fold, column.right))
        options = {fold(value): value for value in [*shared, *column.counts]}
        taken = right | set(map(fold, column.omitted))
        column.wrong = tuple(sorted((v for f, v in options.items() if f not in taken), key=str))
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
