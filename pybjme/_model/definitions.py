"""Quantities that a model defines from its labelled parameters, such as indirect effects.

An expression is arithmetic on names and numbers, with + − * / ^, brackets and the `FUNCTIONS`.
Python's parser gives its syntax tree, which is walked here and never executed as code.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

# A number, or a name as R has them.
_WORD = re.compile(r"(?P<number>(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)|[^\W\d][\w.]*|\.[\w.]+")
_SIGNS = re.compile(r"[-+*/^()\s]*")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "abs": np.abs,
}


class Definition(NamedTuple):
    """One line of a model's text that has the form `name := expression`."""

    name: str
    expression: str


def with_names_replaced(expression: str, replacements: Mapping[str, str]) -> str:
    """Replace each whole name in the expression that is a key of `replacements` by its text."""
    return _WORD.sub(lambda word: replacements.get(word[0], word[0]), expression)


def evaluate(expression: str, known: Mapping[str, Any]) -> Any:
    """The value of an expression, whose `known` names may stand for arrays.

    Raises
    ------
    KeyError
        With a name that is not known.
    ValueError
        If the text is not such an expression.
    """
    if not _SIGNS.fullmatch(_WORD.sub("", expression)):
        raise ValueError(f"{expression!r} is not arithmetic")
    # Every word becomes a plain identifier, so that Python's own words mean nothing.
    words: list[re.Match[str]] = []

    def numbered(word: re.Match[str]) -> str:
        words.append(word)
        return f" w{len(words) - 1} "

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            word = words[int(node.id[1:])]
            return np.float64(word[0]) if word["number"] else known[word[0]]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](value(node.operand))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and len(node.args) == 1:
            name = words[int(node.func.id[1:])][0]
            if name in FUNCTIONS:
                return FUNCTIONS[name](value(node.args[0]))
        raise ValueError(f"{expression!r} is not arithmetic")

    text = " ".join(_WORD.sub(numbered, expression).replace("^", "**").split())
    try:
        with np.errstate(all="ignore"):
            return value(ast.parse(text, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{expression!r} is not arithmetic") from None


def evaluate_all(definitions: Iterable[Definition], labels: Mapping[str, Any]) -> list[Any]:
    """The values of definitions, each of which may use the labels and those before it."""
    known, values = dict(labels), []
    for name, expression in definitions:
        known[name] = evaluate(expression, known)
        values.append(known[name])
    return values
