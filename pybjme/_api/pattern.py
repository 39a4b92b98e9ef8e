"""Reading a loading pattern, and checking that it identifies the model."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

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
            "was left out, as a constant one is. Correct the names or remove the rows."
        )
    return pattern.loc[list(items)]


def check_identified(table: ParameterTable, names: tuple[Hashable, ...]) -> None:
    """Refuse a pattern under which different loadings give the same correlations.

    The penalty stands in for zeros, so the question is asked of the free loadings alone.
    """
    allowed, what = table.pattern != 0, f"{arg.model:name}" if table.named else "The pattern"
    n_items, moves = len(allowed), _correlation_moves(table)
    is_alone = ~moves.any(axis=(0, 1)) & (np.count_nonzero(_generic(table), axis=0) == 1)
    for k, name in enumerate(names):
        needed = 3 if is_alone[k] and not table.tied[:, k].any() else 2
        if (n_loadings := int(allowed[:, k].sum())) < needed:
            raise InputError(
                f"{what} is not identified: factor {name} can have {count(n_loadings, 'loading')} "
                f"and needs {needed}. Give it more items, or remove it."
            )
    n_free = table.free.sum() + len(table.ties) + len(moves)
    if n_free > n_items * (n_items - 1) // 2:
        raise InputError(
            f"{what} is not identified: it frees {n_free} parameters, and {n_items} items "
            f"have only {n_items * (n_items - 1) // 2} correlations. Fix more loadings at zero."
        )
    if loose := [names[k] for k in _free_to_turn(table, moves)]:
        cure = "" if table.named else f", or mark some loadings {_NAN} to have them penalised"
        hint = f" A bifactor model needs {arg.factor_cov('identity')}." * bool(len(moves))
        raise InputError(
            f"{what} is not identified: {listing(loose)} can be rotated without changing the "
            f"fit. Give each factor an item that loads on it alone{cure}.{hint}"
        )


def _generic(table: ParameterTable) -> Floats:
    """A covariance matrix that the table allows."""
    paths = table.path_model
    return table.covariance_values if paths is None else paths.correlations(paths.generic)


def _correlation_moves(table: ParameterTable) -> Floats:
    """The directions in which the factors' correlations are free, shape (n, K, K)."""
    if (paths := table.path_model) is not None:
        return paths.slopes(paths.generic)
    k, m = np.nonzero(np.tril(table.statuses["covariances"][0]))
    moves = np.zeros((len(k), table.n_factors, table.n_factors), np.float32)
    moves[np.arange(len(k)), k, m] = moves[np.arange(len(k)), m, k] = 1
    return moves


def _free_to_turn(table: ParameterTable, moves: Floats) -> list[int]:
    """The factors to whose slopes others' could be added, with all constraints kept.

    Generic slopes L become L (I + E), and the covariance Φ then changes by −EΦ − ΦEᵀ.
    """
    rng, k = np.random.default_rng(0), table.n_factors
    loadings, covariance = (
        rng.uniform(1, 2, table.free.shape) * (table.pattern != 0),
        _generic(table),
    )
    for tie in table.ties:
        loadings[tie] = loadings[tie][0]
    owners, changes = [], []
    for f in range(k):
        held = [loadings[table.pattern[:, f] != 1] * (np.arange(k) != f)]
        held += [np.diff(loadings[items[factors == f]], axis=0) for items, factors in table.ties]
        for column in _null_space(np.vstack(held)).T:
            change = np.outer(column, covariance[f])
            owners.append(f)
            changes.append(change + change.T)
    # What the free correlations cannot take up must cancel.
    left = np.reshape(changes, (len(changes), k * k))
    if table.path_model is None:
        left = left[:, ~moves.any(axis=0).ravel()]
    elif len(flat := moves.reshape(-1, k * k)):
        left = left - np.linalg.lstsq(flat.T, left.T)[0].T @ flat
    return np.unique(np.array(owners)[(_null_space(left.T) ** 2).sum(axis=1) > 1e-6]).tolist()


def _null_space(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return vectors[:, values < 1e-9 * max(values[-1], 1)]
