"""From options to the data, the pattern and the cluster."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pybjme._cli.arguments import split_codes
from pybjme._cli.console import in_shell_terms
from pybjme._errors import InputError, require
from pybjme._files.cells import parse
from pybjme._files.formats import FileOptions, read_table, reading
from pybjme._paths import as_path
from pybjme._responses import Responses

_SECONDS_TO_CONNECT = 10


def given(**options: Any) -> dict[str, Any]:
    """The options that the user gave."""
    return {name: value for name, value in options.items() if value is not None}


def reading_options(options: Namespace) -> dict[str, Any]:
    """What `fit` and `score` both say about the file, as the reader's arguments."""
    missing: Any = [code for text in options.missing or [] for code in split_codes(text)]
    if options.missing_in:
        missing = {"*": missing}
        for items, text in options.missing_in:
            missing.setdefault(items, []).extend(split_codes(text))
    return given(
        missing=missing or None,
        respondent=options.respondent,
        groups=options.groups,
        long=options.long,
        item_column=options.item_column,
        response_column=options.response_column,
        sheet=options.sheet,
        table=options.table,
        separator=options.separator,
        encoding=options.encoding,
        header_line=options.header_line,
    )


def categories(options: Namespace) -> Any:
    """The declared orders of answers."""
    if options.categories_in:
        return {items: split_codes(text) for items, text in options.categories_in}
    return options.categories and [split_codes(text) for text in options.categories]


def key(options: Namespace) -> Any:
    """The right options of multiple choice."""
    if options.key_in:
        return {items: split_codes(text) for items, text in options.key_in}
    codes = [code for text in options.key or [] for code in split_codes(text)]
    return codes[0] if len(codes) == 1 else codes or None


def read_labels(path: str | None) -> dict[str, str] | None:
    """Question text from the first two columns of a table with a header."""
    if path is None:
        return None
    layout = "--labels needs a header, item names in the first column and their text in the second."
    cells = _read_cells(path, layout)
    if cells.shape[1] < 2:
        raise InputError(f"{path} has only one column. {layout}")
    pairs = cells.iloc[:, :2].dropna().itertuples(index=False)
    return {str(name).strip(): str(text) for name, text in pairs}


def item_type(options: Namespace) -> Any:
    """The items' models."""
    if not options.item_type_in:
        return options.item_type
    return {"*": options.item_type or "graded", **dict(options.item_type_in)}


def read_pattern(path: str, responses: Responses) -> pd.DataFrame:
    """A pattern file, whose row names are text even where the items' names are numbers."""
    by_text = {str(item): item for item in responses.items}
    return _read_matrix(path, "--pattern", "item").rename(index=by_text)


def read_factor_cov(text: str | None) -> Any:
    """The name of an option, or the matrix in a file."""
    if text is None or text in ("polychoric", "psych", "identity"):
        return text
    if not as_path(text).exists():
        raise InputError(
            f"--factor-cov must be polychoric, psych, identity or a file; there is no file {text}."
        )
    return _read_matrix(text, "--factor-cov", "factor")


def _read_cells(path: str, layout: str) -> pd.DataFrame:
    """A small table under a header; `layout` says what it should look like."""
    with reading(path):
        data = as_path(path).read_bytes()
        try:
            return read_table(data, path, FileOptions(header_line=1)).frame
        except InputError as error:
            raise InputError(
                f"{in_shell_terms(str(error)).partition('. ')[0].rstrip('.')}. {layout}"
            ) from None


def _read_matrix(path: str, flag: str, row: str) -> pd.DataFrame:
    """A table with a column for each factor, after a column of names."""
    layout = f"{flag} needs a header of factor names, and {row} names in the first column."
    cells = _read_cells(path, layout)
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
    """A client of the scheduler at `address`, or None without one."""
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
