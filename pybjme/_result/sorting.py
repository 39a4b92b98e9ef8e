"""Grouping the items by their main factors. Loadings have shape (J items, K factors)."""

import numpy as np

from pybjme._result.record import Record


def main_factors(loadings: np.ndarray) -> np.ndarray:
    """The factor of each item's largest loading, or K if it has none; shape (J,)."""
    return np.where(loadings.any(axis=1), np.abs(loadings).argmax(axis=1), loadings.shape[1])


def sorting_loadings(record: Record) -> np.ndarray:
    """The standardised loadings by which to group the items, shape (J, K).

    A loading on a general factor is set to zero unless it is the item's only one.
    """
    loadings = record.on_unit_scale.standardized.copy()
    if record.table.has_general:
        loadings[loadings[:, 1:].any(axis=1), 0] = 0
    return loadings


def by_main_factor(loadings: np.ndarray) -> np.ndarray:
    """The items in the order of their largest loading's factor, strongest first; unloaded last."""
    return np.lexsort((-np.abs(loadings).max(axis=1), main_factors(loadings)))
