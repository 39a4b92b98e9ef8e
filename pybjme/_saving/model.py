"""The model of a stage with its standard errors, to and from the fields of the document.

docs/file-format.md describes the fields. One for an array holds the name of a member of the
archive. `arrays(field=values, ...)` stores the values that are not None, and returns such fields.
`saved.array(field, *shape)` reads one, and raises `ValueError` if it has another shape.

The factors stand in this order: the *traits*, which users see and which include any general factor;
any acquiescence; and any facets. All but the facets are *dense*.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from pybjme._engine.scoring import Scores
from pybjme._families import FAMILIES
from pybjme._families.kinds import ItemKinds
from pybjme._integration.careless import Careless
from pybjme._integration.uncertainty import Estimator, Route, Uncertainty
from pybjme._kernels.layout import Floats
from pybjme._limits import MAX_FACETS, MAX_GROUPS
from pybjme._model.parameters import Parameters
from pybjme._model.vector import count_parameters
from pybjme._responses import Codebook
from pybjme._responses.groups import Groups
from pybjme._result.record import Grouping, Orientation, Record
from pybjme._saving.archive import Fields
from pybjme._saving.labels import label_from_json, label_to_json
from pybjme._saving.older_tables import (
    GROUP_FIELDS,
    older_table,
    read_group_blocks,
    saved_parameter_order,
)
from pybjme._saving.surveys import (
    covariates_from_json,
    covariates_to_json,
    survey_from_json,
    survey_to_json,
    with_asked_effects,
)
from pybjme._saving.table import table_from_json, table_to_json

_PRIOR_WEIGHT_IN_0_2 = 0.3 / 0.7  # of the correlations' prior, where it was used


def model_to_json(
    record: Record, found: Uncertainty | None, arrays: Callable[..., dict[str, str]]
) -> dict[str, Any]:
    """The fields of the traits' model, and those of any styles, facets and groups."""
    parameters, table, k = record.parameters, record.table, len(record.factors)
    traits = parameters.traits
    saved: dict[str, Any] = {
        **arrays(loadings=traits.loadings, intercepts=traits.intercepts),
        **arrays(covariance=traits.covariance, penalised=table.penalised[:, :k]),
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
    if table.has_general:
        saved["has_general"] = True
    saved |= table_to_json(table, parameters.factors, arrays)
    if "style" in table.roles:
        saved["acquiescence_slope"], scores = parameters.acquiescence_slope, record.scores
        saved |= arrays(acquiescence=scores.means[:, k], acquiescence_se=scores.errors[:, k])
    if record.facet_change:
        saved["facet_change"] = record.facet_change
    if record.facets:
        saved["facet_names"], n = list(map(label_to_json, record.facets)), parameters.n_dense
        saved |= arrays(facet_loadings=parameters.loadings[:, n:], facet_items=table.facets)
        saved |= arrays(
            facet_scores=record.scores.means[:, n:], facet_scores_se=record.scores.errors[:, n:]
        )
    if record.careless:
        saved |= arrays(careless=record.careless.probabilities)
        saved["careless_rest"] = record.careless.rest
        if not record.grouping:
            saved |= arrays(careless_constant=parameters.shares[0, 1:])
            saved["careless_random"] = parameters.shares[0, 0]
    if record.grouping:
        groups, sizes, equal_means, unlinked, saved["groups_are_from_0_2"] = record.grouping
        saved["group_labels"] = [label_to_json(label) for label in groups.labels]
        saved["group_column"] = label_to_json(groups.column)
        saved["group_codes"] = label_to_json(groups.codes)
        saved["group_missing"] = label_to_json((groups.missing.codes, groups.missing.ranges))
        saved |= arrays(group_kept=groups.kept)
        k_all, prior = parameters.n_factors, parameters.prior
        blocks = parameters.blocks | {"means": prior.means, "covariances": prior.covariances}
        statuses = table.statuses | {
            "means": table.statuses["means"][:, :k_all],
            "covariances": table.statuses["covariances"][:, :k_all, :k_all],
        }
        saved |= arrays(
            groups=groups.numbers.astype(np.int16),
            group_sizes=sizes,
            equal_means=equal_means,
            unlinked=unlinked,
            **{field: blocks[name] for name, field in GROUP_FIELDS.items()},
            **{f"{f}_statuses": statuses[n].astype(np.int8) for n, f in GROUP_FIELDS.items()},
        )
    saved |= survey_to_json(record.survey, arrays) | covariates_to_json(record, arrays)
    if found is not None:
        errors = found.errors
        saved |= arrays(loadings_se=errors["loadings"][:, :k], intercepts_se=errors["intercepts"])
        by_number = record.by_number(errors)
        lower = (
            None
            if found.correlations is None
            else found.correlations[np.tri(len(by_number), dtype=bool)]
        )
        saved |= arrays(parameters_se=by_number, parameters_correlations=lower)
        if np.isfinite(found.design_effects):
            saved["design_effects"] = found.design_effects
        if not found.is_whole:
            saved["lacks_errors"] = True
        if found.derived:
            members = arrays(**{f"{name}_derived_se": own for name, own in found.derived.items()})
            saved["derived_se"] = dict(zip(found.derived, members.values(), strict=True))
        if found.route is not None:
            saved["errors_route"] = found.route._asdict()
    return saved


def model_from_json(saved: Fields, codebook: Codebook, scores: Scores, **rest: Any) -> Record:
    """The record, of which `rest` has the fields that are no part of the model."""
    n, j, k = len(scores.means), len(codebook.items), len(rest["factors"])
    types = tuple(saved.get("item_types", ["graded"] * j))
    if len(types) != j or not set(types) <= set(FAMILIES):
        raise ValueError("the item types do not suit the items")

    def floats(name: str, *shape: int | None) -> Any:
        return saved.array(name, *shape).astype(np.float64)

    def with_scores(name: str, *shape: int) -> Scores:
        means = np.column_stack([scores.means, saved.array(name, n, *shape)])
        errors = np.column_stack([scores.errors, saved.array(f"{name}_se", n, *shape)])
        return Scores(means, errors, scores.answered)

    kinds = ItemKinds(codebook.n_categories, types, codebook.unused_intercepts)
    loadings = floats("loadings", j, k)
    intercepts = floats("intercepts", j, int(kinds.n_categories.max()) - 1)
    parameters = Parameters.plain(loadings, intercepts, kinds, floats("covariance", k, k))
    if saved.get("has_general"):
        parameters = replace(parameters, roles=("general", *parameters.roles[1:]))
    if slope := float(saved.get("acquiescence_slope", 0)):
        parameters, scores = parameters.with_factor("style", slope), with_scores("acquiescence")
    rest["facet_change"] = float(saved.get("facet_change", 0))
    if "facet_names" in saved:
        rest["facets"] = names = tuple(map(label_from_json, saved["facet_names"]))
        members = saved.array("facet_items", j, len(names), kinds="b")
        if len(names) > MAX_FACETS or members.sum(axis=1).max() > 1:
            raise ValueError("the facets are impossible")
        parameters = parameters.with_facets(floats("facet_loadings", *members.shape) * members)
        scores = with_scores("facet_scores", len(names))
    if "careless" in saved:
        shares = np.zeros((1, 1 + kinds.common_scale))
        if "careless_random" in saved:
            shares[0, 0] = float(saved["careless_random"])
            shares[0, 1:] = floats("careless_constant", kinds.common_scale)
        parameters = replace(parameters, shares=shares)
        rest["careless"] = Careless(saved.array("careless", n), float(saved["careless_rest"]))
    if "group_labels" in saved:
        parameters, rest["grouping"] = _groups_from_json(saved, parameters, n)
    outcomes: tuple[str, ...] = ()
    if "covariates" in saved:
        parameters, rest["terms"] = covariates_from_json(saved, parameters, n)
        outcomes = rest["terms"].outcomes
    rest["outcome_log_likelihood"] = float(saved.get("outcome_log_likelihood", 0))
    rest["response_styles"] = tuple(rest["settings"].get("response_styles", ()))
    rest["survey"] = survey_from_json(saved, n)

    if "table" in saved:
        parameters, table = table_from_json(saved, parameters, len(outcomes))
    else:
        parameters, table = older_table(saved, parameters)
    if "covariates" in saved:
        rest["terms"] = with_asked_effects(saved, rest["terms"], table)
    if saved["method"] == "refined":
        # Release 0.1 always turned the factors by a penalty, and took the floor as given.
        given = {"orientation": "penalty", "min_loading": rest["settings"].get("min_loading", 0)}
        selection = saved.get("selection", given)
        weight = selection.get(
            "prior_weight", _PRIOR_WEIGHT_IN_0_2 * selection.get("is_anchored", 0)
        )
        table = replace(
            table, min_loading=float(selection["min_loading"]), prior_weight=float(weight)
        )
        rest |= {"orientation": selection["orientation"]}
        rest |= {"model_error": float(selection.get("model_error", 0))}
        if rest["orientation"] not in get_args(Orientation):
            raise ValueError(f"{rest['orientation']!r} is no orientation")
    _check_parameters(parameters)
    return Record(codebook=codebook, parameters=parameters, table=table, scores=scores, **rest)


def _groups_from_json(saved: Fields, parameters: Parameters, n: int) -> tuple[Parameters, Grouping]:
    labels = tuple(map(label_from_json, saved["group_labels"]))
    numbers, g = saved.array("groups", n, kinds="i").astype(np.intp), len(labels)
    if not 2 <= g <= MAX_GROUPS or not np.isin(numbers, range(g)).all():
        raise ValueError("the groups are impossible")
    parameters, k = parameters.in_groups(g), parameters.n_factors
    unlinked = np.zeros((g, k), bool)
    if "unlinked" in saved:
        unlinked = saved.array("unlinked", g, k, kinds="b")
    groups = Groups(labels, numbers, label_from_json(saved["group_column"]))
    groups = groups.with_saved(
        label_from_json(saved.get("group_codes", [])),
        label_from_json(saved.get("group_missing", [])),
        saved.array("group_kept", None, kinds="b") if "group_kept" in saved else None,
    )
    figures = saved.array("group_sizes", g), saved.array("equal_means", g, k)
    grouping = Grouping(groups, *figures, unlinked, bool(saved.get("groups_are_from_0_2", True)))
    return parameters.with_blocks(read_group_blocks(saved, parameters.blocks, "")), grouping


def errors_from_json(saved: Fields, record: Record) -> Uncertainty | None:
    """The standard errors, if they were saved. Releases 0.1 and 0.2 saved only some."""
    if "parameters_se" in saved:
        n, correlations = count_parameters(record.numbering), None
        if "parameters_correlations" in saved:
            lower, correlations = np.tri(n, dtype=bool), np.zeros((n, n), np.float32)
            correlations[lower] = correlations.T[lower] = saved.array(
                "parameters_correlations", n * (n + 1) // 2
            )
        order = saved_parameter_order(saved, record.parameters, record.table)
        correlations = None if correlations is None else correlations[np.ix_(order, order)]
        found = Uncertainty.of(
            saved.array("parameters_se", n)[order], record.numbering, correlations
        )
        found = found._replace(
            derived=_derived_from_json(saved, record), route=_route_from_json(saved)
        )
        effects = float(saved.get("design_effects", np.nan))
        return found._replace(design_effects=effects, is_whole="lacks_errors" not in saved)
    if "loadings_se" not in saved:
        return None
    errors = Uncertainty.unknown(record.parameters).errors
    n_items, k = record.parameters.traits.loadings.shape
    errors["loadings"][:, :k] = saved.array("loadings_se", n_items, k)
    errors["intercepts"] = saved.array("intercepts_se", *errors["intercepts"].shape)
    errors |= read_group_blocks(saved, errors, "_se") if "dif_se" in saved else {}
    return Uncertainty(errors, is_whole=False)


def _derived_from_json(saved: Fields, record: Record) -> dict[str, Floats]:
    """Read, by name, the standard errors of the figures that are functions of the parameters.

    These are the factors' implied "covariances" and "correlations", the "dif" of parameters that a
    model gives by group, and what it has "defined" with :=. Each may be absent.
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
        "defined": (len(named.definitions) if named else 0,),
    }
    derived = Fields(saved.get("derived_se", {}), saved.reader)
    return {name: derived.array(name, *shape) for name, shape in shapes.items() if name in derived}


def _route_from_json(saved: Fields) -> Route | None:
    if (own := saved.get("errors_route")) is None or own["information"] not in get_args(Estimator):
        return None
    return Route(own["information"], bool(own["is_subsample"]), bool(own["is_sandwich"]))


def _check_parameters(parameters: Parameters) -> None:
    blocks = parameters.blocks | {"intercepts": parameters.intercepts[parameters.has_intercept]}
    if not parameters.n_factors or not all(np.isfinite(v).all() for v in blocks.values()):
        raise ValueError("the factors are absent, or an estimate is not finite")
    groups = map(parameters.of_group, range(parameters.n_groups))
    if not all(parameters.kinds.are_valid(own.intercepts).all() for own in groups):
        raise ValueError("an item's intercepts are out of order")
    if not parameters.factors.is_proper(1e-12):
        raise ValueError("a factor covariance is not positive definite")
    n, facets = parameters.n_dense, parameters.covariances[:, parameters.n_dense :]
    if (
        np.count_nonzero(facets) != facets[:, :, 0].size
        or parameters.dif[:, :, n : parameters.n_factors].any()
    ):
        raise ValueError("a facet is correlated, or has other slopes in a group")
    if parameters.shares.min(initial=0) < 0 or parameters.shares.sum(axis=1).max() >= 1:
        raise ValueError("the careless classes' shares are no shares")
