"""Codes that lie off an item's scale, and are probably undeclared marks for "no answer".

Here a "code" is an answer that is a whole number, a "scale" is the codes that an item has, and a
"sentinel" is a customary missing code such as -9 or 99. A slider is a scale of 0 to 100, or of -100
to 100. Counts are "pooled" if they are summed over several items.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from pybjme._errors import InputError
from pybjme._files.cells import Value
from pybjme._files.table import Log
from pybjme._responses.answers import Answers, advise_missing, by_size, omitted_with
from pybjme._responses.guesses.choice_options import odd_marks
from pybjme._wording import arg, count, listing, show

Counts = dict[int, int]  # an item's cells by code, lowest code first
Items = dict[Answers, Counts]
Strays = dict[Answers, list[int]]  # each item's suspect codes
Findings = Iterator[tuple[Answers, list[int]]]  # the same, item by item as a rule finds them

WIDE = 12  # more different values than any rating scale has, short of a slider
_RARE = 0.05  # of the answers


def check_strays(columns: Sequence[Answers], log: Log) -> None:
    """Refuse codes far off an item's scale, and warn of those that are just off it.

    Two-digit scores are refused too. Items with a declared order are not looked at. In those with a
    key, whatever is no option is only warned of, and added to their `strays`.
    """
    numbers = {
        c: dict(sorted(c.counts.items())) for c in columns if c.is_whole and len(c.counts) > 1
    }
    rated = {c: counts for c, counts in numbers.items() if c.order is None and not c.right}
    _refuse_two_digit_scores(rated)
    if far := _far_codes_by_item(rated):
        raise _far_off(far, columns)
    _warn(_near_codes(rated), columns, log)
    _check_options(columns, log)


def _check_options(columns: Sequence[Answers], log: Log) -> None:
    """Add to the `strays` of the items with a key what is no option, and warn of those added."""
    keyed = [column for column in columns if column.right]
    numbered = _odd_numbers([column for column in keyed if not column.order_is_given])
    found: dict[Answers, list[Value]] = {}
    cells: Counter[Value] = Counter()
    for column in keyed:
        if column.order_is_given:
            odd = column.outside(column.given_order)
        else:
            odd = [*odd_marks(column), *numbered.get(column, ())]
        new = set(odd).intersection(column.outside([*column.right, *column.strays]))
        if new:
            found[column] = sorted(new, key=by_size)
            column.strays += tuple(found[column])
            cells.update({code: column.counts[code] for code in found[column]})
    if found:
        log.warnings.append(
            f"Scored as wrong, but probably no option: {listing(sorted(cells, key=by_size))} "
            f"({count(cells.total(), 'cell')}, in {listing((c.name for c in found), 3)}). Give "
            f"{omitted_with(found)} to count that as wrong, or {advise_missing(columns, found)} as "
            "no answer."
        )


def _odd_numbers(keyed: Sequence[Answers]) -> Strays:
    """Return the codes that lie apart from numbered options, which have no scale but are near."""
    usual: Items = {}
    for column in keyed:
        if all(type(option) is int for option in column.right):
            marks = odd_marks(column)
            codes = [code for code in column.counts if type(code) is int and code not in marks]
            usual[column] = {c: column.counts[c] for c in sorted(codes) if not is_sentinel(c)}
    near = _near_codes(
        {column: counts for column, counts in usual.items() if len(counts) > 1 and max(counts) <= 9}
    )
    odd = {
        column: [*(c for c in column.counts if type(c) is int and is_sentinel(c)), *codes]
        for column, codes in near.items()
    }
    # What marks an omission in some items of a test does so in all, however seldom it occurs there.
    omissions = sorted({code for codes in odd.values() for code in codes})
    return {
        column: [m for m in omissions if m in odd.get(column, ()) or _is_no_option(m, column)]
        for column in usual
    }


def _is_no_option(code: int, column: Answers) -> bool:
    """Whether an item has a code that is not its key, nor reached by its options without a gap."""
    is_reached = code > 1 and all(option in column.counts for option in range(1, code))
    return code in column.counts and code not in column.right and not is_reached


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


def _refuse_two_digit_scores(items: Items) -> None:
    """Refuse items that look scored with two digits, unless more items than those are sliders."""
    scored = [column for column, counts in items.items() if _is_two_digit_scoring(counts)]
    is_slider_data = sum(len(counts) > WIDE for counts in items.values()) > len(scored)
    if scored and not is_slider_data:
        raise InputError(
            f"Item {show(scored[0].name)} has the codes {listing(items[scored[0]])}, which "
            "look like two-digit scores: the first digit is the credit, and the second the kind of "
            f"answer. Recode {listing((c.name for c in scored), 6)} to the credit, such as "
            "20 and 21 to 2, 10 and 11 to 1, and the wrong answers 70 to 79 to 0. If the codes are "
            f"steps of a scale, list them in {arg.categories}."
        )


def _far_off(strays: Strays, columns: Sequence[Answers]) -> InputError:
    """Return the error for codes far off their scales; its advice is written for all `columns`."""
    column, *others = strays
    code = strays[column][0]
    on_scale = column.counts.keys() - strays[column]
    also = f" Such codes are also in {listing((c.name for c in others), 6)}." if others else ""
    return InputError(
        f"Item {column.name!r} has the code {code}{column.locate(code)}, far off its scale of "
        f'{min(on_scale)} to {max(on_scale)}.{also} If it means "no answer", declare it with '
        f"{advise_missing(columns, strays)}; if it is a slip, correct it; if it is an answer, list "
        f"the item's codes in {arg.categories}."
    )


def _warn(strays: Strays, columns: Sequence[Answers], log: Log) -> None:
    """Add one warning of all stray codes to the log, if there are any.

    The advice on `missing=` is written for all `columns`.
    """
    sentences = []
    for code in sorted({code for codes in strays.values() for code in codes}):
        having = [column for column, codes in strays.items() if code in codes]
        cells = count(sum(column.counts[code] for column in having), "cell")
        sentences.append(
            f"The code {code} lies off the scale of the other answers ({cells}, in "
            f"{listing((column.name for column in having), 6)}) and was fitted as a category."
        )
    if sentences:
        verb, them = ("they mean", "them") if sentences[1:] else ("it means", "it")
        cure = f'If {verb} "no answer", declare {them} with {advise_missing(columns, strays)}.'
        log.warnings.append(" ".join([*sentences, cure]))


# How few the cells beyond a scale's end must be, for their code to be suspect: as a share of the
# cells at the end, and of what the trend of the counts predicts, which is little on a skewed scale.
_DROP = (0.25, 0.5)  # under 1 to 5, 7 or 9, where few scales start at 0
_STEEP_DROP = (0.2, 0.3)  # where scales such as 0 to 4 and -3 to 3 are usual
_CLIFF = (0.06, 0.06)  # at the top, where any code may end a scale


def _drops(drop: Sequence[float], cells: int, pooled: Counter[int], end: int, inward: int) -> bool:
    """Return whether the number of `cells` beyond the code `end` is too small for a real step.

    `inward` is +1 at a scale's lower end and -1 at its upper. Let a, b and c be the `pooled` counts
    of `end` and the next two codes inward. Their trend predicts a² / b beyond the end, times ac /
    b² if b and c are positive and that is under 1. The cells must be under `drop[0]` × a, under
    `drop[1]` × the prediction, and under 5 % of all answers.
    """
    last, second, third = (pooled[end + step * inward] for step in range(3))
    predicted = last**2 / max(second, 1)
    if third and second:  # the tail of a bell falls faster at each step
        predicted *= min(1, last * third / second**2)
    of_end, of_trend = drop
    return cells < min(of_end * last, of_trend * predicted, _RARE * pooled.total())


def is_sentinel(code: float) -> bool:
    """Whether a number is a customary missing code, such as -9, 77, 98 or 999."""
    if -7 < code < 66:
        return False
    return code in (-7, -8, -9) or bool(re.fullmatch(r"-?(([5-9])\2+|9+[5-8])", str(code)))


def is_wide(codes: Sequence[float]) -> bool:
    """Return whether sorted numbers are too many, or reach too far, for a rating scale.

    They are if there are more than `WIDE`, or more than three above `WIDE` that are no sentinels.
    """
    if len(codes) > WIDE or codes[-1] <= WIDE:
        return len(codes) > WIDE
    return sum(code > WIDE and not is_sentinel(code) for code in codes) > 3


def _far_codes_by_item(items: Items) -> Strays:
    """Return the codes that are too far from their item's others to be answers."""
    scales = Counter(map(tuple, items.values()))
    sliders = sum(n for scale, n in scales.items() if is_wide(scale)) >= len(items) / 2
    common = _common_codes(items)
    far = {scale: _far_codes(scale, sliders, common) for scale in scales}
    return {column: codes for column, counts in items.items() if (codes := far[tuple(counts)])}


