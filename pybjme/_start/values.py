"""Starting values: minres factors, rotated to be sparse, in the logistic metric.

Notation: J items, K factors and F facets. `unrotated` (J, K) holds orthogonal standardised
loadings. A `Solution` is a rotation of those: standardised loadings l with the factors'
correlations. *Slopes* are loadings in logits, as the item model has them. A table's *pattern*
(J, K) has 0 for a slope that is fixed at zero, 1 for a free one, and NaN for a penalised one.
"""

from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.normal import as_correlations
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._start.orientation import least_absolute, pattern_to_rotate_to
from pybjme._start.rotation import Solution, oblimin, power_criterion, rotate

_ALL_ORDERS_UP_TO = 6  # with more factors there are too many orders to try all


def joint_starts(
    unrotated: Floats,
    sample: Sample,
    table: ParameterTable,
    control: Control,
    more_axes: Floats,
    plug_in: Solution | None = None,
) -> list[Parameters]:
    """Return the starts of the joint stage, each with the factor covariance that it is to use.

    The first is the rotation to the least Σ|l|. One more descends on Σ|l|^½ from each of
    `more_axes` (starts, K, K). The covariance is the table's if that is fixed, and otherwise that
    of any `plug_in`. Failing both it is oblimin's, or with a pattern that of the start's rotation.
    """
    workers = sample.workers
    oblimin_solution = oblimin(unrotated, workers)
    solutions = [least_absolute(unrotated, table, workers, control)]
    if len(more_axes):
        pattern = pattern_to_rotate_to(table)
        criterion = power_criterion(0.5, control.rotation_smoothing, pattern)
        optima = rotate(unrotated, criterion, more_axes, workers)
        solutions += [Solution.of(axes, loadings) for axes, loadings in zip(*optima, strict=True)]
    if table.fixed_covariance is not None:
        solutions = [under_fixed_covariance(solution, unrotated, table) for solution in solutions]
    starts = [in_logistic_metric(solution, sample, table, control) for solution in solutions]
    if table.fixed_covariance is not None:
        return starts
    if plug_in is None:
        if not table.is_exploratory:
            # Oblimin knows nothing of a pattern, whose rotation gives the better plug-in.
            return starts
        plug_in = oblimin_solution
    return [start.with_covariance(plug_in.matched(start.loadings).correlations) for start in starts]


def under_fixed_covariance(
    solution: Solution, unrotated: Floats, table: ParameterTable, smoothing: float = 0.0
) -> Solution:
    """Return the rotation nearest to `solution` among those with the table's fixed correlations.

    With Φ = CCᵀ those are unrotated Q C⁻¹ for orthogonal Q, which a Procrustes step finds. If the
    pattern has zeros, the step is repeated toward the last loadings with those set to zero. With a
    `smoothing` ε it also goes on to lower Σ (l² + ε)^¼ over the penalised ones, by majorisation.
    """
    assert table.fixed_covariance is not None
    correlations = as_correlations(table.fixed_covariance)
    if table.named is not None:
        # A factor that was turned round to suit a fixed correlation would confirm either sign.
        solution = in_named_directions(solution, table)
    elif not table.is_orthogonal:
        solution = _arranged_like(solution, correlations, may_swap=table.is_exploratory)
    root = np.linalg.cholesky(correlations)
    loadings = solution.loadings
    is_allowed = table.pattern != 0
    n_steps = 1 if is_allowed.all() and not smoothing else 100
    for step in range(n_steps):
        target = loadings * is_allowed
        if step > 0 and smoothing:
            shrinkage = (smoothing / (loadings**2 + smoothing)) ** 0.75
            target = target * (1 - shrinkage * table.penalised)
        left, _, right = np.linalg.svd(unrotated.T @ target @ root)
        loadings = unrotated @ left @ right @ np.linalg.inv(root)
    return Solution(loadings, correlations)


