"""Line plots: how K was chosen, and how an item is answered.

K is the number of factors, and θ a factor's value.
"""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from pybjme._appearance import ACCENT, FAINT, INK, WARM, caption, category_colours
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import evenly_spaced_positions
from pybjme._responses.selection import Columns
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import arg
from pybjme.plots._style import BESIDE, LITERAL, legend, open_axes

_MOST_IN_A_LEGEND = 10


def factor_choice(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The evidence on the number of factors: eigenvalues, parallel analysis and BIC.

    A solid line marks the chosen number, and a dashed one any finer solution.

    Parameters
    ----------
    fit : Fit
        One for which `n_factors` was a range or "auto".
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = fit.factor_choice
    if table is None:
        raise InputError(
            "The number of factors was given, so there is no choice to plot. Fit with "
            f"{arg.n_factors('auto')} or a range."
        )
    ax = open_axes(ax, "Eigenvalue")
    numbers = table["n_factors"]
    lines = {}  # by their names in the legend
    bic_axes = ax
    if "eigenvalue" in table:  # a fit from release 0.1 has BIC alone
        (lines["Data"],) = ax.plot(numbers, table["eigenvalue"], "o-", color=ACCENT, markersize=3)
        (lines["Shuffled answers"],) = ax.plot(numbers, table["parallel"], color=FAINT)
        ax.set_yscale("log")
        ax.minorticks_off()
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        bic_axes = ax.twinx()
        bic_axes.spines["top"].set_visible(False)
    fitted = table.reindex(columns=["n_factors", "bic"]).dropna()
    style = "s:" if len(fitted) == len(table) else "s"
    excess = fitted["bic"] - fitted["bic"].min()
    (lines["BIC"],) = bic_axes.plot(fitted["n_factors"], excess, style, color=WARM, markersize=4)
    bic_axes.set_ylabel("BIC less the lowest")
    _plain_numbers(bic_axes)
    for mark, dashes in (("chosen", "-"), ("finer", "--")):
        if mark not in table:
            continue
        for k in numbers[table[mark]]:
            name = f"{mark.capitalize()}: {k}"
            lines[name] = ax.axvline(k, color=INK, linestyle=dashes, linewidth=0.8)
    ax.set_xlabel("Number of factors")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(bic_axes, list(lines.values()), lines, loc="upper right")
    return ax


def category_curves(
    fit: FitTables, item: Hashable, ax: Axes | None = None, *, factor: Hashable | None = None
) -> Axes:
    """The probability of each answer to an item along one factor, with the others at zero.

    Parameters
    ----------
    fit : Fit
    item : item name
    ax : matplotlib.axes.Axes, optional
    factor : factor name, optional
        By default the one on which the item loads most.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = results_of(fit).record
    ax, j, k, theta = item_axes(fit, item, factor, ax, "Probability", 64)
    codes = record.codebook.categories[j]
    lines = ax.plot(theta, record.parameters.category_curves(j, k, theta))
    for line, colour in zip(lines, category_colours(len(codes)), strict=True):
        line.set_color(colour)
    ax.set_ylim(0, 1)
    shown = evenly_spaced_positions(len(codes), _MOST_IN_A_LEGEND + 1)
    legend(ax, [lines[c] for c in shown], [codes[c] for c in shown], title="Answer", **BESIDE)
    return ax


def item_axes(
    fit: FitTables,
    item: Hashable,
    factor: Hashable,
    ax: Axes | None,
    y_label: str,
    title_length: int,
) -> tuple[Axes, int, int, Floats]:
    """Set up the axes for an item's curves along a factor.

    Returns the axes, the item's position j, the factor's position k, and a grid of θ from −4 to 4
    standard deviations. If `factor` is None it is the one on which the item loads most. The title
    is the item's text, cut to `title_length` characters.
    """
    record = results_of(fit).record
    j = find(item, record.codebook.items, "item")
    main_factor = int(np.abs(record.on_unit_scale.standardized[j]).argmax())
    k = main_factor if factor is None else find(factor, record.factors, "factor")
    theta = np.linspace(-4, 4, 161) * np.sqrt(record.parameters.covariance[k, k])
    ax = open_axes(ax, y_label, width=6.5)
    name = record.codebook.items[j]
    ax.set_xlim(theta[0], theta[-1])
    ax.set_xlabel(caption(record.factors[k]), **LITERAL)
    ax.set_title(caption(fit.labels.get(name, name), title_length), fontsize="medium", **LITERAL)
    return ax, j, k, theta


def find(name: Hashable, names: tuple[Hashable, ...], kind: str) -> int:
    """The position of `name` among `names`, or an InputError that calls it a `kind` like "item"."""
    columns = Columns(names)
    position = columns.get(name)
    if position is None:
        hint = columns.hint(name) or " The names are those of fit.loadings."
        raise InputError(f"The fit has no {kind} {name!r}.{hint}")
    return position


def _plain_numbers(ax: Axes) -> None:
    """Give the y axis a few round ticks, written out in full with commas for thousands."""
    ax.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
