"""Values in R's own serialisation, the one form in which anything crosses between the languages.

The converters of rpy2 and reticulate lose NA, level order or NumPy 2 arrays, differently in each
release. Bytes pass through all of them unchanged, and they are also what an .rds file holds.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import require

# R's codes for the types of its objects, and then the flags that are added to those codes.
_SYMBOL, _PAIR, _CHAR, _LOGICAL, _INTEGER, _DOUBLE = 1, 2, 9, 10, 13, 14
_STRINGS, _LIST, _RAW, _NULL = 16, 19, 24, 254
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _UTF8, _ASCII = 1 << 8, 1 << 9, 1 << 10, 8 << 12, 64 << 12
_NA_DOUBLE = 0x7FF00000000007A2  # the one NaN that R prints as NA
# Big-endian, version 2 of the format, written by R 4.0.0 and readable from R 2.3.0 on.
_HEADER = b"X\n" + struct.pack(">iii", 2, 0x040000, 0x020300)


@dataclass(frozen=True)
class Tagged:
    """A value with R attributes, such as its class."""

    value: Any
    attributes: dict[str, Any]


def strings(values: Any) -> np.ndarray:
    """The values as an array of text for an R character vector. NaN becomes None, which is NA."""
    if isinstance(values, pd.DatetimeIndex):
        values = values.astype(str).where(values.notna())  # without the time, if all are dates
    return np.array([None if pd.isna(v) is True else str(v) for v in values], dtype=object)


def data_frame(table: pd.DataFrame) -> Tagged:
    """A table marked to be written as an R data frame. Unmarked, a DataFrame becomes a matrix."""
    columns = {str(name): column.to_numpy() for name, column in table.items()}
    rows = np.arange(1, len(table) + 1) if _counts_rows(table.index) else strings(table.index)
    return Tagged(columns, {"class": "data.frame", "row.names": rows})


def serialize(value: Any) -> bytes:
    """The bytes that R's `unserialize` turns into this value.

    A mapping becomes a named list, a list of scalars a vector, a Series a named vector, a DataFrame
    a matrix, and NaN NA. This is written here as the package rdata has no raw vectors.
    """
    return _HEADER + _write(value, {})


def _integers(*values: int) -> bytes:
    """The values as big-endian 32-bit integers."""
    return struct.pack(f">{len(values)}i", *values)


def _text(text: str | None) -> bytes:
    """One R string: its type with its encoding, its length and its bytes. None is NA."""
    if text is None:
        return _integers(_CHAR, -1)
    encoded = text.replace("\0", "").encode(errors="replace")
    return _integers(_CHAR | (_ASCII if encoded.isascii() else _UTF8), len(encoded)) + encoded


def _write(value: Any, attributes: dict[str, Any]) -> bytes:
    """One R object, serialised: its type and flags, its length, its content, and its attributes.

    The `attributes` take precedence over those that the value brings, such as its names or
    dimensions. They are written as a chain of tagged pairs that ends with NULL.
    """
    if value is None:
        return _integers(_NULL)
    if isinstance(value, Tagged):
        return _write(value.value, value.attributes | attributes)
    if isinstance(value, Mapping):
        attributes = {"names": strings(value)} | attributes
    if isinstance(value, pd.Series):
        return _write(value.to_numpy(), {"names": strings(value.index)} | attributes)
    if isinstance(value, pd.DataFrame):
        names = [None if _counts_rows(axis) else strings(axis) for axis in value.axes]
        return _write(value.to_numpy(), {"dimnames": names} | attributes)
    if isinstance(value, bytes):
        kind, length, body = _RAW, len(value), value
    elif isinstance(value, Mapping) or (
        isinstance(value, list) and not all(map(np.isscalar, value))
    ):
        parts = value.values() if isinstance(value, Mapping) else value
        kind, length, body = _LIST, len(value), b"".join(_write(part, {}) for part in parts)
    else:
        array = np.asarray(value)
        if array.ndim > 1:
            attributes = {"dim": np.array(array.shape)} | attributes
        length = array.size
        kind, body = _vector(array.ravel(order="F"))
    if not attributes:
        return _integers(kind, length) + body
    kind |= _HAS_ATTRIBUTES
    if "class" in attributes:
        kind |= _IS_OBJECT
    pairs = (
        _integers(_PAIR | _HAS_TAG, _SYMBOL) + _text(name) + _write(content, {})
        for name, content in attributes.items()
    )
    return b"".join([_integers(kind, length), body, *pairs, _integers(_NULL)])


def _counts_rows(axis: pd.Index) -> bool:
    """Whether the labels are only positions, as Python or R counts them."""
    return isinstance(axis, pd.RangeIndex) and axis.start in (0, 1) and axis.step == 1


def _vector(array: np.ndarray) -> tuple[int, bytes]:
    """R's type code for a flat array, and the bytes of its elements.

    Integers that do not fit R's 32 bits become doubles, NaN becomes NA, and whatever is neither
    Boolean nor a number becomes text.
    """
    kind = array.dtype.kind
    if kind == "b":
        return _LOGICAL, array.astype(">i4").tobytes()
    if kind in "iu" and ((array > -(2**31)) & (array < 2**31)).all():
        return _INTEGER, array.astype(">i4").tobytes()
    if kind in "iuf":
        bits = array.astype(">f8").view(">u8")
        bits[np.isnan(array)] = _NA_DOUBLE
        return _DOUBLE, bits.tobytes()
    return _STRINGS, b"".join(map(_text, strings(array)))


def unserialize(data: bytes) -> Any:
    """Read R's `serialize(x, NULL, version = 2)` of plain values.

    A list becomes a dict if it has names, a matrix a DataFrame, a vector a list, and a vector of
    length one a scalar. R's 5 is the integer 5, a missing number NaN and a missing string None.
    """
    rdata = require("rdata", "r", "Working with R")
    text = rdata.conversion.SimpleConverter(default_encoding="utf-8").convert

    def read(node: Any, unbox: bool = True) -> Any:
        """One parsed R object as a Python value, or None if it is of no plain type.

        Without `unbox`, as for attributes, a vector of length one and a named list stay lists.
        """
        kind = node.info.type.value
        attributes = {}
        pair = node.attributes
        while pair is not None and pair.info.type.value == _PAIR:
            attributes[text(pair.tag)] = read(pair.value[0], False)
            pair = pair.value[1]
        if kind == _LIST:
            parts = [read(part, unbox) for part in node.value]
            names = attributes.get("names")
            return dict(zip(names, parts, strict=True)) if names and unbox else parts
        if kind == _STRINGS:
            cells = np.array([text(part) for part in node.value], dtype=object)
        elif kind in (_LOGICAL, _INTEGER, _DOUBLE):
            cells = node.value
            if np.ma.is_masked(cells):
                cells = cells.astype(float).filled(np.nan)
            if kind == _DOUBLE:
                # Arithmetic on R's NA, which is a signalling NaN, would warn.
                cells = np.where(np.isnan(cells), np.nan, cells)
        else:
            return None
        if len(attributes.get("dim", ())) == 2:
            rows, columns = attributes.get("dimnames", [None, None])
            return pd.DataFrame(cells.reshape(attributes["dim"], order="F"), rows, columns)
        values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in cells.tolist()]
        return values[0] if unbox and len(values) == 1 else values

    return read(rdata.parser.parse_data(data, extension=".rds").object)
