"""The section for groups, and what the notebook view and the Methods paragraph say of them."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pybjme
from pybjme._appearance import number
from pybjme._report.figures import figure
from pybjme._report.markup import Html, table, tag
from pybjme._report.tables import MOST_COLUMNS, frame_table, item_cell
from pybjme._result.fit import FitTables, results_of
from pybjme._result.record import Record
from pybjme._result.summary import differing_items
from pybjme._wording import count, listing, show

_ROWS_ON_A_SCREEN = 20
_MOST_EFFECTS = 500
_MOST_COVARIANCES = 10_000
_N_CURVES = 4


def means(fit: FitTables) -> Iterator[Html]:
    """Nothing unless the fit has groups."""
    estimates, errors = fit.group_means, fit.group_means_se
    if estimates is None or errors is None:
        return
    yield tag(
        "p",
        f"The reference group is {show(estimates.index[0])}. Its factors have a mean of 0 and a "
        "variance of 1, and the standardised loadings and factor correlations above are its own. "
        "Standard errors are in brackets.",
    )
    yield _folded("Sizes and means", _with_sizes(fit, _bracketed(estimates, errors)))
    caption = "The groups' means with 95 % intervals. The line at zero is the reference group."
    from pybjme.plots._groups import means_size  # see `figure`

    yield _sized(pybjme.plots.group_means, fit, caption, means_size(*estimates.shape))
    yield from _covariances(fit)


def _covariances(fit: FitTables) -> Iterator[Html]:
    estimates, errors = fit.group_covariances or {}, fit.group_covariances_se or {}
    cells = {group: _bracketed(estimates[group], errors[group]) for group in estimates}
    variances = {group: pd.Series(np.diag(own), own.columns) for group, own in cells.items()}
    yield _folded("The factors' variances", pd.DataFrame(variances).T.rename_axis("Group"))
    if 1 < fit.n_factors <= MOST_COLUMNS and len(cells) * fit.n_factors**2 <= _MOST_COVARIANCES:
        lower = np.tri(fit.n_factors, dtype=bool)
        tables = (frame_table(t.where(lower, "").rename_axis(str(g))) for g, t in cells.items())
        yield tag("details", tag("summary", "The factors' covariances in each group"), *tables)


def dif(fit: FitTables) -> Iterator[Html]:
    """Nothing unless the fit has groups."""
    record, effects = results_of(fit).record, fit.dif
    if effects is None:
        return
    if not record.settings.get("dif"):
        yield tag("p", "All items were held equal in all groups, so DIF was not looked for.")
        return
    if effects.empty:
        yield tag("p", "No item has DIF that is both supported by BIC and more than trivial.")
        return
    yield tag(
        "p",
        f"Differential item functioning (DIF) was found in {len(differing_items(record))} of "
        f"{count(len(record.codebook.items), 'item')}. A positive intercept means higher answers "
        "than those of the reference group at the same factor scores. The effect size is the mean "
        "absolute change of the group's expected answer in score points, with the estimate's sign.",
    )
    largest = effects.iloc[np.argsort(-effects["effect_size"].abs().to_numpy(), kind="stable")]
    shown = "" if len(largest) <= _MOST_EFFECTS else f"; these are the first {_MOST_EFFECTS}"
    title = tag("summary", f"{count(len(largest), 'effect')}, largest first{shown}")
    is_open = "" if len(largest) <= _ROWS_ON_A_SCREEN else None
    yield tag("details", title, _effects_table(fit, largest[:_MOST_EFFECTS]), open=is_open)
    from pybjme.plots._groups import dif_size  # see `figure`

    yield _sized(pybjme.plots.dif, fit, "DIF by item and group.", dif_size(fit))
    curves = (
        figure(partial(_curves, item=item), fit, f"The expected answer to {item}.", (5.2, 2.8))
        for item in largest["item"].unique()[:_N_CURVES]
    )
    yield tag("div", *curves, class_="figures")
    yield from _impact(fit)


def _curves(fit: FitTables, ax: Any, item: Hashable) -> None:
    pybjme.plots.group_curves(fit, item, ax)


def _effects_table(fit: FitTables, effects: pd.DataFrame) -> Html:
    head = [tag("th", name, class_="text") for name in ("Item", "Group", "Parameter")]
    head += [tag("th", name) for name in ("Estimate", "SE", "Effect size")]
    rows = []
    for effect in effects.to_dict("records"):
        kind = "intercept" if effect["parameter"] == "intercept" else f"slope on {effect['factor']}"
        words = (tag("td", text, class_="text") for text in (effect["group"], kind))
        values = (effect[name] for name in ("estimate", "se", "effect_size"))
        numbers = (tag("td", "" if np.isnan(value) else number(value)) for value in values)
        rows.append(tag("tr", item_cell(fit, effect["item"]), *words, *numbers))
    return table(head, rows, "plain")


def _impact(fit: FitTables) -> Iterator[Html]:
    assert fit.dif_impact is not None
    impact = fit.dif_impact.iloc[1:].rename_axis("Group")
    g, k = divmod(int(np.abs(impact.to_numpy()).argmax()), impact.shape[1])
    yield tag(
        "p",
        "Against a model that holds all items equal, allowing for DIF changes a mean by at most "
        f"{number(abs(impact.to_numpy()[g, k]))} standard deviations, that of {impact.columns[k]} "
        f"in group {show(impact.index[g])}.",
    )
    yield _folded("The means with DIF less those without", impact.map(number))


def in_a_notebook(fit: FitTables) -> Iterator[Html]:
    """The means and the items that differ, without the standard errors, which take time."""
    if fit.group_means is None:
        return
    yield tag("p", "Group means")
    yield tag("div", frame_table(_with_sizes(fit, fit.group_means.map(number))), class_="tall")
    if differing := differing_items(results_of(fit).record):
        yield tag("p", f"Items with DIF: {listing(differing, 40)}. See fit.dif.")


def methods(record: Record) -> Iterator[str]:
    """Sentences for the Methods paragraph."""
    if record.grouping is None:
        return
    labels, n_anchors = record.grouping.groups.labels, record.settings.get("anchors", 0)
    yield (
        f"The {len(labels)} groups shared one loading structure and had their own factor means and "
        f"covariances, with {show(labels[0])} as the reference."
    )
    if not record.settings.get("dif"):
        yield "All item parameters were held equal across the groups."
        return
    anchors = f"Besides {count(n_anchors, 'anchor item')}, any" if n_anchors else "Any"
    yield (
        f"{anchors} item could differ between the groups in its slopes and by a shift of its "
        "intercepts, and the means were identified as those that leave the fewest shifts (Chen, "
        "Li, Ouyang and Xu, 2023)."
    )
    yield (
        "An effect was kept if it passed a BIC-type test and was at least "
        f"{record.control.smallest_effect:g} standard deviations of the latent response; "
        f"{count(len(differing_items(record)), 'item')} had such an effect."
    )


def _bracketed(estimates: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """Estimates as text, each with its standard error unless it is fixed."""
    brackets = errors.map(lambda error: " (unknown)" if np.isnan(error) else f" ({number(error)})")
    return estimates.map(number) + brackets.where(errors != 0, "")


def _with_sizes(fit: FitTables, cells: pd.DataFrame) -> pd.DataFrame:
    record = results_of(fit).record
    assert record.grouping is not None
    heading = "Summed weight" if record.settings.get("weights") else "Respondents"
    sizes = pd.Series([number(size, 0) for size in record.grouping.sizes], cells.index)
    return pd.concat([sizes.rename(heading), cells], axis=1).rename_axis("Group")


def _folded(title: str, cells: pd.DataFrame) -> Html:
    is_open = "" if len(cells) <= _ROWS_ON_A_SCREEN else None
    return tag("details", tag("summary", title), frame_table(cells), open=is_open)


def _sized(
    plot: Callable[..., object], fit: FitTables, caption: str, size: tuple[float, float]
) -> Html:
    """A figure that is not stretched to the page's width, so that its text keeps its size."""
    return tag("div", figure(plot, fit, caption, size), style=f"max-width:{1.1 * size[0]:.1f}in")
