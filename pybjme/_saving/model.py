"""The model of a stage with its standard errors, to and from the fields of the document."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from pybjme._families import FAMILIES
from pybjme._families.kinds import ItemKinds
from pybjme._integration.information import GroupErrors, StandardErrors
from pybjme._model.parameters import Parameters
from pybjme._model.prior import LatentPrior
from pybjme._model.table import ParameterTable
from pybjme._responses import Codebook
from pybjme._responses.groups import Groups
from pybjme._result.record import Careless, Grouping, Orientation, Record, Selection
from pybjme._saving.archive import Fields
from pybjme._saving.labels import label_from_json, label_to_json
from pybjme._styles.careless import CarelessClasses, common_scale


def model_to_json(
    record: Record, errors: StandardErrors | None, arrays: Callable[..., dict[str, str]]
) -> dict[str, Any]:
    """The fields of the traits' model, and those of any styles and groups."""
    traits, k = record.parameters.traits, len(record.factors)
    saved: dict[str, Any] = {
        **arrays(loadings=traits.loadings, intercepts=traits.intercepts),
        **arrays(covariance=traits.covariance, penalised=record.penalised),
        "covariance_is_fixed": bool(record.covariance_is_fixed),
        "item_types": traits.kinds.types,
    }
    if errors is not None:
        saved |= arrays(loadings_se=errors.loadings[:, :k], intercepts_se=errors.intercepts)
    if record.selection is not None:
        saved["selection"] = record.selection._asdict()
    if record.table.has_general:
        saved["has_general"] = True
    if record.parameters.has_acquiescence:
        saved["acquiescence_slope"] = record.parameters.acquiescence_slope
        scores = record.scores
        saved |= arrays(acquiescence=scores.means[:, -1], acquiescence_se=scores.errors[:, -1])
    if record.careless:
        classes, probabilities, rest = record.careless
        saved |= arrays(careless=probabilities, careless_constant=classes.constant)
        saved |= {"careless_random": classes.random, "careless_rest": rest}
    if record.grouping:
        (groups, sizes, equal_means), parameters = record.grouping, record.parameters
        saved["group_labels"] = [label_to_json(label) for label in groups.labels]
        saved["group_column"] = label_to_json(groups.column)
        saved |= arrays(
            groups=groups.numbers.astype(np.int16),
            group_sizes=sizes,
            group_means=parameters.prior.means,
            group_covariances=parameters.prior.covariances,
            equal_means=equal_means,
            dif=parameters.dif,
        )
    if errors is not None and errors.groups is not None:
        means, covariances, dif = errors.groups
        saved |= arrays(group_means_se=means, group_covariances_se=covariances, dif_se=dif)
    return saved


def model_from_json(saved: Fields, codebook: Codebook, **rest: Any) -> Record:
    """The record, of which `rest` has the fields that are no part of the model."""
    j, k = len(codebook.items), len(rest["factors"])
    types = tuple(saved.get("item_types", ["graded"] * j))
    if len(types) != j or not set(types) <= set(FAMILIES):
        raise ValueError("the item types do not suit the items")
    parameters = Parameters(
        saved.array("loadings", j, k).astype(np.float64),
        saved.array("intercepts", j, None).astype(np.float64),
        ItemKinds(codebook.n_categories, types),
        LatentPrior.centred(saved.array("covariance", k, k).astype(np.float64)),
    )
    _check(parameters)
    fixed = parameters.covariance if saved["covariance_is_fixed"] else None
    table = ParameterTable.from_pattern(parameters.kinds, 1.0 * (parameters.loadings != 0), fixed)
    record = Record(
        codebook=codebook,
        parameters=parameters,
        table=replace(table, has_general=bool(saved.get("has_general"))),
        selection=_selection(saved) if saved["method"] == "refined" else None,
        penalised=saved.array("penalised", j, k, kinds="b") if "penalised" in saved else None,
        **rest,
    )
    record = _with_styles(record, saved)
    return _with_groups(record, saved) if "group_labels" in saved else record


