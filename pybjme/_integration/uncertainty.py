"""The covariance of the estimates, given the zeros.

It is the inverse of the observed information, which a large sample estimates from a weighted
subsample. A prior on the correlations, the sampling error of any covariates' moments and a survey's
design each add to it. A test that is too long for one matrix is inverted item by item.

The P estimated parameters are numbered by a `numbering`, which has an array for each parameter
block, with −1 for what is not estimated. A parameter is *unidentified* if it leans on a direction
without information, and its standard error is then NaN. N is the sample's summed weight.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.guessing import with_asymptote_prior
from pybjme._engine.passes import (
    EStepSums,
    eta_deviations,
    item_models,
)
from pybjme._engine.sample import LocalSample, Sample, States
from pybjme._engine.subsample import Subsample, draw_weighted
from pybjme._errors import InputError
from pybjme._integration.correlation_prior import correlation_precision
from pybjme._integration.covariate_moments import CovariateMoves
from pybjme._integration.delta_method import derived_errors
from pybjme._integration.expected import RESPONDENTS_A_PARAMETER, expected_information
from pybjme._integration.information import information
from pybjme._integration.information_rule import has_flat_ridges
from pybjme._integration.inverses import Inverse, generalised_inverse, inverse_with_nan
from pybjme._integration.item_by_item import item_correlations, variances_item_by_item
from pybjme._integration.posterior import Posterior
from pybjme._integration.sandwich import gradient_products, sandwich, unit_deviations
from pybjme._kernels.layout import Floats
from pybjme._limits import MOST_PARAMETERS_WITH_GROUPS
from pybjme._model.blocks import Blocks, reorder_factors
from pybjme._model.chain import Chain, item_numbers
from pybjme._model.normal import as_correlations, outer_products
from pybjme._model.parameters import Parameters
from pybjme._model.sizes import usual_sizes
from pybjme._model.table import ParameterTable
from pybjme._model.vector import count_parameters, numbering_of, to_vector

# What stood for the information: Louis's identity in one matrix, the same item by item, the
# outer products of the respondents' gradients, or those of simulated respondents.
Estimator = Literal["observed", "item_by_item", "gradient_products", "expected"]


class Route(NamedTuple):
    """How the standard errors were computed."""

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
    # The standard errors of figures that are functions of the parameters, from `derived_errors`.
    derived: dict[str, Floats] | None = None
    route: Route | None = None  # unknown for a fit from release 0.3 or earlier
    # Without `correlations`, those within each item, (J, D, D), laid out as `item_numbers` are.
    within_items: NDArray[np.float32] | None = None

    @classmethod
    def of(
        cls, errors: Floats, numbering: Blocks, correlations: NDArray[np.float32] | None
    ) -> "Uncertainty":
        """Lay the vector of standard `errors` (P,) out in parameter blocks, by the `numbering`."""
        errors = np.append(errors, np.nan)  # which the number −1 reads
        return cls({name: errors[numbers] for name, numbers in numbering.items()}, correlations)

    @classmethod
    def unknown(cls, parameters: Parameters) -> "Uncertainty":
        """An uncertainty in which the standard error of every parameter is NaN."""
        blocks = parameters.blocks
        return cls({name: np.full(values.shape, np.nan) for name, values in blocks.items()})

    def reordered(
        self, order: NDArray[np.intp], signs: Floats, old: Blocks, new: Blocks
    ) -> "Uncertainty | None":
        """The uncertainty after the factors are put in this `order` and multiplied by `signs`.

        `old` and `new` are the numberings before and after. The result is None if a factor is
        turned round and the model has definitions, whose values may then change.
        """
        derived = dict(self.derived or {})
        if "defined" in derived and (signs < 0).any():
            return None
        for name in derived.keys() & {"covariances", "correlations"}:
            derived[name] = derived[name][..., order[:, None], order]
        if "dif" in derived:
            derived["dif"] = reorder_factors(self.errors | {"dif": derived["dif"]}, order)["dif"]
        # The old numbers, counted from one so that they can carry a sign, move as values do.
        moved = reorder_factors({name: old[name] + 1 for name in old}, order, signs)
        signed_numbers = to_vector(moved, new).astype(np.intp)
        flips = np.sign(signed_numbers).astype(np.float32)
        correlations, within = None, self.within_items
        if within is not None:
            places = np.r_[order, len(order) : within.shape[1]]
            item_flips = np.append(flips, np.float32(1))[item_numbers(new)]
            within = within[:, places[:, None], places]
            within *= outer_products(item_flips)
        if self.correlations is not None:
            old_numbers = np.abs(signed_numbers) - 1
            correlations = self.correlations[np.ix_(old_numbers, old_numbers)]
            correlations = correlations * np.outer(flips, flips)
        errors = reorder_factors(self.errors, order)
        return self._replace(
            errors=errors, correlations=correlations, derived=derived, within_items=within
        )


class _InvertedInformation(NamedTuple):
    """The information in a subsample or in everyone, with its inverse."""

    inverse: Inverse  # the estimates' covariance, or item by item their variances
    information: Floats
    estimator: Estimator
    # (P,): the diagonal of the items' complete-data information; empty if everyone was taken.
    curvatures: Floats
    within_items: NDArray[np.float32] | None = None  # as in `Uncertainty`, if item by item


def uncertainty(
    sample: Sample,
    parameters: Parameters,
    table: ParameterTable,
    control: Control,
    states: States | None = None,
) -> Uncertainty:
    """The standard errors and correlations of the estimates, allowing for any survey's design.

    They come from the observed information. The weights of `sample` must not yet include the
    probabilities of being attentive. Any `states` are a start for the respondents' posteriors.
    """
    numbering = numbering_of(table, parameters)
    n_parameters = count_parameters(numbering)
    needs_one_matrix = _needs_one_matrix(sample, parameters, table)
    if needs_one_matrix and n_parameters > MOST_PARAMETERS_WITH_GROUPS:
        raise InputError(
            "With groups, covariates, a model's constraints or a survey's design, standard errors "
            f"are limited to {MOST_PARAMETERS_WITH_GROUPS:,} parameters, and this model has "
            f"{n_parameters:,}. Fit fewer items or groups."
        )
    if not n_parameters:
        no_covariance = np.zeros((0, 0))
        result = Uncertainty.of(np.zeros(0), numbering, no_covariance.astype(np.float32))
        derived = derived_errors(parameters, table, numbering, no_covariance, sample.sizes_by_group)
        return result._replace(derived=derived)

    is_small = n_parameters <= control.joint_information_up_to
    in_one_matrix = is_small or needs_one_matrix
    rows = information_subsample(sample, parameters, n_parameters, control)
    moves = CovariateMoves(parameters) if parameters.factors.n_covariates else None
    directions = None if moves is None else moves.directions
    chain = Chain(parameters, table, numbering, covariate_moves=directions)
    inverted, variance_ratios = _invert_on_rows(
        sample, rows, parameters, table, chain, in_one_matrix, control, states
    )
    route = Route(inverted.estimator, rows.weights is not None, sample.survey is not None)
    if not in_one_matrix:
        errors = np.sqrt(inverted.inverse.matrix * variance_ratios)
        result = Uncertainty.of(errors, numbering, None)
        return result._replace(route=route, within_items=inverted.within_items)

    covariance, design_effects = _whole_covariance(
        sample, parameters, chain, moves, inverted, variance_ratios, control
    )
    correlations = as_correlations(covariance).astype(np.float32) if is_small else None
    result = Uncertainty.of(np.sqrt(covariance.diagonal()), numbering, correlations)
    if not is_small:
        numbers = item_numbers(numbering)
        within = item_correlations(covariance[numbers[:, :, None], numbers[:, None]], numbers)
        result = result._replace(within_items=within)
    derived = derived_errors(parameters, table, numbering, covariance, sample.sizes_by_group)
    return result._replace(design_effects=design_effects, derived=derived, route=route)


def _needs_one_matrix(sample: Sample, parameters: Parameters, table: ParameterTable) -> bool:
    """Whether groups, covariates, outcomes, constraints or a survey rule out going item by item."""
    return bool(
        parameters.n_groups > 1 or parameters.observed or table.is_structured or sample.survey
    )


def information_subsample(
    sample: Sample, parameters: Parameters, n_parameters: int, control: Control
) -> Subsample:
    """Draw the weighted respondents from whom the information is estimated; it may be everyone.

    Each item gets `ample_answers`, and more where some item's η has a wide posterior. Each
    category, each of several groups and each term of the covariates also gets enough.
    """
    widest = np.clip(eta_deviations(sample, parameters).max(), 1, 2)
    answers = control.ample_answers * widest**control.information_power
    if parameters.kinds.has_guessing.any():
        answers = max(answers, control.guessing_answers)
    if sample.survey:
        # A sandwich doubles a subsample's error, so it gets a larger one if that costs little.
        answers = max(answers, control.survey_work / n_parameters**2)
    category_answers = control.information_category_answers
    group_answers = answers if parameters.n_groups > 1 else 0
    term_answers = control.information_term_answers if parameters.observed else 0
    return draw_weighted(sample, answers, category_answers, group_answers, term_answers)


def _invert_on_rows(
    sample: Sample,
    rows: Subsample,
    parameters: Parameters,
    table: ParameterTable,
    chain: Chain,
    in_one_matrix: bool,
    control: Control,
    states: States | None,
) -> tuple[_InvertedInformation, Floats]:
    """Invert the information of the `rows`, and give the ratios (P,) that correct its variances.

    The rows are a subsample that is weighted up to the whole sample, or without weights everyone.
    Most of a subsample's error is in each parameter's curvature, which is quickly had from all
    respondents. A ratio is the subsample's curvature over everyone's. It is one for a parameter
    that is no item's, and for all if the rows are everyone.
    """
    is_subsample = rows.weights is not None
    # A sandwich divides twice by the observed information, which along a flat ridge is near zero by
    # chance. That made the errors of ordinary items beside it up to twice too large.
    is_steadied = sample.survey is not None and has_flat_ridges(parameters, control)
    arguments = (parameters, table, chain, in_one_matrix, is_subsample, is_steadied, control)
    jobs: list[Callable[[], Any]] = [partial(sample.on_rows, rows, _invert_information, *arguments)]
    if is_subsample:
        # This pass keeps the other threads busy while the matrix is inverted.
        jobs.append(partial(_item_curvatures, sample, parameters, chain.numbering, states))
    results = sample.workers.parallel_map(lambda job: job(), jobs)
    inverted = results[0]
    variance_ratios = np.ones(chain.n_parameters)
    if is_subsample:
        full_curvatures = results[1]
        is_positive = full_curvatures > 0
        np.divide(inverted.curvatures, full_curvatures, out=variance_ratios, where=is_positive)
    return inverted, variance_ratios


def _whole_covariance(
    sample: Sample,
    parameters: Parameters,
    chain: Chain,
    moves: CovariateMoves | None,
    inverted: _InvertedInformation,
    variance_ratios: Floats,
    control: Control,
) -> tuple[Floats, float]:
    """The estimates' covariance (P, P), and the sum of the design effects, NaN without a survey.

    The inverse information is rescaled in place by the `variance_ratios`. The sampling error of any
    covariates' moments is added, and a survey makes it a sandwich. Unidentified parameters, and any
    whose variance is not positive, get NaN.
    """
    covariance, is_unidentified = inverted.inverse
    n = chain.n_parameters
    moment_deviations = None
    if moves is not None:
        # The information's further rows are the covariates' moments. The estimates' derivatives in
        # those are minus these rows times the inverse information.
        minus_derivatives = inverted.information[n:, :n] @ covariance
        moment_deviations = -moves.deviations(sample, control) @ minus_derivatives
    error_ratios = np.sqrt(variance_ratios)
    scales = np.outer(error_ratios, error_ratios)
    covariance *= scales
    design_effects = np.nan
    if sample.survey is not None:
        gradient_deviations = unit_deviations(sample, parameters, chain, control)[:, :n]
        # The design changes what the answers say, and leaves the asymptotes' prior as it is.
        from_prior = np.diag(asymptote_precisions(parameters, chain.numbering))
        observed = (inverted.information[:n, :n] - from_prior) / scales
        covariance, design_effects = sandwich(
            covariance, observed, gradient_deviations, moment_deviations
        )
        covariance = (covariance + covariance.T) / 2  # only one triangle is saved
    elif moment_deviations is not None:
        covariance += moment_deviations.T @ moment_deviations
    is_unidentified = is_unidentified | ~(covariance.diagonal() > 0)
    return Inverse(covariance, is_unidentified).with_nan(), design_effects


def asymptote_precisions(parameters: Parameters, numbering: Blocks) -> Floats:
    """The curvature of the prior of each estimated logit of an asymptote, and else zero; (P,)."""
    precisions = np.zeros(count_parameters(numbering) + 1)  # the last takes the number −1
    kinds = parameters.kinds
    if kinds.has_guessing.any():
        curvatures = kinds.asymptote_prior.derivatives(parameters.intercepts[:, 1])[1]
        precisions[numbering["intercepts"][kinds.is_asymptote]] = curvatures[kinds.has_guessing]
    return precisions[:-1]


def _invert_information(
    sample: LocalSample,
    parameters: Parameters,
    table: ParameterTable,
    chain: Chain,
    in_one_matrix: bool,
    is_subsample: bool,
    is_steadied: bool,
    control: Control,
) -> _InvertedInformation:
    """Compute a sample's observed information, and invert it in one matrix or item by item.

    If it `is_steadied`, it is averaged with the outer products of the respondents' gradients. Those
    take its place if a model with facets or guessing seems to have unidentified parameters. A small
    sample is simulated many times over for that.
    """
    numbering, n = chain.numbering, chain.n_parameters
    sizes = sample.sizes_by_group
    observed, share_information = information(sample, parameters, chain, in_one_matrix, control)
    estimator: Estimator
    within_items = None
    if in_one_matrix:
        estimator = "observed"
        from_prior = np.diag(asymptote_precisions(parameters, numbering))
        if is_steadied:
            products = gradient_products(sample, parameters, chain, control)
            products[:n, :n] += from_prior
            observed = (observed + products) / 2
        inverse = _invert_with_prior(observed[:n, :n].copy(), parameters, table, numbering, sizes)
        is_flat = parameters.has_facets or parameters.kinds.has_guessing.any()
        if is_flat and inverse.is_unidentified.any():
            # So little may be known of a facet's slopes, or along the ridge of an item with
            # guessing, that the rule's error makes Louis's difference negative. A sum of squares
            # cannot be.
            if sample.n_rows < RESPONDENTS_A_PARAMETER * n and not parameters.shares.any():
                estimator = "expected"
                observed = expected_information(sample, parameters, chain, n, control)
            else:
                estimator = "gradient_products"
                observed = gradient_products(sample, parameters, chain, control)
            observed[:n, :n] += from_prior
            inverse = _invert_with_prior(
                observed[:n, :n].copy(), parameters, table, numbering, sizes
            )
    else:
        estimator = "item_by_item"
        variances, within_items = variances_item_by_item(observed, sample, parameters, numbering)
        share_numbers = numbering["shares"][numbering["shares"] >= 0]
        variances[share_numbers] = inverse_with_nan(share_information).diagonal()
        inverse = Inverse(variances, np.isnan(variances))
    curvatures = _item_curvatures(sample, parameters, numbering) if is_subsample else np.zeros(0)
    return _InvertedInformation(inverse, observed, estimator, curvatures, within_items)


def _invert_with_prior(
    observed: Floats,
    parameters: Parameters,
    table: ParameterTable,
    numbering: Blocks,
    group_sizes: Floats,
) -> Inverse:
    """The covariance of estimates whose correlations may have a prior at the rotation's values.

    Without that prior it is the inverse of the `observed` information, which may be overwritten.
    With Q the prior's precision and H = information + Q, a prior from other data would leave H⁻¹.
    This one's centre comes from the same answers and errs with them. That adds H⁻¹ (Q + Q V Q) H⁻¹,
    where the centre's covariance V is taken to be that of the estimated correlations.
    """
    usual = to_vector(usual_sizes(parameters), numbering)
    used, precision = correlation_precision(parameters, table, numbering, group_sizes)
    if not len(used):
        return generalised_inverse(observed, usual)
    observed[np.ix_(used, used)] += precision
    covariance, is_unidentified = generalised_inverse(observed, usual)
    columns = covariance[:, used]
    added = columns @ (precision + precision @ columns[used] @ precision) @ columns.T
    return Inverse(covariance + added, is_unidentified)


def _item_curvatures(
    sample: Sample, parameters: Parameters, numbering: Blocks, states: States | None = None
) -> Floats:
    """The diagonal of the items' complete-data information under the Gaussian posteriors; (P,).

    Tied parameters get the sum over their items, and those that are no item's get zero.
    """
    sums = sample.add_up(_block_gaussian_sums, states, parameters)
    models = with_asymptote_prior(item_models(sample.counts, parameters, sums), parameters)
    curvatures = models.diagonal(axis1=1, axis2=2)[:, :-1]
    numbers = item_numbers(numbering)
    is_estimated = numbers >= 0
    totals = np.bincount(
        numbers[is_estimated], curvatures[is_estimated], count_parameters(numbering)
    )
    return totals.astype(np.float64)  # with nothing to add up, `bincount` gives integers


def _block_gaussian_sums(
    block: RespondentBlock, state: Floats | None, parameters: Parameters
) -> tuple[None, EStepSums]:
    """A pass that gives a block's E-step sums under its Gaussian posteriors, on four nodes of η."""
    return None, Posterior.settled(block, state, parameters).gaussian_sums(4)
