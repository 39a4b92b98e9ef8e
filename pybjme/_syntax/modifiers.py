"""What stands before a * in lavaan's syntax: a value, a label, a start, or one for each group.

Such a prefix is a *modifier*, as in `0.5*x1`, `a*x1`, `NA*x1`, `start(1)*x1` or `c(a, b)*x1`. It is
read into one `Setting` for all groups or, with c(), into one `Setting` for each group.
"""

import re
from itertools import pairwise
from typing import NamedTuple

from pybjme._wording import show

_NUMBER = re.compile(r"\(?\s*([+-]?\s*(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)L?\s*\)?")
_NAME = re.compile(r"[^\W\d][\w.]*|\.[^\W\d][\w.]*")
_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_QUOTED = re.compile(r"""(["'])(.*)\1""")


class Setting(NamedTuple):
    """What the modifiers say of one parameter in one group. The defaults say nothing."""

    value: float | None = None  # if it is fixed
    is_freed: bool = False  # by NA
    label: str = ""
    start: float | None = None
    equal_to: str = ""  # another parameter as `equal()` names it, such as "F=~x1"


Settings = tuple[Setting, ...]  # one for all groups, or one for each


class ModifierError(ValueError):
    """A modifier cannot be read, or contradicts another.

    The message is the end of a sentence. The caller puts the model's line before it.
    """


def masked(text: str) -> str:
    """Replace all that stands in backticks or matched parentheses, and those too, by underscores.

    The length is kept, so a sign that is found in the result has the same position in `text`.
    """
    text = re.sub(r"`[^`]*`", lambda match: "_" * len(match[0]), text)
    while (more_masked := re.sub(r"\([^()]*\)", lambda match: "_" * len(match[0]), text)) != text:
        text = more_masked
    return text


def split(text: str, sign: str) -> list[str]:
    """Split `text` at each character `sign` outside backticks and parentheses; strip the parts."""
    cuts = [-1, *(n for n, character in enumerate(masked(text)) if character == sign), len(text)]
    return [text[first + 1 : stop].strip() for first, stop in pairwise(cuts)]


def read_modifier(text: str) -> Settings:
    """Parse one modifier into one setting, or for c(...) into one setting for each group.

    The modifier may be wrapped in start(), equal(), label() or fixed(), as in `start(c(1, 2))`.
    """
    function = ""
    if (call := _CALL.fullmatch(text)) and call[1] in ("start", "equal", "label", "fixed"):
        function, text = call[1], call[2].strip()
    inner_call = _CALL.fullmatch(text)
    parts = split(inner_call[2], ",") if inner_call and inner_call[1] == "c" else [text]
    return tuple(_read_setting(function, part) for part in parts)


def _read_setting(function: str, text: str) -> Setting:
    """Parse one group's entry of a modifier: NA, a finite number, a label or a quoted parameter.

    `function` is the name of the call around the modifier, such as "start", or empty without one.
    It decides whether a number is a fixed value or a start. NA frees the parameter, except within
    start(), label() or equal(), where it says nothing, as empty quotes do. Anything else raises
    `ModifierError`.
    """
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
    as_written = f"{function}({text})" if function else text
    raise ModifierError(
        f"there is no support for the modifier {show(as_written)}. Before a * can stand a number, "
        "NA, a label, start(), equal(), or c() with one of these for each group."
    )


def merged(first: Settings, second: Settings) -> Settings:
    """Combine two modifiers of one parameter, group by group.

    A single setting is repeated for all groups of the other modifier. `ModifierError` is raised if
    the two have different numbers of groups, or contradict each other.
    """
    n_groups = max(len(first), len(second))
    if min(len(first), len(second)) not in (1, n_groups):
        raise ModifierError("two c() of one parameter differ in length. Give one entry a group.")
    first_by_group = first * (n_groups // len(first))
    second_by_group = second * (n_groups // len(second))
    pairs = zip(first_by_group, second_by_group, strict=True)
    return tuple(_merged_setting(*pair) for pair in pairs)


def _merged_setting(first: Setting, second: Setting) -> Setting:
    """Combine two settings of one parameter in one group. Of two starts the second holds.

    Two different values, a value beside NA, two different labels and two different targets of
    equal() each raise `ModifierError`.
    """
    values = {first.value, second.value} - {None}
    is_freed = first.is_freed or second.is_freed
    if len(values) > 1 or (values and is_freed):
        raise ModifierError("a parameter is named in two ways. Keep one.")
    labels = {first.label, second.label} - {""}
    targets = {first.equal_to, second.equal_to} - {""}
    if len(labels) > 1 or len(targets) > 1:
        raise ModifierError("a parameter has two labels. Keep one.")
    return Setting(
        value=values.pop() if values else None,
        is_freed=is_freed,
        label=first.label or second.label,
        start=first.start if second.start is None else second.start,
        equal_to=first.equal_to or second.equal_to,
    )
