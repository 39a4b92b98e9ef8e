"""The one path from any source to `Responses`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.table import default_names
from pybjme._responses.answers import declared_missing, interpret
from pybjme._responses.codebook import Codebook
from pybjme._responses.parts import MemoryPart
from pybjme._responses.responses import Responses
from pybjme._responses.selection import Columns
from pybjme._responses.tally import KeyedBlock


def _frame(source: Any) -> pd.DataFrame:
    if isinstance(source, Responses):
        return source.to_frame()
    if isinstance(source, str | Path):
        return pd.read_csv(source)
    if isinstance(source, pd.DataFrame):
        return source
    return pd.DataFrame(source, columns=default_names(np.shape(source)[1]))


def _encode(keyed: KeyedBlock, codebook: Codebook) -> tuple[MemoryPart]:
    codes = [
        [known.index(value) + 1 if value in known else 0 for value in tally.counts]
        for tally, known in zip(keyed.tallies, codebook.categories, strict=True)
    ]
    return (MemoryPart(keyed.translate(list(range(len(codes))), codes)),)


def read_responses(
    source: Any, items: Any = None, missing: Any = None, *, weights: Any = None
) -> Responses:
    """Read clean numeric data."""
    if isinstance(source, Responses):
        return source
    frame = _frame(source)
    if isinstance(weights, str):
        weights, frame = frame[weights], frame.drop(columns=weights)
    if items is not None:
        frame = frame.iloc[:, Columns(list(frame.columns)).select(items)]
    names = list(frame.columns)
    keyed, declared = KeyedBlock(frame), declared_missing(missing, names)
    columns = [interpret(n, j, keyed.tallies[j], declared[j]) for j, n in enumerate(names)]
    for column in columns:
        if not column.is_whole or not 2 <= len(column.counts) <= 101:
            raise InputError(f"Column {column.name!r} is not an item. Choose items with items=.")
    codebook = Codebook(tuple(names), tuple(tuple(sorted(c.counts)) for c in columns))
    weights = None if weights is None else np.asarray(weights, dtype=np.float64)
    return Responses(codebook, _encode(keyed, codebook), frame.index, weights=weights)


def read_like(source: Any, codebook: Codebook, missing: Any = None) -> Responses:
    """Code new respondents with a stored codebook."""
    frame = _frame(source)[list(codebook.items)]
    return Responses(codebook, _encode(KeyedBlock(frame), codebook), frame.index)
