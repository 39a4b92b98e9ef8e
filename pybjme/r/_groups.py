"""Groups on their way from R and back."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pybjme._responses.groups import Groups
from pybjme._result.fit import FitTables, results_of
from pybjme.r._values import Tagged, data_frame, strings


def from_factor(levels: Any, codes: Any) -> pd.Categorical:
    """An R factor from its parts. Codes count from 1, and 0 is NA."""
    # A vector of length one arrives as a scalar.
    names = pd.Index(np.atleast_1d(levels).tolist())
    return pd.Categorical.from_codes(np.atleast_1d(codes).astype(int) - 1, names)


def as_factor(groups: Groups) -> Tagged:
    """Each respondent's group as an R factor."""
    return Tagged(groups.numbers + 1, {"levels": strings(groups.labels), "class": "factor"})


def group_fields(fit: FitTables) -> dict[str, Any]:
    """The R object's fields for groups, which are NULL in a fit without any."""
    record, effects = results_of(fit).record, fit.dif
    if effects is not None:
        names = {name: strings(effects[name]) for name in ("item", "group", "factor")}
        effects = effects.assign(**names)
    return {
        "groups": record.grouping and as_factor(record.grouping.groups),
        "group_means": _named(fit.group_means),
        "group_means_se": _named(fit.group_means_se),
        "group_covariances": _by_group(fit.group_covariances),
        "group_covariances_se": _by_group(fit.group_covariances_se),
        "group_acquiescence": _acquiescence(fit),
        "dif": None if effects is None else data_frame(effects),
        "dif_impact": _named(fit.dif_impact),
    }


def _named(table: pd.DataFrame | None) -> pd.DataFrame | None:
    """With its labels as text, so that groups 1, 2, … are not taken for positions."""
    if table is None:
        return None
    return pd.DataFrame(table.to_numpy(), strings(table.index), strings(table.columns))


def _by_group(tables: dict[Hashable, pd.DataFrame] | None) -> dict[Hashable, Any] | None:
    return tables and {group: _named(table) for group, table in tables.items()}


def _acquiescence(fit: FitTables) -> pd.DataFrame | None:
    record = results_of(fit).record
    if record.grouping is None or not record.parameters.has_acquiescence:
        return None
    prior = record.parameters.prior
    columns = {"mean": prior.means[:, -1], "variance": prior.covariances[:, -1, -1]}
    return pd.DataFrame(columns, strings(record.grouping.groups.labels))
