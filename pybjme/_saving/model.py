"""The model of a stage with its standard errors, to and from the fields of the document.

docs/file-format.md describes the fields. One for an array holds the name of a member of the
archive. `arrays(field=values, ...)` stores the values that are not None, and returns such fields.
`saved.array(field, *shape)` reads one, and raises `ValueError` if it has another shape.

The factors stand in this order: the *traits*, which users see and which include any general factor;
any acquiescence; and any facets. All but the facets are *dense*.
"""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from pybjme._engine.scoring import Scores
from pybjme._families import FAMILIES
from pybjme._families.asymptotes import AsymptotePrior
from pybjme._families.kinds import ItemKinds
from pybjme._integration.careless import Careless
from pybjme._integration.uncertainty import Estimator, Route, Uncertainty
from pybjme._kernels.layout import Floats
from pybjme._limits import MAX_FACETS, MAX_GROUPS
from pybjme._model.chain import item_numbers
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import count_parameters
from pybjme._responses import Codebook
from pybjme._responses.groups import Groups
from pybjme._result.record import Grouping, Orientation, Record
from pybjme._saving.archive import Arrays, Fields
from pybjme._saving.covariates import covariates_from_json, covariates_to_json, with_asked_effects
from pybjme._saving.labels import label_from_json, label_to_json
from pybjme._saving.older_tables import (
    GROUP_FIELDS,
    older_table,
    read_group_blocks,
    saved_parameter_order,
)
from pybjme._saving.surveys import survey_from_json, survey_to_json
from pybjme._saving.table import table_from_json, table_to_json

_PRIOR_WEIGHT_IN_0_2 = 0.3 / 0.7  # of the correlations' prior, where it was used


def model_to_json(
    record: Record, uncertainty: Uncertainty | None, arrays: Arrays
) -> dict[str, Any]:
    """Make the fields of a stage's estimates, its parameter table and any standard errors.

    The traits' model comes first. Any styles, facets, groups, survey and covariates add to it.
    """
    parameters, table = record.parameters, record.table
    n_traits = len(record.factors)
    traits = parameters.traits
    saved: dict[str, Any] = {
        **arrays(loadings=traits.loadings, intercepts=traits.intercepts),
        **arrays(covariance=traits.covariance, penalised=table.penalised[:, :n_traits]),
        "covariance_is_fixed": bool(record.covariance_is_fixed),
        "item_types": traits.kinds.types,
    }
    if record.orientation:
        saved["selection"] = {
            "orientation": record.orientation,
            "min_loading": table.min_loading,
            "model_error": record.model_error,
            "is_anchored": table.prior_weight > 0,
            "prior_weight": table.prior_weight,
        }
    if traits.kinds.has_guessing.any():
        saved |= arrays(guessing_prior=np.array(traits.kinds.asymptote_prior[:2]))
    if table.has_general:
        saved["has_general"] = True
    saved |= table_to_json(table, parameters.factors, arrays)
    if "style" in table.roles:
        saved["acquiescence_slope"] = parameters.acquiescence_slope
        saved |= arrays(
            acquiescence=record.scores.means[:, n_traits],
            acquiescence_se=record.scores.errors[:, n_traits],
        )
    if record.facet_change:
        saved["facet_change"] = record.facet_change
    if record.facets:
        n_dense = parameters.n_dense
        saved["facet_names"] = list(map(label_to_json, record.facets))
        saved |= arrays(
            facet_loadings=parameters.loadings[:, n_dense:],
            facet_items=table.facets,
            facet_scores=record.scores.means[:, n_dense:],
            facet_scores_se=record.scores.errors[:, n_dense:],
        )
    if record.careless:
        saved |= arrays(careless=record.careless.probabilities)
        saved["careless_rest"] = record.careless.rest
        if not record.grouping:
            saved |= arrays(careless_constant=parameters.shares[0, 1:])
            saved["careless_random"] = parameters.shares[0, 0]
    if record.grouping:
        saved |= _groups_to_json(record, record.grouping, arrays)
    saved |= survey_to_json(record.survey, arrays)
    saved |= covariates_to_json(record, arrays)
    if uncertainty is not None:
        saved |= _errors_to_json(record, uncertainty, arrays)
    return saved


