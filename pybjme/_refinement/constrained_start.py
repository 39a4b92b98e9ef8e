"""Bringing a start into line with the fixed values, the ties and the structure of a table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import FACTOR_BLOCKS, ITEM_BLOCKS
from pybjme._model.factor_model import FactorModel
from pybjme._model.frame import HELD, equality_classes, fixed_item_values
from pybjme._model.normal import CrossProducts, diagonals, outer_products
from pybjme._model.parameters import Parameters
from pybjme._model.specification import GivenStart
from pybjme._model.table import FIXED, ParameterTable
from pybjme._model.vector import from_vector, numbered, to_vector
from pybjme._refinement.item_models import OriginTerms
from pybjme._refinement.structured_step import FactorSums, StructuredStep
from pybjme._wording import arg

_SCORING_STEPS = 4  # EM goes on from there
_SECOND_ORDER_LOADING = 0.4  # small enough to leave any factor a variance of its own
_GAPS = (0.1, 0.001, 1e-6)  # between neighbouring intercepts: the widest that fits is kept
_SMALLEST_SHARE = 1e-3


def constrained_start(
    start: Parameters,
    table: ParameterTable,
    sizes: Floats,
    control: Control,
    given: Sequence[GivenStart] = (),
) -> Parameters:
    """The nearest start that obeys the table, for groups of these `sizes`."""
    if table.named is None:
        return start
    start = _with_items(_with_given(start, table, given, ITEM_BLOCKS), table)
    if table.is_structured:
        return _obeying(_with_structure(start, table, sizes, control, given), table, ITEM_BLOCKS)
    moved = _with_given(start, table, given, FACTOR_BLOCKS)
    return moved if moved.factors.is_proper(control.smallest_eigenvalue) else start


def _with_given(
    start: Parameters, table: ParameterTable, given: Sequence[GivenStart], names: Sequence[str]
) -> Parameters:
    """With the user's values for the estimated parameters of some blocks."""
    blocks = {name: start.blocks[name].copy() for name in names}
    for block, place, value in given:
        if block in blocks and table.statuses[block][place] != FIXED:
            blocks[block][place] = value
    return start.with_blocks(blocks) if given else start


def _obeying(start: Parameters, table: ParameterTable, names: Sequence[str]) -> Parameters:
    """With the fixed values of some blocks, and with each tied parameter at the first one's."""
    marks = {name: table.statuses[name] != FIXED for name in names}
    numbering = numbered(table, marks)
    return from_vector(to_vector(start.blocks, numbering), start, table, numbering)


def _with_items(start: Parameters, table: ParameterTable) -> Parameters:
    """With the tied slopes and intercepts at their means, and all intercepts in order."""
    assert table.named is not None
    slopes, keys = start.loadings.copy(), np.ones(start.loadings.shape)
    keys[:, table.having("trait")] = table.named.keys
    labels = table.shared_labels["loadings"]
    for label in np.unique(labels[labels > 0]):
        items, factors = np.nonzero(labels == label)
        signed = slopes[items, factors] * keys[items, factors]
        direction = -1 if signed[factors == factors.min()].sum() < 0 else 1
        slopes[items, factors] = direction * keys[items, factors] * np.abs(signed).mean()
    start = _obeying(replace(start, loadings=slopes), table, ("loadings",))
    if not start.kinds.are_valid(start.intercepts).all() or table.constrained_items.any():
        own = _ordered_intercepts(start, table)
        dif = start.dif.copy()
        dif[:, :, start.n_factors + 1 :] = own - own[0]
        start = replace(start, intercepts=own[0], dif=np.where(table.by_group, dif, start.dif))
    return _obeying(start, table, ITEM_BLOCKS)


def _ordered_intercepts(start: Parameters, table: ParameterTable) -> Floats:
    """Each group's intercepts (G, J, C − 1), as near to the start's as their order allows."""
    k = table.n_factors
    classes, fixed = equality_classes(table)[:, :, k:], fixed_item_values(table)[:, :, k:]
    is_fixed = classes == HELD
    # Each fixed value becomes a class of its own.
    classes = np.where(is_fixed, -1 - np.arange(classes.size).reshape(classes.shape), classes)
    which = np.unique(classes, return_inverse=True)[1].reshape(classes.shape)
    wanted = np.where(is_fixed, fixed, start.intercepts)
    means = np.bincount(which.ravel(), wanted.ravel()) / np.bincount(which.ravel())
    is_held = np.bincount(which.ravel(), is_fixed.ravel()) > 0

    # A family that rejects rising intercepts needs them in falling order.
    rising = np.tile(np.arange(classes.shape[2], dtype=float), (classes.shape[1], 1))
    is_pair = start.has_intercept[:, 1:] & ~start.kinds.are_valid(rising)[:, None]
    higher, lower = which[:, :, :-1][:, is_pair].ravel(), which[:, :, 1:][:, is_pair].ravel()
    for gap in _GAPS:
        ceilings = _lowered(np.where(is_held, means, np.inf), higher, lower, gap)
        floored = -_lowered(-np.minimum(means, ceilings), lower, higher, gap)
        is_ordered = (floored[higher] - floored[lower] > gap / 2).all()
        if is_ordered and np.array_equal(floored[is_held], means[is_held]):
            return floored[which]
    raise InputError(
        f"The fixed and equal thresholds of {arg.model:name} cannot all hold together, as each "
        "item's must rise from t1 on. Correct their values or their labels."
    )


