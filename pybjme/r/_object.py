"""A fit as the plain R list of class `bjme`. This is a saved format, described in docs/r.md."""

import gzip
import warnings
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pybjme import __version__
from pybjme._api.fit import Fit
from pybjme._errors import FitWarning
from pybjme._paths import destination, write_whole
from pybjme._result.fit import results_of
from pybjme._result.summary import headline
from pybjme._saving import format_version, to_bytes
from pybjme.r._advice import in_r_terms
from pybjme.r._groups import group_fields
from pybjme.r._session import rpy2_module
from pybjme.r._values import Tagged, data_frame, serialize, strings


def write_rds(fit: Fit, path: str | PathLike[str]) -> None:
    """Write a fit for R's `readRDS`, as the object that `bjme()` returns. R is not needed.

    Parameters
    ----------
    fit : Fit
    path : str or path
    """
    write_whole({destination(path): gzip.compress(serialize(r_object(fit)), 6, mtime=0)})


def to_r(fit: Fit) -> Any:
    """A fit in rpy2's R session, as the object that `bjme()` returns.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    rpy2.robjects.ListVector
    """
    robjects, rinterface = rpy2_module("robjects"), rpy2_module("rinterface")
    data = rinterface.ByteSexpVector(serialize(r_object(fit)))
    return robjects.ListVector(rinterface.baseenv["unserialize"](data))


def r_object(fit: Fit) -> Tagged:
    """The content of the R object. Fields that psych's functions read have psych's names."""
    # Saving computes what needs the responses. Model fit is left until R asks for it.
    results, model = results_of(fit), to_bytes(fit, assess=False)
    record, known = results.record, results.post.known
    items, factors = strings(fit.loadings.index), strings(fit.loadings.columns)

    def by_item(table: pd.DataFrame) -> pd.DataFrame:
        return table.set_axis(items).set_axis(strings(table.columns), axis="columns")

    errors = [fit.loadings * np.nan, fit.intercepts * np.nan]
    if "standard_errors" in known:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # R warns when they are asked for
            errors = [fit.loadings_se, fit.intercepts_se]
    has_residuals = "polychorics" in known
    content = {
        "format": format_version(record),
        "version": __version__,
        "method": fit.method,
        "loadings": Tagged(by_item(fit.standardized_loadings), {"class": "loadings"}),
        "Phi": pd.DataFrame(record.parameters.traits.correlations, factors, factors),
        "communality": fit.communalities,
        "uniquenesses": 1 - fit.communalities,
        "Vaccounted": fit.explained_variance,
        "reliability": fit.reliability,
        "slopes": by_item(fit.loadings),
        "intercepts": by_item(fit.intercepts),
        "covariance": pd.DataFrame(record.parameters.traits.covariance, factors, factors),
        "slopes_se": by_item(errors[0]),
        "intercepts_se": by_item(errors[1]),
        "acquiescence_slope": fit.acquiescence_slope,
        "acquiescence": fit.acquiescence,
        "careless": fit.careless,
        **group_fields(fit),
        "scores": fit.scores,
        "scores_se": fit.scores_se,
        "categories": {item: np.array(codes) for item, codes in fit.categories.items()},
        "item_types": fit.item_types,
        "labels": pd.Series(strings(map(fit.labels.get, fit.categories)), items, dtype=object),
        "key": {item: np.array(options) for item, options in fit.key.items()} or None,
        "penalty": float(fit.penalty),
        "min_loading": float(fit.min_loading),
        "headline": strings(headline(record)),
        "cv": None if fit.cv is None else data_frame(fit.cv),
        "choice": None if fit.factor_choice is None else data_frame(_flat(fit.factor_choice)),
        "n_respondents": float(fit.n_respondents),
        "n_parameters": fit.n_parameters,
        "log_likelihood": fit.log_likelihood if "log_likelihood" in known else np.nan,
        "log_likelihood_se": fit.log_likelihood_se if "log_likelihood" in known else np.nan,
        "residual": by_item(fit.residual_correlations) if has_residuals else None,
        "srmr": fit.srmr if has_residuals else np.nan,
        "converged": fit.converged,
        "settings": record.settings,
        "notes": strings(map(in_r_terms, record.notes)),
        "warnings": strings(map(in_r_terms, fit.warnings)),
        "model": model,
    }
    # psych's functions find the loadings of any list whose second class is "fa".
    return Tagged(content, {"class": ["bjme", "fa"]})


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=table.index.name is None)