def _groups_to_json(record: Record, grouping: Grouping, arrays: Arrays) -> dict[str, Any]:
    """Make the fields of the groups: their members, and their parameters with the statuses.

    The means and covariances are the factors' moments as the model implies them.
    """
    parameters, table = record.parameters, record.table
    groups, sizes, equal_means, unlinked, is_from_0_2 = grouping
    saved: dict[str, Any] = {
        "groups_are_from_0_2": is_from_0_2,
        "group_labels": [label_to_json(label) for label in groups.labels],
        "group_column": label_to_json(groups.column),
        "group_codes": label_to_json(groups.codes),
        "group_missing": label_to_json((groups.missing.codes, groups.missing.ranges)),
    }
    n_factors, prior = parameters.n_factors, parameters.prior
    blocks = parameters.blocks | {"means": prior.means, "covariances": prior.covariances}
    statuses = table.statuses | {
        "means": table.statuses["means"][:, :n_factors],
        "covariances": table.statuses["covariances"][:, :n_factors, :n_factors],
    }
    return saved | arrays(
        group_kept=groups.kept,
        groups=groups.numbers.astype(np.int16),
        group_sizes=sizes,
        equal_means=equal_means,
        unlinked=unlinked,
        **{field: blocks[name] for name, field in GROUP_FIELDS.items()},
        **{
            f"{field}_statuses": statuses[name].astype(np.int8)
            for name, field in GROUP_FIELDS.items()
        },
    )


def _errors_to_json(record: Record, uncertainty: Uncertainty, arrays: Arrays) -> dict[str, Any]:
    """Make the fields of the standard errors, and of any correlations of the estimates.

    The errors are saved as one vector in the parameters' order, and those of the traits' slopes and
    of the intercepts also as tables. The correlations are a lower triangle, row by row.
    """
    errors = uncertainty.errors
    n_traits = len(record.factors)
    saved: dict[str, Any] = {}
    saved |= arrays(
        loadings_se=errors["loadings"][:, :n_traits], intercepts_se=errors["intercepts"]
    )
    error_vector = record.by_number(errors)
    triangle = None
    if uncertainty.correlations is not None:
        triangle = uncertainty.correlations[np.tri(len(error_vector), dtype=bool)]
    saved |= arrays(parameters_se=error_vector, parameters_correlations=triangle)
    if uncertainty.within_items is not None:
        saved |= arrays(item_correlations=uncertainty.within_items[_pairs_in_items(record)])
    if np.isfinite(uncertainty.design_effects):
        saved["design_effects"] = uncertainty.design_effects
    if not uncertainty.is_whole:
        saved["lacks_errors"] = True
    if derived := uncertainty.derived:
        members = arrays(**{f"{name}_derived_se": values for name, values in derived.items()})
        saved["derived_se"] = dict(zip(derived, members.values(), strict=True))
    if uncertainty.route is not None:
        saved["errors_route"] = uncertainty.route._asdict()
    return saved


