"""Respondents who answered on several occasions: whose each row is, and of which wave.

There are N respondents and T waves. An *occasion* is one respondent at one wave, and is a row of
the coded answers. There are R of them, since a respondent may miss waves.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES, MissingCodes
from pybjme._limits import MAX_WAVES
from pybjme._responses.declared import DeclaredMissing
from pybjme._responses.options import Options
from pybjme._responses.respondents import Respondents, numbered
from pybjme._responses.selection import Columns
from pybjme._responses.sources import TableSource
from pybjme._responses.survey import Numbers
from pybjme._responses.wave_order import ordered_waves
from pybjme._wording import arg, count, listing, show

# The customary codes for a missing value that no wave has.
_UNKNOWN_WAVES = (*range(-99, 0), -999, -9999, 97, 98, 99, 997, 998, 999, 9999)


@dataclass(frozen=True)
class Occasions:
    """The respondent and the wave of each occasion."""

    respondents: pd.Index  # (N,)
    waves: tuple[Hashable, ...]  # the T names, from the first wave to the last
    respondent_numbers: Numbers  # (R,)
    wave_numbers: Numbers  # (R,)
    # The weights, groups, survey and covariates of the N respondents, by those names.
    columns: dict[str, Any] = field(default_factory=dict)

    @property
    def wave_index(self) -> pd.Index:
        """The waves' names as an index named "wave"."""
        return pd.Index(self.waves, name="wave", tupleize_cols=False)

    @property
    def index(self) -> pd.MultiIndex:
        """The occasions' labels, with the levels "respondent" and "wave"."""
        levels = [self.respondents, self.wave_index]
        codes: Any = [self.respondent_numbers, self.wave_numbers]
        return pd.MultiIndex(levels, codes, names=["respondent", "wave"])  # type: ignore[arg-type]


class OccasionRows(NamedTuple):
    """The occasions of a table, which in long data have a row for each answer."""

    occasions: Occasions
    occasion_of_row: Numbers
    respondents: Respondents  # for the columns that say something about each


def _id_position(source: TableSource, options: Options) -> int:
    """Return the position of the column of ids, without which waves are refused."""
    if options.respondent is None and not options.long:
        raise InputError(
            f"{arg.waves:name} needs to know who is who. Give the column of ids as "
            f"{arg.respondent}."
        )
    name = "respondent" if options.respondent is None else options.respondent
    return Columns(source.names).find(name, "respondent")


def read_occasions(
    source: TableSource, options: Options, names: Sequence[Hashable]
) -> OccasionRows:
    """Find the occasions of a tallied table, in the order in which they first appear.

    Unless the data are long, two rows for one occasion are refused. The keys of `missing=` select
    among the `names`.
    """
    id_position = _id_position(source, options)
    wave_position = Columns(source.names).find(options.waves, "waves")
    if id_position == wave_position:
        raise InputError(f"{arg.waves:name} and {arg.respondent:name} need a column each.")
    respondent_of_row, ids = numbered(source, id_position)
    name = source.names[wave_position]
    # A code that is declared for all columns may be a real wave, as 9 is. Some never are.
    by_name, shared = DeclaredMissing(options, names).of_column(cast(str, name))
    declared = by_name | MissingCodes.of([code for code in _UNKNOWN_WAVES if code in shared])
    wave_of_row, waves = ordered_waves(
        pd.Series(source.column(wave_position), name=name),
        options.wave_order,
        source.about.value_labels.get(name, {}),
        source.about.missing.get(name, NO_CODES) | declared,
        source.place,
    )
    if len(waves) > MAX_WAVES:
        raise InputError(
            f"{show(name)} has {len(waves):,} waves, such as {listing(waves, 4)}, and the limit is "
            f"{MAX_WAVES}. If these are the respondents' own dates, number each one's occasions. "
            "Otherwise keep fewer waves."
        )
    occasion_of_row, keys = pd.factorize(respondent_of_row * len(waves) + wave_of_row)
    if len(keys) < len(occasion_of_row) and not options.long:
        repeats = np.flatnonzero(pd.Index(occasion_of_row).duplicated())
        second = int(repeats[0])
        first = int(np.argmax(occasion_of_row == occasion_of_row[second]))
        raise InputError(
            f"Respondent {show(ids[respondent_of_row[first]])} has two rows for the wave "
            f"{show(waves[wave_of_row[first]])}, in {source.place(first)} and "
            f"{source.place(second)} ({count(len(repeats), 'repeat')} in all). Keep one row for "
            "each respondent and wave, or correct the id."
        )
    occasions = Occasions(ids, waves, *np.divmod(keys, len(waves)))
    return OccasionRows(occasions, occasion_of_row, Respondents(ids, source, respondent_of_row))
