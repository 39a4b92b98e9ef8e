"""The population that a user states for a table of items. K counts the factors that users see."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._bank.calibration import Calibration
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._wording import Option, arg, listing


def with_population(calibration: Calibration, means: Any, covariance: Any) -> Calibration:
    """Give the factors these `means` (K,) and this `covariance` (K, K). None changes nothing."""
    factors, parameters = calibration.factors, calibration.parameters
    k = len(factors)
    all_means, all_covariances = parameters.prior.means[0].copy(), parameters.covariance.copy()
    if means is not None:
        all_means[:k] = _by_factor("factor_means", means, factors, (k,))
    if covariance is not None:
        matrix = _by_factor("factor_cov", covariance, factors, (k, k))
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"{arg.factor_cov:name} must be symmetric and positive definite.")
        all_covariances[:k, :k] = (matrix + matrix.T) / 2
    return replace(calibration, parameters=parameters.with_covariance(all_covariances, all_means))


def _by_factor(
    option: str, given: Any, factors: tuple[Hashable, ...], shape: tuple[int, ...]
) -> Floats:
    """An option's finite numbers in this `shape`. Labels that are the factors' names order them."""
    labels = given.axes if isinstance(given, pd.Series | pd.DataFrame) else []
    names = pd.Index([str(factor) for factor in factors])
    for axis, texts in enumerate(index.map(str) for index in labels):
        if sorted(texts) == sorted(names):
            given = given.take(texts.get_indexer(names), axis=axis)
    try:
        values = np.array(given, float, ndmin=len(shape))
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != shape or not np.isfinite(values).all():
        raise InputError(
            f"{Option(option):name} must hold {' × '.join(map(str, shape))} finite numbers, for "
            f"the factors {listing(factors)}."
        )
    return values
