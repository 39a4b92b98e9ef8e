"""Numbers among groups, covariates or weights that are probably codes for a missing value."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from pybjme._files.cells import parse
from pybjme._responses.guesses.no_answer import kind_of
from pybjme._responses.guesses.strays import is_sentinel


def may_be_missing(code: int) -> bool:
    """The same for a group or a covariate, where -1 and 9 are customary too."""
    return is_sentinel(code) or code in (-1, 9)


def far_missing_codes(values: np.ndarray) -> list[int]:
    """Customary missing codes that lie further from the other values than half their range."""
    ends = np.unique(np.r_[np.sort(values)[:3], np.sort(values)[-3:]])
    odd = [int(v) for v in ends if v.is_integer() and may_be_missing(int(v))]
    rest = values[~np.isin(values, odd)]
    if len(rest) < 2:
        return []
    is_never_negative, reach = rest.min() >= 0, max(np.ptp(rest) / 2, 1)
    low = -1.5 if is_never_negative else rest.min() - reach
    return [code for code in odd if not low <= code <= rest.max() + reach]


def odd_group_codes(codes: list[Any], texts: Mapping[Any, str]) -> list[int]:
    """Customary missing codes that lie apart from the other groups' codes."""
    numbers = sorted(value for value in map(parse, codes) if type(value) is int)
    odd = [n for n in numbers if may_be_missing(n)]
    if rest := [n for n in numbers if n not in odd]:
        step = max((b - a for a, b in pairwise(rest)), default=2)
        lowest = max(rest[0] - step, -6) if rest[0] >= 0 else rest[0] - step
        highest = rest[-1] + 2 * step
        for n in odd:  # a run of codes may end in 98 and 99
            highest += n == highest + 1 and n - 2 in numbers
        odd = [n for n in odd if not lowest <= n <= highest]
    elif len(odd) == len(codes):
        return []
    return [n for n in odd if n not in texts or kind_of(texts[n])]
