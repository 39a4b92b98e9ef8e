"""The tables of a fit."""

from collections.abc import Callable, Hashable, Iterator

import numpy as np
import pandas as pd

from pybjme._appearance import SIGNED, blended, category_colours, ink_on, number
from pybjme._integration.information import StandardErrors
from pybjme._kernels.layout import Floats
from pybjme._report.markup import Html, join, table, tag
from pybjme._result.fit import FitTables, results_of
from pybjme._result.summary import by_main_factor, main_factors, sorting_loadings
from pybjme._wording import count, listing

MOST_COLUMNS = 12  # with more factors a grid is mostly blank, and wider than a page
_MOST_CURVES = 5000  # the categories of all items


def loadings_table(fit: FitTables, limit: int | None = None) -> Html:
    """The standardised loadings of all items, or of `limit` of them, grouped by main factor."""
    factors, parameters = results_of(fit).record.factors, results_of(fit).record.on_unit_scale
    values, communalities = parameters.standardized, parameters.communalities
    as_grid = len(factors) <= MOST_COLUMNS

    def cells(j: int) -> Iterator[Html]:
        if as_grid:
            yield from map(_shaded, values[j])
        else:
            others = by_size(values[j])[1:]
            yield _shaded(values[j, np.abs(values[j]).argmax()])
            yield _phrases([f"{factors[k]} {number(values[j, k])}" for k in others])
        yield tag("td", number(communalities[j]), class_="quiet")

    head = [tag("th", factor) for factor in factors]
    if not as_grid:
        head = [tag("th", "Loading"), tag("th", "Other loadings", class_="text")]
    return _by_item(fit, [*head, tag("th", "h²")], cells, "loadings", limit)


def parameters_table(fit: FitTables, errors: StandardErrors | None) -> Html:
    """Each item's slopes, intercepts, codes and category curves."""
    factors, parameters = results_of(fit).record.factors, results_of(fit).record.parameters.traits
    main = np.abs(parameters.standardized).argmax(axis=1)
    drawn = parameters.n_categories.sum() <= _MOST_CURVES
    is_mixed = len(parameters.kinds.members) > 1

    def estimate(name: str, j: int, k: int) -> str:
        error = np.nan if errors is None else getattr(errors, name)[j, k]
        value = number(getattr(parameters, name)[j, k])
        return value if np.isnan(error) else f"{value} ({number(error)})"

    def cells(j: int) -> Iterator[Html]:
        codes = results_of(fit).record.codebook.categories[j]
        loaded = by_size(parameters.loadings[j])
        yield _phrases([f"{factors[k]} {estimate('loadings', j, k)}" for k in loaded])
        yield _phrases([estimate("intercepts", j, c) for c in range(len(codes) - 1)])
        if is_mixed:
            yield tag("td", parameters.kinds.types[j], class_="text quiet")
        yield tag("td", listing(codes), class_="text quiet")
        if drawn:
            theta = np.linspace(-4, 4, 33) * np.sqrt(parameters.covariance[main[j], main[j]])
            yield tag("td", _sketch(parameters.category_curves(j, main[j], theta)))

    names = ["Slopes", "Intercepts", *(["Model"] if is_mixed else []), "Answers, lowest first"]
    if drawn:
        names.append("Category curves")
    return _by_item(fit, [tag("th", name, class_="text") for name in names], cells, "parameters")


def factors_table(fit: FitTables) -> Html:
    """Each factor's size and reliability, with the correlations if there is room."""
    factors, correlations = (
        results_of(fit).record.factors,
        results_of(fit).record.parameters.traits.correlations,
    )
    sums, shares, _ = fit.explained_variance.to_numpy()
    columns = {
        "Loadings ≠ 0": [f"{n:,}" for n in np.count_nonzero(fit.loadings, axis=0)],
        "SS loadings": [number(value) for value in sums],
        "Variance": [f"{number(100 * share, 1)}%" for share in shares],
        "Reliability": [number(value) for value in fit.reliability],
    }
    has_room = 1 < len(factors) <= MOST_COLUMNS and not results_of(fit).record.table.has_general
    beside = range(len(factors) if has_room else 0)
    rows = [
        tag(
            "tr",
            tag("th", factor, scope="row"),
            *(tag("td", column[k]) for column in columns.values()),
            *(_shaded(correlations[k, m]) if m != k else tag("td", "–") for m in beside),
        )
        for k, factor in enumerate(factors)
    ]
    names = [*columns, *(join("r with ", factors[m]) for m in beside)]
    head = [tag("th", "Factor", class_="text"), *(tag("th", name) for name in names)]
    return table(head, rows, "factors")


