"""Which items have shifted from wave to wave, in a model that holds them all equal.

An item is tested at all its later waves at once, in the directions of `score_tests.py` and for
a further shift in each group. One that has shifted also moves the traits' means, and so makes all
others look shifted. So the clearest is freed before the others are tested again, and the scale is
that of the majority. An *instance* is one of the J items at one wave.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._assessment.effect_sizes import changes_of_answers
from pybjme._assessment.score_tests import (
    ItemQuadratic,
    in_directions,
    item_directions,
    stepwise_tests,
    with_adjusted,
)
from pybjme._control import Control
from pybjme._engine.passes import Iterate, nodes_needed
from pybjme._engine.sample import Sample
from pybjme._integration.correction import exact_sums
from pybjme._integration.expected import expected_information
from pybjme._integration.rule_choice import GradientRule
from pybjme._integration.uncertainty import information_subsample
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain, item_numbers
from pybjme._model.parameters import Parameters
from pybjme._model.table import FREE, Marks, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of, to_vector
from pybjme._model.waves import WaveLayout, shifted_items
from pybjme._refinement.exact_gradient import PosteriorGradient
from pybjme._refinement.pipeline import Refined
from pybjme._responses.survey import design_df


def find_shifts(
    sample: Sample,
    layout: WaveLayout,
    equal: Refined,
    may_shift: Marks,
    refit: Callable[[Parameters, Marks], Refined],
    control: Control,
) -> tuple[Refined, Floats]:
    """Return the fit in which the shifted items are free, and each item's test, shape (J, 4).

    `equal` holds all items equal, and `refit` frees some, from a start. A test has χ², its degrees
    of freedom, the p value and the adjusted one, and is NaN unless the item `may_shift`.
    """
    has_slope = layout.of_firsts(equal.parameters.traits.loadings != 0)
    may_shift = may_shift & layout.repeated
    error_df = design_df(sample.survey, equal.table.n_terms)
    n_repeated = int(layout.repeated.sum())
    tests = np.full((len(may_shift), 3), np.nan)
    fit, is_freed = equal, np.zeros(len(may_shift), bool)
    while fit.converged and (is_held := may_shift & ~is_freed).any():
        quadratic = _quadratic_model(sample, layout, fit, is_held, control)
        is_new = np.zeros(len(may_shift), bool)
        tests[is_held], is_new[is_held] = stepwise_tests(
            quadratic, error_df, control.flag_level, int(is_freed.sum()), n_repeated
        )
        is_new = _leaving_a_scale(layout, has_slope, is_freed, is_new, tests[:, 0])
        if not is_new.any():
            break
        is_freed |= is_new
        fit = refit(fit.parameters, is_freed)

    # A change that is too small to count as DIF is held equal again.
    sizes = shift_sizes(layout, fit.parameters, control.smallest_effect)
    is_large = np.bincount(layout.items, sizes != 0) > 0
    if (is_freed & ~is_large).any():
        fit = refit(equal.parameters, is_freed & is_large) if is_large.any() else equal
    return fit, with_adjusted(tests)


def shift_sizes(layout: WaveLayout, parameters: Parameters, smallest: float = 0.0) -> Floats:
    """How much each instance's expected answer differs from that by the item's earliest one; (I,).

    It is the mean absolute difference with the sign of the mean one, in the group where that is
    largest. It is zero unless it exceeds that of a shift by `smallest` standard deviations of the
    latent response.
    """
    firsts, n_dense = layout.firsts[layout.items], parameters.n_dense
    by_group = []
    for model in map(parameters.of_group, range(parameters.n_groups)):
        slopes = layout.of_firsts(model.loadings[:, :n_dense])
        loadings = np.hstack([layout.spread(slopes), model.loadings[:, n_dense:]])
        held = replace(model, loadings=loadings, intercepts=model.intercepts[firsts])
        differs = (held.item_values_by_group[0] != model.item_values_by_group[0]).any(axis=1)
        by_group.append(changes_of_answers(held, model, differs, np.ones(1), smallest))
    sizes = np.array(by_group)
    return sizes[np.abs(sizes).argmax(axis=0), np.arange(len(firsts))]


def most_freed(layout: WaveLayout, has_slope: Marks) -> NDArray[np.intp]:
    """How many of each trait's repeated items may be freed, which is under half; shape (K,)."""
    return (has_slope[layout.repeated].sum(axis=0) - 1) // 2


