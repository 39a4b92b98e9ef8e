"""What the user must be told about a model that they named."""

import numpy as np

from pybjme._errors import FitWarning
from pybjme._fitting.diagnosis import Finding
from pybjme._result.record import Record
from pybjme._wording import arg, listing


def about_named(record: Record) -> list[Finding]:
    """Warnings for items that oppose their key, and for factors without a variance of their own."""
    named, parameters, messages = record.table.named, record.parameters, []
    if named is None:
        return []
    traits = record.table.having("trait")
    is_opposed = named.is_signed & (parameters.loadings[:, traits] * named.keys < 0)
    if is_opposed.any():
        pairs = [
            f"{record.codebook.items[j]} on {record.factors[traits[k]]}"
            for j, k in np.argwhere(is_opposed)
        ]
        messages.append(
            f"The loadings of {listing(pairs)} have the opposite sign to their keys in "
            f"{arg.model:name}. Sum scores and alpha follow the keys, so check them, and whether "
            "those items were reversed already."
        )
    if (paths := parameters.path_model) is not None and paths.names:
        is_improper = (np.array([paths.residual_variances(p) for p in parameters.paths]) < 0).any(
            axis=0
        )
        if is_improper.any():
            names = listing(record.factors[k] for k in np.flatnonzero(is_improper))
            messages.append(
                f"The second-order factors explain more than all the variance of {names}, which is "
                "no proper solution. Let the factors correlate freely, or relate two with ~~."
            )
    return [(message, FitWarning) for message in messages]
