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


def evaluate(expression: str, values_by_name: Mapping[str, Any]) -> Any:
    """Compute the value of an arithmetic expression, whose names may stand for arrays.

    NumPy's floating-point warnings are silenced, so the result may be NaN or infinite.

    Raises
    ------
    KeyError
        With a name that is not in `values_by_name`.
    ValueError
        If the text is not such an expression.
    """
    if not _SIGNS.fullmatch(_WORD.sub("", expression)):
        raise ValueError(f"{expression!r} is not arithmetic")
    # Every name or number becomes an identifier w0, w1, ..., so Python's keywords mean nothing.
    words: list[re.Match[str]] = []

    def placeholder(word: re.Match[str]) -> str:
        """Record a name or a number in `words`, and return the identifier that stands for it."""
        words.append(word)
        return f" w{len(words) - 1} "

    def node_value(node: ast.expr) -> Any:
        """Compute a node of the syntax tree recursively, and refuse all but arithmetic."""
        if isinstance(node, ast.Name):
            word = words[int(node.id[1:])]
            return np.float64(word[0]) if word["number"] else values_by_name[word[0]]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](node_value(node.left), node_value(node.right))
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](node_value(node.operand))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and len(node.args) == 1:
            name = words[int(node.func.id[1:])][0]
            if name in FUNCTIONS:
                return FUNCTIONS[name](node_value(node.args[0]))
        raise ValueError(f"{expression!r} is not arithmetic")

    python_text = _WORD.sub(placeholder, expression).replace("^", "**")
    single_line = " ".join(python_text.split())
    try:
        with np.errstate(all="ignore"):
            return node_value(ast.parse(single_line, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{expression!r} is not arithmetic") from None


def evaluate_all(definitions: Iterable[Definition], labels: Mapping[str, Any]) -> list[Any]:
    """Compute the definitions in order. Each may use the `labels` and the earlier definitions."""
    values_by_name = dict(labels)
    results = []
    for name, expression in definitions:
        values_by_name[name] = evaluate(expression, values_by_name)
        results.append(values_by_name[name])
    return results
