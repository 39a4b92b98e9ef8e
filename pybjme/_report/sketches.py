"""Small plots written directly as SVG. Matplotlib would take a twentieth of a second for each."""

import numpy as np

from pybjme._appearance import ACCENT, FAINT, INK, WARM, caption, number
from pybjme._kernels.layout import Floats
from pybjme._report.markup import Html, tag

_WIDTH, _HEIGHT = 220, 140
_LEFT, _RIGHT, _TOP, _BOTTOM = 32, 190, 8, 120


def item_sketch(groups: Floats, codes: tuple, title: object) -> Html:
    """Observed mean answers as points with two standard errors, and the expected ones as a line."""
    _, eta, observed, expected, error = groups[~np.isnan(groups[:, 0])].T
    limit, top = max(np.ceil(np.abs(eta).max(initial=0)), 1), len(codes) - 1
    x = _across(eta, limit)
    bars = zip(x, *(_up((observed + side * error) / top) for side in (-2, 2)), strict=True)
    marks = [
        _line(x, _up(expected / top), ACCENT),
        tag(
            "path",
            d="".join(f"M{at:.1f} {low:.1f}V{high:.1f}" for at, low, high in bars),
            stroke=INK,
        ),
        *(
            tag("circle", cx=f"{at:.1f}", cy=f"{y:.1f}", r=2.2, fill=INK)
            for at, y in zip(x, _up(observed / top), strict=True)
        ),
    ]
    return _panel(marks, limit, (caption(codes[0], 5), caption(codes[-1], 5)), title)


def information_sketch(
    theta: Floats, values: Floats, edges: Floats, heights: Floats, top: float, title: object
) -> Html:
    """Information on a scale up to `top`, and the standard error up to 1, over the scores."""
    limit, errors = theta[-1], np.maximum(values, 1e-6) ** -0.5
    outline = _across(np.repeat(edges, 2), limit), _up(np.pad(np.repeat(heights, 2), 1) / 2)
    x = _across(theta, limit)
    marks = [
        tag("polygon", points=_points(*outline), fill=FAINT, fill_opacity=0.6),
        _line(x, _up(values / top), ACCENT),
        _line(x[errors <= 1], _up(errors[errors <= 1]), WARM, stroke_dasharray="4 2"),
        *(_text(_RIGHT + 4, _up(np.array(v)) + 4, f"{v:g}", "start", WARM) for v in (0, 0.5, 1)),
    ]
    return _panel(marks, limit, ("0", f"{top:g}"), title)


def _across(values: Floats, limit: float) -> Floats:
    return _LEFT + (_RIGHT - _LEFT) * (values + limit) / (2 * limit)


def _up(shares: Floats) -> Floats:
    return _BOTTOM - (_BOTTOM - _TOP) * np.clip(shares, 0, 1)


def _points(x: Floats, y: Floats) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def _line(x: Floats, y: Floats, colour: str, **style: object) -> Html:
    return tag(
        "polyline", points=_points(x, y), fill="none", stroke=colour, stroke_width=1.5, **style
    )


def _text(x: float, y: float | Floats, text: str, anchor: str, colour: str = INK) -> Html:
    return tag("text", text, x=f"{x:.0f}", y=f"{y:.0f}", text_anchor=anchor, fill=colour)


def _panel(marks: list[Html], limit: float, ends: tuple[str, str], title: object) -> Html:
    ticks = zip((_LEFT, (_LEFT + _RIGHT) / 2, _RIGHT), (-limit, 0, limit), strict=True)
    frame = [
        tag("path", d=f"M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}", fill="none", stroke=FAINT),
        *(
            _text(x, _BOTTOM + 14, number(value, int(limit % 1 > 0)), "middle")
            for x, value in ticks
        ),
        *(
            _text(_LEFT - 4, y + 4, end, "end")
            for y, end in zip((_BOTTOM, _TOP), ends, strict=True)
        ),
    ]
    box = f"0 0 {_WIDTH} {_HEIGHT}"
    picture = tag("svg", *frame, *marks, viewBox=box, role="img", aria_label=title)
    return tag("figure", tag("figcaption", title, dir="auto"), picture)
