"""The paper's box plots."""

import pandas as pd
from matplotlib.figure import Figure

from .results import MEASURES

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


def box_plots(rows: pd.DataFrame, measures: tuple[str, ...], title: str) -> Figure:
    """A row of panels for each condition, and in each panel a box for each method."""
    conditions = rows.groupby("condition", observed=True)
    height = 0.8 + len(conditions) * (0.35 + 0.24 * rows["method"].nunique())
    figure = Figure(figsize=(11, height), layout="constrained")
    grid = figure.subplots(
        len(conditions), len(measures), sharex="col", sharey="row", squeeze=False
    )
    for line, (condition, part) in zip(grid, conditions, strict=True):
        methods = dict(list(part.groupby("method", observed=True)))
        for axes, measure in zip(line, measures, strict=True):
            drawn = axes.boxplot(
                [group[measure] for group in methods.values()],
                orientation="horizontal",
                widths=0.65,
                patch_artist=True,
                manage_ticks=False,
                medianprops={"color": "black", "linewidth": 1.5},
                flierprops={"markersize": 2.5},
            )
            for box, method in zip(drawn["boxes"], methods, strict=True):
                box.set_facecolor(_COLOURS[str(method).split()[0].split("-")[0]])
            axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
            axes.grid(axis="x", color="0.92")
            axes.set_axisbelow(True)
        labels = [f"{method!s}, n={len(group)}" for method, group in methods.items()]
        line[0].set_yticks(range(1, len(labels) + 1), labels)
        line[0].set_ylim(len(labels) + 0.6, 0.4)
        line[-1].set_ylabel(condition, weight="bold")
        line[-1].yaxis.set_label_position("right")
    for top, bottom, measure in zip(grid[0], grid[-1], measures, strict=True):
        top.set_title(MEASURES[measure], size="medium")
        if measure == "intercepts_bias":
            # True intercepts next to zero give huge relative errors.
            bottom.set_xscale("asinh", linear_width=0.1)
            bottom.set_xticks([-10, -1, 0, 1, 10], ["−10", "−1", "0", "1", "10"])
            bottom.minorticks_off()
    figure.suptitle(title)
    return figure
