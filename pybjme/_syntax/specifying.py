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
    # The markers' rows are the items and then the traits. Their columns are the traits and then the
    # second-order factors.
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
    """The sign with which each item is named for each trait, shape (J, K).

    It is 0 for a slope that is not named or is fixed at zero. It is −1 for one that a mapping
    reverses, that is opposite to others or that is fixed below zero, and otherwise 1.
    """
    keys = np.zeros((responses.n_items, len(model.traits)))
    if model.is_mapping:
        items = item_columns(responses)
        for loading in model.loadings:
            k = model.traits.index(loading.left)
            for j, sign in model.items_of(loading, items):
                if keys[j, k] == -sign:
                    raise loading.refusal(f"{show(items.names[j])} is named in two ways. Keep one.")
                keys[j, k] = sign
        return keys
    for slope in parameters.of("loadings"):
        j, factor = slope.place
        cell = slope.cells[0]
        if factor.kind == "trait":
            keys[j, factor.number] = cell.sign if cell.value is None else np.sign(cell.value)
        elif cell.sign < 0:
            raise slope.statement.refusal("a facet's slopes cannot be made opposite to others.")
    return keys


def _first_indicators(parameters: NamedParameters, units: FactorUnits) -> tuple[tuple, ...]:
    """The place of the first non-zero loading of each trait or second-order factor without marker.

    lavaan would take these loadings for the markers.
    """
    marked = {factor for _, factor in units.markers}
    first_places: dict[Variable, tuple] = {}
    for loading in parameters.of("loadings", "second_order"):
        factor = loading.place[1]
        if factor.kind in ("trait", "second_order") and loading.cells[0].value != 0:
            first_places.setdefault(factor, loading.place)
    return tuple(place for factor, place in first_places.items() if factor not in marked)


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
    """Write a note for each part of the model that a user of lavaan could take otherwise."""
    notes = []
    if any(parameter.is_by_group for parameter in parameters):
        notes.append(f"The entries of each c() go to the groups {listing(parameters.groups, 20)}.")

    item_variances = parameters.of("item_variances")
    if any(cell.value is None for variance in item_variances for cell in variance.cells):
        notes.append(
            "An item's residual variance only scales its slopes and thresholds, so the lines that "
            "free one add no parameter."
        )
    if any(len(model.joined_by(pair)) > 2 for pair in model.pairs):
        notes.append(
            "Three items that all covary are one facet. Its slopes give any three covariances of "
            "which none or two are negative."
        )
    notes += _notes_on_whole_variances(parameters, binding)
    notes += _notes_on_free_correlations(model)

    n_style_slopes = sum(slope.place[1].kind == "style" for slope in parameters.of("loadings"))
    if 0 < n_style_slopes < n_items:
        notes.append("Acquiescence acts on all items, and not only on those that its line names.")
    return notes


def _notes_on_whole_variances(parameters: NamedParameters, binding: set[int]) -> list[str]:
    """Write a note for each variable that depends on others and has a constrained variance.

    The constraint holds for the whole variance here, and for the residual's in lavaan. A variance
    of 1 in the reference group alone only sets the unit, and gets no note.
    """
    regressed = {link.place[0] for link in parameters.of("paths", "second_order")}
    regressed |= {effect.place[1] for effect in parameters.of("regression")}
    notes = []
    for covariance in parameters.of("covariances"):
        first, second = covariance.place
        reference, *later = covariance.cells
        only_sets_unit = reference.value in (None, 1) and all(cell.value is None for cell in later)
        is_bound = any(cell.label in binding for cell in covariance.cells)
        if first == second and first in regressed and (is_bound or not only_sets_unit):
            notes.append(
                f"What the model says of the variance of {show(covariance.statement.left)} holds "
                "for its whole variance. lavaan would take it for that of the residual."
            )
    return notes


def _notes_on_free_correlations(model: NamedModel) -> list[str]:
    """Write one note, or none, on the unstated correlations that are free here but not in lavaan.

    In a model with covariates but no paths or outcomes, those are the correlations between a factor
    that is regressed and one that is not, where neither is under a second-order factor.
    """
    if not model.effects or model.paths or model.outcomes:
        return []
    under_another = {loading.right for loading in model.second_order_loadings}
    top_factors = [
        name for name in (*model.traits, *model.second_order) if name not in under_another
    ]
    regressed = {effect.left for effect in model.effects}
    stated = {frozenset((statement.left, statement.right)) for statement in model.having("~~")}
    pairs = [
        f"{first} ~~ {second}"
        for first in top_factors
        for second in top_factors
        if first in regressed and second not in regressed and {first, second} not in stated
    ]
    if not pairs:
        return []
    return [
        f"The correlations {listing(pairs)} are free. lavaan would fix them at zero, as "
        "only one factor of each is regressed."
    ]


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


def _check_thresholds(
    parameters: NamedParameters, binding: set[int], codebook: Codebook
) -> list[str]:
    """Return one warning, or none, on constrained thresholds that an unused answer has renumbered.

    Thresholds are counted among the answers that were given, so a fixed or tied one above a skipped
    answer may not be the one meant. Items without any two consecutive answers, as with the codes
    10, 20, 30, get no warning. A modifier on the threshold of a partial credit score that nobody
    chose is refused.
    """
    numbers, scale_ends = codebook.as_numbers()  # shapes (J, C) and (2, J)
    renumbered: dict[Hashable, None] = {}  # a set that keeps its order
    for threshold in parameters.of("intercepts"):
        j, c = threshold.place
        if (j, c) in codebook.unused_intercepts and not threshold.is_bare:
            raise threshold.statement.refusal(
                f"nobody chose that score of {show(codebook.items[j])}, so it has no such "
                "threshold."
            )
        is_constrained = any(
            cell.value is not None or cell.label in binding for cell in threshold.cells
        )
        # The steps from just below the scale up to the answer above this threshold.
        steps = np.diff(np.r_[scale_ends[0, j] - 1, numbers[j, : c + 2]])
        has_unit_step = (np.diff(numbers[j, : len(codebook.categories[j])]) == 1).any()
        if is_constrained and (steps > 1).any() and has_unit_step:
            renumbered[codebook.items[j]] = None
    if not renumbered:
        return []
    return [
        f"Nobody gave some answers to {listing(renumbered)}, and thresholds are counted among the "
        "answers that were given. Check that their fixed or equal thresholds are the ones meant."
    ]
