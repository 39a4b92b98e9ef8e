"""The model of a stage with its standard errors, to and from the fields of the document."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from pybjme._engine.scoring import Scores
from pybjme._families import FAMILIES
from pybjme._families.kinds import ItemKinds
from pybjme._integration.careless import Careless
from pybjme._integration.uncertainty import Uncertainty
from pybjme._limits import MAX_FACETS, MAX_GROUPS
from pybjme._model.blocks import Blocks
from pybjme._model.parameters import Parameters
from pybjme._model.table import TIED, ParameterTable, count
from pybjme._responses import Codebook
from pybjme._responses.groups import Groups
from pybjme._result.record import Grouping, Orientation, Record
from pybjme._saving.archive import Fields
from pybjme._saving.labels import label_from_json, label_to_json
from pybjme._saving.named import named_from_json, named_to_json
from pybjme._saving.surveys import (
    covariates_from_json,
    covariates_to_json,
    survey_from_json,
    survey_to_json,
)

# The fields of the blocks that differ among groups. Format 2 has the first three.
_OF_GROUPS = {
    "coefficients": "group_means",
    "covariances": "group_covariances",
    "dif": "dif",
    "shares": "careless_shares",
}
_WEIGHT_IN_0_2 = 0.3 / 0.7  # of the correlations' prior, where it was used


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
    saved |= named_to_json(record, found, arrays)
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
        saved |= arrays(
            groups=groups.numbers.astype(np.int16),
            group_sizes=sizes,
            equal_means=equal_means,
            unlinked=unlinked,
            **{field: parameters.blocks[name] for name, field in _OF_GROUPS.items()},
            **{f"{f}_statuses": table.statuses[n].astype(np.int8) for n, f in _OF_GROUPS.items()},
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
    # Release 0.1 did not keep a pattern.
    penalised = not rest["settings"].get("pattern")
    penalised = saved.array("penalised", j, k, kinds="b") if "penalised" in saved else penalised
    fixed = parameters.covariance if saved["covariance_is_fixed"] else None
    table = ParameterTable.from_pattern(kinds, np.where(penalised, np.nan, loadings != 0), fixed)
    if saved["method"] == "refined":
        # It always turned the factors by a penalty, and took the floor as given.
        given = {"orientation": "penalty", "min_loading": rest["settings"].get("min_loading", 0)}
        selection = saved.get("selection", given)
        weight = selection.get("prior_weight", _WEIGHT_IN_0_2 * selection.get("is_anchored", 0))
        table = replace(
            table, min_loading=float(selection["min_loading"]), prior_weight=float(weight)
        )
        rest |= {"orientation": selection["orientation"]}
        rest |= {"model_error": float(selection.get("model_error", 0))}
        if rest["orientation"] not in get_args(Orientation):
            raise ValueError(f"{rest['orientation']!r} is no orientation")
    if saved.get("has_general"):
        table = replace(table, roles=("general", *table.roles[1:]))
        parameters = replace(parameters, roles=table.roles)
    if "keys" in saved:
        parameters, table = named_from_json(saved, parameters, table)
    if slope := float(saved.get("acquiescence_slope", 0)):
        parameters, table = parameters.with_factor("style", slope), table.with_factor("style", TIED)
        scores = with_scores("acquiescence")
    rest["facet_change"] = float(saved.get("facet_change", 0))
    if "facet_names" in saved:
        rest["facets"] = names = tuple(map(label_from_json, saved["facet_names"]))
        members = saved.array("facet_items", j, len(names), kinds="b")
        if len(names) > MAX_FACETS or members.sum(axis=1).max() > 1:
            raise ValueError("the facets are impossible")
        parameters = parameters.with_facets(floats("facet_loadings", *members.shape) * members)
        table, scores = table.with_facets(members), with_scores("facet_scores", len(names))
    if "careless" in saved:
        table = table.with_careless_classes()
        shares = np.zeros(table.statuses["shares"].shape)
        if "careless_random" in saved:
            shares[0, 0] = float(saved["careless_random"])
            shares[0, 1:] = floats("careless_constant", kinds.common_scale)
        parameters = replace(parameters, shares=shares)
        rest["careless"] = Careless(saved.array("careless", n), float(saved["careless_rest"]))
    if "group_labels" in saved:
        parameters, table, rest["grouping"] = _groups_from_json(saved, parameters, table, n)
    if parameters.path_model is not None:
        parameters = replace(parameters, paths=floats("paths", *parameters.paths.shape))
    if "covariates" in saved:
        parameters, table, rest["terms"] = covariates_from_json(saved, parameters, table, n)
    rest["survey"] = survey_from_json(saved, n)
    _check(parameters)
    return Record(codebook=codebook, parameters=parameters, table=table, scores=scores, **rest)


def _groups_from_json(
    saved: Fields, parameters: Parameters, table: ParameterTable, n: int
) -> tuple[Parameters, ParameterTable, Grouping]:
    labels = tuple(map(label_from_json, saved["group_labels"]))
    numbers, g = saved.array("groups", n, kinds="i").astype(np.intp), len(labels)
    if not 2 <= g <= MAX_GROUPS or not np.isin(numbers, range(g)).all():
        raise ValueError("the groups are impossible")
    parameters, (j, k) = parameters.in_groups(g), parameters.loadings.shape
    table = table.in_groups(g, np.full(j, bool(saved["settings"].get("dif"))))
    blocks = _of_groups(saved, parameters.blocks, "")
    if "unlinked" in saved:
        unlinked = saved.array("unlinked", g, k, kinds="b")
        table = table.with_statuses(**_of_groups(saved, table.statuses, "_statuses"))
    else:
        # In format 2 no single intercept differs, and all groups have the same careless shares.
        unlinked, is_in_use = np.zeros((g, k), bool), np.arange(parameters.dif.shape[2]) <= k
        dif, shares = table.statuses["dif"] * is_in_use, np.full(parameters.shares.shape, TIED)
        table = table.with_statuses(dif=dif, shares=shares)
    groups = Groups(labels, numbers, label_from_json(saved["group_column"]))
    groups = groups.with_saved(
        label_from_json(saved.get("group_codes", [])),
        label_from_json(saved.get("group_missing", [])),
        saved.array("group_kept", None, kinds="b") if "group_kept" in saved else None,
    )
    figures = saved.array("group_sizes", g), saved.array("equal_means", g, k)
    grouping = Grouping(groups, *figures, unlinked, bool(saved.get("groups_are_from_0_2", True)))
    return parameters.with_blocks(blocks), table, grouping


def _of_groups(saved: Fields, defaults: Blocks, suffix: str) -> Blocks:
    """The groups' blocks with the saved values in place of the `defaults`."""
    blocks = {name: defaults[name].copy() for name in _OF_GROUPS}
    views = dict(blocks)
    if "unlinked" not in saved:
        views["dif"] = blocks["dif"][:, :, : blocks["coefficients"].shape[1] + 1]
        del views["shares"]
    for name, view in views.items():
        view[:] = saved.array(_OF_GROUPS[name] + suffix, *view.shape, kinds="fi")
    return blocks


