"""What the option `model` says of each parameter, as entries that go into the parameter table.

The table has, for each block of parameters, an array of statuses (such as fixed or free), one of
values and one of labels. An entry sets those at one index. It names a variable by its kind and its
number among that kind, and not by its position, as the data may still add a style or facets before
it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pybjme._model.blocks import FACTOR_BLOCKS, ROLES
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
    is_written: bool = True  # false if a bank alone gave the entries, without a model's text

    def applied(self, table: ParameterTable) -> ParameterTable:
        """Write the model into a copy of the table that the other options gave.

        The copy gets the second-order factors and outcomes, each entry's status, label and any
        fixed value, and the flag `is_structured` that follows from them.
        """
        table = table.with_variables(len(self.named.second_order), self.n_outcomes)
        statuses = {name: block.copy() for name, block in table.statuses.items()}
        values = {name: block.copy() for name, block in table.values.items()}
        labels = {name: block.copy() for name, block in table.labels.items()}
        for entry, index in self._indexed_entries(table):
            statuses[entry.block][index] = entry.status
            labels[entry.block][index] = entry.label
            if entry.status == FIXED:
                values[entry.block][index] = entry.value
        table = replace(table, statuses=statuses, values=values, labels=labels, named=self.named)
        return replace(table, is_structured=_needs_structure(table))

    def starts(self, table: ParameterTable) -> list[GivenStart]:
        """List the start values that the entries give, with their indices in the table.

        The table must be one that the method `applied` returned.
        """
        return [
            GivenStart(entry.block, index, entry.start)
            for entry, index in self._indexed_entries(table)
            if entry.start is not None
        ]

    def _indexed_entries(self, table: ParameterTable) -> list[tuple[Entry, tuple]]:
        """Pair each entry with its NumPy index into its block, by resolving every `Variable`.

        Entries that name a style or a facet which the table lacks are left out.
        """
        first_outcome = table.n_variables - self.n_outcomes
        positions_by_kind = {role: table.having(role) for role in ROLES} | {
            "second_order": np.arange(table.n_factors, first_outcome),
            "outcome": np.arange(first_outcome, table.n_variables),
            # An item's effects are on its K slopes, its linear predictor, and then its thresholds.
            "threshold": np.arange(table.n_factors + 1, table.statuses["dif"].shape[2]),
        }
        position_of = {
            Variable(kind, number): position
            for kind, positions in positions_by_kind.items()
            for number, position in enumerate(positions.tolist())
        }
        indexed = []
        for entry in self.entries:
            index = [
                position_of.get(part) if isinstance(part, Variable) else part
                for part in entry.place
            ]
            if None not in index:
                indexed.append((entry, tuple(index)))
        return indexed


def _needs_structure(table: ParameterTable) -> bool:
    """Whether the table constrains the factors so that their M-step has no closed form.

    The closed form needs a model that only has means, covariances and common covariate effects of
    its factors, in their default units. Any other is "structured", and takes Fisher scoring.
    """
    assert table.named is not None
    statuses, values = table.statuses, table.values
    if table.n_variables > table.n_factors or table.has_regressions or table.named.definitions:
        return True
    # The closed form moves the origin and the unit of every factor by itself.
    if table.fixes_items or sharing_slopes(table).sum() > table.n_factors:
        return True
    has_ties = any(table.shared_labels[name].any() for name in FACTOR_BLOCKS)
    if has_ties or values["means"].any() or values["regression"].any():
        return True
    if table.n_groups > 1 and (statuses["regression"] == FREE).any():
        return True
    return not (_has_default_units(table) and _has_plain_correlations(table))


def _has_default_units(table: ParameterTable) -> bool:
    """Whether the factors' means and variances are fixed as they are by default.

    The reference group's means and variances must all be fixed. In later groups the facets'
    variances must be fixed at one, and all other variances estimated.
    """
    if (table.statuses["means"][0] != FIXED).any():
        return False
    is_facet = np.array(table.roles) == "facet"
    is_fixed_by_default = np.ones((table.n_groups, table.n_factors), bool)
    is_fixed_by_default[1:] = is_facet
    has_fixed_variance = diagonals(table.statuses["covariances"]) == FIXED
    if (has_fixed_variance != is_fixed_by_default).any():
        return False
    return bool((diagonals(table.values["covariances"])[1:, is_facet] == 1).all())


def _has_plain_correlations(table: ParameterTable) -> bool:
    """Whether, in each group, the traits' correlations are either all free or all fixed.

    In groups after the first, their values in the table must also be zero.
    """
    traits = table.having("trait")
    rows, columns = np.tril_indices(len(traits), -1)
    first, second = traits[rows], traits[columns]
    is_free = table.statuses["covariances"][:, first, second] != FIXED
    is_mixed = is_free.any(axis=1) & ~is_free.all(axis=1)
    return not (is_mixed.any() or table.values["covariances"][1:, first, second].any())