def model_from_json(saved: Fields, codebook: Codebook, scores: Scores, **fields: Any) -> Record:
    """Read a stage's parameters and their table, and make its record.

    `scores` are those on the traits, to which those on acquiescence and facets are added. `fields`
    has the record's fields that are no part of the model. Impossible values raise `ValueError`.
    """
    n_respondents = len(scores.means)
    parameters = _traits_from_json(saved, codebook, len(fields["factors"]))
    if slope := float(saved.get("acquiescence_slope", 0)):
        parameters = parameters.with_factor("style", slope)
        scores = _with_saved_scores(scores, saved, "acquiescence")
    fields["facet_change"] = float(saved.get("facet_change", 0))
    if "facet_names" in saved:
        fields["facets"] = names = tuple(map(label_from_json, saved["facet_names"]))
        members = saved.array("facet_items", len(codebook.items), len(names), kinds="b")
        if len(names) > MAX_FACETS or members.sum(axis=1).max() > 1:
            raise ValueError("the facets are impossible")
        slopes = _float64(saved, "facet_loadings", *members.shape)
        parameters = parameters.with_facets(slopes * members)
        scores = _with_saved_scores(scores, saved, "facet_scores", len(names))
    if "careless" in saved:
        # One class answers at random, and each of the others gives one answer throughout.
        n_answers = parameters.kinds.modal_n_categories
        shares = np.zeros((1, 1 + n_answers))
        if "careless_random" in saved:
            shares[0, 0] = float(saved["careless_random"])
            shares[0, 1:] = _float64(saved, "careless_constant", n_answers)
        parameters = replace(parameters, shares=shares)
        probabilities = saved.array("careless", n_respondents)
        fields["careless"] = Careless(probabilities, float(saved["careless_rest"]))
    if "group_labels" in saved:
        parameters, fields["grouping"] = _groups_from_json(saved, parameters, n_respondents)
    outcomes: tuple[str, ...] = ()
    if "covariates" in saved:
        parameters, fields["terms"] = covariates_from_json(saved, parameters, n_respondents)
        outcomes = fields["terms"].outcomes
    fields["outcome_log_likelihood"] = float(saved.get("outcome_log_likelihood", 0))
    fields["response_styles"] = tuple(fields["settings"].get("response_styles", ()))
    fields["survey"] = survey_from_json(saved, n_respondents)

    if "table" in saved:
        parameters, table = table_from_json(saved, parameters, len(outcomes))
    else:
        parameters, table = older_table(saved, parameters)
    if "covariates" in saved:
        fields["terms"] = with_asked_effects(saved, fields["terms"], table)
    if saved["method"] == "refined":
        table, selection_fields = _selection_from_json(saved, table, fields["settings"])
        fields |= selection_fields
    _check_parameters(parameters)
    return Record(codebook=codebook, parameters=parameters, table=table, scores=scores, **fields)


def _float64(saved: Fields, field: str, *shape: int | None) -> Any:
    """Read the array of floats that a field names, in double precision."""
    return saved.array(field, *shape).astype(np.float64)


def _traits_from_json(saved: Fields, codebook: Codebook, n_traits: int) -> Parameters:
    """Read the items' families, slopes and intercepts and the traits' covariance, for one group."""
    n_items = len(codebook.items)
    types = tuple(saved.get("item_types", ["graded"] * n_items))
    if len(types) != n_items or not set(types) <= set(FAMILIES):
        raise ValueError("the item types do not suit the items")
    kinds = ItemKinds(codebook.n_categories, types, codebook.unused_intercepts)
    if kinds.has_guessing.any():
        prior = AsymptotePrior(*_float64(saved, "guessing_prior", 2, n_items))
        if (kinds.n_categories[kinds.has_guessing] != 2).any() or not (prior.weights >= 0).all():
            raise ValueError("an item with guessing is not binary, or has no prior")
        kinds = replace(kinds, given_prior=prior)
    loadings = _float64(saved, "loadings", n_items, n_traits)
    intercepts = _float64(saved, "intercepts", n_items, kinds.row_length)
    covariance = _float64(saved, "covariance", n_traits, n_traits)
    parameters = Parameters.plain(loadings, intercepts, kinds, covariance)
    if saved.get("has_general"):
        return replace(parameters, roles=("general", *parameters.roles[1:]))
    return parameters


def _with_saved_scores(scores: Scores, saved: Fields, field: str, *n_columns: int) -> Scores:
    """Append to the scores the columns saved as `field`, with their errors from `field`_se.

    Without `n_columns` the saved arrays are vectors, with one value for each respondent.
    """
    shape = (len(scores.means), *n_columns)
    means = np.column_stack([scores.means, saved.array(field, *shape)])
    errors = np.column_stack([scores.errors, saved.array(f"{field}_se", *shape)])
    return Scores(means, errors, scores.answered)


