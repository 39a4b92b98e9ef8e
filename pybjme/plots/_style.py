"""What the plots have in common."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from pybjme._appearance import SIGNED, caption

DIVERGING = LinearSegmentedColormap.from_list("loadings", SIGNED, N=255)
SEQUENTIAL = LinearSegmentedColormap.from_list("shares", SIGNED[2:])

# Names are the user's text: "$5 or $10" is no formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}  # for a legend
MOST_COLOURS = 8  # groups that can be told apart in a legend


def axes(ax: Axes | None, width: float = 5.5, height: float = 3.6) -> Axes:
    """The given axes, or those of a new pyplot figure of this size in inches."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow, and it chooses a backend

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def open_axes(ax: Axes | None, meaning: str, width: float = 5.5) -> Axes:
    """The given axes or a new figure's, without top and right lines and with `meaning` on y."""
    ax = axes(ax, width)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_ylabel(meaning)
    return ax


def item_axes(ax: Axes | None, values: pd.DataFrame, meaning: str, title_length: int) -> Axes:
    """Axes for an item's curves along `values.theta`, under its title cut to `title_length`."""
    ax = open_axes(ax, meaning, width=6.5)
    ax.set_xlim(values.theta.min(), values.theta.max())
    ax.set_xlabel(caption(values.attrs["factor"]), **LITERAL)
    ax.set_title(caption(values.attrs["title"], title_length), fontsize="medium", **LITERAL)
    return ax


def legend(ax: Axes, handles: Sequence[Artist], names: Iterable[object], **options: Any) -> None:
    """Add a legend whose `names` are shown literally, cut to 32 characters.

    They are set afterwards, since Matplotlib would hide one that begins with an underscore.
    """
    options |= {"fontsize": "small", "edgecolor": "none", "framealpha": 0.9}
    box = ax.legend(handles, [" "] * len(handles), **options)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=caption(name, 32), **LITERAL)


def group_colour(place: int) -> Any:
    """The colour of the group that has this place, from 0 to 7, in the legend."""
    # Grey, the palette's eighth colour, is kept for the groups that are not named.
    return colormaps["tab10"](place if place < 7 else 9)


def plain_numbers(ax: Axes) -> None:
    """Give the y axis a few round ticks, written out in full with commas for thousands."""
    ax.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
