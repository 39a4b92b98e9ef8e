"""From flags to options, the small files that they name, and the cluster."""

import logging
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd

from pybjme._errors import InputError, require
from pybjme._files.cells import parse
from pybjme._option_table import OPTIONS, Row
from pybjme._options import COVARIANCES
from pybjme._paths import as_path
from pybjme._responses import Responses
from pybjme._responses.key_table import CorrectedKey, read_cells
from pybjme._responses.selection import Columns, Selection
from pybjme._syntax.set_tables import sets_in

_SECONDS_TO_CONNECT = 10


class _ItemsOfFlag(str, Selection):
    """The items after a flag such as --missing-in, as a selection whose errors name that flag."""

    _flag: str

    @classmethod
    def of(cls, text: str, row: Row) -> Self:
        """The items that `text` selects for the option in `row`."""
        items = cls(text)
        items._flag = f"{row.flag}-in"
        return items

    def positions(self, columns: Columns) -> list[int]:
        """The positions of those items among the `columns`."""
        return columns.select(str(self), self._flag)


def given(flags: Namespace, further: Iterable[Row] = ()) -> dict[str, Any]:
    """The options that the user gave, as the library takes them. Files are still to be read.

    They are those of a fit, and any `further` ones that the command has.
    """
    names = [*OPTIONS, *(row.name for row in further)]
    options: dict[str, Any] = {name: getattr(flags, name, None) for name in names}
    for name in ("key", "missing"):  # these flags may be repeated, each time with a list
        options[name] = [code for codes in options[name] or [] for code in codes] or None
    if len(options["key"] or ()) == 1:
        options["key"] = options["key"][0]  # such as BDA, or a file
    # Flags such as --missing-in set an option for some items, and "*" then stands for all items.
    for name, row in OPTIONS.items():
        typed = getattr(flags, f"{name}_in", None) or ()
        try:
            pairs = [(_ItemsOfFlag.of(items, row), row.parse(text)) for items, text in typed]
        except ValueError:
            raise InputError(f"{row.flag}-in takes the items and then a number.") from None
        if pairs and name == "missing":  # codes add up, whereas the others replace each other
            options[name] = {"*": options[name] or []}
            for items, codes in pairs:
                options[name].setdefault(items, []).extend(codes)
        elif pairs and name == "key":
            options[name] = CorrectedKey(options[name] or {}, dict(pairs))
        elif pairs:
            options[name] = ({} if options[name] is None else {"*": options[name]}) | dict(pairs)
    return {name: value for name, value in options.items() if value is not None}


def read_labels(path: str) -> dict[str, str]:
    """Question text from the first two columns of a table with a header."""
    layout = "--labels needs a header, item names in the first column and their text in the second."
    cells = read_cells(path, layout)
    if cells.shape[1] < 2:
        raise InputError(f"{path} has only one column. {layout}")
    pairs = cells.iloc[:, :2].dropna().itertuples(index=False)
    return {str(name).strip(): str(text) for name, text in pairs}


def read_facets(path: str) -> dict[str, list[str]]:
    """The sets and their items in a table, such as the facets.csv of an earlier fit."""
    layout = "--facets needs a header with the columns facet and item, and a row for each item."
    return sets_in(read_cells(path, layout), "facet", path, layout)


def read_pattern(path: str, responses: Responses) -> pd.DataFrame:
    """The table (items, factors) of the file that --pattern names.

    Its row names are text, and are turned into the items' names where those are numbers.
    """
    by_text = {str(item): item for item in responses.items}
    return read_matrix(path, "--pattern", "item").rename(index=by_text)


def read_factor_cov(text: str) -> Any:
    """The value of --factor-cov: a name such as "identity" as it is, or the matrix in a file."""
    if text in COVARIANCES:
        return text
    if not as_path(text).exists():
        raise InputError(
            f"--factor-cov must be polychoric, psych, identity or a file; there is no file {text}."
        )
    return read_matrix(text, "--factor-cov", "factor")


def read_matrix(path: str, flag: str, row: str) -> pd.DataFrame:
    """A file's table of numbers, with a column for each factor after a column of row names.

    `row` is "item" or "factor", for which the table must be square. An empty cell is NaN. `flag` is
    the option that errors name.
    """
    layout = f"{flag} needs a header of factor names, and {row} names in the first column."
    cells = read_cells(path, layout)
    names = [str(name).strip() for name in cells.iloc[:, 0]]
    values = np.full((len(cells), cells.shape[1] - 1), np.nan)
    if not values.size or (row == "factor" and len(values) != values.shape[1]):
        raise InputError(f"{path} has {len(cells)} rows and {cells.shape[1]} columns. {layout}")
    for (i, k), cell in np.ndenumerate(cells.iloc[:, 1:].to_numpy(object)):
        value = parse(cell)
        if not isinstance(value, int | float | None):
            raise InputError(
                f"{path} holds {cell!r} for {names[i]}, {cells.columns[k + 1]}. Give a number."
            )
        values[i, k] = np.nan if value is None else value
    return pd.DataFrame(values, names, cells.columns[1:])


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """A Dask client of the scheduler at `address` for this context, or None without an address."""
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask", "--scheduler")
    # Dask logs a traceback for each failure that it also raises.
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that "
            "`dask scheduler` printed, with its port."
        ) from None
    with client:
        yield client
