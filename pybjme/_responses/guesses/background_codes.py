"""Numbers among groups, covariates or weights that are probably codes for a missing value."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from pybjme._files.cells import parse
from pybjme._responses.guesses.no_answer import no_answer_pattern
from pybjme._responses.guesses.strays import is_sentinel


def _may_be_missing(code: int) -> bool:
    """Return whether a number is a customary missing code in a group or a covariate.

    These are the codes that are customary in items, such as -9, 77, 98 or 999, and also -1 and 9.
    """
    return is_sentinel(code) or code in (-1, 9)


def far_missing_codes(values: np.ndarray) -> list[int]:
    """Return the customary missing codes among `values` that lie far from the other values.

    Only the three lowest and three highest values are candidates. Far means further from the
    others' range than half its width, and than 1. If no other value is negative, any code under -1
    is far, and -1 is not.
    """
    ends = np.unique(np.r_[np.sort(values)[:3], np.sort(values)[-3:]])
    candidates = [int(v) for v in ends if v.is_integer() and _may_be_missing(int(v))]
    others = values[~np.isin(values, candidates)]
    if len(others) < 2:
        return []
    is_never_negative, margin = others.min() >= 0, max(np.ptp(others) / 2, 1)
    low = -1.5 if is_never_negative else others.min() - margin
    return [code for code in candidates if not low <= code <= others.max() + margin]


def odd_group_codes(codes: list[Any], value_labels: Mapping[Any, str]) -> list[int]:
    """Return the groups' `codes` that are customary missing codes and lie apart from the others.

    Let a step be the widest gap between the other whole numbers. Apart then means more than one
    step below them, or more than two above. A code with a value label counts only if that says "no
    answer". If all codes are customary missing codes, none counts.
    """
    numbers = sorted(value for value in map(parse, codes) if type(value) is int)
    suspects = [n for n in numbers if _may_be_missing(n)]
    if others := [n for n in numbers if n not in suspects]:
        step = max((b - a for a, b in pairwise(others)), default=2)
        lowest = max(others[0] - step, -6) if others[0] >= 0 else others[0] - step
        highest = others[-1] + 2 * step
        for n in suspects:
            if n == highest + 1 and n - 2 in numbers:  # a run of codes may end in 98 and 99
                highest += 1
        suspects = [n for n in suspects if not lowest <= n <= highest]
    elif len(suspects) == len(codes):
        return []
    return [n for n in suspects if n not in value_labels or no_answer_pattern(value_labels[n])]
