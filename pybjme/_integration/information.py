"""Standard errors from the observed marginal information."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pybjme._control import Control
from pybjme._engine.blocks import Block, make_blocks
from pybjme._engine.passes import Sums, eta_deviations, item_models
from pybjme._engine.sample import ByGroup, LocalSample, Sample
from pybjme._engine.subsample import draw_weighted
from pybjme._errors import InputError
from pybjme._integration.louis import Attentive, Task, louis_terms
from pybjme._integration.posterior import Posterior
from pybjme._integration.prior_terms import prior_information
from pybjme._kernels.layout import Floats
from pybjme._limits import MOST_PARAMETERS_WITH_GROUPS
from pybjme._model.parameters import Parameters
from pybjme._model.table import Numbering, ParameterTable
from pybjme._responses.parts import dense

_SCORES_AT_ONCE = 16_000_000


class GroupErrors(NamedTuple):
    """Zero where a parameter is fixed."""

    means: Floats  # (G, K)
    covariances: Floats  # (G, K, K)
    dif: Floats  # (G, J, K + 1)


class StandardErrors(NamedTuple):
    """NaN where a parameter is fixed or absent."""

    loadings: Floats  # (J, K)
    intercepts: Floats  # (J, C − 1)
    groups: GroupErrors | None = None


def standard_errors(
    sample: Sample,
    parameters: Parameters,
    table: ParameterTable,
    control: Control,
    attentive: Attentive | None = None,
) -> StandardErrors:
    """Standard errors given the zeros. The weights include the `attentive` probabilities."""
    numbering, n_groups = table.numbering(parameters), parameters.n_groups
    if n_groups > 1 and len(numbering) > MOST_PARAMETERS_WITH_GROUPS:
        raise InputError(
            f"With groups, standard errors are limited to {MOST_PARAMETERS_WITH_GROUPS:,} "
            f"parameters, and this model has {len(numbering):,}. Fit fewer items or groups."
        )
    group_answers = control.information_group_answers(n_groups)
    answers = (control.information_answers, control.information_category_answers, group_answers)
    rows = draw_weighted(sample, *answers)
    jobs: list[Callable[[], Any]] = [
        partial(sample.on_rows, rows, _variances, parameters, numbering, control, attentive)
    ]
    # Most of a subsample's error is in each parameter's own curvature, which is quickly had from
    # all respondents. That pass keeps the other threads busy while the matrix is inverted.
    jobs += [partial(_own_curvatures, sample, parameters)] * (rows.weights is not None)
    (variances, curvatures), *of_all = sample.workers.parallel_map(lambda job: job(), jobs)
    of_items = np.where(numbering.of_items >= 0, variances[numbering.of_items], np.nan)
    for whole in of_all:
        of_items *= np.divide(curvatures, whole, out=np.ones(whole.shape), where=whole > 0)
    groups = _group_errors(np.sqrt(variances), parameters, numbering) if n_groups > 1 else None
    loadings, intercepts = np.hsplit(np.sqrt(of_items), [parameters.n_factors])
    return StandardErrors(loadings, intercepts, groups)


def _group_errors(errors: Floats, parameters: Parameters, numbering: Numbering) -> GroupErrors:
    size = parameters.n_factors + 1
    of_priors = np.zeros((parameters.n_groups, size, size))
    k, m = numbering.any_pairs
    of_priors[:, k, m] = of_priors[:, m, k] = np.append(errors, 0)[numbering.of_priors]
    of_effects = np.append(errors, 0)[numbering.of_effects]
    return GroupErrors(of_priors[:, -1, :-1], of_priors[:, :-1, :-1], of_effects)


def _own_curvatures(sample: Sample, parameters: Parameters) -> Floats:
    """The diagonal of the complete-data information, shape (J, K + C − 1)."""
    models = item_models(sample.counts, parameters, sample.add_up(_gaussian_sums, None, parameters))
    return models.diagonal(axis1=1, axis2=2)[:, :-1]


def _gaussian_sums(block: Block, _: None, parameters: Parameters) -> tuple[None, Sums]:
    return None, Posterior.settled(block, None, parameters).gaussian_sums(4)


def _variances(
    drawn: LocalSample,
    parameters: Parameters,
    numbering: Numbering,
    control: Control,
    attentive: Attentive | None,
) -> tuple[Floats, Floats]:
    """The variances of all parameters by their numbers, and the `_own_curvatures`."""
    n_factors, n_of_items = parameters.n_factors, int((numbering.of_items >= 0).sum())
    together = len(numbering) <= control.joint_information_up_to or parameters.n_groups > 1
    size = _rule_size(n_factors, eta_deviations(drawn, parameters).max() > control.node_limits[0])
    n_nodes = size**n_factors if n_factors <= 2 else 2 * n_factors * size
    n_random = _random_columns(drawn, parameters, len(numbering) * together, n_nodes, control)
    n_columns = n_factors + max(n_random) if all(n_random) else n_nodes
    sample = _repacked(drawn, together, n_of_items * n_columns + n_factors**2 * n_nodes)
    unit = max(drawn.size / max(control.information_answers, drawn.n_rows), 1)
    task = Task(parameters, numbering, size, together, n_random, unit, attentive)
    terms = sample.add_up(louis_terms, None, task)
    # Only a category that all groups lack gets the families' allowance for an absent one.
    counts = (
        sample.counts_by_group + 1e-30 * (sample.counts > 0) if len(terms) > 1 else [sample.counts]
    )
    complete = [
        item_models(counts[g], parameters.of_group(g), terms[g].sums)[:, :-1, :-1]
        for g in range(parameters.n_groups)
    ]
    is_slope = np.arange(numbering.of_items.shape[1]) < n_factors
    complete[0] += control.slope_precision * np.diag(is_slope)
    if together:
        variances = _inverse_diagonal(_information(parameters, numbering, complete, terms))
    else:
        variances = _item_by_item(parameters, numbering, complete[0], terms[0].missing, sample.size)
    return variances, _own_curvatures(drawn, parameters)


def _information(
    parameters: Parameters, numbering: Numbering, complete: list[Floats], terms: ByGroup
) -> Floats:
    """The observed information of all parameters, added up over the groups."""
    estimated, information = numbering.of_items >= 0, np.zeros((len(numbering), len(numbering)))
    items, places = np.nonzero(estimated)
    first, second = np.nonzero(items[:, None] == items)
    for g, models in enumerate(complete):
        own = -terms[g].missing
        own[first, second] += models[items[first], places[first], places[second]]
        of_prior = prior_information(parameters.of_group(g), numbering.any_pairs, terms[g].sums)
        own[len(items) :, len(items) :] += of_prior
        jacobian = _jacobian(parameters, numbering, g)
        if np.array_equal(jacobian.indices, np.arange(len(numbering))) and len(complete) == 1:
            return own
        used = np.unique(jacobian.indices)
        chain = jacobian[:, used].T
        information[np.ix_(used, used)] += chain @ (chain @ own).T
    return information


def _jacobian(parameters: Parameters, numbering: Numbering, group: int) -> sparse.csr_array:
    """How one group's slopes, intercepts and prior move with the numbered parameters."""
    (items, places), n_factors = np.nonzero(numbering.of_items >= 0), parameters.n_factors
    own = np.concatenate([numbering.of_items[items, places], numbering.of_priors[group]])
    effects = numbering.of_effects[group, items, np.minimum(places, n_factors)]
    multiples = np.hstack([np.ones(parameters.loadings.shape), parameters.kinds.eta_multiples])
    rows, columns = np.r_[: len(own), : len(items)], np.r_[own, effects]
    values, kept = np.r_[np.ones(len(own)), multiples[items, places]], columns >= 0
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), (len(own), len(numbering)))


