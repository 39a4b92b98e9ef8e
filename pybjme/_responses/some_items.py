"""New respondents for a fit, who may have been asked only some of its items."""

from collections.abc import Hashable, Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from pybjme._errors import DataWarning, InputError, warn
from pybjme._files.table import FileOptions
from pybjme._responses import guesses
from pybjme._responses.codebook import Codebook
from pybjme._responses.like import read_like
from pybjme._responses.opening import open_source
from pybjme._responses.parts import recode
from pybjme._responses.responses import Responses
from pybjme._responses.selection import Columns
from pybjme._wording import arg, listing


def read_some_items(
    data: Any,
    codebook: Codebook,
    background: Sequence[Hashable],
    items: Any = None,
    **reading: Any,
) -> Responses:
    """Read as `read_like` does, with blanks for the items that are not among the selected `items`.

    Without a selection, the items that a table lacks are blank, with a warning. It is refused if
    another of its columns might be such an item misnamed, which those of the `background` are not.
    A Series is one respondent.
    """
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    if items is not None:
        return _with_blanks(data, codebook, Columns(codebook.items).select(items), reading)
    try:
        return read_like(data, codebook, **reading)
    except InputError as error:
        present, has_doubtful_columns = _look_at_columns(data, codebook, background, reading)
        if len(present) in (0, len(codebook.items)):
            raise
        if has_doubtful_columns:
            raise InputError(
                f"{error.advice:advice} To score only some items, select them with {arg.items}."
            ) from None
    responses = _with_blanks(data, codebook, present, reading)
    absent = [item for j, item in enumerate(codebook.items) if j not in present]
    warn(
        f"The data have no column for {listing(absent)}, so the scores rest on the other items. If "
        f"that is meant, select those with {arg.items}.",
        DataWarning,
    )
    return responses


def _look_at_columns(
    data: Any, codebook: Codebook, background: Sequence[Hashable], reading: dict[str, Any]
) -> tuple[list[int], bool]:
    """The numbers of the items that a wide table has, and whether another column may be an item.

    There are none for long data, nor for an open file, which cannot be read a second time.
    """
    if reading.get("long") or hasattr(type(data), "read"):
        return [], False
    if isinstance(data, Responses):
        # Reading may have left out a constant item, whose answers would be lost.
        has_item = Columns(data.items).get
        return [j for j, item in enumerate(codebook.items) if has_item(item) is not None], True
    about_file = {f.name: reading[f.name] for f in fields(FileOptions) if f.name in reading}
    source = open_source(data, FileOptions(**about_file))
    if not source.about.named:
        return [], False
    position = Columns(source.names).get
    known = [codebook.id_column, reading.get("respondent"), reading.get("groups"), *background]
    others = set(range(len(source.names))).difference(map(position, (*codebook.items, *known)))
    present = [j for j, item in enumerate(codebook.items) if position(item) is not None]
    return present, bool(guesses.possible_items(source, sorted(others), codebook.all_answers))


def _with_blanks(
    data: Any, codebook: Codebook, chosen: list[int], reading: dict[str, Any]
) -> Responses:
    """Read the items with the `chosen` numbers, and give all others of the codebook no answers."""
    responses = read_like(data, codebook.of_columns(chosen), **reading)
    place = {j: i for i, j in enumerate(chosen)}
    columns = [place.get(j, -1) for j in range(len(codebook.items))]
    codes = [range(1, n + 1) if j in place else () for j, n in enumerate(codebook.n_categories)]
    return replace(responses, codebook=codebook, parts=recode(responses.parts, columns, codes))
