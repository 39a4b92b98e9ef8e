"""Bringing a start into line with the fixed values, the ties and the structure of a table.

Notation: G groups, J items, K factors and C categories at most. The *variables* of the factors'
model are the K factors, then any second-order factors, and then any outcomes. A *block* is one
named array of parameters. A table is *named* if it comes from the option `model`, and *structured*
if the factors' means and covariances follow from other parameters or are constrained. A model of
the factors is *proper* if its correlation matrix has no eigenvalue under a small limit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import FACTOR_BLOCKS, ITEM_BLOCKS
from pybjme._model.factor_model import FactorModel
from pybjme._model.frame import FIXED_CLASS, equality_classes, fixed_item_values
from pybjme._model.normal import CrossProducts, diagonals, outer_products
from pybjme._model.parameters import Parameters
from pybjme._model.specification import GivenStart
from pybjme._model.table import FIXED, ParameterTable
from pybjme._model.vector import from_vector, number_parameters, to_vector
from pybjme._refinement.item_models import OriginTerms
from pybjme._refinement.structured_step import FactorSums, StructuredStep
from pybjme._wording import arg

_SCORING_STEPS = 4  # EM goes on from there
_SECOND_ORDER_LOADING = 0.4  # small enough to leave any factor a residual variance
_GAPS = (0.1, 0.001, 1e-6)  # between neighbouring intercepts: the widest that fits is kept
_TRACE_OF_SLOPE = 1e-3  # a slope that is exactly zero would count as dropped
_SMALLEST_INCREMENT = 1e-3  # of the share in which fixed relations are brought in


def constrained_start(
    start: Parameters,
    table: ParameterTable,
    sizes: Floats,
    control: Control,
    given: Sequence[GivenStart] = (),
) -> Parameters:
    """Return starting values near `start` that obey the table, for groups of these `sizes` (G,).

    Only a named table changes anything. `given` holds the user's starting values. Those for the
    factors are ignored if they would leave the factors' model improper.
    """
    if table.named is None:
        return start
    start = _on_scale_of_fixed_items(start, table)
    start = _with_given_values(start, table, given, ITEM_BLOCKS)
    start = _with_item_constraints(start, table)
    if table.is_structured:
        start = _with_fitted_structure(start, table, sizes, control, given)
        return _with_constraints_imposed(start, table, ITEM_BLOCKS)
    as_given = _with_given_values(start, table, given, FACTOR_BLOCKS)
    return as_given if as_given.factors.is_proper(control.smallest_eigenvalue) else start


def _on_scale_of_fixed_items(start: Parameters, table: ParameterTable) -> Parameters:
    """Move the factors' units and origins so that wholly fixed items are near their fixed values.

    The start has standard factors, and EM is slow to carry all other items to another scale. A unit
    is the ratio of the summed slopes, and the origin fits the intercepts by least squares. Only
    those move that the reference group estimates.

    The other slopes on those factors start near zero, so that the fixed items alone give the first
    posteriors. Forms without a common item could otherwise start, and end, turned round.
    """
    items = table.wholly_fixed
    if not items.any():
        return start
    k = table.n_factors
    slopes = table.values["loadings"][items]
    start_sums = np.abs(start.loadings[items] * (slopes != 0)).sum(axis=0)
    has_unit = (table.statuses["covariances"][0].diagonal()[:k] != FIXED) & (start_sums > 0)
    units = np.divide(np.abs(slopes).sum(axis=0), start_sums, out=np.ones(k), where=has_unit)

    # On the new scale the factors are (θ − origin) / unit, which adds aᵀ origin to every η.
    exists = start.has_intercept[items] & ~np.isnan(table.values["intercepts"][items])
    has_origin = table.statuses["means"][0, :k] != FIXED
    moves = (slopes / units * has_origin)[:, None] * start.kinds.eta_multiples[items, :, None]
    gaps = table.values["intercepts"][items] - start.intercepts[items]
    origin = np.linalg.lstsq(moves[exists], gaps[exists])[0]

    prior = start.prior
    moments = (prior.means - origin) / units, prior.covariances / np.outer(units, units)
    rescaled = replace(start.restandardized(origin, units), factors=FactorModel.saturated(*moments))
    is_set = slopes.any(axis=0) & (np.array(table.roles) != "facet")
    loadings = rescaled.loadings * np.where(is_set, _TRACE_OF_SLOPE, 1)
    return replace(rescaled, loadings=loadings).with_observed(start.observed)


def _with_given_values(
    start: Parameters, table: ParameterTable, given: Sequence[GivenStart], names: Sequence[str]
) -> Parameters:
    """Write the user's starting values into the blocks `names`, except where a value is fixed."""
    if not given:
        return start
    blocks = {name: start.blocks[name].copy() for name in names}
    for block, place, value in given:
        if block in blocks and table.statuses[block][place] != FIXED:
            blocks[block][place] = value
    return start.with_blocks(blocks)