def _item_by_item(
    parameters: Parameters, numbering: Numbering, complete: Floats, missing: Floats, size: float
) -> Floats:
    variances, of_frame = np.full(len(numbering), np.nan), _frame_variances(parameters, size)
    for j, numbers in enumerate(numbering.of_items):
        own = np.flatnonzero(numbers >= 0)
        information = complete[j][np.ix_(own, own)] - missing[j, : len(own), : len(own)]
        variances[numbers[own]] = _inverse_diagonal(information) + of_frame[j, own]
    return variances


def _rule_size(n_factors: int, is_skewed: bool) -> int:
    """See `Task`."""
    if n_factors <= 2:
        return (21 if n_factors == 1 else 9) if is_skewed else 5
    return 4 if is_skewed and n_factors <= 8 else 2


def _random_columns(
    drawn: LocalSample, parameters: Parameters, n_scores: int, n_nodes: int, control: Control
) -> tuple[int, ...]:
    """How many each respondent of each group needs; zero where a sketch would save little."""
    squares = np.zeros(parameters.n_groups)
    for block in drawn.blocks:
        squares[parameters.group_of(block.group)] += np.sum(block.weights**2, dtype=float)
    sizes = drawn.sizes_by_group if parameters.n_groups > 1 else drawn.size
    needed = np.ceil(control.sketch_columns * squares / sizes**2)
    is_dear = n_scores**2 * n_nodes * drawn.n_rows > control.sketch_from
    return tuple(
        int(n) * (is_dear and parameters.n_factors + n < 0.7 * n_nodes) for n in needed.tolist()
    )


def _repacked(drawn: LocalSample, together: bool, scores_a_row: int) -> LocalSample:
    """In small blocks, so that all threads have work; dense if all items' scores are multiplied."""
    step = 2048
    if together:
        step = int(np.clip(_SCORES_AT_ONCE // scores_a_row // 64, 1, 4)) * 64
    blocks = []
    for block in drawn.blocks:
        codes, weights = block.codes(np.arange(block.n_rows)), block.unpack(block.weights)[:, 0]
        for first in range(0, block.n_rows, step):
            rows, first_row = slice(first, first + step), block.first_row + first
            own = dense(codes[rows]) if together else codes[rows]
            made = make_blocks(
                own, weights[rows], first_row, drawn.dtype, may_be_sparse=not together
            )
            blocks += [replace(small, group=block.group) for small in made]
    return LocalSample(blocks, drawn.n_categories, drawn.workers)


def _frame_variances(parameters: Parameters, size: float) -> Floats:
    """What an item's own information leaves out, shape (J, K + C − 1).

    With the other items held fixed, so are the factors' origin and unit. In a test long enough to
    be taken item by item, those are as uncertain as the mean and variance of θ itself.
    """
    of_origin = parameters.eta_variance[:, None] * parameters.kinds.eta_multiples**2
    return np.hstack([parameters.loadings**2 / 2, of_origin]) / size


def _inverse_diagonal(information: Floats) -> Floats:
    """Variances, NaN for parameters that lean on a direction without information."""
    from scipy.linalg import lapack

    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-12))
    scaled = information * np.outer(scale, scale)
    root, failed = lapack.dpotrf(scaled, lower=True)
    if not failed:
        inflation = (lapack.dtrtri(root, lower=True)[0] ** 2).sum(axis=0)
        if inflation.max() < 1e4:
            return inflation * scale**2
    values, vectors = np.linalg.eigh(scaled)
    informed = values > 1e-6
    variances = (vectors[:, informed] ** 2 / values[informed]).sum(axis=1) * scale**2
    return np.where((vectors[:, ~informed] ** 2).sum(axis=1) > 1e-4, np.nan, variances)
