"""A fit as the plain R list of class `bjme`. This is a saved format, described in docs/r.md.

J counts the items, K the factors and G the groups. A named model is one that the option `model`
describes.
"""

import gzip
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pybjme import __version__
from pybjme._api.fit import Fit
from pybjme._paths import destination, write_atomically
from pybjme._responses import Codebook
from pybjme._responses.groups import Groups
from pybjme._result.catalogue import RESULTS, Result
from pybjme._result.change import about_lost_rows_of_fit, change_of_fit
from pybjme._result.differing import differing_items, items_by_group
from pybjme._result.facets import facet_means
from pybjme._result.fit import offered, results_of
from pybjme._result.headline import headline
from pybjme._result.over_waves import whole_fit, whole_results
from pybjme._result.record import Record
from pybjme._result.regression import residual_variances
from pybjme._saving import format_version, to_bytes
from pybjme.r._advice import in_r_terms
from pybjme.r._kept import packed
from pybjme.r._session import rpy2_module
from pybjme.r._statements import markers, statement_table
from pybjme.r._values import Tagged, data_frame, serialize, strings
from pybjme.r._waves import by_wave, keyed_frame, r_waves, wave_column

# The columns that hold names, which may be numbers in Python and are always text in R.
_OF_NAMES = ["facet", "item", "item_1", "item_2", "factor", "factor_2", "term", "group"]


def write_rds(fit: Fit, path: str | PathLike[str]) -> None:
    """Write a fit for R's `readRDS`, as the object that `bjme()` returns. R is not needed.

    Parameters
    ----------
    fit : Fit
    path : str or path
    """
    write_atomically({destination(path): gzip.compress(serialize(r_object(fit)), 6, mtime=0)})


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


def r_object(fit: Fit, with_answers: bool = False) -> Tagged:
    """The content of the R object. Fields that psych's functions read have psych's names.

    It has the results that `RESULTS` marks for R, some further fields, and the saved fit as
    `model`. `with_answers` adds the fitted responses.
    """
    record = results_of(fit).record
    whole = whole_results(results_of(fit)).record  # the same, unless the fit has waves
    # Saving computes what needs the responses, and warns if it cannot.
    model = to_bytes(fit, for_r=True)
    content: dict[str, Any] = {"format": format_version(record), "version": __version__}
    for name, row in RESULTS.items():
        if name == "change":
            content[name] = None  # `_of_waves` gives it, with notes in place of its warnings
        elif row.r and not row.on_request:
            value = offered(fit, name, quietly=True)  # R warns when the figures are asked for
            content[name if row.r is True else row.r] = r_value(by_wave(value, record), row)
    # R's methods compute with these, so they are NA and never NULL.
    absent: dict[str, Any] = dict.fromkeys(("log_likelihood", "log_likelihood_se", "srmr"), np.nan)
    absent |= {"slopes_se": fit.loadings * np.nan, "intercepts_se": fit.intercepts * np.nan}
    content |= {name: value for name, value in absent.items() if content[name] is None}
    # These are data frames whether or not they have a column of text, such as `item_type`.
    for name in ("item_parameters", "item_parameters_se"):
        if isinstance(content[name], pd.DataFrame):
            content[name] = r_frame(content[name])
    factors = fit.loadings.columns
    groups = whole.grouping.groups if whole.grouping else None
    column = None if groups is None else groups.column
    residuals = residual_variances(record)
    has_penalty = record.penalty or results_of(fit).post.offers("joint_stage")
    content |= {
        "loadings": Tagged(content["loadings"], {"class": "loadings"}),
        "uniquenesses": 1 - fit.communalities,
        "factors": len(factors),
        "covariance": pd.DataFrame(record.parameters.traits.covariance, factors, factors),
        "groups": None if groups is None else as_factor(groups),
        "group_column": None if column is None else str(column),
        "items_by_group": strings(items_by_group(record)),
        "differing_items": strings(differing_items(record)),
        "group_acquiescence": _group_acquiescence(record),
        "group_facet_means": _group_facet_means(record),
        "categories": {item: np.array(codes) for item, codes in fit.categories.items()},
        "labels": r_labels(record.codebook),
        "constraints": _constraints(record),
        "statements": data_frame(statement_table(record)),
        "markers": {name: strings(own) for name, own in markers(record).items()} or None,
        "means": pd.Series(record.shown["means"][0, : len(factors)], factors),
        "residual_variances": None if residuals is None else r_frame(residuals),
        "key": {item: np.array(options) for item, options in fit.key.items()} or None,
        "penalty": float(fit.penalty) if has_penalty else np.nan,
        "min_loading": float(fit.min_loading),
        "n_respondents": float(fit.n_respondents),
        "unanswered": fit.unanswered.to_numpy(),
        "objective": float(fit.objective),
        "design_effect": whole.design_effect,
        "design_df": float(whole.design_df),
        "headline": strings(headline(record)),
        "settings": record.settings,
        "notes": strings(map(in_r_terms, record.notes)),
        "warnings": strings(map(in_r_terms, record.warnings)),
        "model": model,
        "responses": packed(fit) if with_answers else None,
    }
    content["all_waves"] = None
    if record.waves is not None:
        content |= _of_waves(fit, content["dif"])
    # psych's functions find the loadings of any list whose second class is "fa".
    return Tagged(content, {"class": ["bjme", "fa"]})