def frame_table(frame: pd.DataFrame, name: str = "plain") -> Html:
    """A table whose cells are text already, with its index as the first column."""
    head = [tag("th", frame.index.name or "", class_="text"), *(tag("th", c) for c in frame)]
    rows = [
        tag("tr", tag("th", label, scope="row"), *(tag("td", cell) for cell in cells))
        for label, cells in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    return table(head, rows, name)


def as_text(frame: pd.DataFrame, columns: dict[str, tuple[str, int]]) -> pd.DataFrame:
    """Those of the `columns` that a frame has, each under its heading and to its decimals."""
    return pd.DataFrame(
        {
            heading: ["" if np.isnan(value) else number(value, digits) for value in frame[column]]
            for column, (heading, digits) in columns.items()
            if column in frame
        },
        frame.index,
    )


def facts_table(facts: dict[str, object]) -> Html:
    """Names and values."""
    pairs = (join(tag("dt", name), tag("dd", value)) for name, value in facts.items())
    return tag("dl", *pairs)


def _by_item(
    fit: FitTables,
    head: list[Html],
    cells: Callable[[int], Iterator[Html]],
    name: str,
    limit: int | None = None,
) -> Html:
    record, labels = results_of(fit).record, fit.labels
    loadings = sorting_loadings(record)
    main, order, rows, group = main_factors(loadings), by_main_factor(loadings), [], None

    lead = "" if record.table.has_general else "Mainly "

    def across(text: str) -> Html:
        return tag("tr", tag("th", text, colspan=len(head) + 1), class_="group")

    for j in order[:limit]:
        if main[j] != group:
            group = main[j]
            title = f"{lead}{record.factors[group]}" if group < fit.n_factors else "On no factor"
            rows.append(across(f"{title} ({count(int((main == group).sum()), 'item')})"))
        item = record.codebook.items[j]
        rows.append(tag("tr", _item(item, labels.get(item)), *cells(j), class_="item"))
    if limit is not None and limit < len(order):
        rows.append(across(f"… and {len(order) - limit:,} more: see fit.loadings or fit.report"))
    return table([tag("th", "Item", class_="text"), *head], rows, name)


def item_cell(fit: FitTables, item: Hashable) -> Html:
    """An item's question text and name, as the head of a row."""
    return _item(item, results_of(fit).record.codebook.labels.get(item))


def _item(name: Hashable, label: str | None) -> Html:
    text = [name] if label is None else [label, " ", tag("small", name)]
    return tag("th", *text, scope="row", dir="auto")


def by_size(row: Floats) -> list[int]:
    """The positions of the non-zero values, largest first."""
    return np.argsort(-np.abs(row), kind="stable")[: np.count_nonzero(row)].tolist()


def _phrases(texts: list[str]) -> Html:
    return tag("td", *(join(tag("span", text), " ") for text in texts), class_="text phrases")


def _shaded(value: float) -> Html:
    if value == 0:
        return Html("<td></td>")
    colours = f"background:{blended(SIGNED, (value + 1) / 2)};color:{ink_on(value)}"
    return tag("td", number(value), style=colours)


def _sketch(probabilities: Floats) -> Html:
    """Curves the size of a word. Matplotlib would take a twentieth of a second for each item."""
    heights = np.rint(100 * (1 - probabilities.T)).astype(int).tolist()
    lines = (
        tag("polyline", points=" ".join(f"{10 * x},{y}" for x, y in enumerate(ys)), stroke=colour)
        for ys, colour in zip(heights, category_colours(len(heights)), strict=True)
    )
    box = f"0 -3 {10 * (len(probabilities) - 1)} 106"
    return tag("svg", *lines, viewBox=box, role="img", aria_label="Category curves")
