"""Text for the user: lists and counts in messages, and summaries."""

from collections.abc import Iterable


class Summary(str):
    """Text that shows as text at the prompt, without `print`."""

    def __repr__(self) -> str:
        return str(self)


def show(value: object) -> str:
    """Quote a name or a value, cut short if it is long."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return str(value)


def listing(values: Iterable[object], limit: int = 12) -> str:
    """List the first few values and count the rest."""
    values = list(values)
    text = ", ".join(map(show, values[:limit]))
    return text if len(values) <= limit else f"{text} and {len(values) - limit:,} more"


def count(n: int, noun: str) -> str:
    """Write "1 item" or "2 items"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


# Advice gives an argument's value as Python writes it. The command line and R rewrite it.
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
LITERAL = rf"""\[(?:{_TEXT}|[^]'"])*\]|\{{(?:{_TEXT}|[^}}'"])*\}}|{_TEXT}|True\b|False\b"""
