"""Reading a loading pattern, and checking that it identifies the model."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._model.table import ParameterTable
from pybjme._wording import DATA_FRAME, Term, arg, count, listing

_NAN = Term("NaN", shell="blank", r="NA")
_MEANING = f"Use 0 for a loading fixed at zero, 1 for a free one and {_NAN} for a penalised one."


def read_pattern(
    pattern: Any, items: tuple[Hashable, ...]
) -> tuple[Floats, tuple[Hashable, ...] | None]:
    """The pattern in the items' order, shape (J, K), and its factor names if it has any."""
    names = None
    if isinstance(pattern, pd.DataFrame):
        for axis, labels in (("item", pattern.index), ("factor", pattern.columns)):
            if labels.has_duplicates:
                twice = listing(labels[labels.duplicated()].unique())
                raise InputError(f"The pattern names the {axis} {twice} twice. Keep one of each.")
        if not isinstance(pattern.columns, pd.RangeIndex):
            names = tuple(pattern.columns)
        if not isinstance(pattern.index, pd.RangeIndex) or set(pattern.index) == set(items):
            pattern = _matched(pattern, items)
        pattern = pattern.astype(object).where(pattern.notna(), np.nan)
    try:
        values = np.array(pattern, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"The pattern must be a table of numbers. {_MEANING}") from None
    if values.ndim != 2 or len(values) != len(items):
        raise InputError(
            f"The pattern has shape {values.shape}, but it needs one row for each of the "
            f"{len(items)} items and one column for each factor. To match rows by item name, give "
            f"a {DATA_FRAME}."
        )
    wrong = np.argwhere(~(np.isin(values, (0, 1)) | np.isnan(values)))
    if len(wrong):
        j, k = wrong[0]
        raise InputError(
            f"The pattern holds {values[j, k]:g} for item {items[j]}, factor {k + 1}. {_MEANING}"
        )
    return values, names


def _matched(pattern: pd.DataFrame, items: tuple[Hashable, ...]) -> pd.DataFrame:
    absent = [item for item in items if item not in pattern.index]
    if absent:
        raise InputError(
            f"The pattern has no row for {listing(absent)}. Add the rows, or choose the items "
            f"with {arg.items}."
        )
    unknown = pattern.index.difference(pd.Index(items), sort=False)
    if len(unknown):
        raise InputError(
            f"The pattern has rows for {listing(unknown)}, but the data has no such item, or it "
            "was left out. Correct the names or remove the rows."
        )
    return pattern.loc[list(items)]


def check_identified(table: ParameterTable, names: tuple[Hashable, ...]) -> None:
    """Refuse a pattern under which different loadings give the same correlations.

    The penalty stands in for zeros, so the question is asked of the free loadings alone.
    """
    allowed, free = table.pattern != 0, table.free
    n_items, n_factors = allowed.shape
    needed = 3 if n_factors == 1 or table.is_orthogonal else 2
    for name, n_loadings in zip(names, allowed.sum(axis=0).tolist(), strict=True):
        if n_loadings < needed:
            raise InputError(
                f"The pattern is not identified: factor {name} can have "
                f"{count(n_loadings, 'loading')} and needs {needed}. Free more items on it, or "
                "remove it."
            )
    estimated = table.fixed_covariance is None
    n_free = free.sum() + estimated * n_factors * (n_factors - 1) // 2
    if n_free > n_items * (n_items - 1) // 2:
        raise InputError(
            f"The pattern is not identified: it frees {n_free} parameters, and {n_items} items "
            f"have only {n_items * (n_items - 1) // 2} correlations. Fix more loadings at zero."
        )
    # Generic values show whether some mixing of the factors would keep every zero.
    loadings = np.random.default_rng(0).uniform(1, 2, allowed.shape) * allowed
    if n_factors == 1:
        return
    turning = _free_to_mix(loadings, free) if estimated else _free_to_turn(loadings, table)
    loose = [names[k] for k in turning]
    if loose:
        hint = f" A bifactor pattern needs {arg.factor_cov('identity')}." if estimated else ""
        raise InputError(
            f"The pattern is not identified: {listing(loose)} can be rotated without changing the "
            f"fit. Give each factor an item that loads on it alone, or mark some loadings {_NAN} "
            f"to have them penalised.{hint}"
        )


def _free_to_mix(loadings: Floats, free: NDArray[np.bool_]) -> list[int]:
    """The correlated factors whose zeros do not tell all the other factors apart."""
    n_factors = free.shape[1]
    at_zeros = (np.delete(loadings * ~free[:, [k]], k, axis=1) for k in range(n_factors))
    return [k for k, rows in enumerate(at_zeros) if np.linalg.matrix_rank(rows) < n_factors - 1]


def _free_to_turn(loadings: Floats, table: ParameterTable) -> list[int]:
    """The factors moved by a rotation that keeps the fixed covariance and all the zeros."""
    assert table.fixed_covariance is not None
    first, second = np.tril_indices(table.n_factors, -1)
    turned = loadings @ table.fixed_covariance
    # The rotation I + Σ S, S skew, changes column k of the loadings by `turned @ S[:, k]`.
    normal = np.zeros((len(first), len(first)))
    for k in range(table.n_factors):
        own = np.flatnonzero((first == k) | (second == k))
        others, signs = (first + second - k)[own], np.where(second[own] == k, 1, -1)
        effects = turned[~table.free[:, k]][:, others] * signs
        normal[np.ix_(own, own)] += effects.T @ effects
    values, vectors = np.linalg.eigh(normal)
    moved = (vectors[:, values < 1e-9 * max(values[-1], 1)] ** 2).sum(axis=1) > 1e-6
    return np.union1d(first[moved], second[moved]).tolist()
