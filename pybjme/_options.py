"""Checking the value of an option."""

from numbers import Real
from typing import Any

import numpy as np

from pybjme._errors import InputError
from pybjme._wording import Option


def whole_number(name: str, value: Any, least: int) -> int:
    """An integer option. R sends 5 as 5.0."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < least:
        raise InputError(
            f"{Option(name):name} must be a whole number, {least} or more, not {value!r}."
        )
    return int(value)


def number(name: str, value: Any, expected: str, low: float, high: float = np.inf) -> float:
    """A real option with low ≤ value < high."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        raise InputError(f"{Option(name):name} must be {expected}, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, *choices: str) -> str:
    """An option that is one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{Option(name):name} must be {' or '.join(map(repr, choices))}, not {value!r}."
        )
    return value
