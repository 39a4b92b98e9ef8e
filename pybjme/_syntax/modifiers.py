"""What stands before a * in lavaan's syntax: a value, a label, a start, or one for each group."""

import re
from itertools import pairwise
from typing import NamedTuple

from pybjme._wording import show

_NUMBER = re.compile(r"\(?\s*([+-]?\s*(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)L?\s*\)?")
_NAME = re.compile(r"[^\W\d][\w.]*|\.[^\W\d][\w.]*")
_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_QUOTED = re.compile(r"""(["'])(.*)\1""")


class Setting(NamedTuple):
    """What is said of one parameter in one group."""

    value: float | None = None  # if it is fixed
    is_freed: bool = False  # by NA
    label: str = ""
    start: float | None = None
    equal_to: str = ""  # another parameter as `equal()` names it, such as "F=~x1"


Settings = tuple[Setting, ...]  # one for all groups, or one for each


class ModifierError(ValueError):
    """Its message is the end of a sentence, for the line that has the modifier."""


def masked(text: str) -> str:
    """The text with underscores in place of what stands in backticks or parentheses."""
    text = re.sub(r"`[^`]*`", lambda match: "_" * len(match[0]), text)
    while (shorter := re.sub(r"\([^()]*\)", lambda match: "_" * len(match[0]), text)) != text:
        text = shorter
    return text


def split(text: str, sign: str) -> list[str]:
    """The parts between those signs that stand in no backticks or parentheses."""
    ends = [-1, *(n for n, own in enumerate(masked(text)) if own == sign), len(text)]
    return [text[first + 1 : stop].strip() for first, stop in pairwise(ends)]


def read_modifier(text: str) -> Settings:
    """The settings of one modifier."""
    function = ""
    if (call := _CALL.fullmatch(text)) and call[1] in ("start", "equal", "label", "fixed"):
        function, text = call[1], call[2].strip()
    listed = _CALL.fullmatch(text)
    parts = split(listed[2], ",") if listed and listed[1] == "c" else [text]
    return tuple(_setting(function, part) for part in parts)


def _setting(function: str, text: str) -> Setting:
    quoted, number = _QUOTED.fullmatch(text), _NUMBER.fullmatch(text)
    if text == "NA" or (quoted and not quoted[2]):
        return Setting(is_freed=text == "NA" and function in ("", "fixed"))
    if number and function in ("", "fixed", "start"):
        value = float(number[1].replace(" ", ""))
        if abs(value) < float("inf"):
            return Setting(start=value) if function == "start" else Setting(value=value)
    name = quoted[2] if quoted else text
    if _NAME.fullmatch(name) and function in ("", "label", "equal"):
        return Setting(label=name)
    if quoted and function == "equal":
        return Setting(equal_to="".join(name.split()))
    whole = f"{function}({text})" if function else text
    raise ModifierError(
        f"there is no support for the modifier {show(whole)}. Before a * can stand a number, NA, a "
        "label, start(), equal(), or c() with one of these for each group."
    )


def merged(first: Settings, second: Settings) -> Settings:
    """What two modifiers of one parameter say together."""
    n_groups = max(len(first), len(second))
    if min(len(first), len(second)) not in (1, n_groups):
        raise ModifierError("two c() of one parameter differ in length. Give one entry a group.")
    pairs = zip(*(own * (n_groups // len(own)) for own in (first, second)), strict=True)
    return tuple(_both(*pair) for pair in pairs)


def _both(one: Setting, other: Setting) -> Setting:
    values, is_freed = {one.value, other.value} - {None}, one.is_freed or other.is_freed
    if len(values) + is_freed > 1:
        raise ModifierError("a parameter is named in two ways. Keep one.")
    if len({one.label, other.label} - {""}) > 1 or len({one.equal_to, other.equal_to} - {""}) > 1:
        raise ModifierError("a parameter has two labels. Keep one.")
    start = one.start if other.start is None else other.start
    label, equal_to = one.label or other.label, one.equal_to or other.equal_to
    return Setting(values.pop() if values else None, is_freed, label, start, equal_to)
