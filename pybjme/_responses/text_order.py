"""The order of groups and levels that are text. It is by code point, unless R says otherwise."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Sorter = Callable[[list[str]], list[str]]

_sorter: ContextVar[Sorter] = ContextVar("sorter", default=sorted)


def in_order(values: Iterable[Any]) -> list[Any]:
    """Return the values sorted: numbers by size, and then text by the sorter that is in force."""
    values = list(values)
    texts = [value for value in values if isinstance(value, str)]
    numbers = sorted(value for value in values if not isinstance(value, str))
    return numbers + (_sorter.get()(texts) if texts[1:] else texts)


@contextmanager
def sorting_text_by(sorter: Sorter) -> Iterator[None]:
    """Within it, `in_order` sorts text with this function."""
    token = _sorter.set(sorter)
    try:
        yield
    finally:
        _sorter.reset(token)
