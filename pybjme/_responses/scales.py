"""The order of text answers: as declared, or that of a standard scale. Never the alphabet's."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any

from pybjme._errors import InputError
from pybjme._files.cells import Value, fold, parse, stated_number
from pybjme._responses.answers import Answers
from pybjme._responses.selection import by_column
from pybjme._wording import arg

_NEUTRAL = "neutral/undecided/neither"


def _bipolar(low: str, high: str) -> list[str]:
    """Return the standard scales between two poles, such as "disagree" and "agree", as text.

    In that text "<" separates the steps, and "/" the other words for a step. Adverbs whose order is
    disputed ("somewhat" and "moderately") are never in one scale.
    """
    middle = f"{_NEUTRAL}/neither {low} nor {high}/neither {high} nor {low}/neither {high} or {low}"
    extremes = ["completely/totally/extremely/very strongly", "strongly/very"]
    scales = []
    for steps in (
        ["", "somewhat", "slightly/a little/mildly"],
        ["moderately", "slightly/a little/mildly"],
        ["mostly", "somewhat", "slightly/a little"],
        ["", "moderately/tend to/rather"],
    ):
        sides = [
            [
                "/".join(f"{word} {pole}/{pole} {word}" for word in step.split("/"))
                for step in extremes + steps
            ]
            for pole in (low, high)
        ]
        scales.append(" < ".join([*sides[0], middle, *sides[1][::-1]]))
    return scales


# "<" separates the steps of a scale, and "/" the other words for a step.
_STANDARD = [
    *_bipolar("disagree", "agree"),
    *_bipolar("dissatisfied", "satisfied"),
    *_bipolar("unsatisfied", "satisfied"),
    *_bipolar("unlikely", "likely"),
    *_bipolar("inaccurate", "accurate"),
    *_bipolar("unimportant", "important"),
    *_bipolar("untrue", "true"),
    *_bipolar("false", "true"),
    "no/n < yes/y",
    "no < maybe/sometimes < yes",
    "incorrect/wrong < correct/right",
    "never < almost never/very rarely/hardly ever < rarely/seldom < sometimes/occasionally"
    " < often/frequently/fairly often < very often/very frequently/almost always < always",
    "never < rarely/seldom < sometimes/occasionally < about half the time"
    " < usually/most of the time < always",
    "never < rarely/seldom < occasionally < sometimes < frequently/often < usually < always",
    "none of the time < a little of the time < some of the time < most of the time"
    " < all of the time",
    "not at all < several days < more than half the days < nearly every day",
    "not at all/very slightly or not at all < a little/a little bit/slightly"
    " < moderately/somewhat < quite a bit/very < extremely/very much",
    "none/not at all < a little < a moderate amount/some < a lot < a great deal",
    "not at all important/not important < slightly important"
    " < moderately important/somewhat important < important < very important"
    " < extremely important",
    "not true < somewhat true < certainly true",
    "none < mild < moderate < severe < very severe/extreme",
    "very poor < poor < fair/average < good < very good < excellent",
    "very low < low < medium/moderate < high < very high",
]


@lru_cache(maxsize=1)
def _ranks() -> list[dict[str, int]]:
    """Return, for each standard scale, a dict from each of its words to that step's number."""
    return [
        {word.strip(): i for i, step in enumerate(scale.split("<")) for word in step.split("/")}
        for scale in _STANDARD
    ]


def _key(answer: Value) -> str:
    """Return an answer as the standard scales spell it: lower case, with spaces for _ . , and -."""
    return " ".join(re.sub(r"[_.,-]", " ", str(answer)).casefold().split())


def is_scale_word(answer: Value) -> bool:
    """Return whether an answer is a step of some standard scale."""
    return any(_key(answer) in ranks for ranks in _ranks())


@lru_cache(maxsize=256)
def standard_order(answers: frozenset[Value]) -> tuple[Value, ...] | None:
    """Return the answers lowest first if their order can be recognised, and otherwise None.

    Either all state different numbers at most 10 apart, as "4 - Agree" does, and none is a span of
    time. Or all are different steps of a standard scale, and the scales that have them agree on
    their order.
    """
    numbers = {answer: n for answer in answers if (n := stated_number(answer)) is not None}
    # "1 day" and "2 weeks" begin with numbers too, so the numbers must be close together.
    ranks = set(numbers.values())
    if len(ranks) == len(answers) > 0 and max(ranks) - min(ranks) <= 10:
        units = r"\b(minute|hour|day|week|month|year)s?\b"
        if not any(re.match(rf"\d+ (times? )?(a |per )?{units}", _key(a)) for a in answers):
            return tuple(sorted(answers, key=numbers.__getitem__))
    keys = {answer: _key(answer) for answer in answers}
    orders = {
        tuple(sorted(answers, key=lambda answer: scale[keys[answer]]))
        for scale in _ranks()
        if len({scale[key] for key in keys.values() if key in scale}) == len(answers)
    }
    return orders.pop() if len(orders) == 1 else None


def declare_orders(columns: list[Answers], categories: Any, names: list[Hashable]) -> set[Answers]:
    """Set the columns' `order` from `categories=`, and return those that are thus surely items.

    A dict selects its columns among `names`, and all of them are items. A list, or the best of
    several lists, goes to each column that has all its answers in it, or over half of them and no
    other known order. Of those only the columns with text are surely items.
    """
    if categories is None:
        return set()
    if isinstance(categories, Mapping):
        by_position = by_column(categories, names, "categories")
        orders = {j: declared_order(order) for j, order in by_position}
        for column in columns:
            if column.position in orders:
                column.order, column.order_is_given = orders[column.position], True
        return {column for column in columns if column.order_is_given}
    entries = list(categories) if is_list(categories) else categories
    nested = is_list(entries) and entries and all(map(is_list, entries))
    scales = [declared_order(order) for order in (entries if nested else [entries])]
    for column in columns:
        answers = column.scale
        # Of several scales that hold all its answers, a column gets the shortest.
        best = max(scales, key=lambda steps: (len(answers & set(map(fold, steps))), -len(steps)))
        share_on_scale = 1 - column.share(column.outside(best)) if answers else 0
        # A column with a few other answers belongs to the scale too, and is then refused.
        other_order = column.order or (column.texts and standard_order(frozenset(column.counts)))
        if share_on_scale == 1 or (share_on_scale > 0.5 and not other_order):
            column.order, column.order_is_given = best, True
    if not any(column.order_is_given for column in columns):
        raise InputError(
            f"No column has the answers in {arg.categories(categories)}. Check their spelling."
        )
    # Ages may be numbered 1 to 5 as the items are, but only an item has the scale's own words.
    return {column for column in columns if column.order_is_given and column.texts}


def is_list(value: object) -> bool:
    """Return whether an argument holds values in an order: an iterable, but no text or set."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset)


def declared_order(declared: Any) -> list[Value]:
    """Return a declared scale's parsed steps, which must be two or more, different and finite."""
    values = [parse(value) for value in declared] if is_list(declared) else []
    order = [value for value in values if value is not None and value not in (-math.inf, math.inf)]
    if isinstance(declared, Mapping) or not 2 <= len(set(map(fold, order))) == len(values):
        raise InputError(
            f"{arg.categories} holds {declared!r}. Give a list of two or more different answers, "
            'lowest first, such as ["Never", "Sometimes", "Often"].'
        )
    return order


def order_text(order: Iterable[Value]) -> str:
    """Return an order as text for a message, such as "low < medium < high"."""
    return " < ".join(map(str, order))
