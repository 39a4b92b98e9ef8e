"""Codes that lie off an item's scale, and are probably undeclared marks for "no answer"."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from pybjme._errors import InputError
from pybjme._responses.answers import Answers, Locate
from pybjme._responses.log import Log, advise_missing
from pybjme._wording import arg, count, listing, show

Strays = list[tuple[Answers, list[int]]]
Counts = dict[int, int]  # an item's cells by code, lowest code first

WIDE = 12  # more different values than any rating scale has, short of a slider
_RARE = 0.05  # of the answers


def check_strays(
    rated: list[Answers],
    choices: list[Answers],
    columns: Sequence[Answers],
    log: Log,
    locate: Locate,
) -> None:
    """Refuse codes far off an item's scale, and warn of those that are just off it.

    `rated` are the items to be ordered by their codes and `choices` those to be scored by a key;
    the advice spares the rest of the `columns`.
    """
    counts = [_in_order(column) for column in rated]
    _refuse_two_digit_scores(rated, counts)
    if far := _found(rated, _far_codes_by_item(counts)):
        raise _far_off(far, columns, locate)
    _warn(_found(rated, _near_codes(counts)), "fitted as a category", columns, log)
    # Numbered options have no scale, but a far code among them is suspect all the same.
    options = [_in_order(column) for column in choices]
    usual = [{c: n for c, n in own.items() if not is_sentinel(c)} for own in options]
    numbered = [j for j, own in enumerate(usual) if len(own) > 1 and max(own) <= 9]
    near = _near_codes([usual[j] for j in numbered])
    odd = [
        [*filter(is_sentinel, options[j]), *codes] for j, codes in zip(numbered, near, strict=True)
    ]
    _warn(_found([choices[j] for j in numbered], odd), "scored as an option", columns, log)


def _in_order(column: Answers) -> Counts:
    return dict(sorted(column.counts.items()))


def _found(items: list[Answers], codes: list[list[int]]) -> Strays:
    return [(column, own) for column, own in zip(items, codes, strict=True) if own]


def _is_two_digit_scoring(counts: Counts) -> bool:
    """Whether the first digit is the credit and the second the kind of answer, as in TIMSS."""
    codes = [code for code in counts if code == 79 or (not is_sentinel(code) and code < 90)]
    if not 2 < len(codes) <= WIDE or codes[0] < 0:
        return False
    tens = Counter(code // 10 for code in codes)
    are_usual = all(c // 10 in (0, 1, 2, 3, 7) and (c % 10 < 6 or c in (19, 29, 79)) for c in codes)
    # A slider's answers may fall on such numbers too, but would not leave the gaps or the pairs.
    has_kinds = 7 in tens or any(n > 1 for ten, n in tens.items() if ten)
    two_digits = sum(counts[code] for code in codes if code >= 10) > sum(counts.values()) / 4
    has_gap = max(b - a for a, b in pairwise(codes)) > 5
    return are_usual and 1 in tens and has_kinds and two_digits and has_gap


def _refuse_two_digit_scores(items: list[Answers], counts: list[Counts]) -> None:
    scored = [j for j, own in enumerate(counts) if _is_two_digit_scoring(own)]
    is_slider_data = sum(len(own) > WIDE for own in counts) > len(scored)
    if scored and not is_slider_data:
        raise InputError(
            f"Item {show(items[scored[0]].name)} has the codes {listing(counts[scored[0]])}, which "
            "look like two-digit scores: the first digit is the credit, and the second the kind of "
            f"answer. Recode {listing((items[j].name for j in scored), 6)} to the credit, such as "
            "20 and 21 to 2, 10 and 11 to 1, and the wrong answers 70 to 79 to 0. If the codes are "
            f"steps of a scale, list them in {arg.categories}."
        )


def _far_off(found: Strays, columns: Sequence[Answers], locate: Locate) -> InputError:
    column, strays = found[0]
    rest = [value for value in column.counts if value not in strays]
    others = f" Such codes are also in {listing((c.name for c, _ in found[1:]), 6)}."
    advice = advise_missing(columns, {c.position: codes for c, codes in found})
    return InputError(
        f"Item {column.name!r} has the code {strays[0]}{locate(column.position, strays[0])}, far "
        f"off its scale of {min(rest)} to {max(rest)}.{others if found[1:] else ''} If it means "
        f'"no answer", declare it with {advice}; if it is a slip, correct it; if it is an answer, '
        f"list the item's codes in {arg.categories}."
    )


def _warn(found: Strays, treatment: str, columns: Sequence[Answers], log: Log) -> None:
    sentences = []
    for code in sorted({code for _, codes in found for code in codes}):
        having = [column for column, codes in found if code in codes]
        cells = count(sum(column.counts[code] for column in having), "cell")
        sentences.append(
            f"The code {code} lies off the scale of the other answers ({cells}, in "
            f"{listing((column.name for column in having), 6)}) and was {treatment}."
        )
    if sentences:
        advice = advise_missing(columns, {column.position: codes for column, codes in found})
        verb, them = ("they mean", "them") if sentences[1:] else ("it means", "it")
        log.warn(f'{" ".join(sentences)} If {verb} "no answer", declare {them} with {advice}.')


@dataclass(frozen=True)
class _Drop:
    """How few the cells beyond a scale's end must be, for their code to be suspect.

    Attributes
    ----------
    of_end
        As a share of the cells at the end.
    of_trend
        As a share of what the trend of the counts predicts, which is little on a skewed scale.
    """

    of_end: float
    of_trend: float

    def is_found(self, cells: int, pooled: Counter[int], end: int, inward: int) -> bool:
        """Whether so few `cells` lie beyond the `end` of the `pooled` counts."""
        last, second, third = (pooled[end + step * inward] for step in range(3))
        predicted = last**2 / max(second, 1)
        if third and second:  # the tail of a bell falls faster at each step
            predicted *= min(1, last * third / second**2)
        return cells < min(self.of_end * last, self.of_trend * predicted, _RARE * pooled.total())


_DROP = _Drop(0.25, 0.5)  # under 1 to 5, 7 or 9, where few scales start at 0
_STEEP_DROP = _Drop(0.2, 0.3)  # where scales such as 0 to 4 and -3 to 3 are usual
_CLIFF = _Drop(0.06, 0.06)  # at the top, where any code may end a scale


def is_sentinel(code: float) -> bool:
    """Whether a number is a customary missing code, such as -9, 77, 98 or 999."""
    if -7 < code < 66:
        return False
    return code in (-7, -8, -9) or bool(re.fullmatch(r"-?(([5-9])\2+|9+[5-8])", str(code)))


def is_wide(codes: Sequence[float]) -> bool:
    """Whether numbers in rising order are too many, or reach too far, for a rating scale."""
    if len(codes) > WIDE or codes[-1] <= WIDE:
        return len(codes) > WIDE
    return sum(code > WIDE and not is_sentinel(code) for code in codes) > 3


def _far_codes_by_item(items: list[Counts]) -> list[list[int]]:
    """Return each item's codes that are too far from its others to be answers."""
    scales = Counter(map(tuple, items))
    sliders = sum(n for scale, n in scales.items() if is_wide(scale)) >= len(items) / 2
    common = _common_codes(items)
    far = {scale: _far_codes(scale, sliders, common) for scale in scales}
    return [far[tuple(counts)] for counts in items]


