"""Plots of the response styles and of a general factor."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pybjme._appearance import ACCENT, FAINT, INK, WARM, caption
from pybjme._errors import InputError
from pybjme._result.fit import FitTables, results_of
from pybjme._result.sorting import by_main_factor
from pybjme._wording import arg
from pybjme.plots._style import LITERAL, legend, open_axes
from pybjme.plots._tables import described, refuse_waves

_MOST_NAMED = 60  # items


def acquiescence(fit: FitTables, ax: Axes | None = None) -> Axes:
    """How far the respondents' tendency to agree shifts all their answers.

    Parameters
    ----------
    fit : Fit
        One whose model has acquiescence.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = acquiescence_values(fit)
    ax = open_axes(ax, "Attentive respondents" if values.attrs["attentive"] else "Respondents")
    ax.stairs(*_steps(values), fill=True, color=ACCENT)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set_xlabel("Shift toward agreeing, in logits")
    return ax


def acquiescence_values(fit: FitTables) -> pd.DataFrame:
    """The histogram of the shifts. The attr `attentive` says that the careless are not counted."""
    refuse_waves(fit, "acquiescence", "Fit one wave to model response styles.")
    if fit.acquiescence is None or not fit.acquiescence_slope:
        raise InputError(
            f"This fit has no acquiescence. Fit with {arg.response_styles(True)}; if you did, it "
            "was absent or could not be identified."
        )
    # A careless respondent's score is drawn to zero, and together they would make a spike there.
    attentive = None if fit.careless is None else 1 - fit.careless
    shifts = fit.acquiescence_slope * fit.acquiescence
    table = _histogram(*np.histogram(shifts, 40, weights=attentive))
    return described(table, attentive=attentive is not None)


def _histogram(counts: np.ndarray, edges: np.ndarray) -> pd.DataFrame:
    """A row for each bin: its `lower` and `upper` edge, and its number of `respondents`."""
    return pd.DataFrame({"lower": edges[:-1], "upper": edges[1:], "respondents": counts})


def _steps(histogram: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The counts and the edges of a histogram's table."""
    return histogram.respondents.to_numpy(), np.r_[histogram.lower, histogram.upper.iloc[-1]]


def careless(fit: FitTables, ax: Axes | None = None) -> Axes:
    """The respondents' probabilities of being careless.

    Parameters
    ----------
    fit : Fit
        One that allowed for careless respondents.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    counts, edges = _steps(careless_values(fit))
    ax = open_axes(ax, "Respondents (log scale)")
    ax.stairs(counts[:10], edges[:11], fill=True, color=FAINT)
    ax.stairs(counts[10:], edges[10:], fill=True, color=WARM)
    ax.set(yscale="log", ylim=(0.7, 1.5 * counts.max()), xlabel="Probability of being careless")
    ax.minorticks_off()
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,g}")
    return ax


def careless_values(fit: FitTables) -> pd.DataFrame:
    """The histogram of the probabilities of being careless, in 20 bins from 0 to 1."""
    refuse_waves(fit, "careless", "Fit one wave to model response styles.")
    if fit.careless is None:
        raise InputError(f"This fit has no careless classes. Fit with {arg.response_styles(True)}.")
    return _histogram(*np.histogram(fit.careless, 20, (0, 1)))


def general_factor(fit: FitTables, ax: Axes | None = None) -> Axes:
    """Each item's communality, split into the general factor's part and the group factors'.

    Parameters
    ----------
    fit : Fit
        One with a general factor.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = general_factor_values(fit)
    edges = np.arange(len(values) + 1) - 0.5
    ax = open_axes(ax, "Share of the item's variance", width=8)
    total = ax.stairs(values.general + values.group_factors, edges, fill=True, color=FAINT)
    general = ax.stairs(values.general, edges, fill=True, color=ACCENT)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), xlabel="Items, by their group factor")
    names = [caption(item, 16) for item in values["item"]] if len(values) <= _MOST_NAMED else []
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize=7, **LITERAL)
    legend(ax, [general, total], ["General factor", "Group factors"], loc="upper right", ncols=2)
    return ax


def general_factor_values(fit: FitTables) -> pd.DataFrame:
    """A row for each `item`: its shares of variance from the `general` and the `group_factors`."""
    refuse_waves(fit, "general_factor", "Fit one wave to have a general factor.")
    if not results_of(fit).record.table.has_general:
        raise InputError(f"This fit has no general factor. Fit with {arg.general_factor(True)}.")
    table = fit.standardized_loadings
    table = table.iloc[by_main_factor(table.to_numpy()[:, 1:])]
    squares = table.to_numpy() ** 2
    shares = {"general": squares[:, 0], "group_factors": squares[:, 1:].sum(axis=1)}
    return pd.DataFrame({"item": table.index, **shares})
