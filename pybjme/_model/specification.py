"""What the option `model` says of each parameter, as entries that go into the parameter table.

The table has, for each block of parameters, an array of statuses (such as fixed or free), one of
values and one of labels. An entry sets those at one index. It names a variable by its kind and its
number among that kind, and not by its position, as the data may still add a style or facets before
it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, get_args

import numpy as np

from pybjme._model.blocks import FACTOR_BLOCKS, Role
from pybjme._model.frame import sharing_slopes
from pybjme._model.normal import diagonals
from pybjme._model.table import FIXED, FREE, NamedStructure, ParameterTable


class Variable(NamedTuple):
    """A variable, or the threshold on which a group's effect acts, by its kind and number."""

    kind: str  # a factor's role, "second_order", "outcome" or "threshold"
    number: int  # counted from 0 among those of its kind


class Entry(NamedTuple):
    """What the model says of one parameter, or of a slice of a block."""

    block: str
    place: tuple[int | Variable | slice, ...]  # the index along each of the block's axes
    status: int
    value: float = 0.0  # used only if the status is FIXED
    label: int = 0  # 0 for none
    start: float | None = None


class GivenStart(NamedTuple):
    """A value that the user gave a parameter to start from."""

    block: str
    place: tuple[int | slice, ...]
    value: float


@dataclass(frozen=True)
class Specification:
    """All that a model's text says. Of two entries for one parameter, the later one holds."""

    named: NamedStructure
    entries: tuple[Entry, ...] = ()
    n_outcomes: int = 0
    # For each factor without a marker: its first item or trait, and the factor.
    first_indicators: tuple[tuple[int | Variable, Variable], ...] = ()

    def applied(self, table: ParameterTable) -> ParameterTable:
        """The table that the options give, with the model's variables and entries."""
        table = table.with_variables(len(self.named.second_order), self.n_outcomes)
        statuses, values, labels = (
            {name: own.copy() for name, own in column.items()}
            for column in (table.statuses, table.values, table.labels)
        )
        for entry, place in self._placed(table):
            statuses[entry.block][place], labels[entry.block][place] = entry.status, entry.label
            if entry.status == FIXED:
                values[entry.block][place] = entry.value
        table = replace(table, statuses=statuses, values=values, labels=labels, named=self.named)
        return replace(table, is_structured=_needs_structure(table))

    def starts(self, table: ParameterTable) -> list[GivenStart]:
        """The starts that the entries give, in a table that they were `applied` to."""
        placed = self._placed(table)
        return [
            GivenStart(own.block, place, own.start)
            for own, place in placed
            if own.start is not None
        ]

    def _placed(self, table: ParameterTable) -> list[tuple[Entry, tuple]]:
        """The entries with their places, without those of a style or facet that the table lacks."""
        first_outcome = table.n_variables - self.n_outcomes
        positions = {role: table.having(role) for role in get_args(Role)} | {
            "second_order": np.arange(table.n_factors, first_outcome),
            "outcome": np.arange(first_outcome, table.n_variables),
            "threshold": np.arange(table.n_factors + 1, table.statuses["dif"].shape[2]),
        }
        known = {
            Variable(kind, n): position
            for kind, own in positions.items()
            for n, position in enumerate(own.tolist())
        }
        placed = []
        for entry in self.entries:
            place = [known.get(at) if isinstance(at, Variable) else at for at in entry.place]
            if None not in place:
                placed.append((entry, tuple(place)))
        return placed


def _needs_structure(table: ParameterTable) -> bool:
    """Whether the closed form of the factors' M-step does not apply; see `is_structured`."""
    assert table.named is not None
    statuses, values, k = table.statuses, table.values, table.n_factors
    if table.n_variables > k or table.has_regressions or table.named.definitions:
        return True
    # The closed form moves the origin and the unit of every factor by itself.
    if table.fixes_items or sharing_slopes(table).sum() > k:
        return True
    has_ties = any(table.shared_labels[name].any() for name in FACTOR_BLOCKS)
    if has_ties or values["means"].any() or values["regression"].any():
        return True
    if table.n_groups > 1 and (statuses["regression"] == FREE).any():
        return True

    # Only the reference group has fixed means and variances, apart from a facet's variance.
    variances, is_facet = diagonals(statuses["covariances"]), np.array(table.roles) == "facet"
    is_standard = np.ones((table.n_groups, k), bool)
    is_standard[1:] = is_facet
    if statuses["means"][0].any() or ((variances == FIXED) != is_standard).any():
        return True
    if (diagonals(values["covariances"])[1:, is_facet] != 1).any():
        return True

    # The traits' correlations are all free, or all fixed, and then at zero in any later group.
    traits = table.having("trait")
    first, second = (traits[own] for own in np.tril_indices(len(traits), -1))
    is_free = statuses["covariances"][:, first, second] != FIXED
    is_mixed = is_free.any(axis=1) & ~is_free.all(axis=1)
    return bool(is_mixed.any() or values["covariances"][1:, first, second].any())
