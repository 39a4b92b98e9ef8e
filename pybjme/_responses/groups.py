"""Which group each respondent belongs to."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES, parse
from pybjme._limits import MAX_GROUPS
from pybjme._responses.respondents import Place, Respondents, column_named
from pybjme._responses.sources import Source
from pybjme._wording import arg, count, listing, show


@dataclass(frozen=True)
class Groups:
    """The groups' names, and each respondent's number among them."""

    labels: tuple[Hashable, ...]
    numbers: NDArray[np.intp]  # (N,)
    column: Hashable | None = None  # where they were read from

    def find(self, label: Any) -> int | None:
        """The number of a group. The group 1 of a frame is the group "1" of its file."""
        if isinstance(label, Hashable) and label in self.labels:
            return self.labels.index(label)
        texts = [str(parse(own)).casefold() for own in self.labels]
        return texts.index(text) if (text := str(parse(label)).casefold()) in texts else None

    def with_reference(self, reference: Any) -> "Groups":
        """With that group first, for a fit. By default the first stays first."""
        if len(self.labels) < 2:
            raise InputError(
                f"{arg.groups} has only the group {show(self.labels[0])}. Give at least two, or "
                f"leave {arg.groups} out."
            )
        first = 0 if reference is None else self.find(reference)
        if first is None:
            raise InputError(
                f"{arg.reference(reference)} is no group. The groups are {listing(self.labels)}."
            )
        order = [first, *(g for g in range(len(self.labels)) if g != first)]
        labels = tuple(self.labels[g] for g in order)
        return replace(self, labels=labels, numbers=np.argsort(order)[self.numbers])

    def like(self, fitted: "Groups") -> "Groups":
        """These respondents, numbered by the groups of a fit."""
        places = [fitted.find(label) for label in self.labels]
        if unseen := [label for label, g in zip(self.labels, places, strict=True) if g is None]:
            raise InputError(
                f"The fit has no group {listing(unseen)}; its groups are {listing(fitted.labels)}. "
                "Give these respondents one of those, or fit again with them included."
            )
        return replace(fitted, numbers=np.array(places, np.intp)[self.numbers])


def groups_of(groups: Any, respondents: Respondents) -> Groups | None:
    """What `groups=` says about the respondents."""
    if groups is None:
        return None
    source = respondents.source
    if (position := column_named(groups, "groups", source)) is not None and source:
        by_row = _numbered(_labels_in(source, position), source.names[position], source.place)
        return replace(by_row, numbers=respondents.from_column(by_row.numbers, "group"))
    if hasattr(groups, "__dask_graph__"):
        groups = groups.compute()
    name = groups.name if isinstance(groups, pd.Series) else None
    return _numbered(respondents.from_array(groups, "group"), name, respondents.place)


def _labels_in(source: Source, position: int) -> Any:
    """One group a row, by the file's value labels where it has them."""
    name, column = source.names[position], source.column(position)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        texts = source.about.value_labels.get(name, {})
        declared = source.about.missing.get(name, NO_CODES)
        cells = {cell: parse(cell) for cell in column.dropna().unique()}
        cells = {c: v for c, v in cells.items() if v is not None and v not in declared}
        column = column.map({c: texts.get(v, v) for c, v in cells.items()})
        if texts:  # the codes give the order, and so the default reference
            codes = sorted(cells.values(), key=lambda code: (isinstance(code, str), code))
            labels = dict.fromkeys(texts.get(code, code) for code in codes)
            column = column.astype(pd.CategoricalDtype(list(labels)))
    return column.array


def _numbered(groups: Any, name: Hashable | None, place: Place) -> Groups:
    found = pd.Categorical(pd.Series(groups).infer_objects()).remove_unused_categories()
    if len(absent := np.flatnonzero(found.codes < 0)):
        raise InputError(
            f"The group is missing for {count(len(absent), 'respondent')}, first in "
            f"{place(int(absent[0]))}. Remove those rows, or give them a group of their own."
        )
    if len(found.categories) > MAX_GROUPS:
        raise InputError(
            f"{arg.groups} has {len(found.categories):,} different values, and the limit is "
            f"{MAX_GROUPS}. Check that it is no id or measurement, or merge some groups."
        )
    labels = [
        int(x) if isinstance(x, float) and x.is_integer() else x for x in found.categories.tolist()
    ]
    return Groups(tuple(labels), found.codes.astype(np.intp), name)
