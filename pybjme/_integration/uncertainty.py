"""The covariance of the estimates, given the zeros."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import EStepSums, eta_deviations, item_models, typical_posterior
from pybjme._engine.sample import LocalSample, Sample, States
from pybjme._engine.subsample import draw_weighted
from pybjme._errors import InputError
from pybjme._integration.covariate_moments import CovariateMoves
from pybjme._integration.delta_method import derived_errors
from pybjme._integration.information import information
from pybjme._integration.posterior import Posterior
from pybjme._integration.sandwich import gradient_products, sandwich, unit_deviations
from pybjme._kernels.layout import Floats
from pybjme._limits import MOST_PARAMETERS_WITH_GROUPS
from pybjme._model.blocks import Blocks, of_factors
from pybjme._model.chain import Chain, item_numbers
from pybjme._model.normal import as_correlations
from pybjme._model.parameters import Parameters
from pybjme._model.sizes import usual_sizes
from pybjme._model.table import ParameterTable
from pybjme._model.vector import count_parameters, numbering_of, to_vector

_SINGLE_FROM = 400  # parameters

# What stood for the information: Louis's identity in one matrix, the same item by item, or the
# products of the respondents' scores.
Estimator = Literal["observed", "item_by_item", "gradient_products"]


class Route(NamedTuple):
    """How the standard errors were found."""

    information: Estimator
    is_subsample: bool  # the information is that of some respondents, scaled to all
    is_sandwich: bool


class Uncertainty(NamedTuple):
    """The standard errors, and the estimates' correlations."""

    errors: Blocks  # NaN where a parameter is not estimated, or not identified
    # (P, P), in the order of the table's `numbering`; None if there are too many parameters.
    correlations: NDArray[np.float32] | None = None
    is_whole: bool = True  # false for a fit that was saved with the errors of only some blocks
    # In a survey, the sum over the parameters of how much the design raises their variances.
    design_effects: float = np.nan
    derived: dict[str, Floats] | None = None  # see `derived_errors`
    route: Route | None = None  # unknown for a fit from release 0.3 or earlier

    @classmethod
    def of(
        cls, errors: Floats, numbering: Blocks, correlations: NDArray[np.float32] | None
    ) -> "Uncertainty":
        """From the standard errors by the parameters' numbers."""
        errors = np.append(errors, np.nan)
        return cls({name: errors[numbers] for name, numbers in numbering.items()}, correlations)

    def reordered(
        self, order: NDArray[np.intp], signs: Floats, old: Blocks, new: Blocks
    ) -> "Uncertainty | None":
        """For the factors `order` with these signs, whose numbering is `new` in place of `old`.

        None if a factor is turned round and the model has definitions, which may then change.
        """
        derived = dict(self.derived or {})
        if "defined" in derived and (signs < 0).any():
            return None
        for name in derived.keys() & {"covariances", "correlations"}:
            derived[name] = derived[name][..., order[:, None], order]
        if "dif" in derived:
            derived["dif"] = of_factors(self.errors | {"dif": derived["dif"]}, order)["dif"]
        moved, correlations = of_factors({n: old[n] + 1 for n in old}, order, signs), None
        if self.correlations is not None:
            signed = to_vector(moved, new).astype(np.intp)
            places, turned = np.abs(signed) - 1, np.sign(signed).astype(np.float32)
            correlations = self.correlations[np.ix_(places, places)] * np.outer(turned, turned)
        errors = of_factors(self.errors, order)
        return self._replace(errors=errors, correlations=correlations, derived=derived)

    @classmethod
    def unknown(cls, parameters: Parameters) -> "Uncertainty":
        """NaN for all."""
        return cls({name: np.full(v.shape, np.nan) for name, v in parameters.blocks.items()})


class _Inverse(NamedTuple):
    """A generalised inverse of an information matrix."""

    matrix: Floats  # (P, P), or only its diagonal
    is_open: NDArray[np.bool_]  # (P,): the parameters that lean on a direction without information

    def with_nan(self) -> Floats:
        """The matrix, in which the open parameters' rows and columns are now NaN."""
        self.matrix[self.is_open] = self.matrix[:, self.is_open] = np.nan
        return self.matrix


