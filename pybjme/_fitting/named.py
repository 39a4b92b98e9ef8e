"""What the user must be told about the fit of a model that they named."""

import numpy as np

from pybjme._errors import FitWarning
from pybjme._fitting.diagnosis import Finding
from pybjme._model.factor_derivatives import ComplexSteps, derivative
from pybjme._model.normal import as_correlations
from pybjme._model.specification import Specification, Variable
from pybjme._result.record import Record
from pybjme._result.regression import defined
from pybjme._wording import arg, listing

# Loadings that move no correlation by more than this multiple of their own change are at a zero.
_FLAT = 0.05


def about_named(record: Record) -> list[Finding]:
    """Warnings for loadings that oppose their keys or markers, and for improper second orders."""
    if record.table.named is None:
        return []
    messages = [*_about_keys(record), *_about_markers(record), *_about_second_order(record)]
    messages += _about_definitions(record)
    return [(message, FitWarning) for message in messages]


def _about_definitions(record: Record) -> list[str]:
    assert record.table.named is not None
    definitions = record.table.named.definitions
    if not definitions:
        return []
    names = [definitions[n].name for n in np.flatnonzero(~np.isfinite(defined(record)))]
    if not names:
        return []
    return [
        f"The defined figures {listing(names)} are not finite. They rest on a parameter that is "
        "not identified, divide by zero, or take the root or the logarithm of a negative estimate."
    ]


def _about_keys(record: Record) -> list[str]:
    named, traits = record.table.named, record.table.having("trait")
    assert named is not None
    is_opposed = named.is_signed & (record.parameters.loadings[:, traits] * named.keys < 0)
    pairs = [
        f"{record.codebook.items[j]} on {record.factors[traits[k]]}"
        for j, k in np.argwhere(is_opposed)
    ]
    if not pairs:
        return []
    return [
        f"The loadings of {listing(pairs)} have the opposite sign to their keys in "
        f"{arg.model:name}. Sum scores and alpha follow the keys, so check them, and whether "
        "those items were reversed already."
    ]


def _all_loadings(record: Record) -> np.ndarray:
    """The reference group's loadings of the items and then the traits; shape (J + K, K + H)."""
    table, parameters = record.table, record.parameters
    traits, higher = (
        table.having("trait"),
        slice(table.n_factors, table.n_variables - table.n_outcomes),
    )
    of_items, of_traits = (
        parameters.loadings[:, traits],
        parameters.factors.second_order[0, traits, higher],
    )
    return np.block(
        [
            [of_items, np.zeros((len(of_items), of_traits.shape[1]))],
            [np.zeros((len(traits),) * 2), of_traits],
        ]
    )


def _pair(record: Record, row: int, column: int) -> str:
    """The name of one of `_all_loadings`."""
    assert record.table.named is not None
    traits = [record.factors[k] for k in record.table.having("trait")]
    factors = [*traits, *record.table.named.second_order]
    return f"{[*record.codebook.items, *traits][row]} on {factors[column]}"


def _about_markers(record: Record) -> list[str]:
    assert record.table.named is not None
    is_opposed = _all_loadings(record) * record.table.named.markers < 0
    if not is_opposed.any():
        return []
    pairs = [_pair(record, *place) for place in np.argwhere(is_opposed).tolist()]
    return [
        f"The loadings of {listing(pairs)} have the opposite sign to their markers. Either a "
        f"marker hardly loads, or the fixed values and labels of {arg.model:name} suit the data "
        "only with its factor turned round. Check their signs, and take a strong item for a marker."
    ]


def _about_second_order(record: Record) -> list[str]:
    table, factors, messages = record.table, record.parameters.factors, []
    is_under = table.is_present("second_order").any(axis=(0, 2))
    if not is_under.any():
        return []
    if (is_improper := (factors.moments.residuals < 0).any(axis=0)).any():
        names = listing(record.factors[k] for k in np.flatnonzero(is_improper))
        messages.append(
            f"The second-order factors explain more than all the variance of {names}, which is "
            "no proper solution. Let the factors correlate freely, or relate two with ~~."
        )
    steps = ComplexSteps(record.numbering)
    moves = derivative(as_correlations(steps.taken(factors).marginal.covariances))
    flat = steps.numbers[np.abs(moves).max(axis=(2, 3)).T < _FLAT]
    is_flat = np.isin(record.numbering["second_order"], flat[flat >= 0]).any(axis=(0, 2))
    if is_flat.any():
        names = listing(record.factors[k] for k in np.flatnonzero(is_flat))
        messages.append(
            f"The second-order loadings of {names} are not determined, as the factors beside them "
            "load near zero. That happens if the factors do not correlate, or if equal loadings "
            "meet a negative correlation. Let them correlate freely, or turn one by a marker."
        )
    return messages


def direction_notes(record: Record, specification: Specification | None) -> tuple[str, ...]:
    """For the factors that lavaan, which goes by the first indicator, would turn round."""
    if specification is None or not specification.first_indicators:
        return ()
    loadings, (n_items, n_traits) = _all_loadings(record), specification.named.keys.shape
    places = [
        (n_items + row.number, n_traits + factor.number)
        if isinstance(row, Variable)
        else (row, factor.number)
        for row, factor in specification.first_indicators
    ]
    pairs = [_pair(record, *place) for place in places if loadings[place] < 0]
    if not pairs:
        return ()
    return (
        f"The first loading is negative for {listing(pairs)}. lavaan would turn such a factor "
        "round, with its correlations and effects. For that, write 1* before its first indicator.",
    )
