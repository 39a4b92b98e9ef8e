"""A survey's design and a fit's covariates, to and from the fields of a stage."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._files.cells import MissingCodes
from pybjme._limits import MAX_TERMS
from pybjme._model.parameters import Parameters
from pybjme._model.prior import CovariateMoments
from pybjme._model.table import FREE, ParameterTable
from pybjme._responses.covariates import Coding, Terms
from pybjme._responses.survey import DESIGN, Survey
from pybjme._result.record import Record
from pybjme._saving.archive import Fields
from pybjme._saving.labels import label_from_json, label_to_json

Arrays = Callable[..., dict[str, str]]


def survey_to_json(survey: Survey | None, arrays: Arrays) -> dict[str, Any]:
    """Each respondent's weight, cluster and stratum, under the options' names."""
    return {} if survey is None else arrays(**survey.given, emptied_clusters=survey.emptied)


def survey_from_json(saved: Fields, n: int) -> Survey | None:
    """That of n respondents, if the fit has one."""
    kinds = {name: "f" if name == "sampling_weights" else "i" for name in DESIGN if name in saved}
    given: Any = {name: saved.array(name, n, kinds=kind) for name, kind in kinds.items()}
    if not all((values >= 0).all() for values in given.values()):
        raise ValueError("the survey's design is impossible")
    if given and "emptied_clusters" in saved:
        given["emptied"] = saved.array("emptied_clusters", None, kinds="i")
        if not np.isin(given["emptied"], given.get("strata", 0)).all():
            raise ValueError("an emptied cluster lies in no stratum")
    return Survey(**given) if given else None


def covariates_to_json(record: Record, arrays: Arrays) -> dict[str, Any]:
    """What scoring needs. No respondent's covariates are among it."""
    terms, parameters = record.terms, record.parameters
    if terms is None or parameters.covariates is None:
        return {}
    columns = {
        name: label_to_json((own.levels, own.codes, own.missing.codes, own.missing.ranges))
        for name, own in terms.codings.items()
    }
    document = {"formula": terms.formula, "columns": columns, "terms": terms.names}
    return {"covariates": document | {"state": _plain(terms.state)}} | arrays(
        covariates_kept=terms.kept,
        covariate_means=parameters.covariates.means,
        covariate_covariances=parameters.covariates.covariances,
        regression=parameters.regression,
        regression_is_free=record.table.statuses["regression"] == FREE,
        regression_is_asked=terms.is_asked,
    )


def covariates_from_json(
    saved: Fields, parameters: Parameters, table: ParameterTable, n: int
) -> tuple[Parameters, ParameterTable, Terms]:
    """The model with its covariates. The formula is checked whenever it is used."""
    document, codings = saved["covariates"], {}
    names = tuple(map(str, document["terms"]))
    g, p, k = parameters.n_groups, len(names), parameters.n_factors
    for name, own in document["columns"].items():
        levels, codes, *missing = label_from_json(own)
        codings[name] = Coding(levels, codes, MissingCodes.of(*missing))
    kept = saved.array("covariates_kept", None, kinds="b") if "covariates_kept" in saved else None
    if not 1 <= p <= MAX_TERMS or (kept is not None and kept.sum() != n):
        raise ValueError("the covariates are impossible")
    moments = saved.array("covariate_means", g, p), saved.array("covariate_covariances", g, p, p)
    regression = saved.array("regression", p, k).astype(np.float64)
    parameters = replace(parameters, regression=regression, covariates=CovariateMoments(*moments))
    table = table.with_statuses(
        regression=FREE * saved.array("regression_is_free", p, k, kinds="b")
    )
    if table.fixed_covariance is not None:
        table = replace(table, covariance_values=parameters.conditional.covariances[0].round(9))
    is_asked = None
    if "regression_is_asked" in saved:
        is_asked = saved.array("regression_is_asked", p, parameters.n_traits, kinds="b")
    return (
        parameters,
        table,
        Terms(str(document["formula"]), codings, names, _state(document["state"]), kept, is_asked),
    )


def _plain(value: Any) -> Any:
    """A formula's state, whose keys may be numbers, as strict JSON."""
    if isinstance(value, Mapping):
        return {"pairs": [[key, _plain(own)] for key, own in value.items()]}
    return np.asarray(value).tolist()


def _state(saved: Any) -> Any:
    return {key: _state(own) for key, own in saved["pairs"]} if isinstance(saved, dict) else saved