def uncertainty(
    sample: Sample,
    parameters: Parameters,
    table: ParameterTable,
    control: Control,
    states: States | None = None,
) -> Uncertainty:
    """From the observed information, and any survey's design. `sample` ignores attention."""
    numbering, n_groups = numbering_of(table, parameters), parameters.n_groups
    if (
        _needs_one_matrix(sample, parameters, table)
        and count_parameters(numbering) > MOST_PARAMETERS_WITH_GROUPS
    ):
        raise InputError(
            "With groups, covariates, a model's constraints or a survey's design, standard errors "
            f"are limited to {MOST_PARAMETERS_WITH_GROUPS:,} parameters, and this model has "
            f"{count_parameters(numbering):,}. Fit fewer items or groups."
        )
    if not count_parameters(numbering):
        nothing = np.zeros((0, 0))
        found = Uncertainty.of(np.zeros(0), numbering, nothing.astype(np.float32))
        return found._replace(derived=derived_errors(parameters, table, numbering, nothing))
    is_small = count_parameters(numbering) <= control.joint_information_up_to
    widest = np.clip(eta_deviations(sample, parameters).max(), 1, 2)
    ample = control.ample_answers * widest**control.information_power
    # A sandwich doubles a subsample's error, so a survey gets a larger one if that costs little.
    ample = max(ample, bool(sample.survey) * control.survey_work / count_parameters(numbering) ** 2)
    of_terms = control.information_term_answers * bool(parameters.observed)
    rows = draw_weighted(
        sample, ample, control.information_category_answers, ample * (n_groups > 1), of_terms
    )
    together = is_small or _needs_one_matrix(sample, parameters, table)
    moves = CovariateMoves(parameters) if parameters.factors.n_covariates else None
    directions = None if moves is None else moves.directions
    chain = Chain(parameters, table, numbering, covariate_moves=directions)
    is_part = rows.weights is not None
    model = parameters, table, chain, together, is_part, control
    jobs: list[Callable[[], Any]] = [partial(sample.on_rows, rows, _of_subsample, *model)]
    if is_part:
        # Most of a subsample's error is in each parameter's own curvature, which is quickly had
        # from all respondents. That pass keeps the other threads busy while the matrix is inverted.
        jobs.append(partial(_own_curvatures, sample, parameters, numbering, states))
    drawn, *of_all = sample.workers.parallel_map(lambda job: job(), jobs)
    (covariance, is_open), n = drawn.inverse, chain.n_parameters
    route = Route(drawn.estimator, is_part, sample.survey is not None)
    ratios, design_effects = np.ones(n), np.nan
    for whole in of_all:
        np.divide(drawn.curvatures, whole, out=ratios, where=whole > 0)
    if not together:
        return Uncertainty.of(np.sqrt(covariance * ratios), numbering, None)._replace(route=route)

    of_moments = None
    if moves is not None:
        of_moments = -moves.deviations(sample, control) @ (drawn.information[n:, :n] @ covariance)
    scales = np.outer(*2 * [np.sqrt(ratios)])
    covariance *= scales
    if sample.survey is not None:
        of_scores = unit_deviations(sample, parameters, chain, control)[:, :n]
        observed = drawn.information[:n, :n] / scales
        covariance, design_effects = sandwich(covariance, observed, of_scores, of_moments)
    elif of_moments is not None:
        covariance += of_moments.T @ of_moments
    covariance = _Inverse(covariance, is_open | ~(covariance.diagonal() > 0)).with_nan()
    correlations = as_correlations(covariance).astype(np.float32) if is_small else None
    found = Uncertainty.of(np.sqrt(covariance.diagonal()), numbering, correlations)
    derived = derived_errors(parameters, table, numbering, covariance)
    return found._replace(design_effects=design_effects, derived=derived, route=route)


def _needs_one_matrix(sample: Sample, parameters: Parameters, table: ParameterTable) -> bool:
    has_more = parameters.observed or table.is_structured or sample.survey
    return bool(parameters.n_groups > 1 or has_more)


