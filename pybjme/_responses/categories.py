"""One item's categories in their order, or the reason why it has none."""

import math
import re
from collections.abc import Sequence
from itertools import combinations

from pybjme._errors import InputError
from pybjme._files.cells import Value, fold
from pybjme._files.table import Log
from pybjme._limits import MAX_CATEGORIES
from pybjme._responses.answers import Answers, advise_missing
from pybjme._responses.scales import is_scale_word, order_text, standard_order
from pybjme._wording import Option, arg, listing, show

_OPTION = re.compile(r"\(?[A-Ha-h]([.)]( .*)?)?")
_SOME_CATEGORIES = Option("categories", "[...]")
_MOST_ORDERS = 200  # that are compared in pairs


def refuse_non_categories(column: Answers) -> None:
    """Refuse an item that holds dates or times, fractions, or more values than a tally can count.

    Fractions are allowed if the item has a declared order or a key.
    """
    item = f"Item {show(column.name)}"
    if column.tally.is_time:
        raise InputError(f"{item} holds dates or times. Leave it out of {arg.items}.")
    if column.fractions and column.order is None and not column.right:
        if math.isinf(value := max(column.fractions, key=abs)):
            raise InputError(
                f"{item} holds {value}{column.locate(value)}, an infinite value. Replace "
                "it with the answer, or with a blank if there is none."
            )
        value = column.fractions[0]
        cure = (
            "If missing answers were imputed, use the data from before: they need no filling in."
            if column.share(column.fractions) <= 0.5
            else "Use the original answers, not z-scores or means."
        )
        cure = f"If the column is not an item, choose the items with {arg.items}. {cure}"
        raise InputError(
            f"{item} holds {value:.10g}{column.locate(value)}, which is not a whole "
            f"number. {cure} If the scale has such steps, list them in {arg.categories}."
        )
    if column.tally.many:
        raise _too_many_categories(column)


def _too_many_categories(column: Answers) -> InputError:
    """Return the error for an item with more different values than `MAX_CATEGORIES`."""
    values = f"{len(column.counts)} different values"
    if column.tally.many:
        values = f"over {values}"
    elif not column.texts:
        values += f" ({min(column.counts)} to {max(column.counts)})"
    return InputError(
        f"Item {show(column.name)} has {values}, and the limit is {MAX_CATEGORIES} categories. "
        f"Declare any missing codes with {arg.missing}, group the values, or leave the column out "
        f"of {arg.items}."
    )


def categories_of(column: Answers, columns: list[Answers]) -> tuple[Value, ...]:
    """Return the answers that occur in an item, lowest first, or refuse it if they have no order.

    A declared order comes first. Otherwise numbers are sorted, and text must be of a standard
    scale. `columns` are all the items, for which any advice on `missing=` is written.
    """
    if len(column.counts) > MAX_CATEGORIES:
        raise _too_many_categories(column)
    if column.order is not None:
        return _as_declared(column, column.order, columns)
    if not column.texts:
        return tuple(sorted(column.counts))
    if order := standard_order(frozenset(column.counts)):
        return order
    raise _unknown_order(column, columns)


def _unknown_order(column: Answers, columns: list[Answers]) -> InputError:
    """Return the error for an item whose text answers have no known order.

    It names the likely cause: stray text among numbers, the letters of multiple choice, or words of
    an unknown scale. `columns` are all the items, for which the advice on `missing=` is written.
    """
    item = f"Item {show(column.name)}"
    if len(column.texts) < len(column.counts) and column.share(column.texts) <= 0.5:
        text = column.texts[0]
        among_numbers = {c: column.texts for c in columns if c.texts and c.share(c.texts) <= 0.5}
        return InputError(
            f"{item} holds the text {show(text)}{column.locate(text)} among numbers. If "
            f'it means "no answer", declare it with {advise_missing(columns, among_numbers)}; '
            "otherwise correct it."
        )
    if column.share(text for text in column.texts if _OPTION.fullmatch(text)) > 0.8:
        return InputError(
            f"{item} has the answers {listing(sorted(column.counts, key=str), 20)}, which look "
            f"like the options of multiple choice. Give each item's right option with {arg.key}. "
            f"If they are grades instead, give their order with {arg.categories}."
        )
    other_words = [answer for answer in column.counts if not is_scale_word(answer)]
    scale_words = frozenset(column.counts).difference(other_words)
    advice = f"{arg.missing}"
    if len(scale_words) > 1 and standard_order(scale_words):
        alike = [c for c in columns if not scale_words.isdisjoint(c.counts)]
        advice = advise_missing(columns, {c: set(other_words) & set(c.counts) for c in alike})
    return InputError(
        f"{item} has text answers whose order is not known: {listing(column.counts, 20)}. List "
        f'them lowest first in {_SOME_CATEGORIES}, and declare any that mean "no '
        f'answer" with {advice}. If one of them is the right answer, give it with {arg.key}. If '
        f"the column is not an item, choose the items with {arg.items}."
    )


