"""The right side of a formula: the columns that it names, and the terms that it makes of them.

formulaic runs the expressions of a formula as Python. A formula can come from the command line or
from a saved file, so each expression must first prove to be arithmetic on columns.
"""

import ast
import re
import warnings
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._wording import arg, show

_OF_NUMBERS = ("log", "log2", "log10", "exp", "sqrt", "abs")
FUNCTIONS = (
    *_OF_NUMBERS,
    "I",
    "C",
    "center",
    "scale",
    "poly",
    "bs",
    "contr.treatment",
    "contr.sum",
)
_CALLABLE = {*FUNCTIONS, *(f"np.{name}" for name in _OF_NUMBERS)}
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare)
# formulaic pastes an expression into other code, so no text in it may be able to end a string.
_PLAIN_TEXT = re.compile(r"[^'\"`\\\n]*")


def formula_of(names: Iterable[Any]) -> str:
    """The formula in which each column is a term."""
    return " + ".join(f"`{name}`" for name in names)


def variables(formula: str) -> dict[str, bool]:
    """The columns that a safe formula names, each with whether `C()` makes it categorical."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        why = str(error).splitlines()[0].rstrip(".")
        raise _refusal(formula, f"is no column and no formula ({why})") from None
    if not isinstance(parsed, SimpleFormula):
        raise _refusal(formula, "has several parts, where only the right side is wanted")
    found: dict[str, bool] = {}
    for factor in (factor for term in parsed for factor in term.factors):
        how = factor.eval_method.value
        named = _columns_in(factor.expr) if how == "python" else [(factor.expr, False)]
        for name, is_categorical in named if how != "literal" else ():
            found[name] = found.get(name, False) or is_categorical
    if not found:
        raise _refusal(formula, "names no column")
    return found


def _refusal(text: str, why: str) -> InputError:
    return InputError(
        f"In {arg.covariates:name}, {show(text)} {why}. Give column names, or a formula such as "
        f"age + I(age**2) + C(region) * sex, with the functions {', '.join(FUNCTIONS)}. A name "
        "with spaces or signs stands in `backticks`."
    )


def _columns_in(expression: str) -> list[tuple[str, bool]]:
    from formulaic.utils.code import sanitize_variable_names

    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval").body
        named = [(aliases.get(name, name), flag) for name, flag in _names_in(tree)]
    except (SyntaxError, ValueError, IndexError, RecursionError):
        named = []
    if not named or not all(map(_PLAIN_TEXT.fullmatch, aliases.values())):
        raise _refusal(expression, "is not arithmetic on columns")
    return named


def _names_in(node: ast.expr) -> Iterator[tuple[str, bool]]:
    """Raises ValueError at anything that is not known to be harmless."""
    if isinstance(node, ast.Name):
        yield node.id, False
    elif isinstance(node, ast.Call) and ast.unparse(node.func) in _CALLABLE:
        if any(not k.arg or k.arg.startswith("_") for k in node.keywords):
            raise ValueError
        arguments = [*node.args, *(k.value for k in node.keywords)]
        if ast.unparse(node.func) == "C":
            if not isinstance(column := arguments.pop(0), ast.Name):
                raise ValueError
            yield column.id, True
        for argument in arguments:
            yield from _names_in(argument)
    elif isinstance(node, _ARITHMETIC):
        parts = (part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr))
        named = [found for part in parts for found in _names_in(part)]
        # A power of powers of constants would never end.
        if not named and isinstance(getattr(node, "op", None), ast.Pow | ast.LShift):
            raise ValueError
        yield from named
    elif not (isinstance(node, ast.Constant) and _PLAIN_TEXT.fullmatch(str(node.value))):
        raise ValueError


def materialized(formula: str, table: pd.DataFrame, state: dict) -> tuple[pd.DataFrame, dict]:
    """The terms without the intercept, and what functions such as `scale` learned from the data.

    They learn nothing more if the `state` is that of an earlier call.
    """
    from formulaic import ModelSpec

    variables(formula)
    spec = ModelSpec(formula, na_action="ignore", transform_state=deepcopy(state))
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            matrix = spec.get_model_matrix(table, context={"sqrt": np.sqrt, "abs": np.abs})
        terms = pd.DataFrame(matrix).drop(columns="Intercept", errors="ignore").astype(np.float64)
    except Exception as error:  # the formula's functions can raise anything
        why = str(error).splitlines()[0].rstrip(".")
        raise _refusal(formula, f"cannot be computed ({why})") from None
    return terms, dict(matrix.model_spec.transform_state)