class _OfSubsample(NamedTuple):
    inverse: _Inverse  # the estimates' covariance, or their variances
    information: Floats
    estimator: Estimator
    curvatures: Floats  # see `_own_curvatures`; empty if the subsample is everyone


def _of_subsample(
    drawn: LocalSample,
    parameters: Parameters,
    table: ParameterTable,
    chain: Chain,
    together: bool,
    is_part: bool,
    control: Control,
) -> _OfSubsample:
    numbering, n, sizes = chain.numbering, chain.n_parameters, drawn.sizes_by_group
    found, of_shares = information(drawn, parameters, chain, together, control)
    estimator: Estimator = "observed" if together else "item_by_item"
    if together:
        inverse = _with_prior(found[:n, :n].copy(), parameters, table, numbering, sizes)
        if parameters.has_facets and inverse.is_open.any():
            # Where few answered two items of a set, so little is known of its slopes that the
            # rule's error can make Louis's difference negative. A sum of squares cannot be.
            found, estimator = (
                gradient_products(drawn, parameters, chain, control),
                "gradient_products",
            )
            inverse = _with_prior(found[:n, :n].copy(), parameters, table, numbering, sizes)
    else:
        variances = _item_by_item(found, drawn, parameters, numbering)
        variances[numbering["shares"][numbering["shares"] >= 0]] = _inverse(of_shares).diagonal()
        inverse = _Inverse(variances, np.isnan(variances))
    curvatures = _own_curvatures(drawn, parameters, numbering) if is_part else np.zeros(0)
    return _OfSubsample(inverse, found, estimator, curvatures)


def _with_prior(
    observed: Floats,
    parameters: Parameters,
    table: ParameterTable,
    numbering: Blocks,
    sizes: Floats,
) -> _Inverse:
    """The covariance of estimates whose correlations have a prior at the rotation's values.

    With P the prior's precision and H = information + P, a prior from other data would leave H⁻¹.
    This one's centre comes from the same answers and errs with them. That adds H⁻¹ (P + P V P) H⁻¹,
    where the centre's own covariance V is taken to be that of the estimated correlations.
    """
    numbers, units = numbering["covariances"], to_vector(usual_sizes(parameters), numbering)
    k, m = np.nonzero(np.tril(numbers[0] >= 0))
    if not table.prior_weight or not len(k):
        return _generalised_inverse(observed, units)
    # How the groups' average correlations move with the parameters; the last column is unused.
    jacobian, pairs = np.zeros((len(k), len(observed) + 1)), np.arange(len(k))
    for own, covariance, share in zip(
        numbers, parameters.covariances, sizes / sizes.sum(), strict=False
    ):
        variances = covariance.diagonal()
        slopes = share / np.sqrt(variances[k] * variances[m])
        jacobian[pairs, own[k, m]] = slopes
        for f in (k, m):
            jacobian[pairs, own[f, f]] = -slopes * covariance[k, m] / variances[f] / 2
    used = np.flatnonzero(jacobian[:, :-1].any(axis=0))
    jacobian, correlations = jacobian[:, used], parameters.correlations
    of_one = _of_correlations(correlations, correlations, k[:, None], m[:, None], k, m)
    precision = table.prior_weight * sizes.sum() * jacobian.T @ np.linalg.solve(of_one, jacobian)
    observed[np.ix_(used, used)] += precision
    covariance, is_open = _generalised_inverse(observed, units)
    through = covariance[:, used]
    added = through @ (precision + precision @ through[used] @ precision) @ through.T
    return _Inverse(covariance + added, is_open)


def _of_correlations(correlations: Floats, moments: Floats, *factors: NDArray[np.intp]) -> Floats:
    """N times the covariance of the estimates of the correlations (k, m) and (p, q).

    The factors are seen with normal errors, with which their covariance is `moments`.
    """

    def parts(k: NDArray, m: NDArray) -> list[tuple[Floats | float, NDArray, NDArray]]:
        """A correlation's change, in those of a covariance and two variances."""
        return [(1, k, m), (-correlations[k, m] / 2, k, k), (-correlations[k, m] / 2, m, m)]

    return np.sum(
        [
            a * b * (moments[k, p] * moments[m, q] + moments[k, q] * moments[m, p])
            for a, k, m in parts(*factors[:2])
            for b, p, q in parts(*factors[2:])
        ],
        axis=0,
    )


