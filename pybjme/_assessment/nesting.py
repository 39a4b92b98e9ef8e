"""Whether one model is a special case of another, and the likelihood ratio test if it is."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.chain import in_table_metric, item_chains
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
    """The chi-square and its p value, from the larger model's gain in log-likelihood.

    Both are NaN if the larger model loses more than the `error` that the gain may have, as it is
    then not at its maximum.

    In a survey the gain is divided by the mean of the `design_effects` that the added parameters
    sum to (Satorra and Bentler, 2001). Where the smaller model is far off, that sum can be
    negative, and a `typical` parameter's effect stands in. Both are NaN without a survey.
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
            numbering = _of_reference(numbering)
        self._table, self._numbering, self._observed = table, numbering, np.array(observed, np.intp)
        self._model = replace(parameters, factors=in_table_metric(parameters.factors, table))
        self._groups = [parameters.group_of(g) for g in range(n_groups or 1)]
        self._has_means, self._steps = n_groups > 0, ComplexSteps(numbering)
        self._chains = item_chains(parameters, table, numbering, count_parameters(numbering))
        self.estimates = to_vector(self._model.blocks, numbering)
        # The parameters of observed variables are searched in units of their usual size.
        self._units = to_vector(usual_sizes(parameters), numbering)

    def at(self, point: Floats) -> Parameters:
        """The model with these values of its numbered parameters."""
        return from_vector(point, self._model, self._table, self._numbering)

    def _moments(self, factors: FactorModel) -> tuple[NDArray, NDArray]:
        """The means and covariances of the K factors and the standardised observed variables."""
        moments, k, n = factors.moments, factors.n_factors, factors.n_covariates
        means, n_observed = moments.means[..., :k], len(self._observed)
        if not n_observed:
            return means, moments.covariances[..., :k, :k]
        # The variables, the covariates, and one that is unrelated to all.
        size, stack = factors.n_variables + n + 1, moments.covariances.shape[:-2]
        whole = np.zeros((*stack, size, size), moments.covariances.dtype)
        v, scales = factors.n_variables, np.ones(size)
        whole[..., :v, :v] = moments.conditional
        if factors.observed is not None:
            variances = diagonals(factors.observed.covariances).mean(axis=0)
            deviations = np.sqrt(np.maximum(variances, 1e-100))
            # The covariates are taken as uncorrelated. Otherwise one without any effect would be
            # related to the variables through the others, in the model that names it alone.
            whole[..., v:-1, :v] = variances[:n, None] * moments.effects
            whole[..., :v, v:-1] = whole[..., v:-1, :v].mT
            whole[..., :v, :v] += moments.effects.mT @ whole[..., v:-1, :v]
            scales[v:-1], scales[v - factors.n_outcomes : v] = deviations[:n], deviations[n:]
        places = np.where(
            self._observed < n, v + self._observed, v - n - factors.n_outcomes + self._observed
        )
        places = np.r_[:k, np.where(self._observed < 0, size - 1, places)]
        return means, (whole / np.outer(scales, scales))[..., places[:, None], places]

    def features(self, model: Parameters) -> tuple[Floats, Floats, Floats]:
        """Each compared group's slopes on all variables, their covariances, and the items' places.

        An observed variable counts as one more item. A place is an intercept at the group's means.
        """
        (means, covariances), k = self._moments(model.factors), model.n_factors
        own, (n_items, n) = (
            model.item_values_by_group[self._groups],
            (len(model.loadings), len(self._observed)),
        )
        slopes = np.zeros((len(own), n_items + n, k + n))
        slopes[:, :n_items, :k], slopes[:, n_items:, k:] = own[:, :, :k], np.eye(n)
        places = (
            own[:, :, k:] + own[:, :, :k] @ means[self._groups, :, None] * model.kinds.eta_multiples
        )
        return (
            slopes,
            covariances[self._groups],
            places * model.kinds.is_estimated * self._has_means,
        )

    def distance(self, scaled: Floats, target: tuple[Floats, ...]) -> tuple[float, Floats]:
        """The squared distance from another model's `features`, and its gradient."""
        model = self.at(scaled * self._units)
        (slopes, covariances, places), (n_items, k) = self.features(model), model.loadings.shape
        both, n = np.concatenate([slopes, target[0]], axis=2), slopes.shape[2]
        signed = np.zeros((len(both), both.shape[2], both.shape[2]))
        signed[:, :n, :n], signed[:, n:, n:] = covariances, -target[1]
        weighted = signed @ (both.mT @ both)
        apart = places - target[2]
        value = float((weighted * weighted.mT).sum() + (apart**2).sum())
        if not np.isfinite(value):  # a regression explains more than all of a variance
            return _FAR, np.zeros(len(scaled))

        differences = both @ weighted[:, :, :n]  # of the two matrices, times the slopes
        by_eta = 2 * (apart * model.kinds.eta_multiples).sum(axis=2, keepdims=True)
        means = model.prior.means[self._groups, None]
        by_slope = 4 * (differences @ covariances)[:, :n_items, :k] + by_eta * means
        by_own = np.zeros(model.item_values_by_group.shape)
        np.add.at(by_own, self._groups, np.concatenate([by_slope, 2 * apart], axis=2))
        gradient = np.append(self._chains.T @ by_own.ravel(), 0)  # the last takes the padding
        if self._steps.numbers.size:
            of_means, of_covariances = map(
                derivative, self._moments(self._steps.taken(model.factors))
            )
            by_mean = (by_eta * slopes[:, :n_items, :k]).sum(axis=1)
            own = (of_covariances[:, self._groups] * (2 * slopes.mT @ differences)).sum(axis=(2, 3))
            own += (of_means[:, self._groups] * by_mean).sum(axis=2)
            np.add.at(gradient, self._steps.numbers[self._groups], own.T)
        return value, gradient[:-1] * self._units

    def holds(self, other: "ModelSpace", items: NDArray[np.intp]) -> bool:
        """Whether it can reproduce an arbitrary point of the other, whose `items` match its own.

        That is the test of Bentler and Satorra (2010, Psychological Methods).
        """
        rows, seeds = np.r_[items, len(items) + np.arange(len(self._observed))], (0, 1)
        for seed in seeds if self._has_means else seeds[:1]:
            slopes, covariances, places = other.features(other.arbitrary_point(seed))
            if not self._reaches((slopes[:, rows], covariances, places[:, items])):
                return False
        return True

    def _reaches(self, target: tuple[Floats, ...]) -> bool:
        from scipy.optimize import minimize  # slow to import

        near, start = _SAME_WITH_MEANS if self._has_means else _SAME, self.estimates / self._units
        if not len(start):
            return self.distance(start, target)[0] < near

        def is_done(intermediate_result: Any) -> None:
            if intermediate_result.fun < near:
                raise StopIteration

        options = {"maxiter": 3000, "ftol": 1e-13, "gtol": 1e-7}
        arguments: Any = {"args": (target,), "options": options, "callback": is_done}
        end = minimize(self.distance, start, jac=True, method="L-BFGS-B", **arguments)
        return bool(end.fun < near)

    def arbitrary_point(self, seed: int) -> Parameters:
        """One at some distance from the estimates, where they have no equality by chance."""
        rng, n = np.random.default_rng(seed), len(self.estimates)
        moves = rng.uniform(0.1, 0.2, n) * rng.choice([-1, 1], n)
        step = moves * (self.estimates + self._units / 2)
        while not np.isfinite(self.at(self.estimates + step).factors.moments.covariances).all():
            step /= 2
        return self.at(self.estimates + step)


def _of_reference(numbering: Blocks) -> Blocks:
    """A new numbering of what moves the reference group's slopes and factor covariances alone."""
    kept = {name: np.full(own.shape, -1) for name, own in numbering.items()}
    kept["loadings"] = numbering["loadings"]
    for name in ("covariances", "second_order"):
        kept[name][0] = numbering[name][0]
    used = np.unique(np.concatenate([own[own >= 0] for own in kept.values()]))
    return {name: np.where(own >= 0, used.searchsorted(own), -1) for name, own in kept.items()}
