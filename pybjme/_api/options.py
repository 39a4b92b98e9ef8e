"""Checking the options of a fit against the data."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._api.identification import check_identified
from pybjme._api.pattern import read_pattern
from pybjme._errors import InputError
from pybjme._families import FAMILIES
from pybjme._families.kinds import ItemKinds
from pybjme._fitting.request import Model
from pybjme._kernels.layout import Floats
from pybjme._limits import MAX_FACTORS
from pybjme._naming import GENERAL
from pybjme._options import refusal
from pybjme._responses import Responses
from pybjme._responses.responses import item_columns
from pybjme._responses.selection import by_column
from pybjme._responses.spacing import with_declared_spacing
from pybjme._start.dimension import most_factors
from pybjme._syntax.named_model import NamedModel
from pybjme._syntax.specifying import slope_pattern
from pybjme._wording import Option, arg, listing


def read_model(
    responses: Responses,
    candidates: tuple[int, ...] | None,
    pattern: Any,
    factor_cov: Any,
    item_type: Any = "graded",
) -> Model:
    """Check the numbers of factors, the pattern, Σθ and the items' families."""
    names = None
    if pattern is not None:
        pattern, names = read_pattern(pattern, responses.items)
    factor_cov = _read_factor_cov(factor_cov, names, candidates)
    _check_columns("pattern", pattern, candidates)
    model = Model(_read_kinds(item_type, responses), candidates, names, pattern, factor_cov)
    most = max(candidates or (1,))
    if pattern is not None and not model.table(most).is_exploratory:
        check_identified(model.table(most), model.factor_names(most))
    elif most > (limit := most_factors(responses.n_items)):
        cure = (
            f"Ask for {limit} or fewer, or add items." if limit else "At least 3 items are needed."
        )
        raise InputError(f"{responses.n_items} items cannot carry {arg.n_factors(most)}. {cure}")
    _check_respondents(responses, most)
    return model


def read_named_model(given: NamedModel, responses: Responses, options: Mapping[str, Any]) -> Model:
    """The same for the option `model`, whose statements `with_statements` adds later."""
    names, candidates = tuple(given.traits), (len(given.traits),)
    if options["n_factors"] not in (None, candidates):
        raise InputError(
            f"{arg.model:name} has {len(names)} first-order factors, and {arg.n_factors:name} "
            f"asks for {listing(options['n_factors'])}. Leave {arg.n_factors:name} out."
        )
    _check_respondents(responses, len(names))
    pattern = slope_pattern(given, responses, options["cross_loadings"])
    factor_cov = _read_factor_cov(options["factor_cov"], names, candidates)
    return Model(
        _read_kinds(options["item_type"], responses), candidates, names, pattern, factor_cov
    )


def _check_columns(option: str, matrix: Any, candidates: tuple[int, ...] | None) -> None:
    if isinstance(matrix, np.ndarray) and candidates != (matrix.shape[1],):
        raise InputError(
            f"{Option(option):name} has {matrix.shape[1]} columns but {arg.n_factors:name} is "
            f"{listing(candidates or ['auto'])}. Give {arg.n_factors(matrix.shape[1])}, or one "
            "column for each factor."
        )


def _check_respondents(responses: Responses, n_factors: int) -> None:
    if responses.n_respondents <= n_factors + 1:
        raise InputError(
            f"{responses.n_respondents} respondents cannot carry {arg.n_factors(n_factors)}. Check "
            "that each row is a respondent and each column an item."
        )


def _read_factor_cov(
    factor_cov: Any, names: tuple[Hashable, ...] | None, candidates: tuple[int, ...] | None
) -> str | Floats:
    if isinstance(factor_cov, str):
        return factor_cov
    matrix = _read_covariance(factor_cov, names)
    _check_columns("factor_cov", matrix, candidates)
    return matrix