def _item_by_item(
    by_item: Floats, sample: Sample, parameters: Parameters, numbering: Blocks
) -> Floats:
    """The variances of a test that is too long for one matrix.

    With the other items held fixed, so are the factors' origin and unit. In such a test those, and
    the correlations, are as uncertain as the moments of θ seen with a typical respondent's error.
    """
    prior, posterior = parameters.covariance, typical_posterior(sample, parameters)
    used = np.outer(*2 * [parameters.in_use])
    moments = prior @ np.linalg.pinv((prior - posterior) * used) @ prior
    of_origin = ((parameters.loadings @ moments) * parameters.loadings).sum(axis=1, keepdims=True)
    of_unit = (parameters.loadings * moments.diagonal() / prior.diagonal()) ** 2 / 2
    of_frame = np.hstack([of_unit, of_origin * parameters.kinds.eta_multiples**2]) / sample.size
    variances, all_numbers = (
        np.full(count_parameters(numbering) + 1, np.nan),
        item_numbers(numbering),
    )
    n_sharing = np.bincount(all_numbers[all_numbers >= 0])
    for numbers, own, added in zip(all_numbers, by_item, of_frame, strict=True):
        numbers, added = numbers[numbers >= 0], added[numbers >= 0]
        # A tied slope is nothing but its factor's unit.
        alone = _inverse(own[: len(numbers), : len(numbers)]).diagonal() * (n_sharing[numbers] == 1)
        variances[numbers] = alone + added
    k, m = np.ogrid[: len(prior), : len(prior)]
    variances[numbering["covariances"][0]] = (
        _of_correlations(prior, moments, k, m, k, m) / sample.size
    )
    return variances[:-1]


def _own_curvatures(
    sample: Sample, parameters: Parameters, numbering: Blocks, states: States | None = None
) -> Floats:
    """The diagonal of the items' complete-data information, by the parameters' numbers."""
    models = item_models(
        sample.counts, parameters, sample.add_up(_gaussian_sums, states, parameters)
    )
    curvatures, numbers = models.diagonal(axis1=1, axis2=2)[:, :-1], item_numbers(numbering)
    return (
        np.bincount(numbers[numbers >= 0], curvatures[numbers >= 0], count_parameters(numbering))
        + 0.0
    )


def _gaussian_sums(
    block: RespondentBlock, state: Floats | None, parameters: Parameters
) -> tuple[None, EStepSums]:
    return None, Posterior.settled(block, state, parameters).gaussian_sums(4)


def _inverse(matrix: Floats) -> Floats:
    """NaN for the parameters that lean on a direction without information."""
    return _generalised_inverse(matrix).with_nan()


def _generalised_inverse(matrix: Floats, units: Floats | float = 1.0) -> _Inverse:
    """By Cholesky where that is safe, and otherwise within the directions that have information.

    `units` are the parameters' usual sizes, against which an information counts as none.
    """
    from scipy.linalg import lapack

    if not len(matrix):
        return _Inverse(matrix, np.zeros(0, bool))
    scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-12 / units**2))
    scales = np.outer(scale, scale)
    scaled = matrix * scales
    # Single precision halves the time, and adds no more error than its sums have brought already.
    single, double = (lapack.spotrf, lapack.spotri, 100), (lapack.dpotrf, lapack.dpotri, 1e4)
    for factor, invert, most in [single, double] if len(matrix) >= _SINGLE_FROM else [double]:
        root, failed = factor(scaled.T, lower=False)
        if not failed:
            lower = invert(root, lower=False, overwrite_c=True)[0].T
            if lower.diagonal().max() < most:
                both = lower + lower.T
                np.fill_diagonal(both, lower.diagonal())
                return _Inverse(both * scales, np.zeros(len(both), bool))
    values, vectors = np.linalg.eigh(scaled)
    informed = values > 1e-6
    root = vectors[:, informed] / np.sqrt(values[informed])
    return _Inverse(root @ root.T * scales, (vectors[:, ~informed] ** 2).sum(axis=1) > 1e-4)
