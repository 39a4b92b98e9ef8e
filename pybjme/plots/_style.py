"""What the plots and the report's tables have in common."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_hex

# The middle is grey, so that a small loading differs from a blank, which is an exact zero.
DIVERGING = LinearSegmentedColormap.from_list(
    "loadings", ["#9e1b2c", "#e5917a", "#ededed", "#7db4d6", "#17508f"], N=255
)
SEQUENTIAL = LinearSegmentedColormap.from_list("shares", ["#ededed", "#7db4d6", "#17508f"])
INK, ACCENT, FAINT, WARM = "#1f2933", "#17508f", "#b8c0c8", "#c2571a"

# Names are the user's text: "$5 or $10" is no formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None, width: float = 5.5, height: float = 3.6) -> Axes:
    """The given axes, or those of a new pyplot figure of this size in inches."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow, and it chooses a backend

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def open_axes(ax: Axes | None, meaning: str) -> Axes:
    """`axes` without their top and right lines, and with what the height means."""
    ax = axes(ax)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_ylabel(meaning)
    return ax


def caption(name: object, limit: int = 48) -> str:
    """A name as one printable line of limited length."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(name)).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"


def number(value: float, digits: int = 2) -> str:
    """A number with a true minus sign."""
    return f"{value:z,.{digits}f}".replace("-", "−")


def ink_on(share: float) -> str:
    """A text colour that can be read on the colour of `share`, between −1 and 1."""
    return "#ffffff" if abs(share) > 0.73 else "#000000"


def category_colours(n: int) -> list[str]:
    """Colours that run with the order of n categories."""
    return [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 0.85, n))]


def legend(ax: Axes, handles: Sequence[Artist], names: Iterable[object], **options: Any) -> None:
    """A legend of literal names. Matplotlib would hide one that begins with an underscore."""
    options |= {"fontsize": "small", "edgecolor": "none", "framealpha": 0.9}
    box = ax.legend(handles, [" "] * len(handles), **options)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=caption(name, 32), **LITERAL)