def _with_constraints_imposed(
    start: Parameters, table: ParameterTable, names: Sequence[str]
) -> Parameters:
    """In the blocks `names`, set fixed parameters to their values and tied ones to their first."""
    is_estimated = {name: table.statuses[name] != FIXED for name in names}
    numbering = number_parameters(table, is_estimated)
    return from_vector(to_vector(start.blocks, numbering), start, table, numbering)


def _with_item_constraints(start: Parameters, table: ParameterTable) -> Parameters:
    """Make the items' parameters obey a named table.

    Slopes that share a label get the mean of their sizes, with the signs of the items' keys.
    Tied intercepts get their mean, as far as that leaves each item's intercepts in order.
    """
    assert table.named is not None
    slopes = start.loadings.copy()
    keys = np.ones(start.loadings.shape)  # −1 for a reversed item
    keys[:, table.having("trait")] = table.named.keys
    labels = table.shared_labels["loadings"]
    for label in np.unique(labels[labels > 0]):
        items, factors = np.nonzero(labels == label)
        keyed_slopes = slopes[items, factors] * keys[items, factors]
        direction = -1 if keyed_slopes[factors == factors.min()].sum() < 0 else 1
        slopes[items, factors] = direction * keys[items, factors] * np.abs(keyed_slopes).mean()
    start = _with_constraints_imposed(replace(start, loadings=slopes), table, ("loadings",))

    if not start.kinds.are_valid(start.intercepts).all() or table.constrained_items.any():
        by_group = _ordered_intercepts(start, table)
        dif = start.dif.copy()
        dif[:, :, start.n_factors + 1 :] = by_group - by_group[0]
        start = replace(start, intercepts=by_group[0], dif=np.where(table.by_group, dif, start.dif))
    return _with_constraints_imposed(start, table, ITEM_BLOCKS)


def _ordered_intercepts(start: Parameters, table: ParameterTable) -> Floats:
    """Return each group's intercepts (G, J, C − 1), as near to the start's as the table allows.

    Fixed intercepts take their values, and a class of equal ones begins at its mean. The classes
    are then moved until each item's intercepts fall by a gap, if its family needs that. It raises
    an `InputError` if the fixed values and the ties admit no such order.
    """
    k = table.n_factors
    classes = equality_classes(table)[:, :, k:]
    fixed_values = fixed_item_values(table)[:, :, k:]
    is_fixed = classes == FIXED_CLASS
    # Each fixed value becomes a class by itself.
    classes = np.where(is_fixed, -1 - np.arange(classes.size).reshape(classes.shape), classes)
    class_of = np.unique(classes, return_inverse=True)[1].reshape(classes.shape)
    wanted = np.where(is_fixed, fixed_values, start.intercepts)
    class_means = np.bincount(class_of.ravel(), wanted.ravel()) / np.bincount(class_of.ravel())
    is_fixed_class = np.bincount(class_of.ravel(), is_fixed.ravel()) > 0

    # A family that rejects rising intercepts needs them in falling order.
    rising = np.tile(np.arange(classes.shape[2], dtype=float), (classes.shape[1], 1))
    must_fall = start.has_intercept[:, 1:] & ~start.kinds.are_valid(rising)[:, None]
    higher = class_of[:, :, :-1][:, must_fall].ravel()
    lower = class_of[:, :, 1:][:, must_fall].ravel()
    for gap in _GAPS:
        # First cap each class by the fixed values above it, and then raise it over those below.
        ceilings = _lowered(np.where(is_fixed_class, class_means, np.inf), higher, lower, gap)
        values = -_lowered(-np.minimum(class_means, ceilings), lower, higher, gap)
        is_ordered = (values[higher] - values[lower] > gap / 2).all()
        if is_ordered and np.array_equal(values[is_fixed_class], class_means[is_fixed_class]):
            return values[class_of]
    raise InputError(
        f"The fixed and equal thresholds of {arg.model:name} cannot all hold together, as each "
        "item's must rise from t1 on. Correct their values or their labels."
    )


def _lowered(values: Floats, higher: NDArray, lower: NDArray, gap: float) -> Floats:
    """Lower a copy of `values` until values[lower[i]] ≤ values[higher[i]] − gap for every i.

    Constraints that form a cycle cannot be met, so it stops after as many sweeps as values.
    """
    values = values.copy()
    for _ in range(len(values)):
        if (values[lower] <= values[higher] - gap).all():
            break
        np.minimum.at(values, lower, values[higher] - gap)
    return values