def _near_codes(items: list[Counts]) -> list[list[int]]:
    """Return each item's codes that lie just off the scale that it shares with similar items.

    Codes beyond a gap are set aside first, so that one stray code cannot hide another.
    """
    common = _common_codes(items)
    found = [
        {*below, *above}
        for below, above in zip(_below_a_gap(items), _above_a_gap(items, common), strict=True)
    ]
    for rule in (_rare_floors, _rare_ceilings):
        rest = [
            {code: n for code, n in counts.items() if code not in strays}
            for counts, strays in zip(items, found, strict=True)
        ]
        for j, codes in rule(rest):
            found[j].update(codes)
    return [sorted(strays) for strays in found]


def _common_codes(items: list[Counts]) -> set[int]:
    """Return the codes that at least a third of the items use."""
    uses = Counter(code for counts in items for code in counts)
    return {code for code, n in uses.items() if n >= len(items) / 3}


def _far_codes(scale: tuple[int, ...], sliders: bool, common: set[int]) -> list[int]:
    is_evenly_spaced = len(scale) > 2 and len({b - a for a, b in pairwise(scale)}) == 1
    core = _core(scale, sliders)
    if is_evenly_spaced or not core or scale[-1] - scale[0] == 1:
        return []
    low, high = core[0], core[-1]
    spread = [*core, *(code for code in common if not is_sentinel(code))] if sliders else core
    is_slider = max(spread) > 20 and (sliders or len(core) > WIDE or high > 20)
    slider = range(-100 if min(spread) < 0 else 0, 101) if is_slider else range(0)
    has_floor = low >= 0 or (low >= -5 and low - 1 not in common)
    far = []
    for code in scale:
        distance = max(low - code, code - high)
        is_far = distance > max(6, high - low) or (distance > 0 and code <= -7 and has_floor)
        if is_far and code not in slider:
            far.append(code)
    return far


def _core(scale: tuple[int, ...], sliders: bool) -> list[int]:
    """Return a scale without customary missing codes, and without those beyond a wide gap."""
    core = [code for code in scale if not is_sentinel(code)]
    while len(core) > 2:
        gap, cut = max((b - a, i) for i, (a, b) in enumerate(pairwise(core), start=1))
        kept = max(core[:cut], core[cut:], key=lambda side: (len(side), -abs(side[0])))
        # Few respondents leave wide gaps on a slider.
        on_slider = (sliders or is_wide(core)) and -100 <= core[0] < core[-1] <= 100
        if gap < 7 or gap <= 2 * (kept[-1] - kept[0]) or on_slider:
            break
        core = kept
    return core


