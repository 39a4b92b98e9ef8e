"""The right side of a formula: the columns that it names, and the terms that it makes of them.

formulaic does the algebra of terms and their contrasts. The expressions within a term are worked
out here. A formula can come from the command line or from a saved file, so none of it is ever run
as Python, and a function such as `center` must learn from the fitted respondents alone.
"""

import ast
import keyword
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._wording import arg, show


def _log(values: Any, base: float = np.e) -> Any:
    """With R's second argument. NumPy's would be the array to write into."""
    return np.log(values) / np.log(base)


_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    "log": _log,
    "log2": lambda values: np.log2(values),
    "log10": lambda values: np.log10(values),
    "exp": lambda values: np.exp(values),
    "sqrt": lambda values: np.sqrt(values),
    "abs": lambda values: np.abs(values),
}
_LEARNING = ("center", "scale", "poly", "bs")  # these keep a state
FUNCTIONS = (*_OF_NUMBERS, "I", "C", *_LEARNING, "contr.treatment", "contr.sum")
_CALLABLE = {*FUNCTIONS, *(f"np.{name}" for name in _OF_NUMBERS)}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_PLAIN_TEXT = re.compile(r"[^'\"`\\\n]*")
_TEXT = r"""'[^']*'|"[^"]*\""""
_PIECES = re.compile(
    rf"(?P<text>{_TEXT})|`(?P<quoted>[^`]+)`|(?P<power>\^)"
    r"|(?<![=<>!])=\s*(?P<switch>TRUE|FALSE|T|F)\b|(?<![\w.])(?P<word>[^\W\d][\w.]*)"
)


class _Parsed:
    """A formula whose expressions are all known to be arithmetic on columns.

    Attributes
    ----------
    terms
        formulaic's, in which every column has a name that Python's parser accepts.
    columns
        The true name of each column, with whether `C()` makes it categorical.
    """

    def __init__(self, formula: str) -> None:
        from formulaic import Formula, SimpleFormula
        from formulaic.errors import FormulaicError

        self._true_names: dict[str, str] = {}
        self._words = {piece["word"] for piece in _PIECES.finditer(formula)}
        try:
            self.terms = Formula(_PIECES.sub(self._in_python, formula))
        except (FormulaicError, SyntaxError, RecursionError) as error:
            why = str(error).splitlines()[0].rstrip(".")
            raise _refusal(formula, f"is no column and no formula ({why})") from None
        if not isinstance(self.terms, SimpleFormula):
            raise _refusal(formula, "has several parts, where only the right side is wanted")
        self.columns: dict[str, bool] = {}
        for factor in (factor for term in self.terms for factor in term.factors):
            for name, is_categorical in self._names_of(factor):
                name = self.true_name(name)
                self.columns[name] = self.columns.get(name, False) or is_categorical
        if not self.columns:
            raise _refusal(formula, "names no column")

    def true_name(self, name: str) -> str:
        """That of the column for which a name in `terms` stands."""
        return self._true_names.get(name, name)

    def as_written(self, expression: str) -> str:
        """An expression of `terms`, with the columns' true names."""
        return _PIECES.sub(lambda piece: self.true_name(piece[0]), expression)

    def _in_python(self, piece: re.Match[str]) -> str:
        """R's power and switches, and names that are in backticks or are Python's keywords."""
        if piece["power"]:
            return "**"
        if piece["switch"]:
            return f"={piece['switch'].startswith('T')}"
        is_keyword = keyword.iskeyword(piece[0]) and piece[0] not in ("True", "False", "None")
        if not (piece["quoted"] or is_keyword):
            return piece[0]
        # A saved state knows a column by this spelling.
        name = piece["quoted"] or piece[0]
        spelling = re.sub(r"^(?=\d)", "_", re.sub(r"\W", "_", name))
        spelling = spelling if spelling.isidentifier() else "column"
        while (
            keyword.iskeyword(spelling)
            or (spelling != name and spelling in self._words)
            or self._true_names.get(spelling, name) != name
        ):
            spelling += "_"
        self._true_names[spelling] = name
        return spelling

    def _names_of(self, factor: Any) -> list[tuple[str, bool]]:
        if factor.eval_method.value == "literal":
            return []
        if factor.eval_method.value == "lookup":
            return [(factor.expr, False)]
        try:
            named = list(_names_in(ast.parse(factor.expr, mode="eval").body))
        except (SyntaxError, ValueError, IndexError, RecursionError):
            named = []
        if not named:
            raise _refusal(self.as_written(factor.expr), "is not arithmetic on columns")
        return named


