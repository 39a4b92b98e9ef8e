"""The plots as pictures inside the page."""

import base64
import io
import warnings
from typing import Any

import numpy as np

import pybjme
from pybjme._appearance import category_colours
from pybjme._model.parameters import Parameters
from pybjme._result.fit import FitTables

# The page looks the same whatever style the user has set, and the browser draws its text.
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "pybjme",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
}


def picture(fit: FitTables, plot: str, size: tuple[float, float] | None, **options: Any) -> str:
    """The function `plot` of `pybjme.plots`, drawn for a fit, as a data URL of an SVG image.

    `size` is in inches, or None for the usual small size. The `options` go to the plot.
    """
    return (
        "data:image/svg+xml;base64," + base64.b64encode(as_svg(fit, plot, size, **options)).decode()
    )


def as_svg(source: Any, plot: str, size: tuple[float, float] | None, **options: Any) -> bytes:
    """The SVG file of the function `plot` of `pybjme.plots`, drawn for a fit or an exploration.

    `size` is the width and height in inches. None gives the usual size with fixed margins, which
    halves the time. The `options` go to the plot.
    """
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
        getattr(pybjme.plots, plot)(source, ax=ax, **options)
        ax.figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})  # type: ignore[union-attr]
    return buffer.getvalue()


def category_lines(parameters: Parameters, j: int, k: int) -> list[tuple[str, str]]:
    """The SVG points and the colour of each category's probability curve, for item j on factor k.

    The curves fill a box of 320 by 100, whose width spans −4 to 4 standard deviations of the factor
    about its mean, and whose top is a probability of one. The `parameters` must be `centred`.
    """
    theta = np.linspace(-4, 4, 33) * np.sqrt(parameters.covariance[k, k])
    heights = np.rint(100 * (1 - parameters.category_curves(j, k, theta).T)).astype(int).tolist()
    points = [" ".join(f"{10 * x},{y}" for x, y in enumerate(line)) for line in heights]
    return list(zip(points, category_colours(len(points)), strict=True))
