"""The paper's plug-in, from `psych::fa(cor = "poly")`."""

import numpy as np

from pybjme._kernels.layout import Floats
from pybjme.r._session import call


def psych_fa(values: Floats, weights: Floats, n_factors: int) -> tuple[Floats, Floats]:
    """Minres with oblimin, on psych's polychoric correlations.

    Parameters
    ----------
    values : array, shape (N, J)
        Categories numbered from 1, and NaN for a missing answer.
    weights : array, shape (N,)
    n_factors : int

    Returns
    -------
    loadings : array, shape (J, K)
        Standardised.
    correlations : array, shape (K, K)
    """
    given = None if np.all(weights == 1) else weights
    solution = call("plug_in", values=values, weights=given, n_factors=n_factors)
    loadings, correlations = (np.array(solution[key], order="C") for key in ("loadings", "phi"))
    return loadings, (correlations + correlations.T) / 2
