"""The option `model` as statements: from a subset of lavaan's syntax, or from a mapping."""

import re
from collections.abc import Hashable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from pybjme._errors import InputError
from pybjme._wording import arg, show

_OPERATOR = re.compile(r"=~|~\*~|<~|~~|:=|==|~|[<>|%=]")
_LACKING = {
    ":=": "defined parameters (:=)",
    "==": "constraints (==). Give equal parameters one label",
    "<": "inequalities (<)",
    ">": "inequalities (>)",
    "<~": "formative factors (<~)",
    "|": "thresholds (|)",
    "~*~": "scaling factors (~*~)",
    "%": "shares (%)",
    "=": "the operator =. A factor's items follow =~",
}
_BLOCK = re.compile(r"(group|level|block|class)\s*:", re.IGNORECASE)
_COMMENT, _NUMBER = (
    re.compile(r"[#!]"),
    re.compile(r"\(?\s*([+-]?(\d+\.?\d*|\.\d+)(e-?\d+)?)\s*\)?"),
)
ROLES = ("facet", "acquiescence")
# A value that holds in the first group, which is the reference, and is free in the others.
_IN_REFERENCE = re.compile(r"c\(([^,]*)(,\s*NA\s*)+\)")


class Statement(NamedTuple):
    """One pair of variables and their relation."""

    left: Hashable
    operator: str
    right: Any  # a name; a term of a formula after ~; or, from a mapping, any selection of items
    where: str  # for messages
    value: float | None = None  # if it is fixed
    label: str = ""
    role: str = ""  # one of `ROLES`, if the line's comment is that word

    def refusal(self, text: str) -> InputError:
        """The error for a mistake here."""
        return _mistake(self.where, text)


def _mistake(where: str, text: str) -> InputError:
    return InputError(f"In {arg.model:name}, {where}: {text}")


def statements(model: str | Mapping[Hashable, Any]) -> list[Statement]:
    """All that a model says."""
    if isinstance(model, Mapping):
        found = [Statement(name, "=~", own, f"under {show(name)}") for name, own in model.items()]
    else:
        found = [own for formula in _formulas(model) for own in _of_formula(formula)]
    if not any(own.operator == "=~" for own in found):
        raise InputError(
            f"{arg.model:name} names no factor. Give lines such as 'Worry =~ q1 + q2 + q3', or a "
            "mapping of the factors' names to their items."
        )
    return found


class _Line(NamedTuple):
    text: str
    where: str
    role: str


def _masked(text: str) -> str:
    """With underscores in place of what stands in backticks or parentheses."""
    text = re.sub(r"`[^`]*`", lambda match: "_" * len(match[0]), text)
    while (shorter := re.sub(r"\([^()]*\)", lambda match: "_" * len(match[0]), text)) != text:
        text = shorter
    return text


def _split(text: str, sign: str) -> list[str]:
    ends = [-1, *(n for n, own in enumerate(_masked(text)) if own == sign), len(text)]
    return [text[first + 1 : stop].strip() for first, stop in pairwise(ends)]


def _formulas(text: str) -> list[list[_Line]]:
    """The lines of each formula. One without an operator goes on with the last."""
    formulas: list[list[_Line]] = []
    for number, line in enumerate(text.removeprefix("\ufeff").splitlines(), 1):
        comment = _COMMENT.search(_masked(line))
        remark = line[comment.end() :].strip().lower() if comment else ""
        if remark == "groups":  # what lavaan must be told of them, and a fit decides itself
            continue
        for part in filter(None, _split(line[: comment.start()] if comment else line, ";")):
            own = _Line(part, f"line {number} ({show(part)})", remark * (remark in ROLES))
            if _BLOCK.match(part):
                raise _mistake(
                    own.where, f"blocks are not supported. For groups, give {arg.groups}."
                )
            if _OPERATOR.search(_masked(part)):
                formulas.append([own])
            elif formulas and (part.startswith("+") or formulas[-1][-1].text.endswith(("+", "~"))):
                formulas[-1].append(own)
            else:
                cure = "Write =~, ~~ or ~, or end the line before it with +."
                raise _mistake(own.where, f"there is no operator. {cure}")
    return formulas


def _of_formula(lines: list[_Line]) -> Iterator[Statement]:
    first, role = lines[0], max(line.role for line in lines)
    found = list(_OPERATOR.finditer(_masked(first.text)))
    for lacking in (_LACKING[own[0]] for own in found if own[0] in _LACKING):
        raise _mistake(first.where, f"there is no support for {lacking}.")
    if len(found) > 1:
        raise _mistake(first.where, "there are two operators. Give each a line of its own.")
    operator, sides = found[0][0], _split(first.text[: found[0].start()], "+")
    lines = [first._replace(text=first.text[found[0].end() :]), *lines[1:]]
    terms = [(term, line.where) for line in lines for term in _split(line.text, "+") if term]
    if not terms or not all(sides) or lines[-1].text.endswith("+"):
        raise _mistake(lines[-1].where, "a name is missing beside an operator or a +.")
    for side in sides:
        if len(_split(side, "*")) > 1:
            what = f"{show(side)} is not supported, as only the right side takes a modifier."
            raise _mistake(first.where, what)
        for term, where in terms:
            *modifiers, name = _split(term, "*")
            own = Statement(side.strip("`"), operator, name, where, role=role)
            own = own if operator == "~" else own._replace(right=name.strip("`"))
            yield _modified(own, modifiers)


def _modified(own: Statement, modifiers: list[str]) -> Statement:
    for text in modifiers:
        by_group = _IN_REFERENCE.fullmatch(text)
        if number := _NUMBER.fullmatch(by_group[1] if by_group else text):
            own = own._replace(value=float(number[1]))
        elif re.fullmatch(r"""(["']?)[^\W\d][\w.]*\1""", text):
            own = own if text == "NA" else own._replace(label=text.strip("\"'"))
        else:
            raise own.refusal(
                f"there is no support for the modifier {show(text)}. Before a * can stand 0, 1, NA "
                "or a label."
            )
    if not own.right:
        raise own.refusal("a name is missing after a *.")
    return own
