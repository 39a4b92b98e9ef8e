"""Codes that are probably not answers but undeclared marks for "no answer"."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise

from pybjme._errors import InputError
from pybjme._responses.answers import Answers
from pybjme._responses.log import Log
from pybjme._wording import count, listing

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


def check_strays(columns: list[Answers], log: Log, locate: Callable[[int, object], str]) -> None:
    """Refuse codes far off an item's scale, and warn of those that are just off it."""
    codes = [tuple(sorted(column.counts)) for column in columns]
    scales = Counter(codes)
    sliders = sum(n for scale, n in scales.items() if is_wide(scale)) >= len(columns) / 2
    common = _common_codes(scales)
    far = {scale: _far_codes(scale, sliders, common) for scale in scales}
    if any(far.values()):
        found = [(c, far[scale]) for c, scale in zip(columns, codes, strict=True) if far[scale]]
        column, (code, *_) = found[0]
        rest = [value for value in column.counts if value not in found[0][1]]
        every = sorted({code for _, strays in found for code in strays})
        others = f" Such codes are also in {listing((c.name for c, _ in found[1:]), 6)}."
        raise InputError(
            f"Item {column.name!r} has the code {code}{locate(column.position, code)}, far off its "
            f"scale of {min(rest)} to {max(rest)}.{others if found[1:] else ''} If it means "
            f'"no answer", declare it with missing=[{listing(every)}]; if it is a slip, correct '
            "it; if it is an answer, list the item's codes in categories=."
        )
    near = {scale: _near_codes(scale, common, scales) for scale in scales}
    rare = _rare_floors(columns, codes)
    cells: Counter[int] = Counter()
    items: dict[int, list[Hashable]] = {}
    for column, scale in zip(columns, codes, strict=True):
        suspects = [code for code in near[scale] if code < 10 or column.share([code]) < 0.05]
        for code in {*suspects, *([scale[0]] if (scale[0], scale[-1]) in rare else [])}:
            cells[code] += column.counts[code]
            items.setdefault(code, []).append(column.name)
    for code in sorted(items):
        log.warn(
            f"The code {code} lies off the scale of the other answers ({count(cells[code], 'cell')}"
            f', in {listing(items[code], 6)}) and was fitted as a category. If it means "no '
            f'answer", declare it with missing=[{code}].'
        )


def _common_codes(scales: Counter[tuple[int, ...]]) -> set[int]:
    """Return the codes that at least a third of the items use."""
    uses: Counter[int] = Counter()
    for scale, n in scales.items():
        uses.update(dict.fromkeys(scale, n))
    return {code for code, n in uses.items() if n >= scales.total() / 3}


def _far_codes(scale: tuple[int, ...], sliders: bool, common: set[int]) -> list[int]:
    if len(scale) > 2 and len({b - a for a, b in pairwise(scale)}) == 1:
        return []  # evenly spaced
    core = [code for code in scale if not is_sentinel(code)]
    while len(core) > 2:
        gap, cut = max((b - a, i) for i, (a, b) in enumerate(pairwise(core), start=1))
        kept = max(core[:cut], core[cut:], key=lambda side: (len(side), -abs(side[0])))
        # Few respondents leave wide gaps on a slider.
        on_slider = (sliders or is_wide(core)) and -100 <= core[0] < core[-1] <= 100
        if gap < 7 or gap <= 2 * (kept[-1] - kept[0]) or on_slider:
            break
        core = kept
    if not core or scale[-1] - scale[0] == 1:
        return []
    low, high = core[0], core[-1]
    spread = [*core, *(code for code in common if not is_sentinel(code))] if sliders else core
    long_scale = max(spread) > 20 and (sliders or len(core) > WIDE or high > 20)
    has_floor = low >= 0 or (low >= -5 and low - 1 not in common)
    return [
        code
        for code in scale
        if not low <= code <= high
        and not (long_scale and (-100 if min(spread) < 0 else 0) <= code <= 100)
        and (max(low - code, code - high) > max(6, high - low) or (code <= -7 and has_floor))
    ]


def _near_codes(
    scale: tuple[int, ...], common: set[int], scales: Counter[tuple[int, ...]]
) -> list[int]:
    """Return codes beyond a gap that the other items leave open too, as 9 is among 1 to 5."""
    if scale[0] == -1 and scale[-1] > 20:
        return [-1]
    if scale[-1] - scale[0] < len(scale) or len(scale) < 3:
        return []
    near = []
    bipolar = any(other[0] == -other[-1] for other in scales)
    if scale[0] < 0 < scale[-1] and not bipolar:
        negative = [code for code in scale if code < 0]
        if scale[len(negative)] - negative[-1] > 1 and -scale[0] != scale[-1] - 1:
            near += negative if len(negative) < len(scale) - len(negative) else []
    steps = [code for code in scale if code >= 0]
    for i, (below, above) in enumerate(pairwise(steps), start=1):
        if above - below > 1:
            tail = steps[i:]
            marked = set(tail) <= {7, 8, 9} or (len(tail) == 1 and above - below > 2)
            if i >= 2 and marked and len(scale) <= WIDE and below + 1 not in common:
                near += tail
            break
    return near


def _rare_floors(columns: list[Answers], codes: list[tuple[int, ...]]) -> set[tuple[int, int]]:
    """Return the (lowest, highest) codes of scales whose lowest code is suspiciously rare.

    That is a few 0 among 1 to 5, or -1 among scores from 0. Scales from 0 to 4 and 0 to 6 are
    usual, so there a 0 must be very rare; from 0 to 10 it is always an answer.
    """
    suspects = {
        (scale[0], scale[-1])
        for scale in codes
        if (scale[0] == 0 and 4 <= scale[-1] <= 7) or (scale[0] == -1 and scale[-1] >= 1)
    }
    rare = set()
    for low, high in suspects:
        pooled: Counter[int] = Counter()
        for column, scale in zip(columns, codes, strict=True):
            if scale[-1] == high and scale[0] <= low + 1:
                pooled.update(column.counts)
        ratio = 0.05 if (low, high) in ((0, 4), (0, 6)) else 0.25
        scarce = pooled[low] < min(ratio * pooled[low + 1], 0.05 * pooled.total())
        # On a skewed scale the counts fall off gradually, and the next code is scarce as well.
        sudden = pooled[low] * pooled[low + 2] < 0.5 * pooled[low + 1] ** 2
        if scarce and sudden and min(pooled) == low:
            rare.add((low, high))
    return rare