def _near_codes(items: Items) -> Strays:
    """Return each item's codes that lie just off the scale that it shares with similar items.

    Each rule sees the codes that the last has left, so that one stray code cannot hide another.
    """
    remaining = {column: dict(counts) for column, counts in items.items()}
    for rules in ((_below_a_gap, _above_a_gap), (_rare_floors,), (_rare_ceilings,)):
        for column, codes in [finding for rule in rules for finding in rule(remaining)]:
            for code in codes:
                del remaining[column][code]
    return {column: sorted(counts.keys() - remaining[column]) for column, counts in items.items()}


def _common_codes(items: Items) -> set[int]:
    """Return the codes that at least a third of the items use."""
    uses = Counter(code for counts in items.values() for code in counts)
    return {code for code, n in uses.items() if n >= len(items) / 3}


def _far_codes(scale: tuple[int, ...], sliders: bool, common: set[int]) -> list[int]:
    """Return the codes of one item's sorted `scale` that are too far from its core to be answers.

    The core is the scale without sentinels and codes beyond a wide gap. A code is far if its
    distance from the core exceeds both 6 and the core's width, or if it is -7 or less under a core
    with a clear floor. None is far on an evenly spaced scale, or within the range of a slider.
    `sliders` says that half of the items or more are wide, and `common` has the codes that a third
    of them use.
    """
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
    """Return a sorted scale without sentinels, and without the codes beyond a wide gap.

    The widest gap is cut, again and again, while it is at least 7 and over twice the width of the
    side with more codes, which stays. Nothing is cut from what may be a slider; `sliders` says that
    half of the items or more are wide.
    """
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