def _selection_from_json(
    saved: Fields, table: ParameterTable, settings: dict[str, Any]
) -> tuple[ParameterTable, dict[str, Any]]:
    """Read how a refined fit chose its zeros.

    Returns the table with its floor of the loadings and the weight of the correlations' prior, and
    the record's fields `orientation` and `model_error`.
    """
    # Release 0.1 always turned the factors by a penalty, and took the floor as given.
    as_in_0_1 = {"orientation": "penalty", "min_loading": settings.get("min_loading", 0)}
    selection = saved.get("selection", as_in_0_1)
    default_weight = _PRIOR_WEIGHT_IN_0_2 if selection.get("is_anchored") else 0
    weight = selection.get("prior_weight", default_weight)
    table = replace(table, min_loading=float(selection["min_loading"]), prior_weight=float(weight))
    orientation = selection["orientation"]
    model_error = float(selection.get("model_error", 0))
    if orientation not in get_args(Orientation):
        raise ValueError(f"{orientation!r} is no orientation")
    return table, {"orientation": orientation, "model_error": model_error}


def _groups_from_json(
    saved: Fields, parameters: Parameters, n_respondents: int
) -> tuple[Parameters, Grouping]:
    """Read the groups, and extend one group's `parameters` with each group's saved blocks.

    Those blocks are the factors' means and covariances, the DIF effects and the careless shares.
    """
    labels = tuple(map(label_from_json, saved["group_labels"]))
    numbers = saved.array("groups", n_respondents, kinds="i").astype(np.intp)
    n_groups, n_factors = len(labels), parameters.n_factors
    if not 2 <= n_groups <= MAX_GROUPS or not np.isin(numbers, range(n_groups)).all():
        raise ValueError("the groups are impossible")
    parameters = parameters.in_groups(n_groups)
    unlinked = np.zeros((n_groups, n_factors), bool)
    if "unlinked" in saved:
        unlinked = saved.array("unlinked", n_groups, n_factors, kinds="b")
    groups = Groups(labels, numbers, label_from_json(saved["group_column"]))
    groups = groups.with_saved(
        label_from_json(saved.get("group_codes", [])),
        label_from_json(saved.get("group_missing", [])),
        saved.array("group_kept", None, kinds="b") if "group_kept" in saved else None,
    )
    sizes = saved.array("group_sizes", n_groups)
    equal_means = saved.array("equal_means", n_groups, n_factors)
    is_from_0_2 = bool(saved.get("groups_are_from_0_2", True))
    grouping = Grouping(groups, sizes, equal_means, unlinked, is_from_0_2)
    return parameters.with_blocks(read_group_blocks(saved, parameters.blocks, "")), grouping


def errors_from_json(saved: Fields, record: Record) -> Uncertainty | None:
    """Read a stage's standard errors, or return None if none were saved.

    Releases 0.1 and 0.2 saved only those of the traits' slopes, the intercepts and any groups'
    parameters. The others are then unknown.
    """
    if "parameters_se" in saved:
        return _all_errors_from_json(saved, record)
    if "loadings_se" not in saved:
        return None
    errors = Uncertainty.unknown(record.parameters).errors
    n_items, n_traits = record.parameters.traits.loadings.shape
    errors["loadings"][:, :n_traits] = saved.array("loadings_se", n_items, n_traits)
    errors["intercepts"] = saved.array("intercepts_se", *errors["intercepts"].shape)
    if "dif_se" in saved:
        errors |= read_group_blocks(saved, errors, "_se")
    return Uncertainty(errors, is_whole=False)


