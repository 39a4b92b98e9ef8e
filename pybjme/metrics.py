"""The paper's measures of how well a fit recovers known parameters, for J items and K factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pybjme._errors import DataWarning, InputError, warn
from pybjme._model.factors import matched_loadings, matched_to_key
from pybjme._naming import in_item_order
from pybjme._responses.selection import Columns
from pybjme._wording import listing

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


def point_biserial(loadings: Any, key: Any) -> float:
    """The correlation of aligned loadings with a design key, as if no item were reversed.

    Parameters
    ----------
    loadings : Fit, DataFrame or array, shape (J, K)
    key : DataFrame or array of shape (J, K), or mapping
        1 for each scale's items, −1 for those that are reversed in the data, and otherwise 0. A
        mapping lists each scale's items, with "-" before a reversed one.

    Returns
    -------
    float

    Warns
    -----
    DataWarning
        If the key reverses no item, but some plainly load against their scale.
    """
    loadings = getattr(loadings, "loadings", loadings)
    if isinstance(key, Mapping):
        key = _key_table(key, pd.DataFrame(loadings).index)
    values, table = _paired(loadings, key, "loadings")
    signs = table.to_numpy()
    is_signed = np.isin(signs, (-1, 0, 1)).all() and (signs < 0).any()
    if is_signed:
        # Reverse-scoring an item turns all its loadings round.
        turns = np.where(signs.sum(axis=1, keepdims=True) < 0, -1, 1)
        aligned = align(values * turns, np.abs(signs)).to_numpy()
        aligned = np.where(signs * turns < 0, -aligned, aligned)
        return float(np.corrcoef(aligned.ravel(), np.abs(signs).ravel())[0, 1])
    aligned = align(values, signs).to_numpy()
    _warn_of_reversed(aligned, table)
    return float(np.corrcoef(aligned.ravel(), signs.ravel())[0, 1])


def _key_table(scales: Mapping[Any, Any], items: pd.Index) -> pd.DataFrame:
    """The key of 1, −1 and 0 for these items, from each scale's list of signed names."""
    table = pd.DataFrame(0, items, list(scales))
    columns = Columns(list(items))
    for k, entries in enumerate(scales.values()):
        for entry in [entries] if isinstance(entries, str) else entries:
            is_reversed = str(entry).startswith("-") and columns.get(entry) is None
            j = columns.find(str(entry)[1:] if is_reversed else entry, "key")
            table.iloc[j, k] = -1 if is_reversed else 1
    return table


def _warn_of_reversed(aligned: np.ndarray, key: pd.DataFrame) -> None:
    """Warn of items whose largest loading is keyed, negative and over half the keyed ones' mean."""
    sizes, is_keyed = np.abs(aligned), key.to_numpy() == 1
    is_main = is_keyed & (sizes == sizes.max(axis=1, keepdims=True))
    is_reversed = (is_main & (aligned < -_mean(sizes[is_keyed]) / 2)).any(axis=1)
    if is_reversed.any():
        warn(
            f"The key reverses no item, but {listing(key.index[is_reversed], 6)} load against "
            "their scales, which lowers the correlation. Give reversed items -1 in the key, or "
            "reverse-score them before the fit.",
            DataWarning,
        )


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
