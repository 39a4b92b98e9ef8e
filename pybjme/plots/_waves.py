"""Plots of a fit over waves: the course of the means, and who changed.

There are G groups, of which the first is the reference, T waves and K factors.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pybjme._appearance import ACCENT, FAINT, INK, WARM, caption
from pybjme._errors import InputError
from pybjme._result.change import change_of_fit
from pybjme._result.fit import FitTables, results_of
from pybjme._result.record import Waves
from pybjme._wording import arg, listing, plain, show
from pybjme.plots._style import BESIDE, LITERAL, MOST_COLOURS, axes, group_colour, legend, open_axes
from pybjme.plots._tables import described, distinct, find

_N_BINS = 31  # odd, so that no change lies in the middle of one
_DIRECTIONS = {
    "fell": ("Reliably fell", WARM),
    "unclear": ("No reliable change", FAINT),
    "rose": ("Reliably rose", ACCENT),
}


def wave_means(fit: FitTables, ax: Axes | None = None, *, factor: Hashable | None = None) -> Axes:
    """The factors' means at each wave with 95 % intervals, in a panel for each factor.

    Each group has a line. The reference group and the next eight are named, and the rest are grey.
    The waves are evenly spaced, and a mean that is not identified is left out.

    Parameters
    ----------
    fit : Fit
        One with waves.
    ax : matplotlib.axes.Axes, optional
    factor : factor name, optional
        Show this factor alone.

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = wave_means_values(fit, factor=factor)
    waves, factors = distinct(values.wave), distinct(values.factor)
    groups = distinct(values.get("group", ()))
    shape = -1, len(waves), len(factors)
    means, margins = (values[name].to_numpy().reshape(shape) for name in ("mean", "margin"))
    ax = axes(ax, *wave_means_size(len(means), len(waves), len(factors)))
    # The panels stand side by side in one pair of axes.
    places = np.arange(len(waves))[:, None] + len(waves) * np.arange(len(factors))
    offsets = min(0.08, 0.5 / len(means)) * (np.arange(len(means)) - (len(means) - 1) / 2)
    colours = [INK if groups else ACCENT, *map(group_colour, range(MOST_COLOURS))]
    handles = []
    for g, offset in enumerate(offsets):
        style: dict[str, Any] = {"color": FAINT, "zorder": 1}
        if g < len(colours):
            style = {"color": colours[g], "zorder": 2}
        handles.append(ax.plot(places + offset, means[g], "o-", markersize=4, **style)[0])
        ends = (means[g] - margins[g]).ravel(), (means[g] + margins[g]).ravel()
        ax.vlines(places.ravel() + offset, *ends, linewidth=1, **style)
    ax.axhline(0, color=FAINT, linewidth=0.8, zorder=0)
    _name_panels(ax, waves, factors)
    ax.set_ylabel("Mean, in the first wave's\nstandard deviations")
    if groups:
        names = groups[: len(colours)]
        if len(groups) > len(colours):
            names.append(f"{len(groups) - len(colours)} more")
        legend(ax, handles[: len(names)], names, title="Group", **BESIDE)
    return ax


def wave_means_values(fit: FitTables, *, factor: Hashable | None = None) -> pd.DataFrame:
    """A row for any `group`, each `wave` (as text) and `factor`: the `mean` and 95 % `margin`."""
    whole = _waves(fit).whole
    means, errors = fit.wave_means, fit.wave_means_se
    assert means is not None
    assert errors is not None
    if factor is not None:
        k = find(factor, tuple(means.columns), "factor")
        means, errors = means.iloc[:, [k]], errors.iloc[:, [k]]
    table = means.index.repeat(means.shape[1]).to_frame(index=False).astype(object)
    table["wave"] = table.wave.map(plain)
    table["factor"] = pd.Series(list(means.columns) * len(means), dtype=object)
    margins = whole.margin_95 * errors.to_numpy().ravel()
    return described(table.assign(mean=means.to_numpy().ravel(), margin=margins))


def wave_means_size(n_groups: int, n_waves: int, n_factors: int) -> tuple[float, float]:
    """The width and the height in inches that the plot of the means at the waves needs."""
    panels = n_factors * max(1.3, 0.45 * n_waves)
    return min(max(5.5, 1.5 + panels) + 1.2 * (n_groups > 1), 10), 3.6