def with_general_factor(model: Model) -> Model:
    """The model with a general factor beside its group factors."""
    if GENERAL in (model.names or ()):
        raise InputError(
            f"{arg.general_factor:name} adds the factor {GENERAL!r}. Remove that column from the "
            "pattern."
        )
    most = most_factors(model.n_items) - 1
    wanted = model.candidates or range(2, MAX_FACTORS + 1)
    if not (candidates := tuple(k for k in wanted if 2 <= k <= most)):
        fewer = f"Give {arg.n_factors:name} from 2 to {most}."
        cure = fewer if most > 1 else "That takes at least 6 items."
        raise InputError(
            f"{arg.general_factor:name} needs at least two group factors beside it. {cure}"
        )
    # The group factors are first found as correlated ones.
    return replace(model, has_general=True, factor_cov="polychoric", candidates=candidates)


def _read_kinds(item_type: Any, responses: Responses) -> ItemKinds:
    """Items that a mapping does not name are graded; of two keys that name one, the later holds."""
    if isinstance(item_type, pd.Series):
        item_type = item_type.to_dict()
    types = ["graded"] * responses.n_items
    if isinstance(item_type, Mapping):
        chosen = by_column(item_type, item_columns(responses), "item_type")
    else:
        chosen = enumerate([item_type] * responses.n_items)
    for j, name in chosen:
        if not isinstance(name, str) or name not in FAMILIES:
            known = " or ".join(map(repr, FAMILIES))
            raise refusal("item_type", f"{known}, or a mapping from items to those", name)
        types[j] = name
    return ItemKinds(responses.codebook.n_categories, tuple(types))


def with_spacing(model: Model, responses: Responses) -> tuple[Model, Responses]:
    """Both with the unused scores of partial credit items, which set the others' distances."""
    types = model.kinds.types
    responses = with_declared_spacing(responses, [j for j, t in enumerate(types) if t == "gpcm"])
    book = responses.codebook
    kinds = ItemKinds(book.n_categories, types, book.unused_intercepts)
    return replace(model, kinds=kinds), responses


def _read_covariance(matrix: Any, names: tuple[Hashable, ...] | None) -> Floats:
    if isinstance(matrix, pd.DataFrame) and names and not isinstance(matrix.columns, pd.RangeIndex):
        if set(matrix.columns) != set(names) or set(matrix.index) != set(names):
            raise InputError(
                f"{arg.factor_cov:name} is labelled {listing(matrix.columns)} but the pattern's "
                f"factors are {listing(names)}. Use the same names on both axes, or give a plain "
                "array."
            )
        matrix = matrix.loc[list(names), list(names)]
    try:
        values = np.atleast_2d(np.array(matrix, dtype=np.float64, order="C"))
    except (TypeError, ValueError):
        raise InputError(f"{arg.factor_cov:name} must hold numbers: give a K × K matrix.") from None
    if values.ndim != 2 or len(values) != values.shape[1] or not np.isfinite(values).all():
        raise InputError(
            f"{arg.factor_cov:name} must be a K × K matrix of finite numbers; its shape is "
            f"{values.shape}."
        )
    row, column = np.unravel_index(np.abs(values - values.T).argmax(), values.shape)
    if abs(values[row, column] - values[column, row]) > 1e-6:
        raise InputError(
            f"{arg.factor_cov:name} is not symmetric: row {row + 1}, column {column + 1} holds "
            f"{values[row, column]:g} and its mirror {values[column, row]:g}. Make them equal."
        )
    values = (values + values.T) / 2
    smallest = np.linalg.eigvalsh(values)[0]
    if smallest < 1e-4 * values.diagonal().max() or smallest <= 0:
        raise InputError(
            f"{arg.factor_cov:name} is not positive definite: its smallest eigenvalue is "
            f"{smallest:.3g}. Lower its correlations, or use {arg.factor_cov('polychoric')} to "
            "have them estimated."
        )
    return values


def with_groups(
    model: Model, responses: Responses, reference: Any, dif: bool, anchors: Any
) -> tuple[Model, Responses]:
    """The model with the data's groups, if they have any, and the reference group first."""
    if responses.groups is None:
        return model, responses
    may_differ = np.full(model.n_items, dif)
    if anchors is not None:
        may_differ[item_columns(responses).select(anchors, "anchors")] = False
    groups = responses.groups.with_reference(reference)
    model = replace(model, n_groups=len(groups.labels), may_differ=may_differ)
    return model, replace(responses, groups=groups)