def _as_declared(
    column: Answers, order: Sequence[Value], columns: list[Answers]
) -> tuple[Value, ...]:
    """Return the steps of the declared `order` that occur in an item, lowest first.

    An answer outside the order is refused. So is an empty order, which says that blocks of rows
    disagree on it. `columns` are all the items, for which the advice on `missing=` is written.
    """
    if not order:
        raise InputError(
            f"The order of the categories of {show(column.name)} differs between parts of the "
            f"data. Give it with {arg.categories}."
        )
    if undeclared := column.outside(order):
        value = undeclared[0]
        advice = advise_missing(columns, {c: [value] for c in columns if c.order == order})
        raise InputError(
            f"Item {show(column.name)} has the answer {show(value)}{column.locate(value)}, which "
            f"is not among its categories, {listing(order)}. Add it to {arg.categories}, or "
            f"declare it with {advice}."
        )
    used = column.scale
    return tuple(value for value in declared_steps(column) if fold(value) in used)


def declared_steps(column: Answers) -> tuple[Value, ...]:
    """Return an item's declared answers, lowest first, without those that are missing codes."""
    steps = {fold(value): value for value in column.order or ()}.values()
    return tuple(value for value in steps if value not in column.missing)


def check_levels(items: list[Answers], log: Log) -> None:
    """Refuse items that order the same answers differently, and warn of an unusual order.

    Nobody may have chosen the levels, which are then in the order of first appearance or of the
    alphabet. An order and its reverse agree, since reverse-keyed items are stored both ways.
    """
    items_by_order: dict[tuple[Value, ...], list[Answers]] = {}
    for column in items:
        if column.order and not column.order_is_given:
            used = column.scale
            items_by_order.setdefault(tuple(v for v in column.order if fold(v) in used), []).append(
                column
            )
    for first, second in combinations(list(items_by_order)[:_MOST_ORDERS], 2):
        if not _agree(first, second):
            shared = {v for order in items_by_order if set(order) & set(first) for v in order}
            usual = standard_order(frozenset(shared))
            cure = arg.categories(list(usual)) if usual else f"{_SOME_CATEGORIES}, lowest first"
            first_item, second_item = items_by_order[first][0], items_by_order[second][0]
            raise InputError(
                f"Items {show(first_item.name)} and {show(second_item.name)} order the "
                f"same answers differently: {order_text(first)}, and {order_text(second)}. "
                "Their levels may be in the order of first appearance. Give the order with "
                f"{cure}."
            )
    for order, columns in items_by_order.items():
        usual = standard_order(frozenset(order)) if columns[0].texts else None
        if usual and not _agree(order, usual):
            log.warnings.append(
                f"The levels of {listing((column.name for column in columns), 6)} are ordered "
                f"{order_text(order)}, and were fitted so. For their usual order give "
                f"{arg.categories(list(usual))}."
            )


def _agree(first: Sequence[Value], second: Sequence[Value]) -> bool:
    """Return whether two orders rank the answers that they share alike, or exactly in reverse."""
    shared_in_first = [value for value in first if value in second]
    shared_in_second = [value for value in second if value in first]
    return shared_in_first in (shared_in_second, shared_in_second[::-1])
