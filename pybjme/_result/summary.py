"""A fit as text, in the manner of psych's loading table.

`digits` is the number of decimal places, and `max_rows` the number of rows beyond which a table is
cut short.
"""

import textwrap
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pybjme._result.differing import (
    differing_by_size,
    differing_facets,
    items_by_group,
)
from pybjme._result.facets import facet_table, facets_of
from pybjme._result.fixed import population_moments
from pybjme._result.headline import headline
from pybjme._result.named import second_order_loadings
from pybjme._result.record import Record
from pybjme._result.regression import coefficients, defined, r_squared
from pybjme._result.sorting import by_main_factor, sorting_loadings
from pybjme._result.waves import wave_correlations, wave_means, wave_sds
from pybjme._wording import listing


def describe(
    record: Record,
    variance: pd.DataFrame,
    sort: bool,
    digits: int,
    max_rows: int | None = None,
    mean_errors: pd.DataFrame | None = None,
    untested: str = "",
) -> str:
    """The whole summary: headline, loadings, factors, any facets, groups, regressions and notes.

    `variance` is the table `Fit.explained_variance`. `sort` groups the items by their main factor.
    `mean_errors` are the standard errors of the groups' means, if those are to be shown.
    `untested` is any warning about the models of invariance.
    """
    factors = variance.columns
    loadings = _loadings_table(record, factors, sort)
    parts = [
        "\n".join(headline(record)),
        "Standardised loadings (a blank is an exact zero)\n" + _text(loadings, digits, max_rows),
        *_about_factors(record, variance, digits),
    ]
    if record.waves:
        parts += _wave_tables(record, digits, max_rows)
    elif record.facets:
        parts.append(_hierarchy(record, digits, max_rows))
    if record.grouping:
        labels = pd.Index(record.grouping.groups.labels)
        means = pd.DataFrame(record.shown["means"][:, : len(factors)], labels, factors)
        heading = "Group means, adjusted for the covariates" if record.terms else "Group means"
        if mean_errors is not None:
            heading += " (standard errors)"
        parts.append(f"{heading}\n" + _text(means, digits, max_rows, mean_errors))
        facets = differing_facets(record)
        if len(facets.columns):
            parts.append("Means of the facets that differ\n" + _text(facets, digits, max_rows))
    parts += _regressions(record, digits, max_rows)
    wrapped = textwrap.TextWrapper(100, subsequent_indent="  ").fill
    if stated := items_by_group(record):
        parts.append(wrapped(f"Items with parameters by group: {listing(stated, 40)}."))
    if differing := differing_by_size(record):
        what = "Shifted items" if record.waves else "Items with DIF"
        parts.append(wrapped(f"{what}: {listing(differing, 40)}."))
    warnings = [f"Warning: {warning}" for warning in (*record.warnings, untested) if warning]
    if notes := [*record.notes, *warnings]:
        parts.append("\n".join(map(wrapped, notes)))
    return "\n\n".join(parts)


def _text(
    table: pd.DataFrame,
    digits: int,
    max_rows: int | None = None,
    errors: pd.DataFrame | None = None,
) -> str:
    """A table of numbers as aligned text, with NaN left blank and any `errors` in brackets."""
    cells = table.map(lambda value: "" if np.isnan(value) else f"{value:.{digits}f}")
    if errors is not None:
        blank = " " * (digits + 5)
        cells += errors.map(lambda error: f" ({error:.{digits}f})" if error > 0 else blank).values
    lines = cells.to_string(max_rows=max_rows, col_space=digits + 3).splitlines()
    return "\n".join(line.rstrip() for line in lines)


def _loadings_table(record: Record, factors: pd.Index, sort: bool) -> pd.DataFrame:
    """The standardised loadings with NaN for zero, the communality h2 and the uniqueness u2.

    Any lower asymptotes follow. With `sort`, the items are grouped by their main factor.
    """
    parameters = record.on_unit_scale
    items = pd.Index(record.codebook.items, tupleize_cols=False)
    h2 = parameters.communalities
    table = pd.DataFrame(parameters.standardized, items, factors).replace(0, np.nan)
    table = pd.concat([table, pd.DataFrame({"h2": h2, "u2": 1 - h2}, items)], axis=1)
    if parameters.kinds.has_guessing.any():
        guessing = np.where(parameters.kinds.has_guessing, parameters.asymptotes, np.nan)
        table = pd.concat([table, pd.DataFrame({"guessing": guessing}, items)], axis=1)
    if sort:
        return table.iloc[by_main_factor(sorting_loadings(record))]
    return table