def errors_from_json(saved: Fields, record: Record) -> Uncertainty | None:
    """The standard errors, if they were saved. Releases 0.1 and 0.2 saved only some."""
    if "parameters_se" in saved:
        n, correlations = count(record.numbering), None
        if "parameters_correlations" in saved:
            lower, correlations = np.tri(n, dtype=bool), np.zeros((n, n), np.float32)
            correlations[lower] = correlations.T[lower] = saved.array(
                "parameters_correlations", n * (n + 1) // 2
            )
        found = Uncertainty.of(saved.array("parameters_se", n), record.numbering, correlations)
        if "covariances_se" in saved:
            found.errors["covariances"] = saved.array(
                "covariances_se", *record.parameters.covariances.shape
            )
        effects = float(saved.get("design_effects", np.nan))
        return found._replace(design_effects=effects, is_whole="lacks_errors" not in saved)
    if "loadings_se" not in saved:
        return None
    errors = Uncertainty.unknown(record.parameters).errors
    n_items, k = record.parameters.traits.loadings.shape
    errors["loadings"][:, :k] = saved.array("loadings_se", n_items, k)
    errors["intercepts"] = saved.array("intercepts_se", *errors["intercepts"].shape)
    errors |= _of_groups(saved, errors, "_se") if "dif_se" in saved else {}
    return Uncertainty(errors, is_whole=False)


def _check(parameters: Parameters) -> None:
    blocks = parameters.blocks | {"intercepts": parameters.intercepts[parameters.has_intercept]}
    if not parameters.n_factors or not all(np.isfinite(v).all() for v in blocks.values()):
        raise ValueError("the factors are absent, or an estimate is not finite")
    groups = map(parameters.of_group, range(parameters.n_groups))
    if not all(parameters.kinds.are_valid(own.intercepts).all() for own in groups):
        raise ValueError("an item's intercepts are out of order")
    if np.linalg.eigvalsh(parameters.conditional.covariances).min() <= 0:
        raise ValueError("a factor covariance is not positive definite")
    n, facets = parameters.n_dense, parameters.covariances[:, parameters.n_dense :]
    if (
        np.count_nonzero(facets) != facets[:, :, 0].size
        or parameters.dif[:, :, n : parameters.n_factors].any()
    ):
        raise ValueError("a facet is correlated, or has other slopes in a group")
    if parameters.shares.min(initial=0) < 0 or parameters.shares.sum(axis=1).max() >= 1:
        raise ValueError("the careless classes' shares are no shares")
