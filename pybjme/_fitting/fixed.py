"""The test of a bank's fixed items after a fit, and what the user must be told of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._assessment.drift import find_drift
from pybjme._engine.sample import Sample
from pybjme._errors import FitWarning, warn
from pybjme._fitting.request import Model
from pybjme._kernels.layout import Floats
from pybjme._limits import MOST_PARAMETERS_WITH_GROUPS
from pybjme._refinement.finish import TOL_RATIO
from pybjme._result.record import Record
from pybjme._wording import Message, Term, arg, count, listing

_DRIFT = Term("fit.drift", "drift.csv", "fit$drift")
_DROP = Term("bank.drop()", "pybjme bank --drop", "drop_items()")


def with_drift(sample: Sample, record: Record, model: Model) -> tuple[Record, dict[str, Any]]:
    """Test the fit's bank items for drift, and warn of those that have moved or cannot be tested.

    Returns the record with those warnings, and the result by its name. Without bank items it is the
    record as it came, and nothing.
    """
    banked, parameters = record.table.banked, record.parameters
    if not banked.any():
        return record, {}
    n_fixed = np.count_nonzero(parameters.loadings[banked]) + parameters.has_intercept[banked].sum()
    if record.n_parameters + n_fixed > MOST_PARAMETERS_WITH_GROUPS:
        drift = {
            "tests": np.full((len(banked), 4), np.nan),
            "values": np.hstack([parameters.loadings, parameters.intercepts]),
            "effect_sizes": np.zeros(len(banked)),
        }
        messages = [
            "The fixed items were not tested for drift, as that takes at most "
            f"{MOST_PARAMETERS_WITH_GROUPS:,} parameters, fixed ones included. Fit fewer items."
        ]
    else:
        sample.workers.stage("drift", 0.9)
        tol = record.tol / TOL_RATIO
        drift = find_drift(
            sample, parameters, record.table, model.bank_covariances, record.control, tol
        )
        messages = _about_drift(record, drift)
    for message in messages:
        warn(message, FitWarning)
    return replace(record, warnings=(*record.warnings, *map(Message, messages))), {"drift": drift}


def _about_drift(record: Record, drift: dict[str, Floats]) -> list[str]:
    """Messages on the bank items that have moved, and on those that could not be tested."""
    items, banked = record.codebook.items, record.table.banked
    messages = []
    if moved := [items[j] for j in np.flatnonzero(drift["effect_sizes"])]:
        message = (
            f"These respondents answer {count(len(moved), 'fixed item')} of {banked.sum()} "
            f"differently from the bank: {listing(moved, 20)}; see {_DRIFT}. They stay fixed, and "
            f"so bend the scale. To estimate them, drop them from the bank in {arg.fixed:name} "
            f"with {_DROP}."
        )
        if 2 * len(moved) >= banked.sum():
            message += (
                " With so many, the data cannot say which have moved. Check the coding of the "
                "answers, and the bank's scaling."
            )
        messages.append(message)
    is_untested = banked & np.isnan(drift["tests"][:, 2])
    if untested := [items[j] for j in np.flatnonzero(is_untested)]:
        messages.append(
            f"Drift cannot be tested in {listing(untested)}, for want of other fixed items on the "
            "same factor or of a survey's clusters."
        )
    return messages
