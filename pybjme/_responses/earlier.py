"""Counting new answers on the answer scales of an earlier fit, whose codebook is `earlier`.

A sum numbers text along the whole scale, and turns a reversed item about its middle. So a sample
that lacks a step would otherwise get other sums for the same answers. Unlike a bank's items, these
get no parameters for the steps that nobody chose, and may have steps that the earlier fit lacked.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from pybjme._files.cells import fold, stated_number
from pybjme._responses.answers import Answers
from pybjme._responses.categories import declared_steps
from pybjme._responses.codebook import Category, Codebook, as_labelled
from pybjme._responses.scales import standard_order
from pybjme._responses.selection import Columns

Scale = tuple[Category, ...]


def declare_earlier(
    columns: list[Answers], earlier: Codebook, names: Sequence[Hashable]
) -> set[Answers]:
    """Give columns the order of their earlier scale, and return all that have a step of theirs.

    `names` are those of all the table's columns. A key or an order that the user gave holds
    instead. Numbers that were never declared need no order, and `with_earlier_scales` sees to them.
    """
    positions = Columns(names)
    item_at = {positions.get(item): j for j, item in enumerate(earlier.items)}
    marked = set()
    for column in columns:
        j = item_at.get(column.position)
        if j is None or column.right or column.order_is_given or earlier.has_key[j]:
            continue
        scale = earlier.whole_scale(j)
        steps = set(map(fold, scale))
        if not steps.isdisjoint(column.scale):
            marked.add(column)
        needs_order = earlier.items[j] in earlier.scales or column.texts or column.order
        if needs_order and steps >= column.scale.union(map(fold, declared_steps(column))):
            column.order, column.order_is_given = scale, True
    return marked


def with_earlier_scales(
    book: Codebook, earlier: Codebook, rows: Sequence[int | None]
) -> tuple[Codebook, list[Hashable]]:
    """Return the codebook with the earlier scale for each item that has no declared one.

    `rows` has the position in `book` of each earlier item. The items come second whose answers, or
    declared steps, go beyond that scale. It is widened for the answers, if both have one order.
    """
    scales, assumed, beyond = dict(book.scales), dict(book.assumed), []
    for j, row in enumerate(rows):
        if row is None or earlier.has_key[j] or book.has_key[row]:
            continue
        item, chosen, missing = book.items[row], book.categories[row], book.missing_of(row)
        whole = earlier.whole_scale(j)
        before = _spelled_as(tuple(step for step in whole if step not in missing), chosen)
        steps = scales.get(item, chosen)
        if not set(steps) <= set(_spelled_as(whole, steps)):
            beyond.append(item)
        if item in scales:
            continue
        scale = _widened(before, chosen)
        if scale is None or tuple(step for step in scale if step in chosen) != chosen:
            continue
        assumed.pop(item, None)
        if earlier.items[j] in earlier.scales:
            scales[item] = scale
        elif earlier.items[j] in earlier.assumed or whole != earlier.categories[j]:
            # Steps that the earlier fit never saw remain a guess.
            is_range = all(type(step) is int for step in scale)
            if not is_range:
                assumed[item] = scale
            elif (scale[0], scale[-1]) != (chosen[0], chosen[-1]):
                assumed[item] = scale[0], scale[-1]
        elif scale != chosen:
            scales[item] = scale
    return replace(book, scales=scales, assumed=assumed), beyond


def _spelled_as(scale: Scale, chosen: Scale) -> Scale:
    """Return a scale whose steps are spelled as the `chosen` answers are: as labels or numbers."""
    if not any(isinstance(answer, str) for answer in chosen):
        stated: list[Any] = [stated_number(s) if isinstance(s, str) else s for s in scale]
        if None not in stated and len(set(stated)) == len(scale):
            scale = tuple(stated)
    spellings = {fold(answer): answer for answer in chosen}
    return tuple(spellings.get(fold(step), step) for step in as_labelled(scale, chosen))


def _widened(scale: Scale, chosen: Scale) -> Scale | None:
    """Return the scale with any further `chosen` answers in their places, or None if unknown."""
    steps: frozenset[Any] = frozenset((*scale, *chosen))
    if len(steps) == len(scale):
        return scale
    if steps == set(chosen):
        return chosen
    if set(scale).isdisjoint(chosen):
        return None
    if any(isinstance(step, str) for step in steps):
        return standard_order(steps)
    return tuple(sorted(steps))