def _lowered(values: Floats, higher: NDArray, lower: NDArray, gap: float) -> Floats:
    """The values, lowered until each at `lower` is a `gap` under that at `higher`."""
    values = values.copy()
    for _ in range(len(values)):
        if (values[lower] <= values[higher] - gap).all():
            break
        np.minimum.at(values, lower, values[higher] - gap)
    return values


def _with_structure(
    start: Parameters,
    table: ParameterTable,
    sizes: Floats,
    control: Control,
    given: Sequence[GivenStart],
) -> Parameters:
    """With the table's model of the factors, fitted to the start's moments.

    Fixed relations may leave no proper covariance matrix until the free ones have made room. So
    they are brought in by shares, each as large as it can be.
    """
    sums, no_terms = sums_of(start, table, sizes), OriginTerms.none(table.n_factors)
    now, smallest = replace(start, factors=_unrelated(start, table)), control.smallest_eigenvalue
    now = _obeying(now, with_share(table, 0), FACTOR_BLOCKS)
    as_given = _obeying(_with_given(now, table, given, FACTOR_BLOCKS), table, FACTOR_BLOCKS)
    if given and as_given.factors.is_proper(smallest):
        now = as_given
    done, share = 0.0, 1.0
    while done < 1:
        part = with_share(table, min(done + share, 1))
        trial = _obeying(now, part, FACTOR_BLOCKS)
        if not trial.factors.is_proper(smallest):
            share /= 2
            if share < _SMALLEST_SHARE:
                raise InputError(
                    f"The fixed correlations and regressions of {arg.model:name} cannot all hold "
                    "together with its variances. Lower them."
                )
            continue
        now, done, steps = trial, done + share, StructuredStep(part, control)
        for _ in range(_SCORING_STEPS):
            stepped = steps.take(now, sums, no_terms)
            now = replace(now, factors=stepped.factors)
    return now.restandardized(stepped.origin, stepped.unit)


def with_share(table: ParameterTable, share: float) -> ParameterTable:
    """With a share of each fixed relation between two variables."""
    values = {name: share * table.values[name] for name in ("regression", "second_order", "paths")}
    is_variance = np.eye(table.n_variables, dtype=bool)
    values["covariances"] = table.values["covariances"] * np.where(is_variance, 1, share)
    return replace(table, values=table.values | values)


def _unrelated(start: Parameters, table: ParameterTable) -> FactorModel:
    """The start's means and variances, the outcomes' own, and small second-order loadings."""
    k, n_outcomes, observed = table.n_factors, table.n_outcomes, start.observed
    blocks = {name: np.zeros(table.values[name].shape) for name in FACTOR_BLOCKS}
    variances = np.ones(blocks["means"].shape)
    blocks["means"][:, :k], variances[:, :k] = start.prior.means, diagonals(start.covariances)
    if observed is not None and n_outcomes:
        blocks["means"][:, -n_outcomes:] = observed.means[:, -n_outcomes:]
        variances[:, -n_outcomes:] = diagonals(observed.covariances)[:, -n_outcomes:]
    blocks["covariances"] = variances[:, :, None] * np.eye(table.n_variables)

    assert table.named is not None
    named, traits = table.named, table.having("trait")
    markers = np.zeros((k, len(named.second_order)))
    markers[traits] = named.markers[len(named.keys) :, len(traits) :]
    for h in range(table.n_variables - k - n_outcomes):
        under = np.flatnonzero(table.is_present("second_order")[:, :k, k + h].any(axis=0))
        axis = np.linalg.eigh(start.correlations[np.ix_(under, under)])[1][:, -1]
        direction = axis @ markers[under, h] or axis.sum() or 1
        signs = np.where(axis * direction < 0, -1, 1)
        blocks["second_order"][:, under, k + h] = _SECOND_ORDER_LOADING * signs
    return FactorModel.of_blocks(k, blocks, observed, n_outcomes)


def sums_of(start: Parameters, table: ParameterTable, sizes: Floats) -> FactorSums:
    """The sums of respondents with the start's moments, whose factors are unrelated to all else."""
    n_observed = 0 if start.observed is None else start.observed.means.shape[1]
    weights = sizes[:, None, None]
    design = np.zeros((len(sizes), 1 + n_observed, 1 + n_observed))
    design[:, 0, 0] = 1
    if start.observed is not None:
        design[:, 1:, 1:] = start.observed.covariances
    cross = np.zeros((len(sizes), 1 + n_observed, start.n_factors))
    cross[:, 0] = start.prior.means
    squares = start.covariances + outer_products(start.prior.means)
    of_outcomes = (
        CrossProducts.split(weights * design, table.n_outcomes) if table.n_outcomes else None
    )
    return FactorSums(
        CrossProducts(weights * design, weights * cross, weights * squares), of_outcomes
    )
