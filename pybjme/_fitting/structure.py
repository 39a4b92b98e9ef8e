"""Finding the factors' orientation, and with it a start and a first choice of the zeros.

There are J items and K traits. A `CommonSpace` holds a sample's correlations and their unrotated
factors. In a `ParameterTable` a slope is fixed, free, or penalised, which leaves it to the fit
whether it is zero. The "floor" is the smallest standardised loading that is kept. The "model error"
is the root mean square of the residual correlations beyond sampling error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._fitting.common_space import CommonSpace
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._refinement.pipeline import estimate
from pybjme._start.misfit import Misfit, loading_variances
from pybjme._start.orientation import orient
from pybjme._start.rotation import Solution, axes_toward
from pybjme._start.values import in_named_directions, under_fixed_covariance


@dataclass(frozen=True)
class Structure:
    """The start values and the parameter table from which the marginal fit begins."""

    start: Parameters
    table: ParameterTable  # with the floor, the correlations' prior and the rotation's zeros
    model_error: float
    movers: list[int]  # items that load otherwise in a rotation that is as good


class Near(NamedTuple):
    """What a resample takes from its fit.

    It is rotated from that orientation alone. Its own model error would count the sampling error
    twice.
    """

    loadings: Floats  # standardised, shape (J, K)
    model_error: float


def find_structure(
    space: CommonSpace,
    table: ParameterTable,
    min_loading: float | None,
    begin: Callable[[int], Floats] | Near,
) -> Structure:
    """Rotate the space's factors to suit the `table`, and make a start and a first set of zeros.

    Penalised loadings under the floor are fixed at zero, except each item's largest. The floor is
    `min_loading`, or if that is None follows from the model error. Free factor correlations get a
    prior at the rotation's values.

    `begin` is a function that gives further starting axes for a number of factors, or an earlier
    fit to stay near. The table's facets must already be taken out of the space.
    """
    control = space.control
    traits = table.having("trait")
    near = isinstance(begin, Near)
    is_general = table.free.all(axis=0) & table.is_orthogonal & table.penalised.any()
    if is_general.sum() == 1 and len(traits) > 2 and not table.has_general:
        return _with_general_in_pattern(space, table, min_loading, begin, is_general)

    # Beside a general factor, the traits are first found as correlated ones.
    fixed = None
    if not table.has_general and table.fixed_covariance is not None:
        fixed = table.fixed_covariance[np.ix_(traits, traits)]
    plain = ParameterTable.from_pattern(table.kinds, table.pattern[:, traits], fixed)
    labels = plain.labels | {"loadings": table.labels["loadings"][:, traits]}
    named = replace(plain, labels=labels, named=table.named)
    unrotated = space.unrotated(len(traits))
    has_choices = plain.penalised.any()
    if isinstance(begin, Near):
        misfit = Misfit(begin.model_error)
        axes = axes_toward(begin.loadings[:, traits], unrotated)
    else:
        misfit = space.misfit(len(traits)) if has_choices else Misfit()
        axes = begin(len(traits))
    solution, movers = orient(unrotated, plain, misfit, axes, near, space.workers, control)
    if fixed is not None:
        solution = under_fixed_covariance(solution, unrotated, named, misfit.smoothing(control))
    elif table.named is not None:
        solution = in_named_directions(solution, named)

    if table.has_general and has_choices and not near:
        misfit = space.misfit(len(traits) + 1)
    floor = misfit.min_loading(control) if min_loading is None else min_loading
    # If small loadings could come back, the refit would turn the factors toward the zeros that
    # happen to fit best. An item's largest gets a second chance.
    sizes = np.abs(solution.loadings)
    is_zero = np.zeros(table.penalised.shape, bool)
    may_go = plain.penalised & (sizes < sizes.max(axis=1, keepdims=True))
    is_zero[:, traits] = may_go & (sizes < floor)
    table = replace(table.deciding("loadings", is_zero, FIXED), min_loading=floor * has_choices)
    if table.fixed_covariance is None and not table.is_structured:
        table = _with_correlation_prior(table, plain, solution, misfit, control)

    # A loading that starts in the model tends to stay, as the factors turn to suit it. So those
    # that do not stand out from the rotation's sampling error start at zero.
    counts = space.sample.counts
    penalties = np.log(np.maximum(counts.sum(axis=1, keepdims=True), 2))
    least = np.sqrt(penalties * loading_variances(solution, counts))
    is_small = may_go & (sizes < np.maximum(floor, least))
    solution = replace(solution, loadings=solution.loadings * ~is_small)
    start = space.start(solution, plain)
    if "style" in table.roles:
        start = start.with_factor("style", space.acquiescence_slope)
    start = start.in_groups(table.n_groups)
    if table.has_general:
        start = _bifactor_start(space, start, table.of_answers().without_careless_classes())
    start = replace(start, shares=np.zeros(table.statuses["shares"].shape))
    return Structure(start, table, misfit.model_error, movers)


def _with_correlation_prior(
    table: ParameterTable,
    plain: ParameterTable,
    solution: Solution,
    misfit: Misfit,
    control: Control,
) -> ParameterTable:
    """The `table` with a prior that holds the traits' correlations near those of the `solution`.

    Its weight is `control.prior_weight` times the model error, times the share of penalised slopes
    among those that are not free in `plain`, the table of the traits alone.
    """
    traits = table.having("trait")
    # The more of the zeros the rotation chose, the more its correlations count.
    share = plain.penalised.sum() / max((~plain.free).sum(), 1)
    centres = table.values["covariances"].copy()
    centres[0][np.ix_(traits, traits)] = solution.correlations
    np.fill_diagonal(centres[0], 1)
    weight = float(control.prior_weight * misfit.model_error * share)
    return replace(table, values=table.values | {"covariances": centres}, prior_weight=weight)


def _with_general_in_pattern(
    space: CommonSpace,
    table: ParameterTable,
    min_loading: float | None,
    begin: Callable[[int], Floats] | Near,
    is_general: NDArray[np.bool_] | np.bool_,
) -> Structure:
    """Find the structure of a pattern in which one uncorrelated factor is free for all items.

    That factor, which `is_general` marks, is moved to the front and found as if a general factor
    had been asked for. The start and the slopes' statuses are then put back in the table's order.
    """
    n_traits = len(table.having("trait"))
    order = np.argsort(~is_general, kind="stable")
    signs = np.ones(table.n_factors)
    reordered = table.of_answers().reordered(order, signs)
    bifactor = replace(reordered, roles=("general", *table.roles[1:]))
    named = None if table.named is None else table.named.of_traits(order[1:n_traits])
    bifactor = replace(bifactor, named=named)
    if isinstance(begin, Near):
        begin = begin._replace(loadings=begin.loadings[:, order])
    structure = find_structure(space, bifactor, min_loading, begin)

    back = order.argsort()
    start = replace(structure.start.reordered(back, signs), roles=table.roles)
    table = table.with_statuses(loadings=structure.table.statuses["loadings"][:, back])
    table = replace(table, min_loading=structure.table.min_loading)
    return replace(structure, start=start, table=table)


def _bifactor_start(
    space: CommonSpace, correlated: Parameters, table: ParameterTable
) -> Parameters:
    """Start values for a model with a general factor, from a start with `correlated` traits.

    They are the better by BIC of two coarse fits from the Schmid-Leiman transformation: one with
    all the traits' loadings, and one with only each item's main and free ones. Items whose general
    and group slopes are not in proportion get false cross-loadings among correlated factors.
    Starting without any lets the general factor take their place.
    """
    start = _schmid_leiman(correlated, space.control)
    traits = table.having("trait")
    sizes = np.abs(start.loadings[:, traits])
    main = start.loadings.copy()
    main[:, traits] *= (sizes == sizes.max(axis=1, keepdims=True)) | (table.pattern[:, traits] == 1)
    starts = [replace(start, loadings=main), start] if table.penalised.any() else [start]
    # Each group has every item's shift, so that the groups' means have no say in the loadings.
    shifts = table.statuses["dif"] * table.by_group
    shifts[1:, ~table.constrained_items, table.n_factors] = FREE
    means = table.statuses["means"].copy()
    means[1:] = FIXED
    within = table.with_statuses(dif=shifts, means=means)
    fits = space.workers.parallel_map(
        lambda start: estimate(space.pilot, start, within, space.control), starts
    )
    return replace(min(fits, key=lambda fit: fit.criterion).parameters, dif=start.dif)


def _schmid_leiman(correlated: Parameters, control: Control) -> Parameters:
    """Turn the traits' correlations into a general factor, with which all become uncorrelated.

    This is the Schmid-Leiman transformation. One factor with the loadings γ is fitted to the
    traits' correlations by principal axes. For the slopes A, the general slopes are Aγ, and trait
    k's slopes shrink by √(1 − γₖ²).

    A rotation of K + 1 factors would be a poor start: the general factor is nearly a sum of the
    others, so the last dimension is mostly noise.
    """
    traits = correlated.traits
    matrix = traits.correlations.copy()
    communalities = np.full(traits.n_factors, 0.5)
    for _ in range(20):
        np.fill_diagonal(matrix, communalities)
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        limits = control.smallest_uniqueness, 1 - control.smallest_uniqueness
        communalities = np.clip(eigenvalues[-1] * eigenvectors[:, -1] ** 2, *limits)
    general = traits.loadings @ (np.where(eigenvectors[:, -1] < 0, -1, 1) * np.sqrt(communalities))
    loadings = correlated.loadings.copy()
    loadings[:, : len(communalities)] *= np.sqrt(1 - communalities)
    covariances = np.tile(np.eye(correlated.n_factors), (correlated.n_groups, 1, 1))
    uncorrelated = correlated.with_blocks({"loadings": loadings, "covariances": covariances})
    return uncorrelated.with_factor("general", general)