def _below_a_gap(items: list[Counts]) -> Iterable[list[int]]:
    """Negative codes under a scale that starts at 0 or 1, unless the scale may have two poles."""
    widest_bipolar = max((max(c) for c in items if min(c) == -max(c)), default=0)
    for counts in items:
        negative = [code for code in counts if code < 0]
        others = [code for code in counts if code >= 0]
        if not negative or len(others) < 2:
            yield []
        elif negative == [-1] and others[-1] > 20:
            yield negative
        else:
            has_gap = others[0] - negative[-1] > 1 or negative[-1] < -1
            may_be_bipolar = max(-negative[0], others[-1]) <= widest_bipolar or (
                len(negative) > 1 and negative[-1] == -1 and len(negative) >= len(others) - 1
            )
            yield negative if has_gap and not may_be_bipolar else []


def _above_a_gap(items: list[Counts], common: set[int]) -> Iterable[list[int]]:
    """Codes above a gap that is no accident of a small sample, as 9 is among 1 to 5."""
    at_edge: dict[int, list[int]] = defaultdict(list)
    for counts in items:
        for edge, above in pairwise(counts):
            if above - edge > 1:
                at_edge[edge].append(counts[edge])
    # Where several items use a code often, the next is not empty in all of them by chance.
    shared = {edge for edge, ns in at_edge.items() if ns[1:] and sum(ns) >= max(20, 8 * len(ns))}
    used = {code for counts in items for code in counts}
    for counts in items:
        yield _tail(counts, common, used, shared)


def _tail(counts: Counts, common: set[int], used: set[int], shared: set[int]) -> list[int]:
    """An item's codes above its gap. Other items make the codes `common`, or at least `used`."""
    steps, few = [code for code in counts if code >= 0], _RARE * sum(counts.values())
    for i, (edge, above) in enumerate(pairwise(steps[:WIDE]), start=1):
        if above - edge == 1:
            continue
        tail = steps[i:]
        cells = sum(counts[code] for code in tail)
        is_lone = len(tail) == 1 and above - edge > 2 and (above < 10 or cells < few)
        is_customary = set(tail) <= {7, 8, 9} or is_lone
        ends_abruptly = counts[edge] >= max(5, few)
        if edge + 1 in common:  # then the scale is another than that of the other items
            is_gap = ends_abruptly and (edge in shared or (is_lone and counts[edge] >= 20))
        else:
            is_gap = ends_abruptly or edge + 1 not in used
        is_rare = cells < min(few, counts[edge] / 4) and counts[edge] >= 20
        if i >= 2 and is_gap and (is_customary or is_rare):
            return tail
        if edge + 1 not in used:
            break
    return []


def _rare_floors(items: list[Counts]) -> Iterable[tuple[int, list[int]]]:
    """A few codes under 1, 0 or the opposite pole, in items that have the same highest code."""
    for top, group in _by_top(items).items():
        pooled = _pooled(items[j] for j in group)
        for floor in (1, 0, -top):
            strays = [code for code in pooled if code < floor]
            if not strays or not floor < top <= WIDE:
                continue
            is_usual = min(strays) == -top < -1 or (min(strays) == 0 and top not in (5, 7, 9))
            drop = _STEEP_DROP if is_usual or len(group) == 1 else _DROP
            if drop.is_found(sum(pooled[code] for code in strays), pooled, floor, 1):
                for j in group:
                    own = [code for code in items[j] if code < floor]
                    # An item that uses the code freely has a scale of its own.
                    if sum(items[j][code] for code in own) < 3 * _RARE * sum(items[j].values()):
                        yield j, own
                break


def _rare_ceilings(items: list[Counts]) -> Iterable[tuple[int, list[int]]]:
    """One or two very rare codes at the top of a scale that is well used up to there."""
    common = _common_codes(items)
    for top, group in _by_top(items).items():
        # One item that stops short of the others is merely skewed.
        if top > WIDE or (top + 1 in common and len(group) < 3):
            continue
        pooled = _pooled(items[j] for j in group)
        for ceiling in (top - 2, top - 1):
            strays = range(ceiling + 1, top + 1)
            cells = 1 + sum(pooled[code] for code in strays)  # one more, as few prove little
            if pooled[ceiling - 1] and _CLIFF.is_found(cells, pooled, ceiling, -1):
                yield from ((j, [code for code in strays if code in items[j]]) for j in group)
                break


def _by_top(items: list[Counts]) -> dict[int, list[int]]:
    groups = defaultdict(list)
    for j, counts in enumerate(items):
        groups[max(counts)].append(j)
    return groups


def _pooled(items: Iterable[Counts]) -> Counter[int]:
    pooled: Counter[int] = Counter()
    for counts in items:
        pooled.update(counts)
    return pooled
