"""The paper's measures of how well a fit recovers known parameters, for J items and K factors."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pybjme._errors import InputError
from pybjme._model.factors import matched_loadings, matched_to_key
from pybjme._naming import in_item_order

__all__ = ["align", "point_biserial", "recovery"]


def align(loadings: ArrayLike, target: ArrayLike) -> pd.DataFrame:
    """Reorder and reflect the factors to be closest to a target, by optimal assignment.

    Parameters
    ----------
    loadings, target : DataFrame or array, shape (J, K)
        Two DataFrames are matched by item name, unless they share none. The target may be a
        key of 0 and 1. A factor then goes to the scale on whose items its loadings are largest,
        whatever their signs, so reversed items need no recoding.

    Returns
    -------
    DataFrame, shape (J, K)
        The loadings, labelled like the target.

    Examples
    --------
    >>> from pybjme import metrics
    >>> metrics.align([[0.0, -1.2], [0.9, 0.0]], [[1.1, 0.0], [0.0, 0.8]]).to_numpy().diagonal()
    array([1.2, 0.9])
    """
    values, target_table = _paired(loadings, target, "loadings")
    match = matched_to_key if np.isin(target_table, (0, 1)).all() else matched_loadings
    return pd.DataFrame(
        match(values, target_table.to_numpy()), target_table.index, target_table.columns
    )


def point_biserial(loadings: ArrayLike, key: ArrayLike) -> float:
    """The correlation of aligned loadings with a 0/1 design key, both of shape (J, K).

    Signs count, so give absolute loadings if some items are reversed.
    """
    return float(np.corrcoef(align(loadings, key).to_numpy().ravel(), np.ravel(key))[0, 1])


def recovery(estimate: Any, truth: Any, threshold: float = 0.01) -> pd.Series:
    """Selection and estimation errors, after aligning the factors with the truth.

    Parameters
    ----------
    estimate, truth : Fit, Simulation, or loadings of shape (J, K)
        Intercepts are compared if both have them.
    threshold : float
        A loading counts as selected if it is larger than this in absolute value.

    Returns
    -------
    Series
        `msr`, `fpr` and `fnr`, the misselection, false positive and false negative rates;
        `loadings_error` and `loadings_bias`, the root mean square error and mean relative error
        on the true non-zero loadings; and likewise `intercepts_error` and `intercepts_bias`.
        A true intercept of zero has no relative error, and is left out of the last.

    Examples
    --------
    >>> from pybjme import metrics
    >>> estimate, truth = [[1.0, 0.3], [0.0, 0.8]], [[1.1, 0.0], [0.0, 0.8]]
    >>> metrics.recovery(estimate, truth)[["fpr", "fnr"]].to_dict()
    {'fpr': 0.5, 'fnr': 0.0}
    """
    target = getattr(truth, "loadings", truth)
    aligned = align(getattr(estimate, "loadings", estimate), target).to_numpy()
    true = np.asarray(target, dtype=np.float64)
    selected, is_nonzero = np.abs(aligned) > threshold, true != 0
    errors = (aligned - true)[is_nonzero]
    measures = {
        "msr": _mean(selected != is_nonzero),
        "fpr": _mean(selected[~is_nonzero]),
        "fnr": _mean(~selected[is_nonzero]),
        "loadings_error": np.sqrt(_mean(errors**2)),
        "loadings_bias": _mean(errors / true[is_nonzero]),
    }
    if hasattr(estimate, "intercepts") and hasattr(truth, "intercepts"):
        values, intercepts = _paired(estimate.intercepts, truth.intercepts, "intercepts")
        intercept_errors = values - intercepts
        measures["intercepts_error"] = np.sqrt((intercept_errors**2).mean(axis=1).mean())
        measures["intercepts_bias"] = (
            (intercept_errors / intercepts.where(intercepts != 0)).mean(axis=1).mean()
        )
    return pd.Series(measures)


def _mean(values: np.ndarray) -> float:
    """The mean of the values, or NaN without a warning if there are none."""
    return float(values.mean()) if values.size else np.nan


def _paired(estimate: Any, target: Any, name: str) -> tuple[np.ndarray, pd.DataFrame]:
    """Return the estimate as an array and the target as a DataFrame, with matching rows.

    Two DataFrames are matched by item name. Different shapes are refused, and the message calls the
    estimate `name`.
    """
    target_table = pd.DataFrame(target, dtype=np.float64)
    if isinstance(estimate, pd.DataFrame) and isinstance(target, pd.DataFrame):
        estimate = in_item_order(estimate, target.index, f"the {name}")
    values = np.asarray(estimate, dtype=np.float64)
    if values.shape != target_table.shape:
        raise InputError(
            f"The {name} have shape {values.shape} and the target {target_table.shape}. "
            "Compare tables of the same items and size."
        )
    return values, target_table
