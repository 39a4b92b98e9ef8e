"""The option `model` as statements: from lavaan's syntax, or from a mapping.

The text is cut into lines, and the lines are gathered into *formulas*, each with one operator. A
formula such as `F =~ a*x1 + x2` gives one `Statement` for each pair of a name on its left and a
term on its right. The operators are =~ (a factor's indicators), ~~ (a variance or covariance), ~ (a
regression or, before 1, a mean), | (a threshold), := (a definition) and == (an equality).

`masked(text)` hides what stands in backticks or parentheses, so that signs there are not found.
"""

import re
from collections.abc import Hashable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

from pybjme._errors import InputError
from pybjme._syntax.modifiers import (
    ModifierError,
    Setting,
    Settings,
    masked,
    merged,
    read_modifier,
    split,
)
from pybjme._wording import arg, show

_OPERATOR = re.compile(r"=\s*~|~\*~|<~|<-(?=\s*[^\W\d])|->|~\s*~|:=|==|~|[<>|%=]")
_UNSUPPORTED_OPERATORS = {
    "<": "inequalities (<)",
    ">": "inequalities (>)",
    "<~": "formative factors (<~)",
    "~*~": "scaling factors (~*~)",
    "%": "shares (%)",
    "=": "the operator =. A factor's items follow =~, and a definition follows :=",
    "<-": "arrows. The regression of y on x is written y ~ x",
    "->": "arrows. The regression of y on x is written y ~ x",
}
_BLOCK = re.compile(r"(group|level|block|class)\s*:(?!=)", re.IGNORECASE)
_EXPLORATORY = re.compile(r"efa\s*\(")
_COMMENT = re.compile(r"[#!]")
# A line with one of these words as its comment makes its factor a facet or the response style.
ROLES = ("facet", "acquiescence")
# With one of these its first indicator gets that sign, and so sets the factor's direction,
# whatever sets the unit.
MARKERS = {"marker": 1, "negative marker": -1}
_HIDDEN = re.compile(r"^\s*#\s*bjme:")  # before a line that lavaan could not read
MEAN = "~1"  # the operator of a statement `name ~ 1`


class Statement(NamedTuple):
    """One pair of variables and their relation, or one line with := or ==."""

    left: Hashable
    operator: str
    # A name; a term of a formula after ~; an expression after := and ==; or, from a mapping, any
    # selection of items.
    right: Any
    where: str  # for messages
    settings: Settings = (Setting(),)
    # One of `ROLES` or `MARKERS`, if the line's comment is that word; or "target" for a statement
    # that was added because equal() names its parameter.
    role: str = ""

    @property
    def value(self) -> float | None:
        """The value at which the parameter is fixed in the reference group, or None."""
        return self.settings[0].value

    @property
    def label(self) -> str:
        """The label in the reference group, or an empty text."""
        return self.settings[0].label

    @property
    def is_zero(self) -> bool:
        """Whether the parameter is fixed at zero in every group."""
        return all(setting.value == 0 for setting in self.settings)

    def refusal(self, text: str) -> InputError:
        """Make, but do not raise, an error that names this statement's line and says `text`."""
        return _mistake(self.where, text)


def _mistake(where: str, text: str) -> InputError:
    """Make the error "In model, `where`: `text`", in which `where` names a line or a key."""
    return InputError(f"In {arg.model:name}, {where}: {text}")


def statements(model: str | Mapping[Hashable, Any]) -> list[Statement]:
    """Parse a model into its statements, in their order. A model without a factor is refused.

    A mapping gives one =~ statement for each factor, whose right side is its whole selection of
    items. At the end comes one more statement, with the role "target", for each use of equal().
    """
    if isinstance(model, Mapping):
        parsed = [
            Statement(name, "=~", items, f"under {show(name)}") for name, items in model.items()
        ]
    else:
        parsed = []
        for formula in _formulas(model):
            parsed.extend(_statements_of_formula(formula))
    if not any(statement.operator == "=~" for statement in parsed):
        raise InputError(
            f"{arg.model:name} names no factor. Give lines such as 'Worry =~ q1 + q2 + q3', or a "
            "mapping of the factors' names to their items."
        )
    targets = [
        _target_of_equal(statement, setting.equal_to)
        for statement in parsed
        for setting in statement.settings
        if setting.equal_to
    ]
    return parsed + targets


def _target_of_equal(source: Statement, name: str) -> Statement:
    """Make a statement for the parameter `name`, such as "F=~x1", from an equal() in `source`.

    It gets the role "target" and the same `equal_to` as the source, which later ties the two as a
    shared label would.
    """
    try:
        (target,) = _statements_of_formula([_Line(name, source.where, "")])
    except (InputError, ValueError, IndexError):
        raise source.refusal(
            f'equal() names {show(name)}, which is no parameter. Write one such as "F=~x1", or '
            "give both parameters one label."
        ) from None
    return target._replace(settings=(Setting(equal_to=name),), role="target")


class _Line(NamedTuple):
    """A line of the model, or a part between semicolons, with its place and its comment's role."""

    text: str
    where: str
    role: str


