"""Tables in APA style. Each cell carries its own style, so that it survives pasting into Word."""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import count

import numpy as np

from pybjme._appearance import number
from pybjme._report.findings import Findings
from pybjme._report.markup import Html, join, tag
from pybjme._report.tables import MOST_COLUMNS, by_size
from pybjme._result.fit import FitTables, results_of
from pybjme._result.summary import by_main_factor, sorting_loadings

_FONT = "font-family:'Times New Roman',serif;font-size:12pt"
_RULE = "1px solid #000"


def apa_tables(fit: FitTables, findings: Findings) -> Iterator[Html]:
    """The loadings, the factors and the fit, each with its number, title and note."""
    numbers = count(1)
    yield _table(next(numbers), "Standardised Factor Loadings and Communalities", *_loadings(fit))
    yield _table(
        next(numbers), "Reliability and Correlations of the Factors", *_factors(fit, findings)
    )
    if findings.indices is not None:
        yield _table(next(numbers), "Model Fit", *_indices(fit, findings))


def _bounded(value: float, digits: int = 2) -> str:
    """A figure that cannot exceed one has no zero before its point."""
    if np.isnan(value):
        return ""
    return number(value, digits).replace("0.", ".", 1) if abs(value) < 10 else number(value, digits)


def _loadings(fit: FitTables) -> tuple[list[object], list[list[object]], Html]:
    table, labels, rows = fit.standardized_loadings, fit.labels, []
    values, communalities, factors = table.to_numpy(), fit.communalities.to_numpy(), table.columns
    as_grid = len(factors) <= MOST_COLUMNS
    for j in by_main_factor(sorting_loadings(results_of(fit).record)):
        order, item = by_size(values[j]), table.index[j]
        cells: list[object] = [_bounded(float(value)) if value else "" for value in values[j]]
        if order:
            cells[order[0]] = tag("strong", cells[order[0]])
        if not as_grid:
            others = "; ".join(f"{factors[k]} {cells[k]}" for k in order[1:])
            cells = [factors[order[0]], cells[order[0]], others] if order else ["", "", ""]
        rows.append([labels.get(item, item), *cells, _bounded(float(communalities[j]))])
    head = list(factors) if as_grid else ["Factor", "Loading", "Other loadings"]
    note = join(
        tag("i", "N"),
        f" = {fit.n_respondents:,.0f}. Each item's largest loading is in bold. Loadings that are "
        "not shown are exactly zero.",
    )
    return ["Item", *head, join(tag("i", "h"), tag("sup", 2))], rows, note


def _factors(fit: FitTables, findings: Findings) -> tuple[list[object], list[list[object]], Html]:
    columns = {"Marginal reliability": fit.reliability}
    note = "Marginal reliability is that of the factor scores."
    if findings.omega is not None:
        names = {"omega": "ω", "omega_hierarchical": "Hierarchical ω", "ecv": "ECV"}
        columns = {names[c]: findings.omega[c] for c in names if c in findings.omega} | columns
        note = f"ω = reliability of the sum of the factor's items. {note}"
        note += " ECV = explained common variance." * ("ecv" in findings.omega)
    correlations, shares = fit.factor_correlations.to_numpy(), fit.explained_variance.to_numpy()[1]
    beside = range(fit.n_factors if 1 < fit.n_factors <= MOST_COLUMNS else 0)
    rows: list[list[object]] = [
        [
            f"{k + 1}. {factor}",
            number(100 * shares[k], 1),
            *(_bounded(column.iloc[k]) for column in columns.values()),
            *(_bounded(correlations[k, m]) if m < k else "—" * (m == k) for m in beside),
        ]
        for k, factor in enumerate(fit.loadings)
    ]
    return ["Factor", "% of variance", *columns, *(m + 1 for m in beside)], rows, join(note)


def _indices(fit: FitTables, findings: Findings) -> tuple[list[object], list[list[object]], Html]:
    found = findings.indices
    assert found is not None
    head: list[object] = [
        "Factors",
        join(tag("i", "C"), tag("sub", 2)),
        tag("i", "df"),
        tag("i", "p"),
        *("RMSEA", "90% CI", "CFI", "TLI", "SRMR"),
    ]
    row: list[object] = [
        fit.n_factors,
        number(found.c2),
        f"{found.df:,.0f}",
        "< .001" if found.p_value < 0.001 else _bounded(found.p_value, 3),
        _bounded(found.rmsea, 3),
        f"[{_bounded(found.rmsea_low, 3)}, {_bounded(found.rmsea_high, 3)}]",
        *(_bounded(value, 3) for value in (found.cfi, found.tli, findings.srmr)),
    ]
    note = (
        "RMSEA = root mean square error of approximation; CI = confidence interval; CFI = "
        "comparative fit index; TLI = Tucker–Lewis index"
    )
    if np.isnan(findings.srmr):
        return head[:-1], [row[:-1]], join(note, ".")
    note += "; SRMR = standardised root mean square residual of the polychoric correlations."
    return head, [row], join(note)


def _table(n: int, title: str, head: list[object], rows: list[list[object]], note: Html) -> Html:
    def line(cells: Sequence[object], rules: str) -> Html:
        sides = ["left", *["center"] * (len(cells) - 1)]
        # Written out, since `tag` is slow for the thousands of cells of an item bank.
        texts = (cell if isinstance(cell, Html) else escape(str(cell)) for cell in cells)
        parts = (
            f'<td style="text-align:{side};{rules}">{text}</td>'
            for side, text in zip(sides, texts, strict=True)
        )
        return tag("tr", Html("".join(parts)))

    lines = [
        line(head, f"border-top:{_RULE};border-bottom:{_RULE}"),
        *(line(row, "border:0") for row in rows[:-1]),
        line(rows[-1], f"border-bottom:{_RULE}"),
    ]
    return tag(
        "div",
        tag("p", tag("strong", f"Table {n}"), style=_FONT),
        tag("p", tag("i", title), style=_FONT),
        tag(
            "div",
            tag("table", *lines, style=f"border-collapse:collapse;width:100%;{_FONT}"),
            class_="wide",
        ),
        tag("p", tag("i", "Note."), " ", note, style=_FONT),
        class_="apa",
    )
