"""One stage of a fit, to and from its part of the document."""

from typing import Any, get_args

import numpy as np
import pandas as pd

from pybjme._control import Control
from pybjme._engine.scoring import Scores
from pybjme._families import FAMILIES
from pybjme._families.kinds import ItemKinds
from pybjme._integration.information import StandardErrors
from pybjme._integration.likelihood import LogLikelihood
from pybjme._joint.tuning import Curve
from pybjme._model.parameters import Parameters
from pybjme._model.prior import LatentPrior
from pybjme._model.table import ParameterTable
from pybjme._responses import Codebook
from pybjme._result.record import Method, Orientation, Record, Selection
from pybjme._saving.archive import Reader, Writer
from pybjme._saving.assessment import assessment_from_json, assessment_to_json
from pybjme._saving.groups import groups_from_json, groups_to_json
from pybjme._saving.labels import index_from_json, index_to_json, label_from_json, label_to_json
from pybjme._saving.styles import styles_from_json, styles_to_json


def stage_to_json(record: Record, figures: dict[str, Any], writer: Writer) -> dict[str, Any]:
    """All of a record but its codebook and index, with the costly `figures` that it has."""

    def arrays(**named: Any) -> dict[str, str]:
        return {name: writer.add(f"{record.method}/{name}", a) for name, a in named.items()}

    parameters, k = record.parameters.traits, len(record.factors)
    scores = record.scores
    # Readers of format 1 look for λ and its curve in every stage.
    tuned = figures.get("joint_stage", record)
    curve, choice = tuned.curve, figures.get("factor_choice", record.factor_choice)
    saved: dict[str, Any] = {
        "method": record.method,
        "factors": [label_to_json(name) for name in record.factors],
        **arrays(
            loadings=parameters.loadings,
            intercepts=parameters.intercepts,
            covariance=parameters.covariance,
            scores=scores.means[:, :k],
            scores_se=scores.errors[:, :k],
            answered=scores.answered,
            reliability=record.reliability,
            trace=np.array(record.trace, np.float64),
        ),
        "covariance_is_fixed": bool(record.covariance_is_fixed),
        "item_types": parameters.kinds.types,
        "control": record.control.to_json(),
        "size": float(record.size),
        "penalty": tuned.penalty and float(tuned.penalty),
        "n_iterations": int(record.n_iterations),
        "converged": bool(record.converged),
        "settings": record.settings,
        "notes": record.notes,
        "warnings": record.warnings,
    }
    saved |= styles_to_json(record, arrays)
    saved |= groups_to_json(record, figures.get("standard_errors"), arrays)
    if curve is not None:
        saved |= arrays(cv_penalties=curve.penalties, cv_errors=curve.errors, cv_path=curve.path)
    if record.selection is not None:
        saved["selection"] = record.selection._asdict()
    if record.factor_units is not None:
        saved |= arrays(factor_units=record.factor_units)
    if choice is not None:
        saved["factor_choice"] = _table_to_json(choice, writer, record.method)
    if "log_likelihood" in figures:
        saved["log_likelihood"], saved["log_likelihood_se"] = map(
            label_to_json, figures["log_likelihood"]
        )
    if "standard_errors" in figures:
        errors = figures["standard_errors"]
        saved |= arrays(loadings_se=errors.loadings[:, :k], intercepts_se=errors.intercepts)
    if record.penalised is not None:
        saved |= arrays(penalised=record.penalised)
    return saved | assessment_to_json(figures, writer, record.method)


def stage_from_json(
    saved: dict[str, Any], codebook: Codebook, index: pd.Index, reader: Reader
) -> tuple[Record, dict[str, Any]]:
    """The record and its figures. Every shape is checked, because the kernels check none."""

    def floats(name: str, *shape: int | None) -> Any:
        return reader.array(saved[name], "f", shape)

    if saved["method"] not in get_args(Method):
        raise ValueError(f"{saved['method']!r} is no method")
    factors = tuple(map(label_from_json, saved["factors"]))
    n, j, k = len(index), len(codebook.items), len(factors)
    types = tuple(saved.get("item_types", ["graded"] * j))
    if len(types) != j or not set(types) <= set(FAMILIES):
        raise ValueError("the item types do not suit the items")
    parameters = Parameters(
        floats("loadings", j, k).astype(np.float64),
        floats("intercepts", j, None).astype(np.float64),
        ItemKinds(codebook.n_categories, types),
        LatentPrior.centred(floats("covariance", k, k).astype(np.float64)),
    )
    _check(parameters)
    fixed = parameters.covariance if saved["covariance_is_fixed"] else None
    table = ParameterTable.from_pattern(parameters.kinds, 1.0 * (parameters.loadings != 0), fixed)
    curve = None
    is_refined = saved["method"] == "refined"
    if "cv_penalties" in saved and not is_refined:
        penalties = floats("cv_penalties", None)
        tried = len(penalties)
        curve = Curve(penalties, floats("cv_errors", tried, None), floats("cv_path", tried, j, k))
    choice = saved.get("factor_choice")
    answered = reader.array(saved["answered"], "b", (n,))
    record = Record(
        method=saved["method"],
        codebook=codebook,
        factors=factors,
        parameters=parameters,
        table=table,
        control=Control.from_json(saved.get("control", {})),
        index=index,
        scores=Scores(floats("scores", n, k), floats("scores_se", n, k), answered),
        reliability=floats("reliability", k),
        size=float(saved["size"]),
        penalty=None if is_refined else float(saved["penalty"]),
        curve=curve,
        trace=tuple(floats("trace", None).tolist()),
        n_iterations=int(saved["n_iterations"]),
        converged=bool(saved["converged"]),
        selection=_selection(saved) if is_refined else None,
        factor_units=floats("factor_units", k) if "factor_units" in saved else None,
        factor_choice=None if choice is None else _table_from_json(choice, reader),
        settings=dict(saved["settings"]),
        notes=tuple(map(str, saved["notes"])),
        warnings=tuple(map(str, saved["warnings"])),
        penalised=reader.array(saved["penalised"], "b", (j, k)) if "penalised" in saved else None,
    )
    figures = assessment_from_json(saved, reader, n, j, k)
    if "log_likelihood" in saved:
        both = (saved["log_likelihood"], saved.get("log_likelihood_se", np.nan))
        figures["log_likelihood"] = LogLikelihood(*(float(label_from_json(x)) for x in both))
    if "loadings_se" in saved:
        figures["standard_errors"] = StandardErrors(
            floats("loadings_se", j, k), floats("intercepts_se", *parameters.intercepts.shape)
        )
    return groups_from_json(styles_from_json(record, saved, reader), figures, saved, reader)


def _selection(saved: dict[str, Any]) -> Selection:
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


def _table_to_json(table: pd.DataFrame, writer: Writer, stage: str) -> dict[str, Any]:
    place = f"{stage}/factor_choice"
    return {
        "index": index_to_json(table.index, writer, place),
        "columns": [
            index_to_json(pd.Index(table[name]), writer, f"{place}_{name}") for name in table
        ],
    }


def _table_from_json(saved: dict[str, Any], reader: Reader) -> pd.DataFrame:
    columns = [index_from_json(column, reader) for column in saved["columns"]]
    return pd.DataFrame({c.name: c for c in columns}, index_from_json(saved["index"], reader))
