"""What the user must be told about the fit of a model that they named in the option `model`.

There are J items, K traits and H second-order factors. A key is the sign that the user gave an item
in a scale. A marker is an indicator whose loading's sign sets its factor's direction. A `Finding`
is a warning's text with its class.
"""

from itertools import compress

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
    """Warnings for a named model.

    They are for loadings that oppose their keys, their markers or the fit that was the model, for
    second-order factors that are improper or not determined, and for defined figures that are not
    finite.
    """
    if record.table.named is None:
        return []
    is_of_fit = record.table.named.carried is not None
    messages = _about_carried_signs(record) if is_of_fit else _about_keys(record)
    messages += _about_markers(record) + _about_second_order(record) + _about_definitions(record)
    return [(message, FitWarning) for message in messages]


def _about_definitions(record: Record) -> list[str]:
    """A message that names the figures defined with `:=` whose estimates are not finite, if any."""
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
    """A message that names the loadings whose sign is opposite to their stated key, if any."""
    named = record.table.named
    traits = record.table.having("trait")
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
        f"those items were reversed already.{_perhaps_weak(record, is_opposed, pairs, traits)}"
    ]


def _about_carried_signs(record: Record) -> list[str]:
    """A message that names the scales' items whose signs are not as in the model's fit, if any."""
    named = record.table.named
    assert named is not None
    assert named.carried is not None
    signs = named.carried if record.table.has_general else named.carried[:, 1:]
    is_opposed = (record.parameters.traits.loadings * signs < 0) & (record.keys != 0)
    pairs = [
        f"{record.codebook.items[j]} on {record.factors[k]}" for j, k in np.argwhere(is_opposed)
    ]
    if not pairs:
        return []
    return [
        f"The loadings of {listing(pairs)} have the opposite sign to those of the fit in "
        f"{arg.model:name}. Each factor points as most of its items did there, and sum scores and "
        "alpha follow that fit's key. Check whether these items are coded the other way round."
        + _perhaps_weak(record, is_opposed, pairs, np.arange(len(record.factors)))
    ]


def _perhaps_weak(
    record: Record, is_opposed: np.ndarray, pairs: list[str], factors: np.ndarray
) -> str:
    """A further sentence if some loadings with the wrong sign are small, or else no text.

    The mask `is_opposed` has a column for each of the `factors`, and `pairs` names its entries.
    """
    limit = record.control.weak_loading
    is_small = np.abs(record.parameters.standardized[:, factors][is_opposed]) < limit
    if not is_small.any():
        return ""
    small = "these" if is_small.all() else listing(compress(pairs, is_small))
    return (
        f" A standardised loading under {limit:g} in size, as with {small}, may just be weak, and "
        "have that sign by chance."
    )


def _all_loadings(record: Record) -> np.ndarray:
    """The reference group's first- and second-order loadings as one block diagonal matrix.

    The rows are the items and then the traits, and the columns are the traits and then the
    second-order factors; shape (J + K, K + H).
    """
    table, parameters = record.table, record.parameters
    traits = table.having("trait")
    item_loadings = parameters.loadings[:, traits]
    trait_loadings = parameters.factors.second_order[0, traits, table.second_order_variables]
    return np.block(
        [
            [item_loadings, np.zeros((len(item_loadings), trait_loadings.shape[1]))],
            [np.zeros((len(traits),) * 2), trait_loadings],
        ]
    )


def _loading_name(record: Record, row: int, column: int) -> str:
    """The text "indicator on factor" for one loading.

    `row` counts the items and then the traits, and `column` the traits and then the second-order
    factors.
    """
    assert record.table.named is not None
    traits = [record.factors[k] for k in record.table.having("trait")]
    factors = [*traits, *record.table.named.second_order]
    return f"{[*record.codebook.items, *traits][row]} on {factors[column]}"


def _about_markers(record: Record) -> list[str]:
    """A message that names the markers whose loadings have the wrong sign, if any."""
    assert record.table.named is not None
    is_opposed = _all_loadings(record) * record.table.named.markers < 0
    if not is_opposed.any():
        return []
    pairs = [_loading_name(record, *place) for place in np.argwhere(is_opposed).tolist()]
    return [
        f"The loadings of {listing(pairs)} have the opposite sign to their markers. Either a "
        f"marker hardly loads, or the fixed values and labels of {arg.model:name} suit the data "
        "only with its factor turned round. Check their signs, and take a strong item for a marker."
    ]


def _about_second_order(record: Record) -> list[str]:
    """Messages for second-order factors that are improper or not determined.

    One names the traits with a negative residual variance. The other names those with a
    second-order loading in which no correlation of the factors has a derivative as large as
    `_FLAT`.
    """
    table, factors = record.table, record.parameters.factors
    messages = []
    is_under = table.is_present("second_order").any(axis=(0, 2))
    if not is_under.any():
        return []
    is_improper = (factors.moments.residuals < 0).any(axis=0)
    if is_improper.any():
        names = listing(record.factors[k] for k in np.flatnonzero(is_improper))
        messages.append(
            f"The second-order factors explain more than all the variance of {names}, which is "
            "no proper solution. Let the factors correlate freely, or relate two with ~~."
        )
    steps = ComplexSteps(record.numbering)
    correlation_derivatives = derivative(as_correlations(steps.taken(factors).marginal.covariances))
    flat_parameters = steps.numbers[np.abs(correlation_derivatives).max(axis=(2, 3)).T < _FLAT]
    is_flat = np.isin(record.numbering["second_order"], flat_parameters[flat_parameters >= 0]).any(
        axis=(0, 2)
    )
    if is_flat.any():
        names = listing(record.factors[k] for k in np.flatnonzero(is_flat))
        messages.append(
            f"The second-order loadings of {names} are not determined, as the factors beside them "
            "load near zero. That happens if the factors do not correlate, or if equal loadings "
            "meet a negative correlation. Let them correlate freely, or turn one by a marker."
        )
    return messages


def direction_notes(record: Record, specification: Specification | None) -> tuple[str, ...]:
    """A note for the factors whose first indicator loads negatively, if any.

    lavaan goes by the first indicator, and would turn those factors round.
    """
    if specification is None or not specification.first_indicators:
        return ()
    loadings = _all_loadings(record)
    n_items, n_traits = specification.named.keys.shape
    places = []
    for indicator, factor in specification.first_indicators:
        if isinstance(indicator, Variable):  # a trait, under a second-order factor
            places.append((n_items + indicator.number, n_traits + factor.number))
        else:
            places.append((indicator, factor.number))
    pairs = [_loading_name(record, *place) for place in places if loadings[place] < 0]
    if not pairs:
        return ()
    return (
        f"The first loading is negative for {listing(pairs)}. lavaan would turn such a factor "
        "round, with its correlations and effects. For that, write 1* before its first indicator.",
    )
