"""Whether one model is a special case of another, and the likelihood ratio test if it is.

A model is nested in a larger one if the larger can reproduce the distribution that it gives to the
J items' linear predictors η = Aθ. For the K factors θ with the covariance Σ, that distribution has
the covariance AΣAᵀ, and the "locations": each item's intercepts at the factors' means. The larger
model's parameters are searched for a point at which both match.

"Observed variables" are covariates and outcomes. Each counts as one more item, and as one more
factor on which only that item loads.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.chain import in_table_metric, items_jacobian
from pybjme._model.factor_derivatives import ComplexSteps, derivative
from pybjme._model.factor_model import FactorModel
from pybjme._model.normal import diagonals
from pybjme._model.parameters import Parameters
from pybjme._model.sizes import usual_sizes
from pybjme._model.table import ParameterTable
from pybjme._model.vector import count_parameters, from_vector, numbering_of, to_vector

# In squared logits, over all pairs. A loading of 0.1 that the larger model lacks leaves about 0.3.
_SAME = 0.01
# A single tie of two intercepts leaves far less, and can be met by chance. So such models must come
# nearer, and at two points.
_SAME_WITH_MEANS = 1e-4
_FAR = 1e9


def likelihood_ratio(
    gain: Any, error: Any, df: Any, design_effects: Any, typical: Any
) -> tuple[Any, Any]:
    """The likelihood ratio chi-square 2 × `gain`, and its p value on `df`, elementwise.

    `gain` is the larger model's log-likelihood minus the smaller's. Both results are NaN if the
    larger model loses more than the `error` that the gain may have, as it is then not at its
    maximum. A smaller loss counts as zero. Without a positive `df` the p value is NaN.

    In a survey the chi-square is divided by the added parameters' mean design effect, which is
    their sum `design_effects` over `df` (Satorra and Bentler, 2001). Where the smaller model is far
    off, that sum can be negative, and a `typical` parameter's effect stands in. Without a survey
    `design_effects` and `typical` are NaN, and nothing is divided.
    """
    df = np.where(df > 0, df, np.nan)
    divisor = np.where(design_effects > 0, design_effects / df, np.nan_to_num(typical, nan=1))
    chi_square = np.where(gain < -error, np.nan, np.maximum(2 * gain, 0) / divisor)
    return chi_square, chdtrc(df, chi_square)


class ModelSpace:
    """The distributions of the items' η, and of any observed variables, that a model allows.

    `observed` has, for each variable that is compared, its place among the model's covariates and
    outcomes, or −1 if the model leaves it unrelated. If `n_groups` is zero, only the covariances of
    η in the reference group are compared. Otherwise its means are too, in this many groups.
    """

    def __init__(
        self, parameters: Parameters, table: ParameterTable, observed: list[int], n_groups: int
    ) -> None:
        numbering = numbering_of(table, parameters)
        if not n_groups:
            numbering = _reference_numbering(numbering)
        self._table = table
        self._numbering = numbering
        self._observed = np.array(observed, np.intp)
        self._model = replace(parameters, factors=in_table_metric(parameters.factors, table))
        self._groups = [parameters.group_of(g) for g in range(n_groups or 1)]
        self._has_means = n_groups > 0
        self._steps = ComplexSteps(numbering)
        self._chains = items_jacobian(parameters, table, numbering, count_parameters(numbering))
        self.estimates = to_vector(self._model.blocks, numbering)
        # The parameters of observed variables are searched in units of their usual size.
        self._units = to_vector(usual_sizes(parameters), numbering)

    def model_at(self, point: Floats) -> Parameters:
        """The model whose vector of estimated parameters is `point`."""
        return from_vector(point, self._model, self._table, self._numbering)

    def _moments(self, factors: FactorModel) -> tuple[NDArray, NDArray]:
        """Each group's factor means, and covariances of the factors and the observed variables.

        For O compared observed variables, which are standardised, the shapes are (…, K) and
        (…, K + O, K + O). The leading axes are the groups, after any axis of complex steps.
        """
        moments = factors.moments
        k, n_covariates, n_variables = factors.n_factors, factors.n_covariates, factors.n_variables
        means = moments.means[..., :k]
        n_observed = len(self._observed)
        if not n_observed:
            return means, moments.covariances[..., :k, :k]
        # The variables, the covariates, and one that is unrelated to all.
        size = n_variables + n_covariates + 1
        stack = moments.covariances.shape[:-2]
        joint = np.zeros((*stack, size, size), moments.covariances.dtype)
        scales = np.ones(size)
        joint[..., :n_variables, :n_variables] = moments.conditional
        if factors.observed is not None:
            variances = diagonals(factors.observed.covariances).mean(axis=0)
            deviations = np.sqrt(np.maximum(variances, 1e-100))
            # The covariates are taken as uncorrelated. Otherwise one without any effect would be
            # related to the variables through the others, in the model that names it alone.
            joint[..., n_variables:-1, :n_variables] = (
                variances[:n_covariates, None] * moments.effects
            )
            joint[..., :n_variables, n_variables:-1] = joint[..., n_variables:-1, :n_variables].mT
            joint[..., :n_variables, :n_variables] += (
                moments.effects.mT @ joint[..., n_variables:-1, :n_variables]
            )
            scales[n_variables:-1], scales[n_variables - factors.n_outcomes : n_variables] = (
                deviations[:n_covariates],
                deviations[n_covariates:],
            )
        places = np.where(
            self._observed < n_covariates,
            n_variables + self._observed,
            n_variables - n_covariates - factors.n_outcomes + self._observed,
        )
        places = np.r_[:k, np.where(self._observed < 0, size - 1, places)]
        return means, (joint / np.outer(scales, scales))[..., places[:, None], places]

    def features(self, model: Parameters) -> tuple[Floats, Floats, Floats]:
        """What a model is compared by: its slopes A, its covariances Σ and its items' locations.

        For the G compared groups and O observed variables the shapes are (G, J + O, K + O),
        (G, K + O, K + O) and (G, J, intercepts). A location is an intercept at the group's factor
        means. The locations are all zero if means are not compared.
        """
        means, covariances = self._moments(model.factors)
        k, n_items, n_observed = model.n_factors, len(model.loadings), len(self._observed)
        item_values = model.item_values_by_group[self._groups]
        loadings, intercepts = item_values[:, :, :k], item_values[:, :, k:]
        slopes = np.zeros((len(item_values), n_items + n_observed, k + n_observed))
        slopes[:, :n_items, :k] = loadings
        slopes[:, n_items:, k:] = np.eye(n_observed)
        eta_means = loadings @ means[self._groups, :, None]
        locations = intercepts + eta_means * model.kinds.eta_multiples
        is_compared = model.kinds.is_estimated * self._has_means
        return slopes, covariances[self._groups], locations * is_compared

    def distance(self, scaled: Floats, target: tuple[Floats, ...]) -> tuple[float, Floats]:
        """The squared distance from another model's features, and its gradient in `scaled`.

        `scaled` is this model's parameter vector in units of the parameters' usual sizes. `target`
        has the other model's slopes B, covariances Ψ and locations. The distance is ‖AΣAᵀ − BΨBᵀ‖²,
        in the Frobenius norm, plus the squared differences of the locations, summed over the
        groups. Where it is not finite, `_FAR` is returned with a zero gradient.
        """
        model = self.model_at(scaled * self._units)
        slopes, covariances, locations = self.features(model)
        n_items, k = model.loadings.shape
        # With L = [A B] and S = diag(Σ, −Ψ), the norm is tr((S LᵀL)²), which needs no J × J matrix.
        stacked_slopes = np.concatenate([slopes, target[0]], axis=2)
        n = slopes.shape[2]
        signed = np.zeros((len(stacked_slopes), stacked_slopes.shape[2], stacked_slopes.shape[2]))
        signed[:, :n, :n], signed[:, n:, n:] = covariances, -target[1]
        weighted = signed @ (stacked_slopes.mT @ stacked_slopes)
        location_errors = locations - target[2]
        value = float((weighted * weighted.mT).sum() + (location_errors**2).sum())
        if not np.isfinite(value):  # a regression explains more than all of a variance
            return _FAR, np.zeros(len(scaled))

        differences = stacked_slopes @ weighted[:, :, :n]  # (AΣAᵀ − BΨBᵀ) A
        by_eta = 2 * (location_errors * model.kinds.eta_multiples).sum(axis=2, keepdims=True)
        means = model.prior.means[self._groups, None]
        by_slope = 4 * (differences @ covariances)[:, :n_items, :k] + by_eta * means
        by_item_value = np.zeros(model.item_values_by_group.shape)
        np.add.at(
            by_item_value, self._groups, np.concatenate([by_slope, 2 * location_errors], axis=2)
        )
        # A spare last element takes what is added for the number −1.
        gradient = np.append(self._chains.T @ by_item_value.ravel(), 0)
        if self._steps.numbers.size:
            mean_derivatives, covariance_derivatives = map(
                derivative, self._moments(self._steps.taken(model.factors))
            )
            by_mean = (by_eta * slopes[:, :n_items, :k]).sum(axis=1)
            by_factor_parameter = (
                covariance_derivatives[:, self._groups] * (2 * slopes.mT @ differences)
            ).sum(axis=(2, 3))
            by_factor_parameter += (mean_derivatives[:, self._groups] * by_mean).sum(axis=2)
            np.add.at(gradient, self._steps.numbers[self._groups], by_factor_parameter.T)
        return value, gradient[:-1] * self._units

    def holds(self, other: "ModelSpace", items: NDArray[np.intp]) -> bool:
        """Whether the `other` model is nested in this one.

        That is so if this model can reproduce an arbitrary point of the other, or two if means are
        compared. It is the test of Bentler and Satorra (2010, Psychological Methods). `items`
        gives, for each item here, its position in the other model.
        """
        rows = np.r_[items, len(items) + np.arange(len(self._observed))]
        seeds = (0, 1) if self._has_means else (0,)
        for seed in seeds:
            slopes, covariances, locations = other.features(other.arbitrary_point(seed))
            if not self._reaches((slopes[:, rows], covariances, locations[:, items])):
                return False
        return True

    def _reaches(self, target: tuple[Floats, ...]) -> bool:
        """Whether this model can match the `target` features of another, to within a tolerance.

        L-BFGS minimises the squared distance from the estimates on, and stops once it is that near.
        """
        from scipy.optimize import minimize  # slow to import

        tolerance = _SAME_WITH_MEANS if self._has_means else _SAME
        start = self.estimates / self._units
        if not len(start):
            return self.distance(start, target)[0] < tolerance

        def stop_when_near(intermediate_result: Any) -> None:
            if intermediate_result.fun < tolerance:
                raise StopIteration

        options = {"maxiter": 3000, "ftol": 1e-13, "gtol": 1e-7}
        arguments: Any = {"args": (target,), "options": options, "callback": stop_when_near}
        end = minimize(self.distance, start, jac=True, method="L-BFGS-B", **arguments)
        return bool(end.fun < tolerance)

    def arbitrary_point(self, seed: int) -> Parameters:
        """The model at a random point near the estimates, where no equality holds by chance.

        Each parameter moves up or down by 10 to 20 % of its estimate plus half its usual size. The
        step is halved until the factors' covariances are finite.
        """
        rng = np.random.default_rng(seed)
        n = len(self.estimates)
        moves = rng.uniform(0.1, 0.2, n) * rng.choice([-1, 1], n)
        step = moves * (self.estimates + self._units / 2)
        while not np.isfinite(
            self.model_at(self.estimates + step).factors.moments.covariances
        ).all():
            step /= 2
        return self.model_at(self.estimates + step)


def _reference_numbering(numbering: Blocks) -> Blocks:
    """Number afresh only the parameters that move the reference group's slopes and covariances.

    These are the loadings, and the first group's factor covariances and second-order loadings. A
    numbering gives each entry of each block its place in the vector, or −1 if it is not
    estimated. The result has −1 for all other parameters, so this suits only a model without paths.
    """
    kept = {name: np.full(numbers.shape, -1) for name, numbers in numbering.items()}
    kept["loadings"] = numbering["loadings"]
    for name in ("covariances", "second_order"):
        kept[name][0] = numbering[name][0]
    used = np.unique(np.concatenate([numbers[numbers >= 0] for numbers in kept.values()]))
    return {
        name: np.where(numbers >= 0, used.searchsorted(numbers), -1)
        for name, numbers in kept.items()
    }
