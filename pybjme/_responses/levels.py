"""Ordered levels that nobody chose: those in the order of first appearance, or of the alphabet."""

from collections.abc import Sequence
from itertools import combinations

from pybjme._errors import InputError
from pybjme._files.cells import Value, fold
from pybjme._responses.answers import Answers
from pybjme._responses.log import Log
from pybjme._responses.scales import standard_order
from pybjme._wording import Option, arg, listing, show

_MOST_ORDERS = 200  # that are compared in pairs


def check_levels(items: list[Answers], log: Log) -> None:
    """Refuse items that order the same answers differently, and warn of an unusual order.

    An order and its reverse agree, since reverse-keyed items are stored both ways.
    """
    groups: dict[tuple[Value, ...], list[Answers]] = {}
    for column in items:
        if column.order and not column.order_is_given:
            used = set(map(fold, column.counts))
            groups.setdefault(tuple(v for v in column.order if fold(v) in used), []).append(column)
    for first, second in combinations(list(groups)[:_MOST_ORDERS], 2):
        if not _agree(first, second):
            shared = {v for order in groups if set(order) & set(first) for v in order}
            usual = standard_order(frozenset(shared))
            cure = (
                f"{arg.categories(list(usual))}"
                if usual
                else f"{Option('categories', '[...]')}, lowest first"
            )
            raise InputError(
                f"Items {show(groups[first][0].name)} and {show(groups[second][0].name)} order the "
                f"same answers differently: {_chain(first)}, and {_chain(second)}. Their levels "
                f"may be in the order of first appearance. Give the order with {cure}."
            )
    for order, columns in groups.items():
        usual = standard_order(frozenset(order)) if columns[0].texts else None
        if usual and not _agree(order, usual):
            log.warn(
                f"The levels of {listing((column.name for column in columns), 6)} are ordered "
                f"{_chain(order)}, and were fitted so. For their usual order give "
                f"{arg.categories(list(usual))}."
            )


def _agree(first: Sequence[Value], second: Sequence[Value]) -> bool:
    one = [value for value in first if value in second]
    other = [value for value in second if value in first]
    return one in (other, other[::-1])


def _chain(order: Sequence[Value]) -> str:
    return " < ".join(map(str, order))
