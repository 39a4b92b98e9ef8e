"""The templates' filters, which they call by these functions' names without the underscore."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pybjme._appearance import (
    SIGNED,
    blended,
    number,
    text_colour_on,
)
from pybjme._control import DEFAULT
from pybjme._kernels.layout import Floats

_MOST_DIGITS = 10


def _digits_beside(value: float, digits: int, limits: tuple[float, ...]) -> int:
    """The fewest decimals, from `digits` up, that leave a value on its own side of all `limits`."""
    sides = np.sign(np.subtract(value, limits))
    for shown in range(digits, _MOST_DIGITS):
        if (np.sign(np.subtract(round(float(value), shown), limits)) == sides).all():
            return shown
    return digits  # it differs from a limit only by the error of arithmetic


def _number(value: float, digits: int = 2, *limits: float) -> str:
    """A number with `digits` decimals, or an empty string for NaN.

    It gets more decimals if it would be rounded onto or past one of the `limits` that judge it.
    """
    if math.isnan(value):
        return ""
    return number(value, _digits_beside(value, digits, limits) if limits else digits)


def _significant(value: float) -> str:
    """A number with three decimals, or more if two significant digits need them.

    The effect of a year of age, or of a dollar of income, needs more than three decimals. What is
    not finite becomes a dash.
    """
    if not math.isfinite(value):
        return "–"
    return _number(value, max(3, 1 - math.floor(math.log10(abs(value) or 1))))


def _bounded(value: float, digits: int = 2) -> str:
    """A number without the zero before its point, as APA style has one that cannot exceed 1."""
    text = _number(value, digits)
    return text.replace("0.", ".", 1) if abs(value) < 1 else text


def _percent(share: float, digits: int = 0, *limits: float) -> str:
    """A share from 0 to 1 as a percentage, such as "25%", on its own side of any `limits`."""
    if limits:
        digits = _digits_beside(share, digits + 2, limits) - 2
    return f"{number(100 * share, digits)}%"


def _p(value: float, sign: str = "") -> str:
    """A p value as "< 0.001", or else after a `sign` such as "= ", on its own side of the level."""
    return "< 0.001" if value < 0.001 else sign + _number(value, 3, DEFAULT.flag_level)


def _apa_p(value: float) -> str:
    """A p value as `_p` gives it, but without the zero before its point."""
    return _p(value).replace("0.", ".", 1)


def _in_words(value: object) -> object:
    """A list joined by commas or as "none", a Boolean as "yes" or "no", and None as nothing.

    Any other value is returned as it is.
    """
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else value


def _as_text(frame: pd.DataFrame, **columns: tuple[Any, ...]) -> pd.DataFrame:
    """Columns of a frame as text, where `columns` maps each name to its heading and decimals.

    Any limits for `_number` follow the decimals. A name that the frame lacks is skipped.
    """
    shown = [(frame[name], *form) for name, form in columns.items() if name in frame]
    return pd.DataFrame(
        {heading: column.apply(_number, args=tuple(form)) for column, heading, *form in shown}
    )


def _shade(value: float) -> str:
    """The CSS of a cell whose colour shows a value from −1 to 1, with a text colour to match."""
    return f"background:{blended(SIGNED, (value + 1) / 2)};color:{text_colour_on(value)}"


def _by_size(row: Floats) -> list[int]:
    """The positions of the non-zero values, from the largest in absolute value down."""
    return np.argsort(-np.abs(row), kind="stable")[: np.count_nonzero(row)].tolist()


FILTERS = (
    _number,
    _significant,
    _bounded,
    _percent,
    _p,
    _apa_p,
    _in_words,
    _as_text,
    _shade,
    _by_size,
)
