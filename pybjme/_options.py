"""The value of one option: checking it, and reading it from the text of a flag.

A check takes the option's `name`, for its message, and the user's `value`. It returns that value in
the one form that the code uses, or raises `InputError`. No check here needs the data.
"""

import csv
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

from pybjme._errors import InputError
from pybjme._limits import MAX_FACTORS
from pybjme._wording import Option, Term

COVARIANCES = ("polychoric", "psych", "identity")
STYLES = ("acquiescence", "careless")
PAPERS_FOLDS = 5  # the default, as in the paper that published BJME
MOST_FOLDS = 100  # each fold keeps two copies of the answers
RANGE = Term("range(2, 7)", "2-6", "2:6")
_SWITCH = Term("True, False", "a bare flag", "TRUE, FALSE")


def refusal(name: str, expected: str, value: Any) -> InputError:
    """Make, but do not raise, the error "`name` must be `expected`, not `value`"."""
    return InputError(f"{Option(name):name} must be {expected}, not {value!r}.")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Check a whole number of at least `least`, and return it as an int. R sends 5 as 5.0."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < least:
        raise refusal(name, f"a whole number, {least} or more", value)
    return int(value)


def number(name: str, value: Any, expected: str, low: float, high: float = math.inf) -> float:
    """Check that low ≤ value < high, and return a float. `expected` says that in the refusal."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        raise refusal(name, expected, value)
    return float(value)


def one_of(name: str, value: Any, *choices: str) -> str:
    """Check that the value is one of the words `choices`, and return it."""
    if not isinstance(value, str) or value not in choices:
        raise refusal(name, " or ".join(map(repr, choices)), value)
    return value


def switch(name: str, value: Any) -> bool:
    """Check that the value is True or False, of Python or NumPy, and return it as a bool."""
    if not _is_boolean(value):
        raise refusal(name, "True or False", value)
    return bool(value)


def _is_boolean(value: Any) -> bool:
    """Whether the value is a Boolean of Python or NumPy.

    It goes by the type's name, because the command's help must not import NumPy.
    """
    return type(value).__name__ in ("bool", "bool_")


def penalty(name: str, value: Any) -> float | tuple[float, ...] | None:
    """Check the joint stage's penalty λ. Return a positive float, a rising grid, or None for "cv".

    A grid with one distinct value is that number, as R has no other way to write a number.
    """
    if isinstance(value, str) and value == "cv":
        return None
    expected = '"cv" or a positive number, or several to choose from'
    is_grid = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    if not is_grid or getattr(value, "ndim", 1) != 1:
        return number(name, value, expected, 1e-12)
    grid = sorted({number(name, entry, expected, 1e-12) for entry in value})
    if not grid:
        raise refusal(name, expected, value)
    return tuple(grid) if len(grid) > 1 else grid[0]


def n_folds(name: str, value: Any) -> int:
    """Check the number of folds of a cross-validation, and return it as an int."""
    folds = whole_number(name, value, least=2)
    if folds > MOST_FOLDS:
        raise refusal(name, f"at most {MOST_FOLDS}", value)
    return folds


def min_loading(name: str, value: Any) -> float | None:
    """Check the floor of the standardised loadings. Return a float in [0, 1), or None for "auto".

    With "auto", the measured misfit sets the floor.
    """
    if isinstance(value, str) and value == "auto":
        return None
    return number(name, value, '"auto", or at least 0 and under 1', 0, 1)


def factor_cov(name: str, value: Any) -> Any:
    """Check that a word for the factors' covariance is one of `COVARIANCES`, and return the value.

    Anything but text is taken for a matrix, which is checked later, with the factors' names.
    """
    if isinstance(value, str) and value not in COVARIANCES:
        raise refusal(name, '"polychoric", "psych", "identity" or a matrix', value)
    return value


def item_type(name: str, value: Any) -> Any:
    """Return a family's name in lower case, or a mapping or a Series of them as such a dict.

    Whether the names are known is checked later, with the items.
    """
    if hasattr(value, "items"):
        return {items: item_type(name, family) for items, family in value.items()}
    return value.lower() if isinstance(value, str) else value


def response_styles(name: str, value: Any) -> tuple[str, ...]:
    """Return the styles that are asked for, in the order of `STYLES`.

    True asks for all, and False or None for none. Otherwise the value is one name or several.
    """
    if _is_boolean(value) or value is None:
        return STYLES if value else ()
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    named = [one_of(name, style, *STYLES) for style in (value if is_list else [value])]
    return tuple(style for style in STYLES if style in named)


def facets(name: str, value: Any) -> Any:
    """Check the option of facets. Return True, False, or a mapping of names to items.

    None becomes False, and a table with the columns "facet" and "item" becomes a mapping.
    """
    if _is_boolean(value) or value is None:
        return bool(value)
    if {"facet", "item"} <= set(getattr(value, "columns", ())):
        sets: dict[Any, list] = {}
        for facet, item in zip(value["facet"], value["item"], strict=True):
            sets.setdefault(facet, []).append(item)
        return sets
    if not isinstance(value, Mapping):
        expected = f"{_SWITCH}, a mapping of names to items, or a table of facet and item"
        raise refusal(name, expected, value)
    return value


def candidates(name: str, value: Any) -> tuple[int, ...] | None:
    """Return the numbers of factors to choose from, sorted and distinct; None for "auto" or None.

    The value is one whole number or several, each from 1 to `MAX_FACTORS`.
    """
    if value is None:
        return None
    if isinstance(value, str):
        if value == "auto":
            return None
        raise refusal(name, 'a number, a range or "auto"', value)
    numbers = set()
    for k in value if isinstance(value, Iterable) else [value]:
        numbers.add(whole_number(name, k))
        if k > MAX_FACTORS:
            raise InputError(
                f"{Option(name)(k)} is beyond the limit of {MAX_FACTORS}. Ask for fewer."
            )
    if not numbers:
        raise InputError(f"{Option(name)(value)} is empty. Give a range such as {RANGE}.")
    return tuple(sorted(numbers))


def split_codes(text: str) -> list[str]:
    """Split a flag's text at its commas. A code that has a comma itself stands in double quotes."""
    return next(csv.reader([text.replace("\n", " ")], skipinitialspace=True))


