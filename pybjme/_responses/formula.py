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
    """Return the logarithm to a base, which R takes as the second argument.

    NumPy's second argument would be the array to write into.
    """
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
    r"|(?<![\w.])(?P<factor>(?:as\.)?factor(?=\s*\())"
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
        """Return the name of the data's column for which a name in `terms` stands."""
        return self._true_names.get(name, name)

    def as_written(self, expression: str) -> str:
        """Return an expression of `terms` with the columns' true names put back."""
        return _PIECES.sub(lambda piece: self.true_name(piece[0]), expression)

    def _in_python(self, piece: re.Match[str]) -> str:
        """Return one matched piece of a formula as Python's parser needs it.

        R's ^ becomes **, factor() becomes C(), and =TRUE or =F becomes =True or =False. A name in
        backticks, or one that is a keyword of Python, gets an identifier that no other column has,
        which `_true_names` records. Anything else stays as it is.
        """
        if piece["power"]:
            return "**"
        if piece["factor"]:
            return "C"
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
        """Return the columns in one factor of a term, each with whether `C()` makes it categorical.

        A literal, such as the intercept's 1, has none. An expression is refused unless it is
        harmless arithmetic on at least one column.
        """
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
    """Return the formula that has each of these columns as a term, such as "`age` + `sex`"."""
    return " + ".join(f"`{name}`" for name in names)


def variables(formula: str) -> dict[str, bool]:
    """Return the columns that a formula names, each with whether `C()` makes it categorical.

    A formula that holds anything but arithmetic and the allowed functions is refused.
    """
    return _Parsed(formula).columns


def _refusal(text: str, why: str) -> InputError:
    """Return the error for a formula or a part of it, `text`; `why` continues the sentence."""
    return InputError(
        f"In {arg.covariates:name}, {show(text)} {why}. Give column names, or a formula such as "
        f"age + I(age**2) + C(region) * sex, with the functions {', '.join(FUNCTIONS)}. A name "
        "with spaces or signs stands in `backticks`."
    )


def _names_in(node: ast.AST) -> Iterator[tuple[str, bool]]:
    """Yield each column's name in an expression, with whether `C()` makes it categorical.

    Raises ValueError at anything that is not known to be harmless: all but names, plain constants,
    the `_OPERATORS` and calls of the allowed functions.
    """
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
        named = [pair for part in parts for pair in _names_in(part)]
        # A power of powers of constants would never end.
        if not named and isinstance(getattr(node, "op", None), ast.Pow):
            raise ValueError
        yield from named
    elif not (isinstance(node, ast.Constant) and _PLAIN_TEXT.fullmatch(str(node.value))):
        raise ValueError


def design_matrix_of_formula(
    formula: str, table: pd.DataFrame, state: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a formula's design matrix without the intercept, and the state of its functions.

    `table` has the columns that the formula names, and the matrix has a row of floats for each of
    its rows. The state is what functions such as `scale` learned from the data. They learn only if
    there is no `state` of an earlier call.
    """
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    parsed = _Parsed(formula)
    values: dict[str, Any] = {}
    calculator = _Calculator(lambda name: table[parsed.true_name(name)], state)

    def worked_out(factor: Any) -> Any:
        """Compute a factor into `values`, and return a factor that merely looks it up there.

        The backticks keep a column's name apart from those that formulaic uses, such as Intercept.
        """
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
        self._column = column
        self._may_learn = state is None
        self.state = deepcopy(dict(state or {}))

    def value(self, node: ast.AST) -> Any:
        """Return an expression's value: a constant, a column, or the result of a function."""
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
        """Return the result of an allowed function's call. One that learns is given its state."""
        from formulaic.transforms import TRANSFORMS

        name = ast.unparse(node.func).removeprefix("np.")
        arguments = [self.value(argument) for argument in node.args]
        named = {
            str(keyword_node.arg): self.value(keyword_node.value) for keyword_node in node.keywords
        }
        if name in _LEARNING:
            named["_state"] = self._state_of(ast.unparse(node))
        if name.startswith("contr."):
            function = getattr(TRANSFORMS["contr"], name.removeprefix("contr."))
        else:
            function = _OF_NUMBERS.get(name) or TRANSFORMS[name]
        return function(*arguments, **named)

    def _state_of(self, call: str) -> dict:
        """Return the dict in which the call with this text keeps what it learns from the data.

        It is made if learning is allowed. Otherwise a call that the saved state lacks is refused.
        """
        if self._may_learn or call in self.state:
            return self.state.setdefault(call, {})
        # Release 0.3 added ten random letters to a name in backticks that stood twice in a term.
        for saved, state in self.state.items():
            if re.sub(r"_[a-z]{10}\b", "", saved) == call:
                return state
        raise InputError(f"The fit does not hold what {call} learned. Fit the data again.")
