"""From a named model and the data to its `Specification`, with notes on how it was read.

J is the number of items, and K that of the traits, which are the ordinary first-order factors. A
named parameter has one cell for each group, and `cells[0]` is the reference group's. A cell's
`value` is None unless it is fixed, and its `label` is 0 for none. The `place` of a slope is (item,
factor). A *marker* is a slope that sets its factor's direction. `binding` has the numbers of the
labels that join two parameters or occur in a definition (:=).
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pybjme._kernels.layout import Floats
from pybjme._model.specification import Specification, Variable
from pybjme._model.table import NamedStructure
from pybjme._responses import Codebook, Responses
from pybjme._responses.covariates import CovariateTerms
from pybjme._responses.responses import item_columns
from pybjme._syntax.collecting import Collector
from pybjme._syntax.entries import (
    default_correlations,
    factor_entries,
    item_entries,
    refuse_loops,
    refuse_other_meanings,
)
from pybjme._syntax.named_model import NamedModel
from pybjme._syntax.parameters import NamedParameters
from pybjme._syntax.units import FactorUnits
from pybjme._wording import listing, show


class Specified(NamedTuple):
    """A model's specification, with the notes and warnings that tell the user how it was read."""

    specification: Specification
    notes: list[str]
    warnings: list[str]


def slope_pattern(model: NamedModel, responses: Responses, cross_loadings: bool) -> Floats:
    """The traits' slopes in the reference group, as the option `pattern` has them; shape (J, K).

    A named slope is 1, or 0 if it is fixed at zero. All others are 0, or with `cross_loadings` NaN,
    which lets the data decide.
    """
    items = item_columns(responses)
    pattern = np.full((len(items.names), len(model.traits)), np.nan if cross_loadings else 0)
    for loading in model.loadings:
        if loading.left in model.traits:
            rows = [j for j, _ in model.items_of(loading, items)]
            pattern[rows, model.traits.index(loading.left)] = loading.value != 0
    return pattern


def specify(
    model: NamedModel,
    responses: Responses,
    facets: tuple[Hashable, ...],
    terms: CovariateTerms | None,
) -> Specified:
    """Turn all statements into entries of the parameter table, or refuse one by its line.

    The groups and categories of `responses` must be final. `facets` has the names of the facets
    that are given, and `terms` the columns of the covariates and outcomes.
    """
    collected = Collector(model, responses, facets, terms)
    parameters, variables = collected.parameters, collected.variables
    refuse_loops(parameters, variables)
    units = FactorUnits(parameters, variables)
    parameters.settle(model.having("=="))
    units.settle_variances()
    definitions = parameters.definitions(model.having(":="))
    binding = parameters.binding_labels(definitions)
    refuse_other_meanings(parameters, binding)
    _refuse_shared_style_label(parameters, definitions)

    entries = (
        *item_entries(parameters),
        *default_correlations(model, variables),
        *factor_entries(parameters, bool(model.effects)),
    )
    named = NamedStructure.of_keys(
        _signed_keys(model, parameters, responses), model.is_mapping, tuple(model.second_order)
    )
    n_items, n_traits = named.keys.shape
    for (row, factor), value in units.markers.items():
        if factor.kind == "trait":
            named.markers[row, factor.number] = np.sign(value)
        elif factor.kind == "second_order":
            named.markers[n_items + row.number, n_traits + factor.number] = np.sign(value)
    named = named._replace(labels=tuple(parameters.labels), definitions=definitions)

    first_indicators = () if model.is_mapping else _first_indicators(parameters, units)
    notes = [*units.notes, *_notes(model, parameters, binding, responses.n_items)]
    notes += _notes_on_definitions(parameters, definitions)
    specification = Specification(named, entries, len(model.outcomes), first_indicators)
    return Specified(
        specification, notes, _check_thresholds(parameters, binding, responses.codebook)
    )


def _signed_keys(model: NamedModel, parameters: NamedParameters, responses: Responses) -> Floats:
    """1 for a named slope, and −1 if it is reversed, opposite to others or fixed below zero."""
    keys, items = np.zeros((responses.n_items, len(model.traits))), item_columns(responses)
    for own in model.loadings if model.is_mapping else ():
        for j, sign in model.items_of(own, items):
            if keys[j, model.traits.index(own.left)] == -sign:
                raise own.refusal(f"{show(items.names[j])} is named in two ways. Keep one.")
            keys[j, model.traits.index(own.left)] = sign
    for slope in () if model.is_mapping else parameters.of("loadings"):
        (j, factor), cell = slope.place, slope.cells[0]
        if factor.kind == "trait":
            keys[j, factor.number] = cell.sign if cell.value is None else np.sign(cell.value)
        elif cell.sign < 0:
            raise slope.statement.refusal("a facet's slopes cannot be made opposite to others.")
    return keys


def _first_indicators(parameters: NamedParameters, units: FactorUnits) -> tuple[tuple, ...]:
    """The places of the loadings that lavaan would take for markers, where the model has none."""
    marked, firsts = {factor for _, factor in units.markers}, dict[Variable, tuple]()
    for own in parameters.of("loadings", "second_order"):
        factor = own.place[1]
        if factor.kind in ("trait", "second_order") and own.cells[0].value != 0:
            firsts.setdefault(factor, own.place)
    return tuple(place for factor, place in firsts.items() if factor not in marked)