def factors_in(text: str) -> int | range | list[int] | str:
    """Parse the numbers of factors in a flag: "auto", "3", a list "2,4", or a range "2-6".

    A range includes its end, and may also be written with –, : or two dots.
    """
    if text == "auto":
        return text
    span = re.fullmatch(r"(\d+)\s*(?:[-–:]|\.\.)\s*(\d+)", text)
    if span and int(span[1]) <= int(span[2]):
        return range(int(span[1]), int(span[2]) + 1)
    if re.fullmatch(r"\d+(,\s*\d+)*", text):
        return [int(k) for k in text.split(",")] if "," in text else int(text)
    raise ArgumentTypeError(f"give a number, a rising range such as 2-6, or auto, not {text!r}")


def penalties_in(text: str) -> float | list[float] | str:
    """Parse the penalty in a flag: "cv", a number, or a grid such as "5,15,30"."""
    if "," not in text:
        return number_or("cv")(text)
    try:
        return [float(entry) for entry in text.split(",")]
    except ValueError:
        message = f"give a grid as numbers with commas between them, such as 5,15,30, not {text!r}"
        raise ArgumentTypeError(message) from None


def number_or(word: str) -> Callable[[str], float | str]:
    """Make the parser of a flag, which returns `word` for that very text and otherwise a float."""

    def read(text: str) -> float | str:
        try:
            return text if text == word else float(text)
        except ValueError:
            message = f"give a positive number or {word}, not {text!r}"
            raise ArgumentTypeError(message) from None

    return read


def waves_in(text: str) -> str | list[str]:
    """Parse a flag's waves: the name of their column, or with commas their own names."""
    return [name.strip() for name in text.split(",")] if "," in text else text
