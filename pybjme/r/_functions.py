"""The package's smaller functions for R: reading, correlating, simulating, loading and recovery.

Each function of `FUNCTION_ACTIONS` takes the responses that were read from R's data, or None.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from pybjme import metrics
from pybjme._api.bank import Bank
from pybjme._api.fit import Fit, load
from pybjme._api.polychoric import polychoric
from pybjme._errors import InputError
from pybjme._paths import as_path
from pybjme._responses import Responses
from pybjme._simulation import simulate
from pybjme.r._advice import in_r_terms
from pybjme.r._object import r_frame, r_labels, r_object
from pybjme.r._values import Tagged, data_frame
from pybjme.r._waves import keyed_frame


def _read_responses(responses: Responses) -> dict[str, Any]:
    """The answers as they were read, with the items' codes and text, and the printed summary."""
    columns = {}
    for item, answers in responses.to_frame().items():
        if isinstance(answers.dtype, pd.CategoricalDtype):
            codes = answers.cat.codes.to_numpy()
            columns[str(item)] = np.where(codes < 0, np.nan, codes + 1)
    frame = responses.to_frame().rename(columns=str).assign(**columns)
    occasions = responses.occasions
    return {
        "answers": data_frame(frame if occasions is None else frame.reset_index(drop=True)),
        "occasions": None if occasions is None else keyed_frame(frame[[]], occasions.waves),
        # These items hold the numbers of their categories, from which R makes ordered factors.
        "is_ordered": frame.columns.isin(list(columns)),
        "categories": {item: np.array(codes) for item, codes in responses.categories.items()},
        "labels": r_labels(responses.codebook),
        "text": in_r_terms(responses.summary()),
    }


def _simulate(_: None, **options: Any) -> dict[str, Any]:
    """The fields that a `Simulation` has, with the answers and any facets as data frames."""
    content: dict[str, Any] = {}
    for name, value in vars(simulate(**options)).items():
        if isinstance(value, pd.Series):
            content[name] = np.asarray(value)
        elif value is not None:
            content[name] = r_frame(value) if name in ("responses", "facets") else value
    return content


def _load(_: None, path: str) -> Tagged:
    """A saved fit as R's object. Its `model` is the whole file, with any figures of model fit."""
    saved = load(path)
    if isinstance(saved, Bank):
        raise InputError(f"{path} holds an item bank, and not a fit. Open it with read_bank().")
    fit = r_object(saved)
    return Tagged(fit.value | {"model": as_path(path).read_bytes()}, fit.attributes)


def _item_parameters(_: None, fit: Fit, se: bool) -> Tagged:
    """`item_parameters` or its standard errors, for an R object that has no such field."""
    return r_frame(fit.item_parameters_se if se else fit.item_parameters)


def _recovery(_: None, estimate: Any, truth: Any, threshold: float) -> pd.Series:
    """`metrics.recovery` of two R lists, each with `loadings` and perhaps `intercepts`."""
    return metrics.recovery(SimpleNamespace(**estimate), SimpleNamespace(**truth), threshold)


FUNCTION_ACTIONS: dict[str, Callable[..., Any]] = {
    "read_responses": _read_responses,
    "polychoric": polychoric,
    "simulate": _simulate,
    "load": _load,
    "item_parameters": _item_parameters,
    "joint": lambda _, fit: r_object(fit.joint),
    "align": lambda _, **tables: metrics.align(**tables),
    "point_biserial": lambda _, **tables: metrics.point_biserial(**tables),
    "recovery": _recovery,
}
