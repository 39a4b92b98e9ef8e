"""A fit as text, in the manner of psych's loading table."""

import textwrap

import numpy as np
import pandas as pd

from pybjme._result.record import Record
from pybjme._wording import count

_METHOD_NAMES = {
    "refined": "sparse BJME with marginal refinement",
    "joint": "sparse BJME, joint mode",
    "published": "sparse BJME, published algorithm",
}


def headline(record: Record) -> list[str]:
    """What was fitted to what."""
    n_items, n_factors = record.parameters.loadings.shape
    loadings = record.parameters.loadings
    how = "given" if record.curve is None else "by cross-validation"
    return [
        f"{record.parameters.kinds.title.capitalize()} model: {_METHOD_NAMES[record.method]}",
        f"{len(record.index):,} respondents, {n_items:,} items, "
        f"{count(n_factors, 'factor')}; "
        f"{np.count_nonzero(loadings):,} of {loadings.size:,} loadings are not zero",
        f"Penalty {record.penalty:.4g} ({how}); "
        + ("converged" if record.converged else "DID NOT CONVERGE"),
    ]


def main_factors(loadings: np.ndarray) -> np.ndarray:
    """The factor of each item's largest loading, or K if it has none; shape (J,)."""
    return np.where(loadings.any(axis=1), np.abs(loadings).argmax(axis=1), loadings.shape[1])


def by_main_factor(loadings: np.ndarray) -> np.ndarray:
    """The items in the order of their largest loading's factor, strongest first; unloaded last."""
    return np.lexsort((-np.abs(loadings).max(axis=1), main_factors(loadings)))


def describe(
    record: Record,
    standardized: pd.DataFrame,
    variance: pd.DataFrame,
    sort: bool,
    digits: int,
    max_rows: int | None = None,
) -> str:
    """The headline, the loadings with zeros left blank, the factors, and any notes."""

    def text(table: pd.DataFrame, rows: int | None = None) -> str:
        cells = table.map(lambda value: "" if np.isnan(value) else f"{value:.{digits}f}")
        lines = cells.to_string(max_rows=rows, col_space=digits + 3).splitlines()
        return "\n".join(line.rstrip() for line in lines)

    parameters = record.parameters
    communalities = parameters.communalities
    extra = pd.DataFrame({"h2": communalities, "u2": 1 - communalities}, standardized.index)
    table = pd.concat([standardized.where(standardized != 0), extra], axis=1)
    if sort:
        table = table.iloc[by_main_factor(standardized.to_numpy())]
    parts = [
        "\n".join(headline(record)),
        "Standardised loadings (a blank is an exact zero)\n" + text(table, max_rows),
        text(variance),
    ]
    if parameters.n_factors > 1:
        correlations = pd.DataFrame(
            parameters.correlations, standardized.columns, standardized.columns
        )
        parts.append("Factor correlations\n" + text(correlations))
    remarks = [*record.notes, *(f"Warning: {warning}" for warning in record.warnings)]
    if remarks:
        parts.append("\n".join(textwrap.fill(r, 100, subsequent_indent="  ") for r in remarks))
    return "\n\n".join(parts)
