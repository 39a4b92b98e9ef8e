"""Whether one model is a special case of another, and the likelihood ratio test if it is."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable

# In squared logits, over all pairs. A loading of 0.1 that the larger model lacks leaves about 0.3.
_SAME = 0.01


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


class Space:
    """The covariance matrices of the items' η that a model allows in its reference group."""

    def __init__(self, parameters: Parameters, table: ParameterTable) -> None:
        numbering, self._model = table.numbering(parameters), parameters
        blocks = numbering["loadings"], numbering["covariances"][0], numbering["paths"][0]
        self._marks = [numbers >= 0 for numbers in blocks]
        numbers = np.concatenate([numbers[numbers >= 0] for numbers in blocks])
        _, firsts, self._places = np.unique(numbers, return_index=True, return_inverse=True)
        self._values = parameters.loadings, parameters.covariance, parameters.paths[0]
        entries = np.concatenate([v[m] for v, m in zip(self._values, self._marks, strict=True)])
        self.estimates = entries[firsts]
        self._signs = np.where(entries * self.estimates[self._places] < 0, -1, 1)

    def at(self, point: Floats) -> list[Floats]:
        """The slopes, the factors' covariance and the paths."""
        edges = np.cumsum([marks.sum() for marks in self._marks])
        blocks, parts = (
            [v.copy() for v in self._values],
            np.split(point[self._places] * self._signs, edges),
        )
        for block, marks, part in zip(blocks, self._marks, parts, strict=False):
            block[marks] = part
        if (paths := self._model.path_model) is not None:
            blocks[1][: paths.n_traits, : paths.n_traits] = paths.correlations(blocks[2])
        return blocks

    def distance(self, point: Floats, slopes: Floats, covariance: Floats) -> tuple[Any, Any]:
        """The squared distance from the matrix of other slopes and covariance, and its gradient."""
        own, own_covariance, paths = self.at(point)
        both, n = np.hstack([own, slopes]), own.shape[1]
        signed = np.zeros((both.shape[1],) * 2)
        signed[:n, :n], signed[n:, n:] = own_covariance, -covariance
        weighted = signed @ (both.T @ both)
        pull = both @ weighted[:, :n]  # the difference of the matrices, times the slopes
        gradients = [4 * pull @ own_covariance, 2 * own.T @ pull, paths]
        if (model := self._model.path_model) is not None:
            among = gradients[1][: model.n_traits, : model.n_traits]
            gradients[2] = (model.slopes(paths) * among).sum(axis=(1, 2))
        entries = np.concatenate([g[m] for g, m in zip(gradients, self._marks, strict=True)])
        return np.vdot(weighted, weighted.T), np.bincount(self._places, entries * self._signs)

    def holds(self, other: "Space", items: np.ndarray) -> bool:
        """Whether it can reproduce an arbitrary point of the other, whose `items` match its own.

        That is the test of Bentler and Satorra (2010, Psychological Methods).
        """
        from scipy.optimize import minimize  # slow to import

        rng = np.random.default_rng(0)
        moves = rng.uniform(0.1, 0.2, len(other.estimates)) * rng.choice(
            [-1, 1], len(other.estimates)
        )
        slopes, covariance, _ = other.at(other.estimates * (1 + moves) + moves / 2)
        options = {"maxiter": 3000, "ftol": 1e-13, "gtol": 1e-7}

        def is_done(intermediate_result: Any) -> None:
            if intermediate_result.fun < _SAME:
                raise StopIteration

        arguments: Any = {
            "args": (slopes[items], covariance),
            "options": options,
            "callback": is_done,
        }
        return bool(
            minimize(self.distance, self.estimates, jac=True, method="L-BFGS-B", **arguments).fun
            < _SAME
        )