def _of_waves(fit: Fit, dif: Tagged | None) -> dict[str, Any]:
    """The further fields of a fit over waves, and its table `dif` with the waves as in all others.

    `all_waves` has the loadings of the model of all waves, whose estimates `parameters` lists. R
    cannot warn when a field is read, so the notes say whom `change` lacks.
    """
    waves = fit.waves
    assert waves is not None
    if dif is not None:
        dif = Tagged(dif.value | {"wave": wave_column(dif.value["wave"], waves)}, dif.attributes)
    whole = whole_fit(fit)
    all_waves = {
        "slopes": whole.loadings,
        "loadings": whole.standardized_loadings,
        "facets": r_value(whole.facets, RESULTS["facets"]),
    }
    record = results_of(fit).record
    notes = (*record.notes, *about_lost_rows_of_fit(record))
    return {
        "waves": r_waves(waves),
        "dif": dif,
        "change": keyed_frame(change_of_fit(record), waves, "baseline"),
        "all_waves": all_waves,
        "notes": strings(map(in_r_terms, notes)),
    }


def r_value(value: Any, row: Result) -> Any:
    """A result in the form that R is to get, given its `row` of `RESULTS`.

    A table with labelled rows and columns of one type stays a DataFrame, which is written as a
    matrix. Other tables, and those that hold tests or are given on request, become data frames.
    What is no table is returned unchanged.
    """
    if not isinstance(value, pd.DataFrame):
        return value
    is_matrix = row.rows and not row.on_request and value.dtypes.nunique() == 1
    has_tests = list(value.columns) == ["estimate", "se", "p_value"]
    return value if is_matrix and not has_tests else r_frame(value)


def r_frame(table: pd.DataFrame) -> Tagged:
    """A table as an R data frame, in which the names of items, factors and the like are text.

    Row labels that repeat are dropped, as R's row names must differ.
    """
    names = table.columns.intersection(_OF_NAMES)
    table = table.assign(**{c: strings(table[c]) for c in names})
    return data_frame(table if table.index.is_unique else table.reset_index(drop=True))


def r_labels(codebook: Codebook) -> pd.Series:
    """The items' text by name, with NA where there is none."""
    items = pd.Index(codebook.items, tupleize_cols=False)
    return pd.Series(strings(map(codebook.labels.get, codebook.items)), items, dtype=object)


def _constraints(record: Record) -> dict[str, Any] | None:
    """A named model's equal slopes and the structure of its factors, or None if it has neither.

    `ties` (J, K) numbers the sets of equal slopes from 1, with 0 elsewhere, and `labels` names
    them. A structured model adds square matrices over the first- and second-order factors of the
    reference group. `loadings` and `covariances` number the estimated second-order loadings and
    covariances from 1, with 0 elsewhere, and `values` holds the fixed covariances.
    """
    table, named = record.table, record.table.named
    k = len(record.factors)
    slope_labels = table.shared_labels["loadings"][:, :k].astype(np.int64)
    if named is None or not (slope_labels.any() or table.is_structured):
        return None
    # With a 0 appended, "no label" is always the first distinct value, and so keeps the number 0.
    used, ties = np.unique(np.append(slope_labels, 0), return_inverse=True)
    names = strings(named.labels[n - 1].name for n in used[1:])
    content: dict[str, Any] = {"ties": ties[:-1].reshape(-1, k), "labels": names}
    if table.is_structured:
        latent = record.shown_variables[: k + len(named.second_order)]
        places = 0, latent[:, None], latent
        pairs = np.where(np.eye(len(latent)), -1, record.numbering["covariances"][places])
        numbers = np.array([record.numbering["second_order"][places], pairs])
        # With a −1 appended, "not estimated" becomes 0 and the parameters count from 1.
        ranks = np.unique(np.append(numbers, -1), return_inverse=True)[1]
        loadings, covariances = ranks[:-1].reshape(numbers.shape)
        content |= {"second_order": strings(named.second_order), "loadings": loadings}
        content |= {"covariances": covariances, "values": table.values["covariances"][places]}
    return content


def as_factor(groups: Groups) -> Tagged:
    """Each respondent's group as an R factor."""
    return Tagged(groups.numbers + 1, {"levels": strings(groups.labels), "class": "factor"})


def _group_acquiescence(record: Record) -> pd.DataFrame | None:
    """Each group's mean and variance of acquiescence, (G, 2); None without groups or that style."""
    if record.grouping is None or "style" not in record.parameters.roles:
        return None
    prior, k = record.parameters.prior, record.parameters.n_traits
    columns = {"mean": prior.means[:, k], "variance": prior.covariances[:, k, k]}
    return pd.DataFrame(columns, strings(record.grouping.groups.labels))


def _group_facet_means(record: Record) -> pd.DataFrame | None:
    """Each group's mean on each facet, shape (G, facets); None without groups or facets."""
    if record.grouping is None or not record.facets:
        return None
    labels = strings(record.grouping.groups.labels), strings(record.facets)
    return pd.DataFrame(facet_means(record), *labels)
