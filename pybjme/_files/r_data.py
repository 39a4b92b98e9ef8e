"""R's .rds and .rda files, read without R.

A "node" is one R object as the package rdata parses it. Its type is LIST for a pairlist, VEC for a
list, and STR, INT, REAL or LGL for a vector.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError, require
from pybjme._files.cells import MissingCodes
from pybjme._files.table import Table
from pybjme._naming import item_names
from pybjme._wording import arg, listing, show

_SECONDS = {"mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}  # in a difftime's units


def read_r_data(data: bytes, name: str, wanted: str | None, encoding: str | None) -> Table:
    """Read the data frame or matrix in an R file, choosing by name if there are several."""
    rdata = require("rdata", "files", "Reading an R file")
    is_rda = data.startswith(b"RD")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # about classes that it does not know
        try:
            parsed = rdata.parser.parse_data(data, extension=".rda" if is_rda else ".rds")
        except NotImplementedError as error:
            raise InputError(
                f"{name} holds a kind of R object that cannot be read, such as a raw vector "
                f"({error}). Save the table alone, without such columns."
            ) from None
        reader = _ObjectReader(
            rdata.conversion.SimpleConverter(default_encoding=encoding or "utf-8")
        )
        objects = reader.pairs(parsed.object) if is_rda else reader.members(parsed.object, name)
        tables = [key for key, node in objects.items() if reader.is_table(node)]
        if not tables:
            raise InputError(f"{name} holds no data frame or matrix. Save one with saveRDS().")
        if wanted not in tables and (wanted is not None or len(tables) > 1):
            raise InputError(f"{name} holds the tables {listing(tables)}. Choose with {arg.table}.")
        chosen = wanted or tables[0]
        table = reader.table(objects[chosen])
    table.log.notes.append(f"Read {name}: R data{'' if chosen == name else f', {show(chosen)}'}.")
    return table


class _ObjectReader:
    """Walks the parsed file, since rdata's own data frames lose the columns' attributes."""

    def __init__(self, converter: Any) -> None:
        self.convert = converter.convert

    def pairs(self, node: Any) -> dict[str, Any]:
        """Return the nodes of a pairlist by their tags, such as an object's attributes."""
        by_tag = {}
        while node is not None and node.info.type.name == "LIST":
            by_tag[str(self.convert(node.tag))], node = node.value
        return by_tag

    def attribute(self, node: Any, key: str) -> list[Any]:
        """Return the values of an object's attribute, or an empty list if it has none so named."""
        vector = self.pairs(node.attributes).get(key)
        return [] if vector is None else self.cells(vector).tolist()

    def cells(self, node: Any) -> pd.Series:
        """Return a vector's values, with NA as missing; an empty Series for any other object."""
        if node.info.type.name == "STR":
            return pd.Series([self.convert(text) for text in node.value], dtype=object)
        if node.info.type.name in ("INT", "REAL", "LGL"):
            column = pd.Series(np.ma.getdata(node.value))
            return column.mask(node.value.mask) if np.ma.is_masked(node.value) else column
        return pd.Series([], dtype=object)

    def is_table(self, node: Any) -> bool:
        """Return whether an object is a data frame, or a matrix that is no list."""
        is_matrix = len(self.attribute(node, "dim")) == 2 and node.info.type.name != "VEC"
        return is_matrix or "data.frame" in self.attribute(node, "class")

    def members(self, node: Any, name: str) -> dict[str, Any]:
        """Return a list's members by their names, or any other object alone under `name`."""
        if node.info.type.name != "VEC" or self.is_table(node):
            return {name: node}
        return dict(zip(self.attribute(node, "names"), node.value, strict=False))

    def table(self, node: Any) -> Table:
        """Return a data frame or a matrix as a table, with its columns' labels and missing codes.

        A column that is itself a list or a matrix is left out, with a warning.
        """
        if node.info.type.name != "VEC":
            return self.matrix(node)
        row_names = self.attribute(node, "row.names")
        compact = len(row_names) == 2 and pd.isna(row_names[0])  # c(NA, -n) stands for 1:n
        n = int(abs(row_names[1])) if compact else len(row_names)
        table = Table()
        names, columns = [], []
        for key, column in zip(self.attribute(node, "names"), node.value, strict=True):
            if len(cells := self.column(column)) != n:
                table.log.warnings.append(f"Left out {show(key)}, which is a list or a matrix.")
                continue
            names.append(key)
            columns.append(cells)
            if label := self.attribute(column, "label"):
                table.labels[key] = str(label[0])
            table.value_labels[key] = self.value_labels(column)
            ranges = [(ends[0], ends[1])] if (ends := self.attribute(column, "na_range")) else []
            table.missing[key] = MissingCodes.of(self.attribute(column, "na_values"), ranges)
        table.frame = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis="columns")
        if not compact and columns and row_names != list(range(1, n + 1)):
            table.frame.index = pd.Index(row_names)
        return table

    def value_labels(self, node: Any) -> dict[object, str]:
        """Return a column's labels by code, as the R packages haven or foreign store them."""
        attributes = self.pairs(node.attributes)
        codes = attributes.get("labels", attributes.get("value.labels"))
        if codes is None or "factor" in self.attribute(node, "class"):
            return {}
        return dict(zip(self.cells(codes), self.attribute(codes, "names"), strict=False))

    def column(self, node: Any) -> pd.Series:
        """Return a frame's column as a Series, converting factors, dates, times and integer64."""
        cells = self.cells(node)
        classes = self.attribute(node, "class")
        if "factor" in classes:
            codes = cells.fillna(0).to_numpy(dtype=int)
            levels = [None, *self.attribute(node, "levels")]
            order = list(dict.fromkeys(level for level in levels if level is not None))
            answers = np.array(levels, dtype=object)[codes]
            return pd.Series(pd.Categorical(answers, order, ordered="ordered" in classes))
        if {"Date", "POSIXct"} & set(classes):
            return self.moments(node, cells.astype(float) * (86_400 if "Date" in classes else 1))
        if "difftime" in classes:
            seconds = cells * _SECONDS.get(next(iter(self.attribute(node, "units")), "secs"), 1)
            return pd.Series(pd.to_timedelta(seconds, unit="s", errors="coerce"))
        if "integer64" in classes:  # whole numbers in the bytes of doubles
            whole = pd.Series(cells.to_numpy().view(np.int64), dtype="Int64")
            return whole.mask(whole == np.iinfo(np.int64).min)
        return cells

    def moments(self, node: Any, seconds: pd.Series) -> pd.Series:
        """Return `seconds` since 1970 as timestamps, on the clock of the column's time zone."""
        seconds = seconds.where(seconds.abs() < 9e9)  # the range of pandas' timestamps
        moments = pd.to_datetime(seconds, unit="s", utc=True)
        zones = self.attribute(node, "tzone")
        if zones and zones[0]:
            with suppress(KeyError, ValueError):
                moments = moments.dt.tz_convert(zones[0])
        return moments.dt.tz_localize(None)

    def matrix(self, node: Any) -> Table:
        """Return an R matrix as a table. Columns without names are called item1, item2, …."""
        shape = self.attribute(node, "dim")
        dimnames = self.pairs(node.attributes).get("dimnames")
        rows, columns = (self.cells(dimnames.value[i]).tolist() if dimnames else [] for i in (0, 1))
        cells = self.cells(node).to_numpy().reshape(shape, order="F")
        return Table(
            pd.DataFrame(cells, rows or None, columns or item_names(shape[1])), named=bool(columns)
        )
