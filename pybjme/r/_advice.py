"""The advice in messages, as an R user would type it."""

import json

from pybjme._wording import Message, Option, Term


def in_r_terms(text: str) -> str:
    """A message with its options as R's: `missing=[-9, 99]` becomes `missing = c(-9, 99)`."""
    return Message(text).spelled(_argument)


def _argument(piece: Option | Term) -> str:
    """An option that a message names, as R's `name = value`; or a term in its wording for R."""
    if isinstance(piece, Term):
        return piece.python if piece.r is None else piece.r
    return str(piece) if piece.value is None else f"{piece.name} = {_spelled(piece.value)}"


def _spelled(value: object) -> str:
    """A Python value as R source: `list(…)` for a dict or nested list, `c(…)` for a flat list."""
    if isinstance(value, dict):
        return f"list({', '.join(f'{_spelled(k)} = {_spelled(v)}' for k, v in value.items())})"
    if isinstance(value, list | tuple):
        kind = "list" if any(isinstance(part, list | tuple) for part in value) else "c"
        return f"{kind}({', '.join(map(_spelled, value))})"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, bool):
        return str(value).upper()
    return "..." if value is ... else str(value)
