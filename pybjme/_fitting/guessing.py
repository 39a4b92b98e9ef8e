"""What a fit says of the items with guessing for which a prior decided, and not the data."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._engine.guessing import is_near_difficulty_limit
from pybjme._engine.sample import Sample
from pybjme._errors import FitWarning, InputError
from pybjme._fitting.diagnosis import Finding
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._result.computations import standard_errors
from pybjme._result.guessing import prior_shares
from pybjme._result.record import Record
from pybjme._wording import count, listing


def about_chance(
    sample: Sample, parameters: Parameters, table: ParameterTable, items: Sequence[Hashable]
) -> list[Finding]:
    """A warning for the estimated `items` whose difficulty has reached the limit of its prior."""
    has_guessing = parameters.kinds.has_guessing & ~table.wholly_fixed
    if not has_guessing.any():
        return []
    population = parameters.pooled(sample.sizes_by_group)
    is_at_chance = has_guessing & is_near_difficulty_limit(population, sample.counts.sum(axis=1))
    if not is_at_chance.any():
        return []
    message = (
        "These items are right hardly more often than by guessing: "
        f"{listing(items[j] for j in np.flatnonzero(is_at_chance).tolist())}. Their slopes and "
        "difficulties say little. Check their key, or leave them out."
    )
    return [(message, FitWarning)]


def with_prior_note(
    sample: Sample, record: Record, computed: dict[str, Any]
) -> tuple[Record, dict[str, Any]]:
    """Add a note that names the items whose asymptote owes more to its prior than to the answers.

    That takes the standard errors, which are added to the results `computed` unless they are there.
    A fit without estimated asymptotes, or with too many parameters for errors, is left as it is.
    """
    if not len(record.asymptote_numbers):
        return record, computed
    if "standard_errors" not in computed:
        sample.workers.stage("standard errors", 0.9)
        try:
            computed = computed | {"standard_errors": standard_errors(sample, record)}
        except InputError:
            return record, computed
    by_prior = np.flatnonzero(prior_shares(record, computed["standard_errors"]) > 0.5)
    if not len(by_prior):
        return record, computed
    note = (
        f"The prior has more say than the answers in the guessing of {count(len(by_prior), 'item')}"
        f": {listing(record.codebook.items[j] for j in by_prior)}. That is usual for easy items, "
        "which few respondents need to guess."
    )
    return replace(record, notes=(*record.notes, note)), computed
