"""Labels and pandas indexes as JSON, so that they come back with their types."""

import datetime as dt
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from pybjme._errors import DataWarning, warn
from pybjme._responses import Codebook
from pybjme._saving.archive import Reader, Writer

# Name, type, to JSON and back. A subclass stands before its base.
_TAGGED: tuple[tuple[str, type, Callable[[Any], Any], Callable[[Any], Any]], ...] = (
    ("float", float, repr, float),
    ("NA", type(pd.NA), lambda _: None, lambda _: pd.NA),
    ("NaT", type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    ("timestamp", dt.datetime, lambda value: value.isoformat(), pd.Timestamp),
    ("date", dt.date, dt.date.isoformat, dt.date.fromisoformat),
    ("time", dt.time, dt.time.isoformat, dt.time.fromisoformat),
    ("timedelta", dt.timedelta, lambda value: pd.Timedelta(value).value, pd.Timedelta),
    ("period", pd.Period, lambda p: [p.ordinal, p.freqstr], lambda v: pd.Period(None, v[1], v[0])),
    (
        "interval",
        pd.Interval,
        lambda interval: label_to_json((interval.left, interval.right, interval.closed)),
        lambda value: pd.Interval(*label_from_json(value)),
    ),
    ("decimal", Decimal, str, Decimal),
    ("uuid", UUID, str, UUID),
    ("bytes", bytes, bytes.hex, bytes.fromhex),
)
_FROM_JSON = {name: decode for name, _, _, decode in _TAGGED}


def label_to_json(label: Any) -> Any:
    """Encode one label, such as an item's name or a respondent's id, as strict JSON.

    None, text, integers and finite floats stay as they are, and a tuple becomes a list. A type in
    `_TAGGED` becomes {"type": its tag, "value": ...}. Any other becomes its text, with a warning.
    """
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, float) and math.isfinite(label):
        return label
    if isinstance(label, tuple):
        return [label_to_json(level) for level in label]
    for name, kind, encode, _ in _TAGGED:
        if isinstance(label, kind):
            return {"type": name, "value": encode(label)}
    warn(
        f"Labels of type {type(label).__name__} are saved as their text. "
        "Use strings, numbers, dates or tuples to get the same labels back.",
        DataWarning,
    )
    return str(label)


def label_from_json(saved: Any) -> Any:
    """Decode one label: a list becomes a tuple, and {"type", "value"} an object of that type."""
    if isinstance(saved, list):
        return tuple(map(label_from_json, saved))
    return _FROM_JSON[saved["type"]](saved["value"]) if isinstance(saved, dict) else saved


def codebook_from_json(document: dict[str, Any]) -> Codebook:
    """Read the codebook, and give the items' names and the id column their original types.

    The codebook's JSON has only the text of a name such as a date. The document has the names
    again, as typed labels.
    """
    plain = Codebook.from_json(document["codebook"])
    names = dict(zip(plain.items, map(label_from_json, document["items"]), strict=True))
    by_item: dict[str, Any] = {
        field: {names[item]: value for item, value in getattr(plain, field).items()}
        for field in ("labels", "missing", "missing_ranges", "keys", "scales", "assumed", "unused")
    }
    id_column = label_from_json(document["id_column"])
    return replace(plain, items=tuple(names.values()), id_column=id_column, **by_item)


def index_to_json(index: Any, writer: Writer, place: str) -> dict[str, Any]:
    """Encode a pandas index as a dict with its "kind", its "names" and the fields of that kind.

    Its arrays go to the `writer`, under names that begin with `place`.
    """
    saved: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        saved = {"kind": "range", "range": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.MultiIndex):
        levels = [
            index_to_json(level, writer, f"{place}_level{n}")
            for n, level in enumerate(index.levels)
        ]
        codes = writer.add(place, np.array(index.codes))
        saved = {"kind": "multi", "levels": levels, "codes": codes}
    elif isinstance(index, pd.CategoricalIndex):
        categories = index_to_json(index.categories, writer, f"{place}_categories")
        saved = {"kind": "categorical", "categories": categories, "ordered": bool(index.ordered)}
        saved["codes"] = writer.add(place, index.codes)
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        instants = index if zone is None else pd.DatetimeIndex(index).tz_convert(None)
        saved = {"kind": "time", "values": writer.add(place, instants.to_numpy())}
        saved |= {"zone": None if zone is None else str(zone), "frequency": index.freqstr}
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        saved = {"kind": "numbers", "values": writer.add(place, index.to_numpy())}
    else:
        values = [label_to_json(label) for label in index.tolist()]
        saved = {"kind": "labels", "values": values, "dtype": str(index.dtype)}
    return {**saved, "names": [label_to_json(name) for name in index.names]}


def index_from_json(saved: dict[str, Any], reader: Reader) -> pd.Index:
    """Rebuild a pandas index from the fields of its saved "kind", with its arrays from `reader`."""
    index: Any
    match saved["kind"]:
        case "range":
            index = pd.RangeIndex(*saved["range"])
            if len(index) > reader.bytes_left:
                raise ValueError("an index is longer than the file")
        case "multi":
            levels: Any = [index_from_json(level, reader) for level in saved["levels"]]
            codes = reader.array(saved["codes"], "i", (len(levels), None))
            index = pd.MultiIndex(levels, list(codes))
        case "categorical":
            categories = index_from_json(saved["categories"], reader)
            codes = reader.array(saved["codes"], "i")
            index = pd.Index(pd.Categorical.from_codes(codes, categories, saved["ordered"]))
        case "time":
            index = _time_index(
                reader.array(saved["values"], "Mm"), saved["zone"], saved["frequency"]
            )
        case "numbers":
            index = pd.Index(reader.array(saved["values"], "biuf"))
        case "labels":
            index = _index_of_labels(
                [label_from_json(label) for label in saved["values"]], saved["dtype"]
            )
        case other:
            raise ValueError(f"{other!r} is no kind of index")
    return index.set_names([label_from_json(name) for name in saved["names"]])


def _time_index(values: Any, zone: str | None, frequency: str | None) -> Any:
    """Make an index of times or durations, and restore its time zone and frequency if possible.

    With a `zone`, the `values` are in UTC.
    """
    index: Any = pd.Index(values)
    # The instants are right even where this machine or this pandas does not know the names.
    if zone is not None:
        index = index.tz_localize("UTC")
        with suppress(KeyError, ValueError):
            index = index.tz_convert(zone)
    with suppress(ValueError):
        index = type(index)(index, freq=frequency)
    return index


def _index_of_labels(values: list[Any], dtype: str) -> pd.Index:
    """Make an index of the pandas type named `dtype` or, if that fails, of Python objects."""
    if dtype == "str":
        return pd.Index(values)  # pandas 2 has no such type, and would turn NaN into "nan"
    index = pd.Index(values, dtype=object, tupleize_cols=False)
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        index = index.astype(dtype, copy=False)
    return index