def _refuse_shared_style_label(parameters: NamedParameters, definitions: tuple) -> None:
    """Refuse a label of a slope on acquiescence that another parameter or a definition uses.

    That slope is no entry of the table, so nothing can refer to its label.
    """
    style_slopes = [
        parameter for parameter in parameters.of("loadings") if parameter.place[1].kind == "style"
    ]
    style_labels = {parameter.cells[0].label for parameter in style_slopes} - {0}
    other_labels = {
        cell.label
        for parameter in parameters
        if parameter not in style_slopes
        for cell in parameter.cells
    }
    if style_labels & (other_labels | parameters.used_labels(definitions)):
        raise style_slopes[0].statement.refusal(
            "the label of acquiescence cannot be used elsewhere."
        )


def _notes(
    model: NamedModel, parameters: NamedParameters, binding: set[int], n_items: int
) -> list[str]:
    """Where the model could be taken to mean something else."""
    notes = []
    if any(own.is_by_group for own in parameters):
        notes.append(f"The entries of each c() go to the groups {listing(parameters.groups, 20)}.")

    if any(cell.value is None for own in parameters.of("item_variances") for cell in own.cells):
        notes.append(
            "An item's residual variance only scales its slopes and thresholds, so the lines that "
            "free one add no parameter."
        )
    if any(len(model.joined_by(own)) > 2 for own in model.pairs):
        notes.append(
            "Three items that all covary are one facet. Its slopes give any three covariances of "
            "which none or two are negative."
        )

    links = parameters.of("paths", "second_order")
    regressed = {own.place[0] for own in links} | {p.place[1] for p in parameters.of("regression")}
    for own in parameters.of("covariances"):
        later = own.cells[1:]
        is_unit = own.cells[0].value in (None, 1) and all(cell.value is None for cell in later)
        is_bound = any(cell.label in binding for cell in own.cells)
        if own.place[0] == own.place[1] and own.place[0] in regressed and (is_bound or not is_unit):
            notes.append(
                f"What the model says of the variance of {show(own.statement.left)} holds for its "
                "whole variance. lavaan would take it for that of the residual."
            )

    if model.effects and not (model.paths or model.outcomes):
        under = {own.right for own in model.second_order_loadings}
        tops = [name for name in (*model.traits, *model.second_order) if name not in under]
        on_covariates = {own.left for own in model.effects}
        stated = {frozenset((own.left, own.right)) for own in model.having("~~")}
        pairs = [
            f"{one} ~~ {other}"
            for one in tops
            for other in tops
            if one in on_covariates and other not in on_covariates and {one, other} not in stated
        ]
        if pairs:
            notes.append(
                f"The correlations {listing(pairs)} are free. lavaan would fix them at zero, as "
                "only one factor of each is regressed."
            )

    n_agreeing = sum(own.place[1].kind == "style" for own in parameters.of("loadings"))
    if 0 < n_agreeing < n_items:
        notes.append("Acquiescence acts on all items, and not only on those that its line names.")
    return notes


def _notes_on_definitions(parameters: NamedParameters, definitions: tuple) -> list[str]:
    """Write one note, or none, on the labels in definitions whose value differs among the groups.

    That happens to a single label on a correlation or on a second-order loading. The definition
    then uses the reference group's value.
    """
    used = parameters.used_labels(definitions)
    names = [
        parameter.statement.label
        for parameter in parameters
        if parameter.cells[0].label in used and not parameter.is_by_group
        if parameter.cells[0].label != parameter.cells[-1].label
    ]
    if not names:
        return []
    return [
        f"Each group has its own value of {listing(dict.fromkeys(names))}, and the definitions use "
        "that of the reference group. To use the others, give a label for each, as in c(r1, r2)."
    ]


def _check_thresholds(parameters: NamedParameters, binding: set[int], book: Codebook) -> list[str]:
    """A warning for fixed or equal thresholds of items that lack an answer of their scale."""
    values, ends = book.as_numbers()
    shifted: dict[Hashable, None] = {}  # a set that keeps its order
    for own in parameters.of("intercepts"):
        j, c = own.place
        if (j, c) in book.unused_intercepts and not own.is_bare:
            raise own.statement.refusal(
                f"nobody chose that score of {show(book.items[j])}, so it has no such threshold."
            )
        is_constrained = any(cell.value is not None or cell.label in binding for cell in own.cells)
        steps = np.diff(np.r_[ends[0, j] - 1, values[j, : c + 2]])
        if (
            is_constrained
            and (steps > 1).any()
            and (np.diff(values[j, : len(book.categories[j])]) == 1).any()
        ):
            shifted[book.items[j]] = None
    if not shifted:
        return []
    return [
        f"Nobody gave some answers to {listing(shifted)}, and thresholds are counted among the "
        "answers that were given. Check that their fixed or equal thresholds are the ones meant."
    ]
