"""The models that commands take: saved fits, saved banks, and tables of item parameters."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pybjme._api.bank import Bank, item_bank
from pybjme._api.fit import Fit, load
from pybjme._api.saved_files import is_table
from pybjme._cli import inputs
from pybjme._errors import InputError
from pybjme._files.cells import parse
from pybjme._option_table import ITEM_TABLE
from pybjme._wording import Option


def open_models(paths: Sequence[Path], options: dict[str, Any]) -> list[Fit | Bank]:
    """Open each path. The options that describe tables of items apply to all, and leave `options`.

    They are refused if none of the files is a table.
    """
    described = {row.name: options.pop(row.name) for row in ITEM_TABLE if row.name in options}
    if described and not any(map(is_table, paths)):
        raise InputError(
            f"{Option(next(iter(described)))} describes a table of items, and a saved fit or bank "
            "has its own. Leave it out."
        )
    if "factor_cov" in described:
        described["factor_cov"] = _covariance(described["factor_cov"])
    return [_from_table(path, described) if is_table(path) else load(path) for path in paths]


def _covariance(text: str) -> Any:
    """The value of --factor-cov for a table: one factor's variance, or the matrix in a file."""
    variance = parse(text)
    if isinstance(variance, int | float):
        return np.array([[variance]])
    return inputs.read_matrix(text, "--factor-cov", "factor")


def _from_table(path: Path, described: dict[str, Any]) -> Bank:
    """The bank of a table of items. An error names the file, which may have been meant as data."""
    try:
        return item_bank(path, **described)
    except InputError as error:
        is_of_r = path.suffix.lower() == ".rds"
        cure = " Save a fit or a bank from R with write_fit() or write_bank()." if is_of_r else ""
        raise InputError(
            f"{path} is not a saved pybjme fit or bank, so it is read as a table of items. "
            f"{error.advice:advice}{cure}"
        ) from None