def formula_of(names: Iterable[Any]) -> str:
    """The formula in which each column is a term."""
    return " + ".join(f"`{name}`" for name in names)


def variables(formula: str) -> dict[str, bool]:
    """The columns that a safe formula names, each with whether `C()` makes it categorical."""
    return _Parsed(formula).columns


def _refusal(text: str, why: str) -> InputError:
    return InputError(
        f"In {arg.covariates:name}, {show(text)} {why}. Give column names, or a formula such as "
        f"age + I(age**2) + C(region) * sex, with the functions {', '.join(FUNCTIONS)}. A name "
        "with spaces or signs stands in `backticks`."
    )


def _names_in(node: ast.AST) -> Iterator[tuple[str, bool]]:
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
    elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
        parts = (part for part in ast.iter_child_nodes(node) if type(part) not in _OPERATORS)
        named = [found for part in parts for found in _names_in(part)]
        # A power of powers of constants would never end.
        if not named and isinstance(getattr(node, "op", None), ast.Pow):
            raise ValueError
        yield from named
    elif not (isinstance(node, ast.Constant) and _PLAIN_TEXT.fullmatch(str(node.value))):
        raise ValueError


def materialized(
    formula: str, table: pd.DataFrame, state: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The terms without the intercept, and what functions such as `scale` learned from the data.

    They learn only if there is no `state` of an earlier call.
    """
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    parsed, values = _Parsed(formula), dict[str, Any]()
    calculator = _Calculator(lambda name: table[parsed.true_name(name)], state)

    def worked_out(factor: Any) -> Any:
        """The backticks keep a column's name apart from formulaic's own, such as Intercept."""
        if factor.eval_method.value == "literal":
            return factor
        is_column = factor.eval_method.value == "lookup"
        name = f"`{parsed.as_written(factor.expr)}`"
        node = ast.Name(factor.expr) if is_column else ast.parse(factor.expr, mode="eval").body
        values[name] = calculator.value(node)
        return Factor(name, eval_method="lookup")

    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            terms = SimpleFormula([Term(map(worked_out, term.factors)) for term in parsed.terms])
            spec = ModelSpec(terms, na_action="ignore")
            matrix = spec.get_model_matrix(table[[]], context=values)
        matrix = pd.DataFrame(matrix).drop(columns="Intercept", errors="ignore")
        return matrix.astype(np.float64), calculator.state
    except InputError:
        raise
    except Exception as error:  # the formula's functions can raise anything
        why = str(error).splitlines()[0].rstrip(".")
        raise _refusal(formula, f"cannot be computed ({why})") from None


class _Calculator:
    """Works out the expressions that `_names_in` allows.

    Its `state` has what each call of a learning function found, under the text of that call.
    """

    def __init__(self, column: Callable[[str], pd.Series], state: Mapping[str, Any] | None) -> None:
        self._column, self._may_learn = column, state is None
        self.state = deepcopy(dict(state or {}))

    def value(self, node: ast.AST) -> Any:
        """A constant, a column, or what a function such as `poly` makes of one."""
        if isinstance(node, ast.Name):
            return self._column(node.id)
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](self.value(node.operand))
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](self.value(node.left), self.value(node.right))
        if isinstance(node, ast.Compare):
            sides = [self.value(side) for side in (node.left, *node.comparators)]
            tests = (_OPERATORS[type(op)](*sides[n : n + 2]) for n, op in enumerate(node.ops))
            return reduce(operator.and_, tests)
        if isinstance(node, ast.Call):
            return self._call(node)
        assert isinstance(node, ast.Constant)
        return node.value

    def _call(self, node: ast.Call) -> Any:
        from formulaic.transforms import TRANSFORMS

        name = ast.unparse(node.func).removeprefix("np.")
        arguments = [self.value(argument) for argument in node.args]
        named = {str(own.arg): self.value(own.value) for own in node.keywords}
        if name in _LEARNING:
            named["_state"] = self._state_of(ast.unparse(node))
        if name.startswith("contr."):
            function = getattr(TRANSFORMS["contr"], name.removeprefix("contr."))
        else:
            function = _OF_NUMBERS.get(name) or TRANSFORMS[name]
        return function(*arguments, **named)

    def _state_of(self, call: str) -> dict:
        if self._may_learn or call in self.state:
            return self.state.setdefault(call, {})
        # Release 0.3 added ten random letters to a name in backticks that stood twice in a term.
        for saved, state in self.state.items():
            if re.sub(r"_[a-z]{10}\b", "", saved) == call:
                return state
        raise InputError(f"The fit does not hold what {call} learned. Fit the data again.")