def errors_from_json(saved: Fields, record: Record) -> StandardErrors | None:
    """The standard errors, if they were saved."""
    if "loadings_se" not in saved:
        return None
    parameters, groups = record.parameters, None
    if record.grouping and "dif_se" in saved:
        groups = GroupErrors(*_by_group(saved, "_se", parameters))
    return StandardErrors(
        saved.array("loadings_se", *parameters.traits.loadings.shape),
        saved.array("intercepts_se", *parameters.intercepts.shape),
        groups,
    )


def _selection(saved: Fields) -> Selection:
    if "selection" not in saved:
        # Release 0.1 always turned the factors by the penalty, and took the floor as given.
        return Selection("penalty", float(saved["settings"].get("min_loading", 0)), 0.0)
    orientation, floor, error, is_anchored = (
        saved["selection"][name] for name in Selection._fields
    )
    if orientation not in get_args(Orientation):
        raise ValueError(f"{orientation!r} is no orientation")
    return Selection(orientation, float(floor), float(error), bool(is_anchored))


def _check(parameters: Parameters) -> None:
    intercepts, used = parameters.intercepts, parameters.has_intercept
    if not parameters.n_factors or intercepts.shape[1] != parameters.n_categories.max() - 1:
        raise ValueError("factors or intercepts are absent")
    estimates = (parameters.loadings, intercepts[used], parameters.covariance)
    if not all(np.isfinite(values).all() for values in estimates):
        raise ValueError("an estimate is not finite")
    if not parameters.kinds.are_valid(intercepts).all():
        raise ValueError("an item's intercepts are out of order")
    if np.linalg.eigvalsh(parameters.covariance)[0] <= 0:
        raise ValueError("the factor covariance is not positive definite")


def _with_styles(record: Record, saved: Fields) -> Record:
    n = len(record.index)
    if slope := float(saved.get("acquiescence_slope", 0)):
        means, errors, _ = record.scores
        means = np.column_stack([means, saved.array("acquiescence", n)])
        errors = np.column_stack([errors, saved.array("acquiescence_se", n)])
        record = replace(
            record,
            parameters=record.parameters.with_acquiescence(slope),
            table=record.table.with_acquiescence(),
            scores=record.scores._replace(means=means, errors=errors),
        )
    if "careless" in saved:
        n_answers = common_scale(record.parameters.n_categories)
        constant = saved.array("careless_constant", n_answers)
        classes = CarelessClasses(float(saved["careless_random"]), constant)
        if not (min(classes.random, *constant) >= 0 and classes.random + constant.sum() < 1):
            raise ValueError("the careless classes' shares are no shares")
        careless = Careless(classes, saved.array("careless", n), float(saved["careless_rest"]))
        record = replace(record, careless=careless)
    return record


def _with_groups(record: Record, saved: Fields) -> Record:
    labels = tuple(map(label_from_json, saved["group_labels"]))
    numbers = saved.array("groups", len(record.index), kinds="i").astype(np.intp)
    means, covariances, dif = estimates = _by_group(saved, "", record.parameters)
    g = len(labels)
    if not all(np.isfinite(values).all() for values in estimates):
        raise ValueError("an estimate of a group is not finite")
    if g < 2 or not np.isin(numbers, range(g)).all() or np.linalg.eigvalsh(covariances).min() <= 0:
        raise ValueError("the groups or their covariances are impossible")
    groups = Groups(labels, numbers, label_from_json(saved["group_column"]))
    sizes, equal_means = saved.array("group_sizes", g), saved.array("equal_means", *means.shape)
    return replace(
        record,
        parameters=replace(record.parameters, prior=LatentPrior(means, covariances), dif=dif),
        table=record.table.in_groups(g, dif.any(axis=(0, 2))),
        grouping=Grouping(groups, sizes.astype(np.float64), equal_means.astype(np.float64)),
    )


def _by_group(saved: Fields, suffix: str, parameters: Parameters) -> list[Any]:
    g, (j, k) = len(saved["group_labels"]), parameters.loadings.shape
    shapes = {"group_means": (g, k), "group_covariances": (g, k, k), "dif": (g, j, k + 1)}
    return [saved.array(name + suffix, *shape).astype(np.float64) for name, shape in shapes.items()]
