"""What the plots' tables of values have in common. θ is a factor's value."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._responses.selection import Columns
from pybjme._result.choices import main_factor_numbers
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import Term, arg

_LOADINGS = Term("fit.loadings", r="fit$loadings")


def described(table: pd.DataFrame, **attrs: Any) -> pd.DataFrame:
    """The table with its rows numbered anew, and with `attrs`, which hold for the whole plot."""
    table = table.reset_index(drop=True)
    table.attrs.update(attrs)
    return table


def crossed(**names: Iterable[Any]) -> pd.DataFrame:
    """Two columns with each pair of two lists of names, in the order of a matrix's `ravel()`."""
    (outer, rows), (inner, columns) = ((key, np.fromiter(v, object)) for key, v in names.items())
    pairs = {outer: rows.repeat(len(columns)), inner: np.tile(columns, len(rows))}
    return pd.DataFrame(pairs, dtype=object)


def wide(values: pd.DataFrame, column: str, rows: str) -> np.ndarray:
    """A `column` of a crossed table as a matrix, with a row for each name in the column `rows`."""
    return values[column].to_numpy().reshape(len(distinct(values[rows])), -1)


def distinct(names: Iterable[Hashable]) -> list[Hashable]:
    """Each name once, in the order in which they first occur."""
    return list(dict.fromkeys(names))


def find(name: Hashable, names: tuple[Hashable, ...], kind: str) -> int:
    """The position of `name` among `names`, or an InputError that calls it a `kind` like "item"."""
    columns = Columns(names)
    position = columns.get(name)
    if position is None:
        hint = columns.hint(name) or f" The names are those of {_LOADINGS}."
        raise InputError(f"The fit has no {kind} {name!r}.{hint}")
    return position


def refuse_waves(fit: FitTables, plot: str, cure: str) -> None:
    """Raise an InputError that ends with the `cure` if the fit has waves."""
    if results_of(fit).record.waves is not None:
        raise InputError(f'The plot "{plot}" does not take a fit with {arg.waves:name}. {cure}')


def item_grid(fit: FitTables, item: Hashable, factor: Hashable) -> tuple[int, int, Floats]:
    """The item's position j, the factor's position k, and θ less its mean, from −4 to 4 SD.

    If `factor` is None it is the one on which the item loads most.
    """
    record = results_of(fit).record
    j = find(item, record.codebook.items, "item")
    main_factor = int(main_factor_numbers(record)[j])
    k = main_factor if factor is None else find(factor, record.factors, "factor")
    return j, k, np.linspace(-4, 4, 161) * np.sqrt(record.parameters.covariance[k, k])


def about_item(fit: FitTables, j: int) -> dict[str, Any]:
    """The `title` of item j's plots, which is its text or its name, and its `answers` as text."""
    codebook = results_of(fit).record.codebook
    name = codebook.items[j]
    answers = [str(code) for code in codebook.categories[j]]
    return {"title": str(fit.labels.get(name, name)), "answers": answers}
