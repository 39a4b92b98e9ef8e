"""MAP, ML and WLE scores on a single factor, read off a table of the likelihood.

What is maximised is evaluated at M nodes that all n respondents share, which shows all its peaks.
Around a peak it is a polynomial through the nearest nodes, whose top gives the score and whose
curvature gives the error. There are J items. `codes` (n, J) is sparse, and holds each answer's
category number plus one.
"""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pybjme._assessment.curves import eta_information
from pybjme._bank.grid import LogTable, even_nodes, posterior_spacing
from pybjme._bank.modes import Modes
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

_LOGIT_STEP = 0.25  # the most that an item's logit moves between nodes; it gives four digits
_WINDOW = np.arange(-3, 4)  # the nodes that a polynomial goes through, counted from the peak's
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_WINDOW, increasing=True))
# Of further nodes beyond either end, in the prior's standard deviations. They show whether the
# likelihood is higher still out there.
_OUTER_DISTANCES = 0.25 * 1.5 ** np.arange(13)
# The most by which a peak exceeds its nearest node, at the spacing that suits a posterior.
_MOST_BETWEEN_NODES = 0.25
_FLATTEST = 0.01  # curvature, as a share of the prior's, at which a score is surely finite
_NEWTON_STEPS = 4


class Peaks:
    """Finds the scores of one `method` for respondents who answered at most `most_answers` items.

    `parameters` is a model of one group and one factor, and `means` are the priors' means.
    """

    def __init__(
        self, parameters: Parameters, method: str, means: Floats, most_answers: int
    ) -> None:
        self._modes = Modes(parameters, method)
        self._variance = float(parameters.conditional.covariances[0, 0, 0])
        spacing = posterior_spacing(parameters, most_answers)
        steepest = np.abs(parameters.loadings * parameters.kinds.logit_ranges).max()
        self._spacing = spacing / max(1, spacing * steepest / _LOGIT_STEP)
        inner = even_nodes(parameters, means, self._spacing)
        outer = _OUTER_DISTANCES * self._variance**0.5
        self._nodes = np.r_[inner[0] - outer[::-1], inner, inner[-1] + outer]
        self._table = LogTable(parameters, self._nodes, np.float64)
        self._informations = None  # (J, M), for Warm's weight
        if method == "wle":
            slopes = parameters.loadings[:, 0]
            by_node = eta_information(parameters, np.outer(self._nodes, slopes)) * slopes**2
            self._informations = np.ascontiguousarray(by_node.T)

    def scores(self, codes: csr_array, means: Floats) -> tuple[Floats, Floats]:
        """The estimates and their standard errors, given the priors' `means`; all (n, 1)."""
        precision = self._modes.precision[0, 0]
        logs = self._table.log_posteriors(codes, means, precision)
        if self._informations is not None:
            logs += np.log(codes.sign() @ self._informations + precision) / 2
        rows, nodes = _rivals(logs)
        heights, theta, curvatures = self._tops(logs, rows, nodes)
        by_height = np.lexsort((-heights, rows))
        highest = by_height[np.searchsorted(rows, np.arange(len(logs)))]
        theta, curvatures = theta[highest, None], curvatures[highest, None]
        # A top that is far out or flat may be infinite, and is left to the general search.
        is_doubtful = curvatures[:, 0] * self._variance < _FLATTEST
        errors = np.where(is_doubtful[:, None], np.nan, curvatures) ** -0.5
        if len(left := np.flatnonzero(is_doubtful)):
            theta[left], errors[left] = self._modes.scores(codes[left], means[left], theta[left])
        return theta, errors

    def _tops(self, logs: Floats, rows: NDArray, nodes: NDArray) -> tuple[Floats, Floats, Floats]:
        """The height, the θ and the curvature of the peak at each of these places in `logs` (n, M).

        A peak that lacks evenly spaced nodes around it stays at its node, with a curvature of zero.
        """
        heights, theta, curvatures = logs[rows, nodes], self._nodes[nodes], np.zeros(len(rows))
        margin = len(_OUTER_DISTANCES) + _WINDOW[-1]
        is_inner = (nodes >= margin) & (nodes < len(self._nodes) - margin)
        polynomials = _TO_COEFFICIENTS @ logs[rows[is_inner], nodes[is_inner] + _WINDOW[:, None]]
        first, second = polyder(polynomials), polyder(polynomials, 2)
        offsets = np.zeros(is_inner.sum())
        for _ in range(_NEWTON_STEPS):
            bends = np.maximum(-polyval(offsets, second, tensor=False), 1e-12)
            offsets = np.clip(offsets + polyval(offsets, first, tensor=False) / bends, -1, 1)
        heights[is_inner] = polyval(offsets, polynomials, tensor=False)
        theta[is_inner] += self._spacing * offsets
        curvatures[is_inner] = -polyval(offsets, second, tensor=False) / self._spacing**2
        return heights, theta, curvatures


def _rivals(logs: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows, rising, and the nodes of the peaks of `logs` (n, M) that may be a row's highest."""
    is_high = logs >= logs.max(axis=1, keepdims=True) - _MOST_BETWEEN_NODES
    rows, nodes = np.divmod(np.flatnonzero(is_high), logs.shape[1])
    below, above = (logs[rows, np.clip(nodes + step, 0, logs.shape[1] - 1)] for step in (-1, 1))
    is_peak = logs[rows, nodes] >= np.maximum(below, above)
    return rows[is_peak], nodes[is_peak]
