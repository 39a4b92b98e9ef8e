"""Checking the options of a fit against the data, and building its `Model` from them.

There are J items and K factors. `candidates` has the values of K to choose from, and is None for
"auto". `factor_cov` is the factors' covariance matrix Σθ, or the name of a way to get it. A
*pattern*, of shape (J, K), has 0 for a slope fixed at zero, 1 for a free one and NaN for a
penalised one.
"""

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
from pybjme._model.table import Marks
from pybjme._naming import GENERAL
from pybjme._options import refusal
from pybjme._responses import Responses
from pybjme._responses.responses import item_columns
from pybjme._responses.selection import by_column
from pybjme._responses.spacing import with_declared_spacing
from pybjme._start.dimension import ledermann_bound
from pybjme._syntax.named_model import NamedModel
from pybjme._syntax.specifying import slope_pattern
from pybjme._wording import BY_ITEM, Option, arg, listing


def read_model(
    responses: Responses,
    candidates: tuple[int, ...] | None,
    pattern: Any,
    factor_cov: Any,
    item_type: Any = "graded",
    is_checked: bool = True,
) -> Model:
    """Build the model of a call without `model`, from K, any pattern, Σθ and the items' families.

    A pattern that fixes or frees any slope must be identified. Otherwise there must be enough items
    for the largest K. In either case there must be enough respondents. Without `is_checked`, the
    first two are left to the caller, who will fix some of the items.
    """
    names = None
    if pattern is not None:
        pattern, names = read_pattern(pattern, responses.items)
    factor_cov = _read_factor_cov(factor_cov, names, candidates)
    _check_columns("pattern", pattern, candidates)
    model = Model(_read_kinds(item_type, responses), candidates, names, pattern, factor_cov)
    largest_k = max(candidates or (1,))
    if not is_checked:
        _check_respondents(responses, largest_k)
        return model
    if pattern is not None and not model.table(largest_k).is_exploratory:
        check_identified(model.table(largest_k), model.factor_names(largest_k))
    elif largest_k > (limit := ledermann_bound(responses.n_items)):
        cure = (
            f"Ask for {limit} or fewer, or add items." if limit else "At least 3 items are needed."
        )
        raise InputError(
            f"{responses.n_items} items cannot carry {arg.n_factors(largest_k)}. {cure}"
        )
    _check_respondents(responses, largest_k)
    return model


def read_named_model(given: NamedModel, responses: Responses, options: Mapping[str, Any]) -> Model:
    """Build the model of a call with the option `model`, as far as its traits' names and pattern.

    Σθ and the items' families come from the other `options`. `with_statements` later adds all else
    that the statements say.
    """
    names = tuple(given.traits)
    candidates = (len(names),)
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
    """Refuse an option's array unless K is one number, and equals its number of columns."""
    if isinstance(matrix, np.ndarray) and candidates != (matrix.shape[1],):
        raise InputError(
            f"{Option(option):name} has {matrix.shape[1]} columns but {arg.n_factors:name} is "
            f"{listing(candidates or ['auto'])}. Give {arg.n_factors(matrix.shape[1])}, or one "
            "column for each factor."
        )


def _check_respondents(responses: Responses, n_factors: int) -> None:
    """Refuse data with fewer than K + 2 respondents."""
    if responses.n_respondents <= n_factors + 1:
        raise InputError(
            f"{responses.n_respondents} respondents cannot carry {arg.n_factors(n_factors)}. Check "
            "that each row is a respondent and each column an item."
        )


def _read_factor_cov(
    factor_cov: Any, names: tuple[Hashable, ...] | None, candidates: tuple[int, ...] | None
) -> str | Floats:
    """Return `factor_cov` as it is if it is a word, and else as a checked K × K array."""
    if isinstance(factor_cov, str):
        return factor_cov
    matrix = _read_covariance(factor_cov, names)
    _check_columns("factor_cov", matrix, candidates)
    return matrix


def with_general_factor(model: Model) -> Model:
    """Return the model with a general factor, for those K that can be numbers of group factors.

    K must be at least 2, and the items must be able to carry K + 1 factors.
    """
    if GENERAL in (model.names or ()):
        raise InputError(
            f"{arg.general_factor:name} adds the factor {GENERAL!r}. Remove that column from the "
            "pattern."
        )
    most = ledermann_bound(model.n_items) - 1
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
    """Give each item its family, from one name for all or from a mapping of items to names.

    Items that a mapping does not name are graded. Of two keys that select one item, the later
    holds.
    """
    types = ["graded"] * responses.n_items
    if isinstance(item_type, Mapping):
        chosen = by_column(item_type, item_columns(responses), "item_type")
    else:
        chosen = enumerate([item_type] * responses.n_items)
    for j, name in chosen:
        if not isinstance(name, str) or name not in FAMILIES:
            families = " or ".join(map(repr, FAMILIES))
            raise refusal("item_type", f"{families}, or {BY_ITEM}", name)
        types[j] = name
    return ItemKinds(responses.codebook.n_categories, tuple(types))


def with_spacing(model: Model, responses: Responses) -> tuple[Model, Responses]:
    """Give partial credit items the declared scores that nobody chose, in model and responses.

    Such an item is scored 0, 1, 2, ... along its declared categories, so an unused one still sets
    the distance between its neighbours.
    """
    types = model.kinds.types
    partial_credit_items = [j for j, family in enumerate(types) if family == "gpcm"]
    responses = with_declared_spacing(responses, partial_credit_items)
    codebook = responses.codebook
    kinds = replace(
        model.kinds, n_categories=codebook.n_categories, unused=codebook.unused_intercepts
    )
    return replace(model, kinds=kinds), responses


def _read_covariance(matrix: Any, names: tuple[Hashable, ...] | None) -> Floats:
    """Check a user's factor covariance matrix, and return it as an exactly symmetric array.

    A labelled DataFrame is put in the order of the factors' `names`. The matrix must be square,
    finite and symmetric to 1e-6, and its smallest eigenvalue must be positive and at least 1e-4 of
    its largest variance.
    """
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
    """Add any groups of the data to the model, and put the `reference` first in the responses."""
    if responses.groups is None:
        return model, responses
    may_differ = items_that_may_differ(responses, dif, anchors)
    groups = responses.groups.with_reference(reference)
    model = replace(model, n_groups=len(groups.labels), may_differ=may_differ)
    return model, replace(responses, groups=groups)


def items_that_may_differ(responses: Responses, dif: bool, anchors: Any) -> Marks:
    """Mark the items (J,) that may differ by group or wave: with `dif`, all but the `anchors`."""
    may_differ = np.full(responses.n_items, dif)
    if anchors is not None:
        may_differ[item_columns(responses).select(anchors, "anchors")] = False
    return may_differ
