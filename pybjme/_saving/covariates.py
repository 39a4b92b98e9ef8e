"""A fit's covariates, to and from the fields of a stage.

`arrays(field=values, ...)` stores the values that are not None in the archive, and returns the
fields that name them. `saved.array(field, *shape)` reads one, and checks its shape. The *terms* are
the columns of the covariates' design matrix, followed by any outcomes.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._files.cells import MissingCodes
from pybjme._limits import MAX_TERMS
from pybjme._model.factor_model import FactorModel, ObservedMoments
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._responses.covariates import Coding, CovariateTerms
from pybjme._result.record import Record
from pybjme._saving.archive import Arrays, Fields
from pybjme._saving.labels import label_from_json, label_to_json


def covariates_to_json(record: Record, arrays: Arrays) -> dict[str, Any]:
    """Make the fields that are needed to score new respondents with covariates; none without any.

    They hold the formula with its codings, each group's moments of the terms, and the effects
    unless the parameter table has them. No respondent's covariates are among them.
    """
    terms, parameters = record.terms, record.parameters
    if terms is None or parameters.observed is None:
        return {}
    columns = {
        name: label_to_json(
            (coding.levels, coding.codes, coding.missing.codes, coding.missing.ranges)
        )
        for name, coding in terms.codings.items()
    }
    document: dict[str, Any] = {"formula": terms.formula, "columns": columns, "terms": terms.names}
    document |= {"state": _state_to_json(terms.state), "outcomes": terms.outcomes}
    saved = {"covariates": document, "outcome_log_likelihood": record.outcome_log_likelihood}
    saved |= arrays(
        covariates_kept=terms.kept,
        covariate_means=parameters.observed.means,
        covariate_covariances=parameters.observed.covariances,
        regression_is_asked=terms.is_asked,
    )
    if record.table.is_structured:  # the effects are then among the table's blocks
        return saved
    is_free = record.table.is_present("regression")[0]
    return saved | arrays(regression=parameters.regression, regression_is_free=is_free)


def covariates_from_json(
    saved: Fields, parameters: Parameters, n_respondents: int
) -> tuple[Parameters, CovariateTerms]:
    """Read the covariates' terms, and add their moments and effects to the parameters.

    The factors get a saturated model, in which the effects are the same in all groups. If the saved
    table is structured they are left at zero, as the table's estimates replace them. The formula is
    not checked here, but whenever it is used.
    """
    document = saved["covariates"]
    names = tuple(map(str, document["terms"]))
    outcomes = tuple(map(str, document.get("outcomes", ())))
    n_groups, n_terms, n_factors = parameters.n_groups, len(names), parameters.n_factors
    codings = {}
    for name, saved_coding in document["columns"].items():
        levels, codes, *missing = label_from_json(saved_coding)
        codings[name] = Coding(levels, codes, MissingCodes.of(*missing))
    kept = saved.array("covariates_kept", None, kinds="b") if "covariates_kept" in saved else None
    is_possible = 1 <= n_terms <= MAX_TERMS and names[n_terms - len(outcomes) :] == outcomes
    if not is_possible or (kept is not None and kept.sum() != n_respondents):
        raise ValueError("the covariates are impossible")
    observed = ObservedMoments(
        saved.array("covariate_means", n_groups, n_terms),
        saved.array("covariate_covariances", n_groups, n_terms, n_terms),
    )
    effects = np.zeros((n_groups, n_terms, n_factors))
    if not saved.get("table", {}).get("is_structured"):
        effects[:] = saved.array("regression", n_terms, n_factors)
    factors = FactorModel.saturated(
        parameters.prior.means, parameters.covariances, effects, observed
    )
    state = _state_from_json(document["state"])
    terms = CovariateTerms(str(document["formula"]), codings, names, state, kept, outcomes=outcomes)
    return replace(parameters, factors=factors), terms


def with_asked_effects(
    saved: Fields, terms: CovariateTerms, table: ParameterTable
) -> CovariateTerms:
    """Give the terms `is_asked`, the mask of the effects that a model names, by term and variable.

    Release 0.3 saved no columns for second-order factors, so those are False. If no mask was saved,
    a model with second-order factors or outcomes asks for all effects on the first-order factors,
    and any other model gets no mask.
    """
    is_asked = np.zeros((len(terms.covariates), len(table.shown_variables)), bool)
    if "regression_is_asked" in saved:
        saved_mask = saved.array("regression_is_asked", len(is_asked), None, kinds="b")
        is_asked[:, : saved_mask.shape[1]] = saved_mask
    elif table.n_variables > table.n_factors:
        is_asked[:, table.shown_variables < table.n_factors] = True
    else:
        return terms
    return replace(terms, is_asked=is_asked)


def _state_to_json(value: Any) -> Any:
    """Encode as strict JSON what a formula's functions, such as `scale`, learned from the data.

    Arrays become lists. A mapping becomes {"pairs": [[key, value], ...]}, as its keys may be
    numbers.
    """
    if isinstance(value, Mapping):
        return {"pairs": [[key, _state_to_json(entry)] for key, entry in value.items()]}
    return np.asarray(value).tolist()


def _state_from_json(saved: Any) -> Any:
    """Decode a formula's state, by turning each {"pairs": ...} back into a dict. Lists stay."""
    return (
        {key: _state_from_json(entry) for key, entry in saved["pairs"]}
        if isinstance(saved, dict)
        else saved
    )