def _about_factors(record: Record, variance: pd.DataFrame, digits: int) -> list[str]:
    """The summary's tables on the factors, as text.

    The first has their explained `variance` and reliability. Where the model has them, there follow
    the correlations, means and variances other than 0 and 1, and second-order loadings.
    """
    factors = variance.columns
    reliability = pd.DataFrame([record.reliability], ["Reliability"], factors)
    parts = [_text(pd.concat([variance, reliability]), digits)]
    if len(factors) > 1:
        correlations = pd.DataFrame(record.correlations, factors, factors)
        parts.append("Factor correlations\n" + _text(correlations, digits))
    moments = np.array([record.shown["means"][0], record.shown["covariances"][0].diagonal()])
    moments = moments[:, : len(factors)]
    if record.table.banked.any():
        population = pd.DataFrame(population_moments(record), ["Mean", "SD"], factors)
        parts.append("The respondents on the bank's scale\n" + _text(population, digits))
    elif record.table.is_structured and not np.allclose(moments.T, [0, 1]):
        parts.append(_text(pd.DataFrame(moments, ["Mean", "Variance"], factors), digits))
    if (higher := second_order_loadings(record)) is not None:
        loadings = _text(higher.replace(0, np.nan), digits)
        parts.append("Loadings on the second-order factors\n" + loadings)
    return parts


def _wave_tables(record: Record, digits: int, max_rows: int | None) -> list[str]:
    """The tables of the means and spreads at the waves, their correlations and any regressions."""
    assert record.waves is not None
    moments = pd.concat({"Mean": wave_means(record), "SD": wave_sds(record)}, axis=1)
    correlations = wave_correlations(record)
    parts = ["The factors at each wave\n" + _text(moments, digits, max_rows)]
    for factor in record.factors:
        over_time = correlations.xs(factor, level=1).T.xs(factor, level=1)
        table = pd.DataFrame(over_time).rename_axis(index=None, columns=None)
        parts.append(f"Correlations of {factor} between the waves\n" + _text(table, digits))
    return parts + _regressions(record.waves.whole, digits, max_rows)


def _regressions(record: Record, digits: int, max_rows: int | None) -> list[str]:
    """Up to two tables as text: the regression coefficients, and the model's defined figures.

    The first has a column for each left side, a row for each predictor, and a last row of R².
    """

    def cell(value: float) -> str:
        """A number with one more decimal than `digits`, or two significant ones if under 0.01."""
        # An effect of age in years, or of income in dollars, is a small number.
        return f"{value:.{digits + 1}f}" if abs(value) >= 0.01 else f"{value:.2g}"

    parts = []
    rows = coefficients(record)
    shares = r_squared(record)
    if rows is not None and shares is not None:
        cells: dict[Hashable, dict[Hashable, str]] = {name: {} for name in rows.factor}
        for row in rows.to_dict("records"):
            term = row["term"] if row["group"] is None else f"{row['term']} in {row['group']}"
            cells[row["factor"]][term] = cell(row["estimate"])
        terms = dict.fromkeys(term for column in cells.values() for term in column)
        table = pd.DataFrame(cells, list(terms))
        table.loc["R squared"] = [cell(share) for name, share in shares.items() if name in cells]
        unit = "stated units" if record.has_stated_units else "standard deviations"
        if record.layout is not None:
            unit = "first-wave standard deviations"
        heading = f"Effects of the covariates, in {unit} of the factor"
        if record.table.has_regressions:
            heading = f"Regressions of the columns on the rows, with factors in {unit}"
        parts.append(f"{heading}\n{table.fillna('').to_string(max_rows=max_rows)}")
    if (named := record.table.named) is not None and named.definitions:
        values = pd.Series(
            defined(record), [definition.name for definition in named.definitions]
        ).map(cell)
        parts.append(f"Defined figures\n{values.to_string(max_rows=max_rows)}")
    return parts


def _hierarchy(record: Record, digits: int, max_rows: int | None) -> str:
    """An indented list of each trait, its facets, and their items with their loadings on them."""
    table = facet_table(record)
    texts = record.codebook.labels
    width = max(len(str(item)) for item in table.item)
    lines = []
    for factor in record.factors:
        facets = facets_of(table, factor)
        if facets:
            lines.append(str(factor))
        for facet, rows in facets:
            heading = f"  {facet}"
            if len(rows) == 2:
                heading += f" (residual correlation {rows.residual_correlation.iloc[0]:.{digits}f})"
            lines.append(heading)
            for item, value in zip(rows.item, rows.standardized, strict=True):
                text = textwrap.shorten(texts.get(item, ""), 80, placeholder=" ...")
                lines.append(
                    f"    {item!s:{width}} {value:{digits + 4}.{digits}f}  {text}".rstrip()
                )
    if max_rows and len(lines) > max_rows:
        lines[max_rows:] = ["  ..."]
    return "\n".join(["Facets, with their items' standardised loadings on them", *lines])
