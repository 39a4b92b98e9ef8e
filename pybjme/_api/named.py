"""The option `model` beside the other options of a fit.

`given` is that option as it was parsed, `model` is what the whole call asks for, and `options` has
the checked arguments of `fit`. The *traits* are the ordinary first-order factors.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._api.identification import check_identified
from pybjme._errors import InputError
from pybjme._fitting.request import Model
from pybjme._model.specification import Variable
from pybjme._model.table import ParameterTable
from pybjme._responses import Responses
from pybjme._responses.responses import item_columns
from pybjme._syntax.named_model import NamedModel
from pybjme._syntax.specifying import specify
from pybjme._wording import Option, arg


def named_facets(given: NamedModel, responses: Responses, facets: Any) -> Any:
    """The items of each facet or covarying pair that the model names, or else the option `facets`.

    Giving both is refused, unless they have the same names and sets.
    """
    columns = item_columns(responses)

    def members(sets: Mapping[Any, Any]) -> dict[str, set[int]]:
        return {str(name): set(columns.select(items, "facets")) for name, items in sets.items()}

    sets = given.facets(columns)
    if sets and facets and (facets is True or members(facets) != members(sets)):
        raise InputError(
            f"{arg.model:name} has facets or pairs of items, and {arg.facets:name} asks for "
            f"others. Leave {arg.facets:name} out."
        )
    return sets or facets


def with_statements(
    model: Model, given: NamedModel, responses: Responses, options: Mapping[str, Any]
) -> Model:
    """Add to the model all that the statements say of its parameters, with notes and warnings.

    Refused are options that contradict the statements, and statements that the joint mode cannot
    follow if there is no refinement.
    """
    specification, notes, warnings = specify(given, responses, model.facet_names, model.terms)
    model = replace(
        model, specification=specification, notes=tuple(notes), warnings=tuple(warnings)
    )
    _refuse_conflicts(model, options)
    if options.get("min_loading") and not options.get("cross_loadings"):
        warning = (
            f"{arg.min_loading:name} changes nothing here. It acts on the loadings that "
            f"{arg.cross_loadings(True)} adds, and never on those that {arg.model:name} names."
        )
        model = replace(model, warnings=(*model.warnings, warning))
    n_traits = len(given.traits)
    facets = None if isinstance(model.facets, bool) else model.facets
    table = model.table(n_traits, "acquiescence" in model.response_styles, facets)
    if not options["refine"] and (table.is_structured or table.tied.any() or facets is not None):
        raise InputError(
            f"The joint mode takes only the zeros and the fixed correlations of {arg.model:name}, "
            f"and this one says more. Drop {arg.refine(False)}."
        )
    if model.terms is not None:
        model = replace(model, terms=replace(model.terms, is_asked=_asked_effects(table, given)))
    return model


def check_stated_model(model: Model, given: NamedModel | None) -> None:
    """Refuse the model of a call with `model` or `fixed` if it is not identified."""
    assert model.names is not None
    names = (*model.names, *given.second_order, *given.outcomes) if given else model.names
    check_identified(replace(model, has_general=False).table(len(model.names)), names)


def _asked_effects(table: ParameterTable, given: NamedModel) -> np.ndarray | None:
    """The mask of the covariates' effects that are in the model in some group.

    Its rows are the covariates' terms. Its columns are the factors that users see, the second-order
    factors and the outcomes. It is None if the model has no regression on a covariate, no outcome
    and no second-order factor, as every term then acts on every trait.
    """
    if not (given.effects or given.outcomes or given.second_order):
        return None
    return table.in_any_group("regression")[:, table.shown_variables]


def _refuse_conflicts(model: Model, options: Mapping[str, Any]) -> None:
    """Refuse `factor_cov` or `general_factor` where the statements say how factors are related.

    A relation between two traits or second-order factors conflicts with a matrix, with "identity"
    and with a general factor. A stated variance conflicts only with a matrix.
    """
    assert model.specification is not None
    states_relation = states_variance = False
    for entry in model.specification.entries:
        variables = {index for index in entry.place if isinstance(index, Variable)}
        are_factors = all(variable.kind in ("trait", "second_order") for variable in variables)
        if entry.block in ("covariances", "second_order", "paths") and are_factors:
            states_relation |= len(variables) == 2
            states_variance |= len(variables) == 1

    if isinstance(options["factor_cov"], str):
        contradicts_factor_cov = states_relation and options["factor_cov"] == "identity"
    else:
        contradicts_factor_cov = states_relation or states_variance
    if contradicts_factor_cov:
        name = "factor_cov"
    elif states_relation and options["general_factor"]:
        name = "general_factor"
    else:
        return
    raise InputError(
        f"{arg.model:name} says how the factors are related. Leave {Option(name):name} out."
    )