def in_named_directions(solution: Solution, table: ParameterTable) -> Solution:
    """Reflect the traits of a named model so that they point as their markers or keys do.

    A key is 1 for an item that the model names and −1 for a reversed one, and a marker is an item
    that sets a trait's sign. A trait without a marker that shares slopes with an earlier one points
    as that does.
    """
    assert table.named is not None
    named = table.named
    loadings = solution.loadings
    labels = table.shared_labels["loadings"]  # equal slopes have one label, and 0 is none
    signs = np.ones(solution.n_factors)
    label_sums = np.zeros(labels.max() + 1)  # of the keyed loadings in the traits so far
    for k in range(solution.n_factors):
        weights = named.directions[:, k]
        from_earlier_traits = named.keys[:, k] * label_sums[labels[:, k]]
        if from_earlier_traits.any() and not named.markers[:, k].any():
            weights = from_earlier_traits
        signs[k] = -1 if weights @ loadings[:, k] < 0 else 1
        np.add.at(label_sums, labels[:, k], signs[k] * named.keys[:, k] * loadings[:, k])
        label_sums[0] = 0
    return solution.reordered(np.arange(len(signs)), signs)


class _Arrangement(NamedTuple):
    """An order and signs of the factors, and how well their correlations then match a target."""

    agreement: float  # the sum of the products of the two matrices' entries
    order: NDArray[np.intp]
    signs: Floats


def _arranged_like(solution: Solution, correlations: Floats, may_swap: bool) -> Solution:
    """Sign the factors, and if they `may_swap` order them, to best match these `correlations`."""
    n_factors = len(correlations)

    def with_best_signs(order: NDArray[np.intp]) -> _Arrangement:
        """Take the signs for one order from the leading eigenvector of the entries' products."""
        products = solution.correlations[np.ix_(order, order)] * correlations
        signs = np.where(np.linalg.eigh(products)[1][:, -1] < 0, -1.0, 1.0)
        return _Arrangement(float(signs @ products @ signs), order, signs)

    best = with_best_signs(np.arange(n_factors))
    if may_swap and n_factors <= _ALL_ORDERS_UP_TO:
        trials = (with_best_signs(np.array(order)) for order in permutations(range(n_factors)))
        best = max(trials, key=lambda trial: trial.agreement)
    elif may_swap:
        # Swap pairs for as long as that helps.
        for _ in range(n_factors):
            agreement_before = best.agreement
            for k, m in zip(*np.tril_indices(n_factors, -1), strict=True):
                order = best.order.copy()
                order[[k, m]] = order[[m, k]]
                trial = with_best_signs(order)
                if trial.agreement > best.agreement:
                    best = trial
            if best.agreement <= agreement_before:
                break
    return solution.reordered(best.order, best.signs)


def with_equal_doublet_slopes(slopes: Floats) -> Floats:
    """Return the facets' slopes (J, F), with both of one size in each facet of just two items.

    That size is their geometric mean, as two items identify only the product. The signs stay.
    """
    sizes = np.sqrt(np.abs(slopes).prod(axis=0, where=slopes != 0))
    return np.where(np.count_nonzero(slopes, axis=0) == 2, np.sign(slopes) * sizes, slopes)


def in_logistic_metric(
    solution: Solution, sample: Sample, table: ParameterTable, control: Control
) -> Parameters:
    """Turn a standardised solution into the slopes and intercepts of a model with one group.

    The table's zeros are imposed, and a row is shrunk if its communality is over
    1 − `smallest_uniqueness`. The slopes are the loadings times the standard deviation of the
    item's latent response. The intercepts are those that then give the sample's category shares.
    """
    loadings = solution.loadings * (table.pattern != 0)
    communalities = Solution(loadings, solution.correlations).communalities
    capped = np.minimum(communalities, 1 - control.smallest_uniqueness)
    response_scales, intercepts = table.kinds.start_values(sample.counts, capped)
    shrinkage = np.sqrt((capped + 1e-12) / (communalities + 1e-12))
    slopes = loadings * (response_scales * shrinkage)[:, None]
    covariance = solution.correlations
    if table.fixed_covariance is not None:
        covariance = table.fixed_covariance
        slopes = slopes / np.sqrt(np.diag(covariance))
    facets = table.having("facet")
    slopes[:, facets] = with_equal_doublet_slopes(slopes[:, facets])
    plain = Parameters.plain(np.ascontiguousarray(slopes), intercepts, table.kinds, covariance)
    return replace(plain, roles=table.roles)
