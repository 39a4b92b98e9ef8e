"""A table with a column for each item and wave, turned into one with a row for each wave.

A column belongs to a wave if its name ends with the wave's, or else begins with it, and one of the
`_SEPARATORS` stands between that and the rest of the name. The rest names the item. All other
columns describe the respondent, and are repeated at every wave.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._responses import guesses
from pybjme._responses.options import Options
from pybjme._responses.selection import refuse_repeated_names
from pybjme._responses.sources import MemorySource, TableSource
from pybjme._wording import arg, count, listing, show

_SEPARATORS = "_.- "


class _StackedSource(MemorySource):
    """The rows of a table once for each wave, which are looked up in the `original`."""

    def __init__(self, frame: pd.DataFrame, about: Any, original: TableSource) -> None:
        super().__init__(frame, about)
        self._original = original
        self._n_waves = len(frame) // len(original.index)

    def place(self, row: int) -> str:
        """Return where a row's respondent is in the original table."""
        row = row if self._rows is None else int(self._rows[row])
        return self._original.place(row // self._n_waves)


def stacked(source: TableSource, options: Options) -> tuple[TableSource, Options]:
    """Return the table with a row for each respondent and wave, and the options that read it.

    `options.waves` lists the waves' names. The new table is in memory.
    """
    waves = list(options.waves)
    if options.long or options.wave_order is not None:
        other = arg.long(True) if options.long else arg.wave_order
        raise InputError(
            f"A list in {arg.waves:name} names the waves of a table with a column for each item "
            f"and wave, in their order. Leave {other} out, or name the column of waves."
        )
    by_item, others = _columns_by_item(source.names, waves)
    if strays := [j for j in others if _stem_of(str(source.names[j]), by_item) is not None]:
        source.about.log.warnings.append(
            f"{listing(source.names[j] for j in strays)} look like items at a wave that "
            f"{arg.waves:name} does not list, and were not taken as items."
        )
    source.tally([0])
    n, n_waves = len(source.index), len(waves)
    position = options.id_position(source.names)
    quiet_log = replace(source.about.log, notes=[], warnings=[])
    without_wave = frozenset(source.names[j] for j in others)
    about = replace(source.about, frame=pd.DataFrame(), lines=None)
    source.about = replace(source.about, log=quiet_log)
    ids, id_name = guesses.label_respondents(source, position, others, [])

    columns: dict[Hashable, Any] = {
        source.names[j]: source.column(j).repeat(n_waves).array for j in others
    }
    id_name = _unused("respondent", source.names) if id_name is None else id_name
    wave_name = _unused("wave", [*source.names, *by_item])
    columns[id_name] = ids.to_flat_index().repeat(n_waves)
    columns[wave_name] = pd.Categorical(waves * n, waves, ordered=True)
    by_respondent = np.arange(n * n_waves).reshape(n_waves, n).T.ravel()
    for item, positions in by_item.items():
        present = {t: source.column(j).reset_index(drop=True) for t, j in positions.items()}
        blank = next(iter(present.values())).iloc[:0].reindex(range(n))
        pieces = [present.get(t, blank) for t in range(n_waves)]
        columns[item] = pd.concat(pieces).array[by_respondent]
        # What the file says about an item's first column holds for the item.
        name = source.names[next(iter(positions.values()))]
        for described in (about.labels, about.missing, about.value_labels):
            if name in described:
                described[item] = described[name]  # type: ignore[assignment]
    about.log.notes.append(
        f"The names of the columns gave {count(len(by_item), 'variable')} at the waves "
        f"{listing(waves)}."
    )
    table = _StackedSource(pd.DataFrame(columns), about, source)
    options = replace(options, waves=wave_name, wave_order=waves, respondent=id_name)
    return table, replace(options, without_wave=without_wave)


def _stem_of(name: str, items: Iterable[str]) -> str | None:
    """The item whose name, with a separator, begins or ends this one in any case; or None."""
    for item in items:
        joined = rf"{re.escape(item)}[{re.escape(_SEPARATORS)}].+|.+[{re.escape(_SEPARATORS)}]"
        if re.fullmatch(joined + re.escape(item), name, re.IGNORECASE):
            return item
    return None


def _columns_by_item(
    names: Sequence[Hashable], waves: list[Any]
) -> tuple[dict[str, dict[int, int]], list[int]]:
    """For each item, its columns' positions by the wave's number; and those of all other columns.

    A wave without any column is refused, and so is an item with two columns for one wave.
    """
    if len(set(map(str, waves))) < max(len(waves), 2):
        raise InputError(
            f"{arg.waves(waves)} must list at least two different waves, or name their column."
        )
    refuse_repeated_names(names, range(len(names)))
    by_item: dict[str, dict[int, int]] = {}
    others = []
    for j, name in enumerate(names):
        if (found := _item_and_wave(str(name), waves)) is None:
            others.append(j)
            continue
        item, t = found
        if (earlier := by_item.setdefault(item, {}).setdefault(t, j)) != j:
            raise InputError(
                f"The columns {show(names[earlier])} and {show(name)} are both {show(item)} at the "
                f"wave {show(waves[t])}. Rename or remove one."
            )
    used = {t for positions in by_item.values() for t in positions}
    if absent := [wave for t, wave in enumerate(waves) if t not in used]:
        raise InputError(
            f"No column belongs to the wave {show(absent[0])}. Such a column has a name like "
            f"'q1_{absent[0]}' or '{absent[0]}_q1', and the data have {listing(names, 6)}."
        )
    by_folded = {item.casefold(): item for item in by_item}
    if twins := [item for item in by_item if by_folded[item.casefold()] != item]:
        raise InputError(
            f"The columns spell one item as {show(twins[0])} and as "
            f"{show(by_folded[twins[0].casefold()])}. Spell it alike at all waves."
        )
    if clashes := [names[j] for j in others if str(names[j]) in by_item]:
        raise InputError(
            f"{show(clashes[0])} is a column of its own, and is also at the waves. If it is one of "
            f"those, add that wave to its name, as in '{clashes[0]}_{waves[0]}'."
        )
    return by_item, others


def _item_and_wave(name: str, waves: list[Any]) -> tuple[str, int] | None:
    """The item and the wave's number that a column's name gives, or None.

    The longest wave that fits is taken, so that "q_t_1" is at the wave "t_1" and not at "1".
    """
    longest_first = sorted(enumerate(map(str, waves)), key=lambda wave: -len(wave[1]))
    for t, wave in longest_first:
        rest = name.removesuffix(wave)
        if 1 < len(rest) < len(name) and rest[-1] in _SEPARATORS:
            return rest[:-1], t
    for t, wave in longest_first:
        rest = name.removeprefix(wave)
        if 1 < len(rest) < len(name) and rest[0] in _SEPARATORS:
            return rest[1:], t
    return None


def _unused(name: str, taken: Sequence[Hashable]) -> str:
    """The `name`, with as many underscores after it as make it differ from those `taken`."""
    while name in taken:
        name += "_"
    return name