def _all_errors_from_json(saved: Fields, record: Record) -> Uncertainty:
    """Read the vector of all parameters' standard errors, and any correlations of the estimates.

    Both are brought from the file's order of the parameters into the present one.
    """
    n_parameters = count_parameters(record.numbering)
    order = saved_parameter_order(saved, record.parameters, record.table)
    correlations = None
    if "parameters_correlations" in saved:
        triangle = saved.array("parameters_correlations", n_parameters * (n_parameters + 1) // 2)
        is_lower = np.tri(n_parameters, dtype=bool)
        symmetric = np.zeros((n_parameters, n_parameters), np.float32)
        symmetric[is_lower] = symmetric.T[is_lower] = triangle
        correlations = symmetric[np.ix_(order, order)]
    within_items = None
    if "item_correlations" in saved:
        is_pair = _pairs_in_items(record)
        lower = np.zeros(is_pair.shape, np.float32)
        lower[is_pair] = saved.array("item_correlations", int(is_pair.sum()))
        within_items = lower + lower.transpose(0, 2, 1) + np.eye(len(lower[0]), dtype=np.float32)
    errors = saved.array("parameters_se", n_parameters)[order]
    return Uncertainty.of(errors, record.numbering, correlations)._replace(
        within_items=within_items,
        derived=_derived_from_json(saved, record),
        route=_route_from_json(saved),
        design_effects=float(saved.get("design_effects", np.nan)),
        is_whole="lacks_errors" not in saved,
    )


def _pairs_in_items(record: Record) -> np.ndarray:
    """Mark each item's pairs of estimated slopes and intercepts below the diagonal; (J, D, D)."""
    is_estimated = item_numbers(record.numbering) >= 0
    return np.tril(is_estimated[:, :, None] & is_estimated[:, None], -1)


def _derived_from_json(saved: Fields, record: Record) -> dict[str, Floats]:
    """Read, by name, the standard errors of the figures that are functions of the parameters.

    These are the factors' implied "covariances" and "correlations", the "dif" of parameters that a
    model gives by group, what it has "defined" with :=, and the "population" on a bank's scale.
    Each may be absent.
    """
    parameters, named = record.parameters, record.table.named
    if "covariances_se" in saved:  # release 0.3 had these for its paths
        errors = saved.array("covariances_se", *parameters.covariances.shape)
        k, table = parameters.n_factors, record.table
        is_implied = (table.is_related & ~np.eye(table.n_variables, dtype=bool))[:k, :k]
        has_error = is_implied | (record.numbering["covariances"][:, :k, :k] >= 0)
        return {"covariances": np.where(has_error, errors, 0)}
    shapes = {
        "covariances": parameters.covariances.shape,
        "correlations": parameters.covariance.shape,
        "dif": parameters.dif.shape,
        "population": (2, parameters.n_traits),
        "defined": (len(named.definitions) if named else 0,),
    }
    derived = Fields(saved.get("derived_se", {}), saved.reader)
    return {name: derived.array(name, *shape) for name, shape in shapes.items() if name in derived}


def _route_from_json(saved: Fields) -> Route | None:
    """Read how the standard errors were found; None if that is absent or names an unknown way."""
    route = saved.get("errors_route")
    if route is None or route["information"] not in get_args(Estimator):
        return None
    return Route(route["information"], bool(route["is_subsample"]), bool(route["is_sandwich"]))


def _check_parameters(parameters: Parameters) -> None:
    """Raise `ValueError` for estimates that no fit can have, as a damaged file may hold."""
    blocks = parameters.blocks | {"intercepts": parameters.intercepts[parameters.has_intercept]}
    if not parameters.n_factors or not all(np.isfinite(block).all() for block in blocks.values()):
        raise ValueError("the factors are absent, or an estimate is not finite")
    groups = map(parameters.of_group, range(parameters.n_groups))
    if not all(parameters.kinds.are_valid(group.intercepts).all() for group in groups):
        raise ValueError("an item's intercepts are out of order")
    if not parameters.factors.is_proper(1e-12):
        raise ValueError("a factor covariance is not positive definite")
    # A facet's row of a covariance matrix must have its variance as the only entry.
    facet_rows = parameters.covariances[:, parameters.n_dense :]
    is_correlated = np.count_nonzero(facet_rows) != facet_rows[:, :, 0].size
    if is_correlated or parameters.dif[:, :, parameters.n_dense : parameters.n_factors].any():
        raise ValueError("a facet is correlated, or has other slopes in a group")
    if parameters.shares.min(initial=0) < 0 or parameters.shares.sum(axis=1).max() >= 1:
        raise ValueError("the careless classes' shares are no shares")