def _below_a_gap(items: Items) -> Findings:
    """Yield each item that has negative codes apart from its other codes, with those codes.

    An item is spared if its scale may have two poles. A lone -1 counts even without a gap if the
    scale goes above 20.
    """
    widest_bipolar = max((max(c) for c in items.values() if min(c) == -max(c)), default=0)
    for column, counts in items.items():
        negative = [code for code in counts if code < 0]
        others = [code for code in counts if code >= 0]
        if negative and len(others) >= 2:
            has_gap = others[0] - negative[-1] > 1 or negative[-1] < -1
            may_be_bipolar = max(-negative[0], others[-1]) <= widest_bipolar or (
                len(negative) > 1 and negative[-1] == -1 and len(negative) >= len(others) - 1
            )
            if (has_gap and not may_be_bipolar) or (negative == [-1] and others[-1] > 20):
                yield column, negative


def _above_a_gap(items: Items) -> Findings:
    """Yield each item with any codes above a gap that is no accident, as 9 is above 1 to 5."""
    at_edge: dict[int, list[int]] = defaultdict(list)
    for counts in items.values():
        for edge, above in pairwise(counts):
            if above - edge > 1:
                at_edge[edge].append(counts[edge])
    # Where several items use a code often, the next is not empty in all of them by chance.
    shared = {edge for edge, ns in at_edge.items() if ns[1:] and sum(ns) >= max(20, 8 * len(ns))}
    common, used = _common_codes(items), {code for counts in items.values() for code in counts}
    return ((column, _tail(counts, common, used, shared)) for column, counts in items.items())


def _tail(counts: Counts, common: set[int], used: set[int], shared: set[int]) -> list[int]:
    """Return an item's codes above the first gap that ends its scale, or none.

    A gap does so if the scale stops abruptly before it or no item has the next code, and the codes
    above are rare or customary for "no answer": 7 to 9, or a lone one. `common` has the codes that
    a third of the items use, `used` those that any does, and `shared` the well-used codes after
    which several items have a gap.
    """
    steps = [code for code in counts if code >= 0]
    few = _RARE * sum(counts.values())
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


def _rare_floors(items: Items) -> Findings:
    """Yield each item with its codes under a floor, if the pooled counts drop steeply there.

    Items with the same highest code are pooled. The floors 1, 0 and minus that highest code are
    tried in turn, and the first with such a drop counts.
    """
    for top, (group, pooled) in _by_top(items).items():
        for floor in (1, 0, -top):
            strays = [code for code in pooled if code < floor]
            if not strays or not floor < top <= WIDE:
                continue
            is_usual = min(strays) == -top < -1 or (min(strays) == 0 and top not in (5, 7, 9))
            drop = _STEEP_DROP if is_usual or len(group) == 1 else _DROP
            if _drops(drop, sum(pooled[code] for code in strays), pooled, floor, 1):
                for column, counts in group.items():
                    below = [code for code in counts if code < floor]
                    # An item that uses the code freely has a scale of its own.
                    if sum(counts[code] for code in below) < 3 * _RARE * sum(counts.values()):
                        yield column, below
                break


def _rare_ceilings(items: Items) -> Findings:
    """Yield each item with its top one or two codes, if they are very rare above a well-used scale.

    Items with the same highest code are pooled for this.
    """
    common = _common_codes(items)
    for top, (group, pooled) in _by_top(items).items():
        # One item that stops short of the others is merely skewed.
        if top > WIDE or (top + 1 in common and len(group) < 3):
            continue
        for ceiling in (top - 2, top - 1):
            strays = range(ceiling + 1, top + 1)
            cells = 1 + sum(pooled[code] for code in strays)  # one more, as few prove little
            if pooled[ceiling - 1] and _drops(_CLIFF, cells, pooled, ceiling, -1):
                yield from ((c, [code for code in strays if code in group[c]]) for c in group)
                break


def _by_top(items: Items) -> dict[int, tuple[Items, Counter[int]]]:
    """Return, by highest code, the items that have it as their highest and their pooled counts."""
    groups: dict[int, tuple[Items, Counter[int]]] = defaultdict(lambda: ({}, Counter()))
    for column, counts in items.items():
        group, pooled = groups[max(counts)]
        group[column] = counts
        pooled.update(counts)
    return groups