def _name_panels(ax: Axes, waves: list[Hashable], factors: list[Hashable]) -> None:
    """Part the panels, and name the waves under each and the factor above it."""
    n_places = len(waves) * len(factors)
    starts = len(waves) * np.arange(len(factors))
    for start in starts[1:]:
        ax.axvline(start - 0.5, color=FAINT, linewidth=0.8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlim=(-0.5, n_places - 0.5), xlabel="Wave")
    names = [caption(wave, 20) for wave in waves]
    # About so many letters fit across the axes.
    room = int(12 * ax.bbox.width / ax.figure.dpi)
    angle = 90 if n_places * (1 + max(map(len, names))) > room else 0
    ax.set_xticks(range(n_places), names * len(factors), rotation=angle, size=8, **LITERAL)
    top = ax.secondary_xaxis("top")
    titles = [caption(name, max(room // len(factors), 3)) for name in factors]
    top.set_xticks(starts + (len(waves) - 1) / 2, titles, **LITERAL)
    top.tick_params(length=0)
    top.spines["top"].set_visible(False)


def change(
    fit: FitTables,
    ax: Axes | None = None,
    *,
    factor: Hashable | None = None,
    wave: Hashable | None = None,
) -> Axes:
    """A histogram of each respondent's change since their first wave, with reliable ones marked.

    The changes are those of `Fit.change`. Each respondent counts once, whatever their weight.

    Parameters
    ----------
    fit : Fit
        One with waves.
    ax : matplotlib.axes.Axes, optional
    factor : factor name, optional
        By default the first.
    wave : one of `Fit.waves`, optional
        By default the last at which the factor was measured again.

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = change_values(fit, factor=factor, wave=wave)
    ax = open_axes(ax, "Respondents", width=7)
    totals = values[list(_DIRECTIONS)].sum()
    widths, bottoms = values.high - values.low, np.zeros(len(values))
    handles, names = [], []
    for column, (name, colour) in _DIRECTIONS.items():
        bars = ax.bar(values.low, values[column], widths, bottoms, align="edge", color=colour)
        bottoms = bottoms + values[column].to_numpy()
        handles.append(bars[0])
        names.append(f"{name}\n{totals[column]:,} ({totals[column] / totals.sum():.0%})")
    ax.set_ylim(0, 1.05 * bottoms.max())
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set_xlabel("Change since their first wave, in standard deviations")
    name = caption(values.attrs["wave"], 24)
    title = f"{caption(values.attrs['factor'], 24)} at {'wave ' * name.isdigit()}{name}"
    ax.set_title(title, fontsize="medium", **LITERAL)
    ax.legend(handles, names, fontsize="small", frameon=False, labelspacing=1, **BESIDE)
    return ax


def change_values(
    fit: FitTables, *, factor: Hashable | None = None, wave: Hashable | None = None
) -> pd.DataFrame:
    """A row for each bin from `low` to `high`: how many reliably `fell`, are `unclear`, or `rose`.

    The attrs are the `factor` and the `wave`.
    """
    waves, factors = _waves(fit).occasions.waves, results_of(fit).record.factors
    k = 0 if factor is None else find(factor, factors, "factor")
    table = change_of_fit(results_of(fit).record)
    assert isinstance(table.index, pd.MultiIndex)
    _, wave_numbers, factor_numbers = map(np.asarray, table.index.codes)
    measured = np.unique(wave_numbers[factor_numbers == k]).tolist()
    if not measured:
        raise InputError(
            f"Nobody answered items of {show(factors[k])} at two waves, so there is no change to "
            "plot. Name another factor."
        )
    # R gives every name as text.
    matches = [t for t in measured if wave in (None, waves[t], plain(waves[t]), str(waves[t]))]
    if not matches:
        raise InputError(
            f"The fit has no change of {show(factors[k])} at the wave {show(wave)}. Name one of "
            f"{listing(waves[t] for t in measured)}."
        )
    rows = table[(wave_numbers == matches[-1]) & (factor_numbers == k)]
    edges = max(rows.change.abs().max(), 0.1) * np.linspace(-1, 1, _N_BINS + 1)
    signs = np.sign(rows.change) * rows.is_reliable
    counts = {
        column: np.histogram(rows.change[signs == sign], edges)[0]
        for sign, column in enumerate(_DIRECTIONS, start=-1)
    }
    bins = pd.DataFrame({"low": edges[:-1], "high": edges[1:], **counts})
    return described(bins, factor=str(factors[k]), wave=plain(waves[matches[-1]]))


def _waves(fit: FitTables) -> Waves:
    """The fit's waves, or an InputError if it has none."""
    waves = results_of(fit).record.waves
    if waves is None:
        raise InputError(f"This fit has no waves. Fit with {arg.waves} and {arg.respondent}.")
    return waves