def _leaving_a_scale(
    layout: WaveLayout, has_slope: Marks, is_freed: Marks, is_new: Marks, chi_squares: Floats
) -> Marks:
    """Those of the items `is_new` that can be freed too, the clearest first.

    More than half of each trait's repeated items must stay equal, and still link its waves.
    """
    origins = layout.origins(has_slope)
    is_spared = is_freed.copy()
    for j in sorted(np.flatnonzero(is_new), key=lambda j: -chi_squares[j]):
        is_spared[j] = True
        is_minority = has_slope[is_spared].sum(axis=0) <= most_freed(layout, has_slope)
        are_linked = np.array_equal(layout.origins(has_slope & ~is_spared[:, None]), origins)
        is_spared[j] = are_linked and is_minority[has_slope[j]].all()
    return is_spared & is_new


def _quadratic_model(
    sample: Sample, layout: WaveLayout, fit: Refined, is_held: Marks, control: Control
) -> ItemQuadratic:
    """The log-likelihood in the directions of the later instances of the items `is_held`."""
    parameters = fit.parameters
    is_later = np.arange(len(layout.items)) != layout.firsts[layout.items]
    instances = np.flatnonzero(is_later & is_held[layout.items])
    untied = _opened(fit.table, instances)
    chain = Chain(parameters, untied, numbering_of(untied, parameters))

    # Each of the chain's parameters but the new shifts is one that the fit estimated, which several
    # may be.
    numbering = numbering_of(fit.table, parameters)
    estimated = to_vector(numbering, chain.numbering).astype(np.intp)
    known = np.flatnonzero(estimated >= 0)
    shape = chain.n_parameters, count_parameters(numbering)
    of_estimates = sparse.csr_array((np.ones(len(known)), (known, estimated[known])), shape)
    # A freed instance that lacks a category has parameters on their bounds, which are held there.
    is_freed = shifted_items(layout, fit.table)[layout.items]
    is_on_bound = is_freed & ((sample.counts > 0).sum(axis=1) < parameters.n_categories)
    on_bounds = np.r_[
        item_numbers(numbering)[is_on_bound].flat, numbering["dif"][:, is_on_bound].flat
    ]
    of_estimates = of_estimates[:, np.setdiff1d(np.arange(shape[1]), on_bounds)]

    directions, owners = item_directions(parameters, instances.tolist(), chain)
    in_groups = chain.numbering["dif"][:, instances, parameters.n_factors]
    identity = sparse.eye_array(chain.n_parameters, format="csr")
    directions = sparse.hstack([directions, identity[:, in_groups[in_groups >= 0]]], "csr")
    owners = np.r_[owners, instances[np.nonzero(in_groups >= 0)[1]]]

    # With the observed information, small samples would often list an item that has not shifted.
    rows = information_subsample(sample, parameters, chain.n_parameters, control)
    expected = sample.on_rows(rows, expected_information, parameters, chain, shape[1], control)
    gradient = _exact_gradient(sample, parameters, untied, chain, control)
    columns = of_estimates, directions
    quadratic = in_directions(sample, parameters, chain, gradient, expected, columns, {}, control)
    return ItemQuadratic(*quadratic, layout.items[owners])


def _exact_gradient(
    sample: Sample, parameters: Parameters, table: ParameterTable, chain: Chain, control: Control
) -> Floats:
    """The gradient in the parameters of `table`, by the rule that gave the estimates."""
    rule = GradientRule.first(sample, parameters, control).adapted(sample, parameters, control)
    n_nodes = nodes_needed(sample, parameters, control)
    by_group = exact_sums(sample, Iterate(parameters), n_nodes, rule)[1]
    return PosteriorGradient(sample, sample, table, chain.numbering, control).at(
        parameters, by_group
    )


def _opened(table: ParameterTable, instances: NDArray[np.intp]) -> ParameterTable:
    """The table with only the stable parts still tied, and these `instances` shifted by group."""
    slopes = table.labels["loadings"] * (np.array(table.roles) == "facet")
    labels = {"loadings": slopes, "intercepts": 0 * table.labels["intercepts"]}
    effects = table.statuses["dif"].copy()
    effects[1:, instances, table.n_factors] = FREE
    return replace(table, labels=table.labels | labels).with_statuses(dif=effects)
