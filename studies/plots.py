"""The paper's box plots."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studies.results import MEASURES

PANELS = {
    "selection": ("msr", "fpr", "fnr"),
    "recovery": ("loadings_error", "intercepts_error", "loadings_bias", "intercepts_bias"),
}
_COLOURS = {
    "fit": "#0072B2",
    "published": "#E69F00",
    "mcmc": "#009E73",
    "lvmcomp": "#009E73",
    "mirt": "#CC79A7",
}
_FEWEST_FOR_A_BOX = 5


def box_plots(rows: pd.DataFrame, measures: tuple[str, ...], title: str) -> Figure:
    """A row of panels for each condition, and in each panel a box for each method."""
    conditions = rows.groupby("condition", observed=True)
    heights = 0.35 + 0.24 * conditions["method"].nunique().to_numpy()
    figure = Figure(figsize=(11, 0.8 + heights.sum()), layout="constrained")
    grid = figure.subplots(
        len(heights),
        len(measures),
        sharex="col",
        sharey="row",
        squeeze=False,
        height_ratios=list(heights),
    )
    for line, (condition, part) in zip(grid, conditions, strict=True):
        labels = []
        for place, (method, group) in enumerate(part.groupby("method", observed=True)):
            labels.append(f"{method!s}, n={len(group)}")
            colour = _COLOURS[str(method).split()[0].split("-")[0]]
            for axes, measure in zip(line, measures, strict=True):
                _draw(axes, group[measure], place, colour)
        line[0].set_yticks(range(len(labels)), labels)
        line[0].set_ylim(len(labels) - 0.4, -0.6)
        line[-1].set_ylabel(condition, weight="bold")
        line[-1].yaxis.set_label_position("right")
    for axes in grid.flat:
        axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        axes.grid(axis="x", color="0.92")
        axes.set_axisbelow(True)
        axes.locator_params(axis="x", nbins=3)
    for top, measure in zip(grid[0], measures, strict=True):
        top.set_title(MEASURES[measure], size="medium")
        if measure == "intercepts_bias":
            # True intercepts next to zero give huge relative errors.
            top.set_xscale("asinh", linear_width=0.2)
            top.set_xticks([-30, -1, 0, 1, 30], ["−30", "−1", "0", "1", "30"])
            top.minorticks_off()
            reach = 2 * rows[measure].abs().max()
            top.set_xlim(-reach, reach)
        elif rows[measure].abs().max() < 0.01:
            top.set_xlim(-0.01 if rows[measure].min() < 0 else -0.0005, 0.01)
    figure.suptitle(title)
    return figure


def _draw(axes: Axes, values: pd.Series, place: int, colour: str) -> None:
    if len(values) < _FEWEST_FOR_A_BOX:
        axes.plot(values, [place] * len(values), "D", color=colour, markersize=5)
        return
    axes.boxplot(
        values,
        positions=[place],
        orientation="horizontal",
        widths=0.65,
        patch_artist=True,
        manage_ticks=False,
        boxprops={"facecolor": colour},
        medianprops={"color": "black", "linewidth": 1.5},
        flierprops={"markersize": 2.5},
    )