def _with_fitted_structure(
    start: Parameters,
    table: ParameterTable,
    sizes: Floats,
    control: Control,
    given: Sequence[GivenStart],
) -> Parameters:
    """Fit the table's model of the factors to the start's means and covariances, by scoring.

    Fixed relations may leave no proper covariance matrix until the free ones have adapted. So they
    are brought in by shares of their values, each as large as it can be, with a few steps of Fisher
    scoring after each. It raises an `InputError` if their whole values cannot be reached.
    """
    sums = cross_products_of_start(start, table, sizes)
    no_item_terms = OriginTerms.zeros(table.n_factors)
    smallest = control.smallest_eigenvalue

    current = replace(start, factors=_nearly_unrelated_factors(start, table))
    current = _with_constraints_imposed(current, with_scaled_relations(table, 0), FACTOR_BLOCKS)
    as_given = _with_given_values(current, table, given, FACTOR_BLOCKS)
    as_given = _with_constraints_imposed(as_given, table, FACTOR_BLOCKS)
    if given and as_given.factors.is_proper(smallest):
        current = as_given

    share_reached = 0.0
    increment = 1.0
    while share_reached < 1:
        weakened_table = with_scaled_relations(table, min(share_reached + increment, 1))
        trial = _with_constraints_imposed(current, weakened_table, FACTOR_BLOCKS)
        if not trial.factors.is_proper(smallest):
            increment /= 2
            if increment < _SMALLEST_INCREMENT:
                raise InputError(
                    f"The fixed correlations and regressions of {arg.model:name} cannot all hold "
                    "together with its variances. Lower them."
                )
            continue
        current = trial
        share_reached += increment
        scoring = StructuredStep(weakened_table, control)
        for _ in range(_SCORING_STEPS):
            update = scoring.take(current, sums, no_item_terms)
            current = replace(current, factors=update.factors)
    return current.restandardized(update.origin, update.unit)


def with_scaled_relations(table: ParameterTable, share: float) -> ParameterTable:
    """Return the table with each fixed relation between two variables multiplied by `share`.

    The relations are regressions, second-order loadings, paths and covariances, but not variances.
    """
    values = {name: share * table.values[name] for name in ("regression", "second_order", "paths")}
    is_variance = np.eye(table.n_variables, dtype=bool)
    values["covariances"] = table.values["covariances"] * np.where(is_variance, 1, share)
    return replace(table, values=table.values | values)


def _nearly_unrelated_factors(start: Parameters, table: ParameterTable) -> FactorModel:
    """Return a model of the factors whose only relations are small second-order loadings.

    The factors keep the start's means and variances, and outcomes get their sample moments. The
    loadings on a second-order factor have the signs of the first principal axis of its factors'
    correlations, turned to agree with any marker.
    """
    k = table.n_factors
    n_outcomes = table.n_outcomes
    observed = start.observed
    blocks = {name: np.zeros(table.values[name].shape) for name in FACTOR_BLOCKS}
    variances = np.ones(blocks["means"].shape)
    blocks["means"][:, :k] = start.prior.means
    variances[:, :k] = diagonals(start.covariances)
    if observed is not None and n_outcomes:
        blocks["means"][:, -n_outcomes:] = observed.means[:, -n_outcomes:]
        variances[:, -n_outcomes:] = diagonals(observed.covariances)[:, -n_outcomes:]
    blocks["covariances"] = variances[:, :, None] * np.eye(table.n_variables)

    assert table.named is not None
    named = table.named
    traits = table.having("trait")
    markers = np.zeros((k, len(named.second_order)))
    markers[traits] = named.markers[len(named.keys) :, len(traits) :]
    for h in range(table.n_variables - k - n_outcomes):
        indicators = np.flatnonzero(table.is_present("second_order")[:, :k, k + h].any(axis=0))
        axis = np.linalg.eigh(start.correlations[np.ix_(indicators, indicators)])[1][:, -1]
        direction = axis @ markers[indicators, h]
        if direction == 0:
            direction = axis.sum()
        if direction == 0:
            direction = 1
        signs = np.where(axis * direction < 0, -1, 1)
        blocks["second_order"][:, indicators, k + h] = _SECOND_ORDER_LOADING * signs
    return FactorModel.of_blocks(k, blocks, observed, n_outcomes)


def cross_products_of_start(start: Parameters, table: ParameterTable, sizes: Floats) -> FactorSums:
    """Return the cross products that groups of these `sizes` would have under the start's moments.

    They are the sums of products of (1, x) and θ, where x holds the centred covariates and
    outcomes. The factors θ are taken to be uncorrelated with x.
    """
    n_observed = 0 if start.observed is None else start.observed.means.shape[1]
    weights = sizes[:, None, None]
    design = np.zeros((len(sizes), 1 + n_observed, 1 + n_observed))
    design[:, 0, 0] = 1
    if start.observed is not None:
        design[:, 1:, 1:] = start.observed.covariances
    cross = np.zeros((len(sizes), 1 + n_observed, start.n_factors))
    cross[:, 0] = start.prior.means
    squares = start.covariances + outer_products(start.prior.means)
    factor_sums = CrossProducts(weights * design, weights * cross, weights * squares)
    outcome_sums = None
    if table.n_outcomes:
        outcome_sums = CrossProducts.split(weights * design, table.n_outcomes)
    return FactorSums(factor_sums, outcome_sums)
