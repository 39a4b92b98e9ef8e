"""A key that is given as a table, or as the path of one."""

import re
from os import PathLike
from os.path import isfile
from typing import Any, NamedTuple

import pandas as pd

from pybjme._errors import InputError
from pybjme._files.formats import read_table, reading
from pybjme._files.table import FileOptions
from pybjme._paths import as_path
from pybjme._wording import arg, listing

_FILE_NAME = re.compile(r".+\.(csv|tsv|txt|xlsx?|gz|zip|parquet|sav|dta|rds)", re.IGNORECASE)
_LAYOUT = (
    f"{arg.key:name} needs a header and a column of the right options. That may follow a column "
    "of the items' names."
)


class CorrectedKey(NamedTuple):
    """A `key` in any form, and the right options by item that replace some of its entries."""

    key: Any
    corrections: dict[Any, Any]


def plain_key(key: Any) -> Any:
    """Return a key that is a table or a file as a Series or a dict, and any other as it is.

    A table has one column or one row of right options, or the items' names and then those. An
    item may have several rows.
    """
    if _is_path(key):
        key = read_cells(key, _LAYOUT)
    if not isinstance(key, pd.DataFrame):
        return key
    headers = [str(name).strip().casefold() for name in key.columns]
    if headers[1:] == ["item"]:
        key = key.iloc[:, ::-1]
    if key.shape[1] == 2 and (len(key) > 1 or "item" in headers):
        by_item: dict[Any, list[Any]] = {}
        for item, right in key.dropna(how="all").itertuples(index=False):
            by_item.setdefault(item, []).extend(right if isinstance(right, list) else [right])
        return by_item
    if 1 not in key.shape:
        raise InputError(
            f"{arg.key} is a table of {key.shape[1]} columns, {listing(key.columns)}. Give the one "
            "with the right options, in the items' order or after a column of the items' names."
        )
    return key.iloc[:, 0] if key.shape[1] == 1 else key.iloc[0]


def _is_path(key: Any) -> bool:
    """Whether a key is a path, or text that names a file or ends as a table's file does."""
    if not isinstance(key, str):
        return isinstance(key, PathLike)
    # Unlike `Path.is_file`, this is false for a key that is too long to be a name.
    return bool(_FILE_NAME.fullmatch(key)) or ("." in key and isfile(as_path(key)))


class _FirstLineAsHeader(FileOptions):
    """The options for a small file. Only a format with lines has any use for `header_line`."""

    def allow(self, kind: str, *allowed: str) -> None:
        """Refuse nothing, as the user gave none of these options."""


def read_cells(path: str | PathLike[str], layout: str) -> pd.DataFrame:
    """Return the cells under a small file's header. An error ends with the expected `layout`."""
    with reading(path):
        data = as_path(path).read_bytes()
        try:
            return read_table(data, str(path), _FirstLineAsHeader(header_line=1)).frame
        except InputError as error:
            problem = f"{error.advice:advice}".partition(". ")[0].rstrip(".")
            raise InputError(f"{problem}. {layout}") from None
