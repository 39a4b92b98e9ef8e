"""Find the codes that lie off an item's scale, from the counts of all items."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

Counts = dict[int, int]  # an item's cells by code, lowest code first

WIDE = 12  # more different values than any rating scale has, short of a slider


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


def is_two_digit_scoring(counts: Counts) -> bool:
    """Whether the first digit is the credit and the second the kind of answer, as in TIMSS."""
    codes = [code for code in counts if code == 79 or (not is_sentinel(code) and code < 90)]
    if not 2 < len(codes) <= WIDE or codes[0] < 0:
        return False
    tens = Counter(code // 10 for code in codes)
    are_usual = all(c // 10 in (0, 1, 2, 3, 7) and (c % 10 < 6 or c in (19, 29, 79)) for c in codes)
    # A slider's answers may fall on such numbers too, but would not leave the gaps or the pairs.
    has_kinds = any(n > 1 for ten, n in tens.items() if ten) and {10, 11} & set(codes)
    two_digits = sum(counts[code] for code in codes if code >= 10) > sum(counts.values()) / 4
    has_gap = max(b - a for a, b in pairwise(codes)) > 5
    return bool(are_usual and has_kinds and two_digits and has_gap)


def far_codes(items: list[Counts]) -> list[list[int]]:
    """Return each item's codes that are too far from its others to be answers."""
    scales = Counter(map(tuple, items))
    sliders = sum(n for scale, n in scales.items() if is_wide(scale)) >= len(items) / 2
    common = _common_codes(items)
    far = {scale: _far_codes(scale, sliders, common) for scale in scales}
    return [far[tuple(counts)] for counts in items]


def near_codes(items: list[Counts]) -> list[list[int]]:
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
        for below, above in pairwise(counts):
            if above - below > 1:
                at_edge[below].append(counts[below])
    # Where a code is in frequent use, the next is not empty by chance.
    firm = {edge for edge, ns in at_edge.items() if sum(ns) >= max(20, 8 * len(ns))}
    for counts in items:
        yield _tail(counts, common, firm)


def _tail(counts: Counts, common: set[int], firm: set[int]) -> list[int]:
    steps, total = [code for code in counts if code >= 0], sum(counts.values())
    for i, (edge, above) in enumerate(pairwise(steps[:WIDE]), start=1):
        if above - edge == 1:
            continue
        tail = steps[i:]
        cells = sum(counts[code] for code in tail)
        is_firm, others_fill_gap = edge in firm and counts[edge] >= 5, edge + 1 in common
        is_lone = len(tail) == 1 and above - edge > 2 and (above < 10 or cells < 0.05 * total)
        is_customary = set(tail) <= {7, 8, 9} or is_lone
        is_rare = cells < min(0.05 * total, 0.25 * counts[edge])
        if i >= 2 and (
            (is_customary and not others_fill_gap) or (is_firm and (is_customary or is_rare))
        ):
            return tail
        if not others_fill_gap:
            break
    return []


def _rare_floors(items: list[Counts]) -> Iterable[tuple[int, list[int]]]:
    """A few codes under 1, or under 0, in items that have the same highest code."""
    for top, group in _by_top(items).items():
        pooled = _pooled(items[j] for j in group)
        for floor in (1, 0):
            strays = [code for code in pooled if code < floor]
            if not strays or not floor < top <= WIDE:
                continue
            # Scales such as 0 to 4 and -3 to 3 are usual, so there the code must be very rare.
            is_usual = min(strays) == -top < -1 or (min(strays) == 0 and top not in (5, 7, 9))
            limits = (0.08, 0.3) if is_usual else (0.25, 0.5)
            if _falls_suddenly(sum(pooled[c] for c in strays), pooled, floor, floor + 1, *limits):
                for j in group:
                    own = [code for code in items[j] if code < floor]
                    if sum(items[j][code] for code in own) < 0.15 * sum(items[j].values()):
                        yield j, own
                break


def _rare_ceilings(items: list[Counts]) -> Iterable[tuple[int, list[int]]]:
    """One or two very rare codes at the top of a scale that is well used up to there."""
    for top, group in _by_top(items).items():
        pooled = _pooled(items[j] for j in group)
        for ceiling in (top - 2, top - 1) if top <= WIDE else ():
            strays = range(ceiling + 1, top + 1)
            cells = 1 + sum(pooled[code] for code in strays)  # one more, as few prove little
            if pooled[ceiling - 1] and _falls_suddenly(
                cells, pooled, ceiling, ceiling - 1, 0.06, 0.06
            ):
                yield from ((j, [code for code in strays if code in items[j]]) for j in group)
                break


def _falls_suddenly(
    cells: int, pooled: Counter[int], end: int, inner: int, ratio: float, bend: float
) -> bool:
    """Whether the `cells` beyond a scale's `end` are few, and fewer than its slope would leave.

    On a skewed scale the counts fall off by about the same factor at each step.
    """
    is_rare = cells < min(ratio * pooled[end], 0.05 * pooled.total())
    return is_rare and cells * pooled[inner] < bend * pooled[end] ** 2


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
