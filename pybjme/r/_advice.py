"""The advice in messages, as an R user would type it."""

import ast
import json
import re

from pybjme._wording import LITERAL, Message, Option, Term

_PHRASES = {
    " (or use Responses.from_long)": "",
    "use Responses.from_long": "give long = TRUE",
    "range(2, 7)": "2:6",
    "a DataFrame": "a data frame",
    "NaN for a penalised": "NA for a penalised",
    "loadings NaN": "loadings NA",
}
_ARGUMENT = re.compile(rf"""(?<![\w'"-])([a-z_]+)=({LITERAL})""")


def in_r_terms(text: str) -> str:
    """A message with its options as R's: `missing=[-9, 99]` becomes `missing = c(-9, 99)`."""
    pieces = Message(text).pieces
    return "".join(_from_plain_text(p) if isinstance(p, str) else _argument(p) for p in pieces)


def _argument(piece: Option | Term) -> str:
    if isinstance(piece, Term):
        return piece.python if piece.r is None else piece.r
    return str(piece) if piece.value is None else f"{piece.name} = {_spelled(piece.value)}"


def _from_plain_text(text: str) -> str:
    """Rewrite advice such as `missing=[-9, 99]` as `missing = c(-9, 99)`."""

    def argument(found: re.Match[str]) -> str:
        try:
            return f"{found[1]} = {_spelled(ast.literal_eval(found[2]))}"
        except (ValueError, SyntaxError):
            return found[0]

    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    return _ARGUMENT.sub(argument, text)


def _spelled(value: object) -> str:
    if isinstance(value, dict):
        return f"list({', '.join(f'{_spelled(k)} = {_spelled(v)}' for k, v in value.items())})"
    if isinstance(value, list):
        kind = "list" if any(isinstance(part, list) for part in value) else "c"
        return f"{kind}({', '.join(map(_spelled, value))})"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, bool):
        return str(value).upper()
    return "..." if value is ... else str(value)
