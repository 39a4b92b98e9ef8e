"""Line plots: how λ and K were chosen, and how an item is answered.

λ is the weight of the joint stage's lasso, K the number of factors, and θ a factor's value.
"""

from collections.abc import Hashable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator

from pybjme._appearance import ACCENT, FAINT, INK, WARM, caption, category_colours
from pybjme._errors import InputError
from pybjme._joint.tuning import ValidationCurve
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import evenly_spaced_positions
from pybjme._responses.selection import Columns
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import arg
from pybjme.plots._style import BESIDE, LITERAL, legend, open_axes

_MOST_IN_A_LEGEND = 10


def cv_curve(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The held-out error of each fold, and their mean, against the penalty λ.

    Parameters
    ----------
    fit : Fit
        One whose penalty was chosen by cross-validation.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    curve = _curve(fit)
    ax = open_axes(ax, "Held-out −log likelihood")
    folds = ax.plot(curve.penalties, curve.errors, color=FAINT, linewidth=0.8)
    mean = ax.plot(curve.penalties, curve.errors.mean(axis=1), "o-", color=ACCENT, markersize=4)
    chosen = _penalty_axis(ax, fit)
    _plain_numbers(ax)
    legend(ax, [*mean, folds[0], chosen], ["Mean", "Folds", f"λ = {fit.penalty:,.4g}"])
    return ax


def regularization_path(fit: FitTables, ax: Axes | None = None) -> Axes:
    """Every slope of the joint stage against the penalty λ, in the first fold of the validation.

    Parameters
    ----------
    fit : Fit
        One whose penalty was chosen by cross-validation.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    curve = _curve(fit)
    ax = open_axes(ax, "Slope")
    colours = colormaps["tab10" if fit.n_factors <= 10 else "tab20"]
    crowded = curve.path[0].size > 200
    handles = []
    for k in range(fit.n_factors):
        slopes = curve.path[:, :, k].T
        lines = np.stack(np.broadcast_arrays(curve.penalties, slopes), axis=-1)
        colour = colours(k % colours.N)
        paths = LineCollection(list(lines), colors=colour, linewidths=0.5 if crowded else 0.9)
        paths.set(alpha=0.4 if crowded else 0.8, rasterized=crowded)
        ax.add_collection(paths)
        handles.append(Line2D([], [], color=colour))
    _penalty_axis(ax, fit)
    ax.autoscale_view()
    if fit.n_factors <= _MOST_IN_A_LEGEND:
        factors = results_of(fit).record.factors
        legend(ax, handles, factors, loc="upper right", ncols=2 if fit.n_factors > 5 else 1)
    return ax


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


def _curve(fit: FitTables) -> ValidationCurve:
    """The cross-validation of the fit's joint stage, or an InputError if λ was given."""
    curve = results_of(fit.joint).record.curve
    if curve is None:
        raise InputError(
            f"The penalty was given, so no others were tried. Fit with {arg.penalty('cv')}."
        )
    return curve


def _plain_numbers(ax: Axes) -> None:
    """Give the y axis a few round ticks, written out in full with commas for thousands."""
    ax.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")


def _penalty_axis(ax: Axes, fit: FitTables) -> Line2D:
    """Make the x axis a logarithmic one of λ, and return a dashed line drawn at the fit's λ."""
    ax.set_xscale("log")
    ax.set_xlabel("Penalty λ")
    ax.minorticks_off()
    # Powers of ten would start Matplotlib's formula parser, which takes longer than the plot.
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:,g}")
    return ax.axvline(fit.penalty, color=INK, linestyle="--", linewidth=0.8)
