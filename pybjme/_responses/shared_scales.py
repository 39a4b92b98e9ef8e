"""The answer scale of an item that has no declared one, from the answers to the other items.

Sum scores need the whole scale, since text is numbered along it and a reversed item is turned about
its middle. In a small or extreme sample an item often lacks a step that similar items have. It
then shares their scale, unless the answers show that it has a shorter one.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import pairwise

from pybjme._files.cells import Value, fold
from pybjme._files.table import Log
from pybjme._responses.answers import Answers
from pybjme._responses.scales import order_text, standard_order
from pybjme._wording import arg, listing

Scale = tuple[Value, ...]  # lowest first; of numbers only the two ends

# If fewer answers than this are expected in a step, chance explains none at the 5 % level.
_RULE_OF_THREE = 3
_SHOWN = 6


def assume_scales(items: list[Answers], log: Log) -> None:
    """Give each item whose scale is in doubt an `assumed` one, and note scales that differ.

    Only items without a declared order or a key are looked at. They are changed in place.
    """
    undeclared = [item for item in items if item.order is None and not item.right]
    text_items = [item for item in undeclared if item.texts]
    number_items = [item for item in undeclared if all(type(c) is int for c in item.categories)]
    in_doubt = _assumed_ranges(number_items) | _assumed_text_scales(text_items)
    by_scale: dict[Scale, list[Hashable]] = defaultdict(list)
    for item, scale in in_doubt.items():
        item.assumed = scale
        by_scale[scale].append(item.name)
    for item in number_items:
        if item not in in_doubt:
            by_scale[item.categories[0], item.categories[-1]].append(item.name)
    if in_doubt or len(by_scale) > 1:
        parts = [
            f"{scale_text(scale)} for {listing(names, 6)}" for scale, names in by_scale.items()
        ]
        more = "; and others" if len(parts) > _SHOWN else ""
        log.notes.append(
            "The items' ranges of answers differ, and no scale was declared. Sum scores assume the "
            f"scale {'; '.join(parts[:_SHOWN])}{more}. To declare another, give {arg.categories}."
        )


def scale_text(scale: Sequence[Value]) -> str:
    """Return a scale for a message: "low < medium < high" for text, and "1 to 5" for numbers."""
    if any(isinstance(step, str) for step in scale):
        return order_text(scale)
    return f"{scale[0]} to {scale[-1]}"


def _assumed_ranges(items: list[Answers]) -> dict[Answers, Scale]:
    """Return the assumed (lowest, highest) code of each item whose range lies within a wider scale.

    The items' answers are whole numbers. Ranges are taken from the widest down, and each gets the
    closest scale that holds it. It keeps its own ends instead if it may be a shorter scale and
    chance does not explain the steps that it lacks. Items that span their whole scale are absent
    from the result.
    """
    by_range: dict[tuple[int, int], list[Answers]] = defaultdict(list)
    for item in items:
        by_range[min(item.counts), max(item.counts)].append(item)
    scales: list[tuple[int, int]] = []
    assumed: dict[Answers, Scale] = {}
    for low, high in sorted(by_range, key=lambda ends: (ends[0] - ends[1], ends)):
        alike = by_range[low, high]
        if not any(start <= low and high <= stop for start, stop in scales):
            scales.append(_widest_range(low, high, list(by_range)))
        # The scales are in falling width, so the last that holds the range is the closest.
        start, stop = [(start, stop) for start, stop in scales if start <= low and high <= stop][-1]
        if (start, stop) == (low, high):
            continue
        # No scale starts above 1, and one that no item shows in full is evidence of cut ends.
        may_be_shorter = low <= 1 and (start, stop) in by_range
        n_lacking = (stop - start) - (high - low)
        steps = sorted({start, stop}.union(*(item.counts for item in alike)))
        lacking = [step for step in steps if not low <= step <= high]
        # An item whose lacking steps were declared missing is no evidence of a shorter scale.
        short = [item for item in alike if not all(step in item.missing for step in lacking)]
        is_odd_one_out = len(short) == 1 and n_lacking == 1 and len(short[0].counts) > 2
        if may_be_shorter and not is_odd_one_out and _is_beyond_chance(short, steps, lacking):
            start, stop = low, high
            scales.append((low, high))
        for item in alike:
            # A code that was declared missing for the item is no step of its scale.
            allowed = [step for step in range(start, stop + 1) if step not in item.missing]
            assumed[item] = (allowed[0], allowed[-1])
    return {item: assumed[item] for item in items if item in assumed}


def _widest_range(low: int, high: int, ranges: list[tuple[int, int]]) -> tuple[int, int]:
    """Return the range (low, high), joined with one of the `ranges` that overlaps it in part.

    Two are joined only if the higher starts above 1, and of several the one that gives the widest
    result. A scale starts at 1 or below. So 2 to 5 and 1 to 4 are both of the scale 1 to 5, as in
    plain and reversed items at a ceiling, whereas 0 to 4 and 1 to 5 are two scales.
    """
    overlapping = [
        (start, stop)
        for start, stop in ranges
        if (start < low <= stop < high and low > 1) or (low < start <= high < stop and start > 1)
    ]
    if not overlapping:
        return low, high
    start, stop = max(overlapping, key=lambda ends: max(ends[1], high) - min(ends[0], low))
    return min(start, low), max(stop, high)


def _assumed_text_scales(items: list[Answers]) -> dict[Answers, Scale]:
    """Return the assumed steps of each text item that lacks some which similar items have.

    The items' answers are joined into scales, and an item gets the shortest that holds its answers.
    Several items with the same answers keep just those instead, if they lack both ends or neither
    and chance does not explain what they lack.
    """
    by_answers: dict[frozenset[Value], list[Answers]] = defaultdict(list)
    for item in sorted(items, key=lambda item: -len(item.categories)):
        by_answers[item.scale].append(item)
    scales: list[Scale] = []
    for alike in by_answers.values():
        _join(scales, alike[0].categories)
    assumed: dict[Answers, Scale] = {}
    for answers, alike in by_answers.items():
        scale = min((steps for steps in scales if answers <= set(map(fold, steps))), key=len)
        lacking = [step for step in scale if fold(step) not in answers]
        if not lacking:
            continue
        # A shorter scale of words has both ends of the longer one, or neither.
        is_balanced = (scale[0] in lacking) == (scale[-1] in lacking)
        if len(alike) > 1 and is_balanced and _is_beyond_chance(alike, scale, lacking):
            scale = alike[0].categories
            scales.append(scale)
        assumed |= dict.fromkeys(alike, scale)
    return {item: assumed[item] for item in items if item in assumed}


def _join(scales: list[Scale], answers: Scale) -> None:
    """Merge `answers` into the first of the `scales` that shares one and makes a standard scale.

    If none does, they are appended as a further scale. `scales` is changed in place.
    """
    for number, scale in enumerate(scales):
        union = {fold(step): step for step in (*answers, *scale)}
        is_shared = len(union) < len(answers) + len(scale)
        if is_shared and (order := standard_order(frozenset(union.values()))):
            scales[number] = order
            return
    scales.append(answers)


def _is_beyond_chance(alike: list[Answers], steps: Sequence[Value], lacking: list[Value]) -> bool:
    """Return whether chance does not explain that these items have no answers in `lacking`.

    `steps` is the whole scale, lowest first. A gap within an item's answers is expected to have as
    many as the rarer of its neighbours. Beyond an end the counts are expected to fall as they do
    toward it: last × min(last / inner, 1). The expected total must exceed three for each item.
    """
    expected, absent = 0.0, set(map(fold, lacking))
    places = [n for n, step in enumerate(steps) if fold(step) in absent]
    for item in alike:
        by_step = {fold(answer): n for answer, n in item.counts.items()}
        used = {n: by_step[fold(step)] for n, step in enumerate(steps) if fold(step) in by_step}
        order = list(used)
        for last, inner, is_lacking in (
            (order[0], order[1], places[0] < order[0]),
            (order[-1], order[-2], places[-1] > order[-1]),
        ):
            if is_lacking:
                expected += used[last] * min(used[last] / used[inner], 1)
        for below, above in pairwise(order):
            if any(below < place < above for place in places):
                expected += min(used[below], used[above])
    return expected > _RULE_OF_THREE * len(alike)
