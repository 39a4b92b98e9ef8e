"""Covariates within a fit: their terms and moments, and what the user must be told.

A term is one numeric column that is made from the covariates, such as an indicator or a power. An
outcome is an observed variable that the factors predict, and is kept as a further term. There are G
groups and P terms. A `Finding` is a warning's text with its class.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._errors import FitWarning, InputError
from pybjme._fitting.diagnosis import Finding, WithCure
from pybjme._fitting.request import Model
from pybjme._kernels.layout import Floats
from pybjme._model.factor_model import ObservedMoments
from pybjme._model.normal import diagonals
from pybjme._model.table import ParameterTable
from pybjme._responses import Responses
from pybjme._responses.covariates import CovariateTerms
from pybjme._result.record import Record
from pybjme._wording import arg, listing


def with_covariates(
    model: Model, responses: Responses, outcomes: tuple[str, ...] = ()
) -> tuple[Model, Responses]:
    """Add the terms' moments to the model, and the centred terms to the responses.

    The moments are each group's weighted means and covariances. Each respondent's terms are centred
    on their group's means. Any `outcomes` are read as covariates, and are the last of the terms.
    """
    if responses.covariates is None:
        return model, responses
    terms, values = CovariateTerms.learned(responses.covariates, responses.index, outcomes)
    weights = np.ones(len(values)) if responses.weights is None else responses.weights
    groups = np.zeros(len(values), np.intp)
    if responses.groups is not None:
        groups = responses.groups.numbers
    means, covariances = [], []
    for g in range(model.n_groups):
        rows = groups == g
        group_values = values[rows]
        shares = weights[rows] / max(weights[rows].sum(), 1e-300)
        # Taking one respondent's values away first leaves exact zeros where all have the same.
        first = group_values[shares.argmax()]
        means.append(first + shares @ (group_values - first))
        covariances.append((group_values - means[-1]).T * shares @ (group_values - means[-1]))
    moments = ObservedMoments(np.array(means), np.array(covariances))
    model = replace(model, terms=terms, observed=moments)
    return model, replace(responses, terms=values - moments.means[groups])


def without_collinear(
    table: ParameterTable, sample: Sample, model: Model, control: Control
) -> ParameterTable:
    """The table with the effects of constant or collinear covariates fixed at zero.

    A term is collinear if the groups and the earlier terms determine it. An outcome that is
    collinear, or is constant in some group, raises an `InputError`.
    """
    if model.terms is None:
        return table
    is_distinct = distinct_terms(sample.covariate_sums, control)
    n_covariates = len(model.terms.covariates)
    if not is_distinct[n_covariates:].all():
        names = [model.terms.outcomes[o] for o in np.flatnonzero(~is_distinct[n_covariates:])]
        raise InputError(
            f"The outcome {listing(names)} is constant, or follows exactly from the groups, the "
            f"covariates and the other outcomes. Take it out of {arg.model:name}."
        )
    assert model.observed is not None
    is_constant = (diagonals(model.observed.covariances)[:, n_covariates:] == 0).any(axis=0)
    if is_constant.any():
        names = [model.terms.outcomes[o] for o in np.flatnonzero(is_constant)]
        raise InputError(
            f"The outcome {listing(names)} is the same for everyone in some group, which leaves it "
            "no variance there. Leave that group out, or merge it with another."
        )
    return table.with_statuses(
        regression=table.statuses["regression"] * is_distinct[:n_covariates, None]
    )


def distinct_terms(sums: Floats, control: Control) -> NDArray[np.bool_]:
    """Mark the terms that the groups and the earlier terms do not determine, shape (P,).

    `sums` (G, 1 + P, 1 + P) has each group's weighted sums of the products of (1, x). The terms are
    swept out of the within-group scatter in turn. One is distinct if it keeps more than
    `control.collinear_below` of its sum of squares.
    """
    totals = sums[:, 1:, :1]
    scatter = (sums[:, 1:, 1:] - totals * totals.mT / sums[:, :1, :1]).sum(axis=0)
    least = control.collinear_below * sums.sum(axis=0).diagonal()[1:]
    is_distinct = np.zeros(len(scatter), bool)
    for p in range(len(scatter)):
        if scatter[p, p] > least[p]:
            is_distinct[p] = True
            scatter = scatter - np.outer(scatter[p], scatter[p]) / scatter[p, p]
    return is_distinct


def about_covariates(record: Record) -> list[Finding]:
    """Warnings for covariates' effects that are not identified.

    One names the terms that are constant or collinear. The other names the factors whose slopes are
    nearly a combination of the other factors', so that no effect on them is estimated.
    """
    if record.terms is None:
        return []
    k = len(record.factors)
    messages: list[str] = []
    is_free = record.table.in_any_group("regression")[:, record.shown_variables]
    is_asked = record.terms.is_asked
    if is_asked is None:
        is_asked = np.ones(is_free.shape, bool)
    names = record.terms.covariates
    if aliased := [
        name for name, free_effects in zip(names, is_free, strict=True) if not free_effects.any()
    ]:
        option = arg.covariates if record.terms.is_asked is None else arg.model
        others = "the groups and the earlier terms" if record.grouping else "the earlier terms"
        messages.append(
            WithCure(
                f"The effects of {listing(aliased)} are NaN: each is constant, or is collinear "
                f"with {others}. The other effects are those without it.",
                f"Take it out of {option}, and centre a variable before you take its powers.",
            )
        )
    is_held = record.parameters.traits.in_use & ~is_free[:, :k].any(axis=0)
    is_held &= is_asked[is_free.any(axis=1), :k].any(axis=0)
    if is_free.any() and (held := [record.factors[f] for f in np.flatnonzero(is_held)]):
        messages.append(
            WithCure(
                f"The covariates' effects on {listing(held)} are not identified, and are NaN: the "
                "slopes on that factor are nearly a combination of those on the others, as is "
                "usual beside a general factor. The other effects are differences from it.",
                "To get one for every factor, fit correlated factors without a general one.",
            )
        )
    return [(message, FitWarning) for message in messages]