def _lines(text: str) -> Iterator[_Line]:
    """Yield the model's lines without their comments, cut at each semicolon. Skip empty ones.

    A comment that is one of `ROLES` or `MARKERS` becomes the role of all parts of its line. A line
    that begins with "# bjme:" is no comment, and is read without that prefix.
    """
    for number, whole_line in enumerate(text.removeprefix("\ufeff").splitlines(), 1):
        line = _HIDDEN.sub("", whole_line)
        role = ""
        if comment_sign := _COMMENT.search(masked(line)):
            comment = line[comment_sign.end() :].strip().lower()
            if comment in (*ROLES, *MARKERS):
                role = comment
            line = line[: comment_sign.start()]
        for part in split(line, ";"):
            if part:
                yield _Line(part, f"line {number} ({show(part)})", role)


def _formulas(text: str) -> list[list[_Line]]:
    """Gather the model's lines into formulas: lists of lines whose first has the operator.

    A line without an operator continues the formula before it if a sign such as + joins the two,
    and is otherwise refused. A line that was broken within a term, inside parentheses or at a * or
    /, is joined to the line before it. lavaan's blocks and efa() are refused.
    """
    formulas: list[list[_Line]] = []
    for line in _lines(text):
        previous = masked(formulas[-1][-1].text) if formulas else ""
        if (
            "(" in previous
            or previous.endswith(("*", "/"))
            or (previous and line.text.startswith(("*", "/")))
        ):
            # The line was broken within a term.
            broken = formulas[-1][-1]
            formulas[-1][-1] = broken._replace(text=f"{broken.text} {line.text}")
        elif _BLOCK.match(line.text):
            raise _mistake(line.where, f"blocks are not supported. For groups, give {arg.groups}.")
        elif _EXPLORATORY.match(line.text):
            raise _mistake(
                line.where,
                "there is no support for efa(). Name one item of each of those factors, and let "
                f"{arg.cross_loadings(True)} find the other loadings.",
            )
        elif _OPERATOR.search(masked(line.text)):
            formulas.append([line])
        elif previous and (
            line.text.startswith(("+", "-")) or previous.endswith(("+", "-", "~", "=", "|"))
        ):
            formulas[-1].append(line)
        else:
            cure = "Write =~, ~~ or ~, or end the line before it with +."
            raise _mistake(line.where, f"there is no operator. {cure}")
    return formulas


def _statements_of_formula(lines: list[_Line]) -> Iterator[Statement]:
    """Yield a statement for each name left of a formula's operator and each term right of it.

    A formula with := or == gives a single statement, with the text of its two sides. `name ~ 1`
    gets the operator `MEAN`. Names lose their backticks, except on the right of ~, which is later
    read as a term of a regression formula.
    """
    first = lines[0]
    role = max(line.role for line in lines)  # any role sorts after the empty text
    match = _only_operator(first)
    operator = "".join(match[0].split())
    left = first.text[: match.start()]
    right_lines = [first._replace(text=first.text[match.end() :]), *lines[1:]]
    if operator in (":=", "=="):
        expression = " ".join(line.text for line in right_lines).strip()
        yield Statement(left.strip(), operator, expression, first.where)
        return

    left_names = split(left, "+")
    terms = [(term, line.where) for line in right_lines for term in split(line.text, "+") if term]
    if not terms or not all(left_names) or right_lines[-1].text.endswith("+"):
        raise _mistake(right_lines[-1].where, "a name is missing beside an operator or a +.")
    for left_name in left_names:
        if len(split(left_name, "*")) > 1:
            why = f"{show(left_name)} is not supported, as only the right side takes a modifier."
            raise _mistake(first.where, why)
        for term, where in terms:
            name, settings = _name_and_settings(term, where)
            if operator == "~" and name == "1":
                yield Statement(left_name.strip("`"), MEAN, "", where, settings, role)
            else:
                right = name if operator == "~" else name.strip("`")
                yield Statement(left_name.strip("`"), operator, right, where, settings, role)


def _only_operator(line: _Line) -> re.Match[str]:
    """Find the operator of a line. Refuse one that is not supported, and refuse a second."""
    matches = list(_OPERATOR.finditer(masked(line.text)))
    for match in matches:
        if match[0] in _UNSUPPORTED_OPERATORS:
            unsupported = _UNSUPPORTED_OPERATORS[match[0]]
            raise _mistake(line.where, f"there is no support for {unsupported}.")
    if len(matches) > 1:
        raise _mistake(line.where, "there are two operators. Give each a line of its own.")
    return matches[0]


def _name_and_settings(term: str, where: str) -> tuple[str, Settings]:
    """Split a term such as `a*start(1)*x1` into its name and the merged settings of its modifiers.

    `0.5?x1` stands for `start(0.5)*x1`. `where` names the line in any error.
    """
    *modifiers, name = split(term, "*")
    if len(parts := split(name, "?")) == 2:  # lavaan's short form of a start
        modifiers, name = [*modifiers, f"start({parts[0]})"], parts[1]
    if not name:
        raise _mistake(where, "a name is missing after a *.")
    try:
        return name, reduce(merged, map(read_modifier, modifiers), (Setting(),))
    except ModifierError as error:
        raise _mistake(where, str(error)) from None
