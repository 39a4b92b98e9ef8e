"""HTML in which everything is escaped unless `tag` made it."""

from collections.abc import Iterable
from html import escape


class Html(str):
    """Text that is already markup."""


def join(*parts: object) -> Html:
    """Text and markup in a row. None is left out."""
    return Html(
        "".join(p if isinstance(p, Html) else escape(str(p)) for p in parts if p is not None)
    )


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. `class_` is the attribute `class`, and an attribute of None is left out."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    closing = "" if name in ("img", "meta") else f"{join(*children)}</{name}>"
    return Html(f"<{name}{listed}>{closing}" + "\n" * (name in ("tr", "p", "li", "section")))


def table(head: Iterable[Html], rows: Iterable[Html], name: str) -> Html:
    """A table of these header cells and rows, which scrolls sideways where it must."""
    parts = tag("thead", tag("tr", *head)), tag("tbody", *rows)
    return tag("div", tag("table", *parts, class_=name), class_="wide")


def bullets(texts: Iterable[object]) -> Html:
    """A list."""
    return tag("ul", *(tag("li", text) for text in texts))
