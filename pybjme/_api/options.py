"""Checking the options of a fit against each other and against the data."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._api.pattern import check_identified, read_pattern
from pybjme._errors import InputError
from pybjme._families import FAMILIES
from pybjme._families.kinds import ItemKinds
from pybjme._fitting.request import Model
from pybjme._kernels.layout import Floats
from pybjme._limits import MAX_FACTORS
from pybjme._naming import GENERAL
from pybjme._options import number, one_of, whole_number
from pybjme._responses import Responses
from pybjme._responses.selection import Columns, by_column
from pybjme._start.dimension import most_factors
from pybjme._wording import Option, Term, arg, listing

_RANGE = Term("range(2, 7)", "2-6", "2:6")
STYLES = ("acquiescence", "careless")


def read_penalty(penalty: Any) -> float | None:
    """λ, or None for cross-validation."""
    if isinstance(penalty, str) and penalty == "cv":
        return None
    return number("penalty", penalty, '"cv" or a positive number', 1e-12)


def read_min_loading(min_loading: Any) -> float | None:
    """The floor, or None if the misfit is to set it."""
    if isinstance(min_loading, str) and min_loading == "auto":
        return None
    return number("min_loading", min_loading, '"auto", or at least 0 and under 1', 0, 1)


def read_model(
    responses: Responses, n_factors: Any, pattern: Any, factor_cov: Any, item_type: Any = "graded"
) -> Model:
    """Check the number of factors, the pattern, Σθ and the items' families."""
    candidates, names = _read_candidates(n_factors), None
    if pattern is not None:
        pattern, names = read_pattern(pattern, responses.items)
    if isinstance(factor_cov, str):
        if factor_cov not in ("polychoric", "psych", "identity"):
            raise InputError(
                f'{arg.factor_cov:name} must be "polychoric", "psych", "identity" or a matrix, '
                f"not {factor_cov!r}."
            )
    else:
        factor_cov = _read_covariance(factor_cov, names)
    for name, matrix in (("pattern", pattern), ("factor_cov", factor_cov)):
        if isinstance(matrix, np.ndarray) and candidates != (matrix.shape[1],):
            raise InputError(
                f"{Option(name):name} has {matrix.shape[1]} columns but {arg.n_factors:name} is "
                f"{n_factors!r}. Give {arg.n_factors(matrix.shape[1])}, or a {name} with one "
                "column for each factor."
            )
    model = Model(_read_kinds(item_type, responses), candidates, names, pattern, factor_cov)
    most = max(candidates or (1,))
    if pattern is not None and not model.table(most).is_exploratory:
        check_identified(model.table(most), model.factor_names(most))
    elif most > (limit := most_factors(responses.n_items)):
        cure = (
            f"Ask for {limit} or fewer, or add items." if limit else "At least 3 items are needed."
        )
        raise InputError(f"{responses.n_items} items cannot carry {arg.n_factors(most)}. {cure}")
    if responses.n_respondents <= most + 1:
        raise InputError(
            f"{responses.n_respondents} respondents cannot carry {arg.n_factors(most)}. Check that "
            "each row is a respondent and each column an item."
        )
    return model


def with_extensions(model: Model, refine: bool, response_styles: Any, general_factor: Any) -> Model:
    """Check the response styles and the general factor, and add them to the model."""
    if isinstance(response_styles, bool | np.bool_) or response_styles is None:
        response_styles = STYLES if response_styles else ()
    is_list = isinstance(response_styles, Iterable) and not isinstance(response_styles, str)
    named = [
        one_of("response_styles", s, *STYLES)
        for s in (response_styles if is_list else [response_styles])
    ]
    if not isinstance(general_factor, bool | np.bool_):
        raise InputError(
            f"{arg.general_factor:name} must be True or False, not {general_factor!r}."
        )
    for name, is_asked in (("response_styles", named), ("general_factor", general_factor)):
        if is_asked and not refine:
            raise InputError(
                f"{Option(name):name} needs the marginal likelihood. Drop {arg.refine(False)}."
            )
    model = replace(model, response_styles=tuple(s for s in STYLES if s in named))
    return _with_general_factor(model) if general_factor else model


def _with_general_factor(model: Model) -> Model:
    if model.covariance_kind not in ("polychoric", "identity"):
        raise InputError(
            f"With {arg.general_factor:name} all factors are uncorrelated. Leave "
            f"{arg.factor_cov:name} out."
        )
    if GENERAL in (model.names or ()):
        raise InputError(
            f"{arg.general_factor:name} adds the factor {GENERAL!r}. Remove that column from the "
            "pattern."
        )
    most = most_factors(model.n_items) - 1
    candidates = tuple(
        k for k in model.candidates or range(2, min(most, MAX_FACTORS) + 1) if 2 <= k <= most
    )
    if not candidates:
        cure = (
            f"Give {arg.n_factors:name} from 2 to {most}."
            if most > 1
            else "That takes at least 6 items."
        )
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
        chosen = by_column(item_type, responses.items, "item_type")
    else:
        chosen = enumerate([item_type] * responses.n_items)
    for j, name in chosen:
        if not isinstance(name, str) or name not in FAMILIES:
            raise InputError(
                f"{arg.item_type:name} must be {' or '.join(map(repr, FAMILIES))}, or a mapping "
                f"from items to those, not {name!r}."
            )
        types[j] = name
    return ItemKinds(responses.codebook.n_categories, tuple(types))


def _read_candidates(n_factors: Any) -> tuple[int, ...] | None:
    if isinstance(n_factors, str):
        if n_factors == "auto":
            return None
        raise InputError(
            f'{arg.n_factors:name} must be a number, a range or "auto", not {n_factors!r}.'
        )
    found = set()
    for value in n_factors if isinstance(n_factors, Iterable) else [n_factors]:
        found.add(whole_number("n_factors", value, 1))
        if value > MAX_FACTORS:
            raise InputError(
                f"{arg.n_factors(value)} is beyond the limit of {MAX_FACTORS}. Ask for fewer."
            )
    if not found:
        raise InputError(f"{arg.n_factors(n_factors)} is empty. Give a range such as {_RANGE}.")
    return tuple(sorted(found))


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
    model: Model, responses: Responses, refine: bool, reference: Any, dif: Any, anchors: Any
) -> tuple[Model, Responses]:
    """Check the options for groups, and put the reference group first."""
    if not isinstance(dif, bool | np.bool_):
        raise InputError(f"dif must be True or False, not {dif!r}.")
    if responses.groups is None:
        for name, value in (("reference", reference), ("anchors", anchors)):
            if value is not None:
                raise InputError(
                    f"{Option(name)} needs groups. Give {arg.groups}, or leave {Option(name)} out."
                )
        return model, responses
    if not refine:
        raise InputError(f"{arg.groups} needs the marginal likelihood. Drop {arg.refine(False)}.")
    if anchors is not None and not dif:
        raise InputError(f"With {arg.dif(False)} every item is an anchor. Leave {arg.anchors} out.")
    may_differ = np.full(model.n_items, bool(dif))
    if anchors is not None:
        may_differ[Columns(responses.items).select(anchors, "anchors")] = False
    groups = responses.groups.with_reference(reference)
    return replace(model, n_groups=len(groups.labels), may_differ=may_differ), replace(
        responses, groups=groups
    )
