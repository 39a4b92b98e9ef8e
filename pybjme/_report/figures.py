"""The plots as pictures inside the page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

from pybjme._report.markup import Html, tag
from pybjme._result.fit import FitTables

# The page looks the same whatever style the user has set, and the browser draws its text.
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "pybjme",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
}


def figure(
    plot: Callable[..., object],
    fit: FitTables,
    caption: str,
    size: tuple[float, float] | None = None,
) -> Html:
    """A plot with its caption. One of the usual size gets fixed margins, which halves its time."""
    import matplotlib  # slow to load, and many reports have no such plot
    from matplotlib.figure import Figure

    defaults = {
        name: value for name, value in matplotlib.rcParamsDefault.items() if name != "backend"
    }
    buffer = io.BytesIO()
    with matplotlib.rc_context(defaults | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if size is None:
            ax = Figure((4.8, 3.0)).add_axes((0.17, 0.16, 0.66, 0.8))
        else:
            ax = Figure(size, layout="constrained").add_subplot()
        plot(fit, ax)
        ax.figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})  # type: ignore[union-attr]
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    picture = tag("img", src=source, alt=caption.partition(".")[0])
    return tag("figure", picture, tag("figcaption", caption), class_=size and "whole")
