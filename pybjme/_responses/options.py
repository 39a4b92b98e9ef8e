"""The options of a reading, as one value."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pybjme._errors import InputError
from pybjme._files.table import FileOptions
from pybjme._responses.codebook import Codebook
from pybjme._responses.covariates import CovariateTerms
from pybjme._responses.groups import Groups
from pybjme._responses.selection import Columns
from pybjme._responses.survey import DESIGN
from pybjme._wording import Option, arg

# The options that give one value for each respondent, other than the groups.
BY_RESPONDENT = ("weights", *DESIGN)
# Options of a fit, by the names that other programs have for them.
_OUR_NAMES = {"lambda": arg.penalty, "lambda_": arg.penalty, "nfolds": arg.n_folds}


@dataclass(frozen=True)
class Options(FileOptions):
    """The arguments of `read_responses`, which documents them, and what the reader adds to them."""

    items: Any = None
    missing: Any = None
    categories: Any = None
    key: Any = None
    omitted: Any = None
    labels: Any = None
    weights: Any = None
    groups: Any = None
    respondent: Hashable | None = None
    long: bool = False
    item_column: Hashable | None = None
    response_column: Hashable | None = None
    drop_unknown: bool = False
    covariates: Any = None
    sampling_weights: Any = None
    clusters: Any = None
    strata: Any = None
    waves: Any = None
    wave_order: Any = None
    # The reader sets the rest.
    fitted: Groups | None = None  # in scoring, the groups of the fit
    terms: CovariateTerms | None = None  # and its covariates
    covariate_names: tuple[str, ...] = ()
    without_wave: frozenset[Hashable] = frozenset()  # columns that were repeated at every wave
    known: Codebook | None = None  # the items whose categories a bank has
    named: tuple[Hashable, ...] = ()  # columns that the model's options name, which are thus items
    earlier: Codebook | None = None  # the items of a fit that is given as the model

    @property
    def group_column(self) -> Hashable | None:
        """The name of the groups' column or Series; without `groups`, the fit's; or None."""
        if self.groups is None:
            return None if self.fitted is None else self.fitted.column
        if isinstance(self.groups, str | int | np.integer):
            return self.groups
        is_series = hasattr(self.groups, "index") and hasattr(self.groups, "name")
        return self.groups.name if is_series else None

    def id_position(self, names: Sequence[Hashable]) -> int | None:
        """Return the position among `names` of the column `respondent`, if that was given."""
        if self.respondent is None:
            return None
        return Columns(names).find(self.respondent, "respondent")

    def __post_init__(self) -> None:
        """Make `missing` a list if it can be read only once, and refuse impossible options."""
        if isinstance(self.missing, Iterator):  # it is read for the items and for the groups
            object.__setattr__(self, "missing", list(self.missing))
        for name in ("long", "drop_unknown"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{Option(name)(value)} must be true or false.")
        if self.wave_order is not None and self.waves is None:
            raise InputError(
                f"{arg.wave_order:name} needs {arg.waves}. Give it, or leave both out."
            )
        if self.wave_order is not None and np.ndim(self.wave_order) != 1:
            raise InputError(f"{arg.wave_order:name} must list the waves, from first to last.")
        if not self.long and (self.item_column is not None or self.response_column is not None):
            raise InputError(
                f"{arg.item_column} and {arg.response_column} describe long data. Add "
                f"{arg.long(True)}."
            )


def refuse_unknown(given: Iterable[str], allowed: Sequence[str], function: str) -> None:
    """Refuse the further arguments of a `function` that are not among its reading options."""
    for name in given:
        if function in ("fit", "fit_published") and name in _OUR_NAMES:
            raise InputError(f"There is no argument {name!r}. Give it as {_OUR_NAMES[name]}.")
        if name not in allowed:
            raise InputError(
                f"{function} has no argument {name!r}.{Columns(allowed).hint(name)} Its options "
                f"for reading the data are {', '.join(allowed)}."
            )
