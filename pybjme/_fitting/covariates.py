"""Covariates within a fit: their terms and moments, and what the user must be told."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._errors import FitWarning
from pybjme._fitting.diagnosis import Finding
from pybjme._fitting.request import Model
from pybjme._kernels.layout import Floats
from pybjme._model.prior import CovariateMoments
from pybjme._responses import Responses
from pybjme._responses.covariates import Terms
from pybjme._result.record import Record
from pybjme._wording import arg, listing


def with_covariates(model: Model, responses: Responses) -> tuple[Model, Responses]:
    """The model with the covariates' moments, and the responses with their centred terms."""
    if responses.covariates is None:
        return model, responses
    terms, values = Terms.learned(responses.covariates, responses.index)
    weights = np.ones(len(values)) if responses.weights is None else responses.weights
    groups = (
        np.zeros(len(values), np.intp) if responses.groups is None else responses.groups.numbers
    )
    means, covariances = [], []
    for rows in (groups == g for g in range(model.n_groups)):
        own, shares = values[rows], weights[rows] / max(weights[rows].sum(), 1e-300)
        # Taking one respondent's values away first leaves exact zeros where all have the same.
        first = own[shares.argmax()]
        means.append(first + shares @ (own - first))
        covariances.append((own - means[-1]).T * shares @ (own - means[-1]))
    moments = CovariateMoments(np.array(means), np.array(covariances))
    model = replace(model, terms=terms, covariates=moments)
    return model, replace(responses, terms=values - moments.means[groups])


def distinct_terms(sums: Floats, control: Control) -> NDArray[np.bool_]:
    """Those that the groups and the earlier terms do not determine; see `Sample.covariate_sums`."""
    totals = sums[:, 1:, :1]
    left = (sums[:, 1:, 1:] - totals * totals.mT / sums[:, :1, :1]).sum(axis=0)
    least, kept = (
        control.collinear_below * sums.sum(axis=0).diagonal()[1:],
        np.zeros(len(left), bool),
    )
    for p in range(len(left)):
        kept[p] = left[p, p] > least[p]
        left = left - np.outer(left[p], left[p]) / left[p, p] if kept[p] else left
    return kept


def about_covariates(record: Record) -> list[Finding]:
    """Warnings for the effects that are not identified."""
    if record.terms is None:
        return []
    is_free, messages = record.table.statuses["regression"][:, : len(record.factors)] > 0, []
    is_asked = is_free | True if record.terms.is_asked is None else record.terms.is_asked
    if aliased := [n for n, own in zip(record.terms.names, is_free, strict=True) if not own.any()]:
        others = "the groups and the earlier terms" if record.grouping else "the earlier terms"
        messages.append(
            f"The effects of {listing(aliased)} are NaN: each is constant, or is collinear with "
            f"{others}. The other effects are those without it. Take it out of "
            f"{arg.covariates}, and centre a variable before you take its powers."
        )
    is_held = record.parameters.traits.in_use & ~is_free.any(axis=0)
    is_held &= is_asked[is_free.any(axis=1)].any(axis=0)
    if is_free.any() and (held := [record.factors[k] for k in np.flatnonzero(is_held)]):
        messages.append(
            f"The covariates' effects on {listing(held)} are not identified, and are NaN: the "
            "slopes on that factor are nearly a combination of those on the others, as is usual "
            "beside a general factor. The other effects are differences from it. To get one for "
            "every factor, fit correlated factors without a general one."
        )
    return [(message, FitWarning) for message in messages]
