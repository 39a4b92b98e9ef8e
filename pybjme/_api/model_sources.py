"""The option `model` in all its forms: syntax, a mapping, a table of keys, a fit, or a file."""

import re
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from os.path import exists, expanduser
from typing import Any

import pandas as pd

from pybjme._api.bank import Bank
from pybjme._api.fit import load
from pybjme._api.model_of_fit import ModelOfFit
from pybjme._api.saved_files import is_table, model_path, refuse_r_file
from pybjme._errors import DataWarning, InputError, warn
from pybjme._files.formats import reading
from pybjme._responses.key_table import read_cells
from pybjme._result.fit import FitTables, results_of
from pybjme._syntax.named_model import NamedModel
from pybjme._syntax.set_tables import header_of, sets_in
from pybjme._wording import arg, listing

_MEASURES = re.compile(r"=\s*~")
_FILE_NAME = re.compile(r"[^\n~=]+\.[A-Za-z]\w{1,6}")
_FORMS = (
    f"{arg.model:name} takes lavaan's syntax, a mapping of factors to items, a table with the "
    "columns item and factor (or scale), or a fit."
)


def named_model(model: Any) -> NamedModel | None:
    """Parse the option `model`. None, and a model that is parsed already, are returned as given."""
    if model is None or isinstance(model, NamedModel):
        return model
    if isinstance(model, list | tuple) and all(isinstance(line, str) for line in model):
        model = "\n".join(model)
    name = f"{arg.model:name}"
    if _is_path(model):
        name, model = str(model), _content(model)
    if isinstance(model, FitTables):
        return ModelOfFit(results_of(model).record)
    if isinstance(model, Bank):
        raise InputError(
            f"{name} is an item bank. To hold its items' parameters, give it as {arg.fixed}. To "
            "confirm a structure, give the fit itself."
        )
    if isinstance(model, pd.DataFrame):
        return NamedModel(_keys(model, name))
    if not isinstance(model, str | Mapping):
        raise InputError(f"{_FORMS} It is of type {type(model).__name__}.")
    return NamedModel(model)


def is_syntax(text: str) -> bool:
    """Whether text gives some factor its indicators, as every model in lavaan's syntax does."""
    return bool(_MEASURES.search(text))


def _is_path(model: Any) -> bool:
    """Whether a model is a path, or text that is no syntax and names a file or looks as if so."""
    if not isinstance(model, str):
        return isinstance(model, PathLike)
    # Unlike `Path.exists`, this is false for text that is too long to be a name.
    return not is_syntax(model) and bool(exists(expanduser(model)) or _FILE_NAME.fullmatch(model))


def _content(name: str | PathLike[str]) -> Any:
    """The saved fit or bank, the syntax or the table that a file or a folder of results holds."""
    path = model_path(name)
    refuse_r_file(path)
    with reading(path):
        data = path.read_bytes()
    if not is_table(path):
        return load(path)
    # UTF-16 has zero bytes between its letters, and "PK" begins a zip file such as a workbook.
    if b"=~" in data.replace(b"\0", b"") and not data.startswith(b"PK"):
        for encoding in ("utf-16" if b"\0" in data else "utf-8", "cp1252"):
            with suppress(UnicodeError):
                return data.decode(encoding)
    return read_cells(path, _FORMS)


def _keys(table: pd.DataFrame, name: str) -> dict[Any, list[str]]:
    """Each factor's items from a table of keys, with a warning of any further columns."""
    header = header_of(table)
    kind = "scale" if "scale" in header and "factor" not in header else "factor"
    sets = sets_in(table, kind, name, _FORMS)
    if unused := [column for column in header if column not in (kind, "item")]:
        warn(
            f"Only the columns item and {kind} of {name} are used, and not {listing(unused)}. A "
            "minus before an item's name marks it as reversed.",
            DataWarning,
        )
    return sets
